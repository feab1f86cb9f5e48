"""Advances a solution. The kernel takes ordinary steps; eventful ones are taken here."""

import math
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.kernel import config
from mtaylor.solvers.ode import crossings
from mtaylor.solvers.ode.control import (
    EPSILON,
    Control,
    horner,
    shortest_step,
    stretched,
    unit_for,
)
from mtaylor.solvers.ode.events import Events
from mtaylor.solvers.ode.expansions import Expansion
from mtaylor.solvers.ode.frame import values
from mtaylor.solvers.ode.path_cache import Routes
from mtaylor.solvers.ode.singular_steps import nudge, stuck
from mtaylor.solvers.ode.surfaces import Surfaces
from mtaylor.solvers.ode.watchdog import PYTHON_STEP, Watchdog, endless

_MAX_NUDGES = 200
_LEAP_STEPS, _LEAP_NUMBERS = 500, 2**21  # the most that one call of the kernel takes, and stores


class TimeSteps(NamedTuple):
    """Consecutive steps, along the first axis. `series` is for x = (t, *y), and may be empty."""

    units: Array
    ends: Array
    series: Array


Steps = TimeSteps  # pickles of version 1 name it so


class Crossing(NamedTuple):
    """A step is cut after `reach` units. `beyond` is a little further, or None at a fold."""

    reach: float
    beyond: float | None


class Stepper:
    """`x` is (t, *y) as the frame holds it. Use it under ``np.errstate(all="ignore")``."""

    def __init__(self, routes: Routes, control: Control, x: Array, end: float) -> None:
        self.x, self.end, self.frame = x, end, routes.frame
        self.events = Events(routes.problem.events)
        self.routes, self._control = routes, control
        self._unit = unit_for(math.copysign(min(1.0, abs(end - self.t)), end - self.t) or 1.0)
        self._watchdog = Watchdog(self.t, end, control.order)
        self._surfaces, self.last_event = Surfaces(self.frame, self.t), x
        self._nudges, self._must_nudge = 0, False
        self._follow(routes.at(values(x)))
        path = self._path
        self._may_leap = not (
            self.events.found or path.has_choices or path.signs[path.beacons].size
        )

    @property
    def t(self) -> float:
        return float(self.x[0, 0, 0].real)

    @property
    def is_done(self) -> bool:
        return self.t == self.end or self.events.ended

    def _follow(self, expansion: Expansion) -> None:
        self._expansion, self._path, self._may_leap = expansion, expansion.path, False
        self._control.follow(self._path)

    def advance(self, keep: bool, most: int = _LEAP_STEPS) -> TimeSteps:
        """Take one step or more. Raises `Failure`."""
        if self._watchdog.is_due:
            self._watchdog.inspect(self._path, values(self.x))
        start, weight = self.t, PYTHON_STEP
        steps = self._leap(keep, most)
        if steps is not None:
            weight = min(self.frame.size, PYTHON_STEP)
        while steps is None:
            steps = self._step()
        self._watchdog.count(weight * len(steps.units), abs(self.t - start) / len(steps.units))
        return steps

    def check_outputs(self, times: Array) -> None:
        """Warn if the map is wanted on a switch that moves: at these times, or at the end."""
        rows = self._path.switches
        if self.frame.order and rows.start < rows.stop and not self.events.ended:
            switches = self._expansion.series(self.x, self._unit, 1)[:, rows]
            self._surfaces.check_end(self.t, switches, self._unit)
        self._surfaces.check_times(times if self.events.ended else np.r_[times, self.t])

    def _leap(self, keep: bool, most: int) -> TimeSteps | None:
        """The kernel's steps, up to one in which something may happen; None if there are none."""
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
        steps = TimeSteps(*(x if count == most else x[:count].copy() for x in found))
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

    def _step(self) -> TimeSteps | None:
        """One step, or None after a switch that takes no time."""
        series = None if self._must_nudge else self._series()
        if series is None:
            return self._nudge()
        t, unit, path = self.t, self._unit, self._path
        self._surfaces.check_tie(t, series[:, path.switches][:, path.signs[path.switches] == 0])
        h = self._control.length(series, unit)
        if h < 0.25 and h * unit:  # in too long a unit the watched series seem larger than they are
            h *= min(self._control.length(stretched(series, h), h * unit), 1)
        for halvings in range(1000):
            target = self._limited(t + h * unit)
            if not math.isfinite(target - t):
                raise endless(t)
            if target != self.end and not shortest_step(t) < abs(target - t):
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
        after = self._expansion.series(horner(series[:, :count], h), self._unit, 1)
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
                self._surfaces.check_tie(self.t + start * h * self._unit, series[:, row])
                return Crossing(start * h, None)
            # A root may be a trick of rounding. The switch is real once the values show it.
            gap, widest = 4 * EPSILON * max(abs(self.t / self._unit), h), (end - start) * h / 2
            while gap < 8 * widest:
                beyond = start * h + min(gap, widest)
                signs = path.signs_at(self._values_at(series, beyond))
                is_clear = gap >= widest or not path.signs[path.switches][signs == 0].any()
                if is_clear and signs[row - first] not in (0, path.signs[row]):
                    return Crossing(start * h, beyond)
                gap *= 8
        return None

    def _values_at(self, series: Array, h: float) -> Any:
        return horner(values(series[:, : len(self.x)]), h)

    def _point(self, series: Array, t: float) -> Array:
        start = series[0, 0, 0, 0].real
        x: Array = horner(series[:, : len(self.x)], (t - start) / self._unit)
        x[0, :, 0] = t
        return x

    def _accept(self, series: Array, target: float) -> TimeSteps:
        """Move to `target`, or to a terminal event before it."""
        t, unit, rows, events = self.t, self._unit, self._path.events, self.events
        if events.found:
            watched = stretched(values(series[:, rows]), (target - t) / unit)
            sizes = abs(watched).sum(axis=0)[:, None, None]
            slack = 100 * self._control.tolerance(rows, sizes).ravel()
            for share, number in events.roots(watched, slack, target == self.end):
                time = self._limited(t + share * (target - t))
                g = watched[:, number]
                jumped = not share and (abs(g[0]) > slack[number] or not g.any())
                self.last_event = self._surfaces.event(
                    self._expansion, self._point(series, time), unit, rows.start + number, jumped
                )
                events.found[number].append(self.last_event)
            target = time if events.ended else target
        before, self.x = self.x, self._point(series, target)
        self._surfaces.check_complex_cuts(self._path, before, self.x)
        return TimeSteps(np.array([unit]), self.x[None], series[None, :, : len(self.x)])

    def _cross(self, series: Array, crossing: Crossing, h: float) -> None:
        """Change to the path beyond a crossing, at which x is."""
        self._watchdog.switch(self.t, self._unit * min(h, 1))
        if crossing.beyond is None:
            self._must_nudge, self._may_leap = True, False
            return
        old, probe = self._expansion, self._values_at(series, crossing.beyond)
        short = probe
        if self.frame.order and old.path.has_cuts:
            short = self._short_of(series, crossing.reach, crossing.beyond - crossing.reach)
        self._follow(self.routes.at(probe))
        self.x = self._surfaces.switch(old, self._expansion, self.x, self._unit, short, probe)

    def _short_of(self, series: Array, reach: float, gap: float) -> Array:
        """The values just before a crossing, where no switch has changed its sign yet."""
        for back in max(gap, EPSILON * reach) * 8.0 ** np.arange(4):
            found: Array = self._values_at(series, reach - back)
            if not self._path.flipped(found).any():
                break
        return found

    def _nudge(self) -> TimeSteps:
        """Leave a point that has no usable series. Nudges in a row grow longer."""
        self.frame.separate_points()
        t, before, old = self.t, self.x, self._expansion
        length = max(abs(self._unit) * (8 if self._nudges else 2.0**-20), 4 * shortest_step(t))
        target = self._limited(t + math.copysign(min(length, self._control.max_step), self._unit))
        self._nudges, self._must_nudge = self._nudges + 1, False
        if self._nudges > _MAX_NUDGES or target == t:
            raise stuck(self.x)
        series, target = nudge(self.routes, self._control, self.x, target)
        self._unit = target - t
        steps = self._accept(series, target)
        self._follow(self.routes.at(values(self.x)))
        if self.frame.order:
            switches = old.series(before, 1.0, 1)[0, old.path.switches]
            self._surfaces.check_tie(t, switches[old.path.flipped(values(self.x))])
        return steps
