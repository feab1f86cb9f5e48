"""The derivatives of single nodes, from the rule table and from primitives."""

from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np

from mtaylor.errors import UnsupportedError
from mtaylor.tracing.capture.traced import to_node, wrap
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import Kind, Node


def _formula_operand(node: Node) -> Any:
    return wrap(node) if node.uniform is None else node.dtype.type(node.uniform)


def rule_slopes(node: Node, active: Container[Node], careful: bool) -> list[tuple[Node, Node]]:
    """(argument, slope) for each active argument of a RULE whose slope is not plainly zero.

    A careful slope is NaN wherever the value is: 1/u is finite where log(u) does not exist.
    """
    graph, rule = node.graph, node.detail
    if node not in graph.slopes:
        formulas = rule.partials(*map(_formula_operand, node.args), wrap(node))
        graph.slopes[node] = [None if x is None else to_node(graph, x) for x in formulas]
    found = []
    for position, (argument, slope) in enumerate(zip(node.args, graph.slopes[node], strict=True)):
        if argument in active and slope is None:
            raise UnsupportedError(f"Argument {position + 1} of {rule.name} must be a constant.")
        if argument in active and (slope.uniform != 0 or rule.function is np.multiply):
            if careful and rule.function not in (np.add, np.subtract, np.multiply):
                slope = _spoiled(slope, node)
            found.append((argument, slope))
    return found


def _spoiled(slope: Node, node: Node) -> Node:
    """`slope` times a factor that is NaN where `node` is, so that its derivatives are too."""
    one = node.graph.constant(1.0)
    factor = build.where(build.test(np.not_equal, node, node), node.graph.constant(np.nan), one)
    return build.multiply(slope, factor)


def is_switch(node: Node) -> bool:
    """Whether a zero slope of this RULE means that the argument is not used at all."""
    return node.kind is Kind.RULE and node.detail.pieces is not None and len(node.args) > 1


def call_formula(formula: Any, call: Node, directions: Sequence[Node | None]) -> list[Node | None]:
    """The `jvp` or `vjp` of the primitive of a CALL."""
    results = [build.pick(call, i) for i in range(len(sample(call)))]
    found = formula(_wrapped(call.args), _wrapped(results), _wrapped(directions))
    return [None if x is None else to_node(call.graph, x) for x in found]


def _wrapped(nodes: Iterable[Node | None]) -> tuple[Any, ...]:
    return tuple(None if x is None else wrap(x) for x in nodes)
