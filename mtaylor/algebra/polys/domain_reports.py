"""Finds and reports the entries of a result that have no expansion."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Data
from mtaylor.errors import report_domain
from mtaylor.kernel.ring import Ring


def locate(ring: Ring, where: NDArray[np.bool_]) -> tuple[tuple[int, ...], str]:
    """The first place that is true in (*shape, lanes), and words for it."""
    first = tuple(int(i) for i in np.argwhere(where)[0])
    text = f" at position {first[0] if len(first) == 2 else first[:-1]}" if len(first) > 1 else ""
    if ring.lanes is not None and ring.lanes.points is not None:
        text += f" for point {ring.lanes.points[first[-1]]} of the batch"
        others = int(where.sum()) - 1
    else:
        text += getattr(ring.lanes, "place", "")
        others = int(where.any(axis=-1).sum()) - 1
    return first, text + (f" (and {others} more)" if others else "")


def _kind(function: Any, arguments: Sequence[Any]) -> Literal["invalid", "divide", "over"]:
    """The kind of fault that NumPy sees in the value; "invalid" if it sees none."""
    seen: list[str] = []
    if not isinstance(function, np.ufunc) or not isinstance(arguments[-1], np.generic):
        return "divide" if function is np.divide and arguments[0] != 0 else "invalid"
    with np.errstate(all="call", under="ignore", call=lambda text, _: seen.append(text)):
        # Parameters are stored in the ring's type, but SciPy takes them as real numbers only.
        function(*(x if x.imag else x.real for x in arguments[:-1]), arguments[-1])
    return "over" if "overflow" in seen else "divide" if "divide by zero" in seen else "invalid"


def report_irregular(function: Any, ring: Ring, result: Data, operands: Sequence[Any]) -> None:
    """Report where `function` made coefficients that are not finite out of ones that are."""
    bad = ~storage.finite_entries(ring, result)
    if not bad.any():
        return
    for operand in operands:
        bad &= storage.finite_entries(ring, operand)
    if not bad.any():
        return
    first, place = locate(ring, bad)
    arguments = [np.broadcast_to(storage.values(ring, x), bad.shape)[first] for x in operands]
    kind = _kind(function, arguments)
    shown = f"{function.__name__}({', '.join(map(str, arguments))})"
    if kind == "over":
        report_domain(f"{shown} overflows{place}.", kind)
    elif function is np.divide and not any(arguments):
        report_domain(
            f"{shown} has no expansion{place}. If the singularity is removable, as in "
            "sin(x)/x, use mt.cancel(numerator, denominator)."
        )
    else:
        report_domain(
            f"{shown} has no finite expansion{place}: the coefficients that do not exist, or "
            "overflow, are NaN or infinite. Expand about a point inside the function's domain.",
            kind,
        )
