"""Every special function of the table against mpmath. A new rule is tested without a new test."""

import functools
import math
import pickle
import re
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
import scipy
import scipy.special as sp
from oracle import assert_by_degree, compiled_only, composed, offset, partials, run_python
from quick_oracle import quick_series

import mtaylor as mt
from mtaylor.algebra.rules.table import RULES, all_rules
from mtaylor.kernel.numpy_numbers import WIDE

SPECIAL = {rule.name: rule for function, rule in all_rules().items() if function not in RULES}
SERIES = [name for name, rule in SPECIAL.items() if rule.series and rule.function.nin > 1]
PARAMETERS = {"hyp2f1": (0.3, 1.2, 2.1), "lambertw": (0,)}
# mpmath takes these by a costly limit. They share their series with functions tested at order 20.
COSTLY = {"y0", "y1", "yn", "k0", "k1", "kn", "k0e", "k1e"}
# These series alternate, so terms cancel in the offset.
LOOSER = {"erfcx": 2e-12, "lambertw": 2e-12, "ive": 2e-12}


def parameters_of(name):
    """Sample values for all arguments but the last."""
    whole = name in ("yn", "kn", "polygamma") or name.startswith("spherical")
    return PARAMETERS.get(name, (2 if whole else 1.7,) * (SPECIAL[name].function.nin - 1))


@functools.cache
def expected_series(name, parameters, x0, order, scale=1.0):
    precise = functools.partial(SPECIAL[name].precise, mp, *map(mp.mpf, parameters))
    found = quick_series(precise, x0, order, scale, 400 if abs(x0) > 250 else 120 * (abs(x0) > 5))
    if x0 == 0:  # where differences leave a trace of the later terms in one that is zero
        return [
            c if abs(c) > 1e-17 * max(map(abs, found[k:])) or abs(c) >= 1 else 0
            for k, c in enumerate(found)
        ]
    return found


def check(name, parameters, x0, order, scale=1.0):
    tolerance = LOOSER.get(name, 1e-13 if x0 == 0.3 else 2e-13)
    u = x0 + scale * offset(mt.variables([0, 0], order))
    expected = composed(expected_series(name, parameters, x0, order, scale), 2)
    assert_by_degree(SPECIAL[name].function(*parameters, u), expected, tolerance)


@pytest.mark.parametrize("name", SPECIAL)
def test_high_order(name):
    check(name, parameters_of(name), 0.3, 2 if name in COSTLY else 20)


@compiled_only
@pytest.mark.parametrize(
    ("name", "parameters", "points"),
    [
        ("erfc", (), [12.0]),
        ("erfcx", (), [1.7, 1e8, -5.0, -1 + 2j]),
        ("dawsn", (), [1e-8, 3.1, -6.0, 1e4, 2 - 3j]),
        ("wofz", (), [5.2, 1e4, -3 - 1j]),
        ("log_ndtr", (), [-1e5, -8.0, -1.7, -0.9, 8.0, -2 + 1j]),
        ("gamma", (), [100.0, -7.5]),
        ("gammaln", (), [-10000.3]),
        ("loggamma", (), [-3 + 2j]),
        ("rgamma", (), [0.0, -2.0, 8.0]),
        ("psi", (), [-0.5]),
        ("expit", (), [-300.0, 30.0]),
        ("log_expit", (), [-300.0, 30.0]),
        ("j0", (), [0.0, 1e-8, -300.0]),
        ("i0e", (), [-9.0, 1e7]),
        ("jv", (60,), [58.0]),
        ("iv", (7.4,), [2 + 3j]),
        ("ive", (7.4,), [3.0]),
        ("spherical_jn", (3,), [0.0, 1e-3, -4.0]),
        ("spherical_yn", (0,), [-4.0]),
        ("airyai", (), [1.7, -8.0]),
        ("ellipk", (), [1e-8, 0.49, 0.55, -20.0]),
        ("ellipe", (), [0.0, 0.9, -1e6]),
        ("hyp2f1", (10.2, 7.1, 3.3), [0.0, -0.4]),
        ("lambertw", (0,), [0.0, -0.36, -2 + 1j]),
        ("lambertw", (-1,), [-0.1]),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_tails_and_removable_singularities(name, parameters, points):
    for x0 in points:
        check(name, parameters, x0, 20)


@pytest.mark.parametrize(
    ("name", "x0", "scale"),
    [
        ("gammaln", 1e100, 2.0**330),
        ("psi", 1e-100, 2.0**-335),
        ("ellipk", 1 - 1e-9, 2.0**-30),
        ("erfinv", 1 - 1e-9, 2.0**-30),
        ("ndtri", 1e-10, 2.0**-35),
    ],
)
def test_terms_in_range_although_the_series_is_not(name, x0, scale):
    check(name, (), x0, 6, scale)


@pytest.mark.parametrize("name", SPECIAL)
def test_floats_arrays_batches_directions_and_types_agree(name):
    rule, parameters = SPECIAL[name], parameters_of(name)
    f = functools.partial(rule.function, *parameters)
    expected = expected_series(name, parameters, 0.3, 2 if name in COSTLY else 20)[:3]
    points, expected = np.array([0.3, 0.7]), np.array(expected, complex)
    assert f(0.3) == pytest.approx(expected[0], rel=1e-13)
    batch = mt.expand(f, points, 2, batch=True)
    assert batch[0].coefficients == pytest.approx(expected, rel=1e-12)
    assert mt.allclose(batch, f(points + mt.variables(0.0, 2, names="x0")))
    assert f(mt.variables(0.3, 2)[None][:0]).shape == (0,)
    narrow = rule.function(*parameters, mt.variables(0.3, 2, dtype=np.float32))
    assert narrow.dtype in (np.float32, np.complex64)
    assert narrow.coefficients == pytest.approx(expected, rel=1e-4)
    direct, directional = (
        mt.expand(lambda x: f(x[0] * x[1]), [0.5, 0.6], 3, method=method)
        for method in ("direct", "directional")
    )
    assert mt.allclose(direct, directional)


@pytest.mark.parametrize("name", SPECIAL)
def test_the_derivative_formula_and_the_source(name):
    rule, parameters = SPECIAL[name], parameters_of(name)
    u = mt.variables(0.3, 3)
    h = rule.function(*parameters, u)
    *others, slope = rule.partials(*parameters, u, h)
    assert mt.allclose(slope, h.diff(0))
    assert all(x is None for x in others) == (name in SERIES or not others)
    assert rule.partials(*parameters, 0.3, h.value)[-1] == pytest.approx(
        h.coefficient(1), rel=1e-13
    )
    if not isinstance(rule.function, np.ufunc):
        text = rule.function.source.format(*parameters, 0.3)
        assert eval(text, {"np": np, "scipy": scipy}) == pytest.approx(h.value, rel=1e-14)
        assert pickle.loads(pickle.dumps(rule.function)) is rule.function


@pytest.mark.parametrize("name", SPECIAL)
def test_recordings(name):
    f = functools.partial(SPECIAL[name].function, *parameters_of(name))
    g, t = (
        mt.trace(lambda x: f(x).real, 0.4),
        f(mt.variables(0.3, 2)).real,
    )
    found = [g(0.3), g.gradient(0.3), g.hessian(0.3) / 2]
    assert found == pytest.approx(t.coefficients, rel=1e-12)
    assert g.expand(0.3, 2).coefficients == pytest.approx(t.coefficients, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("erfcx", [-8.0, 6.9, 7.1, 1e9]),
        ("dawsn", [-7.1, 1e9]),
        ("wofz", [-7.1, 1e9, 1 - 8j]),
        ("log_ndtr", [-1e9, -3.0, 30.0, 50.0]),
        ("rgamma", [-3.0, 0.0]),
        ("ellipk", [0.0, 1e-9, -1e6, 1 - 1e-9]),
        ("ellipe", [0.0, 1e-9, -1e6, 1 - 1e-9]),
        ("sinc", [0.0, -1e-9]),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_derivative_formulas_do_not_cancel(name, points):
    rule = SPECIAL[name]
    for x0 in points:
        h = rule.function(u := mt.variables(x0, 2))
        assert mt.allclose(rule.partials(u, h)[0], h.diff(0), 1e-11, 0)


@pytest.mark.parametrize(
    ("name", "point"),
    [(name, (0.3, 1.7)) for name in ("beta", "betaln", "xlogy", "xlog1py")]
    + [("betaln", (0.5, 1e9)), ("beta", (-2.3, 0.6))],
)
def test_two_varying_arguments(name, point):
    rule, x = SPECIAL[name], mt.variables(point, 2)
    expected = partials(functools.partial(rule.precise, mp), point, x.exponents)
    found = rule.function(*x)
    assert found.coefficients[1:] == pytest.approx(
        np.array(expected[1:], float), rel=1e-13, abs=1e-40
    )
    slopes = rule.partials(*point, found.value)
    assert slopes == pytest.approx(found.gradient())


@pytest.mark.parametrize("name", ["erf", "ndtri", "wofz", "beta", "j0", "lambertw"])
def test_mpmath_numbers(name):
    rule, parameters = SPECIAL[name], parameters_of(name)
    x0 = mp.mpf(0) if name == "j0" else mp.mpf(1) / 3
    found = rule.function(*parameters, mt.variables(x0, 2)).coefficients
    with mp.workdps(80):
        expected = mp.taylor(functools.partial(rule.precise, mp, *map(mp.mpf, parameters)), x0, 2)
    assert all(abs(a - b) <= 1e-47 * abs(b) for a, b in zip(found, expected, strict=True))


def test_types_without_a_value_are_refused():
    for function in (sp.erf, sp.gamma):
        with pytest.raises(TypeError, match="no exact value"):
            function(mt.variables(0.5, 2, dtype=object))
        if WIDE:
            with pytest.raises(TypeError, match="has no value in"):
                function(mt.variables(0.5, 2, dtype=np.longdouble))
    for function in (sp.gammaln, sp.erfinv, sp.j0):
        with pytest.raises(TypeError, match="real numbers only"):
            function(mt.variables(0.5j, 2))
    with pytest.raises(TypeError, match="no complex derivative"):
        sp.ive(1, mt.variables(0.5j, 2))
    with pytest.raises(TypeError, match=r"struve.*mt\.define"):
        sp.struve(1, mt.variables(0.5, 2))


@pytest.mark.parametrize("name", SERIES)
def test_parameters_must_be_constant_but_may_be_arrays(name):
    f, (first, *others), x = SPECIAL[name].function, parameters_of(name), mt.variables(0.3, 2)
    with pytest.raises(TypeError, match=f"{name} can be differentiated in its last argument only"):
        f(x - 0.3 + first, *others, 0.3)
    assert mt.allclose(f(0 * x + first, *others, x), f(first, *others, x))
    if name != "lambertw":
        both = [f(first, *others, x), f(first + 1, *others, x)]
        assert mt.allclose(f([first, first + 1], *others, x), both)


@pytest.mark.parametrize(
    ("name", "parameters", "x0", "finite"),
    [
        ("gamma", (), -2.0, 0),
        ("gammaln", (), 0.0, 0),
        ("loggamma", (), -0.5, 0),
        ("psi", (), -1.0, 0),
        ("erfinv", (), 1.0, 0),
        ("ndtri", (), 2.0, 0),
        ("logit", (), 0.0, 0),
        ("entr", (), 0.0, 1),
        ("xlogy", (2.0,), 0.0, 0),
        ("betaln", (2.0,), 0.0, 0),
        ("jv", (2.5,), 0.0, 3),
        ("jv", (0.5,), -1.0, 0),
        ("y0", (), 0.0, 0),
        ("kve", (1,), -1.0, 0),
        ("ellipk", (), 1.0, 0),
        ("ellipe", (), 1.0, 1),
        ("hyp2f1", (1, 1, 3.5), 1.0, 2),
        ("lambertw", (0,), -1.0, 0),
    ],
)
def test_where_no_expansion_exists(name, parameters, x0, finite):
    f = functools.partial(SPECIAL[name].function, *parameters)
    x = np.array([0.3, x0]) + mt.variables(0.0, 4)
    with pytest.warns(mt.DomainWarning, match=f"{name}.*{re.escape(str(x0))}.*position 1"):
        found = f(x)
    assert mt.allclose(found[0], f(x[0]))
    np.testing.assert_equal(found[1].value, f(x0))
    assert np.isfinite(found[1].coefficients).tolist() == [k < finite for k in range(5)]
    with np.errstate(all="raise"), pytest.raises(mt.DomainError):
        f(x)


def test_special_points():
    x = mt.variables(0.0, 3)
    assert mt.allclose(sp.xlogy(0, x), 0)
    assert mt.allclose(sp.xlog1py(0, x - 1), 0)
    assert sp.erfcx(x + np.inf).value == 0
    with pytest.warns(mt.BranchWarning, match="i0e"):
        sp.i0e(x)
    assert float(sp.kn(1.7, mt.variables(mp.mpf(1), 0)).value) == pytest.approx(sp.k1(1))
    with pytest.warns(mt.BranchWarning, match="branch cut of loggamma"):
        sp.loggamma(1j * x - 2.5)
    polynomial = sp.hyp2f1(-2, 3, 1, x + 0.25)  # 1 - 6z + 6z²
    assert polynomial.coefficients == pytest.approx([-0.125, -3, 6, 0], rel=1e-14, abs=0)
    ai, ai_slope, bi, bi_slope = sp.airy(x - 1.3)
    assert mt.allclose(ai * bi_slope - ai_slope * bi, 1 / math.pi)


CUTS = {  # a function, a point on its cut, and a real point that is not
    "lambertw": (mt.special.lambertw, -0.5, -0.3),
    "lambertw, branch 1": (lambda z: mt.special.lambertw(z, 1), -0.3, 0.3),
    "hyp2f1": (lambda z: sp.hyp2f1(0.5, -1.5, 2.2, z), 3, -3),
    "xlogy": (lambda z: sp.xlogy(2, z), -2, 2),
    "xlog1py": (lambda z: sp.xlog1py(2, z), -2, -0.5),
    **{f.__name__: (lambda z, f=f: f(0.5, z), -2, 2) for f in (sp.jv, sp.iv)},
    **{f.__name__: (lambda z, f=f: f(1, z), -2, 2) for f in (sp.yv, sp.kv, sp.kve)},
}


@pytest.mark.parametrize("name", CUTS)
def test_crossing_a_branch_cut_warns(name):
    function, on, off = CUTS[name]
    assert abs(function(on + 1e-9j) - function(on - 1e-9j)) > 0.01
    g = mt.trace(lambda x: function(x[0] + 1j * x[1]).imag, [off, 0])
    g.gradient([off, 0])
    function(off + 1j * mt.variables(0, 2)), function(mt.variables(on, 2) + 0j)
    for derive in (lambda: function(on + 1j * mt.variables(0, 2)), lambda: g.gradient([on, 0])):
        with pytest.warns(mt.BranchWarning) as caught:
            derive()
        assert any("branch cut" in str(w.message) for w in caught)


def test_cuts_with_a_varying_exponent_and_with_mpmath_numbers():
    def power(x):
        return ((x[0] * 1j - 2) ** x[1]).imag

    for derive in (
        lambda: mt.expand(power, [0, 2], 1),
        lambda: mt.trace(power, [1, 2]).gradient([0, 2]),
        lambda: np.log(1j * mt.variables(0, 1, dtype=mp.mpf) - 1),
    ):
        with pytest.warns(mt.BranchWarning):
            derive()


def test_entire_functions_have_no_cut():
    z = 1j * mt.variables(0, 1) - 2
    assert sp.jv(0, z).derivative(1) == pytest.approx(1j * sp.j1(2))
    assert sp.hyp2f1(-1, 3, 1, -z).derivative(1) == pytest.approx(3j)


def test_the_public_module():
    x = mt.variables(0.7, 2)
    for name in set(mt.special.__all__) - {"airy", "logsumexp", "lambertw", "digamma"}:
        ours, parameters = getattr(mt.special, name), parameters_of(name)
        expected = getattr(sp, name)(*parameters, 0.7)[()]
        assert [ours(*parameters, 0.7), ours(*parameters, x).value] == pytest.approx([expected] * 2)
    for k in (0, 1, -1):
        assert mt.special.lambertw(x - 1, k).value == pytest.approx(sp.lambertw(-0.3, k))
    slope = mt.special.spherical_jn([0, 2], x, derivative=True)
    assert slope.value == pytest.approx(sp.spherical_jn([0, 2], 0.7, derivative=True))
    slope = mt.special.spherical_jn(np.uint8(1), mt.variables(mp.mpf(1), 0), derivative=True)
    assert abs(slope.value - (2 * mp.cos(1) - mp.sin(1))) < 1e-45
    with pytest.raises(ValueError, match="whole number"):
        mt.special.spherical_jn(0.5, x)


def test_every_rule_is_exported_and_documented():
    ruled = {"airy" if name.startswith("airy") else name for name in SPECIAL}
    assert ruled | {"digamma", "psi", "logsumexp"} == set(dir(mt.special))
    page = (Path(__file__).parents[3] / "docs" / "special.md").read_text("utf-8")
    assert not [name for name in dir(mt.special) if f"`{name}`" not in page]


def test_logsumexp():
    logsumexp, point = mt.special.logsumexp, np.array([[1.0, 1.0, -2.0], [800.0, 0.5, 799.0]])
    x, weights = mt.variables(point, 3), np.array([0.5, -2.0, 0.0])
    pairwise = np.logaddexp(np.logaddexp(x[:, 0], x[:, 1]), x[:, 2])
    assert mt.allclose(logsumexp(x, axis=1), pairwise)
    assert mt.allclose(logsumexp(x), np.logaddexp(*pairwise))
    assert logsumexp(x, 0, keepdims=True).value == pytest.approx(logsumexp(point, 0, keepdims=True))
    size, sign = logsumexp(x[0], b=weights, return_sign=True)
    assert mt.allclose(sign * np.exp(size), weights @ np.exp(x[0]))
    assert mt.allclose(logsumexp([x[0, 0], -np.inf]), x[0, 0])
    assert mt.allclose(logsumexp(x[1], b=[0, 1, 0]), x[1, 1])
    assert logsumexp([x[0, 0], np.inf]).value == np.inf
    tail = mt.hessian(logsumexp, [0.0, -100.0])
    assert tail == pytest.approx(math.exp(-100) * np.array([[1, -1], [-1, 1]]), rel=1e-13, abs=0)
    assert mt.trace(logsumexp, point[0]).hessian(point[1]) == pytest.approx(
        mt.hessian(logsumexp, point[1])
    )
    batch = mt.expand(logsumexp, point, 2, batch=True)
    assert mt.allclose(batch, [mt.expand(logsumexp, row, 2) for row in point])
    assert mt.allclose(mt.expand(logsumexp, point[0], 2, method="directional"), batch[0])


def test_the_table_loads_when_it_is_first_needed():
    run_python("""
        import sys, mtaylor as mt, scipy.special
        x = mt.variables(0.5, 2)
        assert x * x < 1 and "mtaylor.algebra.special.table" not in sys.modules
        assert scipy.special.airy(x)[1].value == scipy.special.airy(0.5)[1]
    """)


@pytest.mark.parametrize("point", [(-2.5, 2.5), (0.25, -3.25), (-2.5, 2.5 + 1e-9), (-1.5, -0.6)])
def test_beta_is_smooth_through_its_zeros(point):
    def precise(a, b):
        return mp.gamma(a) * mp.gamma(b) * mp.rgamma(a + b)

    def f(x):
        return sp.beta(x[0], x[1])

    with mp.workdps(40):
        powers = [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (2, 1)]
        expected = [float(mp.diff(precise, point, k)) for k in powers]
    batch = mt.expand(f, [point, (1.0, 1.0)], 3, batch=True)
    for t in (batch[0], mt.expand(f, point, 3, method="directional")):
        assert [t.derivative(k) for k in powers] == pytest.approx(expected, rel=1e-11)
    assert batch[1].gradient() == pytest.approx([-1, -1])
    assert sp.beta(mt.variables(point[0], 2), point[1]).derivative(1) == pytest.approx(expected[0])
    g = mt.trace(f, [1.0, 2.0])
    assert g.gradient(point) == pytest.approx(expected[:2], rel=1e-11)
    assert g.hessian(point)[np.triu_indices(2)] == pytest.approx(expected[2:5], rel=1e-11)


def test_the_logsumexp_of_scipy_names_ours():
    with pytest.raises(mt.MTaylorError, match=r"Use mt\.special\.logsumexp"):
        sp.logsumexp(mt.variables([1.0, 2.0], 2))
