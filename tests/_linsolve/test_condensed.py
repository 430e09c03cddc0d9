"""Second-order models in first-order form, against dense solves and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from blocks import gaussian
from numpy.testing import assert_allclose

import bignpm
from benchmarks.chains import chain, chain_values, mass
from bignpm._linsolve.condensed import Condensed, kinematics
from bignpm._linsolve.solvers import linear_solver


def companion(m, frequency=1.0, shuffle=False):
    """A and E of a string with Rayleigh damping, and its poles from the slowest on."""
    K, M, one = frequency**2 * chain(m), mass(m), sp.eye_array(m)
    D = 1e-3 * (frequency * M + K / frequency)
    A, E = sp.block_array([[None, one], [-K, -D]], format="csr"), sp.block_diag([one, M], "csr")
    order = np.random.default_rng(0).permutation(2 * m) if shuffle else np.arange(2 * m)
    squares = chain_values(m) / (1 - chain_values(m) / 6)
    decay = 1e-3 * (1 + squares) / 2
    poles = frequency * (-decay + 1j * np.sqrt(squares - decay**2 + 0j))
    return sp.csr_array(A[order][:, order]), sp.csr_array(E[order][:, order]), poles


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("sigma", [0, 0.3, 0.1 + 0.7j, 1e6])
def test_solves_and_adjoint_solves(sigma, shuffle):
    A, E, _ = companion(40, shuffle=shuffle)
    matrix, block = sp.csr_array(A - sigma * E), gaussian((80, 3), complex)
    solver, dense = linear_solver(matrix), matrix.toarray()
    # At so high a shift, a velocity would be the difference of two equal terms.
    assert isinstance(solver._inverse, Condensed) == (sigma != 1e6)
    for adjoint, other in (False, dense), (True, dense.conj().T):
        truth = np.linalg.solve(other, block)
        assert_allclose(solver.solve(block, adjoint), truth, atol=1e-12 * abs(truth).max())


def test_a_chain_of_delays_is_no_second_order_model():
    assert kinematics(sp.csr_array(sp.eye_array(50, k=1) - 2 * sp.eye_array(50))) is None


def test_a_singular_stiffness_is_refused():
    K, one = chain(40) - sp.diags_array(chain(40).sum(axis=1)), sp.eye_array(40)
    with pytest.raises(bignpm.LinearSolveError, match="singular"):
        linear_solver(sp.block_array([[None, one], [-K, -one]], format="csr"))


@pytest.mark.parametrize("left", [False, True], ids=["short path", "usual attempts"])
@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("frequency", [1e-4, 1, 1e3, 1e7])
def test_the_work_does_not_depend_on_the_unit_of_time(frequency, shuffle, left):
    A, E, poles = companion(400, frequency, shuffle)
    found = bignpm.dominant_subspace(A, 20, E=E, shift=0, left=left)
    upper = np.sort_complex(found.eigenvalues[found.eigenvalues.imag > 0])
    assert_allclose(upper, np.sort_complex(poles[:10]), rtol=1e-9)
    assert next(each.products for each in found.history if each.converged == 20) < 130
