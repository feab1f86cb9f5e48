"""Polynomials as SymPy expressions."""

from typing import Any

import numpy as np

from mtaylor.algebra.maps.tables import blocks, require_taylor
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.protocol.numeric import drops_derivatives
from mtaylor.errors import InputError


def _number(sympy: Any, x: Any) -> Any:
    """Every bit is kept, and whole numbers lose their point."""
    if isinstance(x, np.complexfloating):
        return _number(sympy, x.real) + sympy.I * _number(sympy, x.imag)
    if not isinstance(x, np.floating):
        return sympy.sympify(x)
    if not np.isfinite(x):
        return sympy.sympify(float(x))
    exact, bits = sympy.Rational(*x.as_integer_ratio()), np.finfo(x.dtype).nmant + 1
    return (
        exact if exact.is_Integer and abs(exact) < 2**bits else sympy.Float(exact, precision=bits)
    )


def to_sympy(t: Taylor, offsets: Any) -> Any:
    """``t.to_sympy(offsets)``."""
    try:
        import sympy
    except ImportError as error:
        raise ImportError("t.to_sympy needs SymPy. Install it with: pip install sympy") from error
    require_taylor(t, "The polynomial")
    if offsets is None:
        offsets = [sympy.Symbol(name) for name in t.space.names]
    offsets = np.array(offsets, object).ravel().tolist()
    if len(offsets) != t.space.n or any(isinstance(x, str) for x in offsets):
        raise InputError(
            f"offsets needs one SymPy expression for each of the {t.space.n} variables, such as "
            f"x - 1; got {offsets}."
        )
    entries = np.empty(t.size, object)
    for block in blocks(t):
        if isinstance(block.table, Taylor):
            raise drops_derivatives("SymPy expression")
        words = [word for level in block.monomials.words(block.degree) for word in level.tolist()]
        bases = [offsets[v] for v in block.variables]
        for place, row in zip(np.arange(t.size)[block.places], block.table, strict=True):
            terms = (
                sympy.Mul(_number(sympy, row[i]), *(bases[v] for v in words[i]))
                for i in np.flatnonzero(row != 0)
            )
            entries[place] = sympy.Add(*terms)
    if t.ndim > 2:
        return sympy.Array(entries.tolist(), t.shape)
    return sympy.Matrix(*(*t.shape, 1)[:2], entries.tolist()) if t.ndim else entries[0]
