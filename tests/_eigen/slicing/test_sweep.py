"""The modes of Hermitian pencils nearest a shift, against closed forms and dense LAPACK."""

import contextlib
import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hermitian import PENCILS, assert_modes, first_gap, grid, pencil
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import structures
from bignpm import AccuracyWarning, ConvergenceError, NoGapWarning, dominant_subspace, eigsh
from bignpm._eigen.krylov.slices import Slices
from bignpm._eigen.slicing.lanczos import Basis, Lanczos
from bignpm._eigen.slicing.pencil import HermitianPencil
from bignpm._linsolve.build import as_operator

pytestmark = pytest.mark.usefixtures("usual_attempts", "either_size")


@pytest.fixture
def sliced(log):
    """Fail the test unless spectrum slicing gave the result."""
    yield log
    text = " ".join(record.getMessage() for record in log.get_records("call"))
    assert "modes near σ" in text
    assert "Krylov–Schur" not in text


@pytest.mark.parametrize("name", PENCILS)
@pytest.mark.parametrize("count", [5, 30, 170])
def test_the_lowest_modes(name, count, sliced):
    K, M, values = pencil(name)
    r = first_gap(values, max(count, 25 * (name == "free_bodies")))
    assert_modes(dominant_subspace(K, r, E=M, shift=0), K, M, values[:r])


@pytest.mark.parametrize("name", ["cube", "magnetic", "lagrange_multipliers", "in_bad_units"])
@pytest.mark.parametrize(("count", "offset"), [(8, 0.0), (140, 1e-3)])
def test_modes_inside_the_spectrum_and_at_an_eigenvalue(name, count, offset, sliced):
    K, M, values = pencil(name)
    shift = values[300] * (1 + offset)
    nearest = values[np.argsort(abs(values - shift))]
    r = first_gap(abs(nearest - shift).round(12), count)
    assert_modes(dominant_subspace(K, r, E=M, shift=shift), K, M, np.sort(nearest[:r]))


def test_a_few_modes_of_a_solid_take_one_factorisation_and_hundreds_take_further_shifts(sliced):
    K, M, _ = pencil("lagrange_multipliers")
    dominant_subspace(K, 30, E=M, shift=0)
    assert sliced.text.count("sparse LU") == 1
    K, M, values = pencil("consistent_mass")
    assert_modes(dominant_subspace(K, 600, E=M, shift=0), K, M, values[:600])
    assert len({r.args[1] for r in sliced.records if "modes near" in r.msg}) > 2


def test_a_mode_that_the_start_block_misses_is_found_by_the_count(monkeypatch, sliced):
    """Without the check of the run itself. The first run has no share of the second part."""
    (first, _, a), (second, _, b) = grid(40, 37), grid(31, 29)
    K, draw, calls = sp.block_diag([first, second], "csr"), HermitianPencil.random_forces, []

    def one_sided(self, rng, width):
        calls.append(width)
        return (
            draw(self, rng, width) * (np.arange(2379) < (1480 if len(calls) < 3 else 2379))[:, None]
        )

    monkeypatch.setattr(HermitianPencil, "random_forces", one_sided)
    monkeypatch.setattr(Lanczos, "miss_bound", lambda *_: np.inf)
    M = 2 * sp.eye_array(2379, format="csr")
    assert_modes(dominant_subspace(K, 12, E=M, shift=0), K, M, np.sort(np.append(a, b))[:12] / 2)


def test_the_bound_clears_no_disc_that_holds_an_unknown_eigenvalue():
    """Also in the first steps, in which no Ritz value has entered the disc yet."""
    K, M, values = pencil("in_bad_units")
    matrices, rng = HermitianPencil(as_operator(K, M)), np.random.default_rng(0)
    state = Slices(np.empty((len(values), 200), order="F"), [])
    lanczos = Lanczos(Basis(matrices, matrices.factor(0.0), state.vectors, rng), state, 4)
    bounds = {True: [], False: []}
    for _ in range(25):
        lanczos.step()
        ritz = lanczos.ritz()
        converged = int(np.argmin(ritz.residual_norms < 1e-10 * ritz.thetas))
        for rank in range(1, 30):
            bound = lanczos.miss_bound(ritz, converged, values[rank - 1] * (1 + 1e-9), spare=3)
            bounds[rank > converged].append(bound)
    assert 1 < min(bounds[True]) < np.inf
    assert np.median(bounds[False]) < 1e-3


@pytest.mark.parametrize(
    ("name", "r", "gaps"), [("square", 2, "with a gap is 1"), ("twenty_copies", 3, "")]
)
def test_a_cut_through_a_multiple_eigenvalue_is_a_tie(name, r, gaps, sliced):
    K, M, values = pencil(name)
    with pytest.warns(NoGapWarning, match=f"no gap at rank {r}.*{gaps}"):
        found = dominant_subspace(K, r, E=M, shift=0)
    assert_modes(found, K, M, values[:r])
    assert found.gap == 1


def test_the_vectors_of_a_multiple_eigenvalue_are_orthonormal_with_and_without_the_mass(sliced):
    K, M, values = pencil("free_bodies")
    found = dominant_subspace(K, 28, E=M, shift=0)
    assert_modes(found, K, M, values[:28])
    rigid = found.eigenvectors()[:, 4:]
    assert_allclose(rigid.conj().T @ rigid, np.eye(24), atol=1e-9)


def test_the_gap_the_order_the_left_basis_and_lower(sliced):
    K, M, values = pencil("lagrange_multipliers")
    found = dominant_subspace(K, 9, E=M, shift=0, left=True)
    assert_allclose(found.eigenvalues, values[8::-1], rtol=1e-9)
    assert found.gap == pytest.approx(values[8] / values[9], rel=1e-3)
    for part in found, found.lower(4):
        assert scipy.linalg.subspace_angles(part.left_basis, M @ part.basis).max() < 1e-9
    assert_allclose(found.lower(4).eigenvectors(), found.eigenvectors()[:, :4], atol=1e-14)


@pytest.mark.parametrize("which", ["SM", "SR"])
def test_the_other_names_for_the_lowest_modes(which, sliced):
    K, M, values = pencil("massless_rotations" if which == "SM" else "consistent_mass")
    found = dominant_subspace(K * 1e4, 12, E=M, which=which)
    assert_allclose(found.eigenvalues, 1e4 * values[:12], rtol=1e-8)


def test_eigsh_gives_real_modes_of_unit_mass_and_leaves_its_input_alone(sliced):
    K, M, *_ = structures.block(0.35, structures.tetrahedra)
    K.has_canonical_format = False
    before = [array.copy() for array in (K.data, K.indices, M.data)]
    w, v = eigsh(K, 20, M, sigma=0, v0=np.ones(K.shape[0]))
    truth = scipy.linalg.eigvalsh(K.toarray(), M.toarray(), subset_by_index=(0, 19))
    assert_allclose(w, truth, rtol=1e-9)
    assert v.dtype == float
    assert_allclose(v.T @ M @ v, np.eye(20), atol=1e-12)
    for now, then in zip((K.data, K.indices, M.data), before, strict=True):
        assert_array_equal(now, then)


def test_an_indefinite_mass_is_left_to_krylov_schur(log):
    """As in buckling, where the geometric stiffness has both signs."""
    K, identity, values = grid(50, 47)
    ratios = values / (1.4 - 0.3 * values)
    found = dominant_subspace(K, 6, E=1.4 * identity - 0.3 * K, shift=-9.0)
    nearest = ratios[np.argsort(abs(ratios + 9))[:6]]
    assert_allclose(np.sort(found.eigenvalues.real), np.sort(nearest), rtol=1e-9)
    assert "going over to Krylov–Schur" in log.text


def test_digits_that_rounding_takes_from_a_fine_beam_are_reported(sliced):
    """A simply supported beam by differences, whose matrix is exact."""
    line, identity, values = grid(12_000)
    with pytest.warns(AccuracyWarning, match="rounding errors in A and E"):
        found = dominant_subspace(line @ line / 3, 12, E=identity / 3, shift=0)
    assert_allclose(found.eigenvalues[:3], values[11:8:-1] ** 2, rtol=1e-4)


@pytest.mark.parametrize("name", ["free_bodies", "magnetic", "twenty_copies"])
def test_a_run_that_is_stopped_again_and_again_gives_the_same_modes(name, tmp_path, sliced):
    K, M, values = pencil(name)
    options = {"E": M, "shift": 0, "r": first_gap(values, 40)}
    whole, partials = dominant_subspace(K, **options), []
    for _ in range(200):
        try:
            found = dominant_subspace(K, **options, checkpoint=tmp_path / "run", max_products=130)
            break
        except ConvergenceError as error:
            assert error.reason == "max_products"
            partials.append(error.partial)
    assert_allclose(found.eigenvalues, whole.eigenvalues, atol=1e-12 * values[options["r"]])
    assert whole.products <= found.products <= whole.products + 2 * options["r"]
    assert partials[0].basis.shape[1] > 0
    runs = sliced.text.count("locking")
    again = dominant_subspace(K, **options, checkpoint=tmp_path / "run")
    assert sliced.text.count("locking") == runs
    assert_array_equal(again.basis, found.basis)


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("period", [23, 31])
def test_a_stop_within_any_step_loses_no_mode(period, tmp_path, sliced):
    """Each call is stopped at the poll of that number, from when it has read its checkpoint."""
    K, M, values = pencil("lagrange_multipliers")
    polls, options = itertools.count(1), {"E": M, "shift": 0, "checkpoint": tmp_path / "run"}

    def stop(progress):
        return progress.products > 0 and next(polls) % period == 0

    found, calls = None, 0
    while found is None and (calls := calls + 1) < 200:
        with contextlib.suppress(ConvergenceError):
            found = dominant_subspace(K, 120, callback=stop, **options)
    assert calls > 5
    assert_modes(found, K, M, values[:120])
