"""What the library knows about each elementary function.

`table` has one `Rule` for each, `rule` explains the fields, and `formula` turns a rule's formulas
into steps for the kernel. Every method of differentiation reads this one table.
"""

from mtaylor.algebra.rules.table import named_function

named_function.__module__ = __name__  # pickles and the text of ``mt.source`` name this place

__all__ = ["named_function"]
