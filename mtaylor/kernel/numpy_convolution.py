"""One degree of a product, in NumPy. Coefficient arrays have shape (size, lanes)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtaylor.space.cache import cached
from mtaylor.space.monomials import Indices, Monomials
from mtaylor.space.plan import build_tables, choose_split

Array = NDArray[Any]

_CHUNK = 2**20  # products held at once


class _Pairs(NamedTuple):
    """The factorisations left · right = product of the outer monomials of one degree."""

    left: Indices
    right: Indices
    product: Indices
    left_degree: Indices


class _ProductPlan(NamedTuple):
    pairs: list[_Pairs]
    lengths: list[int]
    rows: list[Indices]
    targets: list[list[Indices]]  # [s1][s2 - s1]


def _build_plan(monomials: Monomials, order: int) -> _ProductPlan:
    tables = build_tables(monomials, order, choose_split(monomials, order, 1e6, wide=True))
    begin, lengths = tables.outer_begin.tolist(), tables.lengths.tolist()
    starts, factors = tables.starts.astype(np.intp), tables.factors.astype(np.intp)
    pairs, at = [], 0
    for r in range(len(begin) - 1):
        count = (begin[r + 1] - begin[r]) * (r + 1)
        edges, at = starts[at : at + count + 1], at + count
        owner, left_degree = np.divmod(np.repeat(np.arange(count), np.diff(edges)), r + 1)
        ends, listed = edges[:: r + 1], np.arange(edges[0], edges[-1])
        mirrored = ends[owner] + ends[owner + 1] - 1 - listed
        pairs.append(_Pairs(factors[listed], factors[mirrored], owner + begin[r], left_degree))
    counts = [begin[min(len(begin) - 1, order - s + 1)] for s in range(len(lengths))]
    rows = np.split(tables.rows.astype(np.intp), np.cumsum(counts)[:-1])
    flat, targets = tables.targets.view(np.int32), [[np.arange(n)[None] for n in lengths]]
    for s1 in range(1, (len(lengths) + 1) // 2):
        targets.append([])
        for s2 in range(s1, len(lengths) - s1):
            block, flat = np.split(flat, [lengths[s1] * lengths[s2]])
            targets[s1].append(block.reshape(lengths[s1], lengths[s2]).astype(np.intp))
    return _ProductPlan(pairs, lengths, rows, targets)


class Convolver:
    """Products of polynomials over `monomials`, up to degree `order`."""

    def __init__(self, monomials: Monomials, order: int) -> None:
        self.monomials, self.order = monomials, order

    def add(self, out: Array, k: int, a: Array, a_degree: int, b: Array, b_degree: int) -> None:
        """Add Σ a_j b_(k-j), for 0 < j < k, to `out`, which is the block of degree k."""
        low, high = max(1, k - b_degree), min(k - 1, a_degree)
        if low > high:
            return
        if self.monomials.n == 1:
            out[0] += (a[low : high + 1] * b[k - low : k - high - 1 : -1]).sum(axis=0)
            return
        key = ("numpy plan", self.monomials.serial, self.order)
        plan = cached(key, lambda: _build_plan(self.monomials, self.order))
        begin = self.monomials.size(k - 1)
        for r in range(max(0, k + 1 - len(plan.lengths)), min(k + 1, len(plan.pairs))):
            pairs, s = plan.pairs[r], k - r
            for s1 in range(s + 1):
                s2 = s - s1
                wanted = (pairs.left_degree >= low - s1) & (pairs.left_degree <= high - s1)
                chosen = np.flatnonzero(wanted)
                targets = plan.targets[min(s1, s2)][abs(s2 - s1)]
                targets = targets if s1 <= s2 else targets.T
                step = max(1, _CHUNK // (targets.size * out.shape[1]))
                for first in range(0, len(chosen), step):
                    some = chosen[first : first + step]
                    x = a[plan.rows[s1][pairs.left[some], None] + np.arange(plan.lengths[s1])]
                    y = b[plan.rows[s2][pairs.right[some], None] + np.arange(plan.lengths[s2])]
                    product = pairs.product[some]
                    heads = np.flatnonzero(np.concatenate([[True], product[1:] != product[:-1]]))
                    sums = np.add.reduceat(x[:, :, None] * y[:, None], heads)
                    places = plan.rows[s][product[heads], None] - begin + targets[targets >= 0]
                    np.add.at(out, places, sums[:, targets >= 0])
