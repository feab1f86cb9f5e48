"""Nodes and the graph that owns them. Equal nodes are one node."""

import math
import operator
from collections import Counter
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.protocol.scipy_shims import is_index_type_error
from mtaylor.errors import RecordedValue, UnsupportedError
from mtaylor.tracing.graph.indexing import Map, Shape, side_by_side

REAL, COMPLEX, TRUTH = np.dtype(float), np.dtype(complex), np.dtype(bool)
_BY_KIND = {"b": TRUTH, "c": COMPLEX}


def _same_bits(a: Any, b: Any) -> bool:
    """Whether all entries are equal, down to the sign of a zero, which picks the side of a cut."""
    if not (a == b).all():
        return False
    parts = (np.real, np.imag) if a.dtype.kind == "c" else (np.real,)
    return all((np.signbit(part(a)) == np.signbit(part(b))).all() for part in parts)


class NodeKind:
    """One of the members of `Kind`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __reduce__(self) -> str:
        return f"Kind.{self.name}"  # a copy is the member itself


class Kind:
    """What a node does, and what its `detail` is.

    It is no Enum, whose members take five times as long to look up.
    """

    INPUT = NodeKind()  # an argument; a unique object
    CONSTANT = NodeKind()  # an array, which is the node's `value`
    RULE = NodeKind()  # a function of the rule table, with broadcasting; the Rule
    TEST = NodeKind()  # a ufunc that gives truth values; the ufunc
    WHERE = NodeKind()  # np.where of its three arguments
    CAST = NodeKind()  # truth values as reals, or reals as complex numbers
    PART = NodeKind()  # np.real, np.imag or np.conjugate of a complex node; that function
    STOP = NodeKind()  # its argument, without derivatives
    ALIAS = NodeKind()  # its argument, as the variable of a nested derivative; a unique object
    TAKE = NodeKind()  # entries of the flattened argument; a Map
    PUT = NodeKind()  # zeros, to whose flat places each argument is added; a Map for each
    JOIN = NodeKind()  # the arguments, each as `detail` rows, side by side
    SUM = NodeKind()  # a sum that keeps its axes; those axes
    CONTRACT = (
        NodeKind()
    )  # the broadcast product of two nodes of equal rank, summed likewise; the axes
    CALL = NodeKind()  # a Primitive, with shape () and a tuple as its value; the Primitive
    PICK = NodeKind()  # one result of a CALL; its position
    STILL = NodeKind()  # whether a decision is as it was; (function, answer)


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
        kind: NodeKind,
        args: tuple["Node", ...],
        detail: Any,
        shape: Shape,
        dtype: np.dtype[Any],
    ) -> None:
        self.graph, self.kind, self.args, self.detail = graph, kind, args, detail
        self.shape, self.size, self.dtype = shape, math.prod(shape), dtype
        self.value: Any = None  # of a constant
        self.uniform: Any = None  # the one number that fills a constant, if there is one
        self.varies = kind is Kind.ALIAS if args else kind is Kind.INPUT  # it has derivatives
        for x in args:
            if x.varies:
                self.varies = kind is not Kind.STOP and dtype is not TRUTH
                break
        self.number = len(graph.nodes)
        graph.nodes.append(self)

    def __repr__(self) -> str:
        return f"<{self.number}: {self.kind.name}{[x.number for x in self.args]} {self.shape}>"


class Tie(NamedTuple):
    """Where `mask` holds the function has a kink or a jump, unless a - b is constant there."""

    mask: Node
    a: Node
    b: Node


class Graph:
    """All nodes of one recording and of its derivatives."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.known: dict[Any, Node] = {}  # each node under what defines it
        self.samples: dict[Node, Any] = {}  # values at the recorded point, as far as computed
        self.guards: dict[Node, Any] = {}  # truth values that the recorded path depends on
        self.ties: dict[Node, Tie] = {}  # of comparisons, and of rules that are not smooth
        self.inner_order = 0  # of the derivatives that the function itself takes
        self.inner_variables: set[object] = set()  # the details of their ALIAS nodes
        self.slopes: dict[Node, list[Any]] = {}  # of each rule, once they are made
        self.calls: set[Node] = set()  # of primitives, by the user's function
        self.modes: dict[Node, Any] = {}  # where the function has set an np.errstate of its own
        self.outer_modes = np.geterr()
        self.open = True  # the user's function is running
        self._constants: dict[Any, list[Node]] = {}

    @contextmanager
    def recording(self) -> Iterator[None]:
        """The user's function runs inside this, once."""
        try:
            yield
        except IndexError as error:
            if not is_index_type_error(error):
                raise
            raise UnsupportedError(
                "An index is not an integer. In a recording, the results of np.where and of "
                "arithmetic on comparisons, and the counters of mt.checkpoint_loop, are floats. "
                "Index with their .astype(int), which counts as a branch."
            ) from error
        finally:
            self.open = False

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

    def guard(self, node: Node, expected: Any) -> None:
        """The recording holds only where `node` has these truth values."""
        if node.kind is not Kind.CONSTANT:
            self.guards[node] = expected

    def filled(self, shape: Shape, number: Any = 0.0) -> Node:
        """A constant that takes no memory."""
        entry = np.asarray(number)
        dtype = _BY_KIND.get(entry.dtype.kind, REAL)
        bits = entry.astype(dtype).tobytes()  # these tell 0.0 from -0.0, and NaN equals itself
        node = self.known.get((shape, bits))
        if node is None:
            node = self.known[shape, bits] = Node(self, Kind.CONSTANT, (), None, shape, dtype)
            node.value = np.ndarray(shape, dtype, bits, 0, (0,) * len(shape))
            node.uniform = np.frombuffer(bits, dtype).item()
        return node

    def constant(self, given: Any, copy: bool = True) -> Node:
        """A constant. It is copied, so that a later change to `given` does not reach the graph."""
        if type(given) in (int, float, np.float64) and given:
            node = self.known[given] = self.known.get(given) or self.filled((), given)
            return node
        value = np.asarray(given)
        dtype = _BY_KIND.get(value.dtype.kind, REAL)
        if value.size < 2 or not any(value.strides):
            return self.filled(value.shape, value.flat[0] if value.size else dtype.type(0))
        value = value.astype(dtype, copy=False)
        few = value.flat[:: value.size // 32 + 1]  # enough to tell most arrays apart
        if few.tobytes() == few[:1].tobytes() * few.size and _same_bits(value, few[0]):
            return self.filled(value.shape, few[0])
        twins = self._constants.setdefault((value.shape, dtype, few.tobytes()), [])
        for twin in twins:
            if few.size == value.size or _same_bits(twin.value, value):
                return twin
        node = Node(self, Kind.CONSTANT, (), None, value.shape, dtype)
        node.value = np.array(value, order="C", copy=copy or None)
        twins.append(node)
        return node


def placed_parts(node: Node) -> Iterator[tuple[Node, Map]]:
    """Each argument of a PUT or a JOIN, with the flat places where it lies in the result."""
    places = node.detail
    if node.kind is Kind.JOIN:
        places = side_by_side([x.size for x in node.args], node.detail)
    return zip(node.args, places, strict=True)


def ancestors(outputs: Iterable[Node], given: Container[Node] = ()) -> list[Node]:
    """The nodes that `outputs` need, in an order to compute them, short of those `given`."""
    seen: set[Node] = set()
    stack = list(outputs)
    while stack:
        node = stack.pop()
        if node not in seen and node not in given:
            seen.add(node)
            stack += node.args
    return sorted(seen, key=operator.attrgetter("number"))


def count_uses(order: Iterable[Node], outputs: Iterable[Node]) -> Counter[Node]:
    """How often each node is an argument or an output."""
    return Counter(x for node in order for x in node.args) + Counter(outputs)


def dependents(order: list[Node], sources: Iterable[Node]) -> set[Node]:
    """The nodes of `order` through which derivatives from `sources` flow, and the sources."""
    active = set(sources)
    for node in order:
        if node.varies and not active.isdisjoint(node.args):
            active.add(node)
    return active
