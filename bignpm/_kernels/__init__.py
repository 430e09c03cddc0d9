"""Numba kernels on raw arrays. Their callers do the checking."""
