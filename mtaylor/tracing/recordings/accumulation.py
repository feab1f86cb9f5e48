"""Vertex elimination on a graph of single numbers, and the arithmetic that it comes to."""

import heapq
from collections.abc import Iterator
from typing import Any

import numpy as np

from mtaylor.errors import SizeError

ONE, MINUS_ONE = 0, 1  # the slots of these weights
MAX_PRODUCTS = 2_000_000  # each takes a few microseconds of Python to plan


def too_large(what: str) -> SizeError:
    return SizeError(
        f"Vertex elimination plans each multiplication by itself, and this function needs {what}. "
        'Use mode="auto", "forward" or "reverse", with sparse=True if the Jacobian is sparse.'
    )


class Arithmetic:
    """Products and sums of numbered slots. The first `given` slots are the local slopes."""

    def __init__(self, constant: list[bool]) -> None:
        self.given, self.constant = len(constant), list(constant)
        self._depth = [0] * self.given
        self._operations: list[int] = []  # is a sum, left, right; for each further slot

    def combine(self, is_sum: bool, a: int, b: int) -> int:
        """The slot of a + b or a·b."""
        if not is_sum and ONE in (a, b):
            return b if a == ONE else a
        if not is_sum and a == b == MINUS_ONE:
            return ONE
        self._operations += is_sum, a, b
        self._depth.append(max(self._depth[a], self._depth[b]) + 1)
        self.constant.append(self.constant[a] and self.constant[b])
        return len(self._depth) - 1

    def stages(self) -> list[tuple[bool, Any, Any, Any]]:
        """(is a sum, results, left, right) for groups of operations that are independent."""
        is_sum, left, right = np.array(self._operations, np.intp).reshape(-1, 3).T
        keys = 2 * np.array(self._depth[self.given :], np.intp) + is_sum
        order = np.argsort(keys, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        return [(bool(is_sum[g[0]]), g + self.given, left[g], right[g]) for g in groups if len(g)]


def run_stages(stages: list[tuple[bool, Any, Any, Any]], slopes: Any, gates: Any) -> Any:
    """The values of all slots. A path through a gate of 0 adds nothing, even if it is NaN."""
    slots = np.empty(len(slopes) + sum(len(stage[1]) for stage in stages))
    slots[: len(slopes)] = slopes
    cut = np.zeros(len(slots), bool)
    cut[gates] = slopes[gates] == 0
    for is_sum, out, a, b in stages:
        slots[out] = slots[a] + slots[b] if is_sum else slots[a] * slots[b]
        if len(gates):
            cut[out] = cut[a] & cut[b] if is_sum else cut[a] | cut[b]
            slots[out[cut[out]]] = 0
    return slots


class VertexGraph:
    """Vertices are numbered so that edges go upwards. The first are inputs, the last outputs.

    ``into[head][tail]`` is the slot of the slope along an edge.
    """

    def __init__(self, inputs: int, outputs: int, size: int, arithmetic: Arithmetic) -> None:
        self.inputs, self.first_output, self.arithmetic = inputs, size - outputs, arithmetic
        self.into: list[dict[int, int]] = [{} for _ in range(size)]
        self.out_of: list[set[int]] = [set() for _ in range(size)]
        self.multiplications = 0

    def connect(self, tail: int, head: int, slot: int) -> None:
        """Add an edge, or add to the one that is there."""
        edges = self.into[head]
        edges[tail] = self.arithmetic.combine(True, edges[tail], slot) if tail in edges else slot
        self.out_of[tail].add(head)

    def _cost(self, vertex: int) -> int:
        return len(self.into[vertex]) * len(self.out_of[vertex])

    def _eliminate(self, vertex: int) -> None:
        """Join each predecessor to each successor, by the product of the two slopes."""
        self.multiplications += self._cost(vertex)
        if self.multiplications > MAX_PRODUCTS:
            raise too_large(f"more than {MAX_PRODUCTS:,} of them")
        tails, heads, combine = self.into[vertex], self.out_of[vertex], self.arithmetic.combine
        self.into[vertex], self.out_of[vertex] = {}, set()
        for tail in tails:
            self.out_of[tail].remove(vertex)
        for head in heads:
            onward = self.into[head].pop(vertex)
            for tail, slot in tails.items():
                self.connect(tail, head, combine(False, slot, onward))

    def form_lines(self) -> None:
        """Leave one vertex for each line of the function, and start the count from there.

        What is unused goes. So does a copy or a constant multiple of one vertex, and anything
        with one use that is a term of a linear combination, or else is a plain sum.
        """
        inner, constant = range(self.inputs, self.first_output), self.arithmetic.constant
        for vertex in reversed(inner):
            if not self.out_of[vertex]:
                self._eliminate(vertex)
        for vertex in inner:
            slots = self.into[vertex].values()
            if len(slots) < 2 and all(constant[slot] for slot in slots):
                self._eliminate(vertex)
        for vertex in reversed(inner):
            heads = self.out_of[vertex]
            if len(heads) == 1 and constant[self.into[min(heads)][vertex]]:
                self._eliminate(vertex)
        for vertex in inner:
            if len(self.out_of[vertex]) == 1 and {*self.into[vertex].values()} <= {ONE, MINUS_ONE}:
                self._eliminate(vertex)
        self.multiplications = 0

    def _cheapest_first(self, vertices: list[int]) -> Iterator[int]:
        """Markowitz's rule. An entry of the heap is stale if its vertex's cost has changed."""
        heap, left = sorted((self._cost(v), v) for v in vertices), set(vertices)
        while left:
            cost, vertex = heapq.heappop(heap)
            if vertex in left and cost == self._cost(vertex):
                left.remove(vertex)
                neighbours = [*self.into[vertex], *self.out_of[vertex]]
                yield vertex
                for other in left.intersection(neighbours):
                    heapq.heappush(heap, (self._cost(other), other))

    def eliminate_all(self, order: str) -> None:
        """Afterwards every edge joins an input to an output, and is an entry of the Jacobian."""
        vertices = [v for v in range(self.inputs, self.first_output) if self.into[v]]
        if order == "reverse":
            vertices.reverse()
        for vertex in self._cheapest_first(vertices) if order == "markowitz" else vertices:
            self._eliminate(vertex)
