"""Python expressions with no more brackets than they need, and literals that are exact."""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

WIDTH = 100


class Precedence(IntEnum):
    """How tightly an operator binds."""

    COMPARISON = 0
    LOGIC = 1
    SUM = 2
    PRODUCT = 3
    UNARY = 4
    POWER = 5
    ATOM = 6


class Expression(NamedTuple):
    text: str
    level: Precedence = Precedence.ATOM

    def within(self, level: int) -> str:
        """The text, in brackets if it binds less tightly than `level`."""
        return self.text if self.level >= level else f"({self.text})"

    def then(self, suffix: str) -> "Expression":
        """With a subscript, attribute or method call."""
        return Expression(self.within(Precedence.ATOM) + suffix)

    def indexed(self, keys: Iterable[str]) -> "Expression":
        """With a subscript, less the full slices at its end."""
        keys = list(keys)
        while keys and keys[-1] == ":":
            keys.pop()
        return self.then(f"[{', '.join(keys)}]") if keys else self

    def reshaped(self, shape: Iterable[int]) -> "Expression":
        """For an array whose first axis counts points."""
        return self.then(f".reshape({', '.join(map(str, (-1, *shape)))})")


def call(function: str, *arguments: Expression | str) -> Expression:
    texts = [x if isinstance(x, str) else x.text for x in arguments]
    return Expression(f"{function}({', '.join(texts)})")


def unary(symbol: str, a: Expression) -> Expression:
    return Expression(symbol + a.within(Precedence.POWER), Precedence.UNARY)


def binary(symbol: str, level: Precedence, a: Expression, b: Expression) -> Expression:
    """Sums and products keep their grouping, and so their rounding."""
    left = a.within(level if level in (Precedence.SUM, Precedence.PRODUCT) else level + 1)
    return Expression(f"{left} {symbol} {b.within(level + 1)}", level)


def tidied(symbol: str, level: Precedence, a: Expression, b: Expression) -> Expression:
    """`binary` for real numbers, with signs and factors where a person would write them."""
    if symbol == "*" and b.text == "-1.0":
        return unary("-", a)
    if symbol == "*" and b.text.lstrip("-")[0].isdigit() and " " not in b.text:
        a, b = b, a
    if level is Precedence.SUM and b.level >= Precedence.PRODUCT and b.text.startswith("-"):
        symbol, b = "-" if symbol == "+" else "+", b._replace(text=b.text[1:])
    return binary(symbol, level, a, b)


def as_tuple(texts: Iterable[str]) -> str:
    texts = list(texts)
    return f"({', '.join(texts)}{',' * (len(texts) == 1)})"


def squeezed(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(n for n in shape if n != 1)


def number(x: bool | int | float | complex) -> str:
    """Text that gives the same bits."""
    if isinstance(x, complex):
        return f"complex({number(x.real)}, {number(x.imag)})"
    if math.isfinite(x):
        return repr(x)
    if math.isinf(x):
        return "np.inf" if x > 0 else "-np.inf"
    bits = int(np.float64(x).view(np.uint64))
    usual = {0x7FF8 << 48: "np.nan", 0xFFF8 << 48: "-np.nan"}
    return usual.get(bits, f"np.uint64({bits:#x}).view(float)")


def scalar(x: bool | int | float | complex) -> Expression:
    text = number(x)
    return Expression(text, Precedence.UNARY if text.startswith("-") else Precedence.ATOM)


def lines_of(items: Iterable[str], indent: str) -> str:
    """The items, each with a comma, in as few lines as hold them."""
    lines = [indent]
    for item in items:
        if len(lines[-1]) + len(item) >= WIDTH and lines[-1] != indent:
            lines.append(indent)
        lines[-1] += item + ", "
    return "".join(line.rstrip() + "\n" for line in lines)


def array(value: Any) -> str:
    """The text of an array with at least one axis and one entry."""
    side = math.isqrt(value.size)
    shaped = f".reshape{value.shape}"
    if value.dtype == float and side > 1 and value.tobytes() == np.eye(side).tobytes():
        return f"np.eye({side})" + shaped * (value.shape != (side, side))
    items = [number(x) for x in value.ravel().tolist()]
    if value.ndim == 2 and value.shape[1] <= 4:
        rows = range(0, value.size, value.shape[1])
        items = [f"[{', '.join(items[i : i + value.shape[1]])}]" for i in rows]
        shaped = ""
    shaped *= value.ndim > 1
    short = ", ".join(items)
    inside = short if len(short) < WIDTH - 40 else "\n" + lines_of(items, "    ")
    return f"np.array([{inside}]){shaped}"
