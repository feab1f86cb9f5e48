"""`ArrayExpression`: an array of polynomials whose coefficients may not have been computed yet."""

import math
from collections.abc import Callable
from contextvars import Context
from typing import Any

from mtaylor.algebra.packed.operations import Operation
from mtaylor.algebra.packed.planes import Planes, united
from mtaylor.algebra.polys.storage import Array, Support
from mtaylor.kernel.ring import Ring
from mtaylor.space.monomials import Indices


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
        cls, operation: Operation, operands: "tuple[ArrayExpression, ...]", shape: tuple[int, ...]
    ) -> "ArrayExpression":
        self = cls()
        self.ring, self.shape = operands[0].ring, shape
        self.support = united([x.support for x in operands])
        self.recipe, self.steps = (operation, operands), 1 + sum([x.steps for x in operands])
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


def _visit(x: ArrayExpression, is_known: Any, order: Walk, places: dict[int, int]) -> int:
    if id(x) not in places:
        operation, operands = (None if is_known and is_known(x) else x.recipe) or (None, ())
        order.append((x, operation, tuple([_visit(y, is_known, order, places) for y in operands])))
        places[id(x)] = len(order) - 1
    return places[id(x)]
