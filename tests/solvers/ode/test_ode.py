"""mt.solve_ivp on plain numbers."""

import math
import pickle
import re
import sys

import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose
from oracle import compiled_only, run_python

import mtaylor as mt
from mtaylor.algebra.rules.table import RULES
from mtaylor.kernel import config
from mtaylor.solvers.ode import watchdog

PERIAPSIS = [0.5, 0.0, 0.0, math.sqrt(3)]


def kepler(t, y):
    return np.concatenate([y[2:], -y[:2] / np.linalg.norm(y[:2]) ** 3])


def spring(t, y):
    return [y[1], -y[0]]


def final(f, span, y0, **options):
    result = mt.solve_ivp(f, span, y0, **options)
    assert result.success, result.message
    assert result.t[-1] == span[1]
    assert (np.diff(result.t) * (span[1] - span[0]) > 0).all()
    return result.y[:, -1]


def event(function, **attributes):
    vars(function).update(attributes)
    return function


def test_the_result_has_scipys_fields():
    ours = mt.solve_ivp(lambda t, y, k: -k * y, (0, 1), [1, 2], args=(3,))
    theirs = scipy.integrate.solve_ivp(lambda t, y, k: -k * y, (0, 1), [1, 2], args=(3,))
    assert ours.keys() == theirs.keys()
    for field in ("message", "status", "success", "sol", "t_events", "y_events"):
        assert getattr(ours, field) == theirs[field]
    assert_allclose(ours.y, np.outer([1, 2], np.exp(-3 * ours.t)), rtol=1e-11)
    assert ours.nfev == 1
    assert "success: True" in repr(ours)


@compiled_only
def test_a_hundred_orbits_close():
    y = final(kepler, (0, 200 * math.pi), PERIAPSIS, rtol=2e-16, atol=2e-16)
    assert abs(y - PERIAPSIS).max() < 1e-9


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8, 1e-13])
def test_the_error_follows_the_tolerance(tolerance):
    result = mt.solve_ivp(lambda t, y: y * y, (0, 0.9), [1], rtol=tolerance, atol=0)
    assert abs(result.y[0] * (1 - result.t) - 1).max() < 10 * tolerance
    assert len(result.t) < 30


SMOOTH = [r for r in RULES.values() if not (r.pieces or r.jumps)]


@compiled_only
@pytest.mark.parametrize("rule", SMOOTH, ids=lambda rule: rule.name)
def test_every_function_integrates(rule):
    start = 1.5 if rule.function is np.arccosh else 0.3

    def arguments(t):
        return (start + t * t / 2, 0.7 + t)[: rule.function.nin]

    y = final(lambda t, y: rule.function(*arguments(t)), (0, 1), [0], rtol=1e-14, atol=1e-14)
    with mpmath.workdps(20):
        expected = mpmath.quad(lambda t: rule.precise(mpmath, *arguments(t)), [0, 1])
    assert_allclose(y, float(expected), rtol=1e-13)


def test_functions_without_a_recurrence():
    bump = mt.define(math.atan, derivative=lambda u, h: 1 / (1 + u * u))
    y = final(lambda t, y: [bump(t), scipy.special.j1(t), scipy.special.erf(t)], (0, 0.5), [0] * 3)
    expected = [
        math.atan(0.5) / 2 - math.log(1.25) / 2,
        1 - scipy.special.j0(0.5),
        math.erf(0.5) / 2 + math.expm1(-0.25) / math.sqrt(math.pi),
    ]
    assert_allclose(y, expected, rtol=1e-11)
    y = final(lambda t, y: np.linalg.solve([[1 + t, 0], [0, 2]] + 0 * y[0], y), (0, 0.5), [1, 1])
    assert_allclose(y, [1.5, math.exp(0.25)], rtol=1e-11)


def test_array_operations():
    matrix = np.random.default_rng(0).normal(size=(4, 4)).round(1)

    def f(t, y):
        slope = np.zeros_like(y)
        slope[1:] = np.diff(y)
        np.add.at(slope, [0, 0], y[2:])
        return slope + matrix @ y - y.sum() / 3

    whole = np.array([f(0, column) for column in np.eye(4)]).T
    assert_allclose(final(f, (0, 1), [1, 2, 3, 4]), scipy.linalg.expm(whole) @ [1, 2, 3, 4], 1e-11)


def test_derivatives_inside_the_right_hand_side():
    def hamilton(t, y):
        slope = mt.gradient(lambda z: z[1] ** 2 / 2 + np.exp(z[0]), y)
        return [slope[1], -slope[0]]

    y = final(hamilton, (0, 1), [0, 0])
    assert_allclose(y[0], -2 * math.log(math.cosh(math.sqrt(0.5))), rtol=1e-11)


def test_complex_states():
    assert_allclose(final(lambda t, y: 1j * abs(y) ** 2 * y, (0, 0.2), [2 + 0j]), 2 * np.exp(0.8j))


@pytest.mark.parametrize(
    ("f", "span", "y0", "expected"),
    [
        (lambda t, y: t**30, (0, 2), 0, 2**31 / 31),  # no term within the order
        (lambda t, y: -6 * t**5 * y, (0, 1.2), 1, math.exp(-(1.2**6))),  # every sixth
        (lambda t, y: 3 * t**2, (0, 1e6), 0, 1e18),
        (lambda t, y: 0, (0, 1e30), 2, 2),
        (lambda t, y: -1e25 * y, (0, 1e-25), 1, 1 / math.e),
        (lambda t, y: -1e-25 * y, (0, 1e25), 1, 1 / math.e),
        (lambda t, y: -y, (1e9, 1e9 + 1), 1, 1 / math.e),
        (lambda t, y: np.sqrt(t), (0, 1), 0, 2 / 3),  # no series at the start
        (lambda t, y: np.sqrt(y), (0, 1), 0, 0),
        (lambda t, y: 1 - np.linalg.norm(y) * y, (0, 1), 0, math.tanh(1)),
        (lambda t, y: np.sqrt((t - 1) ** 2), (0, 3), 0, 2.5),  # a kink without a branch
        (lambda t, y: np.arcsin(np.sin(t)), (1, 2), 0, 2 * math.pi - math.pi**2 / 4 - 2.5),
    ],
)
def test_series_that_mislead(f, span, y0, expected):
    assert_allclose(final(f, span, [y0]), expected, rtol=2e-10)


def plateau(t, edge=np.tanh, rate=5):
    return edge(rate * (t - 10)) - edge(rate * (t - 20))


def test_a_pulse_is_not_stepped_over():
    assert_allclose(final(lambda t, y: plateau(t), (0, 30), [0], rtol=1e-4, atol=1e-4), 20, 1e-3)


@compiled_only
@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda t, y: plateau(t), 20),
        (
            lambda t, y: plateau(t) - y / 100,
            200 * (math.exp(-0.1) - math.exp(-0.2)) / np.sinc(0.001),
        ),
        (lambda t, y: plateau(t, rate=500), 20),
        (lambda t, y: plateau(t, scipy.special.erf), 20),
        (lambda t, y: plateau(t, scipy.special.expit, 200), 10),
        (lambda t, y: np.exp(-((t - 9) ** 2)), math.sqrt(math.pi)),
        (lambda t, y: np.exp(-(((t - 13) * 100) ** 2)), math.sqrt(math.pi) / 100),
        (lambda t, y: 1e6 * np.exp(-((1e6 * t - 100) ** 2)), math.sqrt(math.pi)),
        (lambda t, y: 2 ** -((10 * t - 130) ** 2), math.sqrt(math.pi / math.log(2)) / 10),
        (lambda t, y: np.exp(-((t - 13) ** 20)), 2 * math.gamma(1.05)),
        (lambda t, y: 1 / (1 + (t - 13) ** 20), 2 / np.sinc(0.05)),
        (lambda t, y: (1 + (t - 13) ** 2) ** -20, scipy.special.beta(0.5, 19.5)),
        (lambda t, y: np.sin(np.pi * t) ** 100, 30 * math.comb(100, 50) / 2**100),
    ],
)
def test_pulses_of_many_shapes(f, expected):
    assert_allclose(final(f, (0, 30), [0]), expected, rtol=1e-9)


@compiled_only
@pytest.mark.parametrize("tolerance", [1e-3, 1e-12])
def test_pulses_backward_in_events_and_inside_scipy(tolerance):
    options = {"rtol": tolerance, "atol": tolerance}
    assert_allclose(final(lambda t, y: plateau(t), (30, 0), [0], **options), -20, 10 * tolerance)
    result = mt.solve_ivp(
        lambda t, y: 0, (0, 30), [0], events=lambda t, y: plateau(t) - 1, **options
    )
    assert_allclose(result.t_events[0], [10, 20], 10 * tolerance)
    result = scipy.integrate.solve_ivp(
        lambda t, y: [plateau(t)], (0, 30), [0], mt.TaylorSolver, **options
    )
    assert_allclose(result.y[0, -1], 20, 10 * tolerance)


@compiled_only
def test_quotients_pass_zeros_of_either_part():
    y = final(lambda t, y: np.sin(t) / t, (-5, 7), [0])
    assert_allclose(y, scipy.special.sici([5, 7])[0].sum(), rtol=1e-10)
    y = final(lambda t, y: (t - 1) ** 20 / (1 + t), (0, 2), [0])
    assert_allclose(y, float(mpmath.quad(lambda t: (t - 1) ** 20 / (1 + t), [0, 1, 2])), 1e-9)


def test_scipys_options_that_ask_for_nothing():
    y = final(spring, (0, 1), [0, 1], vectorized=False, first_step=None)
    assert_allclose(y[0], math.sin(1))


def test_backward_time_t_eval_and_dense_output():
    times = np.linspace(3, -2, 11)
    y0 = [math.sin(3), math.cos(3)]
    result = mt.solve_ivp(spring, (3, -2), y0, t_eval=times, dense_output=True)
    assert np.array_equal(result.t, times)
    assert_allclose(result.y, [np.sin(times), np.cos(times)], atol=1e-11)
    solution = pickle.loads(pickle.dumps(result)).sol
    assert_allclose(solution([-1.9, 2.2])[0], np.sin([-1.9, 2.2]), atol=1e-11)
    assert solution(0.1).shape == (2,)
    with pytest.raises(ValueError, match=r"known from t = -2\.0 to 3\.0"):
        solution(3.5)


def test_empty_spans_and_max_step():
    result = mt.solve_ivp(spring, (1, 1), [1, 2], dense_output=True)
    assert result.success
    assert result.y.tolist() == [[1], [2]]
    assert result.sol(1).tolist() == [1, 2]
    assert mt.solve_ivp(spring, (0, 1), [1, 2], t_eval=[]).y.shape == (2, 0)
    assert np.diff(mt.solve_ivp(spring, (0, 1), [1, 2], max_step=0.125).t).max() == 0.125


def test_events_by_direction_and_count():
    events = [
        lambda t, y: y[0],
        event(lambda t, y: y[0], direction=-1),
        event(lambda t, y: y[1], terminal=3),
        lambda t, y: y[0] - 2,
    ]
    result = mt.solve_ivp(spring, (0, np.inf), [0, 1], events=events)
    assert (result.status, result.message) == (1, "A termination event occurred.")
    for found, expected in zip(result.t_events, ([0, 1, 2], [1], [0.5, 1.5, 2.5], []), strict=True):
        assert_allclose(found, np.pi * np.array(expected), atol=1e-11)
    assert_allclose(result.y_events[1], [[0, -1]], atol=1e-11)
    assert result.t[-1] == result.t_events[2][-1]


def test_several_roots_in_one_step():
    roots = [0.25, 0.5, 0.5001, 0.9, 1]
    events = [lambda t, y: np.prod(y[0] - np.array(roots[:-1])), lambda t, y: t - 1]
    result = mt.solve_ivp(lambda t, y: 1, (0, 1), [0], events=events)
    assert len(result.t) == 2
    assert_allclose(np.concatenate(result.t_events), roots, atol=1e-10)


def test_events_that_jump_vary_fast_or_hide():
    events = [
        lambda t, y: 1 if t < 0.3 else -1,
        lambda t, y: np.cos(10 * t),
        lambda t, y: t**40 - 0.5,
    ]
    found = mt.solve_ivp(lambda t, y: 0, (0, 1), [0], events=events).t_events
    assert_allclose(np.concatenate(found), [0.3, *np.pi * np.r_[0.05, 0.15, 0.25], 0.5**0.025])


@pytest.mark.parametrize("g", [lambda t, y: 0 if y[0] > 2 else 1, lambda t, y: max(2 - y[0], 0)])
def test_an_event_that_falls_to_zero_and_stays(g):
    x = mt.variables([1.0], 2)
    assert_allclose(mt.solve_ivp(lambda t, y: y, (0, 1), [1], events=g).t_events, [[math.log(2)]])
    (times,) = mt.solve_ivp(lambda t, y: y, (0, 1), x, events=g).t_events
    assert times.shape == (1,) and mt.allclose(times, np.log(2 / x))


def test_a_terminal_event_cuts_t_eval():
    ground = event(lambda t, y: y[0], terminal=True, direction=-1)
    result = mt.solve_ivp(lambda t, y: [y[1], -2], (0, 9), [0, 2.5], events=ground, t_eval=range(9))
    assert_allclose(result.y[0], [0, 1.5, 1])
    assert_allclose(result.t_events, [[2.5]])


@pytest.mark.parametrize(
    ("f", "span", "y0", "expected"),
    [
        (lambda t, y: 1 if y[0] < 1 else 3, (0, 2), 0, 4),
        (lambda t, y: np.where((t > 1) & (t < 1.001), 1000, 0), (0, 50), 0, 1),
        (lambda t, y: np.where(t > 1, 1 / np.sqrt(t), 1), (-1, 4), 0, 4),
        (lambda t, y: abs(np.sin(t)), (0, 2 * np.pi), 0, 4),
        (lambda t, y: np.maximum(y, 1), (0, 2), 0, math.e),
        (lambda t, y: np.sign(t) * y, (-1, 2), 1, math.e),
        (lambda t, y: np.sign(t), (0, -2), 0, 2),
        (lambda t, y: np.floor(t), (0, 4.5), 0, 8),
        (lambda t, y: np.floor(t), (3, -1), 0, -2),
        (lambda t, y: np.rint(t) + np.trunc(t - 2) + t % 1, (0, 4), 0, 10),
        (lambda t, y: np.interp(t, [0, 1, 3], [0, 2, 0]), (-1, 4), 0, 3),
        (lambda t, y: np.argmax([t, 1 + 0 * t, 3 * t - 4]), (0, 3), 0, 3),
        (lambda t, y: np.arctan2(np.sin(t), np.cos(t)), (3, 4), 0, 3.5 - 2 * np.pi * (4 - np.pi)),
        (lambda t, y: 0 if y[0] <= 0 else -1, (0, 3), 0.7, 0),
        (lambda t, y: 5 if t == 0 else 1, (0, 3), 0, 3),
        (lambda t, y: np.maximum(t - 1, 0) ** 1.5, (0, 2), 0, 0.4),
        (lambda t, y: -np.sqrt(np.maximum(y, 0)), (0, 3), 1, 0),
    ],
)
def test_branches(f, span, y0, expected):
    assert_allclose(final(f, span, [y0]), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        pytest.param(lambda t: np.isnan(np.log(1 - t)), 1, marks=compiled_only),
        pytest.param(lambda t: np.exp(800 - 401 * t) > 1, 800 / 401, marks=compiled_only),
        pytest.param(lambda t: np.sqrt(t - 1) > 0.5, 0.75, marks=compiled_only),
        (lambda t: 1 / t < 1, 1),
        pytest.param(lambda t: np.fmax(np.sqrt(t - 1), 0), 2 / 3, marks=compiled_only),
        pytest.param(lambda t: np.minimum(1 / t, 1), 1 + math.log(2), marks=compiled_only),
        pytest.param(
            lambda t: np.nan_to_num(np.sin(t) / t), scipy.special.sici(2)[0], marks=compiled_only
        ),
    ],
)
def test_branches_on_values_that_are_not_finite(f, expected):
    assert_allclose(final(lambda t, y: f(t), (0, 2), [0]), expected, atol=1e-10)


def test_a_start_that_touches_a_switch():
    y = final(lambda t, y: [y[1], -1, 1 * (y[0] >= 1)], (0, 1), [1, 0, 0])
    assert_allclose(y, [0.5, -1, 0], atol=1e-14)


def test_paths_are_recorded_once():
    result = mt.solve_ivp(lambda t, y: [y[1], -1 if y[0] > 0 else 1], (0, 40), [0.5, 0])
    assert_allclose(result.y[:, -1], [0.5, 0], atol=1e-11)
    assert result.nfev == 2


@pytest.mark.parametrize(
    ("f", "y0", "message", "time"),
    [
        (lambda t, y: y * y, [1], "blows up", 1),
        pytest.param(lambda t, y: 1 / (1 - t), [0], "blows up", 1, marks=compiled_only),
        (lambda t, y: np.log(y), [-1], "not finite", 0),
        (lambda t, y: 1 if t < 1 else np.nan, [0], "not finite", 1),
        (lambda t, y: np.maximum(t, np.nan), [0], "not finite", 0),
        (lambda t, y: -np.sign(y), [0.5], "chatters", 0.5),
        (lambda t, y: [y[1], -y[0] - 2 * np.sign(y[1])], [1, 0], "chatters", 0),
        (lambda t, y: -1e8 * (y - t), [0], "stiff.*Radau", 0),
    ],
)
def test_failures_are_plain(f, y0, message, time):
    result = mt.solve_ivp(f, (0, 2), y0, rtol=1e-6, atol=1e-6)
    assert (result.success, result.status) == (False, -1)
    assert re.search(message, result.message), result.message
    assert abs(result.t[-1] - time) < 1e-3
    assert np.isfinite(result.y).all()


@compiled_only
def test_long_integrations_end(monkeypatch):
    def van_der_pol(t, y):
        return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]

    assert "stiff" in mt.solve_ivp(van_der_pol, (0, 3000), [2, 0]).message
    assert mt.solve_ivp(van_der_pol, (0, 30), [2, 0]).success
    assert "blows up" in mt.solve_ivp(lambda t, y: y, (0, 1000), [1]).message
    assert "No terminal event" in mt.solve_ivp(lambda t, y: 1, (0, np.inf), [1]).message
    monkeypatch.setattr(watchdog, "_PATIENCE", 2e4)  # a tenth of the steps before each verdict
    monkeypatch.setattr(watchdog, "_HOPELESS", 1e8)
    assert "too short" in mt.solve_ivp(lambda t, y: np.sin(1 / (1 - t)), (0, 2), [0]).message
    assert mt.solve_ivp(spring, (0, 3e4), [1, 0], rtol=1e-5, t_eval=[3e4]).success


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_it():
    code = """
        import signal, numpy as np, mtaylor as mt
        solve = mt.solve_ivp
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        try:
            solve(lambda t, y: np.sin(np.roll(y, 1) - t), (0, 1e6), np.arange(300), t_eval=[])
        except KeyboardInterrupt:
            print("stopped")
    """
    assert run_python(code, timeout=30)[0] == "stopped\n"


def test_progress(capsys):
    mt.solve_ivp(spring, (0, 1), [1, 0], progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"t_span": (0, 1, 2)}, ValueError, r"\(start, end\)"),
        ({"t_span": "ab"}, TypeError, "real numbers"),
        ({"t_span": (0, mt.variables(1.0, 1))}, TypeError, "derivatives by a duration"),
        ({"y0": 1.0}, ValueError, "one axis"),
        ({"y0": [np.nan, 1]}, ValueError, "finite"),
        ({"y0": ["a", "b"]}, TypeError, "sequence of numbers"),
        ({"y0": mt.variables([1, 2], 1, dtype=mpmath.mpf)}, TypeError, "float64"),
        ({"t_eval": [2]}, ValueError, "within t_span"),
        ({"t_eval": [1, 0]}, ValueError, "sorted"),
        ({"rtol": -1}, ValueError, "rtol must be"),
        ({"atol": [1, 2, 3]}, ValueError, "one for each entry"),
        ({"max_step": 0}, ValueError, "positive"),
        ({"method": "RK45"}, TypeError, "SciPy's method.*Leave that out"),
        ({"first_step": 0.1, "vectorized": True}, TypeError, "first_step, vectorized"),
        ({"tol": None}, TypeError, "no option 'tol'.*rtol"),
        ({"events": 3}, TypeError, "events must be"),
        ({"events": lambda t, y: y}, ValueError, "one real number"),
        ({"events": event(lambda t, y: t, terminal=0.5)}, ValueError, "terminal must be"),
        ({"events": event(lambda t, y: t, direction=np.nan)}, ValueError, "direction must be"),
        ({"f": lambda t, y: [1, 2, 3]}, ValueError, r"shape \(2,\); got shape \(3,\)"),
        ({"f": lambda t, y: None}, TypeError, "return missing"),
        ({"f": lambda t, y: 1j * y}, ValueError, "complex y0"),
        ({"f": lambda t, y: y * math.sin(t)}, TypeError, "np.sin"),
        ({"f": lambda t, y: y.value}, TypeError, "reads .value"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message) as caught:
        mt.solve_ivp(**{"f": spring, "t_span": (0, 1), "y0": [1, 0]} | change)
    assert isinstance(caught.value, mt.MTaylorError)


@pytest.mark.parametrize("vectorized", [False, True])
def test_as_a_method_of_scipy(vectorized):
    result = scipy.integrate.solve_ivp(
        lambda t, y, k: [y[1], -k * y[0]],
        (0, 2),
        [0, 2],
        method=mt.TaylorSolver,
        args=(4,),
        t_eval=[0.5, 2],
        dense_output=True,
        events=lambda t, y, k: y[1],
        vectorized=vectorized,
    )
    assert_allclose(result.y[0], np.sin([1, 4]), atol=1e-11)
    assert_allclose(result.sol(0.3)[0], np.sin(0.6), atol=1e-11)
    assert_allclose(result.t_events[0], [np.pi / 4])


def test_scipy_sees_failures_and_unknown_options():
    with pytest.warns(UserWarning, match="ignores these options: jac"):
        result = scipy.integrate.solve_ivp(
            lambda t, y: -np.sign(y), (0, 2), [1], method=mt.TaylorSolver, jac=None
        )
    assert not result.success
    assert "chatters" in result.message


@compiled_only
def test_the_kernel_checks_its_tables():
    from mtaylor.solvers.ode.driver import start_stepper

    x = mt.variables(PERIAPSIS, 1)
    stepper = start_stepper(kepler, (0, 1), x, (1e-9, 1e-9, 1))
    system, series = stepper._expansion.system, config.extension.flow_series
    for name in ("values", "steps", "terms", "rates", "shown", "starts", "pairs"):
        for place in range(0, getattr(system, name).size, 6 if name in ("values", "steps") else 1):
            table = getattr(system, name).copy()
            table.flat[place + (name in ("values", "steps")) * (place // 6 % 4)] = 10**6
            with pytest.raises(ValueError, match="inconsistent"):
                series(system._replace(**{name: table}), stepper.x, 1.0, 5)
    with pytest.raises(ValueError, match="wrong size"):
        series(system, stepper.x[1:], 1.0, 5)
    with pytest.raises(ValueError, match="inconsistent"):
        series(system, stepper.x, 1.0, 0)
