"""A minimisation problem as SciPy's optimisers see it: defined at every point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import InputError
from mtaylor.solvers.common.failures import attempt
from mtaylor.solvers.optimise.constraints import Linear, read_constraint
from mtaylor.solvers.optimise.objectives import FlatFunction

MAX_DENSE = 200  # variables
_MAX_MISSES = 100  # trial points in a row


class Point(NamedTuple):
    """A point of the domain, with the objective, each constraint, and their derivatives."""

    x: Array
    value: float
    constraints: list[Array]
    gradient: Any = None
    jacobians: Any = None

    def constraint_values(self) -> Array:
        """Those of all constraints, end to end."""
        return np.concatenate([[], *self.constraints])

    def normals(self) -> Any:
        """The Jacobian of `constraint_values`, which is sparse."""
        rows = [sparse.csr_array((0, len(self.x))), *map(sparse.csr_array, self.jacobians)]
        return sparse.vstack(rows, "csr")


class MinimisationProblem:
    """Outside the domain, the objective is so high that the optimiser takes a shorter step."""

    strayed = False  # whether any run has left the domain

    def __init__(
        self, f: Any, x0: Array, args: Any, bounds: Any, constraints: list[Any], is_sparse: bool
    ) -> None:
        self.bounds, self.is_sparse = bounds, is_sparse
        self.lower: Any = -np.inf if bounds is None else bounds.lb
        self.upper: Any = np.inf if bounds is None else bounds.ub
        self.start = np.clip(x0.ravel(), self.lower, self.upper)
        x0 = self.start.reshape(x0.shape)
        self._function = FlatFunction(f, x0, args)
        if np.size(value := self._function(self.start)) != 1:
            raise InputError(
                f"The objective must return one number; got shape {value.shape}. To fit "
                "residuals r, return np.sum(r**2)."
            )
        self.constraints = [read_constraint(given, x0, is_sparse) for given in constraints]

    def look(self, x: Array, slopes: bool = True) -> Point | None:
        """None outside the domain. With `slopes`, first derivatives must exist too."""
        functions: list[Any] = [self._function, *(c.value for c in self.constraints)]
        count = len(functions)
        if slopes:
            functions += [self._function.gradient, *(c.jacobian for c in self.constraints)]
        x, found = np.array(x, float), []
        for function in functions:
            found.append(attempt(function, x))
            if found[-1] is None or not np.isfinite(x).all():
                return None
        point = Point(x, found[0].item(), found[1:count])
        return (
            point._replace(gradient=found[count].ravel(), jacobians=found[count + 1 :])
            if slopes
            else point
        )

    def first_point(self, needs_slopes: bool) -> Point | None:
        """The start, or if slopes are infinite on a bound there, a point just inside."""
        margin = 1e-6 * np.minimum(self.upper - self.lower, 1)
        inside = np.clip(self.start, self.lower + margin, self.upper - margin)
        return self.look(self.start) or self.look(inside) or self.look(self.start, needs_slopes)

    def begin(self, start: Point, slopes: bool, finite: bool) -> None:
        """Prepare a run. With `finite`, the method cannot digest an infinite objective."""
        self._slopes, self._finite, self._ceiling = slopes, finite, start.value
        self._seen: tuple[bytes, Point | None] = (start.x.tobytes(), start)
        self.best = self._latest = start
        self._misses = 0

    def _visit(self, x: Array) -> Point | None:
        if (key := np.asarray(x, float).tobytes()) != self._seen[0]:
            point = self.look(x, self._slopes)
            self._seen = key, point
            if point is None:
                self.strayed, self._misses = True, self._misses + 1
                if self._misses > _MAX_MISSES:
                    raise FloatingPointError("every step leaves the domain.")
            else:
                self._latest, self._misses = point, 0
                self.best = min(self.best, point, key=lambda p: (self.violation(p), p.value))
                if self.constraints:  # then the objective may rise on the way
                    self._ceiling = max(self._ceiling, point.value)
        return self._seen[1]

    def violation(self, point: Point) -> float:
        """By how much the worst constraint is broken, relative to its limit if that is over 1."""
        pairs = [(point.x, self), *zip(point.constraints, self.constraints, strict=True)]
        nearest = [(value, np.clip(value, c.lower, c.upper)) for value, c in pairs]
        return max(float(np.max(abs(a - b) / np.maximum(abs(b), 1), initial=0)) for a, b in nearest)

    def _wall(self, x: Array) -> tuple[float, Array]:
        """A value above all iterates, and a slope that makes a line search fall well short of x."""
        step = np.nan_to_num(x - self.best.x)
        slope = 1.0 if self.best.gradient is None else np.linalg.norm(self.best.gradient)
        value = self._ceiling + 1e-8 * abs(self._ceiling) + slope * np.linalg.norm(step)
        return float(value), np.nan_to_num(4 * (value - self.best.value) * step / (step @ step))

    def value(self, x: Array) -> float:
        point = self._visit(x)
        return point.value if point else self._wall(x)[0] if self._finite else np.inf

    def gradient(self, x: Array) -> Any:
        point = self._visit(x)
        if point is None and self._finite:
            return self._wall(x)[1]
        return (point or self._latest).gradient.copy()

    def _curvature(self, compute: Callable[[], Any], x: Array) -> Any:
        """A Hessian, or zeros where it does not exist, so that the step follows the gradient."""
        found = attempt(compute)
        if found is None:
            found = sparse.csr_array((len(x), len(x)))
            return found if self.is_sparse else found.toarray()
        return found if self.is_sparse else found.reshape(len(x), len(x))

    def hessian(self, x: Array) -> Any:
        return self._curvature(lambda: self._function.hessian(x, sparse=self.is_sparse), x)

    def hessian_times(self, x: Array, v: Array) -> Any:
        found = attempt(self._function.hvp, x, np.asarray(v, float).ravel())
        return np.zeros(len(x)) if found is None else found.ravel()

    def _constraint(self, i: int, rows: Any, x: Array) -> Any:
        return (self._visit(x) or self._latest).constraints[i][rows].copy()

    def _jacobian(self, i: int, rows: Any, x: Array) -> Any:
        return (self._visit(x) or self._latest).jacobians[i][rows].copy()

    def weighted_hessian(self, constraint: Any, x: Array, weights: Array) -> Any:
        return self._curvature(lambda: constraint.hessian(x, weights), x)

    def scipy_constraints(self, second_order: bool) -> list[Any]:
        """Methods of first order want equalities and inequalities apart, and no other options."""
        found = []
        for i, c in enumerate(self.constraints):
            equal, limited = c.lower == c.upper, np.isfinite(c.lower) | np.isfinite(c.upper)
            for rows in [slice(None)] if second_order else [equal, limited & ~equal]:
                limits = c.lower[rows], c.upper[rows]
                options: dict[str, Any] = {"keep_feasible": c.keep_feasible} if second_order else {}
                if not limits[0].size:
                    continue
                if isinstance(c, Linear):
                    found.append(optimize.LinearConstraint(c.matrix[rows], *limits, **options))
                    continue
                if self._slopes:
                    options["jac"] = functools.partial(self._jacobian, i, rows)
                if second_order:
                    options["hess"] = functools.partial(self.weighted_hessian, c)
                value = functools.partial(self._constraint, i, rows)
                found.append(optimize.NonlinearConstraint(value, *limits, **options))
        return found
