"""The NumPy and SciPy spelling of functions, primitives and decisions."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.rules.table import all_rules
from mtaylor.errors import UnsupportedError
from mtaylor.tracing.capture.guards import raises
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import REAL, Kind, Node
from mtaylor.tracing.source.helpers import wrapper


def unprintable(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"mt.source cannot write {what} as NumPy or SciPy code. Write that part with other "
        "functions, or use mt.trace, which replays it."
    )


def function_format(function: Any, helpers: dict[str, str]) -> str:
    """A format string that takes the arguments. It may add the helper that it calls."""
    name, source = function.__name__, getattr(function, "source", None)
    if source and (source.startswith(f"np.{name}(") or function not in all_rules()):
        return str(source)
    arguments = ", ".join(["{}"] * function.nin)
    if source:
        helpers[f"_{name}"] = wrapper(name, function.nin, source)
        return f"_{name}({arguments})"
    for prefix, module in (("np", np), ("scipy.special", sys.modules.get("scipy.special"))):
        if isinstance(function, np.ufunc) and inspect.unwrap(getattr(module, name, id)) is function:
            return f"{prefix}.{name}({arguments})"
    raise unprintable(f"the function {name!r}")


def _eigh(node: Node) -> str:
    """The triangle that is read decides the signs, and a lopsided matrix shows which it is."""
    upper = node.detail.value(np.array([[0.0, 1.0], [0.0, 0.0]]))[0].any()
    return 'np.linalg.eigh({}, "U")' if upper else "np.linalg.eigh({})"


def _separation(node: Node) -> str:
    """Singular values must also keep apart from zero."""
    with np.errstate(all="ignore"):
        with_zero = np.isnan(node.detail.value(np.array([0.0, 1.0]))[1][0])
    return f"_separation({{}}, {bool(with_zero)})"


def _mark_pivots(node: Node) -> str:
    (r,) = node.args
    if r.dtype is not REAL or r.kind is not Kind.PICK:
        raise unprintable("the derivative of a complex np.linalg.qr")
    return f"_mark_pivots({{}}, {r.args[0].args[0].shape[-2]})"


_PRIMITIVES: dict[str, str | Callable[[Node], str]] = {  # all take stacks of matrices
    "cholesky": "(np.linalg.cholesky({}),)",
    "cofactors": "(_cofactors({}),)",
    "det": "(np.linalg.det({}),)",
    "eigh": _eigh,
    "expm": "(_expm({}),)",
    "guard": "(_guard({}),)",
    "inv": "(np.linalg.inv({}),)",
    "mark_singular": "(_mark_singular({}),)",
    "qr": "np.linalg.qr({})",
    "qr_marks": _mark_pivots,
    "separation": _separation,
    "slogdet": "np.linalg.slogdet({})",
    "solve": "(np.linalg.solve({}),)",
    "solve_or_nan": "(_solve_or_nan({}),)",
    "svd": "np.linalg.svd({}, full_matrices=False)",
}


def primitive_format(node: Node) -> str:
    """A format string that takes the whole argument list of a CALL, and gives a tuple."""
    found = _PRIMITIVES.get(node.detail.name)
    if found is None:
        raise unprintable(f"the operation {node.detail.name!r}")
    return found if isinstance(found, str) else found(node)


class _Seen(NamedTuple):
    function: Any
    args: tuple[Any, ...]
    options: dict[str, Any]


class _Spy:
    """Stands in for an array, to see which NumPy function a decision calls."""

    dtype = REAL

    def __init__(self, position: int) -> None:
        self.position = position

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> _Seen:
        return _Seen(function, args, options)

    def astype(self, dtype: Any) -> _Seen:
        return _Seen(np.copy, (self,), {})


_ALONG_LAST = (np.argsort, np.argmax, np.argmin, np.nanargmax, np.nanargmin)
_KNOTS = {np.searchsorted: 0, np.digitize: 1}  # the argument that all points must share


def decision_format(node: Node) -> str | None:
    """A format string that takes the arguments of a STILL; None if the answer is the argument."""
    function, answer = node.detail
    if getattr(function, "func", None) is raises:
        raise unprintable(f"an error of {function.args[0].name!r} that the function catches")
    if function is np.asarray:  # it would not ask a spy
        return None
    try:
        seen = function(*map(_Spy, range(len(node.args))))
    except (TypeError, AttributeError, ValueError, IndexError):
        seen = None
    if isinstance(seen, _Seen):
        if seen.function is np.copy and np.array_equal(sample(node.args[0]), answer):
            return None
        if seen.function in _ALONG_LAST and seen.options in ({"axis": -1}, {"kind": "stable"}):
            option = "axis=-1" if "axis" in seen.options else 'kind="stable"'
            return f"np.{seen.function.__name__}({{0}}, {option})"
        if seen.function in _KNOTS:
            a, b, option = seen.args
            if node.args[seen.args[_KNOTS[seen.function]].position].kind is Kind.CONSTANT:
                side = '"left"' if option == "left" else '"right"'
                last = side if seen.function is np.searchsorted else bool(option)
                return f"np.{seen.function.__name__}({{{a.position}}}, {{{b.position}}}, {last})"
        raise unprintable(f"the decision that {seen.function.__name__} makes")
    raise unprintable("a decision on a matrix, as of its rank in matrix_rank, pinv or lstsq,")
