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
