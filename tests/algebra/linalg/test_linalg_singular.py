"""np.linalg at singular matrices and repeated eigenvalues."""

import itertools
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from matrices import assert_close, family, la, rotated
from oracle import assert_by_degree, compiled_only, series

import mtaylor as mt


def exact_det(rows):
    rows, result = [[Fraction(x) for x in row] for row in rows], Fraction(1)
    while rows:
        i = next((i for i, row in enumerate(rows) if row[0]), None)
        if i is None:
            return Fraction(0)
        head, *pivot = rows.pop(i)
        result *= head * (-1) ** i
        rows = [
            [x - row[0] / head * p for x, p in zip(row[1:], pivot, strict=True)] for row in rows
        ]
    return result


def exact_pencil(a, b):
    """The coefficients of det(a + t·b), by exact interpolation."""
    a, b, n = *(np.vectorize(Fraction, [object])(np.asarray(x, float)) for x in (a, b)), len(a)
    table = [exact_det(a + t * b) for t in range(n + 1)]
    for k in range(1, n + 1):
        table[k:] = [(y - x) / k for x, y in itertools.pairwise(table[k - 1 :])]
    result = np.zeros(n + 1, object)
    for k in range(n, -1, -1):
        result = np.r_[table[k], result[:-1]] - k * result
    return result.astype(float)


def test_det_of_a_singular_matrix():
    a, b, c, d = x = mt.variables(np.zeros(4), 3)
    found = la.det(np.array([[1 + a, b], [c, d]], like=x))
    assert mt.allclose(found, d + a * d - b * c, 0, 0)


def test_inverse_of_a_diagonal_matrix_keeps_its_order():
    x = mt.variables([1.0, 2.0], 15)
    inverse = la.inv(np.diag(x))
    assert [t.order for t in inverse.ravel()] == [15] * 4
    assert mt.allclose(inverse, np.diag(1 / x))


def test_the_textbook_structure():
    def stress(p):
        a, b = p
        k = np.array([[5 * a, 2 * (a + b), 3 * b], [2 * (a + b), 8 * b, 4], [3 * b, 4, 15]], like=p)
        return [[20, 10, 40], [10, 30, 25]] @ la.solve(k, [1, 0, 4])

    expected = [[3.136610996434603, -2.804466128729593], [-4.485832238693939, 9.03640457872021]]
    assert_close(mt.jacobian(stress, [1, 2]), np.array(expected))


@pytest.mark.parametrize(
    ("n", "rank", "order"),
    [(6, rank, order) for rank in range(7) for order in (2, 6)]
    + [pytest.param(12, rank, 12, marks=compiled_only) for rank in (0, 1, 9, 12)],
)
def test_det_at_every_rank(n, rank, order):
    u, v, b = np.random.default_rng(rank).integers(-3, 4, (3, n, n))
    a = u[:, :rank] @ v[:rank]
    found, exact = la.det(a + b * mt.variables(0.0, order)).coefficients, exact_pencil(a, b)
    assert abs(found - exact[: order + 1]).max() <= 1e-11 * abs(exact).max()


@pytest.mark.parametrize(
    "a",
    [
        1 / (1 + np.add.outer(np.arange(6), np.arange(6))),
        rotated(np.array([1, 1, 1, 1e-6, 1e-6, 1e-6])),
        np.diag(10.0 ** -np.arange(0, 60, 10)),
    ],
)
@pytest.mark.parametrize("order", [3, 6])
def test_det_loses_no_degree_to_small_pivots(a, order):
    b = np.random.default_rng(1).normal(size=(6, 6))
    assert_by_degree(
        la.det(a + b * mt.variables(0.0, order)), exact_pencil(a, b)[: order + 1], 1e-8
    )


def test_det_of_a_batch_of_different_ranks():
    def matrix(x):
        return rotated(np.stack([x[0], x[0], x[1], x[1] + 1, 2 + 0 * x[0]]))

    points = [[0, 0], [1, 0], [0, -1], [2, 3]]
    found = mt.expand(lambda x: la.det(matrix(x)), points, 3, batch=True)
    assert_close(
        found, mt.expand(lambda x: 2 * x[0] ** 2 * x[1] * (x[1] + 1), points, 3, batch=True)
    )


def missing(t):
    return np.isnan(t.coefficients).any(axis=-1)


def test_eigh_says_that_no_expansion_exists():
    a, b, d = x = mt.variables(np.zeros(3), 2)
    matrix = np.array([[1 + a, b], [b, 1 + d]], like=x)
    with pytest.warns(mt.DomainWarning, match="eigh has no expansion .* position 0.* repeated"):
        w, v = la.eigh(matrix)
    assert w.value.tolist() == [1, 1]
    assert np.isnan(w.coefficients[:, 1:]).all()
    assert missing(v).all()
    with np.errstate(invalid="raise"), pytest.raises(mt.DomainError):
        la.eigvalsh(matrix)
    with np.errstate(invalid="ignore"):
        assert missing(la.eigvalsh(matrix)).all()


@pytest.mark.parametrize("method", ["direct", "directional"])
def test_a_repeated_pair_spares_the_others(method):
    def matrix(x):
        return rotated(np.array([1.0, 1.0, 3.0])) + np.add.outer(x, x) * x[0] + np.diag(x)

    def expand(f):
        return mt.expand(f, np.zeros(3), 3, method=method)

    with pytest.warns(mt.DomainWarning, match="repeated"):
        pairs = expand(lambda x: np.vstack(la.eigh(matrix(x))))
    with pytest.warns(mt.DomainWarning, match="singular value"):
        s = expand(lambda x: la.svd(matrix(x)).S)
    assert (missing(pairs) == [True, True, False]).all()
    assert missing(s).tolist() == [False, True, True]
    w, v = pairs[0, 2], pairs[1:, 2]
    assert_close(expand(matrix) @ v, w * v)
    assert_close(s[0], w)
    assert_close(expand(lambda x: la.norm(matrix(x), 2)), w)


def test_a_repeated_pair_spares_the_other_points_of_a_batch():
    with pytest.warns(mt.DomainWarning, match="point 1 of the batch"):
        w = mt.expand(lambda x: la.eigvalsh(np.diag(x)), [[1, 2], [3, 3]], 2, batch=True)
    assert w[0].gradient().tolist() == [[1, 0], [0, 1]]
    assert missing(w[1]).all()


def test_values_that_stay_repeated_have_an_expansion():
    x = mt.variables([0.3, 0.5, 0.7], 4)
    assert_close(la.eigvalsh(x[0] * np.eye(3) + np.outer(x, x)), x[0] + [0, 0, 1] * (x @ x))
    assert_close(la.norm(np.outer(x, x[:2]), "nuc"), la.norm(x) * la.norm(x[:2]))
    t = mt.variables(0.0, 4)
    with pytest.warns(mt.DomainWarning):
        w = la.eigvalsh(rotated(1 + t + t**3 * [1, -1]))
    assert_close(w.coefficients[:, :3], np.array([1, 1, 0]))
    assert np.isnan(w.coefficients[:, 3:]).all()


@pytest.mark.parametrize("gap", 10.0 ** -np.arange(1, 17, 1.5))
@pytest.mark.parametrize("function", [la.eigvalsh, lambda a: la.svdvals(a)[::-1]])
def test_nearly_repeated_values_are_right_or_reported(gap, function):
    t = mt.variables(0.0, 6)
    exact = [1, 1 + gap, 3] + t * [1, -1, 2]
    with np.errstate(invalid="ignore"):
        found = function(rotated(exact))
    assert not (abs(found.coefficients - exact.coefficients) > 1e-4).any()
    assert_close(found[2], exact[2])
    if missing(found).any():
        assert gap < 1e-3
        with pytest.warns(mt.DomainWarning, match="so nearly that rounding decides"):
            function(rotated(exact))


def test_an_avoided_crossing_keeps_its_huge_coefficients():
    t, gap = mt.variables(0.0, 8), 2.0**-20
    w = la.eigvalsh(np.array([[1, t], [t, 1 + 2 * gap]], like=t))
    exact = series(lambda x: 1 + gap + mp.sqrt(gap**2 + x * x), 0, 8)
    assert np.allclose(w[1].coefficients[::2], np.array(exact[::2], float), 1e-12, 0)


@pytest.mark.parametrize("shape", [(2, 2), (3, 2), (2, 3)])
def test_a_singular_value_that_leaves_zero(shape):
    t = mt.variables(0.0, 2)
    a = np.zeros(shape, like=t)
    a[0, 0], a[-1, -1] = 2 + t, t
    with pytest.warns(mt.DomainWarning, match="zero or repeated"):
        s = la.svdvals(a)
    assert_close(s[0], 2 + t)
    assert missing(s[1])
    with pytest.warns(mt.DomainWarning):
        inverse = la.pinv(a)
    assert_close(inverse.value, la.pinv(a.value))
    assert missing(inverse).all()


def test_pinv_and_lstsq_where_the_rank_stays_deficient():
    x = mt.variables([0.3, 0.5, 0.7], 3)
    projector = np.eye(3) - np.outer(x, x) / (x @ x)
    assert_close(la.pinv(x[0] * projector, 1e-12), projector / x[0])
    solution, residuals, rank, _ = la.lstsq(projector, x * x, 1e-12)
    assert_close(solution, projector @ (x * x))
    assert (rank, residuals.shape) == (2, (0,))


def test_qr_spoils_only_from_the_dependent_column_on():
    x = mt.variables([0.0, 0.0], 3)
    a = family((4, 3))(x)
    a[:, 1] += 2 * a.value[:, 0] - a.value[:, 1]
    with pytest.warns(mt.DomainWarning, match="column at position 1 .*depends"):
        q, r = la.qr(a)
    assert (missing(q) == [False, True, True]).all()
    assert_close(q[:, 0], a[:, 0] / r[0, 0])
    assert_close(r[0], q[:, 0] @ a)
    q, r = la.qr(a[:2, :2])  # the last column of a real square Q needs no pivot
    assert_close(q @ r, a[:2, :2])


def test_matrices_that_are_singular_to_rounding():
    a = np.arange(1, 10).reshape(3, 3) / 10 + np.eye(3) * mt.variables(0.0, 2)
    a = np.stack(
        [a + np.eye(3), np.eye(3) * (a - a.value) + [[1, 1, 0], [1, 1 + 2**-52, 0], [0, 0, 1]]]
    )
    for function in (la.inv, lambda m: la.slogdet(m)[1]):
        with pytest.warns(mt.DomainWarning, match="position 1: .*singular to working precision"):
            found = function(a)
        assert not missing(found[0]).any()
        assert missing(found[1]).all()
    with pytest.warns(mt.DomainWarning, match="pivot at position 1"):
        assert missing(la.cholesky(a[1])).any(axis=0).tolist() == [False, True, True]
    with pytest.warns(mt.DomainWarning, match="np.linalg.det has one"):
        sign, logarithm = la.slogdet(a[0] - a[0].value)
    assert (sign.value, logarithm.value, missing(logarithm)) == (0, -np.inf, True)


def test_bad_scaling_is_no_fault_but_overflow_is():
    x = mt.variables([1.0, 2.0], 3)
    assert_close(la.inv(np.diag(x * [1e-30, 1e30])) * [1e-30, 1e30], np.diag(1 / x))
    with pytest.warns(mt.DomainWarning, match="inv overflows"):
        la.inv(np.diag(x - [1, 0] + 1e-100))


def test_norms_at_zero():
    with pytest.warns(mt.DomainWarning):
        assert np.isnan(mt.hessian(la.norm, [0.0, 0.0])).all()
    for order in (2, 4, np.inf):
        assert_close(mt.gradient(la.norm, [0.0, -2.0], args=order), np.array([0, -1]))
    with pytest.warns(mt.BranchWarning):
        mt.gradient(la.norm, [0.0, -2.0], args=1)


def test_a_solver_sees_the_sign_of_a_hermitian_svd_switch():
    def sign(t, y):
        u, _, vh = la.svd(np.reshape(t - 0.3 + 0 * y, (1, 1)), hermitian=True)
        return (u @ vh)[0]

    assert mt.solve_ivp(sign, (0, 1), [0.0]).y[0, -1] == pytest.approx(0.7 - 0.3)
