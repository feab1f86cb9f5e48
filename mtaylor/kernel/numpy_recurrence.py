"""Runs a graded program in NumPy. `steps` gives the equations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.kernel.numpy_constants import quotient_is_constant
from mtaylor.kernel.numpy_convolution import Array, Convolver
from mtaylor.kernel.numpy_numbers import cast, divide, object_dtype
from mtaylor.kernel.steps import Op, Step, Steps
from mtaylor.space.monomials import Monomials


def slot_degrees(program: Steps, operands: Sequence[Any], order: int) -> list[int]:
    """The degree above which each slot is zero by structure, or not needed."""
    degrees = [getattr(a, "degree", 0) for a in operands] + [0] * (program.slots - len(operands))
    for op, out, left, right, _, lag in program.steps:
        top, a, b = max(order - lag, 0), degrees[left], degrees[right]
        if op in (Op.ADD, Op.SUBTRACT):
            degree = max(a, b)
        elif op == Op.MULTIPLY:
            degree = a + b
        elif op == Op.DIVIDE:
            of_inputs = max(left, right) < len(operands)
            constant = of_inputs and quotient_is_constant(operands[left], operands[right])
            degree = 0 if constant else top if b else a
        else:
            degree = top if a else 0
        degrees[out] = min(degree, top)
    return [min(degree, degrees[program.result]) for degree in degrees]


def run(
    program: Steps, inputs: list[Array], degrees: list[int], monomials: Monomials, dtype: Any
) -> Array:
    """The coefficients of the result. `dtype` is that of the constant terms."""
    lanes, storage = inputs[0].shape[1], inputs[0].dtype
    if storage.kind == "O":  # the zeros must not be Python's, whose quotients are floats
        storage = dtype = object_dtype(*inputs)
        inputs = [cast(a, dtype) for a in inputs]
    zero = cast(0, storage)
    values = {i: (a[0] if storage == dtype else a[0].real) for i, a in enumerate(inputs)}
    for slot, number in program.constants:
        values[slot] = np.full(lanes, cast(number, dtype), dtype)
    for function, out, a, b in program.values:
        values[out] = function(*(values[a], values[b])[: function.nin]).astype(dtype)
    slots = list(inputs)
    for slot in range(len(inputs), program.slots):
        slots.append(np.full((monomials.size(degrees[slot]), lanes), zero, storage))
        slots[slot][0] = values[slot]
    convolver = Convolver(monomials, degrees[program.result])
    for k in range(1, convolver.order + 1):
        block = monomials.block(k)
        for step in program.steps:
            if k <= degrees[step.out]:
                _advance(step, k, block, slots, degrees, convolver)
    result = slots[program.result]
    result[1:, result[0] != result[0]] = np.nan  # no value, so no expansion
    return result


def _advance(
    step: Step, k: int, block: slice, slots: list[Array], degrees: list[int], convolver: Convolver
) -> None:
    op, a, b, h = step.op, slots[step.a], slots[step.b], slots[step.out]
    a_degree, b_degree, out = degrees[step.a], degrees[step.b], h[block]
    c, a_k = slots[step.c][0], a[block] if k <= a_degree else 0
    has_a, has_b = k <= a_degree, k <= b_degree

    def degree_of_each(top: int) -> Array:
        counts = [convolver.monomials.count(d) for d in range(top + 1)]
        return np.repeat(np.arange(top + 1), counts).astype(h.dtype)[:, None]

    if op in (Op.ADD, Op.SUBTRACT):
        out += a_k
        if has_b:
            out += b[block] if op == Op.ADD else -b[block]
    elif op == Op.MULTIPLY:
        out += a_k * b[0] if has_a else 0
        out += b[block] * a[0] if has_b else 0
        convolver.add(out, k, a, a_degree, b, b_degree)
    elif op == Op.DIVIDE:
        out += b[block] * h[0] if has_b else 0
        convolver.add(out, k, b, b_degree, h, degrees[step.out])
        out[:] = divide(a_k - out, b[0])
    elif op == Op.ROOT:
        convolver.add(out, k, h, k, h, k)
        out[:] = divide(a_k - out, 2 * h[0])
    elif op == Op.CHAIN:
        j = degree_of_each(min(k - 1, a_degree))
        convolver.add(out, k, a[: len(j)] * j, a_degree, b, b_degree)
        out[:] = (out / k + (a_k * b[0] if has_a else 0)) * c
    elif op == Op.CHAIN_DIVIDE:
        j = degree_of_each(k - 1)
        convolver.add(out, k, h[: len(j)] * j, k, b, b_degree)
        out[:] = divide(a_k * c - out / k, b[0])
    else:
        j = degree_of_each(min(k, a_degree))
        weighted = divide(a[: len(j)], a[0]) * (c * j - (k - j)) / k
        out += weighted[block] * h[0] if has_a else 0
        convolver.add(out, k, weighted, a_degree, h, k)
