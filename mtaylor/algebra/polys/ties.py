"""Comparisons and choices. They follow values, and warn at a tie or a tiny step from one."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.polys import near_ties, storage
from mtaylor.algebra.polys.domain_reports import HeldReport, held_reports, locate
from mtaylor.algebra.polys.lane_splits import Directions, truth
from mtaylor.algebra.polys.near_ties import Bits
from mtaylor.algebra.polys.promotion import broadcast_shape
from mtaylor.algebra.polys.storage import Array, Data, Support
from mtaylor.errors import BranchWarning, UnsupportedError, warn
from mtaylor.kernel.ring import Ring

_EQUALITIES = (np.equal, np.not_equal)
_SETTLED = 1e-12
_TIE = (
    "{name} meets a tie at the value {value}{place}, where the polynomials differ: derivatives "
    "through this branch hold on one side at most. Move the point, or compare t.value if the "
    "branch is meant. If it ends an iteration, solve with mt.implicit."
)
_NEAR_TIE = (
    "{name} meets a near tie at the value {value}{place}: a step of about 1e-8 of the variables' "
    "size flips this branch, so the derivatives may hold only that far. If it ends an iteration, "
    "solve with mt.implicit. If it picks a special case, return the first terms of the series "
    "there, or use mt.cancel. Compare t.value if the branch is meant."
)


def _difference(ring: Ring, a: Data, b: Data) -> tuple[Array, tuple[int, ...], int]:
    """The terms of a - b above degree 0, without differences of rounding."""
    support, degree = ring.kernel.extent(np.array([a, b], object))
    x, y = (storage.to_dense(ring, t, degree, support)[:, 1:] for t in (a, b))
    rounding = 16 * np.finfo(ring.dtype).eps if ring.dtype.kind in "fc" else 0
    with np.errstate(all="ignore"):
        return np.where(abs(x - y) < rounding * abs(x), 0, x - y), support, degree


def _have_converged(ring: Ring, a: Data, terms: Array, support: Support, degree: int) -> Bits:
    """For each lane, whether the first `terms` of a - b that differ are a tiny part of a's own.

    So end the loops that run until nothing changes, as with ``while total + term != total``.
    """
    own = storage.to_dense(ring, a, degree, support)[:, 1:]
    degrees = storage.degrees(ring.monomials.local(support), degree)[1:]
    is_higher = degrees > degrees[(terms != 0).argmax(axis=-1)][:, None]
    return np.asarray((is_higher | (abs(terms) <= _SETTLED * abs(own))).all(axis=-1))


def _is_definite(terms: Array, exponents: Array) -> bool:
    """Whether a polynomial with no constant term surely keeps one sign near the point."""
    if not storage.is_finite(terms).all():
        return False
    terms, exponents = terms[terms != 0], exponents[terms != 0]
    if not (exponents[0] % 2).any() and (exponents >= exponents[0]).all():
        return True
    if exponents[0].sum() != 2:
        return False
    exponents, quadratic = exponents[:, exponents.any(axis=0)], exponents.sum(axis=1) == 2
    hessian = np.zeros((exponents.shape[1],) * 2)
    for term, powers in zip(terms[quadratic], exponents[quadratic], strict=True):
        i, j = np.repeat(np.arange(len(powers)), powers)
        hessian[i, j] += float(term)
        hessian[j, i] += float(term)
    scale = np.sqrt(abs(np.diag(hessian)))
    if not scale.all():
        return False
    eigenvalues = np.linalg.eigvalsh(hessian / np.outer(scale, scale))
    return bool(eigenvalues[0] > 1e-12 or eigenvalues[-1] < -1e-12)


@contextlib.contextmanager
def judging_kinks() -> Iterator[None]:
    """For a run outside a driver: faint kinks wait for its end, as they do inside one."""
    held: list[HeldReport] = []
    token = held_reports.set(held)
    try:
        yield
    finally:
        held_reports.reset(token)
    for report in held:
        for notice in report.notices:
            warn(*notice)


def _report(ring: Ring, text: str, name: str, a: Any, where: Bits, faint: Bits) -> None:
    """Warn of the first place, if there is one, unless another strip of directions has."""
    if not where.any():
        return
    must_wait = not (where & ~faint).any()
    where = where if must_wait else where & ~faint
    first, place = locate(ring, where)
    value = np.broadcast_to(storage.values(ring, a), where.shape)[first]
    message = text.format(name=name, value=value, place=place)
    reported = ring.lanes.reported if isinstance(ring.lanes, Directions) else set()
    if reported is not None and must_wait:
        near_ties.hold(ring, (message, BranchWarning))
    elif reported is not None and message not in reported:
        reported.add(message)
        warn(message, BranchWarning)


def _report_near_ties(ring: Ring, name: str, a: Any, b: Any, close: Bits, is_kink: bool) -> None:
    if not close.any():
        return
    near = near_ties.flips(ring, a, b, close)
    faint = np.zeros(near.shape, bool)
    if is_kink and near.any():
        sides = [np.broadcast_to(_entries(ring, x), near.shape[:-1]) for x in (a, b)]
        for index in map(tuple, np.argwhere(near.any(axis=-1))):
            difference = _difference(ring, sides[0][index], sides[1][index])
            faint[index] = near_ties.is_faint(ring, *difference)
    _report(ring, _NEAR_TIE, name, a, near, faint)


def _entries(ring: Ring, x: Any) -> Array:
    return storage.as_array(storage.polynomials(ring, x))


def break_ties(
    ring: Ring,
    name: str,
    a: Any,
    b: Any,
    ties: Bits,
    smooth_if_definite: bool = False,
    is_kink: bool = False,
) -> Bits:
    """Warn of ties between different polynomials. Gives where a is the lower one.

    "Lower" goes by the first coefficient that differs. Complex directions have no such order,
    so there a real probe direction decides for all. At a kink the result is continuous, so sides
    that differ only faintly may be no tie there.
    """
    shape = ties.shape[:-1]
    ties = np.broadcast_to(ties, (*shape, ring.width))
    lower, kinks, faint = np.zeros((3, *ties.shape), bool)
    a, b = (np.broadcast_to(_entries(ring, x), shape) for x in (a, b))
    lanes = ring.lanes
    probe = lanes is not None and lanes.probe
    one_line = probe and isinstance(lanes, Directions) and lanes.n == 1  # the probe sees it all
    for index in map(tuple, np.argwhere(ties.any(axis=-1))):
        if not a[index].degree and not b[index].degree:
            continue
        terms, support, degree = _difference(ring, a[index], b[index])
        kinks[index] = ties[index] & (terms != 0).any(axis=-1)
        leading = terms[np.arange(ring.width), (terms != 0).argmax(axis=-1)]
        lower[index] = ties[index] & ((leading[0] if probe else leading).real < 0)
        if is_kink:
            faint[index] = near_ties.is_faint(ring, terms, support, degree)
        elif kinks[index].any() and ring.dtype == np.float64:
            kinks[index] &= ~_have_converged(ring, a[index], terms, support, degree)
        if one_line:
            kinks[index][1:], terms = False, terms.real
        if smooth_if_definite and (one_line or not probe):
            local = ring.monomials.local(support)
            even = ~(terms[:, : local.count(1)] != 0).any(axis=-1)
            candidates = np.flatnonzero(kinks[index] & even)
            exponents = local.exponents(degree)[1:] if len(candidates) else candidates
            for lane in candidates:
                kinks[index][lane] = not _is_definite(terms[lane], exponents)
    _report(ring, _TIE, name, a, kinks, faint)
    return lower


Sides = Sequence[Any] | Callable[[Bits], Sequence[Any]]
"""Two operands, or a function that gives them with at least the entries that its argument marks."""


def compare(ring: Ring, function: Any, a: Any, b: Any) -> Any:
    """A comparison ufunc, on the values."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        broadcast_shape(a, b)
    x, y = storage.values(ring, a), storage.values(ring, b)
    return compare_values(ring, function, x, y, (a, b))


def compare_values(ring: Ring, function: Any, x: Array, y: Array, sides: Sides) -> Any:
    """`compare` for operands that have the values x and y."""
    if ring.dtype.kind == "c" and function not in _EQUALITIES:
        raise UnsupportedError(
            f"np.{function.__name__} cannot order complex numbers. Compare t.real or abs(t)."
        )
    is_ordering = function not in _EQUALITIES  # beside a tie, == is false on both sides
    if is_ordering:
        near_ties.settle(ring, sides if callable(sides) else lambda _: sides, x, y)
    close = (
        near_ties.suspects(ring, None if callable(sides) else sides, x, y, True)
        if is_ordering
        else x == y
    )
    if close is not None and close.any():
        (a, b), name, ties = (
            sides(close) if callable(sides) else sides,
            f"The comparison {function.__name__}",
            x == y,
        )
        if ties.any():
            break_ties(ring, name, a, b, ties)
        _report_near_ties(ring, name, a, b, close & ~ties, False)
    return truth(ring.lanes, function(x, y))


def select(ring: Ring, condition: Bits, a: Any, b: Any) -> Data:
    """a where the condition (with a lanes axis) holds, else b. Nothing of the other leaks in."""
    a, b = _entries(ring, a), _entries(ring, b)
    shape = broadcast_shape(condition[..., 0], a, b)
    result = np.where(condition[..., 0], a, b)
    if condition.shape[-1] > 1:
        a, b = np.broadcast_to(a, shape), np.broadcast_to(b, shape)
        condition = np.broadcast_to(condition, (*shape, ring.width))
        for index in map(tuple, np.argwhere((condition != condition[..., :1]).any(axis=-1))):
            pair = np.array([a[index], b[index]], object)
            support, degree = ring.kernel.extent(pair)
            first, second = storage.to_dense(ring, pair, degree, support)
            mixed = np.where(condition[index][:, None], first, second)
            result[index] = storage.from_dense(ring, mixed, degree, support)
    return result[()]


def find_lower(
    ring: Ring,
    name: str,
    x: Array,
    y: Array,
    sides: Sides,
    smooth_if_definite: bool,
    is_kink: bool,
) -> Bits:
    """Where the operand with the values x is below that with the values y. It warns of ties."""
    lower: Bits = x < y
    if (close := near_ties.suspects(ring, None if callable(sides) else sides, x, y)) is not None:
        (a, b), ties = sides(close) if callable(sides) else sides, x == y
        if ties.any():
            lower = lower | break_ties(ring, name, a, b, ties, smooth_if_definite, is_kink)
        _report_near_ties(ring, name, a, b, close & ~ties, is_kink)
    return lower


def choose_piece(
    ring: Ring, name: str, sides: Sequence[Any], choices: Sequence[Any], smooth_if_definite: bool
) -> Data:
    """The result of a function with `Pieces`. A NaN on either side gives NaN, as in NumPy."""
    broadcast_shape(*sides)
    x, y = (storage.values(ring, side) for side in sides)
    is_kink, unordered = len(choices) == 2, (x != x) | (y != y)
    lower = find_lower(ring, name, x, y, sides, smooth_if_definite, is_kink)
    result = select(ring, lower, choices[1], choices[0])
    if not is_kink and (ties := x == y).any():
        result = select(ring, ties, choices[2], result)
    if unordered.any():
        result = select(
            ring, unordered, ring.kernel.multiply(ring.kernel.add(*sides), np.nan), result
        )
    return result
