"""A surrogate of a time-stepper, from few forward steps and no adjoint."""
