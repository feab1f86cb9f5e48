"""What the readers of other programs' text share: decoding, lines, sizes and errors."""

import codecs
import re
from collections.abc import Iterator

from mtaylor.errors import InputError, SizeError
from mtaylor.space import limits

Terms = dict[tuple[int, ...], complex]  # the coefficients of one polynomial, by their powers
Line = tuple[int, str]  # its number, and its text

SHORT_TEXT = 2**20  # bytes or characters that are read without a check of the size
_MEMORY_PER_CHARACTER = 12  # bytes, for the lines and the terms as Python objects
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class NoPolynomialError(InputError):
    """The text holds no polynomial at all."""


class CutShortError(InputError):
    """The text is sound as far as it goes, but its end is missing."""


def damaged(number: int, line: str, problem: str) -> InputError:
    """The error for a line that cannot be read."""
    shown = line if len(line) <= 80 else line[:77] + "..."
    return InputError(f"The text is damaged at line {number}, {shown!r}: {problem}.")


def cut_short(after: int, missing: str) -> CutShortError:
    """The error for a text that ends too soon."""
    return CutShortError(f"The text is cut short after line {after}: {missing} is missing.")


def check_length(length: int) -> None:
    """Refuse a text of at least this length if reading it would pass the memory limit."""
    needed = _MEMORY_PER_CHARACTER * length
    if length > SHORT_TEXT and needed > limits.memory_limit:
        raise SizeError(
            f"The text is too long: reading {length:.3g} characters needs about {needed:.3g} "
            f"bytes, and the limit is {limits.memory_limit:.3g}. Print fewer terms or one "
            "component to a file, or raise the limit with mt.set_memory_limit."
        )


def _decode(data: bytes) -> str:
    """Only a title can hold more than ASCII, so a legacy code page need not be known."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if abs(even - odd) > min(len(data), 200) // 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:  # the start of a file may end inside a character
        return codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return data.decode("latin-1")


def read_lines(given: str | bytes | bytearray) -> Iterator[Line]:
    """The lines that are not blank, with single spaces."""
    text = given if isinstance(given, str) else _decode(bytes(given))
    text = text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0x2212: "-"})
    text = re.sub(r"\x1b\[[0-9;]*m", "", text)  # the colours of a terminal log
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if words := line.split():
            yield number, " ".join(words)
