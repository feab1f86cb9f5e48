"""Solvers that use exact derivatives, and whose solutions can be differentiated.

`common` has what they share. `equations`, `optimise` and `ode` build on it, and not on each other.
"""
