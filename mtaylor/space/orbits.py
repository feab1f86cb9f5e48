"""Index tables for products that fill the vector lanes by symmetry.

Permuting the variables maps the monomials of one degree onto themselves, and products onto
products. So take a group of as many permutations as a vector has lanes, or nearly, and let the
vector of a monomial m hold the coefficient of g·m in lane g. One vector multiplication then does
the products (g·i)(g·j) for all g, and j need only be one monomial of each *orbit* {g·m}. The
vectors of one orbit differ by a *turn* of their lanes, so each orbit is stored once.
"""

from typing import NamedTuple

import numpy as np

from mtaylor.space.monomials import Indices, Level, Monomials
from mtaylor.space.plan import Table, as_table, successor_tables


class Orbits(NamedTuple):
    """What the compiled kernel needs for products up to `order`."""

    order: int
    lanes: int  # in a vector; any beyond the size of the group are idle
    begin: Table  # the first monomial of each degree, and their number
    members: Table  # for the first monomial m of each orbit, and each g: g·m
    composed: Table  # for each h, and each g: the lane of g·h
    products: Table  # for each q and 1 <= p <= q: i·j for i of degree p, first j of degree q


def suits(monomials: Monomials, order: int, lanes: int) -> bool:
    """Whether orbits beat the rows of `plan`. The bounds come from timings.

    Below them a list of pairs is as fast. Above, rows are long and threads can share them.
    """
    if not monomials.plain or lanes < 4 or monomials.n < 3:
        return False
    work = sum(monomials.pair_counts()[: order + 1])
    return 600 < work < 1e6


def _groups(n: int, lanes: int) -> list[Indices]:
    """Groups of permutations of n variables, one permutation in each row and the identity first."""
    groups = []
    for size in range(3, min(n, lanes) + 1):
        # Rotations of as many variables as possible, in cycles whose lengths divide the size.
        cycles: list[Indices] = []
        start = 0
        for length in range(size, 0, -1):
            while size % length == 0 and start + length <= n:
                cycles.append(np.arange(start, start := start + length))
        turns = np.arange(size)[:, None]
        rotations = np.hstack(
            [cycle[(np.arange(len(cycle)) + turns) % len(cycle)] for cycle in cycles]
        )
        mirror = np.concatenate([cycle[::-1] for cycle in cycles])
        groups.append(
            np.vstack([rotations, rotations[:, mirror]]) if 2 * size <= lanes else rotations
        )
    return groups


def _images(levels: list[Level], successors: list[Indices], group: Indices) -> list[Indices]:
    """For each degree, at [g, m]: the place of g·m within the degree."""
    images = [np.zeros((len(group), 1), np.intp)]
    for level, table in zip(levels, successors, strict=False):
        images.append(
            table.take(images[-1][:, level.parent] * table.shape[1] + group[:, level.last])
        )
    return images


def _firsts(images: Indices) -> Indices:
    return np.flatnonzero(images.min(axis=0) == images[0])


def build_orbits(monomials: Monomials, order: int, lanes: int) -> Orbits:
    """The tables for the group with the fewest orbits. Needs at least three variables."""
    monomials = monomials.part(0, monomials.n, order)
    successors, levels = successor_tables(monomials), monomials.levels(order)
    typical = levels[: (2 * order + 1) // 3]  # the degree of the longer factor, in most pairs
    group = min(
        _groups(monomials.n, lanes), key=lambda g: len(_firsts(_images(typical, successors, g)[-1]))
    )
    images = _images(levels, successors, group)
    begin = [monomials.size(d - 1) for d in range(order + 2)]
    firsts = [_firsts(found) for found in images]
    products = []
    for q in range(1, order):
        block = firsts[q][None]
        for p, level in enumerate(levels[: min(q, order - q)], 1):
            block = successors[p + q - 1].take(
                block[level.parent] * monomials.n + level.last[:, None]
            )
            products.append(block.ravel() + begin[p + q])
    composed = (group[:, group][:, :, None] == group).all(axis=-1).argmax(axis=-1).T
    members = [
        found[:, first].T.ravel() + at
        for found, first, at in zip(images, firsts, begin, strict=False)
    ]
    return Orbits(order, lanes, *map(as_table, ([begin], members, composed, products)))
