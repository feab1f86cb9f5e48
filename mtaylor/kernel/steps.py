"""Graded programs: how a kernel computes a function without knowing which it is.

Each slot of a program holds a polynomial. First the constant terms of all slots are computed by
ufuncs. Then, for k = 1, 2, ..., each step in turn computes h_k, the part of degree k of its slot.
Sums below run over j = 1 to k - 1.
"""

from enum import IntEnum
from typing import Any, NamedTuple


class Op(IntEnum):
    """The steps. ``src/model.hpp`` lists them in the same order."""

    ADD = 0  # h_k = a_k + b_k
    SUBTRACT = 1  # h_k = a_k - b_k
    MULTIPLY = 2  # h_k = a_k b_0 + a_0 b_k + Σ a_j b_(k-j)
    DIVIDE = 3  # b_0 h_k = a_k - b_k h_0 - Σ b_j h_(k-j)
    POWER = 4  # k a_0 h_k = k c a_k h_0 + Σ (c j - (k - j)) a_j h_(k-j)
    ROOT = 5  # 2 h_0 h_k = a_k - Σ h_j h_(k-j)
    CHAIN = 6  # k h_k = c (k a_k b_0 + Σ j a_j b_(k-j)), which does not read b_k
    CHAIN_DIVIDE = 7  # k b_0 h_k = c k a_k - Σ j h_j b_(k-j), which does not read b_k


class Step(NamedTuple):
    """Slot `out` from slots a, b and the constant term of c, up to the order less `lag`."""

    op: Op
    out: int
    a: int
    b: int
    c: int
    lag: int


class Steps(NamedTuple):
    """A program. The first slots are its inputs; one that no step writes is a constant."""

    inputs: int
    slots: int
    result: int
    constants: list[tuple[int, Any]]  # (slot, number)
    values: list[tuple[Any, int, int, int]]  # (ufunc, out, a, b), in the order of evaluation
    steps: list[Step]
    watch_underflow: bool  # a constant term that is zero or subnormal is irregular too
