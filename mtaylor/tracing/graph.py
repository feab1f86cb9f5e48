"""Nodes and the graph that owns them. Equal nodes are one node."""

import math
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any

import numpy as np

from mtaylor.errors import RecordedValue
from mtaylor.tracing.indexing import Shape

REAL, COMPLEX, TRUTH = np.dtype(float), np.dtype(complex), np.dtype(bool)


class Kind(Enum):
    """What a node does, and what its `detail` is."""

    INPUT = "an argument; a unique object"
    CONSTANT = "an array, which is the node's `value`"
    RULE = "a function of the rule table, with broadcasting; the Rule"
    TEST = "a ufunc that gives truth values; the ufunc"
    WHERE = "np.where of its three arguments"
    CAST = "truth values as reals, or reals as complex numbers"
    PART = "np.real or np.imag of a complex node; that function"
    STOP = "its argument, without derivatives"
    ALIAS = "its argument, as the variable of a nested derivative; a unique object"
    TAKE = "entries of the flattened argument; a Map"
    PUT = "zeros, to whose flat places each argument is added; a Map for each"
    JOIN = "the arguments, each as `detail` rows, side by side"
    SUM = "a sum that keeps its axes; those axes"
    CONTRACT = "the broadcast product of two nodes of equal rank, summed likewise; the axes"
    CALL = "a Primitive, with shape () and a tuple as its value; the Primitive"
    PICK = "one result of a CALL; its position"
    STILL = "whether a decision is as it was; (function, answer)"


class Node:
    """One array. Arguments always have lower numbers."""

    __slots__ = (
        "args",
        "detail",
        "dtype",
        "graph",
        "kind",
        "number",
        "shape",
        "size",
        "uniform",
        "value",
        "varies",
    )

    def __init__(
        self,
        graph: "Graph",
        kind: Kind,
        args: tuple["Node", ...],
        detail: Any,
        shape: Shape,
        dtype: np.dtype[Any],
    ) -> None:
        self.graph, self.kind, self.args, self.detail = graph, kind, args, detail
        self.shape, self.size, self.dtype = shape, math.prod(shape), dtype
        self.value: Any = None  # of a constant
        self.uniform: Any = None  # the one number that fills a constant, if there is one
        self.varies: bool = kind in (Kind.INPUT, Kind.ALIAS) or (
            kind is not Kind.STOP and dtype is not TRUTH and any(x.varies for x in args)
        )
        self.number = len(graph.nodes)
        graph.nodes.append(self)

    def __repr__(self) -> str:
        return f"<{self.number}: {self.kind.name}{[x.number for x in self.args]} {self.shape}>"


class Graph:
    """All nodes of one recording and of its derivatives."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.known: dict[Any, Node] = {}
        self.samples: dict[Node, Any] = {}  # values at the recorded point, as far as computed
        self.guards: dict[Node, Any] = {}  # truth values that the recorded path depends on
        self.ties: dict[Node, tuple[Node, Node, Node]] = {}  # a node has a kink where a ties with b
        self.slopes: dict[Node, list[Any]] = {}  # of each rule, once they are made
        self.calls: set[Node] = set()  # of primitives, by the user's function
        self.modes: dict[Node, Any] = {}  # where the function has set an np.errstate of its own
        self.outer_modes = np.geterr()
        self.open = True  # the user's function is running
        self._constants: dict[Any, list[Node]] = {}

    @contextmanager
    def closed(self) -> Iterator[None]:
        """Comparisons inside the library's own formulas are not the user's branches."""
        was_open, self.open = self.open, False
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self.open = was_open

    def outside(self, number: Any) -> Node:
        """The node for a `Numeric` that is no part of this recording. A subclass may have one."""
        raise RecordedValue(self)

    def input(self, sample: Any) -> Node:
        """A new real argument. The sample serves to find shapes and branches."""
        node = Node(self, Kind.INPUT, (), object(), np.shape(sample), REAL)
        self.samples[node] = sample
        return node

    def constant(self, given: Any, copy: bool = True) -> Node:
        """A constant. It is copied, so that a later change to `given` does not reach the graph."""
        if type(given) in (int, float) and given and (found := self.known.get(given)):
            return found
        value = np.asarray(given)
        dtype = {"b": TRUTH, "c": COMPLEX}.get(value.dtype.kind, REAL)
        value = value.astype(dtype, copy=False)
        sample = value.flat[:: value.size // 32 + 1] if value.ndim else value
        twins = self._constants.setdefault((value.shape, dtype, sample.tobytes()), [])
        for twin in twins:
            if value.size < 32 or np.array_equal(twin.value, value):
                return twin
        node = Node(self, Kind.CONSTANT, (), None, value.shape, dtype)
        twins.append(node)
        first = sample.flat[0] if value.size else dtype.type(0)
        same = sample.tobytes() == first.tobytes() * sample.size
        if same and (not any(value.strides) or (value == first).all()):
            node.uniform, node.value = first.item(), np.broadcast_to(first, value.shape)
        else:
            node.value = np.array(value, order="C", copy=copy or None)
        if type(given) in (int, float) and given:
            self.known[given] = node
        return node


def ancestors(outputs: Iterable[Node], given: Container[Node] = ()) -> list[Node]:
    """The nodes that `outputs` need, in an order to compute them, short of those `given`."""
    seen: set[Node] = set()
    stack = list(outputs)
    while stack:
        node = stack.pop()
        if node not in seen and node not in given:
            seen.add(node)
            stack += node.args
    return sorted(seen, key=lambda node: node.number)


def dependents(order: list[Node], sources: Iterable[Node]) -> set[Node]:
    """The nodes of `order` through which derivatives from `sources` flow, and the sources."""
    active = set(sources)
    for node in order:
        if node.varies and not active.isdisjoint(node.args):
            active.add(node)
    return active
