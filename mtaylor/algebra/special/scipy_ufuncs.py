"""`scipy.special` with its functions as bare ufuncs, whatever SciPy's settings are.

With ``SCIPY_ARRAY_API=1`` in the environment, SciPy puts a Python function in front of many of its
ufuncs. That function refuses mtaylor's numbers, and is not the object that NumPy's protocol hands
us. So the rules, and `mtaylor.special`, use the ufunc behind it.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.special


def bare(function: Any) -> Any:
    """The ufunc that `function` wraps, or else `function` itself."""
    inner = getattr(function, "__wrapped__", None)
    return inner if isinstance(inner, np.ufunc) else function


sp: Any = SimpleNamespace(**{name: bare(x) for name, x in vars(scipy.special).items()})
