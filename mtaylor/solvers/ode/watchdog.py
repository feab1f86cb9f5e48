"""Ends an integration that would take far too long, and says why."""

import math

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.solvers.ode.paths import Path

PYTHON_STEP = 100  # effort is counted in steps that the kernel takes on floats

_INTERVAL = 500  # effort between inspections
_PATIENCE = 2e5  # effort that is spent without a thought
_HOPELESS = 1e9  # effort still needed at which to give up
_ENDLESS = 1e7  # effort spent at which to give up, on an infinite span
_MAX_CHATTER = 30  # switches in a row at one time


class Failure(Exception):
    """The integration cannot go on. The text is the `message` of its result."""


def endless(t: float) -> Failure:
    return Failure(f"No terminal event has occurred by t = {t:.15g}. Give a finite t_span.")


def _fastest_rate(path: Path, x: Array, direction: Array) -> float:
    """The spectral radius of the Jacobian, roughly, by power iteration on differences."""
    slope, size, growth = path.slope_at(x), 1e-7 * (abs(x[1:]).max() or 1.0), []
    for _ in range(6):
        moved = x + np.r_[0, direction * (size / abs(direction).max())]
        direction = path.slope_at(moved) - slope
        growth.append(abs(direction).max() / size)
    return float(np.sqrt(growth[-1] * growth[-2]))


class Watchdog:
    """Counts effort and switches."""

    def __init__(self, start: float, end: float, order: int) -> None:
        self._end, self._order = end, order
        self._effort = self._step = 0.0
        self._last = self._milestone = start, 0.0
        self._stiff = self._chatter = 0
        self._switched_at = math.nan

    def switch(self, t: float, unit: float) -> None:
        """Note a switch of branches."""
        close = abs(t - self._switched_at) <= 1e-12 * max(abs(t), abs(unit))
        self._chatter, self._switched_at = self._chatter + 1 if close else 0, t
        self._effort += PYTHON_STEP
        if self._chatter > _MAX_CHATTER:
            raise Failure(
                f"The right-hand side chatters at t = {t:.15g}: each branch drives the solution "
                "into another. Model the sliding or resting state as a branch of its own, or "
                "smooth the switch, for instance with np.tanh."
            )

    def count(self, effort: float, step: float) -> None:
        """Note some steps, of that mean length."""
        self._effort, self._step = self._effort + effort, step

    @property
    def is_due(self) -> bool:
        """Whether it is time to `inspect`."""
        return self._effort >= self._last[1] + _INTERVAL

    def _remaining(self, t: float, since: tuple[float, float]) -> float:
        """The effort still needed, at the pace since an earlier (time, effort)."""
        covered = abs(t - since[0])
        return abs(self._end - t) / covered * (self._effort - since[1]) if covered else math.inf

    def inspect(self, path: Path, x: Array) -> None:
        """Raise `Failure` if the way on from the values x is too long."""
        t, order, step = float(x[0]), self._order, self._step
        remaining, self._last = self._remaining(t, self._last), (t, self._effort)
        if remaining > _PATIENCE:
            rate = _fastest_rate(path, x, np.cos(np.arange(len(x) - 1.0)))
            stable = math.factorial(order) ** (1 / order)  # the last term of exp(-z) is 1 here
            self._stiff = self._stiff + 1 if 0.7 * stable < rate * step < 3 * stable else 0
            if self._stiff >= 4:
                raise Failure(
                    f"The problem is stiff at t = {t:.15g}: stability, not accuracy, holds the "
                    f"steps at {step:.2g}. Use an implicit method, such as scipy.integrate."
                    'solve_ivp with method="Radau" and mt.jacobian for jac.'
                )
        if self._effort < max(_PATIENCE, 2 * self._milestone[1]):
            return
        if math.isinf(self._end) and self._effort > _ENDLESS:
            raise endless(t)
        if math.isfinite(self._end) and self._remaining(t, self._milestone) > _HOPELESS:
            raise Failure(
                f"At t = {t:.15g} the steps are {step:.2g} long, too short ever to reach the end. "
                "The solution may be singular there; if it is not, integrate over shorter spans."
            )
        self._milestone = self._last
