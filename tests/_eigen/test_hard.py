"""Spectra on which a small residual is easily had for the wrong subspace."""

import dataclasses
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from promises import (
    above_a_line,
    assert_left_basis,
    assert_same_set,
    assert_schur_form,
    assert_solved,
    easy,
    opaque,
)

from benchmarks import planted
from bignpm import AccuracyWarning, NoGapWarning, dominant_subspace, gallery

pytestmark = pytest.mark.usefixtures("iterative", "whole_matrix")
FORMS = pytest.mark.parametrize("form", [sp.csr_array, opaque], ids=["sparse", "opaque"])


@FORMS
@pytest.mark.parametrize("name", planted.HARD)
def test_the_named_problems(name, form):
    problem = planted.HARD[name]()
    if name in ("zero", "identity", "rank_below_r"):
        with pytest.warns(NoGapWarning):
            found = dominant_subspace(form(problem.A), problem.r)
    else:
        found = dominant_subspace(form(problem.A), problem.r, left=form is not opaque)
    assert_solved(found, problem)


@pytest.mark.parametrize("seed", range(1000, 1000 + 3 * len(planted.KINDS)))
def test_planted_spectra(seed):
    problem = planted.random_problem(seed)
    with warnings.catch_warnings():
        if problem.kind in ("zero", "rank_below_r", "equal_moduli", "nearly_real_pair"):
            warnings.simplefilter("ignore", NoGapWarning)
        if problem.kind == "jordan":
            warnings.simplefilter("ignore", AccuracyWarning)
        found = dominant_subspace(problem.A, problem.r, start=problem.start, rng=seed)
    assert_solved(found, problem)


@FORMS
@pytest.mark.parametrize("copies", [3, 5, 20])
def test_every_copy_is_found_even_from_a_start_that_lacks_one(copies, form):
    problem = above_a_line(np.r_[np.ones(copies), 0.95], copies, n=2100, reach=0.7)
    found = dominant_subspace(form(problem.A), copies + 1)
    assert_same_set(found.eigenvalues, problem.eigenvalues[: copies + 1])
    lacking = np.linalg.qr(found.eigenvectors().real[:, 1:])[0]
    assert_solved(dominant_subspace(form(problem.A), copies, start=lacking), problem)


@pytest.mark.parametrize("r", [2, 5])
@pytest.mark.parametrize("first", [1, 1.01])
@pytest.mark.parametrize("copies", [12, 30, 100])
def test_many_more_copies_than_r(copies, first, r):
    problem = above_a_line(np.r_[first, np.ones(copies), 0.98], r, n=2500, reach=0.97)
    with pytest.warns(NoGapWarning):
        found = dominant_subspace(problem.A, r, rng=r - 2, max_products=60_000)
    assert_solved(found, problem)


@pytest.mark.parametrize("r", [2, 5])
@pytest.mark.parametrize("members", [12, 30])
def test_a_cut_through_a_tight_cluster_that_stands_apart(members, r):
    problem = above_a_line(np.r_[1 - 1e-7 * np.arange(members), 0.95], r, n=2500)
    found = dominant_subspace(problem.A, r, max_products=30_000)
    assert_same_set(found.eigenvalues, 1 - 1e-7 * np.arange(r), 1e-9)


@pytest.mark.parametrize("method", ["auto", "natural"])
@pytest.mark.parametrize("real", [True, False])
def test_a_start_inside_a_wrong_invariant_subspace(real, method):
    problem = above_a_line([1, 0.99, 0.98, 0.97], 2, real=real, wrong_start=True)
    assert_solved(dominant_subspace(problem.A, 2, start=problem.start, method=method), problem)


@FORMS
@pytest.mark.parametrize("blocks", [2, 3, 6])
def test_several_jordan_blocks_of_one_eigenvalue(blocks, form):
    rest = sp.diags_array(np.linspace(-0.8, 0.8, 600))
    A = sp.block_diag([[[1, 1], [0, 1]]] * blocks + [rest], format="csr")
    found = dominant_subspace(form(A), 2 * blocks, left=True)
    assert abs(found.basis[2 * blocks :]).max() < 1e-8
    assert_schur_form(found, A)
    assert_left_basis(found, A)


@pytest.mark.parametrize("period", [5, 7, 31, 60])
def test_periodic_chains(period):
    turn = np.roll(np.eye(period), 1, axis=1)
    A = sp.kron(turn, gallery.markov(2400 // period, groups=1), "csr")
    roots = np.exp(2j * np.pi * np.arange(period) / period)
    assert_same_set(dominant_subspace(A, period).eigenvalues, roots)


@pytest.mark.parametrize("outlier", [1e2, 1e8])
def test_one_huge_eigenvalue_over_a_crowd(outlier):
    problem = above_a_line([outlier, 1, 0.995], 3, n=2100, reach=0.99)
    found = dominant_subspace(problem.A, 3)
    assert_same_set(found.eigenvalues, [outlier, 1, 0.995], 1e-9 + 1e-13 * outlier)


@pytest.mark.parametrize("factor", [1, 1j, np.exp(0.7j)])
def test_a_skew_matrix_and_its_rotations(factor, n=2100):
    A = factor * sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    expected = 2j * factor * np.cos(np.pi * np.array([1, 2, n - 1, n]) / (n + 1))
    assert_same_set(dominant_subspace(A, 4).eigenvalues, expected)


@FORMS
@pytest.mark.parametrize("fastest", [1e-4, 1e4, 1e6])
def test_positions_and_velocities_of_very_different_size(fastest, form, iterative):
    w = fastest * np.r_[1, 0.98, np.linspace(0.03, 0.95, 1100)]
    forces = [sp.diags_array(-(w**2)), sp.diags_array(-0.02 * w)]
    A = sp.block_array([[None, sp.eye_array(len(w))], forces], format="csr")
    poles = w[:2] * (-0.01 + 1j * np.sqrt(1 - 1e-4))
    found = dominant_subspace(form(A), 4)
    assert_same_set(found.eigenvalues, np.r_[poles, poles.conj()], 1e-7 * fastest)
    assert "scaling the states" in iterative.text


@pytest.mark.parametrize("scale", [1e-300, 1e300])
@pytest.mark.parametrize(
    ("n", "form", "method"),
    [
        (20, sp.csr_array, "auto"),
        (600, sp.csr_array, "auto"),
        (600, opaque, "auto"),
        (600, sp.csr_array, "natural"),
    ],
)
def test_extreme_scales_cost_no_accuracy(n, form, method, scale):
    plain = easy(n)
    problem = dataclasses.replace(plain, A=scale * plain.A, eigenvalues=scale * plain.eigenvalues)
    assert_solved(dominant_subspace(form(problem.A), 4, left=True, method=method), problem)
