"""The eigenvalues at the other ends of the spectrum: rightmost, leftmost and smallest."""
