"""Recorded Hessians beside CasADi (SX), jitted JAX and autograd.

python benchmarks/hessians.py [hessians] [gradients] [growth]

Each library first runs in a process of its own, which times the way from the Python function to
the first Hessian (imports not counted) and is stopped after two minutes. Those that come within
30 times of the best there are then raced side by side; the others keep the time of their second
call. All must give the same product with a random vector. mtaylor and CasADi give sparse
matrices where the problem is sparse; JAX and autograd have only dense ones.

CasADi is also timed through its buffer interface, which saves the cost of its call: it overwrites
a fixed array with the nonzeros, where the others make a new matrix. Both ratios are given.
"""

import importlib
import multiprocessing
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

from harness import agree, duration, header, race, row, run_parts, seconds, summary

# isort: split
import numpy as np
from hessian_problems import PROBLEMS, Problem, rosenbrock

import mtaylor as mt

TIME_LIMIT = 120
BUFFER = "CasADi's buffer"


def by_mtaylor(problem: Problem) -> Callable[[], Any]:
    g = mt.trace(problem.function, problem.point, args=(np,))
    return partial(g.hessian, problem.point, sparse=problem.sparse)


def by_casadi(problem: Problem) -> Callable[[], Any]:
    import casadi

    x = casadi.SX.sym("x", problem.point.size)
    hessian = casadi.Function("h", [x], [casadi.hessian(problem.symbolic(x, casadi), x)[0]])
    return partial(hessian, casadi.DM(problem.point))


def by_buffer(ordinary: Any, problem: Problem) -> tuple[Callable[[], Any], Any]:
    """The same function as `by_casadi` gave, on fixed buffers; and what must be kept alive."""
    hessian, nonzeros = ordinary.func, np.zeros(ordinary.func.nnz_out(0))
    buffer, run = hessian.buffer()
    buffer.set_arg(0, memoryview(problem.point))
    buffer.set_res(0, memoryview(nonzeros))
    run()
    agree(nonzeros, ordinary().nonzeros(), "CasADi's buffer")
    return run, (buffer, nonzeros)


def by_jax(problem: Problem) -> Callable[[], Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    x, f = jax.numpy.asarray(problem.point), lambda x: problem.function(x, jax.numpy)

    def in_strips(x: Any) -> Any:  # jax.hessian would need tens of gigabytes
        times = jax.linearize(jax.grad(f), x)[1]
        return jax.lax.map(
            lambda i: times(jax.nn.one_hot(i, x.size)), np.arange(x.size), batch_size=20
        )

    hessian = jax.jit(jax.hessian(f) if x.size <= 1000 else in_strips)
    return lambda: hessian(x).block_until_ready()


def by_autograd(problem: Problem) -> Callable[[], Any]:
    import autograd.numpy

    return partial(autograd.hessian(lambda x: problem.function(x, autograd.numpy)), problem.point)


LIBRARIES = {"mtaylor": by_mtaylor, "CasADi": by_casadi, "JAX": by_jax, "autograd": by_autograd}
IMPORTS = {
    "mtaylor": "mtaylor.tracing.recordings.recording",
    "CasADi": "casadi",
    "JAX": "jax.numpy",
}


def first_calls(title: str, library: str) -> tuple[float, float, Any]:
    """The first Hessian's time, the second's, and its product with a random vector."""
    problem = PROBLEMS[title]()
    module = importlib.import_module(IMPORTS.get(library, library))
    importlib.import_module("scipy.sparse")
    if library == "JAX":
        module.zeros(1).block_until_ready()  # starts its back end
    start = time.perf_counter()
    run = LIBRARIES[library](problem)
    matrix = run()
    first = time.perf_counter() - start
    matrix = (
        matrix.sparse()
        if library == "CasADi"
        else np.asarray(matrix)
        if library == "JAX"
        else matrix
    )
    product = matrix @ np.random.default_rng(1).normal(size=problem.point.size)
    del matrix
    return first, seconds(run), product


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result from a new process, or None after the time limit."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(TIME_LIMIT)
        except multiprocessing.TimeoutError:
            return None


def table(
    title: str, times: dict[str, dict[str, float]], buffer: bool = False
) -> list[list[float]]:
    """Print it, and give the ratios without CasADi's buffer and with it."""
    header(title, "Problem", *LIBRARIES, "Ratio", *[BUFFER, "Ratio with it"] * buffer)
    ratios: list[list[float]] = [[], []]
    for problem, found in times.items():
        best = min(found[name] for name in LIBRARIES if name in found and name != "mtaylor")
        ratios[0].append(best / found["mtaylor"])
        ratios[1].append(min(best, found.get(BUFFER, best)) / found["mtaylor"])
        shown = [duration(found[name]) if name in found else "stopped" for name in LIBRARIES]
        shown.append(duration(found[BUFFER]) if BUFFER in found else "not run")
        row(
            problem,
            *shown[:-1],
            f"{ratios[0][-1]:.1f}×",
            *[shown[-1], f"{ratios[1][-1]:.1f}×"] * buffer,
        )
    return ratios


def hessians() -> None:
    first, later = {}, {}
    for title, make in PROBLEMS.items():
        runs = {name: found for name in LIBRARIES if (found := alone(first_calls, title, name))}
        for name, (_, _, product) in runs.items():
            agree(runs["mtaylor"][2], product, f"{title}, {name}")
        first[title] = {name: found[0] for name, found in runs.items()}
        later[title] = {name: found[1] for name, found in runs.items()}
        close = [name for name, t in later[title].items() if t < 30 * min(later[title].values())]
        problem = make()
        entrants = {name: LIBRARIES[name](problem) for name in close}
        if "CasADi" in entrants:
            entrants[BUFFER], _alive = by_buffer(entrants["CasADi"], problem)
        later[title] |= race(entrants)
    ordinary, buffered = table("Hessian, once recorded", later, buffer=True)
    summary(ordinary, "Against ordinary calls")
    summary(buffered, "With CasADi's buffer")
    table("From the Python function to the first Hessian", first)


def gradients() -> None:
    header(
        "Gradient beside the NumPy function",
        "Problem",
        "Function",
        "Gradient",
        "Times the function",
    )
    for title, make in PROBLEMS.items():
        x, f, _, _ = make()
        g, v = mt.trace(f, x, args=(np,)), np.random.default_rng(1).normal(size=x.size)
        agree(g.gradient(x) @ v, f(x + 1e-30j * v, np).imag * 1e30, title)
        times = race({"f": partial(f, x, np), "g": partial(g.gradient, x)})
        row(title, duration(times["f"]), duration(times["g"]), f"{times['g'] / times['f']:.1f}")


def growth() -> None:
    problems = {f"{n:,}": rosenbrock(n) for n in (10_000, 100_000)}
    first = race({name: lambda p=p: by_mtaylor(p)() for name, p in problems.items()})
    later = race({name: by_mtaylor(problem) for name, problem in problems.items()})
    memory = {}
    for name, problem in problems.items():
        tracemalloc.start()
        by_mtaylor(problem)()
        memory[name] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    header(
        "Growth of Rosenbrock",
        "Measure",
        *(f"n = {n}" for n in problems),
        "Factor",
    )
    for title, found, show in (
        ("Recording, pattern and first Hessian", first, duration),
        ("Later Hessians", later, duration),
        ("Peak memory", memory, lambda size: f"{size / 1e6:.1f} MB"),
    ):
        small, large = found.values()
        row(title, show(small), show(large), f"{large / small:.1f}")


if __name__ == "__main__":
    run_parts(hessians=hessians, gradients=gradients, growth=growth)
