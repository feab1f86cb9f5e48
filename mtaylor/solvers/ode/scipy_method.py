"""The Taylor method behind SciPy's interface for solvers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import UnsupportedError, warn
from mtaylor.solvers.ode.driver import TOLERANCE, start_stepper
from mtaylor.solvers.ode.frame import FlowVariables, Wider
from mtaylor.solvers.ode.paths import unpack
from mtaylor.solvers.ode.solution import columns, interpolate
from mtaylor.solvers.ode.stepper import TimeSteps
from mtaylor.solvers.ode.watchdog import Failure

_PLAIN = FlowVariables([])
_NO_TAYLOR = "SciPy's solve_ivp cannot return Taylor numbers, which f uses. Call mt.solve_ivp."


class _StepInterpolant(DenseOutput):
    def __init__(self, t_old: float, t: float, steps: TimeSteps, is_complex: bool) -> None:
        super().__init__(t_old, t)
        self._steps, self._is_complex = steps, is_complex

    def _call_impl(self, t: Array) -> Any:
        y = columns(_PLAIN, self._is_complex, interpolate(self._steps, t.ravel()))
        return y if t.ndim else y[:, 0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_step, (self.t_old, self.t, tuple(self._steps), self._is_complex)


def _restore_step(t_old: float, t: float, steps: Any, is_complex: bool) -> _StepInterpolant:
    """`steps` are the fields of a `TimeSteps`."""
    return _StepInterpolant(t_old, t, TimeSteps(*steps), is_complex)


_restore_step.__module__ = "mtaylor"  # pickles name it, so its place must not change
_Step = _StepInterpolant  # pickles of version 1 name it so, and set its attributes


class TaylorSolver(OdeSolver):
    """The method of `solve_ivp`, for ``scipy.integrate.solve_ivp(..., method=mt.TaylorSolver)``.

    SciPy drives it step by step and looks for events itself, so `solve_ivp` is faster, and finds
    events that SciPy steps over. Here events may be any Python function, but there are no flow
    maps. The attributes and methods are those of ``scipy.integrate.OdeSolver``.

    Parameters
    ----------
    fun : callable
        The right-hand side ``fun(t, y)``. It is recorded, so it must be written with NumPy.
    t0 : float
        The time at the start.
    y0 : array_like
        The state at the start, real or complex, with one axis.
    t_bound : float
        The time at the end, which also sets the direction.
    max_step : float, optional
        The longest step allowed.
    rtol, atol : float or array_like, optional
        The relative and absolute tolerances, as in `solve_ivp`.
    vectorized : bool, optional
        Whether `fun` takes states as columns. It is then given one column.
    **extraneous : optional
        Options of SciPy's other methods, which are ignored with a warning.

    Raises
    ------
    TypeError
        If `fun` uses Taylor numbers. Call `solve_ivp` for a flow map.

    Examples
    --------
    >>> from scipy.integrate import solve_ivp
    >>> result = solve_ivp(lambda t, y: -y, (0, 1), [1.0], method=mt.TaylorSolver)
    >>> result.y[:, -1].round(9).tolist()
    [0.367879441]
    """

    __module__ = "mtaylor"
    y: Array

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: Any,
        t_bound: float,
        *,
        max_step: float = math.inf,
        rtol: Any = TOLERANCE,
        atol: Any = TOLERANCE,
        vectorized: bool = False,
        **extraneous: Any,
    ) -> None:
        if extraneous:
            warn(f"TaylorSolver ignores these options: {', '.join(extraneous)}.", UserWarning)
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        if not self.n:
            return
        f = (lambda t, y: np.ravel(fun(t, y[:, None]))) if vectorized else fun
        with np.errstate(all="ignore"):
            span = float(t0), float(t_bound)
            self._stepper = start_stepper(f, span, self.y, (rtol, atol, max_step))
        if self._stepper.frame.ring is not None:
            raise UnsupportedError(_NO_TAYLOR)

    def _step_impl(self) -> tuple[bool, str | None]:
        stepper = self._stepper
        try:
            with np.errstate(all="ignore"):
                self._steps = stepper.advance(keep=True, most=1)
        except Failure as failure:
            return False, str(failure)
        except Wider:
            raise UnsupportedError(_NO_TAYLOR) from None
        self.t, self.nfev = stepper.t, stepper.routes.calls
        self.y = unpack(stepper.x[1:, 0, 0].copy(), stepper.routes.problem.is_complex)
        return True, None

    def _dense_output_impl(self) -> _StepInterpolant:
        is_complex = self._stepper.routes.problem.is_complex
        return _StepInterpolant(self.t_old, self.t, self._steps, is_complex)
