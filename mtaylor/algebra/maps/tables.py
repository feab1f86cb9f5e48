"""Coefficient tables: arrays with the monomials along the last axis.

A table holds numbers or, where the polynomials also depend on a running driver, polynomials in
that driver's variables.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import seed
from mtaylor.algebra.packed.packed_array import is_packed
from mtaylor.algebra.polys import storage
from mtaylor.errors import InputTypeError, UnsupportedError
from mtaylor.kernel.ring import make_ring
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Indices, Monomials
from mtaylor.space.space import Space

_SMALL = 4096  # coefficients that are not worth sorting into groups


class Block(NamedTuple):
    """The entries at `places` of a flattened array, which depend only on `variables`."""

    places: Any
    variables: list[int]
    monomials: Monomials
    degree: int
    table: Any


def require_taylor(t: Any, what: str) -> None:
    """Refuse anything but whole polynomials."""
    if not isinstance(t, Taylor):
        raise InputTypeError(
            f"{what} must be a Taylor, as mt.expand gives; got {type(t).__name__}. "
            "Join single polynomials with np.stack."
        )
    if t._ring.shared_values and t._ring.space.n == t.space.n:
        raise UnsupportedError(
            f'{what} must hold all its variables at once, not directions. Use method="direct".'
        )


def identity(space: Space, dtype: Any) -> Taylor:
    """The offsets themselves, as a vector."""
    return seed(make_ring(space, dtype), np.zeros((space.n, 1), dtype))


def blocks(t: Taylor) -> Iterator[Block]:
    """The coefficients of `t` without most of those that are zero by structure."""
    ring, inside = t._ring, t.space._monomials
    packed = is_packed(t)  # reading its data would unpack it for good
    degree = inside.order if packed else min(storage.extent(ring, t._data)[1], inside.order)
    size = inside.size(degree)
    if packed or ring.lanes is not None or inside.n < ring.space.n or t.size * size <= _SMALL:
        table = t._table(degree).reshape(t.size, size)
        yield Block(slice(None), list(range(inside.n)), inside, degree, table)
        return
    for places, (support, degree, dense) in storage.groups(ring, t._data):
        variables = list(support or range(inside.n))
        yield Block(places, variables, inside.local(variables), degree, dense[:, 0])


def _ladder(monomials: Monomials, v: int, degree: int) -> list[tuple[Indices, Indices, Indices]]:
    """For s = 1, 2, ...: the places of m and of m·x^s, and the power of x in m; x is variable v."""
    up = monomials.places_times(monomials, (v,), degree - 1)
    powers = np.zeros(monomials.size(degree), np.intp)
    lower = upper = np.arange(len(up))
    rungs = []
    for _ in range(degree):
        upper = np.where(upper < len(up), up[np.minimum(upper, len(up) - 1)], -1)
        lower, upper = lower[upper >= 0], upper[upper >= 0]
        powers[upper] += 1
        rungs.append((lower, upper))
    return [(lower, upper, powers[lower]) for lower, upper in rungs if len(lower)]


def change_basis(
    table: Any, monomials: Monomials, degree: int, v: int, weight: Callable[[Indices, int], Any]
) -> Any:
    """The table in a basis b of variable v's polynomials: x^(j+s) = Σ weight(j, s) b_j.

    The weight for s = 0 is 1. The result keeps within the limits, since no power rises.
    """
    result = table.copy()
    if degree:
        key = ("ladder", monomials.serial, v, degree)
        for s, (lower, upper, j) in enumerate(cached(key, lambda: _ladder(monomials, v, degree))):
            result[..., lower] = result[..., lower] + table[..., upper] * weight(j, s + 1)
    return result
