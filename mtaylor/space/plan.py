"""Index tables for products.

The variables are split in two. A monomial is an *outer* monomial m of degree r, in the first
variables, times an *inner* one of degree s. For one (m, s) the inner monomials are a contiguous
*row* of the linear array. Row (m, s) of a product is the sum, over the factors m1·m2 = m and over
s1 + s2 = s, of the outer products of rows (m1, s1) and (m2, s2). Where each entry of an outer
product belongs does not depend on m1, so the kernel sums over m1 in registers and scatters once.
Each half needs a table of its own products only, which is tiny beside a table of all pairs.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtaylor.space.limits import check_bytes
from mtaylor.space.monomials import Indices, Monomials

Table = NDArray[np.uint32]


class Tables(NamedTuple):
    """What a kernel needs for products up to `order`."""

    order: int
    outer_begin: Table  # the first outer monomial of each degree, and their number
    starts: Table  # for each m and each degree r1 <= r, where its factors start; then the end
    factors: Table  # the outer monomials that divide m, rising; backwards they are the cofactors
    lengths: Table  # of a row, for each s
    rows: Table  # for each s, where row (m, s) starts in the linear array
    targets: Table  # for 1 <= s1 <= s2: the place in its row of each entry; 2**32 - 1 if capped


def build_tables(monomials: Monomials, order: int, split: int) -> Tables:
    """The tables with the first `split` variables as the outer half."""
    outer, inner = monomials.part(0, split, order), monomials.part(split, monomials.n, order)
    entries = _table_entries(outer) + _table_entries(inner)
    check_bytes("The table for products", monomials.size(order), 24.0 * entries)
    starts, factors = _factor_lists(outer)
    blocks = {(p, q): block for p, q, block in _product_blocks(inner, upper=True) if p}
    outer_words = list(outer.words(outer.order))
    rows = [
        monomials.rank(np.hstack([words, np.broadcast_to(first[0] + split, (len(words), s))]))
        for s, first in enumerate(inner.words(inner.order))
        for words in outer_words[: order - s + 1]
    ]
    return Tables(
        order,
        as_table([[outer.size(r - 1) for r in range(outer.order + 2)]]),
        as_table(starts),
        as_table(factors),
        as_table([[inner.count(s) for s in range(inner.order + 1)]]),
        as_table(rows),
        as_table([blocks[key].ravel() for key in sorted(blocks)] or [[]]),
    )


def as_table(pieces: Any) -> Table:
    """The pieces joined, in the type that the kernels read."""
    return np.concatenate(pieces, dtype=np.uint32, casting="unsafe")


def successor_tables(monomials: Monomials) -> list[NDArray[Any]]:
    """For each degree, at [m, v]: the place of m times variable v within the next degree, or -1.

    An extra row keeps -1 at -1.
    """
    successors: list[NDArray[Any]] = []
    variables = np.arange(monomials.n)
    # Times v, a monomial is `shorter` times `last`, with the later of v and its own last variable.
    shorter, last = np.zeros((1, 1), np.intp), variables[None]
    for level in monomials.levels(monomials.order):
        places = level.find(shorter, last)
        successors.append(np.vstack([places, np.full(monomials.n, -1)], dtype=np.int32))
        if len(successors) < monomials.order:
            own = level.last[:, None]
            shorter = np.where(variables < own, places[level.parent], np.arange(len(own))[:, None])
            last = np.maximum(variables, own)
    return successors


def _product_blocks(half: Monomials, upper: bool) -> Iterator[tuple[int, int, Indices]]:
    """(p, q, block): the place within degree p + q of each product of degrees p and q, or -1."""
    levels, successors = half.levels(half.order), successor_tables(half)
    for q in range(half.order + 1):
        block: NDArray[Any] = np.arange(half.count(q))[None]
        yield 0, q, block
        for p, level in enumerate(levels[: min(q if upper else half.order, half.order - q)], 1):
            block = successors[p + q - 1][block[level.parent], level.last[:, None]]
            yield p, q, block


def _factor_lists(outer: Monomials) -> tuple[list, list]:
    blocks = {(p, q): block for p, q, block in _product_blocks(outer, upper=False)}
    counts, factors = [np.zeros(1, np.intp)], []
    for r in range(outer.order + 1):
        keys, lefts = [], []
        for p in range(r + 1):
            block = blocks.pop((p, r - p))
            left, right = np.nonzero(block >= 0)
            keys.append(block[left, right].astype(np.intp) * (r + 1) + p)
            lefts.append((left + outer.size(p - 1)).astype(np.uint32))
        key = np.concatenate(keys)
        factors.append(np.concatenate(lefts)[np.argsort(key, kind="stable")])
        counts.append(np.bincount(key, minlength=outer.count(r) * (r + 1)))
    return [np.cumsum(np.concatenate(counts))], factors


def _table_entries(half: Monomials) -> float:
    return sum(half.count(p) * float(half.size(half.order - p)) for p in range(half.order + 1))


def choose_split(monomials: Monomials, order: int, flat_below: float, wide: bool) -> int:
    """The number of outer variables that should make products fastest.

    Up to `flat_below` multiply-adds, all variables are outer: a plain list of pairs. `wide`
    says that each coefficient fills a vector register by itself.
    """
    n = monomials.n
    if sum(monomials.pair_counts()[: order + 1]) <= flat_below:
        return n
    groups = [group for group, _ in monomials.limits if 1 < len(group) < n]
    inner_sizes = {*range(min(n, 8) + 1), *(round(n * eighth / 8) for eighth in range(9))}
    candidates = {n - size for size in inner_sizes} | {group[-1] + 1 for group in groups}
    allowed = [c for c in candidates if not any(g[0] < c <= g[-1] for g in groups)]
    return min(sorted(allowed), key=lambda split: _cost(monomials, order, split, wide))


def _cost(monomials: Monomials, order: int, split: int, wide: bool) -> float:
    """Rough processor cycles for a dense product. The weights are fitted to timings."""
    outer, inner = monomials.part(0, split, order), monomials.part(split, monomials.n, order)
    lengths = [inner.count(s) for s in range(inner.order + 1)]
    pairs = list(itertools.accumulate(outer.pair_counts()))
    # Large tables are slow to build and fall out of the cache.
    entries = _table_entries(outer) + _table_entries(inner) / 2
    cost = entries * (0.05 if entries < 2e5 else 1.0 if entries < 2e7 else 1e3)
    for s in range(inner.order + 1):
        per_pair, per_row, per_degree = (1.0, 12.0, 20.0) if s == 0 else (0.0, 0.0, 0.0)
        for s1 in range(s // 2 + 1 if s else 0):
            short, long, passes = lengths[s1], lengths[s - s1], 1 if 2 * s1 == s else 2
            if wide:
                per_pair += short * long * passes * 1.1
                per_row += short * long * 3.0
            else:
                vectors, tiles = -(-long // 8), -(-short // 4) * -(-long // 24)
                scatter = 1.1 if short * long < 4000 else 1.6  # small ones are merged in vectors
                per_pair += tiles * 2.5 + passes * short * vectors * 0.9
                per_row += tiles * 20.0 + (short * long * scatter if s1 else vectors * 2.0)
            per_degree += 60.0
        top = min(outer.order, order - s)
        cost += pairs[min(top, len(pairs) - 1)] * per_pair + outer.size(top) * per_row
        cost += (top + 1) * per_degree
    return cost
