"""`Function`: what stands in a rule where NumPy and SciPy have no ufunc."""

from collections.abc import Callable
from typing import Any

from mtaylor.algebra.protocol.numeric import leader, operand
from mtaylor.algebra.rules.rule import Rule
from mtaylor.algebra.rules.table import named_function
from mtaylor.errors import InputTypeError


class Function:
    """An elementwise function: `plain` on plain numbers, and its `rule` on any others.

    `source` is a format string that gives the call as NumPy or SciPy code, or None. `types` has
    NumPy's character for each type that the last argument may have.
    """

    rule: Rule

    def __init__(
        self, name: str, nin: int, plain: Callable[..., Any], source: str | None, types: str = "dD"
    ) -> None:
        self.__name__, self.nin, self.source, self.types = name, nin, source, types
        self._plain = plain

    def with_rule(self, *fields: Any, **named_fields: Any) -> "Function":
        """Give the function its rule, from the fields that follow `Rule.function`."""
        self.rule = Rule(self, *fields, **named_fields)
        return self

    def __call__(self, *arguments: Any) -> Any:
        if len(arguments) != self.nin:
            raise InputTypeError(
                f"{self.__name__} takes {self.nin} argument{'s' * (self.nin > 1)}; "
                f"got {len(arguments)}."
            )
        operands = [operand(x) for x in arguments]
        first = leader(*operands)
        return self._plain(*operands) if first is None else first._apply(self.rule, *operands)

    def __reduce__(self) -> tuple[Any, ...]:
        return named_function, (self.__name__,)

    def __repr__(self) -> str:
        return f"<mtaylor function {self.__name__}>"
