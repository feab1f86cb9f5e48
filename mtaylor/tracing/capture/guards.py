"""Nodes that tell whether a recording holds at another point.

A guard is a truth value on which the recorded path depends. A tie is a place where the function
may have a kink or a jump.
"""

import functools
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.rules.rule import Rule
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.nodes import TRUTH, Graph, Kind, Node, Tie


def raises(primitive: Any, *values: Any) -> bool:
    try:
        primitive(*values)
    except Exception:
        return True
    return False


def guard_raising(primitive: Any, args: Sequence[Node], expected: bool) -> None:
    """Make it a branch whether a primitive raises an error for these arguments."""
    decision = functools.partial(raises, primitive), np.array(expected)
    args[0].graph.guard(build.make(Kind.STILL, tuple(args), decision, (), TRUTH), np.True_)


def count_flipped(graph: Graph, guards: dict[Node, Any]) -> Node:
    """The number of truth values that differ from the recorded ones."""
    if not guards:
        return graph.constant(0.0)
    expected = graph.constant(np.concatenate([np.ravel(x) for x in guards.values()]))
    return build.sum_of_all(graph, [build.test(np.not_equal, build.join(list(guards)), expected)])


def kink(rule: Rule, operands: Sequence[Any], result: Any) -> tuple[Any, Any, Any]:
    """The `Tie` of a rule that is not smooth everywhere."""
    if rule.pieces:
        a, b = rule.pieces.sides(*operands)
        return np.equal(a, b), a, b
    if rule.cut:
        across, condition = rule.cut(*operands, result)
        return np.equal(across, 0) & condition, across, 0
    assert rule.jumps is not None
    return rule.jumps(*operands), operands[0], 0


def ties_of(graph: Graph, used: Container[Node]) -> list[Tie]:
    """Those of the `used` nodes, and of all comparisons: ``np.argmax`` makes some just to warn."""
    return [tie for owner, tie in graph.ties.items() if owner in used or owner.kind is Kind.TEST]
