"""Gives each node a place in a machine's memory, and the instructions that fill it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtaylor.kernel.machine import ArrayOp, Assembler, Place, StripStep, has_loop
from mtaylor.tracing.backends.strips import Stage, cut, is_view, plan_stages, swept_shape
from mtaylor.tracing.graph.indexing import (
    Listed,
    Shape,
    Strided,
    broadcast_strides,
    c_strides,
    spread,
)
from mtaylor.tracing.graph.nodes import TRUTH, Kind, Node, ancestors, placed_parts

_ARITHMETIC = {
    np.add: ArrayOp.ADD,
    np.subtract: ArrayOp.SUBTRACT,
    np.multiply: ArrayOp.MULTIPLY,
    np.divide: ArrayOp.DIVIDE,
}
_TESTS = {
    np.less: ArrayOp.LESS,
    np.less_equal: ArrayOp.LESS_EQUAL,
    np.equal: ArrayOp.EQUAL,
    np.not_equal: ArrayOp.NOT_EQUAL,
}
_MIRRORED = {np.greater: ArrayOp.LESS, np.greater_equal: ArrayOp.LESS_EQUAL}
_LOGIC = {
    np.logical_and: ArrayOp.MULTIPLY,
    np.logical_or: np.maximum,
    np.logical_xor: ArrayOp.NOT_EQUAL,
}


class Callback(NamedTuple):
    """A node that Python computes after `position` instructions. Constants have no place."""

    position: int
    node: Node
    places: list[Place | None]
    out: Place | None


def _elementwise(node: Node) -> tuple[Any, Sequence[Node]] | None:
    """The operation and its operands, if the node is one elementwise instruction."""
    op: Any = ArrayOp.WHERE if node.kind is Kind.WHERE else None
    args: Sequence[Node] = node.args
    if node.kind is Kind.RULE:
        function = node.detail.function
        op = _ARITHMETIC.get(function)
        op = function if op is None and has_loop(function) else op
    elif node.kind is Kind.TEST and node.detail in _MIRRORED:
        op, args = _MIRRORED[node.detail], args[::-1]
    elif node.kind is Kind.TEST and node.detail is np.logical_not:
        op, args = ArrayOp.EQUAL, [args[0], node.graph.constant(0.0)]
    elif node.kind is Kind.TEST:
        logic = _LOGIC if all(x.dtype is TRUTH for x in args) else {}
        op = (_TESTS | logic).get(node.detail)
    return None if op is None else (op, args)


def _by_rows(node: Node) -> Sequence[Node]:
    """The factors of a CONTRACT in the order that makes BLAS write its result row by row."""
    last = max((d for d, n in enumerate(node.shape) if n > 1), default=0)
    return node.args if node.args[1].shape[last] > 1 else node.args[::-1]


class MemoryLayout:
    """The program for real or boolean `outputs`. Memory is reused as soon as a node is dead."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.code, self.doubles = Assembler(), 8  # the first few stay 0
        self.constants: list[tuple[int, Any]] = []
        self.callbacks: list[Callback] = []
        self._places: dict[Node, Place] = {}
        # Blocks go by their size, and by whether they hold one strip of an array.
        self._free: dict[tuple[int, bool], list[int]] = defaultdict(list)
        self._blocks: dict[Node, list[tuple[tuple[int, bool], int]]] = defaultdict(list)
        self._strip_offsets: set[int] = set()
        stages = plan_stages(ancestors(outputs), lambda x: _elementwise(x) is not None)
        order = [node for stage in stages for node in stage.nodes]
        # The position in `order` after which each node's memory is free.
        self._last = dict.fromkeys([*inputs, *outputs], len(order))
        for position in reversed(range(len(order))):  # a view keeps its source alive
            node = order[position]
            until = self._last[node] if is_view(node) else position
            for x in node.args:
                self._last[x] = max(until, self._last.get(x, 0))
        self._deaths: dict[int, list[Node]] = defaultdict(list)
        for node, position in self._last.items():
            self._deaths[position].append(node)
        self.inputs = [self._allocate(x) for x in inputs]
        self._now = 0
        for stage in stages:
            if stage.rows:
                self._compile_strips(stage)
                continue
            for node in stage.nodes:
                if node.args:
                    self._compile(node)
                if self._now in self._deaths:
                    self._release(self._deaths.pop(self._now))
                self._now += 1
        self.outputs = [self._place(x) for x in outputs]
        self.code.finish()
        del self._places, self._free, self._blocks, self._last, self._deaths

    def _release(self, nodes: Iterable[Node]) -> None:
        for dead in nodes:
            for sort, offset in self._blocks.pop(dead, ()):
                self._free[sort].append(offset)

    def _grow(self, size: int) -> int:
        offset = self.doubles if size < 8 else -(-self.doubles // 8) * 8
        self.doubles = offset + size
        return offset

    def _block(self, owner: Node, size: int, for_strips: bool = False) -> int:
        """Sizes are rounded up by at most an eighth, so that similar arrays share blocks."""
        unit = 1 << max(size.bit_length() - 4, 0)
        size = -(-size // unit) * unit
        free = self._free[size, for_strips]
        offset = free.pop() if free else self._grow(size)
        self._blocks[owner].append(((size, for_strips), offset))
        if for_strips:
            self._strip_offsets.add(offset)
        return offset

    def _allocate(self, node: Node) -> Place:
        self._places[node] = self._block(node, node.size), c_strides(node.shape)
        return self._places[node]

    def _place(self, node: Node, shape: Shape | None = None) -> Place:
        """Where the node is, broadcast to `shape`."""
        if node not in self._places:  # a constant, first needed now
            single = node.uniform is not None
            offset = self._grow(1 if single else node.size)
            self.constants.append((offset, np.ravel(node.uniform if single else node.value)))
            self._places[node] = offset, (0,) * len(node.shape) if single else c_strides(node.shape)
        offset, strides = self._places[node]
        if shape is None or shape == node.shape:
            return offset, strides
        return offset, broadcast_strides(node.shape, strides, shape)

    def _contiguous(self, node: Node, owner: Node) -> int:
        """The offset of the node's entries in C order, copied for `owner` if need be."""
        place, strides = self._place(node), c_strides(node.shape)
        if place[1] == strides:
            return place[0]
        offset = self._block(owner, node.size)
        self.code.emit(ArrayOp.COPY, node.shape, (offset, strides), place)
        return offset

    def _cleared(self, node: Node) -> int:
        out = self._allocate(node)
        self.code.emit(ArrayOp.COPY, node.shape, out, (0, (0,) * len(node.shape)))  # memory[0] is 0
        return out[0]

    def _compile(self, node: Node) -> None:
        kind, a, emit = node.kind, node.args[0], self.code.emit
        if kind is Kind.CAST:
            self._places[node] = self._place(a)
        elif is_view(node):
            self._places[node] = self._contiguous(a, node) + node.detail.offset, node.detail.strides
        elif kind is Kind.TAKE:
            source, listed = self._contiguous(a, node), node.detail
            out = self._allocate(node)[0]
            self.code.emit_indexed(
                ArrayOp.GATHER, out, source, listed.index, listed.rows, listed.span
            )
        elif kind is Kind.PUT:
            self._compile_put(node)
        elif kind is Kind.SUM:
            sums = self._cleared(node), spread(node.shape, a.shape).strides
            emit(ArrayOp.ACCUMULATE, a.shape, sums, self._place(a))
        elif kind is Kind.JOIN:
            self._compile_join(node)
        elif operation := _elementwise(node):
            operands = [self._place(x, node.shape) for x in operation[1]]
            out_place = self._overwritten(node) or self._allocate(node)
            emit(operation[0], node.shape, out_place, *operands)
        else:
            places = [
                None if x.kind in (Kind.CONSTANT, Kind.CALL) else self._place(x) for x in node.args
            ]
            result = None if kind is Kind.CALL else self._allocate(node)
            self.callbacks.append(Callback(self.code.count, node, places, result))

    def _compile_put(self, node: Node) -> None:
        out = self._cleared(node)
        for x, places in placed_parts(node):
            if isinstance(places, Listed):
                source = self._contiguous(x, node)
                self.code.emit_indexed(
                    ArrayOp.SCATTER, out, source, places.index, places.rows, places.span
                )
            else:
                self._write(ArrayOp.ACCUMULATE, out, places, x, node)

    def _compile_join(self, node: Node) -> None:
        out = self._allocate(node)[0]
        for x, places in placed_parts(node):
            assert isinstance(places, Strided)
            self._write(ArrayOp.COPY, out, places, x, node)

    def _write(self, op: ArrayOp, out: int, places: Strided, x: Node, owner: Node) -> None:
        """Copy or add the entries of x, in C order, to `places` behind the offset `out`."""
        offset, strides = self._place(x)
        shape, target = places.shape, places.strides
        if places.is_contiguous:
            shape, target = x.shape, c_strides(x.shape)
        elif x.uniform is not None:
            strides = (0,) * len(shape)
        elif x.shape != shape:
            offset, strides = self._contiguous(x, owner), c_strides(shape)
        self.code.emit(op, shape, (out + places.offset, target), (offset, strides))

    def _compile_strips(self, stage: Stage) -> None:
        """A node that only this stage reads gets memory for one strip, which each strip reuses."""
        start, end = self._now, self._now + len(stage.nodes)
        steps: list[StripStep] = []
        totals: list[tuple[Shape, Place, Place]] = []
        for self._now, node in enumerate(stage.nodes, start):
            if is_view(node):  # it only adds or drops axes of length 1
                offset, strides = self._place(a := node.args[0])
                kept = (s for n, s in zip(a.shape, strides, strict=True) if n != 1)
                self._places[node] = offset, tuple(0 if n == 1 else next(kept) for n in node.shape)
            elif node.shape[cut(swept_shape(node))[0]] > 1:
                steps += self._steps_within(node, stage.rows, self._last[node] < end)
            else:
                steps += self._steps_across(node, stage, totals)
            dead = self._deaths[self._now]
            self._release(x for x in dead if x in self._blocks and self._is_strip(x))
        self.code.emit_strips(steps, stage.length, stage.rows)
        for total in totals:
            self.code.emit(ArrayOp.ACCUMULATE, *total)
        for position in range(start, end):  # only now, since each strip reads them
            self._release(self._deaths.pop(position))
        self._now = end

    def _is_strip(self, node: Node) -> bool:
        return self._place(node)[0] in self._strip_offsets

    def _step(self, op: Any, shape: Shape, operands: Sequence[Node], rows: int) -> StripStep:
        axis = cut(shape)[0] + len(shape)
        places = [self._place(x, shape) for x in operands]
        moves = [0 if at in self._strip_offsets else rows * strides[axis] for at, strides in places]
        return StripStep(op, shape, axis, places, moves)

    def _steps_within(self, node: Node, rows: int, is_temporary: bool) -> list[StripStep]:
        """For a node of which each strip computes its own part."""
        shape = swept_shape(node)
        if is_temporary:
            part = list(node.shape)
            part[cut(shape)[0]] = rows
            self._places[node] = self._block(node, math.prod(part), True), c_strides(tuple(part))
        else:
            self._allocate(node)
        if node.kind is Kind.SUM:
            step = self._step(ArrayOp.ACCUMULATE, shape, [node, *node.args], rows)
            places, moves = [step.places[0], (0, (0,) * len(shape))], [step.moves[0], 0]
            return [StripStep(ArrayOp.COPY, node.shape, step.axis, places, moves), step]
        op, args = _elementwise(node) or (np.matmul, _by_rows(node))
        return [self._step(op, shape, [node, *args], rows)]

    def _steps_across(self, node: Node, stage: Stage, totals: list[Any]) -> list[StripStep]:
        """For a sum or a product to which each strip adds. `totals` gets what is left to add."""
        shape, out = swept_shape(node), self._cleared(node)
        if node.kind is Kind.SUM:  # the strips' sums are kept apart, to be added by halves
            step = self._step(ArrayOp.ACCUMULATE, shape, [node, *node.args], stage.rows)
            count = -(-stage.length // stage.rows)
            parts = self._block(node, count * node.size)
            self.code.emit(ArrayOp.COPY, (count * node.size,), (parts, (1,)), (0, (0,)))
            step.places[0], step.moves[0] = (parts, step.places[0][1]), node.size
            totals.append(((count, node.size), (out, (0, 1)), (parts, (node.size, 1))))
            return [step]
        step = self._step(np.matmul, shape, [node, *_by_rows(node)], stage.rows)
        part = self._block(node, node.size, True)
        self._free[self._blocks[node].pop()[0]].append(part)  # the next step is its only reader
        step.places[0] = part, step.places[0][1]
        places: list[Place] = [(out, (1,)), (part, (1,))]
        return [step, StripStep(ArrayOp.ACCUMULATE, (node.size,), None, places, [0, 0])]

    def _overwritten(self, node: Node) -> Place | None:
        """The place of an argument that dies here, which keeps the cache warm."""
        if any(map(is_view, node.args)):  # it may read the same block at other places
            return None
        for x in node.args:
            if x.shape == node.shape and self._last[x] == self._now and x in self._blocks:
                self._blocks[node], self._places[node] = self._blocks.pop(x), self._places[x]
                return self._places[node]
        return None
