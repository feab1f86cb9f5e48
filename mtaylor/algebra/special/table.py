"""The rules of all special functions. Importing this loads `scipy.special`.

A function is one entry in the `RULES` of its family, and then works in every method and is
tested. `mtaylor.special` and docs/special.md only list its name, and a test sees that they do.
"""

from mtaylor.algebra.special import airy, bessel, gamma, gaussian, hypergeometric, logarithmic
from mtaylor.algebra.special.removable import sinc

_FAMILIES = gaussian, gamma, logarithmic, bessel, airy, hypergeometric

RULES = {sinc: sinc.rule} | {rule.function: rule for part in _FAMILIES for rule in part.RULES}
