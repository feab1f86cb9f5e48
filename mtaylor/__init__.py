"""Multivariate truncated Taylor polynomials: exact mixed partials of plain NumPy code."""

import importlib as _importlib

from mtaylor.algebra.seeding import variables
from mtaylor.algebra.taylor import Taylor, allclose
from mtaylor.algebra.taylor import _restore_taylor as _restore_taylor  # named by pickles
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

__version__ = "0.1.0"

__all__ = [
    "BranchWarning",
    "DomainError",
    "DomainWarning",
    "MTaylorError",
    "OrderError",
    "SizeError",
    "Space",
    "Taylor",
    "allclose",
    "derivative",
    "expand",
    "gradient",
    "hessian",
    "jacobian",
    "set_memory_limit",
    "set_num_threads",
    "show_config",
    "variables",
]

# The rest loads on first use, to keep start-up short.
_SUBMODULES = ("directional", "io", "linalg", "plot", "special")
_HOMES = {
    "cancel": "algebra.cancellation",
    "check": "checks",
    "checkpoint_loop": "tracing.checkpointing",
    "complex_step": "checks",
    "compose": "algebra.maps.composition",
    "define": "algebra.definition",
    "finite_difference": "checks",
    "fixed_point": "solvers.fixed_points",
    "implicit": "solvers.implicit_functions",
    "invert": "algebra.maps.inversion",
    "load": "io.files",
    "minimize": "solvers.minimization",
    "moments": "algebra.maps.statistics",
    "root": "solvers.roots",
    "save": "io.files",
    "sensitivities": "solvers.implicit_functions",
    "solve_ivp": "solvers.ode",
    "source": "tracing.source_text",
    "TaylorSolver": "solvers.ode",
    "trace": "tracing.recording",
}


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _importlib.import_module(f"mtaylor.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'mtaylor' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"mtaylor.{_HOMES[name]}"), name)
    return globals()[name]
