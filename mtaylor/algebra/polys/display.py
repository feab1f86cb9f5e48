"""Polynomials as text and as LaTeX. A variable's name stands for its offset from the point."""

import cmath
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Data
from mtaylor.kernel.ring import Ring
from mtaylor.space.space import Space

_MAX_TERMS = 15
_MAX_ENTRIES = 24
_MAX_LISTED = 6  # limits, or names in one of them
_LATEX_SPECIAL = {
    "\\": r"\backslash ",
    "^": r"\hat{\ }",
    "~": r"{\sim}",
    '"': r'\text{"}',
    **{c: "\\" + c for c in "_{}$%#& "},
    **{c: f"{{{c}}}" for c in "+-*=<>:"},  # without the space that an operator has around it
}


def _terms(ring: Ring, poly: Data) -> Iterator[tuple[Any, Counter[int]]]:
    """Each coefficient that is not zero, with the powers of its variables."""
    support, local = poly.support, ring.monomials.local(poly.support)
    coefficients = storage.to_dense(ring, poly, poly.degree, support)[0]
    for place in np.flatnonzero(coefficients != 0):
        degree = next(d for d in itertools.count() if place < local.size(d))
        within, powers = place - local.size(degree - 1), Counter[int]()
        for level in reversed(local.levels(degree)):
            powers[support[level.last[within]]] += 1
            within = level.parent[within]
        yield coefficients[place], powers


def _number(value: Any, spec: str, latex: bool) -> str:
    if not isinstance(value, np.inexact) or complex(value) == 0 or cmath.isinf(complex(value)):
        text = str(value)  # an object, or perhaps a longdouble out of the range of Python's floats
    elif isinstance(value, np.complexfloating):
        text = f"({complex(value):{spec}})"
    else:
        text = f"{float(value):{spec}}"
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", text) if latex else text


def _is_word(name: str) -> bool:
    """Whether a name reads as one factor in a formula, as do x, q.x, x[0] and x'."""
    stem = re.sub(r"(\[[\w, ]+\])*'*\Z", "", name)
    words = (
        part.isidentifier() or (part[:1].isalpha() and part.replace("_", "").isalnum())
        for part in stem.split(".")
    )
    return all(words) and name.isprintable() and name not in ("inf", "nan")


def _text_name(name: str) -> str:
    """A name, in quotes if it could be taken for a number or a formula."""
    return name if _is_word(name) else repr(name)


def _latex_name(name: str, names: tuple[str, ...]) -> str:
    """The same in LaTeX. A number at its end is a subscript, unless x1 and x_1 both occur."""
    indexed = re.fullmatch(r"([A-Za-z])(_?)([0-9]+)", name)
    if indexed and not (indexed[2] and indexed[1] + indexed[3] in names):
        return f"{indexed[1]}_{{{indexed[3]}}}"
    visible = "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)
    escaped = "".join(_LATEX_SPECIAL.get(c, c) for c in visible)
    if not _is_word(name):
        return rf'\mathrm{{\text{{"}}{escaped}\text{{"}}}}'
    return escaped if len(name) == 1 else rf"\mathrm{{{escaped}}}"


def polynomial(ring: Ring, poly: Data, spec: str = "", latex: bool = False) -> str:
    """One polynomial, cut short after some terms. `spec` formats the coefficients."""
    spec, names, text = spec or f".{np.get_printoptions()['precision'] or 1}g", ring.space.names, ""
    for count, (value, powers) in enumerate(_terms(ring, poly)):
        if count == _MAX_TERMS:
            return text + (r" + \cdots" if latex else " + ...")
        number = _number(value, spec, latex)
        factors = [] if number.lstrip("-") == "1" and powers else [number.lstrip("-")]
        for v, power in sorted(powers.items()):
            name = _latex_name(names[v], names) if latex else _text_name(names[v])
            factors.append(
                name if power == 1 else f"{name}^{{{power}}}" if latex else f"{name}**{power}"
            )
        sign = "-" if number.startswith("-") else "+"
        text += (f" {sign} " if text else sign.strip("+")) + (r"\," if latex else "*").join(factors)
    return text or "0"


def as_text(ring: Ring, data: Data, spec: str = "", indent: str = "") -> str:
    """A polynomial, or an array with one on each line."""
    if ring.lanes is not None:
        return f"<shape {storage.shape_of(data)}, for {ring.width} points or directions at once>"
    if not isinstance(data, np.ndarray):
        return polynomial(ring, data, spec)
    return np.array2string(
        data,
        max_line_width=1,
        threshold=_MAX_ENTRIES,
        separator=",",
        prefix=indent,
        formatter={"object": lambda poly: polynomial(ring, poly, spec)},
    )


def _listed(items: list[str], separator: str, dots: str) -> str:
    return separator.join(items if len(items) <= _MAX_LISTED else [*items[:3], dots, items[-1]])


def limits_as_text(space: Space) -> str:
    """The order, and the highest degree in each variable or group that has its own."""
    names, caps, groups = space.names, [], []
    for group, bound in sorted(space._monomials.limits):
        if len(group) < space.n:
            key = _listed([repr(names[v]) for v in group], ", ", "...")
            if len(group) == 1:
                caps.append(f"{key}: {bound}")
            else:
                groups.append(f"([{key}], {bound})")
    text = f"order={space.order}" + (f", caps={{{_listed(caps, ', ', '...')}}}" if caps else "")
    return text + (f", groups=[{_listed(groups, ', ', '...')}]" if groups else "")


def _remainder(space: Space) -> str:
    """One term for each limit: the lowest degree that it leaves unknown."""
    names, terms = space.names, []
    for group, bound in sorted(space._monomials.limits):
        if len(group) == space.n:
            term = str(bound + 1)
        else:
            base = _listed([_latex_name(names[v], names) for v in group], ", ", r"\ldots")
            term = (base if len(group) == 1 else f"({base})") + f"^{{{bound + 1}}}" * (bound > 0)
        terms.append(rf"\mathcal{{O}}({term})")
    return _listed(terms, " + ", r"\cdots")


def as_latex(ring: Ring, data: Data) -> str | None:
    """A polynomial or a small vector or matrix of them; None for anything larger."""
    array = storage.as_array(data)
    if ring.lanes is not None or array.ndim > 2 or not 0 < array.size <= _MAX_ENTRIES:
        return None
    rows = array.reshape(len(array) if array.ndim else 1, -1)
    text = r" \\ ".join(" & ".join(polynomial(ring, p, latex=True) for p in row) for row in rows)
    if array.ndim:
        text = rf"\begin{{bmatrix}} {text} \end{{bmatrix}}"
    return f"${text} + {_remainder(ring.space)}$"
