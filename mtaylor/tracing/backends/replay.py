"""Runs nodes on floats, in the compiled kernel where there is one."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.kernel import config
from mtaylor.kernel.machine import Place
from mtaylor.space.limits import check_bytes
from mtaylor.tracing.backends.assemble import Callback, MemoryLayout
from mtaylor.tracing.backends.interpreter import Interpreter
from mtaylor.tracing.backends.simplify import lower
from mtaylor.tracing.graph.evaluate import compute, matrix_product
from mtaylor.tracing.graph.nodes import COMPLEX, TRUTH, Kind, Node, ancestors

Replay = Callable[..., list[Any]]


def compile_nodes(inputs: Sequence[Node], outputs: Sequence[Node]) -> Replay:
    """A function from float arrays for `inputs` to new ones for `outputs`. It never warns."""
    if config.default is config.extension and all(
        x.dtype is not COMPLEX for x in ancestors(outputs)
    ):
        return _Compiled(inputs, outputs)
    interpreter = Interpreter(inputs, outputs)

    def interpret(*arguments: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            return [np.array(x, float) for x in interpreter(*arguments)]

    return interpret


class _Compiled:
    """Each thread that is running gets a machine of its own."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.shapes = [x.shape for x in inputs], [x.shape for x in outputs]
        self.layout = MemoryLayout(inputs, lower(outputs))
        check_bytes("Replaying this recording", 1, 8.0 * self.layout.doubles)
        self._idle: list[_Instance] = []

    def __call__(self, *arguments: Any) -> list[Any]:
        try:
            instance = self._idle.pop()
        except IndexError:
            instance = _Instance(self.layout, *self.shapes)
        try:
            if self.layout.callbacks:
                return instance.evaluate_in_parts(arguments)
            return instance.evaluate(arguments)
        finally:
            self._idle.append(instance)


class _Instance:
    def __init__(
        self, layout: MemoryLayout, input_shapes: list[Any], output_shapes: list[Any]
    ) -> None:
        self._machine, self._count = layout.code.machine(layout.doubles), layout.code.count
        memory = self._memory = self._machine.memory()
        for offset, value in layout.constants:
            memory[offset : offset + len(value)] = value
        self._inputs = tuple(map(self._view, layout.inputs, input_shapes))
        self._outputs = tuple(map(self._view, layout.outputs, output_shapes))
        results: dict[Node, Any] = {}  # of each CALL
        self._callbacks = [(c.position, self._bind(c, results)) for c in layout.callbacks]
        self.evaluate: Callable[[tuple[Any, ...]], list[Any]] = functools.partial(
            self._machine.evaluate, self._inputs, self._outputs
        )

    def _view(self, place: Place, shape: tuple[int, ...]) -> Any:
        return np.ndarray(shape, float, self._memory, 8 * place[0], [8 * s for s in place[1]])

    def _bind(self, callback: Callback, results: dict[Node, Any]) -> Callable[[], None]:
        node = callback.node
        places = zip(node.args, callback.places, strict=True)
        views = [x.value if place is None else self._view(place, x.shape) for x, place in places]
        if callback.out is None:  # a primitive may keep what it is given, so it gets copies
            return lambda: results.__setitem__(node, compute(node, *[x.copy() for x in views]))
        out = self._view(callback.out, node.shape)
        if node.kind is Kind.PICK:
            return lambda: np.copyto(out, results[node.args[0]][node.detail])
        if node.kind is Kind.CONTRACT:
            product = matrix_product(node, *views)
            return lambda: np.copyto(out, product())
        masks = [x.dtype is TRUTH for x in node.args]
        return lambda: np.copyto(
            out,
            compute(node, *[x != 0 if mask else x for x, mask in zip(views, masks, strict=True)]),
        )

    def evaluate_in_parts(self, arguments: tuple[Any, ...]) -> list[Any]:
        """As `evaluate`, with the callbacks."""
        for view, argument in zip(self._inputs, arguments, strict=True):
            view[...] = argument
        done = 0
        with np.errstate(all="ignore"):
            for position, callback in self._callbacks:
                self._machine.run(done, position)
                callback()
                done = position
        self._machine.run(done, self._count)
        return [view.copy() for view in self._outputs]
