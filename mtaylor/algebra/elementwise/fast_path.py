"""Lets operators and ufuncs reach the compiled kernel with no Python frame between.

The kernel checks its operands itself and declines what needs converting, which then takes the
general route through `Numeric`. ``kernel/src/scalars/`` is the other half.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mtaylor.algebra.elementwise.apply import is_one_call, kernel_call
from mtaylor.algebra.elementwise.powers import _varying_program, power_call
from mtaylor.algebra.polys import near_ties
from mtaylor.algebra.protocol import foreign, scipy_shims
from mtaylor.algebra.protocol.numeric import Numeric, Sized, operate
from mtaylor.algebra.rules.rule import Rule
from mtaylor.kernel import config

T = TypeVar("T", bound=type)
ENABLED = config.default is config.extension
_MAX_SHORTCUTS = 1024  # exponents are keys too, and a program may use any number of them


class _PythonBox:
    __slots__ = ("_data", "_empty_ring")
    __array_interface__ = property(foreign.note_scipy_scalar)


class _PythonArrayBox:
    __slots__ = ()

    def __getitem__(self: Any, key: Any) -> Any:
        return self._subscript(key)


Box: Any = config.extension.Box if config.extension else _PythonBox
ArrayBox: Any = config.extension.ArrayBox if config.extension else _PythonArrayBox


def _decline(*_: Any) -> None:
    return None


# Each gives None for what it cannot do; see ``kernel/src/scalars/drivers.cpp``.
floats, seed, stack, derivatives, last_term, relabel = (
    getattr(config.extension, name) if ENABLED else _decline
    for name in ("floats", "seed", "stack", "derivatives", "last_term", "relabel")
)


def scalar_class(written: T) -> T:
    """A decorator that has the kernel make the class, as ``dataclass(slots=True)`` remakes one.

    Python's general way to make and free an instance would add a third to a small sum.
    """
    if not config.extension:
        return written
    made: T = config.extension.scalar_class(*written.__bases__)
    for name, member in vars(written).items():
        setattr(made, name, member)
    return made


def define(scalar_type: type, array_type: type) -> None:
    """Name the classes that hold one polynomial and an array of them."""
    if config.extension:
        config.extension.define_boxes(
            scalar_type,
            array_type,
            *(operate, Numeric.__array_ufunc__, "__call__", Sized.__len__),
            *(near_ties.STEP, near_ties.CLOSE, scipy_shims.MASKED_DATA[0], foreign.refuse_masked),
            *(np.add, np.subtract, np.multiply, np.divide, np.power, np.negative, np.arctan2),
            *(np.less, np.less_equal, np.equal, np.not_equal, np.greater, np.greater_equal),
            *(np.absolute, np.maximum, np.minimum),
        )


def learn(rule: Rule, last_operand: Any) -> None:
    """Give the next call like this one a shortcut, if it can have one.

    Complex operands get none where they must first be checked against a branch cut.
    """
    if not ENABLED:
        return
    table = config.extension.shortcuts
    if len(table) > _MAX_SHORTCUTS:
        table.clear()
    if isinstance(last_operand, np.ndarray) and not last_operand.ndim:
        last_operand = last_operand.item()
    if is_one_call(rule) or rule.function is np.arctan2:  # the kernel keeps clear of its cut
        table[rule.function] = kernel_call(config.default, rule.function, bool(rule.complex_cut))
    elif rule.function is np.power and type(last_operand) in (int, float) and last_operand:
        table[last_operand] = power_call(config.default, last_operand, last_operand % 1 != 0)
    elif rule.function is np.power and isinstance(last_operand, Box):
        table[None] = _varying_program(config.default), ..., None


Recipe = tuple[Any, ...]
"""Weights, each followed by None for a constant, False for one factor or True for two."""


def sum_of_terms(recipe: Recipe, *factors: Any) -> Any:
    """The sum that `recipe` describes, for any type of number."""
    remaining, total = iter(factors), None
    for weight, is_product in zip(recipe[::2], recipe[1::2], strict=True):
        term = weight if is_product is None else next(remaining)
        if is_product:
            term = term * next(remaining)
        if is_product is not None and weight != 1:
            term = term * weight
        total = term if total is None else total + term
    return total


Operation = tuple[Callable[..., Any], Recipe | None]
"""A function, and its recipe if it is a `sum_of_terms`."""


def run_steps(operations: tuple[Operation, ...], code: bytes, values: list[Any]) -> None:
    """For each step, ``values[out] = function(*values[places])``.

    A step is the 32-bit numbers (operation, out, the number of places, *places). The compiled
    loop does a recipe on Taylor scalars in one kernel call. It keeps the GIL between steps, so
    give it a few hundred at a time.
    """
    if ENABLED:
        config.extension.run_steps(operations, code, values)
        return
    numbers = iter(memoryview(code).cast("I"))
    for operation, out, count in zip(numbers, numbers, numbers, strict=True):
        values[out] = operations[operation][0](*[values[next(numbers)] for _ in range(count)])
