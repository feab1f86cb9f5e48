"""Slopes of a function of several variables, from its values on plain numbers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.calls.user_calls import call_function
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dtypes import read_numbers
from mtaylor.checks.step_search import complex_slope, real_slope
from mtaylor.directional.accuracy import AccuracyWarning
from mtaylor.errors import UnsupportedError, warn

Function = Callable[..., Any]

_NEGLIGIBLE = 1e-15  # a complex step below this is meant to leave no truncation error


def read_floats(given: Any, what: str) -> Array:
    """Differences are taken in floating point, even of fractions."""
    found = read_numbers(given, what)
    return np.real_if_close(found.astype(complex), 1e-300) if found.dtype == object else found


def value_at(f: Function, x: Array, args: Any) -> Array:
    """f on plain numbers. Both sides are copied, since f may reuse its arrays."""
    return read_floats(call_function(f, x.copy()[()], args), "The function's result")


def shifted(x: Array, variable: int, step: Any) -> Array:
    """A copy of x with a real or imaginary step added to one entry."""
    moved = x.astype(np.result_type(x, step))
    moved.flat[variable] += step
    return moved


def _value_beside(f: Function, x: Array, args: Any, variable: int, here: Array, step: Any) -> Array:
    """f at a step of our choosing; NaN if that leaves its domain."""
    try:
        return value_at(f, shifted(x, variable, step), args)
    except (ValueError, ArithmeticError):
        return np.full_like(here, np.nan)


def searched_slopes(f: Function, x: Array, central: bool, args: Any) -> Any:
    """The Jacobian by differences, with a step that is found for each variable."""
    here = value_at(f, x, args)
    with np.errstate(all="ignore"):
        found = [
            real_slope(functools.partial(_value_beside, f, x, args, i, here), entry, here, central)
            for i, entry in enumerate(x.flat)
        ]
    if doubted := [i for i, (_, believed) in enumerate(found) if not believed]:
        warn(
            f"Differences with different steps disagree in variable {doubted[0]}, so its slope "
            "may be wrong: the function is noisy or not smooth here. Give step, or use "
            "mt.jacobian.",
            AccuracyWarning,
        )
    return as_jacobian([np.where(np.isfinite(here), slope, np.nan) for slope, _ in found], x)


def as_jacobian(columns: list[Array], x: Array) -> Any:
    """The slopes in each entry of x, shaped as ``mt.jacobian`` shapes them."""
    return np.stack(columns, axis=-1).reshape(columns[0].shape + x.shape)[()]


def complex_slopes(f: Function, x: Array, steps: Array, args: Any) -> tuple[Array, Any, bool]:
    """The value, the slopes where it is finite, and whether some slope has no limit."""
    value = value_at(f, x, args)
    if x.dtype.kind == "c" or value.dtype.kind == "c":
        raise UnsupportedError(
            "The complex step needs a real function at a real point. Use mt.jacobian or "
            "mt.finite_difference."
        )

    def along(variable: int, step: Any) -> Array:
        return value_at(f, shifted(x, variable, step), args)

    columns, singular = [], False
    for i, h in enumerate(steps):
        if abs(h) < _NEGLIGIBLE:
            slope, diverges = complex_slope(functools.partial(along, i), h)
        else:
            slope, diverges = along(i, 1j * h).imag / h, np.zeros(value.shape, bool)
        singular |= bool((diverges & np.isfinite(value)).any())
        columns.append(np.where(np.isfinite(value) & ~diverges, slope, np.nan))
    return value, as_jacobian(columns, x), singular
