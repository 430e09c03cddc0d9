"""Every eigenvalue in an interval, against closed forms and dense LAPACK."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hermitian import PENCILS, assert_modes, dense_values, first_gap, grid, pencil, steel_and_gel
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import bignpm
from benchmarks import structures
from bignpm import ConvergenceError, dominant_subspace
from bignpm._eigen.api import dominant
from bignpm._util import memory


@pytest.mark.parametrize("name", PENCILS)
@pytest.mark.parametrize(("first", "last"), [(0, 40), (130, 260)])
def test_all_eigenvalues_come_with_their_multiplicities(name, first, last):
    K, M, values = pencil(name)
    first, last = first and first_gap(values, first), first_gap(values, last)
    low = values[first - 1 : first + 1].mean() if first else 0
    found = dominant_subspace(K, E=M, interval=(low, values[last - 1 : last + 1].mean()))
    assert_modes(found, K, M, values[first:last])
    assert found.which == "SR"
    assert (np.diff(found.eigenvalues.real) >= 0).all()


@pytest.mark.parametrize("sides", [(1,), (5,), (12, 12), (30, 30), (48, 48)])
def test_eigenvalues_at_the_ends_are_inside(sides):
    K, _, values = grid(*sides)
    low, high = values[len(values) // 9], values[len(values) // 7] + 1e-3 * (len(values) < 9)
    inside = values[(low - 1e-13 <= values) & (values <= high + 1e-13)]
    assert_allclose(dominant_subspace(K, interval=(low, high)).eigenvalues, inside, rtol=1e-10)


@pytest.mark.parametrize("far", [np.inf, 1e300, 1e20])
@pytest.mark.parametrize("dense", [False, True])
def test_an_end_far_beyond_the_spectrum(far, dense):
    K, M, *_ = structures.bricks((6, 2, 1), (0.5, 0.1, 0.05)).clamped(lambda x, y, z: x == 0)
    values, given = dense_values(K, M), (K.toarray(), M.toarray()) if dense else (K, M)
    middle = values[19:21].mean()
    parts = {(-far, far): values, (-far, middle): values[:20], (middle, far): values[20:]}
    for interval, expected in parts.items():
        found = dominant_subspace(given[0], E=given[1], interval=interval)
        assert_allclose(found.eigenvalues, expected, rtol=1e-8)


@pytest.mark.parametrize("cells", [(6, 2, 2), (12, 4, 4), (16, 6, 6)])
@pytest.mark.filterwarnings("ignore:rounding errors in A and E")
def test_a_free_body_of_two_materials_has_six_rigid_modes_that_are_orthogonal_in_the_mass(cells):
    K, M = steel_and_gel(cells)
    values = dense_values(K, M)
    found = dominant_subspace(K, E=M, interval=(0, values[9:11].mean()))
    assert_allclose(found.eigenvalues, values[:10], atol=1e-3 * values[6])
    shapes = found.eigenvectors().real
    shapes /= np.sqrt((shapes * (M @ shapes)).sum(axis=0))
    assert_allclose(shapes.T @ M @ shapes, np.eye(10), atol=1e-10)


def test_the_slow_poles_of_a_heat_equation():
    K, M, values = pencil("consistent_mass")
    found = dominant_subspace(-K, E=M, interval=(-values[29:31].mean(), np.inf))
    assert_allclose(found.eigenvalues, -values[29::-1], rtol=1e-10)


@pytest.mark.parametrize(("stiffness", "mass"), [(1e30, None), (1.0, 1.0)])
def test_fixed_states_have_no_eigenvalues(stiffness, mass):
    K, M, nodes, _ = part = structures.bricks((8, 3, 2), (0.5, 0.1, 0.05))
    held = (nodes[:, 0] == 0).repeat(3)
    values = dense_values(*part.clamped(lambda x, y, z: x == 0)[:2])
    if mass:
        free = sp.diags_array(1.0 * ~held)
        K, M = free @ K, free @ M + sp.diags_array(mass * held)
    K = K + sp.diags_array(stiffness * held)
    found = dominant_subspace(K, E=M, interval=(0, values[9:11].mean()))
    assert_allclose(found.eigenvalues, values[:10], rtol=1e-8)
    empty = dominant_subspace(K, E=M, interval=(-2, -1))
    assert empty.basis.shape == (len(held), 0)
    top = dominant_subspace(K, E=M, interval=(values[-6:-4].mean(), np.inf), start=empty)
    assert_allclose(top.eigenvalues, values[-5:], rtol=1e-8)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_an_empty_interval(suffix, tmp_path):
    found = dominant_subspace(np.diag([1.0, 2, 3]), interval=(1.2, 1.8), left=True)
    bignpm.save(path := tmp_path / f"none{suffix}", found)
    for each in found, bignpm.load_subspace(path):
        assert each.basis.shape == each.eigenvectors().shape == each.left_basis.shape == (3, 0)
        assert each.eigenvalues.shape == (0,)
        assert repr(each) == "<Subspace 3 × 0>"
    assert bignpm.plots.overview(found).axes


def test_more_than_fits_is_refused_with_the_count_before_any_solve(monkeypatch):
    K, M, values = grid(150, 140)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    monkeypatch.setattr(dominant, "solve_problem", None)
    with pytest.raises(MemoryError, match=rf"holds {(values < 2).sum():,} eigenvalues.*GB.*narrow"):
        dominant_subspace(K, E=M, interval=(0, 2))


def test_a_result_that_disagrees_with_the_count_is_refused(monkeypatch):
    solve = dominant.solve_problem
    monkeypatch.setattr(
        dominant, "solve_problem", lambda p, o, *rest: solve(p, replace(o, shift=4.1), *rest)
    )
    with pytest.raises(ConvergenceError, match="holds 3 eigenvalues, but 2 were found"):
        dominant_subspace(np.diag(np.arange(9.0)), interval=(1.5, 4.5))


def test_a_checkpoint_resumes_its_own_interval_alone(tmp_path):
    K, M, values = pencil("consistent_mass")
    options = {"E": M, "checkpoint": tmp_path / "run"}
    interval = values[99:101].mean(), values[149:151].mean()
    with pytest.raises(ConvergenceError):
        dominant_subspace(K, interval=interval, max_products=150, **options)
    with pytest.raises(ValueError, match="shift"):
        dominant_subspace(K, interval=(values[9:11].mean(), values[59:61].mean()), **options)
    assert_modes(dominant_subspace(K, interval=interval, **options), K, M, values[100:150])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"interval": None}, TypeError, "needs r"),
        ({"interval": 3}, TypeError, "two real numbers"),
        ({"interval": (0, 1j)}, TypeError, "two real numbers"),
        ({"interval": (2, 1)}, ValueError, "low below high"),
        ({"interval": (0, np.nan)}, ValueError, "low below high"),
        ({"r": 2}, ValueError, "leave r out"),
        ({"shift": 1}, ValueError, "leave shift out"),
        ({"which": "LR"}, ValueError, "leave which out"),
        ({"A": [[1, 2], [0, 3]]}, ValueError, "symmetric or Hermitian"),
        ({"E": [[1, 2], [2, 1]]}, ValueError, "positive semidefinite"),
        ({"E": [[0, 1], [1, 1]]}, ValueError, "positive semidefinite"),
        ({"A": aslinearoperator(np.eye(2))}, ValueError, "entries of A"),
        ({"A": np.diag([1, 0]), "E": np.diag([1, 0])}, bignpm.LinearSolveError, "singular"),
    ],
)
def test_bad_requests(options, error, message):
    with pytest.raises(error, match=message):
        dominant_subspace(**{"A": np.diag([1.0, 3]), "interval": (0, 5)} | options)
