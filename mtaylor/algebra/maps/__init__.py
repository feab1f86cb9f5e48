"""Polynomials as functions of their offsets: composition, inversion, errors and moments."""
