"""Labels: a number for each entry in a graph, made of its node's number and its flat place."""

import itertools
from typing import Any

import numpy as np

from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.indexing import as_map, whole
from mtaylor.tracing.graph.nodes import Graph, Node

_PLACE_BITS = 32


def label(node: Node, place: Any = 0) -> Any:
    return (node.number << _PLACE_BITS) + place


def labels_of(node: Node) -> Any:
    return label(node, np.arange(node.size, dtype=np.int64)).reshape(node.shape)


def entry(graph: Graph, label: int) -> Node:
    """The scalar that one label names."""
    number, place = divmod(label, 1 << _PLACE_BITS)
    return build.take(graph.nodes[number], whole((), place))


def gather(graph: Graph, labels: Any, dtype: np.dtype[Any]) -> Node:
    """The node with the entries that `labels` name."""
    if not labels.size:
        return graph.filled(labels.shape, dtype.type(0))
    numbers, places = labels >> _PLACE_BITS, labels & ((1 << _PLACE_BITS) - 1)
    first = numbers.flat[0]
    if (numbers == first).all():
        return build.cast(build.take(graph.nodes[first], as_map(places)), dtype)
    order = np.argsort(numbers, axis=None, kind="stable")
    runs = np.flatnonzero(np.diff(numbers.ravel())) + 1
    if len(runs) < len(np.unique(numbers)):  # each source is one run, so they can stay in order
        order = np.arange(labels.size)
    numbers, places = numbers.ravel()[order], places.ravel()[order]
    edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), labels.size]
    parts = []
    for start, end in itertools.pairwise(edges):
        source = graph.nodes[numbers[start]]
        parts.append(
            source
            if source.size == 1 == end - start
            else build.take(source, as_map(places[start:end]))
        )
    return build.cast(
        build.take(build.join(parts), as_map(np.argsort(order).reshape(labels.shape))), dtype
    )
