"""Recordings and generated source at extreme scales, at zeros and infinities, and on cuts."""

import mpmath
import numpy as np
import pytest
import scipy.special as sp

import mtaylor as mt
from mtaylor.kernel import config
from mtaylor.tracing.backends import replay

INF = np.inf
M = np.array([[2.0, 1.0], [1.0, 3.0]])


def generated(f, x, order):
    module = {}
    exec(mt.source(f, x, order=order), module)
    return module["derivative"]


def gradients(f, x):
    g = mt.trace(f, x)
    yield g.gradient(x)
    yield g.jacobian(x, mode="forward")
    yield g.jacobian(x, sparse=True).toarray()[0]
    yield g.jvp(x, np.eye(len(x)))
    yield g.vjp(x, 1.0)
    yield generated(f, x, 1)(x)


def hessians(f, x):
    g = mt.trace(f, x)
    yield g.hessian(x)
    yield g.hessian(x)  # by the short route of a second call
    yield g.hessian(x, sparse=True).toarray()
    yield g.hvp(x, np.eye(len(x)))
    yield generated(f, x, 2)(x)
    yield mt.jacobian(g.gradient, x)
    yield mt.trace(lambda y: mt.gradient(f, y), x).jacobian(x)


def exact(precise, x):
    """The gradient and the Hessian, from mpmath."""
    unit = np.eye(len(x), dtype=int)
    with mpmath.workdps(60):
        first = [float(mpmath.diff(precise, tuple(x), tuple(i))) for i in unit]
        second = [[float(mpmath.diff(precise, tuple(x), tuple(i + j))) for i in unit] for j in unit]
    return np.array(first), np.array(second)


def check(f, x, first, second):
    x, noise = np.array(x, float), 1e-12 * np.abs(first).max()
    for found in gradients(f, x):
        np.testing.assert_allclose(found, first, 1e-9, noise)
    for found in hessians(f, x):
        np.testing.assert_allclose(found, second, 1e-9, noise)


mp = mpmath
EXTREME = {
    "softplus": (lambda x: np.log(1 + np.exp(x[0])), lambda a: mp.log(1 + mp.exp(a)), [400]),
    "log-sigmoid": (
        lambda x: np.log(1 / (1 + np.exp(-x[0]))),
        lambda a: -mp.log(1 + mp.exp(-a)),
        [-372],
    ),
    "gamma": (lambda x: np.log(sp.gamma(x[0])), mp.loggamma, [110]),
    "probit": (lambda x: np.log(sp.ndtr(x[0])), lambda a: mp.log(mp.ncdf(a)), [-28]),
    "small cotangent": (
        lambda x: np.exp(-x[0]) * np.log(np.exp(x[0])),
        lambda a: a * mp.exp(-a),
        [400],
    ),
    "special cotangent": (
        lambda x: 1e-200 * np.log(sp.gamma(x[0])),
        lambda a: mp.loggamma(a) / mp.mpf(10) ** 200,
        [110],
    ),
    "power": (lambda x: np.exp(x[0]) ** x[1], lambda a, b: mp.exp(a * b), [600, -0.5]),
    "softmax": (
        lambda x: np.log(np.exp(x) / np.sum(np.exp(x)))[0],
        lambda a, b: a - mp.log(mp.exp(a) + mp.exp(b)),
        [-500, -501],
    ),
    "matrix": (
        lambda x: np.log(M @ np.exp(x)).sum(),
        lambda a, b: mp.log((2 * mp.exp(a) + mp.exp(b)) * (mp.exp(a) + 3 * mp.exp(b))),
        [400, 401],
    ),
    "complex": (
        lambda x: np.log(1 + np.exp(x[0] * (1 + 1j))).real * x[0],
        lambda a: mp.log(abs(1 + mp.exp(a * (1 + 1j)))) * a,
        [400],
    ),
}


@pytest.mark.parametrize("name", EXTREME)
def test_extreme_intermediates(name):
    f, precise, x = EXTREME[name]
    first, second = exact(precise, x)
    check(f, x, first, second)
    x, g, noise = np.array(x, float), mt.trace(f, x), 1e-12 * np.abs(first).max()
    batch = mt.expand(g.gradient, np.stack([x / 100, x]), 1, batch=True)
    np.testing.assert_allclose(batch.value[1], first, 1e-9)
    np.testing.assert_allclose(mt.jacobian(lambda y: g.vjp(y, 1.0), x), second, 1e-9, noise)
    if name != "complex":
        np.testing.assert_allclose(g.jacobian(x, mode="markowitz"), first, 1e-9)


def test_ten_thousand_variables_at_every_scale():
    x = np.linspace(-680, 680, 10_000)
    g = mt.trace(lambda x: np.sum(np.log(1 + np.exp(x))), x)
    curvature = g.hessian(x, sparse=True).diagonal()
    np.testing.assert_allclose(curvature, sp.expit(x) * sp.expit(-x), 1e-12, 1e-15)


def test_the_drivers_agree_across_forty_variables():
    for n in (40, 41):
        found = mt.hessian(lambda x: np.sum(np.log(sp.gamma(x))), np.full(n, 110.0))
        np.testing.assert_allclose(found, np.eye(n) * sp.polygamma(1, 110), 1e-9)


def test_generated_source_mends_only_the_extreme_points():
    x = np.array([1.0, 400.0, -3.0, 600.0])
    slope = generated(lambda x: np.exp(-x) * np.log(np.exp(x)), 1.0, 1)(x)
    assert type(slope) is np.ndarray and slope.dtype == float
    np.testing.assert_allclose(slope[1:], ((1 - x) * np.exp(-x))[1:], 1e-12)


@pytest.mark.skipif(config.default is not config.extension, reason="only the kernel measures")
def test_harmless_underflow_stays_in_the_kernel(monkeypatch):
    data = np.concatenate([np.linspace(-5, 5, 500), np.linspace(35, 45, 500)])

    def mixture(means):
        return np.sum(np.log(np.sum(np.exp(-((data[:, None] - means) ** 2) / 2), axis=1)))

    monkeypatch.setattr(replay, "run_wide", None)
    x = np.array([0.5, 39.0])
    g = mt.trace(mixture, x)
    np.testing.assert_allclose(g.gradient(x), [-250, 500])
    np.testing.assert_allclose(g.hessian(x), -500 * np.eye(2), atol=1e-9)


def pair_energy(x):
    return np.sum(1 / (np.sqrt((x[:, None] - x) ** 2) + np.diag([INF, INF])))


STILL = {
    "weibull": (
        lambda p: np.sum((np.array([0.0, 2]) / p[0]) ** p[1]),
        lambda a, b: (2 / a) ** b,
        [1.5, 0.8],
    ),
    "root": (lambda p: np.sum(np.sqrt(p[0] * np.array([0.0, 1]))), mp.sqrt, [1]),
    "std": (lambda p: np.std(p[:1]) + p[0] ** 2, lambda a: a * a, [1]),
    "relu": (lambda p: np.sum(np.sqrt(np.maximum(p, 0))), lambda a, b: mp.sqrt(b), [-1, 2]),
    "one argument twice": (
        lambda p: np.sum(np.maximum(np.sqrt(np.maximum(p, 1)), np.sqrt(np.maximum(p, 1)))),
        lambda a, b: mp.sqrt(b),
        [-1, 2],
    ),
    "infinite base": (
        lambda p: np.sum(2.0 ** (np.array([2.0, -INF]) ** -p[0])),
        lambda a: 2 ** (2**-a),
        [1.6],
    ),
    "zero row": (
        lambda p: np.sum(np.sqrt(np.array([[0, 0], [1, 2.0]]) @ p)),
        lambda a, b: mp.sqrt(a + 2 * b),
        [1, 2],
    ),
    "hill": (
        lambda p: np.sum(1 / (1 + (p[0] / np.array([0.0, 3])) ** p[1])),
        lambda a, b: 1 / (1 + (a / 3) ** b),
        [1, 2],
    ),
    "censored": (
        lambda p: np.sum(sp.ndtr((np.array([-INF, 0, INF]) - p[0]) / p[1])),
        lambda a, b: mp.ncdf(-a / b),
        [1, 2],
    ),
    "pairs": (pair_energy, lambda a, b: 2 / (b - a), [1, 3]),
    "norm": (lambda p: np.linalg.norm(p) ** 2 + p[0], lambda a, b: a * a + b * b + a, [0, 0]),
    "kernel": (
        lambda p: np.exp(-((np.linalg.norm(p) / 3) ** 2)) + p[0],
        lambda a, b: mp.exp(-(a * a + b * b) / 9) + a,
        [0, 0],
    ),
    "quadratic form": (
        lambda p: np.sqrt(p @ M @ p) ** 2 + p[0],
        lambda a, b: 2 * a * a + 2 * a * b + 3 * b * b + a,
        [0, 0],
    ),
    "modulus": (
        lambda p: abs(p[0] + 1j * p[1]) ** 2 + p[0],
        lambda a, b: a * a + b * b + a,
        [0, 0],
    ),
    "boolean matrix": (
        lambda p: np.linalg.solve(np.diag(p) > 0, p * p).sum(),
        lambda a, b: a * a + b * b,
        [1, 2],
    ),
}


@pytest.mark.parametrize("name", STILL)
def test_zeros_and_infinities_that_do_not_move(name):
    f, precise, x = STILL[name]
    check(f, x, *exact(precise, x))


@pytest.mark.parametrize(
    "f", [np.sqrt, lambda x: np.sqrt(x * x), lambda x: np.sqrt(np.where(x > -1, x, 0))]
)
def test_a_zero_that_moves_still_warns(f):
    with pytest.warns(mt.DomainWarning):
        assert not np.isfinite(mt.trace(f, 1.0).gradient(0.0))


@pytest.mark.parametrize(
    "turn",
    [
        lambda z: -z,
        lambda z: -1 * z,
        lambda z: 0 + -z,
        lambda z: -z * 1,
        lambda z: -z + -0.0,
        lambda z: np.conj(-1 * z),
    ],
)
def test_the_side_of_a_cut_is_numpy_s(turn):
    def f(x):
        return np.sqrt(turn(x + 0j)).imag

    value, g = f(np.array([4.0]))[0], mt.trace(f, 4.0)
    assert g(4.0) == generated(f, 4.0, 0)(4.0) == value
    assert g.gradient(4.0) == generated(f, 4.0, 1)(4.0) == value / 8


@pytest.mark.parametrize(
    "query",
    [
        lambda g: g.jacobian(0.0, mode="reverse"),
        lambda g: g.vjp(0.0, np.ones((2, 2))),
        lambda g: g.hessian(0.0),
    ],
)
def test_pinv_has_no_derivative_where_the_rank_changes(query):
    g = mt.trace(lambda x: np.linalg.pinv(np.diag([1.0, 0]) + x * np.diag([0, 1.0])), 0.0)
    with pytest.warns(mt.DomainWarning):
        assert np.isnan(query(g)).all()
