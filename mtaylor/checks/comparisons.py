"""How far each other method is from the direct expansion, and whether that refutes it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys.storage import Array
from mtaylor.checks.slopes import (
    Function,
    complex_slopes,
    shifted,
    value_at,
)
from mtaylor.directional.accuracy import by_degree
from mtaylor.drivers import expand
from mtaylor.errors import UnsupportedError
from mtaylor.space.monomials import plain

_EPS = np.finfo(float).eps
_STEPS = (1e-5, 1e-4, 1e-6, 1e-3, 1e-7, 1e-2, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12)
_EXACT, _DIFFERENCES = 1e-9, 1e-7  # tolerances, relative to the largest coefficient of a degree
CONVINCING = 1e-4  # a larger difference is no agreement, even if noise explains it


class Comparison(NamedTuple):
    """Differences from the direct corner, as (degrees, entries). NaN means no answer."""

    gap: Array
    failed: Array


class Subject:
    """A function under check. Corners here have shape (N, entries of the result)."""

    def __init__(self, f: Function, x: Array, order: int, args: Any) -> None:
        self.f, self.x, self.args = f, x, args
        self.direct = expand(f, x, order, args=args)
        if self.direct._ring.space.n != x.size or self.direct._ring.lanes is not None:
            raise UnsupportedError(
                "mt.check needs a function of the point alone, but this one also depends on other "
                "Taylor variables. Pass their values instead, with t.value."
            )
        self.asked, self.inside = order, plain(x.size, self.direct.order)
        self.corner = self._columns(self.direct)
        self.size = self._largest(self.corner)
        self.noise = np.zeros_like(self.size)  # what the last digits of the point change
        for k in range(1, 5):
            nudge = (
                1e-14 * np.where(x == 0, 1, abs(x)) * np.cos(k + np.arange(x.size)).reshape(x.shape)
            )
            change = self._largest(self._near(x + nudge, self.inside.order) - self.corner)
            self.noise = np.fmax(self.noise, np.where(np.isfinite(change), 10 * change, 0))
        self.noise = np.fmin(self.noise, 1e-6 * np.fmax(self.size, 1))  # more is a jump

    def _columns(self, t: Taylor) -> Array:
        return np.asarray(t.coefficients.reshape(t.size, t.space.size).T)

    def _largest(self, corner: Array, below: int = 0) -> Array:
        return by_degree(np.maximum, plain(self.x.size, self.inside.order - below), abs(corner))

    def _near(self, x: Array, order: int) -> Array:
        """The corner at another point, with the value from plain numbers; NaN if there is none."""
        try:
            with np.errstate(all="ignore"):
                value = value_at(self.f, x, self.args).ravel()
                if not order:
                    return value[None]
                asked = order + self.asked - self.inside.order
                corner = self._columns(expand(self.f, x, asked, args=self.args).truncate(order))
            return np.concatenate([value[None], corner[1:]])
        except (ValueError, ArithmeticError):
            return np.full_like(self.corner[: self.inside.size(order)], np.nan)

    def directional(self) -> Comparison:
        """A second pass, along other directions, shows how much is rounding."""
        options: dict[str, Any] = {"args": self.args, "method": "directional"}
        first, second = (
            self._columns(expand(self.f, self.x, self.asked, scale=scale, **options))
            for scale in (None, 0.7)
        )
        gap = self._largest(first - self.corner)
        allowed = _EXACT * self.size + self.noise + 30 * self._largest(first - second)
        return Comparison(gap, ~(gap <= allowed))

    def differences(self) -> Comparison:
        """Degree k is the slope of degree k - 1, and degree 0 is f on plain numbers."""
        gap, failed = np.zeros_like(self.size), np.zeros(self.size.shape, bool)
        gap[0] = abs(self._near(self.x, 0)[0] - self.corner[0])
        failed[0] = gap[0] > _EXACT * self.size[0] + self.noise[0]
        refuted = gap.copy()
        for variable in range(self.x.size if self.inside.order else 0):
            found, fails = self._along(variable)
            gap[1:], failed[1:] = np.maximum(gap[1:], found), failed[1:] | fails
            refuted[1:] = np.maximum(refuted[1:], np.where(fails, found, 0))
        return Comparison(np.where(failed, refuted, gap), failed)

    def _slopes(self, variable: int) -> Iterator[tuple[float, Array, Array, Array]]:
        """Central differences with one step after another, their bends, and their rounding."""
        centre = self.corner[: self.inside.size(self.inside.order - 1)]
        for h in _steps(abs(self.x.flat[variable])):
            ends = [shifted(self.x, variable, sign * h) for sign in (1, -1)]
            ahead, behind = (self._near(x, self.inside.order - 1) for x in ends)
            slopes = (ahead - behind) / (ends[0] - ends[1]).flat[variable]
            bends = self._largest(ahead - 2 * centre + behind, 1) / h
            yield h, slopes, bends, 4 * _EPS * self._largest(ahead, 1) / h

    def _along(self, variable: int) -> Comparison:
        """Agreement at any step passes. Only steps that resolve the function can refute."""
        exact = self._columns(self.direct.diff(variable))
        allowed = _DIFFERENCES * self._largest(exact, 1) + self.noise[1:]
        least, trials = np.full_like(allowed, np.nan), []
        for trial in self._slopes(variable):
            trials.append(trial)
            least = np.fmin(least, self._largest(trial[1] - exact, 1))
            if (least <= allowed).all():
                return Comparison(least, least > allowed)
        trials.sort(key=lambda trial: trial[0])
        _, slopes, bends, rounding = map(np.array, zip(*trials, strict=True))
        changes = np.array([self._largest(change, 1) for change in np.diff(slopes, axis=0)])
        sizes = np.array([self._largest(slope, 1) for slope in slopes]) + bends
        wobble = np.minimum(bends[:-1], abs(np.diff(bends, axis=0)))  # a kink keeps its bend
        settled = changes + wobble <= 0.1 * sizes[:-1] + 10 * rounding[:-1]
        vanishing = sizes[:-1] <= 0.2 * sizes[1:]
        doubts = np.where(settled | vanishing, changes + rounding[:-1], np.inf)
        for i in range(1, len(doubts)):  # a long step can miss what a shorter one sees
            apart = np.array([self._largest(slopes[i] - slope, 1) for slope in slopes[:i]])
            doubts[i, (apart > 4 * (doubts[:i] + doubts[i])).any(axis=0)] = np.inf
        return Comparison(least, least > allowed + 4 * np.fmin.reduce(doubts))

    def complex_step(self, differences: Comparison) -> Comparison:
        """Where it disagrees, it counts only if finite differences find as much."""
        x = self.x
        steps = np.minimum(1e-100, 1e-20 * np.where(x == 0, 1, abs(x)).astype(float)).ravel()
        slopes = np.reshape(complex_slopes(self.f, x, steps, self.args)[1], (-1, x.size))
        gap = abs(slopes.T - self.corner[1 : x.size + 1]).max(axis=0)
        failed = ~(gap <= _EXACT * self.size[1] + self.noise[1])
        if (failed & ~(gap < 10 * differences.gap[1])).any():
            raise UnsupportedError("The function is not analytic for complex input.")
        blind = ~differences.failed[1] & (differences.gap[1] > CONVINCING * self.size[1])
        return Comparison(gap[None], (failed & ~blind)[None])


def _steps(size: float) -> list[float]:
    """Steps for a variable of this size: relative to it, then to 1, and at 0 to any small unit."""
    own = [size * relative for relative in _STEPS if size]
    if size >= 1:
        return own
    if not size:
        return [*_STEPS, *(10.0**-k for k in range(14, 42, 2))]
    return own + [h for h in _STEPS if h > 3 * max(own)]
