"""``np.linalg`` for every `Numeric` type. Importing a module registers its functions."""
