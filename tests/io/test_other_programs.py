"""The text of COSY and madng-tpsa, DACE's text at its limits, and texts that are too long."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import terms

import mtaylor as mt

RULE = "    " + "-" * 45 + "\n"
ZERO = "     ALL COMPONENTS ZERO\n"
MADNG = "[Tpsa({(0, 0): 1.5, (0, 10): -2e-05}), Tpsa({}), Tpsa({(1, 0): 1.0})]"


def nonzero(t):
    return {powers: value for powers, value in terms(t).items() if value}


def cosy(given):
    """A table in COSY's layout."""
    rows = ["     I  COEFFICIENT            ORDER EXPONENTS\n"]
    for i, (powers, value) in enumerate(given.items(), 1):
        pairs = "".join(" " * (v % 2 == 0) + f"{p:2d}" for v, p in enumerate(powers))
        rows.append(f"{i:6d}  {value:<22.16f}{sum(powers):4d} {pairs}\n")
    return "".join(rows) + RULE if given else ZERO + RULE


def dace(order, n):
    daceypy = pytest.importorskip("daceypy")
    daceypy.DA.init(order, n)
    return daceypy.DA


def test_exponents_that_touch():
    text = cosy({(0, 10): 0.5})
    assert "     1  0.5000000000000000      10   010\n" in text
    assert nonzero(mt.io.from_dace(text)) == {(0, 10): 0.5}


@given(
    st.integers(1, 3).flatmap(lambda n: st.sets(st.tuples(*[st.integers(0, 13)] * n), min_size=1))
)
def test_any_table_of_cosy(exponents):
    table = {powers: (i + 1) / 8 for i, powers in enumerate(exponents)}
    assert nonzero(mt.io.from_dace(cosy(table))) == table


def test_cosy_is_read_as_dace_reads_it():
    text = cosy({(0, 0, 0): 1.0, (1, 11, 0): 0.25, (10, 10, 2): 0.5, (0, 1, 12): 2.0})
    assert nonzero(mt.io.from_dace(text)) == nonzero(mt.io.from_dace(str(dace(22, 3)(text))))


@pytest.mark.parametrize("zero", [ZERO + RULE, ZERO])
def test_a_map_keeps_its_zero_components(zero):
    text = "A map\n" + zero + cosy({(1, 0): 2.0}) + zero + cosy({(0, 11): 3.0}) + zero + "Done\n"
    t = mt.load(io.StringIO(text))
    assert [nonzero(entry) for entry in t] == [{}, {(1, 0): 2}, {}, {(0, 11): 3}, {}]
    assert mt.io.from_dace(zero * 2, names="x y").shape == (2,)


@pytest.mark.parametrize(
    "text",
    [
        ZERO.replace("ZERO", "ZER0") + RULE + cosy({(1,): 1.0}),
        cosy({(1,): 1.0}) + ZERO.replace("COMP", "CMP") + RULE,
        ZERO.replace("ZERO", "ZERO (x)") + RULE + cosy({(1,): 1.0}),
        cosy({(1,): 1.0}) + ZERO[:14],
        "Tpsa({(9999999,): 1.0})",
        cosy({(1,): 1.0}) + "     I  COEFF",
        cosy({(1,): 1.0}) + "Second turn\n" + cosy({(1,): 1.0}),
        cosy({(1,): 1.0}) + cosy({(1, 0): 1.0}),
        cosy({(1, 10): 1.0}).replace("110", "111"),
        MADNG.replace("Tpsa({})", "..."),
        MADNG.replace("[Tpsa", "[Tpsb"),
        MADNG.replace("Tpsa({})", "0.0"),
        MADNG.replace("]", ", 0.0]"),
        MADNG.replace("[", "[0.0, "),
        MADNG.replace("(0, 10)", "(0, 0)"),
        MADNG.replace("(0, 10)", "(10,)"),
        MADNG.replace("1.5", "1,5"),
        MADNG.replace("1.5", "1e999"),
        MADNG.replace("1.5", "1.5j"),
        f"[{MADNG}, {MADNG}]",
        f"[{MADNG}]",
        *(MADNG[:length] for length in range(7, len(MADNG), 5)),
    ],
    ids=lambda text: str(len(text)),
)
def test_no_entry_or_term_is_lost_in_silence(text):
    with pytest.raises(ValueError, match=r"line \d"):
        mt.io.from_dace(text)


def test_what_madng_prints():
    madng = pytest.importorskip("madng_tpsa")
    descriptor = madng.Descriptor(2, 12, num_params=1)
    x, y = descriptor.vars([0.0, 0.0])
    t = 1.5 + x / 3 - y**10 + 1e200 * descriptor.param(1)
    expected = {(0, 0, 0): 1.5, (1, 0, 0): 1 / 3, (0, 10, 0): -1, (0, 0, 1): 1e200}
    assert nonzero(mt.io.from_dace(str(t))) == expected
    assert nonzero(mt.io.from_dace(str(t * 2j))) == {p: 2j * c for p, c in expected.items()}
    entries = [descriptor.zero(), t]
    array = np.array(entries)
    for shown in (entries, tuple(entries), array, repr(array), {"x": entries[0], "px": t},
                  f"A map\nx = {entries[0]}\npx = {t}\nDone"):  # fmt: skip
        assert [nonzero(u) for u in mt.load(io.StringIO(str(shown)))] == [{}, expected]
    assert mt.io.from_dace(str(madng.Descriptor(1, 2).vars([3.0]))).value.tolist() == [3]


def test_dace_with_high_powers():
    x, y = map(dace(120, 2), (1, 2))
    t = mt.io.from_dace(str(x**105 * y**13 + 2 * y**110 + 3 * x**120 + 4 * x**60 * y**60))
    assert nonzero(t) == {(105, 13): 1, (0, 110): 2, (120, 0): 3, (60, 60): 4}
    x = dace(1001, 1)(1)
    assert nonzero(mt.io.from_dace(str(x**100 + 2 * x**1001))) == {(100,): 1, (1001,): 2}
    x, y = map(dace(110, 3), (1, 2))
    assert nonzero(mt.io.from_dace(str(x**2 * y**101))) == {(2, 101, 0): 1}
    with pytest.raises(ValueError, match=r"line 2 has a power over 99.*getMonomials"):
        mt.io.from_dace(str(x**100 * y**10))


@pytest.mark.parametrize("n", [35, 36, 60])
def test_dace_with_many_variables(n):
    variable, names = dace(1, n), [f"v{i}" for i in range(n)]
    text = str(2 + 3 * variable(34))
    assert mt.io.from_dace(text).coefficient(x33=1) == 3
    t = mt.io.from_dace(text, names=names)
    assert t.space.n == n and t.coefficient(v33=1) == 3
    text = str(variable(1) + 5 * variable(35))
    with pytest.raises(ValueError, match="DACE prints only the first 34"):
        mt.io.from_dace(text, names=None if n == 35 else names)
    if n == 35:
        assert mt.io.from_dace(text, names=names).coefficient(v34=1) == 5


def test_a_35th_variable_that_is_not_used():
    x = mt.variables(np.zeros(35), 2, names=[f"v{i}" for i in range(35)])
    t = (2 + x[:34].sum()) ** 2
    variable, text = dace(2, 35), mt.io.to_dace(t)
    assert (variable(text) - (2 + sum(map(variable, range(1, 35)))) ** 2).norm() == 0
    assert mt.allclose(mt.io.from_dace(text, names=t.space.names), t, rtol=0, atol=0)


def test_what_dace_cannot_read_is_not_written():
    with pytest.raises(ValueError, match=r"past the 34th.*mt\.save"):
        mt.io.to_dace(mt.variables(np.zeros(35), 1))
    with pytest.raises(ValueError, match=r"more than 35 variables; got 36.*mt\.save"):
        mt.io.to_dace(mt.variables(np.zeros(36), 1)[0])
    variable = dace(1, 34)
    read = variable(mt.io.to_dace(2 + 3 * mt.variables(np.zeros(34), 1)[33]))
    assert (read - 3 * variable(34) - 2).norm() == 0
    with pytest.raises(ValueError, match=r"power over 99; got 100.*mt\.save"):
        mt.io.to_dace(mt.variables(0.0, 100) ** 100)
    x, y = mt.variables([0.0, 0.0], 120)
    assert dace(120, 2)(mt.io.to_dace(x**99 * y**21)).getCoefficient([99, 21]) == 1


def test_wide_rows_that_are_whole_are_read():
    header = "I COEFFICIENT ORDER EXPONENTS\n"
    assert mt.io.from_dace(f"{header}1 2.0 1{' 0' * 39} 1\n---").coefficient(x39=1) == 2
    assert nonzero(mt.io.from_dace(f"{header}1 2.0 120 110 10\n---")) == {(110, 10): 2}


class Endless(io.RawIOBase):
    """A stream that repeats `filler` after `start`, and counts what it has given."""

    def __init__(self, start, filler):
        self.start, self.filler, self.given = start.encode(), filler, 0

    def read(self, size):
        part, self.start = self.start.ljust(size, self.filler), b""
        self.given += size
        return part


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr("mtaylor.space.limits.memory_limit", 2**26)


@pytest.mark.usefixtures("low_limit")
@pytest.mark.parametrize("start", [cosy({(1,): 1.0}), MADNG], ids=["table", "madng"])
def test_a_huge_text_is_refused_unread(start, tmp_path):
    with open(tmp_path / "huge.txt", "w+b") as file:
        file.write(start.encode())
        file.truncate(2**25)
        file.seek(0)
        with pytest.raises(mt.SizeError, match=r"too long.*set_memory_limit"):
            mt.load(file)
        assert file.tell() <= 2**20
    stream = Endless(start, b" ")
    with pytest.raises(mt.SizeError):
        mt.load(stream)
    assert stream.given < 2**23
    with pytest.raises(mt.SizeError):
        mt.io.from_dace(start.ljust(2**23))


@pytest.mark.usefixtures("low_limit")
@pytest.mark.parametrize(
    ("start", "filler", "message"),
    [(cosy({(1,): 1.0}).replace("1.0", "1.x"), b" ", "line 2"), (ZERO, b"\0", "only zero bytes")],
    ids=["row", "zeros"],
)
def test_early_damage_in_a_huge_text_ends_the_reading(start, filler, message):
    stream = Endless(start, filler)
    with pytest.raises(ValueError, match=message):
        mt.load(stream)
    assert stream.given <= 2**21
