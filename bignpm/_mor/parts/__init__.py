"""What every reduction is made of: its context, the modes split off, and the surrogate."""
