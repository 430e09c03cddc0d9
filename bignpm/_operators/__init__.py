"""What the solver multiplies by, and the sums over its rows."""
