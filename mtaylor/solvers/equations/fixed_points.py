"""`fixed_point`: the limit of an iteration, with converged derivatives of every degree.

Derivatives that are carried through an iteration converge later than its values. With a
preconditioner, `recurrence` iterates them until they have. Without one, and in a recording, only
the values are iterated: degree k of the iteration is linear, u_k ← u_k - P (J u_k + known terms),
and its limit is found directly from the factors of J.
"""

from collections.abc import Callable
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from mtaylor.algebra.calls.user_calls import call_function
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import read_point
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import Numeric, operand
from mtaylor.errors import InputError
from mtaylor.solvers.common.arguments import require_function
from mtaylor.solvers.common.failures import ConvergenceError
from mtaylor.solvers.common.newton import Residual
from mtaylor.solvers.equations.implicit_functions import solution
from mtaylor.solvers.equations.recurrence import Recurrence, Scaling
from mtaylor.solvers.equations.systems import Equations
from mtaylor.space.limits import whole_number

_CLOSE = 1e-6  # from here Newton's method finishes in a few steps
_PATIENCE = 50  # iterations in which small entries may still settle after the large ones have


def _scaling(matrix: Any, n: int) -> Scaling:
    matrix = matrix if hasattr(matrix, "shape") else operand(matrix)
    shape = np.shape(matrix)
    is_plain = not isinstance(matrix, Numeric) and getattr(matrix, "dtype", None) != np.object_
    if not is_plain or shape not in ((), (n,), (n, n)):
        raise InputError(
            f"preconditioner must return a plain number, a diagonal of shape ({n},) or a matrix of "
            f"shape ({n}, {n}); got {matrix!r}. Derivatives must reach it through p."
        )
    if len(shape) == 2:
        return lambda r: np.asarray(matrix @ r).reshape(r.shape)
    return lambda r: (matrix * r.T).T


def _iterate(residual: Residual, u0: Array, p: Any, preconditioner: Any, maxiter: int) -> Array:
    """Iterate until each entry has settled, by its own size or by its own earlier moves."""
    u, largest, waited = np.ravel(u0), np.zeros(u0.size), 0
    for count in range(maxiter + 1):
        change = residual(u)
        if preconditioner is not None and change.any():
            change = _scaling(preconditioner(u.reshape(u0.shape).copy()[()], p), len(u))(change)
        size = abs(change)
        if not np.isfinite(size).all():
            raise ConvergenceError(
                f"The iteration diverged or left its domain after {count} steps. Give a better u0 "
                "or a preconditioner, or solve u - step(u, p) = 0 with mt.implicit."
            )
        largest, u = np.maximum(largest, size), u - change
        waited += size.max() <= 1e-13 * abs(u).max()
        # A short step may only be a slow start, and an entry that tends to 0 has no size.
        slowed = size <= np.maximum(1e-2 * largest, 1e-13 * abs(u))
        close = size <= _CLOSE * np.maximum(abs(u), 1e-4 * largest)
        if waited > _PATIENCE or (slowed & close).all():
            return u
    raise ConvergenceError(
        f"The iteration did not converge in {maxiter} steps; the last changed u by "
        f"{size.max():.3g}. Raise maxiter, or solve u - step(u, p) = 0 with mt.implicit."
    )


@overload
def fixed_point(
    step: Callable[..., Any],
    u0: Any,
    p: Taylor,
    *,
    preconditioner: Callable[..., Any] | None = None,
    maxiter: int = 10_000,
) -> Taylor: ...
@overload
def fixed_point(
    step: Callable[..., Any],
    u0: Any,
    p: Any,
    *,
    preconditioner: Callable[..., Any] | None = None,
    maxiter: int = 10_000,
) -> Any: ...
def fixed_point(
    step: Callable[..., Any],
    u0: Any,
    p: Any,
    *,
    preconditioner: Callable[..., Any] | None = None,
    maxiter: int = 10_000,
) -> NDArray[Any] | Taylor:
    """Iterate ``u = step(u, p)`` to its limit, with the derivatives of that limit.

    Parameters
    ----------
    step : callable
        ``step(u, p)``, which returns the next u, in the same shape.
    u0 : array_like
        Where the iteration starts, which gives u its shape.
    p : number, array, Taylor, or list, tuple or dict of them
        The parameters. Where they carry derivatives so does u, as in `implicit`, and every degree
        is that of the limit.
    preconditioner : callable, optional
        With it the iteration is ``u + P @ (step(u, p) - u)``, where ``P = preconditioner(u, p)`` is
        a number, a diagonal, a matrix or a ``LinearOperator``. It is called on floats only, and is
        never differentiated. Outside recordings no Jacobian is formed then: the iteration runs on
        the Taylor coefficients until every degree has converged.
    maxiter : int, optional
        The most steps that the values, or the derivatives, may take.

    Returns
    -------
    ndarray or Taylor
        The fixed point u, shaped like `u0`. With no axes and no derivatives it is a number.

    Raises
    ------
    ConvergenceError
        If the values or the derivatives diverge, or if either need more than `maxiter` steps.

    Notes
    -----
    With a preconditioner, `step` is called at every iteration, and the points of a batch are solved
    one by one.

    A preconditioned iteration that converges slowly loses digits: if each step shrinks the error by
    the factor ρ, rounding errors grow by 1 / (1 − ρ).

    If the unknowns differ much in size, rounding in the large ones can keep a coefficient of a
    small one from settling. Its error is then relative to the largest coefficient of the same term
    among all unknowns, so scale the unknowns alike. A coefficient also counts as converged once its
    change is 1e-32 of its largest change so far.

    Examples
    --------
    >>> p = mt.variables(0.5, order=2)
    >>> u = mt.fixed_point(lambda u, p: 1 + p * u, 0.0, p)  # 1 / (1 - p)
    >>> u.coefficients.round(10).tolist()
    [2.0, 4.0, 8.0]
    """
    require_function(step, "step")
    if preconditioner is not None:
        require_function(preconditioner, "preconditioner")
    maxiter = whole_number(maxiter, "maxiter")

    def residual(u: Any, p: Any) -> Any:
        new = call_function(step, u.copy(), (p,))
        if np.shape(new) != u.shape and (u.size, np.size(new)) != (1, 1):
            raise InputError(f"step must return the shape of u0, {u.shape}; got {np.shape(new)}.")
        return u - new

    def search(on_floats: Residual, u0: Array, p: Any) -> Array:
        with np.errstate(all="ignore"):
            return _iterate(on_floats, u0, p, preconditioner, maxiter)

    if preconditioner is None:
        return solution(residual, u0, p, search)

    def iterate(equations: Equations, start: Any, q: Any, unpack: Callable[[Any], Any]) -> Any:
        shape = read_point(u0).shape

        def precondition(u: Array, q: Array) -> Scaling:
            return _scaling(preconditioner(u.reshape(shape).copy()[()], unpack(q.copy())), len(u))

        return Recurrence(equations, precondition, maxiter).solve(start, q)

    return solution(residual, u0, p, search, iterate)
