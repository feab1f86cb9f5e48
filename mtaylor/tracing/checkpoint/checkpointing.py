"""`checkpoint_loop`: a long loop that a recording holds as one node."""

import contextlib
import functools
import math
import types
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mtaylor.algebra.calls.user_calls import read_args
from mtaylor.algebra.protocol.numeric import Numeric, operand
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import InputError, InputTypeError, RecordedValue, UnsupportedError
from mtaylor.space.limits import whole_number
from mtaylor.tracing.capture.traced import Traced, to_node
from mtaylor.tracing.checkpoint import loops
from mtaylor.tracing.graph import trees
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import Graph, Node, ancestors, dependents
from mtaylor.tracing.recordings.recording import trace

State = TypeVar("State")

_CLOSURE = (
    "The step of mt.checkpoint_loop uses a value with derivatives from outside, which the loop "
    "cannot follow. Pass that value through args=, as in "
    "mt.checkpoint_loop(lambda state, p: ..., state, steps, args=(p,))."
)


class _FormChanged(InputError):
    """A step returned a state of another form than it was given."""


class _Spread(Exception):
    """Parts of the state that were taken for constants may come to carry derivatives."""


def _copied(x: Any) -> Any:
    return x.copy() if isinstance(x, np.ndarray | Numeric) else x


def _frozen(x: Any, done: dict[int, Any]) -> Any:
    """A copy of a function whose enclosed variables keep the values that they have now."""
    if not isinstance(x, types.FunctionType) or not x.__closure__:
        return _copied(x)
    if id(x) not in done:
        cells = tuple(types.CellType() for _ in x.__closure__)
        copy = done[id(x)] = types.FunctionType(x.__code__, x.__globals__, closure=cells)
        copy.__defaults__, copy.__kwdefaults__ = x.__defaults__, x.__kwdefaults__
        copy.__dict__.update(x.__dict__)
        for cell, own in zip(cells, x.__closure__, strict=True):
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                cell.cell_contents = trees.mapped(lambda y: _frozen(y, done), own.cell_contents)
    return done[id(x)]


def _recorded(x: Any) -> Traced | None:
    """`x` as a recorded array, if it is one or is an object array with recorded entries."""
    if isinstance(x, np.ndarray) and x.dtype == object:
        x = operand(x)
    return x if isinstance(x, Traced) else None


def _graph_of(tree: Any) -> Graph | None:
    return next((x._graph for x in map(_recorded, trees.leaves(tree)) if x is not None), None)


def _numbers(x: Any) -> Any:
    found = operand(x)
    found = found if isinstance(found, Numeric) else np.asarray(found)
    if found.dtype.kind not in "biuf":
        raise UnsupportedError(
            "In a recording, the state and the recorded args of mt.checkpoint_loop must be real "
            f"numbers or arrays, or tuples, lists or dicts of them; got {x!r}. Split a complex "
            "array into its two parts, and see that the step returns the new state."
        )
    return found


def _flat(leaves: list[Any]) -> Any:
    return np.concatenate([np.zeros(0), *(_numbers(x).reshape(-1) * 1.0 for x in leaves)])


class _Slot:
    """The place of an array in a flat vector."""

    def __init__(self, x: Any) -> None:
        x = _numbers(x)
        self.shape, self.size, self.is_mask = x.shape, math.prod(x.shape), x.dtype == bool
        self.is_constant = not isinstance(x, Numeric)  # as a counter is: it has no derivatives

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Slot) and repr(self) == repr(other)

    def __repr__(self) -> str:
        return f"{'booleans' if self.is_mask else 'numbers'} of shape {self.shape}"

    def filled(self, piece: Any) -> Any:
        piece = constant_part(piece) if self.is_constant else piece
        array = piece.reshape(self.shape) if self.shape else piece[0]
        return array > 0.5 if self.is_mask else array


def _filled(form: Any, vector: Any) -> Any:
    """`form` with each slot replaced by its piece of the vector."""
    sizes = [x.size for x in trees.leaves(form) if isinstance(x, _Slot)]
    pieces = iter(loops.split(vector, sizes))

    def fill(x: Any) -> Any:
        return x.filled(next(pieces)) if isinstance(x, _Slot) else _copied(x)

    return trees.mapped(fill, form)


def _in_order(form: Any, tree: Any) -> list[Any]:
    """The leaves of `tree` in the order of those of `form`, whose dicts may be in another."""
    if type(form) is dict:
        return [x for key in form for x in _in_order(form[key], tree[key])]
    if isinstance(form, _Slot):
        return [tree]
    return [x for pair in zip(form, tree, strict=True) for x in _in_order(*pair)]


def _check_constants(slots: list[_Slot], new: list[Any], vector: Traced, source: Node) -> None:
    """A constant stays one only if the step gives it no derivatives, and has no other path."""
    graph = vector._graph
    ends = [
        (slot, to_node(graph, x)) for slot, x in zip(slots, new, strict=True) if slot.is_constant
    ]
    active = dependents(ancestors([node for _, node in ends], [source]), [source])
    if spread := [slot for slot, node in ends if graph.guards or node in active]:
        for slot in spread:
            slot.is_constant = False
        raise _Spread


def _require_repeatable(recording: Any, again: Any, point: Any, branches: bool) -> None:
    """Two recordings of a step must agree; also beside the point, where a zero may hide noise."""
    for x in [point] if branches else [point, point * 1.01 + 0.01]:
        try:
            same = np.array_equal(recording(x), again(x), equal_nan=True)
        except (ArithmeticError, ValueError):  # x is outside the domain
            continue
        if not same:
            raise InputError(
                "The step of mt.checkpoint_loop gave two results for one state, but a recording "
                "would repeat the first at every step. Keep what changes, such as random numbers, "
                "in the state, or use a plain loop."
            )


def _step_recording(flat_step: Callable[..., Any], step: Callable[..., Any], point: Any) -> Any:
    """The recording of ``flat_step(step, vector)``.

    A step that branches is recorded again when it takes a new path. By then the function around
    it has ended, and may have changed what the step reads; so those recordings use a frozen copy,
    which must still give the first answer.
    """
    later: list[Any] = []

    def function(vector: Any) -> Any:
        if not later:
            result = flat_step(step, vector)
            later.append(_frozen(step, {}) if vector._graph.guards else step)
            return result
        again = functools.partial(flat_step, later[0])
        with np.errstate(all="ignore"):
            same = np.array_equal(trace(again, point)(point), first, equal_nan=True)
        if not same:
            raise InputError(
                "The step of mt.checkpoint_loop must be recorded again for another branch, but "
                "something that it reads has changed since the loop. Pass that through args=."
            )
        return again(vector)

    recording = trace(function, point)
    with np.errstate(all="ignore"):
        first = recording(point)
        second = trace(functools.partial(flat_step, step), point)
        _require_repeatable(recording, second, point, bool(second._tapes[0].graph.guards))
    return recording


def _recorded_loop(
    graph: Graph, step: Callable[..., Any], state: Any, steps: int, args: Any
) -> Any:
    form = trees.mapped(_Slot, state)
    arguments = trees.mapped(lambda x: _copied(x) if _recorded(x) is None else _Slot(x), args)
    start = _flat(trees.leaves(state))
    parameters = _flat([x for x in trees.leaves(args) if _recorded(x) is not None])

    def flat_step(function: Callable[..., Any], vector: Any) -> Any:
        guards, source = len(graph.guards), vector._node
        old, given = _filled((form, arguments), vector)
        try:
            new = function(old, *given)
        except RecordedValue as error:
            raise UnsupportedError(_CLOSURE) from error
        carriers = [x for x in map(operand, trees.leaves(new)) if isinstance(x, Numeric)]
        if len(graph.guards) > guards or any(_graph_of(x) is not vector._graph for x in carriers):
            raise UnsupportedError(_CLOSURE)
        if (found := trees.mapped(_Slot, new)) != form:
            raise _FormChanged(
                f"The step of mt.checkpoint_loop was given {form} and returned {found}. In a "
                "recording the state must keep its form; give it its final size from the start."
            )
        _check_constants(trees.leaves(form), leaves := _in_order(form, new), vector, source)
        return _flat(leaves)

    point = sample(to_node(graph, np.concatenate([start, parameters])))
    recording = None
    while recording is None:
        with contextlib.suppress(_Spread):
            recording = _step_recording(flat_step, step, point)
    (end,) = loops.loop(recording, start.size, parameters.size, steps)(start, parameters)
    return _filled(form, end)


def checkpoint_loop(step: Callable[..., State], state: Any, steps: int, *, args: Any = ()) -> State:
    """Run a long loop, of which a recording stores only a few states.

    On floats and Taylor numbers this is the plain loop ``state = step(state, *args)``. Inside a
    function that `trace` records, the step is recorded and replayed, and a gradient stores about
    2·log₂(steps) states and computes the others again, by binomial checkpointing.

    Parameters
    ----------
    step : callable
        ``step(state, *args)``, which returns the next state. It must have no side effects.
    state : number, array, or tuple, list or dict of them
        The first state, which is left unchanged. In a recording it must be real, and keep its form
        after the first step.
    steps : int
        How many times to take the step.
    args : tuple, optional
        Further arguments of `step`. Values that the step needs and that depend on the point must
        come through here. Anything but a tuple counts as one argument.

    Returns
    -------
    number, array, or tuple, list or dict of them
        The last state, in the form that `step` returns.

    Raises
    ------
    TypeError
        If, in a recording, the step uses a value with derivatives that is not in `args`.

    Notes
    -----
    Keep a counter, or any other part of the state that has no derivatives, as a number or array of
    its own, and do not branch in the step. Otherwise that part is differentiated too, and an
    infinite slope in it, as of `np.sqrt` at 0, can make derivatives NaN.

    A new branch of the step is recorded after your function has ended. It sees enclosed variables
    and arrays as they were at the loop, but objects and globals as they are now. A change to those
    raises an error only if it changes the result of the first step.

    The first step may change the form of the state; later ones may not.

    A Jacobian or Hessian stores each state once for every column that it carries. Differentiating a
    gradient that was taken inside a recording costs as much as the whole Hessian.

    Examples
    --------
    >>> def balance(rate):
    ...     return mt.checkpoint_loop(lambda y, r: y * (1 + r), 1.0, 1000, args=(rate,))
    >>> print(mt.trace(balance, 0.0).gradient(0.0))
    1000.0
    """
    if not callable(step):
        raise InputTypeError(f"step must be a function of the state; got {step!r}.")
    steps = whole_number(steps, "steps")
    args, state = read_args(args), trees.mapped(_copied, state)
    for done in range(steps):
        # A first step may settle the form of the state, or bring a recorded value into it.
        if done < 2 and (graph := _graph_of((state, args))) is not None:
            try:
                return _recorded_loop(graph, step, state, steps - done, args)
            except _FormChanged:
                if done:
                    raise
        state = step(state, *args)
        if state is None:
            raise InputTypeError("The step returned None, not the new state. Is a return missing?")
    return state
