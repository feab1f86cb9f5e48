"""What the solvers share.

Here are the checks of their `arguments`, their `failures`, quiet `trials` of a function, and the
damped `newton` iteration with the `factors` of its Jacobian.
"""
