"""Arrays of other packages that hold more than numbers: labels, units or a mask.

Our arrays hold numbers only. So an operand of pandas, xarray, astropy or pint gives up its labels
or its unit, and leaves a `Loss` with the driver that is running. The driver then compares the
function with its run on floats; see ``calls/cross_check.py``. None of these packages is imported.
"""

import functools
import sys
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from mtaylor.errors import UnsupportedError, doubts, warn

LABELS_ADVICE = (
    "mtaylor's arrays have no labels: they pair entries by position, skip no NaN, and have NumPy's "
    "methods. Align the data and drop missing entries first, then pass to_numpy() of each."
)
UNITS_ADVICE = (
    "mtaylor's numbers have no units. Convert each quantity to a plain number first, with "
    "q.to_value(unit) in astropy or q.m_as(unit) in pint."
)

_LABELLED = {"pandas.NDFrame", "xarray.DataArray", "xarray.Variable"}
_QUANTITIES = {"astropy.Quantity", "pint.PlainQuantity", "pint.Quantity", "unyt.unyt_array"}
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "divmod", "pow")
_PANDAS_OPERATORS = {f"__{side}{name}__" for name in _ARITHMETIC for side in ("", "r")}
_MASKED_OPERATIONS = ("_comparison", "__call__", "power")
_SAME_SIZE = 1e-12  # relative

Dimensions = frozenset[tuple[str, float]]
"""Base units and their powers."""

GIVEN_TO_SCIPY = object()
"""The doubt that SciPy has made an object array of our numbers, and so has probably failed."""

_last_labels: ContextVar[tuple[Any, Any]] = ContextVar("last_labels", default=(None, None))


class Loss(NamedTuple):
    """What an operand has given up: its `unit`, or else its `labels`, one item for each axis."""

    kind: type
    unit: Any = None
    labels: tuple[tuple[Any, Any], ...] = ()
    shape: tuple[int, ...] = ()

    @property
    def owner(self) -> str:
        return f"{self.kind.__module__.split('.')[0]} {self.kind.__name__}"


@functools.lru_cache(256)
def _ancestry(kind: type) -> frozenset[str]:
    return frozenset(f"{base.__module__.split('.')[0]}.{base.__name__}" for base in kind.__mro__)


def is_labelled(x: Any) -> bool:
    """Whether operators would pair the entries of `x` by their labels."""
    return not _LABELLED.isdisjoint(_ancestry(type(x)))  # type: ignore[arg-type]


def _is_quantity(x: Any) -> bool:
    return not _QUANTITIES.isdisjoint(_ancestry(type(x)))  # type: ignore[arg-type]


def is_unit(x: Any) -> bool:
    """Whether `x` is a unit of astropy's. Those of pint take our numbers into their quantities."""
    return "astropy.UnitBase" in _ancestry(type(x))  # type: ignore[arg-type]


def magnitude(x: Any) -> Any:
    """A quantity as its numbers, in whatever unit it has. Anything else stays as it is."""
    if not _is_quantity(x) or hasattr(x, "filled"):
        return x
    return x.view(np.ndarray) if isinstance(x, np.ndarray) else x.magnitude


def in_base_units(unit: Any) -> tuple[float, Dimensions]:
    """The size of a unit in base units, or NaN if it has no one size; and its dimensions.

    Angles have none, since ``np.sin`` converts them to plain numbers.
    """
    try:
        base = unit.decompose() if hasattr(unit, "decompose") else (1.0 * unit).to_base_units()
        if hasattr(base, "scale"):
            size, powers = base.scale, zip(base.bases, base.powers, strict=True)
        else:
            size, powers = base.magnitude, base.dimensionality.items()
        return float(size), frozenset((str(b), float(p)) for b, p in powers if str(b) != "rad")
    except (AttributeError, TypeError, ValueError):  # such as a logarithmic unit
        return np.nan, frozenset({(str(unit), 1.0)})


def may_convert(units: list[tuple[float, Dimensions]]) -> bool:
    """Whether arithmetic among these units, as `in_base_units` gives them, may change a number.

    It cannot if they all have size 1 in some choice of base units, as km, h and km/h do.
    """
    if not all(size > 0 for size, _ in units):
        return True
    bases = sorted({base for _, dimensions in units for base, _ in dimensions})
    powers = np.array([[0.0, *(dict(d).get(base, 0) for base in bases)] for _, d in units])
    logs = np.log([size for size, _ in units])
    return bool(abs(powers @ np.linalg.lstsq(powers, logs)[0] - logs).max() > _SAME_SIZE)


def _labels(x: Any) -> Loss:
    if hasattr(type(x), "dims"):
        indexes = getattr(x, "indexes", {})
        return Loss(type(x), None, tuple((d, indexes.get(d)) for d in x.dims), x.shape)
    return Loss(type(x), None, tuple((None, axis) for axis in x.axes), x.shape)


def refuse_masked() -> UnsupportedError:
    return UnsupportedError("A masked array would lose its mask here. Use its filled() method.")


def refuse_units(units: Any) -> UnsupportedError:
    listed = " and ".join(dict.fromkeys(repr(str(unit)) for unit in units))
    return UnsupportedError(f"A quantity in {listed} would lose its unit here. {UNITS_ADVICE}")


def explain_attribute(error: AttributeError, noted: list[Any]) -> None:
    """Refuse a method of pandas or of a quantity by name, if an operand has lost it."""
    for loss in noted:
        if isinstance(loss, Loss) and hasattr(loss.kind, str(error.name)):
            advice = LABELS_ADVICE if loss.unit is None else UNITS_ADVICE
            raise UnsupportedError(
                f"The result is no {loss.owner} any more, so it has no .{error.name}. {advice}"
            ) from error


def bare(x: Any) -> Any:
    """An operand without its unit. What it loses by becoming an ndarray is noted, or refused."""
    if is_labelled(x):
        if (noted := doubts.get()) is not None:
            noted.append(_labels(x))
    elif hasattr(x, "mask") and hasattr(x, "filled"):
        raise refuse_masked()
    elif _is_quantity(x):
        unit = x.unit if hasattr(x, "unit") else x.units
        if (noted := doubts.get()) is not None:
            noted.append(Loss(type(x), unit))
        elif in_base_units(unit)[0] != 1:  # among base units, no number is ever converted
            raise refuse_units([unit])
        return magnitude(x)
    return x


def warn_if_misaligned(first: Loss, second: Loss) -> None:
    """Warn if the labels of two operands would pair their entries otherwise than by position."""
    names, other_names = ([name for name, _ in x.labels] for x in (first, second))
    moved = names != other_names and None not in names and set(names) == set(other_names)
    ends = (first.labels[::-1], second.labels[::-1], first.shape[::-1], second.shape[::-1])
    for (name, a), (other_name, b), m, n in zip(*ends, strict=False):  # as NumPy pairs the axes
        if m == n and name != other_name:
            moved |= None not in (name, other_name)  # xarray broadcasts by name
        elif m == n and a is not None and b is not None:
            moved |= not a.equals(b) and bool(a.isin(b).any())
    if moved:
        warn(
            f"This {second.owner} is not labelled like the one before it, so the result "
            f"may differ from that on floats. {LABELS_ADVICE}",
            RuntimeWarning,
        )


def watch_labels(x: Any, variables: Any) -> None:
    """With no function to run on floats, compare labels with the last that `variables` met."""
    if doubts.get() is None:
        (owner, last), labels = _last_labels.get(), _labels(x)
        _last_labels.set((variables, labels))
        if owner == variables:
            warn_if_misaligned(last, labels)


def pandas_priority(number: Any) -> int:
    """``__pandas_priority__``: whether pandas leaves an operator to us.

    It does so for arithmetic, since a column of floats cannot hold the result. It keeps what it can
    do itself, so that a comparison gives a labelled mask, and a frame times a scalar gives a frame.
    """
    asker = sys._getframe(1)
    data, method = asker.f_locals.get("self"), asker.f_locals.get("method")
    if data is None or method is None:
        return sys.maxsize
    if asker.f_back is not None and asker.f_back.f_code.co_name == "_inplace_method":
        return -1
    if data.ndim > 1:
        return sys.maxsize if number.ndim > 1 else -1
    holds_result = number.ndim and not isinstance(data.dtype, np.dtype)
    return sys.maxsize if method.__name__ in _PANDAS_OPERATORS and not holds_result else -1


def pandas_flags(number: Any) -> dict[str, bool]:
    """``flags``, which pandas reads to choose a loop. A frame times a scalar holds our array."""
    if sys._getframe(1).f_globals.get("__name__") != "pandas.core.nanops":
        raise AttributeError(f"{type(number).__name__!r} object has no attribute 'flags'")
    return {"C_CONTIGUOUS": False}


def note_scipy() -> None:
    """For ``__array__``: SciPy fails on an object array with its own errors, which f may catch."""
    if (noted := doubts.get()) is not None:
        frame = sys._getframe(1).f_back
        while frame and str(frame.f_globals.get("__name__")).startswith("numpy."):
            frame = frame.f_back
        if frame and str(frame.f_globals.get("__name__")).startswith("scipy."):
            noted.append(GIVEN_TO_SCIPY)


def note_scipy_scalar(number: Any) -> Any:
    """``__array_interface__``: all that NumPy asks of a scalar before it stores the object."""
    note_scipy()
    raise AttributeError("__array_interface__")


def refuse_masked_operation(number: Any) -> Any:
    """``_mask``, which ``np.ma.getmask`` reads. Its callers take ``_data`` for plain numbers."""
    caller = sys._getframe(1).f_back
    if caller is not None and caller.f_globals.get("__name__") == "numpy.ma.core":
        name = caller.f_code.co_name
        if name in _MASKED_OPERATIONS or name.startswith("__i"):
            raise refuse_masked()
    raise AttributeError("_mask")


def refuse_call_for_value() -> None:
    """pandas and xarray call whatever can be called, where they are given it as a value."""
    if (caller := sys._getframe(1).f_back) is None:
        return
    module, name = caller.f_globals.get("__name__"), caller.f_code.co_name
    if name == "apply_if_callable" or (module == "xarray.core.common" and name != "pipe"):
        raise UnsupportedError(
            f"{str(module).split('.')[0]} takes a Taylor for a function here, and would evaluate "
            "it at the rows of the data. To use it as a value, pass lambda _: t, or np.array(t) "
            "for an array."
        )
