"""Coefficients that are Python objects: exact fractions, or mpmath's numbers.

Both live in arrays of dtype object. Integers and floats that meet them are converted exactly, so
no operation falls back to floating point; only infinity and NaN stay floats among fractions.
"""

import functools
import importlib
import math
import numbers
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtaylor.errors import UnsupportedError

Array = NDArray[Any]

WIDE = "gG" if np.finfo(np.longdouble).eps < np.finfo(float).eps else ""
"""The characters of the floating types that have more digits than float64 on this machine."""

FRACTIONS = np.dtype(object)
MPMATH = np.dtype(object, metadata={"numbers": "mpmath"})
"""Equal to `FRACTIONS`. The mark tells a ring to turn its plain constants into mpmath numbers."""


@functools.cache
def mpmath() -> Any:
    return importlib.import_module("mpmath")


def is_mpmath(x: Any) -> bool:
    return hasattr(x, "_mpf_") or hasattr(x, "_mpc_")


def is_complex(x: Any) -> bool:
    return isinstance(x, complex | np.complexfloating) or hasattr(x, "_mpc_")


def has_complex(array: Array) -> bool:
    """Whether an array of any number type holds complex numbers."""
    return any(map(is_complex, array.flat)) if array.dtype == object else array.dtype.kind == "c"


def object_dtype(*arrays: Any) -> np.dtype[Any]:
    """`MPMATH` if any of the arrays is marked so or holds such a number, else `FRACTIONS`."""
    found = (a.dtype.metadata or any(map(is_mpmath, a.flat)) for a in map(np.asarray, arrays))
    return MPMATH if any(found) else FRACTIONS


def dtype_name(dtype: np.dtype[Any]) -> str:
    """The name under which a number type is stored; `named_dtype` reads it."""
    return "mpmath" if dtype.kind == "O" and dtype.metadata else dtype.name


def named_dtype(name: str) -> np.dtype[Any]:
    return MPMATH if name == "mpmath" else np.dtype(name)


def to_fraction(x: Any) -> Any:
    if type(x) is Fraction:
        return x
    if isinstance(x, numbers.Integral | np.bool_):
        return Fraction(int(x))
    if is_complex(x):
        raise UnsupportedError(
            f"Fractions cannot be combined with the complex number {x}. Use dtype=mpmath.mpc."
        )
    if x != x or abs(x) == math.inf:
        return float(x)
    if is_mpmath(x):
        sign, mantissa, exponent, _ = x._mpf_
        return (-1) ** sign * int(mantissa) * Fraction(2) ** int(exponent)
    return Fraction(x) if isinstance(x, numbers.Rational) else Fraction(*x.as_integer_ratio())


def to_mpmath(x: Any) -> Any:
    if is_mpmath(x):
        return x
    if type(x) in (int, float):
        return mpmath().mpmathify(x)
    if is_complex(x):
        return mpmath().mpc(to_mpmath(x.real), to_mpmath(x.imag))
    x = to_fraction(x)
    return mpmath().mpf(x) if type(x) is float else mpmath().fdiv(x.numerator, x.denominator)


def _to_longdouble(x: Any) -> Any:
    """Rounded once, where NumPy would go through float64."""
    x = to_fraction(x)
    if type(x) is float or not x:
        return np.longdouble(float(x))
    shift = x.numerator.bit_length() - x.denominator.bit_length()
    rest, parts = x / Fraction(2) ** shift, []
    for _ in range(3):
        parts.append(float(rest))
        rest -= Fraction(parts[-1])
    return np.ldexp(np.longdouble(parts[2]) + parts[1] + parts[0], shift)


def entrywise(function: Any, *arrays: Any) -> Array:
    """An object array of the function's results. NumPy scalars keep their type on the way in."""
    arrays = tuple(np.broadcast_arrays(*arrays))
    results = map(function, *(a.flat for a in arrays))
    return np.fromiter(results, object, arrays[0].size).reshape(arrays[0].shape)


def cast(given: Any, dtype: np.dtype[Any]) -> Array:
    """Numbers as an array of `dtype`, never by way of a narrower type.

    Among objects, one mpmath number makes all the others such numbers.
    """
    array = np.asarray(given)
    if dtype.kind == "O":
        if dtype.metadata or object_dtype(array) is MPMATH:
            return entrywise(to_mpmath, array).astype(MPMATH)
        return entrywise(to_fraction, array)
    if array.dtype == object and dtype.char in WIDE:
        wide = np.empty(array.shape, dtype)
        wide.real = entrywise(lambda x: _to_longdouble(x.real), array)
        if dtype.kind == "c":
            wide.imag = entrywise(lambda x: _to_longdouble(x.imag), array)
        return wide
    return np.asarray(array, dtype)


def _quotient(a: Any, b: Any) -> Any:
    if b != 0:
        return to_fraction(a / b) if type(b) is float else a / b
    undefined = a != a or a == 0 or is_complex(a)
    result = math.nan if undefined else math.inf if a > 0 else -math.inf
    return to_mpmath(result) if is_mpmath(b) else result


def divide(a: Any, b: Array) -> Any:
    """a / b, where a zero divisor gives infinity or NaN for objects as it does for floats."""
    return entrywise(_quotient, a, b) if b.dtype == object else a / b


def rounding(sample: Array) -> Any:
    """The relative rounding error of numbers like those in `sample`; 0 for fractions."""
    if sample.dtype != object:
        return np.finfo(sample.dtype).eps
    return +mpmath().eps if object_dtype(sample) is MPMATH else 0
