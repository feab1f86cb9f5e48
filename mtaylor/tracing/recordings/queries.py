"""Reads the arguments of a recording, and gets a value or a derivative from one of its tapes."""

import copy
import itertools
from typing import Any

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import read_point
from mtaylor.algebra.polys import storage
from mtaylor.algebra.protocol import scipy_shims
from mtaylor.algebra.protocol.numeric import leader
from mtaylor.errors import UnsupportedError
from mtaylor.tracing.capture.traced import Traced, wrap
from mtaylor.tracing.derive import jacobians
from mtaylor.tracing.graph import build, trees
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import REAL
from mtaylor.tracing.recordings.tape import Derivation, Tape

_ORDERS = {"value": 0, "jacobian": 1, "jvp": 1, "vjp": 1, "hessian": 2, "hvp": 2}


def read_real(x: Any, what: str = "The point") -> Any:
    """A float64 array, or a real `Numeric`."""
    if type(x) is np.ndarray and x.dtype is REAL and x.size:
        return x
    found = read_point(x.toarray() if scipy_shims.is_sparse(x) else x, what=what)
    if found.dtype != REAL:
        raise UnsupportedError(
            f"{what} has dtype {found.dtype}, but recordings work in float64. Use mt.expand for "
            "complex numbers and other precisions."
        )
    return found


def point_values(x: Any) -> Any:
    """The plain values of a point; in a batch, those of its first point."""
    if isinstance(x, Taylor):
        return storage.values(x._ring, x._data)[..., 0]
    return np.asarray(sample(x._node)) if isinstance(x, Traced) else x


def _derive(tape: Tape, kind: str, count: int = 0) -> Derivation:
    def derive(careful: bool) -> Any:
        if kind == "value":
            return [], tape.recorded if careful else tape.output
        if count:
            return jacobians.product_nodes(kind, tape.start(careful), tape.x, count, careful)
        first = jacobians.jacobian_nodes(tape.start(careful), tape.x, careful)
        if kind == "jacobian":
            return [], first
        return [], jacobians.jacobian_nodes(first, tape.x, careful, reverse=False)

    return derive


def _derive_forward(tape: Tape, kind: str, count: int) -> Derivation:
    """The same with no reverse sweep, and so with no terms that `expand` does not form too."""

    def derive(careful: bool) -> Any:
        x, output = tape.x, tape.start(careful)
        first = jacobians.jacobian_nodes(output, x, careful, reverse=False)
        if kind == "jacobian":
            return [], first
        if kind == "hessian":
            return [], jacobians.jacobian_nodes(first, x, careful, reverse=False)
        if kind == "hvp":
            return jacobians.product_nodes("jvp", first, x, count, careful)
        seeds = x.graph.input(np.zeros((count, *output.shape)))
        rows, matrix = (
            build.reshape(seeds, (count, output.size, 1)),
            build.reshape(first, (1, output.size, x.size)),
        )
        return [seeds], build.reshape(build.contract(rows, matrix, [1]), (count, *x.shape))

    return derive


def _cotangents_leave_range(tape: Tape, key: Any, derive: Derivation, operands: Any) -> bool:
    """Whether floats cannot hold the reverse sweep, at some point of these Taylor operands."""
    if tape.graph.calls or not all(isinstance(x, Taylor | np.ndarray) for x in operands):
        return False  # a primitive may be costly, or raise on a path that is not taken
    by_point = [
        np.moveaxis(storage.values(x._ring, x._data), -1, 0) if isinstance(x, Taylor) else x[None]
        for x in operands
    ]
    points = max(map(len, by_point))
    program = tape.program(key, derive, True)
    spread = (x if len(x) == points else itertools.repeat(x[0]) for x in by_point)
    return any(map(program.floats_fail, zip(*spread, strict=False)))


def evaluate(tape: Tape, trusted: bool, kind: str, x: Any, *seeds: Any) -> Any:
    """One of `_ORDERS`. A product takes its seeds along a first axis."""
    count, order = len(seeds[0]) if seeds else 0, _ORDERS[kind]
    key, derive = (kind, count), _derive(tape, kind, count)
    if isinstance(x, Traced) and (inner_order := order + tape.graph.inner_order):
        with jacobians.inner_variable(x._node, inner_order) as node:
            return tape.interpret(key, derive, (wrap(node), *seeds), trusted)
    if type(x) is not np.ndarray or leader(*seeds) is not None:
        if order and kind != "jvp" and _cotangents_leave_range(tape, key, derive, (x, *seeds)):
            key, derive = (f"forward {kind}", count), _derive_forward(tape, kind, count)
        if order and isinstance(x, Taylor) and tape.start(True) is not tape.output:
            with np.errstate(all="ignore"):  # slopes at still entries are computed, and dropped
                result = tape.interpret(key, derive, (x, *seeds), trusted)
            if storage.finite_entries(result._ring, result._data).all():
                return result
        return tape.interpret(key, derive, (x, *seeds), trusted)
    return tape.run(
        lambda careful: tape.program(key, derive, careful)(x, *seeds), x, order, trusted
    )[()]


def jacobian_kind(tape: Tape, mode: str) -> str:
    if not tape.output.size:  # a reverse sweep would have no seeds
        return "forward"
    if mode in ("forward", "reverse"):
        return mode
    return "reverse" if 2 * tape.output.size <= tape.x.size else "forward"


def snapshot(args: Any) -> Any:
    """Arrays and containers are copied, so that a later recording sees the same data."""
    return trees.mapped(lambda x: copy.deepcopy(x) if hasattr(type(x), "shape") else x, args)
