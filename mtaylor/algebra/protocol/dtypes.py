"""The number types that coefficients can have."""

import numbers
from fractions import Fraction
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import Numeric, drops_derivatives
from mtaylor.errors import InputError, InputTypeError
from mtaylor.kernel.numpy_numbers import (
    FRACTIONS,
    MPMATH,
    cast,
    entrywise,
    has_complex,
    is_mpmath,
    mpmath,
    object_dtype,
    to_fraction,
)

_FLOAT = np.dtype(float)


def _is_mpmath_type(dtype: Any) -> bool:
    return isinstance(dtype, type) and is_mpmath(dtype)


def read_dtype(dtype: Any) -> np.dtype[Any]:
    """A ``dtype=`` argument."""
    if _is_mpmath_type(dtype):
        return MPMATH
    try:
        found = np.dtype(dtype)
    except (TypeError, ValueError):
        found = np.dtype(bool)
    if found.kind == "O" and (
        not isinstance(dtype, type) or dtype in (object, np.object_, Fraction)
    ):
        return MPMATH if found.metadata else FRACTIONS
    if found.kind not in "fc" or found.itemsize < 4:
        raise InputTypeError(
            "dtype must be a real or complex floating type, object, fractions.Fraction, "
            f"mpmath.mpf or mpmath.mpc; got {dtype!r}."
        )
    return found.newbyteorder("=")


def read_numbers(given: Any, what: str, dtype: Any = None, keep_precision: bool = False) -> Array:
    """`given` as a new array of `dtype`.

    By default that is float64 or complex128, or the type of `given` where that is wider:
    longdouble, fractions or mpmath numbers. With `keep_precision`, a narrower type stays too.
    """
    if dtype is None and type(given) is np.ndarray and given.dtype is _FLOAT:
        return np.array(given)
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{what} must form a regular array; got {given!r}.") from None
    if np.ma.is_masked(given) if hasattr(given, "mask") else False:
        raise InputError(f"{what} must have no masked entries. Use the filled() method.")
    entries = array.ravel().tolist() if array.dtype == object else []
    if any(isinstance(x, Numeric) for x in entries):
        raise drops_derivatives("number")
    if array.dtype.kind not in "biufcO" or not all(isinstance(x, numbers.Number) for x in entries):
        raise InputTypeError(
            f"{what} must be numeric: a number or an array of them; got {given!r}."
        )
    if dtype is None:
        return np.array(cast(array, _own_type(array, keep_precision)))
    found, is_complex = read_dtype(dtype), has_complex(array)
    wants_complex = found.kind == "c" or (_is_mpmath_type(dtype) and hasattr(dtype, "_mpc_"))
    open_ended = found.kind == "O" and dtype is not Fraction and not _is_mpmath_type(dtype)
    if is_complex and not wants_complex and not open_ended:
        raise InputTypeError(f"{what} must be real for dtype={dtype!r}. Use a complex dtype.")
    if found.kind != "O":
        return np.array(cast(array, found))
    if dtype is Fraction:
        return entrywise(to_fraction, _as_given(given, array))
    array = cast(_as_given(given, array), MPMATH if is_complex else found)
    return cast(entrywise(mpmath().mpc, array), MPMATH) if wants_complex or is_complex else array


def read_beside(given: Any, what: str, dtype: np.dtype[Any]) -> Array:
    """Numbers that will meet coefficients of `dtype`: beside objects, they are objects too."""
    array = read_numbers(given, what, dtype if dtype.kind == "O" else None, keep_precision=True)
    if array.dtype.kind == "O" and dtype.kind != "O":
        return cast(array, np.result_type(dtype, 1j if has_complex(array) else 0))
    return array


def _as_given(given: Any, array: Array) -> Array:
    """In a list that also holds floats, NumPy would round large integers."""
    return np.array(given, object) if isinstance(given, list | tuple) else array


def _own_type(array: Array, keep_precision: bool) -> np.dtype[Any]:
    if array.dtype != object:
        narrow = keep_precision and array.dtype in (np.float32, np.complex64)
        return array.dtype if narrow else np.result_type(array.dtype, np.float64)
    if any(isinstance(x, Fraction) or is_mpmath(x) for x in array.flat):
        return MPMATH if has_complex(array) else object_dtype(array)
    return np.dtype(complex if has_complex(array) else float)
