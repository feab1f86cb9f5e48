"""The steps of an expression. Each can be written as rows, or done on ordinary polynomials."""

import functools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from mtaylor.algebra.elementwise import powers, programs
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage, ties
from mtaylor.algebra.polys.promotion import in_ring
from mtaylor.algebra.protocol.numeric import leader
from mtaylor.algebra.rules.rule import Rule, argument_types
from mtaylor.kernel.ring import Ring
from mtaylor.kernel.row_steps import factorisations, write_steps
from mtaylor.kernel.rows import ZERO, RowWriter
from mtaylor.kernel.steps import Steps
from mtaylor.space.monomials import Indices, Monomials


class Operation(Protocol):
    """Operations that are equal write the same rows, so they share compiled programs."""

    can_fail: bool  # the result may have no expansion, although the operands have one
    fails_at_zero: bool  # so may a result whose value underflows
    factors: Sequence[tuple[int, int]]  # if it is a sum of products: the operands of each

    def write(self, writer: RowWriter, local: Monomials, inputs: Sequence[Indices]) -> Indices:
        """The rows of the result from those of the operands, all over the same monomials."""

    def redo(self, ring: Ring, *operands: Any) -> Taylor:
        """The result for operands that are ordinary arrays."""


class GradedFunction:
    """A rule that is one graded program."""

    def __init__(self, rule: Rule, steps: Steps, can_fail: bool) -> None:
        self.rule, self.steps = rule, steps
        self.can_fail, self.fails_at_zero = can_fail, steps.watch_underflow
        self.factors: Sequence[tuple[int, int]] = [(0, 1)] * (rule.function is np.multiply)

    def write(self, writer: RowWriter, local: Monomials, inputs: Sequence[Indices]) -> Indices:
        return write_steps(writer, self.steps, local, inputs)

    def redo(self, ring: Ring, *operands: Any) -> Taylor:
        return _apply(self.rule, operands)


def _apply(rule: Rule, operands: Sequence[Any]) -> Taylor:
    result: Taylor = leader(*operands)._apply(rule, *operands)
    return result


@functools.lru_cache(maxsize=1024)
def function(rule: Rule, dtype: np.dtype[Any], exponent: Any = None) -> GradedFunction | None:
    """The operation of a rule, or None if NumPy lacks a loop for one of its values.

    For a power, `exponent` is as in `powers.formula_for`.
    """
    formula = powers.formula_for(exponent) if rule.function is np.power else rule.function
    steps = programs.steps_of(rule.function.nin, formula, exponent == "constant", dtype.kind == "f")
    functions = [value[0] for value in steps.values]
    if all(isinstance(f, np.ufunc) and dtype.char in argument_types(f) for f in functions):
        return GradedFunction(rule, steps, not rule.is_polynomial and exponent not in (1, 2))
    return None


class Composition:
    """A rule that is known by its series. The terms of that follow the rule's own operands."""

    can_fail, fails_at_zero = True, False
    factors: Sequence[tuple[int, int]] = ()

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    def write(self, writer: RowWriter, local: Monomials, inputs: Sequence[Indices]) -> Indices:
        """Horner's rule. The writer drops the high terms of the early steps, which none reads."""
        u, *terms = inputs[self.rule.function.nin - 1 :]
        offset, result = np.r_[ZERO, u[1:]], terms[local.order]
        for k in reversed(range(local.order)):
            last, result = result, terms[k].copy()
            for degree in range(1, local.order - k + 1):
                t, i, j, _ = factorisations(local, degree)
                products = [(t, offset[i], last[j], 1)]
                result[local.block(degree)] = writer.sums(local.count(degree), products)
        return result

    def redo(self, ring: Ring, *operands: Any) -> Taylor:
        return _apply(self.rule, operands[: self.rule.function.nin])


composition = functools.lru_cache(maxsize=1024)(Composition)


class Combination:
    """The columns of a plain matrix, which come first, times the entries of a short vector."""

    can_fail = fails_at_zero = False

    def __init__(self, length: int) -> None:
        self.factors: Sequence[tuple[int, int]] = [(j, length + j) for j in range(length)]

    def write(self, writer: RowWriter, local: Monomials, inputs: Sequence[Indices]) -> Indices:
        each = np.arange(len(inputs[0]))
        return writer.sums(len(each), [(each, inputs[j], inputs[i][0], 1) for i, j in self.factors])

    def redo(self, ring: Ring, *operands: Any) -> Taylor:
        length = len(self.factors)
        columns, entries = np.stack(operands[:length], -1), np.stack(operands[length:], -1)
        result: Taylor = leader(entries)._inner(columns, entries)
        return result


combination = functools.cache(Combination)


class Selection:
    """The second operand where the first is not 0, and the third elsewhere."""

    can_fail = fails_at_zero = False
    factors: Sequence[tuple[int, int]] = ()

    def write(self, writer: RowWriter, local: Monomials, inputs: Sequence[Indices]) -> Indices:
        return writer.select(inputs[0][0], inputs[1], inputs[2])

    def redo(self, ring: Ring, *operands: Any) -> Taylor:
        condition, a, b = (in_ring(x, ring) for x in operands)
        return Taylor._wrap(ties.select(ring, storage.values(ring, condition) != 0, a, b))


SELECTION = Selection()
