"""Factorisations and matrix equations, accurate for stiff and high-Q matrices."""
