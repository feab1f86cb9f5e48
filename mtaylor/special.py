"""Special functions for floats, arrays and every number type of mtaylor.

Most are SciPy's own ufuncs, which may as well be called from `scipy.special`. SciPy's
`polygamma`, `lambertw`, `logsumexp` and spherical Bessel functions accept plain numbers only, so
those are defined here. Parameters, such as the order of a Bessel function, must be constant.
"""

from typing import Any

import numpy as np
import scipy.special
from numpy.lib.array_utils import normalize_axis_tuple
from scipy.special import (
    airy,
    beta,
    betaln,
    dawsn,
    digamma,
    ellipe,
    ellipk,
    entr,
    erf,
    erfc,
    erfcinv,
    erfcx,
    erfi,
    erfinv,
    expit,
    gamma,
    gammaln,
    hyp2f1,
    i0,
    i0e,
    i1,
    i1e,
    iv,
    ive,
    j0,
    j1,
    jv,
    k0,
    k0e,
    k1,
    k1e,
    kn,
    kv,
    kve,
    log_expit,
    log_ndtr,
    loggamma,
    logit,
    ndtr,
    ndtri,
    psi,
    rgamma,
    wofz,
    xlog1py,
    xlogy,
    y0,
    y1,
    yn,
    yv,
)

from mtaylor.algebra.arrays.common import equally_precise
from mtaylor.algebra.protocol.numeric import leader, operand
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.algebra.special import bessel as _bessel
from mtaylor.algebra.special import gamma as _gamma
from mtaylor.algebra.special import logarithmic as _logarithmic
from mtaylor.algebra.special.removable import sinc as _sinc

__all__ = [
    "airy",
    "beta",
    "betaln",
    "dawsn",
    "digamma",
    "ellipe",
    "ellipk",
    "entr",
    "erf",
    "erfc",
    "erfcinv",
    "erfcx",
    "erfi",
    "erfinv",
    "expit",
    "gamma",
    "gammaln",
    "hyp2f1",
    "i0",
    "i0e",
    "i1",
    "i1e",
    "iv",
    "ive",
    "j0",
    "j1",
    "jv",
    "k0",
    "k0e",
    "k1",
    "k1e",
    "kn",
    "kv",
    "kve",
    "lambertw",
    "log_expit",
    "log_ndtr",
    "loggamma",
    "logit",
    "logsumexp",
    "ndtr",
    "ndtri",
    "polygamma",
    "psi",
    "rgamma",
    "sinc",
    "spherical_in",
    "spherical_jn",
    "spherical_kn",
    "spherical_yn",
    "wofz",
    "xlog1py",
    "xlogy",
    "y0",
    "y1",
    "yn",
    "yv",
]


def __dir__() -> list[str]:
    return __all__


def sinc(x: Any) -> Any:
    """sin(πx) / (πx), with its expansion at and near 0."""
    return _sinc(x)


def polygamma(n: Any, x: Any) -> Any:
    """The n-th derivative of `digamma`, for real x."""
    return _gamma.polygamma(n, x)


def lambertw(z: Any, k: Any = 0) -> Any:
    """The w with w exp(w) = z, on branch k.

    Unlike SciPy's, the result is real for real z on the branches 0 and -1, and NaN where they
    have no real value. Pass ``z + 0j`` for complex results.
    """
    z, k = operand(z), operand(k)
    is_real = leader(k) is not None or np.isin(k, (0, -1)).all()
    return _logarithmic.lambertw(k, z if is_real else z + 0j)


def _spherical(function: Any, n: Any, z: Any, derivative: bool) -> Any:
    value = function(n, z)
    if not derivative:
        return value
    return function.rule.partials(*equally_precise(operand(n) + 0.0, z), value)[1]


def spherical_jn(n: Any, z: Any, derivative: bool = False) -> Any:
    """The spherical Bessel function of the first kind, or its derivative."""
    return _spherical(_bessel.spherical_jn, n, z, derivative)


def spherical_yn(n: Any, z: Any, derivative: bool = False) -> Any:
    """The spherical Bessel function of the second kind, or its derivative."""
    return _spherical(_bessel.spherical_yn, n, z, derivative)


def spherical_in(n: Any, z: Any, derivative: bool = False) -> Any:
    """The modified spherical Bessel function of the first kind, or its derivative."""
    return _spherical(_bessel.spherical_in, n, z, derivative)


def spherical_kn(n: Any, z: Any, derivative: bool = False) -> Any:
    """The modified spherical Bessel function of the second kind, or its derivative."""
    return _spherical(_bessel.spherical_kn, n, z, derivative)


def logsumexp(
    a: Any, axis: Any = None, b: Any = None, keepdims: bool = False, return_sign: bool = False
) -> Any:
    """``log(sum(b * exp(a), axis))`` without overflow, as in SciPy.

    The largest term is divided out as a whole polynomial, so the small derivatives that are
    left when it dominates keep their digits.
    """
    a, weights = operand(a), operand(1 if b is None else b)
    first = leader(a, weights)
    if first is None:
        return scipy.special.logsumexp(a, axis, b, keepdims, return_sign)
    if b is not None and leader(weights) is None:  # a term with no weight must not overflow
        a = np.where(weights == 0, -np.inf, a)
    zero = first._constants(np.zeros(np.broadcast_shapes(np.shape(a), np.shape(weights)), int))
    a, weights = a + zero, weights + zero
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    heights = np.where(constant_part(weights) == 0, -np.inf, np.real(constant_part(a)))
    top = np.max(heights, axes, keepdims=True)
    is_top = (heights == top) & (heights > -np.inf)
    count = np.sum(np.where(is_top, zero + 1, 0), axes, keepdims=True)
    shift = np.sum(np.where(is_top, a, 0), axes, keepdims=True) / np.maximum(np.real(count), 1)
    apart = np.where(is_top & (top == np.inf), 0, a - shift)
    if b is None and not return_sign:
        rest = np.exp(np.where(is_top, -np.inf, apart)) + np.expm1(np.where(is_top, apart, 0))
        results = [shift + np.log1p(np.sum(rest, axes, keepdims=True) + (count - 1))]
    else:
        total = np.sum(weights * np.exp(apart), axes, keepdims=True)
        results = [shift + np.log(total)] if not return_sign else _signed(shift, total)
    results = results if keepdims else [np.squeeze(x, axes)[()] for x in results]
    return tuple(results) if return_sign else results[0]


def _signed(shift: Any, total: Any) -> list[Any]:
    """The logarithm of the size of ``exp(shift) * total``, and its sign."""
    phase = np.exp(1j * np.imag(shift)) if np.iscomplexobj(shift) else 1
    return [np.real(shift) + np.log(abs(total)), np.sign(total) * phase]
