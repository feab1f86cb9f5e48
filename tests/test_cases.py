"""Published values, and faults that users met in other libraries."""

import math
import pickle

import numpy as np
import pytest
from oracle import run_python
from pytest import approx

import mtaylor as mt


def test_neidinger_2010():
    """R. D. Neidinger, SIAM Review 52(3), 2010; the long digits are mpmath's."""

    def f(x):
        return x * np.sin(x**2)

    def g(x):
        return np.cos(x) * np.sqrt(np.exp(-x * np.arctan(x / 2) + np.log(1 + x**2) / (1 + x**4)))

    def serve(p):
        r, v, h = p[0] * np.pi / 180, p[1], p[2]
        c = (v * np.cos(r)) ** 2
        return c / 32 * (np.tan(r) + np.sqrt(np.tan(r) ** 2 + 64 * h / c))

    def slope(function):
        return lambda x: mt.derivative(function, x, 1)

    expected = [1.23635545572527, -15.98822622868243, -30.45457056001695, 82.6546725529572]
    expected += [145.6740295394723, -85.96607047295124, -257.6077564396152]
    assert mt.expand(f, 3, 6).coefficients == approx(expected, rel=1e-13)
    assert mt.derivative(f, 3, 3) == approx(495.9280353177432, rel=1e-13)
    assert slope(slope(slope(f)))(3) == approx(495.9280353177432, rel=1e-13)
    assert mt.derivative(lambda x: x**2 * np.exp(-(x**2)), 0, 10) == approx(151200, rel=1e-14)
    quartic = mt.expand(lambda x: np.exp(-(x**4)), 2, 50)
    assert quartic.derivative(10) == approx(1992208.537907338, rel=1e-12)
    assert quartic.derivative(50) == approx(-2.166376565485723e66, rel=1e-12)
    expected = [0.5095825184605167, -1.062889825779668, -0.01232227456944668, 0.9654161206596821]
    assert mt.expand(g, 1, 3).coefficients == approx(expected, rel=1e-13)
    t = mt.expand(serve, [20, 44, 9], 1)
    assert t.value == approx(56.04614183495665, rel=1e-14)
    assert t.gradient() == approx(
        [1.071702567970958, 1.950455855854535, 1.459568111795208], rel=1e-13
    )


def test_two_bar_truss():
    def truss(design):
        h, d = design
        length, area = np.sqrt(900 + h**2), np.pi * d * 0.15
        stress = 33 * length / (area * h)
        buckling = stress - 30000 * np.pi**2 * (d**2 + 0.15**2) / (8 * length**2)
        return 0.6 * area * length, stress, buckling, 66 * length**3 / (60000 * area * h**2)

    expected = [
        [35.98735179908277, 0.5997891966513794, 11.99578393302759],
        [33.01159825909389, -0.5501933043182315, -11.00386608636463],
        [-152.5061219676326, 5.63373070323932, -134.3739210999816],
        [0.06602319651818778, -0.001100386608636463, -0.02200773217272926],
    ]
    assert mt.expand(truss, [30, 3], 1).coefficients == approx(np.array(expected), rel=1e-13)
    assert mt.gradient(lambda x: x**3 + np.sqrt(x), 3) == approx(27.28867513459481, rel=1e-14)


def test_tails_do_not_cancel():
    assert mt.gradient(np.tanh, 20) == approx(1.699341702116636e-17, rel=1e-14, abs=0)
    assert mt.gradient(np.tanh, 100) == approx(5.53558610694695e-87, rel=1e-14, abs=0)
    assert mt.gradient(np.expm1, -40) == approx(math.exp(-40), rel=1e-14, abs=0)


def test_arctan2_on_the_axes():
    assert np.arctan2(3, mt.variables(-2, 2)).value == approx(2.1587989303)
    assert np.arctan2(1, mt.variables(0, 3)).coefficients == approx([np.pi / 2, -1, 0, 1 / 3])
    with pytest.warns(mt.BranchWarning, match="branch cut"):
        np.arctan2(mt.variables(0, 1), -1)


def test_conjugate_takes_offsets_as_real():
    x = mt.variables(0, 3)
    assert mt.allclose(1j * x * np.conj(1j * x), x * x)


def test_the_unused_branch_of_where_does_not_leak():
    with np.errstate(invalid="ignore"):
        assert mt.gradient(lambda x: np.where(x >= 0, x, np.sqrt(-x)), 1) == 1


def test_nested_derivatives_do_not_confuse_their_variables():
    assert mt.derivative(lambda x: x * mt.derivative(lambda y: x + y, 1, 1), 1, 1) == 1


def test_an_array_on_the_left():
    t = mt.variables(3.0, 1)
    assert (np.array([-1.0, 0.0]) - t).coefficients.tolist() == [[-4, -1], [-3, -1]]
    assert (np.array([6.0]) / t).coefficients == approx(np.array([[2, -2 / 3]]))


def test_object_arrays_and_arrays_to_fill():
    x = a, b = mt.variables([1.0, 2.0], 2)
    assert mt.allclose(
        np.array([a * a, b]) @ np.array([[1, 2], [3, 4]]), [a * a + 3 * b, 2 * a * a + 4 * b]
    )
    out = np.zeros_like(x)
    out[0] = x[0] ** 2
    assert out.coefficients.tolist() == [[1, 2, 0, 1, 0, 0], [0] * 6]


def test_eight_threads_build_the_same_tables():
    run_python("""
        import math
        from concurrent.futures import ThreadPoolExecutor
        import mtaylor as mt

        def job(_):
            return ((1 + mt.variables([0] * 4, 20).sum()) ** 20).derivative((5, 4, 3, 2))

        with ThreadPoolExecutor(8) as pool:
            results = list(pool.map(job, range(8)))
        assert set(results) == {job(0)}
        assert math.isclose(results[0], math.factorial(20) / math.factorial(6))
    """)


def test_pickled_variables_still_combine_in_another_process():
    x = mt.variables(0.5, 3)
    run_python(f"""
        import pickle, numpy as np, mtaylor as mt
        x, f = pickle.loads({pickle.dumps(x)!r}), pickle.loads({pickle.dumps(np.exp(x))!r})
        assert (f * np.exp(-x)).space.n == 1 and mt.allclose(f * np.exp(-x), 1)
        assert (x + mt.variables(0.5, 3)).space.n == 2
    """)
