"""Computes expressions: their values, their planes, or their sums.

A row program treats all entries alike. It also gives a *check* for each entry, which is NaN if
some step was not finite there. `repairs` then does those entries again.
"""

import functools
import math
import operator
from typing import Any

import numpy as np

from mtaylor.algebra.number import deferral
from mtaylor.algebra.packed import repairs
from mtaylor.algebra.packed.expressions import ArrayExpression, Walk, walk
from mtaylor.algebra.packed.lowering import MODEST, Item, lower
from mtaylor.algebra.packed.operations import SELECTION
from mtaylor.algebra.packed.planes import (
    Planes,
    unpack,
    uses_of,
    variable_bits,
    with_rank,
    with_uses,
)
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Array
from mtaylor.kernel.rows import run_rows
from mtaylor.space.cache import cached


def _is_modest(scalars: list[Array]) -> bool:
    sizes = abs(np.concatenate([[1.0], *scalars]))
    return bool(((sizes < MODEST) & ((sizes > 1 / MODEST) | (sizes == 0))).all())


def _run(order: Walk, output: str, length: int = 0) -> tuple[Array, int]:
    """What `lower` describes; for "sums", those of each `length` entries in turn."""
    root, ring = order[-1][0], order[-1][0].ring
    items, scalars, sources = [], [], []
    for x, operation, operands in order:
        if operation is not None:
            items.append(Item(operation, operands, () if output == "values" else x.support))
            continue
        planes = x.planes or Planes((), 0, np.asarray(x.values)[None])
        support = () if output == "values" else planes.support
        numbers = planes.numbers if support else planes.numbers[:1]
        is_scalar = numbers.size == len(numbers)
        items.append(Item(None, (), support, planes.degree if support else 0, is_scalar))
        if is_scalar:
            scalars.append(numbers.ravel())
        else:
            sources.append(with_rank(numbers, len(root.shape)))
    if output == "values" and ring.shared_values:
        sources = [x[:, :1] for x in sources]
    shape = (max((x.shape[1] for x in sources), default=1), *root.shape)
    may_be_quick = root.steps > 1 and ring.storage.itemsize >= 8 and ring.dtype != np.complex64
    for quick in (True, False) if may_be_quick and _is_modest(scalars) else (False,):
        key: Any = "rows", ring.monomials.serial, ring.dtype, output, quick, *items
        program, degree = cached(key, functools.partial(lower, ring, tuple(items), output, quick))
        ring.check_bytes(program.planes * math.prod(shape) // (length or 1) * ring.storage.itemsize)
        numbers = run_rows(program, ring, shape, scalars, sources, length, deferral.new_array)
        if output == "values" or not np.isnan(numbers[-1]).any():
            break
    return numbers, degree


def _fresh_walk(root: ArrayExpression) -> Walk:
    """What was computed for one sum, and is now needed again, is kept this time."""
    order = walk(root, lambda x: x.is_used and x is not root)
    again = [x for x, operation, _ in order if operation is None and x.planes is None]
    for x in again:
        planes_of(x)
    return order


def _mark_done(order: Walk) -> None:
    for x, operation, _ in order:
        if operation is not None:
            x.context, x.is_used = None, True
    if waiting := deferral.current.get():
        waiting[:] = [x for x in waiting if x.context is not None]


def values_of(x: ArrayExpression) -> Array:
    """The constant terms, of shape (*shape, lanes). No warning is given yet."""
    if x.planes is None and x.values is None:
        x.values = _run(walk(x, lambda y: y.values is not None), "values")[0][0]
    found: Any = x.values if x.planes is None else x.planes.numbers[0]
    found = (found.real if x.ring.dtype.kind == "f" else found).transpose(*range(1, found.ndim), 0)
    width = x.ring.width
    return (
        np.asarray(found) if found.shape[-1] == width else np.broadcast_to(found, (*x.shape, width))
    )


def planes_of(root: ArrayExpression) -> Planes:
    """All coefficients. The expression keeps them, and lets go of its operands."""
    order = [] if root.planes else _fresh_walk(root)
    if root.planes is not None:
        return root.planes
    ring, (numbers, degree) = root.ring, _run(order, "planes")
    failed = np.flatnonzero(np.isnan(numbers[-1]).any(axis=0))
    if numbers.base is None:  # give back the memory of the check
        numbers.resize((len(numbers) - 1, *numbers.shape[1:]), refcheck=False)
    else:
        numbers = numbers[:-1]
    planes, uses = Planes(root.support if degree else (), degree, numbers), _uses(order)
    if len(failed):
        planes, uses = repairs.repair(order, planes, uses, failed)
    _mark_done(order)
    planes = root.planes = with_uses(ring, planes, uses & variable_bits(ring, planes.support))
    root.support, root.recipe, root.values, root.steps = planes.support, None, None, 0
    return planes


def sums_of(root: ArrayExpression, length: int) -> Planes | None:
    """The flat sums of each `length` entries in turn, or None if anything is not finite."""
    order = _fresh_walk(root)
    numbers, degree = _run(order, "sums", length)
    if not np.isfinite(numbers).all():
        return None
    _mark_done(order)
    sums = numbers[:-1].reshape(len(numbers) - 1, -1, root.size // length)
    planes = Planes(root.support if degree else (), degree, sums)
    if not degree or sums[1].all() or sums[1:].any(axis=(0, 1)).all():
        return planes
    uses = np.broadcast_to(_uses(order), root.shape).reshape(-1, length)
    return with_uses(root.ring, planes, np.bitwise_or.reduce(uses, axis=1))


def entries_at(x: ArrayExpression, chosen: Array) -> Array:
    """An object array with ordinary polynomials at the `chosen` entries, and 0 at all others."""
    found = np.full(chosen.shape, storage.constants(x.ring, 0), object)
    found[chosen] = repairs.one_by_one(
        walk(x), chosen.shape, np.flatnonzero(chosen), may_warn=False
    )
    return found


def varies(x: ArrayExpression) -> Any:
    """For each entry, or for all, False if it is known to be a constant."""
    return _uses(walk(x)) != 0


def data_of(x: ArrayExpression) -> Array:
    """All entries as ordinary polynomials, in a new array."""
    data = storage.as_array(unpack(x.ring, planes_of(x)))
    if x.repaired is not None:
        data.flat[x.repaired[0]] = x.repaired[1]
    return data


def _uses(order: Walk) -> Any:
    """`Planes.uses` of the result. A product with a constant 0 uses no variable."""
    found: list[Any] = []
    for x, operation, operands in order:
        parts = [found[i] for i in operands]
        if operation is None:
            assert x.planes is not None
            found.append(uses_of(x.ring, x.planes))
        elif operation is SELECTION:
            chosen = values_of(order[operands[0]][0]) != 0
            found.append(parts[1] * chosen.any(axis=-1) | parts[2] * ~chosen.all(axis=-1))
        else:
            inputs = [order[i][0] for i in operands]
            terms = [
                (parts[i] | parts[j]) * _is_nonzero(inputs[i]) * _is_nonzero(inputs[j])
                for i, j in operation.factors
            ]
            found.append(functools.reduce(operator.or_, terms or parts))
    return found[-1]


def _is_nonzero(x: ArrayExpression) -> Any:
    """False where an entry is the constant 0."""
    return bool(x.support) or bool((values := values_of(x)).all()) or values.any(axis=-1)
