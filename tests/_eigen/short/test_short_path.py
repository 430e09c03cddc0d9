"""The short path against dense LAPACK: what it answers is right, and what it doubts it leaves."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import bignpm
from benchmarks.chains import chain, chain_values, mass
from bignpm import ConvergenceError, NoGapWarning, dominant_subspace, gallery


@pytest.fixture
def short(monkeypatch):
    """Fail the test if any of the usual attempts is made."""
    monkeypatch.setattr(
        "bignpm._eigen.api.driver.Driver.review_structure", lambda _: pytest.fail("not short")
    )


def grid(a, b, drift=0.0):
    return sp.csr_array(sp.kronsum(chain(a, drift), 1.3 * chain(b)))


def nearest(A, E, shift, count):
    values = scipy.linalg.eigvals(A.toarray(), None if E is None else E.toarray())
    return values[np.argsort(abs(values - shift))[:count]]


def assert_same(found, truth, rtol=1e-10):
    distances = abs(found[:, None] - truth)
    assert len(found) == len(truth)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < rtol * abs(truth).max()


def assert_invariant(found, A, E=None):
    U, T = found.basis, found.projected
    assert_allclose(U.conj().T @ U, np.eye(len(T)), atol=1e-12)
    EU = U if E is None else E @ U
    residual = np.linalg.norm(A @ U - EU @ T, axis=0) / np.linalg.norm(EU, axis=0)
    assert (residual / abs(found.eigenvalues)).max() == pytest.approx(found.residual, abs=1e-11)
    assert found.residual < 1e-9


PENCILS = {
    "tridiagonal": lambda: (chain(300), None),
    "with a mass": lambda: (grid(18, 17), sp.csr_array(sp.kron(mass(17), mass(18)))),
    "convection": lambda: (grid(18, 17, 0.1), None),
    "complex": lambda: (
        sp.csr_array(grid(18, 17) + 1j * sp.diags_array(np.arange(306) / 3e3)),
        None,
    ),
    "half of the masses": lambda: (grid(18, 17), sp.diags_array(np.arange(306.0) % 2).tocsr()),
}


@pytest.mark.parametrize("shift", [0, 0.31, 0.2 + 0.01j])
@pytest.mark.parametrize("name", PENCILS)
def test_the_nearest_to_a_shift(name, shift, short):
    A, E = PENCILS[name]()
    found = dominant_subspace(A, 5, E=E, shift=shift)
    truth = nearest(A, E, shift, 6)
    assert_same(found.eigenvalues, truth[:5])
    assert_invariant(found, A, E)
    assert (np.diff(abs(found.eigenvalues)) <= 0).all()
    assert found.gap == pytest.approx(abs(truth[4] - shift) / abs(truth[5] - shift), rel=1e-3)


@pytest.mark.parametrize("which", ["LM", "LA"])
def test_a_dense_matrix(which, short):
    x = np.random.default_rng(0).standard_normal((400, 3))
    A = np.exp(-((x[:, None] - x) ** 2).sum(axis=2) / 4)
    w, V = bignpm.eigsh(A, 5, which=which)
    assert_allclose(w, np.linalg.eigvalsh(A)[-5:], rtol=1e-13)
    assert_allclose(A @ V, V * w, atol=1e-11)


def test_the_rightmost_are_not_taken_for_the_largest():
    Q = scipy.linalg.qr(np.random.default_rng(0).standard_normal((200, 200)))[0]
    A = Q * np.r_[9, -8, 3, 0.5 ** np.arange(197)] @ Q.T
    assert_allclose(dominant_subspace(A, 2, which="LR").eigenvalues, [9, 3], rtol=1e-12)


def test_conjugate_pairs_stay_whole(short):
    A = gallery.oscillators((11, 12), angle=0.4)
    found = dominant_subspace(A, 3, shift=1.0)
    assert_same(found.eigenvalues, nearest(A, None, 1, 4))
    assert_invariant(found, A)


@pytest.mark.parametrize("copies", [2, 3, 5])
def test_every_copy_of_a_multiple_eigenvalue_is_found(copies, short):
    A = sp.csr_array(sp.kron(sp.eye_array(copies), chain(150)))
    w, V = bignpm.eigsh(A, 2 * copies, sigma=0)
    assert_allclose(w, chain_values(150)[:2].repeat(copies), rtol=1e-10)
    assert_allclose(V.T @ V, np.eye(2 * copies), atol=1e-12)


def test_more_copies_than_any_block_has_columns():
    A = sp.csr_array(sp.kron(sp.eye_array(11), chain(60)))
    with warnings.catch_warnings(action="ignore", category=NoGapWarning):
        w = bignpm.eigsh(A, 12, sigma=0, return_eigenvectors=False)
    assert_allclose(w, chain_values(60).repeat(11)[:12], rtol=1e-10)


def test_a_tie_at_the_cut_is_named(short):
    square = sp.csr_array(sp.kronsum(chain(20), chain(20)))
    with pytest.warns(NoGapWarning, match="ranks with a gap are 1 and 3"):
        assert dominant_subspace(square, 2, shift=0).gap == 1


def test_an_eigenvalue_of_zero_beside_the_shift(short):
    K = grid(18, 17)
    L = sp.csr_array(K - sp.diags_array(K.sum(axis=1)))
    w = bignpm.eigsh(L, 4, sigma=-0.01, return_eigenvectors=False)
    assert_allclose(w, np.linalg.eigvalsh(L.toarray())[:4], atol=1e-13)


def test_a_singular_matrix_is_left_to_the_usual_attempts(log):
    K = grid(18, 17)
    L = sp.csr_array(K - sp.diags_array(K.sum(axis=1)))
    w = bignpm.eigsh(L, 4, sigma=0, return_eigenvectors=False)
    assert_allclose(w, np.linalg.eigvalsh(L.toarray())[:4], atol=1e-13)
    assert "leaving the short path" in log.text


@pytest.mark.parametrize("drift", [0.05, 0.2, 0.5])
def test_ill_conditioned_eigenvalues_are_left_too(drift, log):
    truth = 2 - np.sqrt(1 - drift**2) * (2 - chain_values(400)[:3])
    found = dominant_subspace(chain(400, drift), 3, shift=0)
    assert_same(found.eigenvalues, truth, rtol=1e-8)
    assert "leaving the short path" in log.text


@pytest.mark.parametrize("seed", range(8))
def test_states_and_equations_in_any_units(seed):
    rng, A, E = np.random.default_rng(seed), *PENCILS["with a mass"]()
    left, right = (sp.diags_array(10 ** rng.uniform(-seed, seed, 306)) for _ in range(2))
    found = bignpm.eigs(left @ A @ right, 4, left @ E @ right, 0, return_eigenvectors=False)
    assert_same(found, nearest(A, E, 0, 4), rtol=1e-8)


def test_a_checkpoint_changes_nothing(tmp_path, short):
    plain = dominant_subspace(chain(900), 4, shift=0)
    for _ in range(2):
        saved = dominant_subspace(chain(900), 4, shift=0, checkpoint=tmp_path / "run")
        assert_array_equal(saved.basis, plain.basis)
        assert saved.products == plain.products


def test_a_callback_can_stop_it_and_the_run_resumes(tmp_path):
    options = {"shift": 0, "checkpoint": tmp_path / "run"}
    with pytest.raises(ConvergenceError, match="callback") as stop:
        dominant_subspace(chain(900), 4, callback=lambda _: True, **options)
    assert stop.value.partial.basis.shape[0] == 900
    found = dominant_subspace(chain(900), 4, **options)
    assert_same(found.eigenvalues, chain_values(900)[:4], rtol=1e-9)
