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


def test_groups_limit_the_joint_degree():
    space = mt.Space(3, 2, names="x a b", groups=[("a b", 1)])
    assert space.exponents.tolist() == [
        [0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [2, 0, 0], [1, 1, 0], [1, 0, 1]
    ]  # fmt: skip
    for members in (["b", "a"], [1, "b"], range(1, 3), np.array([-1, -2]), {1, 2}):
        assert mt.Space(3, 2, names="x a b", groups=[(members, 1)]) == space
    assert mt.Space(3, 2, groups=[([1], 1)]) == mt.Space(3, 2, caps=[2, 1, 2])
    assert mt.Space(3, 2, groups=[([1, 2], 2), ([], 0)]) == mt.Space(3, 2)
    with pytest.raises(mt.OrderError, match=r"degree 2 in \['a', 'b'\]"):
        space.index((0, 1, 1))


def test_the_repr_of_groups_makes_the_same_space():
    space = mt.Space(4, 5, caps={"x0": 3}, groups=[([1, 2], 1), ([2, 3], 2)])
    assert "groups=[(['x1', 'x2'], 1), (['x2', 'x3'], 2)]" in repr(space)
    assert eval(repr(space), {"Space": mt.Space}) == space


@pytest.mark.parametrize(
    ("groups", "error", "message"),
    [
        (([1, 2], 1), TypeError, "list of pairs"),
        ({"x1": 1}, TypeError, "list of pairs"),
        (3, TypeError, "list of pairs"),
        ([(1, [0, 1])], TypeError, "list of pairs"),
        ([([0, 3], 1)], ValueError, "positions run from 0 to 2"),
        ([([0, -4], 1)], ValueError, "-3 or more"),
        ([(["k"], 1)], ValueError, "names 'k', but the variables are"),
        ([([0, "x0"], 1)], ValueError, "holds 'x0' twice"),
        ([([True, False, True], 1)], TypeError, "positions of a mask"),
        ([([0.5], 1)], TypeError, "positions or names"),
        ([([0, 1], -1)], ValueError, "bound of a group must be 0 or more"),
        ([([0, 1], 1.5)], TypeError, "bound of a group must be an integer"),
    ],
)
def test_bad_groups_are_explained(groups, error, message):
    with pytest.raises(error, match=message) as caught:
        mt.Space(3, 2, groups=groups)
    assert isinstance(caught.value, mt.MTaylorError)


def test_entangled_groups_are_refused_at_once():
    pairs = [([i, j], 3) for i in range(30) for j in range(i)]
    with pytest.raises(ValueError, match="fewer groups that overlap"):
        mt.Space(30, 6, groups=pairs)
