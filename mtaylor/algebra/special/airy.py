"""The four results of `scipy.special.airy`, each as a function of its own."""

from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.function import Function
from mtaylor.algebra.special.scipy_ufuncs import sp
from mtaylor.algebra.special.univariate import derivative, on_circles, solution, widen


def _series(place: int, u: Array, order: int) -> Array:
    """From f'' = x f, for the function at `place` among SciPy's results."""
    x, results = widen(u), sp.airy(u)

    def following(k: int, term: Any) -> Any:
        return (x * term(k) + term(k - 1)) / ((k + 1) * (k + 2))

    first = solution(results[place], results[place + 1], order, following)
    radius = order / np.sqrt(abs(u) + order ** (2 / 3))  # of the saddle point for the last term
    radii = radius[:, None] * [1, 0.6, 0.3]
    return on_circles(first, lambda z: sp.airy(z)[place], [], u, radii).series


def _pair(name: str, place: int) -> tuple[Function, Function]:
    """A function and its derivative."""

    def part(name: str, i: int) -> Function:
        return Function(name, 1, lambda x: sp.airy(x)[i], f"scipy.special.airy({{0}})[{i}]")

    function, slope = part(name, place), part(name + "_prime", place + 1)
    function.with_rule(
        lambda u, h: slope(u),
        lambda mp, u: getattr(mp, name)(u),
        series=lambda u, h, order: _series(place, u, order),
    )
    slope.with_rule(
        lambda u, h: u * function(u),
        lambda mp, u: getattr(mp, name)(u, derivative=1),
        series=lambda u, h, order: derivative(_series(place, u, order + 1)),
    )
    return function, slope


_PARTS = (*_pair("airyai", 0), *_pair("airybi", 2))

RULES = [part.rule for part in _PARTS]


@implements(sp.airy)
def _airy(z: Any) -> tuple[Any, ...]:
    return tuple(part(z) for part in _PARTS)
