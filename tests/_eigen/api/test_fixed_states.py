"""Eigenproblems with fixed states, against dense LAPACK on the interior."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from assembled import PENALTIES, UNIT_ROWS, Plate
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, splu

from bignpm import ConvergenceError, System, Tracker, dominant_subspace, eigs, eigsh

SMALL, LARGE = Plate(15, 13), Plate(26, 21)


def assert_eigenvectors(K, M, values, vectors):
    """In the caller's own matrices, so that the reactions at the edge are balanced too."""
    residuals = np.linalg.norm(K @ vectors - M @ vectors * values, axis=0)
    inertia = abs(values) * np.linalg.norm(SMALL.M.data.max() * vectors, axis=0)
    assert (residuals < 1e-7 * inertia).all()


@pytest.mark.parametrize("how", PENALTIES + UNIT_ROWS)
@pytest.mark.parametrize("plate", [SMALL, LARGE, Plate(26, 21, lumped=True)])
@pytest.mark.parametrize("wanted", [{"shift": 0}, {"which": "SR"}, {"which": "SM"}], ids=str)
def test_the_lowest_modes_are_the_interiors(how, plate, wanted):
    K, M = plate.fixed(how)
    found = dominant_subspace(K, 4, E=M, left=True, **wanted)
    assert_allclose(np.sort(found.eigenvalues.real), plate.eigenvalues()[:4], rtol=1e-9)
    assert_allclose(found.basis.T @ found.basis, np.eye(4), atol=1e-12)
    assert found.left_basis.shape == (plate.n, 4)
    assert_eigenvectors(K, M, found.eigenvalues, found.eigenvectors())
    assert found.lower(2).eigenvectors().shape == (plate.n, 2)


@pytest.mark.parametrize("how", PENALTIES + UNIT_ROWS)
@pytest.mark.parametrize("plate", [SMALL, LARGE])
@pytest.mark.parametrize("wanted", [{"sigma": 0}, {"which": "SA"}, {"which": "SM"}], ids=str)
def test_and_so_they_are_for_scipys_functions(how, plate, wanted):
    K, M = plate.fixed(how)
    values, vectors = eigsh(K, 5, M, v0=np.ones(plate.n), **wanted)
    assert_allclose(values, plate.eigenvalues()[:5], rtol=1e-9)
    assert_eigenvectors(K, M, values, vectors)
    assert_allclose(vectors.T @ M @ vectors, np.eye(5), atol=1e-8)
    values, vectors = eigs(K, 5, M, sigma=0)
    assert_allclose(values, plate.eigenvalues()[:5], rtol=1e-9)
    assert_eigenvectors(K, M, values, vectors)


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e11, 1e13, 1e16])
@pytest.mark.parametrize("plate", [SMALL, LARGE])
def test_there_is_no_gap_between_a_stiff_spring_and_a_penalty(penalty, plate):
    K = plate.K + sp.diags_array(penalty * plate.edge)
    truth = 1 / scipy.linalg.eigh(plate.M.toarray(), K.toarray(), eigvals_only=True)[:-4:-1]
    for wanted in {"sigma": 0}, {"which": "SA"}:
        assert_allclose(eigsh(K, 3, plate.M, **wanted)[0], truth, rtol=1e-7)


@pytest.mark.parametrize("how", ["1e36", "unit rows"])
def test_a_structure_in_first_order_form(how):
    K, M = LARGE.fixed(how)
    system = System.second_order(M, 1e-3 * K, K, LARGE.load)
    values, vectors = eigs(system.A, 4, system.E, sigma=0)
    assert_allclose(abs(values), np.sqrt(LARGE.eigenvalues()[:2]).repeat(2))
    assert_eigenvectors(system.A, system.E, values, vectors)


def test_an_implicit_step_with_a_penalty():
    K, M = LARGE.fixed("1e30")
    found = dominant_subspace(M, 3, E=M + 1e-3 * K, start=np.ones(LARGE.n))
    assert_allclose(found.eigenvalues, 1 / (1 + 1e-3 * LARGE.eigenvalues()[:3]))
    assert_eigenvectors(M, M + 1e-3 * K, found.eigenvalues, found.eigenvectors())


def test_the_eigenvalue_of_a_penalty_is_given_where_it_is_asked_for():
    K = SMALL.K + sp.diags_array(np.r_[1e30, 1e25, np.zeros(SMALL.n - 2)])
    for which in "LM", "LA":
        assert_allclose(eigsh(K, 2, which=which)[0], [1e25, 1e30])


def test_an_eigenvalue_of_one_that_no_assembler_has_left_is_kept():
    K, M = SMALL.interior()
    beside_others = sp.block_diag([K, np.diag([1.0, 2])]), sp.block_diag([M, np.eye(2)])
    assert_allclose(eigsh(beside_others[0], 2, beside_others[1], sigma=0)[0], [1, 2])
    A = sp.block_diag([K + 2 * sp.eye_array(K.shape[0]), [[1.0]]])
    for mass in None, sp.eye_array(A.shape[0]):
        assert_allclose(eigsh(A, 1, mass, sigma=0)[0], [1])
    graph = sp.block_diag([abs(K), [[1.0]]], "csr")  # a walk with two closed classes
    assert_allclose(eigsh(graph, 2, sp.diags_array(graph.sum(axis=1)), which="LA")[0], [1, 1])


def test_a_stopped_run_has_whole_vectors_and_resumes(tmp_path):
    K, M = LARGE.fixed("1e30")
    options = {"E": M, "shift": 0, "checkpoint": tmp_path / "run"}
    with pytest.raises(ConvergenceError) as stop:
        dominant_subspace(K, 3, max_products=20, **options)
    assert len(stop.value.partial.basis) == LARGE.n
    assert_allclose(dominant_subspace(K, 3, **options).eigenvalues, LARGE.eigenvalues()[2::-1])
    K[0, 1] *= 1 + 1e-15
    with pytest.raises(ValueError, match="a different A"):
        dominant_subspace(K, 3, **options)


@pytest.mark.parametrize("how", ["1e30", "unit rows", "unit rows and columns"])
def test_a_tracker_follows_the_modes_of_the_interior(how):
    K, M = LARGE.fixed(how)
    tracker = Tracker(M, 2, E=K, tol=1e-9)
    tracker.update(M, E=LARGE.fixed(how, 1.01 * LARGE.K)[0])
    assert_allclose(1 / tracker.eigenvalues, 1.01 * LARGE.eigenvalues()[:2], rtol=1e-7)


@pytest.mark.parametrize("how", ["1e30", "unit rows and columns"])
def test_an_inverse_of_the_whole_matrix_serves(how):
    K, M = LARGE.fixed(how)
    inverse = LinearOperator(K.shape, splu(K.tocsc()).solve, dtype=float)
    assert_allclose(eigsh(K, 3, M, sigma=0, OPinv=inverse)[0], LARGE.eigenvalues()[:3])
    inverse = LinearOperator(K.shape, splu(M.tocsc()).solve, dtype=float)
    assert_allclose(eigsh(K, 3, M, which="SA", Minv=inverse)[0], LARGE.eigenvalues()[:3])


@pytest.mark.parametrize("function", [eigs, eigsh])
@pytest.mark.parametrize("how", ["1e30", "unit rows and columns"])
@pytest.mark.usefixtures("usual_attempts")
def test_a_failure_of_eigs_has_whole_vectors_that_serve_as_a_start(function, how):
    K, M = LARGE.fixed(how)
    with pytest.raises(ConvergenceError) as stop:
        function(K, 12, M, sigma=0, maxiter=1)
    partial = stop.value.partial
    assert len(partial.basis) == len(partial.eigenvectors()) == LARGE.n
    assert not partial.basis[LARGE.edge == 1].any()
    found = dominant_subspace(K, 3, E=M, shift=0, start=partial)
    assert_allclose(found.eigenvalues, LARGE.eigenvalues()[2::-1])
