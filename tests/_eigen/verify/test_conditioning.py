"""Warnings where they are due and nowhere else, and runs that cannot succeed."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp
from promises import above_a_line, assert_same_set, assert_solved, easy
from scipy.sparse.linalg import LinearOperator

from bignpm import AccuracyWarning, ConvergenceError, NoGapWarning, dominant_subspace, gallery
from bignpm._eigen.krylov import stagnation

pytestmark = pytest.mark.usefixtures("whole_matrix")


def cyclic_shift(n):
    return sp.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))


def banded(bands, n):
    return sp.diags_array(list(bands.values()), offsets=list(bands), shape=(n, n), dtype=float)


@pytest.mark.parametrize("n", [50, 600])
@pytest.mark.parametrize("tie", [[1, 1, 1], [1, -1, 1], [1, -1, -1]])
def test_a_tie_names_the_nearest_ranks_with_a_gap(tie, n, iterative):
    problem = above_a_line([1.1, *tie], 2, n=n)
    with pytest.warns(NoGapWarning, match="nearest ranks with a gap are 1 and 4") as caught:
        found = dominant_subspace(problem.A, 2, left=True)
    assert_solved(found, problem)
    assert found.gap == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize("rng", range(6))
def test_a_tie_is_noticed_while_further_copies_are_still_emerging(rng, iterative):
    A = sp.kron(sp.eye_array(20), gallery.markov(110, groups=1), "csr")
    with pytest.warns(NoGapWarning):
        dominant_subspace(A, 1, rng=rng)
    with pytest.warns(NoGapWarning):
        dominant_subspace(above_a_line(np.r_[np.ones(20), 0.95], 1, n=2500).A, 1, rng=rng)


def test_lower_warns_of_a_tie():
    found = dominant_subspace(above_a_line([1.1, 1, -1], 3).A, 3)
    with pytest.warns(NoGapWarning, match="1 and 3"):
        found.lower(2)


@pytest.mark.parametrize("n", [50, 600])
def test_a_tiny_gap_is_a_gap(n, iterative):
    problem = above_a_line([1, 1 - 1e-7], 1, n=n)
    assert_solved(dominant_subspace(problem.A, 1), problem)


@pytest.mark.filterwarnings("ignore::bignpm.NoGapWarning")
def test_a_nilpotent_matrix():
    with pytest.warns(AccuracyWarning, match="far from normal"):
        assert not dominant_subspace(banded({1: 1}, 2000), 4).eigenvalues.any()


@pytest.mark.parametrize("n", [200, 500])
def test_a_matrix_that_other_units_make_normal(n):
    found = dominant_subspace(banded({-1: 0.1, 0: -2, 1: 1.8}, n), 4)
    exact = -2 - 2 * np.sqrt(0.18) * np.cos(np.pi * np.arange(1, 5) / (n + 1))
    assert_same_set(found.eigenvalues, exact, 1e-12)


def test_grcars_matrix():
    """No units make it normal, but these leave its largest eigenvalues well conditioned."""
    bands = {-1: -1, 0: 1, 1: 1, 2: 1, 3: 1}
    similar = banded({k: entry / 1.6**k for k, entry in bands.items()}, 400)
    exact = sorted(np.linalg.eigvals(similar.toarray()), key=abs)[-4:]
    assert_same_set(dominant_subspace(banded(bands, 400), 4).eigenvalues, exact, 1e-9)


def test_mild_convection_raises_no_alarm(iterative):
    found = dominant_subspace(gallery.convection_diffusion((50, 45)), 5, left=True)
    assert_same_set(found.eigenvalues, gallery.convection_diffusion_eigenvalues((50, 45))[-5:])


@pytest.mark.parametrize(("method", "n"), [("auto", 2500), ("natural", 400)])
def test_a_hopeless_problem_ends_with_its_cause(method, n, monkeypatch):
    monkeypatch.setattr(stagnation, "_FRUITLESS_WORK", 1e8)
    A = cyclic_shift(n)
    with pytest.raises(ConvergenceError, match="gap at r") as caught:
        dominant_subspace(A, 1, method=method)
    partial = caught.value.partial
    residuals = np.linalg.norm(A @ partial.basis - partial.basis @ partial.projected, axis=0)
    assert caught.value.reason == "stalled"
    assert partial.residual == pytest.approx(max(residuals / abs(partial.eigenvalues)), rel=1e-6)


def test_a_slow_run_of_modest_size_is_finished_densely(caplog):
    caplog.set_level(logging.INFO, logger="bignpm")
    with pytest.warns(NoGapWarning):
        found = dominant_subspace(cyclic_shift(350), 1)
    assert abs(found.eigenvalues**350 - 1).max() < 1e-9
    assert "finishing densely" in caplog.text


@pytest.mark.parametrize("n", [50, 400])
@pytest.mark.parametrize("fault", [lambda x: 1e-3 * x**2, lambda x: 1e-3], ids=["square", "offset"])
def test_an_operator_that_is_not_linear(fault, n):
    A = easy(n).A
    with pytest.raises(ConvergenceError, match="operator is linear"):
        dominant_subspace(LinearOperator(A.shape, lambda x: A @ x + fault(x), dtype=float), 4)
