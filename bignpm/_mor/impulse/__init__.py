"""A surrogate from the impulse response, which takes only products."""
