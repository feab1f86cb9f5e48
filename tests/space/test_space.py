import copy
import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mtaylor as mt
from mtaylor.space import cache


@st.composite
def groups(draw):
    names = draw(st.lists(st.sampled_from("abcde"), min_size=1, max_size=4, unique=True))
    caps = draw(st.lists(st.none() | st.integers(0, 3), min_size=len(names), max_size=len(names)))
    return names, draw(st.integers(0, 4)), caps


@given(st.lists(groups(), min_size=1, max_size=3))
def test_a_space_holds_the_monomials_that_every_factor_allows(factors):
    spaces = [mt.Space(len(names), order, names=names, caps=caps) for names, order, caps in factors]
    space = math.prod(spaces[1:], start=spaces[0])

    def allowed(exponents):
        power = dict(zip(space.names, exponents, strict=True))
        return all(
            sum(power[name] for name in names) <= order
            and all(
                cap is None or power[name] <= cap for name, cap in zip(names, caps, strict=True)
            )
            for names, order, caps in factors
        )

    candidates = itertools.product(range(max(order for _, order, _ in factors) + 1), repeat=space.n)
    expected = sorted(filter(allowed, candidates), key=lambda e: (-sum(e), e), reverse=True)
    assert list(map(tuple, space.exponents.tolist())) == expected
    assert space.size == len(expected)
    assert [space.index(e) for e in expected] == list(range(len(expected)))


def test_documented_order():
    assert mt.Space(2, 2).exponents.tolist() == [[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2]]


@pytest.mark.parametrize(("n", "order"), [(500, 2), (1, 1000), (10, 15)])
def test_large_spaces(n, order):
    space = mt.Space(n, order)
    assert space.size == math.comb(n + order, n)
    assert space.index([0] * (n - 1) + [order]) == space.size - 1


def test_caps_in_every_form():
    by_list = mt.Space(2, 5, names="x y", caps=[None, 1])
    assert by_list == mt.Space(2, 5, names=["x", "y"], caps={"y": 1})
    assert (by_list.caps, by_list.order) == ((5, 1), 5)
    assert mt.Space(30, 30, caps=[1] * 10 + [0] * 20).size == 2**10
    assert mt.Space(3, 10**9, caps=2).size == 27


def test_a_product_lists_older_variables_first():
    p, q = mt.Space(1, 2, names="z"), mt.Space(2, 3, names="b a")
    assert (q * p).names == (p * q).names == ("z", "b", "a")
    assert (p * q).order == 5


def test_spaces_are_immutable_values():
    space = mt.Space(2, 3, caps=[1, 3]) * mt.Space(1, 1, names="p")
    assert pickle.loads(pickle.dumps(space)) == copy.deepcopy(space) == space
    assert eval(repr(space), {"Space": mt.Space}) == space
    assert len({mt.Space(2, 3), mt.Space(2, 3), mt.Space(2, 4)}) == 2
    with pytest.raises(ValueError, match="read-only"):
        space.exponents[0, 0] = 1
    with pytest.raises(AttributeError):
        space.order = 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["x"]}, "one name for each of the 2"),
        ({"names": ["x", "x"]}, "given twice"),
        ({"names": [1, 2]}, "non-empty strings"),
        ({"names": {"x", "y"}}, "sequence"),
        ({"caps": [1]}, "one entry for each of the 2"),
        ({"caps": [1, -1]}, "0 or more"),
        ({"caps": [1, 1.5]}, "integer"),
        ({"caps": {"q": 1}}, "'q'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mt.MTaylorError, match=message):
        mt.Space(2, 3, **options)


def test_tables_are_cached_within_a_bound(monkeypatch):
    monkeypatch.setattr(cache, "BOUND", 200_000)
    for order in range(4, 14):
        x = mt.variables(np.zeros(3), order)
        assert np.exp(x.sum()).derivative((order, 0, 0)) == pytest.approx(1)
    assert sum(size for *_, size in list(cache._history)[:-1]) <= 200_000
