"""Kernel programs for the rules, made on first use."""

import functools
from collections.abc import Callable
from typing import Any

from mtaylor.algebra import storage
from mtaylor.algebra.faults import report_irregular
from mtaylor.algebra.formula import Graph, Node, translate
from mtaylor.algebra.rules import find_rule
from mtaylor.algebra.storage import Data

Program = Callable[..., Data]


def _expansion(ufunc: Any, arguments: tuple[Node, ...], result: Node) -> Node:
    rule = find_rule(ufunc)
    assert rule is not None
    return rule.expansion(arguments, result)


def make_program(
    kernel: Any,
    function: Any,
    formula: Callable[..., Node],
    repair: Callable[..., Data] | None = None,
    watch_underflow: bool = False,
) -> Program:
    """`formula` as a callable on data. Faults are reported under the name of `function`.

    Where a result may not be finite, ``repair(ring, result, *operands)`` gets a chance first.
    """
    graph = Graph(_expansion)
    inputs = [graph.input() for _ in range(function.nin)]

    def irregular(result: Data, *operands: Any) -> Data:
        ring = storage.as_array(result).flat[0].ring
        if repair is not None:
            result = repair(ring, result, *operands)
        report_irregular(function, ring, result, operands)
        return result

    program: Program = kernel.Program(
        *translate(inputs, formula(*inputs), watch_underflow), irregular
    )
    return program


@functools.cache
def program_for(kernel: Any, function: Any) -> Program:
    """The program of a ufunc in the rule table."""
    return make_program(kernel, function, function)
