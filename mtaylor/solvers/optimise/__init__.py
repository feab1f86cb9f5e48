"""``mt.minimize``: existing optimisers, given exact derivatives.

`objectives` and `constraints` read the user's functions, and `problems` presents them to the
optimiser that `minimization` chooses. `optimality` and `curvature` then check its answer.
"""
