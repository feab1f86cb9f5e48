"""The simplified recurrence u ← u - P F(u, q) of Bischof and Griewank (1994), with no Jacobian.

The values are iterated first, on floats. Then they are held, and so is P, while the same
recurrence runs on the Taylor coefficients. Its limit solves F = 0 in every degree whatever P is,
so the derivatives of P are not needed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.calls.user_calls import coefficients_about
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.promotion import unify
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import Numeric, leader
from mtaylor.errors import RecordedValue, UnsupportedError
from mtaylor.kernel.ring import Ring
from mtaylor.solvers.common.failures import CANNOT_RECORD, ConvergenceError, attempt
from mtaylor.solvers.common.newton import EPSILON, probe_weights
from mtaylor.solvers.common.trials import no_warnings
from mtaylor.solvers.equations.per_point import by_lane, each_lane, from_lanes, one_lane
from mtaylor.solvers.equations.systems import Equations

Scaling = Callable[[Array], Array]
"""P times a vector, or times the columns of a matrix."""

_REMEDY = "Give a better u0 or preconditioner, or solve u - step(u, p) = 0 with mt.implicit."
_WINDOW = 8  # steps, at least, over which progress is judged
_VANISHED = 1e-32  # a change relative to the largest so far, for a limit of zero
_NUDGE = 1e-6  # relative; the iteration must undo a displacement of this size


def _noise(change: Callable[[Array], Array], x: Array, found: Array, seed: int) -> Array:
    """How far the last bits of x move its change, for the worst of the unknowns."""
    random, noise = np.random.default_rng(seed), np.zeros(x.shape)
    for _ in range(6):
        with no_warnings():
            other = attempt(change, x * (1 + EPSILON * random.integers(-16, 17, x.shape)))
        noise = noise if other is None else np.maximum(noise, abs(other - found))
    return np.asarray(noise.max(axis=0))


def _limit(change: Callable[[Array], Array], x: Array, degrees: Any, maxiter: int) -> Array:
    """Repeat x ← x - change(x), for x of shape (unknowns, lanes, terms) with these `degrees`.

    A coefficient has converged when its change is below its own rounding, or has stopped
    shrinking at the level of the rounding in `change`. A degree is held once it and all lower
    ones have converged. Where there are higher degrees, degree 0 is held from the start.
    """
    lowest, check, stalled = min(1, degrees[-1]), _WINDOW, np.zeros(x.shape, bool)
    largest = recent = np.zeros(x.shape)
    earlier = np.full(x.shape, np.inf)
    for count in range(maxiter + 1):
        found = change(x)
        step = np.where(degrees >= lowest, found, 0)
        size = abs(step)
        if not np.isfinite(size).all():
            what = "derivatives" if lowest else "iteration"
            raise ConvergenceError(
                f"The {what} diverged or left the domain after {count} steps. {_REMEDY}"
            )
        largest, recent = np.maximum(largest, size), np.maximum(recent, size)
        done = size <= np.maximum(2 * EPSILON * abs(x), _VANISHED * largest)
        if count == check:
            stalled |= recent >= earlier
            if (done | stalled)[..., degrees == lowest].all():
                allowed = np.minimum(32 * _noise(change, x, found, count), 4 * earlier)
                done |= stalled & (recent <= allowed)
            earlier, recent, check = recent, np.zeros(x.shape), count + max(_WINDOW, count // 8)
        x = x - step
        if done.all():
            return x
        lowest = degrees[~done.all(axis=(0, 1))][0]
    what = f"derivatives of degree {lowest}" if lowest else "iteration"
    raise ConvergenceError(
        f"The {what} did not converge in {maxiter} steps; the last change was "
        f"{size[..., degrees == lowest].max():.3g}. Raise maxiter, or give a better "
        "preconditioner."
    )


class Recurrence:
    """``precondition(u, q)`` gives P for plain values."""

    _outside: Taylor | None = None  # zero in the variables that F reads beside its arguments
    _takes_floats = True

    def __init__(
        self, equations: Equations, precondition: Callable[[Array, Array], Scaling], maxiter: int
    ) -> None:
        self._equations, self._precondition, self._maxiter = equations, precondition, maxiter

    def _on_constants(self, u: Array, q: Array) -> Any:
        """F on Taylor numbers that stand for plain ones."""

        def constant(z: Taylor) -> Any:
            return self._equations(z._constants(u), z._constants(q))

        return coefficients_about(constant, np.zeros(1, np.result_type(u, q)), 1, ())[1][:, 0]

    def _residual(self, u: Array, q: Array) -> Array:
        if self._takes_floats:
            try:
                found = self._equations(u.copy(), q.copy())
            except CANNOT_RECORD:
                self._takes_floats = False
        if not self._takes_floats:
            found = self._on_constants(u, q)
        if isinstance(found, Taylor):
            self._outside = found._constants(0)
            return one_lane(found)
        if isinstance(found, Numeric):
            raise RecordedValue(getattr(found, "_graph", None))
        return np.asarray(found)

    def _root(self, start: Array, q: Array) -> Array:
        first = last = np.zeros(0)  # the sizes of the residual's entries

        def change(x: Array) -> Array:
            nonlocal first, last
            r = self._residual(x.ravel(), q)
            first, last = first if first.size else abs(r), abs(r)
            return (self._precondition(x.ravel(), q)(r) if r.any() else r).reshape(x.shape)

        with no_warnings():
            u = _limit(change, start.reshape(-1, 1, 1), np.zeros(1, int), self._maxiter).ravel()
        # Large entries must not hide a small one that has kept its residual, unless as rounding.
        whole = max(first.max(), abs(u).max())
        own = np.maximum(1e-2 * first, 1e-8 * abs(u))
        if (left := last[last > np.clip(own, 1e-11 * whole, 1e-8 * whole)]).size:
            raise ConvergenceError(
                f"The iteration stopped where step still changes u by {left.max():.3g}, so the "
                f"preconditioner is singular or too small. {_REMEDY}"
            )
        return u

    def _contraction(self, u: Array, q: Array) -> Scaling:
        """P at a root. It must draw nearby points back, which it cannot if J is singular."""
        scaling, size = self._precondition(u, q), abs(u)

        def returns(scale: Any) -> bool:
            v = u + _NUDGE * scale * abs(probe_weights(len(u)))
            for _ in range(self._maxiter):
                v = v - scaling(self._residual(v, q))
                if not 1e-3 * _NUDGE < (distance := (abs(v - u) / scale).max()) < 1:
                    return bool(distance < 1)
            return False

        scales = [*dict.fromkeys([max(size.max(), 1), size.max() or 1]), np.where(size, size, 1)]
        with no_warnings():
            if not any(attempt(returns, scale) for scale in scales):
                raise ConvergenceError(
                    f"The iteration does not contract near the solution in {self._maxiter} steps, "
                    f"so its derivatives do not converge. It may be singular there. {_REMEDY}"
                )
        return scaling

    def _lift(self, u: Taylor, q: Taylor, scalings: list[Scaling]) -> Taylor:
        ring, (data, _) = unify(u, self._equations(u.copy(), q.copy()))

        def change(x: Array) -> Array:
            u = Taylor._wrap(storage.from_dense(ring, x), ring)
            found, (r, _) = unify(self._equations(u.copy(), q.copy()), u)
            if found.key != ring.key:
                raise UnsupportedError(
                    "step must give the same variables and order each time, or no degree settles."
                )
            return _scaled(ring, scalings, storage.to_dense(ring, r))

        degrees = storage.degrees(ring.monomials, ring.monomials.order)
        x = _limit(change, storage.to_dense(ring, data), degrees, self._maxiter)
        return Taylor._wrap(storage.from_dense(ring, x), ring)

    def solve(self, start: Any, q: Any) -> Any:
        """The limit from `start`: a `Taylor` if q or anything else that F reads is one."""
        if leader(start, q) is None and self._outside is None:
            root = self._root(start, q)
            return root if self._outside is None else self.solve(root, q)
        outside = [] if self._outside is None else [self._outside]
        ring, (_, q, *_), (starts, values, *_) = by_lane(start, q, *outside)
        roots = np.array(each_lane(ring, self._root, starts, values))
        if self._outside is not None and not outside:
            return self.solve(start, q)
        if roots.dtype.kind == "c" and ring.dtype.kind != "c":
            return self.solve(start + 0j, q + 0j)
        u = from_lanes(ring, roots)
        if not ring.monomials.order or not (outside or storage.extent(ring, q._data)[1]):
            return u
        with np.errstate(all="ignore"):
            return self._lift(u, q, each_lane(ring, self._contraction, roots, values))


def _scaled(ring: Ring, scalings: list[Scaling], r: Array) -> Array:
    """P r for r of shape (unknowns, lanes, terms), with one P for each lane or one for all."""
    if r.dtype.kind == "c" and ring.dtype.kind != "c":  # P may take real numbers only
        return _scaled(ring, scalings, r.real) + 1j * _scaled(ring, scalings, r.imag)
    if len(scalings) == 1:
        return scalings[0](r.reshape(len(r), -1)).reshape(r.shape)
    return np.stack([scaling(r[:, i]) for i, scaling in enumerate(scalings)], axis=1)
