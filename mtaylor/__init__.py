"""Multivariate truncated Taylor polynomials: exact mixed partials of plain NumPy code."""

import importlib as _importlib
import typing as _typing

from mtaylor import former_places as _former_places  # noqa: F401 (for pickles)
from mtaylor.algebra.number.taylor import Taylor, allclose
from mtaylor.algebra.number.taylor import _restore_taylor as _restore_taylor  # named by pickles
from mtaylor.algebra.number.variables import variables
from mtaylor.drivers import derivative, expand, gradient, hessian, jacobian
from mtaylor.errors import (
    BranchWarning,
    DomainError,
    DomainWarning,
    MTaylorError,
    OrderError,
    SizeError,
)
from mtaylor.kernel.config import set_memory_limit, set_num_threads, show_config
from mtaylor.space.space import Space
from mtaylor.space.space import _restore_space as _restore_space  # named by pickles

if _typing.TYPE_CHECKING:
    from mtaylor import directional, io, linalg, plot, special
    from mtaylor.algebra.custom.cancellation import cancel
    from mtaylor.algebra.custom.definition import define
    from mtaylor.algebra.maps.composition import compose
    from mtaylor.algebra.maps.inversion import invert
    from mtaylor.algebra.maps.statistics import moments
    from mtaylor.checks import check, complex_step, finite_difference
    from mtaylor.io.files import load, save
    from mtaylor.solvers.common.failures import ConvergenceError
    from mtaylor.solvers.equations.fixed_points import fixed_point
    from mtaylor.solvers.equations.implicit_functions import implicit, sensitivities
    from mtaylor.solvers.equations.roots import root
    from mtaylor.solvers.ode.driver import solve_ivp
    from mtaylor.solvers.ode.scipy_method import TaylorSolver
    from mtaylor.solvers.optimise.minimization import minimize
    from mtaylor.tracing.checkpoint.checkpointing import checkpoint_loop
    from mtaylor.tracing.recordings.recording import Recording, trace
    from mtaylor.tracing.source.source_text import source

__version__ = "0.1.0"

__all__ = [
    "BranchWarning",
    "ConvergenceError",
    "DomainError",
    "DomainWarning",
    "MTaylorError",
    "OrderError",
    "Recording",
    "SizeError",
    "Space",
    "Taylor",
    "TaylorSolver",
    "allclose",
    "cancel",
    "check",
    "checkpoint_loop",
    "complex_step",
    "compose",
    "define",
    "derivative",
    "directional",
    "expand",
    "finite_difference",
    "fixed_point",
    "gradient",
    "hessian",
    "implicit",
    "invert",
    "io",
    "jacobian",
    "linalg",
    "load",
    "minimize",
    "moments",
    "plot",
    "root",
    "save",
    "sensitivities",
    "set_memory_limit",
    "set_num_threads",
    "show_config",
    "solve_ivp",
    "source",
    "special",
    "trace",
    "variables",
]

# These load on first use, to keep start-up short.
_SUBMODULES = ("directional", "io", "linalg", "plot", "special")
_HOMES = {
    "ConvergenceError": "solvers.common.failures",
    "Recording": "tracing.recordings.recording",
    "TaylorSolver": "solvers.ode.scipy_method",
    "cancel": "algebra.custom.cancellation",
    "check": "checks",
    "checkpoint_loop": "tracing.checkpoint.checkpointing",
    "complex_step": "checks",
    "compose": "algebra.maps.composition",
    "define": "algebra.custom.definition",
    "finite_difference": "checks",
    "fixed_point": "solvers.equations.fixed_points",
    "implicit": "solvers.equations.implicit_functions",
    "invert": "algebra.maps.inversion",
    "load": "io.files",
    "minimize": "solvers.optimise.minimization",
    "moments": "algebra.maps.statistics",
    "root": "solvers.equations.roots",
    "save": "io.files",
    "sensitivities": "solvers.equations.implicit_functions",
    "solve_ivp": "solvers.ode.driver",
    "source": "tracing.source.source_text",
    "trace": "tracing.recordings.recording",
    # Pickles name these.
    "_restore_defined": "algebra.custom.definition",
    "_restore_dense_output": "solvers.ode.solution",
    "_restore_moments": "algebra.maps.statistics",
    "_restore_ode_result": "solvers.ode.solution",
    "_restore_recording": "tracing.recordings.recording",
    "_restore_step": "solvers.ode.scipy_method",
    "_restore_report": "checks.report",
}


def _publish(name: str, found: object) -> object:
    """Pickles are to name a function by its public place."""
    if not isinstance(found, type):
        found.__module__ = __name__
    globals()[name] = found
    return found


for _name in globals().keys() & __all__:
    _publish(_name, globals()[_name])


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not _typing.TYPE_CHECKING:  # so that a type checker still finds a misspelt name

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return _importlib.import_module(f"mtaylor.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'mtaylor' has no attribute {name!r}")
        return _publish(name, getattr(_importlib.import_module(f"mtaylor.{_HOMES[name]}"), name))
