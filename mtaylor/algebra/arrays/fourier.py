"""``np.fft``. Long transforms are split into short ones, which are matrix products.

A length with a large prime factor p takes p operations for each entry. Fractions and mpmath numbers
are not supported.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import along
from mtaylor.algebra.protocol.dispatch import implements, unsupported
from mtaylor.algebra.protocol.numeric import store
from mtaylor.errors import InputError, InputTypeError

_MAX_MATRIX = 16  # the longest transform that is not split if it can be


def _transform(a: Any, sign: int) -> Any:
    """Σ a[j] exp(sign 2πi jk/n) along the last axis, by Cooley and Tukey's n = p q."""
    n = a.shape[-1]
    roots = np.fft.fft((np.arange(n) == 1 % n).astype(a.dtype))
    roots = roots if sign < 0 else roots.conj()
    p = max(d for d in range(1, math.isqrt(n) + 1) if n % d == 0)
    if n <= _MAX_MATRIX or p == 1:
        return a @ roots[np.outer(np.arange(n), np.arange(n)) % n]
    columns = _transform(a.reshape(*a.shape[:-1], p, n // p).mT, sign)
    columns = columns * roots[np.outer(np.arange(n // p), np.arange(p))]
    return _transform(columns.mT, sign).mT.reshape(a.shape)


def _fit(a: Any, n: int) -> Any:
    """The last axis cut or padded to length n."""
    missing = n - a.shape[-1]
    return np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, missing)]) if missing > 0 else a[..., :n]


def _complex(a: Any, n: int, sign: int) -> Any:
    return _transform(_fit(a, n), sign)


def _from_real(a: Any, n: int, sign: int) -> Any:
    if np.iscomplexobj(a):
        raise InputTypeError("This transform needs real numbers. Use np.fft.fft, or pass t.real.")
    return _complex(a, n, sign)[..., : n // 2 + 1]


def _to_real(a: Any, n: int, sign: int) -> Any:
    """Each term that has a mirror image counts twice."""
    k = np.arange(n // 2 + 1)
    return _complex(_fit(a, len(k)) * np.where((k == 0) | (2 * k == n), 1, 2), n, sign).real


def _one_axis(kind: Callable[..., Any], sign: int) -> Callable[..., Any]:
    def implementation(
        a: Any, n: int | None = None, axis: int = -1, norm: str | None = None, out: Any = None
    ) -> Any:
        if a.dtype == object:
            raise unsupported("np.fft with coefficients of dtype object")
        if n is None:
            n = 2 * (a.shape[axis] - 1) if kind is _to_real else a.shape[axis]
        if n < 1 or norm not in (None, "backward", "ortho", "forward"):
            raise InputError(
                "A transform needs at least one point, and a norm of 'backward', 'ortho' or "
                f"'forward'; got n={n} and norm={norm!r}."
            )
        result = along(a, axis, lambda x: kind(x, n, sign))
        if norm == "ortho":
            result = result / np.sqrt(np.asarray(n, a.dtype).real)
        elif (norm == "forward") == (sign < 0):
            result = result / n
        return store(out, result)

    return implementation


def _many_axes(kind: Callable[..., Any], sign: int, default: Any) -> Callable[..., Any]:
    def implementation(
        a: Any, s: Any = None, axes: Any = default, norm: str | None = None, out: Any = None
    ) -> Any:
        axes = range(-(a.ndim if s is None else len(s)), 0) if axes is None else axes
        if s is not None and len(s) != len(axes):
            raise InputError(f"s and axes must have one length; got {s} and {axes}.")
        kinds = [_complex] * (len(axes) - 1) + [kind]
        steps = list(zip(kinds, [None] * len(axes) if s is None else s, axes, strict=False))
        for step, n, axis in steps if kind is _to_real else reversed(steps):
            a = _one_axis(step, sign)(a, a.shape[axis] if n == -1 else n, axis, norm)
        return store(out, a)

    return implementation


implements(np.fft.hfft)(_one_axis(_to_real, -1))
implements(np.fft.ihfft)(_one_axis(_from_real, 1))
for _line, _plane, _any, _kind, _sign in (
    (np.fft.fft, np.fft.fft2, np.fft.fftn, _complex, -1),
    (np.fft.ifft, np.fft.ifft2, np.fft.ifftn, _complex, 1),
    (np.fft.rfft, np.fft.rfft2, np.fft.rfftn, _from_real, -1),
    (np.fft.irfft, np.fft.irfft2, np.fft.irfftn, _to_real, 1),
):
    implements(_line)(_one_axis(_kind, _sign))
    implements(_plane)(_many_axes(_kind, _sign, (-2, -1)))
    implements(_any)(_many_axes(_kind, _sign, None))
