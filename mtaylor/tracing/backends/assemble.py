"""Gives each node a place in a machine's memory, and the instructions that fill it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mtaylor.kernel.machine import ArrayOp, Assembler, Place, has_loop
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


def _is_view(node: Node) -> bool:
    return node.kind is Kind.CAST or (node.kind is Kind.TAKE and isinstance(node.detail, Strided))


class MemoryLayout:
    """The program for real or boolean `outputs`. Memory is reused as soon as a node is dead."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.code, self.doubles = Assembler(), 8  # the first few stay 0
        self.constants: list[tuple[int, Any]] = []
        self.callbacks: list[Callback] = []
        self._places: dict[Node, Place] = {}
        self._free: dict[int, list[int]] = defaultdict(list)
        self._blocks: dict[Node, list[tuple[int, int]]] = defaultdict(list)
        order = ancestors(outputs)
        # The position in `order` after which each node's memory is free.
        self._last = dict.fromkeys([*inputs, *outputs], len(order))
        for position in reversed(range(len(order))):  # a view keeps its source alive
            node = order[position]
            until = self._last[node] if _is_view(node) else position
            for x in node.args:
                self._last[x] = max(until, self._last.get(x, 0))
        deaths = defaultdict(list)
        for node, position in self._last.items():
            deaths[position].append(node)
        self.inputs = [self._allocate(x) for x in inputs]
        for self._now, node in enumerate(order):
            if node.args:
                self._compile(node)
            for dead in deaths.pop(self._now, ()):
                for size, offset in self._blocks.pop(dead, ()):
                    self._free[size].append(offset)
        self.outputs = [self._place(x) for x in outputs]
        self.code.finish()
        del self._places, self._free, self._blocks, self._last

    def _grow(self, size: int) -> int:
        offset = self.doubles if size < 8 else -(-self.doubles // 8) * 8
        self.doubles = offset + size
        return offset

    def _block(self, owner: Node, size: int) -> int:
        """Sizes are rounded up by at most an eighth, so that similar arrays share blocks."""
        unit = 1 << max(size.bit_length() - 4, 0)
        size = -(-size // unit) * unit
        offset = self._free[size].pop() if self._free[size] else self._grow(size)
        self._blocks[owner].append((size, offset))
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
        elif _is_view(node):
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
        elif not self._compile_elementwise(node):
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

    def _compile_elementwise(self, node: Node) -> bool:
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
        if op is None:
            return False
        places = [self._place(x, node.shape) for x in args]
        self.code.emit(op, node.shape, self._overwritten(node) or self._allocate(node), *places)
        return True

    def _overwritten(self, node: Node) -> Place | None:
        """The place of an argument that dies here, which keeps the cache warm."""
        if any(map(_is_view, node.args)):  # it may read the same block at other places
            return None
        for x in node.args:
            if x.shape == node.shape and self._last[x] == self._now and x in self._blocks:
                self._blocks[node], self._places[node] = self._blocks.pop(x), self._places[x]
                return self._places[node]
        return None
