"""Forward mode with dense seeds: Taylor numbers of order 1, as more nodes of the same graph.

A tangent has its node's shape behind a first axis that counts the seeds.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from mtaylor.tracing.derive.schedule import SweepStep, schedule
from mtaylor.tracing.derive.slopes import call_formula, is_switch, times_slope
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.nodes import Kind, Node


def push_forward(
    outputs: Sequence[Node],
    seeds: Mapping[Node, Node],
    careful: bool = False,
    steps: list[SweepStep] | None = None,
) -> list[Node]:
    """The tangent of each output, from the tangents of the inputs."""
    count, graph = next(iter(seeds.values())).shape[0], outputs[0].graph
    tangents: dict[Node, Any] = dict(seeds)
    with graph.closed():
        if steps is None:
            steps = schedule(outputs, list(seeds), careful, fuse=count > 1)
        for step in steps:
            if any(x in tangents for x in step.sources):
                tangent = _tangent(step, tangents, count, careful)
                if isinstance(tangent, Node):
                    tangent = build.with_rank(tangent, len(step.node.shape) + 1, after=1)
                    tangent = build.broadcast(tangent, (count, *step.node.shape))
                if tangent is not None:
                    tangents[step.node] = tangent
    return [tangents.get(x) or graph.filled((count, *x.shape)) for x in outputs]


def _tangent(step: SweepStep, tangents: dict[Node, Any], count: int, careful: bool) -> Any:
    node, kind = step.node, step.node.kind
    rank, zero = len(node.shape) + 1, node.graph.constant(0.0)

    def aligned(x: Node) -> Node:
        return build.with_rank(tangents[x], rank, after=1) if x in tangents else zero

    if kind is Kind.RULE:
        terms = []
        for x, weight in zip(step.sources, step.weights, strict=True):
            if x in tangents:
                term = aligned(x)
                term = (
                    times_slope(term, weight, node, True)
                    if careful
                    else build.multiply(term, weight)
                )
                if careful and is_switch(node):
                    term = build.gated(term, weight)
                terms.append(term)
        return functools.reduce(build.add, terms)
    if kind is Kind.WHERE:
        return build.where(node.args[0], aligned(node.args[1]), aligned(node.args[2]))
    if kind is Kind.PUT:
        parts = zip(node.args, node.detail, strict=True)
        placed = [
            (tangents[x], places.repeated(count, node.size)) for x, places in parts if x in tangents
        ]
        return build.put((count, *node.shape), placed)
    if kind is Kind.JOIN:
        blocks = [tangents.get(x) or node.graph.filled((count, *x.shape)) for x in node.args]
        return build.reshape(build.join(blocks, count * node.detail), (count, *node.shape))
    if kind is Kind.CONTRACT:
        axes = [d + 1 for d in node.detail]
        pairs = [(x, other) for x, other in (node.args, node.args[::-1]) if x in tangents]
        return functools.reduce(
            build.add,
            [build.contract(tangents[x], build.with_rank(y, rank), axes) for x, y in pairs],
        )
    if kind is Kind.CALL:
        return call_formula(node.detail.jvp, node, [tangents.get(x) for x in node.args])
    a = node.args[0]
    if kind is Kind.PICK:
        return tangents[a][node.detail]
    if kind is Kind.TAKE:
        return build.take(tangents[a], node.detail.repeated(count, a.size))
    if kind is Kind.SUM:
        return build.total(tangents[a], [d + 1 for d in node.detail])
    return build.part(tangents[a], node.detail) if kind is Kind.PART else tangents[a]
