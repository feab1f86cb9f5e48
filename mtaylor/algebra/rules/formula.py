"""The language of the rule table, and its translation into graded programs.

A rule's formulas are ordinary NumPy expressions, so they also run on arrays, on Taylor numbers
and on recorded values. Run on `FormulaNode`s they give a kernel program. With E the operator that
multiplies each term by its degree, h = f(u) satisfies E(h) = f'(u) E(u). E(u) has no constant
term, so degree k of h needs f'(u) only below degree k, and f'(u) may depend on h itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mtaylor.kernel.steps import Op, Step, Steps

_ARITHMETIC = {
    np.add: Op.ADD,
    np.subtract: Op.SUBTRACT,
    np.multiply: Op.MULTIPLY,
    np.divide: Op.DIVIDE,
}

Series = tuple[Op, "FormulaNode", "FormulaNode", "FormulaNode"]
Expander = Callable[[Any, tuple["FormulaNode", ...], "FormulaNode"], "FormulaNode"]
"""(ufunc, arguments, result) to a node whose terms above degree 0 are those of the result."""


class FormulaNode(NDArrayOperatorsMixin):
    """A polynomial in a formula.

    `value` says how to get the constant term: (ufunc, arguments), [number], or None for an
    input. `series` is the step for the other terms; for a function it is found on demand.
    """

    __hash__ = object.__hash__

    def __init__(
        self, graph: "FormulaGraph", value: Any, series: Series | None, varies: bool
    ) -> None:
        self.graph, self.value, self.series, self.varies = graph, value, series, varies

    def __eq__(self, other: object) -> bool:
        return self is other

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any) -> "FormulaNode":
        return self.graph.call(ufunc, tuple(map(self.graph.node, inputs)))

    def __pow__(self: Any, exponent: Any) -> Any:
        return self * self if exponent == 2 else np.power(self, exponent)

    def _constant_part(self) -> "FormulaNode":
        value = self.value or (np.positive, (self,))
        return self.graph.shared(
            (FormulaNode, self), lambda: FormulaNode(self.graph, value, None, False)
        )

    def step(self) -> Series | None:
        if self.series is None and self.varies and self.value is not None:
            self.series = self.graph.expand(self.value[0], self.value[1], self).step()
        return self.series


class FormulaGraph:
    """The nodes of one program. Equal expressions are one node, which closes the cycles."""

    def __init__(self, expand: Expander, may_be_complex: bool = True) -> None:
        self.expand, self.may_be_complex = expand, may_be_complex
        self._nodes: dict[Any, FormulaNode] = {}

    def shared(self, key: Any, make: Callable[[], FormulaNode]) -> FormulaNode:
        if key not in self._nodes:
            self._nodes[key] = make()
        return self._nodes[key]

    def input(self, varies: bool = True) -> FormulaNode:
        return FormulaNode(self, None, None, varies)

    def node(self, x: Any) -> FormulaNode:
        return (
            x
            if isinstance(x, FormulaNode)
            else self.shared(x, lambda: FormulaNode(self, [x], None, False))
        )

    def call(self, ufunc: Any, arguments: tuple[FormulaNode, ...]) -> FormulaNode:
        return self.shared((ufunc, arguments), lambda: self._call(ufunc, arguments))

    def _call(self, ufunc: Any, arguments: tuple[FormulaNode, ...]) -> FormulaNode:
        varies, a, b = any(x.varies for x in arguments), arguments[0], arguments[-1]
        op = _ARITHMETIC.get(ufunc) if varies else None
        if op in (Op.ADD, Op.MULTIPLY) and not a.varies:
            a, b = b, a
        series = None if op is None else (op, a, b, b)
        if op in (Op.ADD, Op.SUBTRACT) and not b.varies and a.series and a.series[0] == Op.MULTIPLY:
            series = a.series  # a constant changes only the constant term
        if varies and ufunc is np.negative:
            series = (Op.MULTIPLY, a, self.node(-1), a)
        return FormulaNode(self, (ufunc, arguments), series, varies)


def constant_part(u: Any) -> Any:
    """The value of u with no derivatives; for scales that cancel out of a formula."""
    return u._constant_part() if hasattr(u, "_constant_part") else u


def number(value: int, like: Any) -> Any:
    """An integer whose functions, such as its logarithm, have the precision of `like`."""
    return like.graph.node(value) if isinstance(like, FormulaNode) else value


def meets_cuts(u: Any) -> bool:
    """Whether u may be complex, so that a formula must mind the side of a branch cut."""
    return u.graph.may_be_complex if isinstance(u, FormulaNode) else bool(np.iscomplexobj(u))


def anchored(series: Callable[[], Any], value: Any) -> Any:
    """One quantity in two forms: `series()` is cheap, but its constant term would cancel."""
    if not isinstance(value, FormulaNode):
        return value
    return FormulaNode(value.graph, value.value, series().step(), value.varies)


def _step(op: Op, a: FormulaNode, b: Any, c: Any) -> FormulaNode:
    """A step that takes its constant term from the node that adopts it, or else has none."""
    return FormulaNode(a.graph, [0], (op, a, a.graph.node(b), a.graph.node(c)), True)


def chain(u: FormulaNode, slope: Any) -> FormulaNode:
    """The h with E(h) = slope · E(u). A constant factor or numerator costs nothing."""
    slope = u.graph.node(slope)
    ufunc, parts = slope.value if isinstance(slope.value, tuple) else (None, ())
    if ufunc is np.divide and not parts[0].varies:
        return _step(Op.CHAIN_DIVIDE, u, parts[1], parts[0])
    if ufunc is np.negative:
        return _step(Op.CHAIN, u, parts[0], -1)
    if ufunc is np.multiply and not parts[1].varies:
        return _step(Op.CHAIN, u, parts[0], parts[1])
    return _step(Op.CHAIN, u, slope, 1)


def power_series(u: FormulaNode, exponent: Any) -> FormulaNode:
    """The h with u E(h) = p h E(u), for a constant exponent p."""
    return _step(Op.POWER, u, u, exponent)


def root_series(u: FormulaNode) -> FormulaNode:
    """The h with h² = u."""
    return _step(Op.ROOT, u, u, u)


def translate(
    inputs: list[FormulaNode], result: FormulaNode, watch_underflow: bool = False
) -> Steps:
    """The program that computes `result` from `inputs`."""
    slots = {node: i for i, node in enumerate(inputs)}
    constants: list[tuple[int, Any]] = []
    values: list[tuple[Any, int, int, int]] = []

    def slot(node: FormulaNode) -> int:
        if node not in slots:
            if isinstance(node.value, list):
                constants.append((len(slots), node.value[0]))
            else:
                arguments = [slot(x) for x in node.value[1]]
                values.append((node.value[0], len(slots), arguments[0], arguments[-1]))
            slots[node] = len(slots)
        return slots[node]

    steps: dict[FormulaNode, Step] = {}
    later = [(result, 0)]

    def schedule(node: FormulaNode, lag: int) -> None:
        series = node.step()
        if series is None or node in steps:
            return
        op, a, b, c = series
        schedule(a, lag)
        if op in (Op.CHAIN, Op.CHAIN_DIVIDE):
            later.append((b, lag + 1))
        else:
            schedule(b, lag)
        steps[node] = Step(op, slot(node), slot(a), slot(b), slot(c), lag)

    for node, lag in later:  # grows as it goes, by rising lag
        schedule(node, lag)
    top = slot(result)
    return Steps(
        len(inputs), len(slots), top, constants, values, [*steps.values()], watch_underflow
    )
