"""NumPy's polynomials, with the highest power first, and convolution."""

from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import array, conjugate, equally_precise, gather, inner
from mtaylor.algebra.protocol.dispatch import implements, refuse_options
from mtaylor.algebra.protocol.numeric import operand
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import InputError


def _vector(x: Any, name: str) -> Any:
    x = np.atleast_1d(array(x))
    if x.ndim != 1 or not x.size:
        raise InputError(f"{name} needs arrays with one axis that is not empty; got {x.shape}.")
    return x


@implements(np.convolve)
def convolve(a: Any, v: Any, mode: str = "full") -> Any:
    short, long = sorted((_vector(a, "convolve"), _vector(v, "convolve")), key=len)
    m, n = len(short), len(long)
    spans = {"full": (0, n + m - 1), "same": ((m - 1) // 2, n), "valid": (m - 1, n - m + 1)}
    if mode not in spans:
        raise InputError(f"mode must be 'full', 'same' or 'valid'; got {mode!r}.")
    first, count = spans[mode]
    places = first + np.arange(count)[:, None] - np.arange(m)
    inside = (places >= 0) & (places < n)
    # Both sides are zero past the ends, so that a NaN reaches no entry that it does not touch.
    return inner(gather(long, np.where(inside, places, -1)), np.where(inside, short, 0))


@implements(np.correlate)
def correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = _vector(a, "correlate"), conjugate(_vector(v, "correlate"))
    return convolve(a, v[::-1], mode) if len(a) >= len(v) else convolve(v, a[::-1], mode)[::-1]


@implements(np.polyval)
def polyval(p: Any, x: Any) -> Any:
    p, x = array(p), operand(x)
    if len(p) < 2:
        return np.zeros_like(x) + p.sum(axis=0)
    result = p[0]
    for coefficient in p[1:]:
        result = result * x + coefficient
    return result


@implements(np.vander)
def vander(x: Any, N: int | None = None, increasing: bool = False) -> Any:
    count = np.vander(np.zeros(x.shape), N).shape[1]  # with NumPy's own checks
    powers = np.cumprod(np.where(np.arange(count) > 0, x[:, None], 1), axis=1)
    return powers if increasing else powers[:, ::-1]


def _aligned(*polynomials: Any) -> list[Any]:
    vectors = [_vector(p, "A polynomial") for p in polynomials]
    return [np.pad(p, (max(map(len, vectors)) - len(p), 0)) for p in vectors]


def _trimmed(p: Any) -> Any:
    """Plain coefficients without their leading zeros. A zero that has derivatives must stay."""
    p = _vector(p, "A polynomial")
    return np.poly1d(p).coeffs if isinstance(p, np.ndarray) else p


implements(np.polyadd)(lambda a1, a2: np.add(*_aligned(a1, a2)))
implements(np.polysub)(lambda a1, a2: np.subtract(*_aligned(a1, a2)))
implements(np.polymul)(lambda a1, a2: convolve(_trimmed(a1), _trimmed(a2)))


@implements(np.polyder)
def polyder(p: Any, m: int = 1) -> Any:
    np.polyder([1], m)  # NumPy's own checks
    for _ in range(m):
        p = p[:-1] * np.arange(len(p) - 1, 0, -1)
    return p


@implements(np.polyint)
def polyint(p: Any, m: int = 1, k: Any = None) -> Any:
    constants = array(0 if k is None else k).ravel()
    np.polyint([1], m, np.zeros(len(constants)))  # NumPy's own checks
    for i in range(m):
        p = np.append(p / np.arange(len(p), 0, -1), constants[i % len(constants)])
    return p


@implements(np.polyfit)
def polyfit(
    x: Any,
    y: Any,
    deg: int,
    rcond: Any = None,
    full: bool = False,
    w: Any = None,
    cov: Any = False,
) -> Any:
    refuse_options("np.polyfit", full=full or None, cov=cov or None)
    x, y, w = equally_precise(x, y, w)
    matrix = np.vander(x, deg + 1)
    if w is not None:
        matrix, y = matrix * w[:, None], (y.T * w).T
    scale = abs(constant_part(matrix)).max(axis=0)
    return (np.linalg.lstsq(matrix / scale, y, rcond)[0].T / scale).T
