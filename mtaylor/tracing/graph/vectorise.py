"""Turns the scalar operations of a Python loop into array operations, where its turns are
independent. Derivatives of the result then take few nodes to build and to run."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.indexing import Strided, whole
from mtaylor.tracing.graph.labels import gather, label
from mtaylor.tracing.graph.nodes import REAL, Kind, Node, ancestors, count_uses

_MIN_GROUP = 8
_ELEMENTWISE = (Kind.RULE, Kind.TEST, Kind.WHERE, Kind.CAST)


def _is_addition(node: Node) -> bool:
    return (
        node.kind is Kind.RULE
        and node.detail.function is np.add
        and not node.shape
        and node.dtype is REAL
    )


def _running_sums(order: list[Node], outputs: Sequence[Node]) -> dict[Node, list[Node]]:
    """The terms of each long chain of additions whose partial sums nothing else reads."""
    uses = count_uses(order, outputs)
    sums: dict[Node, list[Node]] = {}
    for node in filter(_is_addition, order):
        a, b = (sums.pop(x) if uses[x] == 1 and x in sums else [x] for x in node.args)
        a, b = (a, b) if len(a) >= len(b) else (b, a)
        a += b
        sums[node] = a
    return {node: terms for node, terms in sums.items() if len(terms) >= _MIN_GROUP}


def _signature(node: Node) -> Any:
    """Equal for nodes that can share an array operation. A constant exponent must stay one."""
    is_power = node.kind is Kind.RULE and node.detail.function is np.power
    fixed = node.args[1].uniform if is_power else None
    return node.kind, id(node.detail), fixed, tuple((x.dtype, x.varies) for x in node.args)


def vectorise(outputs: Sequence[Node]) -> list[Node]:
    """Nodes with the values of `outputs`, up to the order of long sums."""
    graph, order = outputs[0].graph, ancestors(outputs)
    if sum(not node.shape for node in order) < 4 * _MIN_GROUP:
        return list(outputs)
    sums = _running_sums(order, outputs)
    needed = set(outputs)
    for node in reversed(order):
        if node in needed:
            needed.update(sums.get(node, node.args))

    # Nodes of one depth do not depend on each other.
    depth: dict[Node, int] = {}
    levels: dict[int, dict[Any, list[Node]]] = defaultdict(lambda: defaultdict(list))
    for node in filter(needed.__contains__, order):
        depth[node] = 1 + max((depth[x] for x in sums.get(node, node.args)), default=0)
        groups = node.kind in _ELEMENTWISE and not node.shape and node not in sums
        levels[depth[node]][_signature(node) if groups else node].append(node)

    new: dict[Node, Node] = {}
    entry: dict[Node, tuple[Node, int]] = {}  # scalars that stand in an array

    def single(x: Node) -> Node:
        return build.take(entry[x][0], whole((), entry[x][1])) if x in entry else new[x]

    def many(scalars: Sequence[Node]) -> Node:
        if all(x.kind is Kind.CONSTANT for x in scalars):
            return graph.constant([x.value for x in scalars])
        places = (entry.get(x) or (new[x], 0) for x in scalars)
        labels = np.array([label(*place) for place in places], np.int64)
        return gather(graph, labels, scalars[0].dtype)

    for members in (members for level in sorted(levels) for members in levels[level].values()):
        first = members[0]
        if len(members) >= _MIN_GROUP:
            args = [many(column) for column in zip(*(x.args for x in members), strict=True)]
            array = build.elementwise(first.kind, args, first.detail, first.dtype)
            entry.update((x, (array, place)) for place, x in enumerate(members))
        elif first in sums:
            new[first] = build.reshape(build.total(many(sums[first])), ())
        elif first.kind is Kind.TAKE and not first.shape and isinstance(first.detail, Strided):
            entry[first] = single(first.args[0]), first.detail.offset
        elif first.kind is Kind.JOIN and not any(x.shape for x in first.args):
            new[first] = build.reshape(many(first.args), first.shape)
        else:
            new.update((x, build.rebuild(x, [single(y) for y in x.args])) for x in members)
    return [single(x) for x in outputs]
