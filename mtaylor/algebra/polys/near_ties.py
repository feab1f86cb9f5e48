"""Finds the branches that a tiny step of the variables would flip.

A step is tiny if it is `STEP` times the size of each variable, or `STEP` itself for a variable at
0. Polynomials do not hold their point, so whoever makes variables notes it here. The work has two
stages: `suspects` rules out nearly all cheaply, and `flips` weighs the few that remain.

A *window* is a test against a threshold that the other side is well inside, as in
``abs(x) < 1e-12`` at 0. It is the harmful kind, since it picks a special case or ends a loop.

A loop takes ``abs`` of its residual before it compares that, and the last residual is often exactly
0. By itself that looks like the true kink of ``abs(1e-16 * x)``. So the warning of such a *faint*
kink waits, and is dropped if a comparison then finds a residual that has converged.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.domain_reports import HeldReport, held_reports
from mtaylor.algebra.polys.storage import Array
from mtaylor.kernel.ring import Ring
from mtaylor.space.monomials import Monomials

Bits = NDArray[np.bool_]

STEP = 1.5e-8  # the square root of the precision, which is a common threshold itself
CLOSE = 1e-5  # slopes are read only where the values are this close; also the widest tolerance
NOISE = 1e-6  # the largest slope of a residual that counts as converged
_APART = 1e-3  # outside a window, values this far apart are no tie, however large the variables are
_GENTLE = 0.1  # a residual's slopes are below this, however small the variables are
_FEW = 100  # entries
_SHORT = 64  # values that are tested one by one
_CHUNK = 256  # polynomials that are made dense at once


class Origin:
    """The point of some variables, as an array of shape (points, variables, lanes).

    The kernel, in ``src/scalars/``, makes one for a single point by setting `_values` and
    `largest`. It also reads `largest` and sets `met_tolerance`.
    """

    met_tolerance = False
    waiting: tuple[tuple[HeldReport, bool], ...] = ()  # faint kinks, each with its `met_tolerance`
    true_largest = 1.0  # while any wait, `largest` is infinite, so that the kernel decides nothing
    _directions: Array | None = None

    def __init__(self, ring: Ring, values: Array | None, directions: Array | None = None) -> None:
        self._values, self._directions = values, directions
        self.variables = ring.lanes and ring.space._variables  # other rings may share the lanes

    @functools.cached_property
    def _sizes(self) -> Array:
        assert self._values is not None
        sizes = _floats(abs(self._values)).reshape(-1, *self._values.shape[-2:])
        return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)

    @functools.cached_property
    def largest(self) -> float:
        return 1.0 if self._values is None else max(1.0, float(self._sizes.max()))

    def bounds(self, ring: Ring) -> Array:
        """The least and the most that each variable's size can be: (2, variables, lanes or 1)."""
        if self._values is None or (ring.lanes and ring.space._variables != self.variables):
            return np.array([0.0, 1.0]).reshape(2, 1, 1).repeat(ring.space.n, axis=1)
        if self._directions is None:
            return np.stack([self._sizes.min(axis=0), self._sizes.max(axis=0)])
        lengths = np.where(self._directions != 0, self._sizes[0] / abs(self._directions), np.nan)
        most = np.fmax.reduce(lengths) * slack(len(lengths))
        return np.stack([np.fmin.reduce(lengths), most])[:, None]


def note_point(ring: Ring, values: Array) -> None:
    """Variable i of the ring is about ``values[..., i, :]``; the last axis is the lanes."""
    (ring.lanes or ring).origin = Origin(ring, values.copy())


def note_line(ring: Ring, point: Array, directions: Array) -> None:
    """The ring's one variable moves a point along `directions`, of shape (point.size, lanes)."""
    (ring.lanes or ring).origin = Origin(ring, point.reshape(-1, 1).copy(), directions)


def _origin(ring: Ring) -> Origin:
    holder = ring.lanes or ring
    origin: Origin = holder.origin or Origin(ring, None)
    holder.origin = origin
    return origin


def _floats(numbers: Array) -> Array:
    """Fractions and mpmath numbers as floats, which are exact enough to judge a size."""
    if numbers.dtype != object:
        return numbers
    numbers = np.frompyfunc(lambda x: x.real if abs(x) < 1e300 else np.inf, 1, 1)(numbers)
    return numbers.astype(float)


def rarity(entries: int) -> float:
    """What the step shrinks by outside a window, since of many data some are near by chance."""
    return _FEW / max(entries, _FEW)


def _finer(dtype: np.dtype[Any]) -> float:
    """What the step shrinks by outside a window, for numbers that resolve more than float64."""
    return 0.0 if dtype.kind == "O" else float(np.finfo(dtype).eps / np.finfo(float).eps) ** 0.5


def slack(variables: int) -> float:
    """What a step along one direction grows by, since slopes in several variables may cancel."""
    return 8.0 if variables > 1 else 1.0


def _steepness(ring: Ring, side: Any, i: int) -> float:
    """The sizes of the slopes of entry i, summed. A side with one entry stands for all."""
    entry = side.item(i % side.size) if isinstance(side, np.ndarray) else side
    if not isinstance(entry, ring.kernel.Poly) or not entry.degree:
        return 0.0
    return float(sum(map(abs, ring.kernel.export(entry, entry.support, 1).ravel().tolist()[1:])))


def _are_apart(ring: Ring, sides: Sequence[Any], x: Array, y: Array, largest: float) -> bool:
    """Whether a few floats are plainly no ties. Python tells that sooner than NumPy calls do."""
    pairs = zip(x.ravel().tolist(), itertools.cycle(y.ravel().tolist()))
    for i, (a, b) in enumerate(pairs):
        gap = abs(a - b)
        if gap > CLOSE * (largest + abs(b)):
            continue
        if ring.lanes is not None:
            return False
        slope = _steepness(ring, sides[0], i) + _steepness(ring, sides[1], i)
        if not (slope and gap > STEP * largest * slope):
            return False
    return True


def suspects(
    ring: Ring, sides: Sequence[Any] | None, x: Array, y: Array, is_comparison: bool = False
) -> Bits | None:
    """Where x and y, the real values of the sides, may be a tie or near one; None if nowhere."""
    if not x.size or not y.size:
        return None
    origin, first, second = _origin(ring), x.item(0), y.item(0)
    if is_comparison and first and second and min(abs(first), abs(second)) <= CLOSE:
        origin.met_tolerance = True
    largest = origin.true_largest if origin.waiting else origin.largest
    is_short = type(first) is float and x.size <= _SHORT and (y.size == 1 or y.shape == x.shape)
    if is_short and sides and _are_apart(ring, sides, x, y, largest):
        return None
    with np.errstate(all="ignore"):
        close: Bits = (_floats(abs(x - y)) < CLOSE * (largest + _floats(abs(y)))) | (x == y)
    return close if close.any() else None


def _weights(local: Monomials, steps: Array, degree: int) -> Array:
    """The monomials up to `degree` at `steps`: from (2, variables, lanes) to (2, lanes, terms)."""
    weights = [np.ones_like(steps[:, :1])]
    for level in local.levels(degree):
        weights.append(weights[-1][:, level.parent] * steps[:, level.last])
    return np.concatenate(weights[1:], axis=1).transpose(0, 2, 1)


def _reach(ring: Ring, pairs: Array, degree: int) -> tuple[Array, Bits]:
    """How far a tiny step moves the difference of each pair, by the least and the most size.

    Also which of the two sides move at all. Both have the shape (2, pairs, lanes).
    """
    support, top = storage.extent(ring, pairs)
    degree = min(degree, top)
    if not degree or not support:
        return np.zeros((*pairs.shape, ring.width)), np.zeros((*pairs.shape, ring.width), bool)
    terms = storage.to_dense(ring, pairs, degree, support)[..., 1:]
    steps = STEP * _origin(ring).bounds(ring)[:, support]
    weights = _weights(ring.monomials.local(support), steps, degree)
    reach = (_floats(abs(terms[0] - terms[1])) * weights[:, None]).sum(axis=-1)
    return reach, (terms != 0).any(axis=-1)


def flips(ring: Ring, a: Any, b: Any, close: Bits) -> Bits:
    """Those of the `close` entries where a tiny step changes which of a and b is the larger."""
    shape, chosen = close.shape[:-1], close.any(axis=-1)
    sides = [np.broadcast_to(storage.as_array(x), shape)[chosen] for x in (a, b)]
    is_data = np.array([storage.is_polynomial(x, ring) for x in (a, b)])[:, None, None]
    pairs = np.stack([storage.polynomials(ring, x) for x in sides])
    share = rarity(close.size // ring.width if ring.shared_values else close.size)
    share *= _finer(ring.dtype)
    found = []
    with np.errstate(all="ignore"):
        for start in range(0, pairs.shape[1], _CHUNK):
            part = pairs[:, start : start + _CHUNK]
            values = storage.values(ring, part)
            gap, sizes = _floats(abs(values[0] - values[1])), _floats(abs(values))
            reach, moves = _reach(ring, part, 1)
            if ((sizes == 0) & is_data & ~moves.any(axis=0)).any():  # such as x @ x at 0
                reach, moves = _reach(ring, part, 2)
            is_window = ((sizes > 2 * sizes[::-1]) & ~moves).any(axis=0)
            # A constant polynomial is a value stripped of its derivatives, as the losers in np.max
            # are. It may well move with the other side.
            is_stripped = (is_data & ~moves & (sizes > 0)).any(axis=0) & ~is_window
            beside = np.minimum(share * reach[0], _APART * (1 + sizes.max(axis=0)))
            found.append((gap < np.where(is_window, reach[1], beside)) & ~is_stripped)
    result = np.zeros((*shape, ring.width), bool)
    result[chosen] = np.concatenate(found)
    return result & close


def is_faint(ring: Ring, terms: Array, support: tuple[int, ...], degree: int) -> Bits:
    """For each lane, whether the terms above degree 0 may be what is left of a residual.

    Outside a driver no warning can wait, so there they pass if a tolerance has been met before.
    """
    origin = _origin(ring)
    if not terms.shape[-1] or not (origin.met_tolerance or held_reports.get() is not None):
        return np.zeros(len(terms), bool)
    degrees = storage.degrees(ring.monomials.local(support), degree)[1:]
    lowest = degrees[(terms != 0).argmax(axis=-1)][:, None]
    with np.errstate(all="ignore"):
        sizes = origin.bounds(ring)[1, support].max(axis=0)[:, None]
        weights = np.maximum(sizes**lowest, NOISE / _GENTLE)
        leading = np.where(degrees == lowest, _floats(abs(terms)) * weights, 0)
    return np.asarray(leading.max(axis=-1) <= NOISE)


def hold(ring: Ring, notice: tuple[str, type[Warning]]) -> None:
    """Give the warning of a faint kink when the function returns, unless `settle` drops it."""
    origin, held = _origin(ring), held_reports.get()
    if held is None or any(met == origin.met_tolerance and x in held for x, met in origin.waiting):
        return  # an earlier one shares its fate
    held.append(report := HeldReport())
    report.notices.append(notice)
    if not origin.waiting:
        origin.true_largest, origin.largest = origin.largest, math.inf
    origin.waiting += ((report, origin.met_tolerance),)


def settle(ring: Ring, sides: Callable[[Bits], Sequence[Any]], x: Array, y: Array) -> None:
    """Judge the faint kinks that wait by a comparison of the values x and y.

    Some entries of a residual may converge before others, so within a loop a kink waits on.
    """
    origin = _origin(ring)
    if not origin.waiting:
        return
    with np.errstate(all="ignore"):
        small = _floats(np.maximum(abs(x), abs(y))) <= _APART * origin.true_largest
        everywhere = np.asarray(small.all(axis=-1))
        if everywhere.any() and _any_gentle(ring, sides(small), everywhere):
            for report, _ in origin.waiting:
                report.notices.clear()
            origin.waiting = ()
    origin.waiting = tuple(kink for kink in origin.waiting if kink[1])
    if not origin.waiting:
        origin.largest = origin.true_largest


def _any_gentle(ring: Ring, sides: Sequence[Any], chosen: Bits) -> bool:
    """Whether the sides hardly move at one of the chosen entries, as no bare variable does."""
    entries = [np.broadcast_to(storage.as_array(x), np.shape(chosen))[chosen] for x in sides]
    for pair in np.stack([storage.polynomials(ring, x) for x in entries], axis=-1):
        support, degree = storage.extent(ring, pair)
        slopes = storage.to_dense(ring, pair, min(degree, 1), support)[..., 1:]
        if not (_floats(abs(slopes)) > _GENTLE).any():
            return True
    return False
