"""Structural patterns: on which inputs each entry of each node can depend, at any point."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from mtaylor.space.limits import check_bytes
from mtaylor.space.monomials import Indices
from mtaylor.tracing.derive.edges import edges_of
from mtaylor.tracing.derive.schedule import SweepStep
from mtaylor.tracing.graph.indexing import spread
from mtaylor.tracing.graph.nodes import Kind, Node

_MANY_REPEATS = 2**20  # entries along the edges of a product, from which SciPy merges them
_LARGE_PRODUCT = 2**16  # multiplications


class Pattern:
    """The sorted `columns` of row i are at ``starts[i]:starts[i + 1]``."""

    def __init__(self, starts: Indices, columns: Indices, width: int) -> None:
        self.starts, self.columns, self.width = starts, columns, width
        self.height, self.count = len(starts) - 1, len(columns)

    @classmethod
    def from_keys(cls, keys: Indices, height: int, width: int) -> "Pattern":
        """From row · width + column, in any order and with repeats."""
        keys = np.sort(keys, kind="stable")  # mostly a few sorted runs
        keys = keys[np.flatnonzero(np.diff(keys, prepend=-1))]
        rows, columns = np.divmod(keys, width)
        return cls(
            np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=height))]), columns, width
        )

    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.height), np.diff(self.starts))

    def keys(self) -> Indices:
        return self.rows() * self.width + self.columns

    def cost(self, rows: Indices | None) -> int:
        """The number of entries in `rows`, which may repeat."""
        return self.count if rows is None else int(np.diff(self.starts)[rows].sum())

    def expand(self, rows: Indices | None) -> tuple[Indices, Indices]:
        """For all entries of `rows` in turn: the position in `rows`, and the entry's number."""
        if rows is None:
            return self.rows(), np.arange(self.count)
        counts = self.starts[rows + 1] - self.starts[rows]
        check_bytes("A sparsity pattern", self.width, 32.0 * counts.sum())
        positions = np.repeat(np.arange(len(rows)), counts)
        shifts = self.starts[rows + 1] - np.cumsum(counts)
        return positions, np.arange(len(positions)) + shifts[positions]

    def matrix(self) -> Any:
        index = np.int32 if max(self.count, self.width) < 2**31 else np.int64
        parts = np.ones(self.count, bool), self.columns.astype(index), self.starts.astype(index)
        return scipy.sparse.csr_array(parts, shape=(self.height, self.width))


class TooDense(Exception):
    """Patterns are not worth finding, since dense seeds will be cheaper."""


class Patterns:
    """The pattern of every step's node with respect to `source`.

    `work` is what a sparse sweep would cost, and infinite where there can be none. The search
    gives up as soon as that passes `budget`.
    """

    def __init__(self, source: Node, steps: Sequence[SweepStep], budget: float = math.inf) -> None:
        self.width, self.work, self._budget = source.size, 0.0, budget
        self._found = {
            source: Pattern(np.arange(self.width + 1), np.arange(self.width), self.width)
        }
        for step in steps:
            self._found[step.node] = self._pattern(step)

    def __getitem__(self, node: Node) -> Pattern:
        empty = np.zeros(0, np.intp)
        return self._found.get(node) or Pattern.from_keys(empty, node.size, self.width)

    def _spend(self, work: float) -> None:
        self.work += work
        if self.work > self._budget:
            raise TooDense

    def _keys(self, pattern: Pattern, heads: Indices | None, tails: Indices | None) -> Indices:
        """Row · width + column of what comes along some edges, from a source with `pattern`."""
        cost = pattern.cost(tails)
        self._spend(cost)
        if heads is not None and tails is not None and cost > _MANY_REPEATS:
            local = scipy.sparse.csr_array(
                (np.ones(len(heads), bool), (heads, tails)), (heads.max() + 1, pattern.height)
            )
            product = (local @ pattern.matrix()).tocoo()
            return np.asarray(product.row.astype(np.intp) * self.width + product.col)
        positions, entries = pattern.expand(tails)
        rows = positions if heads is None else heads[positions]
        return rows * self.width + pattern.columns[entries]

    def _pattern(self, step: SweepStep) -> Pattern:
        node, patterns = step.node, [self[x] for x in step.sources]
        keys = [np.zeros(0, np.intp)]
        if node.kind is Kind.CALL:  # anything may depend on anything
            self._spend(math.inf)
            keys += [pattern.columns for pattern in patterns]
        elif node.kind is Kind.PICK:
            keys.append(self._keys(patterns[0], None, np.zeros(node.size, np.intp)))
        elif node.kind is Kind.CONTRACT and self._is_large_and_full(step):
            for x, pattern in zip(step.sources, patterns, strict=True):
                shape = tuple(1 if d in node.detail else n for d, n in enumerate(x.shape))
                merged = self._keys(pattern, spread(shape, x.shape).flat(), None)
                summed = Pattern.from_keys(merged, math.prod(shape), self.width)
                keys.append(self._keys(summed, None, spread(shape, node.shape).flat()))
        else:
            edges = edges_of(step)
            if len(set(patterns)) == 1 and all(e.heads is None and e.tails is None for e in edges):
                self._spend(patterns[0].count * len(edges))
                return patterns[0]
            keys += [self._keys(self[e.source], e.heads, e.tails) for e in edges]
        return Pattern.from_keys(np.concatenate(keys), node.size, self.width)

    def _is_large_and_full(self, step: SweepStep) -> bool:
        """Such a product is left to BLAS, and its edges are too many to list."""
        a, b = step.node.args
        edges = math.prod(np.broadcast_shapes(a.shape, b.shape))
        has_zeros = (x.kind is Kind.CONSTANT and not x.value.all() for x in (a, b))
        if edges < _LARGE_PRODUCT or any(has_zeros):
            return False
        self._spend(math.inf)
        return True
