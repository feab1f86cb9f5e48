"""Forward mode that computes only the entries of each node's pattern.

A tangent is the flat array of those entries. Zeros of structure are never multiplied, so an
infinite slope spoils only what depends on it.
"""

import functools
from collections.abc import Sequence

import numpy as np

from mtaylor.space.monomials import Indices
from mtaylor.tracing.derive.edges import Edges, edges_of
from mtaylor.tracing.derive.schedule import SweepStep
from mtaylor.tracing.derive.slopes import times_slope
from mtaylor.tracing.derive.sparsity import Patterns
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.indexing import as_map, whole
from mtaylor.tracing.graph.nodes import Kind, Node


def sparse_jacobian(
    output: Node, source: Node, steps: Sequence[SweepStep], patterns: Patterns, careful: bool
) -> Node:
    """The entries of ``patterns[output]``, row by row."""
    graph = source.graph
    tangents = {source: graph.filled((source.size,), 1.0)}
    for step in steps:
        pattern = patterns[step.node]
        if not pattern.count:
            continue
        keys, aligned, placed = None, [], []
        for edges in edges_of(step):
            if edges.source not in tangents:
                continue
            incoming = patterns[edges.source]
            positions, entries = incoming.expand(edges.tails)
            term = _weighted(
                build.take(tangents[edges.source], as_map(entries)),
                step.node,
                edges,
                positions,
                careful,
            )
            if edges.heads is None and len(entries) == pattern.count:
                aligned.append(term)
            elif len(entries):
                keys = pattern.keys() if keys is None else keys
                heads = positions if edges.heads is None else edges.heads[positions]
                places = as_map(
                    np.searchsorted(keys, heads * pattern.width + incoming.columns[entries])
                )
                if places == whole((pattern.count,)):
                    aligned.append(term)
                else:
                    placed.append((term, places))
        if placed:
            aligned.append(build.put((pattern.count,), placed))
        tangents[step.node] = functools.reduce(build.add, aligned)
    return tangents.get(output) or graph.filled((0,))


def _weighted(term: Node, node: Node, edges: Edges, positions: Indices, careful: bool) -> Node:
    if edges.weight is None:
        return term
    places = positions if edges.weight_places is None else edges.weight_places[positions]
    pick = functools.partial(build.take, places=as_map(places))
    if careful and node.kind is Kind.RULE and not edges.gate:
        return times_slope(term, edges.weight, node, True, pick)
    weight, zero = pick(edges.weight), term.graph.constant(0.0)
    if edges.gate and weight.dtype == bool:
        return (
            build.where(weight, zero, term) if edges.inverted else build.where(weight, term, zero)
        )
    product = build.multiply(term, weight)
    return build.gated(product, weight) if edges.gate and careful else product
