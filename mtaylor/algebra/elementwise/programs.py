"""Kernel programs for the rules, made on first use."""

import functools
from collections.abc import Callable
from typing import Any

from mtaylor.algebra.elementwise.exact_values import evaluate
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.domain_reports import report_irregular
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.algebra.rules.formula import FormulaGraph, FormulaNode, translate
from mtaylor.algebra.rules.table import find_rule
from mtaylor.kernel import numpy_kernel

Program = Callable[..., Data]


class _AnyType:
    """A ufunc that takes fractions and mpmath numbers too."""

    def __init__(self, ufunc: Any) -> None:
        self.ufunc, self.nin = ufunc, ufunc.nin

    def __call__(self, *arguments: Array) -> Array:
        return evaluate(self.ufunc, *arguments)


def _expansion(ufunc: Any, arguments: tuple[FormulaNode, ...], result: FormulaNode) -> FormulaNode:
    rule = find_rule(ufunc)
    assert rule is not None
    return rule.expansion(arguments, result)


def make_program(
    kernel: Any,
    function: Any,
    formula: Callable[..., FormulaNode],
    repair: Callable[..., Data] | None = None,
    watch_underflow: bool = False,
    real_only: bool = False,
) -> Program:
    """`formula` as a callable on data. Faults are reported under the name of `function`.

    Where a result may not be finite, ``repair(ring, result, *operands)`` gets a chance first.
    A compiled program that is `real_only` declines complex operands.
    """
    graph = FormulaGraph(_expansion)
    inputs = [graph.input() for _ in range(function.nin)]

    def irregular(result: Data, *operands: Any) -> Data:
        ring = storage.as_array(result).flat[0].ring
        if repair is not None:
            result = repair(ring, result, *operands)
        report_irregular(function, ring, result, operands)
        return result

    steps = translate(inputs, formula(*inputs), watch_underflow)
    if kernel is numpy_kernel:
        steps = steps._replace(values=[(_AnyType(f), h, a, b) for f, h, a, b in steps.values])
    program: Program = kernel.Program(*steps, irregular, *[True] * real_only)
    return program


@functools.cache
def program_for(kernel: Any, function: Any, real_only: bool = False) -> Program:
    """The program of a ufunc in the rule table."""
    return make_program(kernel, function, function, real_only=real_only)
