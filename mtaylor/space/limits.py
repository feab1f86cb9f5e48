"""The memory limit, and checks of whole-number arguments."""

import operator
import os
from typing import Any

from mtaylor.errors import InputError, InputTypeError, SizeError
from mtaylor.space.resources import usable_memory

MAX_COEFFICIENTS = 2**31 - 1  # tables hold 32-bit indices


def whole_number(value: Any, what: str, minimum: int = 0) -> int:
    """`value` as an int, or an error that calls it `what`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or getattr(value, "ndim", False):
        raise InputTypeError(f"{what} must be an integer, {minimum} or more; got {value!r}.")
    try:
        number = operator.index(value)
    except TypeError:
        raise InputTypeError(f"{what} must be an integer; got {value!r}.") from None
    if number < minimum:
        raise InputError(f"{what} must be {minimum} or more; got {number}.")
    return number


def from_environment(name: str) -> int | None:
    """The positive whole number in an environment variable, if it is set."""
    text = os.environ.get(name, "").strip()
    if not text:
        return None
    try:
        return whole_number(int(float(text)), name, 1)
    except (ValueError, OverflowError):
        raise InputError(f"{name} must be a positive number; got {text!r}.") from None


default_memory_limit = from_environment("MTAYLOR_MEMORY_LIMIT") or usable_memory() // 2
memory_limit = default_memory_limit


def too_large(what: str, size: int | str, nbytes: float | str) -> SizeError:
    """The error for `what`, of `size` coefficients a polynomial, that needs `nbytes`."""
    needed = nbytes if isinstance(nbytes, str) else f"{nbytes:.3g}"
    return SizeError(
        f"{what} has N = {size} coefficients for each polynomial and needs {needed} bytes; the "
        f"limits are {memory_limit:.3g} bytes and N < 2**31. Lower the order, limit variables "
        "with caps= or groups=, get one mixed partial with mt.derivative, or record the function "
        "with mt.trace. mt.set_memory_limit raises the limit on bytes."
    )


def check_bytes(what: str, size: int, nbytes: float) -> None:
    """Raise `SizeError` if `nbytes` is over the limit."""
    if nbytes > memory_limit:
        raise too_large(what, size, nbytes)
