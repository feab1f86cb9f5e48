"""Which results are constants although an operand varies: 0 · x, x - x, inf + x, x / inf.

``src/constants.hpp`` gives the same rules. An operand is a polynomial or a number.
"""

import math
from typing import Any

import numpy as np

from mtaylor.kernel.numpy_numbers import has_complex


def varies(a: Any) -> bool:
    return bool(getattr(a, "degree", 0))


def _values(a: Any) -> Any:
    return a.data[0] if hasattr(a, "degree") else np.asarray(a)


def is_finite(a: Any) -> bool:
    return bool(np.all(abs(_values(a)) < math.inf))


def _is_ordinary(a: Any) -> bool:
    return is_finite(a) and bool(np.all(_values(a) != 0))


def _is_constant(a: Any, size: float) -> bool:
    if not hasattr(a, "degree"):
        return bool(abs(a) == size)
    return not a.degree and bool((abs(a.data[0]) == size).all())


def product_vanishes(a: Any, b: Any) -> bool:
    return (_is_constant(a, 0) and is_finite(b)) or (_is_constant(b, 0) and is_finite(a))


def _are_real(*operands: Any) -> bool:
    """A complex infinity makes no constant, since its other part may still vary."""
    dtype = next(a.ring.dtype for a in operands if hasattr(a, "ring"))
    if dtype.kind != "O":
        return bool(dtype.kind != "c")
    return not any(has_complex(_values(a)) for a in operands)


def product_is_infinite(a: Any, b: Any) -> bool:
    found = any(_is_constant(x, math.inf) and _is_ordinary(y) for x, y in ((a, b), (b, a)))
    found = found or (_is_constant(a, math.inf) and _is_constant(b, math.inf))
    return found and _are_real(a, b)


def sum_is_infinite(a: Any, b: Any) -> bool:
    found = any(_is_constant(x, math.inf) and is_finite(y) for x, y in ((a, b), (b, a)))
    return found and _are_real(a, b)


def quotient_is_constant(a: Any, b: Any) -> bool:
    if varies(a) and varies(b):
        return a is b and _is_ordinary(a)
    if _is_constant(b, math.inf):
        return is_finite(a)
    constant, other = (b, a) if varies(a) else (a, b)
    return (_is_constant(constant, 0) or _is_constant(constant, math.inf)) and _is_ordinary(other)
