"""The iteration, its filters, its stopping test and its result."""
