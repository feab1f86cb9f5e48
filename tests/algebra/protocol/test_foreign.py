"""Labels, units and masks are honoured, or refused by name."""

import os
import random
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import mtaylor as mt

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")
pint = pytest.importorskip("pint")
astropy_units = pytest.importorskip("astropy.units")

SLOPES = {
    "direct": mt.gradient,
    "directional": lambda f, x: mt.expand(f, x, 1, method="directional").derivative(1),
    "batch": lambda f, x: mt.expand(f, [x, x + 1], 1, batch=True).derivative(1)[0],
    "recorded": lambda f, x: mt.trace(f, x).jacobian(x),
}
every_mode = pytest.mark.parametrize("slope", SLOPES.values(), ids=SLOPES)
both_packages = pytest.mark.parametrize("u", [astropy_units, pint.UnitRegistry()], ids=["a", "p"])

df = pd.DataFrame({"p": [1.0, 2, 3], "q": [2.0, 5, 7], "n": [1, 0, 2]}, index=[2, 0, 1])
other = pd.DataFrame({"p": [4.0, 2, 1]}, index=[1, 2, 3])
s = pd.Series([10.0, 20, 30])
square = xr.DataArray([[1.0, 2], [3, 4]], dims=("a", "b"))

HONOURED = [
    lambda k: df.q - k * df.p,
    lambda k: k * df.p - df.q,
    lambda k: df.q / (df.p + k) ** df.n,
    lambda k: df.p**k % k,
    lambda k: np.sum((df.q - np.exp(df.p * k)) ** 2),
    lambda k: np.hypot(df.p, k) + np.subtract(df.q, k * df.p) + np.maximum(df.n, k),
    lambda k: df.q.sub(k * df.p),
    lambda k: df.q.astype("Float64") * k,
    lambda k: df.index * k,
    lambda k: df - k * k * df,
    lambda k: (df[["p", "q"]] * k).sum() * (df[["p", "q"]] * k).prod().sum(),
    lambda k: np.where(df.p > k, df.q * k, 0),
    lambda k: df.p @ (k * df.q),
    lambda k: np.sum(k * df.p) + np.sum(other.p * k),
    lambda k: np.sum(k * df.p - df.p * k * 0.7 - 0.3 * k * df.p),
    lambda k: k * square - square,
    lambda k: (square * k - square.T).sum("a"),
]
CHANGED_BY_LABELS = [
    lambda k: np.sum((k * s - 2 * s[::-1]) ** 2),
    lambda k: np.sum(k * df.p * (k * other.p)),
    lambda k: k * square - square.T,
    lambda k: k * square[0] * square[:, 0],
    lambda k: (k * df.p)[0],
    lambda k: (k * s).std(),
    lambda k: (k * s)[1:] - (k * s)[:-1],
    lambda k: (k * df).sum(),
    lambda k: np.sum(k * s.shift()),
]


@every_mode
@pytest.mark.parametrize("f", HONOURED)
def test_labels_that_do_not_matter(slope, f):
    ahead, behind = (np.asarray(f(1.3 + h), float) for h in (1e-6, -1e-6))
    assert slope(f, 1.3) == pytest.approx((ahead - behind) / 2e-6, rel=1e-6, abs=1e-7)


@every_mode
@pytest.mark.parametrize("f", CHANGED_BY_LABELS)
def test_labels_that_matter(slope, f):
    with pytest.raises(TypeError, match=r"(pandas|xarray) \w+ keeps its labels"):
        slope(f, 1.0)


def test_fits():
    fit = mt.minimize(lambda k: np.sum((df.q - k[0] * df.p - k[1]) ** 2), [0.0, 0.0])
    assert fit.x == pytest.approx(np.polyfit(df.p, df.q, 1))
    with pytest.raises(TypeError, match="labels"):
        mt.minimize(CHANGED_BY_LABELS[0], 0.0)  # at 0 the values agree


def test_labels_in_a_function_that_holds_an_outer_variable():
    def end(k, source):
        return mt.solve_ivp(lambda t, y: source - k * df.p + 0 * y, (0, 1), np.ones(3)).y[:, -1]

    assert mt.jacobian(end, 1.0, args=(df.q,)) == pytest.approx(-df.p.to_numpy())
    with pytest.raises(TypeError, match="labels"):
        mt.jacobian(end, 1.0, args=(df.q[::-1],))


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_a_seeded_function_draws_what_it_would_on_floats(make):
    def f(k, noise):
        return np.sum(k * noise.random() * df.p)

    noise, twin = make(0), make(0)
    for _ in range(3):
        assert mt.gradient(f, 1.0, args=(noise,)) == pytest.approx(f(1.0, twin))
    with pytest.raises(TypeError, match="labels"):
        mt.gradient(lambda k: (k * s).std() * noise.random(), 1.0)


def test_mini_batches_are_not_used_up():
    batches = (df * size for size in (1, 2, 3))
    slopes = [mt.gradient(lambda k: np.sum(k * next(batches).p), 1.0) for _ in range(3)]
    assert slopes == [6, 12, 18]


@every_mode
@both_packages
def test_units_of_one_system_need_not_run_on_floats(slope, u):
    speed, time, length = 3 * u.km / u.hour, 2 * u.hour, 5 * u.km
    assert slope(lambda k: k * k * speed * time - k * length, 1.0) == 7
    assert slope(lambda k: np.exp(-k * time), 0.0) == -2  # k is a rate per hour
    with pytest.raises(TypeError, match="would lose its unit"):
        slope(lambda k: k * length + k * speed * (2 * u.s), 1.0)


def test_a_unit_that_the_function_converts_itself():
    u = pint.UnitRegistry()
    with pytest.raises(TypeError, match="would lose its unit"):
        mt.gradient(lambda k: (1 * u.m * k * k / (k * (1 * u.km))).to_base_units().m, 1.0)


def test_scipy_is_refused_by_name():
    with pytest.raises(TypeError, match="only in a matrix product"):
        mt.gradient(lambda k: (sparse.eye_array(2) * k).sum(), 1.0)
    code = "import mtaylor as mt, scipy.special as sp; sp.erf(mt.variables(1.0, 1))"
    environment = {**os.environ, "SCIPY_ARRAY_API": "1"}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert run.returncode == 0 or b"Use mt.special.erf." in run.stderr  # an old SciPy takes it


def test_a_lost_method_is_named():
    with pytest.raises(TypeError, match=r"no pandas Series any more, so it has no \.abs"):
        mt.gradient(lambda k: (df.q - k * df.p).abs().sum(), 1.0)


def test_labels_outside_a_driver():
    for f in CHANGED_BY_LABELS[:4]:
        with pytest.warns(RuntimeWarning, match="labels"):
            f(mt.variables(1.0, 1))
    t = mt.variables(1.5, 1)
    assert (df.q - t * df.p).derivative(1).tolist() == [-1, -2, -3]
    assert (t * df)[:, 0].value.tolist() == (t * df.p).value.tolist()  # a frame, then its column
    assert isinstance(t * df.p, mt.Taylor)
    assert (df.p > t).equals(df.p > 1.5)
    assert isinstance(df * t, pd.DataFrame)
    assert isinstance(square * t, xr.DataArray)


def test_a_taylor_is_not_called_in_place_of_a_value():
    t = mt.variables([1.0, 2.0, 3.0], 1)
    for use in (lambda: df.assign(k=t[0]), lambda: df.p.where(df.n > 0, t[0])):
        with pytest.raises(TypeError, match="lambda _: t"):
            use()
    with pytest.raises(TypeError, match="lambda _: t"):
        square.where(square > 1, mt.variables([1.0, 2.0], 1)[0])
    assert mt.allclose(df.assign(k=lambda _: t[0]).k.sum(), 3 * t[0])
    assert mt.allclose(df.assign(k=np.array(t)).k.sum(), t.sum())
    assert t.sum()(df).tolist() == (6 + df.sum(axis=1)).tolist()


@pytest.mark.parametrize("slope", [*SLOPES.values(), lambda f, x: f(mt.variables(x, 1))])
@both_packages
def test_units_that_matter(slope, u):
    for f in (
        lambda k: np.sin(k * (90 * u.deg)),
        lambda k: k * (1 * u.km) + k * (1 * u.m),
        lambda k: np.exp(k * (1 * u.km / u.m / 1000)),
    ):
        with pytest.raises(TypeError, match="would lose its unit"):
            slope(f, 1.0)


@every_mode
@both_packages
def test_units_that_do_not_matter(slope, u):
    lengths = np.array([1.0, 2.0]) * u.km
    assert slope(lambda k: k * k * lengths - lengths, 3.0).tolist() == [6, 12]
    assert slope(lambda k: lengths * k * k, 3.0).tolist() == [6, 12]
    assert slope(lambda k: u.m * k * k, 3.0) == 6
    assert slope(lambda k: np.sin((2 * u.rad) * k), 3.0) == pytest.approx(2 * np.cos(6))


def test_astropy_does_not_read_the_value_alone():
    t = mt.variables(3.0, 1)
    assert ((2 * astropy_units.m) * t).derivative(1) == 2
    with pytest.raises(TypeError, match="would lose its unit"):
        (2 * astropy_units.km) * t


@pytest.mark.parametrize("mode", ["direct", "directional", "batch"])
def test_masked_arrays(mode):
    masked = np.ma.array([1.0, 2.0], mask=[False, True])
    for f in (masked.__eq__, masked.__lt__, masked.__add__, masked.__mul__, masked.__pow__):
        with pytest.raises(TypeError, match="masked array"):
            SLOPES[mode](f, 1.0)
    assert not np.ma.is_masked(mt.variables(1.0, 1))


def test_none_of_these_packages_is_imported():
    code = (
        "import sys, mtaylor as mt; mt.gradient(lambda x: sum(x * [1, 2]), 1.0); "
        "assert not {'pandas', 'xarray', 'pint', 'astropy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
