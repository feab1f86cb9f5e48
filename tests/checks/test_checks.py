import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mtaylor as mt
from mtaylor.directional import AccuracyWarning, nested


def textbook(x):
    return x**3 + np.sqrt(x)


def field(x):
    return [np.sin(x[0] * x[1]) / (1 + x[0] ** 2), np.exp(x[1]) * x[2], 2.0]


def test_textbook_slopes():
    forward = mt.finite_difference(textbook, 3, method="forward", step=0.01)
    assert forward == pytest.approx(27.37853497208699, rel=1e-12)
    assert mt.finite_difference(textbook, 3, step=0.01) == pytest.approx(27.28877553553445, 1e-12)
    assert mt.complex_step(textbook, 3) == pytest.approx(27.28867513459481, rel=1e-15)


@pytest.mark.parametrize("x", [0.5, 3.0, 1e8])
def test_default_steps(x):
    slope = 3 * x**2 + 0.5 / x**0.5
    assert mt.finite_difference(textbook, x) == pytest.approx(slope, rel=1e-9)
    assert mt.finite_difference(textbook, x, method="forward") == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize("method", [mt.finite_difference, mt.complex_step])
def test_shapes_args_and_a_function_that_changes_its_input(method):
    def f(x, k):
        x *= k
        return x[0] ** 2

    point = np.arange(1.0, 7).reshape(2, 3)
    expected = np.zeros((3, 2, 3))
    expected[:, 0] = np.diag(18 * point[0])
    assert_allclose(method(f, point, args=(3,)), expected, rtol=1e-8)
    assert point[0, 0] == 1
    assert np.shape(method(np.sin, 0.0)) == ()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.finite_difference(np.sin, 1, method="back"), '"central" or "forward"'),
        (lambda: mt.finite_difference(np.sin, 1, step=0), "not zero"),
        (lambda: mt.finite_difference(np.sin, [1, 2], step=[1, 2, 3]), r"shape \(2,\)"),
        (lambda: mt.finite_difference(np.sin, 1, step=1e-30), "lost in rounding"),
        (lambda: mt.finite_difference(np.sin, []), "at least one number"),
        (lambda: mt.complex_step(np.sin, 1, step=1e-320), "subnormal"),
        (lambda: mt.complex_step(np.sin, 1j), "real function at a real point"),
        (lambda: mt.complex_step(lambda x: 1j * x, 1), "real function at a real point"),
        (lambda: mt.check(lambda x: x * mt.variables(1, 1), 1), "other Taylor variables"),
        (lambda: mt.check(np.sin, 1, -1), "0 or more"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mt.MTaylorError, match=message):
        call()


@pytest.mark.parametrize("f", [abs, np.linalg.norm, lambda x: x * abs(x)])
def test_the_complex_step_warns_of_what_it_cannot_do(f):
    with pytest.warns(AccuracyWarning, match="not analytic"):
        mt.complex_step(f, [1.0, -2.0])


def test_the_complex_step_is_quiet_near_a_pole_and_gives_no_slope_outside_the_domain():
    assert mt.complex_step(lambda x: 1 / x, 1e-7) == pytest.approx(-1e14)
    assert mt.complex_step(np.sin, 1.0, step=0.1) == pytest.approx(np.cos(1) * np.sinh(0.1) / 0.1)
    with np.errstate(invalid="ignore"):
        assert np.isnan(mt.complex_step(np.log, -1.0))


@pytest.mark.parametrize(
    ("f", "point", "order"),
    [
        (field, [1, 2, 0.5], 4),
        (field, [0, 0, 0], 3),
        (np.exp, 1.0, 0),
        (lambda x: x**3 * Fraction(1, 3), Fraction(1, 2), 2),
        (lambda x: x**5, 0.0, 3),
        (lambda x: np.log(np.exp(x)) - x, [0.3, 0.7], 3),
        (lambda x: np.sin(x) ** 2 + np.cos(x) ** 2, [0.3, 0.7], 3),
        (lambda x: x[0] * x[1] * np.sin(x[0]) - np.sin(x[0]) * x[0] * x[1], [0.3, 0.7], 3),
        (lambda x: np.sin(x[0] * 1e6) * np.exp(x[1] / 1e6), [1e-6, 0], 3),
        (np.sqrt, 1e-7, 3),
        (lambda x: 1e9 + np.sin(x), 1.0, 2),
        (lambda x: np.exp(1j * x[0]) * x[1], [1, 2], 2),
        (lambda x: np.arctan2(*x), [1, 2], 2),
        (lambda x: mt.cancel(np.sin(x), x), 0.0, 3),
    ],
)
def test_right_functions_pass(f, point, order):
    report = mt.check(f, point, order)
    assert report.ok, report


def test_the_table():
    report = mt.check(field, [1, 2, 0.5])
    lines = str(report).splitlines()
    assert lines[1].split() == ["degree", "directional", "finite", "difference", "complex", "step"]
    assert [line.split()[0] for line in lines[2:]] == ["0", "1", "2", "OK"]
    assert report.differences["complex step"][1] < 1e-14
    assert 0 < report.differences["finite difference"][2] < 1e-6


def test_abs_only_rules_out_the_complex_step():
    report = mt.check(lambda x: abs(x) ** 3, [1, -2])
    assert report.ok
    assert "No complex step: The function is not analytic" in str(report)


@pytest.mark.parametrize("size", [1, 1e-20])
@pytest.mark.parametrize("factor", [-1, 1.00001])
def test_a_planted_wrong_derivative_fails(factor, size):
    wrong = mt.define(lambda u: np.sin(u), derivative=lambda u, h: factor * np.cos(u))
    report = mt.check(lambda x: size * wrong(x[0] * x[1]), [0.3, 0.7])
    assert not report.ok
    assert {("finite difference", 1), ("complex step", 1)} <= set(report.failures)
    assert str(report).endswith("FAILED from degree 1")


def test_a_series_that_is_wrong_only_at_degree_three_fails_there():
    def series(u, order):
        return np.multiply.outer(np.exp(u), [1, 1, 1 / 2, 1 / 5][: order + 1]).T

    wrong = mt.define(lambda u: np.exp(u), series=series)
    assert mt.check(wrong, 0.5, 2).ok
    assert mt.check(wrong, 0.5, 3).failures == [("finite difference", 3)]


def test_a_planted_fault_in_the_interpolation_fails(monkeypatch):
    mt.check(field, [1, 2, 0.5])
    solve = nested.solve
    monkeypatch.setattr(nested, "solve", lambda *given: solve(*given) * (1 + 1e-8))
    assert mt.check(field, [1, 2, 0.5]).failures == [("directional", 1), ("directional", 2)]


def test_no_expansion_fails():
    with pytest.warns(mt.DomainWarning):
        report = mt.check(np.sqrt, 0.0)
    assert not report.ok
    assert "no finite expansion" in str(report)
    with pytest.warns(mt.BranchWarning):
        assert not mt.check(abs, 0.0).ok


@pytest.mark.parametrize(("method", "tolerance"), [("central", 1e-7), ("forward", 1e-4)])
@pytest.mark.parametrize(
    ("f", "x", "slope"),
    [
        (np.sin, 1e6, math.cos(1e6)),
        (np.log, 1e-15, 1e15),
        (math.log, 1e-15, 1e15),
        (lambda v: 1 / v, 1e-19, -1e38),
        (lambda v: np.exp(-((v / 1e-9) ** 2)), 1e-9, -2e9 / math.e),
        (lambda v: np.sin(1e12 * v), 0.0, 1e12),
        (lambda v: 1e3 + np.sin(v), 1.0, math.cos(1)),
        (lambda v: np.exp(1j * v), 1e6, 1j * np.exp(1e6j)),
    ],
)
def test_the_default_step_adapts(f, x, slope, method, tolerance):
    assert mt.finite_difference(f, x, method=method) == pytest.approx(slope, rel=tolerance)


@pytest.mark.parametrize("method", ["central", "forward"])
@pytest.mark.parametrize("x", [0.0, 1.0])
def test_slopes_of_zero_are_quiet(x, method):
    def f(v):
        u = v - x
        return [u**2, u**3, 1 + 100 * u**3, np.cos(u), 5, np.maximum(u - 1e-7, 0), u]

    assert_allclose(mt.finite_difference(f, x, method=method), [0] * 6 + [1], atol=1e-6)


@pytest.mark.parametrize(
    ("f", "x"), [(np.cbrt, 0.0), (np.sign, 0.0), (abs, 0.0), (np.sqrt, 0.0), (np.sin, 1e17)]
)
def test_differences_that_never_settle_warn(f, x):
    with pytest.warns(AccuracyWarning, match="different steps disagree in variable 0"):
        mt.finite_difference(f, x)


def test_the_complex_step_shrinks_until_it_settles():
    assert mt.complex_step(np.log, 1e-35) == pytest.approx(1e35, rel=1e-14)
    assert mt.complex_step(lambda v: 1e-270 * v, 1.0) == pytest.approx(1e-270, rel=1e-14, abs=0)
    assert_allclose(mt.complex_step(lambda v: [v**3, v**1.5], 0.0), 0, atol=1e-30)
    with pytest.warns(AccuracyWarning, match="no derivative here"):
        assert_allclose(mt.complex_step(lambda v: np.sqrt(v).sum(), [0.0, 4]), [np.nan, 0.25])


@pytest.mark.parametrize(
    ("f", "point"),
    [
        (lambda v: (3e-10 / v) ** 12 - (3e-10 / v) ** 6, 4e-10),
        (lambda v: 1 / v, 1e-19),
        (np.log, 1e-15),
        (np.sqrt, 1e-12),
        (np.exp, 1e-15),
        (lambda v: np.exp(v / 1e-19), 0.0),
        (lambda v: np.exp(-v[0] / (1.38e-23 * v[1])), [4e-21, 300]),
    ],
)
def test_si_units_are_confirmed_and_a_wrong_rule_in_them_is_refuted(f, point):
    report = mt.check(f, point, 3)
    assert str(report).endswith("\nOK"), report
    assert max(max(column.values()) for column in report.differences.values()) < 1e-5
    wrong = mt.define(lambda u: 1 * u, derivative=lambda u, h: 1.001 + 0 * u)
    assert ("finite difference", 1) in mt.check(lambda v: f(wrong(v)), point, 3).failures


def test_a_method_that_cannot_tell_is_inconclusive():
    report = mt.check(np.sin, 1e15)
    assert report.inconclusive == [("finite difference", 1), ("finite difference", 2)]
    assert str(report).count("inconclusive") == 2
    assert str(report).endswith("OK, where conclusive")


def test_long_steps_do_not_refute_what_short_ones_confirm():
    unit = 1.455492437497828e-18
    assert mt.check(lambda v: v / unit + 1e-6 * np.sin(1e6 * v / unit), 1.8173 * unit).ok
    assert mt.check(lambda v: 1e9 + np.sin(v / 3.28e-16), 1.336e-17).ok


def test_a_slope_that_rounding_hides_from_the_usual_step_is_found():
    with pytest.warns(AccuracyWarning):
        slope = mt.finite_difference(lambda v: 1e9 + v, 1.0, method="forward")
    assert slope == pytest.approx(1, rel=0.01)
