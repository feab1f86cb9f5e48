"""Binomial checkpointing: the states of a loop in reverse order, from few stored ones.

With s stored states, and no step taken more than t times, at most C(s + t, t) steps can be
reversed (Griewank's bound). For l steps and the least such t, the schedule here takes
t·l - C(s + t, t - 1) steps in all, which is the minimum.
"""

from collections.abc import Callable, Iterator
from math import comb
from typing import TypeVar

State = TypeVar("State")


def snapshots_for(steps: int) -> int:
    """How many states are stored: about 2·log₂(steps)."""
    return 2 * steps.bit_length()


def _distance(steps: int, snapshots: int) -> int:
    """How far to go before storing the next state. `snapshots` counts the present one."""
    t = 1
    while comb(snapshots + t, t) < steps:
        t += 1
    return min(comb(snapshots + t - 1, t - 1), steps - comb(snapshots + t - 2, t - 1))


def reversed_states(
    advance: Callable[[State], State], state: State, steps: int, snapshots: int
) -> Iterator[State]:
    """The state before each step, from the last step to the first."""
    stored = [(0, state)]
    for end in range(steps, 0, -1):
        while (start := stored[-1][0]) < end - 1:
            state = stored[-1][1]
            distance = _distance(end - start, snapshots + 1 - len(stored))
            for _ in range(distance):
                state = advance(state)
            stored.append((start + distance, state))
        yield stored.pop()[1]
