"""Runs a graded program in NumPy. `steps` gives the equations."""

from typing import Any

import numpy as np

from mtaylor.kernel.numpy_convolution import Array, Convolver
from mtaylor.kernel.steps import Op, Step, Steps
from mtaylor.space.monomials import Monomials


def slot_degrees(program: Steps, inputs: list[int], order: int) -> list[int]:
    """The degree above which each slot is zero by structure, or not needed."""
    degrees = inputs + [0] * (program.slots - len(inputs))
    for op, out, left, right, lag in 2 * program.steps:  # twice: some steps read a later one
        top, a, b = max(order - lag, 0), degrees[left], degrees[right]
        if op in (Op.ADD, Op.SUBTRACT):
            degree = max(a, b)
        elif op == Op.MULTIPLY or (op == Op.MULTIPLY_EULER and a):
            degree = a + b
        elif op == Op.DIVIDE or (op == Op.DIVIDE_EULER and a):
            degree = top if b else a
        else:
            degree = a if op == Op.EULER or not a else top
        degrees[out] = min(degree, top)
    return [min(degree, degrees[program.result]) for degree in degrees]


def run(
    program: Steps, inputs: list[Array], degrees: list[int], monomials: Monomials, dtype: Any
) -> Array:
    """The coefficients of the result. `dtype` is that of the constant terms."""
    lanes, storage = inputs[0].shape[1], inputs[0].dtype
    values = {i: (a[0] if storage == dtype else a[0].real) for i, a in enumerate(inputs)}
    for slot, number in program.constants:
        values[slot] = np.full(lanes, number, dtype)
    for function, out, a, b in program.values:
        values[out] = function(*(values[a], values[b])[: function.nin]).astype(dtype)
    slots = list(inputs)
    for slot in range(len(inputs), program.slots):
        slots.append(np.zeros((monomials.size(degrees[slot]), lanes), storage))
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
    has_a, has_b = k <= a_degree, k <= b_degree
    if op in (Op.ADD, Op.SUBTRACT):
        out += a[block] if has_a else 0
        if has_b:
            out += b[block] if op == Op.ADD else -b[block]
    elif op in (Op.EULER, Op.INTEGRATE):
        if has_a:
            out += a[block] * k if op == Op.EULER else a[block] / k
    elif op in (Op.MULTIPLY, Op.MULTIPLY_EULER):
        out += a[block] * b[0] if has_a else 0
        out += b[block] * a[0] if has_b and op == Op.MULTIPLY else 0
        convolver.add(out, k, a, a_degree, b, b_degree)
    elif op in (Op.DIVIDE, Op.DIVIDE_EULER):
        out += b[block] * h[0] if has_b and op == Op.DIVIDE else 0
        convolver.add(out, k, b, b_degree, h, degrees[step.out])
        out[:] = ((a[block] if has_a else 0) - out) / b[0]
    elif op == Op.ROOT:
        convolver.add(out, k, h, k, h, k)
        out[:] = ((a[block] if has_a else 0) - out) / (2 * h[0])
    else:
        monomials, top = convolver.monomials, min(k, a_degree)
        j = np.repeat(np.arange(top + 1), [monomials.count(d) for d in range(top + 1)])
        j = j.astype(h.dtype)[:, None]
        weighted = a[: len(j)] / a[0] * (b[0] * j - (k - j)) / k
        out += weighted[block] * h[0] if has_a else 0
        convolver.add(out, k, weighted, top, h, k)
