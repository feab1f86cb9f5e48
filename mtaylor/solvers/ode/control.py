"""The order and the length of a step. ``kernel/src/flow.cpp`` keeps to the same rules."""

import math
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import InputError
from mtaylor.kernel import config
from mtaylor.solvers.ode.frame import FlowVariables
from mtaylor.solvers.ode.paths import Path

EPSILON = float(np.finfo(float).eps)

_MAX_GROWTH = 1024.0
_BEACON_TOLERANCE = 1e-3  # keeps a step well short of the poles


def order_for(rtol: Array) -> int:
    """The order at which the work for a unit of time is least, by the rule of Jorba and Zou."""
    return max(math.ceil(1 - math.log(max(rtol.min(), EPSILON / 2)) / 2), 8)


def shortest_step(t: float) -> float:
    return 16 * EPSILON * abs(t) + 1e-290


def unit_for(span: float) -> float:
    """A power of two near a step. Series in that unit neither overflow nor underflow."""
    return math.copysign(math.ldexp(0.5, math.frexp(span)[1]), span)


def horner(terms: Any, h: Any) -> Any:
    """The sum of a series, whose terms are floats, arrays or Taylor numbers."""
    value = 0.0
    for term in reversed(terms):
        value = value * h + term
    return value


def stretched(series: Array, h: float) -> Array:
    """The series over [0, 1] in place of [0, h]."""
    return np.asarray((series.T * h ** np.arange(len(series))).T)


def read_tolerance(given: Any, name: str, count: int) -> Array:
    try:
        found = np.broadcast_to(np.asarray(given, float), count)
    except (TypeError, ValueError):
        found = np.full(1, np.nan)
    if not ((found >= 0) & (found < (1 if name == "rtol" else np.inf))).all():
        limit = "at least 0" + " and below 1" * (name == "rtol")
        raise InputError(
            f"{name} must be a number, or one for each entry of y0, that is {limit}; got {given!r}."
        )
    return found


class Control:
    """Keeps the error of each step, in each degree of each entry, near atol + rtol · size."""

    def __init__(self, rtol: Array, atol: Array, max_step: float, frame: FlowVariables) -> None:
        self._rtol, self._atol = np.maximum(rtol, EPSILON / 2), atol
        self.max_step, self._frame, self._count = max_step, frame, 1 + len(rtol)
        self.order = order_for(rtol)
        if frame.order > 1 and config.default is config.extension and frame.lanes == 1:
            # Terms of degree d shrink more slowly with the order, by a factor of about order^d.
            # The kernel multiplies series in blocks of 8 terms, so the last block is filled.
            self.order = min(self.order + frame.order - 1, 24 | self.order) | 7

    def follow(self, path: Path) -> None:
        """Set `relative` and `absolute`, the tolerances for each row of the path's series."""
        relative = self.relative = np.full(len(path.signs), self._rtol.min())
        absolute = self.absolute = np.full(len(path.signs), self._atol.min())
        relative[1 : self._count], absolute[1 : self._count] = self._rtol, self._atol
        relative[path.folds.stop :], absolute[path.folds.stop :] = 1, 0
        relative[path.beacons] = _BEACON_TOLERANCE

    def tolerance(self, rows: slice, sizes: Array) -> Array:
        """For `sizes` of shape (rows, lanes, degrees)."""
        relative = self.relative[rows, None, None]
        found = self.absolute[rows, None, None] + relative * sizes
        return np.where(found > 0, found, relative * EPSILON)

    def state_tolerance(self, *states: Array) -> Array:
        """For y, from the largest of some x = (t, *y)."""
        sizes = np.max([self._frame.by_degree(x[1 : self._count]) for x in states], axis=0)
        return self.tolerance(slice(1, self._count), sizes)

    def length(self, series: Array, unit: float) -> float:
        """The step, in units, at which the last two terms are within the tolerance."""
        count, order = self._count, len(series) - 1
        ratios = self._frame.by_degree(series[-2:, 1:count]) / self.state_tolerance(series[0])
        watched = abs(series[:, count:, :, :1])
        others = watched[-2:] / self.tolerance(slice(count, None), watched[:3].sum(axis=0))
        worst = np.fmax(*(np.fmax.reduce(x, axis=(1, 2, 3), initial=0) for x in (ratios, others)))
        h = 0.9 * (worst ** (-1 / np.array([order - 1, order]))).min()
        return float(min(h, _MAX_GROWTH, self.max_step / abs(unit)))

    def is_sound(self, series: Array, h: float, after: Array) -> bool:
        """Whether the equation holds at the end of a step, where the series is `after`.

        The last terms may vanish although later ones do not; this test does not depend on them.
        """
        count, order, by_degree = self._count, len(series) - 1, self._frame.by_degree
        terms = stretched(series[:, 1:count], h)
        defect = after[1, 1:count] * h - np.tensordot(np.arange(order + 1), terms, 1)
        rounding = 32 * EPSILON * by_degree(abs(terms).sum(axis=0))
        allowed = order * (4 * self.state_tolerance(series[0], after[0]) + rounding)
        return bool(((by_degree(defect) <= allowed) & np.isfinite(allowed)).all())
