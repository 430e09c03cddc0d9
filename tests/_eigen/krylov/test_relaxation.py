"""Iterative solves get rougher as the Ritz pairs converge, and the result does not."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from bignpm import dominant_subspace, gallery
from bignpm._eigen.krylov import relaxation
from bignpm._linsolve.multigrid import Multigrid
from bignpm._linsolve.solvers import linear_solver

SHAPE = 15, 14, 12
FLOW = gallery.convection_diffusion(SHAPE)
N = FLOW.shape[0]
AGAIN = "starting again with exact solves"


@pytest.fixture
def reductions(monkeypatch):
    """What multigrid is asked for, column by column."""
    asked, solve = [], Multigrid.solve

    def recorded(self, b, reduction, *limits):
        asked.extend([reduction] * b.shape[1])
        return solve(self, b, reduction, *limits)

    monkeypatch.setattr(Multigrid, "solve", recorded)
    return asked


def assert_right(found, A, exact, tol=1e-10):
    np.testing.assert_allclose(np.sort(found.eigenvalues), np.sort(exact), rtol=100 * tol)
    residuals = np.linalg.norm(A @ found.basis - found.basis @ found.projected, axis=0)
    assert (residuals <= 2 * tol * abs(found.eigenvalues)).all()


@pytest.mark.parametrize("tol", [1e-6, 1e-10])
def test_it_saves_digits_and_meets_the_tolerance(tol, reductions, iterative, monkeypatch):
    request = {"shift": 0.0, "solver": "amg", "left": True, "tol": tol}
    found = dominant_subspace(FLOW, 6, **request)
    assert_right(found, FLOW, gallery.convection_diffusion_eigenvalues(SHAPE)[:6], tol)
    assert AGAIN not in iterative.text
    relaxed = -np.log10(reductions).sum()
    reductions.clear()
    monkeypatch.setattr(relaxation, "_ROUGHEST", 0.0)
    exact = dominant_subspace(FLOW, 6, **request)
    assert relaxed < 0.85 * -np.log10(reductions).sum()
    assert scipy.linalg.subspace_angles(found.left_basis, exact.left_basis).max() < 1e3 * tol


def test_errors_that_show_in_the_result_force_exact_solves(iterative, monkeypatch):
    monkeypatch.setattr(relaxation, "_SHARE", 1e6)
    monkeypatch.setattr(relaxation, "_ROUGHEST", 1e-5)
    found = dominant_subspace(FLOW, 6, shift=0.0, solver="amg")
    assert iterative.text.count(AGAIN) == 1
    assert_right(found, FLOW, gallery.convection_diffusion_eigenvalues(SHAPE)[:6])


def test_every_copy_of_a_multiple_eigenvalue_is_found(iterative):
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(14, 14))
    cube = sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))
    v = 2 - 2 * np.cos(np.pi * np.arange(1, 15) / 15)
    exact = np.sort(np.add.outer(np.add.outer(v, v), v), axis=None)[:17]  # the last is sixfold
    assert_right(dominant_subspace(cube, 17, shift=0.0, solver="amg"), cube, exact)
    assert AGAIN not in iterative.text


@pytest.mark.parametrize("units", [0, 6])
def test_a_solve_goes_on_from_a_guess(units, reductions):
    rng = np.random.default_rng(0)
    scales = 10 ** rng.uniform(-units, units, (N, 1))
    matrix, x = sp.csr_array(FLOW @ sp.diags_array(1 / scales[:, 0])), scales * rng.random((N, 3))
    x[:, 2] = 0
    solver, guess = linear_solver(matrix, "amg"), x + 1e-8 * scales * rng.random((N, 3))
    kept = guess.copy()
    reductions.clear()
    np.testing.assert_allclose(
        solver.solve(matrix @ x, guess=guess) / scales, x / scales, atol=1e-11
    )
    assert 1e-8 < min(reductions) < 1e-3
    np.testing.assert_array_equal(guess, kept)
