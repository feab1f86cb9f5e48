"""The series in time of the solution along one path."""

import contextlib
from typing import Any

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.promotion import in_ring
from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import UnsupportedError
from mtaylor.kernel import config
from mtaylor.kernel.flow import FlowTables, product_tables
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.solvers.common.trials import no_warnings
from mtaylor.solvers.ode.frame import FlowVariables
from mtaylor.solvers.ode.lowering import NoProgram, lower
from mtaylor.solvers.ode.paths import Path
from mtaylor.space.limits import check_bytes
from mtaylor.space.space import fresh_space, make_space, subspace
from mtaylor.tracing.backends.interpreter import Interpreter

_MAX_PAIRS = 2e7  # in one product of polynomials; beyond that their table is too large


class Expansion:
    """Gives series of shape (order + 1, rows, lanes, size) in the variable (t - t0) / unit.

    `system` is the kernel's program. Without one, the path runs on Taylor numbers in time, once
    for each order, since each run yields one more term of the solution.
    """

    def __init__(self, path: Path, frame: FlowVariables, order: int) -> None:
        frame.require(list(path.parameters.values()))
        self.path, self._frame = path, frame
        self._parameters = [frame.dense(x) for x in path.parameters.values()]
        self.system = self._compile()
        slots = len(self.system.constants) if self.system else len(path.signs)
        padded = frame.size + 6 * frame.order  # the kernel fills each degree up to whole vectors
        check_bytes("A step", frame.size, 24.0 * slots * (order + 11) * frame.lanes * padded)
        self._rings: dict[int, tuple[Ring, Array]] = {}

    def _compile(self) -> FlowTables | None:
        frame = self._frame
        pairs = sum(frame.monomials.pair_counts()) if frame.monomials else 1
        simple = frame.lanes == 1 and frame.dtype == np.float64 and pairs <= _MAX_PAIRS
        if config.default is config.extension and simple:
            flat = np.concatenate([[], *(x.ravel() for x in self._parameters)])
            with contextlib.suppress(NoProgram):
                return lower(self.path, flat, product_tables(frame.monomials))
        return None

    def series(self, x: Array, unit: float, order: int) -> Array:
        """The series of all rows of the path, from x = (t, *y)."""
        if self.system:
            return np.asarray(config.extension.flow_series(self.system, x, unit, order))
        series = np.zeros((order + 1, len(self.path.signs), *x.shape[1:]), x.dtype)
        series[0, : len(x)], series[1, 0, :, 0] = x, unit
        for k in range(order):
            (slope,) = self._run(self.path.run_slope, series[: k + 1, : len(x)])
            series[k + 1, 1 : len(x)] = slope[k] * unit / (k + 1)
        if self.path.watched:
            series[:, len(x) :] = np.hstack(self._run(self.path.run_watched, series[:, : len(x)]))
        return series

    def _ring(self, order: int) -> tuple[Ring, Array]:
        """The frame's variables with time, and the place there of each term (order + 1, size)."""
        if order not in self._rings:
            frame = self._frame
            variables: list[Any] = [*fresh_space(1, 1)._variables]
            limits: list[Any] = [((len(frame.support),), order)]
            if frame.ring and frame.support:
                own = subspace(frame.ring.space, frame.support)
                variables, limits = [*own._variables, *variables], [*own._key[1], *limits]
            lanes = frame.ring.lanes if frame.ring else None
            ring = make_ring(make_space(variables, limits), np.dtype(float), lanes)
            places = np.arange(order + 1)[:, None]
            if inside := frame.monomials:
                words = ((inside.n,) * k for k in range(order + 1))
                places = np.array(
                    [inside.places_times(ring.monomials, w, inside.order) for w in words]
                )
            self._rings[order] = ring, places
        return self._rings[order]

    def _run(self, program: Interpreter, series: Array) -> list[Array]:
        ring, places = self._ring(len(series) - 1)

        def polynomial(terms: Array) -> Taylor:
            dense = np.zeros((*terms.shape[1:-1], places.size), ring.storage)
            dense[..., places[: len(terms)]] = np.moveaxis(terms, 0, -2)
            degree = self._frame.order + len(terms) - 1
            dense = dense[..., : ring.monomials.size(degree)]
            return Taylor._wrap(storage.from_dense(ring, dense, degree), ring)

        def terms(result: Any) -> Array:
            if isinstance(result, Taylor) and result._ring.space != ring.space:
                raise UnsupportedError(
                    "A function in the right-hand side lowers the order, or uses Taylor numbers "
                    "that were not passed to it."
                )
            data = storage.polynomials(ring, in_ring(result, ring))
            return np.moveaxis(storage.to_dense(ring, data)[..., places], -2, 0)

        inputs = [series[:2, 0], series[:, 1:], *(x[None] for x in self._parameters)]
        # The stepper follows real cuts as switches, and itself reports the ties that matter.
        with no_warnings() if self.path.has_cuts else contextlib.nullcontext():
            return [terms(x) for x in program(*map(polynomial, inputs))]
