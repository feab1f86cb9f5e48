"""Values and series of the table's functions at fractions and at mpmath numbers."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.rules.rational import Inexact
from mtaylor.algebra.rules.rule import Rule, argument_types
from mtaylor.algebra.rules.table import RULES, find_rule
from mtaylor.errors import UnsupportedError
from mtaylor.kernel.numpy_numbers import (
    MPMATH,
    cast,
    divide,
    entrywise,
    is_complex,
    mpmath,
    object_dtype,
)


def _inexact(name: str, arguments: Any) -> UnsupportedError:
    return UnsupportedError(
        f"The expansion needs {name}({', '.join(map(str, arguments))}), which has no exact value "
        "as a fraction. Use dtype=mpmath.mpf for any number of digits, or dtype=float."
    )


def _at_fractions(rule: Rule, *arguments: Any) -> Any:
    if any(type(x) is float for x in arguments):  # infinity or NaN
        return math.nan
    try:
        if rule.exact:
            return rule.exact(*arguments)
    except Inexact:
        raise _inexact(rule.name, arguments) from None
    if arguments == (0,) and rule.function in RULES:
        with np.errstate(all="ignore"):
            value = rule.function(0.0)
        if value in (0, 1):  # an elementary function that seems to be so at 0 is exactly so
            return int(value)
    raise _inexact(rule.name, arguments)


def _at_mpmath(rule: Rule, *arguments: Any) -> Any:
    """As in NumPy, a pole or a real argument outside the domain gives no exception."""
    mp = mpmath()
    if any(x != x for x in arguments):
        return mp.nan
    try:
        value = rule.precise(mp, *arguments)
    except (ZeroDivisionError, ValueError):
        return mp.inf if rule.function is np.power else mp.nan
    left_the_reals = is_complex(value) and not any(map(is_complex, arguments))
    if left_the_reals and "d" in argument_types(rule.function):
        return mp.nan if value.imag else value.real
    return value


def _is_defined(function: Any) -> bool:
    """Whether this is a user's function, which deals with objects itself."""
    return not isinstance(function, np.ufunc) and "O" in function.types


def evaluate(function: Any, *arguments: Array) -> Array:
    """A function of the table on arrays of any one number type."""
    if arguments[-1].dtype != object or _is_defined(function):
        return np.asarray(function(*arguments))
    dtype, rule = object_dtype(*arguments), find_rule(function)
    assert rule is not None
    if rule.is_polynomial:
        return np.asarray(function(*arguments))
    if function in (np.divide, np.reciprocal):  # the kernel's division, which raises no error at 0
        return np.asarray(divide(arguments[0] if function is np.divide else 1, arguments[-1]))
    at = functools.partial(_at_mpmath if dtype is MPMATH else _at_fractions, rule)
    return cast(entrywise(at, *(cast(x, dtype) for x in arguments)), dtype)


def _differentiated(rule: Rule, arguments: tuple[Any, ...], order: int) -> list[Any]:
    """mpmath's differences, with more and more digits until the terms have settled."""
    mp, (*parameters, u) = mpmath(), arguments
    function, unit, last = functools.partial(_at_mpmath, rule, *parameters), +mp.eps, None
    if not mp.isfinite(function(u)):
        return [mp.nan] * (order + 1)
    for extra in (0, 32, 128, 512):
        with mp.extraprec(extra + 2 * abs(mp.mag(u) if u else 0)):
            terms = mp.taylor(function, u, order, chop=False)
        settled = [abs(a - b) <= unit * abs(a) for a, b in zip(terms, last or terms, strict=True)]
        if last and all(settled):
            break
        before, last = last, terms
    # A term that is zero shows as noise, which shrinks with each gain in digits.
    return [
        +a if sure else a * 0 if abs(a) < abs(b) * 2.0**-64 else mp.nan
        for a, b, sure in zip(terms, before or terms, settled, strict=True)
    ]


def object_series(rule: Rule) -> Callable[..., Array]:
    """What stands for `Rule.series` on objects."""
    if _is_defined(rule.function):
        assert rule.series is not None
        return rule.series

    def series(*arguments: Any) -> Array:
        *arguments_at, _, order = arguments
        points = zip(*(cast(x, MPMATH) for x in arguments_at), strict=True)
        return np.array([_differentiated(rule, point, order) for point in points], object)

    return series
