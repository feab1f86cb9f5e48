"""The derivatives of single nodes, from the rule table and from primitives."""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.rules.table import RULES
from mtaylor.errors import UnsupportedError
from mtaylor.tracing.capture.traced import to_node, wrap
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import REAL, Kind, Node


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
    one, value = node.graph.constant(1.0), build.stop(node)
    factor = build.where(build.test(np.not_equal, value, value), node.graph.constant(np.nan), one)
    return build.multiply(slope, factor)


def _factors(slope: Node, node: Node) -> tuple[list[Node], list[Node]]:
    """The multipliers and divisors in the formula for a slope of `node`."""
    if slope.kind is not Kind.RULE or slope is node or slope in node.args:
        return [slope], []
    function, a, b = slope.detail.function, slope.args[0], slope.args[-1]
    if function is np.power and b.dtype is REAL:  # below -1, a^b is a^(b+1) / a
        low = build.test(np.less, build.stop(b), a.graph.constant(-1.0))
        if low.uniform is None or low.uniform:
            raised = build.apply(slope.detail, a, build.add(b, low))
            return [raised], [build.where(low, a, a.graph.constant(1.0))]
    if function not in (np.multiply, np.divide, np.negative):
        return [slope], []
    above, below = _factors(a, node)
    if function is np.negative:
        return [*above, a.graph.constant(-1.0)], below
    more, fewer = _factors(b, node) if function is np.multiply else ([], [b])
    return above + more, below + fewer


def times_slope(
    term: Node, slope: Node, node: Node, forward: bool, pick: Callable[[Node], Node] | None = None
) -> Node:
    """A tangent or cotangent times a slope of the RULE `node`, in an order that keeps in range.

    The slope -h/b of h = 1/b underflows for b = 1e200. But a tangent of b is about as large as b,
    and a cotangent of h about as large as 1/h. So a tangent is divided first, and a cotangent is
    multiplied first. `pick` takes from an array shaped like the slope the entries that are needed.
    """
    above, below = _factors(slope, node)
    arrays = [
        x for x in above + below if x.uniform is None and (x.varies or x.kind is not Kind.WHERE)
    ]
    if len(arrays) < 2 or not (below or above.count(node) > 1):
        above, below = [slope], []
    steps = [(np.divide, x) for x in below], [(np.multiply, x) for x in above]
    for function, x in steps[0] + steps[1] if forward else steps[1] + steps[0]:
        factor = pick(build.broadcast(x, slope.shape)) if pick else x
        term = build.apply(RULES[function], term, factor)
    return term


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
