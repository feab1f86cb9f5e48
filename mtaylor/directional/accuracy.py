"""Interpolates series, and estimates the error of each degree of the result.

A scheme is linear, so its response to noise of size 1 is found by trial. The noise in real
series is at least their rounding. Spare directions measure it better: the interpolant must
predict their series. Each has a twin of another length, whose series differ by rounding alone;
that tells noise from series that fit no polynomial.
"""

from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.polys.evaluation import monomial_values
from mtaylor.algebra.polys.storage import Array
from mtaylor.directional.schemes import Scheme
from mtaylor.errors import warn
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Monomials

_CHECKS = 4
_TWIN = 0.9375  # exact in every floating type, and no power of 2
_BLAME = 100  # a scheme that amplifies noise less than this has not lost the digits itself


class AccuracyWarning(RuntimeWarning):
    """Interpolation has lost more than half the digits of some degree, or a step is in doubt.

    The directional method gives it, and so do `finite_difference` and `complex_step`. It is a
    ``RuntimeWarning``.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     slope = mt.complex_step(lambda x: x * np.conj(x), 1.0)  # conj is not analytic
    >>> caught[0].category is mt.directional.AccuracyWarning
    True
    """

    __module__ = "mtaylor.directional"


class Estimate(NamedTuple):
    """A corner of shape (N, columns). The other arrays have shape (order + 1, columns)."""

    corner: Array
    error: Array  # of each coefficient of a degree
    amplified: Array  # whether the scheme is to blame for it
    misfit: Array  # whether the series are finite, but not those of a polynomial


def by_degree(ufunc: np.ufunc, inside: Monomials, corner: Array) -> Array:
    """A reduction of the first axis over each degree."""
    return ufunc.reduceat(corner, [inside.size(k - 1) for k in range(inside.order + 1)], axis=0)


def spread(inside: Monomials, degrees: Array) -> Array:
    """The row of each degree, repeated for each of its monomials."""
    return np.repeat(degrees, [inside.count(k) for k in range(inside.order + 1)], axis=0)


def _checks(scheme: Scheme, inside: Monomials) -> Array:
    """Directions in no special position, among the nested ones."""
    random = np.random.default_rng(0).uniform(size=(_CHECKS, inside.n))
    if scheme.is_complex:
        return np.exp(2j * np.pi * random)
    random[:, 0] = 0
    return np.cos(np.pi * random)


def spare_directions(scheme: Scheme, inside: Monomials) -> Array:
    """The directions whose series `estimate` can check with."""

    def build() -> Array:
        checks = _checks(scheme, inside)
        return np.concatenate([checks, _TWIN * checks])

    return cached(("spare", scheme.name, inside.serial), build)


def _rms(values: Array) -> Array:
    """Over the second of three axes, with no overflow."""
    sizes = abs(values)
    largest = sizes.max(axis=1, keepdims=True)
    sizes /= np.where(largest > 0, largest, 1)
    squares = np.einsum("kdc,kdc->kc", sizes, sizes)
    return np.asarray(largest[:, 0] * np.sqrt(squares / values.shape[1]))


def _predict(scheme: Scheme, inside: Monomials, corner: Array) -> Array:
    """The series of a corner along the checks."""
    checks = spare_directions(scheme, inside)[:_CHECKS]
    dtype = np.result_type(checks, corner.real)
    table = cached(
        ("checks", scheme.name, inside.serial, dtype),
        lambda: monomial_values(inside, inside.order, checks.T.astype(dtype)),
    )
    blocks = map(inside.block, range(inside.order + 1))
    return np.stack([table[block].T @ corner[block] for block in blocks])


def _trial(scheme: Scheme, inside: Monomials, profile: Array) -> tuple[Array, Array]:
    """What noise of the sizes in `profile` does to the worst coefficient and to the checks."""
    *shape, columns = profile.shape
    trials = min(max(2000 // shape[1], 1), 8)
    noise = np.random.default_rng(0).standard_normal((*shape, 1, trials)) * profile[..., None]
    corner = scheme.solve(inside, noise.reshape(*shape, columns * trials))
    worst, seen = (
        effect.reshape(shape[0], columns, trials).mean(axis=-1)
        for effect in (
            by_degree(np.maximum, inside, abs(corner)),
            _rms(_predict(scheme, inside, corner)),
        )
    )
    return worst, np.maximum(seen, 1)


def _response(scheme: Scheme, inside: Monomials, series: Array, size: Array) -> tuple[Array, Array]:
    """`_trial` for noise of size 1. Only nested directions give series of about one size."""
    if not scheme.is_nested:
        return _trial(scheme, inside, abs(series) / np.where(size > 0, size, 1)[:, None])
    even = np.broadcast_to(1.0, (*series.shape[:2], 1))
    return cached(("response", scheme.name, inside.serial), lambda: _trial(scheme, inside, even))


def estimate(scheme: Scheme, inside: Monomials, terms: Array, spare: bool) -> Estimate:
    """Interpolate `terms`, which start with the series of the spare directions if `spare`.

    A degree in which any series is not finite comes out as NaN. The value is kept as it is.
    """
    eps = np.finfo(terms.dtype).eps
    terms = terms.astype(np.result_type(terms, np.float64), copy=False)
    own = terms[:, 2 * _CHECKS * spare :]
    with np.errstate(all="ignore"):
        corner = scheme.solve(inside, own)
        corner[0], size = own[0, 0], _rms(own)
        worst, seen = _response(scheme, inside, own, size)
        noise, misfit = eps * size, np.zeros(size.shape, bool)
        largest = by_degree(np.maximum, inside, abs(corner))
        if spare and scheme.is_nested:
            checks, twins = terms[:, :_CHECKS], terms[:, _CHECKS : 2 * _CHECKS]
            lengths = corner.real.dtype.type(_TWIN) ** np.arange(len(terms))
            rounding = abs(twins / lengths[:, None, None] - checks)
            residual = _rms(_predict(scheme, inside, corner) - checks) / seen
            clean = (rounding < eps**0.75 * abs(checks)).all(axis=1)
            misfit = clean & (residual > eps**0.4 * np.maximum(size, largest))
            noise = np.maximum(noise, residual)
        missing = ~np.isfinite(noise) | misfit
        missing[0] = misfit[0] = False
        if missing.any():
            corner[spread(inside, missing)] = np.nan
        amplified = worst * size > _BLAME * largest
        error = np.where(missing, np.inf, worst * noise)
        error[0] = 0
    return Estimate(corner, error, amplified, misfit)


def warn_of_loss(scheme: Scheme, loss: Array, dtype: Any, fallback: bool, place: str = "") -> None:
    """Warn if a relative error, of shape (order + 1, columns), is over half the digits."""
    worst = np.where(np.isfinite(loss), loss, 0).max(axis=1, initial=0)
    lost = np.flatnonzero(worst > np.sqrt(np.finfo(dtype).eps))
    if not len(lost):
        return
    reason = " Complex numbers ruled out the complex directions, or inf did." if fallback else ""
    other = "" if fallback or scheme.is_complex else 'scheme="circle" or '
    warn(
        f'The "{scheme.name}" scheme has lost more than half its digits from degree {lost[0]}'
        f"{place}: errors reach about {worst.max():.0e} of the largest coefficient of a degree."
        f'{reason} Use {other}method="direct".',
        AccuracyWarning,
    )
