"""Flow maps at a surface g(t, y) = 0, which neighbouring solutions reach at other times."""

from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import BranchWarning, warn
from mtaylor.solvers.ode.control import horner
from mtaylor.solvers.ode.expansions import Expansion
from mtaylor.solvers.ode.frame import FlowVariables, lane_values, values
from mtaylor.solvers.ode.paths import Path

_GRAZING = 1e-6  # the share of the slope in a series; rounding alone gives a double root 1e-8
_SAME_TIME = 1e-12


def _varies(series: Array) -> bool:
    return bool(series[..., 1:].any())


def _moved(x: Array, place: Array) -> Array:
    """x with other values, and the same derivatives."""
    moved = x.copy()
    moved[..., 0] = place[:, None] + (x[..., 0] - values(x)[:, None])
    return moved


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

    def check_complex_cuts(self, path: Path, before: Array, after: Array) -> None:
        """Warn, once, if a step has crossed a complex branch cut at a time that varies.

        No switch follows such a cut. The steps only shrink until the jump is within the tolerance.
        """
        frame = self._frame
        if self._warned or not frame.order or not path.complex_cuts:
            return
        ends = [path.cut_arguments(frame.wrap(x)) for x in (before, after)]
        for rule, *given in zip(path.complex_cuts, *ends, strict=True):
            cut: Any = rule.complex_cut
            a, b = ([lane_values(u) for u in arguments] for arguments in given)
            flips = np.sign(cut.part(a[cut.argument])) * np.sign(cut.part(b[cut.argument])) < 0
            crossed = flips & cut.condition(*a) & cut.condition(*b)
            if crossed.any() and _varies(frame.dense(cut.part(given[1][cut.argument]))):
                self._warned = True
                warn(
                    f"At t = {values(after)[0]:.6g} the solution crosses the branch cut of "
                    f"{rule.name}, and its derivatives leave out the effect of the jump. Write the "
                    "jump as a branch on a real number, such as np.arctan2(z.imag, z.real).",
                    BranchWarning,
                )
                return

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

    def switch(
        self, old: Expansion, new: Expansion, x: Array, unit: float, short: Array, probe: Array
    ) -> Array:
        """The solutions near x, continued back to this time from beyond the switch that x is on.

        Each runs to the surface under the old path, and back under the new one. The values
        `short` are just short of it, and `probe` just beyond it. A function with a cut, such as
        ``arctan2``, takes its side from the values alone, so each path starts from its own side.
        """
        frame, path, t = self._frame, old.path, values(x)[0]
        if not frame.order:
            return x
        self._last_switch = t, x
        before = old.series(_moved(x, short) if path.has_cuts else x, unit, self._order)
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
        start = _moved(point, probe) if path.has_cuts else point
        after = new.series(start, unit, self._order)[:, 1 : len(x)]
        found = np.concatenate([x[:1], frame.dense(self._sum(after, -offsets[0]))])
        return _moved(found, values(x)) if path.has_cuts else found
