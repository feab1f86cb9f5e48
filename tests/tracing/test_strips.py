"""Large arrays are replayed strip by strip. The complex step and formulas give the answers."""

import numpy as np
import pytest
from scipy import special

import mtaylor as mt
from mtaylor.kernel import config
from mtaylor.tracing.backends import strips

pytestmark = pytest.mark.skipif(config.default is not config.extension, reason="no machine")

RNG = np.random.default_rng(0)
DATA, STACK = RNG.normal(size=(37, 4)), RNG.normal(size=(37, 3, 3))


def network(p):
    hidden = np.tanh(DATA @ p[:20].reshape(4, 5) + p[20:25])
    out = np.exp(np.tanh(hidden @ p[25:50].reshape(5, 5)) @ p[50:60].reshape(5, 2))
    return np.mean(np.log(out.sum(axis=1)) - out[:, 0])


def by_columns(p):
    return np.sum(np.sin(p[20:45].reshape(5, 5) @ np.sin(p[:20].reshape(5, 4) @ DATA.T)) ** 2)


def centred(p):
    z = np.sin(DATA * p[:4])
    z = z - z.mean(axis=0)
    return np.sum(np.cos(z / np.sqrt(np.sum(z * z))) * z[::-1])


def stencil(p):
    for _ in range(4):
        p = p + 0.1 * np.sin(np.roll(p, 1)) * p
    return np.sum(np.diff(p) ** 4)


def square(p):
    a = np.sin(p[:, None] * p[::-1])
    return np.sum(np.cos(a.sum(axis=0) * a.T + a.sum(axis=1)[:, None] * a))


def stacked(p):
    a = np.sin(STACK * p[:9].reshape(3, 3))
    return np.sum(np.cos(a @ a) @ p[9:12])


def masked(p):
    z = DATA @ p[:20].reshape(4, 5)
    return np.sum(np.where(z.real > 0, z * z, 0.1 * z) * np.where(z.real < 0.3, 2.0, z))


def signs(p):
    a, b = -np.sin(p), -np.cos(p)
    return np.sum(-(a * b) / (b - 2) + (a + b) * (p - a) * (a + p) - 1 / (1 + np.exp(-p)) * -b)


@pytest.fixture(params=[1, 5, 9])
def small_strips(request, monkeypatch):
    monkeypatch.setattr(strips, "MIN_SIZE", 8)
    monkeypatch.setattr(strips, "_MIN_STRETCH", 1)
    monkeypatch.setattr(strips, "_PRODUCT_ROWS", request.param)
    monkeypatch.setattr(strips, "_STRIP_SIZE", request.param**2)


@pytest.mark.parametrize(
    "f", [network, by_columns, centred, stencil, square, stacked, masked, signs]
)
def test_strips_give_the_derivatives(f, small_strips):
    p, v = np.random.default_rng(1).normal(size=(2, 60)) / 2
    g, hessian = mt.trace(f, p + 0.01), mt.expand(f, p, 2).hessian()
    gradient = [f(p + 1e-30j * e).imag * 1e30 for e in np.eye(60)]
    for _ in range(2):  # the second run finds the memory as the first left it
        assert g(p) == pytest.approx(f(p), rel=1e-12)
        np.testing.assert_allclose(g.gradient(p), gradient, rtol=1e-9, atol=1e-10)
        np.testing.assert_allclose(g.hvp(p, v), hessian @ v, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(g.hessian(p), hessian, rtol=1e-9, atol=1e-9)


def test_the_layers_of_a_network_are_never_stored_whole():
    data = np.random.default_rng(2).normal(size=(10_000, 2))

    def f(p):
        return np.sum(np.tanh(np.tanh(data @ p[:2]) @ p[2:]))

    p = np.full((34, 32), 0.1)
    g = mt.trace(f, p)
    g.hvp(p, p)
    assert g._tapes[0]._made[("hvp", 1), False].layout.doubles < 10_000 * 32


@pytest.mark.parametrize(
    "f", [special.expit, special.log_expit, lambda x: np.logaddexp(x, np.roll(x, 1))]
)
def test_the_forms_for_vector_lanes_have_the_values_of_their_functions(f):
    edges = [np.inf, np.inf, -np.inf, -np.inf, 0, 0, np.nan, 1e308, -1e308, 40, -40, -700, 800]
    x = np.concatenate([edges, np.linspace(-30, 30, 20_000)])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(mt.trace(f, np.ones_like(x))(x), f(x), rtol=1e-14, atol=2e-16)
        np.testing.assert_allclose(mt.trace(f, x)(x)[:13], f(x)[:13], rtol=1e-15)


def test_short_axes_are_cut_too(small_strips):
    def f(p):
        a = np.sin(p.reshape(1, 2, 3, 2))
        return np.cos(np.sum(a * a)) * np.sum(a)

    p = np.linspace(0, 1, 12)
    gradient = [f(p + 1e-30j * e).imag * 1e30 for e in np.eye(12)]
    np.testing.assert_allclose(mt.trace(f, p).jvp(p, np.eye(12)), gradient, rtol=1e-12)
    np.testing.assert_allclose(mt.trace(f, p).gradient(p), gradient, rtol=1e-12)


def test_a_long_sum_in_strips_keeps_its_digits():
    x = np.full(2_000_000, 0.1)
    assert mt.trace(lambda x: np.sum(x * x + x), x)(x) == pytest.approx(220_000, rel=5e-15)


def test_scale_that_is_lost_inside_a_strip_is_restored():
    x = np.full(40_000, 1e200)
    g = mt.trace(lambda x: np.sum(np.log(x)), x)
    np.testing.assert_allclose(g.hvp(x, x), -1e-200, rtol=1e-13)


@pytest.mark.parametrize(
    "words",
    [
        [15, 1, 0],  # strips of an instruction that is not there
        [15, 1, 0, 8, 0, 0, 0, 0],  # of one that has no axes
        [15, 2, 0, *[8, 0, 2, 0, 0, 2, 1, 1, 1, 1, 1], *[8, 0, 2, 0, 0, 1, 8, 8, 1, 1, 1]],
        [14, 0, 0, 0, 0, 0],  # a product with no axes
        [13, 0, 0, 0, 0, 0],  # np.matmul as an elementwise function
    ],
)
def test_the_machine_refuses_inconsistent_strips_and_products(words):
    with pytest.raises(ValueError, match="inconsistent"):
        config.extension.Machine(8, words, [], (np.matmul,))
