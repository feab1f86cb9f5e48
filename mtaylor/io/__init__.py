"""The text of DACE, COSY and madng-tpsa. `mtaylor.save` and `mtaylor.load` handle files."""

from mtaylor.io.dace import from_dace, to_dace

__all__ = ["from_dace", "to_dace"]


def __dir__() -> list[str]:
    return __all__
