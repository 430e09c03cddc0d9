"""The test of definiteness by pivots, against spectra that are known in closed form."""

import field_models as models
import numpy as np
import pytest
import scipy.sparse as sp

from bignpm._linsolve.definite import is_definite
from bignpm._ordering.ordering import Ordering

# SuperLU orders the first. The others have an order of ours: a narrow band, and a dissection.
pytestmark = [
    pytest.mark.parametrize("shape", [(12, 9), (3, 800), (52, 45)], ids=str),
    pytest.mark.usefixtures("either_size"),
]


def definite(matrix):
    matrix = sp.csr_array(matrix)
    return is_definite(matrix, Ordering(matrix))


def laplacian(shape, free=False):
    """That of a grid, and its least eigenvalue."""
    least = 0 if free else (2 - 2 * np.cos(np.pi / np.add(shape, 1))).sum()
    return models.laplacian(*shape, insulated=free), least


def shifted(matrix, shift):
    return matrix - shift * sp.eye_array(matrix.shape[0])


@pytest.mark.parametrize("form", ["real", "complex", "badly scaled"])
def test_the_answer_turns_at_the_least_eigenvalue(shape, form):
    K, least = laplacian(shape)
    exponents = np.random.default_rng(0).uniform(-20, 20, K.shape[0])
    # A congruence keeps the signs of the eigenvalues.
    S = sp.diags_array(np.exp({"real": 0, "complex": 1j, "badly scaled": 1}[form] * exponents))
    for share, expected in [(0, True), (1 - 1e-6, True), (1 + 1e-6, False), (3, False)]:
        assert definite(S.conj() @ shifted(K, share * least) @ S) is expected


@pytest.mark.parametrize("scale", [1, 0.1, np.pi, 1e-30, 1e30])
def test_a_singular_matrix_is_not_definite_however_its_last_pivot_is_rounded(shape, scale):
    fixed, least = laplacian(shape)
    free = laplacian(shape, free=True)[0]
    assert not definite(scale * free)
    assert not definite(scale * shifted(fixed, least))
    assert definite(scale * shifted(free, -1e-9))


def test_the_diagonal_alone_may_decide(shape):
    K = laplacian(shape)[0]
    assert definite(shifted(K, -1))
    assert not definite(-K)
    assert not definite(sp.block_diag([K, [[0.0]]]))


@pytest.mark.parametrize("link", [1.0, 2.0, 1e9])
def test_one_pair_of_states_that_is_singular_or_indefinite_is_found(shape, link):
    assert not definite(sp.block_diag([laplacian(shape)[0], [[1, link], [link, 1]]]))
