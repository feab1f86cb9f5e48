"""`ArrayExpression`: an array of polynomials whose coefficients may not have been computed yet."""

import math
from collections.abc import Callable, Sequence
from contextvars import Context
from typing import Any

import numpy as np

from mtaylor.algebra.packed.operations import Operation
from mtaylor.algebra.packed.planes import Planes, united
from mtaylor.algebra.polys.storage import Array, Support
from mtaylor.kernel.ring import Ring
from mtaylor.space.monomials import Indices


def joint_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...] | None:
    """``np.broadcast_shapes``, or None where the ordinary route must raise its error."""
    joint: tuple[int, ...] = ()
    for shape in shapes:
        try:
            if shape and shape != joint:
                joint = np.broadcast_shapes(joint, shape) if joint else shape
        except ValueError:
            return None
    return joint


class ArrayExpression:
    """Its meaning never changes. It has `planes`, or else a `recipe` from which they follow."""

    ring: Ring
    shape: tuple[int, ...]
    support: Support

    planes: Planes | None = None
    recipe: "tuple[Operation, tuple[ArrayExpression, ...]] | None" = None

    given: Any = None
    """The operand that was packed, if there was one: a number, an ndarray or a `Taylor`."""

    repaired: tuple[Indices, Array] | None = None
    """The flat places of the entries that were done again as polynomials, and those."""

    values: Array | None = None
    """Those of (lanes, *shape), if they were needed before the planes."""

    context: Context | None = None
    """That of the user's call, until the warnings that are due have been given."""

    steps = 0  # an upper bound on the operations that are still to be done
    is_used = False  # a sum has computed it once, without keeping it

    @classmethod
    def stored(cls, ring: Ring, planes: Planes, given: Any = None) -> "ArrayExpression":
        self = cls()
        self.ring, self.shape, self.support = ring, planes.shape, planes.support
        self.planes, self.given = planes, given
        return self

    @classmethod
    def deferred(
        cls, operation: Operation, operands: "tuple[ArrayExpression, ...]"
    ) -> "ArrayExpression":
        self, support, steps = cls(), operands[0].support, 1
        for x in operands:
            steps += x.steps
            if x.support and x.support != support:
                support = united([support, x.support]) if support else x.support
        self.ring, self.shape = operands[0].ring, joint_shape([x.shape for x in operands]) or ()
        self.support, self.recipe, self.steps = support, (operation, operands), steps
        return self

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Walk = list[tuple[ArrayExpression, Operation | None, tuple[int, ...]]]
"""Expressions in an order of evaluation, each with its operation and the places of its operands."""


def walk(root: ArrayExpression, is_known: Callable[[ArrayExpression], bool] | None = None) -> Walk:
    """All that `root` needs, down to what has planes or `is_known`. Those have no operation."""
    order: Walk = []
    _visit(root, is_known, order, {})
    return order


def _visit(
    x: ArrayExpression, is_known: Any, order: Walk, places: dict[ArrayExpression, int]
) -> None:
    recipe = x.recipe
    if recipe is None or (is_known and is_known(x)):
        order.append((x, None, ()))
    else:
        operands = []
        for y in recipe[1]:
            if y not in places:
                _visit(y, is_known, order, places)
            operands.append(places[y])
        order.append((x, recipe[0], tuple(operands)))
    places[x] = len(order) - 1
