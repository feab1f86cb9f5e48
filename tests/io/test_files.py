"""`mt.save`, `mt.load` and pickles."""

import io
import itertools
import json
import os
import pickle
import pickletools
import stat
import zipfile
from fractions import Fraction
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import random_taylor, terms

import mtaylor as mt

DATA = Path(__file__).parents[1] / "data"


def saved(t):
    file = io.BytesIO()
    mt.save(file, t)
    return file.getvalue()


def loaded(data):
    return mt.load(io.BytesIO(data))


COPIERS = pytest.mark.parametrize(
    "copy", [lambda t: loaded(saved(t)), lambda t: pickle.loads(pickle.dumps(t))]
)


def sample():
    x, y = mt.variables([1.0, 2.0], 3, names="x y")
    return np.stack([x * y, x * x, x._constants(5)])


def altered(header=(), save=np.savez, **arrays):
    parts = dict(np.load(io.BytesIO(saved(sample()))))
    parts["header"] = json.dumps(json.loads(str(parts["header"])) | dict(header))
    file = io.BytesIO()
    save(file, **{name: a for name, a in (parts | arrays).items() if a is not None})
    return file.getvalue()


@COPIERS
@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (2, 0)])
@pytest.mark.parametrize(
    "space",
    [
        mt.Space(2, 0),
        mt.Space(3, 4, names=["θ", 'a "b"\0', "\ud800"], caps=[1, 0, 3]),
        mt.Space(2, 2) * mt.variables([0, 0], 3).space,
    ],
)
def test_spaces_and_shapes(copy, space, shape):
    t = random_taylor(space, shape)
    back = copy(t)
    assert (back.space, back.shape, back.space.names) == (space, shape, space.names)
    assert np.array_equal(back.coefficients, t.coefficients)


@COPIERS
@pytest.mark.parametrize("dtype", ["f", "d", "g", "F", "D", "G"])
def test_every_bit(copy, dtype):
    real = np.finfo(dtype)
    parts = np.array([-0.0, 0.0, np.inf, real.smallest_subnormal, 1, np.nan] * 2, real.dtype)
    parts[4] += real.eps
    parts.view(np.uint8)[5 * parts.itemsize + 1] = 0x5A  # a payload in the NaN
    numbers = parts.view(dtype)
    back = copy(mt.Taylor.from_coefficients(mt.Space(1, len(numbers) - 1), numbers))
    used = 10 if real.nmant == 63 else None
    found, expected = (
        a.view(np.uint8).reshape(12, -1)[:, :used] for a in (back.coefficients, parts)
    )
    assert back.dtype == dtype and np.array_equal(found, expected)


@COPIERS
def test_exact_numbers(copy):
    space = mt.Space(1, 4)
    fractions = [Fraction(-1, 3), Fraction(7**6000, 11), Fraction(0), -np.inf, Fraction(2)]
    back = copy(mt.Taylor.from_coefficients(space, fractions))
    assert back.coefficients.tolist() == fractions and type(back.value) is Fraction
    numbers = [-mp.pi * 1, mp.mpc(mp.e, -mp.inf), mp.mpf(0), mp.inf, mp.mpf("1e-99999")]
    t = mt.Taylor.from_coefficients(space, numbers)
    with mp.workdps(5):
        back = copy(t)
    assert back.coefficients.tolist() == numbers
    assert isinstance(np.zeros_like(back).value, mp.mpf)


@COPIERS
def test_unnamed_variables_stay_themselves(copy):
    x, other = mt.variables(1.0, 2), mt.variables(1.0, 2)
    assert terms(copy(x * x) - copy(x) * x) == {(0,): 0, (1,): 0, (2,): 0}
    assert (copy(x) + other).space.n == 2


def test_sparse_polynomials_stay_small():
    x = mt.variables(np.arange(1000.0), 2)
    data = saved(x[1:] * x[:-1])
    assert len(data) < 300_000  # dense, it would be 4 GB
    assert loaded(data)[500].gradient()[500:502].tolist() == [501, 500]


def test_a_batch_is_saved_but_not_from_inside():
    x = mt.variables(np.arange(40.0).reshape(20, 2), 2, batch=True)
    assert mt.allclose(loaded(saved(x * x)), x * x, 0, 0)
    with pytest.raises(TypeError, match="cannot be saved"):
        mt.expand(saved, [1.0, 2.0], 1, batch=True)


def test_files_of_the_first_release():
    x, y = mt.variables([1.0, 2.0], 3, names="x y")
    expected = np.stack([x * y, x * x, 0 * x + 5])
    with open(DATA / "version1.pickle", "rb") as file:
        plain, product, exact = pickle.load(file)
    for t in (plain, mt.load(DATA / "version1.npz")):
        assert t.space == x.space and mt.allclose(t, expected, 0, 0)
    for t in (product, mt.load(DATA / "version1_product.npz")):
        assert (t.space.names, t.space.caps, t.dtype) == (("a", "b", "x2"), (1, 2, 1), complex)
        assert {k: c for k, c in terms(t).items() if c} == {(1, 1, 0): 2, (1, 1, 1): 1j}
    for t in (exact, mt.load(DATA / "version1_fractions.npz")):
        assert t.coefficients.tolist() == [Fraction(1, 3), Fraction(-1, 9), Fraction(1, 27)]


def test_the_format_is_as_documented():
    parts = np.load(io.BytesIO(saved(sample())), allow_pickle=False)
    assert json.loads(str(parts["header"])) == {
        "format": "mtaylor",
        "version": 1,
        "variables": ["x", "y"],
        "limits": [[[0, 1], 3]],
        "shape": [3],
        "dtype": "float64",
        "precision": 53,
    }
    assert [parts[name].tolist() for name in ("degrees", "widths", "supports", "coefficients")] == [
        [2, 2, 0],
        [2, 1, 0],
        [0, 1, 0],
        [2, 2, 1, 0, 1, 0, 1, 2, 1, 5],
    ]


def read_by_the_manual(data):
    """The terms of each polynomial, by a reader that knows only docs/file-format.md."""
    parts = np.load(io.BytesIO(data))
    header = json.loads(parts["header"].item())
    supports, numbers = iter(parts["supports"].tolist()), iter(parts["coefficients"].tolist())
    for degree, width in zip(parts["degrees"], parts["widths"], strict=True):
        support = [next(supports) for _ in range(width)]
        assert width == 0 if degree == 0 else len(header["limits"]) == 1 or width == 3
        found = {}
        for d in range(degree + 1):
            for word in itertools.combinations_with_replacement(support, d):
                if all(sum(v in group for v in word) <= bound for group, bound in header["limits"]):
                    found[tuple(map(word.count, range(3)))] = next(numbers)
        yield {powers: c for powers, c in found.items() if c}
    assert not [*supports, *numbers]


@pytest.mark.parametrize("caps", [None, [1, 3, 0], [9, 9, 9]])
def test_the_manual_is_enough_to_read_a_file(caps):
    x, y, z = v = mt.variables([1.0, 2.0, 3.0], 3, caps=caps)
    t = np.stack([x, z, x * z, y - y, y**0, np.exp(y), np.sin(v.sum()), v.prod()])
    for u in (t, t.truncate(0), t.diff(1), t.integrate(0)):
        expected = [{powers: c for powers, c in terms(entry).items() if c} for entry in u]
        assert list(read_by_the_manual(saved(u))) == expected
        assert mt.allclose(loaded(saved(u)), u, 0, 0)


def test_the_words_of_exact_numbers_are_as_documented():
    for numbers, words in [
        ([Fraction(-26, 17), Fraction(0), -np.inf], b"-1a/11 0/1 -inf"),
        ([mp.ldexp(-27, -16), mp.mpc(2, 0.75), mp.nan], b"-1bp-10 1p1,3p-2 nan"),
    ]:
        data = saved(mt.Taylor.from_coefficients(mt.Space(1, 2), numbers))
        assert np.load(io.BytesIO(data))["coefficients"].tobytes() == words


@pytest.mark.parametrize("dtype", [float, np.longdouble, Fraction, mp.mpf])
def test_pickles_name_nothing_private(dtype):
    x = mt.variables([1, 2], 2, dtype=dtype, caps=[1, 2])
    data = pickle.dumps(x * x, protocol=2)
    named = {text for op, text, _ in pickletools.genops(data) if op.name == "GLOBAL"}
    others = {name for name in named if not name.startswith(("numpy", "_codecs", "__builtin__"))}
    assert others == {"mtaylor _restore_taylor", "mtaylor _restore_space"}


def test_paths(tmp_path):
    path, link = tmp_path / "no suffix", tmp_path / "link"
    mt.save(str(path), list(sample()))
    assert os.listdir(tmp_path) == ["no suffix"]
    if os.name == "posix":
        path.chmod(0o600)
        link.symlink_to(path)
        mt.save(link, sample()[0])
        assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600
        assert mt.load(path).shape == ()
    with pytest.raises(FileNotFoundError, match=r"absent.t\.npz|absent..t\.npz"):
        mt.save(tmp_path / "absent" / "t.npz", sample())
    with pytest.raises(TypeError, match=r"mt.save\(path, t\) needs a path"):
        mt.save(sample(), path)
    with pytest.raises(TypeError, match="writes a Taylor; got ndarray"):
        mt.save(path, np.ones(2))
    with pytest.raises(TypeError, match='"wb"'):
        mt.save(io.StringIO(), sample())


@pytest.mark.parametrize("error", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch, error):
    def fail(file, **arrays):
        file.write(b"PK half")
        raise error

    mt.save(tmp_path / "t.npz", sample())
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(type(error)):
        mt.save(tmp_path / "t.npz", sample()[0])
    assert os.listdir(tmp_path) == ["t.npz"]
    assert mt.allclose(mt.load(tmp_path / "t.npz"), sample())


def test_compressed_and_big_endian_files_load():
    swapped = np.load(io.BytesIO(saved(sample())))["coefficients"].astype(">f8")
    assert mt.allclose(loaded(altered(save=np.savez_compressed, coefficients=swapped)), sample())


ENTANGLED = [[[i, j], 3] for i in range(40) for j in range(i + 1, 40)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": {"version": 2}}, "format version 2.*upgrade"),
        ({"header": {"format": "other"}}, "did not write"),
        ({"header": {"shape": [10**12]}}, "shape is not the size"),
        ({"header": {"shape": [-3, -1]}}, "shape is malformed"),
        ({"header": {"limits": [[[0, 1], 10**30]]}}, "absurd size"),
        ({"header": {"limits": [[[0], 10**9], [[1], 1]]}}, "absurd size"),
        ({"header": {"limits": [[[0, 1], 10**6]]}}, "N = 500001500001"),
        ({"header": {"variables": [f"v{i}" for i in range(40)], "limits": ENTANGLED}}, "absurd"),
        ({"header": {"limits": [[[0], 3]]}}, "limits miss"),
        ({"header": {"variables": ["x", "x"]}}, "repeated"),
        ({"header": {"variables": 3}}, "damaged"),
        ({"header": {"dtype": "V8"}}, "unknown"),
        ({"header": {"dtype": "longdouble", "precision": 200}}, "have 200 bits"),
        ({"degrees": [2, 4, 0]}, "does not fit"),
        ({"widths": None}, "no array 'widths'"),
        ({"supports": [1, 0, 0]}, "variables that its space lacks"),
        ({"supports": [0, 2, 0]}, "variables that its space lacks"),
        ({"coefficients": np.ones(9)}, "wrong number"),
        ({"coefficients": np.ones(10, np.float32)}, "wrong type"),
        ({"coefficients": np.ones(10, object)}, "wrong type"),
    ],
)
def test_bad_files_are_refused(change, message):
    with pytest.raises(mt.MTaylorError, match=message):
        loaded(altered(**change))


def test_a_declared_size_is_not_believed():
    array, file = io.BytesIO(), io.BytesIO(altered(coefficients=None))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(array, header)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("coefficients.npy", array.getvalue())
    with pytest.raises(ValueError, match=r"declares shape \(1000000000000,\)"):
        loaded(file.getvalue())


def test_foreign_files(tmp_path):
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    with pytest.raises(ValueError, match=r"arrays\.npz.*did not write"):
        mt.load(tmp_path / "arrays.npz")
    for data in (pickle.dumps(sample()), b"x,y\n1,2\n", bytes(2**21)):
        with pytest.raises(ValueError, match=r"neither a file of mt\.save nor DACE text"):
            loaded(data)


def test_a_stream_that_was_saved_to_twice_does_not_pass_for_the_first():
    file = io.BytesIO(b"title")
    for t in (sample(), 2 * sample()):
        position = file.seek(0, os.SEEK_END)
        mt.save(file, t)
    file.seek(5)
    with pytest.raises(ValueError, match="more than once"):
        mt.load(file)
    file.seek(position)
    assert mt.allclose(mt.load(file), 2 * sample())
    with pytest.raises(ValueError, match='mode "rb"'):
        mt.load(io.TextIOWrapper(io.BytesIO(saved(sample())), "utf-8"))


def test_a_truncated_file_is_refused():
    data = saved(sample())
    for length in range(0, len(data), 23):
        with pytest.raises(mt.MTaylorError, match=r"cut short|empty"):
            loaded(data[:length])


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(1, 255))
def test_a_changed_byte_is_harmless_or_refused(place, flip):
    data = bytearray((DATA / "version1.npz").read_bytes())
    data[place % len(data)] ^= flip
    try:
        back = loaded(data)
    except mt.MTaylorError:
        return
    assert back.space == sample().space and mt.allclose(back, sample(), 0, 0)
