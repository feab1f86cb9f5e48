"""`trace` and the `Recording` that it returns."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import NDArray

from mtaylor.algebra.calls import batches, parallel
from mtaylor.algebra.calls.user_calls import evaluate_at, expand_about, read_args
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import about, point_space, read_point
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.space.space import Caps, Groups
from mtaylor.tracing.backends.interpreter import OtherPath
from mtaylor.tracing.graph.nodes import REAL
from mtaylor.tracing.recordings.matrices import Matrix, seeds_for
from mtaylor.tracing.recordings.queries import (
    evaluate,
    jacobian_kind,
    point_values,
    read_real,
    snapshot,
)
from mtaylor.tracing.recordings.tape import Tape

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from scipy.sparse import csr_array

_MAX_TAPES = 8
_MODES = ("auto", "forward", "reverse", "markowitz")


class Recording:
    """A function that was run once, and whose values and derivatives now come from that record.

    Make one with `trace`. Where a branch of the function flips, it records again, so every answer
    is that of the function itself. Each kind of result is compiled on its first call.

    Points are real float64, of the shape that was recorded. They may also be `Taylor` arrays, which
    give `Taylor` results, or be part of another function that is being recorded. In the shapes of
    results, ``out`` is the shape of the function's value. A result with no axes is a number.

    Parameters
    ----------
    f, point, args : callable, array_like, tuple
        As in `trace`.

    Examples
    --------
    >>> g = mt.trace(lambda x: x**2 if x > 0 else x**3, 1.0)
    >>> print(g(2.0), g.gradient(2.0), g.gradient(-2.0))
    4.0 4.0 12.0
    """

    _trouble: Any = staticmethod(Tape.report)

    def __init__(self, f: Callable[..., Any], point: Any, args: Any) -> None:
        self._f, self._point = f, point_values(read_real(point)).copy()
        self._args, self._shape = snapshot(read_args(args)), self._point.shape
        self._tapes = [self._record(self._point)]
        # For a gradient, or a dense or sparse Hessian, with no branches: its program and assembler.
        self._warm: dict[bool | str, tuple[Any, Any]] = {}

    def _record(self, point: Any) -> Tape:
        return Tape(self._f, point, snapshot(self._args), self._trouble)  # f may write to its args

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_recording, (self._f, self._point, self._args)

    def __repr__(self) -> str:
        tape = self._tapes[0]
        name = getattr(self._f, "__name__", "function")
        return f"<recording of {name}: shape {tape.x.shape} to {tape.output.shape}>"

    def _point_from(self, x: Any) -> Any:
        x = read_real(x)
        if x.shape != self._shape:
            raise InputError(
                f"The function was recorded for points of shape {self._shape}; got "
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
        tape = self._record(point_values(x))
        self._tapes = [tape, *tapes[: _MAX_TAPES - 1]]
        return work(tape, True, *details)

    @overload
    def __call__(self, x: Taylor) -> Taylor: ...
    @overload
    def __call__(self, x: Any) -> Any: ...
    def __call__(self, x: Any) -> NDArray[Any] | Taylor:
        """The function's value.

        Parameters
        ----------
        x : array_like or Taylor
            The point, of the shape that was recorded.

        Returns
        -------
        ndarray or Taylor
            ``f(x, *args)``, of shape ``out``.

        Examples
        --------
        >>> g = mt.trace(lambda x: x[0] * x[1] ** 2, [1.0, 1.0])
        >>> print(g([2.0, 3.0]))
        18.0
        """
        x = self._point_from(x)
        return self._on_path(x, evaluate, "value", x)

    @overload
    def gradient(self, x: NDArray[np.float64]) -> NDArray[np.float64]: ...
    @overload
    def gradient(self, x: Any) -> Any: ...
    def gradient(self, x: Any) -> NDArray[Any] | Taylor:
        """The first derivatives, as `jacobian` gives them by default.

        Parameters
        ----------
        x : array_like or Taylor
            The point, of the shape that was recorded.

        Returns
        -------
        ndarray or Taylor
            Of shape ``(*out, *x.shape)``.

        Examples
        --------
        >>> g = mt.trace(lambda x: x[0] * x[1] ** 2, [1.0, 1.0])
        >>> g.gradient([2.0, 3.0]).tolist()
        [9.0, 12.0]
        """
        x = self._point_from(x)
        if type(x) is np.ndarray and (warm := self._warm.get("gradient")):
            found, status = warm[0](x)  # a small gradient costs less than the general route to it
            _, ties, checksum = status.tolist()
            if not ties and math.isfinite(checksum):
                return found[()]
            self._warm = {}
        found = self._on_path(x, self._jacobian, x, False, "auto", None)
        if program := self._tapes[0].only_program(("jacobian", 0)):
            self._warm["gradient"] = program, None
        return found

    def _product(self, kind: str, x: Any, seeds: Any) -> Any:
        x, seeds = self._point_from(x), read_real(seeds, "The seed")

        def work(tape: Tape, trusted: bool) -> Any:
            shape = (tape.output if kind == "vjp" else tape.x).shape
            if seeds.shape == shape:
                return evaluate(tape, trusted, kind, x, seeds.reshape(1, *shape))[0]
            if seeds.shape[:-1] != shape:
                evaluate(tape, trusted, "value", x)  # another path may have another shape
                raise InputError(
                    f"{kind} needs a seed of shape {shape}, or a seed matrix with one more axis, "
                    f"last; got shape {seeds.shape}."
                )
            first = np.moveaxis(seeds, -1, 0)
            return np.moveaxis(evaluate(tape, trusted, kind, x, first), 0, -1)

        return self._on_path(x, work)

    @overload
    def jvp(self, x: Taylor, v: Any) -> Taylor: ...
    @overload
    def jvp(self, x: Any, v: Any) -> Any: ...
    def jvp(self, x: Any, v: Any) -> NDArray[Any] | Taylor:
        """The Jacobian times a vector, in one forward sweep.

        Parameters
        ----------
        x : array_like or Taylor
            The point, of the shape that was recorded.
        v : array_like or Taylor
            A vector shaped like `x`. Several vectors lie along one more axis, last.

        Returns
        -------
        ndarray or Taylor
            Of shape ``out``, and then the axis of the vectors if there is one.

        Examples
        --------
        >>> g = mt.trace(lambda x: x[1:] * x[:-1], np.ones(3))
        >>> g.jvp([1.0, 2.0, 3.0], [0.0, 1.0, 0.0]).tolist()
        [1.0, 3.0]
        """
        return self._product("jvp", x, v)

    @overload
    def vjp(self, x: NDArray[np.float64], w: NDArray[np.float64]) -> NDArray[np.float64]: ...
    @overload
    def vjp(self, x: Any, w: Any) -> Any: ...
    def vjp(self, x: Any, w: Any) -> NDArray[Any] | Taylor:
        """A vector times the Jacobian, in one reverse sweep.

        Parameters
        ----------
        x : array_like or Taylor
            The point, of the shape that was recorded.
        w : array_like or Taylor
            A vector shaped like the function's value. Several vectors lie along one more axis,
            last.

        Returns
        -------
        ndarray or Taylor
            Of shape ``x.shape``, and then the axis of the vectors if there is one.

        Examples
        --------
        >>> g = mt.trace(lambda x: x[1:] * x[:-1], np.ones(3))
        >>> g.vjp([1.0, 2.0, 3.0], [1.0, 0.0]).tolist()
        [2.0, 1.0, 0.0]
        """
        return self._product("vjp", x, w)

    @overload
    def hvp(self, x: NDArray[np.float64], v: NDArray[np.float64]) -> NDArray[np.float64]: ...
    @overload
    def hvp(self, x: Any, v: Any) -> Any: ...
    def hvp(self, x: Any, v: Any) -> NDArray[Any] | Taylor:
        """The Hessian times a vector, without forming the Hessian.

        Parameters
        ----------
        x : array_like or Taylor
            The point, of the shape that was recorded.
        v : array_like or Taylor
            A vector shaped like `x`. Several vectors lie along one more axis, last.

        Returns
        -------
        ndarray or Taylor
            Of shape ``(*out, *x.shape)``, and then the axis of the vectors if there is one.

        Examples
        --------
        >>> g = mt.trace(lambda x: x[0] * x[1] ** 2, [1.0, 1.0])
        >>> g.hvp([2.0, 3.0], [0.0, 1.0]).tolist()
        [6.0, 4.0]
        """
        return self._product("hvp", x, v)

    @overload
    def jacobian(
        self,
        x: NDArray[np.float64],
        *,
        sparse: Literal[False] = False,
        mode: str = "auto",
        executor: "Executor | None" = None,
    ) -> NDArray[np.float64]: ...
    @overload
    def jacobian(
        self,
        x: Any,
        *,
        sparse: bool = False,
        mode: str = "auto",
        executor: "Executor | None" = None,
    ) -> Any: ...
    def jacobian(
        self,
        x: Any,
        *,
        sparse: bool = False,
        mode: str = "auto",
        executor: "Executor | None" = None,
    ) -> "NDArray[Any] | Taylor | csr_array":
        """The first derivatives, as a dense or a sparse array.

        Parameters
        ----------
        x : array_like or Taylor
            The point, of the shape that was recorded.
        sparse : bool, optional
            Whether to return a sparse matrix, which needs a point of plain numbers.
        mode : {"auto", "forward", "reverse", "markowitz"}, optional
            Forward sweeps give columns, reverse sweeps give rows, and ``"markowitz"`` is vertex
            elimination. ``"auto"`` chooses between the sweeps by the sizes of point and value.
        executor : concurrent.futures.Executor, optional
            Spreads the columns (in reverse mode the rows) over its workers.

        Returns
        -------
        ndarray, Taylor or scipy.sparse.csr_array
            Of shape ``(*out, *x.shape)``. A sparse matrix is over the flattened value and point.

        Notes
        -----
        `mode="markowitz"` plans each multiplication in Python, and raises `SizeError` past
        1,000,000 edges or 2,000,000 multiplications. It refuses complex intermediates and does not
        use `executor`.

        Examples
        --------
        >>> g = mt.trace(lambda x: x[1:] * x[:-1], np.ones(3))
        >>> g.jacobian([1.0, 2.0, 3.0]).tolist()
        [[2.0, 1.0, 0.0], [0.0, 3.0, 2.0]]
        >>> g.jacobian([1.0, 2.0, 3.0], sparse=True).nnz
        4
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

            if (found := eliminated_jacobian(tape, trusted, x, sparse)) is not None:
                return found
        one_sweep = tape.output.size == 1 and mode != "forward"
        if not sparse and (one_sweep or type(x) is not np.ndarray):
            return evaluate(tape, trusted, "jacobian", x)
        return self._matrix(tape, trusted, x, jacobian_kind(tape, mode), sparse, executor)

    @overload
    def hessian(
        self,
        x: NDArray[np.float64],
        *,
        sparse: Literal[False] = False,
        executor: "Executor | None" = None,
    ) -> NDArray[np.float64]: ...
    @overload
    def hessian(
        self, x: Any, *, sparse: bool = False, executor: "Executor | None" = None
    ) -> Any: ...
    def hessian(
        self, x: Any, *, sparse: bool = False, executor: "Executor | None" = None
    ) -> "NDArray[Any] | Taylor | csr_array":
        """The second derivatives, as a dense or a sparse array.

        Parameters
        ----------
        x : array_like or Taylor
            The point, of the shape that was recorded.
        sparse : bool, optional
            Whether to return a sparse matrix, which needs a point of plain numbers.
        executor : concurrent.futures.Executor, optional
            Spreads the columns over its workers.

        Returns
        -------
        ndarray, Taylor or scipy.sparse.csr_array
            Of shape ``(*out, *x.shape, *x.shape)``. A sparse matrix is over the flattened point,
            and the Hessians of several results stand one below the other.

        Examples
        --------
        >>> g = mt.trace(lambda x: x[0] * x[1] ** 2, [1.0, 1.0])
        >>> g.hessian([2.0, 3.0]).tolist()
        [[0.0, 6.0], [6.0, 4.0]]
        """
        is_plain = type(x) is np.ndarray and x.dtype is REAL and x.shape == self._shape
        if not is_plain:
            x = self._point_from(x)
            is_plain = type(x) is np.ndarray
        if is_plain and executor is None and (warm := self._warm.get(not sparse)):
            found, status = warm[0](x)  # a small Hessian costs less than the general route to it
            _, ties, checksum = status.tolist()
            if not ties and math.isfinite(checksum):
                return warm[1](found)
            self._warm = {}
        if not is_plain and not sparse:
            return self._on_path(x, evaluate, "hessian", x)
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
                self._warm[not sparse] = program, matrix.assembler()
            return matrix.assemble(found), status

        return tape.run(attempt, x, order, trusted)

    def _in_strips(self, matrix: Matrix, trusted: bool, x: Any, executor: Any) -> Any:
        """Each product checks and warns for itself."""
        kind = {"forward": "jvp", "reverse": "vjp", "hessian": "hvp"}[matrix.kind]
        with np.errstate(all="ignore"):
            evaluate(matrix.tape, trusted, "value", x)  # the colours hold for this path only
        job = functools.partial(_strip_product, self, kind, x, matrix.colours, matrix.w.shape)
        return matrix.assemble(
            matrix.by_strips(lambda strips: parallel.map_jobs(job, strips, executor))
        )

    def sparsity(self, order: int) -> "csr_array":
        """The pattern of the entries of the Jacobian or the Hessian that can be other than zero.

        It is structural: an entry that happens to be zero stays in it. It holds for the branches
        that were taken at the last point.

        Parameters
        ----------
        order : {1, 2}
            1 for the Jacobian, or 2 for the Hessian.

        Returns
        -------
        scipy.sparse.csr_array
            Booleans, laid out as by `jacobian` or `hessian` with ``sparse=True``.

        Examples
        --------
        >>> g = mt.trace(lambda x: x[1:] * x[:-1], np.ones(3))
        >>> g.sparsity(1).toarray().tolist()
        [[True, True, False], [False, True, True]]
        """
        if isinstance(order, bool) or order not in (1, 2):
            raise InputError(f"order must be 1 (Jacobian) or 2 (Hessian); got {order!r}.")
        tape = self._tapes[0]
        key = ("hessian" if order == 2 else jacobian_kind(tape, "auto"), True, False, False)
        return tape.made(key, lambda: Matrix(tape, *key)).final.matrix()

    def elimination_counts(self) -> dict[str, int]:
        """The multiplications that vertex elimination takes to accumulate the Jacobian.

        Returns
        -------
        dict of str to int
            The count for each order of elimination: ``"forward"``, ``"reverse"`` and
            ``"markowitz"``.

        Examples
        --------
        >>> g = mt.trace(lambda x: np.exp(np.sin(x[0] * x[1])), [1.0, 2.0])
        >>> counts = g.elimination_counts()
        >>> counts["forward"], counts["reverse"]
        (4, 3)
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
        groups: Groups = None,
        batch: bool = False,
    ) -> Taylor:
        """The Taylor polynomial, as from `mtaylor.expand`, without running the function's Python.

        Parameters
        ----------
        x : array_like or Taylor
            The point to expand about, of the shape that was recorded. Each entry is one variable.
        order : int
            The highest total degree.
        names : iterable of str or str, optional
            The names of the variables, which by default are x0, x1, ...
        caps : sequence or dict, optional
            The highest power of each variable, as in `variables`.
        groups : sequence of (members, bound), optional
            The powers of the members add up to at most `bound`, as in `variables`.
        batch : bool, optional
            If True, `x` has a first axis that counts points, and the result gains it too.

        Returns
        -------
        Taylor
            The polynomial in the offsets from `x`, shaped like the function's value.

        Examples
        --------
        >>> mt.trace(lambda x: 1 / x, 2.0).expand(1.0, 3).coefficients.tolist()
        [1.0, -1.0, 1.0, -1.0]
        """
        point = read_point(x, batch=batch)
        space = point_space(point, order, names, caps, bool(batch), groups)
        if batch:
            return batches.expand_batch(self, point, space, (), None, False)
        if isinstance(point, np.ndarray):  # a recording has no variables of its own to confuse
            return evaluate_at(self, about(point, space), ())
        return expand_about(self, point, space, ())


def _restore_recording(f: Callable[..., Any], point: Any, args: Any) -> Recording:
    return Recording(f, point, args)


_restore_recording.__module__ = "mtaylor"  # pickles name it, so its place must not change


def _strip_product(g: Recording, kind: str, x: Any, colours: Any, shape: Any, strip: slice) -> Any:
    seeds = np.moveaxis(seeds_for(colours, strip, shape), 0, -1)
    return np.moveaxis(g._product(kind, x, seeds), -1, 0)


def trace(f: Callable[..., Any], point: Any, *, args: Any = ()) -> Recording:
    """Record a function at one point, for fast values and derivatives at any other point.

    Arrays that f reads, from `args` or from anywhere else, are copied into the recording. After
    changing one, call `trace` again.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, written with NumPy, which returns a real number or array.
    point : array_like
        A real point at which to run f. It fixes the shape of all later points.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple counts as one argument.

    Returns
    -------
    Recording
        Call it for f's value. Its methods give gradients, dense or sparse Jacobians and Hessians,
        their products with vectors, and expansions.

    Raises
    ------
    TypeError
        If the point is complex, or of another precision than float64.

    Notes
    -----
    Complex numbers may occur inside the function, but the recording then runs in NumPy and not in
    compiled code.

    A `DomainError` reaches the caller of the recording. A `try` inside the function does not catch
    it.

    Arithmetic on comparisons and the counters of `checkpoint_loop` are recorded as floats. Call
    `.astype(int)` if you rely on NumPy's rounding, as when 2.7 is stored in such an array.

    At a tie, `abs` and `maximum` take their first side and warn, even where the result is smooth,
    as for the Hessian of `abs(-x*x)`.

    Arrays in `args` are copied also inside lists, tuples and dicts, but not inside other objects.

    Examples
    --------
    >>> g = mt.trace(lambda x: np.sum(x[1:] * x[:-1] ** 2), np.ones(1000))
    >>> x = np.arange(1000.0)
    >>> g.gradient(x)[:3].tolist()
    [0.0, 4.0, 13.0]
    >>> g.hessian(x, sparse=True).nnz
    2997
    """
    return Recording(f, point, args)
