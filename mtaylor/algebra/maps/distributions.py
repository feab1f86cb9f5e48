"""The moments of one SciPy distribution, to any order, and how many of them exist.

SciPy's own ``moment`` integrates blindly past order 4, and gives finite numbers for moments that
do not exist. Here each side of the median is integrated over the logarithm of the distance from
it, and the slope of the far tail says which moments there are.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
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
                f"The moments of a distribution are in doubt: their relative error is at least "
                f"{error:.0e}. Its density may have a narrow peak, or be imprecise."
            )
        return np.concatenate([[1], np.where(np.isfinite(found), found, np.nan)])

    def _moments(self, k: Array) -> tuple[Array, float]:
        return np.zeros(len(k)), 0.0


class GivenMoments(Marginal):
    """An offset of which the first moments are given, from E[z^0] on."""

    def __init__(self, moments: Array) -> None:
        super().__init__(0.0, 1.0)
        self._given = moments

    def _moments(self, k: Array) -> tuple[Array, float]:
        return self._given[k], 0.0


class Atoms(Marginal):
    """Finitely many values with their probabilities."""

    def __init__(self, values: Array, probabilities: Array) -> None:
        centre = float(values @ probabilities)
        super().__init__(centre, float(abs(values - centre) @ probabilities))
        self._z, self._probabilities = (values - centre) / (self.scale or 1), probabilities

    def _moments(self, k: Array) -> tuple[Array, float]:
        return self._z ** k[:, None] @ self._probabilities, 0.0


class Mixture(Marginal):
    """One of several marginals, each with its probability."""

    def __init__(self, parts: list[Marginal], probabilities: Array) -> None:
        centres, scales = np.array([(part.centre, part.scale) for part in parts]).T
        centre = float(centres @ probabilities)
        super().__init__(centre, float((abs(centres - centre) + scales) @ probabilities))
        self._parts, self._probabilities = parts, probabilities

    def _moments(self, k: Array) -> tuple[Array, float]:
        total = np.zeros(len(k))
        for part, probability in zip(self._parts, self._probabilities, strict=True):
            line = np.array([part.centre - self.centre, part.scale]) / self.scale
            moments, power = part.moments(len(k)), np.ones(1)
            for i in range(len(k) if probability else 0):
                power = np.convolve(power, line)
                total[i] += probability * (power @ moments[: i + 2])
        return total, 0.0


class _TwoSided(Marginal):
    """A distribution about its median, in units of its spread."""

    def __init__(self, distribution: Any, log_density: Callable[[Array], Array]) -> None:
        quantile = getattr(distribution, "ppf", None) or distribution.icdf
        low, self._median, high = (float(quantile(p)) for p in (0.1, 0.5, 0.9))
        self._distribution, self._log_density = distribution, log_density
        self._unit = (high - low) / 2 or 1.0
        self._ends = dict(zip((-1, 1), map(float, distribution.support()), strict=True))
        super().__init__(self._median, self._unit)

    def _beyond(self, sign: int, x: Any) -> Any:
        """The probability of lying farther out than x."""
        law = self._distribution
        return law.cdf(x) if sign < 0 else law.sf(x) if hasattr(law, "sf") else law.ccdf(x)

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
    """A distribution with a density. The variable of integration is u = log |z|."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution, distribution.logpdf)

    def _offset(self, sign: int, u: Any) -> Any:
        return self._median + sign * self._unit * np.exp(u)

    def _log_weight(self, sign: int, u: Array) -> Array:
        """The logarithm of the density of u."""
        found = self._log_density(self._offset(sign, u))
        found = np.nan_to_num(found, nan=-np.inf, neginf=-np.inf, posinf=0)
        return np.asarray(found + u + math.log(self._unit))

    def _tail(self, sign: int, top: int) -> tuple[float, float, float]:
        """Where the tail underflows or moment `top` no longer feels it; its height; its slope."""
        stop, slope, height = 0.0, np.inf, float(self._log_weight(sign, np.zeros(1))[0])
        for steps in np.split(np.arange(0.5, _FAR + 0.5, 0.5), [8, 24, 64]):
            for u, weight in zip(steps, self._log_weight(sign, steps), strict=True):
                is_subnormal = -746 < weight - u - math.log(self._unit) < -700
                if np.isfinite(weight) and not is_subnormal:
                    stop, slope, height = u, (height - weight) / (u - stop), weight
            if stop < steps[-1] or height + top * stop < -100:
                break
        return stop, height, slope

    def _side(self, sign: int, k: Array) -> tuple[Array, Array]:
        reach = abs(self._ends[sign] - self._median) / self._unit
        if reach <= math.exp(_NEAR):
            return np.zeros(len(k)), np.zeros(len(k))

        def by_parts(u: Array) -> Array:
            beyond = np.maximum(self._beyond(sign, self._offset(sign, u)), 0)
            return np.asarray(k[:, None] * np.exp(k[:, None] * u + np.log(beyond)))

        if math.isfinite(reach):  # a density may be infinite at its end
            return _integrate(by_parts, _NEAR, math.log(reach))
        stop, height, slope = self._tail(sign, k[-1])
        if height + k[-1] * stop < -100 or (stop < 8 and height > -300):  # it fades, or just ends
            stop, height, slope = stop + 0.5, -np.inf, np.inf
        exists = k < slope - 1e-6
        powers = np.concatenate([[0], np.where(exists, k, 0)])[:, None]
        found, error = _integrate(
            lambda u: np.exp(powers * u + self._log_weight(sign, u)), _NEAR, stop
        )
        missed = abs(found[0] - self._beyond(sign, self._offset(sign, _NEAR)))  # a narrow peak
        total = found[1:] + np.exp(height + k * stop) / (slope - k)
        return np.where(exists, total, np.nan), error[1:] + missed * total


class Lattice(_TwoSided):
    """A distribution on the integers."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution, distribution.logpmf)

    def _side(self, sign: int, k: Array) -> tuple[Array, Array]:
        reach, total, done = abs(self._ends[sign] - self._median), np.zeros(len(k)), 0
        limit = max(_MAX_ATOMS, min(64 * self._unit, 64 * _MAX_ATOMS))
        # SciPy's probabilities lose digits for large parameters. Their sum shows how many.
        missed = self._beyond(sign, self._median - (sign < 0))
        while done < reach:
            steps = np.arange(done + 1, min(done + min(done + 64, 2**16), reach) + 1)
            logs, done = self._log_density(self._median + sign * steps), int(steps[-1])
            part = np.exp(k[:, None] * np.log(steps / self._unit) + logs).sum(axis=1)
            total, missed = total + part, missed - np.exp(logs).sum()
            has_faded = (part <= 1e-18 * total).all()
            if has_faded and self._beyond(sign, self._median + sign * done) < 1e-10:
                break
            if limit <= done < reach:  # the rest follows a power law, or is out of reach
                near, far = self._log_density(self._median + sign * np.array([done // 2, done]))
                index = (near - far) / math.log(done / (done // 2)) - 1
                rest = np.exp(far + k * math.log(done / self._unit)) * (done / (index - k) - 0.5)
                exists = (k < index - 1e-2) & math.isinf(reach)
                return np.where(exists, total + rest, np.nan), 10 * self._unit * rest / done
        return total, abs(missed) * total
