"""Reducible matrices, against the eigenvalues of their diagonal blocks."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from promises import assert_left_basis, assert_same_set, assert_schur_form, assert_solved
from scipy.optimize import linear_sum_assignment

from benchmarks import planted, verdicts
from benchmarks.reducible import acyclic, bow_tie, chained, cycles, random_problem, shuffled
from bignpm import AccuracyWarning, ConvergenceError, NoGapWarning, dominant_subspace, eigs, gallery
from bignpm._eigen.problem.criterion import CRITERIA

HEAT, VALUES = gallery.heat((24, 19)), gallery.heat_eigenvalues((24, 19))
WEB = bow_tie(HEAT, 2000)
ties_allowed = pytest.mark.filterwarnings("ignore::bignpm.NoGapWarning")


@pytest.fixture
def by_components(log):
    """Fail the test unless the components gave a result. Yields the log."""
    yield log
    assert any("solved by components" in r.getMessage() for r in log.get_records("call"))


def chain(n):
    return sp.eye_array(n, k=1, format="csr")


def tied(A, r, **options):
    """A solve that warns of a tie exactly once, and at the caller's line."""
    with pytest.warns(NoGapWarning) as caught:
        found = dominant_subspace(A, r, **options)
    assert [each.filename for each in caught] == [__file__]
    assert found.gap == 1
    assert_schur_form(found, A)
    return found


def assert_left_invariant(found, A):
    """As `assert_left_basis`, where the two subspaces may be orthogonal."""
    V = found.left_basis
    projected = V.conj().T @ (A @ V)
    assert abs(V.conj().T @ V - np.eye(V.shape[1])).max() < 1e-12
    assert abs(A.conj().T @ V - V @ projected.conj().T).max() < 1e-8
    np.testing.assert_allclose(np.poly(projected), np.poly(found.projected), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("r", [1, 5])
@pytest.mark.parametrize("A", [acyclic(3000), chain(3000)], ids=["graph", "chain"])
def test_an_acyclic_graph_is_answered_at_once(A, r, by_components):
    seen = []
    found = tied(A, r, left=True, callback=seen.append)
    assert not found.eigenvalues.any()
    assert found.products <= 4 * r
    assert len(seen) == 1
    assert_left_invariant(found, A)


def test_a_cycle_in_an_acyclic_graph_comes_with_a_zero(by_components):
    found = tied(chained([acyclic(500), cycles(1, 2), acyclic(500)], 50), 3)
    assert_same_set(found.eigenvalues, [1, -1, 0], 1e-14)


def test_stored_zeros_link_nothing_and_stay_stored(by_components):
    A = cycles(1, 1000)
    A.data[500] = 0
    assert not tied(A, 2).eigenvalues.any()
    assert A.nnz == 1000


@pytest.mark.parametrize("left", [False, True])
def test_a_triangular_matrix_has_its_diagonal(left, by_components):
    diagonal = np.random.default_rng(0).permutation(np.linspace(0, 1, 5001))
    A = sp.diags_array(diagonal) + acyclic(5001)
    found = dominant_subspace(A, 6, left=left)
    assert found.eigenvalues.tolist() == np.sort(diagonal)[:-7:-1].tolist()
    assert found.gap == pytest.approx(4994 / 4995)
    assert_schur_form(found, A)


def test_copies_that_lead_to_each_other_form_jordan_blocks(by_components):
    A = chained([cycles(1, 2)] * 300, 1)
    found = tied(A, 4, left=True)
    assert_same_set(found.eigenvalues, [1, 1, -1, -1], 1e-14)
    assert_left_invariant(found, A)


@pytest.mark.parametrize("order", [1, -1], ids=["cycles first", "cycles last"])
@pytest.mark.parametrize("above", [0, 1])
def test_many_tied_cycles_beside_a_large_component(order, above, by_components):
    modulus = (VALUES[0] + VALUES[1]) / 2 if above else 2
    A = chained([cycles(5000, 2, modulus), HEAT][::order], 5000, 0.01)
    found = tied(A, 3)
    np.testing.assert_allclose(abs(found.eigenvalues), [*VALUES[:above], *[modulus] * (3 - above)])


def test_a_tie_between_the_core_and_a_state_outside(by_components):
    tied(sp.block_diag([WEB, [[-VALUES[1]]]]), 2)


def test_a_tie_within_the_core(by_components):
    tied(bow_tie(sp.kronsum(*[gallery.heat((20,))] * 2), 2000), 2)


def test_the_gap_counts_every_component(by_components):
    near = (VALUES[1] + VALUES[2]) / 2
    found = dominant_subspace(sp.block_diag([WEB, cycles(1, 5, near)]), 2)
    assert found.gap == pytest.approx(near / VALUES[1])
    found = dominant_subspace(sp.block_diag([WEB, [[2.0]]]), 1)
    assert found.gap == pytest.approx(VALUES[0] / 2, rel=0.02)


@pytest.mark.parametrize("scale", [1, 1j, 1e-200, 1e200])
def test_only_the_large_component_of_a_web_is_iterated_on(scale, by_components):
    found = dominant_subspace(scale * WEB, 4, left=True)
    assert [m for m in by_components.messages if "core" in m] == ["the core has 456 states"]
    np.testing.assert_allclose(found.eigenvalues, scale * VALUES[:4], rtol=1e-9)
    assert_schur_form(found, scale * WEB)
    assert_left_basis(found, scale * WEB)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_walk_with_many_absorbing_states(transposed, by_components):
    A = chained([gallery.heat((40, 30)), sp.eye_array(100)], 1000, 1e-3)
    found = tied(A.T if transposed else A, 4)
    np.testing.assert_allclose(found.eigenvalues, 1)


def test_absorbing_states_take_one_solve(by_components):
    A = chained([HEAT, sp.block_diag([sp.eye_array(2), cycles(100, 2, 0.5)])], 2000, 0.01)
    found = dominant_subspace(A, 3)
    assert sum("the core has" in m for m in by_components.messages) == 1
    np.testing.assert_allclose(found.eigenvalues, [1, 1, VALUES[0]])
    assert_schur_form(found, A)


@pytest.mark.parametrize("order", [1, -1], ids=["chain first", "chain last"])
@pytest.mark.parametrize("length", [10, 1000])
def test_a_nilpotent_chain_does_not_hide_a_weak_component(length, order, by_components):
    A = chained([chain(length), HEAT / 100][::order], length)
    found = dominant_subspace(A, 3, left=True)
    np.testing.assert_allclose(found.eigenvalues, VALUES[:3] / 100, rtol=1e-9)
    assert_schur_form(found, A)
    assert_left_invariant(found, A)


def test_a_basis_that_has_lost_digits_is_mended_or_refused(by_components):
    A = chained([chain(100), gallery.disk(1000) / 1000], 100)
    assert dominant_subspace(A, 10).residual < 1e-7
    with pytest.raises(ConvergenceError, match="too nearly parallel") as refusal:
        dominant_subspace(A, 20)
    assert refusal.value.partial.residual > 1e-6


@ties_allowed
def test_a_component_whose_rounding_errors_drown_the_cut_gets_a_warning():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    A = sp.block_diag([turn * [1e20, 1] @ turn.T, sp.diags_array(np.linspace(0, 0.9, 500))])
    with pytest.warns(AccuracyWarning, match="too small beside its norm"):
        dominant_subspace(A, 3)


def test_an_overflow_falls_back_on_the_whole_matrix(log):
    A = sp.lil_array(sp.diags_array(np.r_[np.zeros(500), 1e-301]))
    A[0, 500] = 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_schur_form(dominant_subspace(A, 1), A.tocsr())
    assert "solved by components" not in log.text


@pytest.mark.parametrize("A", [HEAT, gallery.disk(3000, seed=1)], ids=["irreducible", "nearly"])
def test_with_nothing_to_gain_not_a_bit_changes(A):
    found = dominant_subspace(A, 2)
    with planted.whole_matrix():
        assert np.array_equal(found.basis, dominant_subspace(A, 2).basis)


@pytest.mark.parametrize("budget", [20, 50, 300])
def test_a_budget_is_kept_and_the_partial_result_restarts(budget, by_components):
    with pytest.raises(ConvergenceError, match=f"max_products={budget} ") as caught:
        dominant_subspace(WEB, 3, max_products=budget)
    partial = caught.value.partial
    assert partial.products <= budget
    assert len(partial.basis) == WEB.shape[0]
    np.testing.assert_allclose(dominant_subspace(WEB, 3, start=partial).eigenvalues, VALUES[:3])


def test_a_checkpoint_resumes(tmp_path):
    with pytest.raises(ConvergenceError):
        dominant_subspace(WEB, 3, checkpoint=tmp_path / "web", max_products=300)
    seen = []
    found = dominant_subspace(WEB, 3, checkpoint=tmp_path / "web", callback=seen.append)
    assert seen[0].products > 200
    np.testing.assert_allclose(found.eigenvalues, VALUES[:3])


@pytest.mark.usefixtures("usual_attempts")
def test_eigs_takes_the_same_path(by_components):
    values, vectors = eigs(WEB, 3, sigma=0.9)
    assert_same_set(values, VALUES[np.argsort(abs(VALUES - 0.9))[:3]])
    assert abs(WEB @ vectors - vectors * values).max() < 1e-10


@ties_allowed
@pytest.mark.parametrize("name", planted.HARD)
def test_the_named_problems_by_components(name):
    problem = planted.HARD[name]()
    assert_solved(dominant_subspace(problem.A, problem.r), problem)


@ties_allowed
@pytest.mark.parametrize("seed", range(3 * len(planted.KINDS)))
def test_planted_spectra_by_components(seed):
    problem = planted.random_problem(seed)
    with warnings.catch_warnings():
        if problem.kind == "jordan":
            warnings.simplefilter("ignore", AccuracyWarning)
        found = dominant_subspace(problem.A, problem.r, start=problem.start, left=seed % 3 == 0)
    # A Jordan block is iterated on in scaled units, and the way back costs digits.
    assert_solved(found, problem, tol=1e-6 if problem.kind == "jordan" else 1e-10)


def assert_leading(found, values, key, warned):
    """The best of these eigenvalues, each taken once, and a warning just if the cut is a tie."""
    k, keys = len(found.eigenvalues), np.sort(key(values))[::-1]
    distances = abs(found.eigenvalues[:, None] - values)
    assert distances[linear_sum_assignment(distances)].max() < 1e-7
    assert key(found.eigenvalues).min() > keys[k - 1] - 1e-7
    tie = keys[k - 1] - keys[k] < 1e-9
    assert [each.category for each in warned] == [NoGapWarning] * int(tie)
    assert (found.gap == 1) == tie


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.usefixtures("usual_attempts")
def test_random_block_triangular_matrices(seed, log):
    (A, values), r, left = random_problem(seed), 1 + seed % 11, seed % 3 == 0
    shift = [None, None, 0.45, 0.3 + 0.5j][seed % 4]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        found = dominant_subspace(A, r, shift=shift, left=left)
    assert len(found.eigenvalues) in (r, r + 1)
    if any(each.category is AccuracyWarning for each in warned):  # a Jordan block in the core
        assert (abs(found.eigenvalues[:, None] - values) < 1e-3).sum(axis=1).max() > 2
        return
    assert "solved by components" in log.text
    assert_leading(found, values, abs if shift is None else lambda z: -abs(z - shift), warned)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of ties, and of the Jordan blocks among them
        vectors, lower = found.eigenvectors(), found.lower((r + 1) // 2)
    assert abs(A @ vectors - vectors * found.eigenvalues).max() < 1e-7
    for each in (found, lower):
        assert_schur_form(each, A)
    if left:
        assert_left_invariant(found, A)


@pytest.mark.parametrize("seed", [26, 68, 105, 259])
def test_bad_units_and_huge_outliers_cost_no_digits_and_hide_no_residual(seed, by_components):
    assert not verdicts.eigenproblem_faults(seed)


@pytest.mark.parametrize("which", ["LR", "SR", "SM"])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.usefixtures("usual_attempts")
def test_every_criterion(which, seed, by_components):
    rng, key = np.random.default_rng(seed), CRITERIA[which].key
    sizes = [*rng.integers(1, 6, 150), *[400] * (seed % 2)]
    blocks = [rng.standard_normal((size, size)) / size**0.4 for size in rng.permutation(sizes)]
    found = dominant_subspace(A := chained(blocks, 1, 0.01), 5, which=which)
    assert_leading(found, np.concatenate([scipy.linalg.eigvals(b) for b in blocks]), key, [])
    assert (np.diff(key(found.eigenvalues)) <= 1e-12).all()
    assert abs(A @ found.basis - found.basis @ found.projected).max() < 1e-10


def test_on_scattered_full_rows_only_a_slow_run_looks_for_components(by_components):
    rng = np.random.default_rng(0)
    blocks = rng.standard_normal((30_000, 4, 4))
    blocks /= abs(np.linalg.eigvals(blocks)).max(axis=1)[:, None, None]
    blocks *= (radii := np.linspace(1, 0.5, len(blocks)))[:, None, None]
    A = shuffled(sp.bsr_array((blocks, np.arange(30_000), np.arange(30_001))).tocsr(), rng)
    found = dominant_subspace(A, 1)
    assert abs(found.eigenvalues[0]) == pytest.approx(radii[0], rel=1e-12)
    assert 300 <= found.products < 1000


@pytest.mark.parametrize("seed", [201, 495, 641])
@pytest.mark.usefixtures("whole_matrix")
def test_huge_outliers_make_no_false_tie_and_velocities_hide_no_worse_units(seed):
    assert not verdicts.eigenproblem_faults(seed)
