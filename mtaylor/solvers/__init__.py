"""Solvers and optimisers that use exact derivatives, and can be differentiated."""
