"""What `solve_ivp` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import InputError
from mtaylor.solvers.ode.control import horner
from mtaylor.solvers.ode.frame import FlowVariables, values
from mtaylor.solvers.ode.paths import unpack
from mtaylor.solvers.ode.stepper import TimeSteps


def interpolate(steps: TimeSteps, times: Array) -> Array:
    """x = (t, *y) at times within the steps, along a first axis."""
    starts, sign = values(steps.series[:, 0, 0]), np.sign(steps.units[0])
    places = np.maximum(np.searchsorted(sign * starts, sign * times, "right") - 1, 0)
    h = ((times - starts[places]) / steps.units[places])[:, None, None, None]
    if len(steps.units) == 1:
        return np.asarray(horner(steps.series[0], h))
    found = steps.series[places, -1]
    for k in reversed(range(steps.series.shape[1] - 1)):
        found = found * h + steps.series[places, k]
    return np.asarray(found)


def columns(frame: FlowVariables, is_complex: bool, points: Array) -> Any:
    """The y of points x = (t, *y) as the user knows it, of shape (len(y0), len(points))."""
    return unpack(frame.wrap(np.swapaxes(points[:, 1:], 0, 1)), is_complex)


class DenseSolution:
    """The ``sol`` of `solve_ivp`: call it for the solution at any time, as accurate as the steps.

    Attributes
    ----------
    t_min, t_max : float
        The earliest and the latest time at which the solution is known.
    ts : ndarray
        The start, and the end of each step.

    Examples
    --------
    >>> sol = mt.solve_ivp(lambda t, y: -y, (0, 2), [1.0], dense_output=True).sol
    >>> sol.t_min, sol.t_max, sol(1.0).round(6).tolist()
    (0.0, 2.0, [0.367879])
    """

    def __init__(
        self, frame: FlowVariables, is_complex: bool, start: Array, parts: Sequence[TimeSteps]
    ) -> None:
        rest = TimeSteps(np.ones(1), start[None], start[None, None])
        self._steps = TimeSteps(*map(np.concatenate, zip(*parts, strict=True))) if parts else rest
        self._frame, self._is_complex = frame, is_complex
        self.ts = np.r_[values(start[0]), values(self._steps.ends[:, 0])]
        self.t_min, self.t_max = float(self.ts.min()), float(self.ts.max())

    def __call__(self, t: ArrayLike) -> NDArray[Any] | Taylor:
        """The solution at one time or at many.

        Parameters
        ----------
        t : float or array_like
            Times from `t_min` to `t_max`.

        Returns
        -------
        ndarray or Taylor
            y, of shape ``(len(y0), *np.shape(t))``. For a flow map it is a `Taylor`.

        Raises
        ------
        ValueError
            If a time lies outside that range.

        Examples
        --------
        >>> sol = mt.solve_ivp(lambda t, y: [2 * t], (0, 3), [0.0], dense_output=True).sol
        >>> sol([1.5, 2.0]).round(9).tolist()
        [[2.25, 4.0]]
        """
        times = np.asarray(t, float)
        margin = 1e-12 * max(abs(self.t_min), abs(self.t_max))
        if not ((times >= self.t_min - margin) & (times <= self.t_max + margin)).all():
            raise InputError(
                f"The solution is known from t = {self.t_min} to {self.t_max}; got t = {t!s}."
            )
        y = columns(self._frame, self._is_complex, interpolate(self._steps, times.ravel()))
        return y.reshape(len(y), *times.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        series = self._frame.wrap(self._steps.series)
        return _restore_dense_output, (self.ts, self._steps.units, series, self._is_complex)


def _restore_dense_output(ts: Array, units: Array, series: Any, is_complex: bool) -> DenseSolution:
    """In step i, (t, *y) is Σ series[i, k] ((t - ts[i]) / units[i])^k.

    A complex y is its real parts, then its imaginary parts.
    """
    frame = FlowVariables([series] if isinstance(series, Taylor) else [])
    times = frame.dense(ts[:, None])
    return DenseSolution(
        frame, is_complex, times[0], [TimeSteps(units, times[1:], frame.dense(series))]
    )


_restore_dense_output.__module__ = "mtaylor"  # pickles name it, so its place must not change


class Result(dict[str, Any]):
    """What `solve_ivp` returns: the fields of SciPy's result, as keys and as attributes.

    SciPy's own class would load ``scipy.optimize``, which takes longer than most integrations.

    Attributes
    ----------
    t : ndarray or Taylor
        The times: ``t_eval``, or else the start and the end of each step. It is a `Taylor` only if
        a terminal event, whose time depends on the variables, ends a flow map.
    y : ndarray or Taylor
        The states at those times, of shape ``(len(y0), len(t))``.
    sol : DenseSolution or None
        With ``dense_output=True``, the solution as a function of time.
    t_events, y_events : list or None
        For each event, the times at which it occurred, and the states there, one in each row.
        Without events they are None.
    success : bool
        Whether the end of the span or a terminal event was reached.
    status : int
        0 at the end of the span, 1 after a terminal event, and -1 after a failure.
    message : str
        Why the integration ended.
    nfev : int
        How often the right-hand side was called, to record it.
    njev, nlu : int
        Always 0, since the method is explicit.

    Examples
    --------
    >>> result = mt.solve_ivp(lambda t, y: -y, (0, 1), [1.0], t_eval=[0.5, 1])
    >>> result.success, result["status"], result.y.shape
    (True, 0, (1, 2))
    """

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_ode_result, (dict(self),)

    def __dir__(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        with np.printoptions(threshold=8, edgeitems=2):
            lines = (f"{key:>8}: {value}" for key, value in self.items())
            return "\n".join(line.replace("\n", "\n" + " " * 10) for line in lines)


def _restore_ode_result(fields: dict[str, Any]) -> Result:
    return Result(fields)


_restore_ode_result.__module__ = "mtaylor"  # pickles name it, so its place must not change
