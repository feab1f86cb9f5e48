"""Equations F(u, q) = 0 in flat arrays: their values, factorised Jacobians and solutions."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.calls.user_calls import coefficients_about
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import UnsupportedError
from mtaylor.solvers.common.factors import Factors, Singular
from mtaylor.solvers.common.failures import ConvergenceError
from mtaylor.solvers.common.newton import CONVERGED, Newton, Residual, is_regular, probe_weights
from mtaylor.solvers.common.trials import QuietRecording, no_warnings
from mtaylor.solvers.equations.per_point import one_lane
from mtaylor.space.space import Space
from mtaylor.tracing.recordings.recording import Recording

Equations = Callable[[Any, Any], Any]
Guess = Callable[[Residual, Array, Array], Array]
"""(the residual for this q, the start, q) to a point from which Newton's method takes over."""

_FEW_UNKNOWNS = 32  # up to here a dense sweep is faster than finding the sparsity


def _key(*arrays: Array) -> bytes:
    return b"".join(a.tobytes() for a in arrays)


class EquationSystem(ABC):
    """It keeps its last solution and factors, since derivatives are asked for where values were."""

    outside: Taylor | None = None
    """Zero in the variables of the Taylor numbers that F reads beside its arguments."""

    def __init__(self, equations: Equations, guess: Guess | None = None) -> None:
        self.equations, self.guess = equations, guess
        self._solved: tuple[bytes, Any] = (b"", None)
        self._linearised: tuple[bytes, Any] = (b"", None)

    @abstractmethod
    def value(self, u: Array, q: Array) -> Array:
        """F on plain numbers."""

    @abstractmethod
    def jacobian(self, u: Array, q: Array) -> Any:
        """∂F/∂u, dense or sparse."""

    @abstractmethod
    def _inspect(self, u: Array, q: Array) -> None:
        """Give the warnings that `jacobian` keeps back, or refuse derivatives at this solution."""

    def refine(self, u: Array, q: Array) -> Array:
        """The root that Newton's method finds from u."""
        outcome = Newton(lambda u: self.value(u, q), lambda u: self.jacobian(u, q)).run(u)
        if outcome.status != CONVERGED:
            raise ConvergenceError(
                f"{outcome.message} The largest residual is {abs(outcome.residual).max():.3g}. "
                "Give a better u0, or check that an isolated solution exists for this p."
            )
        return outcome.x

    def solve(self, start: Array, q: Array) -> Array:
        key, u = self._solved
        if key != _key(start, q):
            guess = self.guess(lambda u: self.value(u, q), start, q) if self.guess else start
            u = self.refine(guess, q)
            self._solved = _key(start, q), u
        return np.array(u)

    def regular_factors(self, u: Array, q: Array) -> Factors:
        try:
            with np.errstate(all="ignore"):
                factors = Factors(self.jacobian(u, q))
                if not is_regular(lambda u: self.value(u, q), factors, u):
                    raise Singular("The Jacobian is singular to working precision, or jumps,")
        except Singular as error:
            raise ConvergenceError(
                f"{error} at the solution, so the solution has no derivatives. Move p away from "
                "this point, or add equations that make the solution unique."
            ) from None
        return factors

    def linearised(self, u: Array, q: Array) -> Any:
        """The factors at a solution, which must be regular for derivatives to exist."""
        key, factors = self._linearised
        if key != _key(u, q):
            factors = self.regular_factors(u, q)
            with np.errstate(all="ignore"):
                self._inspect(u, q)
            self._linearised = _key(u, q), factors
        return factors


class RecordedSystem(EquationSystem):
    """F is recorded once, as a function of u and q side by side."""

    def __init__(
        self, equations: Equations, u: Array, q: Array, guess: Guess | None = None
    ) -> None:
        super().__init__(equations, guess)
        n = self._n = len(u)
        self.point = np.concatenate([u, q])
        with np.errstate(all="ignore"):
            self._by_u = QuietRecording(
                lambda z: equations(z[:n], constant_part(z[n:])), self.point, ()
            )
        few = n <= _FEW_UNKNOWNS and n * len(self.point) <= 2**16
        self._seeds = np.eye(len(self.point), n) if few else None

    def value(self, u: Array, q: Array) -> Any:
        return self._by_u(np.concatenate([u, q]))

    def jacobian(self, u: Array, q: Array) -> Any:
        z = np.concatenate([u, q])
        if self._seeds is not None:
            return self._by_u.jvp(z, self._seeds)
        return self._by_u.jacobian(z, sparse=True)[:, : self._n]

    def _inspect(self, u: Array, q: Array) -> None:
        self._by_u.explain(np.concatenate([u, q]))

    @functools.cached_property
    def _whole(self) -> Recording:
        return Recording(lambda z: self.equations(z[: self._n], z[self._n :]), self.point, ())

    def times(self, u: Any, q: Any, x: Any, transposed: bool) -> Any:
        """J or Jᵀ times each row of x, for operands of any type."""
        z = np.concatenate([u, q])
        if transposed:
            return self._whole.vjp(z, x.T)[: self._n].T
        return self._whole.jvp(z, np.concatenate([x.T, np.zeros((len(q), len(x)))])).T


class DirectSystem(EquationSystem):
    """For an F that cannot be recorded: it runs on Taylor numbers of order 1 at every point."""

    _last: tuple[bytes, Any] = (b"", None)

    def _expand(self, u: Array, q: Array) -> tuple[Space, Any]:
        return coefficients_about(lambda x: self.equations(x, x._constants(q)), u, 1, ())

    def _inspect(self, u: Array, q: Array) -> None:
        self._expand(u, q)
        if u.dtype.kind == "c":
            self._require_analytic(u, q)

    def _require_analytic(self, u: Array, q: Array) -> None:
        """J holds the slopes for real steps. It serves for complex ones only if F is analytic."""
        jacobian, step = self.jacobian(u, q), 1j * np.where(u, abs(u), 1) * probe_weights(len(u))
        along = DirectSystem(lambda t, q: self.equations(u + t * step, q))
        slope = along.jacobian(np.zeros(1, u.dtype), q)[:, 0]
        if (abs(slope - jacobian @ step) > 1e-9 * (abs(jacobian) @ abs(step))).any():
            raise UnsupportedError(
                "The residual is not analytic in its complex unknowns, as abs, conj, real and imag "
                "are not. For derivatives, make their real and imaginary parts the unknowns."
            )

    def _table(self, u: Array, q: Array) -> Any:
        """The values in column 0, and the Jacobian beside them."""
        key, table = self._last
        if key != _key(u, q):
            with no_warnings():
                known, table = self._expand(u, q)
            known.index([1] + [0] * (len(u) - 1))  # an error if F has lost an order
            if isinstance(table, Taylor):
                self.outside, table = table._constants(0), one_lane(table)
            if table.dtype != u.dtype:
                raise WiderType(table.dtype)
            self._last = _key(u, q), table
        return table

    def value(self, u: Array, q: Array) -> Any:
        return self._table(u, q)[:, 0].copy()

    def jacobian(self, u: Array, q: Array) -> Any:
        return self._table(u, q)[:, 1:]


class WiderType(Exception):
    """The residual has another number type than the unknowns."""
