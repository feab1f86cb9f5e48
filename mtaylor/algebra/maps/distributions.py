"""The moments of one SciPy distribution, to any order, and how many of them exist.

SciPy's own ``moment`` integrates blindly past order 4, and gives finite numbers for moments that
do not exist. Here each side of the median is integrated over the logarithm of the distance from
it, and the slope of the far tail says which moments there are.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.storage import Array
from mtaylor.errors import report_domain

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NEAR, _FAR = -40.0, 200.0  # the logarithms of the distances between which a side is integrated
_MAX_PANELS = 4000
_MAX_ATOMS = 2**18
_TOLERANCE = 1e-8  # a larger error in a moment is reported


def _integrate(f: Callable[[Array], Array], start: float, stop: float) -> tuple[Array, Array]:
    """The integrals of the positive functions f(u)[k], and their errors, by halving panels."""

    def rule(left: Array, width: Array) -> Array:
        values = f((left[:, None] + width[:, None] * (_NODES + 1) / 2).ravel())
        return values.reshape(-1, len(left), len(_NODES)) @ _WEIGHTS * width / 2

    edges = np.unique(
        np.clip([start, *np.arange(-4, 4, 0.5), *range(4, 200, 4), stop], start, stop)
    )
    left, width = edges[:-1], np.diff(edges)
    coarse = rule(left, width)
    total, error = np.zeros((2, len(coarse)))
    for remaining in reversed(range(45)):
        left, width = np.concatenate([left, left + width / 2]), np.tile(width / 2, 2)
        halves = rule(left, width)
        fine = halves.reshape(len(coarse), 2, -1).sum(axis=1)
        change = abs(fine - coarse)
        rough = (change > 1e-15 * (total + fine.sum(axis=1))[:, None] + 1e-14 * fine).any(axis=0)
        rough &= remaining > 0 and len(left) < _MAX_PANELS
        total, error = total + fine[:, ~rough].sum(axis=1), error + change[:, ~rough].sum(axis=1)
        if not rough.any():
            break
        rough = np.tile(rough, 2)
        left, width, coarse = left[rough], width[rough], halves[:, rough]
    return total, error


class Marginal:
    """An offset ``centre + scale * z``. This base class is a number: z is 0."""

    def __init__(self, centre: float = 0.0, scale: float = 0.0) -> None:
        self.centre, self.scale = centre, scale

    def moments(self, top: int) -> Array:
        """E[z^k] for k from 0 to `top`; NaN where it does not exist or overflows."""
        with np.errstate(all="ignore"):
            found, error = self._moments(np.arange(1, top + 1))
        if error > _TOLERANCE:
            report_domain(
                f"The moments of a distribution could be found only to a relative error of "
                f"{error:.0e}. Its density may be too rough, or imprecise in the tails."
            )
        return np.concatenate([[1], np.where(np.isfinite(found), found, np.nan)])

    def _moments(self, k: Array) -> tuple[Array, float]:
        return np.zeros(len(k)), 0.0


class Atoms(Marginal):
    """Finitely many values with their probabilities."""

    def __init__(self, values: Array, probabilities: Array) -> None:
        centre = float(values @ probabilities)
        super().__init__(centre, float(abs(values - centre) @ probabilities))
        self._z, self._probabilities = (values - centre) / (self.scale or 1), probabilities

    def _moments(self, k: Array) -> tuple[Array, float]:
        return self._z ** k[:, None] @ self._probabilities, 0.0


class _TwoSided(Marginal):
    """A distribution about its median, in units of its spread."""

    def __init__(self, distribution: Any, log_density: Callable[[Array], Array]) -> None:
        quantile = getattr(distribution, "ppf", None) or distribution.icdf
        low, self._median, high = (float(quantile(p)) for p in (0.1, 0.5, 0.9))
        self._distribution, self._log_density = distribution, log_density
        self._unit = (high - low) / 2 or 1.0
        self._ends = dict(zip((-1, 1), map(float, distribution.support()), strict=True))
        super().__init__(self._median, self._unit)

    def _side(self, sign: int, k: Array) -> tuple[Array, Array]:
        """E[|z|^k] over one side of the median, and its error."""
        raise NotImplementedError

    def _moments(self, k: Array) -> tuple[Array, float]:
        if not len(k):
            return np.zeros(0), 0.0
        (left, left_error), (right, right_error) = self._side(-1, k), self._side(1, k)
        errors = np.nan_to_num((left_error + right_error) / (left + right), posinf=0)
        return right + (-1.0) ** k * left, float(errors.max())


class Continuous(_TwoSided):
    """A distribution with a density."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution, distribution.logpdf)

    def _side(self, sign: int, k: Array) -> tuple[Array, Array]:
        def x(u: Array) -> Array:
            return self._median + sign * self._unit * np.exp(u)

        reach = abs(self._ends[sign] - self._median) / self._unit
        if not reach:
            return np.zeros(len(k)), np.zeros(len(k))
        if math.isfinite(reach):  # by parts, since a density may be infinite at its end
            law = self._distribution
            beyond = law.cdf if sign < 0 else getattr(law, "sf", None) or law.ccdf
            return _integrate(
                lambda u: k[:, None] * np.exp(k[:, None] * u + np.log(np.maximum(beyond(x(u)), 0))),
                _NEAR,
                math.log(reach),
            )

        def log_weight(u: Array) -> Array:
            found = np.nan_to_num(self._log_density(x(u)), nan=-np.inf, neginf=-np.inf, posinf=0)
            return np.asarray(found + u + math.log(self._unit))

        # The tail is followed until the density underflows, or no moment can feel it any more.
        stop, index, last = 0.0, np.inf, float(log_weight(np.zeros(1))[0])
        for steps in np.split(np.arange(0.5, _FAR + 0.5, 0.5), [8, 24, 64]):
            for u, weight in zip(steps, log_weight(steps), strict=True):
                density = weight - u - math.log(self._unit)
                if not np.isfinite(weight) or -746 < density < -700:
                    continue
                stop, index, last = u, (last - weight) / (u - stop), weight
            if stop < steps[-1] or last + k[-1] * stop < -100:
                break
        if last + k[-1] * stop < -100 or (stop < 8 and last > -300):  # it fades, or just ends
            return _integrate(lambda u: np.exp(k[:, None] * u + log_weight(u)), _NEAR, stop + 0.5)
        exists = k < index - 1e-6
        powers = np.where(exists, k, 0)[:, None]
        found, error = _integrate(lambda u: np.exp(powers * u + log_weight(u)), _NEAR, stop)
        return np.where(exists, found + np.exp(last + k * stop) / (index - k), np.nan), error


class Lattice(_TwoSided):
    """A distribution on the integers."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution, distribution.logpmf)

    def _side(self, sign: int, k: Array) -> tuple[Array, Array]:
        reach, total, done = abs(self._ends[sign] - self._median), np.zeros(len(k)), 0
        limit = max(_MAX_ATOMS, min(64 * self._unit, 64 * _MAX_ATOMS))
        while done < reach:
            steps = np.arange(done + 1, min(done + min(done + 64, 2**16), reach) + 1)
            logs, done = self._log_density(self._median + sign * steps), int(steps[-1])
            part = np.exp(k[:, None] * np.log(steps / self._unit) + logs).sum(axis=1)
            total += part
            if done > self._unit and (part <= 1e-18 * total).all():
                break
            if limit <= done < reach:  # the rest follows a power law, or is out of reach
                near, far = self._log_density(self._median + sign * np.array([done // 2, done]))
                index = (near - far) / math.log(done / (done // 2)) - 1
                rest = np.exp(far + k * math.log(done / self._unit)) * (done / (index - k) - 0.5)
                exists = (k < index - 1e-2) & math.isinf(reach)
                return np.where(exists, total + rest, np.nan), 10 * self._unit * rest / done
        return total, np.zeros(len(k))
