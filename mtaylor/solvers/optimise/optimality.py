"""A second opinion on the point where an optimiser stopped.

One that has met the edge of the domain may take its short steps for convergence. So the point is
tested by walking downhill from it, along the constraints that are active.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from mtaylor.algebra.polys.storage import Array
from mtaylor.solvers.optimise.problems import MinimisationProblem, Point

_ACTIVE = 1e-7  # a constraint that is this near, relative to the point, may hold it back
_ROUNDING = 1e-13  # of an objective, relative to its value
MAX_ENTRIES = 10**6  # of a dense matrix


class Finding(NamedTuple):
    """`better` is a lower point. `at_edge` says that the way down leads out of the domain."""

    stationary: bool = False
    better: Point | None = None
    at_edge: bool = False


def _reach(problem: MinimisationProblem, x: Array) -> Any:
    return _ACTIVE * np.maximum(abs(x), min(1.0, abs(problem.start).max() or 1))


def at_bounds(problem: MinimisationProblem, x: Array) -> tuple[Array, Array]:
    """Which entries are at their lower bounds, and which at their upper ones."""
    return x - problem.lower <= _reach(problem, x), problem.upper - x <= _reach(problem, x)


def reduced_gradient(problem: MinimisationProblem, point: Point) -> tuple[Array, Array]:
    """The gradient of the Lagrangian, and the constraints' multipliers that make it least."""
    x, gradient = point.x, point.gradient
    low, high = at_bounds(problem, x)
    if not problem.constraints:
        return np.where((low & (gradient > 0)) | (high & (gradient < 0)), 0, gradient), np.zeros(0)
    normals = sparse.vstack([point.normals(), sparse.eye_array(len(x))], "csr")
    values, (lower, upper) = point.constraint_values(), constraint_limits(problem)
    margin = (abs(normals) @ _reach(problem, x))[: len(values)]
    low = np.concatenate([(values - lower <= margin) | (lower == upper), low])
    high = np.concatenate([(upper - values <= margin) | (lower == upper), high])
    lengths = np.sqrt(normals.multiply(normals).sum(axis=1))
    active, multipliers = np.flatnonzero((low | high) & (lengths > 0)), np.zeros(len(low))
    if len(active) and (size := np.linalg.norm(gradient)):
        matrix = (sparse.diags_array(1 / lengths[active]) @ normals[active]).T
        signs = np.where(high[active], -np.inf, 0), np.where(low[active], np.inf, 0)
        if len(x) * len(active) <= MAX_ENTRIES:
            fit = optimize.lsq_linear(matrix.toarray(), gradient / size, signs, "bvls")
        else:
            fit = optimize.lsq_linear(matrix, gradient / size, signs, lsmr_tol=1e-12)
        multipliers[active] = fit.x * size / lengths[active]
    return gradient - normals.T @ multipliers, multipliers[: len(values)]


def constraint_limits(problem: MinimisationProblem) -> tuple[Array, Array]:
    """The lower and the upper limits of `Point.constraint_values`."""
    lower = np.concatenate([[], *(c.lower for c in problem.constraints)])
    return lower, np.concatenate([[], *(c.upper for c in problem.constraints)])


def gain_unit(point: Point, first: Point) -> float:
    """What a fall of the objective is relative to: its size, or near 0 its fall so far."""
    return max(abs(point.value), min(1.0, abs(first.value - point.value)))


def _walk(
    problem: MinimisationProblem, start: Point, direction: Array, multipliers: Array, gain: float
) -> Finding:
    """Take ever longer steps, until the Lagrangian rises or the domain ends."""

    def height(point: Point) -> float:
        return point.value - float(multipliers @ point.constraint_values())

    def broken(point: Point) -> Any:
        """Whether a constraint that was not active has been crossed."""
        (lower, upper), values = constraint_limits(problem), point.constraint_values()
        return (((values < lower - 1e-9) | (values > upper + 1e-9)) & (multipliers == 0)).any()

    # Stop just short of the bounds, where slopes are often infinite.
    room = [(limit - start.x) * (1 - 1e-9) for limit in (problem.lower, problem.upper)]
    direction = direction / abs(direction).max() * (abs(start.x).max() or 1.0)
    best, inside, outside = start, 4.0**-26, np.inf
    while inside < 4.0**11 and outside - inside > 1e-6 * inside:  # past the edge, bisect
        length = min(4 * inside, (inside + outside) / 2)
        point = problem.look(start.x + np.clip(length * direction, *room))
        if point is None:
            outside = length
        elif broken(point) or height(point) > height(best) + _ROUNDING * abs(best.value):
            outside = np.inf
            break
        else:
            best, inside = min(best, point, key=height), length
    return Finding(
        better=best if height(start) - height(best) > gain else None, at_edge=outside < np.inf
    )


def examine(problem: MinimisationProblem, point: Point, first: Point, tolerance: float) -> Finding:
    """What is true of `point`, in a run from `first`. Gains below `tolerance` do not count."""
    slope, multipliers = reduced_gradient(problem, point)
    steepest, unit = abs(slope).max(), min(1.0, abs(first.gradient).max())
    flat = steepest <= 1e-6 * max(unit, abs(point.gradient).max() if problem.constraints else 0)
    if not steepest or (flat and problem.constraints):
        return Finding(stationary=True)
    gain = tolerance * gain_unit(point, first)
    finding = _walk(problem, point, -slope, multipliers, gain)
    if flat and not finding.better:  # a small slope alone would pass -log(x) for large x
        return Finding(stationary=True)
    if finding.better or finding.at_edge or problem.constraints:
        return finding
    # A smooth minimum, as far as rounding can tell: Newton's step would gain nothing.
    along = slope / np.linalg.norm(slope)
    curvature = along @ problem.hessian_times(point.x, along)
    return Finding(stationary=bool(slope @ slope <= curvature * _ROUNDING * abs(point.value)))
