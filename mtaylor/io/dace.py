"""Polynomials as the text that DACE and DACEyPy print."""

import codecs
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np

from mtaylor.algebra.maps.composition import read_map
from mtaylor.algebra.maps.tables import blocks
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.protocol.numeric import drops_derivatives
from mtaylor.errors import InputError, InputTypeError
from mtaylor.kernel.numpy_numbers import has_complex
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.limits import whole_number
from mtaylor.space.space import Space

Terms = dict[tuple[int, ...], float]
Lines = Iterator[tuple[int, str]]

_HEADER_TEXT = "     I  COEFFICIENT              ORDER EXPONENTS"
_ZERO_TEXT = "        ALL COEFFICIENTS ZERO"
_RULE_TEXT = "-" * 48

_HEADER = re.compile(r"I COEFFICIENT ORDER EXPONENTS\b.*", re.I)
_ZERO = re.compile(r"ALL COEFFICIENTS ZERO", re.I)
_RULE = re.compile(r"-{3,}")
_VECTOR = re.compile(r"\[\[\[ ?(\d{1,9}) vector ?:?", re.I | re.A)
# Fortran writes D for E, and leaves the letter out before an exponent of three digits.
_NUMBER = r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?"
_SPECIAL = r"([+-]?(?:inf(?:inity)?|nan))(?:\(\w*\))?"
_ROW = re.compile(rf"(\d{{1,10}}) (?:{_NUMBER}|{_SPECIAL})((?: \d{{1,4}}){{2,}})", re.I | re.A)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class NotDaceError(InputError):
    """The text holds no polynomial at all."""


def _dace_order(powers: tuple[int, ...]) -> tuple[Any, ...]:
    """Within a degree, DACE sorts by each half of the variables in turn."""
    half = (len(powers) + 1) // 2
    return sum(powers), sum(powers[:half]), powers[:half][::-1], powers[half:][::-1]


def _write(terms: Terms) -> str:
    rows = [
        f"{i:6d}  {terms[powers]:24.16e} {sum(powers):3d} " + "".join(f" {p:2d}" for p in powers)
        for i, powers in enumerate(sorted(terms, key=_dace_order), 1)
    ]
    return "\n".join([_HEADER_TEXT if rows else _ZERO_TEXT, *rows, _RULE_TEXT])


def to_dace(t: Taylor) -> str:
    """Write a real polynomial, or a vector of them, as DACEyPy prints it.

    Parameters
    ----------
    t : Taylor
        A real polynomial or a vector of them, in a space without caps.

    Returns
    -------
    str
        The text. It holds float64 coefficients and their powers, but neither names nor the order.

    Raises
    ------
    ValueError
        If `t` has more than one axis, or its space has caps or is a product of spaces.
    TypeError
        If `t` is complex.

    Examples
    --------
    >>> x, y = mt.variables([0.0, 0.0], order=2)
    >>> print(mt.io.to_dace(1 + 2 * x * y))
         I  COEFFICIENT              ORDER EXPONENTS
         1    1.0000000000000000e+00   0   0  0
         2    2.0000000000000000e+00   2   1  1
    ------------------------------------------------
    """
    t = read_map(t, "t")
    space = t.space
    if t.ndim > 1:
        raise InputError(
            f"DACE text holds a number or a vector; got shape {t.shape}. Use t.ravel() or mt.save."
        )
    if not space._monomials.plain:
        raise InputError(
            "DACE has no caps or product spaces, and would take the unknown terms for zeros. "
            f"Use t.truncate({min(space.caps)}), which is known in full, or mt.save."
        )
    texts = np.empty(t.size, object)
    for block in blocks(t):
        if isinstance(block.table, Taylor):
            raise drops_derivatives("text")
        if has_complex(block.table):
            raise InputTypeError("DACE text holds real numbers. Write t.real and t.imag apart.")
        local = block.monomials.exponents(block.degree)
        for place, row in zip(np.arange(t.size)[block.places], block.table, strict=True):
            present = np.flatnonzero(row != 0)
            powers = np.zeros((len(present), space.n), int)
            powers[:, block.variables] = local[present]
            values = row[present].astype(float).tolist()
            texts[place] = _write(dict(zip(map(tuple, powers.tolist()), values, strict=True)))
    if not t.ndim:
        return str(texts[0])
    return f"[[[ {t.size} vector:\n" + "".join(f"{text}\n\n" for text in texts) + "]]]"


def _decode(data: bytes) -> str:
    """Only a title can hold more than ASCII, so a legacy code page need not be known."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if even + odd > min(len(data), 200) // 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _lines(text: str) -> Lines:
    """The lines that are not blank, with their numbers and with single spaces."""
    text = text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0x2212: "-"})
    text = re.sub(r"\x1b\[[0-9;]*m", "", text)  # the colours of a terminal log
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if words := line.split():
            yield number, " ".join(words)


def _damaged(number: int, line: str, problem: str) -> InputError:
    shown = line if len(line) <= 80 else line[:77] + "..."
    return InputError(f"The DACE text is damaged at line {number}, {shown!r}: {problem}.")


def _next(lines: Lines, after: int, missing: str) -> tuple[int, str]:
    found = next(lines, None)
    if found is None:
        raise InputError(f"The DACE text is cut short after line {after}: {missing} is missing.")
    return found


class _Reader:
    """Takes polynomials from the lines, and sees that they agree on the number of variables."""

    def __init__(self, lines: Lines) -> None:
        self.lines, self.n, self.last = lines, 0, 0

    def _add_row(self, terms: Terms, number: int, line: str) -> None:
        row = _ROW.fullmatch(line)
        if not row:
            expected = "expected a row number, a coefficient, an order and exponents, or a rule"
            raise _damaged(number, line, expected)
        index, digits, exponent, bare_exponent, special, integers = row.groups()
        value = float(special or f"{digits.replace(',', '.')}e{exponent or bare_exponent or 0}")
        degree, *powers = map(int, integers.split())
        self.n = self.n or len(powers)
        for failed, problem in [
            (int(index) != len(terms) + 1, f"this should be row {len(terms) + 1}"),
            (len(powers) != self.n, f"earlier rows have {self.n} exponents"),
            (sum(powers) != degree, "the exponents do not add up to the order"),
            (tuple(powers) in terms, "an earlier row has the same exponents"),
            (math.isinf(value) and not special, "the coefficient is too large for float64"),
        ]:
            if failed:
                raise _damaged(number, line, problem)
        terms[tuple(powers)] = value

    def polynomial(self, number: int, line: str) -> Terms:
        terms: Terms = {}
        is_zero = bool(_ZERO.fullmatch(line))
        if not is_zero and not _HEADER.fullmatch(line):
            raise _damaged(number, line, "expected the header I COEFFICIENT ORDER EXPONENTS")
        while True:
            number, line = _next(self.lines, number, "the closing rule of dashes")
            if _RULE.fullmatch(line) and (terms or is_zero):
                self.last = number
                return terms
            if is_zero:
                raise _damaged(number, line, "expected a rule of dashes after a zero")
            if _RULE.fullmatch(line):
                raise _damaged(number, line, "the rows above this rule are missing")
            is_zero = not terms and bool(_ZERO.fullmatch(line))
            if not is_zero:
                self._add_row(terms, number, line)

    def vector(self, number: int, line: str) -> list[Terms]:
        opening = _VECTOR.fullmatch(line)
        if not opening:
            raise _damaged(number, line, "expected [[[ n vector; only vectors can be read")
        entries: list[Terms] = []
        self.last = number
        while (found := _next(self.lines, self.last, "the closing ]]]"))[1] != "]]]":
            entries.append(self.polynomial(*found))
        if len(entries) != int(opening[1]):
            raise _damaged(*found, f"the vector has {len(entries)} entries, not {opening[1]}")
        return entries


def _is_content(line: str) -> bool:
    """Whether a line is more than a title or a note."""
    row = _ROW.fullmatch(line)
    marks = line.startswith(("[[[", "]]]")) or _HEADER.fullmatch(line) or _ZERO.fullmatch(line)
    return bool(marks or (row and not (row[2] or "").isdigit()))


def _build(ring: Ring, terms: Terms) -> Any:
    """One polynomial, in only the variables that it has."""
    terms = {p: value for p, value in terms.items() if sum(p) <= ring.monomials.order}
    exponents = np.array(list(terms), np.intp).reshape(len(terms), ring.space.n)
    support, degree = np.flatnonzero(exponents.any(axis=0)), max(map(sum, terms), default=0)
    local, rows = ring.monomials.local(len(support)), defaultdict(list)
    for i, powers in enumerate(terms):
        rows[sum(powers)].append(i)
    dense, values = np.zeros((1, local.size(degree))), np.array(list(terms.values()))
    for d, chosen in rows.items():
        variables = np.tile(np.arange(len(support)), len(chosen))
        words = np.repeat(variables, exponents[chosen][:, support].ravel()).reshape(len(chosen), d)
        dense[0, local.rank(words) if d else [0]] = values[chosen]
    return storage.from_dense(ring, dense, degree, tuple(support.tolist()))


def from_dace(
    text: str | bytes, order: int | None = None, *, names: Iterable[str] | str | None = None
) -> Taylor:
    """Read the polynomial, or the vector of them, in a text that DACE or DACEyPy printed.

    Parameters
    ----------
    text : str or bytes
        The text itself. To read a file by its name, use `mtaylor.load`.
    order : int, optional
        The order of the result. The text does not say to which order it is known, so by default
        that is the highest degree in it. A higher order states that the other terms are zero, and a
        lower one truncates.
    names : iterable of str or str, optional
        The names of the variables, which by default are x0, x1, ... In one string, commas or spaces
        separate them.

    Returns
    -------
    Taylor
        A float64 polynomial, or a vector of them.

    Raises
    ------
    ValueError
        If the text is no DACE text, or is damaged. The message names the damaged line.

    Notes
    -----
    Any line ending, a byte-order mark, UTF-16, tabs, blank lines, terminal colours, a title above
    and notes below, decimal commas and Fortran's ``D`` exponents are accepted. A text of zeros
    alone is taken to have one variable, unless `names` says otherwise.

    A row that is damaged, missing, repeated or inconsistent is an error. But the text has no
    checksum, so a changed digit in a coefficient goes unseen.

    Examples
    --------
    >>> x, y = mt.variables([0.0, 0.0], order=2)
    >>> t = mt.io.from_dace(mt.io.to_dace(1 + 2 * x * y), order=5, names="q p")
    >>> print(t.order, t.coefficient(q=1, p=1))
    5 2.0
    """
    if not isinstance(text, str | bytes | bytearray):
        raise InputTypeError(
            f"text must be a str or bytes; got {type(text).__name__}. Use str() on a DACEyPy "
            "object, and mt.load on a file."
        )
    lines = _lines(text if isinstance(text, str) else _decode(bytes(text)))
    first = next((found for found in lines if _is_content(found[1])), None)
    if first is None:
        raise NotDaceError(
            "This is no DACE text: it lacks the header I COEFFICIENT ORDER EXPONENTS. To read a "
            "file by its name, use mt.load."
        )
    reader, is_vector = _Reader(lines), first[1].startswith("[[[")
    entries = reader.vector(*first) if is_vector else [reader.polynomial(*first)]
    if extra := next((found for found in lines if _is_content(found[1])), None):
        problem = "more follows the end; put several polynomials between [[[ n vector and ]]]"
        raise _damaged(*extra, problem)
    if order is None:
        order = max((sum(powers) for terms in entries for powers in terms), default=0)
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    n = reader.n or (len(names) if isinstance(names, Sized) else 1)
    ring = make_ring(Space(n, whole_number(order, "The order"), names=names), np.dtype(float))
    highest = [max(map(sum, terms), default=0) for terms in entries]
    widths = [sum(map(any, zip(*terms, strict=True))) for terms in entries]
    sizes = (ring.monomials.local(k).size(d) for k, d in zip(widths, highest, strict=True))
    ring.check_bytes(8 * sum(sizes))
    data = np.fromiter((_build(ring, terms) for terms in entries), object, len(entries))
    return Taylor._wrap(data if is_vector else data[0], ring)
