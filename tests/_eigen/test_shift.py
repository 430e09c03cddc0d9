"""Pencils, the caller's shift, and the shift that the solver chooses itself."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from promises import assert_left_basis, assert_same_set, assert_schur_form, easy, opaque

from benchmarks import planted
from bignpm import ConvergenceError, LinearSolveError, NoGapWarning, dominant_subspace, gallery
from bignpm._eigen.krylov.stagnation import StagnationTest
from bignpm._eigen.shift import clusters_at_one
from bignpm._linsolve.build import as_operator

pytestmark = pytest.mark.usefixtures("iterative", "whole_matrix")
SLOW = [0.9999, 0.9998, 0.9997, 0.9996]


def mass(n):
    return sp.diags_array([1.0, 4.0, 1.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def whole_numbers(n):
    return sp.diags_array(np.arange(float(n)), format="csr")


def clustered(top, r, layers=0):
    """A pencil of short steps, with the eigenvalues `top` and 5,000 from 0.97 to 0.999."""
    values = np.r_[top, np.linspace(0.97, 0.999, 5000)]
    problem = planted.plant(values, r, np.random.default_rng(0), layers=layers)
    return problem, mass(problem.A.shape[0])


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, opaque])
@pytest.mark.parametrize(("n", "factor"), [(30, 1), (400, 1), (400, 1 + 2j)])
def test_a_pencil_and_its_left_basis(n, factor, form):
    problem = easy(n)
    E = factor * mass(problem.A.shape[0])
    A = sp.csr_array(E @ problem.A)
    found = dominant_subspace(form(A), 4, E=form(E), left=True)
    assert problem.is_right(found.eigenvalues)
    assert_schur_form(found, A, E=E)
    assert_left_basis(found, problem.A)


@pytest.mark.parametrize("n", [30, 600])
def test_a_singular_mass_matrix_needs_a_shift(n):
    A, E = whole_numbers(n) + sp.eye_array(n), sp.diags_array(1.0 * (np.arange(n) % 3 > 0))
    with pytest.raises(LinearSolveError, match="pass a shift"):
        dominant_subspace(A, 3, E=E)
    assert_same_set(dominant_subspace(A, 3, E=E, shift=10.2).eigenvalues, [9, 11, 12])


def test_fewer_finite_eigenvalues_than_r():
    E = sp.diags_array(1.0 * (np.arange(400) < 2))
    with pytest.raises(LinearSolveError, match="fewer than 4 finite"):
        dominant_subspace(whole_numbers(400) + sp.eye_array(400), 4, E=E, shift=0.3)


@pytest.mark.parametrize("n", [30, 600])
@pytest.mark.parametrize("shift", [10, 10 + 1e-13, 10 + 1e-7, 10.3, 10 + 5j, 0, 1e-300, -50])
def test_a_shift_on_near_or_off_an_eigenvalue(shift, n):
    A = whole_numbers(n)
    found = dominant_subspace(A, 3, shift=shift, left=True)
    assert_same_set(found.eigenvalues, [9, 10, 11] if shift.real > 5 else [0, 1, 2])
    assert_schur_form(found, A)
    assert_left_basis(found, A)


@pytest.mark.parametrize("shift", [1, 0.2 + 0.2j])
def test_a_markov_chain(shift):
    A = gallery.markov(400, groups=4)
    truth = scipy.linalg.eigvals(A.toarray())
    found = dominant_subspace(A, 4, shift=shift, left=True)
    assert_same_set(found.eigenvalues, truth[np.argsort(abs(truth - shift))[:4]])
    assert_schur_form(found, A)
    assert_left_basis(found, A)


def test_a_shift_on_a_multiple_eigenvalue():
    A = sp.kron(sp.eye_array(6), gallery.markov(100, groups=1), "csr")
    assert_same_set(dominant_subspace(A, 6, shift=1).eigenvalues, np.ones(6))


def test_a_tie_in_distance():
    with pytest.warns(NoGapWarning, match="distance from the shift"):
        dominant_subspace(whole_numbers(600), 2, shift=10)


@pytest.mark.parametrize("shift", [-1e12, 1e300])
def test_a_shift_so_far_away_that_it_rounds_the_matrix_off(shift):
    with pytest.raises(ConvergenceError, match="rounding"):
        dominant_subspace(whole_numbers(30), 3, shift=shift)


@pytest.mark.parametrize(
    ("top", "r"),
    [([], 3), ([1, 1, 1], 4), ([0.99995] * 7, 8), ([0.99975 * np.exp(1e-4j)], 3)],
    ids=["plain", "integrators", "copies", "pair at the cut"],
)
def test_modes_that_cluster_at_one_are_found_by_a_shift(top, r, iterative):
    problem, E = clustered([*top, *SLOW], r)
    found = dominant_subspace(E @ problem.A, r, E=E, left=True)
    assert problem.is_right(found.eigenvalues)
    assert_left_basis(found, problem.A)
    assert "solving with A − σE" in iterative.text
    assert "solving with E" not in iterative.text


@pytest.mark.parametrize(
    "far", [1.002, 1.5, 1e3, -0.99985, 0.99995 * np.exp(3e-4j), 0.99995 * np.exp(0.5j)]
)
def test_that_shift_does_not_hide_a_larger_mode_farther_from_one(far, iterative):
    problem, E = clustered([far, *SLOW], 3)
    assert problem.is_right(dominant_subspace(E @ problem.A, 3, E=E).eigenvalues)
    assert "solving with A − σE" in iterative.text


@pytest.mark.parametrize("far", [-1.5, -0.98, 30, 1.2j, 0.99 * np.exp(2j)])
@pytest.mark.parametrize("rng", range(2))
def test_nor_one_that_the_shifted_run_met_and_dropped(far, rng, iterative):
    n = 5000
    E = sp.diags_array([-1e4, 1 + 2e4, -1e4], offsets=[-1, 0, 1], shape=(n, n))
    slow = 1 / (1 + 4e4 * np.sin(np.arange(1, 4) * np.pi / (2 * n + 2)) ** 2)
    extra = np.array([[far.real, far.imag], [-far.imag, far.real]] if far.imag else [[far]])
    A, E = sp.block_diag([sp.eye_array(n), extra]), sp.block_diag([E, np.eye(len(extra))])
    expected = planted.by_modulus(np.r_[slow, np.linalg.eigvals(extra)])[:3]
    assert_same_set(dominant_subspace(A, 3, E=E, rng=rng).eigenvalues, expected)
    assert "solving with A − σE" in iterative.text


def test_an_automatic_shift_that_stalls_is_given_up_at_once(iterative, monkeypatch):
    monkeypatch.setattr(
        StagnationTest, "stalled", property(lambda _: "solving with E" not in iterative.text)
    )
    problem, E = clustered(SLOW, 3)
    assert problem.is_right(dominant_subspace(E @ problem.A, 3, E=E).eigenvalues)
    assert iterative.text.partition("solving with E")[0].count("solving with A − σE") == 1


def test_short_steps_of_a_lightly_damped_structure():
    frequencies, damping = np.linspace(15, 30, 2600), np.full(2600, 0.05)
    damping[[900, 2000]] = 1e-6
    poles = 1e-3 / 2 * frequencies * (1j - damping)
    half_step = planted.plant(poles, 1, np.random.default_rng(0), layers=0).A
    identity, least_damped = sp.eye_array(5200), poles[[900, 2000]]
    found = dominant_subspace(identity + half_step, 4, E=identity - half_step)
    expected = (1 + least_damped) / (1 - least_damped)
    assert_same_set(found.eigenvalues, np.r_[expected, expected.conj()])


def test_no_shift_is_chosen_that_would_be_far_harder_to_factor_than_the_mass():
    for layers, expected in ((0, True), (1, False)):
        problem, E = clustered(SLOW, 3, layers)
        assert clusters_at_one(as_operator(E @ problem.A, E)) is expected
