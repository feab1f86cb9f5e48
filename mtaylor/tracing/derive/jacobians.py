"""The nodes of a function's derivatives, whole or times seeds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from mtaylor.tracing.derive.forward import push_forward
from mtaylor.tracing.derive.reverse import pull_back
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.indexing import Shape
from mtaylor.tracing.graph.nodes import REAL, Graph, Kind, Node


def variable(start: Node) -> Node:
    """A node with the value of `start` to differentiate by. Nothing made so far depends on it."""
    return Node(start.graph, Kind.ALIAS, (start,), object(), start.shape, REAL)


@contextmanager
def inner_variable(start: Node, order: int) -> Iterator[Node]:
    """A `variable` by which the user's function takes `order` derivatives of what runs inside."""
    graph, x = start.graph, variable(start)
    if not graph.open:
        yield x
        return
    graph.inner_variables.add(x.detail)
    earlier, graph.inner_order = graph.inner_order, 0
    try:
        yield x
    finally:
        graph.inner_order = max(earlier, graph.inner_order + order)


def identity_seeds(graph: Graph, shape: Shape) -> Node:
    size = int(np.prod(shape))
    build.check_size(size * size)
    return graph.constant(np.eye(size).reshape(size, *shape), copy=False)


def gradient_nodes(output: Node, x: Node, careful: bool) -> Node:
    """For an output with one entry."""
    return pull_back(output, x.graph.filled(output.shape, 1.0), [x], careful)[0]


def transposed(output: Node, x: Node, careful: bool) -> tuple[Node, Node]:
    """(y, w) such that the Jacobian of y by w is the transposed one of `output` by x."""
    w = variable(x.graph.filled(output.shape))
    return pull_back(output, w, [x], careful)[0], w


def jacobian_nodes(output: Node, x: Node, careful: bool, reverse: bool | None = None) -> Node:
    """The whole Jacobian, of shape (*output.shape, *x.shape). By default in the cheaper mode."""
    shape = output.shape + x.shape
    if not (output.size < x.size if reverse is None else reverse):
        (columns,) = push_forward([output], {x: identity_seeds(x.graph, x.shape)}, careful)
        return build.reshape(
            build.transpose(build.reshape(columns, (x.size, output.size)), (1, 0)), shape
        )
    if output.size == 1:
        return build.reshape(gradient_nodes(output, x, careful), shape)
    y, w = transposed(output, x, careful)
    return build.reshape(
        push_forward([y], {w: identity_seeds(x.graph, w.shape)}, careful)[0], shape
    )


def product_nodes(
    kind: str, output: Node, x: Node, count: int, careful: bool
) -> tuple[Sequence[Node], Node]:
    """A new input for `count` seeds and their "jvp", "vjp" or "hvp", along a first axis."""
    seeds = x.graph.input(np.zeros((count, *(output if kind == "vjp" else x).shape)))
    if kind == "vjp" and count == 1:
        (row,) = pull_back(output, build.reshape(seeds, output.shape), [x], careful)
        return [seeds], build.reshape(row, (1, *x.shape))
    if kind == "vjp":
        output, x = transposed(output, x, careful)
    elif kind == "hvp":
        output = jacobian_nodes(output, x, careful, reverse=True)
    return [seeds], push_forward([output], {x: seeds}, careful)[0]
