"""``np.sinc``, whose series must hold at and near its removable singularity."""

from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.function import Function
from mtaylor.algebra.special.univariate import WIDE_PI, widen


def _quotient_series(z: Array, value: Array, cycle: list[Array], order: int) -> Array:
    """The series of g(z) / z, where the derivatives g', g'', ... repeat `cycle`.

    The quotient's derivatives obey z d_k + k d_(k-1) = g^(k), which is stable upwards while
    k < |z| and downwards above that.
    """
    derivatives = np.empty((len(z), order + 1), z.dtype)
    derivatives[:, 0] = value
    for k in range(1, order + 1):
        derivatives[:, k] = (cycle[(k - 1) % len(cycle)] - k * derivatives[:, k - 1]) / z
    if (near := abs(z) < order).any():
        size, falling = abs(z), np.zeros_like(z)
        for k in range(order + 25 + 2 * int(size[near].max()), 0, -1):
            falling = (cycle[k % len(cycle)] - z * falling) / (k + 1)
            if k <= order:
                derivatives[:, k] = np.where(size < k, falling, derivatives[:, k])
    return np.asarray(derivatives / np.cumprod(widen(np.maximum(np.arange(order + 1), 1))))


def _sinc_series(u: Array, h: Array, order: int) -> Array:
    u = widen(u)
    whole = np.rint(u.real)  # taken off first, so that π·u is never rounded inside a sine
    sign, rest = 1 - 2 * (whole % 2), u - whole
    sine = sign * np.sin(WIDE_PI * rest)
    cosine = sign * np.sin(WIDE_PI * (0.5 - np.where(rest.real < 0, -rest, rest)))
    z = WIDE_PI * u
    series = _quotient_series(z, sine / z, [cosine, -sine, -cosine, sine], order)
    return np.asarray(series * WIDE_PI ** np.arange(order + 1))


def _sinc_slope(u: Any, h: Any) -> Any:
    from mtaylor.algebra.special import bessel  # it loads SciPy

    return -np.pi * bessel.spherical_jn(1, np.pi * u)


sinc = Function("sinc", 1, np.sinc, "np.sinc({0})", "dDgG").with_rule(
    _sinc_slope, lambda mp, u: mp.sincpi(u), series=_sinc_series
)
