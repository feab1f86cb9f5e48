"""`checkpoint_loop` against unrolled loops, closed forms and the binomial bound."""

import collections
import functools
import math
import tracemalloc
import types

import numpy as np
import pytest
from test_tracing import check_every_mode, close

import mtaylor as mt
from mtaylor.tracing.checkpoint import binomial, loops
from mtaylor.tracing.graph.nodes import Kind, ancestors


def pendulum(state, p, dt):
    return state + dt * np.array([state[1], -p[0] * np.sin(state[0]) - p[1] * state[1]])


def bouncing(state, p):
    return state * p - 0.7 if state[0] > 0 else state + np.cos(state[::-1]) ** 2


Phase = collections.namedtuple("Phase", "q p")


def leapfrog(state, options):
    q, p = state["phase"]
    p -= 0.1 * options["k"] * np.where(options["soft"], np.sin(q), q)
    return {"t": state["t"] + 0.1, "phase": Phase(q + 0.1 * p, p)}


def with_structure(x):
    state = {"phase": Phase(x[:2], np.zeros(2) * x[0]), "t": 0}
    end = mt.checkpoint_loop(leapfrog, state, 6, args={"k": x[2], "soft": x[:2] > 0})
    return end["phase"].q * end["t"]


def twice(x):
    y = mt.checkpoint_loop(np.sin, x[0], 3)
    return mt.checkpoint_loop(lambda s, c: np.cos(s * c), x[1:], 3, args=y if y > 0 else -y)


def nested(x):
    return mt.checkpoint_loop(lambda s: mt.checkpoint_loop(np.sin, s, 2) * s[::-1] + 0.5, x, 3)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.sum(mt.checkpoint_loop(pendulum, x[:2], 9, args=(x[2:], 0.1)) ** 2),
        lambda x: mt.checkpoint_loop(pendulum, np.ones(2), 5, args=(x, 0.1)),
        lambda x: mt.checkpoint_loop(bouncing, x[:3], 7, args=x[3]) @ x[1:],
        lambda x: mt.checkpoint_loop(lambda s, c: np.sin(s) * c, 1.0, 4, args=(x,)),
        lambda x: mt.checkpoint_loop(lambda s: np.tanh(np.stack(s)), [x[0], 1.0], 3),
        lambda x: mt.checkpoint_loop(np.sin, x, 0) * mt.checkpoint_loop(np.sin, x, 1),
        with_structure,
        twice,
        nested,
    ],
)
def test_every_mode(f):
    start, x = np.random.default_rng(4).uniform(-1, 1, (2, 4))
    check_every_mode(f, start, x)


def test_a_plain_loop():
    def double(state):
        state *= 2
        return state

    start = np.ones(2)
    assert mt.checkpoint_loop(double, start, 10).tolist() == [1024, 1024]
    assert start.tolist() == [1, 1]
    x = mt.variables(1.0, 3)
    assert mt.allclose(mt.checkpoint_loop(np.multiply, 1.0, 5, args=x), x**5)


def test_higher_derivatives():
    def power(x):
        return mt.checkpoint_loop(np.multiply, x[0], 5, args=x[1])

    g = mt.trace(lambda x: mt.gradient(power, x)[1], [1.0, 1.0])  # 5 a b⁴
    close(g.gradient([3.0, 2.0]), np.array([80, 480]))
    close(g.hessian([3.0, 2.0]), np.array([[0, 160], [160, 720]]))
    close(mt.trace(power, [1.0, 1.0]).jacobian([3.0, 2.0], mode="markowitz"), np.array([32, 240]))


@functools.cache
def fewest_steps(steps, snapshots):
    """By dynamic programming over the place of the next stored state."""
    if steps == 1 or snapshots == 1:
        return steps * (steps - 1) // 2
    return min(
        m + fewest_steps(steps - m, snapshots - 1) + fewest_steps(m, snapshots)
        for m in range(1, steps)
    )


@pytest.mark.parametrize("snapshots", [1, 2, 3, 5])
def test_the_schedule_is_optimal(snapshots):
    counts = collections.Counter()

    class State:
        def __init__(self, time):
            self.time = time
            counts.update(made=1, alive=1)
            counts["peak"] = max(counts["peak"], counts["alive"])

        def __del__(self):
            counts["alive"] -= 1

    for steps in range(1, 60):
        counts.clear()
        states = binomial.reversed_states(lambda s: State(s.time + 1), State(0), steps, snapshots)
        assert list(map(lambda s: s.time, states)) == list(range(steps))[::-1]  # noqa: C417
        assert counts["made"] - 1 == fewest_steps(steps, snapshots)
        assert counts["peak"] <= snapshots + 2  # a step's argument and its result


def test_work_and_memory_of_a_gradient(monkeypatch):
    steps, size, calls, replays = 400, 2000, [], []
    replay = loops._Map.__call__
    monkeypatch.setattr(loops._Map, "__call__", lambda *a: replays.append(1) or replay(*a))

    def step(state, rate):
        calls.append(1)
        return state * rate

    x = np.full(size + 1, 1.001)
    g = mt.trace(lambda x: mt.checkpoint_loop(step, x[1:], steps, args=x[0]).sum(), x)
    assert sum(node.kind is Kind.CALL for node in ancestors([g._tapes[0].output])) == 1
    assert not replays
    found = g.gradient(x)
    close(found[:2], np.array([steps * size * 1.001**steps, 1.001**steps]))
    s = binomial.snapshots_for(steps)
    t = next(t for t in range(steps) if math.comb(s + t, t) >= steps)
    assert (len(calls), len(replays)) == (2, 2 * steps + t * steps - math.comb(s + t, t - 1))
    tracemalloc.start()
    g.gradient(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (s + 20) * 8 * size


def test_a_new_branch_sees_what_the_step_saw_then():
    def stages(x):
        shift = np.zeros(1)
        for rate in (2.0, 3.0):
            shift += 1
            x = mt.checkpoint_loop(lambda s: s + 1 if s < 2 else s * rate * shift[0], x, 3)  # noqa: B023
        return x

    assert mt.trace(stages, 0.5).gradient(0.5) == 2 * 6**3

    def changing(x):
        options = types.SimpleNamespace(rate=2.0)
        x = mt.checkpoint_loop(lambda s: s * options.rate if s < 2 else -s, x, 3)
        options.rate = 3.0
        return x

    with pytest.raises(mt.MTaylorError, match="has changed since the loop"):
        mt.trace(changing, 0.7).gradient(0.7)


def test_faults_inside_a_step_are_reported():
    g = mt.trace(lambda x: mt.checkpoint_loop(lambda s: abs(s - 1), x, 3), 5.0)
    for derivative in (g.gradient, g.hessian, lambda x: g.jvp(x, 1.0)):
        with pytest.warns(mt.BranchWarning):
            derivative(3.0)
    with pytest.warns(mt.DomainWarning, match="log"):
        assert np.isnan(mt.trace(lambda x: mt.checkpoint_loop(np.log, x, 3), 99.0).gradient(2.0))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: mt.checkpoint_loop(lambda s: s * x, x, 5),
        lambda x: mt.checkpoint_loop(lambda s: s * x, 1.0, 5),
        lambda x: mt.checkpoint_loop(lambda s: x, x, 5),
        lambda x: mt.checkpoint_loop(lambda s: s if x > 0 else -s, x, 5),
        lambda x: mt.checkpoint_loop(lambda s: s * x if s > 3 else s + 1.5, x, 5),
    ],
)
def test_a_closure_points_to_args(f):
    with pytest.raises(mt.MTaylorError, match="args="):
        mt.trace(f, 1.0).gradient(1.0)


@pytest.mark.parametrize(
    ("step", "steps", "message"),
    [
        (None, 3, "must be a function"),
        (np.sin, -1, "steps must be 0 or more"),
        (np.sin, 2.0, "steps must be an integer"),
        (lambda s: None, 3, "returns the new state"),
        (lambda s: s * 1j, 3, "must be real"),
        (lambda s: np.tile(s, 2), 3, r"shape \(4,\) and returned .*\(8,\)"),
    ],
)
def test_bad_input(step, steps, message):
    with pytest.raises(mt.MTaylorError, match=message):
        mt.trace(lambda x: mt.checkpoint_loop(step, x, steps), [1.0, 2.0])


def test_a_counter_has_no_derivatives():
    def f(x):
        total, count = mt.checkpoint_loop(
            lambda s: (s[0] * 2 + np.sqrt(s[1]), s[1] + 1), (x[0] ** 2, 0), 3
        )
        return total + np.sqrt(count - 3)

    g = mt.trace(f, [1.0])
    assert g.gradient([3.0]) == g.jvp([3.0], [1.0]) == g.vjp([3.0], 1.0) == 48
    assert g.hessian([3.0]) == 16


def test_constants_that_gain_derivatives():
    def shifted(x):
        return mt.checkpoint_loop(lambda s: (2 * s[0], s[0], s[1]), (x, 0, 0), 4)[2]

    def on_a_later_path(x):
        def step(s):
            return s[0] + 1, s[1] + s[0] if s[0] > 2 else s[1]

        return mt.checkpoint_loop(step, (x, 0), 4)[1]

    assert mt.trace(shifted, 0.5).gradient(0.5) == 4
    assert mt.trace(on_a_later_path, 0.5).gradient(0.5) == 2


@pytest.mark.parametrize("start", [1.0, 0.0])
def test_a_noisy_step_is_refused(start):
    rng = np.random.default_rng(0)
    with pytest.raises(mt.MTaylorError, match="two results for one state"):
        mt.trace(lambda x: mt.checkpoint_loop(lambda s: s * (1 + rng.random()), x, 4), start)
