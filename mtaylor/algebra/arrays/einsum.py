"""``np.einsum`` as a sequence of matrix products."""

import itertools
import math
import string
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.arrays.common import equally_precise, rearrange
from mtaylor.algebra.arrays.products import merge_axes
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import cast, store
from mtaylor.errors import InputError

_LETTERS = string.ascii_uppercase + string.ascii_lowercase
Labels = list[int]  # a letter's place in _LETTERS; the axes of an ellipsis count back from -1


class _Term(NamedTuple):
    factor: Any
    labels: Labels

    def axes(self, labels: Labels) -> list[int]:
        return [self.labels.index(label) for label in labels]


def _read_subscripts(text: str) -> list[Any]:
    text = text.replace(" ", "").replace("...", "…")
    if wrong := set(text) - {*_LETTERS, "…"}:
        raise InputError(f"einsum's subscripts must be letters or '...'; got {min(wrong)!r}.")
    return [... if letter == "…" else _LETTERS.index(letter) for letter in text]


def _spell_out(subscripts: list[Any], ndim: int) -> Labels:
    """One label for each of `ndim` axes."""
    labels = list(subscripts)
    if ... in labels and ndim >= len(labels) - 1:
        place = labels.index(...)
        labels[place : place + 1] = range(len(labels) - 1 - ndim, 0)
    if len(labels) != ndim or ... in labels:
        raise InputError(f"einsum got {len(subscripts)} subscripts for an array of {ndim} axes.")
    return labels


def _parse(arguments: tuple[Any, ...]) -> tuple[list[_Term], Labels]:
    """The terms and the result's labels, from either of NumPy's notations."""
    if isinstance(arguments[0], str):
        left, arrow, right = arguments[0].partition("->")
        factors, inputs = arguments[1:], [_read_subscripts(part) for part in left.split(",")]
        output = _read_subscripts(right) if arrow else None
    else:
        factors, inputs = arguments[:-1:2], [list(part) for part in arguments[1::2]]
        output = list(arguments[-1]) if len(arguments) % 2 else None
    if len(factors) != len(inputs):
        raise InputError(
            f"einsum got subscripts for {len(inputs)} arrays, but {len(factors)} came."
        )
    pairs = zip(equally_precise(*factors), inputs, strict=True)
    terms = [_Term(x, _spell_out(subscripts, x.ndim)) for x, subscripts in pairs]
    used = [label for term in terms for label in term.labels]
    unnamed = -min(0, *used, 0)
    if output is None:
        output = [..., *sorted(k for k in used if k >= 0 and used.count(k) == 1)]
    if unnamed and ... not in output:
        raise InputError("einsum's result needs '...' for the axes that have no letter.")
    result = _spell_out(output, len(output) - output.count(...) + unnamed)
    if len(set(result)) < len(result) or not set(result) <= set(used):
        raise InputError("Each subscript of einsum's result must come once, and from an input.")
    return terms, result


def _lengths(terms: list[_Term]) -> dict[int, int]:
    lengths: dict[int, int] = {}
    for factor, labels in terms:
        for label, length in zip(labels, factor.shape, strict=True):
            if lengths.get(label, 1) == 1:
                lengths[label] = length
            elif length not in (1, lengths[label]):
                raise InputError(
                    f"einsum got lengths {lengths[label]} and {length} for one subscript."
                )
    return lengths


def _simplify(term: _Term, needed: set[int], lengths: dict[int, int]) -> _Term:
    """Take diagonals, drop axes that only broadcast, and sum those that nothing else needs."""
    factor, labels = term
    if len(unique := list(dict.fromkeys(labels))) < len(labels):
        numbers = [unique.index(label) for label in labels]
        factor = rearrange(lambda x: np.einsum(x, numbers, sorted(set(numbers))), factor)
    kept = [k for k, n in zip(unique, factor.shape, strict=True) if n == lengths[k]]
    if kept != unique:
        factor = factor.reshape([lengths[k] for k in kept])
    if summed := tuple(i for i, k in enumerate(kept) if k not in needed):
        factor = factor.sum(summed)
    return _Term(factor, [k for k in kept if k in needed])


def _contract(a: _Term, b: _Term, needed: set[int], lengths: dict[int, int]) -> _Term:
    stack = [k for k in a.labels if k in b.labels and k in needed]
    summed = [k for k in a.labels if k in b.labels and k not in needed]
    left = [k for k in a.labels if k not in b.labels]
    right = [k for k in b.labels if k not in a.labels]
    x = merge_axes(a.factor, *([i] for i in a.axes(stack)), a.axes(left), a.axes(summed))
    y = merge_axes(b.factor, *([i] for i in b.axes(stack)), b.axes(summed), b.axes(right))
    labels = stack + left + right
    return _Term((x @ y if summed else x * y).reshape([lengths[k] for k in labels]), labels)


@implements(np.einsum)
def einsum(*arguments: Any, out: Any = None, dtype: Any = None, optimize: Any = False) -> Any:
    """The cheapest pair goes first, whatever `optimize` says; only rounding depends on that."""
    terms, result = _parse(arguments)
    lengths = _lengths(terms)

    def needed_beside(*places: int) -> set[int]:
        return {*result, *(k for i, t in enumerate(terms) if i not in places for k in t.labels)}

    def cost(pair: tuple[int, int]) -> int:
        return math.prod(lengths[k] for k in {*terms[pair[0]].labels, *terms[pair[1]].labels})

    for _ in range(2):  # an axis that one term drops may leave another term alone with it
        terms = [_simplify(term, needed_beside(i), lengths) for i, term in enumerate(terms)]
    while len(terms) > 1:
        i, j = min(itertools.combinations(range(len(terms)), 2), key=cost)
        terms[i] = _contract(terms[i], terms[j], needed_beside(i, j), lengths)
        del terms[j]
    return store(out, cast(terms[0].factor.transpose(terms[0].axes(result)), dtype))
