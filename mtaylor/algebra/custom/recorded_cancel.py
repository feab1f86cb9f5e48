"""`cancel` in a recording: a quotient whose derivatives are NaN where rounding has spoiled them.

Each derivative of n/d divides the rounding errors by d once more. A derivative formula does not
see how fast d changes, so it takes that rate for 1.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.function import Function
from mtaylor.algebra.rules.rule import Rule

_HALF_THE_DIGITS = float(np.finfo(float).eps) ** 0.5


@functools.cache
def _spoiler(k: int) -> Function:
    """A function of d that is 0, or NaN if derivative k has lost half of its digits.

    Its own derivative is the next such function, which is how the order is counted.
    """
    limit = _HALF_THE_DIGITS ** (1 / k)

    def value(d: Any) -> Any:
        return np.where(abs(d) < limit, np.nan, np.zeros_like(d))[()]

    def series(d: Array, _: Array, order: int) -> Array:
        return np.stack([_spoiler(k + j)(d) for j in range(order + 1)], axis=1)

    source = f"np.where(np.abs(_constant({{0}})) < {limit!r}, np.nan, 0.0)"
    return Function("cancel_rounding", 1, value, source, "dDgGO").with_rule(
        lambda d, _: _spoiler(k + 1)(d), lambda mp, d: 0, series=series
    )


def _slopes(n: Any, d: Any, q: Any) -> tuple[Any, Any]:
    slope = 1 / d + _spoiler(1)(d)
    return slope, -q * slope


class _Quotient(Function):
    """Replayed on Taylor numbers, it is `cancel` itself again."""

    def __call__(self, *arguments: Any) -> Any:
        return self._plain(*arguments)


def quotient_rule(cancel: Callable[[Any, Any], Any]) -> Rule:
    """The rule that a recording keeps for `cancel`."""
    function = _Quotient("cancel", 2, cancel, "np.divide({0}, {1})")
    return function.with_rule(_slopes, lambda mp, n, d: n / d).rule
