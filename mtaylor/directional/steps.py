"""The three steps of the directional method, each by itself."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import read_point
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dtypes import read_numbers
from mtaylor.directional import accuracy, propagation
from mtaylor.directional.assembly import to_series, to_taylor
from mtaylor.directional.propagation import DirectionalRun, Form, NeedsRealDirections, propagate
from mtaylor.directional.schemes import read_scheme
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.space.limits import check_bytes, whole_number
from mtaylor.space.monomials import Monomials
from mtaylor.space.space import Space

if TYPE_CHECKING:
    from concurrent.futures import Executor


def directions(n: int, order: int, scheme: str = "circle") -> NDArray[Any]:
    """The directions that determine all terms up to `order` in `n` variables.

    The shape is ``(C(n + order - 1, order), n)``. Those of ``"circle"`` are complex, and those of
    ``"leja"`` real; both start with the directions of every lower order. Those of ``"griewank"``
    are whole numbers that sum to `order`.
    """
    chosen, inside = read_scheme(scheme), Space(n, order)._monomials
    count = inside.count(inside.order)
    check_bytes(f"The table of {count} directions", inside.size(inside.order), 25.0 * count * n)
    return chosen.directions(chosen.labels(inside), inside.order)


def series(
    f: Callable[..., Any],
    point: Any,
    directions: ArrayLike,
    order: int,
    *,
    args: Any = (),
    executor: "Executor | None" = None,
    progress: bool = False,
) -> Any:
    """The coefficients in t of ``f(point + t * v, *args)``, for each v in `directions`.

    The result has shape ``(len(directions), *out, order + 1)``; the last axis is shorter if f
    lowers the order. Each direction is shaped like `point`, or is flat. Complex directions
    continue a real function, so they need a real point and an f without complex numbers. At a
    tie, each real direction follows the branch for t > 0. `executor` and `progress` are as in
    `expand`.
    """
    point, order = read_point(point), whole_number(order, "The order")
    is_ready = type(directions) is np.ndarray and directions.dtype == np.float64
    rows = np.asarray(directions) if is_ready else read_numbers(directions, "The directions")
    propagation.require_floats(rows.dtype)
    if not rows.ndim or not len(rows) or rows.shape[1:] not in (point.shape, (point.size,)):
        raise InputError(
            f"The directions must have shape (m, {point.size}), with a row for each of one or "
            f"more directions; got {rows.shape}."
        )
    if not np.isfinite(rows).all():
        raise InputError("The directions must be finite; some entry is NaN or infinite.")
    nbytes = float(len(rows) * (order + 1) * rows.itemsize)
    check_bytes(f"The table of series along {len(rows)} directions", order + 1, nbytes)
    try:
        form, terms = propagate(
            DirectionalRun(f, point, args, order, point.dtype, set()),
            rows.reshape(len(rows), point.size),
            probe=rows.dtype.kind == "c",
            executor=executor,
            progress=progress,
        )
    except NeedsRealDirections:
        raise UnsupportedError(
            "Complex directions need a real point and a function without complex numbers, or "
            'abs, conj and real would be wrong. Use real directions, such as scheme="leja".'
        ) from None
    return to_series(terms, form)


def interpolate(series: ArrayLike, n: int, scheme: str = "circle") -> Taylor:
    """The polynomial in `n` variables, from its `series` along ``directions(n, order, scheme)``.

    The variables are named x0, x1, ... For ``"circle"``, the result is real if the series are
    those of a real function. A degree in which any series is not finite comes out as NaN.
    """
    chosen, terms = read_scheme(scheme), read_numbers(series, "The series", keep_precision=True)
    propagation.require_floats(terms.dtype)
    if terms.ndim < 2 or not terms.shape[-1]:
        raise InputError(
            f"The series must have shape (directions, ..., order + 1); got {terms.shape}."
        )
    space, shape = Space(n, terms.shape[-1] - 1), terms.shape[1:-1]
    inside, order = space._monomials, space.order
    if len(terms) != inside.count(order):
        raise InputError(
            f"Order {order} in {n} variables needs the series along the {inside.count(order)} "
            f"directions of directions({n}, {order}, {scheme!r}); got {len(terms)}."
        )
    columns = np.moveaxis(terms, -1, 0).reshape(order + 1, len(terms), terms[0, ..., 0].size)
    chosen.check_size(inside, columns.shape[-1])
    corner, error, amplified, _ = accuracy.estimate(chosen, inside, columns, spare=False)
    with np.errstate(all="ignore"):
        loss = error / accuracy.by_degree(np.maximum, inside, abs(corner))
    accuracy.warn_of_loss(chosen, np.where(amplified, loss, 0), terms.dtype, fallback=False)
    dtype = terms.dtype
    if chosen.is_complex:
        is_real = _is_real(inside, columns, corner, error)
        dtype = np.finfo(dtype).dtype if is_real else np.result_type(dtype, np.complex64)
    return to_taylor(corner, order, Form(shape, dtype, order, None), space)


def _is_real(inside: Monomials, series: Array, corner: Array, error: Array) -> bool:
    """Whether the imaginary parts of a corner are only noise from complex directions.

    A real function's series along a real direction have no imaginary part at all, however much
    the function cancels, and those along conjugate directions are conjugates.
    """
    labels = read_scheme("circle").labels(inside)[:, 1:]
    real = series[:, (labels < 2).all(axis=1)]
    if (np.isfinite(real) & (real.imag != 0)).any():
        return not (abs(corner.imag) > 100 * accuracy.spread(inside, error)).any()
    with np.errstate(all="ignore"):
        sizes = accuracy.by_degree(np.maximum, inside, abs(corner.real))
        floor = np.sqrt(np.finfo(series.dtype).eps) * np.fmax.accumulate(sizes)
    return not (abs(corner.imag) > accuracy.spread(inside, np.fmax(floor, 100 * error))).any()
