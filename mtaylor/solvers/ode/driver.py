"""`solve_ivp`: reads the arguments, runs a stepper and gathers the result."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mtaylor.algebra.calls.parallel import progress_bar
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import Numeric, operand
from mtaylor.errors import InputError, InputTypeError, RecordedValue, UnsupportedError
from mtaylor.solvers.common.failures import ConvergenceError
from mtaylor.solvers.ode.control import Control, order_for, read_tolerance
from mtaylor.solvers.ode.events import read_events
from mtaylor.solvers.ode.frame import Wider, being_recorded, plain_values, require_supported, values
from mtaylor.solvers.ode.path_cache import Routes
from mtaylor.solvers.ode.paths import OdeProblem, unpack
from mtaylor.solvers.ode.solution import DenseSolution, Result, columns, interpolate
from mtaylor.solvers.ode.stepper import Stepper
from mtaylor.solvers.ode.watchdog import Failure

TOLERANCE = 1e-12

_SCIPY_OPTIONS = {"method", "first_step", "vectorized", "min_step"}
_SCIPY_OPTIONS |= {"jac", "jac_sparsity", "lband", "uband"}
_MESSAGES = (
    "The solver successfully reached the end of the integration interval.",
    "A termination event occurred.",
)


def _read_times(given: Any, name: str) -> Array:
    try:
        times = operand(given)
        if not isinstance(times, Numeric):
            return np.array(times).astype(
                float, casting="unsafe" if times.dtype == object else "same_kind"
            )
    except (TypeError, ValueError, AttributeError):
        raise InputTypeError(f"{name} must be a sequence of real numbers; got {given!r}.") from None
    raise UnsupportedError(
        f"{name} must hold plain numbers. For derivatives by a duration T, integrate "
        "T * f(T * s, y) over s from 0 to 1."
    )


def _read_span(t_span: Any, t_eval: Any) -> tuple[float, float, Array | None]:
    span = _read_times(t_span, "t_span")
    if span.shape != (2,) or not np.isfinite(span[0]) or np.isnan(span[1]):
        raise InputError(f"t_span must be (start, end), with a finite start; got {t_span!r}.")
    start, end = span.tolist()
    if t_eval is None:
        return start, end, None
    times = _read_times(t_eval, "t_eval")
    if times.ndim != 1 or not ((times >= span.min()) & (times <= span.max())).all():
        raise InputError(f"t_eval must be a flat sequence of times within t_span; got {t_eval!r}.")
    if (np.diff(times) * math.copysign(1, end - start) < 0).any():
        raise InputError("t_eval must be sorted in the direction of t_span.")
    return start, end, times


def _read_state(y0: Any) -> Any:
    try:
        y = operand(y0)
        if not isinstance(y, Numeric):
            y = np.asarray(y)
            y = np.array((y + 0.0).tolist()) if y.dtype == object else y + 0.0
    except (TypeError, ValueError):
        raise InputTypeError(f"y0 must be a flat sequence of numbers; got {y0!r}.") from None
    require_supported(y, "y0")
    if y.ndim != 1 or not y.size:
        raise InputError(f"y0 must have one axis and at least one entry; got shape {y.shape}.")
    return y


def _check_options(options: dict[str, Any]) -> None:
    for name in options:
        if name not in _SCIPY_OPTIONS:
            raise InputTypeError(
                f"mt.solve_ivp has no option {name!r}. It takes args, t_eval, dense_output, "
                "events, rtol, atol, max_step and progress."
            )
    given = [name for name, x in options.items() if x is not None and x is not False]
    if given:
        raise InputTypeError(
            f"mt.solve_ivp does not take SciPy's {', '.join(given)}: it has one method, chooses "
            "its own steps and calls f with one state. Leave that out, or call "
            "scipy.integrate.solve_ivp for another method."
        )


def start_stepper(
    f: Callable[..., Any],
    span: tuple[float, float],
    y0: Any,
    tolerances: tuple[Any, Any, Any],
    args: tuple[Any, ...] = (),
    events: Any = None,
    numbers: Sequence[Taylor] = (),
) -> Stepper:
    """`tolerances` is (rtol, atol, max_step). The frame will hold `numbers` too."""
    y, (rtol, atol, max_step) = _read_state(y0), tolerances
    rtol, atol = read_tolerance(rtol, "rtol", len(y)), read_tolerance(atol, "atol", len(y))
    if not isinstance(max_step, int | float | np.integer | np.floating) or not max_step > 0:
        raise InputError(f"max_step must be a positive number; got {max_step!r}.")
    problem = OdeProblem(f, args, read_events(events), y.dtype.kind == "c")
    if problem.is_complex:
        y, rtol, atol = np.concatenate([y.real, y.imag]), np.tile(rtol, 2), np.tile(atol, 2)
    x = np.r_[span[0], plain_values(y)]
    if not np.isfinite(x).all():
        raise InputError(f"y0 must be finite; got {unpack(x[1:], problem.is_complex)}.")
    parameters = [given for given in args if isinstance(given, Numeric)]
    for given in parameters:
        require_supported(given, "One of args")
    routes = Routes(problem, x, [y, *numbers, *(p.real for p in parameters)], order_for(rtol))
    frame = routes.frame
    state = np.concatenate([frame.dense(x[:1]), frame.dense(y)])
    return Stepper(routes, Control(rtol, atol, float(max_step), frame), state, span[1])


def _run(stepper: Stepper, t_eval: Array | None, dense: bool, progress: bool) -> Result:
    first, start, sign = stepper.x, stepper.t, math.copysign(1, stepper.end - stepper.t)
    done = 1 if t_eval is None else int(np.count_nonzero(t_eval == start))
    points, parts = [np.repeat(first[None], done, axis=0)], []
    shown, status, message = 0, 0, ""
    with progress_bar(100, "%", progress) as advance_bar:
        while not stepper.is_done:
            between = t_eval is not None and done < len(t_eval) and t_eval[done] != stepper.end
            try:
                steps = stepper.advance(keep=dense or between)
            except Failure as failure:
                stepper.frame.separate_points()
                if stepper.frame.is_hidden:
                    raise ConvergenceError(
                        f"mt.solve_ivp failed, so its result has no derivatives. {failure}"
                    ) from None
                status, message = -1, str(failure)
                break
            if dense:
                parts.append(steps)
            if t_eval is None:
                points.append(steps.ends)
            elif done < len(t_eval) and sign * t_eval[done] <= sign * stepper.t:
                reached = int(np.searchsorted(sign * t_eval, sign * stepper.t, "right"))
                at_end = np.repeat(stepper.x[None], 0 if between else reached - done, axis=0)
                points.append(interpolate(steps, t_eval[done:reached]) if between else at_end)
                done = reached
            percent = int(100 * ((stepper.t - start) / (stepper.end - start)))
            advance_bar(percent - shown)
            shown = percent
    is_complex, frame, events = stepper.routes.problem.is_complex, stepper.frame, stepper.events
    if status == 0:
        stepper.check_outputs(np.zeros(0) if t_eval is None else t_eval[:done])
    table = np.concatenate(points)
    t: Any = values(table[:, 0]).copy() if t_eval is None else t_eval[:done]
    if events.ended:
        status = 1
        if t_eval is None:  # nearby solutions end at other times
            table[-1] = stepper.last_event
            t = frame.wrap(table[:, 0]) if table[-1, 0, :, 1:].any() else t
    found = [np.array(x, first.dtype).reshape(-1, *first.shape) for x in events.found]
    return Result(
        message=message or _MESSAGES[status],
        success=status >= 0,
        status=status,
        t=t,
        y=columns(frame, is_complex, table),
        sol=DenseSolution(frame, is_complex, first, parts) if dense else None,
        t_events=[frame.wrap(x[:, 0]) for x in found] if found else None,
        y_events=[columns(frame, is_complex, x).T for x in found] if found else None,
        nfev=stepper.routes.calls,
        njev=0,
        nlu=0,
    )


def solve_ivp(
    f: Callable[..., Any],
    t_span: Any,
    y0: Any,
    *,
    args: Any = (),
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Any = None,
    rtol: ArrayLike = TOLERANCE,
    atol: ArrayLike = TOLERANCE,
    max_step: float = math.inf,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Solve ``y' = f(t, y, *args)`` from ``y(t_span[0]) = y0`` by an adaptive Taylor method.

    The arguments and the fields of the result are those of ``scipy.integrate.solve_ivp``. f and the
    events are recorded, once for each combination of branches that the solution meets. The method
    is explicit, so it is not for stiff problems.

    If `y0` is a `Taylor`, or f uses one, then ``y`` is a `Taylor` too: the flow map. The tolerances
    hold for each of its degrees. ``t_events`` and ``y_events`` expand the time and state at which
    nearby solutions meet each event. After a terminal event, and without `t_eval`, so do the last
    entries of ``t`` and ``y``.

    Parameters
    ----------
    f : callable
        ``f(t, y, *args)``, which returns the rate of each entry of y. It must be written with
        NumPy, and depend on its arguments alone.
    t_span : (float, float)
        The start and the end, in plain numbers. The end may come before the start, and with a
        terminal event it may be infinite.
    y0 : array_like or Taylor
        The state at the start, real or complex, with one axis.
    args : tuple or list, optional
        Further arguments of f and of the events. Anything else counts as one argument.
    t_eval : array_like, optional
        The times at which to give the solution, within `t_span` and sorted in its direction. By
        default they are the start and the end of each step.
    dense_output : bool, optional
        Whether the result is to have ``sol``, the solution at any time.
    events : callable or list of callables, optional
        Functions ``event(t, y, *args)`` whose changes of sign are to be found. Each may have
        SciPy's attributes ``terminal`` and ``direction``.
    rtol, atol : float or array_like, optional
        The error of each step is kept near ``atol + rtol * abs(y)``. Each is one number, or one for
        each entry of `y0`. The order of the method follows from `rtol`.
    max_step : float, optional
        The longest step allowed.
    progress : bool, optional
        Whether to show a progress bar.
    **options : optional
        SciPy's other options, such as ``method``, are refused unless they are None or False.

    Returns
    -------
    Result
        A dict whose keys are attributes too. ``t`` holds the times, and ``y`` the states, of shape
        ``(len(y0), len(t))``. With `dense_output`, ``sol(t)`` is y at any times from ``sol.t_min``
        to ``sol.t_max``, and ``sol.ts`` holds the ends of the steps. ``t_events`` and ``y_events``
        list the times and states of each event, or are None without events.

        ``status`` is 0 at the end of the span, 1 after a terminal event, and -1 after a failure,
        which gives ``success=False``, the solution so far and the cause in ``message``. ``nfev``
        counts the recordings of f, and ``njev`` and ``nlu`` are 0.

    Raises
    ------
    ConvergenceError
        On a failure inside a driver such as `gradient`, whose caller cannot see ``success``.

    Warns
    -----
    BranchWarning
        If a flow map grazes a switch of f or meets two at once, or if the start, the end or a point
        of `t_eval` lies on one.

    Notes
    -----
    The solver is much slower with complex states, batches, the directional method or no compiled
    kernel, and if f uses ``np.linalg.solve``, `define` or one of many special functions. A batch
    with branches or events runs point by point. A step with a switch or an event costs as much as
    hundreds of others.

    Most pulses in f are found. One that is flat to rounding at both ends of a step may be missed if
    it is made by arithmetic alone, or by a defined function far from the argument 0. Set `max_step`
    below its width.

    An event function that a branch sets to 0 and leaves there gives one event. If the time of a
    switch depends on the variables, the flow map has two sides at that very time. ``sol`` and the
    steps in ``y`` give one of them, with no warning.

    The run is given up when about 1e9 steps remain, or after about 1e7 steps of an infinite span.
    For costly steps, such as those of a flow map, that comes up to 100 times sooner.

    Examples
    --------
    >>> result = mt.solve_ivp(lambda t, y: -y, (0, 2), [1.0], t_eval=[1, 2])
    >>> result.y.round(6).tolist()
    [[0.367879, 0.135335]]

    With a Taylor number for the rate, the solution is a polynomial in its offset.

    >>> k = mt.variables(0.0, order=2)
    >>> end = mt.solve_ivp(lambda t, y: -k * y, (0, 2), [1.0]).y[0, -1]
    >>> end.coefficients.round(9).tolist()
    [1.0, -2.0, 2.0]
    """
    _check_options(options)
    start, end, times = _read_span(t_span, t_eval)
    args = () if args is None else tuple(args) if isinstance(args, tuple | list) else (args,)
    numbers: Sequence[Taylor] = ()
    with np.errstate(all="ignore"):
        while True:
            try:
                tolerances = rtol, atol, max_step
                stepper = start_stepper(f, (start, end), y0, tolerances, args, events, numbers)
                return _run(stepper, times, bool(dense_output), progress)
            except RecordedValue:
                raise being_recorded("A number in the right-hand side") from None
            except Wider as wider:
                if len(wider.numbers) > 1000:
                    raise UnsupportedError(
                        "The right-hand side makes new variables each time it is called."
                    ) from None
                numbers = wider.numbers
