"""Short steps by Heun's method from points that have no series, such as sqrt(t) at 0."""

import math

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.solvers.ode.control import Control, shortest_step
from mtaylor.solvers.ode.frame import values
from mtaylor.solvers.ode.path_cache import Routes
from mtaylor.solvers.ode.watchdog import Failure


def stuck(x: Array) -> Failure:
    return Failure(
        f"No step is possible at t = {values(x)[0]:.15g}, where the largest entry of y is "
        f"{abs(values(x[1:])).max():.3g}. The solution blows up there, the right-hand side or "
        "an event is singular, or the steps are lost in the rounding of t."
    )


def nudge(routes: Routes, control: Control, x: Array, target: float) -> tuple[Array, float]:
    """The series of x = (t, *y) and the events, in units of the step, and where that ends.

    It goes towards `target` as far as is well within the tolerance.
    """
    t, count, first = float(values(x)[0]), len(x), routes.at(values(x))
    if not np.isfinite(first.path.slope_at(values(x))).all():
        first = routes.record(values(x))  # f may treat a pole apart, which no switch shows nearby
    rows = slice(first.path.events.stop)
    start = first.series(x, 1.0, 1)[:, rows]
    if not np.isfinite(values(start[1, :count])).all():
        raise Failure(f"The right-hand side is not finite at t = {t:.15g}.")
    if not np.isfinite(start[1, :count]).all():
        raise Failure(f"The right-hand side has no expansion in the variables at t = {t:.15g}.")
    if not np.isfinite(values(start[0])).all():
        raise Failure(f"An event function is not finite at t = {t:.15g}.")
    series = np.zeros((control.order + 1, *start.shape[1:]), x.dtype)
    while True:
        span = target - t
        euler = x + span * start[1, :count]
        if np.isfinite(euler).all():
            end = routes.at(values(euler)).series(euler, 1.0, 1)[:, rows]
            series[0], series[1] = start[0], end[0] - start[0]
            series[1, :count] = start[1, :count] * span
            series[2, :count] = (end[1, :count] - start[1, :count]) * span / 2
            error = routes.frame.by_degree(series[2, 1:count])
            if (error <= control.state_tolerance(x) / 16).all() and np.isfinite(series).all():
                return series, target
        target = t + span / 4
        if not shortest_step(t) < abs(target - t) < math.inf:
            raise stuck(x)
