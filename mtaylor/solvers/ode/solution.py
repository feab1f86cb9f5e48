"""What `solve_ivp` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
    """The solution at any time from `t_min` to `t_max`, as accurate as at the steps `ts`."""

    def __init__(
        self, frame: FlowVariables, is_complex: bool, start: Array, parts: Sequence[TimeSteps]
    ) -> None:
        rest = TimeSteps(np.ones(1), start[None], start[None, None])
        self._steps = TimeSteps(*map(np.concatenate, zip(*parts, strict=True))) if parts else rest
        self._frame, self._is_complex = frame, is_complex
        self.ts = np.r_[values(start[0]), values(self._steps.ends[:, 0])]
        self.t_min, self.t_max = float(self.ts.min()), float(self.ts.max())

    def __call__(self, t: Any) -> Any:
        """y, of shape ``(len(y0), *np.shape(t))``."""
        times = np.asarray(t, float)
        margin = 1e-12 * max(abs(self.t_min), abs(self.t_max))
        if not ((times >= self.t_min - margin) & (times <= self.t_max + margin)).all():
            raise InputError(
                f"The solution is known from t = {self.t_min} to {self.t_max}; got t = {t}."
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
    """The fields of SciPy's result, as keys and as attributes.

    SciPy's own class would load ``scipy.optimize``, which takes longer than most integrations.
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
