"""A set of monomials in nameless variables, and the place of each in the linear array.

A monomial is written as a *word*: the positions of its variables in rising order, so x·z² is
(0, 2, 2). Monomials are stored by degree and, within a degree, in the order of their words.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtaylor.space.cache import cached
from mtaylor.space.counting import Limit, count_by_degree, plain_size, simplify
from mtaylor.space.limits import check_bytes

Indices = NDArray[np.intp]

_serials = itertools.count()


class Level(NamedTuple):
    """The monomials of one degree, each as one of the degree below times a last variable."""

    parent: Indices
    last: Indices
    base: Indices  # parent p times variable v is candidate base[p] + v
    kept: Indices  # the number of each candidate within the degree, or -1


class Monomials:
    """The monomials in `n` variables that keep within some limits. Get one from `monomials`."""

    def __init__(self, n: int, limits: tuple[Limit, ...]) -> None:
        self.n = n
        self.limits = limits
        self.serial = next(_serials)
        self.plain = len(limits) == 1  # only the total order limits them
        self._counts = [] if self.plain else count_by_degree(n, limits)
        self.order = limits[0][1] if self.plain else len(self._counts) - 1
        self.total = plain_size(n, self.order) if self.plain else sum(self._counts)

    def size(self, degree: int) -> int:
        """The number of monomials up to `degree`."""
        degree = min(degree, self.order)
        if degree < 0:
            return 0
        return (
            math.comb(self.n + degree, degree)
            if self.plain
            else int(sum(self._counts[: degree + 1]))
        )

    def count(self, degree: int) -> int:
        """The number of monomials of exactly `degree`."""
        if degree > self.order:
            return 0
        return math.comb(self.n + degree - 1, degree) if self.plain else int(self._counts[degree])

    def block(self, degree: int) -> slice:
        """Where the monomials of `degree` are stored."""
        return slice(self.size(degree - 1), self.size(degree))

    def pair_counts(self) -> list[float]:
        """For each degree, the multiply-adds of a dense product."""
        if self.plain:
            return [float(math.comb(2 * self.n + d - 1, d)) for d in range(self.order + 1)]
        return count_by_degree(self.n, self.limits, pairs=True)

    def part(self, start: int, stop: int, order: int) -> "Monomials":
        """The monomials up to `order` in the variables from `start` to `stop` alone."""
        if self.plain:
            return plain(stop - start, min(order, self.order))
        limits = [(tuple(v - start for v in g if start <= v < stop), b) for g, b in self.limits]
        return monomials(stop - start, [*limits, (tuple(range(stop - start)), order)])

    def local(self, k: int) -> "Monomials":
        """The monomials of a polynomial that depends on `k` of the variables."""
        return self if k == self.n else plain(k, self.order)

    def levels(self, degree: int) -> list[Level]:
        """The levels of degrees 1 to `degree`, in that order."""
        return cached(("levels", self.serial, degree), lambda: self._build_levels(degree))

    def _build_levels(self, top: int) -> list[Level]:
        check_bytes("A table of monomials", self.size(top), 32.0 * self.size(top))
        groups = [] if self.plain else [limit for limit in self.limits if len(limit[0]) > 1]
        member = np.zeros((self.n, len(groups)), np.intp)
        for g, (group, _) in enumerate(groups):
            member[list(group), g] = 1
        bounds = np.array([min(bound, top) for _, bound in groups], np.intp)
        caps = np.full(self.n, top)
        for group, bound in self.limits:
            if len(group) == 1:
                caps[group[0]] = min(bound, top)

        levels = []
        last, power, used = (
            np.zeros(1, np.intp),
            np.zeros(1, np.intp),
            np.zeros((1, len(groups)), np.intp),
        )
        for _ in range(top):
            widths = self.n - last
            base = np.cumsum(widths) - self.n
            parent = np.repeat(np.arange(len(last)), widths)
            variable = np.arange(len(parent)) - base[parent]
            kept = parent[:0]
            if not self.plain:
                power = np.where(variable == last[parent], power[parent] + 1, 1)
                used = used[parent] + member[variable]
                allowed = (power <= caps[variable]) & (used <= bounds).all(axis=1)
                kept = np.where(allowed, np.cumsum(allowed) - 1, -1)
                parent, variable = parent[allowed], variable[allowed]
                power, used = power[allowed], used[allowed]
            last = variable
            levels.append(Level(parent, last, base, kept))
        return levels

    def words(self, degree: int) -> Iterator[Indices]:
        """For each degree from 0 to `degree`, the array of its words, one in each row."""
        words = np.zeros((1, 0), np.intp)
        yield words
        for level in self.levels(degree):
            words = np.concatenate([words[level.parent], level.last[:, None]], axis=1)
            yield words

    def exponents(self, degree: int) -> Indices:
        """The powers of each variable in each monomial up to `degree`."""
        size = self.size(degree)
        check_bytes("The table of exponents", size, 8.0 * size * self.n)
        exponents = np.zeros((size, self.n), np.intp)
        previous, start = exponents[:1], 1
        for level in self.levels(min(degree, self.order)):
            block = exponents[start : start + len(level.last)]
            block[:] = previous[level.parent]
            block[np.arange(len(block)), level.last] += 1
            previous, start = block, start + len(block)
        return exponents

    def rank(self, words: Indices) -> Indices:
        """The place of each sorted word (the last axis), or -1 if it is not in the set."""
        degree = words.shape[-1]
        if degree > self.order:
            return np.full(words.shape[:-1], -1)
        if self.plain:
            following = cached(("following", self.serial), self._count_following)
            after = following[np.arange(degree, 0, -1), words].sum(axis=-1)
            return np.asarray(self.size(degree) - 1 - after)
        place = np.zeros(words.shape[:-1], np.intp)
        for t, level in enumerate(self.levels(self.order)[:degree]):
            missing = place < 0
            candidate = np.where(missing, 0, level.base[place] + words[..., t])
            place = np.where(missing, -1, level.kept[candidate])
        return np.where(place < 0, -1, place + self.size(degree - 1))

    def _count_following(self) -> Indices:
        """At [d, v]: the monomials of degree d in the variables after v."""
        table = np.zeros((self.order + 1, self.n), np.intp)
        table[0, 1:] = 1
        for d in range(self.order):
            np.cumsum(table[d], out=table[d + 1])
        return table[:, ::-1]

    def places_in(self, target: "Monomials", positions: tuple[int, ...], degree: int) -> Indices:
        """Where each monomial up to `degree` is in `target`, or -1.

        Variable v becomes variable ``positions[v]`` there; -1 means that it has none.
        """

        def build() -> Indices:
            moved = np.array(positions, np.intp)
            places = []
            for words in self.words(degree):
                words = np.sort(moved[words], axis=1)
                lost = (words < 0).any(axis=1)
                places.append(np.where(lost, -1, target.rank(np.maximum(words, 0))))
            return np.concatenate(places)

        return cached(("places", self.serial, target.serial, positions, degree), build)

    def places_times(self, target: "Monomials", word: tuple[int, ...], degree: int) -> Indices:
        """Where each monomial up to `degree`, times `word`, is in `target`, or -1."""

        def build() -> Indices:
            extra = np.array(word, np.intp)
            longer = (
                np.hstack([words, np.broadcast_to(extra, (len(words), len(extra)))])
                for words in self.words(degree)
            )
            return np.concatenate([target.rank(np.sort(words, axis=1)) for words in longer])

        return cached(("times", self.serial, target.serial, word, degree), build)


_shared = functools.lru_cache(maxsize=1024)(Monomials)


def monomials(n: int, limits: Iterable[Limit]) -> Monomials:
    """The set for these limits, which must cover every variable. Equal sets share their tables."""
    return _shared(n, simplify(limits))


@functools.lru_cache(maxsize=1024)
def plain(n: int, order: int) -> Monomials:
    """All monomials in `n` variables up to `order`."""
    return monomials(n, [(tuple(range(n)), order)])
