"""The drivers' use of a recording, which gives way to Taylor numbers wherever they could differ."""

from collections.abc import Callable
from typing import Any

from mtaylor.algebra.custom.cancellation import RECORDED
from mtaylor.tracing.recordings.recording import Recording
from mtaylor.tracing.recordings.tape import Tape


class _Irregular(Exception):
    pass


class _RegularOnly(Recording):
    @staticmethod
    def _trouble(tape: Tape, x: Any, order: int, finite: bool, lost: bool) -> None:
        if not finite or tape.ties_matter(x, order):
            raise _Irregular


def recorded_tensor(
    f: Callable[..., Any], point: Any, args: Any, k: int, regular_only: bool
) -> Any:
    """The derivatives of order 1 or 2, or None if f cannot be recorded.

    With `regular_only`, also None at a tie or where anything is not finite.
    """
    try:
        g = (_RegularOnly if regular_only else Recording)(f, point, args)
        if regular_only and any(node.detail is RECORDED for node in g._tapes[0].graph.nodes):
            return None  # only Taylor numbers can tell how many digits mt.cancel has lost
        return g.jacobian(point) if k == 1 else g.hessian(point)
    except (TypeError, AttributeError, _Irregular):
        return None  # if f is at fault, the direct method will tell
