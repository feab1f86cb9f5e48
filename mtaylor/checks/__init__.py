"""Independent checks of derivatives."""

from mtaylor.checks.first_derivatives import complex_step, finite_difference
from mtaylor.checks.report import check

__all__ = ["check", "complex_step", "finite_difference"]
