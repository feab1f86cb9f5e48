"""What the library knows about one mathematical function."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.rules.formula import FormulaNode, chain

Formula = Callable[..., Any]
Interval = tuple[float, float]

REALS: Interval = (-math.inf, math.inf)
POSITIVE: Interval = (0, math.inf)


@functools.lru_cache(maxsize=1024)
def argument_types(function: Any) -> str:
    """NumPy's characters for the types that the last argument of a rule's function may have."""
    if isinstance(function, np.ufunc):
        return "".join(loop[function.nin - 1] for loop in function.types)
    return str(function.types)


class Pieces(NamedTuple):
    """A function that is one formula or another, by a comparison of two values."""

    sides: Formula  # (*arguments) to (left, right)
    choices: Formula  # (*arguments) to the results for left > right, left < right[, left == right]
    smooth_if_definite: bool = False  # a tie is no kink if left - right keeps one sign
    complex_form: Formula | None = None


class ComplexCut(NamedTuple):
    """A function jumps where `part` of one complex argument is 0 and `condition` holds."""

    part: Any  # np.real or np.imag
    condition: Formula  # (*arguments) to truth values; another argument that varies is NaN
    argument: int = -1


def is_fractional(x: Any) -> Any:
    """Whether a real or complex number is not whole, for a `ComplexCut`."""
    return x != np.rint(np.real(x))


NEGATIVE_AXIS = ComplexCut(np.imag, lambda *x: x[-1].real < 0)


class Rule(NamedTuple):
    """One entry of the `table`."""

    function: Any
    """The ufunc, or a `Function`. It gives the value."""
    derivative: Formula
    """(*arguments, result) to the derivative, or to a tuple with one for each argument.

    None marks an argument that must be constant. The formula must run on any number type.
    """
    precise: Formula
    """(mpmath, *arguments) to the value in mpmath, which shares nothing with the other fields."""
    domain: tuple[Interval, ...] = (REALS, REALS)
    """For each argument, a real interval on which the function is analytic."""
    recurrence: Formula | None = None
    """(*arguments, result) to a node, where that is cheaper or sounder than the chain rule."""
    pieces: Pieces | None = None
    cut: Formula | None = None
    """(*arguments, result) to (u, condition): a jump where u, one of them, is 0 and it holds."""
    complex_cut: ComplexCut | None = None
    jumps: Formula | None = None
    """For a step function: (values) to where it jumps. It is constant everywhere else."""
    series: Formula | None = None
    """(*arguments, result, order) to the coefficients in the last argument, (points, order + 1).

    It gets flat arrays of values. The other arguments are parameters, which must be constant.
    """
    expand: Formula | None = None
    """(ring, *operands) to the data of the result, where neither program nor series will do."""

    fixed_by: Formula | None = None
    """(a, b), the values, to where each one alone fixes the result, as 0 fixes ``0 ** b``.

    If that argument is a constant, so is the result. Only 0, ±1 and infinities are tried.
    """

    in_lanes: Formula | None = None
    """(*arguments) to the value for real arrays, from ufuncs that are faster than `function`."""

    aliases: tuple[Any, ...] = ()
    """Other ufuncs that are the same function."""

    is_method: bool = False
    """NumPy computes it for an object array by calling a method of its name on each entry."""

    is_polynomial: bool = False
    """It only adds and multiplies, so it takes any number type, and its series ends."""

    exact: Formula | None = None
    """(*fractions) to the value as a fraction. It raises `Inexact` where there is none."""

    fold: Formula | None = None
    """(*arguments, result) to a quantity that is negative where the series has the wrong sign.

    The series of sqrt(u²) runs smoothly through u = 0, and comes out as -|u|. The ODE solver
    watches this quantity, and ends a step there.
    """

    centres: Formula | None = None
    """(*arguments) to quantities near whose zeros the function does all its changing.

    Far from there, the series of tanh is flat to the last bit, and would let the ODE solver step
    over the rise. By default they are the arguments; a function that is never flat gives ``()``.
    """

    @property
    def name(self) -> str:
        return str(self.function.__name__)

    def partials(self, *arguments_and_result: Any) -> tuple[Any, ...]:
        """The derivative with respect to each argument."""
        slopes = self.derivative(*arguments_and_result)
        return slopes if isinstance(slopes, tuple) else (slopes,)

    def expansion(self, arguments: tuple[FormulaNode, ...], result: FormulaNode) -> FormulaNode:
        """A node with the terms of `result` above degree 0."""
        if self.recurrence:
            node: FormulaNode = self.recurrence(*arguments, result)
            return node
        slopes = self.partials(*arguments, result)
        terms = [chain(u, slope) for u, slope in zip(arguments, slopes, strict=True) if u.varies]
        return sum(terms[1:], terms[0])
