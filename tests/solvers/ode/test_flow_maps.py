"""mt.solve_ivp on Taylor numbers."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import assert_by_degree, compiled_only

import mtaylor as mt
from mtaylor.algebra.rules.table import RULES
from mtaylor.kernel import config


def final(f, end, y0, **options):
    result = mt.solve_ivp(f, (0, end), y0, **options)
    assert result.success, result.message
    return result.y[:, -1]


def kepler(t, y):
    return np.concatenate([y[2:], -y[:2] / np.linalg.norm(y[:2]) ** 3])


def test_decay():
    y = final(lambda t, y: -y, 1, mt.variables([1.0], 3))
    assert_allclose(y.coefficients, [[0.36787944117144233] * 2 + [0, 0]], rtol=1e-12)


@pytest.mark.parametrize("start", [0.5, 0.0])
def test_a_closed_form_also_about_an_equilibrium(start):
    x = mt.variables([start], 6)
    y = final(lambda t, y: y * (1 - y), 1, x)
    assert_by_degree(y, x / (x + (1 - x) / math.e), 1e-10)


@compiled_only
def test_degrees_beyond_the_order_in_time():
    y = final(lambda t, y: y * y, 1, mt.variables([0.0], 30))
    assert_allclose(y.coefficients[0, 1:], 1, rtol=1e-9)


@compiled_only
@pytest.mark.parametrize(
    "rule", [r for r in RULES.values() if not (r.pieces or r.jumps)], ids=lambda rule: rule.name
)
def test_every_function_carries_variables(rule):
    """The slope is the derivative in time of the function, which the algebra expands directly."""
    x = mt.variables([1.5 if rule.function is np.arccosh else 0.3, 0.7], 4)

    def function(y):
        return rule.function(*y[: rule.function.nin])

    def f(t, y):
        return [y[1] / 4, y[0] / 4, function(y), mt.gradient(function, y[:2]) @ y[1::-1] / 4]

    y = final(f, 0.5, [*x, 0, function(x)], rtol=1e-14, atol=1e-14)
    assert mt.allclose(y[3], function(y), rtol=1e-10, atol=1e-11)


def test_parameters_in_another_space_with_t_eval_and_dense_output():
    x, k = mt.variables([2.0], 1, names="x"), mt.variables(0.5, 2, names="k")
    result = mt.solve_ivp(
        lambda t, y, k: -k * t * y, (0, 1), x, args=(k,), t_eval=[0, 0.5], dense_output=True
    )
    assert_by_degree(result.y[:, 1], x * np.exp(-k / 8), 1e-10)
    assert_by_degree(result.sol(1), x * np.exp(-k / 2), 1e-10)


def test_closures_even_in_a_later_branch():
    k, unused = mt.variables([0.5, 2.0], 2)
    y = final(lambda t, y: -y if t < 0.5 else -2 * k * y, 1, [1])
    assert_by_degree(y[0], np.exp(-0.5 - k), 1e-10)
    assert isinstance(final(lambda t, y, p: 1, 1, [1], args=(unused,)), mt.Taylor)


@compiled_only
def test_the_map_of_an_orbit_is_symplectic():
    y = final(kepler, 3, mt.variables([0.5, 0, 0, math.sqrt(3)], 5))
    jacobian = np.stack([y.diff(v) for v in range(4)], axis=1)
    form = np.kron([[0, 1], [-1, 0]], np.eye(2))
    error = (jacobian.T @ form @ jacobian - form).coefficients
    sizes = np.maximum.accumulate(abs(jacobian.coefficients).max(axis=(0, 1)))
    assert (abs(error) < 1e-9 * sizes).all()


@compiled_only
def test_all_instruction_sets_with_caps():
    a, b, c = mt.variables([0.5, 0.2, 0.0], 6, caps=[6, 4, 6])  # degrees wider than two vectors
    x = np.stack([a + c, b])
    try:
        for name in config.extension.instruction_sets():
            config.extension.use_instructions(name)
            for start in (x, x.value):
                y = final(lambda t, y: [y[0] ** 2, y[0] / y[1]], 0.5, start)
                rest = 1 - start[0] / 2
                assert mt.allclose(y, [start[0] / rest, np.sqrt(start[1] ** 2 - 2 * np.log(rest))])
    finally:
        config.extension.use_instructions(config._instructions)


def growth(p):
    return final(lambda t, y, k: k * y * y, 0.2, p[:1], args=(p[1],))[0]


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "directional"}, {"batch": True}, {"method": "directional", "scheme": "leja"}],
)
def test_inside_expand(options):
    point = [[0.5, 0.3], [0.2, -0.4], [0.1, 0.6]] if "batch" in options else [0.5, 0.3]
    expected = mt.expand(lambda p: p[0] / (1 - 0.2 * p[0] * p[1]), point, 2, **options)
    assert_by_degree(mt.expand(growth, point, 2, **options), expected, 1e-9)


def test_gradients_of_many_variables_and_recordings():
    point = np.linspace(0.5, 1, 50)
    expected = mt.gradient(lambda p: p[0] / (1 - 0.2 * p[0] * p[1]), point)
    assert_allclose(mt.gradient(growth, point), expected, rtol=1e-10)
    for f in (growth, lambda p: final(lambda t, y: p[0] * y, 1, [1])):
        with pytest.raises(TypeError, match="is being recorded"):
            mt.trace(f, point)


def speed_up(p):
    return final(lambda t, y: 1 if y[0] < 1 else y, 1, p)


@pytest.mark.parametrize("method", ["direct", "directional"])
def test_a_switch_whose_time_varies(method):
    found = mt.expand(speed_up, [0.5], 4, method=method)
    assert_by_degree(found, mt.expand(np.exp, [0.5], 4), 1e-10)


def test_a_slow_crossing_is_no_tie():
    x = mt.variables([1e6 - 0.5], 2)
    y = final(lambda t, y: 1 if y[0] <= 1e6 else 3, 1, x)
    assert_allclose(y.coefficients, [[1e6 + 1.5, 3, 0]], atol=1e-9)


def test_a_batch_whose_points_switch_at_other_times():
    found = mt.expand(speed_up, [[0.5], [0.75], [-3]], 1, batch=True).coefficients[:, 0]
    assert_allclose(found, [[math.exp(0.5)] * 2, [math.exp(0.75)] * 2, [-2, 1]], rtol=1e-10)


def test_a_jump_in_time_at_a_parameter():
    a, b = mt.variables([0.5, 2.0], 3)

    def f(t, y, a, b):
        return np.where(t > a * a, b * t, 0) + np.sign(t - a * a)

    assert mt.allclose(final(f, 1, [0], args=(a, b))[0], b * (1 - a**4) / 2 + 1 - 2 * a * a)


def test_a_terminal_event_gives_the_map_to_its_surface():
    def ground(t, y, g):
        return y[0]

    ground.terminal = True
    height, g = mt.variables([5.0, 9.81], 3)
    result = mt.solve_ivp(lambda t, y, g: [y[1], -g], (0, 9), [height, 0], args=(g,), events=ground)
    for time, y in (
        (result.t_events[0][0], result.y_events[0][0]),
        (result.t[-1], result.y[:, -1]),
    ):
        assert_by_degree(time, np.sqrt(2 * height / g), 1e-11)
        assert mt.allclose(y, [0, -np.sqrt(2 * height * g)])


@pytest.mark.parametrize(
    ("f", "point"),
    [
        (lambda t, y: abs(y), [0.0]),
        (lambda t, y: 1 + abs(y), [0.0]),
        (lambda t, y: 1 + (y[0] > 1) * (y[1] > 1) + 0 * y, [0.5, 0.5]),
    ],
)
def test_ties_warn(f, point):
    with pytest.warns(mt.BranchWarning, match="one side"):
        final(f, 1, mt.variables(point, 1))


def until(t, y, a):
    return [1.0 if t < a else 0.0]


@pytest.mark.parametrize(
    ("span", "t_eval"), [((0, 1), None), ((2, 1), None), ((0, 2), [0.5, 1]), ((2, 0), [1])]
)
def test_a_map_wanted_on_a_switch_warns(span, t_eval):
    with pytest.warns(mt.BranchWarning, match="At t = 1 .* one side"):
        mt.solve_ivp(until, span, [0.0], args=(mt.variables(1.0, 2),), t_eval=t_eval)


def test_a_map_beside_a_switch_or_on_a_fixed_one_is_silent():
    a = mt.variables(1.0, 2)
    y = mt.solve_ivp(until, (0, 1 + 1e-9), [0.0], args=(a,), t_eval=[1 - 1e-9, 1 + 1e-9]).y
    assert mt.allclose(y[0], [1 - 1e-9, a])
    assert mt.allclose(final(until, 1, [a], args=(1.0,)), a + 1)


@pytest.mark.parametrize(
    "driver",
    [
        mt.gradient,
        lambda f, x: mt.expand(f, x, 2, method="directional"),
        lambda f, x: mt.expand(f, [x, x], 1, batch=True),
    ],
)
def test_a_failure_inside_a_driver_raises(driver):
    with pytest.raises(mt.ConvergenceError, match=r"no derivatives.*no expansion"):
        driver(lambda x: mt.solve_ivp(lambda t, y: np.sqrt(y), (0, 1), x).y[0, -1], [0.0])


@compiled_only
@pytest.mark.parametrize(
    ("f", "message"), [(lambda t, y: y * y, "blows up"), (lambda t, y: -1e8 * (y - t), "stiff")]
)
def test_no_gradient_of_a_solution_that_was_cut_short(f, message):
    with pytest.raises(mt.ConvergenceError, match=message):
        mt.gradient(lambda y: mt.solve_ivp(f, (0, 2), y).y[0, -1], [1.0])


def test_an_event_that_jumps():
    x = mt.variables([0.5], 2)
    result = mt.solve_ivp(lambda t, y: y, (0, 1), x, events=lambda t, y: np.sign(y[0] - 1))
    assert_by_degree(result.t_events[0], -np.log(x), 1e-11)


def test_an_event_without_a_slope_warns():
    x = mt.variables([0.0], 1)
    with pytest.warns(mt.BranchWarning, match="no expansion"):
        result = mt.solve_ivp(lambda t, y: 2 * t, (0, 1), x, events=lambda t, y: y[0])
    assert np.isnan(result.t_events[0].gradient()).all()


def test_no_expansion_is_a_failure():
    result = mt.solve_ivp(lambda t, y: np.sqrt(y), (0, 1), mt.variables([0.0], 2))
    assert not result.success
    assert "no expansion" in result.message


def test_complex_maps():
    z = mt.variables([1 + 1j], 2)
    assert mt.allclose(final(lambda t, y: 1j * y * y, 0.05, z), z / (1 - 0.05j * z))
