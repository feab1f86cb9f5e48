"""Where a polynomial on [0, 1] has which sign."""

import functools
import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.solvers.ode.control import horner

_NARROWEST = 2.0**-40  # roots that are closer than this count as one, or as none


class Stretch(NamedTuple):
    """An interval without a root inside."""

    start: float
    end: float
    sign: float


@functools.cache
def _matrices(degree: int) -> tuple[Array, Array]:
    """From powers to Bernstein's basis, and from that basis to the one on [0, 1/2]."""
    k = range(degree + 1)
    binomials = np.array([[math.comb(i, j) for j in k] for i in k], float)
    return binomials / binomials[-1], binomials / 2.0 ** np.array(k)[:, None]


def _bisect(terms: list[float], low: float, high: float, positive_first: bool) -> float:
    for _ in range(200):
        middle = (low + high) / 2
        if not low < middle < high:
            break
        value = horner(terms, middle)
        if value and (value > 0) == positive_first:
            low = middle
        else:
            high = middle
    return high


def _roots(terms: list[float], weights: Array, low: float, high: float) -> Iterator[float]:
    """There are no more roots than changes of sign in the `weights` of Bernstein's basis."""
    positive = weights[weights != 0] > 0
    changes = np.count_nonzero(positive[1:] != positive[:-1])
    if changes == 1 or (changes % 2 and high - low < _NARROWEST):
        yield _bisect(terms, low, high, bool(positive[0]))
    elif changes and high - low >= _NARROWEST:
        halve, middle = _matrices(len(weights) - 1)[1], (low + high) / 2
        left, right = halve @ weights, (halve @ weights[::-1])[::-1]
        right[0] = left[-1]
        yield from _roots(terms, left, low, middle)
        if not left[-1]:
            yield middle
        yield from _roots(terms, right, middle, high)


def stretches(coefficients: Array) -> list[Stretch]:
    """[0, 1], cut at the roots."""
    places = np.flatnonzero(coefficients)
    if not len(places):
        return [Stretch(0.0, 1.0, 0.0)]
    kept = coefficients[places[0] : places[-1] + 1]
    terms = kept.tolist()
    cuts = [0.0, *_roots(terms, _matrices(len(kept) - 1)[0] @ kept, 0.0, 1.0), 1.0]
    return [
        Stretch(a, b, float(np.sign(horner(terms, (a + b) / 2))))
        for a, b in pairwise(cuts)
        if a < b
    ]


def changes(coefficients: Array, sign: float, slack: float = math.inf) -> list[Stretch]:
    """The stretches at whose start the sign changes, if it was `sign` before.

    A step that starts at a root may find it just ahead again. So a start that is on the wrong
    side by less than `slack`, and goes no further that way, is not a change.
    """
    found, start = [], float(coefficients[0])
    for stretch in stretches(coefficients):
        if not stretch.start and start * sign < 0 and abs(start) <= slack:
            points = np.linspace(0, stretch.end, 9).tolist()
            if all(abs(horner(coefficients.tolist(), x)) <= 2 * abs(start) for x in points):
                continue
        if stretch.sign not in (0, sign):
            found.append(stretch)
            sign = stretch.sign
    return found


def may_change(coefficients: Array, signs: Array) -> Array:
    """A quick test for series along the first axis: false where they surely keep their signs."""
    signed = coefficients * signs
    keeps = signed[0] > np.maximum(-signed[1:], 0).sum(axis=0)
    return np.asarray(~keeps & coefficients.any(axis=0) & (signs == signs))
