"""A residual inside a function that is being recorded, as a function that stands alone.

The residual may read any recorded value, not only p, and its Python cannot be run again once the
recording is over. So it is recorded into the outer graph, with a fresh variable for u. The nodes
that depend on u become F(u, q), and those that they read become q.
"""

from collections.abc import Callable
from typing import Any

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import MTaylorError
from mtaylor.tracing.backends.interpreter import Interpreter, OtherPath
from mtaylor.tracing.capture.traced import wrap
from mtaylor.tracing.derive.jacobians import variable
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import REAL, Graph, Kind, Node
from mtaylor.tracing.recordings.tape import real_output


class MoreInputs(Exception):
    """A new branch of the residual reads more of the outer graph, so q has grown."""


class NewPath(OtherPath, MTaylorError):
    """The residual takes a branch that was not recorded, so the outer function must run again."""


def _is_input(node: Node) -> bool:
    """Whether a node that does not depend on u is passed in q, or else computed again in F."""
    widens = node.kind is Kind.TAKE and node.size > node.args[0].size
    return node.dtype is REAL and node.kind not in (Kind.CONSTANT, Kind.CALL) and not widens


class Captured:
    """F(u, q) for any number type. Until `close`, it records the branches that it lacks."""

    def __init__(self, graph: Graph, residual: Callable[[Any], Any], first: Node) -> None:
        """`first` leads q, whether the residual reads it or not."""
        self._graph, self._first = graph, first
        self._residual: Callable[[Any], Any] | None = residual
        self._places = {first: 0}  # in q
        self._size, self.branches = first.size, False
        self._paths: list[tuple[list[Node], Interpreter]] = []

    def inputs(self) -> Node:
        """q in the outer graph."""
        return build.reshape(build.join(list(self._places)), (self._size,))

    def close(self) -> None:
        self._residual = None

    def record(self, values: Array) -> None:
        """Add the path that the residual takes at these values of u."""
        assert self._residual is not None
        graph, u = self._graph, variable(self._graph.constant(values))
        try:
            output = real_output(graph, self._residual(wrap(u)))
        finally:
            inside = {u}
            for node in graph.nodes[u.number :]:
                if not inside.isdisjoint(node.args):
                    inside.add(node)
            guards = {node: graph.guards.pop(node) for node in inside if node in graph.guards}
        seen, stack, inputs = {u}, [output, *guards], []
        while stack:
            if (node := stack.pop()) not in seen:
                seen.add(node)
                if node not in inside and _is_input(node):
                    inputs.append(node)
                else:
                    stack += node.args
        inputs.sort(key=lambda node: node.number)
        for node in inputs:
            if node not in self._places:
                self._places[node], self._size = self._size, self._size + node.size
        self.branches |= bool(guards)
        self._paths.insert(0, (inputs, Interpreter([u, *inputs], [output], guards)))

    def _input(self, node: Node, q: Any) -> Any:
        start = self._places[node]
        part = q[start : start + node.size].reshape(node.shape) if node.shape else q[start]
        return part if node.varies else constant_part(part)

    def __call__(self, u: Any, q: Any) -> Any:
        for inputs, path in self._paths:
            try:
                return path(u, *(self._input(node, q) for node in inputs))[0]
            except OtherPath:
                continue
        if self._residual is None:
            raise NewPath("The residual takes a branch that was not recorded. Call mt.trace again.")
        self.record(sample(u._node))
        if self._size > len(q):
            raise MoreInputs
        inputs, path = self._paths[0]
        return path(u, *(self._input(node, q) for node in inputs), trusted=True)[0]
