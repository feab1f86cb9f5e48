"""The text format of the DACE library. `mtaylor.save` and `mtaylor.load` handle files."""

from mtaylor.io.dace import from_dace, to_dace

__all__ = ["from_dace", "to_dace"]


def __dir__() -> list[str]:
    return __all__
