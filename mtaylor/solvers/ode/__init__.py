"""An adaptive Taylor method for differential equations.

`paths` records the right-hand side, `freezing` fixes its branches, and `routes` keeps the paths met
so far. `expansions` gives the series in time along one path, from the kernel program that
`lowering` makes or from Taylor numbers. `stepper` strings series together under the rules of
`control` and `watchdog`, finds switches and `events` with `crossings`, and carries flow maps over
them with `surfaces`. `driver` is the public face.
"""

from mtaylor.solvers.ode.driver import solve_ivp

__all__ = ["TaylorSolver", "solve_ivp"]


def __getattr__(name: str) -> object:
    if name != "TaylorSolver":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from mtaylor.solvers.ode.scipy_method import TaylorSolver  # this one loads SciPy

    return TaylorSolver
