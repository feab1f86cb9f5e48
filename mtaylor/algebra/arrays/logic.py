"""Choices and tests on values."""

from typing import Any

import numpy as np

from mtaylor.algebra.dispatch import implements
from mtaylor.algebra.numeric import Numeric, leader, operand


@implements(np.where)
def where(condition: Any, *choices: Any) -> Any:
    condition, operands = operand(condition), [operand(x) for x in choices]
    if isinstance(condition, Numeric):
        condition = condition != 0
    first = leader(*operands)
    if first is None or len(operands) != 2:
        return np.where(condition, *operands)
    return first._where(condition, *operands)


for _ufunc in (np.isnan, np.isinf, np.isfinite):
    implements(_ufunc)(lambda x, ufunc=_ufunc: x._test(ufunc, x))
