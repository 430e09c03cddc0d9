"""A free body in first-order form, whose rigid-body modes are a defective zero."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

from benchmarks import structures
from bignpm import AccuracyWarning, dominant_subspace, eigs


def beam(elements):
    h = 2 / elements
    strains, states = np.array([[2 / h, 1, -2 / h, 1], [0, 1, 0, -1]]), np.arange(4)
    states = 2 * np.arange(elements)[:, None] + states
    K = structures.assembled(states, 7e4 / h * (strains.T * [3, 1]) @ strains)
    return K, structures.assembled(states, np.diag([h, h**3 / 39, h, h**3 / 39]) * 8), 2


def bar():
    return *structures.bricks((10, 2, 2), (0.6, 0.08, 0.05))[:2], 6


@pytest.mark.parametrize("body", [lambda: beam(90), lambda: beam(130), bar])
@pytest.mark.parametrize("elastic", [2, 6])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("stand_in", [False, True])
def test_the_lowest_frequencies(body, elastic, dense, stand_in):
    K, M, rigid = body()
    inverses = scipy.linalg.eigvalsh(M.toarray(), (K + 1e5 * M).toarray())[::-1]
    omega, identity = np.sqrt(1 / inverses[rigid : rigid + elastic] - 1e5), sp.eye_array(M.shape[0])
    A, E = sp.block_array([[None, identity], [-K, None]]), sp.block_diag([identity, M])
    if dense:
        A, E = np.linalg.solve(E.toarray(), A.toarray()), None
    r = 2 * (rigid + elastic)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the zeros have half of the digits
        found = (
            eigs(A, r, E, 0)[0] if stand_in else dominant_subspace(A, r, E=E, shift=0).eigenvalues
        )
    found = found[np.argsort(abs(found))]
    assert abs(found[: 2 * rigid]).max() < 1e-3 * omega[0]
    assert_allclose(abs(found[2 * rigid :].imag), omega.repeat(2), rtol=1e-6)


@pytest.mark.parametrize("damping", [0.01, 0.3, 3, 30])
@pytest.mark.filterwarnings("ignore::bignpm.AccuracyWarning")
def test_damping_by_the_mass_splits_the_zero(damping):
    K, M, _ = bar()
    squares, identity = scipy.linalg.eigvalsh(K.toarray(), M.toarray())[6:8], sp.eye_array(297)
    A, E = sp.block_array([[None, identity], [-K, -damping * M]]), sp.block_diag([identity, M])
    found = eigs(A, 16, E, sigma=0)[0]
    assert_allclose(np.sort(found.imag)[-2:], np.sqrt(squares - damping**2 / 4), rtol=1e-8)
    slow = np.sort(found[abs(found) < 100].real)
    assert_allclose(slow, np.repeat([-damping, 0], 6), atol=0.01)
