"""Polynomials as functions of their offsets.

Here they are evaluated and composed (`composition`), inverted (`inversion`), judged for their range
of validity (`convergence`) and averaged over random offsets (`statistics`).
"""
