"""Stand-ins for SciPy's interface to ARPACK."""
