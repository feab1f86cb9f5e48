"""`Primitive`: a function of whole arrays with its own derivative rules, such as a solver."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mtaylor.algebra.protocol.numeric import leader, operand

Arrays = Sequence[Any]


class Primitive(NamedTuple):
    """Calling one gives a tuple of results, for plain arrays and for every `Numeric` type.

    `jvp` and `vjp` are NumPy formulas, which may call primitives, so that they can be recorded
    and differentiated in turn. In their last argument and their result, None stands for zero.
    """

    name: str
    value: Callable[..., Arrays]
    """(*plain arrays) to the results. Their shapes must follow from those of the arguments."""
    lift: Callable[..., Arrays]
    """The same where at least one argument is a `Taylor`."""
    jvp: Callable[[Arrays, Arrays, Arrays], Arrays]
    """(arguments, results, tangents) to the results' tangents. All have a new first axis."""
    vjp: Callable[[Arrays, Arrays, Arrays], Arrays]
    """(arguments, results, the results' cotangents) to the arguments' cotangents.

    It is the plain transpose of `jvp`, with no complex conjugation. A cotangent may keep axes
    along which its argument was broadcast.
    """
    shapes: Callable[..., Sequence[tuple[int, ...]]] | None = None
    """(*the arguments' shapes) to those of the results, which must then be real.

    Without it, recording a call runs `value` once to find them.
    """

    def __call__(self, *arguments: Any) -> tuple[Any, ...]:
        operands = [operand(x) for x in arguments]
        first = leader(*operands)
        return tuple(self.value(*operands) if first is None else first._primitive(self, *operands))
