"""Every mode of a recording against the direct corner."""

import collections
import operator
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from oracle import compiled_only

import mtaylor as mt
from mtaylor.tracing.derive import colouring
from mtaylor.tracing.graph.nodes import ancestors
from mtaylor.tracing.recordings import matrices

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(30, 6))


def close(found, expected):
    found = found.toarray().reshape(expected.shape) if scipy.sparse.issparse(found) else found
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(
        found, expected, rtol=1e-9, atol=1e-10 * (1 + np.abs(expected).max())
    )


def check_every_mode(f, start, x):
    g, t = mt.trace(f, start), mt.expand(f, x, 2)
    jacobian, hessian = (
        t.gradient().reshape(t.shape + x.shape),
        t.hessian().reshape(t.shape + 2 * x.shape),
    )
    close(g(x), t.value)
    close(g.gradient(x), jacobian)
    for sparse in (False, True):
        for mode in ("forward", "reverse"):
            close(g.jacobian(x, sparse=sparse, mode=mode), jacobian)
        close(g.hessian(x, sparse=sparse), hessian)
    assert (g.sparsity(1).toarray().ravel() >= (abs(jacobian) > 1e-12).ravel()).all()
    assert (g.sparsity(2).toarray().ravel() >= (abs(hessian) > 1e-9).ravel()).all()
    for more in ((), (2,)):
        v, w = RNG.normal(size=x.shape + more), RNG.normal(size=t.shape + more)
        close(g.jvp(x, v), np.tensordot(jacobian, v, x.ndim))
        close(g.hvp(x, v), np.tensordot(hessian, v, x.ndim))
        close(g.vjp(x, w), np.tensordot(jacobian, w, (range(t.ndim),) * 2))
    close(g.expand(x, 2).coefficients, t.coefficients)
    close(mt.expand(g.gradient, x, 1).gradient().reshape(hessian.shape), hessian)
    return g


def assigning(x):
    y = np.zeros((2, 6), like=x)
    row = y[1]
    row[::2] = x[:3] ** 2
    y[0] = row * x
    row += np.sin(x)
    np.add.at(row, [0, 0, 5], x[3:] * x[:3])
    return y


def looping(x):
    total = 0.0
    for i in range(30):
        total += (DATA[i, 0] * x[i % 6] - x[(i + 1) % 6] ** 2) ** 2 + np.exp(x[i % 6] * i / 50)
        if x[i % 6] * (i + 1) < 100:
            total = total + np.maximum(x[0] * i, 0.123)
    return [total, x[0], 3.0]


def with_matrices(x):
    a = np.outer(x[:3], x[3:]) + 3 * np.eye(3)
    return np.linalg.solve(a, x[:3]) * np.linalg.det(a) + np.linalg.cholesky(a @ a.T)[2]


FUNCTIONS = [
    assigning,
    looping,
    with_matrices,
    lambda x: x,
    lambda x: 2.0,
    lambda x: np.logaddexp(0, DATA @ x).mean() + x @ x,
    lambda x: np.tanh(DATA @ x.reshape(6, 1) @ x[None]).sum(axis=0),
    lambda x: np.einsum(
        "bij,bjk->bik", x * DATA.reshape(5, 6, 6), np.sin(x[:, None] * x)[None]
    ).sum(axis=1),
    lambda x: np.prod(x) * np.cumsum(x)[::-1] / np.linalg.norm(x),
    lambda x: (
        np.where((x > 0.5) | ~(x > -0.5), x**3, np.cos(x))
        + abs(x) * (x > 0.1)
        + np.floor(3 * x) * x
    ),
    lambda x: np.sort(x) * x[np.argmax(x)] + x.max() + x[x > 0].sum(),
    lambda x: np.abs(np.fft.fft(x * np.exp(1j * x)))[:3] + (np.conj(1j * x + x**2) ** 2).imag[:3],
    lambda x: (
        np.arctan2(x[0], x[1:]) + np.hypot(x[0], x[1:]) + (2 + x[1:]) ** x[0] + (2 + x[0]) ** -1.5
    ),
    lambda x: np.array([x[0] * x[1], 1.0]) @ np.array([[x[2], 2], [0, x[3]]]),
    lambda x: np.mean([x[0] * x[1], x[2]]) + scipy.special.erf(x),
    lambda x: np.roll(x, 2) * np.tile(x[:2], 3) + np.pad(x[:4], 1) ** 2,
    lambda x: (
        mt.gradient(lambda y: np.sum(np.sin(y * x[0])), x)
        + mt.derivative(lambda y: np.exp(y * x), 0.5, 2)
    ),
]


@pytest.mark.parametrize("f", FUNCTIONS)
def test_every_mode(f):
    rng = np.random.default_rng(1)
    check_every_mode(f, rng.uniform(-1, 1, 6), rng.uniform(-1, 1, 6))


def test_a_function_that_is_complex_on_the_real_line():
    check_every_mode(lambda x: scipy.special.wofz(x).imag, np.ones(2), np.array([0.3, -2]))


def test_scalar_and_matrix_points():
    check_every_mode(lambda x: x * np.sin(x), 1.0, np.array(0.3))
    check_every_mode(lambda x: (x @ x.T) ** 2, np.ones((2, 3)), RNG.normal(size=(2, 3)))


UNARY = [np.sin, np.tanh, np.square, np.arcsinh, lambda a: a[::-1], lambda a: a[[0, 0, 3, 1, 2]]]
UNARY += [
    lambda a: a.sum() + 0 * a,
    np.cumsum,
    lambda a: DATA[:5, :5] @ a,
    lambda a: np.sqrt(1 + a * a),
]
BINARY = [np.add, np.subtract, np.multiply, lambda a, b: a / (2 + np.sin(b)), lambda a, b: a * b[2]]
BINARY += [lambda a, b: np.where(a > b + 0.01, a, b), lambda a, b: np.concatenate([a[:2], b[2:]])]
BINARY += [lambda a, b: a if a[0] > b[1] + 0.01 else b, lambda a, b: np.outer(a, b).sum(axis=0)]
TREES = st.recursive(
    st.just(()),
    lambda t: st.tuples(st.sampled_from(UNARY), t) | st.tuples(st.sampled_from(BINARY), t, t),
    max_leaves=8,
)


def run(tree, x):
    return tree[0](*(run(branch, x) for branch in tree[1:])) if tree else x


@given(TREES, st.integers(0, 100), st.booleans())
def test_drawn_functions(tree, seed, scalar):
    start, x = np.random.default_rng(seed).uniform(-1, 1, (2, 5))
    check_every_mode(lambda x: run(tree, x) @ x if scalar else run(tree, x), start, x)


def chain(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + np.exp(np.sin(x[1:] * x[:-1])))


def arrow(x):
    return np.sum(np.sin(x[0] * x[1:]))


def residuals(x):
    return np.concatenate([x[1:] * x[:-1], [x @ x]])


@pytest.mark.parametrize("sweep", ["sparse", "coloured", "strips"])
@pytest.mark.parametrize("f", [chain, arrow, residuals])
def test_each_sweep(f, sweep, monkeypatch):
    monkeypatch.setattr(matrices, "_SPARSE_ENTRY", 1e-9 if sweep == "sparse" else 1e3)
    monkeypatch.setattr(matrices, "_STRIP_ENTRIES", 20 if sweep == "strips" else 2**21)
    monkeypatch.setattr(matrices, "_FEW_SEEDS", 0)
    g = check_every_mode(f, np.ones(20), RNG.uniform(-1, 1, 20))
    matrix = g._tapes[0]._made["hessian", True, False, False]
    assert (matrix.colours is None, matrix.in_strips) == (sweep == "sparse", sweep == "strips")


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_executors(pool):
    x = RNG.uniform(-1, 1, 20)
    with pool(2) as executor:
        for mode in ("forward", "reverse"):
            close(
                mt.trace(residuals, x).jacobian(x, mode=mode, executor=executor),
                mt.jacobian(residuals, x),
            )
        close(mt.trace(chain, x).hessian(x, sparse=True, executor=executor), mt.hessian(chain, x))


def test_patterns_are_structural():
    g = mt.trace(chain, np.zeros(7))
    band = abs(np.subtract.outer(range(7), range(7))) <= 1
    assert (g.sparsity(2).toarray() == band).all()
    assert g.hessian(np.zeros(7), sparse=True).nnz == band.sum()
    assert isinstance(g.hessian(np.zeros(7), sparse=True), scipy.sparse.csr_array)
    assert (mt.trace(lambda x: band @ x, np.zeros(7)).sparsity(1).toarray() == band).all()
    assert mt.trace(np.sum, np.zeros(7)).sparsity(2).nnz == 0


def test_a_result_is_the_callers_own():
    g, x = mt.trace(chain, np.ones(20)), np.zeros(20)
    first = g.hessian(x, sparse=True)
    expected = first.toarray()
    first.data[::2] = 0
    first.eliminate_zeros()
    g.gradient(x)[:] = 7
    close(g.hessian(x, sparse=True), expected)


def test_one_dense_row_costs_one_colour():
    pattern = mt.trace(arrow, np.ones(500)).sparsity(2)
    assert colouring.colour_star(pattern).max() + 1 == 2
    assert colouring.colour_columns(pattern).max() + 1 == 500
    assert colouring.colour_columns(mt.trace(chain, np.ones(500)).sparsity(2)).max() + 1 == 3


@given(st.integers(0, 1000), st.floats(0.02, 0.5))
def test_colourings_recover_any_matrix(seed, density):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(15, 15)) * (rng.uniform(size=(15, 15)) < density)
    for matrix, symmetric in ((half + half.T, True), (half[:9], False)):
        colour = colouring.colour_star if symmetric else colouring.colour_columns
        colours, (rows, columns) = colour(scipy.sparse.csr_array(matrix)), np.nonzero(matrix)
        compressed = (np.arange(15)[:, None] == colours) @ matrix.T
        assert (
            compressed[colouring.recovery(rows, columns, colours, symmetric)]
            == matrix[rows, columns]
        ).all()


def test_graphs_are_small():
    data = np.ones((10_000, 50))

    def likelihood(w):
        np.cos(w)
        return np.sum(np.log1p(np.exp(data @ w)) - data @ w)

    kinds = [
        node.kind.name for node in ancestors([mt.trace(likelihood, np.zeros(50))._tapes[0].output])
    ]
    assert len(kinds) < 15
    assert (kinds.count("CONTRACT"), kinds.count("RULE")) == (1, 3)
    loop = mt.trace(lambda x: sum(np.sin(x[i] * x[i + 1]) for i in range(499)), np.ones(500))
    assert len(ancestors([loop._tapes[0].output])) < 15


def test_a_flipped_branch_records_again_once():
    calls = []

    def f(x):
        calls.append(1)
        return np.linalg.cholesky(np.diag(x))[0, 0] if x[0] > 0 else x[0] * x[1] ** 2

    g = mt.trace(f, [4.0, 1.0])
    for _ in range(2):
        close(g.gradient([4.0, 2.0]), np.array([0.25, 0]))
        close(g.hessian([-1.0, 2.0]), np.array([[0, 4], [4, -2]]))
    assert len(calls) == 2
    points = np.array([[4.0, 1.0], [-1.0, 3.0], [9.0, 1.0]])
    assert mt.allclose(g.expand(points, 2, batch=True), mt.expand(f, points, 2, batch=True))


@pytest.mark.parametrize("start", [[-1.0, 1.0], [1.0, 1.0]])
@pytest.mark.parametrize("uses_the_factor", [True, False])
def test_a_caught_error_is_a_branch(start, uses_the_factor):
    def f(x):
        try:
            factor = np.linalg.cholesky(np.diag(x))
        except np.linalg.LinAlgError:
            return 1e10
        return factor.sum() if uses_the_factor else np.sqrt(x).sum()

    g = mt.trace(f, start)
    for _ in range(2):
        assert (g([4.0, 9.0]), g([-4.0, 9.0])) == (5, 1e10)
        close(g.hessian([4.0, 9.0]), np.diag([-1 / 32, -1 / 108]))
        assert not g.hessian([-4.0, 9.0]).any()


def test_each_path_sees_the_arguments_as_they_were_given():
    def f(x, w):
        w += 1
        return w @ x if x[0] > 0 else -w @ x

    g = mt.trace(f, [1.0], args=(np.zeros(1),))
    assert g([1.0]) == g([-1.0]) == 1


def test_sparse_results_share_nothing():
    x = np.arange(1.0, 4)
    g = mt.trace(lambda x: np.sum(x**3), x)
    results = [g.hessian(k * x, sparse=True) for k in range(1, 150)]
    for k, matrix in enumerate(results, 1):
        matrix.check_format()
        close(matrix.toarray(), np.diag(6 * k * x))
        matrix.data[:] = matrix.indices[:] = 0
        matrix.resize(2, 2)


def test_a_recording_expands_with_groups():
    g = mt.trace(lambda x: np.exp(x.sum()), np.zeros(3))
    t = g.expand(np.zeros(3), 2, groups=[([1, 2], 1)])
    close(np.sort(t.coefficients), [0.5] + [1] * 6)


def test_an_errstate_inside_the_function_counts():
    def f(x, mode):
        with np.errstate(all=mode):
            return np.sqrt(x).sum()

    assert mt.trace(f, [1.0], args="ignore").gradient([0.0]) == np.inf
    with pytest.raises(mt.DomainError):
        mt.trace(f, [1.0], args="raise").gradient([0.0])


def test_a_derivative_that_only_the_recording_lacks_is_reported():
    def f(x):
        return np.linalg.eigvalsh(np.eye(3) + np.outer(x[:3], x[:3])).sum()

    x = np.linspace(0.1, 1, 41)
    with pytest.warns(mt.DomainWarning):
        assert np.isnan(mt.trace(f, x).gradient(x)).any()
    close(mt.gradient(f, x), 2 * x * (np.arange(41) < 3))
    close(mt.hessian(lambda x: abs(-x * x).sum(), 0 * x), 2 * np.eye(41))


def test_where_and_maximum_need_no_new_recording():
    g = mt.trace(lambda x: np.where(x > 0, x * x, np.maximum(x, -1)).sum(), [1.0, 2.0])
    assert g.gradient([-0.5, -2.0]).tolist() == [1, 0]
    assert len(g._tapes) == 1


def test_reading_a_value_never_goes_stale():
    g = mt.trace(lambda x: x * float(x.value), 2.0)
    assert (g(3.0), g.gradient(5.0)) == (9, 5)


def test_captured_arrays_are_copied():
    weights, scale = np.ones(2), np.ones(2)
    data = collections.namedtuple("Data", "scale")(scale)
    g = mt.trace(lambda x, d: weights @ x if x[0] > 0 else d.scale @ x, [1.0, 1.0], args=(data,))
    weights[:], scale[:] = 5, 5
    assert g([1.0, 2.0]) == 3
    assert g([-1.0, 2.0]) == 1


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_what_is_not_used_does_not_leak(mode):
    for f, x, expected in [
        (lambda x: np.where(x >= 0, x, np.sqrt(-x)), [1.0], [[1]]),
        (lambda x: np.sqrt(x)[1:], [0.0, 4.0], [[0, 0.25]]),
        (lambda x: np.maximum(np.sqrt(x), 1), [0.0, 4.0], [[0, 0], [0, 0.25]]),
    ]:
        assert mt.trace(f, x).jacobian(x, mode=mode).tolist() == expected
    g = mt.trace(lambda x: np.where(x > 0, x * np.log(x), 0).sum(), [1.0, 1.0])
    assert g.hessian([-1.0, 2.0]).tolist() == [[0, 0], [0, 0.5]]


def test_where_no_derivative_exists():
    g = mt.trace(lambda x: np.log(x).sum(), [1.0, 1.0])
    with pytest.warns(mt.DomainWarning, match=r"log\(-1.0\).*position 1"):
        np.testing.assert_array_equal(g.gradient([2.0, -1.0]), [0.5, np.nan])
    with pytest.warns(mt.DomainWarning):
        np.testing.assert_array_equal(g.hessian([2.0, -1.0]), [[-0.25, 0], [0, np.nan]])
    with np.errstate(all="raise"), pytest.raises(mt.DomainError):
        g([2.0, -1.0])
    with pytest.warns(mt.DomainWarning, match="sqrt"):
        assert np.isnan(mt.trace(lambda x: np.sqrt(x) * np.sqrt(x), 1.0).gradient(0.0))
    with pytest.warns(mt.DomainWarning):
        assert np.isnan(mt.trace(lambda x: np.linalg.norm(x), [1.0, 1.0]).hessian([0.0, 0.0])).all()
    assert mt.trace(lambda x: x**2.0 + x**0 + x**1, 1.0).hessian(0.0) == 2


@pytest.mark.parametrize(
    "f",
    [
        abs,
        np.floor,
        lambda x: 1 if x == 0 else x,
        lambda x: np.where(x > 0, x, 0),
        lambda x: np.arctan2(x, -1),
        lambda x: np.log(-1 + 1j * x).imag,
        lambda x: np.argmax(x * np.array([1, 2])) * x,
    ],
)
def test_ties_warn_at_replay(f):
    g = mt.trace(f, 0.5)
    for _ in range(2):
        with pytest.warns(mt.BranchWarning):
            g.gradient(0.0)


def test_ties_between_equal_polynomials_are_silent():
    g = mt.trace(lambda x: np.where(x[:, None] - x == 0, 0, x).sum(), [1.0, 2.0])
    assert g.gradient([3.0, 4.0]).tolist() == g.gradient([3.0, 5.0]).tolist() == [1, 1]
    with pytest.warns(mt.BranchWarning):
        g.gradient([3.0, 3.0])


def test_a_harmless_tie_hides_no_later_kink():
    g = mt.trace(lambda x: np.maximum(x[0] * x[1], 0), [1.0, 1.0])
    assert not g.gradient([0.0, 0.0]).any()
    for call in (lambda: g.gradient([0.0, 1.0]), lambda: g.hessian([0.0, 0.0])):
        with pytest.warns(mt.BranchWarning):
            call()


def test_a_tie_under_an_inner_derivative_warns():
    square = mt.trace(lambda x: np.maximum(x * x, 0), 1.0)
    assert mt.trace(square.gradient, 1.0)(0.0) == 0
    assert mt.trace(lambda x: abs(x) + mt.gradient(np.sin, x), 1.0)(0.0) == 1
    for call in (
        mt.trace(lambda x: mt.gradient(abs, x), 1.0),
        mt.trace(lambda x: mt.derivative(abs, x, 1), 1.0),
        mt.trace(lambda x: x * mt.gradient(abs, 0.0 * x), 1.0),
        mt.trace(lambda x: mt.gradient(lambda y: abs(y - x), x), 1.0).gradient,
        mt.trace(square.gradient, 1.0).gradient,
    ):
        with pytest.warns(mt.BranchWarning):
            call(0.0)


@pytest.mark.parametrize(
    "change",
    [
        lambda m, x: np.fill_diagonal(m, False),
        lambda m, x: operator.iand(m, x < 1),
        lambda m, x: operator.imul(m, x < 1),
        lambda m, x: operator.ixor(m[1:], True),
        lambda m, x: np.logical_and(m, x < 1, out=m),
        lambda m, x: np.logical_not.at(m, 0),
        lambda m, x: np.flip(m).fill(False),
        lambda m, x: np.split(m, 3)[1].fill(False),
        lambda m, x: operator.setitem(m.flat, 0, False),
    ],
)
def test_a_mask_changes_in_place(change):
    def f(x):
        mask = x[:, None] - x < 1
        change(mask, x)
        return np.where(mask, x, 0).sum()

    g = mt.trace(f, [0.5, -1.0, 2.0])
    for x in np.array([[0.5, -1.0, 2.0], [1.5, 0.25, 0.75]]):
        assert g(x) == f(x)


@pytest.mark.parametrize(
    "combine",
    [
        lambda a, b: a & 2,
        lambda a, b: a + True,
        lambda a, b: np.maximum(a, b) + a,
        lambda a, b: abs(a) + b,
        lambda a, b: a @ a,
        lambda a, b: (a != b) + 1,
    ],
)
def test_masks_combine_as_booleans(combine):
    def f(x):
        return np.sum(x * combine(x > 0, x > 1))

    x = np.array([0.5, -1.0, 2.0])
    assert mt.trace(f, -x)(x) == f(x)


def test_an_index_from_where():
    def f(x):
        return x[np.where(x > 0, 0, 1)].sum()

    with pytest.raises(mt.MTaylorError, match=r"\.astype\(int\)"):
        mt.trace(f, np.ones(3))
    assert mt.trace(lambda x: x[(1 * (x < 0)).astype(int)].sum(), np.ones(3))([2, -1, 5]) == 3
    assert mt.gradient(f, np.ones(50))[:2].tolist() == [50, 0]


def test_a_fraction_and_an_empty_result():
    assert mt.trace(lambda x: x * Fraction(1, 4), 1.0).gradient(2.0) == 0.25
    g, x = mt.trace(lambda x: x[:0], [1.0, 2.0]), [3.0, 4.0]
    assert g.gradient(x).shape == g.jacobian(x, mode="reverse", sparse=True).shape == (0, 2)


def test_the_drivers_record_large_problems():
    x = RNG.uniform(-1, 1, 60)
    close(mt.hessian(chain, x), mt.expand(chain, x, 2).hessian())
    assert mt.gradient(lambda x: np.exp(x.sum()), np.zeros(200_000)).tolist() == [1] * 200_000
    p = mt.variables(2.0, 1)
    assert mt.allclose(mt.gradient(lambda x: p * x.sum(), x), p)
    assert (mt.gradient(lambda x: 1j * x.sum(), x) == 1j).all()


@compiled_only
def test_a_large_sparse_hessian():
    hessian = mt.trace(chain, np.zeros(50_000)).hessian(np.zeros(50_000), sparse=True)
    assert (hessian.nnz, hessian[7, 7], hessian[7, 8]) == (149_998, 200, 1)


def test_recordings_nest_pickle_and_serve_threads():
    x = RNG.uniform(-1, 1, 5)
    g = mt.trace(chain, x)
    close(mt.trace(lambda y: g.gradient(2 * y), x).jacobian(x / 2), 2 * g.hessian(x))
    close(pickle.loads(pickle.dumps(g)).gradient(x), g.gradient(x))
    points = RNG.uniform(-1, 1, (40, 5))
    with ThreadPoolExecutor(8) as pool:
        found = np.array(list(pool.map(mt.trace(chain, x).hessian, points)))
    close(found, mt.expand(chain, points, 2, batch=True).hessian())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: g([1.0]), r"shape \(2,\)"),
        (lambda g: g([1j, 0]), "float64"),
        (lambda g: g.jvp([1, 2], [1, 2, 3]), "seed of shape"),
        (lambda g: g.jacobian([1, 2], mode="up"), "mode must be"),
        (lambda g: g.jacobian([1, 2], executor=3), "executor"),
        (lambda g: g.sparsity(3), "order must be"),
        (lambda g: mt.trace(lambda x: None, 1.0), "returned None"),
        (lambda g: mt.trace(lambda x: scipy.special.ive(1, 1j * x).real, 1.0), "real"),
        (lambda g: mt.trace(float, 1.0), "drop its derivatives"),
        (lambda g: mt.trace(lambda x: 1j * x, 1.0), "real numbers"),
        (lambda g: mt.trace(lambda x: x * mt.variables(1, 1), 1.0), "cannot be combined"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mt.MTaylorError, match=message):
        call(mt.trace(np.sin, [1.0, 2.0]))
