"""The rules of all special functions. Importing this loads `scipy.special`."""

from mtaylor.algebra.special import airy, bessel, gamma, gaussian, hypergeometric, logarithmic, sinc

_FAMILIES = gaussian, gamma, logarithmic, bessel, airy, hypergeometric

RULES = {sinc: sinc.rule} | {rule.function: rule for part in _FAMILIES for rule in part.RULES}
