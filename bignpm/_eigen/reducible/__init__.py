"""Reducible matrices, whose spectrum is that of their strongly connected components."""
