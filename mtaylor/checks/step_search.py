"""Finds the steps at which differences of a function of one variable can be believed."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.polys.storage import Array

_RATIO = np.exp(-2)  # between steps; irrational, so that no period divides two of them
_LONGER = 4  # the search starts this many steps above the usual one
_SHORTEST = 1e-40  # at 0, where rounding sets no limit
_SHRINK, _SHRINKINGS = 2.0**-32, 10  # of a complex step; a power of 2 leaves rounding as it is


class _Difference(NamedTuple):
    """A difference, judged by the next shorter one. Each array is shaped like f's result."""

    slope: Array
    gap: Array  # between the two, in the odd and the even part of f
    rounding: Array
    size: Array  # of the one-sided slopes

    @property
    def error(self) -> Array:
        return np.asarray((self.gap + self.rounding) / self.size)


def _trials(
    f: Callable[[Any], Array], x: Any, here: Array, step: Any, central: bool
) -> Iterator[_Difference]:
    """Trials with ever shorter steps, until they are lost in x."""
    eps, last = np.finfo(np.result_type(x)).eps, None
    while step > max(4 * eps * abs(x), 0 if x else _SHORTEST, np.finfo(eps).tiny):
        h = ((x + step) - x).real
        ahead, behind = f(h), f(-h) if central else here
        slope = (ahead - behind) / (2 * h if central else h)
        bend = (ahead - 2 * here + behind) / (2 * h) if central else 0 * slope
        if last is not None:
            long, long_slope, long_bend = last
            gap = abs(long_slope - slope) + abs(long_bend - bend * (long / h))
            rounding = eps * np.fmax(abs(ahead), abs(here)) / long
            yield _Difference(long_slope, gap, rounding, abs(long_slope) + abs(long_bend))
        last, step = (h, slope, bend), step * step.dtype.type(_RATIO)


def real_slope(f: Callable[[Any], Array], x: Any, here: Array, central: bool) -> tuple[Array, bool]:
    """The slope at h = 0 of f(h), a function at x + h, and whether it can be believed.

    The usual step serves if a second one confirms it. Otherwise each entry takes the best of a
    range of steps.
    """
    eps = np.finfo(np.result_type(x)).eps
    usual = eps.dtype.type(eps ** (1 / 3 if central else 1 / 2) * max(abs(x), 1))
    good = min(100 * eps ** (2 / 3 if central else 1 / 2), eps ** (1 / 3))
    fair = eps ** (1 / 4)
    first = next(_trials(f, x, here, usual, central))
    slope, flat = first.slope, (first.size == 0) & (first.gap == 0)
    longest = usual / eps.dtype.type(_RATIO**_LONGER)
    if flat.any():  # perhaps only by rounding
        flat = flat & ~(abs(f(longest) - here) > 0)
    done = flat | (first.error <= good) | ~np.isfinite(here)
    if done.all():
        return slope, True
    error, falls = np.where(done, 0, np.inf), np.zeros(here.shape, int)
    last = first._replace(size=np.zeros(here.shape))
    doubted = np.zeros(here.shape, bool)
    for trial in _trials(f, x, here, longest, central):
        # Two sound estimates conflict if f has noise, or fine structure that looks like noise.
        differs = abs(trial.slope - slope) > 30 * (error + trial.error) * trial.size
        doubted |= ~done & (np.maximum(error, trial.error) < 10 * fair) & differs
        better = ~done & ~doubted & (trial.error < error)
        slope, error = np.where(better, trial.slope, slope), np.where(better, trial.error, error)
        # Where the slope is 0 it has no relative error: it sinks into rounding, or falls for ever.
        falls = np.where(trial.size < last.size / 2, falls + 1, 0)
        at_rounding = trial.gap <= 30 * trial.rounding
        sunk = (falls > 0) | (trial.size <= 4 * trial.rounding)
        vanishes = ~done & at_rounding & sunk & (error > 0.01)
        slope, error = np.where(vanishes, trial.slope, slope), np.where(vanishes, 0, error)
        past_best = (error < fair / 1000) & (trial.error > 4 * error)
        done, last = done | doubted | at_rounding | past_best | (error <= good), trial
        if done.all():
            break
    vanishes = ~done & (error > fair) & (falls >= 3)
    believed = vanishes | ((error <= fair) & ~doubted)
    return np.where(vanishes, last.slope, slope), bool(believed.all())


def complex_slope(f: Callable[[Any], Array], step: Any) -> tuple[Array, Array]:
    """The limit of Im f(ih) / h as h shrinks from `step`, and the entries that have none."""
    slope = f(1j * step).imag / step
    moving, growing = np.isfinite(slope), np.zeros(np.shape(slope), bool)
    with np.errstate(all="ignore"):
        for _ in range(_SHRINKINGS):
            step = step * _SHRINK
            part = f(1j * step).imag
            precision = np.finfo(part.dtype)
            moving = moving & ~(abs(part) < precision.tiny / precision.eps)  # underflow
            moving &= ~(abs(part / step - slope) <= 100 * precision.eps * abs(slope))
            growing = ~(abs(part / step) < abs(slope))
            slope = np.where(moving, part / step, slope)
            if not moving.any():
                break
    return slope, moving & growing
