"""`root`: Newton's method with exact Jacobians."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import InputError, RecordedValue
from mtaylor.solvers.common.arguments import (
    flat_residual,
    merged_options,
    no_derivatives,
    read_start,
    require_float64,
    require_function,
)
from mtaylor.solvers.common.failures import CANNOT_RECORD
from mtaylor.solvers.common.newton import CONVERGED, MAX_ITERATIONS, TOLERANCE, Newton
from mtaylor.solvers.equations.systems import (
    DirectSystem,
    EquationSystem,
    RecordedSystem,
    WiderType,
)
from mtaylor.space.limits import whole_number

_NO_PARAMETERS = np.zeros(0)


def _read_options(given: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    options = {name: x for name, x in merged_options(given).items() if x is not None}
    if unknown := sorted(options.keys() - {"tol", "maxiter", "callback"}):
        raise InputError(f"mt.root has the options tol, maxiter and callback; got {unknown[0]}.")
    tol, callback = options.get("tol", TOLERANCE), options.get("callback")
    if not isinstance(tol, numbers.Real) or not 0 <= float(tol) < 1:
        raise InputError(f"tol is relative, so it must be from 0 up to 1; got {tol!r}.")
    if callback is not None:
        require_function(callback, "callback")
        options["callback"] = lambda x, r: callback(*(a.reshape(shape).copy()[()] for a in (x, r)))
    return options | {"maxiter": whole_number(options.get("maxiter", MAX_ITERATIONS), "maxiter")}


def _run(system: EquationSystem, x0: Array, options: dict[str, Any]) -> Any:
    result = OptimizeResult(nfev=0, njev=0)

    def residual(x: Array) -> Array:
        result.nfev += 1
        found = system.value(x, _NO_PARAMETERS)
        if system.outside is not None:
            raise no_derivatives("root")
        return found

    def jacobian(x: Array) -> Any:
        result.njev += 1
        return system.jacobian(x, _NO_PARAMETERS)

    newton = Newton(residual, jacobian, **options)
    x, r, status, message = newton.run(x0.ravel())
    result.update(x=x.reshape(x0.shape)[()], fun=r.reshape(x0.shape)[()], nit=newton.steps)
    result.update(success=status == CONVERGED, status=status, message=message)
    return result


def root(f: Callable[..., Any], x0: Any, *, args: Any = (), **options: Any) -> OptimizeResult:
    """Find a root of a function by Newton's method, with a line search and exact Jacobians.

    Large Jacobians are sparse. To differentiate a root by parameters, use `implicit`.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, which returns one number for each entry of `x0`.
    x0 : array_like
        The first guess, in plain real numbers. f gets x in this shape.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple counts as one argument.
    **options : optional
        ``tol`` (1e-14) is the relative step at which each entry counts as converged, ``maxiter``
        (200) limits the steps, and ``callback(x, f)`` is called after each step. As in SciPy, they
        may also come in a dict ``options``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x`` is the last point and ``fun`` is f there, both shaped like `x0`. ``success`` says
        whether it is a root, and ``message`` why the run ended. ``status`` is 0 for success, 1 at
        the iteration limit, 2 for a singular Jacobian, 3 where no step helps, and 4 where f is not
        finite at `x0`. ``nit``, ``nfev`` and ``njev`` count the steps, values and Jacobians.

    Raises
    ------
    TypeError
        If `x0`, `args` or f carry derivatives, which the result would drop.

    Notes
    -----
    It fails where the residual has underflowed to zero all around, as ``np.exp(-x * x)`` has at 50.

    The result is SciPy's `OptimizeResult`, so whether its pickle opens under another SciPy is up to
    SciPy.

    Examples
    --------
    >>> result = mt.root(lambda x: [x[0] ** 2 + x[1] ** 2 - 25, x[1] - x[0] - 1], [1.0, 1.0])
    >>> result.success, result.x.round(12).tolist()
    (True, [3.0, 4.0])
    """
    require_function(f, "f")
    x0 = read_start(x0, "root")
    options = _read_options(options, x0.shape)

    def equations(x: Any, _: Any) -> Any:
        return flat_residual(f, x, x0.shape, args)

    system: EquationSystem
    try:
        system = RecordedSystem(equations, x0.ravel(), _NO_PARAMETERS)
    except CANNOT_RECORD:
        system = DirectSystem(equations)
    try:
        return _run(system, x0, options)
    except RecordedValue:
        raise no_derivatives("root") from None
    except WiderType as wider:
        require_float64(np.zeros((), wider.args[0]), "The result of f")
        raise
