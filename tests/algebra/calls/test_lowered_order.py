"""Drivers make up for the order that `mt.cancel` takes. Expected values come from known series."""

import numpy as np
import pytest

import mtaylor as mt


def exprel(x):
    return mt.cancel(np.expm1(x), x)  # 1 + x/2 + x**2/6 + x**3/24


def test_each_driver_at_a_removable_singularity():
    assert mt.gradient(exprel, 0.0) == 0.5
    assert mt.hessian(exprel, 0.0) == pytest.approx(1 / 3)
    assert mt.derivative(exprel, 0.0, 3) == pytest.approx(1 / 4)
    assert mt.derivative(exprel, 0.0, 0) == 1
    found = mt.jacobian(lambda x: [exprel(x[0]) * x[1], x[1]], [0.0, 4.0])
    assert found.tolist() == [[2, 1], [0, 1]]


def test_a_denominator_that_starts_past_the_order():
    def f(x):
        return mt.cancel(np.expm1(x) - x - x**2 / 2, x**3)  # 1/6 + x/24

    assert mt.gradient(f, 0.0) == pytest.approx(1 / 24)
    assert mt.derivative(f, 0.0, 1) == pytest.approx(1 / 24)


@pytest.mark.parametrize(("index", "expected"), [((0, 1), 6), ((1, 1), 3), ((2, 0), 3)])
def test_mixed_derivatives(index, expected):
    found = mt.derivative(lambda x: exprel(x[0]) * x[1] ** 2, [0.0, 3.0], index)
    assert found == pytest.approx(expected)


def test_nested_drivers():
    assert mt.gradient(lambda x: mt.gradient(exprel, x), 0.0) == pytest.approx(1 / 3)


def test_an_order_that_cannot_be_reached_is_an_error():
    with pytest.raises(mt.OrderError, match="zero as far as it is known"):
        mt.gradient(lambda x: mt.cancel(x - x, x - x), 0.0)
    with pytest.raises(mt.OrderError, match="lowers the order"):
        mt.gradient(lambda x: x.truncate(0), 0.0)


def test_another_order_error_is_not_tried_again():
    calls = []
    with pytest.raises(mt.OrderError):
        mt.gradient(lambda x: calls.append(1) or mt.variables(0.0, 1).derivative(2), 0.0)
    assert calls == [1]
