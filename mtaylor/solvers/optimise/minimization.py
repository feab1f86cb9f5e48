"""`minimize`: SciPy's optimisers with exact derivatives."""

import inspect
import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import optimize

from mtaylor.errors import InputError, MTaylorError
from mtaylor.solvers.common.arguments import merged_options, read_start, require_function
from mtaylor.solvers.optimise.constraints import listed, read_bounds
from mtaylor.solvers.optimise.curvature import descend, has_run_away
from mtaylor.solvers.optimise.optimality import examine
from mtaylor.solvers.optimise.problems import MAX_DENSE, MinimisationProblem, Point

_MAX_RUNS = 12
_FEASIBLE = 2e-4  # the loosest of SciPy's own tolerances for constraints
_NO_MINIMUM = -2  # the status where SciPy's verdict is overruled
_STALLED = "The method stalled where the objective still falls."
_AT_EDGE = (
    "The objective still falls at the edge of its domain, where the run has stopped. "
    "If the minimum lies on that edge, state the edge as bounds or constraints."
)


class _Optimiser(NamedTuple):
    order: int  # of the derivatives that it uses
    bounds: bool = False
    constraints: bool = False
    finite: bool = False  # it interpolates the objective, so an infinite value would derail it
    products: bool = False  # it can do with Hessian-vector products


_METHODS = {
    "nelder-mead": _Optimiser(0, bounds=True),
    "powell": _Optimiser(0, bounds=True, finite=True),
    "cobyla": _Optimiser(0, bounds=True, constraints=True, finite=True),
    "cobyqa": _Optimiser(0, bounds=True, constraints=True, finite=True),
    "cg": _Optimiser(1, finite=True),
    "bfgs": _Optimiser(1, finite=True),
    "l-bfgs-b": _Optimiser(1, bounds=True, finite=True),
    "tnc": _Optimiser(1, bounds=True, finite=True),
    "slsqp": _Optimiser(1, bounds=True, constraints=True),
    "newton-cg": _Optimiser(2, finite=True, products=True),
    "dogleg": _Optimiser(2),
    "trust-exact": _Optimiser(2),
    "trust-ncg": _Optimiser(2, products=True),
    "trust-krylov": _Optimiser(2, products=True),
    "trust-constr": _Optimiser(2, bounds=True, constraints=True, products=True),
}
_SECOND_CHOICE = {"slsqp": "trust-constr", "newton-cg": "trust-ncg"}  # where a default fails


def _choose(method: Any, n: int, bounded: bool, constrained: bool) -> str:
    if method is None:
        if constrained:
            return "slsqp" if n <= MAX_DENSE else "trust-constr"
        return "l-bfgs-b" if bounded else "trust-exact" if n <= MAX_DENSE else "newton-cg"
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise InputError(f"method must be None or one of {', '.join(_METHODS)}; got {method!r}.")
    for needed, what in ((bounded, "bounds"), (constrained, "constraints")):
        able = [name for name, traits in _METHODS.items() if getattr(traits, what)]
        if needed and method.lower() not in able:
            raise InputError(
                f"Method {method} would ignore the {what}. Use one of {', '.join(able)}."
            )
    return method.lower()


def _tight_options(method: str, start: Point) -> dict[str, Any]:
    """Exact derivatives allow smaller tolerances than SciPy's, which suit finite differences."""
    unit, size = min(1.0, abs(start.gradient).max()) or 1.0, max(1.0, abs(start.x).max())
    if method == "slsqp":
        return {"ftol": 1e-12 * unit, "maxiter": 1000}
    if method == "newton-cg":
        return {"xtol": 1e-12}
    if method == "l-bfgs-b":
        return {"ftol": 0.0, "gtol": 1e-9 * unit}
    if method == "trust-constr":  # its test of the gradient ignores the barrier
        return {"gtol": 1e-12 * unit, "xtol": 1e-10, "barrier_tol": 1e-10}
    return {"gtol": 1e-9 * unit, "max_trust_radius": 1e12 * size}


class _UserCallback:
    """Shows the user's callback points of x0's shape, in whichever form its signature asks for."""

    def __init__(self, callback: Any, shape: tuple[int, ...], problem: MinimisationProblem) -> None:
        require_function(callback, "callback")
        self._callback, self._shape, self._problem, self.stopped = callback, shape, problem, False
        try:
            self._signature = inspect.signature(callback)
        except ValueError:  # some built-in functions have none
            self._signature = inspect.signature(lambda x: None)

    def __call__(self, x: Any, state: Any = None) -> bool:
        shaped, self.stopped = np.array(x).reshape(self._shape), True
        if set(self._signature.parameters) == {"intermediate_result"}:
            known = state or {"fun": self._problem.value(x)}
            answer = self._callback(intermediate_result=optimize.OptimizeResult(known, x=shaped))
        elif state is not None and len(self._signature.parameters) > 1:
            answer = self._callback(shaped, state)
        else:
            answer = self._callback(shaped)
        self.stopped = state is not None and bool(answer)  # it stays true after StopIteration
        return self.stopped


class _Request(NamedTuple):
    tol: float | None
    callback: _UserCallback | None
    options: dict[str, Any]
    untuned: bool  # the user has set no tolerance
    tight: bool  # nor chosen a method


def _run(
    problem: MinimisationProblem, method: str, start: Point, request: _Request, options: Any
) -> Any:
    """One call of SciPy."""
    traits, given = _METHODS[method], {}
    problem.begin(start, traits.order > 0, traits.finite)
    if traits.order:
        given["jac"] = problem.gradient
    if traits.order == 2 and traits.products and len(start.x) > MAX_DENSE:
        given["hessp"] = problem.hessian_times  # type: ignore[assignment]
    elif traits.order == 2:
        given["hess"] = problem.hessian
    if method == "trust-exact" and np.lib.NumpyVersion(scipy.__version__) < "1.17.0":
        method = "trust-ncg"  # there the exact subproblem has no limit on its steps, and can hang
    if method == "tnc" and "maxiter" in options:  # it counts evaluations only
        options = dict(options)
        options.setdefault("maxfun", options.pop("maxiter"))
    try:
        return optimize.minimize(
            problem.value,
            start.x.copy(),
            method=method,
            bounds=problem.bounds,
            constraints=problem.scipy_constraints(method == "trust-constr"),
            tol=request.tol,
            callback=request.callback,
            options=options,
            **given,
        )
    except (ArithmeticError, ValueError, UnboundLocalError) as error:
        # SciPy raises these once steps underflow or derivatives overflow.
        started = problem.strayed or problem.best is not start
        if (
            not started
            or isinstance(error, MTaylorError)
            or (request.callback and request.callback.stopped)
        ):
            raise
        result = optimize.OptimizeResult(nit=0)
        _overrule(result, problem.best, f"The method broke down: {error}")
        return result


def _overrule(result: Any, point: Point, message: str) -> None:
    result.update(x=point.x, fun=point.value, success=False, status=_NO_MINIMUM, message=message)
    if "grad" in result or "jac" in result:
        result["grad" if "grad" in result else "jac"] = point.gradient


def _review(
    problem: MinimisationProblem, result: Any, first: Point, method: str, request: _Request
) -> Point | None:
    """Correct SciPy's verdict, and give the point from which another run would do better."""
    point = problem.look(result.x) or problem.look(result.x, slopes=False)
    if point is None:
        _overrule(result, problem.best, "The method ended outside the domain of the function.")
        return problem.look(problem.best.x)
    result.fun, violation = point.value, problem.violation(point)
    if violation > max(_FEASIBLE, request.tol or 0):
        if result.success:
            _overrule(result, point, "The method stopped at a point that breaks the constraints.")
        return None
    proven = method == "trust-constr" and result.status == 1
    as_asked = not (problem.strayed or request.untuned)
    if proven or as_asked or point.gradient is None or first.gradient is None:
        return None
    precise = problem.strayed and _METHODS[method].order
    gain = request.tol or (1e-12 if request.tight else 1e-7 if precise else 1e-4)
    finding = examine(problem, point, first, gain)
    if _was_cut_short(result, request):
        if finding.at_edge and not finding.better:
            result.message = f"{result.message} {_AT_EDGE}"
        return None
    settled = violation <= 1e-8 and (request.tight or problem.strayed)
    if finding.at_edge:
        _overrule(result, point, _AT_EDGE)
    elif finding.better:
        _overrule(result, point, _STALLED)
    elif finding.stationary and not result.success and settled:
        message = "Optimization terminated successfully: the point is stationary."
        result.update(success=True, status=0, message=message)
    return finding.better


def _confirm(problem: MinimisationProblem, result: Any, first: Point) -> Point | None:
    """Overrule a success that fails the test of second order, and give the point to go on from."""
    if (point := problem.look(result.x)) is None:
        return None
    lower = descend(problem, point, first)
    if lower.value < first.value and has_run_away(problem, lower):
        _overrule(result, lower, "The objective keeps falling as x grows: it seems unbounded.")
    elif lower is not point:
        _overrule(result, point, "The method stopped at a point that is not a minimum.")
        return lower
    return None


def _solve(problem: MinimisationProblem, method: str, request: _Request) -> Any:
    """Run SciPy, and again from a better point for as long as it stops too early."""
    start = first = problem.first_point(_METHODS[method].order > 0)
    counts = dict.fromkeys(("nit", "nfev", "njev", "nhev"), 0)
    if first is None or start is None:
        return optimize.OptimizeResult(
            counts,
            x=problem.start,
            fun=np.nan,
            success=False,
            status=_NO_MINIMUM,
            message="The objective, a constraint or one of their derivatives is not finite at x0. "
            "Start inside the domain of the functions.",
            method=method,
        )
    for run in range(_MAX_RUNS):
        options = (_tight_options(method, start) if request.tight else {}) | request.options
        if options.get("maxiter") is not None:
            options["maxiter"] -= counts["nit"]
        result = _run(problem, method, start, request, options)
        for name in counts:
            counts[name] += result.get(name, 0)
        result.update(counts)
        # SciPy gives no status where the bounds fix every variable.
        result.setdefault("status", 0 if result.success else _NO_MINIMUM)
        start = _review(problem, result, first, method, request)
        if request.tight and result.success:
            start = _confirm(problem, result, first)
        elif request.tight and start is not None and result.message == _STALLED:
            start = descend(problem, start, first, in_doubt=True)
        spent = counts["nit"] >= (request.options.get("maxiter") or np.inf)
        spent = spent or (run >= 2 and result.message == _AT_EDGE)
        if start is None or spent or (request.callback and request.callback.stopped):
            break
    result.method = method
    return result


def _was_cut_short(result: Any, request: _Request) -> bool:
    """SciPy's methods number their limits differently, but all name them."""
    limit = not result.success and re.search("max|limit", str(result.message), re.IGNORECASE)
    return bool(limit or (request.callback and request.callback.stopped))


def minimize(
    f: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    method: str | None = None,
    bounds: Any = None,
    constraints: Any = (),
    **options: Any,
) -> optimize.OptimizeResult:
    """Minimise a function by ``scipy.optimize.minimize``, with exact derivatives.

    The objective and each constraint are recorded once, or if they cannot be, run on Taylor numbers
    at each point. A trial step outside the domain of a function is shortened. A run that ends
    outside it, or against its edge, has ``success=False``.

    Parameters
    ----------
    f : callable
        The objective ``f(x, *args)``, which returns one real number.
    x0 : array_like
        The first guess, in plain real numbers. The objective and the constraints get x in this
        shape.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple counts as one argument.
    method : str, optional
        Any of SciPy's, by name, unless it would ignore the bounds or constraints. The default is
        trust-exact, L-BFGS-B with bounds, and SLSQP with constraints; above 200 variables,
        Newton-CG, L-BFGS-B and trust-constr.
    bounds : scipy.optimize.Bounds or sequence, optional
        A ``Bounds``, one ``(lower, upper)`` pair for each entry, or one pair for all. None is no
        limit.
    constraints : dict, NonlinearConstraint, LinearConstraint or list of them, optional
        In SciPy's forms. Their own ``jac`` and ``hess`` are not used.
    **options : optional
        SciPy's ``tol``, ``callback`` and ``options``, or bare options such as ``maxiter``. With
        neither a method nor a tolerance, the run goes on to nearly working precision.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x`` is the last point, shaped like `x0`, and ``fun`` is f there. ``success`` says whether
        the run converged, and ``method`` names the method. ``status`` is that method's own, or -2
        for a failure that mtaylor has found; ``message`` says which. ``nit``, ``nfev``, ``njev``
        and ``nhev`` count the steps, values, gradients and Hessians. The method may add other
        fields.

    Raises
    ------
    TypeError
        If `x0`, `args` or f carry derivatives. To differentiate a minimum, apply `implicit` to the
        gradient.

    Notes
    -----
    `x0` is first moved inside the bounds. A ``LinearConstraint`` acts on ``x.ravel()``.

    By default the run ends only where neither Newton's step nor a direction of negative curvature,
    along the active constraints, leads lower. That test can pass a point with no slope and no
    curvature, such as a large x for ``1 / x``. Above 200 variables it searches only 30 directions,
    and it is left out if the free variables times the active constraints exceed a million.

    At a kink, the slope of one side is used with no warning.

    With SciPy before 1.17, whose trust-exact can hang, trust-ncg runs in its place.

    The result is SciPy's `OptimizeResult`, so whether its pickle opens under another SciPy is up to
    SciPy. That includes the `hess_inv` of L-BFGS-B and the sparse matrices of trust-constr.

    Examples
    --------
    >>> result = mt.minimize(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1.0])
    >>> print(result.success, result.x.round(6).tolist())
    True [1.0, 1.0]
    """
    require_function(f, "f")
    x0, constraints = read_start(x0, "minimize"), listed(constraints)
    options, bounds = merged_options(options), read_bounds(bounds, x0.shape)
    tol, callback = options.pop("tol", None), options.pop("callback", None)
    for option, given in (("tol", tol), ("maxiter", options.get("maxiter"))):
        if given is not None and not (isinstance(given, numbers.Real) and float(given) >= 0):
            raise InputError(f"{option} must be a number, 0 or more; got {given!r}.")
    name = _choose(method, x0.size, bounds is not None, bool(constraints))
    untuned = tol is None and options.keys() <= {"maxiter", "disp"}
    with np.errstate(all="ignore"):
        is_sparse = name == "trust-constr" and x0.size > MAX_DENSE
        problem = MinimisationProblem(f, x0, args, bounds, constraints, is_sparse)
        callback = None if callback is None else _UserCallback(callback, x0.shape, problem)
        request = _Request(tol, callback, options, untuned, untuned and method is None)
        result = _solve(problem, name, request)
        failed = not (result.success or _was_cut_short(result, request))
        if failed and request.tight and name in _SECOND_CHOICE:
            second = _solve(problem, _SECOND_CHOICE[name], request)
            result = second if second.success else result
    result.x = np.reshape(result.x, x0.shape)[()]
    gradient = "grad" if "grad" in result else "jac"  # trust-constr's jac is the constraints'
    if np.size(result.get(gradient)) == x0.size and result.get(gradient) is not None:
        result[gradient] = np.reshape(result[gradient], x0.shape)[()]
    return result
