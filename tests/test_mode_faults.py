"""Inputs on which the modes once disagreed, with the right values. `test_modes.py` found them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mtaylor as mt

inf = np.inf


def test_rescaled_directions_keep_a_slope_that_they_make_underflow():
    a, b, c = x = [0.25, -4e-201, 7e-201]
    t = mt.expand(np.cumprod, x, 2, method="directional")
    assert_allclose(t.gradient()[2, 1:], [a * c, a * b], rtol=1e-12)


def test_rescaled_directions_keep_a_slope_whose_intermediate_underflows():
    t = mt.expand(
        lambda x: [x[1] ** 0.5, x[1] * 1e-250 * 1e200, x[0]], [1, 1e-160], 2, method="directional"
    )
    assert t.gradient()[1, 1] == pytest.approx(1e-50, rel=1e-12, abs=0)


def test_complex_directions_do_not_spoil_products_of_infinities():
    def f(x):
        far = np.array([1.5, -inf]) - x
        far = far * np.linalg.norm(far)
        return x[1] + 1 / (far * far)

    t = mt.expand(f, [1.0, 3.0], 2, method="directional")
    assert t.value.tolist() == [3, 3]


def generated(f, x, order=1):
    module = {}
    exec(mt.source(f, x, order=order), module)
    return module["derivative"]


def test_the_maximum_of_an_array_with_itself_keeps_its_slopes():
    def f(x):
        return np.array([1.0, inf]) / np.maximum(x, x)

    x = np.array([2.0, 3.0])
    assert mt.trace(f, x).jacobian(x)[0].tolist() == [-0.25, 0]


@pytest.mark.parametrize("far", [800.0, -800.0, 1e20])
def test_the_recorded_hessian_of_tanh_is_zero_far_out(far):
    def f(x):
        return np.tanh(x).sum()

    x = np.array([far, 0.5])
    right = np.diag([0, -2 * np.tanh(0.5) / np.cosh(0.5) ** 2])
    assert_allclose(mt.trace(f, x).hessian(x), right, rtol=1e-14)
    assert_allclose(generated(f, x, 2)(x), right, rtol=1e-14)


def test_generated_source_warns_of_tied_winners_only():
    derivative = generated(np.max, [1.0, 2.0, 3.0])
    assert derivative(np.array([1.0, 1.0, 2.0])).tolist() == [0, 0, 1]
    with pytest.warns(RuntimeWarning, match="tie"):
        derivative(np.array([2.0, 2.0, 1.0]))


def test_generated_source_sees_no_kink_between_constants():
    x = np.array([-1.0, -2.0])
    assert generated(lambda x: np.maximum(*np.maximum(x, 0)), x)(x).tolist() == [0, 0]


def test_a_recording_warns_of_nan_derivatives_beside_an_infinite_value():
    def f(x):
        return np.linalg.cholesky(np.diag((1e200 * x) * (1e200 * x)))

    x = np.array([1.3, 3.2])
    with pytest.warns(mt.DomainWarning):
        assert np.isnan(mt.trace(f, x).jacobian(x)).any()


def test_arctan2_keeps_its_digits_when_one_side_is_huge():
    t = mt.expand(lambda x: np.arctan2(x[0], 1e170 * x[1]), [1.0, 3.0], 2)
    assert_allclose(1e170 * t.gradient(), [1 / 3, -1 / 9], rtol=1e-14)
    assert_allclose(1e170 * t.hessian(), [[0, -1 / 9], [-1 / 9, 2 / 27]], rtol=1e-14)


@pytest.mark.parametrize(("f", "factor"), [(np.arcsin, 1), (np.arccos, -1), (np.arctanh, 2)])
@pytest.mark.parametrize("x", [3e-12, -1.6e-100])
def test_recorded_curvatures_do_not_cancel_near_zero(f, factor, x):
    assert_allclose(mt.trace(f, x).hessian(x), factor * x, rtol=1e-14)
    assert_allclose(generated(f, x, 2)(x), factor * x, rtol=1e-14)


@pytest.mark.parametrize("scale", [1e-7, 1e-100])
def test_tied_winners_warn_however_small_they_are(scale):
    def f(x):
        return np.max(scale * x)

    x = np.array([1.0, 0.25, 1.0])
    for gradient in (lambda: mt.gradient(f, x), lambda: mt.trace(f, x).gradient(x)):
        with pytest.warns(mt.BranchWarning):
            gradient()


def test_infinite_entries_win_and_lose_a_maximum_in_silence():
    def f(x):
        return 1 / np.max(x + np.array([[-inf, -inf, 0], [0, inf, 0]]), axis=1)

    x = np.array([1.0, 3.0, 2.0])
    for found in (mt.jacobian(f, x), mt.trace(f, x).jacobian(x), generated(f, x)(x)):
        assert found.tolist() == [[0, 0, -0.25], [0, 0, 0]]
