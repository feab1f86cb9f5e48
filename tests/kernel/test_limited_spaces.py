"""Spaces with caps, groups or factors, against the plain space with the other terms left out."""

import itertools
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import compiled_only

import mtaylor as mt
from mtaylor.algebra.number.variables import seed
from mtaylor.algebra.polys import storage
from mtaylor.kernel import config
from mtaylor.kernel.ring import Lanes, Ring, make_ring
from mtaylor.space.monomials import plain
from mtaylor.space.plan import build_tables

core = config.extension


@st.composite
def spaces(draw):
    """Some caps and groups among a few variables, with or without many parameters between them."""
    few, many = draw(st.integers(1, 5)), draw(st.sampled_from([0, 0, 2, 9, 12, 19]))
    order = draw(st.integers(1, 4 if many > 2 else 6))
    positions = list(range(few + many))
    positions = draw(st.sampled_from([positions, positions[::-1]]) | st.permutations(positions))
    others, parameters = positions[:few], positions[few:]
    members = st.lists(st.sampled_from(others), min_size=1, unique=True)
    groups = draw(st.lists(st.tuples(members, st.integers(0, order)), max_size=3))
    if draw(st.integers(0, 5)) == 0:  # a group that holds both kinds
        groups.append((others[:1] + parameters[:3], draw(st.integers(1, order))))
    groups.append((parameters, draw(st.sampled_from([1, 1, 2, 2, 3, 0, order]))))
    return mt.Space(few + many, order, groups=groups)


STEPS = [
    lambda a, b, c: a * b,
    lambda a, b, c: a * a - c,
    lambda a, b, c: a + 0.5 * b - c,
    lambda a, b, c: a / (3 + b * b),
    lambda a, b, c: np.sqrt(2 + a * a) * c,
    lambda a, b, c: np.sin(a * b + c),
    lambda a, b, c: (4 + b * b) ** -1.5,
    lambda a, b, c: np.arctan(a) * np.exp(0.25 * b),
    lambda a, b, c: np.stack([a, b, c]) @ np.stack([b, c, c]) / 4,
]
PROGRAMS = st.lists(
    st.tuples(st.sampled_from(STEPS), *[st.integers(0, 99)] * 3), min_size=4, max_size=10
)


def run(program, x):
    """Operands have all sorts of supports: single variables, runs of them, and every second one."""
    pool = [*x[:3], x[-1], x[len(x) // 2], x.mean(), x[::2].mean(), np.cos(x[len(x) // 3 :].mean())]
    pool.append(np.exp(x[:-1].sum() / len(x)) * x[-1])
    for step, *picks in program:
        pool.append(np.tanh(step(*[pool[i % len(pool)] for i in picks])))
    return np.stack(pool)


def coefficients(program, ring):
    values = np.random.default_rng(0).uniform(0.1, 0.6, (ring.space.n, ring.width))
    result = run(program, seed(ring, values * (1 + 0.2j if ring.dtype == complex else 1)))
    return storage.to_dense(result._ring, result._data)


def kept(space):
    """Which monomials of the plain space keep within the limits."""
    exponents = mt.Space(space.n, space.order).exponents
    within = [exponents[:, group].sum(axis=1) <= bound for group, bound in space._monomials.limits]
    return np.all(within, axis=0)


def assert_truncates_plain(program, space, ring_type, dtype=float, width=1):
    lanes = Lanes(width, np.arange(width)) if width > 1 else None
    found = coefficients(program, ring_type(space, np.dtype(dtype), lanes))
    whole = make_ring(mt.Space(space.n, space.order), np.dtype(dtype), lanes)
    np.testing.assert_allclose(found, coefficients(program, whole)[..., kept(space)], atol=1e-10)


@given(spaces())
def test_monomials_are_those_of_the_plain_space_within_the_limits(space):
    assert (
        space.exponents.tolist() == mt.Space(space.n, space.order).exponents[kept(space)].tolist()
    )
    for place in range(0, space.size, space.size // 20 + 1):
        assert space.index(space.exponents[place]) == place


@compiled_only
@pytest.mark.parametrize("instructions", core.instruction_sets() if core else [])
@given(spaces(), PROGRAMS, st.sampled_from([(float, 1), (float, 1), (complex, 1), (float, 17)]))
def test_compiled_kernel_truncates_the_plain_space(instructions, space, program, kind):
    core.use_instructions(instructions)
    try:
        assert_truncates_plain(program, space, make_ring, *kind)
    finally:
        core.use_instructions(config._instructions)


@given(spaces(), PROGRAMS)
def test_numpy_kernel_truncates_the_plain_space(space, program):
    assert_truncates_plain(program, space, Ring)


def terms(t):
    pairs = zip(map(tuple, t.exponents.tolist()), t.coefficients.tolist(), strict=True)
    return {powers: value for powers, value in pairs if value}


@pytest.mark.parametrize("dtype", [float, Fraction])
@given(spaces(), st.randoms())
def test_products_of_sums_are_exact(dtype, space, random):
    x = mt.variables(
        np.zeros(space.n, int), space.order, groups=space._monomials.limits, dtype=dtype
    )
    product, expected = x[0] * 0 + 1, {(0,) * space.n: 1}
    for _ in range(4):
        weights = {v: random.randint(1, 3) for v in range(space.n) if random.random() < 0.4}
        product = product * sum((w * x[v] for v, w in weights.items()), 1)
        for (powers, value), (v, w) in itertools.product(list(expected.items()), weights.items()):
            raised = tuple(p + (i == v) for i, p in enumerate(powers))
            if all(sum(raised[i] for i in g) <= bound for g, bound in space._monomials.limits):
                expected[raised] = expected.get(raised, 0) + value * w
    assert terms(product) == expected


@given(spaces(), PROGRAMS)
def test_pickles_keep_terms_and_supports(space, program):
    t = run(program, seed(make_ring(space, np.dtype(float)), np.full((space.n, 1), 0.3)))
    copy = pickle.loads(pickle.dumps(t))
    assert copy.space == space
    assert copy.coefficients.tolist() == t.coefficients.tolist()
    assert [p.support for p in copy._data] == [p.support for p in t._data]


@pytest.mark.parametrize("first", [0, 500])
def test_files_hold_hundreds_of_parameters(tmp_path, first):
    v = mt.variables(np.ones(506), 4, groups=[(np.delete(range(506), range(first, first + 6)), 1)])
    t = np.stack([v[300], np.exp(v[first] * v[300]), np.sin(v.mean()), v[0] - v[0]])
    mt.save(tmp_path / "t.npz", t)
    copy = mt.load(tmp_path / "t.npz")
    assert copy.space == t.space
    assert np.array_equal(copy.coefficients, t.coefficients)


def test_a_polynomial_stores_only_its_own_variables():
    grouped = mt.variables(np.ones(506), 4, groups=[(range(6, 506), 1)])
    capped = mt.variables(np.ones(40), 4, caps=2)
    x, k = mt.variables(np.ones(6), 4), mt.variables(np.ones(500), 1)
    for t, support, size in [
        (np.sin(grouped[1] * grouped[300]), (1, 300), 5 + 4),
        (np.exp(grouped[7] + grouped[9]), (7, 9), 3),
        (np.sin(capped[1] * capped[30]), (1, 30), 9),
        (np.sin(x[1] * k[294]), (1, 300), 5 * 2),
    ]:
        assert t._data.support == support
        assert t._ring.kernel.export(t._data, support, t._data.degree).size == size


@pytest.mark.parametrize("method", ["direct", "directional"])
def test_expand_takes_groups_by_name(method):
    t = mt.expand(
        lambda v: np.exp(v[0] + 2 * v[1] + 3 * v[2]),
        np.zeros(3),
        2,
        names="a x b",
        groups=[("a b", 1)],
        method=method,
    )
    np.testing.assert_allclose(t.coefficients, [1, 1, 2, 3, 2, 2, 6])  # 1, a, x, b, ax, x², xb


@given(spaces())
def test_composition_truncates_the_plain_space(space):
    def outer(v):
        return np.stack([np.exp(v.sum()), np.sin(v[0] + v[-1]), 1 / (2 + v[::2].sum())])

    def inner(v):
        return v * np.exp(v[0] - v[-1])

    x = mt.variables(np.zeros(space.n), space.order, groups=space._monomials.limits)
    expected = outer(inner(mt.variables(np.zeros(space.n), space.order))).coefficients
    found = mt.compose(outer(x), inner(x)).coefficients
    np.testing.assert_allclose(found, expected[:, kept(space)], atol=1e-11)


def line(x, strengths):
    q, p = x
    for k in strengths:
        q = q + p / np.sqrt(4 - p * p)
        p = p - 0.3 * q - k * q * q
    return np.stack([q, p])


@compiled_only
@pytest.mark.parametrize("bound", [1, 2])
@pytest.mark.parametrize("first", [0, 70])
def test_a_growing_set_of_parameters_shares_its_tables(monkeypatch, bound, first):
    built = []
    monkeypatch.setattr(
        "mtaylor.kernel.ring.build_tables", lambda *args: built.append(1) or build_tables(*args)
    )
    core.plans.clear()
    parameters = np.delete(np.arange(72), [first, first + 1])
    v = mt.variables(np.full(72, 0.01), 3, groups=[(parameters, bound)])
    found = line(v[first : first + 2], v[parameters])
    assert 0 < len(built) < 16
    whole = mt.variables(np.full(72, 0.01), 3)
    expected = line(whole[first : first + 2], whole[parameters]).coefficients[:, kept(v.space)]
    np.testing.assert_allclose(found.coefficients, expected, atol=1e-12 * abs(expected).max())


@compiled_only
def test_only_plans_with_plain_rows_can_be_narrowed():
    plan = core.Plan(*build_tables(plain(5, 3), 3, 2))
    capped = core.Plan(*build_tables(mt.Space(5, 3, caps=1)._monomials, 3, 2))
    for wide, k in [(plan, 0), (plan, 4), (plan.narrowed(2), 1), (capped, 2)]:
        with pytest.raises(ValueError, match="cannot be narrowed"):
            wide.narrowed(k)
