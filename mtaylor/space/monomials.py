"""A set of monomials in nameless variables, and the place of each in the linear array.

A monomial is written as a *word*: the positions of its variables in rising order, so x·z² is
(0, 2, 2). Monomials are stored by degree and, within a degree, in the order of their words.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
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
    kept: Indices | None  # the candidates that keep within the limits, rising; None for all

    def find(self, parents: Indices, variables: Indices) -> Indices:
        """The place within the degree of each parent times a variable from its last on, or -1.

        A parent of -1 gives -1, unless all candidates are kept.
        """
        candidates = self.base[parents] + variables
        if self.kept is None:
            return np.asarray(candidates)
        places = np.minimum(np.searchsorted(self.kept, candidates), len(self.kept) - 1)
        return np.where((self.kept[places] == candidates) & (parents >= 0), places, -1)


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

    @functools.cached_property
    def _traits(self) -> list[tuple[int, ...]]:
        """For each variable, its highest power and then the numbers of the groups that it is in."""
        traits = [[self.order] for _ in range(self.n)]
        for g, (group, bound) in enumerate(self.limits):
            for v in group:
                traits[v][0] = min(traits[v][0], bound)
                if len(group) > 1:
                    traits[v].append(g)
        return list(map(tuple, traits))

    @functools.cached_property
    def classes(self) -> list[int]:
        """A number for each variable, which it shares with those that the limits treat alike."""
        numbers: dict[tuple[int, ...], int] = {}
        return [numbers.setdefault(traits, len(numbers)) for traits in self._traits]

    @functools.cached_property
    def class_examples(self) -> list[tuple[int, int]]:
        """For each class, one of its variables and the highest power of that."""
        examples = {c: v for v, c in enumerate(self.classes)}
        return [(v, self._traits[v][0]) for v in examples.values()]

    def of_classes(self, classes: tuple[int, ...]) -> "Monomials":
        """The monomials under the same limits in other variables, which have these classes."""
        return _of_classes(self, classes)

    def local(self, support: Sequence[int] | Indices) -> "Monomials":
        """The monomials of a polynomial that depends on the variables at these rising positions.

        Their order is lower than the whole set's if the limits on those variables are.
        """
        if len(support) == self.n:
            return self
        if self.plain:
            return plain(len(support), self.order)
        return _of_classes(self, tuple(map(self.classes.__getitem__, support)))

    def levels(self, degree: int) -> list[Level]:
        """The levels of degrees 1 to `degree`, or to the order if that is lower."""
        degree = min(degree, self.order)
        return cached(("levels", self.serial, degree), lambda: self._build_levels(degree))

    def _build_levels(self, top: int) -> list[Level]:
        check_bytes("A table of monomials", self.size(top), 32.0 * self.size(top))
        if not self.plain:
            return list(itertools.islice(self._limited_levels(), top))
        levels, last = [], np.zeros(1, np.intp)
        for _ in range(top):
            base = np.cumsum(self.n - last) - self.n
            parent = np.repeat(np.arange(len(last)), self.n - last)
            last = np.arange(len(parent)) - base[parent]
            levels.append(Level(parent, last, base, None))
        return levels

    def _limited_levels(self) -> Iterator[Level]:
        """Goes class by class, so that the many candidates that a group excludes are never made."""
        classes = np.array(self.classes)
        # Only the groups can stop a monomial of a degree below the order from growing.
        groups = [g for g, (group, _) in enumerate(self.limits) if 1 < len(group) < self.n]
        bounds = np.array([min(self.limits[g][1], self.order) for g in groups], np.int32)
        member = np.array(
            [[g in self._traits[v][1:] for g in groups] for v, _ in self.class_examples], bool
        )
        last, power = np.zeros(1, np.intp), np.zeros(1, np.intp)
        used = np.zeros((1, len(groups)), np.int32)
        while True:
            base, pieces = np.cumsum(self.n - last) - self.n, []
            for c, (_, cap) in enumerate(self.class_examples):
                variables = np.flatnonzero(classes == c)
                first = np.searchsorted(variables, last + (power >= cap))
                is_open = (used < bounds)[:, member[c]].all(axis=1) & (cap > 0)
                widths = (len(variables) - first) * is_open
                chosen = np.arange(widths.sum()) + np.repeat(
                    len(variables) - widths.cumsum(), widths
                )
                pieces.append(np.repeat(base, widths) + variables[chosen])
            kept = np.sort(np.concatenate(pieces), kind="stable")
            parent = np.searchsorted(base + self.n, kept, "right")
            variable = kept - base[parent]
            yield Level(parent, variable, base, kept)
            power = np.where(variable == last[parent], power[parent] + 1, 1)
            last, used = variable, used[parent] + member[classes[variable]]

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
        for level in self.levels(degree):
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
            place = level.find(place, words[..., t])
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
def _of_classes(whole: Monomials, classes: tuple[int, ...]) -> Monomials:
    traits = [whole._traits[v] for v, _ in whole.class_examples]
    limits: list[Limit] = [((v,), traits[c][0]) for v, c in enumerate(classes)]
    for g in {g for c in set(classes) for g in traits[c][1:]}:
        members = tuple(v for v, c in enumerate(classes) if g in traits[c][1:])
        limits.append((members, whole.limits[g][1]))
    return monomials(len(classes), limits)


@functools.lru_cache(maxsize=1024)
def plain(n: int, order: int) -> Monomials:
    """All monomials in `n` variables up to `order`."""
    return monomials(n, [(tuple(range(n)), order)])
