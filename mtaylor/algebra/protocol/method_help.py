"""What ``help()`` shows for the methods that only pass their arguments on to NumPy's functions."""

from inspect import Parameter, Signature
from typing import Any

_REQUIRED = Parameter.empty

# Each argument's default, type and meaning. A key's part after a colon tells apart the meanings
# that one name has in different methods.
_ARGUMENTS: dict[str, tuple[Any, str, str]] = {
    "axis": (None, "int", "The axis to work along. By default the array is flattened."),
    "axis:many": (None, "int or tuple of int", "The axes to reduce; by default all."),
    "axis:last": (-1, "int or None", "The axis to sort along. None flattens the array."),
    "axis:unit": (None, "int or tuple of int", "The axes to remove; by default all of length 1."),
    "axis1": (0, "int", "The axis of the rows."),
    "axis2": (1, "int", "The axis of the columns."),
    "axis1:swap": (_REQUIRED, "int", "One axis."),
    "axis2:swap": (_REQUIRED, "int", "The other axis."),
    "b": (_REQUIRED, "array_like or Taylor", "The second factor."),
    "ddof": (0, "int", "The divisor is the number of entries less this."),
    "decimals": (0, "int", "The number of decimal places."),
    "dtype": (None, "data-type", "The type of the coefficients to compute in."),
    "ind": (_REQUIRED, "array_like of int", "The places to set, in the flattened array."),
    "indices": (_REQUIRED, "array_like of int", "The places to take."),
    "initial": (None, "scalar", "A value to start from."),
    "keepdims": (False, "bool", "Whether the reduced axes stay, with length 1."),
    "kind": (None, "str", "NumPy's name of an algorithm. The sort is always stable."),
    "kind:select": ("introselect", "str", "NumPy's name of an algorithm."),
    "kth": (_REQUIRED, "int or sequence of int", "The places that must be as in sorted order."),
    "mode": ("raise", '{"raise", "wrap", "clip"}', "What to do with a place out of range."),
    "offset": (0, "int", "How far above the main diagonal to go."),
    "order": ("C", '{"C", "F"}', "Whether the last index runs fastest, or the first."),
    "other": (_REQUIRED, "array_like or Taylor", "The function's second argument."),
    "out": (None, "array", "An array of the result's kind and shape to store it in."),
    "repeats": (_REQUIRED, "int or array_like of int", "How often to repeat each entry."),
    "side": ("left", '{"left", "right"}', "Whether to give the first or the last place that fits."),
    "sorter": (None, "array_like of int", "The indices that sort the array, if it is not sorted."),
    "v:put": (_REQUIRED, "array_like or Taylor", "The new entries, repeated if they are too few."),
    "v:search": (_REQUIRED, "array_like or Taylor", "The values to find places for."),
    "where": (True, "array_like of bool", "Which entries to include."),
}

_TOTAL = "axis:many dtype out keepdims initial where"
_SPREAD = "axis:many dtype out ddof keepdims * where"
_EXTREME = "axis:many out keepdims initial where"
_TRUTH = "axis:many out keepdims * where"
_PLACES = "NDArray[np.intp]"

# Each method's arguments, the type of its result, and what that result is.
_METHODS = {
    "all": (_TRUTH, "np.bool | NDArray[np.bool]", "Whether all values are other than zero"),
    "any": (_TRUTH, "np.bool | NDArray[np.bool]", "Whether any value is other than zero"),
    "argmax": ("axis out * keepdims", f"np.intp | {_PLACES}", "The place of the largest value"),
    "argmin": ("axis out * keepdims", f"np.intp | {_PLACES}", "The place of the smallest value"),
    "argpartition": ("kth axis:last kind:select", _PLACES, "The indices that partition by value"),
    "argsort": ("axis:last kind", _PLACES, "The indices that sort by value"),
    "cumprod": ("axis dtype out", "Taylor", "The running products"),
    "cumsum": ("axis dtype out", "Taylor", "The running sums"),
    "diagonal": ("offset axis1 axis2", "Taylor", "The entries on a diagonal"),
    "dot": ("b out", "Taylor", "The dot product"),
    "max": (_EXTREME, "Taylor", "The entry with the largest value"),
    "mean": ("axis:many dtype out keepdims * where", "Taylor", "The mean of the entries"),
    "min": (_EXTREME, "Taylor", "The entry with the smallest value"),
    "nonzero": ("", f"tuple[{_PLACES}, ...]", "The indices of the values other than zero"),
    "prod": (_TOTAL, "Taylor", "The product of the entries"),
    "put": ("ind v:put mode", "None", "Set some entries in place"),
    "ravel": ("order", "Taylor", "The entries along one axis"),
    "repeat": ("repeats axis", "Taylor", "The entries, each repeated"),
    "round": ("decimals out", "Taylor", "The rounded values, whose derivatives are zero"),
    "searchsorted": ("v:search side sorter", f"np.intp | {_PLACES}", "The places that keep order"),
    "squeeze": ("axis:unit", "Taylor", "The array without axes of length 1"),
    "std": (_SPREAD, "Taylor", "The standard deviation of the entries"),
    "sum": (_TOTAL, "Taylor", "The sum of the entries"),
    "swapaxes": ("axis1:swap axis2:swap", "Taylor", "The array with two axes swapped"),
    "take": ("indices axis out mode", "Taylor", "The entries at the given places"),
    "trace": ("offset axis1 axis2 dtype out", "Taylor", "The sum along a diagonal"),
    "var": (_SPREAD, "Taylor", "The variance of the entries"),
}


def describe(method: Any, function: Any) -> None:
    """Give a method the name, docstring and signature that suit NumPy's `function`."""
    name = function.__name__
    if name in _METHODS:
        keys, result, summary = _METHODS[name]
    else:  # a ufunc
        keys, result, summary = "other" * (function.nin - 1), "Taylor", f"The {name} of each entry"
    kind: Any = Parameter.POSITIONAL_OR_KEYWORD
    parameters, lines = [Parameter("self", kind)], []
    for key in keys.split():
        if key == "*":
            kind = Parameter.KEYWORD_ONLY
            continue
        argument, (default, types, meaning) = key.partition(":")[0], _ARGUMENTS[key]
        parameters.append(Parameter(argument, kind, default=default))
        optional = "" if default is _REQUIRED else ", optional"
        lines.append(f"{argument} : {types}{optional}\n    {meaning}")
    sections = [f"{summary}, as ``np.{name}``."]
    if lines:
        sections.append("\n".join(["Parameters\n----------", *lines]))
    if result != "None":
        sections.append(f"Returns\n-------\n{result}\n    {summary}.")
    method.__name__, method.__doc__ = name, "\n\n".join(sections)
    method.__signature__ = Signature(parameters, return_annotation=result)
