"""Differential equations: ``python benchmarks/ode.py [orbits] [map]``.

The problem is a Kepler orbit of eccentricity 0.5 and period 2π, from periapsis, on one thread.

*orbits*: 100 periods in the plane, at the tightest tolerance that each method takes. The error is
the largest entry of y(end) - y(0).

*map*: the flow map of one period at order 5, in the plane (4 variables) and for an inclined orbit
(6). The error is the largest in any degree, relative to that degree's largest coefficient, from
the map that Kepler's equation gives. DACEyPy runs, with its cache on, Dormand and
Prince's method of order 8 with SciPy's coefficients, skipping their zeros. It is given the steps
that SciPy chooses for the central orbit at no cost, and no error estimate, at the loosest
tolerance in steps of 10^(1/2) at which its error is within twice ours, down to SciPy's limit.

A first answer is timed in a new process, after the imports, with heyoka's caches off: it includes
recording or compiling. It is the best of two, or one run if that is long. For the variational
equations heyoka is in compact mode, its setting for large systems. Later runs reuse heyoka's
compiled integrator, while mtaylor records each time.
"""

import subprocess
import sys
import time

from harness import agree, duration, header, race, row, run_parts, seconds  # isort: skip

import heyoka
import numpy as np
import scipy.integrate
from peers import Dace

import mtaylor as mt

PERIOD, ORDER, EPSILON = 2 * np.pi, 5, np.finfo(float).eps
STARTS = {4: [0.5, 0, 0, 3**0.5], 6: [0.5, 0, 0, 0, 0.8 * 3**0.5, 0.6 * 3**0.5]}
MAP_TOLERANCE = 1e-9


def plane(t, y):
    factor = -((y[0] * y[0] + y[1] * y[1]) ** -1.5)
    return [y[2], y[3], y[0] * factor, y[1] * factor]


def space(t, y):
    factor = -((y[0] * y[0] + y[1] * y[1] + y[2] * y[2]) ** -1.5)
    return [y[3], y[4], y[5], y[0] * factor, y[1] * factor, y[2] * factor]


KEPLER = {4: plane, 6: space}


def our_orbits():
    span = 0, 100 * PERIOD
    return mt.solve_ivp(plane, span, STARTS[4], rtol=EPSILON, atol=EPSILON).y[:, -1]


def scipy_orbits():
    span, options = (0, 100 * PERIOD), {"rtol": 100 * EPSILON, "atol": EPSILON}
    return scipy.integrate.solve_ivp(plane, span, STARTS[4], "DOP853", **options).y[:, -1]


def heyoka_system(n):
    y = heyoka.make_vars(*(f"y{i}" for i in range(n)))
    return list(zip(y, KEPLER[n](0, y), strict=True))


def heyoka_orbits(integrator=None):
    integrator = integrator or heyoka.taylor_adaptive(heyoka_system(4), STARTS[4])
    integrator.time, integrator.state[:] = 0, STARTS[4]
    integrator.propagate_until(100 * PERIOD)
    return integrator.state.copy()


def our_map(n):
    y0, options = mt.variables(STARTS[n], ORDER), {"rtol": MAP_TOLERANCE, "atol": MAP_TOLERANCE}
    return mt.solve_ivp(KEPLER[n], (0, PERIOD), y0, t_eval=[PERIOD], **options).y[:, -1]


def heyoka_map(n):
    system = heyoka.var_ode_sys(heyoka_system(n), heyoka.var_args.vars, order=ORDER)
    integrator = heyoka.taylor_adaptive(system, STARTS[n], tol=MAP_TOLERANCE, compact_mode=True)
    integrator.propagate_until(PERIOD)
    return integrator.eval_taylor_map


def exact_map(n):
    """By Lagrange's coefficients, from the change e in the eccentric anomaly."""
    y = mt.variables(STARTS[n], ORDER)
    q, v = y[: n // 2], y[n // 2 :]
    r = np.sqrt(q @ q)
    a = 1 / (2 / r - v @ v)
    s, c, mean = q @ v / np.sqrt(a), 1 - r / a, PERIOD * a**-1.5
    e = mean
    for _ in range(5):
        e = e - (e - c * np.sin(e) + s * (1 - np.cos(e)) - mean) / (
            1 - c * np.cos(e) + s * np.sin(e)
        )
    end = (1 - a / r * (1 - np.cos(e))) * q + (PERIOD - a**1.5 * (e - np.sin(e))) * v
    far = np.sqrt(end @ end)
    speed = -np.sqrt(a) / (r * far) * np.sin(e) * q + (1 - a / far * (1 - np.cos(e))) * v
    return np.concatenate([end, speed])


def map_error(coefficients, exact):
    error, sizes = abs(coefficients - exact.coefficients), abs(exact.coefficients)
    blocks = (exact.exponents.sum(axis=1) == degree for degree in range(ORDER + 1))
    return float(max(error[:, block].max() / sizes[:, block].max() for block in blocks))


def runge_kutta(f, y, times):
    method = scipy.integrate.DOP853
    rows = [[(j, w) for j, w in enumerate(x.tolist()) if w] for x in (*method.A[1:], method.B)]
    for h in np.diff(times).tolist():
        slopes, stage = [], y
        for weights in rows:
            slopes.append(f(0, stage))
            stage = y
            for j, weight in weights:
                stage = [a + b * (h * weight) for a, b in zip(stage, slopes[j], strict=True)]
        y = stage
    return y


def first_answer(call):
    """The least seconds for a call in two new processes; in one, if it is long."""
    best = np.inf
    for _ in range(2):
        done = subprocess.run([sys.executable, __file__, "--first", call], stdout=subprocess.PIPE)
        done.check_returncode()
        best = min(best, float(done.stdout.split()[-1]))
        if best > 2:
            break
    return best


def orbits():
    integrator = heyoka.taylor_adaptive(heyoka_system(4), STARTS[4])
    runs = {"mtaylor": our_orbits, "heyoka": lambda: heyoka_orbits(integrator)}
    times = race(runs)
    ends = {name: run() for name, run in runs.items()}
    times["SciPy DOP853"] = seconds(lambda: ends.update({"SciPy DOP853": scipy_orbits()}))
    first = {"mtaylor": first_answer("our_orbits()"), "heyoka": first_answer("heyoka_orbits()")}
    header("100 Kepler orbits", "Method", "Error", "First answer", "Later runs")
    for name, y in ends.items():
        agree(y, STARTS[4], name, 1e-9 if name == "mtaylor" else 1e-6)
        error, later = f"{abs(y - STARTS[4]).max():.1e}", duration(times[name])
        row(name, error, duration(first.get(name, times[name])), later)


def race_maps(n):
    exact, peer = exact_map(n), Dace(n, ORDER)
    ours, powers = map_error(our_map(n).coefficients, exact), exact.exponents.tolist()
    for tolerance in 10 ** np.arange(-10, -14, -0.5):
        options = {"rtol": tolerance, "atol": tolerance}
        steps = scipy.integrate.solve_ivp(KEPLER[n], (0, PERIOD), STARTS[n], "DOP853", **options).t

        def dace(steps=steps):
            return runge_kutta(KEPLER[n], peer.variables(STARTS[n]), steps)

        theirs = map_error(
            np.array([[peer.coefficient(y, p) for p in powers] for y in dace()]), exact
        )
        if theirs <= 2 * ours:
            break
    if max(ours, theirs) > 1e-9:
        raise SystemExit(f"The maps are wrong by {ours:.1e} and {theirs:.1e}")
    times = race({"ours": lambda: our_map(n), "theirs": dace})
    return ours, theirs, times["ours"], times["theirs"]


def flow_map():
    columns = "mtaylor", "Error", "DACEyPy", "Error", "First answer", "heyoka's first answer"
    header("The flow map of one orbit at order 5", "Variables", *columns)
    for n in STARTS:
        error, peer_error, ours, theirs = race_maps(n)
        first = [first_answer(f"{name}({n})") for name in ("our_map", "heyoka_map")]
        later = duration(ours), f"{error:.1e}", duration(theirs), f"{peer_error:.1e}"
        row(n, *later, *map(duration, first))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--first"]:
        heyoka.llvm_state.set_memcache_limit(0)
        heyoka.llvm_state.set_diskcache_enabled(False)
        mt.solve_ivp  # noqa: B018
        start = time.perf_counter()
        answer = eval(sys.argv[2])
        print(time.perf_counter() - start)
        if callable(answer):  # a map
            offsets = np.full(int(sys.argv[2][-2]), 1e-3)
            agree(answer(offsets), exact_map(len(offsets))(offsets), sys.argv[2], 1e-7)
    else:
        run_parts(orbits=orbits, map=flow_map)
