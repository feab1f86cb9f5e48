"""Which monomials exist and where each is stored.

Throughout the package, the *corner* is the set of all monomials up to an order, and a local
named ``inside`` is the `Monomials` of a space.
"""
