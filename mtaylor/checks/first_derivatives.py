"""Derivatives by differences and by the complex step, which owe nothing to the rules."""

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mtaylor.algebra.polys.storage import Array
from mtaylor.checks.slopes import (
    Function,
    as_jacobian,
    complex_slopes,
    read_floats,
    searched_slopes,
    shifted,
    value_at,
)
from mtaylor.directional.accuracy import AccuracyWarning
from mtaylor.errors import InputError, warn

_EPS, _TINY = np.finfo(float).eps, np.finfo(float).tiny


def read_finite_point(point: Any) -> Array:
    x = read_floats(point, "The point")
    if not x.size or not np.isfinite(x).all():
        raise InputError(f"The point must hold at least one number, all finite; got {point!r}.")
    return x


def _read_steps(step: Any, x: Array) -> Array:
    steps = read_floats(step, "step")
    usable = steps.dtype.kind == "f" and (np.isfinite(steps) & (abs(steps) >= _TINY)).all()
    if not usable or steps.shape not in ((), x.shape):
        raise InputError(
            f"step must be real, finite and not zero or subnormal: one number, or one for each "
            f"entry of the point, of shape {x.shape}; got {step!r}."
        )
    return np.broadcast_to(steps, x.shape).ravel()


@overload
def finite_difference(
    f: Function,
    point: complex,
    *,
    method: str = "central",
    step: ArrayLike | None = None,
    args: Any = (),
) -> Any: ...
@overload
def finite_difference(
    f: Function,
    point: ArrayLike,
    *,
    method: str = "central",
    step: ArrayLike | None = None,
    args: Any = (),
) -> NDArray[Any]: ...
def finite_difference(
    f: Function,
    point: ArrayLike,
    *,
    method: str = "central",
    step: ArrayLike | None = None,
    args: Any = (),
) -> NDArray[Any] | np.inexact[Any]:
    """First derivatives by finite differences, which call the function on plain numbers only.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, which returns a number or an array.
    point : array_like
        Where to differentiate, in plain, finite numbers.
    method : {"central", "forward"}, optional
        Whether to step to both sides of the point, or ahead only.
    step : float or array_like, optional
        The absolute step: one number, or one for each entry of `point`. By default it starts as
        ``max(|x|, 1)`` times the cube root of the precision, or its square root for forward
        differences. If a second step does not confirm that result, other steps are tried.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple counts as one argument.

    Returns
    -------
    ndarray
        The derivatives, of shape ``(*out, *point.shape)`` as from `jacobian`, where ``out`` is the
        shape of f's result. With no axes it is a number.

    Warns
    -----
    directional.AccuracyWarning
        If no `step` is given, and none of those tried is sound.

    Notes
    -----
    In its search for a step it calls f up to 2% of ``max(|x|, 1)`` away from the point, so f should
    be defined there. A `step` that you give is used unchecked.

    Examples
    --------
    >>> mt.finite_difference(lambda x: x[0] * x[1] ** 2, [1.0, 3.0]).round(6).tolist()
    [9.0, 6.0]
    """
    if method not in ("central", "forward"):
        raise InputError(f'method must be "central" or "forward"; got {method!r}.')
    x, central = read_finite_point(point), method == "central"
    if step is None:
        return searched_slopes(f, x, central, args)
    steps, columns = _read_steps(step, x), []
    here = None if central else value_at(f, x, args)
    for i, h in enumerate(steps):
        ahead, behind = shifted(x, i, h), shifted(x, i, -h if central else 0)
        distance = (ahead.flat[i] - behind.flat[i]).real  # as rounding has left it
        if not distance:
            raise InputError(f"The step {h} is lost in rounding at {x.flat[i]}. Use a larger one.")
        start = value_at(f, behind, args) if here is None else here
        columns.append((value_at(f, ahead, args) - start) / distance)
    return as_jacobian(columns, x)


@overload
def complex_step(
    f: Function, point: complex, *, step: ArrayLike = 1e-30, args: Any = ()
) -> Any: ...
@overload
def complex_step(
    f: Function, point: ArrayLike, *, step: ArrayLike = 1e-30, args: Any = ()
) -> NDArray[Any]: ...
def complex_step(
    f: Function, point: ArrayLike, *, step: ArrayLike = 1e-30, args: Any = ()
) -> NDArray[Any] | np.inexact[Any]:
    """First derivatives as ``Im f(x + i * step) / step``.

    Nothing cancels, so they are exact to rounding.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``. It must be real, and analytic for complex input, which ``abs``, ``norm``,
        ``conj`` and ``real`` are not.
    point : array_like
        Where to differentiate, in plain, real, finite numbers.
    step : float or array_like, optional
        The imaginary step: one number, or one for each entry of `point`. A step below 1e-15 is
        shortened until the result settles.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple counts as one argument.

    Returns
    -------
    ndarray
        The derivatives, of shape ``(*out, *point.shape)`` as from `jacobian`, where ``out`` is the
        shape of f's result. With no axes it is a number.

    Warns
    -----
    directional.AccuracyWarning
        If one real difference, which checks that f is analytic, disagrees. Also if a result never
        settles; that slope is NaN.

    Examples
    --------
    >>> mt.complex_step(lambda x: x[0] * x[1] ** 2, [1.0, 3.0]).round(12).tolist()
    [9.0, 6.0]
    """
    x = read_finite_point(point)
    steps = _read_steps(step, x)
    value, slopes, singular = complex_slopes(f, x, steps, args)
    if singular:
        warn(
            "The complex step grows without limit as the step shrinks, so the function has no "
            "derivative here and the slope is NaN. Move the point off the singularity.",
            AccuracyWarning,
        )
    move = 1e-5 * np.where(x == 0, 1, abs(x)) * np.cos(np.arange(1, x.size + 1)).reshape(x.shape)
    terms = np.reshape(slopes * move, (*value.shape, x.size))
    try:
        with np.errstate(all="ignore"):
            wide, narrow = (
                (value_at(f, x + k * move, args) - value_at(f, x - k * move, args)) / (2 * k)
                for k in (1, 0.3)
            )
            doubt = 10 * abs(wide - narrow) + 1e3 * _EPS * abs(value) + 1e-4 * abs(terms).sum(-1)
            doubt += (abs(terms) * (steps / move.ravel()) ** 2).sum(-1)  # a long step truncates
            settled = abs(wide - narrow) <= 0.01 * abs(narrow)
            differs = settled & (abs(terms.sum(-1) - narrow) > doubt)
    except (ValueError, ArithmeticError):  # the real steps left the domain
        return slopes
    if differs.any():
        warn(
            "The complex step disagrees with a real difference, so the function is not analytic "
            "for complex input: abs, norm, conj and real are not. Use mt.jacobian.",
            AccuracyWarning,
        )
    return slopes
