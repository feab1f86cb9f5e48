"""Vertex elimination in each order against the direct corner and against published counts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_tracing import FUNCTIONS, TREES, chain, close, residuals, run

import mtaylor as mt
from mtaylor.tracing.recordings import accumulation
from mtaylor.tracing.recordings.elimination import ORDERS, eliminated_jacobian

C, D = np.array([2.0, 3.0, 5.0]), np.array([7.0, 11.0, 13.0])


def check_every_order(f, start, x):
    g, expected = mt.trace(f, start), mt.jacobian(f, x)
    close(g.jacobian(x, mode="markowitz"), expected)
    close(g.jacobian(x, mode="markowitz", sparse=True), expected)
    for order in ORDERS:
        close(eliminated_jacobian(g._tapes[0], False, x, False, order), expected)


@pytest.mark.parametrize(
    "last_lines",
    [
        lambda v2, v3: C * v2 + D * v3,
        lambda v2, v3: [c * v2 + d * v3 for c, d in zip(C, D, strict=True)],
        lambda v2, v3: [v2 + v3, 2 * v2 - v3, 2 * v2 + v3 / 4],
        lambda v2, v3: np.column_stack([C, D]) @ np.array([v2, v3]),
    ],
)
def test_bischof_and_griewank(last_lines):
    def f(x):
        v1 = x[1] * x[2]
        return last_lines(v1 * x[0], v1 * x[3])

    x = np.array([0.3, 0.5, 0.7, 1.1])
    assert mt.trace(f, x).elimination_counts() == {"forward": 22, "reverse": 18, "markowitz": 22}
    check_every_order(f, x, x + 1)


def test_markowitz_beats_both_at_a_bottleneck():
    """Four vertices in a row between 10 inputs and 10 outputs: 1 + 1 + 10 + 100 from the middle."""

    def f(x):
        s = np.sum(np.arange(1, 11) * x * x)
        return np.cos(np.sin(np.sin(np.sin(s))) + np.arange(10))

    counts = mt.trace(f, np.ones(10)).elimination_counts()
    assert counts == {"forward": 130, "reverse": 130, "markowitz": 112}


@pytest.mark.parametrize(
    ("f", "count"),
    [
        (lambda x: x[0] * x[1] + 3 * x[2], 0),
        (lambda x: np.sin(x[0] - (x[1] - x[2])), 0),
        (lambda x: np.sin(C @ x), 3),
        (lambda x: np.sin(x[:2] * x[2])[0], 2),
    ],
)
def test_what_a_vertex_is(f, count):
    assert set(mt.trace(f, np.ones(3)).elimination_counts().values()) == {count}


def test_the_count_is_the_work_done(monkeypatch):
    products, combine = [], accumulation.Arithmetic.combine
    monkeypatch.setattr(accumulation.VertexGraph, "form_lines", lambda self: None)

    def counted(self, is_sum, a, b):
        products.append(not is_sum)
        return combine(self, is_sum, a, b)

    monkeypatch.setattr(accumulation.Arithmetic, "combine", counted)
    assert sum(mt.trace(chain, np.ones(6)).elimination_counts().values()) == sum(products) > 0


@pytest.mark.parametrize("f", FUNCTIONS)
def test_what_recordings_cover(f):
    start, x = np.random.default_rng(1).uniform(-1, 1, (2, 6))
    if "fft" in f.__code__.co_names:
        with pytest.raises(mt.MTaylorError, match=r"complex.*mode="):
            mt.trace(f, x).jacobian(x, mode="markowitz")
    else:
        check_every_order(f, start, x)


@given(TREES, st.integers(0, 100))
def test_drawn_functions(tree, seed):
    check_every_order(lambda x: run(tree, x), *np.random.default_rng(seed).uniform(-1, 1, (2, 5)))


def test_shapes_and_patterns():
    check_every_order(np.sin, 1.0, np.array(0.3))
    check_every_order(lambda a: np.linalg.solve(a, a[0] * a[1]), np.eye(2), np.eye(2) + 0.3)
    g = mt.trace(residuals, np.zeros(50))
    found = g.jacobian(np.zeros(50), mode="markowitz", sparse=True)
    assert found.indices.tolist() == g.sparsity(1).indices.tolist()
    assert found.indptr.tolist() == g.sparsity(1).indptr.tolist()


@pytest.mark.parametrize("order", ORDERS)
def test_faults(order):
    def jacobian(f, x):
        tape = mt.trace(f, np.add(x, 0.25))._tapes[0]
        return eliminated_jacobian(tape, False, np.array(x), False, order)

    assert jacobian(lambda x: np.sin(np.where(x >= 0, x - 1, np.sqrt(-x))), [1.0]) == 1
    assert jacobian(lambda x: np.maximum(np.sqrt(x), 1), [0.0, 4.0]).tolist() == [[0, 0], [0, 0.25]]
    with pytest.warns(mt.DomainWarning, match="log"):
        np.testing.assert_array_equal(jacobian(np.log, [2.0, -1.0]), [[0.5, 0], [0, np.nan]])
    with pytest.warns(mt.BranchWarning):
        jacobian(abs, [0.0])


def test_sizes_are_limited(monkeypatch):
    with pytest.raises(mt.SizeError, match=r"edges.*mode="):
        mt.trace(lambda a: a @ a, np.ones((100, 100))).elimination_counts()
    monkeypatch.setattr(accumulation, "MAX_PRODUCTS", 1000)
    with pytest.raises(mt.SizeError, match="more than 1,000"):
        mt.trace(lambda x: np.sin(x @ x * x), np.ones(40)).jacobian(np.ones(40), mode="markowitz")
