"""Ordered Schur forms of the small dense problem."""

import numpy as np
import pytest

from bignpm._linalg.schur import schur_eigenvalues, sorted_schur


def test_a_huge_entry_does_not_make_the_rest_look_hermitian():
    T, _ = sorted_schur(np.array([[1e30, 0, 0], [0, 2, 1], [0, 0, 1]]))
    np.testing.assert_allclose(T.diagonal(), [1e30, 2, 1], rtol=1e-14)


@pytest.mark.parametrize("seed", range(20))
def test_pairs_that_split_as_they_move_leave_the_order_right(seed, capfd):
    """Rounding makes pairs of the double eigenvalues, and swaps make them real again."""
    rng = np.random.default_rng(seed)
    values, X = rng.uniform(1, 2, 15).repeat(2), rng.standard_normal((30, 30))
    matrix = X * values @ np.linalg.inv(X)
    T, Z = sorted_schur(matrix)
    np.testing.assert_allclose(schur_eigenvalues(T), np.sort(values)[::-1], atol=1e-9)
    np.testing.assert_allclose(Z @ T @ Z.T, matrix, atol=1e-10)
    assert capfd.readouterr() == ("", "")  # where LAPACK complains of an argument
