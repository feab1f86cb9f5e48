"""Ties, batches, object arrays, sparse matrices and refusals in the array functions."""

import itertools
import math
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mtaylor as mt
from mtaylor.algebra.arrays.sparse import matmul

TIES = {
    "max": lambda x: np.max(x[:3]),
    "min": lambda x: np.min(x[1:]),
    "nanmax": lambda x: np.nanmax(x[:3]),
    "running max": np.maximum.accumulate,
    "sort": np.sort,
    "long sort": lambda x: np.sort(np.append(x, np.arange(300) + 0.5)),
    "argsort": np.argsort,
    "argmax": lambda x: np.argmax(x[:3]),
    "argmin": lambda x: np.argmin(x[1:]),
    "median": lambda x: np.median(x[:3]),
    "clip": lambda x: np.clip(x, 0, 2),
    "inner knot": lambda x: np.interp(x[1], [0, 1, 2, 3, 4, 5], [0, 1, 0, 1, 0, 1]),
    "first knot": lambda x: np.interp(x[1], [2, 3], [0, 1]),
    "last knot": lambda x: np.interp(x[1], [0, 2], [0, 1]),
    "one of many knots": lambda x: np.interp(x[1], np.arange(5000), np.arange(5000) % 2),
    "searchsorted": lambda x: np.searchsorted([0, 2, 5], x[1]),
    "digitize": lambda x: np.digitize(x[1], [5, 2, 0]),
    "mod": lambda x: x[1] % 2,
    "round": lambda x: np.round(x[0] / 4, 1),
    "astype": lambda x: x.astype(int),
    "floor": lambda x: math.floor(x[0]),
    "copysign": lambda x: np.copysign(1, x[1] - 2),
    "heaviside": lambda x: np.heaviside(x[1] - 2, 0.5),
    "angle": lambda x: np.angle(-1 + 1j * (x[1] - 2)),
    "any": lambda x: np.any(x[1] - 2),
    "array_equal": lambda x: np.array_equal(x[1], x[2]),
}


@pytest.mark.parametrize("name", TIES)
def test_a_tie_warns_and_keeps_numpys_value(name):
    point = np.array([1.0, 2.0, 2.0, 3.0])
    with pytest.warns(mt.BranchWarning):
        found = TIES[name](mt.variables(point, 2))
    np.testing.assert_allclose(getattr(found, "value", found), TIES[name](point))


def test_ties_that_do_not_reach_the_result_are_silent():
    x = mt.variables([1.0, 1.0, 2.0, 3.0, 0.0], 1)
    assert mt.allclose(x.max(), x[3]) and mt.allclose(x.min(), x[4]) and x.argmax() == 3
    assert mt.allclose(np.quantile(x, 0.75), x[2])
    assert mt.allclose(np.maximum.accumulate(x[[3, 2, 0, 1]]), x[3])
    assert mt.allclose(np.sort(x[[2, 0, 2]]), x[[0, 2, 2]])
    assert np.isclose(x[0], x[1]) and not np.array_equal(x[[0, 2]], x[[1, 3]])


@pytest.mark.parametrize("count", [*range(11), 17, 100, 300])
def test_sorting_carries_each_entrys_derivatives(count):
    if count <= 10:  # a network that sorts all zeros and ones sorts everything
        bits = np.array(list(itertools.product([0.0, 1.0], repeat=count)))
        assert (np.sort(np.array(bits, like=mt.variables(0, 1))).value == np.sort(bits)).all()
    values = np.random.default_rng(count).normal(size=count)
    found = np.sort(values + np.arange(count) * mt.variables(0, 1))
    assert (found.gradient()[:, 0] == np.argsort(values)).all()


@pytest.mark.parametrize(
    "line",
    [
        "np.sort(x)", "x.max() + x.min()", "np.median(x)", "np.clip(x, -1, 1)", "x % 0.7",
        "np.interp(x, [-1, 0, 0.5, 1], [2, 0, 1, 3])", "np.select([x > 1, x < 0], [x, -x])",
        "np.copysign(2, x)", "np.heaviside(x, 0.5)", "np.mean(x, where=x > x.mean())",
        "x.__setitem__(x < 0, 0) or x", "np.unwrap(3 * x)", "np.nan_to_num(x)",
    ],
)  # fmt: skip
def test_a_batch_stays_together(line):
    points, calls = np.random.default_rng(1).normal(size=(12, 5)), []

    def f(x):
        calls.append(x)
        return eval(line)

    found = mt.expand(f, points, 1, batch=True)
    assert len(calls) == 1
    np.testing.assert_allclose(found.value, [f(p.copy()) for p in points], atol=1e-14)


@pytest.mark.parametrize(
    "line",
    [
        "np.sort(x, 1)", "np.sort(x, 0)", "x.max(1)", "x.mean(0)", "x.std(1)", "np.cumsum(x, 1)",
        "np.einsum('pi,pj->pij', x, x)", "np.pad(x, 1)", "np.fft.rfft(x).imag", "np.median(x, 1)",
        "np.cross(x, x[::-1])", "np.triu(x)", "x.argmax(1) * x[:, 0]",
        "np.interp(x, [0, 1], [1, 3])", "np.fill_diagonal(x.T, 2) or x", "x.sort() or x",
    ],
)  # fmt: skip
def test_batched_variables_act_as_an_ordinary_array(line):
    points = np.random.default_rng(2).normal(size=(16, 3))
    packed = mt.variables(points, 2, names=["a", "b", "c"], batch=True)
    plain = np.stack([mt.variables(p, 2, names=["a", "b", "c"]) for p in points])
    assert mt.allclose(*(eval(line, {"np": np, "x": x}) for x in (packed, plain)))


@pytest.mark.parametrize(
    "line",
    [
        "np.sum(x)", "np.prod(x)", "np.mean(x)", "np.var(x)", "np.std(x, ddof=1)", "np.max(x)",
        "np.average(x, weights=[1, 2, 3])", "np.median(x)", "np.sort(x)", "np.cumsum(x)",
        "np.diff(x)", "np.trapezoid(x)", "np.dot(x, x)", "np.outer(x, x)", "np.cross(x, x[::-1])",
        "np.einsum('i,i', x, x)", "np.kron(x, x)", "np.convolve(x, x)", "np.polyval(x, 2)",
        "np.linalg.norm(x)", "np.clip(x, 0, 1)", "np.sin(x)", "np.arctan2(x, x[::-1])", "np.abs(x)",
        "np.deg2rad(x)", "np.degrees(x)", "np.floor(x)", "np.ceil(x)", "np.trunc(x)", "np.rint(x)",
        "np.mod(x, 1)", "np.fmod(x, 1)", "np.floor_divide(x, 1)", "np.sign(x)", "np.sinc(x)",
        "np.eye(3) @ x", "np.diag(x)", "np.argmin(x)", "np.round(x, 1)",
    ],
)  # fmt: skip
@pytest.mark.parametrize("container", [list, np.asarray])
def test_lists_and_object_arrays_work_as_arrays(line, container):
    x = mt.variables([0.31, -1.42, 2.23], 2)
    assert mt.allclose(*(eval(line, {"np": np, "x": given}) for given in (container(x), x)))


def test_scipys_own_rosenbrock_function_runs():
    point = np.array([1.3, 0.7, 0.8, 1.9])
    for method in ("direct", "directional"):
        t = mt.expand(scipy.optimize.rosen, point, 2, method=method)
        np.testing.assert_allclose(t.gradient(), scipy.optimize.rosen_der(point))
        np.testing.assert_allclose(t.hessian(), scipy.optimize.rosen_hess(point), atol=1e-10)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_the_jacobian_of_a_sparse_product_is_the_matrix(layout):
    random = np.random.default_rng(3)
    dense = random.normal(size=(12, 20)) * (
        random.random((12, 20)) < np.linspace(0, 1, 12)[:, None]
    )
    matrix, x = scipy.sparse.coo_array(dense).asformat(layout), mt.variables(np.ones(20), 1)
    for product in (matrix @ x, x @ matrix.T, matmul(matrix, list(x))):
        assert (product.gradient() == dense).all()


def test_sparse_products_of_other_shapes():
    x, matrix = mt.variables(np.arange(12.0).reshape(2, 3, 2), 1), np.arange(6.0).reshape(2, 3)
    sparse = scipy.sparse.csr_array(matrix)
    assert mt.allclose(sparse @ x, matrix @ x) and mt.allclose(x @ sparse, x @ matrix)
    assert mt.allclose(matmul(scipy.sparse.coo_array(matrix[1]), x[0]), matrix[1] @ x[0])
    assert (matmul(sparse, [1, 2, 3]) == matrix @ [1, 2, 3]).all()


def test_a_nan_reaches_only_the_entries_that_use_it():
    x = mt.variables([np.nan, 1.0, 2.0], 1)
    rows = scipy.sparse.csr_array([[1, 1, 1, 1], [0, 1, 1, 1]]) @ np.append(x, 1)
    for found, expected in [
        (rows, [np.nan, 4]),
        (np.convolve([1, 1, 1], x), np.convolve([1, 1, 1], x.value)),
        (np.triu(np.stack([x, x])), np.triu([x.value] * 2)),
        (np.interp([0.5, 1.5], [0, 1, 2], x), [np.nan, 1.5]),
        (np.interp(x + np.array([0, np.inf, -np.inf]), [0, 1], [3, 3]), [np.nan, 3, 3]),
    ]:
        np.testing.assert_array_equal(found.value, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble])
@pytest.mark.parametrize(
    "f", [np.mean, np.std, np.deg2rad, np.gradient, np.trapezoid, np.median, np.cumsum, np.fft.fft]
)
def test_precision_is_kept(f, dtype):
    point = np.array([1, 2, 4, 8, 5, 7], dtype) / 3
    found, expected = f(mt.variables(point, 1, dtype=dtype)), f(point)
    assert found.dtype == expected.dtype
    assert np.max(abs(found.value - expected)) <= 8 * np.finfo(dtype).eps * np.max(abs(expected))


def test_dtype_float_widens_but_does_not_narrow():
    for given, expected in [(np.float32, np.float64), (np.longdouble, np.longdouble)]:
        x = mt.variables([1, 2], 1, dtype=given)
        assert x.sum(dtype=float).dtype == np.zeros(2, float, like=x).dtype == expected


def test_results_are_new_arrays():
    x = mt.variables([1.5], 1)
    for f in (
        np.cumsum,
        np.sort,
        lambda a: np.clip(a, None, None),
        np.nan_to_num,
        np.diagflat,
        lambda a: a.astype(float),
    ):
        f(x)[...] = 0
    np.max(x[None], axis=0)[...] = 0
    assert x.value[0] == 1.5 and np.asarray(x, like=x) is x


@pytest.mark.parametrize(
    ("line", "error", "message"),
    [
        ("np.histogram(x)", TypeError, "numpy.histogram is not supported"),
        ("np.pad(x, 1, 'mean')", TypeError, "np.pad with mode='mean'"),
        ("np.pad(x, 1, 'reflect', reflect_type='odd')", TypeError, "reflect_type='odd'"),
        ("np.quantile(x, 0.5, weights=x)", TypeError, "np.quantile with weights="),
        ("np.quantile(x, x[0] / 9)", TypeError, "quantile level"),
        ("np.sort(x, order='a')", TypeError, "np.sort with order="),
        ("np.polyfit(x, x, 1, full=True)", TypeError, "np.polyfit with full="),
        ("np.matmul(x, x, axes=[0, 0, ()])", TypeError, "np.matmul with axes="),
        ("np.modf(x, out=(x, x))", TypeError, "np.modf with out="),
        ("np.sum(x, dtype=int)", TypeError, "drop its derivatives"),
        ("x.astype(np.float32)", TypeError, "cannot be narrowed to float32"),
        ("(1j * x).astype(float)", TypeError, "imaginary part"),
        ("np.add.at(np.zeros(3), [0, 0, 1], x)", TypeError, "like=t"),
        ("np.copyto(np.zeros(3), x)", TypeError, "like=t"),
        ("np.fft.rfft(1j * x)", TypeError, "needs real numbers"),
        ("x + S", TypeError, "mt.linalg.matmul"),
        ("np.dot(S, x)", TypeError, "mt.linalg.matmul"),
        ("S @ x[:2]", ValueError, "inner lengths differ"),
        ("np.max(x[:0])", ValueError, "initial="),
        ("np.median(x[:0])", ValueError, "no entries"),
        ("np.einsum('i,i', x, x[:2])", ValueError, "lengths 3 and 2"),
        ("np.einsum('ij', x)", ValueError, "2 subscripts for an array of 1"),
        ("np.einsum('i->j', x)", ValueError, "from an input"),
        ("np.einsum('i,i', x)", ValueError, "for 2 arrays"),
        ("np.einsum('...->', x)", ValueError, "needs '...'"),
        ("np.einsum('1', x)", ValueError, "must be letters"),
        ("np.vecdot(x, x[:1])", ValueError, "one length"),
        ("np.tensordot(x, x[:2], 1)", ValueError, "lengths differ"),
        ("np.cross(x, x[:1])", ValueError, "length 2 or 3"),
        ("np.interp(x, [0, 1], [1])", ValueError, "one length"),
        ("np.gradient(x[:1])", ValueError, "at least 2 samples"),
        ("np.average(x, weights=[1])", ValueError, "weights need"),
        ("np.convolve(x, x, 'half')", ValueError, "mode must be"),
        ("np.fft.fft(x, norm='unit')", ValueError, "norm='unit'"),
        ("x.item()", ValueError, "needs an index"),
    ],
)
def test_refusals_say_why_and_change_nothing(line, error, message):
    x = mt.variables([1.0, 2.0, 3.0], 1)
    with pytest.raises(error, match=message) as raised:
        eval(line, {"np": np, "x": x, "S": scipy.sparse.eye_array(3).tocsr()})
    assert isinstance(raised.value, mt.MTaylorError)
    assert (x.gradient() == np.eye(3)).all()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("np.mean(x)", "7/9"), ("np.var(x)", "14/81"), ("np.median(x[1:])", "1"),
        ("np.percentile(x, 10)", "2/5"), ("np.interp(x[0], [0, 3], [0, 1])", "1/9"),
        ("np.gradient(x, [0, 1, 3])[1]", "1/3"), ("np.trapezoid(x)", "3/2"),
        ("np.linspace(x[0], 1, 4)[1]", "5/9"), ("np.round(x[0], 1)", "3/10"), ("x[2] % 1", "1/3"),
        ("np.cov(x, [0, 0, 1])[0, 1]", "5/18"), ("np.average(x, weights=[1, 1, 5])", "23/21"),
        ("np.polyint(x)[0]", "1/9"), ("np.fmax(x, 1).max()", "4/3"), ("np.nansum(x)", "7/3"),
    ],
)  # fmt: skip
def test_fractions_stay_exact(line, expected):
    x = mt.variables([Fraction(k, 3) for k in (1, 2, 4)], 1, dtype=object)
    assert eval(line, {"np": np, "x": x}).value == Fraction(expected)


def test_mpmath_numbers_keep_their_type_and_nan_its_place():
    x = mt.variables([3, 1, 2], 1, dtype=mp.mpf)
    assert abs(np.deg2rad(60 * x[0]).value - mp.pi) < 1e-45
    assert abs(abs(x[0] + 4j).gradient()[0] - mp.mpf(3) / 5) < 1e-45
    z = np.insert(x, 1, np.nan)
    assert np.argsort(z).tolist() == [2, 3, 0, 1] and np.argmax(z) == 1 and np.nanargmax(z) == 0


def test_real_and_imaginary_parts_can_be_assigned():
    def f(x):
        z, y = x * (1 + 2j), x.copy()
        view = z[1:]
        view.real = x[0] * x[1]
        z.imag += [x[2], 1, 2]
        y.real = 3 * x
        return np.concatenate([z.real, z.imag, y])

    point = np.array([1.0, 2.0, 3.0])
    t = mt.expand(f, point, 2)
    assert t(point).tolist() == f(2 * point).tolist() == mt.trace(f, point)(2 * point).tolist()
    with pytest.raises(mt.MTaylorError, match="no imaginary part to set"):
        t.imag = 1
    with pytest.raises(mt.MTaylorError, match="would drop its imaginary part"):
        (t * 1j).real = 1j


def test_numbers_passed_one_by_one_get_the_tuple_form():
    t = mt.variables([1.0, 2.0], 2)
    for name, call in (("t", t), ("t.derivative", t.derivative), ("t.coefficient", t.coefficient)):
        with pytest.raises(TypeError, match=rf"write {name}\(\(1, 2\)\)"):
            call(1, 2)


@pytest.mark.parametrize(
    "line",
    [
        "np.interp(x, [0, 9], np.uint8([200, 100]))", "np.interp(x, [0, 9], [True, False])",
        "np.interp(x, np.float32([0.1, 7]), np.float32([0.1, 0.9]))",
        "np.gradient(x, np.uint8([5, 3, 0]))", "np.gradient(x, np.int8(100))",
        "np.polyfit(np.int16([100, 200, 400]), x, 2)", "np.logspace(*np.uint8([3, 1]), 3, base=x)",
        "np.einsum('i,i,j', [True] * 5, [True] * 5, x)",
        "np.einsum('i,i,i', *[np.uint8([200, 3, 1])] * 2, x)",
        "np.average(x, weights=np.float32([0.1, 0.7, 3]))",
        "np.cov(x, fweights=np.uint8([200, 3, 4]), aweights=np.uint8([2, 2, 1]))",
        "np.linalg.lstsq(np.float32([[1, 0.3], [0.2, 0.9], [0.5, 0.1]]), x)[0]",
        "np.round(x * 1.234e-19, np.int64(20))",
        "np.add.reduceat(np.resize(x, 300), np.uint8([255, 255]))",
    ],
)  # fmt: skip
def test_plain_operands_of_narrow_types_neither_wrap_nor_round(line):
    point = np.array([1.0, 2.0, 5.0])
    found, expected = (eval(line, {"np": np, "x": x}) for x in (mt.variables(point, 1), point))
    np.testing.assert_allclose(found.value, expected, 1e-13)
