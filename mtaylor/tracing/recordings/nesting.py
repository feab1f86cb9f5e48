"""Derivatives inside a function that is being recorded: more nodes of the outer graph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.calls.user_calls import call_function
from mtaylor.errors import RecordedValue
from mtaylor.tracing.capture.traced import to_node, wrap
from mtaylor.tracing.derive.forward import push_forward
from mtaylor.tracing.derive.jacobians import inner_variable, jacobian_nodes
from mtaylor.tracing.derive.still import hold_still
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.nodes import COMPLEX, Graph, Node
from mtaylor.tracing.recordings.tape import real_output


def _record(
    graph: Graph, f: Callable[..., Any], point: Any, args: Any, order: int
) -> tuple[Node, Node]:
    """f's result, and the variable by which it is to be differentiated `order` times."""
    start = to_node(graph, point)
    if start.dtype is COMPLEX:
        raise RecordedValue(graph)
    with inner_variable(start, order) as x:
        result = real_output(graph, call_function(f, wrap(x), args))
    return hold_still(result, [x]), x


def nested_tensor(graph: Graph, f: Callable[..., Any], point: Any, args: Any, k: int) -> Any:
    """All derivatives of order k."""
    result, x = _record(graph, f, point, args, k)
    for _ in range(k):
        result = jacobian_nodes(result, x, careful=True)
    return wrap(result)


def nested_partial(
    graph: Graph, f: Callable[..., Any], point: Any, args: Any, powers: list[int]
) -> Any:
    """One mixed partial."""
    result, x = _record(graph, f, point, args, sum(powers))
    for entry in np.repeat(np.arange(x.size), powers).tolist():
        seed = graph.constant(np.eye(1, x.size, entry).reshape(1, *x.shape))
        result = build.reshape(push_forward([result], {x: seed}, careful=True)[0], result.shape)
    return wrap(result)
