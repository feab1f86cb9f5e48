"""Moments of polynomials in independent random offsets.

In a basis of orthogonal polynomials of each offset, E[p] is the first coefficient of p and
E[p q] is a weighted sum of products of coefficients. The third and fourth moments are E[p² p]
and E[p² p²], with p² formed in full, so nothing is truncated.
"""

from __future__ import annotations

import decimal
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mtaylor.algebra.maps.composition import read_map
from mtaylor.algebra.maps.convergence import diverges
from mtaylor.algebra.maps.distributions import GivenMoments, Marginal
from mtaylor.algebra.maps.marginals import read_marginals
from mtaylor.algebra.maps.tables import change_basis, identity
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.public_types import ScalarOrArray
from mtaylor.errors import InputTypeError, UnsupportedError, report_domain
from mtaylor.kernel.numpy_numbers import WIDE
from mtaylor.kernel.ring import make_ring
from mtaylor.space.monomials import Indices
from mtaylor.space.space import own_positions, with_limits


def _orthogonalise(moments: Array) -> tuple[Array, Array]:
    """L and D with E[z^(i+j)] = L D Lᵀ: z^i = Σ L[i, j] b_j, and E[b_j²] = D[j].

    That matrix is too ill-conditioned to factor in floating point.
    """
    size = len(moments) // 2 + 1
    lower, norms = np.eye(size), np.zeros(size)
    with decimal.localcontext(decimal.Context(prec=100 + 2 * size)):
        exact = np.array([decimal.Decimal(m) for m in np.nan_to_num(moments).tolist()], object)
        rest = exact[np.add.outer(np.arange(size), np.arange(size))]
        for j in range(size):
            if abs(rest[0, 0]) > abs(exact[2 * j]).scaleb(-60):  # else z has only j values
                column = rest[:, 0] / rest[0, 0]
                lower[j:, j], norms[j] = column.astype(float), float(rest[0, 0])
                rest = rest - np.outer(column, rest[0])
            rest = rest[1:, 1:]
    return np.nan_to_num(lower, posinf=0, neginf=0), np.nan_to_num(norms, posinf=0, neginf=0)


def _own_powers(words: Indices) -> Indices:
    """For each factor of each monomial, the power that its variable has in that monomial."""
    return np.asarray((words[:, :, None] == words[:, None, :]).sum(axis=2))


def _highest_powers(t: Taylor) -> Indices:
    """For each entry of a vector, the highest power of each variable that it really has."""
    ring = t._ring
    highest = np.zeros((t.size, ring.space.n), np.intp)
    for places, (support, degree, dense) in storage.groups(ring, t._data):
        local, present = ring.monomials.local(support), (dense != 0).any(axis=1)
        for d, words in enumerate(local.words(degree) if degree else ()):
            rows, columns = np.nonzero(present[:, local.block(d)])
            where = np.array(places)[rows, None], np.array(support)[words[columns]]
            np.maximum.at(highest, where, _own_powers(words)[columns])
    return highest[:, own_positions(ring.space)]


class Moments:
    """The moments of a `Taylor` with random offsets, as `moments` returns them.

    Each is computed when it is first read. One that does not exist is NaN, and reading it gives a
    `DomainWarning`.

    Attributes
    ----------
    mean, variance, std, skewness : scalar or ndarray
        These statistics of each entry, shaped like the polynomials.
    kurtosis : scalar or ndarray
        The excess kurtosis of each entry, which is 0 for a normal distribution.
    covariance : scalar or ndarray
        The covariance of each pair of entries, which has their shape twice.

    Examples
    --------
    >>> import scipy.stats
    >>> x = mt.variables(1.0, 1)
    >>> mt.moments([x, 2 * x], scipy.stats.norm()).covariance.round(6).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """

    def __init__(self, t: Taylor, marginals: list[Marginal]) -> None:
        centres, scales = np.array([(m.centre, m.scale) for m in marginals]).T
        ring = make_ring(t._ring.space, np.dtype(float), t._ring.lanes)
        flat = Taylor._wrap(storage.convert(t._ring, t.ravel()._data, ring), ring)
        self._t: Taylor = flat(centres + scales * identity(t.space, ring.dtype))
        self._shape, self._names, self._marginals = t.shape, t.space.names, marginals
        self._powers = _highest_powers(self._t)
        self._moments: dict[tuple[Marginal, int], Array] = {}

    def _moments_of(self, v: int, power: int) -> Array:
        """The moments of offset v that the `power` of the polynomials needs."""
        key = self._marginals[v], power * int(self._powers[:, v].max(initial=0))
        if key not in self._moments:
            self._moments[key] = key[0].moments(key[1])
        return self._moments[key]

    def _exists(self, power: int, what: str) -> Array:
        """1 for each entry whose `power` has a mean; NaN, which is reported, for the others."""
        mask = np.ones(self._t.size)
        for v, name in enumerate(self._names):
            lacking = np.logical_or.accumulate(np.isnan(self._moments_of(v, power)))
            needed = power * self._powers[:, v]
            bad = lacking[needed] & (mask == 1)
            if bad.any():
                first = int(np.argmax(bad))
                index = tuple(map(int, np.unravel_index(first, self._shape)))
                report_domain(
                    f"The {what}{f' of entry {list(index)}' if index else ''} does not exist, and "
                    f"is NaN: it needs moment {needed[first]} of {name!r}, whose distribution has "
                    f"finite moments only up to {np.argmax(lacking) - 1}. Use a distribution "
                    "with lighter tails, or a lower order."
                )
            mask[bad] = np.nan
        return mask

    def _orthogonal(self, p: Taylor, power: int) -> tuple[Any, Array]:
        """The coefficients of p in the orthogonal basis, and the mean square of each member."""
        inside = p.space._monomials
        degree = min(storage.extent(p._ring, p._data)[1], inside.order)
        table, bases, squares = p._table(degree), {}, np.ones((inside.n, degree + 1))
        for v, marginal in enumerate(self._marginals):
            moments = self._moments_of(v, power)
            if (key := (marginal, len(moments))) not in bases:
                padded = np.concatenate([moments, np.zeros(2 * degree + 1)])[: 2 * degree + 1]
                bases[key] = _orthogonalise(padded)
            lower, squares[v] = bases[key]
            table = change_basis(table, inside, degree, v, lambda j, s, L=lower: L[j + s, j])  # type: ignore[misc]
        norms = []
        for words in inside.words(degree):
            is_first = np.diff(words, axis=1, prepend=-1) != 0
            norms.append(np.where(is_first, squares[words, _own_powers(words)], 1).prod(axis=1))
        return table, np.concatenate(norms)

    def _shaped(self, flat: Any) -> Any:
        shaped = flat.reshape(self._shape * flat.ndim)
        return shaped if isinstance(shaped, Taylor) else shaped[()]

    @cached_property
    def _second(self) -> tuple[Any, Array]:
        """The orthogonal coefficients without the mean, and their weights."""
        table, norms = self._orthogonal(self._t, 2)
        return table[:, 1:], norms[1:]

    @cached_property
    def _mean(self) -> Any:
        return self._orthogonal(self._t, 1)[0][:, 0]

    @cached_property
    def _standardised(self) -> tuple[Taylor, Array]:
        """(t - mean) / deviation in a space that holds its square, and where it has none."""
        table, norms = self._second
        variance, ring = (table * table) @ norms, self._t._ring
        own = set(own_positions(ring.space))
        limits = [(g, bound * (2 if g[0] in own else 1)) for g, bound in ring.monomials.limits]
        wide = make_ring(with_limits(ring.space, limits), ring.dtype, ring.lanes)
        p = self._t - self._t.value
        p = p - self._orthogonal(p, 1)[0][:, 0]  # a large value would round the mean
        p = Taylor._wrap(storage.convert(p._ring, p._data, wide), wide)
        spread = variance._constant_part().value if isinstance(variance, Taylor) else variance
        is_flat = spread == 0
        with np.errstate(all="ignore"):
            return p / np.sqrt(np.where(spread > 0, variance, 1)), is_flat

    def _shape_moment(self, power: int, what: str) -> Any:
        mask, (p, is_flat) = self._exists(power, what), self._standardised
        if (is_flat & (mask == 1)).any():
            report_domain(f"The {what} of an entry that does not vary does not exist, and is NaN.")
        square, norms = self._orthogonal(p * p, power)
        other = square if power == 4 else self._orthogonal(p, power)[0]
        size = other.shape[1]
        return self._shaped(
            (square[:, :size] * other) @ norms[:size] * np.where(is_flat, np.nan, mask)
        )

    @cached_property
    def mean(self) -> ScalarOrArray:
        """The mean of each entry."""
        return self._shaped(self._exists(1, "mean") * self._mean)

    @cached_property
    def variance(self) -> ScalarOrArray:
        """The variance of each entry: the diagonal of `covariance`."""
        mask, (table, norms) = self._exists(2, "variance"), self._second
        return self._shaped((table * table) @ norms * mask)

    @cached_property
    def std(self) -> ScalarOrArray:
        """The standard deviation of each entry."""
        return np.sqrt(self.variance)

    @cached_property
    def covariance(self) -> ScalarOrArray:
        """The covariance of each pair of entries, of shape ``(*t.shape, *t.shape)``."""
        mask, (table, norms) = self._exists(2, "variance"), self._second
        products = (table * norms) @ table.T
        return self._shaped((products + products.T) * (np.outer(mask, mask) / 2))

    @cached_property
    def skewness(self) -> ScalarOrArray:
        """The third central moment of each entry over the cube of its standard deviation."""
        return self._shape_moment(3, "skewness")

    @cached_property
    def kurtosis(self) -> ScalarOrArray:
        """The *excess* kurtosis of each entry, as ``scipy.stats.kurtosis``: 0 for a normal one."""
        return self._shape_moment(4, "kurtosis") - 3

    def __reduce__(self) -> tuple[Any, ...]:
        """SciPy's distributions are left out: their pickles do not outlast its releases."""
        needed = [self._moments_of(v, 4) for v in range(len(self._marginals))]
        return _restore_moments, (self._t.reshape(self._shape), needed)

    def __repr__(self) -> str:
        shown = Moments.__new__(Moments)  # reading these here must not swallow their warnings
        shown.__dict__.update(self.__dict__)
        with np.errstate(all="ignore"):
            return f"Moments(mean={shown.mean}, variance={shown.variance})"


def _restore_moments(t: Taylor, raw_moments: list[Array]) -> Moments:
    """`raw_moments` has E[z^k] for each offset z of t, as far as the kurtosis needs."""
    return Moments(t, [GivenMoments(moments) for moments in raw_moments])


_restore_moments.__module__ = "mtaylor"  # pickles name it, so its place must not change


def moments(t: Taylor | Sequence[Taylor], distributions: Any) -> Moments:
    """The exact moments of polynomials whose offsets are independent and random.

    Parameters
    ----------
    t : Taylor or sequence of Taylor
        Real polynomials, in at most double precision.
    distributions : distribution, or list or dict of them
        One entry for each variable, in a list or in a dict by name, or one entry for all. An entry
        is the law of the *offset* from the expansion point: a frozen ``scipy.stats`` distribution
        such as ``norm(0, 0.1)``, an object such as ``Normal(sigma=0.1)``, or a number for an offset
        that is fixed.

    Returns
    -------
    Moments
        It has ``mean``, ``variance``, ``std``, ``skewness`` and the excess ``kurtosis``, each
        shaped like `t`, and ``covariance``, which has that shape twice. One that does not exist is
        NaN, and reading it gives a `DomainWarning`.

    Warns
    -----
    DomainWarning
        If the terms of `t` grow with the degree at typical offsets.

    Notes
    -----
    SciPy's ``moment`` can give a finite number for a moment that does not exist. So each
    distribution is integrated here, and its far tail decides which moments exist. There is a
    warning if the estimated relative error is over 1e-8. A distribution with no closed form for its
    density is as slow here as in SciPy. ``vonmises`` is taken over one turn, from ``loc`` - π to
    ``loc`` + π.

    The test of convergence looks at the centre of the distributions and one spread to either side.

    Examples
    --------
    >>> import scipy.stats
    >>> x = mt.variables(1.0, 2)
    >>> found = mt.moments(x**2, scipy.stats.norm(0, 0.1))
    >>> print(round(found.mean, 6), round(found.variance, 6))
    1.01 0.0402
    """
    t = read_map(t, "t")
    if t.dtype.char in WIDE + "O":
        raise UnsupportedError(
            f"SciPy's distributions work in float64, which would round dtype {t.dtype}. Use "
            "mt.Taylor.from_coefficients(t.space, t.coefficients.astype(float))."
        )
    if t.dtype.kind == "c":
        raise InputTypeError("Moments need real polynomials. Use np.stack([t.real, t.imag]).")
    marginals = read_marginals(distributions, t.space)
    centres, scales = np.array([(m.centre, m.scale) for m in marginals]).T
    if diverges(t, centres + np.outer([-1, 0, 1], scales) / np.sqrt(np.count_nonzero(scales) or 1)):
        report_domain(
            "The series does not converge at typical offsets, so its moments are not the "
            "function's. A distribution is that of the offset from the expansion point: give "
            "norm(0, sigma), not norm(nominal, sigma). Otherwise narrow it, or, if the function is "
            "a polynomial, expand past its degree."
        )
    return Moments(t, marginals)
