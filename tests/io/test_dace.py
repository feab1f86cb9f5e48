"""The DACE text format."""

import io
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import terms

import mtaylor as mt

TEXT = """\
     I  COEFFICIENT              ORDER EXPONENTS
     1    4.7942553860420301e-01   0   0  0
     2    1.7551651237807455e+00   1   0  1
     3    8.7758256189037276e-01   1   1  0
------------------------------------------------"""
ZERO = "        ALL COEFFICIENTS ZERO\n" + "-" * 48
VECTOR = f"[[[ 2 vector\n{TEXT}\n{ZERO}\n]]]\n"
VALUES = [0.47942553860420301, 0.87758256189037276, 1.7551651237807455]


def test_the_known_case():
    t = mt.io.from_dace(TEXT)
    assert t.space == mt.Space(2, 1) and t.coefficients.tolist() == VALUES
    assert np.allclose(VALUES, [math.sin(0.5), math.cos(0.5), 2 * math.cos(0.5)])
    assert mt.io.to_dace(t) == TEXT and mt.io.to_dace(0 * t) == ZERO
    assert mt.io.from_dace(VECTOR).coefficients.tolist() == [VALUES, [0, 0, 0]]


def test_order_and_names():
    assert mt.io.from_dace(TEXT, 2).coefficients.tolist() == [*VALUES, 0, 0, 0]
    assert mt.io.from_dace(TEXT, 0).coefficients.tolist() == VALUES[:1]
    assert mt.io.from_dace(TEXT, names="x y").derivative(y=1) == VALUES[2]
    assert mt.io.from_dace(ZERO).space == mt.Space(1, 0)
    for names in ("a b", np.array(["a", "b"])):
        assert mt.io.from_dace(ZERO, 3, names=names).space == mt.Space(2, 3, names="a b")
    assert mt.io.from_dace(mt.io.to_dace(mt.variables([1], 1)[:0])).shape == (0,)


@pytest.mark.parametrize(
    "data",
    [
        VECTOR.replace("\n", "\r\n").encode("utf-8-sig"),
        VECTOR.replace("\n", "\r").encode(),
        *(VECTOR.encode(e) for e in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        VECTOR.replace("  ", "\t").replace("\n", " \n\n").encode(),
        VECTOR.replace(" ", "\xa0").replace("e-", "e\u2212").encode(),
        VECTOR.replace("e-", "D-").replace("e+", "d+").encode(),
        VECTOR.replace("EXPONENTS", "EXPONENTS (x, ζ)").replace("\n", "\x1b[0m\n\x1b[32m").encode(),
        VECTOR.replace("e-01", "-001").encode(),
        VECTOR.replace(".", ",").lower().encode(),
        f"Résultat 3\n----------\n20 12 20 26\n{VECTOR}Done.\n\x1a".encode("cp1252"),
    ],
    ids=lambda data: f"{len(data)} bytes",
)
def test_files_as_people_save_them(data, tmp_path):
    (tmp_path / "map.txt").write_bytes(data)
    for t in (mt.load(tmp_path / "map.txt"), mt.io.from_dace(data)):
        assert t.coefficients.tolist() == [VALUES, [0, 0, 0]]


def test_a_long_text_loads():
    assert mt.load(io.StringIO(VECTOR.replace("\n", " " * 2**17 + "\n"))).shape == (2,)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.7551", "1.75x1", "line 4.*expected a row number"),
        ("     2    1.7551651237807455e+00   1   0  1\n", "", "line 4.*should be row 2"),
        ("1   0  1", "1   0  2", "line 4.*do not add up"),
        ("1   0  1", "1   1", "line 4.*earlier rows have 2 exponents"),
        ("1   0  1", "1   1  0", "line 5.*same exponents"),
        ("1   0  1", "1   2 -1", "line 4"),
        ("1   0  1", "999999999 0 999999999", "line 4"),
        ("e+00", "e+999", "line 4.*too large"),
        ("COEFFICIENT ", "COEFF ", "line 2.*expected the header"),
        ("2 vector", "3 vector", "line 9.*2 entries, not 3"),
        ("2 vector", "1x2 matrix:", "line 1.*only vectors"),
        ("]]]", "", r"cut short after line 8.*\]\]\]"),
        ("[[[ 2 vector", "", "line 7.*more follows"),
        ("ZERO\n", "ZERO\n1 1.0 0 0 0\n", "line 8.*after a zero"),
    ],
)
def test_damage_is_named_by_its_line(old, new, message):
    with pytest.raises(ValueError, match=message):
        mt.load(io.BytesIO(VECTOR.replace(old, new).replace("\n", "\r\n").encode()))


def test_what_the_format_cannot_hold():
    x = mt.variables([1.0, 2.0], 2)
    for call, message in [
        (lambda: mt.io.to_dace(x[None]), "a number or a vector"),
        (lambda: mt.io.to_dace(1j * x), "real numbers"),
        (lambda: mt.io.to_dace(mt.variables([0, 0], 3, caps=[1, 3])), r"t.truncate\(1\)"),
        (lambda: mt.io.from_dace("map.txt"), "use mt.load"),
        (lambda: mt.io.from_dace(x), "must be a str or bytes"),
        (lambda: mt.io.from_dace(TEXT, -1), "0 or more"),
        (lambda: mt.io.from_dace(TEXT, 10**6), "coefficients for each polynomial"),
    ]:
        with pytest.raises(mt.MTaylorError, match=message):
            call()


@given(st.integers(1, 4), st.integers(0, 3), st.sampled_from([(), (1,), (3,)]), st.data())
def test_any_polynomial_comes_back(n, order, shape, data):
    space, table = mt.Space(n, order), np.zeros(math.prod(shape) * math.comb(n + order, n))
    for place, value in data.draw(
        st.dictionaries(st.integers(0, len(table) - 1), st.floats())
    ).items():
        table[place] = value
    t = mt.Taylor.from_coefficients(space, table.reshape(*shape, -1))
    back = mt.io.from_dace(mt.io.to_dace(t), order, names=space.names)
    assert np.array_equal(back.coefficients, t.coefficients, equal_nan=True)


@settings(max_examples=100)
@given(
    st.integers(0, len(VECTOR)), st.integers(0, 60), st.text("0123456789 .e-+\n[]xé\0", max_size=4)
)
def test_edited_text_is_read_or_refused_clearly(start, length, inserted):
    text = VECTOR[:start] + inserted + VECTOR[start + length :]
    try:
        t = mt.io.from_dace(text)
    except ValueError as error:
        assert isinstance(error, mt.MTaylorError) and "line" in str(error)
    else:
        assert t.shape == (2,) and not t[1].coefficients.any()


def test_a_text_that_is_cut_short_is_refused():
    for length in range(TEXT.index("---") + 3):
        with pytest.raises(mt.MTaylorError):
            mt.io.from_dace(TEXT[:length])


@pytest.mark.parametrize(("n", "order"), [(1, 60), (2, 5), (3, 4), (6, 3), (7, 2)])
def test_both_ways_with_daceypy(n, order):
    daceypy = pytest.importorskip("daceypy")
    daceypy.DA.init(order, n)
    daceypy.DA.setEps(0)
    u = sum(daceypy.DA(i + 1) / (i + 2) for i in range(n))
    theirs = daceypy.array([(0.5 + u).sin(), daceypy.DA(0.0), daceypy.DA(n) * -1e-120])
    ours = mt.io.from_dace(str(theirs))
    assert ours.space == mt.Space(n, order) and mt.io.to_dace(ours) == str(theirs)
    x = mt.variables(np.zeros(n), order, names=ours.space.names)
    expected = np.sin(0.5 + x @ (1 / np.arange(2, n + 2)))
    assert mt.allclose(ours[0], expected, 1e-12, 0)
    read = daceypy.DA(mt.io.to_dace(expected))
    assert all(read.getCoefficient(list(p)) == c for p, c in terms(expected).items())
