"""Writes the row program for an expression.

A *quick* program saves work in two ways: its writer regroups scalars, and it takes the functions of
one linear polynomial z, as in a logistic model, in the single variable z. Both are safe only for
numbers of modest size, so its check fails for larger slopes, and a careful program runs instead.
"""

from typing import NamedTuple

import numpy as np

from mtaylor.algebra.packed.operations import SELECTION, Operation
from mtaylor.algebra.packed.planes import local_monomials, places_within
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Support
from mtaylor.kernel.ring import Ring
from mtaylor.kernel.rows import ONE, ZERO, RowProgram, RowWriter
from mtaylor.space.monomials import Indices, Monomials, plain

MODEST = 1e20


class Item(NamedTuple):
    """What a program must know of an expression: either its first two fields, or its last two."""

    operation: Operation | None
    operands: tuple[int, ...]  # their places among the items
    support: Support
    degree: int = 0
    is_scalar: bool = False  # it is one polynomial for all entries and lanes


def lower(ring: Ring, items: tuple[Item, ...], output: str, quick: bool) -> tuple[RowProgram, int]:
    """The program for the "values", "planes" or "sums" of the last item, and their degree.

    But for values, one more plane follows: the check, which is NaN where a step was not finite.
    """
    lowering = _Lowering(ring, items, quick)
    writer, rows = lowering.writer, lowering.rows(len(items) - 1)
    local = local_monomials(ring, items[-1].support)
    degree = int(storage.degrees(local, local.order)[rows != ZERO][-1])
    result, watched = rows[: local.size(degree)], lowering.watched
    if output == "planes":  # a sum shows by itself what is not finite
        watched += [*result[int(items[-1].operation is SELECTION) :]]
    if output != "values":
        terms = [(0, np.unique(np.array(watched, int)), writer.constant(0), 1)]
        result = np.r_[result, writer.sums(1, terms)]
    return writer.finish(result), degree


class _Lowering:
    def __init__(self, ring: Ring, items: tuple[Item, ...], quick: bool) -> None:
        self.ring, self.items, self.writer = ring, items, RowWriter(regroup=quick)
        self.watched: list[int] = []
        self._rows: dict[int, Indices] = {}
        self._along: dict[int, tuple[int, Indices]] = {}  # z, and the rows of the series in z
        self._line = plain(1, ring.monomials.order) if quick and ring.monomials.order else None
        self._hidden = self._hidden_items()
        sources = 0
        for i, item in enumerate(items):
            local = local_monomials(ring, item.support)
            if item.operation is not None:
                self._write(i, item.operation, local)
                continue
            count = local.size(item.degree)
            found = (
                self.writer.scalars(count) if item.is_scalar else self.writer.load(sources, count)
            )
            self._rows[i], sources = _padded(found, local), sources + (not item.is_scalar)

    def _hidden_items(self) -> set[int]:
        """Those whose faults may not reach the result. In others, a NaN spreads by itself."""
        hidden = set()
        for i, item in reversed(list(enumerate(self.items))):
            if i in hidden or not item.support or item.operation is SELECTION:
                hidden |= {i, *item.operands}
        return hidden

    def rows(self, i: int) -> Indices:
        """Those of item i, one for each monomial of its support."""
        if i not in self._rows:
            z, series = self._along[i]
            self._rows[i] = self._composed(series, self._spread(z, self.items[i].support), i)
        return self._rows[i]

    def _spread(self, i: int, support: Support) -> Indices:
        local = local_monomials(self.ring, support)
        found = np.full(local.size(local.order), ZERO)
        found[places_within(self.ring, self.items[i].support, local.order, support)] = self.rows(i)
        return found

    def _series(self, i: int) -> tuple[int | None, Indices] | None:
        """Item i in the variable z, if it is a linear z, a function of one, or a constant."""
        if i in self._along or self._line is None:
            return self._along.get(i)
        rows, local = self._rows[i], local_monomials(self.ring, self.items[i].support)
        slopes = np.flatnonzero(rows[1:] != ZERO) + 1
        if not len(slopes):
            return None, _padded(rows[:1], self._line)
        is_linear = len(slopes) > (1 if local.order > 1 else 5) and slopes[-1] < local.size(1)
        return (i, _padded([rows[0], ONE], self._line)) if is_linear else None

    def _write(self, i: int, operation: Operation, local: Monomials) -> None:
        item, writer = self.items[i], self.writer
        series = [found for x in item.operands if (found := self._series(x))]
        variables = [*{z for z, _ in series} - {None}]
        is_along = len(series) == len(item.operands) and len(variables) == 1
        if is_along and self._line and variables[0] is not None and local.order == self._line.order:
            rows = operation.write(writer, self._line, [rows for _, rows in series])
            self._along[i] = variables[0], rows
        else:
            inputs = [self._spread(x, item.support) for x in item.operands]
            rows = self._rows[i] = operation.write(writer, local, inputs)
        if operation.can_fail and i in self._hidden:
            self.watched += [*rows[rows != ZERO]]
        if operation.fails_at_zero and item.support:
            self.watched.append(writer.ufunc(np.divide, writer.constant(4), rows[0]))

    def _composed(self, series: Indices, z: Indices, i: int) -> Indices:
        """Σ series[k] (z - z₀)^k. The term of a monomial is a product of slopes of z."""
        local, sums = local_monomials(self.ring, self.items[i].support), self.writer.sums
        slopes = np.full(local.n, ZERO)
        slopes[local.levels(1)[0].last] = z[local.block(1)]
        with_overflow = np.finfo(self.ring.dtype).max / MODEST
        self.watched += [self.writer.total(slopes[slopes != ZERO], with_overflow)]
        found, products = [series[:1]], np.array([ONE])
        weights, last, power = np.ones(1, np.longdouble), np.array([-1]), np.zeros(1, int)
        for k, level in enumerate(local.levels(local.order), 1):
            power = np.where(level.last == last[level.parent], power[level.parent] + 1, 1)
            weights, last = (
                weights[level.parent] * k / power,
                level.last,
            )  # multinomial coefficients
            scaled = sums(local.n, [(np.arange(local.n), slopes, series[k], 1)])
            each, before = np.arange(len(last)), products[level.parent]
            found.append(sums(len(last), [(each, before, scaled[last], weights)]))
            products = sums(len(last), [(each, before, slopes[last], 1)])
        return np.concatenate(found)


def _padded(rows: "Indices | list[int]", local: Monomials) -> Indices:
    found = np.full(local.size(local.order), ZERO)
    found[: len(rows)] = rows
    return found
