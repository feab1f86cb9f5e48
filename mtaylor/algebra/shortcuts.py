"""Lets operators and ufuncs reach the compiled kernel with no Python frame between.

The kernel checks its operands itself and declines what needs converting, which then takes the
general route through `Numeric`. ``kernel/src/box.cpp`` is the other half.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise import is_one_call, kernel_call
from mtaylor.algebra.numeric import Numeric, operate
from mtaylor.algebra.powers import power_call
from mtaylor.algebra.rule import Rule
from mtaylor.kernel import config

ENABLED = config.default is config.extension
_MAX_SHORTCUTS = 1024  # exponents are keys too, and a program may use any number of them


class _PythonBox:
    __slots__ = ("_data",)


Box: Any = config.extension.Box if config.extension else _PythonBox


def define(scalar_type: type, array_type: type) -> None:
    """Name the classes that hold one polynomial and an array of them."""
    if config.extension:
        routes = operate, Numeric.__array_ufunc__, "__call__"
        operators = np.add, np.subtract, np.multiply, np.divide, np.power
        config.extension.define_boxes(scalar_type, array_type, *routes, *operators)


def learn(rule: Rule, last_operand: Any) -> None:
    """Give the next call like this one a shortcut, if it can have one.

    Complex operands get none where they must first be checked against a branch cut.
    """
    if not ENABLED:
        return
    table = config.extension.shortcuts
    if len(table) > _MAX_SHORTCUTS:
        table.clear()
    if is_one_call(rule):
        table[rule.function] = kernel_call(config.default, rule.function, bool(rule.complex_cut))
    elif rule.function is np.power and type(last_operand) in (int, float) and last_operand:
        table[last_operand] = power_call(config.default, last_operand, last_operand % 1 != 0)


Recipe = tuple[Any, ...]
"""Weights, each followed by None for a constant, False for one factor or True for two."""


def _sum_of_terms(recipe: Recipe, *factors: Any) -> Any:
    remaining, total = iter(factors), None
    for weight, is_product in zip(recipe[::2], recipe[1::2], strict=True):
        term = weight if is_product is None else next(remaining)
        if is_product:
            term = term * next(remaining)
        if is_product is not None and weight != 1:
            term = term * weight
        total = term if total is None else total + term
    return total


def sum_of_terms(recipe: Recipe) -> Callable[..., Any]:
    """A function of the factors. For Taylor scalars it is one kernel call with no temporaries."""
    if ENABLED:
        return functools.partial(Box._sum_of_terms, recipe, _sum_of_terms)
    return functools.partial(_sum_of_terms, recipe)
