"""Choices and tests on values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import array, rearrange
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import Numeric, leader, operand, store
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import InputError

_UNIT = 1e-8


def _truth(x: Any) -> Any:
    x = operand(x)
    return x != 0 if isinstance(x, Numeric) else x


@implements(np.where)
def where(condition: Any, *choices: Any) -> Any:
    condition, operands = _truth(condition), [operand(x) for x in choices]
    first = leader(*operands)
    if first is None or len(operands) != 2:
        return np.where(condition, *operands)
    return first._where(condition, *operands)


@implements(np.select)
def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    if len(condlist) != len(choicelist) or not len(condlist):
        raise InputError("select needs at least one condition, and one choice for each.")
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return result


@implements(np.choose)
def choose(a: Any, choices: Any, out: Any = None, mode: Any = "raise") -> Any:
    places = np.asarray(a)
    return store(out, rearrange(lambda *x: np.choose(places, x, mode=mode), *choices))


@implements(np.piecewise)
def piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Any:
    """Each function sees only its own entries, as in NumPy, so the conditions split a batch."""
    flat = x.ravel()
    conditions = np.asarray(condlist, bool).reshape(-1, x.size)
    if len(funclist) == len(conditions) + 1:
        conditions = np.vstack([conditions, ~conditions.any(axis=0)])
    if len(funclist) != len(conditions):
        raise InputError("piecewise needs one function for each condition, or one more.")
    result = np.zeros_like(flat)
    for chosen, piece in zip(conditions, funclist, strict=True):
        if chosen.any():
            is_function = callable(piece) and not isinstance(piece, Numeric)
            result[chosen] = piece(flat[chosen], *args, **options) if is_function else piece
    return result.reshape(x.shape)


@implements(np.isnan)
def isnan(x: Numeric) -> Any:
    return constant_part(x) != constant_part(x) if x.dtype == object else x._test(np.isnan, x)


@implements(np.isinf)
def isinf(x: Numeric) -> Any:
    return isposinf(x) | isneginf(x) if x.dtype == object else x._test(np.isinf, x)


@implements(np.isfinite)
def isfinite(x: Numeric) -> Any:
    return ~(isnan(x) | isinf(x)) if x.dtype == object else x._test(np.isfinite, x)


@implements(np.isposinf)
def isposinf(x: Any, out: Any = None) -> Any:
    return store(out, constant_part(x) == np.inf)


@implements(np.isneginf)
def isneginf(x: Any, out: Any = None) -> Any:
    return store(out, constant_part(x) == -np.inf)


@implements(np.signbit)
def signbit(x: Numeric) -> Any:
    negative = x < 0  # which warns of a tie
    return negative if x.dtype == object else negative | x._test(np.signbit, x)


implements(np.isreal)(lambda x: x.imag == 0)
implements(np.iscomplex)(lambda x: x.imag != 0)


def _values_close(a: Any, b: Any, rtol: Any, atol: Any, equal_nan: bool) -> Any:
    a, b, rtol, atol = (constant_part(operand(x)) for x in (a, b, rtol, atol))
    with np.errstate(all="ignore"):
        close = (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)
    return close | np.isnan(a) & np.isnan(b) if equal_nan else close


def _warn_of_narrow_tolerance(a: Any, b: Any, rtol: Any, atol: Any) -> None:
    """Compare the difference itself with its tolerance, which warns if a tiny step exceeds that."""
    a, b, rtol, atol = (operand(x) for x in (a, b, rtol, atol))
    if leader(a, b) is None:
        return
    with np.errstate(all="ignore"):
        tolerance = constant_part(atol) + constant_part(rtol) * abs(constant_part(b))
        # In this unit every tolerance is one small number, which a recording knows for a tolerance.
        difference = (a - b) * (_UNIT / np.where(tolerance > 0, tolerance, np.nan))
        for part in (difference.real, difference.imag)[: 1 + np.iscomplexobj(difference)]:
            np.less(np.where(constant_part(part) < 0, -part, part), _UNIT)


@implements(np.isclose)
def isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    _warn_of_narrow_tolerance(a, b, rtol, atol)
    return _values_close(a, b, rtol, atol, equal_nan)


@implements(np.allclose)
def allclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> bool:
    if not np.asarray(_values_close(a, b, rtol, atol, equal_nan)).all():
        return False
    _warn_of_narrow_tolerance(a, b, rtol, atol)  # only now can one entry change the answer
    return True


@implements(np.array_equal)
def array_equal(a1: Any, a2: Any, equal_nan: bool = False) -> bool:
    a, b = array(a1), array(a2)
    if a.shape != b.shape:
        return False
    same = constant_part(a) == constant_part(b)
    if not np.asarray(same | np.isnan(a) & np.isnan(b) if equal_nan else same).all():
        return False
    np.equal(a, b)  # only now can a tie change the answer, so only now may it warn
    return True


def _on_truth(function: Any) -> Callable[..., Any]:
    return lambda a, *args, **options: function(np.asarray(_truth(a)), *args, **options)


_function: Any
for _function in (np.any, np.all, np.nonzero, np.flatnonzero, np.argwhere, np.count_nonzero):
    implements(_function)(_on_truth(_function))
for _function in (np.logical_and, np.logical_or, np.logical_xor, np.logical_not):
    implements(_function)(lambda *x, ufunc=_function: ufunc(*map(_truth, x)))
