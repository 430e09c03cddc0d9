"""Structures in second-order form: a Krylov space on one real factorisation, and its errors."""
