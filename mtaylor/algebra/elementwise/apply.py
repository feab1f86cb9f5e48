"""Applies a rule of the table to data."""

import functools
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise.exact_values import evaluate
from mtaylor.algebra.elementwise.powers import power
from mtaylor.algebra.elementwise.programs import keep_constants, program_for
from mtaylor.algebra.elementwise.series import apply_series
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.promotion import KernelCall, broadcast_shape, common_ring, perform
from mtaylor.algebra.polys.storage import Data
from mtaylor.algebra.polys.ties import break_ties
from mtaylor.algebra.rules.rule import Rule, argument_types
from mtaylor.errors import UnsupportedError
from mtaylor.kernel.numpy_numbers import WIDE, entrywise, has_complex
from mtaylor.kernel.ring import Ring, make_ring


@functools.cache
def kernel_call(kernel: Any, function: Any, real_only: bool = False) -> KernelCall:
    """The one call that computes a ufunc. Ring operations need no program."""
    ring_operations: dict[Any, KernelCall] = {
        np.add: (kernel.add, ..., None),
        np.subtract: (kernel.subtract, ..., None),
        np.multiply: (kernel.multiply, ..., None),
        np.negative: (kernel.subtract, ...),
        np.positive: (kernel.add, ...),
        np.square: (kernel.multiply, ..., ...),
    }
    return (
        ring_operations.get(function)
        or (program_for(kernel, function, real_only), ..., None)[: 1 + function.nin]
    )


def is_one_call(rule: Rule) -> bool:
    """Whether `kernel_call` is all that the rule needs."""
    other_route = rule.pieces or rule.cut or rule.jumps or rule.series or rule.expand
    return not (other_route or rule.function in (np.power, np.conjugate))


def refuse_complex(rule: Rule) -> UnsupportedError:
    return UnsupportedError(
        f"{rule.name} is defined for real numbers only. Apply it to t.real, t.imag or abs(t)."
    )


def is_complex(ring: Ring, operand: Any) -> bool:
    """Whether data or numbers are complex. Objects show that only in their values."""
    if ring.dtype.kind != "O":
        return ring.dtype.kind == "c"
    return has_complex(storage.values(ring, operand))


def _apply_step(ring: Ring, rule: Rule, u: Data) -> Data:
    assert rule.jumps is not None
    values = storage.values(ring, u)
    with np.errstate(all="ignore"):
        ties = rule.jumps(values)
    if ties.any():
        break_ties(ring, rule.name, u, 0, ties)
    return storage.constants(ring, evaluate(rule.function, values), by_lane=True)


def apply_rule(ring: Ring, rule: Rule, *operands: Any) -> Data:
    """The function on unified operands; `ties` deals with those that have pieces."""
    if rule.function is np.power:
        return power(ring, *operands)
    if rule.function is np.conjugate:
        return complex_part(ring, operands[0], np.conjugate)[1]
    types = argument_types(rule.function)
    if ("D" not in types or rule.jumps) and any(is_complex(ring, x) for x in operands):
        raise refuse_complex(rule)
    if ring.dtype.char in WIDE and ring.dtype.char not in types:
        raise UnsupportedError(
            f"{rule.name} has no value in {ring.dtype}, and float64 would lose digits unseen. "
            "Use dtype=float, or dtype=mpmath.mpf for more digits."
        )
    if ring.dtype.kind == "f" and "d" not in types:  # the function is complex on the real line
        target = common_ring([ring], [0j])
        return apply_rule(target, rule, *(storage.convert(ring, x, target) for x in operands))
    if 0 in (shape := broadcast_shape(*operands)):
        return np.empty(shape, object)
    if rule.jumps:
        return _apply_step(ring, rule, operands[0])
    if rule.expand:
        return rule.expand(ring, *operands)
    if rule.series:
        result = apply_series(ring, rule, *operands)
    else:
        result = perform(kernel_call(ring.kernel, rule.function), *operands)
    if rule.cut:
        result = keep_constants(rule.function, ring, result, operands)
        operands = (*operands, result)
        values = np.broadcast_arrays(*(storage.values(ring, x) for x in operands))
        across, condition = rule.cut(*values)
        if (ties := (across == 0) & condition).any():
            operand = operands[[value is across for value in values].index(True)]
            break_ties(ring, f"The branch cut of {rule.name}", operand, 0, ties)
    return result


def check_complex_cut(ring: Ring, rule: Rule, *operands: Any) -> None:
    """Warn where a complex argument lies on the function's branch cut and moves across it."""
    assert rule.complex_cut is not None
    part, condition, place = rule.complex_cut
    if not storage.is_polynomial(z := operands[place], ring) or not is_complex(ring, z):
        return
    broadcast_shape(*operands)
    values: list[Any] = [
        np.nan if storage.extent(ring, x)[1] else storage.values(ring, x) for x in operands
    ]
    values[place] = storage.values(ring, z)
    given = [np.asarray(x, complex if ring.dtype == object else None) for x in values]
    ties = (part(given[place]) == 0) & condition(*given)
    if ties.any():
        real_ring, across = complex_part(ring, z, part)
        break_ties(real_ring, f"The branch cut of {rule.name}", across, 0, ties)


def complex_part(ring: Ring, data: Data, part: Any) -> tuple[Ring, Data]:
    """``np.real``, ``np.imag`` or ``np.conjugate`` of each coefficient: offsets count as real.

    Along complex directions the function is real, whatever its coefficients are.
    """
    if ring.dtype.kind == "O":
        return ring, storage.transform(
            ring, data, ring, lambda g: g._replace(coefficients=entrywise(part, g.coefficients))
        )
    if ring.dtype.kind != "c":
        if part is np.imag:
            return ring, storage.constants(ring, np.zeros(storage.shape_of(data), int))
        return ring, data.copy() if isinstance(data, np.ndarray) else data
    target = make_ring(ring.space, part(np.zeros(0, ring.dtype)).dtype, ring.lanes)
    return target, storage.transform(
        ring, data, target, lambda group: group._replace(coefficients=part(group.coefficients))
    )
