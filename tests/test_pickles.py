"""Pickles of results open in later releases.

The stored one names this module and its `energy`, `bell` and `bell_slope`: keep them as they are.
"""

import math
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import mtaylor as mt
from mtaylor import errors
from mtaylor.io.text import NoPolynomialError
from mtaylor.solvers.common.factors import Singular

STORED = Path(__file__).parent / "data" / "version1_results.pickle"
ERRORS = {
    **{c: c for c in (mt.MTaylorError, mt.OrderError, mt.DomainError, mt.SizeError)},
    **{c: c for c in (mt.DomainWarning, mt.BranchWarning, mt.directional.AccuracyWarning)},
    **{c: c for c in (errors.InputError, errors.InputTypeError, errors.UnsupportedError)},
    errors.LinAlgError: np.linalg.LinAlgError,
    NoPolynomialError: ValueError,
    Singular: mt.ConvergenceError,
}


def energy(x, a):
    return np.sum((x - a) ** 2)


def bell(u):
    return math.exp(-u * u)


def bell_slope(u, h):
    return -2 * u * h


def results():
    def decay(y0):
        options = {"dense_output": True, "events": lambda t, y: t - 0.5}
        return mt.solve_ivp(lambda t, y: -y, (0, 3), y0, **options)

    x, y = mt.variables([1.0, 0.0], 2, names="x y")
    laws = [scipy.stats.norm(0, 2), scipy.stats.uniform(-1, 2)]
    return {
        "moments": mt.moments(np.stack([x, y * y]), laws),
        "odes": [decay([2.0]), decay([2j]), decay(np.stack([x * x]))],
        "check": mt.check(np.sin, 1.0),
        "minimize": mt.minimize(energy, [0.0, 0.0], args=(3.0,)),
        "root": mt.root(np.sin, 3.0),
        "recording": mt.trace(energy, [0.0, 0.0], args=(np.array([1.0, 2.0]),)),
        "defined": mt.define(bell, derivative=bell_slope),
        "functions": [mt.gradient, mt.implicit],
        "errors": [error("why") for error in ERRORS],
    }


@pytest.mark.parametrize("is_stored", [True, False])
def test_results_open_and_name_only_what_is_kept(is_stored):
    data = STORED.read_bytes() if is_stored else pickle.dumps(results(), protocol=2)
    named = {text for op, text, _ in pickletools.genops(data) if op.name == "GLOBAL"}
    ours = {name.split()[0] for name in named if name.startswith("mtaylor")}
    assert ours == {"mtaylor", "mtaylor.errors", "mtaylor.directional"}
    assert [name.split()[1] for name in named if "scipy" in name] == ["OptimizeResult"]

    found = pickle.loads(data)
    moments = found["moments"]
    assert moments.mean == pytest.approx([1, 1 / 3])
    assert moments.covariance == pytest.approx(np.diag([4, 4 / 45]))
    assert moments.skewness == pytest.approx([0, 2 * math.sqrt(5) / 7])
    assert moments.kurtosis == pytest.approx([0, -6 / 7])
    starts = 2.0, 2j, mt.variables(1.0, 2, names="x") ** 2
    for ode, y0 in zip(found["odes"], starts, strict=True):
        times = np.array([0, 0.7, 2.9])
        assert ode.success and (ode.sol.t_min, ode.sol.t_max) == (0, 3)
        assert ode.sol.ts.tolist() == ode.t.tolist() and mt.allclose(ode.t_events[0], 0.5)
        assert mt.allclose(ode.y, y0 * np.exp(-ode.t))
        assert mt.allclose(ode.sol(times), y0 * np.exp(-times))
    assert found["check"].ok and found["check"].differences["directional"][2] < 1e-12
    assert found["minimize"].x == pytest.approx([3, 3])
    assert found["root"].x == pytest.approx(math.pi)
    assert found["recording"].gradient([3.0, 3.0]).tolist() == [4, 2]
    assert mt.hessian(found["defined"], 1.0) == pytest.approx(2 / math.e)
    assert found["functions"] == [mt.gradient, mt.implicit]
    for error, caught_as in zip(found["errors"], ERRORS.values(), strict=True):
        assert isinstance(error, caught_as) and error.args == ("why",)


def oddments():
    """Things whose pickles, in version 1, name private places."""
    x, batch = mt.variables([1.0, 2.0], 1), mt.variables(np.ones(20), 1, batch=True)
    options = {"method": mt.TaylorSolver, "dense_output": True}
    return {
        "dense output": scipy.integrate.solve_ivp(np.add, (0, 2), [1.0], **options).sol,
        "flat": x.flat,
        "types": [type(x), type(batch), mt.Recording],
        "functions": [mt.Taylor.reshape, mt.linalg.matmul, mt.io.to_dace, mt.directional.series],
    }


@pytest.mark.parametrize("is_stored", [True, False])
def test_pickles_that_name_private_places_open(is_stored):
    stored = STORED.with_name("version1_private_places.pickle")
    found = pickle.loads(stored.read_bytes() if is_stored else pickle.dumps(oddments()))
    times = np.array([0.3, 1.9])
    assert found["dense output"](times)[0] == pytest.approx(2 * np.exp(times) - times - 1)
    assert found["flat"][1].coefficients.tolist() == [2, 0, 1]
    assert all(issubclass(kind, mt.Taylor) for kind in found["types"][:2])
    assert found["types"][2] is mt.Recording and found["functions"] == oddments()["functions"]
