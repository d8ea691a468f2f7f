"""The compiled E-step. Importing a module of this package imports Numba."""
