"""The diagonal form of a small model, against dense solves and SciPy's Lyapunov solver."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from bignpm._linalg.arnoldi import pivoted_qr
from bignpm._linalg.diagonal import eigenbasis


@pytest.mark.parametrize("kind", ["real", "complex", "symmetric"])
def test_the_gramian(kind):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((30, 30)), rng.standard_normal((30, 4))
    A = {"real": A, "complex": A + 1j * A.T**2, "symmetric": A + A.T}[kind]
    A = A / (1.01 * abs(np.linalg.eigvals(A)).max())
    for matrix, basis in (A, eigenbasis(A)), (A.conj().T, eigenbasis(A).adjoint()):
        Z = basis.gramian_factor(B)
        assert_allclose(
            Z @ Z.conj().T, scipy.linalg.solve_discrete_lyapunov(matrix, B @ B.T), atol=1e-8
        )


def test_a_jordan_block_has_none():
    assert eigenbasis(0.5 * np.eye(5) + np.eye(5, k=1)) is None


def test_a_wide_block_shows_its_rank():
    rng = np.random.default_rng(0)
    block = (
        rng.standard_normal((2000, 45)) * np.geomspace(1, 1e-9, 45) @ rng.standard_normal((45, 60))
    )
    Q, R, order = pivoted_qr(block.copy("F"))
    assert_allclose(Q.T @ Q, np.eye(60), atol=1e-12)
    assert_allclose(Q @ R, block[:, order], atol=1e-12)
    assert np.count_nonzero(abs(R.diagonal()) > 1e-11) == 45
