"""Fractions and mpmath numbers as ASCII words, with nothing lost: their stored form.

mpmath's own pickles name its private classes, and do not open in its other releases.

Integers are hexadecimal, which Python converts at any length. A fraction is ``n/d``, a real
mpmath number ``mpe`` for m·2^e, and a complex one two of those with a comma between them.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.kernel.numpy_numbers import is_mpmath, mpmath, to_fraction

_SPECIAL = ("inf", "-inf", "nan")


def _word(x: Any) -> str:
    if hasattr(x, "_mpc_"):
        return f"{_word(x.real)},{_word(x.imag)}"
    if x != x or abs(x) == math.inf:
        return str(float(x))
    if is_mpmath(x):
        sign, mantissa, exponent, _ = x._mpf_
        return f"{(-1) ** sign * int(mantissa):x}p{int(exponent):x}"
    x = to_fraction(x)
    return f"{x.numerator:x}/{x.denominator:x}"


def _binary(word: str) -> Any:
    """mpmath's own form of a real number, made without rounding to the working precision."""
    if word in _SPECIAL:
        return mpmath().mpf(word)._mpf_
    mantissa, exponent = word.split("p")
    return mpmath().libmp.from_man_exp(int(mantissa, 16), int(exponent, 16))


def _number(word: str) -> Any:
    if "," in word:
        real, imaginary = word.split(",")
        return mpmath().mp.make_mpc((_binary(real), _binary(imaginary)))
    if "p" in word:
        return mpmath().mp.make_mpf(_binary(word))
    if word in _SPECIAL:
        return float(word)
    numerator, denominator = word.split("/")
    return Fraction(int(numerator, 16), int(denominator, 16))


def encode(numbers: Iterable[Any]) -> Array:
    """The words with spaces between them, as an array of bytes."""
    return np.frombuffer(" ".join(map(_word, numbers)).encode(), np.uint8)


def decode(text: Array) -> Array:
    """The inverse of `encode`."""
    return np.fromiter(map(_number, text.tobytes().decode("ascii").split()), object)
