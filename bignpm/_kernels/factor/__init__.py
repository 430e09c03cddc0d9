"""Sparse factorisation: the order, the pattern, the elimination and the triangular solves."""
