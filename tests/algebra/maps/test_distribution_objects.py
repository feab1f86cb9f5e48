"""Moments under SciPy's distribution objects, against integrals by mpmath."""

import mpmath as mp
import pytest
from scipy import stats

import mtaylor as mt

pytestmark = pytest.mark.skipif(not hasattr(stats, "truncate"), reason="needs SciPy 1.15")

LINE = [-12, -4, 0, 4, 12]


def normal():
    return stats.Normal()


def uniform():
    return stats.Uniform(a=1, b=2)


# The law, and the same as (function of z, weight of z, interval of z).
CASES = {
    "truncated": (lambda: stats.truncate(normal(), -1, 2), lambda z: z, mp.npdf, [-1, 2]),
    "one tail": (lambda: stats.truncate(normal(), lb=1), lambda z: z, mp.npdf, [1, 4, 12]),
    "exp": (lambda: stats.exp(normal() / 4), lambda z: mp.exp(z / 4), mp.npdf, LINE),
    "log": (lambda: stats.log(uniform()), mp.log, lambda z: 1, [1, 2]),
    "abs": (lambda: stats.abs(normal()), abs, mp.npdf, LINE),
    "square": (lambda: normal() ** 2, lambda z: z * z, mp.npdf, LINE),
    "reciprocal": (lambda: 1 / uniform(), lambda z: 1 / z, lambda z: 1, [1, 2]),
    "mirrored": (lambda: 1 - 2 * stats.abs(normal()), lambda z: 1 - 2 * abs(z), mp.npdf, LINE),
    "second of five": (
        lambda: stats.order_statistic(normal(), r=2, n=5),
        lambda z: z,
        lambda z: mp.npdf(z) * mp.ncdf(z) * mp.ncdf(-z) ** 3,
        LINE,
    ),
    "mixture": (
        lambda: stats.Mixture([stats.truncate(normal(), lb=0), uniform()], weights=[0.25, 0.75]),
        lambda z: z,
        lambda z: mp.npdf(z) / 2 + 0.75 * (1 < z < 2),
        [0, 1, 2, 12],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_derived_distributions(name):
    law, offset, weight, interval = CASES[name]
    x = mt.variables(1.0, 2)
    found = mt.moments(x * x, law())
    with mp.workdps(17):
        total, first, second = (
            mp.quad(lambda z, k=k: (1 + offset(z)) ** k * weight(z), interval) for k in (0, 2, 4)
        )
    assert found.mean == pytest.approx(float(first / total), rel=1e-10)
    assert found.variance == pytest.approx(float(second / total - (first / total) ** 2), rel=1e-10)


def test_a_class_is_not_a_distribution():
    with pytest.raises(mt.MTaylorError, match="with its parameters"):
        mt.moments(mt.variables(1.0, 1), stats.Normal)
