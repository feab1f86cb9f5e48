"""Which monomials exist and where each is stored."""
