"""Finds and reports the entries of a result that have no expansion."""

import math
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mtaylor.algebra.polys import lane_splits, storage
from mtaylor.algebra.polys.storage import Data
from mtaylor.errors import collected, report_domain, warn
from mtaylor.kernel.ring import Ring

true_places: ContextVar[tuple[Any, tuple[int, ...]] | None] = ContextVar("places", default=None)
"""While some entries of a packed array are done again: their flat places in it, and its shape."""


def locate(ring: Ring, where: NDArray[np.bool_]) -> tuple[tuple[int, ...], str]:
    """The first place that is true in (*shape, lanes), and words for it."""
    first = tuple(int(i) for i in np.argwhere(where)[0])
    index = first[:-1]
    if (true := true_places.get()) and where.shape[:-1] == true[0].shape:
        index = tuple(map(int, np.unravel_index(true[0][index], true[1])))
    text = f" at position {index[0] if len(index) == 1 else index}" if index else ""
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


def separate_lanes(ring: Ring, marked: NDArray[np.bool_], singly: bool = False) -> None:
    """Have a batch run again in parts, each with points that are marked at the same entries.

    `marked` is (*shape, lanes). With `singly`, points that are all marked alike run one by one.
    """
    lanes = ring.lanes
    if lanes is None or lanes.points is None or lanes.count == 1 or not marked.any():
        return
    if lane_splits.is_running(lanes):
        labels = np.unique(marked.reshape(-1, lanes.count), axis=1, return_inverse=True)[1].ravel()
        if labels.any() or singly:
            raise lane_splits.Split(lanes, labels if labels.any() else np.arange(lanes.count))


def _hidden_constants(ring: Ring, operand: Any) -> NDArray[np.bool_]:
    """Where an operand may be a constant at some points of a batch only, as ``maximum(x, 0)`` is.

    The points share one structure, so such a constant looks like any other polynomial. It shows
    only when those points run apart from the rest.
    """
    found = np.zeros((math.prod(storage.shape_of(operand)), ring.width), bool)
    for places, (_, degree, terms) in storage.groups(ring, operand):
        values = terms[..., 0]
        if degree:
            found[places] = (terms[..., 1:] == 0).all(axis=-1) & (values == values)
            found[places] |= abs(values) == math.inf
        else:
            differ = (values != values[:, :1]).any(axis=1, keepdims=True)
            found[places] = differ & ((values == 0) | (abs(values) == math.inf))
    return found.reshape(*storage.shape_of(operand), ring.width)


def _overflowed(ring: Ring, operand: Any) -> Any:
    """Where a value is infinite beside finite slopes. Sums and products leave that unreported."""
    if not storage.is_polynomial(operand, ring) or ring.dtype == object:
        return False
    found = np.zeros((math.prod(storage.shape_of(operand)), ring.width), bool)
    for places, (_, _, terms) in storage.groups(ring, operand):
        rest = terms[..., 1:]
        found[places] = np.isinf(terms[..., 0]) & np.isfinite(rest).all(axis=-1) & rest.any(axis=-1)
    return found.reshape(*storage.shape_of(operand), ring.width)


class HeldReport:
    """The warning of a root with no expansion, which a later square may make needless."""

    def __init__(self) -> None:
        self.notices: list[tuple[str, type[Warning]]] = []
        self.roots = 0  # entries of the result that can be followed
        self.is_needless = False

    def make(self, function: Any, ring: Ring, result: Data, operands: Sequence[Any]) -> None:
        """`report_irregular`, held back in `held_reports` if it is about such roots alone."""
        held = held_reports.get()
        bad = (~storage.finite_entries(ring, result)).any(axis=-1)
        if held is None or not self.roots or bad.sum() > self.roots:
            report_irregular(function, ring, result, operands)
            return
        token = collected.set(self.notices)
        try:
            report_irregular(function, ring, result, operands)
        finally:
            collected.reset(token)
        held.append(self)


held_reports: ContextVar[list[HeldReport] | None] = ContextVar("held", default=None)
"""Set for one run of a user's function, in which ``norm(x) ** 2`` at 0 is then silent."""


def give_held(reports: list[HeldReport], ring: Ring, result: Data) -> None:
    """Give the warnings, but for roots that were squared away on the way to a finite result."""
    is_finite = storage.finite_entries(ring, result).all()
    for report in reports:
        if not (is_finite and report.is_needless):
            for notice in report.notices:
                warn(*notice)


def report_irregular(function: Any, ring: Ring, result: Data, operands: Sequence[Any]) -> None:
    """Report where `function` made coefficients that are not finite out of ones that are."""
    bad = ~storage.finite_entries(ring, result)
    if not bad.any():
        return
    if ring.lanes is not None and ring.lanes.points is not None:
        hidden = [_hidden_constants(ring, x) for x in operands if storage.is_polynomial(x, ring)]
        separate_lanes(ring, bad & np.any(np.broadcast_arrays(*hidden), axis=0), singly=True)
    overflowed = [_overflowed(ring, x) for x in operands]
    for operand, is_over in zip(operands, overflowed, strict=True):
        bad &= storage.finite_entries(ring, operand) | is_over
    if not bad.any():
        return
    first, place = locate(ring, bad)
    arguments = [np.broadcast_to(storage.values(ring, x), bad.shape)[first] for x in operands]
    kind = _kind(function, arguments)
    shown = f"{function.__name__}({', '.join(map(str, arguments))})"
    if any(np.broadcast_to(is_over, bad.shape)[first] for is_over in overflowed):
        report_domain(
            f"{shown} has an infinite argument that varies{place}, so its derivatives mean "
            "nothing. A sum or product before it has probably overflowed; scale the variables.",
            "over",
        )
    elif kind == "over":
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
