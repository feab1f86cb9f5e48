"""Elementwise functions that are short formulas in those of the rule table."""

import operator
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import array, pi_for
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import Numeric, drops_derivatives, operand, store
from mtaylor.algebra.rules.table import whole_quotient
from mtaylor.algebra.special.removable import sinc
from mtaylor.errors import InputError

implements(np.sinc)(lambda x: sinc(x))
implements(np.real)(lambda val: val.real)
implements(np.imag)(lambda val: val.imag)
implements(np.deg2rad, np.radians)(lambda x: x * (pi_for(x) / 180))
implements(np.rad2deg, np.degrees)(lambda x: x * (180 / pi_for(x)))
if hasattr(np, "fix"):  # NumPy 2.5 deprecates it
    implements(np.fix)(lambda x, out=None: store(out, np.trunc(x)))


@implements(np.angle)
def angle(z: Any, deg: bool = False) -> Any:
    radians = np.arctan2(z.imag, z.real)
    return np.rad2deg(radians) if deg else radians


def _towards_zero(a: Any, b: Any) -> tuple[Any, Any]:
    """The exact ``np.fmod``, and where it lacks the sign of b. NumPy starts from these too."""
    rest = np.fmod(a, b)
    return rest, rest * np.sign(b) < 0


def _with_sign_of(b: Any, rest: Any, is_beyond: Any) -> Any:
    if isinstance(is_beyond, np.ndarray | np.bool_) and not is_beyond.any():
        return rest
    return np.where(is_beyond, rest + b, rest)


@implements(np.remainder)
def remainder(a: Any, b: Any) -> Any:
    return _with_sign_of(b, *_towards_zero(a, b))


@implements(np.floor_divide)
def floor_divide(a: Any, b: Any) -> Any:
    rest, is_beyond = _towards_zero(a, b)
    return whole_quotient(a, b, rest) - is_beyond


@implements(np.divmod)
def quotient_and_remainder(a: Any, b: Any) -> tuple[Any, Any]:
    rest, is_beyond = _towards_zero(a, b)
    return whole_quotient(a, b, rest) - is_beyond, _with_sign_of(b, rest, is_beyond)


@implements(np.modf)
def modf(x: Any) -> tuple[Any, Any]:
    whole = np.trunc(x)
    return x - whole, whole


@implements(np.round, np.around)
def around(a: Any, decimals: int = 0, out: Any = None) -> Any:
    if np.iscomplexobj(a):
        return store(out, around(a.real, decimals) + 1j * around(a.imag, decimals))
    scale = 10 ** abs(operator.index(decimals))  # a NumPy integer would overflow
    return store(out, np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale)


@implements(np.ldexp)
def ldexp(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Numeric):
        raise drops_derivatives("integer")
    half, one = exponent // 2, np.ones((), float if x.dtype == object else x.dtype)
    return x * np.ldexp(one, half) * np.ldexp(one, exponent - half)  # 2**exponent may overflow


@implements(np.clip)
def clip(
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    out: Any = None,
    *,
    min: Any = None,
    max: Any = None,
) -> Any:
    if (a_min is not None or a_max is not None) and (min is not None or max is not None):
        raise InputError("Give a_min and a_max, or min and max, not both.")
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    result = array(a).copy() if low is None else np.maximum(array(a), operand(low))
    return store(out, result if high is None else np.minimum(result, operand(high)))


@implements(np.fmax)
def fmax(a: Any, b: Any) -> Any:
    larger = np.maximum(a, b)
    return np.where(np.isnan(a), b, np.where(np.isnan(b), a, larger))


@implements(np.fmin)
def fmin(a: Any, b: Any) -> Any:
    smaller = np.minimum(a, b)
    return np.where(np.isnan(a), b, np.where(np.isnan(b), a, smaller))


@implements(np.copysign)
def copysign(a: Any, b: Any) -> Any:
    size = abs(a)
    if not isinstance(size, Numeric):
        size = b._constants(np.asarray(size))  # so that a batch stays together
    return np.where(np.signbit(b), -size, size)


@implements(np.heaviside)
def heaviside(x: Any, at_zero: Any) -> Any:
    sign = np.sign(x)
    return np.where(sign == 0, at_zero, (sign + 1) / 2)


@implements(np.nan_to_num)
def nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(float if x.dtype == object else x.dtype).max

    def finite(part: Any) -> Any:
        part = np.where(np.isposinf(part), largest if posinf is None else posinf, part)
        part = np.where(np.isneginf(part), -largest if neginf is None else neginf, part)
        return np.where(np.isnan(part), nan, part)

    result = finite(x.real) + 1j * finite(x.imag) if np.iscomplexobj(x) else finite(x)
    return result if copy else store(x, result)
