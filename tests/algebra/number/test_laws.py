"""Ring laws in exact arithmetic, and identities between functions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from oracle import random_taylor, terms, times

import mtaylor as mt


@st.composite
def spaces(draw):
    n = draw(st.integers(1, 5))
    caps = draw(st.none() | st.lists(st.integers(0, 4), min_size=n, max_size=n))
    space = mt.Space(n, draw(st.integers(0, 5)), caps=caps)
    return space * mt.Space(2, 2, names="p x0") if draw(st.integers(0, 4)) == 0 else space


@st.composite
def triples(draw):
    """Dense polynomials, or ones of low degree in a few of many variables."""
    seed, dtype = draw(st.integers(0, 1000)), draw(st.sampled_from([float, complex]))
    if draw(st.booleans()):
        return list(random_taylor(draw(spaces()), (3,), seed, dtype))
    x = mt.variables(np.arange(9) - 4, draw(st.integers(1, 4)), dtype=dtype)
    factors = st.lists(st.lists(st.integers(0, 8), min_size=1, max_size=5), min_size=1, max_size=3)
    return [np.prod([x[some].sum() for some in draw(factors)]) for _ in range(3)]


def same(a, b):
    return mt.allclose(a, b, rtol=0, atol=0)


@given(triples())
def test_ring_laws(triple):
    a, b, c = triple
    assert same(a * b, b * a)
    assert same((a * b) * c, a * (b * c))
    assert same(a * (b + c), a * b + a * c)
    assert same((a + b) - c, a + (b - c))
    assert same(a * a * a, a**3) or mt.allclose(a * a * a, a**3, rtol=1e-14)
    assert same(np.stack([a, b]) @ np.stack([b, c]), a * b + b * c)
    assert same(2.0 - a, -(a - 2))


@given(triples())
def test_sums_and_products_are_the_schoolbook_ones(triple):
    a, b, _ = triple
    assert (a - b).coefficients.tolist() == (a.coefficients - b.coefficients).tolist()
    found = terms(a * b)
    expected = times(terms(a), terms(b), found)
    assert found == {e: expected[e] for e in found}


@given(triples(), st.data())
def test_calculus(triple, data):
    a, b, _ = triple
    v = data.draw(st.integers(0, a.space.n - 1))
    assert mt.allclose(a.integrate(v).diff(v), a, rtol=1e-14)
    assert a.integrate(v).diff(v).space == a.space
    if a.space.caps[v]:
        assert same((a * b).diff(v), a.diff(v) * b + a * b.diff(v))
        lowered = {(*e[:v], e[v] - 1, *e[v + 1 :]): e[v] * c for e, c in terms(a).items() if e[v]}
        assert terms(a.diff(v)) == lowered
    order = data.draw(st.integers(0, a.order))
    assert terms(a.truncate(order)) == {e: c for e, c in terms(a).items() if sum(e) <= order}


@given(triples())
def test_identities(triple):
    u, v = ((t - t.value) / (4 * abs(t.coefficients).max() + 1) + 0.6 for t in triple[:2])
    for left, right in [
        (np.exp(u + v), np.exp(u) * np.exp(v)),
        (np.log(u * v), np.log(u) + np.log(v)),
        (np.sin(u) ** 2 + np.cos(u) ** 2, 1),
        (np.sqrt(u) ** 2, u),
        (u / v * v, u),
        (u**v, np.exp(v * np.log(u))),
        (u**1.5 * u**-2.5, 1 / u),
        (np.tan(np.arctan(u)), u),
        (np.sinh(np.arcsinh(u)), u),
        (np.tanh(np.arctanh(u)), u),
        (np.cosh(np.arccosh(1 + u)), 1 + u),
        (np.arcsin(u) + np.arccos(u), np.pi / 2),
        (np.expm1(np.log1p(u)), u),
        (np.exp2(np.log2(u)), u),
    ]:
        assert mt.allclose(left, right, rtol=1e-11, atol=1e-11)
