"""How solvers fail, and which failures only mean that a trial step went too far."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.errors import InputError, InputTypeError, MTaylorError


class ConvergenceError(MTaylorError, RuntimeError):
    """A solver found no solution, or one whose Jacobian is singular, so it has no derivatives.

    `implicit`, `fixed_point` and `sensitivities` raise it, and so does `solve_ivp` inside a driver.
    An objective may raise it to ask `minimize` for a shorter step. It is a ``RuntimeError``.

    Examples
    --------
    >>> try:
    ...     mt.implicit(lambda u, p: u**2 + p, 1.0, 1.0)
    ... except mt.ConvergenceError:
    ...     print("no real root")
    no real root
    """

    __module__ = "mtaylor"


CANNOT_RECORD = TypeError, AttributeError
"""A function that raises these in a recording may need Taylor numbers, or read some from outside.

It is then run on Taylor numbers, where a fault of its own raises them again.
"""


def is_outside(error: Exception) -> bool:
    """Whether an error only says that a point is outside the domain, as ``LinAlgError`` does."""
    refusal = isinstance(error, ArithmeticError | ValueError | ConvergenceError)
    return refusal and not isinstance(error, InputError | InputTypeError)


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or None outside the domain: where it is not finite, or the function says so."""
    try:
        found = function(*arguments)
    except Exception as error:
        if is_outside(error):
            return None
        raise
    return found if is_finite(found) else None


def is_finite(a: Any) -> bool:
    """Whether all entries of a dense or sparse array are."""
    return bool(np.isfinite(a.data if hasattr(a, "nnz") else a).all())
