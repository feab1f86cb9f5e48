"""Instructions for the compiled `Machine`, which works on strided parts of one array of doubles."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from mtaylor.kernel import config

Place = tuple[int, tuple[int, ...]]
"""An offset, and a stride for each axis, in doubles."""

MODEST_GAIN = 2.0**64
"""A machine that measures the factors of its products may overlook those up to this size."""


class ArrayOp(IntEnum):
    """What an instruction does to its arrays out, a, b and c. Truth values are 1.0 and 0.0."""

    ADD = 0
    SUBTRACT = 1
    MULTIPLY = 2
    DIVIDE = 3
    LESS = 4
    LESS_EQUAL = 5
    EQUAL = 6
    NOT_EQUAL = 7
    COPY = 8  # out = a
    ACCUMULATE = 9  # out += a; out may have zero strides
    WHERE = 10  # out = b if a else c
    GATHER = 11  # along the last axis, out[i] = a[index[i]]
    SCATTER = 12  # along the last axis, out[index[i]] += a[i]
    UFUNC = 13  # the inner loop of a ufunc
    MATMUL = 14  # the last three axes are i, k and j in out[i, j] = Σ a[i, k] b[k, j]
    STRIPS = 15  # the next few instructions take turns, at each step of their common first axis


def has_loop(function: Any) -> bool:
    """Whether a machine can call this function itself."""
    if not isinstance(function, np.ufunc) or function.nin > 2:
        return False
    return "d" * function.nin + "->d" in function.types


class StripStep(NamedTuple):
    """An operation over `shape`, which is cut into strips along `axis` unless that is None."""

    op: Any
    shape: tuple[int, ...]
    axis: int | None
    places: list[Place]  # of the first strip
    moves: list[int]  # of each place, from one strip to the next

    def strip_shape(self, rows: int) -> tuple[int, ...]:
        return tuple(rows if d == self.axis else n for d, n in enumerate(self.shape))


def _matrix_loops(axes: list[list[int]]) -> list[list[int]]:
    """The same loops, with those of one matrix product last."""
    inner = []
    for absent in (3, 1, 2):  # b has no axis i, out no k, and a no j
        found = [axis for axis in axes if not axis[absent] and (absent == 1 or axis[1])]
        inner.append(max(found, default=[1, 0, 0, 0]))
        axes = [axis for axis in axes if axis is not inner[-1]]
    return axes + inner


def _loops(
    op: Any, shape: tuple[int, ...], places: Sequence[Place]
) -> tuple[list[int], list[list[int]]]:
    """The offsets; and for each loop, outermost first, its length and the stride of each place."""
    axes: list[list[int]] = []
    for d, length in enumerate(shape):
        if length == 1:
            continue
        strides = [place[1][d] for place in places]
        if axes and axes[-1][1:] == [stride * length for stride in strides]:
            axes[-1] = [axes[-1][0] * length, *strides]
        else:
            axes.append([length, *strides])
    if op is np.matmul:
        axes = _matrix_loops(axes)
    elif len(axes) > 1 and axes[-1][0] < 8:
        axes.append(axes.pop(max(range(len(axes)), key=lambda d: axes[d][0])))
    return [place[0] for place in places], axes


class Assembler:
    """Collects instructions."""

    def __init__(self) -> None:
        self.count = 0
        self._words: list[int] = []
        self._indices: list[Any] = [np.zeros(0, np.uint32)]
        self._index_starts: dict[int, tuple[int, Any]] = {}
        self._index_total = 0
        self._ufuncs: dict[Any, int] = {}

    def _append(self, op: Any, extra: int, offsets: Sequence[int], axes: list[list[int]]) -> None:
        if not isinstance(op, ArrayOp):
            extra = self._ufuncs.setdefault(op, len(self._ufuncs))
            op = ArrayOp.MATMUL if op is np.matmul else ArrayOp.UFUNC
        self._words += (op, extra, len(axes), *offsets)
        for axis in axes:
            self._words += axis
        self.count += 1

    def emit(self, op: Any, shape: tuple[int, ...], *places: Place) -> None:
        """An `ArrayOp` or a ufunc over `shape`, with as few and as long rows as can be.

        For ``np.matmul``, the one axis along which the output has no stride is summed over.
        """
        self._append(op, 0, *_loops(op, shape, places))

    def emit_strips(self, steps: Sequence[StripStep], length: int, rows: int) -> None:
        """All the steps for `rows` of their `length` rows, then for the next rows, and so on."""
        count, rest = divmod(length, rows)
        self._append(ArrayOp.STRIPS, len(steps), (), [])
        for step in steps:
            offsets, axes = _loops(step.op, step.strip_shape(rows), step.places)
            axes = [[count, *step.moves], *(axes or [[1] * (1 + len(offsets))])]
            self._append(step.op, 0, offsets, axes)
        for step in steps if rest else ():
            moved = zip(step.places, step.moves, strict=True)
            places = [(offset + count * move, strides) for (offset, strides), move in moved]
            self.emit(step.op, step.strip_shape(rest), *places)

    def emit_indexed(self, op: ArrayOp, out: int, a: int, index: Any, rows: int, span: int) -> None:
        """A gather or scatter for `rows` rows, which are `span` apart in the indexed array."""
        if id(index) not in self._index_starts:
            self._index_starts[id(index)] = self._index_total, index
            self._indices.append(index.ravel().astype(np.uint32))
            self._index_total += index.size
        outer, inner = [index.size, span], [1, 0]
        if op == ArrayOp.SCATTER:
            outer, inner = outer[::-1], inner[::-1]
        axes = [[rows, *outer]] * (rows > 1) + [[index.size, *inner]]
        self._append(op, self._index_starts[id(index)][0], (out, a), axes)

    def finish(self) -> None:
        """Pack the instructions; no more can be added."""
        self._code = np.array(self._words, np.int64), np.concatenate(self._indices)
        del self._words, self._indices, self._index_starts

    def machine(self, doubles: int) -> Any:
        """A new machine with that much memory. Its methods are described in src/machine.cpp."""
        return config.extension.Machine(doubles, *self._code, tuple(self._ufuncs))
