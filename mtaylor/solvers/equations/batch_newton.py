"""The points of a batch take full Newton steps together, in the lanes of the kernel.

These are the steps that each would take alone. A point that needs a shorter step, or whose root
is in any doubt, drops out and is left to `newton`.
"""

import numpy as np

from mtaylor.algebra.calls.user_calls import evaluate_at
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import seed
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.lane_splits import Split, heeding
from mtaylor.algebra.polys.storage import Array
from mtaylor.kernel.ring import Lanes, make_ring
from mtaylor.solvers.common.failures import is_outside
from mtaylor.solvers.common.newton import PROBES, TOLERANCE, is_noise, probe_weights
from mtaylor.solvers.common.trials import no_warnings
from mtaylor.solvers.equations.systems import EquationSystem, RecordedSystem
from mtaylor.space.space import fresh_space
from mtaylor.tracing.backends.interpreter import OtherPath

_MIN_POINTS, _MAX_UNKNOWNS, _MAX_STEPS = 3, 16, 30


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _inverses(jacobians: Array) -> Array:
    """NaN where there is none."""
    rows = abs(jacobians).sum(axis=-1, keepdims=True)
    scaled = jacobians / rows
    usable = (abs(np.linalg.det(scaled)) > 0)[:, None, None]
    inverses = np.linalg.inv(np.where(usable, scaled, np.eye(scaled.shape[-1])))
    return np.where(usable, inverses / np.swapaxes(rows, -1, -2), np.nan)


class Lockstep:
    """Arrays here have the points along their first axis."""

    def __init__(self, system: EquationSystem, lanes: Lanes, n: int, q: Array) -> None:
        self._system, self._lanes = system, Lanes(lanes.count, lanes.points)
        self._ring = make_ring(fresh_space(n, 1), q.dtype, self._lanes)
        self._q = Taylor._wrap(storage.constants(self._ring, q.T, by_lane=True), self._ring)

    @staticmethod
    def suits(system: EquationSystem, u: Array) -> bool:
        small = len(u) >= _MIN_POINTS and u.shape[1] <= _MAX_UNKNOWNS
        return small and isinstance(system, RecordedSystem)

    def _linearise(self, u: Array) -> tuple[Array, Array]:
        """The residuals and Jacobians; NaN if the points cannot be run together."""
        table = np.full((*u.shape, u.shape[1] + 1), np.nan)
        x, equations = seed(self._ring, u.T), self._system.equations
        try:
            t = heeding(self._lanes, evaluate_at, equations, x, (self._q.copy(),))
            if t._ring.key == self._ring.key:
                table = np.swapaxes(storage.to_dense(t._ring, t._data), 0, 1)
        except Split as split:
            if split.lanes is not self._lanes:
                raise
        except Exception as error:
            if not (isinstance(error, OtherPath) or is_outside(error)):
                raise
        return table[..., 0], table[..., 1:]

    def _are_regular(self, u: Array, jacobians: Array, inverses: Array) -> Array:
        """The first test of `newton.is_regular`."""
        scale = np.where(u, abs(u), 1)
        direction = _times(inverses, _times(abs(jacobians), scale) * probe_weights(u.shape[1]))
        direction /= (abs(direction) / scale).max(axis=1, keepdims=True)
        regular = np.ones(len(u), bool)
        for h in (PROBES[0], 3 * PROBES[0]):
            r, _ = self._linearise(u + np.nan_to_num(h * direction))
            regular &= (abs(_times(inverses, r) - h * direction) <= 0.1 * h * scale).all(axis=1)
        return regular

    def roots(self, u: Array) -> tuple[Array, Array]:
        """The last iterates, and which of them are solutions."""
        moving, done = np.ones(len(u), bool), np.zeros(len(u), bool)
        with no_warnings():
            r, jacobians = self._linearise(u)
            for _ in range(_MAX_STEPS):
                inverses = _inverses(jacobians)
                step = -_times(inverses, r)
                short = (abs(step) <= TOLERANCE * abs(u)).all(axis=1)
                moving &= np.isfinite(step).all(axis=1)
                done |= moving & (short | is_noise(r, _times(abs(jacobians), abs(u))).all(axis=1))
                u = np.where(moving[:, None], u + step, u)
                if not (moving := moving & ~done).any():
                    break
                r, jacobians = self._linearise(u)
                moving &= (_times(inverses, r) ** 2).sum(axis=1) <= 0.5 * (step**2).sum(axis=1)
            return u, done & self._are_regular(u, jacobians, inverses)

    def inverses(self, u: Array) -> Array | None:
        """Those of the Jacobians at solutions, unless one is in doubt. Kinks warn here."""
        with np.errstate(all="ignore"):
            _, jacobians = self._linearise(u)
        with no_warnings():
            inverses = _inverses(jacobians)
            return inverses if self._are_regular(u, jacobians, inverses).all() else None
