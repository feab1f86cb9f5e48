"""Runs nodes on numbers whose exponent has no bounds.

The derivatives of log(v) form 1/v², which underflows for v = 1e200 before it meets its large
factor. Here each number is a mantissa times a power of two that is kept apart, so no order of the
factors can lose anything. This is slow, and serves only where floats have lost something.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtaylor.tracing.graph.evaluate import compute
from mtaylor.tracing.graph.nodes import (
    TRUTH,
    Kind,
    Node,
    NodeKind,
    ancestors,
    count_uses,
    placed_parts,
)

_OF_ZERO = -(2**29)  # the exponent of 0, so that it is the smallest term of any sum
_BAND = 900  # exponents that BLAS is given at once; their products stay normal floats


def _ldexp(x: Any, exponent: Any) -> Any:
    if not np.iscomplexobj(x):
        return np.ldexp(x, exponent)
    real = np.ldexp(x.real, exponent)
    result = np.empty(real.shape, complex)
    result.real, result.imag = real, np.ldexp(x.imag, exponent)
    return result


class Wide(NamedTuple):
    """The numbers ``mantissa * 2**exponent``. The two arrays have one shape."""

    mantissa: Any
    exponent: Any

    def rounded(self, unit: Any = 0) -> Any:
        """Floats, in multiples of ``2**unit``."""
        return _ldexp(self.mantissa, self.exponent - unit)


def _wide(x: Any, exponent: Any = 0) -> Wide:
    """``x * 2**exponent``, with mantissas near 1."""
    if isinstance(x, Wide):
        return x
    if np.iscomplexobj(x):
        own = np.frexp(np.maximum(abs(x.real), abs(x.imag)))[1]
        mantissa = _ldexp(x, -own)
    else:
        mantissa, own = np.frexp(np.asarray(x, float))
    return Wide(mantissa, np.where(mantissa == 0, _OF_ZERO, np.maximum(own + exponent, _OF_ZERO)))


def _plain(x: Any) -> Any:
    return x.rounded() if isinstance(x, Wide) else x


def _add(a: Wide, b: Wide) -> Wide:
    unit = np.maximum(a.exponent, b.exponent)
    return _wide(a.rounded(unit) + b.rounded(unit), unit)


def _negative(a: Wide) -> Wide:
    return Wide(-a.mantissa, a.exponent)


def _multiply(a: Wide, b: Wide) -> Wide:
    return _wide(a.mantissa * b.mantissa, a.exponent + b.exponent)


def _divide(a: Wide, b: Wide) -> Wide:
    return _wide(a.mantissa / b.mantissa, a.exponent - np.where(b.mantissa == 0, 0, b.exponent))


def _sqrt(a: Wide) -> Wide:
    half = a.exponent // 2
    return _wide(np.sqrt(a.rounded(2 * half)), half)


def _power(a: Wide, b: Wide) -> Wide:
    """Out of range, |a|^p is a fourth root squared twice. The sign or phase is a factor."""
    base, p = a.rounded(), b.rounded()
    direct, size = np.power(base, p), abs(base)
    lost = ~((abs(direct) > 1e-300) & (abs(direct) < 1e300)) & (size > 0) & (size < np.inf)
    lost &= np.isfinite(p)
    if not lost.any():
        return _wide(direct)
    root = _wide(np.power(size, p / 4))
    square = _multiply(root, root)
    whole = _multiply(_multiply(square, square), _wide(np.power(base / size, p)))
    return _wide(np.where(lost, whole.mantissa, direct), np.where(lost, whole.exponent, 0))


_ARITHMETIC: dict[Any, Callable[..., Wide]] = {
    np.add: _add,
    np.subtract: lambda a, b: _add(a, _negative(b)),
    np.negative: _negative,
    np.multiply: _multiply,
    np.square: lambda a: _multiply(a, a),
    np.divide: _divide,
    np.reciprocal: lambda a: _divide(_wide(1.0), a),
    np.sqrt: _sqrt,
    np.power: _power,
}


def _sum(node: Node, a: Wide) -> Wide:
    unit = np.max(a.exponent, node.detail, keepdims=True)
    return _wide(compute(node, a.rounded(unit)), unit)


def _put(node: Node, *parts: Wide) -> Wide:
    unit = np.full(node.size, _OF_ZERO, np.int32)
    places = [where.flat() for _, where in placed_parts(node)]
    for where, part in zip(places, parts, strict=True):
        np.maximum.at(unit, where, np.ravel(part.exponent))
    terms = [
        part.rounded(unit[where].reshape(np.shape(part.exponent)))
        for where, part in zip(places, parts, strict=True)
    ]
    return _wide(compute(node, *terms), unit.reshape(node.shape))


def _bands(a: Wide) -> Iterator[tuple[Any, int]]:
    """Pairs (x, e) of floats of moderate size and an exponent. The x·2^e add up to `a`."""
    ordinary = np.isfinite(a.mantissa) & (a.mantissa != 0)
    bands = np.where(ordinary, (a.exponent + _BAND // 2) // _BAND, 0)
    for band in np.unique(bands).tolist():
        yield np.where(bands == band, a.rounded(band * _BAND), 0), band * _BAND


def _contract(node: Node, a: Wide, b: Wide) -> Wide:
    result, right = _wide(0.0), list(_bands(b))
    for x, e in _bands(a):
        for y, f in right:
            result = _add(result, _wide(compute(node, x, y), e + f))
    return result


def _moved(node: Node, *parts: Wide) -> Wide:
    return Wide(*(compute(node, *same) for same in zip(*parts, strict=True)))


_LINEAR: dict[NodeKind, Callable[..., Wide]] = {
    Kind.SUM: _sum,
    Kind.PUT: _put,
    Kind.CONTRACT: _contract,
    Kind.TAKE: _moved,
    Kind.JOIN: _moved,
    Kind.STOP: _moved,
    Kind.ALIAS: _moved,
    Kind.CAST: lambda node, a: Wide(a.mantissa.astype(node.dtype), a.exponent),
    Kind.PART: lambda node, a: _wide(node.detail(a.mantissa), a.exponent),
}


def _compute(node: Node, arguments: list[Any]) -> Any:
    """Arithmetic is wide. Other functions, tests and primitives get floats."""
    if node.kind is Kind.RULE and node.detail.function in _ARITHMETIC:
        return _ARITHMETIC[node.detail.function](*map(_wide, arguments))
    if node.kind is Kind.WHERE and node.dtype is not TRUTH:
        pairs = zip(*map(_wide, arguments[1:]), strict=True)
        return Wide(*(np.where(arguments[0], a, b) for a, b in pairs))
    if node.kind is Kind.CONTRACT or (
        node.kind in _LINEAR and any(isinstance(x, Wide) for x in arguments)
    ):
        return _LINEAR[node.kind](node, *map(_wide, arguments))
    return compute(node, *map(_plain, arguments))


def run_wide(given: dict[Node, Any], outputs: Sequence[Node], narrow: Container[Node]) -> list[Any]:
    """Float arrays for `outputs`, from those `given`. The `narrow` nodes are computed in floats."""
    order, values = ancestors(outputs, given), dict(given)
    uses = count_uses(order, outputs)
    with np.errstate(all="ignore"):
        for node in order:
            arguments = [values[x] for x in node.args]
            values[node] = (
                compute(node, *arguments) if node in narrow else _compute(node, arguments)
            )
            for x in node.args:
                uses[x] -= 1
                if not uses[x]:
                    del values[x]
        return [np.array(_plain(values[x]), float) for x in outputs]
