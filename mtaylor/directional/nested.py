"""Neidinger's nested directions (1, w[j₂], ..., w[jₙ]), and divided differences on them.

Direction j belongs to the monomial of top degree with the powers j in the later variables.
Degree k needs the directions with |j| ≤ k, which come first, and in the order of its own
monomials. So the data of all degrees fill one corner, which is turned into coefficients in place.
"""

import itertools

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Indices, Monomials

_GRID = 2**14  # candidates for Leja points


def circle_nodes(count: int) -> Array:
    """Roots of unity in bit-reversed order: 1, -1, i, -i, ..."""
    nodes = np.array([1, -1, 1j, complex(0, -1)])
    while len(nodes) < count:
        nodes = np.concatenate([nodes, nodes * np.exp(1j * np.pi / len(nodes))])
    return nodes[:count]


def leja_nodes(count: int) -> Array:
    """0, 1, -1, ...: each point of [-1, 1] has the largest product of distances to those before."""

    def build() -> Array:
        half = max(_GRID, 4 * count)
        grid = np.sin(np.pi / 2 * np.arange(-half, half + 1) / half)
        nodes, product = np.zeros(count), 1 + 1e-9 * grid  # of a symmetric pair, the right wins
        for i in range(1, count):
            product *= 2 * abs(grid - nodes[i - 1])
            nodes[i] = grid[product.argmax()]
        return nodes

    return cached(("leja", count), build)


def _fibres(inside: Monomials) -> list[tuple[Indices, list[int]]]:
    """For each later variable, the lines along which it takes powers from the first variable.

    Slab m holds the m-th monomial of every line that has one. Long lines come first, so each slab
    lines up with the start of the one before. Gives the slabs' places, joined, and their edges.
    """
    below = inside.order - 1
    words = list(inside.words(below))

    def times(variable: int) -> Indices:
        longer = (np.insert(w, 0, variable, axis=1) for w in words)
        return np.concatenate([inside.rank(np.sort(w, axis=1)) for w in longer])

    first = times(0)
    without_first = np.zeros(inside.size(inside.order), np.intp)
    without_first[first] = np.arange(len(first))
    steps = np.concatenate([(w == 0).sum(axis=1) + 1 for w in words])
    longest_first = np.argsort(-steps, kind="stable")
    tables = []
    for variable in range(1, inside.n):
        raised, is_start = times(variable), np.ones(len(first), bool)
        is_start[raised[: inside.size(below - 1)]] = False
        starts = longest_first[is_start[longest_first]]
        slabs = [first[starts]]
        for m in range(inside.order):
            slabs.append(raised[without_first[slabs[-1][: np.count_nonzero(steps[starts] > m)]]])
        tables.append((np.concatenate(slabs), [0, *itertools.accumulate(map(len, slabs))]))
    return tables


def _to_newton(slabs: list[Array], nodes: Array) -> None:
    """c[m] ← (c[m] - c[k]) / (w[m] - w[k]), for each k and all m > k."""
    for k, pivot in enumerate(slabs[:-1]):
        for slab, factor in zip(slabs[k + 1 :], 1 / (nodes[k + 1 :] - nodes[k]), strict=True):
            slab -= pivot[: len(slab)]
            slab *= factor


def _to_monomials(slabs: list[Array], nodes: Array) -> None:
    """c[m] ← c[m] - w[k] c[m + 1], for k falling and all m ≥ k: Horner's rule on polynomials."""
    for k in reversed(range(len(slabs) - 1)):
        for slab, above in itertools.pairwise(slabs[k:]):
            slab[: len(above)] -= nodes[k] * above


def solve(inside: Monomials, series: Array, nodes: Array) -> Array:
    """The corner (N, columns) from `series` of shape (order + 1, directions, columns)."""
    corner = np.concatenate([series[k, : inside.count(k)] for k in range(inside.order + 1)])
    if inside.n == 1 or not inside.order:
        return corner
    corner = corner.astype(np.result_type(corner, nodes), copy=False)
    nodes = nodes.astype(np.result_type(corner.real, nodes))
    tables = cached(("fibres", inside.serial), lambda: _fibres(inside))
    rows = corner[:, 0] if corner.shape[1] == 1 else corner
    for sweep in (_to_newton, _to_monomials):
        for places, edges in tables:
            lines = rows.take(places, axis=0)
            sweep([lines[a:b] for a, b in itertools.pairwise(edges)], nodes)
            rows[places] = lines
    return corner
