"""The nodes of whole derivative tensors by several inputs, without their zeros of structure."""

from collections.abc import Sequence

import numpy as np

from mtaylor.space.monomials import Indices
from mtaylor.tracing.derive import jacobians
from mtaylor.tracing.derive.schedule import schedule
from mtaylor.tracing.derive.sparse_forward import sparse_jacobian
from mtaylor.tracing.derive.sparsity import Patterns, TooDense
from mtaylor.tracing.derive.still import hold_still
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.indexing import as_map
from mtaylor.tracing.graph.nodes import COMPLEX, Kind, Node, ancestors

_SMALL_SWEEP = 1000  # entries; up to here a sparse sweep is taken however dense it is

Entries = tuple[Node, Indices]
"""The entries of a tensor that can be other than zero, and their flat places in it."""


def _differentiated(entries: Entries, x: Node) -> Entries:
    """The entries of the tensor that has the axes of x as well."""
    node, places = entries
    steps = schedule([node], [x], fuse=False)
    if node is not x and not steps:
        return x.graph.filled((0,)), places[:0]
    backwards = node.size == 1 < x.size
    dense_work = x.size * sum(step.node.size * len(step.sources) for step in steps)
    try:
        if backwards or any(step.node.dtype is COMPLEX for step in steps):
            raise TooDense
        patterns = Patterns(x, steps, max(_SMALL_SWEEP, dense_work / 2))
    except TooDense:
        dense = jacobians.jacobian_nodes(node, x, careful=True)
        return dense, (places[:, None] * x.size + np.arange(x.size)).ravel()
    found = sparse_jacobian(node, x, steps, patterns, careful=True)
    return found, places[patterns[node].rows()] * x.size + patterns[node].columns


class Tensors:
    """The derivatives of `value`. Those that differ only in their order are computed once."""

    def __init__(self, value: Node, inputs: Sequence[Node]) -> None:
        self.value, self._inputs = value, inputs
        start = hold_still(value, inputs)
        self._found: dict[tuple[int, ...], Entries] = {(): (start, np.arange(value.size))}

    def _entries(self, by: tuple[int, ...]) -> Entries:
        for k in range(len(by)):
            if by[: k + 1] not in self._found:
                self._found[by[: k + 1]] = _differentiated(self._found[by[:k]], self._inputs[by[k]])
        return self._found[by]

    def __getitem__(self, by: tuple[int, ...]) -> Node:
        """The derivative by the inputs at these positions, with their axes after the value's."""
        value, rising = self.value, tuple(sorted(by))
        sizes = (value.size, *(self._inputs[i].size for i in rising))
        build.check_size(np.prod(sizes, dtype=float))
        node, places = self._entries(rising)
        shape = value.shape + tuple(n for i in by for n in self._inputs[i].shape)
        if not len(places):
            return value.graph.filled(shape)
        whole = build.put(sizes, [(build.reshape(node, places.shape), as_map(places))])
        axes = np.argsort(np.argsort(by, kind="stable")) + 1
        return build.reshape(build.transpose(whole, (0, *axes.tolist())), shape)


def _marks_nan(node: Node) -> bool:
    """Whether this is a careful slope's factor, which is NaN where the value is and else 1."""
    if node.kind is not Kind.WHERE:
        return False
    test, bad, good = node.args
    unequal = test.detail is np.not_equal and test.args[0] is test.args[1]
    return unequal and good.uniform == 1 and bad.uniform != bad.uniform


def simplified(outputs: Sequence[Node], recorded: int) -> dict[Node, Node]:
    """For each ancestor an equal node that is constant or depends on an input, with no ALIAS.

    Past the first `recorded` nodes, slopes are no longer made NaN one by one where a value is: the
    caller does that once, to the results.
    """
    new: dict[Node, Node] = {}
    for node in ancestors(outputs):
        args = [new[x] for x in node.args]
        if node.kind is Kind.ALIAS:
            new[node] = args[0]
        elif node.number >= recorded and _marks_nan(node):
            new[node] = node.graph.filled(node.shape, 1.0)
        elif node.kind is Kind.PICK and all(x.kind is Kind.CONSTANT for x in args[0].args):
            new[node] = node.graph.constant(sample(node))
        elif node.kind is Kind.RULE:
            new[node] = build.apply(node.detail, *args)
        else:
            new[node] = build.rebuild(node, args)
    return new
