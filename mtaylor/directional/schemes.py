"""The table of schemes: where each one samples, and how it gets back to coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.directional import griewank, nested
from mtaylor.errors import InputError
from mtaylor.space.cache import cached
from mtaylor.space.limits import check_bytes
from mtaylor.space.monomials import Monomials


def _top_exponents(inside: Monomials) -> Array:
    """The powers in each monomial of the top degree, in as few bytes as will hold them."""

    def build() -> Array:
        powers = np.zeros((1, inside.n), np.min_scalar_type(inside.order))
        for level in inside.levels(inside.order):
            powers = powers[level.parent]
            powers[np.arange(len(powers)), level.last] += 1
        return powers

    return cached(("top exponents", inside.serial), build)


class Scheme(NamedTuple):
    """Entry i of a direction is the node whose number is the power of variable i in its label."""

    name: str
    nodes: Callable[[int], Array]
    is_nested: bool

    @property
    def is_complex(self) -> bool:
        return self.name == "circle"

    def labels(self, inside: Monomials) -> Array:
        """One row for each direction."""
        return _top_exponents(inside)

    def directions(self, labels: Array, order: int) -> Array:
        """The directions with these labels."""
        found: Array = self.nodes(order + 1).take(labels)
        if self.is_nested:
            found[:, 0] = 1
        return found

    def solve(self, inside: Monomials, series: Array) -> Array:
        """The corner (N, columns) from `series` of shape (order + 1, directions, columns)."""
        if self.is_nested:
            return nested.solve(inside, series, self.nodes(inside.order + 1))
        return griewank.solve(inside, series)

    def check_size(self, inside: Monomials, columns: int = 1) -> None:
        """Raise `SizeError` unless the series, the corners and the tables fit."""
        d, size = inside.order, inside.size(inside.order)
        entries = columns * (inside.count(d) * (d + 1.0) + 4.0 * size)
        tables = 8.0 * size * (inside.n + 12) + 16.0 * inside.n * inside.size(d - 1)
        if not self.is_nested:
            tables += griewank.table_bytes(inside) + 32.0 * columns * size * (d + 1)
        what = f'The "{self.name}" scheme, with {inside.count(d)} directions,'
        check_bytes(what, size, entries * (16 if self.is_complex else 8) + tables)


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("circle", nested.circle_nodes, True),
        Scheme("leja", nested.leja_nodes, True),
        Scheme("griewank", lambda count: np.arange(float(count)), False),
    )
}


def read_scheme(name: Any) -> Scheme:
    """A ``scheme=`` argument."""
    if not isinstance(name, str) or name not in SCHEMES:
        raise InputError(f'scheme must be "circle", "leja" or "griewank"; got {name!r}.')
    return SCHEMES[name]
