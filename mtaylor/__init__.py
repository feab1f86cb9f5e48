"""Multivariate truncated Taylor polynomials: exact mixed partials of plain NumPy code."""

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
