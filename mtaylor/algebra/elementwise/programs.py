"""Kernel programs for the rules, made on first use."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise.exact_values import evaluate
from mtaylor.algebra.elementwise.roots import follow_roots, note_roots
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.domain_reports import HeldReport, report_irregular, separate_lanes
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.algebra.rules.formula import FormulaGraph, FormulaNode, translate
from mtaylor.algebra.rules.table import find_rule
from mtaylor.kernel import numpy_kernel
from mtaylor.kernel.ring import Ring
from mtaylor.kernel.steps import Steps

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


def _may_fix(ring: Ring, operand: Any) -> bool:
    """A quick test that most operands fail: only a constant 0, ±1 or infinity fixes a result."""
    if type(operand) in (int, float):
        return abs(operand) in (0, 1, math.inf)
    if isinstance(operand, ring.kernel.Poly) and operand.degree:
        return False
    sizes = abs(storage.values(ring, operand))
    return bool(((sizes == 0) | (sizes == 1) | (sizes == math.inf)).any())


def keep_constants(function: Any, ring: Ring, result: Data, operands: Sequence[Any]) -> Data:
    """Store as constants the results that one constant operand fixes, as 0 fixes ``0 ** p``."""
    rule = find_rule(function)
    if rule is None or rule.fixed_by is None or not any(_may_fix(ring, x) for x in operands):
        return result
    masks = rule.fixed_by(*(storage.values(ring, x) for x in operands))
    for operand, mask in zip(operands, masks, strict=True):
        if not np.any(mask):
            continue
        entries = storage.as_array(storage.polynomials(ring, operand))
        is_constant = np.reshape([not x.degree for x in entries.flat], (*entries.shape, 1))
        values = storage.values(ring, result)
        fixed = np.broadcast_to(mask & is_constant, values.shape)
        separate_lanes(ring, fixed)
        constants = storage.as_array(storage.constants(ring, values, by_lane=True))
        result = np.where(fixed.all(axis=-1), constants, storage.as_array(result))[()]
    return result


def steps_of(
    count: int, formula: Callable[..., FormulaNode], watch_underflow: bool, real_only: bool
) -> Steps:
    """The graded program for a formula of `count` arguments."""
    graph = FormulaGraph(_expansion, may_be_complex=not real_only)
    inputs = [graph.input() for _ in range(count)]
    return translate(inputs, formula(*inputs), watch_underflow)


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

    def irregular(result: Data, *operands: Any) -> Data:
        ring = storage.as_array(result).flat[0].ring
        if repair is not None:
            result = repair(ring, result, *operands)
        result = keep_constants(function, ring, result, operands)
        result = follow_roots(ring, function, program, result, operands)
        if function in (np.sqrt, np.hypot):
            report = HeldReport()
            result = note_roots(ring, result, operands, report)
            report.make(function, ring, result, operands)
        else:
            report_irregular(function, ring, result, operands)
        return result

    steps = steps_of(function.nin, formula, watch_underflow, real_only)
    if kernel is numpy_kernel:
        steps = steps._replace(values=[(_AnyType(f), h, a, b) for f, h, a, b in steps.values])
    program: Program = kernel.Program(*steps, irregular, *[True] * real_only)
    return program


@functools.cache
def program_for(kernel: Any, function: Any, real_only: bool = False) -> Program:
    """The program of a ufunc in the rule table."""
    return make_program(kernel, function, function, real_only=real_only)
