"""A branch that a tiny step flips warns in every mode, and one that holds further stays quiet."""

import math
import warnings
from fractions import Fraction

import numpy as np
import pytest

import mtaylor as mt

PADDING = 45  # variables, so that the drivers record


def slopes(t):
    return np.array([t.derivative(tuple(row)) for row in np.eye(t.space.n, dtype=int)])


def generated(f, x):
    module = {}
    exec(mt.source(f, x), module)
    return module["derivative"](x)


MODES = {
    "direct": lambda f, x: slopes(mt.expand(f, x, 2)),
    "variables": lambda f, x: slopes(f(v := mt.variables(x, 2)) + 0 * v[0]),
    "directional": lambda f, x: slopes(mt.expand(f, x, 2, method="directional")),
    "batch": lambda f, x: slopes(mt.expand(f, [x, x, x], 2, batch=True)[1]),
    "recorded": lambda f, x: mt.trace(f, x).gradient(x),
    "replayed": lambda f, x: slopes(mt.trace(f, x).expand(x, 2)),
    "many": lambda f, x: mt.gradient(lambda p: f(p[: len(x)]), [*x, *[1.0] * PADDING])[: len(x)],
    "source": generated,
}


def heron(a, u, tolerance=1e-12):
    while abs(u * u - a) > tolerance:
        u = (u + a / u) / 2
    return u


def kepler(p):
    anomaly = p[0]
    while abs(residual := anomaly - p[1] * np.sin(anomaly) - p[0]) > 1e-12:
        anomaly = anomaly - residual / (1 - p[1] * np.cos(anomaly))
    return anomaly


def kepler_slopes(mean, e):
    anomaly = kepler([mean, e])
    return np.array([1, math.sin(anomaly)]) / (1 - e * math.cos(anomaly))


def cube_root_by_steps(p):
    u = 1.0
    while True:
        step = (u**3 - p[0]) / (3 * u * u)
        u = u - step
        if abs(step) <= 1e-14 * abs(u):
            return u


def cube_roots(p):
    u = np.ones(len(p), like=p)
    while np.max(np.abs(u**3 - p)) > 1e-13:
        u = u - (u**3 - p) / (3 * u * u)
    return u.sum()


def until_close(p):
    old, new = 0.0, 1.0 + 0 * p[0]
    while not np.isclose(old, new, rtol=1e-12, atol=0):
        old, new = new, (new + p[0] / new) / 2
    return new


def exponential(p):
    total, term, k = 1.0, p[0], 1
    while abs(term) > 1e-17:
        total, k = total + term, k + 1
        term = term * p[0] / k
    return total


def rodrigues(w):
    v, angle = np.array([1.0, 2.0, 3.0]), np.linalg.norm(w)
    if angle < 1e-8:
        return v[0] + 0 * w[0]
    return v[0] * np.cos(angle) + np.cross(w, v)[0] * np.sin(angle) / angle


def guarded(is_special):
    return lambda p: 1.0 + 0 * p[0] if is_special(p[-1]) else np.expm1(p[-1]) / p[-1]


WINDOWS = {
    "isclose": (guarded(lambda x: np.isclose(x, 0)), [0.0]),
    "isclose reversed": (guarded(lambda x: np.isclose(0, x)), [0.0]),
    "allclose": (guarded(lambda x: np.allclose(x, 0)), [0.0]),
    "mixed sizes": (guarded(lambda x: np.isclose(x, 0)), [1e-6, 1e3, 0.0]),
    "two bounds": (guarded(lambda x: -1e-9 < x < 1e-9), [0.0]),
    "threshold first": (guarded(lambda x: np.greater(1e-10, x)), [0.0]),
    "difference": (lambda p: p[0] if abs(p[0] - p[1] + 1e-9) < 1e-8 else p[1], [1.0, 1.0]),
    "where": (lambda p: np.where(p < 1e-12, 1.0, p).sum(), [0.5, 0.0]),
    "warm start": (lambda p: heron(p[0], math.sqrt(2)) + 0 * p[0], [2.0]),
    "large warm start": (lambda p: heron(p[0], math.sqrt(2e6), 1e-6) + 0 * p[0], [2e6]),
    "rounded input": (lambda p: 0 * p[0] if abs(p[0] - 0.3) < 1e-12 else p[0], [0.1 + 0.2]),
    "series at zero": (exponential, [0.0]),
    "argmax": (lambda p: p[np.argmax(p)], [1.0, 1.0]),
    "argmin": (lambda p: p[np.argmin(p)], [1.0, 3.0, 1.0]),
    "argsort": (lambda p: p[np.argsort(p)[0]], [1.0, 3.0, 1.0]),
    "searchsorted": (lambda p: p[0] * np.searchsorted([0.0, 1.0, 2.0], p[0]), [1.0]),
    "digitize": (lambda p: p[0] * np.digitize(p[0], [0.0, 1.0, 2.0]), [1.0]),
    "small kink after a guard": (lambda p: abs(1e-7 * p[0]) if p[1] > 1e-6 else p[1], [0.0, 1.0]),
    "small kink between guards": (
        lambda p: (p[1] > 1e-6) * abs(1e-7 * p[0]) * (p[1] > 1e-9) * (p[2] < 1e-6),
        [0.0, 1.0, 1e-7],
    ),
    "kink of a small variable": (lambda p: abs(p[0] - 1e-7) if p[0] > 1e-9 else p[0], [1e-7]),
    "small kink after a loop": (
        lambda p: heron(p[1], 10.0) * np.maximum(1e-9 * p[0], 0),
        [0.0, 2.0],
    ),
    "small kink before a loop": (lambda p: abs(1e-9 * p[0]) * heron(p[1], 10.0), [0.0, 2.0]),
    "small kink": (lambda p: abs(1e-20 * p[0]), [0.0]),
}
BESIDE = {
    "abs": (lambda p: abs(p[0] - 0.3), [0.1 + 0.2]),
    "comparison": (lambda p: p[0] if p[0] > 1 else -p[0], [1 + 1e-10]),
    "maximum": (lambda p: np.maximum(p[0], 1e-12), [0.0]),
    "argmax": (lambda p: p[np.argmax(p)], [1.0, 1 + 1e-13]),
}
QUIET = {
    "kepler": (kepler, [1.0, 0.3], kepler_slopes(1.0, 0.3)),
    "eccentric": (kepler, [2.0, 0.8], kepler_slopes(2.0, 0.8)),
    "heron": (lambda p: heron(p[0], 10.0), [2.0], [8**-0.5]),
    "exact root": (lambda p: heron(p[0], 10.0, 1e-15), [9.0], [1 / 6]),
    "steps": (cube_root_by_steps, [8.0], [1 / 12]),
    "system": (cube_roots, [8.0, 27.0, 5.0], [1 / 12, 1 / 27, 5 ** (-2 / 3) / 3]),
    "until close": (until_close, [2.0], [8**-0.5]),
    "series": (exponential, [0.5], [math.exp(0.5)]),
    "small variable": (lambda p: 2 * p[0] if p[0] > 1e-10 else p[0], [3e-9], [2]),
    "below": (lambda p: 2 * p[0] if p[0] > 1e-10 else p[0], [3e-11], [1]),
    "tiny abs": (lambda p: abs(p[0]), [-1e-30], [-1]),
    "a step away": (lambda p: abs(p[0] - 1), [1 + 1e-6], [1]),
    "unequal": (lambda p: 0 * p[0] if p[0] == 1 else p[0], [1 + 1e-12], [1]),
    "moving together": (lambda p: np.max(p[0] + np.array([0, 1e-12, -1])), [1.0], [1]),
    "median": (lambda p: np.median(p[0] + np.array([0, 1e-12, -1])), [1.0], [1]),
    "saturated": (lambda p: np.maximum(np.exp(-p[0]), 1e-15), [50.0], [0]),
    "missing data": (lambda p: np.nansum(np.exp(p[0] * np.array([1, np.nan]))), [0.0], [1]),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", WINDOWS)
def test_a_narrow_branch_warns(case, mode):
    f, x = WINDOWS[case]
    if mode == "variables" and case.startswith(("small kink after", "small kink between")):
        pytest.skip("outside a driver, no warning can wait for the end of the function")
    with pytest.warns(
        RuntimeWarning if mode == "source" else mt.BranchWarning, match="mt.implicit"
    ):
        MODES[mode](f, np.array(x))


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "source"])
@pytest.mark.parametrize("case", BESIDE)
def test_a_point_beside_a_kink_warns(case, mode):
    f, x = BESIDE[case]
    with pytest.warns(mt.BranchWarning, match="near tie"):
        MODES[mode](f, np.array(x))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", QUIET)
def test_a_branch_that_holds_is_quiet_and_right(case, mode):
    f, x, expected = QUIET[case]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert MODES[mode](f, np.array(x)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("f", "x"),
    [(rodrigues, [0.0] * 3), (lambda p: np.nan_to_num(np.expm1(p[0]) / p[0], nan=1), [0.0])],
)
def test_a_branch_does_not_hide_a_singular_point(f, x, mode):
    with pytest.warns(RuntimeWarning):
        MODES[mode](f, np.array(x))


@pytest.mark.parametrize("hessian", [mt.hessian, lambda f, x: mt.trace(f, x).hessian(x)])
def test_a_squared_length_is_watched_by_its_second_degree(hessian):
    with pytest.warns(mt.BranchWarning, match="near tie"):
        hessian(lambda w: w[0] if w @ w < 1e-18 else np.cos(w @ w), np.zeros(2))


@pytest.mark.parametrize("order", [1, 3, 6])
def test_a_series_that_is_summed_until_nothing_changes_is_quiet(order):
    def series(x):
        total, term, k = 1.0, x, 1
        while total + term != total:
            total, term, k = total + term, term * x / (k + 1), k + 1
        return total

    assert mt.expand(series, 0.5, order).derivative(order) == pytest.approx(math.exp(0.5))


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "variables"])
def test_a_check_of_an_identity_is_quiet(mode):
    def f(p):
        assert abs(np.linalg.norm(p / np.linalg.norm(p)) - 1) < 1e-12
        return p[0] ** 2

    np.testing.assert_allclose(MODES[mode](f, np.array([0.3, 0.9, 2.0])), [0.6, 0, 0], atol=1e-12)


def test_a_recording_warns_only_at_the_points_that_are_near():
    g = mt.trace(lambda x: np.where(x < 1e-10, 1.0, x * x), 2.0)
    assert g.hessian(2.0) == g.hessian(3.0) == 2
    with pytest.warns(mt.BranchWarning, match="near tie"):
        g.hessian(0.0)


def test_each_point_of_a_batch_has_its_own_size():
    assert mt.expand(lambda x: np.maximum(x, 1e-10), [3e-9, 5.0], 1, batch=True).value[0] == 3e-9
    with pytest.warns(mt.BranchWarning, match="point 2 of the batch"):
        mt.expand(lambda x: np.maximum(x, 1e-10), [3e-9, 5.0, 0.0], 1, batch=True)


def test_a_window_is_seen_in_nested_drivers_and_in_fractions():
    with pytest.warns(mt.BranchWarning, match="near tie"):
        mt.gradient(lambda a: mt.gradient(lambda x: a if x < 1e-9 else a * x, 0.0), 1.0)
    with pytest.warns(mt.BranchWarning, match="near tie"):
        assert mt.variables(Fraction(0), 1) < Fraction(1, 10**12)


@pytest.mark.parametrize("gradient", [mt.gradient, lambda f, x: mt.trace(f, x).gradient(x)])
def test_a_datum_that_lies_near_a_kink_by_chance_is_no_tie(gradient):
    data = np.random.default_rng(0).normal(100, 1, 20_000)
    data[7] = 100 + 1e-7
    assert gradient(lambda m: np.abs(data - m).sum(), 100.0) == np.sign(100 - data).sum()


def test_minimize_is_quiet_as_it_converges_onto_a_kink():
    result = mt.minimize(lambda x: abs(x[0] - 1) + (x[1] - 2) ** 2, [3.0, 2.0])
    assert result.x == pytest.approx([1, 2], abs=1e-4)


def test_check_notes_that_a_function_drops_the_complex_step():
    def f(x):
        y = np.zeros(1, like=x)
        y[0] = x[0] ** 2
        return y[0]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = mt.check(f, [3.0])
    assert report.ok and not caught
    assert report.notes[0].startswith("No complex step")
