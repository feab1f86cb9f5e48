import numpy as np
import pytest
from oracle import assert_by_degree

import mtaylor as mt

POINTS = np.random.default_rng(1).uniform(-1, 1, (37, 3))


def smooth(x):
    return [
        np.sin(x @ x) / (2 + x[0]),
        np.sum(np.arctan(x) * x[::-1]) ** 3,
        (2 + x[1]) ** x[2],
        1.0,
    ]


def branching(x):
    try:
        y = x[0] ** 2 if x[0] > x[1] else np.exp(x[1])
    except Exception:
        y = 0
    while abs(y) < 3:
        y = 2 * y + 1
    return y


def masking(x):
    y = x.copy()
    y[x < 0] = 0
    return (
        np.where((x > 0.2) & ~(x > 0.7), x**2, -x) + np.maximum(x, x[0] / 2) * (x > 0) + abs(x) + y
    )


def reading_values(x):
    return x[0] * float(np.round(x[1].value)) + np.any(x > 0.5) * x[2]


def nesting(x):
    inner = mt.expand(lambda y: np.sin(y * x[0]), [0.1, 0.2], 1, batch=True).derivative(1)
    return mt.gradient(lambda y: np.sum(y**3) * x[0], x) + inner.sum()


@pytest.mark.parametrize("caps", [None, [1, 2, 3]])
@pytest.mark.parametrize(
    "f", [smooth, branching, masking, reading_values, nesting, lambda x: (1j + x) ** 2.5]
)
def test_a_batch_equals_a_loop(f, caps):
    points = POINTS[:5] if f is nesting else POINTS
    expected = np.stack([mt.expand(f, point, 3, caps=caps) for point in points])
    found = mt.expand(f, points, 3, caps=caps, batch=True)
    assert found.space == expected.space
    assert mt.allclose(found, expected, rtol=1e-12)


def test_one_call_serves_many_points_even_with_where():
    shapes = []

    def f(x):
        shapes.append(x.shape)
        return np.where(x > 0, x, 0).sum() + abs(x[0])

    assert mt.expand(f, POINTS, 2, batch=True).shape == (37,)
    assert shapes == [(3,)]


def test_many_strips_and_large_spaces():
    points = np.linspace(0, 1, 9001)
    assert mt.expand(np.exp, points, 2, batch=True).derivative(2) == pytest.approx(np.exp(points))
    t = mt.expand(lambda x: np.exp(x.sum()), np.eye(2, 6), 9, batch=True)
    assert t.derivative((2, 2, 2, 1, 1, 1)) == pytest.approx([np.e, np.e])


def test_a_fault_names_its_point_and_spares_the_others():
    with pytest.warns(mt.DomainWarning, match="point 1 of the batch"):
        t = mt.expand(np.log, [1.0, -1.0, 2.0], 1, batch=True)
    np.testing.assert_array_equal(t.derivative(1), [1, np.nan, 0.5])


def test_bad_batches():
    with pytest.raises(ValueError, match="first axis counts points"):
        mt.expand(np.sin, 1.0, 2, batch=True)
    with pytest.raises(ValueError, match="one shape at every point"):
        mt.expand(lambda x: x[x > 0], POINTS, 1, batch=True)


def writing_through_a_view(x):
    column, other = x[:, 0], x.T[0]
    column *= 2
    return x[:, 0] + other


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sin(x[:, 0] * x[:, 1]) / (2 + x[:, 2]),
        lambda x: (x**2).sum(axis=1) * np.arange(37) + 1j,
        lambda x: x.sum(axis=0),
        lambda x: x @ np.arange(6).reshape(3, 2),
        lambda x: np.stack([x[:, 0], x[:, 1] ** 2], axis=1) * [1, 2],
        lambda x: np.where(x > 0, x * x, 1.0) + abs(x),
        lambda x: x[::-1] * x,
        lambda x: x[3] * x,
        lambda x: x[:, :1] * x[:, 0],
        lambda x: x * mt.variables(2.0, 1, names="p"),
        lambda x: x[:, :0].sum(axis=1) + np.zeros_like(x).prod(axis=1),
        writing_through_a_view,
    ],
)
def test_variables_in_a_batch_act_as_an_ordinary_array(f):
    stacked = mt.variables(POINTS, 3, names="a b c", batch=True)
    ordinary = np.stack([mt.variables(point, 3, names="a b c") for point in POINTS])
    found, expected = f(stacked), f(ordinary)
    assert_by_degree(found, expected)
    assert found.derivative(a=1) == pytest.approx(expected.derivative(a=1))


@pytest.mark.parametrize("raises", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_a_bare_except_does_not_hide_a_branch(raises, nested):
    def g(v):
        try:
            return v[0] ** 2 if v[0] > 0 else v[1]
        except:  # noqa: E722
            if raises:
                raise RuntimeError("the model failed") from None
            return 0 * v[0]

    def through_a_driver(v):
        return mt.gradient(lambda k: k * g(v), 1.0)

    t = mt.expand(through_a_driver if nested else g, [[1.0, 2], [-1, 3]], 1, batch=True)
    assert t.coefficients.tolist() == [[1, 2, 0], [3, 0, 1]]
