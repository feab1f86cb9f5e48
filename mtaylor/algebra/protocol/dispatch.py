"""The registries behind NumPy's protocols. They name no particular function.

Implementations live in ``arrays/`` and ``linalg/``, and register as they are imported. They use
only NumPy calls and the primitives of `Numeric`, so one implementation serves every number type.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mtaylor.algebra import providers
from mtaylor.algebra.protocol import error_hints
from mtaylor.errors import UnsupportedError

F = TypeVar("F", bound=Callable[..., Any])

_FUNCTIONS: dict[Any, Callable[..., Any]] = {}
_CREATORS: dict[Any, Callable[..., Any]] = {}
_EIGENPROBLEM = "Use np.linalg.{} for a symmetric matrix and mt.implicit for any other"
_INSTEAD = {
    "numpy.linalg.eig": _EIGENPROBLEM.format("eigh"),
    "numpy.linalg.eigvals": _EIGENPROBLEM.format("eigvalsh"),
    "numpy.roots": "Solve np.polyval(p, u) = 0 for each root with mt.implicit",
}
_loaded: set[Any] = set()  # the keys that `find` has imported all it needs for


def implements(*keys: Any, like: bool = False) -> Callable[[F], F]:
    """Register an implementation, with NumPy's signature, under each key.

    A key is an array function, a ufunc, (ufunc, method) or a ufunc method's name for all ufuncs;
    under a name the implementation gets the ufunc first. With `like`, the key takes ``like=``
    and the implementation gets that argument first.
    """

    def register(implementation: F) -> F:
        (_CREATORS if like else _FUNCTIONS).update(dict.fromkeys(keys, implementation))
        return implementation

    return register


def _load(key: Any) -> None:
    """Import modules until one has registered `key`; all of them if none does."""
    for _ in providers.each("array functions"):
        if implementation := _FUNCTIONS.get(key) or _CREATORS.get(key):
            # Another thread may be half way through its module; this waits for it.
            importlib.import_module(getattr(implementation, "__module__", None) or __name__)
            break
    _loaded.add(key)


def find(key: Any, like: Any = None) -> Callable[..., Any] | None:
    """The implementation under `key`, if there is one."""
    if key not in _loaded:
        _load(key)
    return functools.partial(_CREATORS[key], like) if key in _CREATORS else _FUNCTIONS.get(key)


def _name(key: Any) -> str:
    if isinstance(key, str):
        return f"np.ufunc.{key}"
    if isinstance(key, tuple):
        return f"{_name(key[0])}.{key[1]}"
    home = "numpy" if getattr(np, key.__name__, None) is key else "scipy.special"
    module = getattr(key, "__module__", None) or home  # a ufunc may have none
    return f"{module.replace('numpy', 'np', 1)}.{key.__name__}"


def registered() -> dict[str, Any]:
    """Every key, by its name as users write it, such as "np.fft.rfft", in alphabetical order.

    The ufuncs of the rule table and the comparisons need no implementation, and are not here.
    """
    _load(None)
    return {_name(key): key for key in sorted([*_FUNCTIONS, *_CREATORS], key=_name)}


error_hints.supported_names = registered


def unsupported(name: str) -> UnsupportedError:
    """The error for a function that has no rule."""
    advice = _INSTEAD.get(name, "Write it with supported functions")
    if name not in _INSTEAD:
        advice += ", give it a rule with mt.define if it acts entry by entry"
    return error_hints.scipy_refusal() or UnsupportedError(
        f"{name} is not supported for mtaylor's numbers. {advice}, or pass t.value if its "
        "derivatives do not matter."
    )


def refuse_options(name: str, **options: Any) -> None:
    """Raise for each option that is given although it is not implemented."""
    for option, value in options.items():
        if value is not None:
            raise unsupported(f"{name} with {option}=")
