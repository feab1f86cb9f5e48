"""How the compiled kernel sees a space with caps, groups or factors.

Variables that have the same cap and belong to the same groups form a *class*. One class may be
*inner*: nothing but one bound on their joint degree limits its variables, as with hundreds of
parameters at order 1. The kernel stores coefficients as if those variables came last. A polynomial
is then a matrix, with a row of inner monomials for each monomial of the other, *outer* variables,
and the same tables serve however many inner variables it has.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from mtaylor.space.monomials import Indices, Monomials

_MANY = 8  # variables; the rows of fewer are too short to repay moving them to the end
_NO_BOUND = 2**32 - 1


class StoredClasses:
    """The classes of a set of monomials that is not plain. Class 0 is inner, and may be empty."""

    def __init__(self, monomials: Monomials) -> None:
        self.monomials = monomials
        self._inner = _choose_inner(monomials)
        self.inner_count = monomials.classes.count(self._inner)
        # The kernel never passes the total order, so that needs no column.
        groups = [(set(g), b) for g, b in monomials.limits if 1 < len(g) < monomials.n]
        table = [[0] + [_NO_BOUND] * len(groups)]
        for v, cap in monomials.class_examples:
            bounds = (min(b, monomials.order) if v in g else _NO_BOUND for g, b in groups)
            table.append([cap, *bounds])
        self.inner_order = table[0][0] = table[self._inner + 1][0]
        numbers = [0 if c == self._inner else c + 1 for c in monomials.classes]
        self.description = np.uint32(numbers), np.uint32(table), int(monomials.total)  # type: ignore[arg-type]

    def stored(self, outer: Sequence[int], inner: int) -> Monomials:
        """The monomials of the variables `outer` and of so many inner ones, as they are stored."""
        classes = self.monomials.classes
        return self.monomials.of_classes((*[classes[v] for v in outer], *[self._inner] * inner))

    def capacity(self, inner: int, degree: int) -> int:
        """How many inner variables the tables should be built for that `inner` of them will use.

        0 if tables of their own are better, because they are few or of a high order.
        """
        order = min(self.inner_order, degree)
        if not inner or self.inner_count <= _MANY or order > 3:
            return 0
        if order < 2:
            return self.inner_count
        step = 2 ** max(4, inner.bit_length() - 2)
        return min(self.inner_count, -(-inner // step) * step)

    def places(self, support: Sequence[int], degree: int) -> Indices:
        """Where each monomial of a support is stored."""
        is_inner = [self.monomials.classes[v] == self._inner for v in support]
        outer = [v for v, inner in zip(support, is_inner, strict=True) if not inner]
        positions = tuple(np.argsort(np.argsort(is_inner, kind="stable")).tolist())
        stored = self.stored(outer, len(support) - len(outer))
        return self.monomials.local(support).places_in(stored, positions, degree)


def _choose_inner(monomials: Monomials) -> int:
    """The largest class that can be inner if it has many variables, else the last one, or -1."""
    classes, counts = monomials.classes, Counter(monomials.classes)
    able = set(counts)
    for group, _ in monomials.limits:
        members = {classes[v] for v in group}
        is_one_class = len(members) == 1 and len(group) == counts[classes[group[0]]]
        if len(group) < monomials.n and not is_one_class:
            able -= members
    largest = max(able, key=lambda c: (counts[c], c), default=-1)
    if counts[largest] > _MANY:
        return largest
    last = classes[-1]
    return last if last in able and set(classes[-counts[last] :]) == {last} else -1
