"""Runs nodes on floats, in the compiled kernel where there is one."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.kernel import config
from mtaylor.kernel.machine import MODEST_GAIN, Place
from mtaylor.space.limits import check_bytes
from mtaylor.tracing.backends.assemble import Callback, MemoryLayout
from mtaylor.tracing.backends.interpreter import Interpreter
from mtaylor.tracing.backends.simplify import lower
from mtaylor.tracing.backends.wide import run_wide
from mtaylor.tracing.graph.evaluate import compute, matrix_product
from mtaylor.tracing.graph.nodes import COMPLEX, TRUTH, Kind, Node, ancestors

_LEAST_ERROR = 2.0**-1022  # an underflow changes a number by 2⁻⁵² of this at most


def compile_nodes(
    inputs: Sequence[Node], outputs: Sequence[Node], narrow: Sequence[Node] | None = None
) -> "Replay":
    """A function from float arrays for `inputs` to new ones for `outputs`. It never warns.

    With `narrow`, the first output is kept from harm by underflow and overflow, except in those
    nodes and their ancestors. They are the user's function, which is to behave as on floats.
    """
    if config.default is config.extension and all(
        x.dtype is not COMPLEX for x in ancestors(outputs)
    ):
        return _Compiled(inputs, outputs, narrow)
    return _Interpreted(inputs, outputs, narrow)


class RangeFlag:
    """Notes whether NumPy meets an underflow or an overflow inside ``with flag.watching()``."""

    raised = False

    def __call__(self, *_: Any) -> None:
        self.raised = True

    def watching(self) -> np.errstate:
        return np.errstate(all="ignore", under="call", over="call", call=self)


class Replay:
    """What `compile_nodes` gives."""

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], narrow: Sequence[Node] | None
    ) -> None:
        self._inputs, self._outputs, self._narrow = inputs, outputs, narrow

    def __call__(self, *arguments: Any, mend: bool = True) -> list[Any]:
        """The outputs.

        Without `mend`, they are as floats give them, and one more item says whether underflow or
        overflow may have spoiled the first.
        """
        raise NotImplementedError

    def _widely(self, arguments: tuple[Any, ...]) -> list[Any]:
        given = dict(zip(self._inputs, arguments, strict=True))
        return run_wide(given, self._outputs, set(ancestors(self._narrow or ())))

    def floats_fail(self, arguments: tuple[Any, ...]) -> bool:
        """Whether underflow or overflow does change the first output."""
        result, *_, suspect = self(*arguments, mend=False)
        return suspect and not np.allclose(result, self._widely(arguments)[0], 1e-12, 0, True)


class _Interpreted(Replay):
    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], narrow: Sequence[Node] | None
    ) -> None:
        super().__init__(inputs, outputs, narrow)
        self._interpreter = Interpreter(inputs, outputs, quiet_calls=True)

    def __call__(self, *arguments: Any, mend: bool = True) -> list[Any]:
        flag = RangeFlag()
        with flag.watching():
            results = [np.array(x, float) for x in self._interpreter(*arguments)]
        if not mend:
            return [*results, flag.raised]
        return self._widely(arguments) if flag.raised and self._narrow is not None else results


def _is_harmless(result: Any, gain: float) -> bool:
    """Whether what underflowed stays below the rounding of `result`, if no factor exceeds `gain`.

    A lost term meets at most three such factors: a cotangent and two tangents.
    """
    sizes = np.abs(result)
    if not math.isfinite(sizes.max(initial=0)):
        return False
    return gain <= MODEST_GAIN or bool(
        sizes.min(initial=math.inf) > _LEAST_ERROR * gain * gain * gain
    )


class _Compiled(Replay):
    """Each thread that is running gets a machine of its own."""

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], narrow: Sequence[Node] | None
    ) -> None:
        super().__init__(inputs, outputs, narrow)
        self.shapes = [x.shape for x in inputs], [x.shape for x in outputs]
        self.layout = MemoryLayout(inputs, lower(outputs))
        check_bytes("Replaying this recording", 1, 8.0 * self.layout.doubles)
        self._idle: list[_Instance] = []
        self._measuring = False  # the last run left the range, so the next is likely to

    def __call__(self, *arguments: Any, mend: bool = True) -> list[Any]:
        try:
            instance = self._idle.pop()
        except IndexError:
            instance = _Instance(self.layout, *self.shapes)
        try:
            if not self._measuring:
                results = instance.evaluate(arguments)
                if not results.pop() or self._narrow is None:
                    return results if mend else [*results, False]
            gains: list[float] = []
            results = instance.evaluate_in_parts(arguments, gains)
        finally:
            self._idle.append(instance)
        left_range = self._measuring = results.pop()
        suspect = left_range and not _is_harmless(results[0], max(gains))
        if not mend:
            return [*results, suspect]
        return self._widely(arguments) if suspect else results


def _largest(x: Any) -> float:
    """The size of the largest finite entry."""
    size = max(x.max(), -x.min())
    return float(size if math.isfinite(size) else np.abs(x[np.isfinite(x)]).max(initial=0))


class _Instance:
    def __init__(
        self, layout: MemoryLayout, input_shapes: list[Any], output_shapes: list[Any]
    ) -> None:
        self._machine = layout.code.machine(layout.doubles)
        memory = self._memory = self._machine.memory()
        for offset, value in layout.constants:
            memory[offset : offset + len(value)] = value
        self._inputs = tuple(map(self._view, layout.inputs, input_shapes))
        self._outputs = tuple(map(self._view, layout.outputs, output_shapes))
        results: dict[Node, Any] = {}  # of each CALL
        self._callbacks: list[Any] = [
            (c.position, self._bind(c, results), self._factors(c)) for c in layout.callbacks
        ]
        self._callbacks.append((layout.code.count, None, []))
        self._flag = RangeFlag()
        self._run_parts = self._flag.watching()(_run_parts)
        if not layout.callbacks:
            self.evaluate = functools.partial(self._machine.evaluate, self._inputs, self._outputs)

    def _view(self, place: Place, shape: tuple[int, ...]) -> Any:
        return np.ndarray(shape, float, self._memory, 8 * place[0], [8 * s for s in place[1]])

    def _factors(self, callback: Callback) -> list[Callable[[], float]]:
        """For each operand of a matrix product, what measures it. A constant is measured once."""
        if callback.node.kind is not Kind.CONTRACT:
            return []
        return [
            functools.cache(functools.partial(_largest, x.value))
            if place is None
            else functools.partial(_largest, self._view(place, x.shape))
            for x, place in zip(callback.node.args, callback.places, strict=True)
        ]

    def _bind(self, callback: Callback, results: dict[Node, Any]) -> Callable[[], None]:
        node = callback.node
        places = zip(node.args, callback.places, strict=True)
        views = [x.value if place is None else self._view(place, x.shape) for x, place in places]
        if callback.out is None:  # a primitive may keep what it is given, so it gets copies
            quietly = np.errstate(all="ignore")(compute)
            return lambda: results.__setitem__(node, quietly(node, *[x.copy() for x in views]))
        out = self._view(callback.out, node.shape)
        if node.kind is Kind.PICK:
            return lambda: np.copyto(out, results[node.args[0]][node.detail])
        if node.kind is Kind.CONTRACT:
            return matrix_product(node, views[0], views[1], out)
        masks = [x.dtype is TRUTH for x in node.args]
        return lambda: np.copyto(
            out,
            compute(node, *[x != 0 if mask else x for x, mask in zip(views, masks, strict=True)]),
        )

    def evaluate_in_parts(
        self, arguments: tuple[Any, ...], gains: list[float] | None = None
    ) -> list[Any]:
        """The outputs, and whether a result left the range. `gains` gets the largest factors."""
        for view, argument in zip(self._inputs, arguments, strict=True):
            view[...] = argument
        self._flag.raised = False
        left_range = self._run_parts(self._machine.run, self._callbacks, gains)
        return [*[view.copy() for view in self._outputs], left_range or self._flag.raised]

    evaluate: Callable[..., list[Any]] = evaluate_in_parts  # with no callbacks, one kernel call


def _run_parts(run: Callable[..., Any], callbacks: list[Any], gains: list[float] | None) -> bool:
    """Run the machine up to each callback, and then that. Tell whether it left the range."""
    done, left_range, measure = 0, False, gains is not None
    for position, callback, factors in callbacks:
        left, gain = run(done, position, measure)
        if gains is not None:
            gains += [gain, *(factor() for factor in factors)]
        if callback:
            callback()
        done, left_range = position, left_range or left
    return left_range
