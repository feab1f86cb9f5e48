"""mt.root: published roots, bad scaling, and problems with no root."""

import numpy as np
import pytest
from oracle import compiled_only

import mtaylor as mt


def test_published_roots():
    result = mt.root(lambda x: np.exp(-np.sqrt(x)) * np.sin(x * np.log(1 + x**2)), 5)
    assert result.success and result.x == pytest.approx(4.887055967455542, rel=1e-15)

    def system(v):
        x, y, z = v
        return (
            3 * x - np.cos(y * z) - 0.5,
            x**2 - 81 * (y + 0.1) ** 2 + np.sin(z) + 1.06,
            np.exp(-x * y) + 20 * z - (3 - 10 * np.pi) / 3,
        )

    seen = []
    result = mt.root(system, [0.1, 0.1, -0.1], callback=lambda x, f: seen.append(abs(f).max()))
    assert result.success and result.nit == len(seen) == 5 and seen[-1] < 1e-14
    np.testing.assert_allclose(result.x, [0.5, 0, -np.pi / 6], rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("f", "x0", "expected"),
    [
        (lambda x: np.arctan(x - 1), 50, 1),
        (lambda x: np.log(x) + 5, 10, np.exp(-5)),
        (lambda x: np.exp(x) - 2, -50, np.log(2)),
        (lambda x: 1e-200 * (x**2 - 2), 1, 2**0.5),
        (lambda x: 1e200 * (x**2 - 2), 1, 2**0.5),
        (lambda x: x**2 - 2e-40, 1, 2**0.5 * 1e-20),
        (lambda x: x**2 - 2e40, 1, 2**0.5 * 1e20),
        (lambda x: np.arctan(1e12 * x - 1), 2e-11, 1e-12),
        (lambda x: np.sin(x - 1e9) - 0.5, 1e9, 1e9 + np.pi / 6),
        (lambda x: x**2, 2, 0),
        (lambda x: abs(x) + 3 * x - 1, 0, 0.25),
        (lambda x: x**3 - 8 if x > 0 else x - 8, -1, 2),
        (lambda x: mt.expand(np.sin, x, 1).gradient()[0], 1, np.pi / 2),
    ],
)
def test_hard_starts_and_scales(f, x0, expected):
    result = mt.root(f, x0)
    assert result.success and result.x == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize("offset", [0, 1e-30, 1e-20, 1e-10])
def test_a_root_within_the_noise_of_the_residual(offset):
    result = mt.root(lambda x: [np.exp(x[0]) - 1 - offset, x[1] ** 2 - 2], [1, 100])
    assert result.success
    np.testing.assert_allclose(result.x, [np.log1p(offset), 2**0.5], rtol=1e-15, atol=1e-15)


def test_browns_almost_linear_system():
    def f(x):
        return np.append(x[:-1] + x.sum() - 11, np.prod(x) - 1)

    result = mt.root(f, np.full(10, 0.5))
    assert result.success and abs(f(result.x)).max() < 1e-14


def test_unknowns_of_very_different_sizes():
    units = np.array([1e-12, 1e12])

    def f(x):
        a, b = x / units
        return [1e20 * np.arctan(a - 2), 1e-20 * (b**3 - a - 6)]

    result = mt.root(f, [10, 500] * units)
    assert result.success
    np.testing.assert_allclose(result.x, 2 * units, rtol=1e-14)


@pytest.mark.parametrize(
    ("f", "x0", "message"),
    [
        (lambda x: x**2 + 1, 0.7, "stalled"),
        (lambda x: x**2 + 1e-20, 1, "stalled"),
        (lambda x: 1e-30 * (x**2 + 1), 0.7, "stalled"),
        (lambda x: x**2 - 1, 0, "singular"),
        (lambda x: np.exp(-x), 0, "maxiter"),
        (lambda x: np.sin(x) + 2, np.pi / 2, "stalled|singular"),
        (lambda x: 1 / (x - 1), 1 + 1e-15, "maxiter"),
        (lambda x: x + np.where(x > 0, 1, -1), 3, "stalled"),
        (lambda x: np.sqrt(x) + 1, 1, "stalled|not finite"),
        (lambda x: [x[0] + x[1] - 1, 3 * x[0] + 3 * x[1]], [1, 1], "singular"),
        (lambda x: [x[0] - 1e9, 1e-9 * (x[1] ** 2 + 1)], [0, 0.7], "stalled"),
        (np.log, -1, "first guess"),
        (lambda x: mt.implicit(lambda u, x: u * u - x, 0, x) + 1, 0, "inside the residual"),
    ],
)
def test_no_root(f, x0, message):
    result = mt.root(f, x0)
    assert not result.success and result.status and result.nfev < 5000
    assert any(word in result.message for word in message.split("|")), result.message


def test_shapes_and_options():
    a = np.array([[4.0, 1.0], [1.0, 3.0]])
    result = mt.root(lambda x, a: x @ x - a, np.eye(2), args=(a,))
    assert result.fun.shape == (2, 2)
    np.testing.assert_allclose(result.x, (a + 11**0.5 * np.eye(2)) / (7 + 2 * 11**0.5) ** 0.5)
    short = mt.root(np.expm1, 5, options={"maxiter": 2})
    assert (short.success, short.status, short.nit) == (False, 1, 2)
    loose, strict = (mt.root(lambda x: x * x - 2, 9, tol=tol) for tol in (1e-3, None))
    assert loose.nit < strict.nit and loose.x == pytest.approx(2**0.5, rel=1e-3)


@compiled_only
def test_a_large_sparse_system():
    t = np.linspace(0, 1, 30_001)  # the dense Jacobian would take 7 GB
    exact = t * (1 - t)

    def f(inner):
        u = np.concatenate([[0], inner, [0]])
        return np.diff(u, 2) / t[1] ** 2 + 2 + np.exp(inner) - np.exp(exact[1:-1])

    result = mt.root(f, np.zeros(len(t) - 2))
    assert result.success and result.nit < 8
    np.testing.assert_allclose(result.x, exact[1:-1], atol=1e-11)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": lambda x: [x, x]}, "one equation for each"),
        ({"f": lambda x: None}, "returned None"),
        ({"f": lambda x: x - 1j}, "float64"),
        ({"f": lambda x: x - mt.variables(1, 1)}, "mt.implicit"),
        ({"x0": []}, "empty"),
        ({"x0": np.inf}, "finite"),
        ({"tol": -1}, "tol"),
        ({"maxiter": 1.5}, "maxiter"),
        ({"method": "hybr"}, "has the options"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(mt.MTaylorError, match=message):
        mt.root(**{"f": np.sin, "x0": 1.0} | change)


@pytest.mark.parametrize(
    ("f", "x0"),
    [
        (lambda x: x * np.exp(-x), 1.001),
        (lambda x: np.exp(-x * x), 0.01),
        (lambda x: np.exp(-x * x), 50.0),
        (lambda x: 1e100 * np.exp(-x * x), 1e-4),
        (lambda x: [np.exp(-(x[0] ** 2)), x[1] - 1], [0.01, 0.0]),
    ],
)
def test_underflow_is_no_root(f, x0):
    result = mt.root(f, x0)
    assert not result.success and "underflows" in result.message
    with pytest.raises(mt.ConvergenceError, match="underflows"):
        mt.implicit(lambda u, p: p * np.array(f(u)), x0, 1.0)


def test_a_root_between_underflows():
    assert mt.root(lambda x: x * np.exp(-((1e9 * x) ** 2)), 1e-10).success


@pytest.mark.parametrize("f", [lambda x: x * x == 2, lambda x: [x[0] - 1, x[1] >= 2]])
def test_a_comparison_is_no_residual(f):
    with pytest.raises(mt.MTaylorError, match=r"True or False.*a - b"):
        mt.root(f, [1.0, 1.0])
    with pytest.raises(mt.MTaylorError, match="True or False"):
        mt.implicit(lambda u, p: f(u * p), [1.0, 1.0], 1.0)
