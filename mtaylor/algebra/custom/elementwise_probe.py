"""Finds out whether a user's formula for one number can be recorded for whole arrays."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from mtaylor.algebra.custom.cancellation import RECORDED
from mtaylor.algebra.protocol.numeric import Numeric
from mtaylor.algebra.rules.rule import Rule


class _Blank(Numeric):
    """A scalar with no value. It lets elementwise operations pass, and fails at any other."""

    __slots__ = ()
    __array_priority__ = 300.0
    shape, dtype = (), np.dtype(float)

    def _joined(self, *operands: Any) -> Any:
        if any(x is not self and (isinstance(x, Numeric) or np.ndim(x)) for x in operands):
            raise NotImplementedError
        return self

    _constant_part = __and__ = __or__ = __invert__ = _joined

    def _constants(self, numbers: Any) -> Any:
        return self._joined(numbers)

    def _apply(self, rule: Rule, *operands: Any) -> Any:
        if rule is RECORDED:  # only a series can remove the singularity
            raise NotImplementedError
        return self._joined(*operands)

    def _test(self, ufunc: Any, *operands: Any) -> Any:
        return self._joined(*operands)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.where, np.clip, np.sinc, np.ones_like, np.zeros_like):
            return self._joined(*args, *options.values())
        raise NotImplementedError

    def __bool__(self) -> NoReturn:
        raise NotImplementedError


def is_elementwise(formula: Callable[[Any, Any], Any]) -> bool:
    """Whether a formula of two numbers has no branch, and treats arrays entry by entry."""
    blank = _Blank()
    try:
        result = formula(blank, blank)
        blank._joined(result)
    except Exception:  # a true fault shows again when the formula gets Taylor numbers
        return False
    return result is not None
