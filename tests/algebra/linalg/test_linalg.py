"""np.linalg at regular matrices: values, defining equations, conventions and every setting."""

from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import scipy.sparse
from matrices import CASES, adjoint, assert_close, family, flattened, la
from oracle import assert_by_degree, compiled_only, partials, series

import mtaylor as mt
from mtaylor.space import limits

kinds = pytest.mark.parametrize("kind", [float, complex])
cases = pytest.mark.parametrize("name", CASES)
POINT = np.array([0.1, -0.2])


@kinds
@cases
def test_the_polynomial_predicts_numpy_nearby(name, kind):
    shape, function = CASES[name]
    matrix, step = family((2, *shape), kind), np.array([0.01, -0.01])
    found = function(matrix(mt.variables(POINT, 7)))
    here, there = function(matrix(POINT)), function(matrix(POINT + step))
    assert type(found) is type(here)
    for t, value, moved in zip(found, here, there, strict=True):
        assert (t.shape, t.dtype) == (value.shape, value.dtype)
        assert_close(t.value, value, 1e-14)
        assert_close(t(step), moved, 2e-13)


@kinds
@pytest.mark.parametrize(
    ("n", "order", "caps"),
    [(1, 9, None), (3, 4, (1, 3, 2)), pytest.param(4, 7, None, marks=compiled_only)],
)
def test_defining_equations(n, order, caps, kind):
    x = mt.variables(np.zeros(n), order, caps=caps)
    a, tall, eye = family((3, 3), kind, n)(x), family((4, 2), kind, n)(x), np.eye(3)
    h = a + adjoint(a)
    assert_close(a @ la.solve(a, tall[:3]), tall[:3])
    assert_close(la.inv(a) @ a, eye)
    assert_close(la.cholesky(h) @ la.cholesky(h, upper=True), h)
    sign, logarithm = la.slogdet(a)
    assert_close(sign * np.exp(logarithm), la.det(a))
    w, v = la.eigh(h)
    assert_close(h @ v, v * w)
    assert_close(adjoint(v) @ v, eye)
    assert_close(mt.linalg.expm(h / 9), v * np.exp(w / 9) @ adjoint(v))
    q, r = la.qr(tall, "complete")
    assert_close(q @ r, tall)
    assert_close(adjoint(q) @ q, np.eye(4))
    assert not np.tril(r).imag.coefficients[:2].round(12).any()
    assert not np.tril(r, -1).coefficients.any()
    for m in (tall, adjoint(tall)):
        u, s, vh = la.svd(m)
        assert_close(u[:, :2] * s @ vh[:2], m)
        for factor, value in zip((u, vh), la.svd(m.value)[::2], strict=True):
            assert_close(adjoint(factor) @ factor, np.eye(len(factor)))
            assert_close(factor.value, value)


def test_high_degrees_against_mpmath():
    def matrix(x, make):
        return make([[2 + x, x * x, 1], [x * x, 5 - 2 * x, x], [1, x, -3]])

    t = mt.variables(0.25, 8)
    a = matrix(t, lambda rows: np.array(rows, like=t))
    for found, exact in [
        (la.inv(a)[0, 1], lambda m: (m**-1)[0, 1]),
        (la.slogdet(a).logabsdet, lambda m: mp.log(-mp.det(m))),
        (la.eigvalsh(a)[1], lambda m: mp.eigsy(m, eigvals_only=True)[1]),
        (la.svdvals(a)[0], lambda m: mp.eigsy(m, eigvals_only=True)[2]),
        (mt.linalg.expm(a)[0, 2], lambda m: mp.expm(m)[0, 2]),
    ]:
        with mp.workdps(20):
            expected = series(lambda x, f=exact: f(matrix(x, mp.matrix)), 0.25, 8)
        assert_by_degree(found, expected, 1e-11)


def test_expm_at_high_order_and_of_a_stiff_triangle():
    t = mt.variables(0.0, 40)
    rotation = mt.linalg.expm(np.array([[0, -1], [1, 0]]) * t)
    assert_by_degree(
        rotation[0, 0] + rotation[1, 0], series(lambda x: mp.cos(x) + mp.sin(x), 0, 40), 1e-11
    )
    x = mt.variables([1.0, -1.0], 3)
    found = mt.linalg.expm([[x[0], 1e8], [0, x[1]]])[0, 1]
    exact = partials(lambda a, b: 1e8 * (mp.exp(a) - mp.exp(b)) / (a - b), [1, -1], x.exponents)
    assert_by_degree(found, exact, 1e-13)


@cases
def test_batches_directions_and_nesting(name):
    f = flattened(name)
    direct = mt.expand(f, POINT, 3)
    assert_close(mt.expand(f, POINT, 3, method="directional"), direct)
    batch = mt.expand(f, [POINT + 0.5, POINT], 3, batch=True)
    assert_close(batch[1], direct)
    assert_close(batch[0].value, f(POINT + 0.5))
    nested = mt.jacobian(lambda x: mt.jacobian(f, x), POINT)
    assert_close(nested, direct.hessian())


@pytest.mark.parametrize("name", ["slogdet", "eigh", "svd tall", "qr tall"])
def test_complex_matrices_under_directions_and_in_a_batch(name):
    f = flattened(name, complex)
    direct = mt.expand(f, POINT, 2)
    assert_close(mt.expand(f, POINT, 2, method="directional"), direct)
    assert_close(mt.expand(f, [POINT + 0.5, POINT], 2, batch=True)[1], direct)


@compiled_only
@pytest.mark.parametrize("size", [4, 16])
def test_large_polynomials_in_lanes(size):
    matrix = family((size, size), n=4)
    points = np.linspace(0, 1, 8).reshape(2, 4)
    batch = mt.expand(lambda x: la.solve(matrix(x), np.ones(size)), points, 7, batch=True)
    assert_close(mt.expand(matrix, points[1], 7) @ batch[1], 1)


def test_variables_of_many_points():
    x = mt.variables(np.linspace(1, 2, 64).reshape(16, 2, 2) + np.eye(2), 2, batch=True)
    assert_close(la.det(x), x[:, 0, 0] * x[:, 1, 1] - x[:, 0, 1] * x[:, 1, 0])
    assert_close(la.norm(x, axis=(1, 2)) ** 2, np.sum(x * x, axis=(1, 2)))


def test_a_stack_whose_matrices_have_their_own_variables_stays_small():
    x = mt.variables(np.random.default_rng(0).normal(size=(30, 2, 2)) + 4 * np.eye(2), 3)
    inverse = la.inv(x)
    assert max(len(p.support) for p in inverse._data.flat) == 4
    assert mt.allclose(inverse[7] @ x[7], np.eye(2))


@compiled_only
def test_a_sparse_system_is_not_spread_over_all_variables():
    x = mt.variables(np.linspace(1, 2, 60), 2)
    a = np.diag(3 + x * x) - np.eye(60, k=1) * x
    before = limits.memory_limit
    mt.set_memory_limit(2**23)  # the matrix would take 54 MB
    try:
        solution = la.solve(a, x)
    finally:
        mt.set_memory_limit(before)
    assert_close(a @ solution, x)


@cases
def test_float32_stays_float32(name):
    shape, function = CASES[name]
    exact = family(shape)(mt.variables(POINT, 2))
    a = mt.Taylor.from_coefficients(exact.space, exact.coefficients.astype(np.float32))
    for found, expected in zip(function(a), function(exact), strict=True):
        assert found.dtype == np.float32
        assert_close(found.coefficients, expected.coefficients, 1e-4)


def test_long_doubles_keep_their_digits():
    x = mt.variables(POINT, 2, dtype=np.longdouble)
    a, tolerance = family((5, 5))(x), 200 * np.finfo(np.longdouble).eps
    assert_close(a @ la.solve(a, a[0]), a[0], tolerance)
    factor = la.cholesky(a @ a.T)
    assert_close(factor @ factor.T, a @ a.T, tolerance)
    assert_close(np.prod(np.diag(factor)), la.det(a), tolerance)
    assert_close(np.log(la.det(a)), la.slogdet(a)[1], tolerance)
    with pytest.raises(TypeError, match="eigh needs LAPACK"):
        la.eigh(a)
    with pytest.raises(TypeError, match="lstsq needs LAPACK"):
        la.lstsq(np.eye(5), a[0])


@pytest.mark.parametrize("n", [3, pytest.param(12, marks=compiled_only)])
def test_solve_broadcasts_and_takes_plain_operands(n):
    x = mt.variables(POINT, 3)
    a, b = family((2, 1, n, n))(x), family((2, n, 2), seed=1)(x)
    for left, right in [(a, b), (a.value, b), (a, b.value), (a[0, 0], b), (a, b.value * 1j)]:
        assert_close(left @ la.solve(left, right), right)
    assert_close(a @ la.solve(a, range(n))[..., None], np.arange(n)[:, None])


@pytest.mark.parametrize("n", [2, 5])
def test_fractions_are_exact(n):
    x = mt.variables([Fraction(1, 3), 2], 2, dtype=Fraction)
    a = np.random.default_rng(0).integers(-2, 3, (n, n, 2)) @ x + 9 * np.eye(n, dtype=int)
    assert mt.allclose(a @ la.solve(a, range(n)), np.arange(n), 0, 0)
    assert mt.allclose(la.det(a) * la.det(la.inv(a)), 1, 0, 0)


@pytest.mark.parametrize("unit", [1, 1j])
def test_mpmath_numbers_keep_their_digits(unit):
    x = mt.variables([mp.mpf(1) / 3, 2], 2)
    a = np.array([[2, x[0] * unit], [x[1], 5 + x[0] * unit]], like=x)
    factor, (sign, logarithm) = la.cholesky(a @ adjoint(a)), la.slogdet(a)
    assert mt.allclose(factor @ adjoint(factor), a @ adjoint(a), 0, 1e-45)
    assert mt.allclose(sign * np.exp(logarithm), la.det(a), 0, 1e-45)
    assert mt.allclose(np.exp(logarithm), factor[0, 0] * factor[1, 1], 0, 1e-45)
    assert mt.allclose(la.norm(a[0]), factor[0, 0], 0, 1e-45)


def test_the_unread_triangle_does_not_matter():
    a = family((3, 3))(mt.variables(POINT, 2))
    spoiled = np.where(np.tri(3, dtype=bool), a, np.nan)
    for function in (la.cholesky, la.eigvalsh, lambda m: la.svd(m, hermitian=True).U):
        assert_close(function(spoiled), function(np.tril(a) + np.tril(a, -1).T))


def test_hermitian_svd_has_numpys_order_and_signs():
    a = family((3, 3))(mt.variables(POINT, 2)) - 11.5 * np.eye(3)
    u, s, vh = la.svd(a, hermitian=True)
    for t, value in zip((u, s, vh), la.svd(a.value, hermitian=True), strict=True):
        assert_close(t.value, value)
    assert_close(u * s @ vh, np.tril(a) + np.tril(a, -1).T)


def predicts(function, matrix):
    step = np.array([1e-3, -2e-3])
    found, expected = function(matrix(mt.variables(POINT, 4))), function(matrix(POINT + step))
    pairs = zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]
    for t, value in pairs:
        assert np.shape(t) == np.shape(value)
        assert_close(t(step) if isinstance(t, mt.Taylor) else np.asarray(t), value)


@kinds
@pytest.mark.parametrize("shape", [(5, 3), (3, 3), (2, 4)])
def test_lstsq(shape, kind):
    matrix = family(shape, kind)
    plain = matrix(POINT)
    predicts(lambda a: la.lstsq(a, a[:, 0] ** 2), matrix)
    predicts(lambda a: la.lstsq(plain, a**2), matrix)
    predicts(lambda a: la.lstsq(a, np.arange(len(a)), rcond=0.8), matrix)


@kinds
@pytest.mark.parametrize("order", [None, 0, 1, 2, 3, 4, 0.5, -1, -2, np.inf, -np.inf])
def test_vector_norms(order, kind):
    matrix = family((2, 2, 3), kind)
    predicts(lambda a: la.norm(a[0, 0], order), matrix)
    predicts(lambda a: la.norm(a, order, axis=1, keepdims=True), matrix)
    predicts(lambda a: la.vector_norm(a, axis=(2, 0), ord=order), matrix)


@kinds
@pytest.mark.parametrize("order", [None, "fro", "nuc", 1, -1, 2, -2, np.inf, -np.inf])
def test_matrix_norms(order, kind):
    matrix = family((2, 2, 3), kind)
    predicts(lambda a: la.norm(a, order, axis=(2, 0), keepdims=True), matrix)
    predicts(lambda a: la.matrix_norm(a, ord=order), matrix)
    predicts(lambda a: la.cond(a[0, :, :2], order), matrix)


@pytest.mark.parametrize(
    "function",
    [
        la.norm,
        la.vector_norm,
        la.trace,
        la.diagonal,
        la.matrix_transpose,
        la.matrix_rank,
        la.svdvals,
        lambda a: la.norm(a[0, 0, 0]),
        lambda a: la.qr(a, "r"),
        lambda a: tuple(la.matrix_power(a / 9, n) for n in (0, 1, 2, 5, -3)),
        lambda a: la.multi_dot([a[0, 0], a[1], np.ones((3, 2)), a[0, :2], a[1, 1]]),
        lambda a: la.multi_dot([a[0], a[1, :, :1], a[0, :1]]),
        lambda a: (la.matmul(a, a), la.vecdot(a, a, axis=0), la.tensordot(a, a[0], axes=1)),
        lambda a: (la.cross(a, a[::-1]), la.outer(a[0, 0], a[1, 0])),
        lambda a: (la.tensorinv(a[0, :, None]), la.tensorsolve(a[0, :, None], a[1, 0], axes=(1,))),
        lambda a: la.pinv(a, [0.8, 1e-9]),
        lambda a: la.pinv(a, hermitian=True, rtol=None),
    ],
)
def test_composed_functions(function):
    predicts(function, family((2, 3, 3), complex))


@pytest.mark.parametrize("shape", [(0, 0), (0, 2, 2)])
def test_empty_matrices(shape):
    a = np.zeros(shape, like=mt.variables(0.0, 2))
    for function in (la.inv, la.det, la.cholesky, la.eigvalsh, la.svdvals, la.pinv, mt.linalg.expm):
        assert np.array_equal(function(a).value, function(np.zeros(shape)))


@cases
def test_constant_matrices(name):
    shape, function = CASES[name]
    a = family(shape)(POINT)
    found = function(a + np.zeros(shape, like=mt.variables(0.0, 2)))
    for t, value in zip(found, function(a), strict=True):
        assert_close(t, value)


def test_sparse_product():
    x, matrix = mt.variables([1.0, 2.0], 2), np.array([[0, 2.0], [3, 0], [1, 1]])
    assert_close(mt.linalg.matmul(scipy.sparse.csr_array(matrix), x * x), matrix @ (x * x))


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda a: la.inv(a[0]), la.LinAlgError, "at least two-dimensional"),
        (lambda a: la.det(a[:1]), la.LinAlgError, "square"),
        (lambda a: la.solve(a - a.value, [1, 2]), la.LinAlgError, "Singular matrix"),
        (lambda a: la.inv(a - a.value), la.LinAlgError, "Singular matrix"),
        (lambda a: la.cholesky(-a), la.LinAlgError, "not positive definite"),
        (lambda a: la.solve(a, [1, 2, 3]), ValueError, r"b of shape \(2,\)"),
        (lambda a: la.solve(np.stack([a, a]), np.ones((3, 2, 2))), ValueError, "broadcast"),
        (lambda a: la.lstsq(a, [1, 2, 3]), la.LinAlgError, "Incompatible dimensions"),
        (lambda a: la.svdvals(a + np.inf), la.LinAlgError, "infinity or NaN"),
        (lambda a: la.eigh(a, "X"), ValueError, "UPLO"),
        (lambda a: la.qr(a, "raw"), TypeError, "raw"),
        (lambda a: la.qr(a, "thin"), ValueError, "Unrecognized mode"),
        (lambda a: la.norm(a, 3), ValueError, "for matrices"),
        (lambda a: la.norm(a[0], "fro"), ValueError, "for vectors"),
        (lambda a: la.norm(a[None], 2), ValueError, "one axis or two"),
        (lambda a: la.matrix_power(a, 0.5), TypeError, "integer"),
        (lambda a: la.multi_dot([a]), ValueError, "at least two"),
        (lambda a: la.pinv(a, 0.1, rtol=0.1), ValueError, "not both"),
        (la.eig, TypeError, "eig is not supported"),
    ],
)
def test_errors(call, error, text):
    with pytest.raises(error, match=text) as caught:
        call(family((2, 2))(mt.variables(POINT, 1)))
    assert isinstance(caught.value, mt.MTaylorError)
