"""Reading what madng-tpsa prints: ``Tpsa({(0, 0): 1.5, (1, 0): 2.0})``, alone or in a list."""

import bisect
import cmath
import itertools
import re
from collections.abc import Iterator

from mtaylor.errors import InputError
from mtaylor.io.text import Line, Terms, cut_short, damaged

_START = re.compile(r"\b(Complex)?Tpsa\( ?\{ ?")
_TERM = re.compile(r"\( ?(\d{1,4}(?:, ?\d{1,4})*),? ?\) ?: ?([^\s,{}]+) ?(?:, ?|(?=\}))", re.A)
_END = re.compile(r"\} ?\)")
_LABEL = r"""(?:['"]?\w+['"]?(?:\[\d+\])? ?[=:] ?)?"""  # as in px = Tpsa(...), or in a dict
_NEXT = re.compile(rf" ?,? ?{_LABEL}{_START.pattern}")
_OPENING = re.compile(rf"([\[({{][\[( ]*){_LABEL}\Z")
_CLOSING = re.compile(r" ?,? ?[\])}]")
_TRACE = re.compile(r"Tpsa\(|\(\{|\}\)|\(\d+,[\d, ]*\):")  # of a polynomial, whole or not


def is_madng(line: str) -> bool:
    """Whether a line holds a printed polynomial, or terms of one whose start is damaged."""
    return bool(_START.search(line) or (_END.search(line) and _TERM.search(line)))


class _MadngReader:
    """Reads the lines as one text, since a long list may be wrapped anywhere between words."""

    def __init__(self, lines: list[Line]) -> None:
        self.lines, self.text = lines, " ".join(line for _, line in lines)
        self.ends = list(itertools.accumulate(len(line) + 1 for _, line in lines))
        self.place, self.n = 0, 0

    def error(self, problem: str) -> InputError:
        number = self.lines[bisect.bisect(self.ends, self.place)][0]
        return damaged(number, self.text[self.place : self.place + 81].strip(), problem)

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        found = pattern.match(self.text, self.place)
        self.place = found.end() if found else self.place
        return found

    def polynomial(self, is_complex: bool) -> Terms:
        terms: Terms = {}
        while not self.take(_END):
            term = _TERM.match(self.text, self.place)
            if not term and not _END.search(self.text, self.place):
                raise cut_short(self.lines[-1][0], "the closing })")
            if not term:
                raise self.error("expected exponents and a coefficient, as in (1, 0): 2.5")
            powers = tuple(map(int, term[1].split(",")))
            try:
                value = complex(term[2]) if is_complex else float(term[2])
            except ValueError:
                raise self.error("the coefficient is not a number") from None
            self.n = self.n or len(powers)
            if len(powers) != self.n:
                raise self.error(f"earlier terms have {self.n} exponents")
            if powers in terms:
                raise self.error("an earlier term has the same exponents")
            if cmath.isinf(value) and "inf" not in term[2].lower():
                raise self.error("the coefficient is too large for float64")
            terms[powers], self.place = value, term.end()
        return terms


def read_madng(first: Line, lines: Iterator[Line]) -> tuple[list[Terms], bool]:
    """The polynomials from the line `first` on, and whether they form a vector."""
    reader = _MadngReader([first, *lines])
    text, start = reader.text, _START.search(reader.text)
    if not start or _TRACE.search(text, 0, start.start()):
        raise reader.error("expected Tpsa({")
    opening = _OPENING.search(text, max(start.start() - 200, 0), start.start())
    if opening and opening[1].replace(" ", "") not in ("[", "(", "{", "(["):
        raise reader.error("only a polynomial or a flat list of them can be read")
    if not opening and text[: start.start()].rstrip().endswith(","):
        raise reader.error("the list starts with something that is no Tpsa")
    reader.place, entries = start.end(), []
    while start:
        entries.append(reader.polynomial(bool(start[1])))
        start = reader.take(_NEXT)
    rest = text[reader.place :].strip(", ")
    if _TRACE.search(rest):
        raise reader.error("more follows the end; print the polynomials as one flat, whole list")
    if opening and not reader.take(_CLOSING):
        raise reader.error("expected another Tpsa, or the closing bracket")
    if rest and ("Tpsa".startswith(rest) or "ComplexTpsa".startswith(rest)):
        raise cut_short(reader.lines[-1][0], "the rest of the next polynomial")
    return entries, bool(opening) or len(entries) > 1
