"""The functions of a minimisation, with derivatives from a recording or from Taylor numbers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mtaylor.algebra.calls.user_calls import call_function, coefficients_about
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import extraction
from mtaylor.algebra.polys.storage import Array
from mtaylor.drivers import derivative
from mtaylor.errors import RecordedValue
from mtaylor.solvers.common.arguments import no_derivatives, refusing_comparisons, require_float64
from mtaylor.solvers.common.failures import CANNOT_RECORD
from mtaylor.solvers.common.trials import QuietRecording, no_warnings


class _Recorded(QuietRecording):
    @functools.cached_property
    def _weighted(self) -> QuietRecording:
        """v·f(x), as a function of x and v side by side."""
        n, point = len(self._point), np.append(self._point, np.ones(np.size(self(self._point))))
        return QuietRecording(lambda z: np.sum(z[n:] * np.ravel(self(z[:n]))), point, ())

    def weighted_hessian(self, x: Array, weights: Array, sparse: bool) -> Any:
        whole = self._weighted.hessian(np.concatenate([x, weights]), sparse=sparse)
        return whole[: len(x), : len(x)]


def _tensors(f: Callable[[Any], Any], x: Array, order: int) -> list[Any]:
    """The value of f and its derivatives up to `order`, from one run."""
    try:
        with no_warnings():
            known, table = coefficients_about(f, x, order, ())
    except RecordedValue:
        raise no_derivatives("minimize") from None
    if isinstance(table, Taylor):
        raise no_derivatives("minimize")
    require_float64(table, "The result of the function")
    return [table[..., 0], *(extraction.tensor(known, table, k + 1) for k in range(order))]


def _matrix(found: Array, is_sparse: bool) -> Any:
    return sparse.csr_array(found.reshape(-1, found.shape[-1])) if is_sparse else found


class _Direct:
    """Answers as `_Recorded` does, by running f on Taylor numbers at every point."""

    def __init__(self, f: Callable[[Any], Any]) -> None:
        self._f = f
        self._last: tuple[bytes, Any] = (b"", None)

    def _linearised(self, x: Array) -> Any:
        """Values and slopes share a run, so that they agree where f adapts its steps."""
        if self._last[0] != x.tobytes():
            self._last = x.tobytes(), _tensors(self._f, x, 1)
        return self._last[1]

    def __call__(self, x: Array) -> Any:
        return self._linearised(x)[0].copy()

    def gradient(self, x: Array) -> Any:
        return self._linearised(x)[1].copy()

    def jacobian(self, x: Array, sparse: bool) -> Any:
        return _matrix(self.gradient(x), sparse)

    def hessian(self, x: Array, sparse: bool) -> Any:
        return _matrix(_tensors(self._f, x, 2)[2], sparse)

    def weighted_hessian(self, x: Array, weights: Array, sparse: bool) -> Any:
        return _Direct(lambda x: np.sum(weights * np.ravel(self._f(x)))).hessian(x, sparse)

    def hvp(self, x: Array, v: Array) -> Any:
        return _tensors(lambda x: derivative(lambda t: self._f(x + t * v), 0.0, 1), x, 1)[1]


class FlatFunction:
    """``f(x, *args)`` for a flat x. It is recorded until a branch turns up that cannot be."""

    def __init__(
        self, f: Callable[..., Any], x0: Array, args: Any, what: str = "The objective"
    ) -> None:
        def flat(x: Any) -> Any:
            return call_function(refusing_comparisons(f, what), x.reshape(x0.shape), args)

        self._direct = _Direct(flat)
        self._recorded: _Recorded | None
        try:
            self._recorded = _Recorded(flat, x0.ravel(), ())
        except CANNOT_RECORD:
            self._recorded = None

    def _ask(self, question: Callable[[Any], Any]) -> Any:
        if self._recorded is not None:
            try:
                return question(self._recorded)
            except CANNOT_RECORD:
                self._recorded = None
        return question(self._direct)

    def __call__(self, x: Array) -> Any:
        found = self._ask(lambda f: f(x))
        if not isinstance(found, np.ndarray | np.generic):
            raise no_derivatives("minimize")
        return found

    def gradient(self, x: Array) -> Any:
        return self._ask(lambda f: f.gradient(x))

    def jacobian(self, x: Array, sparse: bool) -> Any:
        return self._ask(lambda f: f.jacobian(x, sparse=sparse))

    def hessian(self, x: Array, sparse: bool) -> Any:
        return self._ask(lambda f: f.hessian(x, sparse=sparse))

    def weighted_hessian(self, x: Array, weights: Array, sparse: bool) -> Any:
        """The weighted sum of the Hessians of all entries."""
        return self._ask(lambda f: f.weighted_hessian(x, weights, sparse))

    def hvp(self, x: Array, v: Array) -> Any:
        return self._ask(lambda f: f.hvp(x, v))
