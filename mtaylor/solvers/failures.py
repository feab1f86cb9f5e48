"""How solvers fail, and which failures only mean that a trial step went too far."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.errors import InputError, InputTypeError, MTaylorError


class ConvergenceError(MTaylorError, RuntimeError):
    """A solver found no solution, or one whose Jacobian is singular, so it has no derivatives."""


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or None outside the domain: where it is not finite, or the function says so."""
    try:
        found = function(*arguments)
    except (InputError, InputTypeError):
        raise
    except (ArithmeticError, ValueError, ConvergenceError):  # LinAlgError is a ValueError
        return None
    return found if is_finite(found) else None


def is_finite(a: Any) -> bool:
    """Whether all entries of a dense or sparse array are."""
    return bool(np.isfinite(a.data if hasattr(a, "nnz") else a).all())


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
