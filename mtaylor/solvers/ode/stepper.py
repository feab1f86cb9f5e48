"""Advances a solution. The kernel takes ordinary steps; those in which anything happens are here."""

import math
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.storage import Array
from mtaylor.errors import BranchWarning, warn
from mtaylor.kernel import config
from mtaylor.solvers.ode import crossings, surfaces
from mtaylor.solvers.ode.control import (
    EPSILON,
    Control,
    evaluate,
    shortest_step,
    stretched,
    unit_for,
)
from mtaylor.solvers.ode.events import Events
from mtaylor.solvers.ode.frame import values
from mtaylor.solvers.ode.routes import Routes
from mtaylor.solvers.ode.watchdog import PYTHON_STEP, Failure, Watchdog

_MAX_NUDGES = 200
_LEAP_STEPS, _LEAP_NUMBERS = 500, 2**21


class Steps(NamedTuple):
    """Consecutive steps, along the first axis. `series` is for x = (t, *y), and may be empty."""

    units: Array
    ends: Array
    series: Array


class Crossing(NamedTuple):
    """A step is cut after `reach` units. `beyond` is a little further, or None at a fold."""

    reach: float
    beyond: float | None


class Stepper:
    """`x` is (t, *y) as the frame holds it. Call its methods under ``np.errstate(all="ignore")``."""

    def __init__(self, routes: Routes, control: Control, x: Array, end: float) -> None:
        self.x, self.end, self.frame = x, end, routes.frame
        self.events = Events(routes.problem.events)
        self.routes, self._control = routes, control
        self._unit = unit_for(math.copysign(min(1.0, abs(end - self.t)), end - self.t) or 1.0)
        self._watchdog = Watchdog(self.t, end, control.order)
        self._nudges, self._must_nudge, self._warned = 0, False, False
        self.last_point = x  # after a terminal event, where nearby solutions meet it
        self._follow(routes.at(values(x)))
        self._may_leap = not self.events.found and not self._path.has_choices

    @property
    def t(self) -> float:
        return float(self.x[0, 0, 0].real)

    @property
    def is_done(self) -> bool:
        return self.t == self.end or self.events.ended

    def _follow(self, expansion: Any) -> None:
        self._expansion, self._path, self._may_leap = expansion, expansion.path, False
        self._control.follow(self._path)

    def advance(self, keep: bool, most: int = _LEAP_STEPS) -> Steps:
        """Take one step or more. Raises `Failure`."""
        start, weight = self.t, PYTHON_STEP
        steps = self._leap(keep, most)
        if steps is not None:
            weight = min(self.frame.size, PYTHON_STEP)
        while steps is None:
            steps = self._step()
        if self._watchdog.is_due(weight * len(steps.units)) and not self.is_done:
            pace = abs(self.t - start) / len(steps.units)
            self._watchdog.inspect(self._path, values(self.x), pace)
        return steps

    def _leap(self, keep: bool, most: int) -> Steps | None:
        control, system = self._control, self._expansion.system
        if system is None or not self._may_leap:
            return None
        signs = self._path.signs.copy()
        signs[self._path.events] = self.events.signs
        most = min(most, 1 + _LEAP_NUMBERS // (self.x.size * (control.order + 1 if keep else 4)))
        count, *found = config.extension.flow_steps(
            *(system, self.x, self._unit, control.order, control.relative, control.absolute),
            *(signs[len(self.x) :], self.end, control.max_step, most, keep),
        )
        self._may_leap = count == most
        if not count:
            return None
        steps = Steps(*(x if count == most else x[:count].copy() for x in found))
        before, self.x = values(steps.ends)[-2, 0] if count > 1 else self.t, steps.ends[-1]
        self._unit, self._nudges = unit_for(self.t - before), 0
        return steps

    def _series(self) -> Array | None:
        """The series at x, or None if there is none. One that overflows gets a smaller unit."""
        unit = self._unit
        for _ in range(5):
            series = self._expansion.series(self.x, unit, self._control.order)
            if np.isfinite(series[:, : self._path.folds.stop]).all():
                self._unit = unit
                return np.asarray(series)
            unit *= 2.0**-40
            if abs(unit) < shortest_step(self.t) * 2.0**-40 or not np.isfinite(series[:2]).all():
                break
        return None

    def _step(self) -> Steps | None:
        """One step, or None after a switch that takes no time."""
        series = None if self._must_nudge else self._series()
        if series is None:
            return self._nudge()
        t, unit, path = self.t, self._unit, self._path
        self._check_ties(series[:, path.switches][:, path.signs[path.switches] == 0])
        h = self._control.length(series, unit)
        for halvings in range(1000):
            target = self._limited(t + h * unit)
            if target != self.end and not shortest_step(t) < abs(target - t) < math.inf:
                return self._nudge()
            h = (target - t) / unit
            crossing = self._first_crossing(series, h)
            # At a crossing the path itself may be singular, so the test stops short of it.
            reach = crossing.reach * 0.999 if crossing else h
            if not reach or self._is_sound(series, reach, halvings < 10):
                break
            h = reach / 2
        self._nudges, self._may_leap = 0, True
        if crossing:
            reach = crossing.beyond if crossing.beyond and path.has_cuts else crossing.reach
            target = self._limited(t + reach * unit)
        steps = self._accept(series, target) if target != t else None
        if crossing and not self.is_done:
            self._cross(series, crossing, h)
        else:
            self._unit = unit_for(h * unit)
        return steps

    def _limited(self, t: float) -> float:
        return min(t, self.end) if self._unit > 0 else max(t, self.end)

    def _is_sound(self, series: Array, h: float, check_watched: bool) -> bool:
        count, path = len(self.x), self._path
        after = self._expansion.series(evaluate(series[:, :count], h), self._unit, 1)
        # A watched series that seems to have ended must give the right value too.
        rows = slice(count, path.switches.stop)
        watched = stretched(values(series[:, rows]), h)
        error = abs(watched.sum(axis=0) - values(after[0, rows]))
        wrong = error > 1e-9 * abs(watched).sum(axis=0) + self._control.absolute[rows]
        if check_watched and (wrong & ~watched[-2:].any(axis=0)).any():
            return False
        return self._control.is_sound(series, h, after)

    def _first_crossing(self, series: Array, h: float) -> Crossing | None:
        path, first = self._path, self._path.switches.start
        rows = slice(first, path.folds.stop)
        if rows.start == rows.stop:
            return None
        watched = stretched(series[:, rows, :, 0].real, h)
        suspects = np.flatnonzero(crossings.may_change(watched, path.signs[rows, None]).any(axis=1))
        if len(suspects):
            self.frame.separate_points()
        found = sorted(
            (stretch, first + i)
            for i in suspects.tolist()
            for stretch in crossings.changes(watched[:, i, 0], path.signs[first + i])
            if stretch.sign != path.signs[first + i]
        )
        for (start, end, _), row in found:
            if row >= path.folds.start:
                self._check_ties(series[:, row])
                return Crossing(start * h, None)
            # A root may be a trick of rounding. The switch is real once the values show it.
            gap, widest = 4 * EPSILON * max(abs(self.t / self._unit), h), (end - start) * h / 2
            while gap < 8 * widest or gap == widest:
                beyond = start * h + min(gap, widest)
                if path.flipped(self._values_at(series, beyond))[row - first]:
                    return Crossing(start * h, beyond)
                gap *= 8
        return None

    def _values_at(self, series: Array, h: float) -> Array:
        return evaluate(values(series[:, : len(self.x)]), h)

    def _point(self, series: Array, t: float) -> Array:
        start = series[0, 0, 0, 0].real
        x = evaluate(series[:, : len(self.x)], (t - start) / self._unit)
        x[0, :, 0] = t
        return x

    def _accept(self, series: Array, target: float) -> Steps:
        """Move to `target`, or to a terminal event before it."""
        t, rows = self.t, self._path.events
        if self.events.found:
            watched = stretched(values(series[:, rows]), (target - t) / self._unit)
            slack = 100 * self._control.tolerance(rows, abs(watched).sum(axis=0)[:, None, None])
            roots = self.events.roots(watched, slack.ravel(), target == self.end)
            times = [self._limited(t + root.share * (target - t)) for root in roots]
            for root, time in zip(roots, times, strict=True):
                point = self._on_surface(self._point(series, time), rows.start + root.number)
                self.events.found[root.number].append(point)
            if self.events.ended:
                target, self.last_point = times[-1], point
        self.x = self._point(series, target)
        return Steps(np.array([self._unit]), self.x[None], series[None, :, : len(self.x)])

    def _full_series(self, x: Array) -> Array:
        """A series with enough terms to be summed at a Taylor number."""
        order = max(self._control.order // 2, self.frame.order + 2)
        return np.asarray(self._expansion.series(x, self._unit, order))

    def _on_surface(self, x: Array, row: int) -> Array:
        """Where the solutions near x, which is on the surface of an event, meet it."""
        if not self.frame.order:
            return x
        series = self._full_series(x)
        if not surfaces.varies(series[:, row]) and values(series[:, row]).any():
            return x
        offset = surfaces.arrival(self.frame, series[:, row])
        if offset is not None:
            return self.frame.dense(surfaces.at_offset(self.frame, series[:, : len(x)], offset))
        warn(
            f"The event at t = {values(x)[0]:.15g} grazes or jumps over zero, so its time has no "
            "expansion: the derivatives there are NaN.",
            BranchWarning,
        )
        return np.where(self.frame.degrees > 0, np.nan, x)

    def _cross(self, series: Array, crossing: Crossing, h: float) -> None:
        """Change to the path beyond a crossing, at which x is."""
        self._watchdog.switch(self.t, self._unit * min(h, 1))
        if crossing.beyond is None:
            self._must_nudge, self._may_leap = True, False
            return
        path, frame, count = self._path, self.frame, len(self.x)
        probe = self._values_at(series, crossing.beyond)
        offsets = []
        if frame.order:
            before = self._full_series(self.x)
            crossed = path.flipped(probe) & (path.signs[path.switches] != 0)
            switches = np.moveaxis(before[:, path.switches][:, crossed], 1, 0)
            if surfaces.varies(switches):
                offsets = [surfaces.arrival(frame, g) for g in switches]
        self._follow(self.routes.at(probe))
        if any(x is None or not surfaces.coincide(frame, offsets[0], x) for x in offsets):
            self._check_ties(switches)
        elif offsets:
            # Go to the surface under the old path, and back to this time under the new one.
            after = self._full_series(
                frame.dense(surfaces.at_offset(frame, before[:, :count], offsets[0]))
            )
            y = frame.dense(surfaces.at_offset(frame, after[:, 1:count], -offsets[0]))
            self.x = np.concatenate([self.x[:1], y])

    def _check_ties(self, switches: Array) -> None:
        if surfaces.varies(switches) and not self._warned:
            self._warned = True
            warn(
                f"At t = {self.t:.15g} the solution starts on, grazes or stays on a switch of the "
                "right-hand side, or meets two at once: derivatives through it hold on one side "
                "at most. Move the initial values or the parameters.",
                BranchWarning,
            )

    def _nudge(self) -> Steps:
        """A short step by Heun's method, from a point that has no series, as sqrt(t) at 0."""
        self.frame.separate_points()
        t, count, self._must_nudge = self.t, len(self.x), False
        self._follow(self.routes.at(values(self.x)))
        first, span = self._expansion, self._unit * (8 if self._nudges else 2.0**-20)
        span = math.copysign(min(max(abs(span), 4 * shortest_step(t)), self._control.max_step), span)
        start = first.series(self.x, 1.0, 1)
        if not np.isfinite(values(start[1, :count])).all():
            raise Failure(f"The right-hand side is not finite at t = {t:.15g}.")
        if not np.isfinite(start[1, :count]).all():
            raise Failure(f"The right-hand side has no expansion in the variables at t = {t:.15g}.")
        if not np.isfinite(start[0, first.path.events]).all():
            raise Failure(f"An event function is not finite at t = {t:.15g}.")
        self._nudges += 1
        while self._nudges <= _MAX_NUDGES and shortest_step(t) < abs(span) < math.inf:
            target = self._limited(t + span)
            span, rows = target - t, slice(first.path.events.stop)
            x = self.x + span * start[1, :count]
            last = self.routes.at(values(x)) if np.isfinite(x).all() else first
            end = last.series(x, 1.0, 1)
            series = np.zeros((self._control.order + 1, *start[0, rows].shape), x.dtype)
            series[0], series[1] = start[0, rows], end[0, rows] - start[0, rows]
            series[1, :count] = start[1, :count] * span
            series[2, :count] = (end[1, :count] - start[1, :count]) * span / 2
            error = self.frame.by_degree(series[2, 1:count])
            if (error <= self._control.state_tolerance(self.x) / 16).all():
                if last is not first:
                    switches = first.path.switches
                    self._check_ties(start[:1, switches][:, first.path.flipped(values(x))])
                self._unit = span
                steps = self._accept(series, target)
                self._follow(self.routes.at(values(self.x)))
                return steps
            span /= 4
        raise Failure(
            f"The step size fell to the spacing of numbers at t = {t:.15g}, where the largest "
            f"entry of y is {abs(values(self.x[1:])).max():.3g}. The solution blows up there, or "
            "leaves the domain of the right-hand side."
        )
