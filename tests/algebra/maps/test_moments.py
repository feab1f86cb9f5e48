"""`mt.moments` against closed forms and Gaussian quadrature."""

import math

import mpmath as mp
import numpy as np
import pytest
from oracle import random_taylor
from scipy import special, stats

import mtaylor as mt

needs_objects = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


def summary(m):
    return [m.mean, m.variance, m.skewness, m.kurtosis]


def raw_moments(law, top):
    x = mt.variables(0.0, top)
    return mt.moments([x**k for k in range(1, top + 1)], law).mean


@pytest.mark.parametrize(
    "space",
    [mt.Space(3, 3), mt.Space(3, 4, caps=[1, 3, 2]), mt.Space(2, 2) * mt.Space(1, 2, names="p")],
)
def test_against_gaussian_quadrature(space):
    t = random_taylor(space, (2,))
    (a, u), (b, v) = np.polynomial.hermite_e.hermegauss(8), np.polynomial.legendre.leggauss(8)
    c, w = np.polynomial.laguerre.laggauss(8)
    points = np.stack(np.meshgrid(0.1 + a / 2, b, c / 4, indexing="ij"), -1).reshape(-1, 3)
    weights = np.einsum("i,j,k", u / u.sum(), v / 2, w).ravel()
    values = np.prod(points[:, None] ** t.exponents, axis=-1) @ t.coefficients.T
    centred = values - weights @ values
    covariance = centred.T * weights @ centred
    z = centred / np.sqrt(np.diag(covariance))
    m = mt.moments(t, [stats.norm(0.1, 0.5), stats.uniform(-1, 2), stats.expon(scale=0.25)])
    expected = [weights @ values, np.diag(covariance), weights @ z**3, weights @ z**4 - 3]
    np.testing.assert_allclose(summary(m), expected, 1e-11)
    np.testing.assert_allclose(m.covariance, covariance, 1e-12)


def test_nothing_is_truncated():
    m = mt.moments(mt.variables(0.0, 2) ** 2, stats.norm())  # chi-squared
    np.testing.assert_allclose(summary(m), [1, 2, math.sqrt(8), 12], 1e-13)
    assert m.covariance.shape == ()
    assert repr(m).startswith("Moments(mean=")


def test_high_order_gives_the_lognormal():
    m = mt.moments(mt.expand(np.exp, 0.0, 24), stats.norm(0, 0.3))
    np.testing.assert_allclose(summary(m), stats.lognorm(0.3).stats("mvsk"), 1e-11)


def test_narrow_offsets_about_a_large_value_keep_their_digits():
    m = mt.moments(mt.variables(1e12, 1), stats.expon(1e6, 1e-9))
    np.testing.assert_allclose(summary(m), [1e12 + 1e6, 1e-18, 2, 6], 1e-12)
    m = mt.moments(mt.variables(0.0, 1), stats.expon(np.float32(1e6), np.float32(0.125)))
    assert m.mean == pytest.approx(1e6 + 0.125, rel=1e-14)


@pytest.mark.parametrize(
    ("law", "moment"),
    [
        (stats.norm(), lambda k: 0 if k % 2 else mp.fac2(k - 1)),
        (stats.laplace(), lambda k: 0 if k % 2 else mp.factorial(k)),
        (stats.gamma(0.01), lambda k: mp.rf(0.01, k)),
        (stats.beta(0.5, 0.5), lambda k: mp.rf(0.5, k) / mp.factorial(k)),
        (stats.lognorm(1.0), lambda k: mp.exp(k * k / 2)),
        (stats.weibull_min(0.5), lambda k: mp.factorial(2 * k)),
        (stats.weibull_min(20), lambda k: mp.gamma(1 + k / 20)),
        (stats.triang(0.25), lambda k: 2 * (1 - 0.25 ** (k + 1)) / (0.75 * (k + 1) * (k + 2))),
        (stats.pareto(12.1), lambda k: 12.1 / (12.1 - k)),
        (stats.invgamma(12.5), lambda k: 1 / mp.rf(12.5 - k, k)),
        (stats.poisson(2.5), lambda k: mp.bell(k, 2.5)),
        (stats.bernoulli(0.02, loc=1), lambda k: 0.98 + 0.02 * 2**k),
        (stats.rv_discrete(values=([0.5, 2], [0.75, 0.25])), lambda k: 0.75 / 2**k + 2**k / 4),
        (stats.norm(0.5, 0), lambda k: 0.5**k),
    ],
)
def test_high_moments_of_one_distribution(law, moment):
    expected = [float(moment(k)) for k in range(1, 13)]
    np.testing.assert_allclose(
        raw_moments(law, 12), expected, 1e-11, 1e-14 * expected[-1] * (not expected[0])
    )


def test_few_values_and_high_order():
    x = mt.variables(0.0, 6)
    m = mt.moments(x**6 + x**3, stats.bernoulli(0.3))
    np.testing.assert_allclose(
        summary(m), stats.bernoulli(0.3).stats("mvsk") * np.array([2, 4, 1, 1])
    )


@needs_objects
def test_distribution_objects():
    x = mt.variables(0.0, 1)
    mixture = stats.Mixture(
        [stats.Normal(mu=-1), stats.Normal(mu=900, sigma=1e-3)], weights=[0.99, 0.01]
    )
    for law in (
        2 * stats.Normal() + 1,
        stats.Uniform(a=-1, b=3),
        stats.Binomial(n=9, p=0.3),
        mixture,
    ):
        expected = [law.mean(), law.variance(), law.skewness(), law.kurtosis() - 3]
        np.testing.assert_allclose(summary(mt.moments(x, law)), expected, 1e-11, 1e-12)
    with pytest.raises(mt.MTaylorError, match="one distribution for each variable"):
        mt.moments(x, stats.Normal(sigma=[1, 2]))


@pytest.mark.parametrize(
    ("law", "count"),
    [
        (stats.cauchy(), 0),
        (stats.t(3), 2),
        (stats.t(7.5), 7),
        (stats.pareto(2.5), 2),
        (stats.f(5, 7), 3),
        (stats.invgamma(6), 5),
        (stats.zipf(5), 3),
    ],
)
def test_moments_that_do_not_exist(law, count):
    with pytest.warns(mt.DomainWarning, match=f"finite moments only up to {count}"):
        found = raw_moments(law, 9)
    assert np.isnan(found[count:]).all() and np.isfinite(found[:count]).all()
    known = [law.moment(k + 1) for k in range(min(count, 2))]
    np.testing.assert_allclose(found[: len(known)], known, 1e-8, 1e-13)


def test_only_what_needs_a_missing_moment_is_lost():
    x, y = mt.variables([0.0, 0.0], 4, names="x y")
    m = mt.moments([x * y, y * y, x * x], {"y": stats.norm(), "x": stats.t(3)})
    np.testing.assert_allclose(m.mean, [0, 1, 3], atol=1e-12)
    assert "nan" in repr(m)
    with pytest.warns(mt.DomainWarning, match=r"variance of entry \[2\].*moment 4 of 'x'"):
        covariance = m.covariance
    np.testing.assert_allclose(covariance[:2, :2], [[3, 0], [0, 2]], atol=1e-12)
    assert np.isnan(covariance[2]).all() and np.isnan(covariance[:, 2]).all()
    with pytest.warns(mt.DomainWarning, match="kurtosis"):
        np.testing.assert_allclose(m.kurtosis, [np.nan, 12, np.nan])
    with np.errstate(invalid="raise"), pytest.raises(mt.DomainError):
        _ = m.skewness
    with pytest.warns(mt.DomainWarning, match="does not vary"):
        assert np.isnan(mt.moments(x, [0.5, stats.norm()]).skewness)


def test_a_peak_that_was_missed_is_reported():
    class Spiked(stats.rv_continuous):
        def _pdf(self, x):
            return (0.99 * np.exp(-x * x / 2) + 10 * np.exp(-5e5 * (x - 900) ** 2)) / math.sqrt(
                math.tau
            )

        def _cdf(self, x):
            return 0.99 * special.ndtr(x) + 0.01 * special.ndtr(1e3 * (x - 900))

    with pytest.warns(mt.DomainWarning, match="narrow peak"):
        raw_moments(Spiked(), 1)


def test_probabilities_that_do_not_add_up_are_reported():
    class Rounded(stats.rv_discrete):
        def _pmf(self, k):
            return (1 + 1e-6) / 2.0**k

        def _cdf(self, k):
            return 1 - 0.5 ** np.floor(k)

    with pytest.warns(mt.DomainWarning, match="imprecise"):
        raw_moments(Rounded(a=1), 1)


def test_array_parameters_and_shapes():
    x = mt.variables(np.ones((2, 2)), 1)
    m = mt.moments(x, stats.norm(scale=[[1, 2], [3, 4]]))
    np.testing.assert_allclose(m.covariance.reshape(4, 4), np.diag([1, 4, 9, 16]), atol=1e-13)
    assert m.covariance.shape == (2, 2, 2, 2) and m.kurtosis.shape == (2, 2)


@pytest.mark.parametrize("batch", [False, True])
def test_moments_can_be_differentiated(batch):
    def found(p):
        x = mt.variables(0.0, 2, names="x")
        return summary(mt.moments(p[0] * x + p[1] * x * x, stats.norm()))

    def expected(p):
        a, b = p * p
        variance = a + 2 * b
        skewness = p[1] * (6 * a + 8 * b) / variance**1.5
        return [p[1], variance, skewness, 48 * b * (a + b) / variance**2]

    point = [[1.0, 0.5], [2.0, 0.0]] if batch else [1.0, 0.0]
    assert mt.allclose(*(mt.expand(f, point, 2, batch=batch) for f in (found, expected)))


def test_bad_input():
    x, normal = mt.variables([0.0, 0.0], 2, names="x y"), stats.norm()
    for t, laws, message in [
        (x, [normal], "each of the 2 variables; got 1"),
        (x, {"x": normal}, "no entry for 'y'"),
        (x, {"z": normal}, "No variable is named 'z'"),
        (x, stats.gamma, "with its parameters"),
        (x, stats.multivariate_normal([0, 0]), "Cholesky"),
        (x, stats.norm(0, -1), "invalid parameters"),
        (x, stats.gamma(-1), "invalid parameters"),
        (1j * x, normal, "real polynomials"),
        (mt.variables(0, 1, dtype=object), normal, "would round dtype object"),
        (1.0, normal, "must be a Taylor"),
    ]:
        with pytest.raises(mt.MTaylorError, match=message):
            mt.moments(t, laws)


@pytest.mark.parametrize("loc", [0, 3])
def test_an_angle_is_taken_over_one_turn(loc):
    found = mt.moments(mt.variables(0.0, 2), stats.vonmises(2, loc))
    weighted = mp.quad(lambda x: x**2 * mp.exp(2 * mp.cos(x)), [-mp.pi, 0, mp.pi])
    assert found.mean == pytest.approx(loc, abs=1e-12)
    assert found.variance == pytest.approx(float(weighted / (2 * mp.pi * mp.besseli(0, 2))))
