"""The short path, on which a small and easy problem is solved in a few milliseconds."""
