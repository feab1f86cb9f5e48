"""Derivatives of a function at a point. Each call makes fresh variables, so calls can nest."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mtaylor.algebra import batches, extraction, parallel
from mtaylor.algebra.results import evaluate_at, renamed
from mtaylor.algebra.seeding import about, point_space, read_point
from mtaylor.algebra.taylor import Taylor
from mtaylor.errors import InputError, RecordedValue
from mtaylor.space.space import (
    Caps,
    Space,
    known_powers,
    positions,
    read_powers,
    subspace,
    with_fresh_variables,
)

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
    says otherwise. With ``batch=True`` the first axis of `point` counts points: f is still
    written for one, may be called several times, and the result gains a first axis.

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
            f, point, space, args, dtype, bool(batch), scheme, scale, executor, progress
        )
    if batch:
        return batches.expand_batch(f, point, space, args, executor, progress)
    fresh = with_fresh_variables(space, hidden=True)
    return renamed(evaluate_at(f, about(point, fresh, dtype), args), fresh, space._variables)


def _coefficients(result: Taylor, fresh: Space, degree: int) -> tuple[Space, Any]:
    """What is known of `fresh`, and the coefficients in it along a last axis.

    They are polynomials if the result depends on other variables too.
    """
    ring = result._ring
    if ring.space.n == fresh.n:
        return ring.space, result._table(degree)
    own = positions(fresh._variables, ring.space._variables)
    rest, data = extraction.peel(ring, result._data, own, degree)
    return subspace(ring.space, own), Taylor._wrap(data, rest)


def derivative(f: Function, point: Any, index: int | Sequence[int], *, args: Any = ()) -> Any:
    """One mixed partial of f: `index` holds the order in each entry of `point`.

    Only the box of terms below `index` is computed, not the whole corner.
    """
    point = read_point(point)
    powers = read_powers(index, point.size)
    return _by_any_means(
        point, lambda: _partial(f, point, args, powers), "nested_partial", f, point, args, powers
    )


def _partial(f: Function, point: Any, args: Any, index: list[int]) -> Any:
    powers = np.array(index, object)
    active = np.flatnonzero(powers) if powers.any() else np.arange(1)
    box = powers[active].tolist()
    fresh = with_fresh_variables(Space(len(box), sum(box), caps=box), hidden=True)
    offsets = about(np.zeros(len(box), point.dtype), fresh)
    x = np.zeros(point.size, like=offsets)
    x[active] = offsets
    known, table = _coefficients(
        evaluate_at(f, point + x.reshape(point.shape), args), fresh, sum(box)
    )
    return extraction.times_factorials(table[..., known.index(known_powers(known, box))][()], box)


def _by_any_means(point: Any, direct: Callable[[], Any], nested: str, *details: Any) -> Any:
    """``direct()``, or inside a function that is being recorded, more of that recording."""
    graph = getattr(point, "_graph", None)
    if graph is None:
        try:
            return direct()
        except RecordedValue as error:
            if not error.graph.open:
                raise
            graph = error.graph
    from mtaylor.tracing import nesting

    return getattr(nesting, nested)(graph, *details)


def _tensor(f: Function, point: Any, args: Any, k: int) -> Any:
    point = read_point(point)
    if isinstance(point, np.ndarray) and point.dtype == np.float64 and point.size > _MAX_DIRECT:
        from mtaylor.tracing.one_shot import recorded_tensor

        found = recorded_tensor(f, point, args, k, regular_only=point.size <= _MAX_FALLBACK)
        if found is not None:
            return found
    return _by_any_means(
        point, lambda: _direct_tensor(f, point, args, k), "nested_tensor", f, point, args, k
    )


def _direct_tensor(f: Function, point: Any, args: Any, k: int) -> Any:
    fresh = with_fresh_variables(Space(point.size, k), hidden=True)
    result = evaluate_at(f, about(point, fresh), args)
    known, table = _coefficients(result, fresh, k)
    return extraction.tensor(known, table, k).reshape(result.shape + point.shape * k)[()]


def gradient(f: Function, point: Any, *, args: Any = ()) -> Any:
    """The first derivatives of f, of shape ``(*out, *point.shape)``."""
    return _tensor(f, point, args, 1)


def jacobian(f: Function, point: Any, *, args: Any = ()) -> Any:
    """The first derivatives of an array function, of shape ``(*out, *point.shape)``."""
    return _tensor(f, point, args, 1)


def hessian(f: Function, point: Any, *, args: Any = ()) -> Any:
    """The second derivatives of f, of shape ``(*out, *point.shape, *point.shape)``."""
    return _tensor(f, point, args, 2)
