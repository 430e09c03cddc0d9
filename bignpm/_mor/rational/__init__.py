"""A surrogate by rational interpolation, which takes shifted solves."""
