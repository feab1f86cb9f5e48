"""Computes some entries of an expression again, by the route of ordinary polynomials.

That route knows the special cases, such as ``0 ** p``, and gives the warnings. Zeros and NaN can be
a large part of the data, so entries that have them in the same operands are tried together, in the
lanes of one polynomial. Only those that would warn are done one by one.
"""

from collections.abc import Callable, Iterator
from contextvars import copy_context
from typing import Any

import numpy as np

from mtaylor.algebra.number import deferral
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.packed import planes
from mtaylor.algebra.packed.expressions import ArrayExpression, Walk
from mtaylor.algebra.packed.operations import Operation
from mtaylor.algebra.packed.planes import Planes
from mtaylor.algebra.polys import domain_reports, storage
from mtaylor.algebra.polys.lane_splits import Split, heeding
from mtaylor.algebra.polys.promotion import in_ring
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.errors import DomainError, collected, muted
from mtaylor.kernel.ring import Lanes, Ring, make_ring
from mtaylor.space.monomials import Indices

_MANY = 32  # entries that are worth a run of their own


def repair(order: Walk, found: Planes, uses: Any, failed: Indices) -> tuple[Planes, Any]:
    """The planes of the last expression and their uses, with some flat places done again."""
    root, alone = order[-1][0], np.ones(len(failed), bool)
    for chosen in _alike(order, failed) if root.ring.lanes is None else ():
        if (patch := _together(order, failed[chosen])) is not None:
            found, uses = _patched(root.ring, found, uses, failed[chosen], patch)
            alone[chosen] = False
    if alone.any():
        root.repaired = failed[alone], one_by_one(order, root.shape, failed[alone], may_warn=True)
        patch = planes.pack(root.ring, root.repaired[1], if_dense=False)
        assert patch is not None
        found, uses = _patched(root.ring, found, uses, failed[alone], patch)
    return found, uses


def one_by_one(order: Walk, shape: tuple[int, ...], flat: Indices, may_warn: bool) -> Array:
    """The polynomials at some flat places of the last expression, broadcast to `shape`."""
    places = np.unravel_index(flat, shape)

    def entries(x: ArrayExpression) -> Any:
        if isinstance(x.given, Taylor):
            return Taylor._wrap(np.broadcast_to(storage.as_array(x.given._data), shape)[places])
        if x.given is not None:
            return np.broadcast_to(x.given, shape)[places] if np.ndim(x.given) else x.given
        assert x.planes is not None
        data = planes.unpack(x.ring, planes.at_places(x.planes, shape, places))
        if x.repaired is not None and x.shape == shape:
            _, here, there = np.intersect1d(flat, x.repaired[0], True, return_indices=True)
            data[here] = x.repaired[1][there]
        return Taylor._wrap(data)

    def prepare(x: ArrayExpression) -> bool:
        domain_reports.true_places.set((flat, shape))
        if warns := may_warn and x.context is not None:
            x.context = None
        return warns

    return np.broadcast_to(_replay(order, order[-1][0].ring, entries, prepare), flat.shape)


def _replay(
    order: Walk,
    ring: Ring,
    entries: Callable[[ArrayExpression], Any],
    prepare: Callable[[ArrayExpression], bool],
) -> Data:
    """Each step runs in the context of its call, where `prepare` says whether it may warn."""

    def step(x: ArrayExpression, operation: Operation, operands: list[Any]) -> Taylor:
        deferral.is_off.set(True)
        if prepare(x):
            return operation.redo(ring, *operands)
        muted.set((Warning,))
        with np.errstate(all="ignore"):
            return operation.redo(ring, *operands)

    found: list[Any] = []
    for x, operation, operands in order:
        if operation is None:
            found.append(entries(x))
        else:
            context = copy_context() if x.context is None else x.context.copy()
            found.append(context.run(step, x, operation, [found[i] for i in operands]))
    return storage.polynomials(ring, in_ring(found[-1], ring))


def _operands(order: Walk, flat: Indices) -> Iterator[tuple[ArrayExpression, Planes]]:
    """The stored arrays of an expression, each with its entries at some flat places."""
    shape = order[-1][0].shape
    places = np.unravel_index(flat, shape)
    for x, operation, _ in order:
        if operation is None and x.shape and x.planes is not None:
            yield x, planes.at_places(x.planes, shape, places)


def _alike(order: Walk, flat: Indices) -> list[Indices]:
    """Large groups of places at which each operand has the same variables and kind of value."""
    if len(flat) < _MANY:
        return []
    labels = np.zeros(len(flat), np.intp)
    for _, part in _operands(order, flat):
        values = part.numbers[0, 0]
        kinds = (values == 0) + 2 * np.isinf(values) + 3 * np.isnan(values)
        for more in (kinds, part.uses):
            if more is not None and (more != more[0]).any():
                more = np.unique(more, return_inverse=True)[1]
                labels = np.unique(labels * len(flat) + more, return_inverse=True)[1]
    return [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) >= _MANY)]


def _together(order: Walk, flat: Indices) -> Planes | None:
    """The entries at places that are alike, or None if they warn or must run apart after all."""
    own, lanes = order[-1][0].ring, Lanes(len(flat), np.arange(len(flat)))
    ring, given, has_nan = make_ring(own.space, own.dtype, lanes), {}, False
    for x, part in _operands(order, flat):
        part = part if part.uses is None else planes.with_uses(own, part, part.uses)
        data = storage.from_dense(ring, part.numbers[:, 0].T, part.degree, part.support)
        given[x], has_nan = Taylor._wrap(data), has_nan or np.isnan(part.numbers[0, 0, 0])
    notices: list[Any] = []

    def prepare(x: ArrayExpression) -> bool:
        collected.set(notices)
        domain_reports.held_reports.set(None)
        return x.context is not None

    try:
        data = heeding(lanes, _replay, order, ring, lambda x: given.get(x, x.given), prepare)
    except (Split, DomainError):
        return None
    numbers = storage.to_dense(ring, data, data.degree, data.support).T[:, None]
    is_settled = not notices and (has_nan or np.isfinite(numbers).all())
    return Planes(data.support, data.degree, numbers) if is_settled else None


def _patched(
    ring: Ring, found: Planes, uses: Any, flat: Indices, patch: Planes
) -> tuple[Planes, Array]:
    """The planes and their uses, with the entries of `patch` at some flat places."""
    support, degree = planes.united([found.support, patch.support]), max(found.degree, patch.degree)
    numbers = found.numbers
    if (support, degree, ring.width) != (found.support, found.degree, numbers.shape[1]):
        numbers = planes.widened(ring, found, support, degree, ring.width, copy=True)
    numbers.reshape(*numbers.shape[:2], -1)[..., flat] = planes.widened(
        ring, patch, support, degree
    )
    uses = np.broadcast_to(uses, found.shape).copy()
    uses.flat[flat] = planes.uses_of(ring, patch)
    return Planes(support, degree, numbers), uses
