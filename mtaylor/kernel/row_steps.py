"""Writes a graded program as rows, one term at a time. `steps` gives the equations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtaylor.kernel.rows import ONE, ZERO, RowWriter
from mtaylor.kernel.steps import Op, Step, Steps
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Indices, Monomials


class Factorisations(NamedTuple):
    """All ways to write the monomials of one degree as left · right."""

    targets: Indices  # counted within the degree
    left: Indices
    right: Indices
    left_degrees: Indices


def factorisations(local: Monomials, k: int) -> Factorisations:
    """Those of the monomials of degree k."""

    def build() -> Factorisations:
        words, found = list(local.words(k)), []
        for p in range(k + 1):
            i, j = np.indices((len(words[p]), len(words[k - p]))).reshape(2, -1)
            places = local.rank(np.sort(np.hstack([words[p][i], words[k - p][j]]), axis=1))
            left, right = i + local.size(p - 1), j + local.size(k - p - 1)
            columns = [places - local.size(k - 1), left, right, np.full(len(i), p)]
            found.append(np.array(columns)[:, places >= 0])
        return Factorisations(*np.hstack(found))

    return cached(("factorisations", local.serial, k), build)


def write_steps(
    writer: RowWriter, steps: Steps, local: Monomials, inputs: Sequence[Indices]
) -> Indices:
    """The rows of the result, from those of the inputs. All have one for each of `local`."""
    slots = np.full((steps.slots, local.size(local.order)), ZERO)
    slots[: len(inputs)] = inputs
    for slot, number in steps.constants:
        slots[slot, 0] = writer.constant(number)
    for ufunc, out, a, b in steps.values:
        slots[out, 0] = writer.ufunc(ufunc, slots[a, 0], slots[b, 0])
    recurrences = [_RowStep(writer, local, step, slots, steps) for step in steps.steps]
    for k in range(1, local.order + 1):
        for step, recurrence in zip(steps.steps, recurrences, strict=True):
            if k <= local.order - step.lag:
                slots[step.out, local.block(k)] = recurrence.degree(k)
    rows: Indices = slots[steps.result]
    return rows


class _RowStep:
    """One step. It reads `slots` as they are filled."""

    def __init__(
        self, writer: RowWriter, local: Monomials, step: Step, slots: Indices, steps: Steps
    ) -> None:
        self.writer, self.local, self.op = writer, local, step.op
        self.a, self.b, self.h = slots[step.a], slots[step.b], slots[step.out]
        self.c, self.known_c = slots[step.c, 0], dict(steps.constants).get(step.c)
        divisor = {Op.POWER: self.a, Op.ROOT: self.h}.get(step.op, self.b)[0]
        self.inverse = writer.ufunc(np.divide, ONE, divisor)  # left out unless it is used
        self.relative = np.full(len(self.a), ZERO)  # for a power: a over its value

    def degree(self, k: int) -> Indices:
        """The rows of degree k."""
        a, b, h, sums = self.a, self.b, self.h, self.writer.sums
        block, count = self.local.block(k), self.local.count(k)
        each = np.arange(count)
        if self.op in (Op.ADD, Op.SUBTRACT):
            sign = 1 if self.op is Op.ADD else -1
            return sums(count, [(each, a[block], ONE, 1), (each, b[block], ONE, sign)])
        t, i, j, p = factorisations(self.local, k)
        if self.op is Op.MULTIPLY:
            return sums(count, [(t, a[i], b[j], 1)])
        # h has no rows of degree k yet, so the terms that would read them fall away by themselves.
        t, i, j, p = (column[p > 0] for column in (t, i, j, p))
        share = p / np.longdouble(k)
        if self.op is Op.DIVIDE:
            return sums(count, [(each, a[block], ONE, 1), (t, b[i], h[j], -1)], self.inverse)
        if self.op is Op.ROOT:
            return sums(count, [(each, a[block], ONE, 0.5), (t, h[i], h[j], -0.5)], self.inverse)
        if self.op is Op.CHAIN and self.known_c is not None:
            return sums(count, [(t, a[i], b[j], share * self.known_c)])
        if self.op is Op.CHAIN:
            return sums(count, [(t, a[i], b[j], share)], self.c)
        if self.op is Op.CHAIN_DIVIDE:
            return sums(count, [(each, a[block], self.c, 1), (t, h[i], b[j], -share)], self.inverse)
        return sums(count, [(t, self._weighted(k)[i], h[j], 1 / np.longdouble(k))])

    def _weighted(self, k: int) -> Indices:
        """(c j - (k - j)) a_j / a_0 for j up to k. Dividing first keeps the products in range."""
        sums, weighted = self.writer.sums, np.full(len(self.a), ZERO)
        for j in range(k, 0, -1):
            block, count = self.local.block(j), self.local.count(j)
            each = np.arange(count)
            if j == k:
                self.relative[block] = sums(count, [(each, self.a[block], self.inverse, 1)])
            (weight,) = sums(1, [(0, self.c, ONE, j), (0, ONE, ONE, j - k)])
            weighted[block] = sums(count, [(each, self.relative[block], weight, 1)])
        return weighted
