"""Derivatives of a function at a point. Each call makes fresh variables, so calls can nest."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mtaylor.algebra.calls import batches, parallel
from mtaylor.algebra.calls.user_calls import (
    coefficients_about,
    coefficients_in,
    evaluate_at,
    expand_about,
)
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import about, point_space, read_point
from mtaylor.algebra.polys import extraction
from mtaylor.errors import InputError, RecordedValue
from mtaylor.space.space import Caps, Space, known_powers, read_powers, with_fresh_variables

if TYPE_CHECKING:
    from concurrent.futures import Executor

Function = Callable[..., Any]

_MAX_DIRECT = 40  # variables; for more, recording the function first is faster
_MAX_FALLBACK = 1000  # up to here, points that are not regular still go to the direct method


def expand(
    f: Function,
    point: Any,
    order: int,
    *,
    args: Any = (),
    names: Iterable[str] | str | None = None,
    caps: Caps = None,
    dtype: DTypeLike | None = None,
    batch: bool = False,
    method: str = "direct",
    scheme: str = "circle",
    scale: ArrayLike | None = None,
    executor: "Executor | None" = None,
    progress: bool = False,
) -> Taylor:
    """The Taylor polynomial of ``f(x, *args)`` about `point`, shaped like f's result.

    Each entry of `point` is one variable, in C order; they are named x0, x1, ... unless `names`
    says otherwise. `caps` and `dtype` are as in `variables`. With ``batch=True`` the first axis of
    `point` counts points: f is still written for one, may be called several times, and the result
    gains a first axis.

    `method` is ``"direct"``, which runs f on multivariate polynomials, or ``"directional"``,
    which runs it several times on univariate series and interpolates. For the latter, `scheme`
    is ``"circle"``, ``"leja"`` or ``"griewank"``, and `scale` gives each variable's typical step,
    which by default is found from f.

    `executor`, any ``concurrent.futures.Executor``, spreads the directions or the points of a
    batch over its workers, and ``progress=True`` shows a bar for them.
    """
    if method not in ("direct", "directional"):
        raise InputError(f'method must be "direct" or "directional"; got {method!r}.')
    if method == "direct" and (scheme != "circle" or scale is not None):
        raise InputError('scheme and scale choose directions, so they need method="directional".')
    parallel.check_executor(executor)
    point = read_point(point, dtype, batch)
    space = point_space(point, order, names, caps, bool(batch))
    if method == "directional":
        from mtaylor.directional.expansion import expand_along_directions

        return expand_along_directions(
            f, point, space, args, bool(batch), scheme, scale, executor, progress
        )
    if batch:
        return batches.expand_batch(f, point, space, args, executor, progress)
    return expand_about(f, point, space, args)


def derivative(f: Function, point: Any, index: int | Sequence[int], *, args: Any = ()) -> Any:
    """One mixed partial of f: `index` holds the order in each entry of `point`.

    Only the terms with no power above those in `index` are computed.
    """
    point = read_point(point)
    powers = read_powers(index, point.size)
    found, graph = _unless_recorded(_direct_partial, f, point, args, powers)
    if graph is None:
        return found
    from mtaylor.tracing.recordings.nesting import nested_partial

    return nested_partial(graph, f, point, args, powers)


def _direct_partial(f: Function, point: Any, args: Any, powers: list[int]) -> Any:
    active = [i for i, power in enumerate(powers) if power] or [0]
    box = [powers[i] for i in active]
    fresh = with_fresh_variables(Space(len(box), sum(box), caps=box), hidden=True)

    def put(whole: Any, varied: Any) -> Any:
        whole = whole.copy()
        whole.flat[active] = varied
        return whole

    if len(active) == point.size:
        x = about(point, fresh)
    else:
        varied = about(point.ravel()[active], fresh)
        x = varied._rearrange(put, point, varied)
    known, table = coefficients_in(evaluate_at(f, x, args), fresh, sum(box))
    known_powers(known, box)  # f may have lowered the order; if not, the term is the last
    return extraction.times_factorials(table[..., -1][()], box)


def _unless_recorded(direct: Function, f: Function, point: Any, *details: Any) -> tuple[Any, Any]:
    """(result, None), or (None, graph) if the point or f holds a value that is being recorded."""
    graph = getattr(point, "_graph", None)
    if graph is not None:
        return None, graph
    try:
        return direct(f, point, *details), None
    except RecordedValue as error:
        if not error.graph.open:
            raise
        return None, error.graph


def _tensor(f: Function, point: Any, args: Any, k: int) -> Any:
    point = read_point(point)
    if point.size > _MAX_DIRECT and isinstance(point, np.ndarray) and point.dtype == np.float64:
        from mtaylor.tracing.recordings.one_shot import recorded_tensor

        found = recorded_tensor(f, point, args, k, regular_only=point.size <= _MAX_FALLBACK)
        if found is not None:
            return found
    found, graph = _unless_recorded(_direct_tensor, f, point, args, k)
    if graph is None:
        return found
    from mtaylor.tracing.recordings.nesting import nested_tensor

    return nested_tensor(graph, f, point, args, k)


def _direct_tensor(f: Function, point: Any, args: Any, k: int) -> Any:
    known, table = coefficients_about(f, point, k, args)
    return extraction.tensor(known, table, k).reshape(table.shape[:-1] + point.shape * k)[()]


def gradient(f: Function, point: Any, *, args: Any = ()) -> Any:
    """The first derivatives of f, of shape ``(*out, *point.shape)``."""
    return _tensor(f, point, args, 1)


def jacobian(f: Function, point: Any, *, args: Any = ()) -> Any:
    """The first derivatives of an array function, of shape ``(*out, *point.shape)``."""
    return _tensor(f, point, args, 1)


def hessian(f: Function, point: Any, *, args: Any = ()) -> Any:
    """The second derivatives of f, of shape ``(*out, *point.shape, *point.shape)``."""
    return _tensor(f, point, args, 2)
