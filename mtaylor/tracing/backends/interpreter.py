"""Runs many nodes on any number type, with little work for each."""

import functools
import operator
from array import array
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise.fast_path import Operation, Recipe, run_steps, sum_of_terms
from mtaylor.tracing.graph.evaluate import compute
from mtaylor.tracing.graph.nodes import REAL, Kind, Node, ancestors, count_uses

Term = tuple[float, tuple[Node, ...]]
"""A weight and up to two factors."""

_SIGNS = {np.add: (1.0, 1.0), np.subtract: (1.0, -1.0), np.negative: (-1.0,)}
_MAX_TERMS = 64
_STEPS_AT_ONCE = 256


class OtherPath(Exception):
    """A guard failed: at this point the function takes a path that was not recorded."""


def _scalar_function(node: Node) -> Any:
    is_scalar_rule = node.kind is Kind.RULE and not node.shape and node.dtype is REAL
    return node.detail.function if is_scalar_rule else None


def _fuse(order: list[Node], kept: Sequence[Node]) -> dict[Node, list[Term]]:
    """Scalar sums and products as lists of terms. One that is read once joins its reader.

    Only signs are moved about, so that the value is rounded at the same places as before.
    """
    uses = count_uses(order, kept)
    fused: dict[Node, list[Term]] = {}

    def terms(x: Node, weight: float, most: int = _MAX_TERMS) -> list[Term]:
        if x.uniform is not None:
            return [(weight * x.uniform, ())]
        own = fused.get(x, [])
        if uses[x] == 1 and 0 < len(own) <= most and 1 in (abs(weight), abs(own[0][0])):
            scaled = [(weight * w, factors) for w, factors in own]
            # The kernel weights one factor first, which must not take it out of range.
            if all(len(factors) < 2 or 1e-12 < abs(w) < 1e12 for w, factors in scaled):
                return scaled
        return [(weight, (x,))]

    def factor(x: Node) -> Term:
        (term,) = terms(x, 1.0, 1)
        return term if len(term[1]) == 1 and abs(term[0]) == 1 else (1.0, (x,))

    for node in order:
        function = _scalar_function(node)
        if function in _SIGNS:
            # Only one side is opened up, and comes first, so the additions keep their grouping.
            signed = sorted(
                zip(node.args, _SIGNS[function], strict=True), key=lambda p: -len(terms(*p))
            )
            fused[node] = terms(*signed[0]) + [t for pair in signed[1:] for t in terms(*pair, 1)]
        elif function is np.multiply and node.args[1].uniform is not None:
            fused[node] = terms(node.args[0], node.args[1].uniform, 1)
        elif function in (np.multiply, np.square):
            pair = node.args if function is np.multiply else (node.args[0],) * 2
            (p, a), (q, b) = map(factor, pair)
            fused[node] = [(p * q, a + b)]
    return fused


@functools.lru_cache(maxsize=1024)
def _summing(recipe: Recipe) -> Operation:
    return functools.partial(sum_of_terms, recipe), recipe


@functools.lru_cache(maxsize=1024)
def _raising(exponent: float) -> Operation:
    return lambda base: base**exponent, None


def _operation(node: Node, terms: list[Term] | None) -> tuple[Operation, Sequence[Node]]:
    if terms is not None:
        recipe = (x for w, factors in terms for x in (w, len(factors) == 2 if factors else None))
        # The cache cannot tell the two zeros apart.
        make = _summing if all(w for w, _ in terms) else _summing.__wrapped__
        return make(tuple(recipe)), [x for _, factors in terms for x in factors]
    function = _scalar_function(node)
    if function is np.power and (exponent := node.args[1].uniform) is not None:
        return _raising(exponent), node.args[:1]
    if node.kind is Kind.TAKE and not node.shape and len(node.args[0].shape) == 1:
        function = operator.itemgetter(int(node.detail.flat()[0]))
    elif function is np.divide:
        function = operator.truediv
    return (function or functools.partial(compute, node), None), node.args


def _under(modes: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(**modes):
        return function(*arguments)


def _guarded(expected: Any, function: Callable[..., Any], trusted: bool, *arguments: Any) -> Any:
    value = function(*arguments)
    found = np.asarray(value)  # this may split a batch
    if not trusted and not np.array_equal(found, expected):
        raise OtherPath
    return value


class Interpreter:
    """Computes `outputs` from `inputs`, and frees each value soon after its last use.

    Each of `guards` is checked as soon as it is known, before a wrong branch can warn or raise.
    With `quiet_calls`, primitives ignore the caller's ``np.errstate``.
    """

    def __init__(
        self,
        inputs: Sequence[Node],
        outputs: Sequence[Node],
        guards: Mapping[Node, Any] | None = None,
        quiet_calls: bool = False,
    ) -> None:
        guards = guards or {}
        order = ancestors([*outputs, *guards], set(inputs))
        fused = _fuse(order, [*outputs, *guards])
        slots = {x: i for i, x in enumerate(dict.fromkeys([*inputs, *outputs]))}
        self._outputs, self._count = [slots[x] for x in outputs], len(inputs)
        self._start: list[Any] = [None] * (len(slots) + 1)
        self._trusted = len(slots)  # the slot of that flag
        free: list[int] = []

        def slot(x: Node) -> int:
            if x not in slots:
                slots[x] = free.pop() if free and x.args else len(self._start)
                self._start += [None] * (slots[x] == len(self._start))
            return slots[x]

        # Backwards, so that a slot is taken at a value's last use and given up where it is made.
        steps = []
        numbers: dict[Operation, int] = {}
        for node in reversed(order):
            if node not in slots and node not in guards:
                continue
            out = slot(node)
            if node.kind is Kind.CONSTANT:
                self._start[out] = compute(node)
                continue
            if out >= len(inputs) + len(outputs):
                free.append(out)
            operation, args = _operation(node, fused.get(node))
            places = [slot(x) for x in args]
            quiet = {"all": "ignore"} if quiet_calls and node.kind is Kind.CALL else {}
            if modes := node.graph.modes.get(node, quiet):
                operation = functools.partial(_under, modes, operation[0]), None
            if node in guards:
                operation = functools.partial(_guarded, guards[node], operation[0]), None
                places.insert(0, self._trusted)
            steps.append([numbers.setdefault(operation, len(numbers)), out, len(places), *places])
        steps.reverse()
        self._operations = tuple(numbers)
        self._parts = [
            array("I", [x for step in steps[i : i + _STEPS_AT_ONCE] for x in step]).tobytes()
            for i in range(0, len(steps), _STEPS_AT_ONCE)
        ]

    def __call__(self, *arguments: Any, trusted: bool = False) -> list[Any]:
        values = [*arguments, *self._start[self._count :]]
        values[self._trusted] = trusted
        for code in self._parts:
            run_steps(self._operations, code, values)
        return [values[i] for i in self._outputs]
