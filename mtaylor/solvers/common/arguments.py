"""Checks of the arguments that the solvers share, and of what the user's functions return."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.calls.user_calls import call_function
from mtaylor.algebra.number.variables import read_point
from mtaylor.algebra.protocol.numeric import Numeric
from mtaylor.errors import InputError, InputTypeError, UnsupportedError


def require_function(f: Any, name: str) -> None:
    if not callable(f):
        raise InputTypeError(f"{name} must be a function; got {f!r}.")


def require_float64(x: Any, what: str) -> None:
    if x.dtype != np.float64:
        raise UnsupportedError(
            f"{what} has dtype {x.dtype}, but the solvers work in float64. Convert it, and split "
            "complex numbers into their real and imaginary parts."
        )


def read_start(x0: Any, solver: str) -> Any:
    """A first guess of plain, finite numbers."""
    start = read_point(x0)
    if isinstance(start, Numeric):
        raise no_derivatives(solver)
    require_float64(start, "x0")
    if not np.isfinite(start).all():
        raise InputError(f"x0 must be finite; got {x0!r}.")
    return start


def no_derivatives(solver: str) -> UnsupportedError:
    return UnsupportedError(
        f"mt.{solver} works on plain numbers, so it would drop the derivatives that x0, args or "
        "the function carry. Use mt.implicit to differentiate a solution."
    )


def merged_options(options: dict[str, Any]) -> dict[str, Any]:
    """Bare keywords together with those in SciPy's ``options=``."""
    bare = dict(options)
    inner = bare.pop("options", None) or {}
    if not isinstance(inner, dict):
        raise InputTypeError(f"options must be a dict; got {inner!r}.")
    if twice := sorted(bare.keys() & inner.keys()):
        raise InputError(f"{twice[0]} is given both as a keyword and in options. Give it once.")
    for name in ("jac", "hess", "hessp"):
        if bare.pop(name, None) is not None:
            raise InputError(f"The derivatives come from the function itself. Leave out {name}=.")
    return bare | inner


def _has_truth_values(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return any(map(_has_truth_values, result))
    dtype = getattr(result, "dtype", None)
    if isinstance(result, np.ndarray) and dtype == np.object_:
        return any(map(_has_truth_values, result.flat))
    return isinstance(result, bool) or dtype == np.bool_


def refusing_comparisons(f: Callable[..., Any], what: str) -> Callable[..., Any]:
    """f, with an error where it returns truth values, which a solver would take for 0 and 1."""

    def checked(*arguments: Any) -> Any:
        if _has_truth_values(result := f(*arguments)):
            raise InputError(
                f"{what} returned True or False, not a number. Return the difference of the two "
                "sides: a - b in place of a == b or a >= b."
            )
        return result

    return checked


def flat_residual(f: Callable[..., Any], u: Any, shape: tuple[int, ...], args: Any) -> Any:
    """``f(u, *args)`` for a flat u, with one equation for each unknown."""
    found = call_function(refusing_comparisons(f, "The residual"), u.reshape(shape), args)
    if np.size(found) != u.size:
        raise InputError(
            f"There must be one equation for each of the {u.size} unknowns, but the function "
            f"returned shape {np.shape(found)}. Give the first guess the shape of the solution; "
            "for least squares, use mt.minimize."
        )
    return np.reshape(found, -1)
