"""Generated source against the direct corner and against formulas derived by hand."""

import ast
import inspect
import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from test_tracing import FUNCTIONS, TREES, chain, close, run

import mtaylor as mt
from mtaylor.tracing.graph.indexing import as_map
from mtaylor.tracing.source import expressions, views

RNG = np.random.default_rng(0)


def load(text):
    module = {}
    exec(compile(text, "<generated>", "exec"), module)
    return module["derivative"]


def generated(f, *examples, order=1):
    return load(mt.source(f, *examples, order=order))


def formulas(text):
    return text[text.index("def _formulas") : text.index("def _evaluate")]


def direct(f, x, order):
    t = mt.expand(f, x, order)
    return t.tensor(order).reshape(t.shape + np.shape(x) * order)


def check(f, x, orders=(1, 2), again=True):
    points = x + 1e-5 * np.random.default_rng(2).normal(size=(2, *np.shape(x)))
    for order in orders:
        derivative = generated(f, x, order=order)
        expected = np.array([direct(f, point, order) for point in points])
        close(derivative(points), expected)
        close(derivative(points[0]), expected[0])
        if again and order == 2:
            first = generated(f, x)
            close(generated(first, x)(points), expected)
            close(mt.trace(first, x).jacobian(points[0]), expected[0])
            close(direct(first, points[0], 1), expected[0])


def patterson_rao(x, u):
    return np.sin(x[0] * x[1]) * u


def test_patterson_and_rao():
    (a, b), u = (x := RNG.normal(size=(5, 2))).T, RNG.normal(size=5)
    sine, cosine = np.sin(a * b), np.cos(a * b)
    by_x, by_u = generated(patterson_rao, [1.0, 2.0], 3.0)(x, u)
    close(by_x, np.stack([u * b * cosine, u * a * cosine], axis=1))
    close(by_u, sine)
    text = mt.source(patterson_rao, [1.0, 2.0], 3.0, order=2)
    (xx, xu), (ux, uu) = load(text)(x=x, u=u)
    mixed = cosine - a * b * sine
    close(xx, np.moveaxis(u * np.array([[-b * b * sine, mixed], [mixed, -a * a * sine]]), -1, 0))
    close(xu, np.stack([b * cosine, a * cosine], axis=1))
    close(ux, xu)
    assert not np.shares_memory(ux, xu)
    assert uu.tolist() == [0] * 5
    assert "d_u_u = _result(np.zeros((points,)), value)" in text
    assert (text.count("np.sin("), text.count("np.cos(")) == (1, 1)
    assert len(formulas(text).splitlines()) < 30


@pytest.mark.parametrize("f", FUNCTIONS)
def test_what_recordings_cover(f):
    check(f, np.random.default_rng(1).uniform(-1, 1, 6))


@settings(max_examples=settings().max_examples // 2)
@given(TREES, st.integers(0, 100), st.booleans())
def test_drawn_functions(tree, seed, scalar):
    x = np.random.default_rng(seed).uniform(-1, 1, 5)
    check(lambda x: run(tree, x) @ x if scalar else run(tree, x), x, again=False)


@pytest.mark.parametrize(
    "f",
    [
        lambda a: np.linalg.inv(a) * np.linalg.slogdet(a)[1],
        lambda a: np.linalg.eigh(a)[1] * np.linalg.eigvalsh(a),
        lambda a: np.linalg.eigh(a, "U")[1][0].sum(),
        lambda a: np.linalg.svd(a[:2], full_matrices=False)[0] * np.linalg.norm(a, "nuc"),
        lambda a: np.linalg.qr(a)[0] + np.linalg.qr(a[:, :2])[1][0, 1],
        lambda a: mt.linalg.expm(a[:2, :2]),
        lambda a: np.linalg.solve(np.eye(3) + 1, a) ** 2,
        lambda a: np.interp(a[0], [-5.0, 0.0, 5.0], [1.0, 0.0, 3.0]),
        lambda a: a[:1] * a[:, :1] * np.diag(a) * np.trace(a) + np.triu(a)[::-1].T,
    ],
)
def test_matrices(f):
    check(f, np.random.default_rng(3).normal(size=(3, 3)))


def test_a_singular_determinant():
    a = np.outer([1.0, 2.0, 3.0], [1.0, 0.0, 2.0])
    for order in (1, 2, 3):
        close(generated(np.linalg.det, np.eye(3), order=order)(a), direct(np.linalg.det, a, order))


@pytest.mark.parametrize("shape", [(), (1,), (1, 1), (2, 1), (1, 2, 2)])
def test_axes_of_length_one(shape):
    check(lambda x: np.sin(x * np.sum(x)), RNG.normal(size=shape), orders=(1, 2, 3))


def test_a_high_order():
    tenth = generated(lambda x: x**2 * np.exp(-(x**2)), 1.0, order=10)
    assert tenth(0.0) == pytest.approx(151200, rel=1e-13)
    assert generated(np.exp, 1.0, order=0)(0) == 1


def test_several_inputs_at_order_three():
    def f(a, s, v):
        return np.exp(s * (a @ v)) * v[0]

    inputs = RNG.normal(size=(2, 3)), np.array(0.3), RNG.normal(size=3)
    whole = direct(
        lambda z: f(z[:6].reshape(2, 3), z[6], z[7:]), np.hstack([*map(np.ravel, inputs)]), 3
    )
    parts, found = [slice(6), slice(6, 7), slice(7, 10)], generated(f, *inputs, order=3)(*inputs)
    for i, j, k in itertools.product(range(3), repeat=3):
        shape = (2, *inputs[i].shape, *inputs[j].shape, *inputs[k].shape)
        close(found[i][j][k], whole[:, parts[i], parts[j], parts[k]].reshape(shape))


def test_points_broadcast():
    derivative, x = generated(patterson_rao, [1.0, 2.0], 3.0), RNG.normal(size=(4, 3, 2))
    close(derivative(x, 2)[1], np.sin(x[..., 0] * x[..., 1]))
    assert derivative([1, 2], np.ones(7, np.float32))[0].shape == (7, 2)
    assert derivative(np.zeros((0, 2)), 1)[0].shape == (0, 2)
    assert type(derivative([1, 2], 3)[1]) is np.float64
    with pytest.raises(ValueError, match=r"Input 1 must have shape \(2,\).*got \(3,\)"):
        derivative([1, 2, 3], 1)
    with pytest.raises(TypeError, match="Input 2 must be real"):
        derivative([1, 2], 1j)


def test_output_with_several_inputs_is_differentiated_again():
    x, u = np.array([0.3, 0.7]), 1.5
    first, second = (generated(patterson_rao, x, u, order=k) for k in (1, 2))
    again, expected = generated(first, x, u)(x, u), second(x, u)
    for i, j in np.ndindex(2, 2):
        close(again[j][i], expected[i][j])
    close(mt.gradient(lambda u: first(x, u)[0], u), expected[0][1])
    close(mt.gradient(lambda y: first([y, 0.7], u)[1], 0.3), expected[1][0][0])
    points = RNG.normal(size=(20, 2))
    batch = mt.expand(lambda y: first(y, u)[0], points, 1, batch=True)
    close(batch.gradient(), second(points, u)[0][0])


def test_scales_in_formulas_are_no_kinks():
    assert mt.derivative(generated(np.arctan, 0.5), 0.0, 2) == pytest.approx(-2)
    assert generated(generated(np.arctan, 0.5), 0.5)(1.0) == pytest.approx(-0.5)


def test_special_functions():
    def f(x):
        return scipy.special.gammaln(x) + scipy.special.erf(x) * np.sinc(x)

    check(f, np.array(1.3))
    close(generated(generated(f, 1.0, order=2), 1.0)(1.3), direct(f, 1.3, 3))
    assert "scipy" not in mt.source(np.sin, 1.0)


def test_it_runs_without_mtaylor_and_scipy(tmp_path):
    (tmp_path / "slopes.py").write_text(mt.source(chain, np.ones(4), order=2))
    code = (
        "import sys; sys.modules['mtaylor'] = sys.modules['scipy'] = None\n"
        "import slopes; print(slopes.derivative([[0.1, 0.2, 0.3, 0.4]]).tolist())"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    close(ast.literal_eval(done.stdout.decode())[0], mt.hessian(chain, [0.1, 0.2, 0.3, 0.4]))


def test_zeros_of_structure_are_not_computed():
    text = mt.source(lambda x: np.sqrt(x), np.ones(300), order=1)
    assert len(formulas(text)) < 400
    assert "np.eye" not in text
    with pytest.warns(RuntimeWarning, match="not finite"):
        assert generated(np.sqrt, [1.0, 1.0])([0, 4]).tolist() == [[np.inf, 0], [0, 0.25]]


def test_a_python_loop_becomes_array_code():
    text = mt.source(lambda x: sum(np.sin(x[i] * x[i + 1]) for i in range(199)), np.ones(200))
    assert len(formulas(text).splitlines()) < 20
    assert "np.array(" not in text


@given(st.lists(st.integers(2, 5), min_size=1, max_size=3), st.randoms(use_true_random=False))
def test_views_print_as_slices(shape, random):
    a = np.arange(np.prod(shape)).reshape(shape)
    keys = [slice(random.choice([None, 1]), None, random.choice([1, -1, 2, -2])) for _ in shape]
    wanted = a[tuple(keys)].transpose(random.sample(range(a.ndim), a.ndim))
    for own in (a.shape, (a.size,)):
        found = views.view(expressions.Expression("a"), own, views.moving(as_map(wanted)))
        assert found is not None or own != a.shape
        if found:
            assert np.array_equal(eval(found.text, {"a": a.reshape(1, *own)})[0], wanted.squeeze())


@pytest.mark.parametrize(
    ("f", "same", "other"),
    [
        (lambda x: x[0] ** 2 if x[0] > 0 else x[1], [3.0, 5.0], [-1.0, 2.0]),
        (lambda x: x[x > 1.5].sum() ** 2, [0.0, 5.0], [3.0, 2.0]),
        (lambda x: x[np.argsort(x)] ** 2, [3.0, 5.0], [2.0, 1.0]),
        (lambda x: x[np.argmin(x)] ** 2, [3.0, 5.0], [2.0, 1.0]),
        (lambda x: x * x[0].value, [1.0, 5.0], [1.5, 2.0]),
        (lambda x: x * math.floor(x[0] + 0.5), [1.2, 5.0], [2.2, 2.0]),
        (lambda x: x ** (x + 0.5).astype(int), [1.2, 2.2], [2.2, 2.2]),
        (lambda x: np.linalg.cholesky(np.diag(x)) if x[0] > 0 else x, [3.0, 5.0], [-1.0, 2.0]),
    ],
)
def test_a_flipped_branch_is_an_error(f, same, other):
    derivative = generated(f, [1.0, 2.0])
    close(derivative(same), mt.jacobian(f, same))
    for function in (derivative, generated(derivative, [1.0, 2.0])):
        with pytest.raises(ValueError, match=r"another branch.*np.where"):
            function([same, other])


def test_choices_stay_general():
    def f(x):
        return np.where(x >= 0, x**2, np.sqrt(-x)) + abs(x) + np.maximum(3 * x, -6)

    assert generated(f, 1.0)([2.0, -1.0, -4.0]).tolist() == [8, 1.5, -1.25]
    entropy = generated(lambda x: np.where(x > 0, x * np.log(x), 0).sum(), [1.0, 1.0], order=2)
    assert entropy([-1.0, 2.0]).tolist() == [[0, 0], [0, 0.5]]
    assert generated(np.tanh, 0.0)(1000.0) == 0


@pytest.mark.parametrize("f", [abs, np.floor, lambda x: np.maximum(x, 0), lambda x: x * (x > 0)])
def test_ties_warn(f):
    with pytest.warns(RuntimeWarning, match="tie at a branch") as caught:
        generated(f, 0.5)([0.5, 0.0])
    assert caught[0].filename == __file__


def test_a_tie_in_argmax_warns():
    with pytest.warns(RuntimeWarning, match="tie at a branch"):
        generated(lambda x: x[np.argmax(x)], [2.0, 1.0])([1.0, 1.0])


def test_an_error_that_the_function_catches_is_not_passed_over():
    def f(x):
        try:
            np.linalg.cholesky(np.diag(x))
        except np.linalg.LinAlgError:
            return 1e3 * x.sum()
        return x.sum()

    derivative = generated(f, [1.0, 1.0])
    assert derivative([2.0, 3.0]).tolist() == [1, 1]
    with pytest.raises(np.linalg.LinAlgError):
        derivative([-1.0, 1.0])
    with pytest.raises(mt.MTaylorError, match="'cholesky' that the function catches"):
        mt.source(f, [-1.0, 1.0])


def test_ties_between_equal_entries_are_silent():
    derivative = generated(lambda x: abs(x[:, None] - x).sum(), [1.0, 2.0])
    assert derivative([5.0, 3.0]).tolist() == [2, -2]
    with pytest.warns(RuntimeWarning, match="tie"):
        derivative([3.0, 3.0])


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    "f", [np.log, lambda x: np.floor(np.sqrt(x)), lambda x: x + np.arctanh(x - 2)]
)
def test_no_finite_slope_where_the_value_is_nan(f, order):
    derivative = generated(f, 2.5, order=order)
    with pytest.warns(RuntimeWarning, match="not finite"):
        assert np.isnan(derivative([-1.0, 2.5, np.nan])).tolist() == [True, False, True]
    with np.errstate(invalid="ignore"):
        assert np.isnan(generated(derivative, 2.5)(-1.0))
    with np.errstate(invalid="raise"), pytest.raises(FloatingPointError):
        derivative(-1.0)


def test_constants_keep_their_bits():
    odd = np.array([0x7FF8_0000_0000_0123, 0xFFF8 << 48], np.uint64).view(float)
    values = np.array([0.1, -0.0, 5e-324, np.pi * 1e300, np.inf, -np.inf, np.nan, *odd])
    with np.errstate(invalid="ignore"):
        for constant in [values, np.tile(values, (9, 1)), *values]:
            found = generated(lambda x, c=constant: np.where(x > 0, c, x), 1.0, order=0)(1.0)
            assert found.tobytes() == constant.tobytes()
    assert generated(lambda x: (-2.0) ** np.floor(x) * x - -x, 2.5)(2.5) == 5


@pytest.mark.parametrize(
    "names",
    [("np", "v0"), ("points", "value"), ("len", "input0"), ("_result", "c0"), ("θ", "derivative")],
)
def test_names_that_clash(names):
    def f(a, b):
        return np.sin(a * [1.0, 2.0]) * b

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    f.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    by_a, by_b = generated(f, [1.0, 1.0], 1.0)(**{names[0]: [0.0, 0.0], names[1]: 3.0})
    assert (by_a.tolist(), by_b.tolist()) == ([[3, 0], [0, 6]], [0, 0])


def test_the_users_text_stays_out():
    planted = '"""\nplanted = 1\n"""'

    class Odd(float):
        def __repr__(self):
            return planted

    def f(_formulas, _evaluate):
        return _formulas * _evaluate * Odd(2.5)

    f.__name__ = f.__qualname__ = f.__doc__ = f.__module__ = planted
    text = mt.source(f, 1.0, 1.0)
    assert "planted" not in text
    assert load(text)(1, 2) == (5, 2.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.source(np.sin), "needs an example"),
        (lambda: mt.source(3, 1.0), "must be a function"),
        (lambda: mt.source(patterson_rao, 1.0), "one example for each input.*'u'"),
        (lambda: mt.source(np.sin, 1.0, order=-1), "order must be"),
        (lambda: mt.source(np.sin, 1j), "plain real"),
        (lambda: mt.source(lambda x: None, 1.0), "returned None"),
        (lambda: mt.source(lambda x: 1j * x, 1.0), "real numbers"),
        (lambda: mt.source(np.add, 1.0, 1.0, order=40), "10,000 results"),
        (lambda: mt.source(np.sum, np.ones(1000), order=5), "bytes"),
        (
            lambda: mt.source(mt.define(np.spacing, derivative=lambda u, h: h), 1.0),
            "cannot write the function 'spacing'",
        ),
        (
            lambda: mt.source(lambda x: mt.checkpoint_loop(np.sin, x, 9), 1.0),
            "cannot write the operation 'mt.checkpoint_loop'",
        ),
        (lambda: mt.source(lambda a: a * np.linalg.matrix_rank(a), np.eye(2)), "matrix_rank"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mt.MTaylorError, match=message):
        call()
