"""The user's events: their roots within a step, and their record."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import InputError, InputTypeError
from mtaylor.solvers.ode import crossings
from mtaylor.solvers.ode.control import horner


class EventRoot(NamedTuple):
    """Event `number` occurs after a `share` of a step."""

    share: float
    number: int


def read_events(events: Any) -> Sequence[Callable[..., Any]]:
    found = [] if events is None else list(events) if np.iterable(events) else [events]
    if not all(map(callable, found)):
        raise InputTypeError(f"events must be a function or a list of functions; got {events!r}.")
    return found


def _limit(event: Any) -> float:
    terminal = getattr(event, "terminal", None) or 0
    if not isinstance(terminal, Real | np.bool_) or terminal < 0 or float(terminal) % 1:
        raise InputError(
            f"An event's terminal must be a boolean or a number of occurrences; got {terminal!r}."
        )
    return float(terminal) or math.inf


class Events:
    """`signs` has the last sign of each event function, and `found` its points x = (t, *y)."""

    def __init__(self, functions: Sequence[Any]) -> None:
        self._limits = [_limit(event) for event in functions]
        self._directions = [getattr(event, "direction", 0) for event in functions]
        if not all(isinstance(x, Real) and not math.isnan(x) for x in self._directions):
            raise InputError(f"An event's direction must be a number; got {self._directions!r}.")
        self.signs = np.full(len(functions), np.nan)
        self.found: list[list[Array]] = [[] for _ in functions]
        self.ended = False
        self._just_met: set[int] = set()  # the events that were met at the end of the last step

    def roots(self, series: Array, slack: Array, is_last: bool) -> list[EventRoot]:
        """The events of a step in order, up to one that ends the integration.

        `series` is (terms, events) over [0, 1]. As in SciPy, a root at either end of the whole
        span counts, and a direction is that in which the integration meets the values.
        """
        self.signs = np.where(np.isnan(self.signs), np.sign(series[0]), self.signs)
        stopped = (self.signs != 0) & ~series.any(axis=0)  # a branch has made them 0
        suspects = crossings.may_change(series, self.signs) | stopped | is_last
        roots, just_met, self._just_met = [], self._just_met, set()
        for number in np.flatnonzero(suspects).tolist():
            g, sign = series[:, number], self.signs[number]
            if stopped[number]:
                changes = [] if number in just_met else [crossings.Stretch(0.0, 1.0, -sign)]
                sign = 0
            else:
                changes = crossings.changes(g, sign, slack[number])
                sign = changes[-1].sign if changes else sign
            if is_last and sign and not horner(g.tolist(), 1.0):
                changes.append(crossings.Stretch(1.0, 1.0, -sign))
            if changes and abs(g.sum()) <= slack[number]:
                self._just_met.add(number)
            self.signs[number] = sign
            direction = self._directions[number]
            roots += [EventRoot(x.start, number) for x in changes if x.sign * direction >= 0]
        counts = [len(points) for points in self.found]
        roots.sort()
        for place, root in enumerate(roots):
            counts[root.number] += 1
            if counts[root.number] >= self._limits[root.number]:
                self.ended = True
                return roots[: place + 1]
        return roots
