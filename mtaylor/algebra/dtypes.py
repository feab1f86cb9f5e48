"""The number types that coefficients can have."""

import numbers
from typing import Any

import numpy as np

from mtaylor.algebra.numeric import Numeric, drops_derivatives
from mtaylor.algebra.storage import Array
from mtaylor.errors import InputError, InputTypeError


def read_dtype(dtype: Any) -> np.dtype[Any]:
    """A ``dtype=`` argument."""
    try:
        found = np.dtype(dtype).newbyteorder("=")
    except TypeError:
        found = np.dtype(bool)
    if found.kind not in "fc" or found == np.float16:
        raise InputTypeError(f"dtype must be a real or complex floating type; got {dtype!r}.")
    return found


def read_numbers(given: Any, what: str, dtype: Any = None, keep_precision: bool = False) -> Array:
    """`given` as a new array of `dtype`.

    By default that is float64 or complex128, or the type of `given` where that is wider. With
    `keep_precision`, a narrower floating type stays too.
    """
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
    if array.dtype == object:
        array = array.astype(complex if any(complex(x).imag for x in entries) else float)
    if dtype is None:
        narrow = keep_precision and array.dtype in (np.float32, np.complex64)
        return array.astype(array.dtype if narrow else np.result_type(array.dtype, np.float64))
    if array.dtype.kind == "c" and read_dtype(dtype).kind != "c":
        raise InputTypeError(f"{what} must be real for dtype={dtype!r}. Use a complex dtype.")
    return array.astype(read_dtype(dtype))
