"""The three steps of the directional method, each by itself."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, overload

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
    """The directions whose series determine all terms of a polynomial up to an order.

    Parameters
    ----------
    n : int
        The number of variables.
    order : int
        The highest degree to be determined.
    scheme : {"circle", "leja", "griewank"}, optional
        The directions of ``"circle"`` are complex, and those of ``"leja"`` real; both start with
        the directions of every lower order. Those of ``"griewank"`` are whole numbers that sum to
        `order`.

    Returns
    -------
    ndarray
        One direction in each row, of shape ``(C(n + order - 1, order), n)``.

    Raises
    ------
    SizeError
        If the table would exceed the memory limit.

    Examples
    --------
    >>> mt.directional.directions(2, 2, "griewank").tolist()
    [[2.0, 0.0], [1.0, 1.0], [0.0, 2.0]]
    """
    chosen, inside = read_scheme(scheme), Space(n, order)._monomials
    count = inside.count(inside.order)
    check_bytes(f"The table of {count} directions", inside.size(inside.order), 25.0 * count * n)
    return chosen.directions(chosen.labels(inside), inside.order)


@overload
def series(
    f: Callable[..., Any],
    point: Taylor,
    directions: ArrayLike,
    order: int,
    *,
    args: Any = (),
    executor: "Executor | None" = None,
    progress: bool = False,
) -> Taylor: ...
@overload
def series(
    f: Callable[..., Any],
    point: Any,
    directions: ArrayLike,
    order: int,
    *,
    args: Any = (),
    executor: "Executor | None" = None,
    progress: bool = False,
) -> Any: ...
def series(
    f: Callable[..., Any],
    point: Any,
    directions: ArrayLike,
    order: int,
    *,
    args: Any = (),
    executor: "Executor | None" = None,
    progress: bool = False,
) -> NDArray[Any] | Taylor:
    """The coefficients in t of ``f(point + t * v, *args)``, for each direction v.

    At a tie, each real direction follows the branch for t > 0.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, which returns a number or an array. It may be called several times.
    point : array_like or Taylor
        The point to expand about.
    directions : array_like
        The directions, along a first axis. Each is shaped like `point`, or is flat. Complex
        directions continue a real function, so they need a real point and an f without complex
        numbers.
    order : int
        The highest power of t.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple counts as one argument.
    executor : concurrent.futures.Executor, optional
        Spreads the directions over its workers, as in `mtaylor.expand`.
    progress : bool, optional
        Whether to show a progress bar.

    Returns
    -------
    ndarray or Taylor
        Of shape ``(len(directions), *out, order + 1)``, where ``out`` is the shape of f's result.
        The last axis is shorter if f lowers the order. It is a `Taylor` if the point or f holds
        Taylor variables from outside.

    Examples
    --------
    >>> mt.directional.series(lambda x: x[0] * x[1], [1.0, 2.0], [[1, 0], [1, 1]], 2).tolist()
    [[2.0, 2.0, 0.0], [2.0, 3.0, 1.0]]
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
    """Rebuild a polynomial from its series along ``directions(n, order, scheme)``.

    Parameters
    ----------
    series : array_like
        Of shape ``(directions, *out, order + 1)``, as the function `series` gives it.
    n : int
        The number of variables.
    scheme : {"circle", "leja", "griewank"}, optional
        The scheme that gave the directions.

    Returns
    -------
    Taylor
        Of shape ``out``, in variables named x0, x1, ... For ``"circle"``, it is real if the series
        are those of a real function. A degree in which any series is not finite comes out as NaN.

    Warns
    -----
    AccuracyWarning
        If interpolation loses more than half the digits of some degree.

    Examples
    --------
    >>> rays = mt.directional.directions(2, 3)
    >>> series = mt.directional.series(lambda x: x[0] * x[1] ** 2, [1.0, 2.0], rays, 3)
    >>> mt.directional.interpolate(series, 2).gradient().round(12).tolist()
    [4.0, 4.0]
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
