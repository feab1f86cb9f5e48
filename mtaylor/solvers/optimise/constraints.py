"""SciPy's forms of bounds and constraints as ``lower <= c(x) <= upper``, for a flat x."""

from typing import Any

import numpy as np
from scipy import optimize, sparse

from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import InputError, InputTypeError
from mtaylor.solvers.common.arguments import require_function
from mtaylor.solvers.optimise.objectives import FlatFunction


def _limits(lower: Any, upper: Any, shape: tuple[int, ...], what: str) -> list[Array]:
    """Both limits, flat. Each may be given flat, or broadcast to `shape`."""
    size, found = int(np.prod(shape)), []
    for limit in (lower, upper):
        try:
            given = np.asarray(limit, float)
            given = given.reshape(shape) if given.size == size else given
            found.append(np.broadcast_to(given, shape).flatten())
        except ValueError:
            raise InputError(
                f"The limits of {what} must fit shape {shape}, and be numbers; got {limit!r}."
            ) from None
    if not (found[0] <= found[1]).all():
        raise InputError(
            f"Each lower limit of {what} must be a number no larger than its upper one."
        )
    return found


def read_bounds(bounds: Any, shape: tuple[int, ...]) -> Any:
    """Flat bounds from a ``Bounds``, one (lower, upper) pair for each entry, or one for all."""
    if bounds is None:
        return None
    if isinstance(bounds, optimize.Bounds):
        lower, upper = _limits(bounds.lb, bounds.ub, shape, "the bounds")
        keep = _limits(bounds.keep_feasible, 1, shape, "the bounds")[0]
        return optimize.Bounds(lower, upper, keep.astype(bool))
    try:
        pairs = np.array(bounds, object)
        if pairs.shape[-1:] != (2,):
            raise ValueError
        pairs = np.where(pairs == None, [-np.inf, np.inf], pairs).astype(float)  # noqa: E711
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a scipy.optimize.Bounds or (lower, upper) pairs; got {bounds!r}."
        ) from None
    return optimize.Bounds(*_limits(pairs[..., 0], pairs[..., 1], shape, "the bounds"))


class Linear:
    """A ``LinearConstraint``, whose matrix acts on the flattened point."""

    def __init__(self, given: Any, x0: Array, is_sparse: bool) -> None:
        matrix = sparse.csr_array(given.A, dtype=float)
        if matrix.shape[1] != x0.size:
            raise InputError(
                f"A LinearConstraint needs one column for each of the {x0.size} entries of x0; "
                f"got shape {matrix.shape}."
            )
        self.matrix = matrix if is_sparse else matrix.toarray()
        self.lower, self.upper = _limits(given.lb, given.ub, matrix.shape[:1], "a constraint")
        self.keep_feasible = given.keep_feasible

    def value(self, x: Array) -> Any:
        return self.matrix @ x

    def jacobian(self, x: Array) -> Any:
        return self.matrix


class Nonlinear:
    """A ``NonlinearConstraint``, with exact derivatives in place of its own."""

    def __init__(self, given: Any, x0: Array, is_sparse: bool, args: Any = ()) -> None:
        require_function(given.fun, "A constraint's fun")
        self._function = FlatFunction(given.fun, x0, args, "A constraint")
        self._is_sparse = is_sparse
        shape = np.shape(self._function(x0.ravel()))
        self.lower, self.upper = _limits(given.lb, given.ub, shape, "a constraint")
        self.keep_feasible = (
            np.ravel(given.keep_feasible) if np.ndim(given.keep_feasible) else given.keep_feasible
        )

    def value(self, x: Array) -> Any:
        return np.ravel(self._function(x))

    def jacobian(self, x: Array) -> Any:
        found = self._function.jacobian(x, sparse=self._is_sparse)
        return found if self._is_sparse else found.reshape(-1, len(x))

    def hessian(self, x: Array, weights: Array) -> Any:
        """The weighted sum of the Hessians of all entries."""
        return self._function.weighted_hessian(x, weights, self._is_sparse)


def listed(constraints: Any) -> list[Any]:
    """One constraint, several or None, as a list."""
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def read_constraint(given: Any, x0: Array, is_sparse: bool) -> Linear | Nonlinear:
    if isinstance(given, optimize.LinearConstraint):
        return Linear(given, x0, is_sparse)
    if isinstance(given, optimize.NonlinearConstraint):
        return Nonlinear(given, x0, is_sparse)
    if not isinstance(given, dict):
        raise InputTypeError(
            "A constraint must be a dict, a LinearConstraint or a NonlinearConstraint; "
            f"got {given!r}."
        )
    kind = str(given.get("type")).lower()
    if (
        kind not in ("eq", "ineq")
        or "fun" not in given
        or given.keys() - {"type", "fun", "args", "jac"}
    ):
        raise InputError(
            'A constraint dict needs "type" ("eq" for fun = 0, or "ineq" for fun >= 0) and "fun", '
            f'and may have "args"; got {given!r}.'
        )
    limited = optimize.NonlinearConstraint(given["fun"], 0, 0 if kind == "eq" else np.inf)
    args = given.get("args", ())
    return Nonlinear(limited, x0, is_sparse, tuple(args) if isinstance(args, list) else args)
