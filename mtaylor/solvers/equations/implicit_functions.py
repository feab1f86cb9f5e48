"""`implicit` and `sensitivities`: solutions of equations as functions of their parameters."""

import contextlib
from collections.abc import Callable
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from mtaylor import drivers
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import read_point
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import Numeric, leader, operand
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import InputError, RecordedValue, UnsupportedError
from mtaylor.solvers.common.arguments import flat_residual, require_function
from mtaylor.solvers.common.failures import CANNOT_RECORD, ConvergenceError
from mtaylor.solvers.common.newton import Residual
from mtaylor.solvers.equations.adjoints import record_solution
from mtaylor.solvers.equations.lifting import lift_root
from mtaylor.solvers.equations.parameters import pack
from mtaylor.solvers.equations.systems import (
    DirectSystem,
    Equations,
    EquationSystem,
    Guess,
    RecordedSystem,
    WiderType,
)
from mtaylor.tracing.capture.traced import Traced, wrap
from mtaylor.tracing.recordings.queries import point_values
from mtaylor.tracing.recordings.recording import trace

Search = Callable[[Residual, Array, Any], Any]
"""(the flat residual on floats, u0, p) to an approximate solution."""

_MODES = {"auto": "auto", "direct": "forward", "adjoint": "reverse"}


def _number_type(*dtypes: Any) -> np.dtype[Any]:
    dtype = np.result_type(*dtypes)
    if dtype not in (np.float64, np.complex128):
        raise UnsupportedError(
            f"The solvers work in float64 and complex128; got dtype {dtype}. Convert the numbers."
        )
    return np.dtype(dtype)


def _solve(system: EquationSystem, start: Any, q: Any) -> Any:
    if leader(start, q) is None:
        u = system.solve(start, q)
        if system.outside is None:
            return u
    return lift_root(system, start, q)


def _solve_unrecorded(equations: Equations, start: Any, q: Any, guess: Guess | None) -> Any:
    """For floats and Taylor numbers. F is recorded if it can be."""
    dtype = _number_type(start.dtype, q.dtype)
    if dtype.kind == "f":
        try:
            return _solve(
                RecordedSystem(equations, point_values(start), point_values(q), guess), start, q
            )
        except CANNOT_RECORD as error:
            if isinstance(error, RecordedValue) and error.graph.open:
                raise
    zero = np.zeros((), dtype)
    try:
        return _solve(DirectSystem(equations, guess), start + zero, q + zero)
    except WiderType as wider:
        zero = np.zeros((), _number_type(wider.args[0]))
    return _solve(DirectSystem(equations, guess), start + zero, q + zero)


def solution(
    residual: Callable[..., Any],
    u0: Any,
    p: Any,
    search: Search | None,
    iterate: Callable[..., Any] | None = None,
) -> Any:
    """What `implicit` returns, with `search` to run before Newton's method.

    Outside recordings, ``iterate(equations, start, q, unpack)`` replaces both if it is given.
    """
    start, (q, unpack) = read_point(u0), pack(p)
    shape, count = start.shape, len(q)
    start = constant_part(start.reshape(-1))

    def equations(u: Any, q: Any) -> Any:
        return flat_residual(residual, u, shape, (unpack(q),))

    def guess(on_floats: Residual, u: Array, q: Array) -> Array:
        assert search is not None
        found = search(on_floats, u.reshape(shape).copy()[()], unpack(q[:count].copy()))
        return np.array(found, u.dtype).reshape(-1)

    first = leader(start, q)
    graph = first._graph if isinstance(first, Traced) else None
    if graph is None:
        try:
            if iterate is None:
                u = _solve_unrecorded(equations, start, q, guess if search else None)
            else:
                zero = np.zeros((), _number_type(start.dtype, q.dtype))
                u = iterate(equations, start + zero, q + zero, unpack)
        except RecordedValue as error:
            if not error.graph.open:
                raise
            graph = error.graph
    if graph is not None:
        if "c" in (start.dtype.kind, q.dtype.kind):
            raise UnsupportedError("In a recording, u0 and p must be real. Split them into parts.")
        # Indexing gives each call its own copy, in which constant entries stay constants.
        recorded, entries = wrap(graph.constant(0.0))._own(q), np.arange(count)
        u = record_solution(
            graph, lambda u: equations(u, recorded[entries]), start, q, guess if search else None
        )
    return u.reshape(shape) if shape else u[0]


@overload
def implicit(
    residual: Callable[..., Any], u0: Any, p: Taylor, *, solver: Callable[..., Any] | None = None
) -> Taylor: ...
@overload
def implicit(
    residual: Callable[..., Any], u0: Any, p: Any, *, solver: Callable[..., Any] | None = None
) -> Any: ...
def implicit(
    residual: Callable[..., Any], u0: Any, p: Any, *, solver: Callable[..., Any] | None = None
) -> NDArray[Any] | Taylor:
    """Solve ``residual(u, p) = 0`` for u, with the derivatives of u by the parameters.

    The equations are solved on floats by Newton's method. Calls may nest.

    Parameters
    ----------
    residual : callable
        ``residual(u, p)``, which returns one number for each entry of u. For complex unknowns,
        derivatives need a residual that is analytic in u.
    u0 : array_like
        The first guess, which gives u its shape.
    p : number, array, Taylor, or list, tuple or dict of them
        The parameters. Where they carry derivatives, as a `Taylor` or in a function that is being
        recorded, so does u. The same holds for values that `residual` reads from elsewhere.
    solver : callable, optional
        ``solver(u0, p)`` runs first, on floats, and returns u or a SciPy result. Newton's method
        then checks and polishes it.

    Returns
    -------
    ndarray or Taylor
        The solution u, shaped like `u0`. With no axes and no derivatives it is a number.

    Raises
    ------
    ConvergenceError
        If no solution is found, or if derivatives are needed and the Jacobian at the solution is
        singular.

    Notes
    -----
    A list or tuple `p` that nests like an array reaches the residual as an array.

    The residual also runs at trial points. A complex one has a dense and slower Jacobian.

    The points of a batch are solved together only if there are at most 16 unknowns, all points take
    the same branches, and no Newton step needs shortening. Otherwise they are solved one by one,
    which is slower.

    Examples
    --------
    >>> p = mt.variables(4.0, order=2)
    >>> u = mt.implicit(lambda u, p: u**2 - p, 1.0, p)  # the square root of p
    >>> u.coefficients.round(12).tolist()
    [2.0, 0.25, -0.015625]
    """
    require_function(residual, "residual")
    if solver is None:
        return solution(residual, u0, p, None)
    require_function(solver, "solver")

    def search(_: Residual, u0: Array, p: Any) -> Any:
        found = solver(u0, p)
        if isinstance(found, dict) and not found.get("success", True):
            raise ConvergenceError(f"The solver failed: {found.get('message')}")
        found = operand(found.get("x") if isinstance(found, dict) else found)
        is_plain = not isinstance(found, Numeric) and np.asarray(found).dtype.kind in "iufc"
        if not is_plain or np.size(found) != u0.size:
            raise InputError(
                f"solver must return plain numbers of shape {u0.shape}; got {found!r}. Values "
                "that carry derivatives must reach it through p."
            )
        if np.iscomplexobj(found) and not np.iscomplexobj(u0):
            raise InputError(f"solver returned the complex {found!r}. Give a complex u0.")
        return found

    return solution(residual, u0, p, search)


@overload
def sensitivities(
    objective: Callable[..., Any],
    residual: Callable[..., Any],
    u0: Any,
    p: NDArray[np.float64],
    *,
    method: str = "auto",
    solver: Callable[..., Any] | None = None,
) -> NDArray[np.float64]: ...
@overload
def sensitivities(
    objective: Callable[..., Any],
    residual: Callable[..., Any],
    u0: Any,
    p: Any,
    *,
    method: str = "auto",
    solver: Callable[..., Any] | None = None,
) -> Any: ...
def sensitivities(
    objective: Callable[..., Any],
    residual: Callable[..., Any],
    u0: Any,
    p: Any,
    *,
    method: str = "auto",
    solver: Callable[..., Any] | None = None,
) -> NDArray[Any] | Taylor | list[Any] | tuple[Any, ...] | dict[Any, Any]:
    """The total derivative of ``objective(u, p)`` by p, where ``residual(u, p) = 0``.

    Parameters
    ----------
    objective : callable
        ``objective(u, p)``, which returns a number or an array, of shape ``out``.
    residual : callable
        ``residual(u, p)``, which returns one number for each entry of u.
    u0 : array_like
        The first guess, which gives u its shape.
    p : number, array, Taylor, or list, tuple or dict of them
        The parameters to differentiate by.
    method : {"auto", "direct", "adjoint"}, optional
        ``"direct"`` takes one linear solve for each parameter, ``"adjoint"`` one for each output,
        and ``"auto"`` chooses by their numbers.
    solver : callable, optional
        ``solver(u0, p)``, which runs before Newton's method, as in `implicit`.

    Returns
    -------
    ndarray or Taylor, or list, tuple or dict of them
        Of shape ``(*out, *p.shape)``. If p is a dict, or has parts of different shapes, there is
        one such array for each part.

    Raises
    ------
    ConvergenceError
        If no solution is found, or the Jacobian at the solution is singular.

    Notes
    -----
    Where this call is itself differentiated, it may not follow `method`.

    Examples
    --------
    >>> def residual(u, p):
    ...     return p[0] * u - p[1]
    >>> mt.sensitivities(lambda u, p: u**2, residual, 1.0, [2.0, 6.0]).round(12).tolist()
    [-9.0, 3.0]
    """
    require_function(objective, "objective")
    if not isinstance(method, str) or method not in _MODES:
        raise InputError(f'method must be "auto", "direct" or "adjoint"; got {method!r}.')
    q, unpack = pack(p)
    if not len(q):
        raise InputError("p is empty, so there is nothing to differentiate by.")

    def total(q: Any) -> Any:
        return objective(implicit(residual, u0, unpack(q), solver=solver), unpack(q))

    if isinstance(q, np.ndarray | Taylor) and q.dtype == np.float64:
        with contextlib.suppress(*CANNOT_RECORD):
            return unpack(trace(total, q).jacobian(q, mode=_MODES[method]))
    return unpack(drivers.jacobian(total, q))
