"""The interface of the number type."""

import copy
import math
import pickle

import numpy as np
import pytest
from oracle import compiled_only, random_taylor
from pytest import approx

import mtaylor as mt


@pytest.fixture
def f():
    x, y = mt.variables([1.0, 2.0], 4, names=["x", "y"])
    return x**3 * y + y**2


def test_reading_coefficients(f):
    assert (f.value, f.order, f.shape, f.dtype, f.space.names) == (6, 4, (), float, ("x", "y"))
    assert f.coefficients[:6].tolist() == [6, 6, 5, 6, 3, 1]
    assert f.coefficient((3, 1)) == f.coefficient(x=3, y=1) == f.coefficient(index=[3, 1]) == 1
    assert f.derivative(np.array([3, 0])) == f.derivative(x=3) == 12
    assert f.gradient().tolist() == [6, 5]
    assert f.hessian().tolist() == [[12, 3], [3, 2]]
    assert f.tensor(3).tolist() == [[[12, 6], [6, 0]], [[6, 0], [0, 0]]]
    assert f.tensor(0) == 6
    f.coefficients[0] = 99
    assert f.value == 6


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda f: f.derivative(1), "each of the 2 variables"),
        (lambda f: f.derivative((1, 1, 1)), "each of the 2 variables"),
        (lambda f: f.derivative((1, -1)), "0 or more"),
        (lambda f: f.derivative((1, 0.5)), "integer"),
        (lambda f: f.derivative(z=1), "No variable is named 'z'"),
        (lambda f: f.derivative((1, 0), x=1), "not both"),
        (lambda f: f.derivative(), "Give an index"),
        (lambda f: f.diff(2), "no variable 2"),
        (lambda f: f([1, 2, 3]), "last axis of length 2"),
        (lambda f: f.from_coefficients(f.space, [1, 2]), "has 15 coefficients"),
        (lambda f: f + np.array(["a"]), "numeric"),
        (lambda f: f * np.ones(2) + np.ones(3), r"\(2,\) and \(3,\)"),
        (lambda f: f * np.ma.array([1.0], mask=[True]), "mask"),
        (lambda f: np.eye(2).view(np.matrix) * np.full((2, 2), f, like=f), "write @"),
        (lambda f: mt.allclose(f * np.ones(2), np.ones(3)), r"\(2,\) and \(3,\)"),
        (lambda f: mt.Taylor(), "mt.variables"),
    ],
)
def test_bad_input(f, read, message):
    with pytest.raises(mt.MTaylorError, match=message):
        read(f)


def test_evaluation(f):
    assert f([0.5, -1]) == 1.5**3 + 1
    both = np.stack([f, 2 * f])
    assert both(np.array([[0, 0], [1, 1], [1j, 0]])).tolist() == [[6, 12], [33, 66], [4j, 8j]]
    assert np.exp(mt.variables(0, 20))(1) == approx(math.e)


def test_variables_have_the_shape_of_the_point():
    x = mt.variables(np.arange(6).reshape(2, 3), 1)
    assert (x.shape, x.ndim, x.size, len(x), x.dtype) == ((2, 3), 2, 6, 2, float)
    assert x.gradient().reshape(6, 6).tolist() == np.eye(6).tolist()
    assert [row.value.tolist() for row in x] == [[0, 1, 2], [3, 4, 5]]
    assert mt.variables(2, 0).coefficients.tolist() == [2]
    assert mt.variables([1j, 2], 1).dtype == mt.variables(1, 1, dtype=complex).dtype == complex
    assert not np.iterable(x[0, 0])


@pytest.mark.parametrize(
    "operation",
    [
        lambda a: a[1],
        lambda a: a[::-1, None, ..., 1:],
        lambda a: a[[0, 0], [2, 1]],
        lambda a: a[np.array([[True, False, True], [False, False, True]])],
        lambda a: a[:0] * 2 + a[0],
        lambda a: a.T.reshape(-1),
        lambda a: a - np.arange(2)[:, None] * a[0],
        lambda a: a.sum(),
        lambda a: np.sum(a, axis=0, keepdims=True),
        lambda a: np.add.reduce(a, axis=-1),
        lambda a: a[:, :0].sum(axis=1),
        lambda a: a @ np.arange(6).reshape(3, 2),
        lambda a: [1, 2] @ a,
        lambda a: np.ones((4, 1, 2)) @ a,
        lambda a: np.dot(a, np.arange(24.0).reshape(2, 3, 4)),
        lambda a: np.diff(a, 2, append=a),
        lambda a: np.where([True, False, True], a, -a[0]),
        lambda a: np.concatenate([a, a[:1]]),
    ],
)
def test_linear_operations_act_on_each_coefficient_as_on_an_ndarray(operation):
    a = random_taylor(mt.Space(2, 2), (2, 3))
    expected = np.stack([operation(c) for c in np.moveaxis(a.coefficients, -1, 0)], axis=-1)
    found = operation(a)
    assert found.shape == expected.shape[:-1]
    assert found.coefficients.tolist() == expected.tolist()


def test_prod_and_matmul():
    a = random_taylor(mt.Space(2, 3), (3, 3))
    assert mt.allclose(a.prod(axis=0), a[0] * a[1] * a[2])
    assert mt.allclose(np.prod(a[:0]), 1)
    assert mt.allclose((a @ a)[1, 2], sum(a[1, k] * a[k, 2] for k in range(3)))
    with pytest.raises(ValueError, match="inner lengths"):
        a @ a[:1]


def test_views_see_assignments_even_in_new_variables():
    x, p = mt.variables([1.0, 2.0, 3.0], 2), mt.variables(5.0, 1)
    view, before = x[1:], x.copy()
    view[0] = p
    view *= 2
    assert x.value.tolist() == [1, 10, 6]
    assert x.space == view.space == x[0].space == (before + p).space
    assert before.value.tolist() == [1, 2, 3]
    for same in (+before, before**1, np.conj(before), before.truncate(2), before[None].prod(0)):
        same[0] = 0
    assert before.value.tolist() == [1, 2, 3]


def test_a_failed_assignment_changes_nothing():
    x = mt.variables([1.0, 2.0], 3, names="a b")
    with pytest.raises(IndexError):
        x[5] = mt.variables([0, 0], 1, names="a b")[0]
    with pytest.raises(TypeError, match="imaginary"):
        x[0] = 1j * x[1]
    assert (x.order, x.dtype) == (3, float)


def test_whole_numbers_are_pythons():
    x = mt.variables(1.0, 0)
    assert (math.floor(x * 1e30), round(x * -1e30)) == (int(1e30), -int(1e30))
    with pytest.raises(ValueError, match="NaN"):
        math.ceil(x * np.nan)


def test_in_place_operators_replace_a_scalar():
    x = total = mt.variables(1.0, 1)
    total += 1
    assert (x.value, total.value) == (1, 2)


@compiled_only
def test_a_scalar_can_gain_axes(f):
    assert f[None].shape == f[..., None].shape == (1,)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda t: pickle.loads(pickle.dumps(t))]
)
def test_copies_are_exact_and_independent(clone):
    x = mt.variables([1.0, 2j], 3, caps=[1, 2]) * mt.variables(0.3, 2, names="p")
    for t in (np.sin(x), x[0], x[:0], mt.variables(np.ones((20, 2)), 2, batch=True)):
        twin = clone(t)
        assert (twin.space, twin.dtype, twin.shape) == (t.space, t.dtype, t.shape)
        assert twin.coefficients.tobytes() == t.coefficients.tobytes()
    clone(x)[0] = 0
    assert x[0].value == 0.3


def test_text():
    x, y = mt.variables([1.0, 0.0], 2, names=["x", "y_max"])
    assert repr(2 * x * y - x * x) == "Taylor(-1 - 2*x + 2*y_max - x**2 + 2*x*y_max, order=2)"
    assert f"{x / 3:.2f}" == "0.33 + 0.33*x"
    assert repr(np.stack([x, 0 * y])) == "Taylor([1 + x,\n        0], order=2)"
    assert (
        1e-9 * y * y
    )._repr_latex_() == r"$1 \cdot 10^{-9}\,\mathrm{y\_max}^{2} + \mathcal{O}(3)$"
    assert len(repr(np.exp(mt.variables(np.zeros(200), 2)))) < 1000
    assert str(np.exp(x + mt.variables(0, 40))).endswith(" + ...")


def test_allclose_sees_every_coefficient(f):
    changed = f.coefficients
    changed[-1] += 1e-6
    changed = mt.Taylor.from_coefficients(f.space, changed)
    assert not mt.allclose(f, changed)
    assert mt.allclose(f, changed, atol=1e-5)
    assert mt.allclose(f.truncate(3), changed)
    assert not mt.allclose(f, f.value)
    assert not mt.allclose(f * np.nan, f * np.nan)
    assert not mt.allclose(f, f + np.inf)
