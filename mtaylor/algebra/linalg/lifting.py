"""Makes the `lift` of a primitive from a recurrence on series."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.linalg.graded import MatrixBasis, real_ring
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.promotion import unify
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import Numeric
from mtaylor.algebra.protocol.primitive import Primitive
from mtaylor.errors import report_domain
from mtaylor.kernel.ring import Ring


def _is_scattered(
    ring: Ring, operands: Sequence[Any], stack: tuple[int, ...], frame: MatrixBasis
) -> bool:
    """Whether each matrix of a stack has so few of the variables that it is best done alone."""
    size = frame.local.size(frame.order)
    if math.prod(stack) < 2 or size < 200:
        return False
    for index in np.ndindex(stack):
        own = MatrixBasis(frame.name, ring, [_member(x, stack, index) for x in operands])
        if 10 * own.local.size(own.order) > size:
            return False
    return True


def _member(operand: Array, stack: tuple[int, ...], index: tuple[int, ...]) -> Array:
    return np.broadcast_to(operand, stack + operand.shape[-2:])[index]


def _run(
    frame: MatrixBasis, recurrence: Callable[..., Any], operands: Sequence[Any], split: bool
) -> Any:
    """The results, and the fault, if any: a message and its kind for ``np.errstate``."""
    series = [frame.split(x) for x in operands] if split else operands
    with np.errstate(all="ignore"):
        *results, fault = recurrence(frame, *series)
    given_finite = (storage.finite_entries(frame.ring, x).all() for x in operands)
    if fault is None and not all(map(_is_finite, results)) and all(given_finite):
        return results, (f"{frame.name} overflows: some coefficients are not finite.", "over")
    return results, (fault, "invalid") if fault else None


def _is_finite(t: Taylor) -> bool:
    return bool(storage.finite_entries(t._ring, t._data).all())


def lifted(
    name: str, value: Callable[..., Any], recurrence: Callable[..., Any], split: bool = True
) -> Any:
    """The `lift` of a primitive whose operands are stacks of matrices, with equally many axes.

    ``recurrence(frame, *series)`` gives the results, and then a message if some have no
    expansion, or else None. An empty message says that what has none is of no use to the caller.
    Without `split`, it gets the operands as `unify` gives them.
    """

    def lift(*operands: Any) -> Sequence[Any]:
        ring, unified = unify(*operands)
        if not all(x.size for x in unified):
            zero = Taylor._wrap(storage.constants(ring, 0))
            plain = [storage.values(ring, x)[..., 0] for x in unified]
            return [zero._constants(np.asarray(result)) for result in value(*plain)]
        frame = MatrixBasis(name, ring, unified)
        stack = np.broadcast_shapes(*(x.shape[:-2] for x in unified))
        if _is_scattered(ring, unified, stack, frame):
            members = ([_member(x, stack, index) for x in unified] for index in np.ndindex(stack))
            each, faults = zip(
                *(_run(MatrixBasis(name, ring, some), recurrence, some, split) for some in members),
                strict=True,
            )
            results = [np.stack(r).reshape(stack + r[0].shape) for r in zip(*each, strict=True)]
            fault = next(filter(None, faults), None)
        else:
            results, fault = _run(frame, recurrence, unified, split)
        if fault:
            report_domain(*fault)
        return results

    return lift


def of_values(name: str, function: Callable[..., Sequence[Array]]) -> Primitive:
    """A function of the values of a stack alone. Its results count as constants.

    Unlike a decision, it neither splits a batch nor ties a recording to one point.
    """

    def lift(a: Numeric) -> Sequence[Any]:
        ring, (data,) = unify(a)
        values = np.moveaxis(storage.values(ring, data), -1, 0)
        results = []
        for result in function(values[:1] if ring.shared_values else values):
            home = ring if result.dtype.kind == "c" else real_ring(ring)
            constants = storage.constants(home, np.moveaxis(result, 0, -1), by_lane=True)
            results.append(Taylor._wrap(constants, home))
        return results

    return Primitive(
        name, function, lift, lambda _, results, __: [None] * len(results), lambda *_: [None]
    )
