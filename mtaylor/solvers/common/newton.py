"""Damped Newton iteration, with tests that do not depend on the units of x or of the residual.

A step is accepted when the next correction J⁻¹r, with the same factors, is shorter: the natural
monotonicity test. No residual counts as small by its size alone. The iteration ends when the
correction is below the rounding of x, or when the residual is down to its own rounding noise.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.solvers.common.factors import Factors, Singular
from mtaylor.solvers.common.failures import ConvergenceError, attempt

Residual = Callable[[Array], Array]

TOLERANCE, MAX_ITERATIONS = 1e-14, 200
EPSILON = float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny)
PROBES = (1e-6, 1e-4, 1e-8, 1e-2, 1e-10, 1e-12, 1e-14, 1e-18, 1e-24)  # relative steps
_MAX_HALVINGS, _MAX_CRAWLS, _MAX_DESCENT = 200, 4, 60
CONVERGED, OUT_OF_ITERATIONS, SINGULAR, STALLED, OUTSIDE = range(5)


class Outcome(NamedTuple):
    x: Array
    residual: Any
    status: int
    message: str


class _AcceptedStep(NamedTuple):
    """An accepted step. `ratio` is how much the correction has shrunk.

    It is infinite where only rounding noise keeps the correction from shrinking.
    """

    x: Array
    residual: Array
    correction: Array
    ratio: float


def is_noise(r: Array, terms: Array) -> Array:
    """Where a residual is no more than the rounding of `terms`, which is |J| |x|."""
    return abs(r) <= 2 * EPSILON * terms


def probe_weights(n: int) -> Array:
    """Numbers between 0.5 and 1 in size, with no pattern that a problem is likely to share."""
    turns = np.arange(1, n + 1) ** 2 * 0.6180339887498949 % 1
    return np.where(turns < 0.5, turns - 1, turns)


def is_regular(residual: Residual, factors: Factors, x: Array) -> bool:
    """Whether the residual at x + s is close to J s, for steps s of some size.

    Then x is a simple root, and rounding has not swamped J. A multiple root fails: its residual
    is noise for short steps, and not linear for longer ones. The direction is J⁻¹ of a general
    vector, so it leans towards whatever J nearly annihilates.
    """
    size = abs(x)

    def is_linear(step: Array, allowed: Array) -> bool:
        found = attempt(residual, x + step)
        return found is not None and bool((abs(factors.solve(found) - step) <= allowed).all())

    for scale in (np.where(size, size, 1), np.full(len(x), size.max() or 1), np.maximum(size, 1)):
        direction = factors.solve(factors.sizes @ scale * probe_weights(len(x)))
        direction /= (abs(direction) / scale).max()
        for length, side in itertools.product(PROBES, (1, -1)):
            if all(is_linear(side * h * direction, 0.1 * h * scale) for h in (length, 3 * length)):
                return True
    return False


def _weights(factors: Factors, size: Array) -> Array:
    """For each unknown, 1 over the least change that matters in any equation."""
    rows = factors.sizes @ size
    shares = factors.sizes * np.where(rows > 0, 1 / rows, 0)[:, None]
    largest = shares.max(axis=0)
    return np.asarray(largest if isinstance(largest, np.ndarray) else largest.toarray().ravel())


def _ratio(new: Array, old: Array) -> Any:
    """Of their norms, which alone might overflow."""
    unit = abs(old).max()
    return np.linalg.norm(new / unit) / np.linalg.norm(old / unit)


class Newton:
    """One solve. `steps` counts its iterations."""

    def __init__(
        self,
        residual: Residual,
        jacobian: Callable[[Array], Any],
        tol: float = TOLERANCE,
        maxiter: int = MAX_ITERATIONS,
        callback: Callable[[Array, Array], Any] | None = None,
    ) -> None:
        self._residual, self._jacobian, self._callback = residual, jacobian, callback
        self._tol, self._maxiter, self.steps = tol, maxiter, 0

    def run(self, x: Array) -> Outcome:
        """Large unknowns may hide that small ones diverge, so a system gets further attempts."""
        with np.errstate(all="ignore"):
            r = self._residual(x)
            if not np.isfinite(r).all():
                return Outcome(x, r, OUTSIDE, "The residual is not finite at the first guess.")
            self._first_size = abs(r).max()
            outcome = self._iterate(x, r, wary=False)
            if outcome.status not in (SINGULAR, STALLED) or not self.steps or len(x) == 1:
                return outcome
            second = self._iterate(x, r, wary=True)
            if second.status != CONVERGED and (nearer := self._descend(x)):
                second = self._iterate(*nearer, wary=False)
            return second if second.status == CONVERGED else outcome

    def _descend(self, x: Array) -> tuple[Array, Array] | None:
        """Steps in a trust region on |r|², which get past nearly singular Jacobians."""
        from scipy.optimize import least_squares

        def residual(x: Array) -> Array:
            r = attempt(self._residual, x)
            return np.full(len(x), np.inf) if r is None else r / self._first_size

        def jacobian(x: Array) -> Any:
            return self._jacobian(x) / self._first_size

        def descend() -> Any:
            found = least_squares(residual, x, jacobian, gtol=1e-14, max_nfev=budget)
            self.steps += found.njev
            return found.x

        budget = min(self._maxiter - self.steps, _MAX_DESCENT)
        nearer = attempt(descend) if budget > 0 and x.dtype.kind == "f" else None
        return None if nearer is None else (nearer, self._residual(nearer))

    def _iterate(self, x: Array, r: Array, wary: bool) -> Outcome:
        """A `wary` iteration demands progress of small unknowns as well as of large ones."""
        crawls = noisy = 0  # steps in a row that gain almost nothing, and that only noise limits
        first, reach = abs(x), np.inf
        while r.any() and noisy < 2:
            # At a multiple root at 0, the steps never become short relative to x.
            snapped = np.where(abs(x) < EPSILON * first.max(), 0, x)
            there = attempt(self._residual, snapped) if (snapped != x).any() else None
            if there is not None and not there.any():
                x, r = snapped, there
                break
            try:
                factors = Factors(self._jacobian(x))
                if not np.isfinite(step := -factors.solve(r)).all():
                    raise Singular("The Jacobian is singular")
            except Singular as error:
                return Outcome(x, r, SINGULAR, f"{error} after {self.steps} Newton steps.")
            except ConvergenceError as error:
                return Outcome(x, r, SINGULAR, f"A solver inside the residual failed: {error}")
            if done := self._finish(x, r, step, factors, 0):
                return done
            if self.steps >= self._maxiter:
                message = f"Newton's method did not converge in {self.steps} steps (maxiter)."
                return Outcome(x, r, OUT_OF_ITERATIONS, message)
            found = self._search(x, step, factors, wary, reach)
            crawls = crawls + 1 if found and 0.999 < found.ratio < np.inf else 0
            if found is None or crawls > _MAX_CRAWLS:
                message = (
                    "Newton's method stalled: no step reduces the residual. There may be no root "
                    "nearby, or the Jacobian is singular there."
                )
                return Outcome(x, r, STALLED, message)
            taken = found.x - x
            reach = 4 * abs(taken).max() if crawls else np.inf
            x, r, correction, ratio = found
            self.steps, noisy = self.steps + 1, noisy + 1 if ratio == np.inf else 0
            if self._callback is not None:
                self._callback(x, r)
            if r.any() and (done := self._finish(x, r, correction, factors, taken)):
                return done
        return self._accept(x, r)

    def _accept(self, x: Array, r: Array) -> Outcome:
        """Success, unless an equation is zero all around x, as it is where it underflows."""
        flat, step = r == 0, 1e-3 * np.maximum(abs(x), 1) * probe_weights(len(x))
        for side in (1, -1):
            if flat.any() and (near := attempt(self._residual, x + side * step)) is not None:
                flat &= abs(near) < _TINY
        jacobian = attempt(self._jacobian, x) if flat.any() else None
        if jacobian is not None and (flat & (abs(jacobian) @ np.ones(len(x)) < _TINY)).any():
            message = (
                "The residual underflows or is flat where the iteration ended, so its zero there "
                "marks no isolated root."
            )
            return Outcome(x, r, SINGULAR, message)
        return Outcome(x, r, CONVERGED, "The solution converged.")

    def _finish(
        self, x: Array, r: Array, step: Array, factors: Factors, taken: Any
    ) -> Outcome | None:
        """The solution, if `step` is the last correction that is worth making."""
        short = (abs(step) <= self._tol * abs(x) + 4 * EPSILON * abs(taken)).all()
        if not (short or is_noise(r, factors.sizes @ abs(x)).all()):
            return None
        # Steps are also short beside a pole, and where x is too large to resolve the function.
        fallen = short and not np.any(taken) and abs(r).max() <= 1e-13 * self._first_size
        last = attempt(self._residual, x + step)
        x, r = (x, r) if last is None else (x + step, last)
        if fallen or not r.any():
            return self._accept(x, r)
        if is_regular(self._residual, factors, x):
            return Outcome(x, r, CONVERGED, "The solution converged.")
        return None

    def _search(
        self, x: Array, step: Array, factors: Factors, wary: bool, reach: float
    ) -> _AcceptedStep | None:
        """If the full step fails, the next is no longer than `reach`."""
        weights = _weights(factors, abs(x) + abs(step))
        for halvings in range(_MAX_HALVINGS):
            share = 0.5**halvings * min(1, 2 * reach / abs(step).max()) if halvings else 1
            if halvings and (share * abs(step) <= EPSILON * abs(x)).all():
                break
            trial = x + share * step
            if (r := attempt(self._residual, trial)) is None or not np.isfinite(trial).all():
                continue
            correction = -factors.solve(r)
            ratio = _ratio(weights * correction, weights * step)
            ratio = ratio if wary else np.fmin(ratio, _ratio(correction, step))
            small = not halvings and (abs(step) <= 1e-5 * np.maximum(abs(x), 1)).all()
            if small and not ratio < 0.5 and is_regular(self._residual, factors, trial):
                return _AcceptedStep(trial, r, correction, np.inf)
            if ratio < 1 - share / 4:
                return _AcceptedStep(trial, r, correction, ratio)
        return None
