"""Flow maps at a surface g(t, y) = 0, which neighbouring solutions reach at other times."""

from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import BranchWarning, warn
from mtaylor.solvers.ode.control import horner
from mtaylor.solvers.ode.expansions import Expansion
from mtaylor.solvers.ode.frame import FlowVariables, values

_GRAZING = 1e-6  # the share of the slope in a series; rounding alone gives a double root 1e-8
_SAME_TIME = 1e-12


def _varies(series: Array) -> bool:
    return bool(series[..., 1:].any())


class Surfaces:
    """Points x = (t, *y) are as the frame holds them. On a surface, t depends on the variables."""

    def __init__(self, frame: FlowVariables, start: float) -> None:
        self._frame, self._start, self._warned = frame, start, False
        self._moving: list[float] = []  # the times of the switches that depend on the variables
        self._order = frame.order + 2  # enough terms in time to be summed at a Taylor number
        self._last_switch: tuple[float, Array | None] = np.nan, None

    def check_tie(self, t: float, switches: Array) -> None:
        """Warn, once, if these series of switches that tie at t depend on the variables."""
        if _varies(switches):
            self._warn(t)

    def check_end(self, t: float, switches: Array, unit: float) -> None:
        """Warn if one of these series of switches is 0 at t and depends on the variables."""
        gap, slope = abs(values(switches))
        self.check_tie(t, switches[0, gap <= slope * self._margin(t) / abs(unit)])

    def check_times(self, times: Array) -> None:
        """Warn if one of these times is that of a switch which depends on the variables."""
        for t in self._moving:
            if (abs(times - t) <= self._margin(t)).any():
                self._warn(t)

    def _margin(self, t: float) -> float:
        return _SAME_TIME * max(abs(t), abs(self._start))

    def _warn(self, t: float) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"At t = {t:.15g} the solution starts, ends, stays or is wanted on a switch of the "
                "right-hand side, grazes one or meets two at once: derivatives through it hold on "
                "one side at most. Move the initial values, the parameters or the times.",
                BranchWarning,
            )

    def _sum(self, series: Array, offset: Any) -> Any:
        return horner([self._frame.wrap(term) for term in series], offset)

    def _arrival(self, g: Array) -> Any:
        """The root near 0 of the series g as a Taylor number, or None if it has no expansion."""
        sizes = abs(values(g[1:]))
        if not sizes[0] > _GRAZING * sizes[:3].sum() or not np.isfinite(g).all():
            return None
        slope = g[1:] * np.arange(1, len(g))[:, None, None]
        offset = self._frame.wrap(np.zeros_like(g[0]))
        for _ in range(self._frame.order.bit_length() + 1):  # Newton doubles the known degrees
            offset = offset - self._sum(g, offset) / self._sum(slope, offset)
        return offset

    def _coincide(self, a: Any, b: Any) -> bool:
        frame = self._frame
        x, y = frame.dense(a), frame.dense(b)
        sizes = np.maximum.accumulate(frame.by_degree(x), axis=-1)
        return bool((frame.by_degree(x - y) <= 1e-8 * sizes)[..., 1:].all())

    def event(self, expansion: Expansion, x: Array, unit: float, row: int, jumped: bool) -> Array:
        """Where the solutions near x meet the event in that row, which x has met."""
        if not self._frame.order:
            return x
        t, point = values(x)[0], None
        if not jumped:
            series = expansion.series(x, unit, self._order)
            if not _varies(series[:, row]):
                return x
            if (offset := self._arrival(series[:, row])) is not None:
                point = self._frame.dense(self._sum(series[:, : len(x)], offset))
        elif t == self._last_switch[0]:
            point = self._last_switch[1]
        if point is not None:
            return point
        warn(
            f"The event at t = {t:.15g} grazes zero, so its time has no expansion: the "
            "derivatives there are NaN.",
            BranchWarning,
        )
        return np.where(self._frame.degrees > 0, np.nan, x)

    def switch(self, old: Expansion, new: Expansion, x: Array, unit: float, probe: Array) -> Array:
        """The solutions near x, continued back to this time from beyond the switch that x is on.

        Each runs to the surface under the old path, and back under the new one. The values
        `probe` are just beyond it.
        """
        frame, path, t = self._frame, old.path, values(x)[0]
        if not frame.order:
            return x
        self._last_switch = t, x
        before = old.series(x, unit, self._order)
        crossed = path.flipped(probe) & (path.signs[path.switches] != 0)
        switches = np.moveaxis(before[:, path.switches][:, crossed], 1, 0)
        if not _varies(switches):
            return x
        self._moving.append(t)
        offsets = [self._arrival(g) for g in switches]
        if any(h is None or not self._coincide(offsets[0], h) for h in offsets):
            self.check_tie(t, switches)
            self._last_switch = t, None
            return x
        point = frame.dense(self._sum(before[:, : len(x)], offsets[0]))
        self._last_switch = t, point
        after = new.series(point, unit, self._order)[:, 1 : len(x)]
        return np.concatenate([x[:1], frame.dense(self._sum(after, -offsets[0]))])
