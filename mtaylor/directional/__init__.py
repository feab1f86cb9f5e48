"""A Taylor polynomial, rebuilt from univariate series along many directions.

``mt.expand(..., method="directional")`` takes all three steps; these are the steps by themselves.
"""

from mtaylor.directional.accuracy import AccuracyWarning
from mtaylor.directional.steps import directions, interpolate, series

__all__ = ["AccuracyWarning", "directions", "interpolate", "series"]


def __dir__() -> list[str]:
    return __all__
