"""Ordered Schur forms of the small dense problem."""

import numpy as np

from bignpm._linalg.schur import sorted_schur


def test_a_huge_entry_does_not_make_the_rest_look_hermitian():
    T, _ = sorted_schur(np.array([[1e30, 0, 0], [0, 2, 1], [0, 0, 1]]))
    np.testing.assert_allclose(T.diagonal(), [1e30, 2, 1], rtol=1e-14)
