"""Special functions for floats, arrays and every number type of mtaylor.

Most are SciPy's own ufuncs, which may as well be called from `scipy.special`. SciPy's
`polygamma`, `lambertw`, `logsumexp` and spherical Bessel functions accept plain numbers only, so
those are defined here. Parameters, such as the order of a Bessel function, must be constant.

With ``SCIPY_ARRAY_API=1`` in the environment, many functions of `scipy.special` refuse mtaylor's
numbers. Those of this module work all the same.

Notes
-----
The scaled Bessel functions beyond about 1e9, and `hyp2f1` where every method fails, give NaN
coefficients with a warning. Where a + b is 0 or a negative integer, `beta` needs arguments below
170 in size.

The error of a complex coefficient is relative to its modulus, so the tiny real part of `wofz` far
along the real axis is lost. Use ``np.exp(-x**2)`` for it.

Series are summed in ``longdouble``. On Windows and Apple silicon that is float64, and high orders
lose up to three more digits. The series of `erfcx`, `ive` and `lambertw` alternate, so they lose
about one more digit when the argument is not linear.

Only `expit`, `log_expit`, `logit` and `sinc` take ``longdouble``. With mpmath numbers, most
functions are differentiated by mpmath's differences at raised precision, which is slow at high
order.
"""

from __future__ import annotations

from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike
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
from mtaylor.algebra.arrays.log_sums import logsumexp as _logsumexp
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.protocol.numeric import leader, operand
from mtaylor.algebra.protocol.public_types import NumbersLike, ScalarOrArray
from mtaylor.algebra.special import bessel as _bessel
from mtaylor.algebra.special import gamma as _gamma
from mtaylor.algebra.special import logarithmic as _logarithmic
from mtaylor.algebra.special.removable import sinc as _sinc
from mtaylor.algebra.special.scipy_ufuncs import bare as _bare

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

# SCIPY_ARRAY_API=1 hides SciPy's ufuncs behind functions that refuse our numbers.
globals().update({name: _bare(x) for name, x in globals().items() if name in __all__})


def __dir__() -> list[str]:
    return __all__


@overload
def sinc(x: Taylor) -> Taylor: ...
@overload
def sinc(x: NumbersLike) -> ScalarOrArray: ...
def sinc(x: NumbersLike) -> Taylor | ScalarOrArray:
    """sin(πx) / (πx), with its expansion at and near 0.

    Parameters
    ----------
    x : array_like or Taylor
        The argument.

    Returns
    -------
    Taylor, scalar or ndarray
        The function at each entry. Plain numbers give plain numbers.

    Examples
    --------
    >>> t = mt.special.sinc(mt.variables(0.0, 2))
    >>> print(t.value, round(t.derivative(2), 6))  # 1 and -π²/3
    1.0 -3.289868
    """
    return _sinc(x)


@overload
def polygamma(n: ArrayLike, x: Taylor) -> Taylor: ...
@overload
def polygamma(n: ArrayLike, x: NumbersLike) -> ScalarOrArray: ...
def polygamma(n: ArrayLike, x: NumbersLike) -> Taylor | ScalarOrArray:
    """The n-th derivative of `digamma`, for real x.

    Parameters
    ----------
    n : int or array_like of int
        The order of the derivative, 0 or more. It must be constant, and broadcasts with `x`.
    x : array_like or Taylor
        The argument, which must be real.

    Returns
    -------
    Taylor, scalar or ndarray
        The function at each entry. Plain numbers give plain numbers.

    Examples
    --------
    >>> t = mt.special.polygamma(1, mt.variables(1.0, 1))
    >>> print(round(t.value, 6), round(t.derivative(1), 6))  # ζ(2) and -2 ζ(3)
    1.644934 -2.404114
    """
    return _gamma.polygamma(n, x)


@overload
def lambertw(z: Taylor, k: ArrayLike = 0) -> Taylor: ...
@overload
def lambertw(z: NumbersLike, k: ArrayLike = 0) -> ScalarOrArray: ...
def lambertw(z: NumbersLike, k: ArrayLike = 0) -> Taylor | ScalarOrArray:
    """The w with w exp(w) = z, on branch k.

    Unlike SciPy's, the result is real for real z on the branches 0 and -1, and NaN where they
    have no real value. Pass ``z + 0j`` for complex results.

    Parameters
    ----------
    z : array_like or Taylor
        The argument.
    k : int or array_like of int, optional
        The branch, which must be constant. The default is the principal one, 0.

    Returns
    -------
    Taylor, scalar or ndarray
        The function at each entry. Plain numbers give plain numbers.

    Examples
    --------
    >>> w = mt.special.lambertw(mt.variables(np.e, 1))
    >>> print(round(w.value, 6), round(w.derivative(1), 6))  # 1 and 1 / (2e)
    1.0 0.18394
    """
    x, branch = operand(z), operand(k)
    is_real = leader(branch) is not None or np.isin(branch, (0, -1)).all()
    return _logarithmic.lambertw(branch, x if is_real else x + 0j)


def _spherical(function: Any, n: Any, z: Any, derivative: bool) -> Any:
    value = function(n, z)
    if not derivative:
        return value
    return function.rule.partials(*equally_precise(operand(n) + 0.0, z), value)[1]


@overload
def spherical_jn(n: ArrayLike, z: Taylor, derivative: bool = False) -> Taylor: ...
@overload
def spherical_jn(n: ArrayLike, z: NumbersLike, derivative: bool = False) -> ScalarOrArray: ...
def spherical_jn(n: ArrayLike, z: NumbersLike, derivative: bool = False) -> Taylor | ScalarOrArray:
    """The spherical Bessel function of the first kind, or its derivative.

    Parameters
    ----------
    n : int or array_like of int
        The order, 0 or more. It must be constant, and broadcasts with `z`.
    z : array_like or Taylor
        The argument.
    derivative : bool, optional
        Whether to give the derivative by `z` in place of the function.

    Returns
    -------
    Taylor, scalar or ndarray
        The function at each entry. Plain numbers give plain numbers.

    Examples
    --------
    >>> z = mt.variables(1.0, 3)
    >>> mt.allclose(mt.special.spherical_jn(0, z), np.sin(z) / z)
    True
    """
    return _spherical(_bessel.spherical_jn, n, z, derivative)


@overload
def spherical_yn(n: ArrayLike, z: Taylor, derivative: bool = False) -> Taylor: ...
@overload
def spherical_yn(n: ArrayLike, z: NumbersLike, derivative: bool = False) -> ScalarOrArray: ...
def spherical_yn(n: ArrayLike, z: NumbersLike, derivative: bool = False) -> Taylor | ScalarOrArray:
    """The spherical Bessel function of the second kind, or its derivative.

    Parameters
    ----------
    n : int or array_like of int
        The order, 0 or more. It must be constant, and broadcasts with `z`.
    z : array_like or Taylor
        The argument.
    derivative : bool, optional
        Whether to give the derivative by `z` in place of the function.

    Returns
    -------
    Taylor, scalar or ndarray
        The function at each entry. Plain numbers give plain numbers.

    Examples
    --------
    >>> z = mt.variables(1.0, 3)
    >>> mt.allclose(mt.special.spherical_yn(0, z), -np.cos(z) / z)
    True
    """
    return _spherical(_bessel.spherical_yn, n, z, derivative)


@overload
def spherical_in(n: ArrayLike, z: Taylor, derivative: bool = False) -> Taylor: ...
@overload
def spherical_in(n: ArrayLike, z: NumbersLike, derivative: bool = False) -> ScalarOrArray: ...
def spherical_in(n: ArrayLike, z: NumbersLike, derivative: bool = False) -> Taylor | ScalarOrArray:
    """The modified spherical Bessel function of the first kind, or its derivative.

    Parameters
    ----------
    n : int or array_like of int
        The order, 0 or more. It must be constant, and broadcasts with `z`.
    z : array_like or Taylor
        The argument.
    derivative : bool, optional
        Whether to give the derivative by `z` in place of the function.

    Returns
    -------
    Taylor, scalar or ndarray
        The function at each entry. Plain numbers give plain numbers.

    Examples
    --------
    >>> z = mt.variables(1.0, 3)
    >>> mt.allclose(mt.special.spherical_in(0, z), np.sinh(z) / z)
    True
    """
    return _spherical(_bessel.spherical_in, n, z, derivative)


@overload
def spherical_kn(n: ArrayLike, z: Taylor, derivative: bool = False) -> Taylor: ...
@overload
def spherical_kn(n: ArrayLike, z: NumbersLike, derivative: bool = False) -> ScalarOrArray: ...
def spherical_kn(n: ArrayLike, z: NumbersLike, derivative: bool = False) -> Taylor | ScalarOrArray:
    """The modified spherical Bessel function of the second kind, or its derivative.

    Parameters
    ----------
    n : int or array_like of int
        The order, 0 or more. It must be constant, and broadcasts with `z`.
    z : array_like or Taylor
        The argument.
    derivative : bool, optional
        Whether to give the derivative by `z` in place of the function.

    Returns
    -------
    Taylor, scalar or ndarray
        The function at each entry. Plain numbers give plain numbers.

    Examples
    --------
    >>> z = mt.variables(1.0, 3)
    >>> mt.allclose(mt.special.spherical_kn(0, z), np.pi / 2 * np.exp(-z) / z)
    True
    """
    return _spherical(_bessel.spherical_kn, n, z, derivative)


@overload
def logsumexp(
    a: Taylor,
    axis: int | tuple[int, ...] | None = None,
    b: NumbersLike | None = None,
    keepdims: bool = False,
    return_sign: Literal[False] = False,
) -> Taylor: ...
@overload
def logsumexp(
    a: NumbersLike,
    axis: int | tuple[int, ...] | None = None,
    b: NumbersLike | None = None,
    keepdims: bool = False,
    return_sign: bool = False,
) -> ScalarOrArray: ...
def logsumexp(
    a: NumbersLike,
    axis: int | tuple[int, ...] | None = None,
    b: NumbersLike | None = None,
    keepdims: bool = False,
    return_sign: bool = False,
) -> Taylor | ScalarOrArray | tuple[Taylor | ScalarOrArray, ...]:
    """``log(sum(b * exp(a), axis))`` without overflow, as in SciPy.

    The largest term is divided out as a whole polynomial, so the small derivatives that are
    left when it dominates keep their digits.

    Parameters
    ----------
    a : array_like or Taylor
        The exponents.
    axis : int or tuple of int, optional
        The axes to sum over; by default all.
    b : array_like or Taylor, optional
        Weights, which broadcast with `a` and may be negative.
    keepdims : bool, optional
        Whether the summed axes stay, with length 1.
    return_sign : bool, optional
        Whether to give the logarithm of the size of the sum, and its sign apart.

    Returns
    -------
    result : Taylor, scalar or ndarray
        The logarithm. Plain numbers give plain numbers.
    sign : Taylor, scalar or ndarray
        The sign of the sum; only with ``return_sign=True``.

    Examples
    --------
    >>> mt.gradient(mt.special.logsumexp, [1000.0, 1000.0]).round(6).tolist()
    [0.5, 0.5]
    """
    return _logsumexp(a, axis, b, keepdims, return_sign)
