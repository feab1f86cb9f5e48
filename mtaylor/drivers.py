"""Derivatives of a function at a point. Each call makes fresh variables, so calls can nest."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mtaylor.algebra.calls import batches, parallel
from mtaylor.algebra.calls.partials import at_higher_order, direct_partial, quick_tensor
from mtaylor.algebra.calls.user_calls import expand_about
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import point_space, read_point
from mtaylor.algebra.protocol.public_types import NumbersLike, ScalarOrArray
from mtaylor.errors import InputError, LoweredOrderError, RecordedValue
from mtaylor.space.space import Caps, Groups, Space, read_powers

if TYPE_CHECKING:
    from concurrent.futures import Executor

Function = Callable[..., Any]

_FLOAT = np.dtype(float)
_MAX_DIRECT = 40  # variables; for more, recording the function first is faster
_MAX_FALLBACK = 1000  # up to here, points that are not regular still go to the direct method


def expand(
    f: Callable[..., Any],
    point: NumbersLike,
    order: int,
    *,
    args: Any = (),
    names: Iterable[str] | str | None = None,
    caps: Caps = None,
    groups: Groups = None,
    dtype: DTypeLike | None = None,
    batch: bool = False,
    method: str = "direct",
    scheme: str = "circle",
    scale: ArrayLike | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Taylor:
    """The Taylor polynomial of ``f(x, *args)`` about a point.

    Parameters
    ----------
    f : callable
        The function, called as ``f(x, *args)`` with x shaped like `point`. It is written with
        NumPy, and returns a number, an array, or a list of them.
    point : array_like
        Where to expand. Each entry is one variable, in C order.
    order : int
        The highest total degree to keep.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple is passed as one argument.
    names : sequence of str or str, optional
        The names of the variables, also as one string such as ``"x y"``. The default is x0, x1, ...
    caps : int, sequence or mapping, optional
        Each variable's own highest power under the total `order`: a sequence (None for no cap), a
        mapping by name, or one integer for all.
    groups : sequence of (members, bound), optional
        The powers of the members add up to at most `bound`, under the total `order`. Members are
        positions or names, also as one string such as ``"k1 k2"``. Groups may overlap.
    dtype : data-type, optional
        The type of the coefficients: a real or complex floating type, ``fractions.Fraction``,
        ``mpmath.mpf`` or ``mpmath.mpc``. By default it is float64, or the type of `point` where
        that is complex or wider.
    batch : bool, optional
        If true, the first axis of `point` counts points. `f` is still written for one, and may be
        called several times.
    method : {"direct", "directional"}, optional
        ``"direct"``, the default, runs `f` on multivariate polynomials. ``"directional"`` runs it
        several times on univariate series, and interpolates.
    scheme : {"circle", "leja", "griewank"}, optional
        The directions of the directional method. The default, ``"circle"``, keeps the most digits.
    scale : array_like, optional
        Each variable's typical step, for the directional method. By default it is found from `f`.
    executor : concurrent.futures.Executor, optional
        Spreads the directions, or the points of a batch, over its workers.
    progress : bool, optional
        Whether to show a bar for those directions or points.

    Returns
    -------
    Taylor
        Polynomials in the offsets from `point`, shaped like the result of `f`. A batch adds a first
        axis.

    Raises
    ------
    SizeError
        If the polynomials would not fit in the memory limit.

    Warns
    -----
    DomainWarning
        If `f` has no expansion at the point, as ``sqrt`` at 0.
    BranchWarning
        If the point lies on a branch of `f`, as for ``abs`` at 0.

    Notes
    -----
    With an `executor`:

    - Each job runs the function's Python again. A directional batch makes one job for each point. A
      nested call with the same executor runs in the worker that makes it.
    - Results can differ from serial ones in the last digit if the workers have other processors, if
      the function calls BLAS, or if a branch leaves one point of a batch alone in its job.
    - A worker process cannot call the handler of ``np.errstate(call=...)``, and warns instead.
    - ``progress=True`` shows one bar for each pass, as it does without an executor.

    With ``method="directional"``:

    - One `scale` serves all entries of the result. It is found from the coefficients, which may not
      reveal it, as for y in exp(xy + yz) at 0. Give `scale` yourself then.
    - In several variables ``abs`` warns at every zero, even a smooth one as in ``abs(x @ x)``. At a
      true kink the direct and directional methods may take different sides.
    - The function may call other drivers, but not a second directional expansion that uses the
      variables of the first.
    - The function's argument may supply the offsets or the coefficients of another polynomial, but
      cannot be the variables in which a map is evaluated or inverted.
    - The points of a batch are expanded one by one.

    Examples
    --------
    >>> t = mt.expand(lambda x: x[0] ** 2 * x[1], [1.0, 2.0], 3)
    >>> print(t.value, t.derivative((1, 1)))
    2.0 2.0
    >>> print(t([0.5, 0.0]))  # at the point (1.5, 2)
    4.5
    """
    if method not in ("direct", "directional"):
        raise InputError(f'method must be "direct" or "directional"; got {method!r}.')
    if method == "direct" and (scheme != "circle" or scale is not None):
        raise InputError('scheme and scale choose directions, so they need method="directional".')
    parallel.check_executor(executor)
    x = read_point(point, dtype, batch)
    is_plain = names is None and caps is None and groups is None and type(order) is int
    if is_plain and method == "direct" and not batch and x.size <= _MAX_DIRECT:
        return expand_about(f, x, _default_space(x.size, order), args)
    space = point_space(x, order, names, caps, bool(batch), groups)
    if method == "directional":
        from mtaylor.directional.expansion import expand_along_directions

        return expand_along_directions(
            f, x, space, args, bool(batch), scheme, scale, executor, progress
        )
    if batch:
        return batches.expand_batch(f, x, space, args, executor, progress)
    return expand_about(f, x, space, args)


@functools.lru_cache(maxsize=64)
def _default_space(n: int, order: int) -> Space:
    return Space(n, order)


def derivative(
    f: Callable[..., Any], point: NumbersLike, index: int | Sequence[int], *, args: Any = ()
) -> ScalarOrArray:
    """One mixed partial derivative of a function at a point.

    Only the terms with no power above those in `index` are computed.

    Parameters
    ----------
    f : callable
        The function, called as ``f(x, *args)`` with x shaped like `point`. It is written with
        NumPy, and returns a number, an array, or a list of them.
    point : array_like
        Where to differentiate. Each entry is one variable.
    index : int or sequence of int
        How often to differentiate by each entry of `point`, in C order.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple is passed as one argument.

    Returns
    -------
    scalar or ndarray
        The derivative, shaped like the result of `f`.
        It is a `Taylor` if `point` or `f` carries other variables, so calls can nest.

    Warns
    -----
    DomainWarning
        If `f` has no expansion at the point, as ``sqrt`` at 0.
    BranchWarning
        If the point lies on a branch of `f`, as for ``abs`` at 0.

    Examples
    --------
    >>> print(mt.derivative(lambda x: x[0] ** 3 * x[1] ** 2, [1.0, 2.0], (2, 1)))
    24.0
    >>> print(mt.derivative(np.sin, 0.0, 3))
    -1.0
    """
    x = read_point(point)
    return _differentiate(direct_partial, f, x, args, read_powers(index, x.size))


def _differentiate(direct: Function, f: Function, point: Any, args: Any, which: Any) -> Any:
    """`quick_tensor` or `direct_partial`, unless the point or f holds a value being recorded."""
    graph = None if type(point) is np.ndarray else getattr(point, "_graph", None)
    if graph is None:
        try:
            return direct(f, point, args, which)
        except RecordedValue as error:
            if not error.graph.open:
                raise
            graph = error.graph
        except LoweredOrderError:
            if (found := at_higher_order(f, point, args, which)) is None:
                raise
            return found
    from mtaylor.tracing.recordings.nesting import nested_partial, nested_tensor

    nested: Function = nested_tensor if direct is quick_tensor else nested_partial
    return nested(graph, f, read_point(point), args, which)


def _tensor(f: Function, point: Any, args: Any, k: int) -> Any:
    if type(point) is not np.ndarray or point.dtype is not _FLOAT or not point.size:
        point = read_point(point)  # an array of floats needs neither checks nor a copy
    if point.size > _MAX_DIRECT and isinstance(point, np.ndarray) and point.dtype == np.float64:
        from mtaylor.tracing.recordings.one_shot import recorded_tensor

        found = recorded_tensor(f, point.copy(), args, k, regular_only=point.size <= _MAX_FALLBACK)
        if found is not None:
            return found
    return _differentiate(quick_tensor, f, point, args, k)


@overload
def gradient(
    f: Callable[..., Any], point: complex | Taylor, *, args: Any = ()
) -> ScalarOrArray: ...
@overload
def gradient(f: Callable[..., Any], point: NumbersLike, *, args: Any = ()) -> NDArray[Any]: ...
def gradient(f: Callable[..., Any], point: NumbersLike, *, args: Any = ()) -> NDArray[Any]:
    """The first derivatives of a function at a point.

    Parameters
    ----------
    f : callable
        The function, called as ``f(x, *args)`` with x shaped like `point`. It is written with
        NumPy, and returns a number, an array, or a list of them.
    point : array_like
        Where to differentiate. Each entry is one variable.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple is passed as one argument.

    Returns
    -------
    ndarray
        The derivatives, of shape ``(*out, *point.shape)``, where `out` is the shape
        of the result of `f`; a scalar if that leaves no axis.
        It is a `Taylor` if `point` or `f` carries other variables, so calls can nest.

    Warns
    -----
    DomainWarning
        If `f` has no expansion at the point, as ``sqrt`` at 0.
    BranchWarning
        If the point lies on a branch of `f`, as for ``abs`` at 0.

    Notes
    -----
    Above 40 variables the function is recorded. If the recording meets a tie or anything that is
    not finite, and there are at most 1,000 variables, the work is done again on Taylor numbers.

    Examples
    --------
    >>> mt.gradient(lambda x: x[0] ** 2 * x[1], [1.0, 3.0]).tolist()
    [6.0, 1.0]
    """
    return _tensor(f, point, args, 1)


@overload
def jacobian(
    f: Callable[..., Any], point: complex | Taylor, *, args: Any = ()
) -> ScalarOrArray: ...
@overload
def jacobian(f: Callable[..., Any], point: NumbersLike, *, args: Any = ()) -> NDArray[Any]: ...
def jacobian(f: Callable[..., Any], point: NumbersLike, *, args: Any = ()) -> NDArray[Any]:
    """The first derivatives of an array function at a point.

    It is the same as `gradient`. For a vector function of a vector, row i belongs to result i.

    Parameters
    ----------
    f : callable
        The function, called as ``f(x, *args)`` with x shaped like `point`. It is written with
        NumPy, and returns a number, an array, or a list of them.
    point : array_like
        Where to differentiate. Each entry is one variable.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple is passed as one argument.

    Returns
    -------
    ndarray
        The derivatives, of shape ``(*out, *point.shape)``, where `out` is the shape
        of the result of `f`; a scalar if that leaves no axis.
        It is a `Taylor` if `point` or `f` carries other variables, so calls can nest.

    Warns
    -----
    DomainWarning
        If `f` has no expansion at the point, as ``sqrt`` at 0.
    BranchWarning
        If the point lies on a branch of `f`, as for ``abs`` at 0.

    Notes
    -----
    Above 40 variables the function is recorded. If the recording meets a tie or anything that is
    not finite, and there are at most 1,000 variables, the work is done again on Taylor numbers.

    Examples
    --------
    >>> mt.jacobian(lambda x: [x[0] * x[1], x[0] + x[1]], [2.0, 3.0]).tolist()
    [[3.0, 2.0], [1.0, 1.0]]
    """
    return _tensor(f, point, args, 1)


@overload
def hessian(f: Callable[..., Any], point: complex | Taylor, *, args: Any = ()) -> ScalarOrArray: ...
@overload
def hessian(f: Callable[..., Any], point: NumbersLike, *, args: Any = ()) -> NDArray[Any]: ...
def hessian(f: Callable[..., Any], point: NumbersLike, *, args: Any = ()) -> NDArray[Any]:
    """The second derivatives of a function at a point.

    Parameters
    ----------
    f : callable
        The function, called as ``f(x, *args)`` with x shaped like `point`. It is written with
        NumPy, and returns a number, an array, or a list of them.
    point : array_like
        Where to differentiate. Each entry is one variable.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple is passed as one argument.

    Returns
    -------
    ndarray
        The derivatives, of shape ``(*out, *point.shape, *point.shape)``, where `out` is the shape
        of the result of `f`; a scalar if that leaves no axis.
        It is a `Taylor` if `point` or `f` carries other variables, so calls can nest.

    Warns
    -----
    DomainWarning
        If `f` has no expansion at the point, as ``sqrt`` at 0.
    BranchWarning
        If the point lies on a branch of `f`, as for ``abs`` at 0.

    Notes
    -----
    Above 40 variables the function is recorded. If the recording meets a tie or anything that is
    not finite, and there are at most 1,000 variables, the work is done again on Taylor numbers.

    Examples
    --------
    >>> mt.hessian(lambda x: x[0] * x[1] ** 2, [1.0, 2.0]).tolist()
    [[0.0, 4.0], [4.0, 2.0]]
    """
    return _tensor(f, point, args, 2)
