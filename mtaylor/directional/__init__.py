"""The corner of a function, rebuilt from its univariate series along many directions.

``mt.expand(..., method="directional")`` takes all three steps; these are the steps by themselves.
"""

from mtaylor.directional.accuracy import AccuracyWarning
from mtaylor.directional.steps import directions, interpolate, series

__all__ = ["AccuracyWarning", "directions", "interpolate", "series"]
