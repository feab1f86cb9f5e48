"""Jacobians and Hessians on floats, each by the cheapest of three sweeps.

=========== ====================================================================================
dense       One seed for each column.
coloured    One seed for each group of columns that the pattern lets share it.
sparse      No seeds: each node computes the entries of its own pattern.
=========== ====================================================================================
"""

import copy
import functools
import math
import operator
import pickle
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from mtaylor.space.limits import check_bytes
from mtaylor.space.monomials import Indices
from mtaylor.tracing.derive import colouring, jacobians
from mtaylor.tracing.derive.forward import push_forward
from mtaylor.tracing.derive.schedule import SweepStep, schedule
from mtaylor.tracing.derive.sparse_forward import sparse_jacobian
from mtaylor.tracing.derive.sparsity import Pattern, Patterns, TooDense
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.indexing import as_map
from mtaylor.tracing.graph.nodes import COMPLEX, Node

if TYPE_CHECKING:
    from mtaylor.tracing.recordings.tape import Tape

_FEW_COLUMNS = 16  # up to here dense seeds win outright
_SPARSE_ENTRY = 2.5  # the cost of an entry of a sparse sweep, in entries of a dense one
_STRIP_ENTRIES = 2**21  # of the largest tangent in one strip of seeds
_FEW_SEEDS = 4  # fit in one strip whatever their size, since each further strip repeats the values
_MIN_STRIPS = 8  # for an executor
_SHELLS = 64

SeedProducts = Callable[[list[slice]], Iterable[Any]]
"""Ranges of colours to the product with the seeds of each, one row for each seed."""


class _SparseMaker:
    """Makes CSR arrays of one pattern, which share nothing with each other.

    SciPy's constructor costs more than a small sweep, and even `copy.copy` costs a good part of
    one. Unpickling many empty shells at once is several times cheaper than either.
    """

    def __init__(self, template: Any) -> None:
        self._indices, self._indptr = template.indices, template.indptr
        self._shell = copy.copy(template)
        self._shell.data = self._shell.indices = self._shell.indptr = np.zeros(0)
        self._stock = [copy.copy(self._shell)]

    @functools.cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps([copy.copy(self._shell) for _ in range(_SHELLS)])

    def make(self, entries: Any) -> Any:
        try:
            matrix = self._stock.pop()
        except IndexError:
            matrix, *self._stock = pickle.loads(self._pickled)
        matrix.data = entries
        matrix.indices, matrix.indptr = self._indices.copy(), self._indptr.copy()
        return matrix


class Matrix:
    """The derivative of `kind` "forward", "reverse" or "hessian" as a matrix of flat indices.

    A sweep differentiates `y` by `w`. In reverse mode that gives the transposed matrix. With
    `spread`, the seeds go in strips to the workers of an executor.
    """

    def __init__(self, tape: "Tape", kind: str, sparse: bool, careful: bool, spread: bool) -> None:
        self.tape, self.kind, self.sparse, self.careful = tape, kind, sparse, careful
        y, w = tape.start(careful), tape.x
        self._shape = y.shape + w.shape * (2 if kind == "hessian" else 1)
        self.symmetric = kind == "hessian" and y.size == 1
        if kind == "reverse":
            y, w = jacobians.transposed(y, w, careful)
        elif kind == "hessian":
            y = jacobians.jacobian_nodes(y, w, careful, reverse=True)
        self.y, self.w = y, w
        if not sparse:
            check_bytes(
                "A dense matrix (try sparse=True with mt.trace)", w.size, 8.0 * y.size * w.size
            )
        self.steps = schedule([y], [w], careful)
        self.pattern: Pattern | None = None
        self.colours: Indices | None = np.arange(w.size)  # None for a sparse sweep
        self._choose_sweep(spread)
        self.seed_count = 0 if self.colours is None else int(self.colours.max()) + 1
        largest = max([w.size, *(step.node.size for step in self.steps)])
        width = _FEW_SEEDS if self.seed_count <= _FEW_SEEDS else max(1, _STRIP_ENTRIES // largest)
        self.width = min(width, -(-self.seed_count // _MIN_STRIPS) if spread else self.seed_count)
        self.in_strips = spread or self.width < self.seed_count
        if self.pattern is not None:
            self._prepare_assembly(self.pattern)

    def _choose_sweep(self, spread: bool) -> None:
        n, steps = self.w.size, self.steps
        per_seed = sum(step.node.size * len(step.sources) for step in steps)
        scalar_loop = len(steps) > 2000 and n <= 4 * _FEW_COLUMNS  # slow to analyse, little to gain
        if not (self.sparse or self.careful or spread) and (n <= _FEW_COLUMNS or scalar_loop):
            return
        needed = self.sparse or self.careful or per_seed * n > 1e9
        try:
            self._patterns = Patterns(
                self.w, steps, math.inf if needed else n * per_seed / _SPARSE_ENTRY
            )
        except TooDense:
            return
        pattern = self.pattern = self._patterns[self.y]
        if self.symmetric:
            mirrored = pattern.columns * n + pattern.rows()
            pattern = self.pattern = Pattern.from_keys(
                np.concatenate([pattern.keys(), mirrored]), n, n
            )
        cost = math.inf if spread or _has_complex(steps) else _SPARSE_ENTRY * self._patterns.work
        self.colours = None
        if cost == math.inf or (
            not self.careful and per_seed * pattern.count / max(pattern.height, 1) < cost
        ):
            colour = colouring.colour_star if self.symmetric else colouring.colour_columns
            colours = colour(pattern.matrix())
            self.colours = colours if per_seed * (colours.max() + 1) < cost else None

    def _prepare_assembly(self, pattern: Pattern) -> None:
        """Find where each entry of the result, in CSR order, stands in what the sweep gives."""
        rows, columns, final = pattern.rows(), pattern.columns, pattern
        if self.kind == "reverse":
            final = Pattern.from_keys(
                columns * pattern.height + rows, pattern.width, pattern.height
            )
            rows, columns = final.columns, final.rows()
        if self.colours is None:
            computed = self._patterns[self.y].keys()
            keys = rows * pattern.width + columns
            self._places = np.minimum(np.searchsorted(computed, keys), max(len(computed) - 1, 0))
            missing = np.flatnonzero(computed[self._places] != keys)  # known by symmetry alone
            self._places[missing] = np.searchsorted(
                computed, columns[missing] * pattern.width + rows[missing]
            )
        else:
            seeds, rows = colouring.recovery(rows, columns, self.colours, self.symmetric)
            self._places = seeds * pattern.height + rows
        self.final = final
        if self.sparse:
            self._maker = _SparseMaker(final.matrix())
        self._flat = None if self.sparse else final.keys()

    def nodes(self, careful: bool) -> tuple[list[Node], Node]:
        """The entries of the pattern, or without one the whole matrix, in one sweep."""
        if self.colours is None:
            swept = sparse_jacobian(self.y, self.w, self.steps, self._patterns, careful)
        else:
            seeds = self.w.graph.constant(
                seeds_for(self.colours, slice(0, self.seed_count), self.w.shape), copy=False
            )
            (swept,) = push_forward([self.y], {self.w: seeds}, careful, self.steps)
        if self.pattern is not None:
            return [], build.take(swept, as_map(self._places))
        swept = build.reshape(swept, (self.w.size, self.y.size))
        return [], swept if self.kind == "reverse" else build.transpose(swept, (1, 0))

    def by_strips(self, multiply: SeedProducts) -> Any:
        """What `nodes` gives, from products with strips of seeds that are all equally wide."""
        strips = [
            slice(first, first + self.width) for first in range(0, self.seed_count, self.width)
        ]
        height, pattern = self.y.size, self.pattern
        found = np.empty((self.seed_count, height) if pattern is None else pattern.count)
        for strip, product in zip(strips, multiply(strips), strict=True):
            if pattern is None:
                found[strip] = product.reshape(self.width, height)[: self.seed_count - strip.start]
            else:
                places = self._places - strip.start * height
                inside = (places >= 0) & (places < product.size)
                found[inside] = product.ravel()[places[inside]]
        return found.T if pattern is None and self.kind != "reverse" else found

    def assembler(self) -> Callable[[Any], Any]:
        """`assemble`, by the shortest way."""
        if self.sparse:
            return self._maker.make
        is_plain = self.pattern is None and self._shape
        return operator.methodcaller("reshape", self._shape) if is_plain else self.assemble

    def assemble(self, found: Any) -> Any:
        """The sparse matrix or dense tensor from what `nodes` gives."""
        if self.sparse:
            return self._maker.make(found)
        if self.pattern is not None:
            entries, found = found, np.zeros(self.final.height * self.final.width)
            found[self._flat] = entries
        return found.reshape(self._shape)[()]


def _has_complex(steps: list[SweepStep]) -> bool:
    return any(step.node.dtype is COMPLEX for step in steps)


def seeds_for(colours: Indices, strip: slice, shape: tuple[int, ...]) -> Any:
    """One seed for each colour of the strip, along a first axis."""
    chosen = np.arange(strip.start, strip.stop)[:, None] == colours
    return chosen.astype(float).reshape(len(chosen), *shape)
