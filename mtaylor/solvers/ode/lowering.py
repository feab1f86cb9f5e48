"""Turns a path into a graded program for the kernel, entry by entry.

An entry is the number of a slot (an int) or a constant (a float). The steps of a function are
those that the rule table gives for it.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise.apply import is_one_call
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.rules import formula
from mtaylor.algebra.rules.table import find_rule
from mtaylor.kernel.flow import CALL, COMBINE, FlowTables
from mtaylor.kernel.machine import has_loop
from mtaylor.kernel.steps import Op, Steps
from mtaylor.solvers.ode.paths import Path
from mtaylor.tracing.graph.indexing import spread
from mtaylor.tracing.graph.nodes import COMPLEX, TRUTH, Kind, Node, ancestors

Entry = int | float

_MAX_ENTRIES = 10**6
_ARITHMETIC = {
    np.add: Op.ADD,
    np.subtract: Op.SUBTRACT,
    np.multiply: Op.MULTIPLY,
    np.divide: Op.DIVIDE,
}


class NoProgram(Exception):
    """Something on the path has no graded recurrence."""


def _expansion(
    ufunc: Any, arguments: tuple[formula.FormulaNode, ...], result: Any
) -> formula.FormulaNode:
    rule = find_rule(ufunc)
    # A rule with a series of its own may have a chain of derivatives that never closes.
    if rule is None or rule.series or rule.expand:
        raise NoProgram
    if not (is_one_call(rule) or rule.cut or rule.function is np.power):
        raise NoProgram
    return rule.expansion(arguments, result)


@functools.cache
def _template(ufunc: np.ufunc) -> Steps:
    graph = formula.FormulaGraph(_expansion)
    inputs = [graph.input() for _ in range(ufunc.nin)]
    steps = formula.translate(inputs, ufunc(*inputs))
    if not all(has_loop(function) for function, *_ in steps.values):
        raise NoProgram
    return steps


class _Builder:
    def __init__(self, inputs: int) -> None:
        self.constants = [0.0] * inputs
        self.ufuncs: dict[Any, int] = {}
        self.values: list[tuple[int, ...]] = []
        self.steps: list[tuple[int, ...]] = []
        self.weights: list[float] = []
        self.terms: list[int] = []
        self._known: dict[Any, int] = {}

    def _new(self, value: float = 0.0) -> int:
        self.constants.append(value)
        return len(self.constants) - 1

    def slot(self, entry: Entry) -> int:
        if isinstance(entry, int):
            return entry
        key = entry.hex()
        if key not in self._known:
            self._known[key] = self._new(entry)
        return self._known[key]

    def _value(self, ufunc: Any, out: int, a: int, b: int) -> None:
        op: int | None = _ARITHMETIC.get(ufunc)
        if op is None:
            op = CALL + self.ufuncs.setdefault(ufunc, len(self.ufuncs))
        self.values.append((op, out, a, b, 0, 0))

    def _step(self, ufunc: Any, op: Op, left: Entry, right: Entry) -> int:
        a, b = self.slot(left), self.slot(right)
        if (op, a, b) not in self._known:
            out = self._known[op, a, b] = self._new()
            self._value(ufunc, out, a, b)
            self.steps.append((op, out, a, b, b, 0))
        return self._known[op, a, b]

    def combine(self, terms: Iterable[tuple[float, Entry]]) -> Entry:
        """A weighted sum. A weight of zero is structure."""
        start, offset = len(self.terms), 0.0
        for weight, entry in terms:
            if isinstance(entry, float):
                offset += weight * entry
            elif weight:
                self.weights.append(weight)
                self.terms.append(entry)
        if len(self.terms) == start:
            return offset
        if offset:
            self.weights.append(1.0)
            self.terms.append(self.slot(offset))
        if self.weights[start:] == [1.0]:
            self.weights.pop()
            return self.terms.pop()
        out = self._new()
        self.values.append((COMBINE, out, start, len(self.terms), 0, 0))
        self.steps.append((COMBINE, out, start, len(self.terms), 0, 0))
        return out

    def product(self, a: Entry, b: Entry) -> tuple[float, Entry]:
        """a b as a term of `combine`."""
        if isinstance(a, float):
            return a, b
        return (b, a) if isinstance(b, float) else (1.0, self.apply(np.multiply, a, b))

    def apply(self, function: Any, *entries: Entry) -> Entry:
        a, b = entries[0], entries[-1]
        if all(isinstance(x, float) for x in entries):
            return float(function(*entries))
        if function is np.negative:
            function, b = np.multiply, -1.0
        if function is np.square:
            function = np.multiply
        if function is np.multiply and isinstance(a, float):
            a, b = b, a
        if function in _ARITHMETIC:
            return self._step(function, _ARITHMETIC[function], a, b)
        if function is np.power and isinstance(b, float):
            return self._power(a, b)
        if not isinstance(function, np.ufunc):
            raise NoProgram
        inputs = tuple(map(self.slot, entries))
        key = function, inputs
        if key not in self._known:
            self._known[key] = self._instance(_template(function), inputs)
        return self._known[key]

    def _power(self, base: Entry, exponent: float) -> Entry:
        if exponent == 0.5:
            return self.apply(np.sqrt, base)
        if not 0 <= exponent <= 2**20 or exponent % 1:
            return self._step(np.power, Op.POWER, base, exponent)
        if exponent < 2:
            return base if exponent else 1.0
        square = self.apply(np.square, self._power(base, exponent // 2))
        return self.apply(np.multiply, square, base) if exponent % 2 else square

    def _instance(self, template: Steps, inputs: Sequence[int]) -> int:
        fixed = {slot: self.slot(float(number)) for slot, number in template.constants}
        written = {step.out for step in template.steps}
        slots = list(inputs)
        for slot in range(len(inputs), template.slots):
            value = self.constants[fixed[slot]] if slot in fixed else 0.0
            slots.append(fixed[slot] if slot in fixed.keys() - written else self._new(value))
        for ufunc, out, a, b in template.values:
            self._value(ufunc, slots[out], slots[a], slots[b])
        for op, *places, _ in template.steps:
            self.steps.append((op, *(slots[place] for place in places), 0))
        return slots[template.result]


def _spread(entries: list[Any], shape: tuple[int, ...], target: tuple[int, ...]) -> list[Any]:
    if len(entries) == math.prod(target):
        return entries
    return [entries[i] for i in spread(shape, target).flat().tolist()]


def _summed(builder: _Builder, count: int, places: Array, terms: Iterable[Any]) -> list[Entry]:
    groups: list[list[Any]] = [[] for _ in range(count)]
    for place, term in zip(places.tolist(), terms, strict=True):
        groups[place].append(term)
    return [builder.combine(group) for group in groups]


def _entries(builder: _Builder, node: Node, args: list[list[Any]]) -> list[Any]:
    """The flat entries of a node from those of its arguments."""
    kind = node.kind
    if kind is Kind.CONSTANT:
        return list(node.value.ravel().tolist())
    if kind is Kind.TAKE:
        return [args[0][i] for i in node.detail.flat().tolist()]
    if kind is Kind.JOIN:
        rows = [np.array(x, object).reshape(node.detail, -1) for x in args]
        return list(np.hstack(rows).ravel().tolist())
    if kind is Kind.PUT:
        places = np.concatenate([where.flat() for where in node.detail])
        return _summed(builder, node.size, places, ((1.0, x) for part in args for x in part))
    if kind not in (Kind.RULE, Kind.WHERE, Kind.SUM, Kind.CONTRACT):
        raise NoProgram
    shape = node.shape
    if kind in (Kind.SUM, Kind.CONTRACT):
        shape = np.broadcast_shapes(*(x.shape for x in node.args))
    if math.prod(shape) + len(builder.constants) > _MAX_ENTRIES:
        raise NoProgram
    args = [_spread(x, arg.shape, shape) for x, arg in zip(args, node.args, strict=True)]
    if kind is Kind.RULE:
        return [builder.apply(node.detail.function, *x) for x in zip(*args, strict=True)]
    if kind is Kind.WHERE:
        return [a if condition else b for condition, a, b in zip(*args, strict=True)]
    terms = ((1.0, x) for x in args[0]) if kind is Kind.SUM else map(builder.product, *args)
    return _summed(builder, node.size, spread(node.shape, shape).flat(), terms)


def lower(path: Path, parameters: Array, products: Sequence[Array]) -> FlowTables:
    """The kernel's tables for a path. Raises `NoProgram` if there are none."""
    entries: dict[Node, list[Any]] = {}
    count = 0
    for node in path.inputs:
        entries[node] = list(range(count, count + node.size))
        count += node.size
    builder = _Builder(count)
    for node in ancestors([path.slope, *path.watched], path.inputs):
        if node.dtype is COMPLEX or (node.dtype is TRUTH and node.kind is not Kind.CONSTANT):
            raise NoProgram
        entries[node] = _entries(builder, node, [entries[x] for x in node.args])
    rates = [builder.slot(x) for x in (1.0, *entries[path.slope])]
    shown = [*range(len(rates)), *(builder.slot(x) for node in path.watched for x in entries[node])]
    numbers = (np.array(x, float) for x in (builder.constants, parameters, builder.weights))
    indices = (builder.values, builder.steps, builder.terms, rates, shown)
    tables = [*numbers, *(np.array(x, np.uint32) for x in indices), *products]
    return FlowTables(tuple(builder.ufuncs), *tables)
