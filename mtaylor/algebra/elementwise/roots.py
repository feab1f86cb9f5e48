"""Roots of a sum of squares at its zero, such as the norm r of a vector at the origin.

r has no slopes there, but r², cos r and r·x have some or all of theirs. So a polynomial that is
made from r keeps a note that it is ``even + odd · r``, where both parts are ordinary polynomials.
The kernel computes as usual and then calls the note, which does the same on the parts, with r²
replaced by the radicand. The terms of `even` are right up to the degree at which odd · r begins.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.elementwise.series import compose_series
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.domain_reports import HeldReport, separate_lanes
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.space import fresh_space


class RootForm(NamedTuple):
    """The note of a polynomial that is ``even + odd · sqrt(radicand)``."""

    even: Data
    odd: Data
    radicand: Data
    report: HeldReport  # the warning that the root has no expansion

    def __call__(self, operation: str, result: Data, *operands: Any) -> Data:
        """Mend the result of one of the kernel's ring operations."""
        ring, result = self.radicand.ring, storage.as_array(result)
        if len(operands) == 1:
            operands = 0, *operands
        for index, (a, b) in _noted_entries(ring, operands, operation == "inner"):
            if operation == "inner":
                form = _sum_of_products(ring, a, b)
            else:
                form = _combine(ring, operation, a, b)
            result[index] = _mended(ring, result[index], form)
        return result[()]


def _broadcast(ring: Ring, operands: Sequence[Any]) -> Sequence[Array]:
    return np.broadcast_arrays(*(storage.as_array(storage.polynomials(ring, x)) for x in operands))


def _noted_entries(
    ring: Ring, operands: Sequence[Any], by_row: bool = False
) -> Iterator[tuple[tuple[int, ...], list[Data]]]:
    """The places at which an operand has a note, and the entries or rows of all operands there."""
    arrays = _broadcast(ring, operands)
    noted = np.any([[x.note is not None for x in array.flat] for array in arrays], axis=0)
    noted = noted.reshape(arrays[0].shape)
    for index in map(tuple, np.argwhere(noted.any(axis=-1) if by_row else noted)):
        yield index, [array[index] for array in arrays]


def _dense(ring: Ring, *polynomials: Data) -> tuple[Array, tuple[int, ...], int]:
    """The coefficients of several polynomials in one layout, with its support and degree."""
    together = np.array(polynomials, object)
    support, degree = storage.extent(ring, together)
    return storage.to_dense(ring, together, degree, support), support, degree


def _lowest_degree(ring: Ring, a: Data) -> Array:
    """For each lane, a degree below which `a` has no terms, whether stored or not."""
    dense, support, degree = _dense(ring, a)
    degrees = storage.degrees(ring.monomials.local(support), degree)
    unseen = min(bound for _, bound in [*ring.monomials.limits, ((), ring.monomials.order)]) + 1
    # A term that does not exist may stand for a fractional power just above the degree before.
    bounds = np.where(storage.is_finite(dense[0]), degrees, np.maximum(degrees - 1, 0))
    return np.asarray(np.where(dense[0] != 0, bounds, unseen).min(axis=-1, initial=unseen))


def _combine(ring: Ring, operation: str, a: Data, b: Data) -> RootForm | None:
    """The form of a sum, difference or product; None if it holds two different roots."""
    kernel, form = ring.kernel, a.note or b.note
    if a.note and b.note and a.note.radicand is not b.note.radicand:
        first, second = _dense(ring, a.note.radicand, b.note.radicand)[0]
        if operation != "multiply" or not np.array_equal(first, second):
            return None
        # Two calls of one norm. The radicands may differ past the order, which only r·r forgives.
        if not (_is_zero(ring, a.note.even) and _is_zero(ring, b.note.even)):
            return None
    zero = storage.constants(ring, 0)
    (p, q), (r, s) = (x.note[:2] if x.note else (x, zero) for x in (a, b))
    if operation != "multiply":
        function = getattr(kernel, operation)
        even, odd = function(p, r), function(q, s)
    else:
        square = kernel.multiply(kernel.multiply(q, s), form.radicand)
        even = kernel.add(kernel.multiply(p, r), square)
        odd = kernel.add(kernel.multiply(p, s), kernel.multiply(q, r))
    if a.note and b.note and _is_zero(ring, odd):
        a.note.report.is_needless = b.note.report.is_needless = True
    return RootForm(even, odd, form.radicand, form.report)


def _sum_of_products(ring: Ring, a: Array, b: Array) -> RootForm | None:
    total = functools.reduce(ring.kernel.add, map(ring.kernel.multiply, a, b))
    some: RootForm = next(x.note for x in (*a, *b) if x.note)
    return total.note or some._replace(even=total, odd=storage.constants(ring, 0))


def _is_zero(ring: Ring, a: Data) -> bool:
    return not a.degree and not storage.values(ring, a).any()


def _mended(ring: Ring, plain: Data, form: RootForm | None) -> Data:
    """`plain` with the terms that its form supplies, and with the form as its note."""
    if form is None:
        return plain
    (dense, even), support, degree = _dense(ring, plain, form.even)
    degrees = storage.degrees(ring.monomials.local(support), degree)
    missing, is_even = ~storage.is_finite(dense) & (degrees > 0), _is_zero(ring, form.odd)
    if not is_even:
        start = _lowest_degree(ring, form.odd) + _lowest_degree(ring, form.radicand) / 2
        missing &= degrees < start[:, None]
    dense = np.where(missing, even, dense)
    if storage.is_finite(dense).all():
        form.report.is_needless = True
    mended = storage.from_dense(ring, dense, degree, support)
    mended.note = None if is_even or not degree else form
    return mended


def note_roots(ring: Ring, result: Data, operands: Sequence[Any], report: HeldReport) -> Data:
    """Give notes to the results of ``sqrt(u)`` or ``hypot(a, b)`` that are such roots."""
    at_zero = storage.values(ring, result) == 0
    if not at_zero.any():
        return result
    kernel, result = ring.kernel, storage.as_array(result)
    arrays, (zero, one) = _broadcast(ring, operands), storage.constants(ring, [0, 1])
    radicands, is_root = {}, np.zeros(at_zero.shape, bool)
    for index in map(tuple, np.argwhere(at_zero.any(axis=-1))):
        if result[index].degree:
            parts = [array[index] for array in arrays]
            squares = (kernel.multiply(x, x) for x in parts)
            radicand = kernel.add(*squares) if len(parts) == 2 else parts[0]
            is_root[index] = at_zero[index] & (_lowest_degree(ring, radicand) > 1)
            radicands[index] = radicand
    separate_lanes(ring, is_root)
    for index, radicand in radicands.items():
        if is_root[index].all():
            form = RootForm(zero, one, _without_note(ring, radicand), report)
            result[index] = _mended(ring, result[index], form)
            report.roots += 1
    return result[()]


def _without_note(ring: Ring, a: Data) -> Data:
    return storage.transform(ring, a, ring, lambda group: group) if a.note else a


def follow_roots(
    ring: Ring, function: Any, program: Callable[..., Data], result: Data, operands: Sequence[Any]
) -> Data:
    """Mend the result of a program where an operand has a note."""
    result = storage.as_array(result)
    for index, entries in _noted_entries(ring, operands):
        plain, varying = result[index], [i for i, x in enumerate(entries) if x.degree]
        if len(varying) == 1:
            better = _by_series(ring, program, entries, varying[0])
        elif function is np.divide:
            with np.errstate(all="ignore"):
                inverse = program(1, entries[1])
            better = ring.kernel.multiply(entries[0], inverse)
        else:
            continue
        some: RootForm = next(x.note for x in entries if x.note)
        form = better.note or some._replace(even=better, odd=storage.constants(ring, 0))
        result[index] = _mended(ring, plain, form)
    return result[()]


def _by_series(ring: Ring, program: Callable[..., Data], entries: list[Data], which: int) -> Data:
    """A function of one varying entry, by the sums and products of its univariate series."""
    line = make_ring(fresh_space(1, ring.monomials.order), ring.dtype, ring.lanes)
    values = [storage.values(ring, x) for x in entries]
    arguments = [storage.constants(line, x, by_lane=True) for x in values]
    start = np.stack([values[which], np.ones_like(values[which])], axis=-1)
    arguments[which] = storage.from_dense(line, start, 1)
    with np.errstate(all="ignore"):
        series = storage.to_dense(line, program(*arguments))
        return compose_series(ring, entries[which], series)
