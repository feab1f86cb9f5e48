"""Functions of large arrays, against JAX. Parts: likelihoods, growth, network, memory."""

import harness  # isort: skip (it sets the threads before NumPy loads)
import math
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from array_problems import LIKELIHOODS, network
from harness import agree, duration, header, race, row
from jax.experimental.jet import jet

import mtaylor as mt

harness.keep_to_one_core()
jax.config.update("jax_enable_x64", True)

POINTS = 100_000


def against_jax(what: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> list[str]:
    """Both times and their ratio, once the answers agree."""
    agree(ours(), theirs(), what)
    times = race({"ours": ours, "JAX": lambda: np.asarray(theirs())})
    return [*map(duration, times.values()), f"{times['JAX'] / times['ours']:.1f}×"]


def likelihoods() -> None:
    columns = "Gradient", "JAX", "Faster", "Hessian", "JAX", "Faster", "Order 4", "Times f"
    header(f"Likelihoods of {POINTS:,} points", "Model", "f", *columns)
    for name, model in LIKELIHOODS.items():
        row(f"{name}, {len(model(np, 1)[1])} parameters", *likelihood_cells(name, model))


def likelihood_cells(name: str, model: Any) -> list[str]:
    (f, point), (g, _) = model(np, POINTS), model(jnp, POINTS)
    gradient, hessian = jax.jit(jax.grad(g)), jax.jit(jax.hessian(g))
    cells = against_jax(name, lambda: mt.gradient(f, point), lambda: gradient(point))
    cells += against_jax(name, lambda: mt.hessian(f, point), lambda: hessian(point))
    direction = np.cos(np.arange(len(point)))
    fourth = mt.expand(f, point, 4).tensor(4) @ direction @ direction @ direction @ direction
    along = lambda s: g(point + s * direction)  # noqa: E731
    agree(fourth, jax.grad(jax.grad(jax.grad(jax.grad(along))))(0.0), f"{name} at order 4")
    times = race({"f": lambda: f(point), "order 4": lambda: mt.expand(f, point, 4)})
    cells += [duration(times["order 4"]), f"{times['order 4'] / times['f']:.0f}"]
    return [duration(times["f"]), *cells]


def peak_bytes(run: Callable[[], Any]) -> tuple[int, int]:
    """The most that a call holds at once, and what its result keeps."""
    run()
    tracemalloc.start()
    result = run()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return peak, kept


def growth() -> None:
    header("A Hessian of ten times the points", "Model", "Time", "Growth", "Memory", "Growth")
    for name, model in LIKELIHOODS.items():
        runs = {n: lambda m=model(np, n): mt.hessian(*m) for n in (POINTS, 10 * POINTS)}  # noqa: B008
        few, many = race({str(n): run for n, run in runs.items()}).values()
        little, much = (peak_bytes(run)[0] for run in runs.values())
        size = f"{much / 1e6:.0f} MB"
        row(name, duration(many), f"{many / few:.1f}×", size, f"{much / little:.1f}×")


def networks() -> None:
    header("Two hidden layers of 64 on 1,000 samples", "Work", "mtaylor", "JAX", "Faster")
    (f, point), (g, _) = network(np), network(jnp)
    v = np.cos(np.arange(len(point))) / 8
    factorials = np.array([math.factorial(k) for k in range(5)])

    @jax.jit
    def series(point: Any, v: Any) -> Any:
        value, derivatives = jet(g, (point,), ((v, *[jnp.zeros_like(v)] * 3),))
        return jnp.stack([value, *derivatives]) / factorials

    hvp = jax.jit(lambda point, v: jax.jvp(jax.grad(g), (point,), (v,))[1])
    recording = mt.trace(f, point)
    ours = {
        "`series` of order 4": lambda: mt.directional.series(f, point, v[None], 4)[0],
        "Recorded `hvp`": lambda: recording.hvp(point, v),
    }
    for (name, run), theirs in zip(ours.items(), (series, hvp), strict=True):
        row(name, *against_jax(name, run, lambda theirs=theirs: theirs(point, v)))


def memory() -> None:
    header(
        f"Memory of {POINTS:,} entries",
        "Variables, order",
        "Bytes for each",
        "Times the coefficients",
    )
    t, (a, b) = np.linspace(1, 2, POINTS), mt.variables([0.5, 1.0], 2)
    kept = peak_bytes(lambda: np.exp(a * t + b))[1] / POINTS
    row("2, 2", f"{kept:.1f}", f"{kept / (8 * a.space.size):.2f}")


if __name__ == "__main__":
    harness.run_parts(likelihoods=likelihoods, growth=growth, network=networks, memory=memory)
