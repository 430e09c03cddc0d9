"""Systems that are affine in some parameters, and one reduced model for all their values."""
