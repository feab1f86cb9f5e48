"""A test of second order for a supposed minimum, which does not depend on the variables' units.

A small gradient also passes a maximum, a variable in large units, and a slope that flattens out
without end. So Newton's step and a direction of negative curvature are tried, along the active
constraints, for as long as either leads to a lower point.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from mtaylor.algebra.polys.storage import Array
from mtaylor.solvers.common.newton import probe_weights
from mtaylor.solvers.optimise.constraints import Linear
from mtaylor.solvers.optimise.optimality import (
    MAX_ENTRIES,
    at_bounds,
    constraint_limits,
    gain_unit,
    reduced_gradient,
)
from mtaylor.solvers.optimise.problems import MAX_DENSE, MinimisationProblem, Point

_GAIN, _LAST_GAIN = 1e-9, 1e-15  # relative: the least that is worth a first step, and a later one
_MAX_STEPS, _KRYLOV_SIZE = 60, 30
_FAR = 1e50  # times the size of the start


class _Model:
    """The Lagrangian about a point, in the free variables, each divided by its size."""

    def __init__(self, problem: MinimisationProblem, point: Point) -> None:
        self._problem, self._point, x = problem, point, point.x
        self._multipliers = reduced_gradient(problem, point)[1]
        self._active = (self._multipliers != 0) | np.equal(*constraint_limits(problem))
        slope = point.gradient - point.normals().T @ self._multipliers
        low, high = at_bounds(problem, x)
        self._free = ~((low & (slope > 0)) | (high & (slope < 0)) | (low & high))
        size = np.maximum(abs(x), abs(problem.start))[self._free]
        self._scale = np.where(size, size, 1)
        self._slope = self._scale * slope[self._free]
        self.is_usable = self._free.any() and len(size) * self._active.sum() <= MAX_ENTRIES

    def _normals(self, point: Point) -> tuple[Array, Array]:
        """Those of the active constraints as rows of size 1, and the sizes that they had."""
        rows = np.zeros((0, len(self._scale)))
        if self._active.any():
            whole = point.normals()[np.flatnonzero(self._active)].toarray()
            rows = whole[:, self._free] * self._scale
        sizes = abs(rows).max(axis=1)
        sizes = np.where(sizes, sizes, 1)
        return rows / sizes[:, None], sizes

    def _unscaled(self, step: Array) -> Array:
        whole = np.zeros(len(self._free))
        whole[self._free] = self._scale * step
        return whole

    def _projected(self) -> tuple[Array, Array]:
        """Rows that span the steps to try, and the Hessian in them. Many variables get a few."""
        problem, x = self._problem, self._point.x
        ends = np.cumsum([len(c.lower) for c in problem.constraints], dtype=int)
        bends = [
            problem.weighted_hessian(c, x, weights)
            for c, weights in zip(
                problem.constraints, np.split(self._multipliers, ends), strict=False
            )
            if weights.any() and not isinstance(c, Linear)
        ]
        hessian = problem.hessian(x) if len(x) <= MAX_DENSE else None

        def times(step: Array) -> Array:
            v = self._unscaled(step)
            found = problem.hessian_times(x, v) if hessian is None else hessian @ v
            return np.asarray(self._scale * (found - sum(b @ v for b in bends))[self._free])

        n, normals = len(self._scale), self._normals(self._point)[0]
        if hessian is not None:
            basis = linalg.null_space(normals).T if len(normals) else np.eye(n)
            return basis, basis @ np.reshape([times(v) for v in basis], basis.shape).T
        known = linalg.orth(normals.T).T if len(normals) else normals
        fixed, queue = len(known), [self._slope, probe_weights(n)]
        products: list[Array] = []
        while queue and len(products) < _KRYLOV_SIZE:
            size = np.linalg.norm(v := queue.pop(0))
            for _ in range(2):
                v = v - known @ v @ known
            if np.linalg.norm(v) > 1e-10 * size:
                known = np.vstack([known, v / np.linalg.norm(v)])
                products.append(times(known[-1]))
                queue.append(products[-1])
        return known[fixed:], known[fixed:] @ np.reshape(products, (-1, n)).T

    def _directions(self, gain: float) -> Iterator[Array]:
        """Newton's step if it promises `gain`, then down the flat axes, then the concave ones."""
        basis, hessian = self._projected()
        if not len(basis) or not np.isfinite(hessian).all():
            return
        units = np.ones(len(basis))
        for _ in range(8):  # equilibration, so that no curvature is lost beside a larger one
            rows = abs(hessian * units * units[:, None]).max(axis=1)
            units /= np.sqrt(np.where(rows, rows, 1))
        curvatures, axes = np.linalg.eigh(hessian * units * units[:, None])
        axes = (axes.T * units) @ basis
        slopes, bent = axes @ self._slope, abs(curvatures) > 1e-12
        newton = np.where(bent, -slopes / abs(curvatures), 0)
        if -newton @ slopes > gain:
            yield newton @ axes
        down = np.where(curvatures < -1e-8, probe_weights(len(axes)), 0) @ axes
        for direction in (np.where(bent, 0, -slopes) @ axes, down, -down):
            if direction.any():
                yield direction / abs(direction).max()

    def _reach(self, step: Array) -> Point | None:
        """The point after a step, brought back onto the active constraints."""
        problem, x = self._problem, self._point.x
        for _ in range(8):
            x = np.clip(x + self._unscaled(step), problem.lower, problem.upper)
            if (point := problem.look(x)) is None:
                return None
            normals, sizes = self._normals(point)
            moved = point.constraint_values() - self._point.constraint_values()
            error = -moved[self._active] / sizes
            if (abs(error) <= 1e-13).all():
                allowed = problem.violation(self._point) + 1e-10
                return point if problem.violation(point) <= allowed else None
            if not np.isfinite(error).all() or not np.isfinite(normals).all():
                return None
            step = np.linalg.lstsq(normals, error)[0]
        return None

    def _gain(self, point: Point | None) -> float:
        """The fall of the objective, less what a drift off the constraints has bought."""
        if point is None:
            return -np.inf
        moved = point.constraint_values() - self._point.constraint_values()
        return self._point.value - point.value + min(0.0, float(self._multipliers @ moved))

    def lower_point(self, gain: float) -> Point | None:
        """Each step is shortened until it gains that much, then lengthened while it gains more."""
        for step in self._directions(gain):
            for _ in range(20):
                if abs(step).max() < 1e-12:
                    break
                if self._gain(best := self._reach(step)) > gain:
                    for longer in 4.0 ** np.arange(1, 9):
                        if not self._gain(further := self._reach(longer * step)) > self._gain(best):
                            break
                        best = further
                    return best
                step = step / 4
        return None


def has_run_away(problem: MinimisationProblem, point: Point) -> bool:
    """Whether the point is so far from the start that the objective must have no minimum."""
    return bool(abs(point.x).max() > _FAR * max(1.0, abs(problem.start).max()))


def descend(
    problem: MinimisationProblem, start: Point, first: Point, in_doubt: bool = False
) -> Point:
    """The lowest point that is found from `start`, in a run from `first`; it may be `start`."""
    point, least = start, _LAST_GAIN if in_doubt else _GAIN
    for _ in range(_MAX_STEPS):
        share = least if point is start else _LAST_GAIN
        gain = share * gain_unit(point, first)
        if has_run_away(problem, point) or not (model := _Model(problem, point)).is_usable:
            break
        if (lower := model.lower_point(gain)) is None:
            break
        point = lower
    return point
