"""Natural mistakes get an error or a warning that names the way out."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from scipy import special, stats

import mtaylor as mt

SEEN_ANYWHERE = [
    (lambda v: special.lambertw(v[0]), "mt.special.lambertw"),
    (lambda v: scipy.linalg.expm(np.outer(v, v)), "mt.linalg.expm"),
    (lambda v: scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), v), "mt.solve_ivp"),
]
SEEN_IN_DRIVERS = [
    (lambda v: stats.norm.cdf(v[0]), "scipy.stats .* ndtr"),
    (lambda v: special.polygamma(1, v[0]), "mt.special.polygamma"),
    (lambda v: special.spherical_jn(1, v[0]), "mt.special.spherical_jn"),
    (lambda v: scipy.linalg.solve(np.eye(2), v), "scipy.linalg.solve .* np.linalg"),
    (lambda a, b: a * b, "in one array"),
]


@pytest.mark.parametrize(("f", "message"), SEEN_ANYWHERE + SEEN_IN_DRIVERS)
def test_the_error_names_what_to_use(f, message):
    outside = [lambda f, x: f(mt.variables(x, 1))] * ((f, message) in SEEN_ANYWHERE)
    for run in (mt.hessian, mt.trace, *outside):
        with pytest.raises(TypeError, match=message):
            run(f, [1.0, 2.0])


def test_other_errors_of_a_function_stay_as_they_are():
    with pytest.raises(np.linalg.LinAlgError):
        mt.gradient(lambda x: x * scipy.linalg.inv(np.zeros((2, 2))), [1.0, 2.0])
    with pytest.raises(TypeError) as caught:
        mt.gradient(lambda x: (lambda a, b: a)(x), 1.0)
    assert not isinstance(caught.value, mt.MTaylorError)


def test_moments_of_mistaken_distributions():
    t = mt.expand(lambda x: 1 / (x[0] * x[1]), [1.0, 2.0], 6)
    with pytest.raises(ValueError, match="Nothing is random"):
        mt.moments(t, [0.1, 0.1])
    for law in (stats.norm([1.5, 2.0], 0.01), stats.norm(0, 3)):
        with pytest.warns(mt.DomainWarning, match="does not converge"):
            mt.moments(t, law)
    assert mt.moments(t, [stats.norm(0, 1e-4), 0]).std == pytest.approx(0.5e-4)
    x = mt.variables(0.0, 4)
    assert mt.moments(x + x**3, stats.norm(0, 10)).std == pytest.approx((15.0601e6) ** 0.5)


def test_advice_can_be_followed():
    a = np.array([[2.0, 1.0], [1.0, 3.0]])
    with pytest.raises(TypeError, match=r"sqrtm .* np\.linalg\.eigh"):
        mt.gradient(lambda s: scipy.linalg.sqrtm(s * a), 1.0)

    def root(s):
        w, v = np.linalg.eigh(s * a)
        return (v * np.sqrt(w)) @ v.T

    assert mt.gradient(root, 1.0) == pytest.approx(scipy.linalg.sqrtm(a) / 2)
    with pytest.raises(TypeError, match=r"schur .* mt\.define"):  # NumPy has none
        mt.gradient(lambda s: scipy.linalg.schur(s * a)[0], 1.0)
    with pytest.raises(TypeError, match=r"np\.linalg\.eigh for a symmetric"):
        mt.gradient(lambda s: np.linalg.eig(s * a)[0], 1.0)
    table = np.array([1.0, 2.0, 3.0])
    with pytest.raises(TypeError, match=r"table\[t\.astype\(int\)\]"):
        mt.solve_ivp(lambda t, y: [table[int(t)]], (0, 2), [0.0])
    solution = mt.solve_ivp(lambda t, y: [table[t.astype(int)]], (0, 2), [0.0])
    assert solution.y[0, -1] == pytest.approx(3)
