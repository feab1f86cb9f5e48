"""Exact values at fractions, for `Rule.exact`. A value that is not finite is a float."""

import math
from fractions import Fraction
from typing import Any

HALF, THIRD = Fraction(1, 2), Fraction(1, 3)


class Inexact(Exception):
    """The value is not known to be a fraction."""


def _whole_root(x: int, n: int) -> int:
    """By Newton's method from above."""
    if x < 2:
        return x
    root = 1 << -(-x.bit_length() // n)
    while n <= x.bit_length() and (lower := ((n - 1) * root + x // root ** (n - 1)) // n) < root:
        root = lower
    if n > x.bit_length() or root**n != x:
        raise Inexact
    return root


def power(a: Fraction, b: Fraction) -> Any:
    """a**b, where the root that it may need is rational."""
    if a == 0 and b < 0:
        return math.inf
    if b.denominator > 1:
        if a < 0:
            return math.nan
        a = Fraction(*(_whole_root(part, b.denominator) for part in a.as_integer_ratio()))
    return a**b.numerator


def log(u: Fraction) -> Any:
    """The logarithm, which is rational only at 1."""
    if u > 0 and u != 1:
        raise Inexact
    return 0 if u == 1 else -math.inf if u == 0 else math.nan


def angle(y: Fraction, x: Fraction) -> int:
    """``arctan2``, which is rational only on the positive axis."""
    if y != 0 or x <= 0:
        raise Inexact
    return 0
