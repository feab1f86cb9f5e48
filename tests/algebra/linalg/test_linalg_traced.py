"""np.linalg in recorded functions, replayed at another point and compared with the expansion."""

import numpy as np
import pytest
import scipy.linalg
from matrices import CASES, assert_close, family, flattened, la, rotated

import mtaylor as mt

RECORDED, POINT = np.array([0.3, 0.1]), np.array([0.1, -0.2])


def check(f):
    def scalar(x):
        y = np.ravel(f(x))
        return np.sum(
            np.real(y * y * (1 + 2j if np.iscomplexobj(y) else 1)) * np.cos(np.arange(y.size))
        )

    g, expected = mt.trace(scalar, RECORDED), mt.expand(scalar, POINT, 3)
    assert_close(np.asarray(g(POINT)), expected.value)
    for mode in ("forward", "reverse"):
        assert_close(g.jacobian(POINT, mode=mode), expected.gradient(), 1e-11)
    assert_close(g.hessian(POINT), expected.hessian(), 1e-11)
    assert_close(g.expand(POINT, 3), expected)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("name", CASES)
def test_factorisations(name, kind):
    check(flattened(name, kind))


@pytest.mark.parametrize(
    "function",
    [
        lambda a: la.lstsq(a, a[:, 0] ** 2)[0],
        lambda a: la.lstsq(a.T, np.ones(2))[0],
        lambda a: la.svd(a).U,
        lambda a: la.norm(a, 2) + la.norm(a, "nuc") + la.norm(a[0], np.inf) + la.norm(a, 1),
        lambda a: la.matrix_power(a[:2], -2),
        lambda a: la.solve(np.eye(3) + 1, a),
        lambda a: la.solve(a[:2], np.ones((3, 2, 1))),
    ],
)
def test_composed_functions(function):
    check(lambda x: function(family((3, 2))(x)))


@pytest.mark.parametrize("n", [3, 4])
def test_third_derivatives_of_a_det_of_rank_one(n):
    def f(x):
        return la.det(np.ones((n, n)) + family((n, n))(x) - family((n, n))(POINT))

    gradient = mt.trace(mt.trace(f, RECORDED).gradient, RECORDED)
    third = mt.trace(gradient.jacobian, RECORDED).jacobian(POINT)
    assert_close(third, mt.expand(f, POINT, 3).tensor(3), 1e-11)


def test_only_a_repeated_eigenvalue_that_is_used_is_reported():
    def values(x):
        return la.eigvalsh(rotated(np.array([1.0, 1.0, 3.0])) + np.diag([1, 2, 0]) * x[0] + x[1])

    with np.errstate(invalid="ignore"):
        expected = mt.expand(values, [0, 0], 2)[2]
    largest = mt.trace(lambda x: values(x)[2], RECORDED)
    assert_close(largest.gradient([0, 0]), expected.gradient())
    with np.errstate(invalid="ignore"):
        assert_close(largest.hessian([0, 0]), expected.hessian())
    with pytest.warns(mt.DomainWarning, match="repeated"):
        assert np.isnan(mt.trace(lambda x: values(x)[0], RECORDED).gradient([0, 0])).all()


def test_a_pseudo_inverse_whose_rank_rises_is_reported():
    g = mt.trace(lambda x: la.pinv(np.diag(x))[0, 0], [1.0, 0.0])
    with pytest.warns(mt.DomainWarning):
        assert np.isnan(g.gradient([1.0, 0.0])).any()


def test_a_huge_tangent_costs_expm_no_digits():
    a, change = np.array([[0.3, 1], [-0.7, 0.2]]), np.array([[1, 2], [3, 0.5]])
    found = mt.trace(mt.linalg.expm, a).jvp(a, 1e100 * change)
    assert_close(found / 1e100, scipy.linalg.expm_frechet(a, change)[1], 1e-14)
