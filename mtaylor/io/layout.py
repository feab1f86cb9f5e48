"""Between a `Taylor` and the arrays of the file format, which docs/file-format.md describes."""

import json
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import exact_text, storage
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.io.archive import require
from mtaylor.kernel.numpy_numbers import FRACTIONS, MPMATH, cast
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.counting import is_countable
from mtaylor.space.space import Space, Unnamed, make_space, written_variables

VERSION = 1

_TYPES: dict[str, np.dtype[Any]] = {
    "float32": np.dtype(np.float32),
    "float64": np.dtype(np.float64),
    "longdouble": np.dtype(np.longdouble),
    "complex64": np.dtype(np.complex64),
    "complex128": np.dtype(np.complex128),
    "clongdouble": np.dtype(np.clongdouble),
    "fraction": FRACTIONS,
    "mpmath": MPMATH,
}
_POLYNOMIAL_BYTES = 200  # in memory, beside its coefficients

Read = Callable[[str, str], Array]


def _type_name(dtype: np.dtype[Any]) -> str:
    if dtype.kind == "O":
        return "mpmath" if dtype.metadata else "fraction"
    return next(name for name, known in _TYPES.items() if known == dtype)


def _precision(dtype: np.dtype[Any]) -> int | None:
    return None if dtype.kind == "O" else int(np.finfo(dtype).nmant) + 1


def _without_padding(numbers: Array) -> Array:
    """An 80-bit number leaves bytes unused, which must not carry stray memory into a file."""
    if _precision(numbers.dtype) == 64:
        numbers.view(np.uint8).reshape(-1, np.dtype(np.longdouble).itemsize)[:, 10:] = 0
    return numbers


def _over_all_variables(ring: Ring, data: Data) -> Data:
    """The format holds polynomials so in a space with caps, groups or factors."""
    flat = storage.as_array(data).flatten()
    degrees = np.array([polynomial.degree for polynomial in flat.tolist()], int)
    ring.check_bytes(ring.dtype.itemsize * sum(map(ring.monomials.size, degrees.tolist())))
    for degree in np.unique(degrees[degrees > 0]).tolist():
        dense = storage.to_dense(ring, flat[degrees == degree], degree)
        flat[degrees == degree] = storage.from_dense(ring, dense, degree)
    return flat


def to_arrays(t: Taylor) -> dict[str, Array]:
    """Each polynomial is written up to its own degree and, in a plain space, in its variables."""
    ring = t._ring
    if ring.lanes is not None:
        raise UnsupportedError(
            "A value inside a batch or a directional expansion cannot be saved. Return it from "
            "the function and save the result."
        )
    if not is_countable(ring.space.n, ring.monomials.limits):
        raise InputError("The limits of this space are too high or too entangled for a file.")
    header = {
        "format": "mtaylor",
        "version": VERSION,
        "variables": written_variables(ring.space),
        "limits": ring.monomials.limits,
        "shape": t.shape,
        "dtype": _type_name(ring.dtype),
        "precision": _precision(ring.dtype),
    }
    data = t._data if ring.monomials.plain else _over_all_variables(ring, t._data)
    polynomials = storage.as_array(data).ravel().tolist()
    rows = [np.zeros(0, ring.dtype)] * (len(polynomials) + 1)
    for places, group in storage.groups(ring, data):
        for place, row in zip(places, group.coefficients[:, 0], strict=True):
            rows[place] = row
    flat = np.concatenate(rows)
    return {
        "header": np.array(json.dumps(header)),
        "degrees": np.array([p.degree for p in polynomials], np.int32),
        "widths": np.array([len(p.support) for p in polynomials], np.int32),
        "supports": np.array([v for p in polynomials for v in p.support], np.int32),
        "coefficients": (exact_text.encode if flat.dtype == object else _without_padding)(flat),
    }


def _are_counts(items: Any) -> bool:
    return isinstance(items, list) and all(type(x) is int and x >= 0 for x in items)


def _read_space(header: dict[str, Any]) -> Space:
    variables = []
    for v in header["variables"]:
        unnamed = isinstance(v, list) and [*map(type, v)] == [str, int, bool]
        require(unnamed or (isinstance(v, str) and v), "a variable has no valid name")
        variables.append(Unnamed(*v) if unnamed else v)
    n, limits = len(variables), []
    require(n and len(set(variables)) == n, "its variables are missing or repeated")
    for group, bound in header["limits"]:
        valid = _are_counts(group) and _are_counts([bound]) and group == sorted(set(group))
        require(valid and group, "a limit on the powers is malformed")
        limits.append((tuple(group), bound))
    require({v for g, _ in limits for v in g} == set(range(n)), "its limits miss its variables")
    require(is_countable(n, limits), "it declares a space of absurd size")
    return make_space(variables, limits)


def _read_type(header: dict[str, Any]) -> np.dtype[Any]:
    require(header["dtype"] in _TYPES, f"its number type {header['dtype']!r} is unknown")
    dtype = _TYPES[header["dtype"]]
    require(
        header["precision"] == _precision(dtype),
        f"its {header['dtype']} numbers have {header['precision']} bits, and this machine's have "
        f"{_precision(dtype)}; convert them to mpmath numbers on the machine that wrote them",
    )
    return dtype


def _read_polynomials(ring: Ring, count: int, read: Read) -> Array:
    inside = ring.monomials
    degrees, widths = read("degrees", "iu"), read("widths", "iu")
    require(len(degrees) == len(widths) == count, "its shape is not the size of what it holds")
    ring.check_bytes(count * _POLYNOMIAL_BYTES)
    kinds, sizes = defaultdict(list), np.zeros(count, np.int64)
    for place, kind in enumerate(zip(widths.tolist(), degrees.tolist(), strict=True)):
        kinds[kind].append(place)
    for (width, degree), places in kinds.items():
        fits = 0 < degree <= inside.order and (0 < width <= inside.n)
        fits &= inside.plain or width == inside.n
        require(fits or width == degree == 0, "a polynomial does not fit its space")
        sizes[places] = inside.local(range(width)).size(degree)
    supports, widths = read("supports", "iu").astype(np.intp), widths.astype(np.intp)
    require(len(supports) == widths.sum(), "its lists of variables have the wrong length")
    ring.check_bytes(sizes.sum(dtype=float) * ring.dtype.itemsize)
    if ring.dtype.kind == "O":
        coefficients = cast(exact_text.decode(read("coefficients", "u")), ring.dtype)
    else:
        coefficients = read("coefficients", "fc")
    require(coefficients.dtype == ring.dtype, "its coefficients have the wrong type")
    require(len(coefficients) == sizes.sum(), "it has the wrong number of coefficients")

    def rows(flat: Array, lengths: Array, ends: Array, places: list[int]) -> Array:
        """The pieces of `flat` at `places`, which are equally long."""
        length = lengths[places[0]]
        return np.lib.stride_tricks.sliding_window_view(flat, length)[ends[places] - length]

    data, support_ends, ends = np.empty(count, object), np.cumsum(widths), np.cumsum(sizes)
    for (_, degree), places in kinds.items():
        variables = rows(supports, widths, support_ends, places)
        rising = np.diff(variables, axis=1, prepend=-1, append=inside.n) > 0
        valid = rising.all() and ((variables >= 0) & (variables < inside.n)).all()
        require(valid, "a polynomial has variables that its space lacks")
        dense = rows(coefficients, sizes, ends, places)[:, None]
        data[places] = ring.kernel.build(ring, variables, degree, dense)
    return data


def from_arrays(read: Read) -> Taylor:
    """The inverse of `to_arrays`. ``read(name, dtype kinds)`` gives one array."""
    header = json.loads(str(read("header", "U").item()))
    require(header["format"] == "mtaylor", "mt.save did not write it")
    require(_are_counts([header["version"]]) and header["version"], "its version is malformed")
    require(
        header["version"] <= VERSION,
        f"it has format version {header['version']}, and this release reads up to version "
        f"{VERSION}; upgrade mtaylor",
    )
    shape = header["shape"]
    require(_are_counts(shape) and len(shape) <= 64, "its shape is malformed")
    ring = make_ring(_read_space(header), _read_type(header))
    return Taylor._wrap(_read_polynomials(ring, math.prod(shape), read).reshape(shape), ring)
