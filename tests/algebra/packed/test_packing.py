"""Packed arrays against closed forms, NumPy on floats, and arrays of ordinary polynomials."""

import contextlib
import gc
import math
import pickle
import sys
import tracemalloc
import warnings

import mpmath
import numpy as np
import pytest
import scipy.sparse
import scipy.special as sp
from oracle import compiled_only

import mtaylor as mt
from mtaylor.algebra.number import deferral
from mtaylor.algebra.packed.packed_array import is_packed
from mtaylor.algebra.rules.table import all_rules
from mtaylor.kernel import config

N = 600
RNG = np.random.default_rng(0)
T, X, W = RNG.uniform(0.2, 1, N), RNG.normal(size=(N, 3)), RNG.normal(size=(20, 5))
GROUPS = RNG.integers(0, 3, N)
POINT = np.array([0.3, 0.7, 1.1])


@contextlib.contextmanager
def packing_from(entries):
    previous = deferral.pack_from(entries)
    try:
        yield
    finally:
        deferral.pack_from(previous)


@pytest.fixture(autouse=True)
def small_arrays_are_packed():
    with packing_from(400):
        yield


def unpacked(run):
    with packing_from(10**12):
        return run()


def assert_same(found, expected, tolerance=1e-12):
    a, b = (getattr(x, "coefficients", x) for x in (found, expected))
    assert a.shape == b.shape and a.dtype == b.dtype
    size = np.where(np.isfinite(b), abs(b), 0).max(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        assert ((abs(a - b) <= tolerance * size) | (a == b) | (np.isnan(a) & np.isnan(b))).all()


def function_of(line):
    def f(p):
        scope = {"np": np, "sp": sp, "mt": mt, "scipy": scipy, "p": p, "u": np.sin(p[0] * T + p[1])}
        scope |= {"T": T, "X": X, "W": W, "N": N, "GROUPS": GROUPS}
        exec(line, scope)
        return scope["y"]

    return f


STAYING_PACKED = """
y = np.exp(u) / (2 + u * p[2]) - np.sqrt(T + u**2)
y = (2 + u) ** -1.5 + (2 + u) ** p[2] + T ** p[0] + u**5 + (2 + u) ** T
y = np.log1p(np.exp(X @ p)) - T * (X @ p)
y = sp.gammaln(2 + u) * sp.ndtr(u) + sp.jv(2, u)
y = np.where(T > 0.5, u, p[2]) + np.maximum(u, 0.7) + abs(u - 0.75) + np.clip(u, 0.7, 0.8)
y = np.concatenate([u[::2], T[:7], p, u[::-1] * p[2]])
y = u[GROUPS * 7] * p[GROUPS]
y = u.reshape(30, 20).T.reshape(-1) * u
y = (u.reshape(30, 20) @ W @ W.T) * p[2]
y = np.einsum("ij,jk->ik", u.reshape(30, 20), np.cos(u.reshape(20, 30) * p[2]))
y = (u[:, None] * X).sum(axis=1) + np.sum(u) + np.mean(u[:, None] * X, axis=0)[1]
y = np.cumsum(u) + np.roll(u, 3)
y = u * 1; y += p[2] * T; y[100:] *= u[:500]; y[T > 0.5] = p[2]
y = np.zeros(N, like=p); y += u; y[::2] = T[::2]
y = np.stack([u, u * p[2]], axis=1); v = y[:, 1]; v -= u; y = y.ravel()
y = (np.exp(1j * u) * p[2]).real + abs(1j + u)
y = u * 1; y[0] = 0; y[1:-1] += p[2] * np.diff(y, 2); y[-1] = y[-2]
y = mt.special.logsumexp(np.stack([u, p[2] * T, -u]), axis=0)
y = scipy.sparse.eye(N, k=1, format="csr") @ u
y = np.linalg.solve(np.eye(20) * 9 + W @ W.T, u.reshape(20, 30))
""".strip().splitlines()

OTHERS = """
shape = [30, 20]; v = u.reshape(shape); shape.reverse(); v[3, 4] = p[2]; y = v[3] + u[64]
v = np.lib.stride_tricks.sliding_window_view(u, 3); u *= 2; u[1] = p[2]; y = v[0]
y = np.sum(np.exp(u) * u) + np.sum(np.exp(u))
y = u @ u + u @ T + np.var(u) + np.max(u) + u[17] * u[-1]
y = u * 1; v = y[5:9]; y[6] = p[2]; y = v * 1
y = u * 1; v = y[:500]; y *= 2; y = v[:5] + np.sum(v)
y = u * 1; v = y[3, ...]; v += p[2]; y = y[:5]
y = u.reshape(30, 20)[:, [1, 0] * 10]; v = y.T.reshape(-1); v[:] = 0; y = y.sum(0)
z = u * (1 + 2j); r = z.real; z *= p[2]; y = r[:4] + z.imag.sum()
b = T.copy(); v = p[2] * b; b[:] = 7; y = np.sum(v * u)
A = X.copy(); v = A @ p; A[:] = 7; y = np.sum(np.exp(v))
y = np.sort(u)[:3] + np.floor(5 * u).sum() + (u % 0.3).sum() + np.arctan2(u, T).sum()
y = sum(u[:450]) + np.linalg.det(u[:9].reshape(3, 3))
""".strip().splitlines()
LOOP = "v = u\nfor _ in range(40): v = np.tanh(v * p[2]) + 0.1 * v\ny = v.sum()"
LINES = [*STAYING_PACKED, *OTHERS, LOOP]


@pytest.mark.parametrize("line", STAYING_PACKED)
def test_it_stays_packed(line):
    assert is_packed(function_of(line)(mt.variables(POINT, 2)))
    assert is_packed(mt.expand(function_of(line), POINT, 2))


@pytest.mark.parametrize("line", LINES)
def test_values_are_numpys_and_terms_those_of_ordinary_polynomials(line):
    f = function_of(line)
    expected = unpacked(lambda: mt.expand(f, POINT, 3))
    for found in (mt.expand(f, POINT, 3), f(mt.variables(POINT, 3))):
        assert found.value == pytest.approx(f(POINT), rel=1e-11, abs=1e-12)
        assert_same(found, expected, 1e-11)


@compiled_only
@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize(
    "run",
    [
        lambda f: mt.expand(f, [POINT, POINT + 0.01, POINT - 0.02], 2, batch=True),
        lambda f: mt.expand(f, POINT, 2, method="directional"),
        lambda f: mt.directional.series(f, POINT, [[1.0, -2.0, 0.5]], 4),
        lambda f: mt.expand(f, POINT, 3, caps=[1, 2, 1]),
        lambda f: mt.expand(f, POINT + mt.variables(0.0, 1, names="s"), 1),
    ],
    ids=["batch", "directional", "one direction", "caps", "nested"],
)
def test_other_settings(run, line):
    f = function_of(line)
    assert_same(run(f), unpacked(lambda: run(f)), 1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble, complex])
def test_other_number_types(dtype):
    t = T.astype(np.float32)

    def run():
        return mt.expand(lambda p: np.log(p[0] * t + p[1]) ** 3 / p[2], POINT, 3, dtype=dtype)

    assert is_packed(run())
    assert_same(run(), unpacked(run), 200 * np.finfo(dtype).eps)


@compiled_only
@pytest.mark.parametrize("rule", all_rules().values(), ids=lambda rule: rule.name)
def test_every_rule(rule):
    def inside(low, high):
        low = max(low, min(high, 0.5) - 1)
        return low + (min(high, low + 1) - low) * (0.2 + 0.5 * T[:3])

    *parameters, last = (inside(*span) for span in rule.domain[: rule.function.nin])
    if rule.series:
        parameters = [0 if rule.name == "lambertw" else np.ceil(x[0]) + 1 for x in parameters]

    def f(p):
        given = parameters if rule.series else [x[::-1] + 0.01 + p[2] for x in parameters]
        return rule.function(*given, last + p[0] + p[1] * p[0] * T[:3]) * 2

    with packing_from(1):
        found = mt.expand(f, np.zeros(3), 4)
    assert_same(found, unpacked(lambda: mt.expand(f, np.zeros(3), 4)), 1e-10)


def test_log_gamma_at_many_points():
    x = np.geomspace(1e-9, 1e9, N)
    found = mt.expand(lambda p: sp.gammaln(x + p), 0.0, 8).coefficients
    for i, k in np.ndindex(12, 7):
        expected = mpmath.psi(k + 1, x[54 * i]) / math.factorial(k + 2)
        assert found[54 * i, k + 2] == pytest.approx(float(expected), rel=1e-14, abs=0)


def test_the_hessian_of_a_logistic_model():
    x, w = RNG.normal(size=(20_000, 7)), np.linspace(-1, 1, 7)
    chance = sp.expit(x @ w)
    t = mt.expand(lambda w: np.sum(np.logaddexp(0, x @ w)), w, 3)
    assert t.gradient() == pytest.approx(x.T @ chance, rel=1e-11)
    assert t.hessian() == pytest.approx(x.T * (chance * (1 - chance)) @ x, rel=1e-10)
    third = np.einsum("n,ni,nj,nk", chance * (1 - chance) * (1 - 2 * chance), x, x, x)
    assert t.tensor(3) == pytest.approx(third, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("size", [1e-200, 1e200])
@pytest.mark.parametrize("in_data", [True, False])
def test_extreme_scales(size, in_data):
    """log(s (a t + b t²)) has the Hessian of log(a + b t), whatever s is."""

    def f(p):
        z = p[0] * (size * T) + p[1] * (size * T**2) if in_data else size * (p[0] * T + p[1] * T**2)
        return np.sum(np.log(z) * 1.0)

    slopes = np.array([T**0, T]) / (0.3 + 0.7 * T)
    assert mt.hessian(f, POINT[:2]) == pytest.approx(-slopes @ slopes.T, rel=1e-12)


ZEROS = np.where(np.arange(N) % 7 == 3, 0, T)
FAULTS = [
    lambda p: np.log(p[0] * (T - 0.5)),
    lambda p: np.sum(np.where(T > 0.5, np.log(p[0] * (T - 0.5)), 0)),
    lambda p: [np.log(p[0] * T - 0.2), p[1]][1],
    lambda p: np.sum(np.exp(-np.exp(1000 * p[2] * T))),
    lambda p: np.sqrt(p[0] * T - p[0] * T[77]).reshape(20, 30),
    lambda p: 1 / (p[0] * T.reshape(20, 30) - p[0] * T[77]),
    lambda p: np.sum(abs(p[0] * T - POINT[0] * T[77])),
    lambda p: np.sum(p[0] * T > POINT[0] * T[77]) * p[1],
    lambda p: sp.gammaln(p[0] * ZEROS + p[1] - 0.7),
    lambda p: np.sum((ZEROS / p[0]) ** p[1]),
    lambda p: np.sqrt((p[0] * ZEROS)[::-1]),
    lambda p: np.sqrt(np.maximum(p[0] * T - 0.15, 0)[1:]),
    lambda p: np.sqrt((ZEROS[:, None] * np.ones(3)) @ p),
    lambda p: np.sum(sp.ndtr((np.where(ZEROS, T, np.inf) - p[0]) / p[1])),
    lambda p: np.sum(np.hypot(p[0] * T - POINT[0] * T[5], p[1] * T - POINT[1] * T[5]) ** 2),
    lambda p: np.sum(1 / (1 + (p[0] / ZEROS) ** p[1])),
    lambda p: np.sum(np.maximum(p[0] * ZEROS, 0) * (p[1] * ZEROS > 0)),
    lambda p: np.nansum(np.exp(np.where(ZEROS, T, np.nan) * p[0])),
    lambda p: np.sqrt(p[0] * ZEROS - p[1] * (T > 0.9)),
    lambda p: np.nansum(np.where(ZEROS, T, np.nan) * p[0] ** 2),
]


def observed(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.resetwarnings()
        warnings.simplefilter("always")
        result = run()
    return result, sorted((w.category.__name__, str(w.message), w.lineno) for w in caught)


@pytest.mark.parametrize("f", FAULTS)
@pytest.mark.parametrize(
    "run", [lambda f: mt.expand(f, POINT, 2), lambda f: f(mt.variables(POINT, 2))]
)
def test_faults_give_the_same_terms_and_warnings(run, f):
    found, notices = observed(lambda: run(f))
    expected, expected_notices = unpacked(lambda: observed(lambda: run(f)))
    assert notices == expected_notices
    assert_same(found, expected)


def test_a_late_warning_keeps_the_settings_and_the_line_of_its_call():
    def f(p):
        with np.errstate(all="ignore"):
            quiet = np.log(p[0] * (T - 0.5))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            filtered = np.log(p[0] * (T - 0.6))
        with np.errstate(all="raise"), pytest.raises(mt.DomainError):
            np.log(p[0] * (T - 0.7))
        loud, lines[:] = np.log(p[0] * (T - 0.8)), [sys._getframe().f_lineno]
        return np.sum(quiet + filtered + loud)

    lines = []
    assert [line for *_, line in observed(lambda: mt.gradient(f, POINT))[1]] == lines


def test_a_warning_that_is_an_error_can_be_caught():
    def f(p):
        try:
            return np.sum(np.log(p[0] * (T - 0.5)))
        except mt.DomainWarning:
            return p[1]

    assert mt.gradient(f, POINT).tolist() == [0, 1, 0]


def test_many_zeros_are_not_done_one_by_one(monkeypatch):
    monkeypatch.delattr("mtaylor.algebra.packed.repairs.one_by_one")
    slopes = mt.gradient(lambda p: np.sum(ZEROS ** p[0]), [2.0])
    assert slopes == pytest.approx(np.sum(sp.xlogy(ZEROS**2, ZEROS)))


def test_a_masked_array_is_refused():
    for operate in (
        lambda a, b: a + b,
        lambda a, b: a * b,
        lambda a, b: a / b,
        lambda a, b: a == b,
    ):
        with pytest.raises(mt.MTaylorError, match="masked"):
            operate(np.ma.array(T), mt.variables(1.0, 1) * T)


def test_files_and_pickles(tmp_path):
    def make():
        a, b = mt.variables([0.5, 1.0], 2, names="a b")
        return np.where(T > 0.5, np.exp(a * T + b), a)

    mt.save(tmp_path / "t.npz", make())
    for back in (mt.load(tmp_path / "t.npz"), pickle.loads(pickle.dumps(make()))):
        assert_same(back, unpacked(make))
    assert str(make()) == str(unpacked(make))


def test_entries_in_different_variables_stay_as_they_are():
    x = mt.variables(np.linspace(1, 2, 1000), 2)
    assert not any(map(is_packed, [np.sin(x), x[1:] * x[:-1], np.zeros(1000, like=x)]))


def test_a_batch_of_variables_keeps_each_to_its_own():
    x = mt.variables(np.stack([ZEROS, T], axis=1), 2, batch=True)
    with pytest.warns(mt.DomainWarning, match="position 3 "):
        t = np.sqrt(x[:, 0]) + x[:, 1] ** 2
    assert is_packed(t) and t.derivative((0, 1)) == pytest.approx(2 * T)


def test_memory():
    t, (a, b) = np.linspace(1, 2, 100_000), mt.variables([0.5, 1.0], 2)
    np.exp(a * t + b)
    gc.collect()
    tracemalloc.start()
    kept = np.exp(a * t + b)
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.reset_peak()
    observed(lambda: mt.expand(lambda p: np.sum(np.exp(p[0] * t + p[1]) / (p[2] + t)), POINT, 6))
    peak = tracemalloc.get_traced_memory()[1] - size
    tracemalloc.stop()
    assert size < 1.1 * kept.coefficients.nbytes
    assert peak < 0.2 * 8 * 84 * len(t)  # no intermediate is ever stored


@compiled_only
def test_threads_and_instruction_sets_give_the_same():
    t = np.linspace(0, 1, 200_001)

    def run():
        return mt.expand(lambda p: np.sum(np.cos(p[0] * t) / (p[1] + p[2] * t)), POINT, 3)

    previous, results = mt.set_num_threads(1), []
    try:
        for threads in (1, 3):
            mt.set_num_threads(threads)
            results.append(run().coefficients.tolist())
        assert results[0] == results[1]
        for name in config.extension.instruction_sets():
            config.extension.use_instructions(name)
            assert run().coefficients == pytest.approx(results[0], rel=1e-13)
    finally:
        mt.set_num_threads(previous)
        config.extension.use_instructions(config._instructions)


@compiled_only
def test_a_damaged_row_program_is_refused_or_harmless():
    code = np.array([0, 2, 0, 0, 1, 3, 0, 2, 2, 3, 2, 0, 1, 3, 2, 1, 4, 2, 0], np.uint32)

    def run(code, prologue=0):
        out, source = np.zeros((1, 1, 70)), np.arange(70.0)[None]
        tables = code, prologue, np.array([2.0]), (np.sqrt,), 4, np.array([1.0, 5.0])
        config.extension.run_rows(*tables, (source,), out, 70, 32, 64, False, True)
        return out.ravel()

    assert run(code) == pytest.approx(10 * np.arange(70) ** 1.5)
    refused = 0
    for place, number, prologue in np.ndindex(len(code), 7, 2):
        damaged = code.copy()
        damaged[place] = number if number < 6 else 2**32 - 1
        try:
            run(damaged, prologue)
        except ValueError:
            refused += 1
    assert refused > len(code) * 7


def test_an_overflow_in_one_slope_of_an_entry_that_loses_is_reported():
    def f(x):
        v = x**-1
        return np.concatenate([np.minimum(np.square(v), [2, 2, -0.5]), v])

    with packing_from(1), pytest.warns(mt.DomainWarning):
        mt.jacobian(f, [0.7, -4e-201, 2.1])
