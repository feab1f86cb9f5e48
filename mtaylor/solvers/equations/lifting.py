"""Raises the solution of a system from floats to polynomials, degree by degree.

If u is right below degree k, the terms of degree k in F(u, q) are -J times those that u lacks,
where J is the Jacobian at the values. So one factorisation serves every degree.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.promotion import unify
from mtaylor.algebra.polys.storage import Array
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.solvers.equations.batch_newton import Lockstep
from mtaylor.solvers.equations.per_point import by_lane, each_lane, from_lanes
from mtaylor.solvers.equations.systems import EquationSystem, RecordedSystem
from mtaylor.space.space import with_limits

_LARGE = 300  # coefficients; from here it pays to run F at the lowest order that will do

Solve = Callable[[Array], Array]
"""J⁻¹ along the last axis of an array whose first axis is the lanes."""


def _solver(
    ring: Ring, system: EquationSystem, u: Array, q: Array, transposed: bool = False
) -> Solve:
    if ring.lanes is not None and Lockstep.suits(system, u):
        inverses = Lockstep(system, ring.lanes, u.shape[1], q).inverses(u)
        if inverses is not None:
            right = inverses if transposed else np.swapaxes(inverses, -1, -2)
            return lambda b: (b.reshape(len(b), -1, b.shape[-1]) @ right).reshape(b.shape)
    factors = each_lane(ring, system.linearised, u, q)
    if len(factors) == 1:
        return lambda b: factors[0].solve(b, transposed)
    return lambda b: np.stack([f.solve(x, transposed) for f, x in zip(factors, b, strict=True)])


def _truncated(operands: Sequence[Taylor], order: int) -> list[Taylor]:
    ring = operands[0]._ring
    limits = [*ring.monomials.limits, (tuple(range(ring.space.n)), order)]
    low = make_ring(with_limits(ring.space, limits), ring.dtype, ring.lanes)
    return [Taylor._wrap(storage.convert(ring, t._data, low), low) for t in operands]


def _raise_degrees(
    defect: Callable[..., Any], x: Taylor, others: Sequence[Taylor], solve: Solve, closed: bool
) -> Taylor:
    """The x with ``defect(x, *others) = 0``. A `closed` defect reads no other polynomials."""
    k = 0
    while (k := k + 1) <= x._ring.monomials.order:  # x gains the variables that `defect` reads
        truncate = closed and x._ring.space.size > _LARGE
        operands = _truncated([x, *others], max(k, 2)) if truncate else [x, *others]
        ring, (data, _) = unify(defect(*(t.copy() for t in operands)), operands[0])
        support, degree = storage.extent(ring, data)
        if degree < k:
            continue
        dense = storage.to_dense(ring, data, k, support)
        step, block = np.zeros_like(dense), ring.monomials.local(support).block(k)
        with np.errstate(all="ignore"):
            terms = solve(np.moveaxis(dense[..., block], (-2, -1), (0, 1)))
        step[..., block] = np.moveaxis(terms, (0, 1), (-2, -1))
        ring = x._ring if truncate else ring
        x = x - Taylor._wrap(storage.from_dense(ring, step, k, support), ring)
    return x


def lift_root(system: EquationSystem, start: Any, q: Any) -> Taylor:
    """The solution, where q or what the system reads beside it is a `Taylor`."""
    outside = [] if system.outside is None else [system.outside]
    ring, (_, q, *_), (starts, values, *_) = by_lane(start, q, *outside)
    roots, done = starts, np.zeros(len(starts), bool)
    if ring.lanes is not None and system.guess is None and Lockstep.suits(system, starts):
        roots, done = Lockstep(system, ring.lanes, starts.shape[1], values).roots(starts)

    def finish(root: Array, is_done: bool, start: Array, q: Array) -> Array:
        return root if is_done else system.solve(start, q)

    roots = np.array(each_lane(ring, finish, roots, done, starts, values))
    if system.outside is not None and not outside:  # the solve has come upon it
        return lift_root(system, start, q)
    u = from_lanes(ring, roots)
    if not ring.monomials.order or not (outside or storage.extent(ring, q._data)[1]):
        return u
    solve, closed = _solver(ring, system, roots, values), isinstance(system, RecordedSystem)
    return _raise_degrees(system.equations, u, [q], solve, closed)


def lift_linear(system: RecordedSystem, transposed: bool, u: Any, q: Any, b: Any) -> Taylor:
    """The x with J(u, q) x = b, or with the transpose of J, for each row of b."""
    ring, operands, (roots, values, right) = by_lane(u, q, b)
    solve = _solver(ring, system, roots, values, transposed)

    def defect(x: Any, u: Any, q: Any, b: Any) -> Any:
        return system.times(u, q, x, transposed) - b

    return _raise_degrees(defect, from_lanes(ring, solve(right)), operands, solve, True)
