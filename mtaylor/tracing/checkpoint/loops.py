"""A loop and its reversal as primitives on flat vectors.

A loop applies ``state = forward(state, parameters)``. Its reversal applies
``carry = backward(state, parameters, carry)`` to the same states, last first. The tangent of
either is again one of its kind, on vectors that hold a value followed by its tangents, so
derivatives of any order follow.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.tracing.checkpoint import binomial
from mtaylor.tracing.graph import build
from mtaylor.tracing.recordings.recording import Recording, trace


def split(vector: Any, sizes: Sequence[int]) -> list[Any]:
    """Consecutive pieces of a flat vector."""
    ends = np.cumsum(sizes, dtype=int).tolist()
    return [vector[end - size : end] for size, end in zip(sizes, ends, strict=True)]


class _Map:
    """A function from one flat vector, made of pieces of `sizes`, to another."""

    def __init__(self, function: Callable[[Any], Any], sizes: Sequence[int]) -> None:
        self._function, self.sizes = function, sizes
        self._recording = function if isinstance(function, Recording) else None

    def __call__(self, *pieces: Any) -> Any:
        return self._function(np.concatenate(pieces))

    def recorded(self, point: Any) -> Recording:
        """The function's recording, which is made at the first point that needs one."""
        self._recording = self._recording or trace(self._function, point)
        return self._recording

    def tangent(self, count: int) -> "_Map":
        """The map whose pieces and result each hold a value and then `count` tangents."""
        sizes = [(1 + count) * size for size in self.sizes]

        def function(vector: Any) -> Any:
            pieces = zip(split(vector, sizes), self.sizes, strict=True)
            rows = np.concatenate([x.reshape(1 + count, size) for x, size in pieces], axis=1)
            g = self.recorded(rows[0])
            return np.concatenate([g(rows[0]), g.jvp(rows[0], rows[1:].T).T.ravel()])

        return _Map(function, sizes)


def _pushed(tangent: Callable[[int], Primitive], arguments: Arrays, tangents: Arrays) -> Any:
    """The tangents of the one result, from the primitive ``tangent(count)``."""
    count = next(t.shape[0] for t in tangents if t is not None)
    (result,) = tangent(count)(
        *(
            np.concatenate([x, np.zeros(count * x.size) if t is None else t.ravel()])
            for x, t in zip(arguments, tangents, strict=True)
        )
    )
    return result.reshape(1 + count, -1)[1:]


def _primitive(
    value: Any, tangent: Callable[[int], Primitive], vjp: Any, carried: int
) -> Primitive:
    """Its one result is shaped like the argument at `carried`. `value` takes any number type."""

    def jvp(arguments: Arrays, _: Arrays, tangents: Arrays) -> Arrays:
        return (_pushed(tangent, arguments, tangents),)

    return Primitive(
        "mt.checkpoint_loop", value, value, jvp, vjp, lambda *shapes: [shapes[carried]]
    )


def _reversal(forward: _Map, backward: _Map, steps: int, is_tangent: bool = False) -> Primitive:
    """(first state, parameters, last carry) to the first carry."""

    def value(start: Any, parameters: Any, carry: Any) -> Arrays:
        states = binomial.reversed_states(
            lambda state: forward(state, parameters), start, steps, binomial.snapshots_for(steps)
        )
        for done, state in enumerate(states):
            if is_tangent and not done:
                forward(state, parameters)  # it warns of ties, which `backward` does not see
            carry = backward(state, parameters, carry)
        return (carry,)

    @functools.cache
    def tangent(count: int) -> Primitive:
        return _reversal(forward.tangent(count), backward.tangent(count), steps, True)

    def vjp(arguments: Arrays, _: Arrays, cotangents: Arrays) -> Arrays:
        """Reverse mode over reverse mode is rare, and is done with one tangent for each entry."""
        sizes = [x.size for x in arguments]
        build.check_size(sum(sizes) ** 2)
        seeds = [rows.T for rows in split(np.eye(sum(sizes)), sizes)]
        return split(_pushed(tangent, arguments, seeds) @ cotangents[0], sizes)

    return _primitive(value, tangent, vjp, carried=2)


def loop(step: Callable[[Any], Any], size: int, parameter_count: int, steps: int) -> Primitive:
    """(first state, parameters) to the last state. `step` takes the two as one vector."""
    return _loop(_Map(step, [size, parameter_count]), steps)


def _loop(forward: _Map, steps: int) -> Primitive:
    size, total = forward.sizes[0], sum(forward.sizes)

    def value(state: Any, parameters: Any) -> Arrays:
        for _ in range(steps):
            state = forward(state, parameters)
        return (state,)

    @functools.cache
    def tangent(count: int) -> Primitive:
        return _loop(forward.tangent(count), steps)

    def pull(vector: Any) -> Any:
        """The carry is the cotangent of the state, and that of the parameters so far."""
        point, carry = vector[:total], vector[total:]
        back = forward.recorded(point).vjp(point, carry[:size])
        return np.concatenate([back[:size], back[size:] + carry[size:]])

    reversal = _reversal(forward, _Map(pull, [*forward.sizes, total]), steps)

    def vjp(arguments: Arrays, _: Arrays, cotangents: Arrays) -> Arrays:
        (carry,) = reversal(*arguments, np.concatenate([cotangents[0], np.zeros(total - size)]))
        return carry[:size], carry[size:]

    return _primitive(value, tangent, vjp, carried=0)
