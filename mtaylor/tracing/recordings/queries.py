"""Reads the arguments of a recording, and gets a value or a derivative from one of its tapes."""

import copy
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
from mtaylor.tracing.graph import trees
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


def evaluate(tape: Tape, trusted: bool, kind: str, x: Any, *seeds: Any) -> Any:
    """One of `_ORDERS`. A product takes its seeds along a first axis."""
    count, order = len(seeds[0]) if seeds else 0, _ORDERS[kind]
    key, derive = (kind, count), _derive(tape, kind, count)
    if isinstance(x, Traced) and (inner_order := order + tape.graph.inner_order):
        with jacobians.inner_variable(x._node, inner_order) as node:
            return tape.interpret(key, derive, (wrap(node), *seeds), trusted)
    if type(x) is not np.ndarray or leader(*seeds) is not None:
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
