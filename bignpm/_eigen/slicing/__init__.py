"""Spectrum slicing: the modes of a sparse Hermitian definite pencil, by block Lanczos."""
