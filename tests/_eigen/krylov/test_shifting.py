"""A shift that nobody asked for is taken where it pays, and never hides a larger eigenvalue."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, splu

from benchmarks import crowded, field
from benchmarks.planted import Problem, by_modulus
from bignpm import ConvergenceError, dominant_subspace, gallery

pytestmark = pytest.mark.usefixtures("whole_matrix")

ROD = 8000
SPECTRUM = gallery.heat_eigenvalues((ROD,))


def chain(masses=1500, step=0.5, damping=0.05):
    """Symplectic Euler steps of a lightly damped string, and their eigenvalues."""
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(masses, masses))
    squares, unit = (
        4 * np.sin(np.arange(1, masses + 1) * np.pi / (2 * masses + 2)) ** 2,
        sp.eye_array(masses),
    )
    drag = unit - step * damping * K
    A = sp.block_array([[unit - step**2 * K, step * drag], [-step * K, drag]], format="csr")
    half_trace, determinant = (
        1 - step * (step + damping) * squares / 2,
        1 - step * damping * squares,
    )
    upper = half_trace + 1j * np.sqrt(determinant - half_trace**2)
    return A, np.c_[upper, upper.conj()].ravel()


@pytest.mark.parametrize("factor", [1, -1, 0.97, 3e5])
def test_a_real_spectrum_needs_no_look_round_the_circle(log, factor):
    found = dominant_subspace(factor * gallery.heat((ROD,)), 5)
    assert_allclose(found.eigenvalues, factor * SPECTRUM[:5], rtol=1e-11)
    assert found.gap == pytest.approx(SPECTRUM[5] / SPECTRUM[4], abs=2e-7)
    assert "the spectrum is real" in log.text
    assert found.products < 3000  # polynomials take some 40,000


@pytest.mark.parametrize("angle", [np.pi, 2.0, 0.03, 1e-4])
@pytest.mark.parametrize("place", [0, 2])
def test_an_outlier_is_found_at_any_angle(log, angle, place):
    modulus, rng = SPECTRUM[place : place + 2].mean(), np.random.default_rng(0)
    A, _, values = crowded.with_outlier(gallery.heat((ROD,)), None, SPECTRUM, modulus, angle, rng)
    found = dominant_subspace(A, 6)
    assert Problem(A, 6, by_modulus(values), 1e-10).is_right(found.eigenvalues)
    assert "shift-invert" in log.text
    assert "the spectrum is real" not in log.text


def test_a_symmetric_matrix_may_have_its_outlier_at_the_other_end(log):
    modulus, line = SPECTRUM[1:3].mean(), gallery.heat((ROD,))
    found = dominant_subspace(sp.block_diag([line, [[-modulus]]]), 4)
    assert_allclose(found.eigenvalues, [*SPECTRUM[:2], -modulus, SPECTRUM[2]], rtol=1e-11)
    assert "shift-invert" in log.text


def test_more_copies_than_the_block_has_columns(log):
    line, values = gallery.heat((2000,)), gallery.heat_eigenvalues((2000,))
    found = dominant_subspace(sp.block_diag(6 * [line]), 12)
    assert_allclose(found.eigenvalues, values[:2].repeat(6), rtol=1e-11)
    assert "shift-invert" in log.text


def test_a_lightly_damped_structure(log):
    (A, values), units = chain(3000), sp.diags_array(np.linspace(1, 2, 6000))
    A = units @ A @ units.power(-1)  # or the left subspace would be the right one
    found = dominant_subspace(A, 10, left=True)
    assert_allclose(np.sort_complex(found.eigenvalues), np.sort_complex(values[:10]), rtol=1e-9)
    assert found.gap == pytest.approx(abs(values[10] / values[9]), abs=1e-9)
    V = found.left_basis
    assert np.linalg.norm(A.T @ V - V @ (V.T @ (A.T @ V))) < 1e-9
    assert log.text.count("filter: cayley") == 2


def test_the_largest_are_not_the_nearest(log):
    case = field.EIGEN["vortex"](0.25)
    found = dominant_subspace(case.A, case.r)
    assert case.is_right(found.eigenvalues)
    assert not case.is_right(dominant_subspace(case.A, case.r, shift=1).eigenvalues)
    assert "filter: cayley" in log.text


@pytest.mark.filterwarnings("ignore::bignpm.NoGapWarning")
@pytest.mark.parametrize("seed", [8, 15, 16, 20, 23, 25, 27, 29, 34, 37, 80, 182])
def test_random_crowded_spectra(log, seed):
    problem = crowded.random_problem(seed)
    assert problem.is_right(dominant_subspace(problem.A, problem.r, E=problem.E).eigenvalues)
    assert "A − σE" in log.text


def test_a_pencil_in_bad_units_and_its_left_subspace(log):
    rng, line = np.random.default_rng(0), gallery.heat((ROD,))
    rows, columns = (sp.diags_array(10 ** rng.uniform(-4, 4, ROD)) for _ in range(2))
    A, E = rows @ line @ columns, 2 * rows @ columns
    found = dominant_subspace(A, 3, E=E, left=True)
    assert_allclose(found.eigenvalues, SPECTRUM[:3] / 2, rtol=1e-11)
    V, image = found.left_basis, A.T @ (found.left_basis / E.diagonal()[:, None])
    assert np.linalg.norm(image - V @ (V.T @ image)) < 1e-8
    assert log.text.count("the spectrum is real") >= 2


@pytest.mark.parametrize(
    "options", [{"solver": "amg"}, {"solver": splu}, {"method": "natural"}, {"opaque": True}]
)
def test_nothing_is_factored_against_the_callers_choice(log, options):
    A, options = gallery.heat((ROD,)), dict(options)
    with pytest.raises(ConvergenceError):
        dominant_subspace(
            aslinearoperator(A) if options.pop("opaque", 0) else A, 3, max_products=900, **options
        )
    assert "σ" not in log.text


@pytest.mark.parametrize(
    "A",
    [
        gallery.heat((34, 32, 30)),
        gallery.disk(4000),
        gallery.markov(8000),
        gallery.oscillators((90, 80), angle=0.05),
    ],
)
def test_nothing_is_factored_where_products_are_cheaper(log, A):
    dominant_subspace(A, 8)
    assert "σ" not in log.text


@pytest.mark.parametrize(("times_the_factors", "taken"), [(1.9, False), (4, True)])
def test_the_factors_get_at_most_half_of_the_free_memory(
    log, monkeypatch, times_the_factors, taken
):
    shape, needed = (300, 280), 4e6 * 12
    monkeypatch.setattr("bignpm._util.memory.available_memory", lambda: times_the_factors * needed)
    found = dominant_subspace(gallery.heat(shape), 1)
    assert_allclose(found.eigenvalues, gallery.heat_eigenvalues(shape)[:1], rtol=1e-10)
    assert ("filter: shift-invert" in log.text) == taken
    assert ("doing without a shift" in log.text) != taken


@pytest.mark.parametrize("name", ["real", "oscillating"])
def test_a_run_stopped_at_every_callback_finds_the_same(name, tmp_path, log):
    A = gallery.heat((ROD,)) if name == "real" else chain()[0]
    whole, options = dominant_subspace(A, 4), {"checkpoint": tmp_path / "run", "time_limit": 0}
    for _ in whole.history:
        try:
            found = dominant_subspace(A, 4, **options)
        except ConvergenceError as error:
            assert error.reason == "time_limit"
    assert found.history == whole.history
    assert_array_equal(found.basis, whole.basis)
    assert "shift-invert" in log.text


def test_a_shifted_run_resumes_where_it_cannot_factor(tmp_path, log):
    A, path = gallery.heat((ROD,)), tmp_path / "run"
    with pytest.raises(ConvergenceError):
        dominant_subspace(A, 3, checkpoint=path, callback=lambda _: "shift-invert" in log.text)
    found = dominant_subspace(A, 3, checkpoint=path, solver="amg")
    assert_allclose(found.eigenvalues, SPECTRUM[:3], rtol=1e-10)
    assert "its factors cannot be had" in log.text
