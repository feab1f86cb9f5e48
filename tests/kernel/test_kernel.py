"""The compiled kernel against the NumPy one, for each instruction set; threads; guards."""

import os
import random

import numpy as np
import pytest
from oracle import assert_by_degree, compiled_only, random_taylor, run_python

import mtaylor as mt
from mtaylor.algebra.polys import storage
from mtaylor.kernel import config, numpy_kernel
from mtaylor.kernel.ring import Lanes, Ring, make_ring
from mtaylor.space import orbits
from mtaylor.space.plan import build_tables

core = config.extension
pytestmark = compiled_only

SIZES = [(1, 40), (2, 2), (2, 19), (3, 4), (3, 12), (4, 9), (6, 6), (10, 5), (33, 3), (70, 2)]
SPACES = [mt.Space(*size) for size in SIZES]
SPACES += [mt.Space(6, 9, caps=[1, 2, 3, 1, 5, 2]), mt.Space(9, 9, caps=1)]
SPACES += [
    mt.Space(3, 4) * mt.Space(3, 3, names="a b c"),
    mt.Space(3, 6) * mt.Space(2, 5, names="x2 q"),
]


@pytest.fixture(params=core.instruction_sets() if core else [])
def instructions(request):
    core.use_instructions(request.param)
    yield
    core.use_instructions(config._instructions)


def program(a, b, linear):
    results = [a * b, a * a, a * linear, linear * linear * b, a / b, a / linear, np.sqrt(a)]
    return [
        *results,
        np.sin(a),
        np.arctan(b),
        a**-1.5,
        np.sqrt(linear),
        np.exp(linear),
        np.stack([a, b]) @ np.stack([b, a]),
    ]


def operands(ring):
    dense = np.random.default_rng(0).uniform(0.1, 1, (3, ring.width, ring.space.size))
    dense = (
        dense * 0.5 ** ring.space.exponents.sum(axis=1) * (1 + 0.3j if ring.dtype == complex else 1)
    )
    dense[..., 0] += 2
    linear = storage.from_dense(ring, dense[2, :, : ring.monomials.size(1)], 1)
    return [mt.Taylor._wrap(x) for x in (*storage.from_dense(ring, dense[:2]), linear)]


@pytest.mark.parametrize(("dtype", "width"), [(float, 1), (complex, 1), (float, 19), (complex, 3)])
@pytest.mark.parametrize("space", SPACES, ids=lambda s: f"{s.n}-{s.order}-{s.size}")
def test_the_kernels_agree(space, dtype, width):
    key = space, np.dtype(dtype), Lanes(width, np.arange(width)) if width > 1 else None
    expected = program(*operands(Ring(*key)))
    assert all(isinstance(t._data, numpy_kernel.Poly) for t in expected)
    for name in core.instruction_sets():
        core.use_instructions(name)
        try:
            found = program(*operands(make_ring(*key)))
        finally:
            core.use_instructions(config._instructions)
        for ours, theirs in zip(found, expected, strict=True):
            assert isinstance(ours._data, core.Poly)
            x, y = (storage.to_dense(t._ring, t._data) for t in (ours, theirs))
            np.testing.assert_allclose(x, y, rtol=1e-9, atol=1e-13 * abs(y).max())


@pytest.mark.parametrize(
    "space", [mt.Space(5, 6), mt.Space(5, 8, caps=[1, 4, 2, 3, 2])], ids=["plain", "caps"]
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_every_split_gives_the_exact_product(instructions, space, dtype):
    a, b = random_taylor(space, (2,), dtype=dtype)
    expected = (a * b).coefficients.tolist(), (a * a).coefficients.tolist()
    for split in range(space.n + 1):
        core.plans.clear()
        a._ring.plan = lambda *_, s=split: core.Plan(
            *build_tables(space._monomials, space.order, s)
        )
        assert ((a * b).coefficients.tolist(), (a * a).coefficients.tolist()) == expected


@pytest.mark.parametrize(
    ("n", "order"), [(3, 4), (3, 9), (4, 8), (5, 6), (6, 6), (7, 5), (9, 4), (14, 4)]
)
def test_every_group_gives_the_exact_product(instructions, monkeypatch, n, order):
    """Small integers multiply exactly, so any way of summing them gives the same."""
    space = mt.Space(n, order)
    dense = np.random.default_rng(n).integers(-3, 4, (2, 1, space.size)).astype(float)
    dense[..., 0] = 1

    def results(ring):
        a, b = map(mt.Taylor._wrap, storage.from_dense(ring, dense))
        short = storage.from_dense(ring, dense[0, :, : ring.monomials.size(2)], 2)
        c = mt.Taylor._wrap(short)
        found = (
            a * b,
            a * a,
            a * c,
            c * b,
            c * c,
            a / b,
            a / c,
            c / b,
            np.stack([a, c]) @ np.stack([b, a]),
        )
        return [t.coefficients.tolist() for t in found]

    key = space, np.dtype(float), None
    expected = results(Ring(*key))
    monkeypatch.setattr(orbits, "suits", lambda monomials, order, lanes: lanes > 0)
    for choice in range(len(orbits._groups(n, 8))):
        with monkeypatch.context() as patch:
            patch.setattr(
                orbits,
                "_groups",
                lambda *key, i=choice, every=orbits._groups: every(*key)[: i + 1][-1:],
            )
            core.plans.clear()
            assert results(make_ring(*key)) == expected


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_what_is_not_finite_reaches_only_its_multiples(instructions, bad):
    space = mt.Space(6, 6)
    for place in (3, 10, 40, 100, 300):
        coefficients = np.ones((2, space.size))
        coefficients[0, place] = bad
        a, b = mt.Taylor.from_coefficients(space, coefficients)
        multiples = (space.exponents >= space.exponents[place]).all(axis=1)
        for product in (a * b, b * a, a * a):
            assert (np.isfinite(product.coefficients) == ~multiples).all()


def test_long_recurrences_invert_each_other():
    """At this size each row is started and finished by the thread that convolves it."""
    a, b = np.exp(random_taylor(mt.Space(10, 8), (2,)) / 30)
    x = mt.variables(np.zeros(10), 8, names=a.space.names)
    low = 1 + x.sum() / 9 + (x @ x) * x[0] / 5
    for found in (
        a / b * b,
        np.sqrt(a) ** 2,
        np.exp(np.log(a)),
        np.tan(np.arctan(a)),
        a / low * low,
    ):
        assert_by_degree(found, a, 1e-10)


def test_few_variables_meet_many(instructions):
    rng = random.Random(0)
    for _ in range(30):
        n, order = rng.choice([(12, 4), (40, 3), (5, 8)])
        x = mt.variables(np.zeros(n), order)
        picks = [x[rng.sample(range(n), rng.choice([1, 2, n // 2, n - 1]))] for _ in range(2)]
        a, b = ((1 + p @ np.arange(1, len(p) + 1)) ** rng.choice([1, 2, order]) for p in picks)
        dense = [mt.Taylor.from_coefficients(x.space, t.coefficients) for t in (a, b)]
        assert_by_degree(a * b + a, dense[0] * dense[1] + dense[0], 1e-15)
        assert_by_degree(a / b, dense[0] / dense[1], 1e-9)


def test_the_result_does_not_depend_on_the_threads():
    a, b = np.exp(random_taylor(mt.Space(9, 8), (2,)) / 9)
    wide = np.exp(random_taylor(mt.Space(90, 3)) / 9)
    many = random_taylor(mt.Space(4, 6), (400,)) / 7
    points = np.linspace(0, 1, 6000).reshape(-1, 3)
    results = set()
    for count in (1, 2, 5):
        previous = mt.set_num_threads(count)
        try:
            batch = mt.expand(lambda x: np.sin(np.exp(x @ x)), points, 5, batch=True)
            parts = a * b, a / b, np.tan(a), wide * wide, np.exp(many), batch
        finally:
            mt.set_num_threads(previous)
        results.add(b"".join(t.coefficients.tobytes() for t in parts))
    assert len(results) == 1


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads through /proc")
def test_threads_start_when_needed_and_again_after_fork():
    run_python(
        """
        import os, threading, numpy as np, mtaylor as mt
        count = lambda: len(os.listdir("/proc/self/task"))
        a = mt.Taylor.from_coefficients(mt.Space(9, 8), np.ones(24310))
        before = count()
        expected = (a * a).coefficients
        assert count() == before + 2
        busy = threading.Thread(target=lambda: [a * a for _ in range(300)])
        busy.start()
        for _ in range(10):
            if not (child := os.fork()):
                os._exit(int(((a * a).coefficients != expected).any() or count() != 3))
            assert os.waitpid(child, 0)[1] == 0
        busy.join()
    """,
        MTAYLOR_NUM_THREADS="3",
    )


def test_damaged_tables_are_refused_or_harmless():
    space, rng = mt.Space(4, 5), np.random.default_rng(0)
    a, refused = random_taylor(space), 0
    for _ in range(300):
        order, *tables = build_tables(space._monomials, 5, 2)
        table = tables[rng.integers(len(tables))]
        table[rng.integers(len(table))] = rng.choice([0, 1, 7, 200, 2**31, 2**32 - 1])
        core.plans.clear()
        a._ring.plan = lambda *_, t=tables, d=order: core.Plan(d, *t)
        try:
            a * a
        except ValueError:
            refused += 1
    assert refused > 200


def test_damaged_orbits_are_refused_or_harmless(instructions):
    space, rng = mt.Space(4, 5), np.random.default_rng(0)
    a, refused = random_taylor(space), 0

    def plan(key, outer, k, degree, wide, lanes):
        order, lanes, *tables = orbits.build_orbits(space._monomials, 5, lanes or 8)
        table = tables[rng.integers(len(tables))]
        table[rng.integers(len(table))] = rng.choice([0, 1, 3, 7, 100, 2**31, 2**32 - 1])
        return core.Plan(order, lanes, *tables)

    a._ring.plan = plan
    for _ in range(150):
        try:
            a * a
        except ValueError:
            refused += 1
    assert refused > 90


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_sum_of_products_with_two_infinite_factors_is_constant(dtype):
    u = mt.variables([1.0, 2.0], 2, dtype=dtype) + np.array([0, np.inf], dtype)
    assert np.exp(-u[0] * (u @ u)).coefficients.tolist() == [0] * 6


def test_bad_arguments_raise():
    x = mt.variables([1.0, 2.0], 2)
    ring, poly = x._ring, x._data[0]
    cycle = []
    cycle.append(cycle)
    for call in (
        lambda: core.build(ring, [[1, 0]], 1, np.zeros((1, 1, 3))),
        lambda: core.build(ring, [[0, 2]], 1, np.zeros((1, 1, 3))),
        lambda: core.build(ring, [[0]], 3, np.zeros((1, 1, 4))),
        lambda: core.build(ring, [[0]], 1, np.zeros((1, 1, 9))),
        lambda: core.build(core.Layout.__new__(core.Layout), [[0]], 1, np.zeros((1, 1, 2))),
        lambda: core.export(poly, [1], 1),
        lambda: core.multiply(poly),
        lambda: core.Poly(),
        lambda: core.Program(1, 2, 1, [], [], [(2, 1, 0, 9, 0, 0)], False, print),
        lambda: core.Layout.__init__(ring, 0, 0, 9, 9, None, 1, 0, 0, 0),
        lambda: core.use_instructions("none"),
        lambda: core.Machine(1, [], [], ()).evaluate((None,), (), (1.0,)),
        lambda: core.Machine(1, [], [], ()).evaluate((np.zeros(2),), (), (np.zeros(3),)),
        lambda: core.run_steps(((abs, None),), np.uint32([0, 0, 1, 5]).tobytes(), [1.0]),
        lambda: core.run_steps(((abs, None),), np.uint32([0, 0, 9, 0]).tobytes(), [1.0]),
        lambda: core.run_steps(((abs, None),), np.uint32([1, 0, 1, 0]).tobytes(), [1.0]),
        lambda: core.run_steps((abs,), np.uint32([0, 0, 1, 0]).tobytes(), [1.0]),
        lambda: core.run_steps(((list.clear, None),), np.uint32([0, 0, 1, 0]).tobytes(), cycle),
    ):
        with pytest.raises((TypeError, ValueError)):
            call()
    for other in (None, "a", np.array([poly, None]), mt.variables(0, 1)._data):
        assert core.add(poly, other) is NotImplemented
    with pytest.raises(TypeError):
        object.__new__(mt.Taylor) * 2


def test_daemon_threads_in_the_kernel_let_the_process_end():
    run_python(
        """
        import threading, time, numpy as np, mtaylor as mt
        a = mt.Taylor.from_coefficients(mt.Space(9, 8), np.ones((2, 24310)))
        g = mt.trace(lambda x: np.cumsum(np.sin(x)) @ x, np.ones(4))
        def swing():
            mt.solve_ivp(lambda t, y: [y[1], -y[0]], (0, 1e4), [1.0, 0.0], t_eval=[1e4])
        def repeat(work):
            while True:
                work()
        for work in (swing, lambda: a * a, lambda: g.expand(np.ones(4), 3)):
            work()
            threading.Thread(target=repeat, args=(work,), daemon=True).start()
        time.sleep(0.1)
        """,
        PYTHONMALLOC="malloc_debug",
    )


@pytest.mark.parametrize(
    ("f", "point"),
    [
        (lambda x: x[0] * 0.1 * x[1] - x[2], [0.3, 0.7, 0.3 * 0.1 * 0.7]),
        (lambda x: x[0] * 0.7 - x[1] * 0.7, [0.3, 0.3]),
        (lambda x: x[1] + x[0] * 10, [0.3, -3.0]),
        (lambda x: (x[0] * 1e-11) * (x[1] * 1e-11), [1e160, 1e160]),
        (lambda x: 0.3 - (x[0] * x[1] * 0.7 - x[2] * x[0] + x[1] * 3 * 0.1), [0.7, 0.9, 1.1]),
    ],
)
def test_fused_sums_keep_the_value_to_the_bit(instructions, f, point):
    """Else a replay would miss the pole or the tie that the function meets."""
    g, points = mt.trace(f, point), point * np.random.default_rng(0).uniform(1, 2, (20, 1))
    assert g.expand(point, 2).value == f(np.array(point))
    assert g.expand(points, 2, batch=True).value.tolist() == [f(x) for x in points]
