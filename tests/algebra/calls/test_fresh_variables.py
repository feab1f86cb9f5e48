"""Drivers use the variables of earlier calls again. No function may be able to tell."""

import functools
import gc
import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracle import compiled_only

import mtaylor as mt
from mtaylor.errors import doubts
from mtaylor.space.space import spare_rings

DRIVERS = {
    "gradient": lambda f, x: mt.gradient(f, x),
    "derivative": lambda f, x: mt.derivative(f, x, 1),
    "expand": lambda f, x: mt.expand(f, x, 1).derivative(1),
}


def keep(how, x, folder):
    """Something that holds the variable of x in one way only, and can give a polynomial in it."""
    if how == "pickle":
        text = pickle.dumps(x)
        return lambda: pickle.loads(text)
    if how == "file":
        mt.save(folder / "x.npz", x)
        return lambda: mt.load(folder / "x.npz")
    if how == "space":
        return functools.partial(mt.Taylor.from_coefficients, x.space, [2.0, 1.0])
    made = {"itself": x, "complex": x + 0j, "product space": x * mt.variables(1.0, 1)}[how]
    return lambda: made.real


@pytest.mark.parametrize("how", ["itself", "complex", "product space", "space", "pickle", "file"])
@pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)
def test_what_outlives_a_call_shares_no_variable_with_the_next(driver, how, tmp_path):
    kept = []
    driver(np.sin, 2.0)
    driver(lambda x: kept.append(keep(how, x, tmp_path)) or x, 2.0)
    shared = []

    def f(x):
        shared.extend(set(x._ring.space._variables) & set(kept[0]()._ring.space._variables))
        return x

    driver(f, 3.0)
    assert not shared


@compiled_only
@pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)
def test_calls_in_a_row_make_no_new_variables(driver):
    names = []
    for point in (1.0, 2.0, 3.0):
        assert driver(lambda x: names.append(repr(x.space._variables)) or x * x, point) == 2 * point
    assert names[1] == names[2]


def test_nested_calls_of_one_size_are_not_confused():
    for _ in range(3):
        assert mt.gradient(lambda x: x * mt.gradient(lambda y: x + y, 1.0), 1.0) == 1


def test_calls_that_overlap_in_threads_have_their_own_variables():
    mt.gradient(np.sin, 1.0)
    barrier = threading.Barrier(4)

    def variables_seen(point):
        names = []

        def f(x):
            barrier.wait(30)
            names.append(repr(x.space._variables))
            barrier.wait(30)
            return x * x

        assert mt.gradient(f, point) == 2 * point
        return names[0]

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(variables_seen, [1.0, 2.0, 3.0, 4.0]))) == 4


def test_near_ties_go_by_the_point_of_the_present_call():
    def f(x):
        return x if x > 1e-10 else -x

    assert mt.gradient(f, 1e6) == 1
    assert mt.gradient(f, 3e-9) == 1  # silent, since the variable is so small
    with pytest.warns(mt.BranchWarning):
        mt.gradient(lambda x: abs(x - 1e6 + 1e-4), 1e6)


def test_a_tolerance_is_forgotten_between_calls():
    mt.gradient(lambda x: x if x > 1e-12 else -x, 1.0)
    with pytest.warns(mt.BranchWarning):
        mt.gradient(lambda x: abs(1e-16 * (x - 1)), 1.0)


def test_an_error_leaves_no_context_behind():
    with pytest.raises(ZeroDivisionError):
        mt.gradient(lambda x: 1 / 0, 1.0)
    assert doubts.get() is None
    with pytest.warns(mt.DomainWarning):
        np.sqrt(mt.variables(0.0, 2) ** 2)


def test_the_point_is_not_changed():
    def f(x):
        x *= 2
        return x[0] * x[1]

    point = np.array([1.0, 3.0])
    assert mt.gradient(f, point).tolist() == [12, 4]
    assert point.tolist() == [1, 3]


@pytest.mark.parametrize("calls", [1, 2])
def test_errors_are_the_same_with_new_and_with_used_variables(calls):
    def swallowing(x):
        try:
            return math.sin(x)
        except TypeError:
            return 0 * x

    for f, message in [
        (lambda x, y: x, "all variables come in one array"),
        (3, "must be a function"),
        (lambda x: None, "Is a return missing"),
        (swallowing, "caught an error"),
    ]:
        spare_rings.clear()
        for _ in range(calls - 1):
            mt.gradient(np.sin, 1.0)
        with pytest.raises(TypeError, match=message):
            mt.gradient(f, 1.0)


def test_held_reports_with_used_variables():
    for _ in range(2):
        assert mt.hessian(lambda x: np.sqrt(x @ x) ** 2, [0.0, 0.0]).tolist() == [[2, 0], [0, 2]]
        gc.collect()
        with pytest.warns(mt.DomainWarning):
            mt.hessian(lambda x: np.sqrt(x @ x), [0.0, 0.0])
        gc.collect()


def test_warnings_that_wait_are_given_if_the_function_raises():
    def f(p):
        np.log(p[0] * np.linspace(0.1, 2, 1200) - 1)
        raise KeyError

    for _ in range(2):
        gc.collect()
        with pytest.warns(mt.DomainWarning), pytest.raises(KeyError):
            mt.gradient(f, [1.0])
