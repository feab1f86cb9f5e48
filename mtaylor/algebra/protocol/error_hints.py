"""Errors that name a way out, for faults that arise in SciPy's code or in a user's function.

The hint is added only inside a driver or a recording. Elsewhere SciPy may raise an error of its
own, and `fsolve` and `brentq` may do so anywhere.
"""

import inspect
import sys
import traceback
from collections.abc import Callable, Container, Iterable
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from mtaylor.algebra.protocol.foreign import refuse_masked
from mtaylor.algebra.protocol.scipy_shims import is_read_only_error, is_sparse, refuse_sparse
from mtaylor.algebra.rules.table import find_rule
from mtaylor.errors import InputError, InputTypeError, MTaylorError, UnsupportedError

_SPECIAL = "lambertw polygamma spherical_in spherical_jn spherical_kn spherical_yn"
_SOLVERS = (
    "cho_factor cho_solve lu_factor lu_solve solve_banded solve_circulant solve_toeplitz "
    "solve_triangular solveh_banded"
)
_MATRIX_FUNCTION = (
    "For a symmetric matrix, take w, v = np.linalg.eigh(a) and then (v * {}) @ v.T. For any other, "
    "give mt.implicit the equation that the result solves."
)
_INSTEAD = {
    **{f"scipy.special.{name}": f"Use mt.special.{name}." for name in _SPECIAL.split()},
    "scipy.linalg.expm": "Use mt.linalg.expm.",
    "scipy.linalg.sqrtm": _MATRIX_FUNCTION.format("np.sqrt(w)"),
    "scipy.linalg.logm": _MATRIX_FUNCTION.format("np.log(w)"),
    "scipy.linalg.fractional_matrix_power": _MATRIX_FUNCTION.format("w**t"),
    "scipy.linalg.block_diag": "Use np.block.",
    "scipy.linalg.pinvh": "Use np.linalg.pinv.",
    **{f"scipy.linalg.{name}": "Use np.linalg.solve." for name in _SOLVERS.split()},
    "scipy.special": "If mt.special has it, use that; otherwise give it a rule with mt.define.",
    "scipy.integrate.trapezoid": "Use np.trapezoid.",
    "scipy.interpolate": "Use np.interp, or np.polyval with the coefficients of one piece.",
    "scipy.integrate": "Use mt.solve_ivp, or a sum over fixed nodes.",
    "scipy.optimize": "For the derivatives of a solution, use mt.implicit.",
    "scipy.stats": "Write the formula with NumPy and scipy.special, such as ndtr for norm.cdf.",
}
_OTHERWISE = "Write it with supported functions, or with mt.define if it acts entry by entry."


supported_names: Callable[[], Container[str]] = tuple
"""The NumPy functions that take our numbers. `dispatch`, which imports this module, sets it."""


def _package(frame: FrameType) -> list[str]:
    return str(frame.f_globals.get("__name__")).split(".")


def _in_scipy(outwards: Iterable[FrameType]) -> list[FrameType]:
    """SciPy's frames, from the user's last call inwards."""
    found: list[FrameType] = []
    for frame in outwards:
        top = _package(frame)[0]
        if top not in ("scipy", "numpy", "mtaylor") or frame.f_code.co_name == "call_function":
            break
        if top == "scipy":
            found.insert(0, frame)
    return found


def _refusal(frames: list[FrameType]) -> UnsupportedError | None:
    """It names the first public function among the frames; decorators and methods are not."""
    calls = [(".".join(_package(frame)[:2]), frame.f_code.co_name) for frame in frames]
    package = next((home for home, _ in calls if "._" not in home), None)
    if package is None:
        return None
    for frame in frames:  # SCIPY_ARRAY_API=1 puts one wrapper in front of many ufuncs
        if _package(frame)[:3] == ["scipy", "special", "_support_alternative_backends"]:
            ufunc = getattr(frame.f_locals.get("self"), "func", None)
            if isinstance(ufunc, np.ufunc) and find_rule(ufunc):
                name = frame.f_locals["self"].name
                return UnsupportedError(
                    f"With SCIPY_ARRAY_API=1, scipy.special.{name} does not take mtaylor's "
                    f"numbers. Use mt.special.{name}."
                )
    public = getattr(sys.modules[package], "__all__", ())
    name = next((f"{home}.{f}" for home, f in calls if home == package and f in public), package)
    return UnsupportedError(
        f"{name} does not take mtaylor's numbers, and would drop their derivatives. "
        + (_INSTEAD.get(name) or _in_numpy(name) or _INSTEAD.get(package, _OTHERWISE))
    )


def _in_numpy(name: str) -> str | None:
    """The advice to use NumPy's function of the same name, if there is one that we support."""
    own = name.replace("scipy", "np", 1)
    return f"Use {own}." if own in supported_names() else None


def scipy_refusal() -> UnsupportedError | None:
    """The error that names the SciPy function which is running, if the user has called one."""
    return _refusal(_in_scipy(frame for frame, _ in traceback.walk_stack(sys._getframe())))


def refuse_array_api(number: Any) -> NoReturn:
    """``__array_namespace__``. With ``SCIPY_ARRAY_API=1``, SciPy asks for it before it fails."""
    caller = sys._getframe(1).f_back
    is_asked = caller is not None and caller.f_code.co_name == "array_namespace"
    raise (is_asked and scipy_refusal()) or AttributeError("__array_namespace__")


def _has_derivatives(x: Any) -> bool:
    if isinstance(x, np.ndarray):
        return x.dtype == object and any(map(_has_derivatives, x.flat))
    if type(x) in (list, tuple):
        return any(map(_has_derivatives, x))
    return hasattr(type(x), "_constant_part")


def _accepts(f: Callable[..., Any], count: int) -> bool:
    """Whether `f` can be called with so many arguments, as far as its signature tells."""
    try:
        inspect.signature(f).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a compiled function may have no signature
        pass
    return True


def explained(error: Exception, f: Callable[..., Any], count: int) -> Exception | None:
    """A clearer error for one that the user's `f` has raised, given `count` arguments."""
    if isinstance(error, MTaylorError):
        return None
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, TypeError) and len(frames) <= 1 and not _accepts(f, count):
        return InputTypeError(
            f"{error}. The function gets {count} here: all variables come in one array, and then "
            "args. For a function of separate numbers, pass lambda x: f(*x)."
        )
    masked = [frame for frame in frames if _package(frame)[:2] == ["numpy", "ma"]]
    if any(_has_derivatives(list(frame.f_locals.values())) for frame in masked):
        return refuse_masked()
    inside = _in_scipy(reversed(frames))
    if any(_has_derivatives(list(frame.f_locals.values())) for frame in inside):
        return _refusal(inside)
    matrices = [frame.f_locals.get("self") for frame in inside]
    if any(is_sparse(a) and _has_derivatives(getattr(a, "data", None)) for a in matrices):
        return refuse_sparse()  # the diagonal format takes a scalar factor in, and fails later
    if is_read_only_error(error):
        return InputError(
            f"{error}. If that array came from np.asarray(x), it cannot share the entries of x. "
            "Write np.asarray(x, like=x) to change x, or x.copy() to leave it."
        )
    return None
