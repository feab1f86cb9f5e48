"""The steps of a forward sweep, which dense seeds, sparse seeds and patterns all follow."""

from collections.abc import Sequence
from typing import NamedTuple

from mtaylor.tracing.derive.slopes import rule_slopes
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.nodes import Kind, Node, ancestors, dependents

_MAX_TERMS = 4
_MIN_SIZE = 4  # of an array whose slopes are worth multiplying out


class SweepStep(NamedTuple):
    """The tangent of `node` from those of `sources`.

    For a RULE it is Σ weight · tangent of source, with broadcasting. For other kinds there are
    no weights, and the sources are the node's active arguments.
    """

    node: Node
    sources: tuple[Node, ...]
    weights: tuple[Node, ...] = ()


def schedule(
    outputs: Sequence[Node], inputs: Sequence[Node], careful: bool = False, fuse: bool = True
) -> list[SweepStep]:
    """The steps that `outputs` need.

    With `fuse`, the slopes along a chain of elementwise functions are multiplied together
    first, so that the many columns of a tangent are touched once for the whole chain.
    """
    order = ancestors(outputs, inputs)
    active, steps = dependents(order, inputs), {}
    with outputs[0].graph.closed():
        for node in order:
            if node not in active:
                continue
            if node.kind is not Kind.RULE:
                steps[node] = SweepStep(node, tuple(x for x in node.args if x in active))
                continue
            slopes = rule_slopes(node, active, careful)
            terms = (
                _fused(node, slopes, steps)
                if fuse and not careful and node.size >= _MIN_SIZE
                else slopes
            )
            steps[node] = SweepStep(node, tuple(x for x, _ in terms), tuple(w for _, w in terms))
    needed = set(outputs)
    for node in reversed(steps):
        if node in needed:
            needed.update(steps[node].sources)
    return [step for node, step in steps.items() if node in needed]


def _fused(
    node: Node, slopes: list[tuple[Node, Node]], steps: dict[Node, SweepStep]
) -> list[tuple[Node, Node]]:
    paths: list[tuple[Node, Node, Node | None]] = []
    for x, slope in slopes:
        step = steps.get(x)
        if (
            step is not None
            and x.kind is Kind.RULE
            and (x.size == node.size or len(step.sources) < 2)
        ):
            paths += [
                (source, slope, w) for source, w in zip(step.sources, step.weights, strict=True)
            ]
        else:
            paths.append((x, slope, None))
    if len({source for source, _, _ in paths}) > _MAX_TERMS:
        return slopes
    terms: dict[Node, Node] = {}
    for source, slope, w in paths:
        weight = slope if w is None else build.multiply(slope, w)
        terms[source] = build.add(terms[source], weight) if source in terms else weight
    return list(terms.items())
