"""Flow maps at a surface g(t, y) = 0, which neighbouring solutions reach at other times."""

from typing import Any

import numpy as np

from mtaylor.algebra.storage import Array
from mtaylor.solvers.ode.frame import Frame, values

_GRAZING = 1e-6  # the share of the slope in a series; rounding alone gives a double root 1e-8


def varies(series: Array) -> bool:
    """Whether a series, of any shape, depends on the variables."""
    return bool(series[..., 1:].any())


def at_offset(frame: Frame, series: Array, offset: Any) -> Any:
    """The sum of a series at a Taylor number."""
    *terms, value = (frame.wrap(term) for term in series)
    for term in reversed(terms):
        value = value * offset + term
    return value


def arrival(frame: Frame, g: Array) -> Any:
    """The root near 0 of the series g as a Taylor number, or None if it has no expansion."""
    sizes = abs(values(g[1:]))
    if not sizes[0] > _GRAZING * sizes[:3].sum() or not np.isfinite(g).all():
        return None
    slope = g[1:] * np.arange(1, len(g))[:, None, None]
    offset = frame.wrap(np.zeros_like(g[0]))
    for _ in range(frame.order.bit_length() + 1):  # Newton's method doubles the known degrees
        offset = offset - at_offset(frame, g, offset) / at_offset(frame, slope, offset)
    return offset


def coincide(frame: Frame, a: Any, b: Any) -> bool:
    """Whether two arrivals have the same terms above degree 0."""
    x, y = frame.dense(a), frame.dense(b)
    sizes = np.maximum.accumulate(frame.by_degree(x), axis=-1)
    return bool((frame.by_degree(x - y) <= 1e-8 * sizes)[..., 1:].all())
