"""`trace` and the `Recording` that it returns."""

import copy
import functools
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from mtaylor.algebra.calls import batches, parallel
from mtaylor.algebra.calls.user_calls import evaluate_at, expand_about, read_args
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import about, point_space, read_point
from mtaylor.algebra.polys import storage
from mtaylor.algebra.protocol import scipy_shims
from mtaylor.algebra.protocol.numeric import leader
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.space.space import Caps
from mtaylor.tracing.backends.interpreter import OtherPath
from mtaylor.tracing.capture.traced import Traced, wrap
from mtaylor.tracing.derive import jacobians
from mtaylor.tracing.graph import trees
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import REAL
from mtaylor.tracing.recordings.matrices import Matrix, seeds_for
from mtaylor.tracing.recordings.tape import Derivation, Tape

if TYPE_CHECKING:
    from concurrent.futures import Executor

_MAX_TAPES = 8
_MODES = ("auto", "forward", "reverse", "markowitz")
_ORDERS = {"value": 0, "jacobian": 1, "jvp": 1, "vjp": 1, "hessian": 2, "hvp": 2}


def _read(x: Any, what: str = "The point") -> Any:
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


def _values(x: Any) -> Any:
    """The plain values of a point; in a batch, those of its first point."""
    if isinstance(x, Taylor):
        return storage.values(x._ring, x._data)[..., 0]
    return np.asarray(sample(x._node)) if isinstance(x, Traced) else x


def _derive(tape: Tape, kind: str, count: int = 0) -> Derivation:
    def derive(careful: bool) -> Any:
        if kind == "value":
            return [], tape.recorded if careful else tape.output
        if count:
            return jacobians.product_nodes(kind, tape.output, tape.x, count, careful)
        first = jacobians.jacobian_nodes(tape.output, tape.x, careful)
        if kind == "jacobian":
            return [], first
        return [], jacobians.jacobian_nodes(first, tape.x, careful, reverse=False)

    return derive


def _evaluate(tape: Tape, trusted: bool, kind: str, x: Any, *seeds: Any) -> Any:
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


class Recording:
    """A function that was run once, and whose values and derivatives now come from that record.

    Make one with `trace`. Where a branch of the function flips, it records again, so every
    answer is that of the function itself. Points may also be `Taylor` arrays, or be part of
    another function that is being recorded.
    """

    _trouble: Any = staticmethod(Tape.report)

    def __init__(self, f: Callable[..., Any], point: Any, args: Any) -> None:
        self._f, self._point = f, _values(_read(point)).copy()
        self._args = _snapshot(read_args(args))
        self._tapes = [self._record(self._point)]
        # For a dense or sparse Hessian with no branches: its program, and what assembles it.
        self._warm: dict[bool, tuple[Any, Callable[[Any], Any]]] = {}

    def _record(self, point: Any) -> Tape:
        return Tape(self._f, point, _snapshot(self._args), self._trouble)  # f may write to its args

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_recording, (self._f, self._point, self._args)

    def __repr__(self) -> str:
        tape = self._tapes[0]
        name = getattr(self._f, "__name__", "function")
        return f"<recording of {name}: shape {tape.x.shape} to {tape.output.shape}>"

    def _point_from(self, x: Any) -> Any:
        x = _read(x)
        if x.shape != self._point.shape:
            raise InputError(
                f"The function was recorded for points of shape {self._point.shape}; got "
                f"{x.shape}. Call mt.trace again for another shape."
            )
        return x

    def _on_path(self, x: Any, work: Callable[..., Any], *details: Any) -> Any:
        """``work(tape, trusted, *details)`` with a tape whose branches are those taken at x."""
        tapes = self._tapes
        for tape in tapes:
            try:
                result = work(tape, False, *details)
            except OtherPath:
                continue
            if tape is not tapes[0]:
                self._tapes = [tape, *(other for other in tapes if other is not tape)]
            return result
        tape = self._record(_values(x))
        self._tapes = [tape, *tapes[: _MAX_TAPES - 1]]
        return work(tape, True, *details)

    def __call__(self, x: Any) -> Any:
        """The function's value."""
        x = self._point_from(x)
        return self._on_path(x, _evaluate, "value", x)

    def gradient(self, x: Any) -> Any:
        """The first derivatives, of shape ``(*out, *x.shape)``."""
        x = self._point_from(x)
        return self._on_path(x, self._jacobian, x, False, "auto", None)

    def _product(self, kind: str, x: Any, seeds: Any) -> Any:
        x, seeds = self._point_from(x), _read(seeds, "The seed")

        def work(tape: Tape, trusted: bool) -> Any:
            shape = (tape.output if kind == "vjp" else tape.x).shape
            if seeds.shape == shape:
                return _evaluate(tape, trusted, kind, x, seeds.reshape(1, *shape))[0]
            if seeds.shape[:-1] != shape:
                _evaluate(tape, trusted, "value", x)  # another path may have another shape
                raise InputError(
                    f"{kind} needs a seed of shape {shape}, or a seed matrix with one more axis, "
                    f"last; got shape {seeds.shape}."
                )
            first = np.moveaxis(seeds, -1, 0)
            return np.moveaxis(_evaluate(tape, trusted, kind, x, first), 0, -1)

        return self._on_path(x, work)

    def jvp(self, x: Any, v: Any) -> Any:
        """The Jacobian times v, which is shaped like x or has one more axis, last."""
        return self._product("jvp", x, v)

    def vjp(self, x: Any, w: Any) -> Any:
        """w times the Jacobian. w is shaped like the result or has one more axis, last."""
        return self._product("vjp", x, w)

    def hvp(self, x: Any, v: Any) -> Any:
        """The Hessian times v, which is shaped like x or has one more axis, last."""
        return self._product("hvp", x, v)

    def jacobian(
        self,
        x: Any,
        *,
        sparse: bool = False,
        mode: str = "auto",
        executor: "Executor | None" = None,
    ) -> Any:
        """The first derivatives, of shape ``(*out, *x.shape)``.

        With ``sparse=True``, a ``scipy.sparse.csr_array`` over the flattened result and point.
        `mode` is ``"forward"``, ``"reverse"``, ``"markowitz"`` (vertex elimination) or
        ``"auto"``. An `executor` spreads the columns (in reverse mode the rows) over its workers.
        """
        parallel.check_executor(executor)
        if mode not in _MODES:
            raise InputError(f"mode must be one of {_MODES}; got {mode!r}.")
        x = self._point_from(x)
        return self._on_path(x, self._jacobian, x, sparse, mode, executor)

    def _jacobian(
        self, tape: Tape, trusted: bool, x: Any, sparse: bool, mode: str, executor: Any
    ) -> Any:
        if mode == "markowitz" and type(x) is np.ndarray:
            from mtaylor.tracing.recordings.elimination import eliminated_jacobian

            return eliminated_jacobian(tape, trusted, x, sparse)
        one_sweep = tape.output.size == 1 and mode != "forward"
        if not sparse and (one_sweep or type(x) is not np.ndarray):
            return _evaluate(tape, trusted, "jacobian", x)
        return self._matrix(tape, trusted, x, _jacobian_kind(tape, mode), sparse, executor)

    def hessian(self, x: Any, *, sparse: bool = False, executor: "Executor | None" = None) -> Any:
        """The second derivatives, of shape ``(*out, *x.shape, *x.shape)``.

        With ``sparse=True``, a ``scipy.sparse.csr_array`` over the flattened point; the Hessians
        of several results stand one below the other. An `executor` spreads the columns over
        its workers.
        """
        x = self._point_from(x)
        if type(x) is np.ndarray and executor is None and (warm := self._warm.get(not sparse)):
            found, status = warm[0](x)  # a small Hessian costs less than the general route to it
            _, ties, checksum = status.tolist()
            if not ties and math.isfinite(checksum):
                return warm[1](found)
            self._warm = {}
        if type(x) is not np.ndarray and not sparse:
            return self._on_path(x, _evaluate, "hessian", x)
        return self._on_path(x, self._matrix, x, "hessian", sparse, executor)

    def _matrix(
        self, tape: Tape, trusted: bool, x: Any, kind: str, sparse: bool, executor: Any
    ) -> Any:
        if type(x) is not np.ndarray:
            raise UnsupportedError("A sparse matrix cannot hold derivatives. Use sparse=False.")
        order, spread = 2 if kind == "hessian" else 1, executor is not None

        def attempt(careful: bool) -> Any:
            key = (kind, bool(sparse), careful, spread)
            matrix = tape.made(key, lambda: Matrix(tape, *key))
            if matrix.in_strips:
                return self._in_strips(matrix, trusted, x, executor), np.zeros(3)
            program = tape.program(key, matrix.nodes, careful)
            found, status = program(x)
            branches = tape.may_stray or tape.graph.guards
            if order == 2 and not (careful or branches or status[1]):
                self._warm[not sparse] = program, matrix.assemble
            return matrix.assemble(found), status

        return tape.run(attempt, x, order, trusted)

    def _in_strips(self, matrix: Matrix, trusted: bool, x: Any, executor: Any) -> Any:
        """Each product checks and warns for itself."""
        kind = {"forward": "jvp", "reverse": "vjp", "hessian": "hvp"}[matrix.kind]
        with np.errstate(all="ignore"):
            _evaluate(matrix.tape, trusted, "value", x)  # the colours hold for this path only
        job = functools.partial(_strip_product, self, kind, x, matrix.colours, matrix.w.shape)
        return matrix.assemble(
            matrix.by_strips(lambda strips: parallel.map_jobs(job, strips, executor))
        )

    def sparsity(self, order: int) -> Any:
        """The pattern of the Jacobian (`order` 1) or the Hessian (2), as a boolean ``csr_array``.

        It is structural: an entry that happens to be zero stays in it. It holds for the
        branches that were taken at the last point.
        """
        if isinstance(order, bool) or order not in (1, 2):
            raise InputError(f"order must be 1 (Jacobian) or 2 (Hessian); got {order!r}.")
        tape = self._tapes[0]
        key = ("hessian" if order == 2 else _jacobian_kind(tape, "auto"), True, False, False)
        return tape.made(key, lambda: Matrix(tape, *key)).final.matrix()

    def elimination_counts(self) -> dict[str, int]:
        """The multiplications that vertex elimination takes to accumulate the Jacobian.

        The keys are the orders: ``"forward"``, ``"reverse"`` and ``"markowitz"``.
        """
        from mtaylor.tracing.recordings.elimination import multiplication_counts

        return multiplication_counts(self._tapes[0])

    def expand(
        self,
        x: Any,
        order: int,
        *,
        names: Iterable[str] | str | None = None,
        caps: Caps = None,
        batch: bool = False,
    ) -> Taylor:
        """As ``mt.expand``, without running the function's Python again."""
        point = read_point(x, batch=batch)
        space = point_space(point, order, names, caps, bool(batch))
        if batch:
            return batches.expand_batch(self, point, space, (), None, False)
        if isinstance(point, np.ndarray):  # a recording has no variables of its own to confuse
            return evaluate_at(self, about(point, space), ())
        return expand_about(self, point, space, ())


def _restore_recording(f: Callable[..., Any], point: Any, args: Any) -> Recording:
    return Recording(f, point, args)


_restore_recording.__module__ = "mtaylor"  # pickles name it, so its place must not change


def _jacobian_kind(tape: Tape, mode: str) -> str:
    if not tape.output.size:  # a reverse sweep would have no seeds
        return "forward"
    if mode in ("forward", "reverse"):
        return mode
    return "reverse" if 2 * tape.output.size <= tape.x.size else "forward"


def _strip_product(g: Recording, kind: str, x: Any, colours: Any, shape: Any, strip: slice) -> Any:
    seeds = np.moveaxis(seeds_for(colours, strip, shape), 0, -1)
    return np.moveaxis(g._product(kind, x, seeds), -1, 0)


def _snapshot(args: Any) -> Any:
    """Arrays and containers are copied, so that a later recording sees the same data."""
    return trees.mapped(lambda x: copy.deepcopy(x) if hasattr(type(x), "shape") else x, args)


def trace(f: Callable[..., Any], point: Any, *, args: Any = ()) -> Recording:
    """Record ``f(x, *args)`` at `point`, for fast values and derivatives at any other point.

    Arrays that f reads, from `args` or from anywhere else, are copied into the recording. After
    changing one, call `trace` again.
    """
    return Recording(f, point, args)
