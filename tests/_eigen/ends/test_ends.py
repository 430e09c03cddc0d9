"""The rightmost, leftmost and smallest eigenvalues, by products and by shifts."""

import contextlib

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from promises import (
    assert_left_basis,
    assert_same_set,
    behind_slow_poles,
    opaque,
    plate,
    string,
    string_eigenvalues,
    with_pairs,
)
from scipy.sparse.linalg import splu

import bignpm
from bignpm import ConvergenceError, NoGapWarning, dominant_subspace, gallery
from bignpm._util.errors import silenced

KEYS = {"LR": lambda z: z.real, "SR": lambda z: -z.real, "SM": lambda z: -abs(z)}
PLATE, SPECTRUM = plate(24)


def wanted(values, which, r):
    values = np.asarray(values, complex)
    return values[np.argsort(-KEYS[which](values), kind="stable")][:r]


def assert_end(found, A, truth, which, E=None, rtol=1e-8):
    """The right eigenvalues in the right order, on an orthonormal invariant basis."""
    U, T, values = found.basis, found.projected, found.eigenvalues
    right = wanted(truth, which, len(T))
    assert_same_set(values, right, rtol * abs(right).max())
    assert found.which == which
    assert (np.diff(KEYS[which](values)) <= rtol * abs(right).max()).all()
    np.testing.assert_allclose(U.conj().T @ U, np.eye(len(T)), atol=1e-12)
    assert abs(A @ U - (U if E is None else E @ U) @ T).max() <= 1e-9 * abs(A).max()
    assert U.dtype == A.dtype
    if found.left_basis is not None and E is None:
        assert_left_basis(found, A)


@pytest.fixture
def by_products(iterative):
    yield iterative
    assert not any("shift-invert" in each.getMessage() for each in iterative.get_records("call"))


@pytest.fixture
def by_shifts(iterative, monkeypatch):
    monkeypatch.setattr("bignpm._eigen.ends.route.shift_pays", lambda *_: True)
    yield iterative
    log = "\n".join(each.getMessage() for each in iterative.get_records("call"))
    assert "going over to shift-invert" in log
    assert "doing without shifts" not in log


@pytest.fixture(params=["by_products", "by_shifts"])
def solve(request):
    """`dominant_subspace` on one route."""
    request.getfixturevalue(request.param)
    form = opaque if request.param == "by_products" else sp.csr_array
    return lambda A, *arguments, **options: dominant_subspace(form(A), *arguments, **options)


@pytest.mark.parametrize("which", KEYS)
@pytest.mark.parametrize("sign", [1, -1])
def test_both_ends_of_a_laplacian(solve, which, sign):
    found = solve(sign * PLATE, 5, which=which, left=True)
    assert_end(found, sign * PLATE, sign * SPECTRUM, which)
    assert_end(found.lower(3), sign * PLATE, sign * SPECTRUM, which)
    last, following = abs(wanted(sign * SPECTRUM, which, 4)[2:])
    assert found.lower(3).gap == pytest.approx(min(last, following) / max(last, following))
    assert found.gap < 1


@pytest.mark.parametrize("which", KEYS)
def test_convection_and_diffusion(solve, which):
    A, truth = (
        gallery.convection_diffusion((40, 30)),
        gallery.convection_diffusion_eigenvalues((40, 30)),
    )
    assert_end(solve(A, 4, which=which, left=True), A, truth, which, rtol=1e-7)


@pytest.mark.parametrize("which", KEYS)
@pytest.mark.usefixtures("usual_attempts")
def test_a_complex_matrix(solve, which):
    factor = np.exp(0.3j)
    assert_end(solve(factor * PLATE, 3, which=which), factor * PLATE, factor * SPECTRUM, which)


@pytest.mark.parametrize("height", [3.0, 300.0])
def test_a_pair_far_up_the_axis_is_found_behind_slow_poles(solve, height):
    pair = -1e-3 + 1j * height
    A, truth = with_pairs(-PLATE, pair), np.r_[pair, pair.conjugate(), -SPECTRUM]
    found = solve(A, 3, which="LR", left=True)
    assert_end(found, A, truth, "LR", rtol=1e-10)
    assert found.lower(1).eigenvalues == pytest.approx(truth[:2])


@pytest.mark.parametrize("pair", [-1e-5 + 1e3j, 2e-3 + 1e6j, -3e-4 + 5j])
def test_and_in_a_stiff_model(pair, iterative):
    n, slow = 6000, -6000 / np.pi**2 * string_eigenvalues(6000)
    A = behind_slow_poles(n, pair)
    found = dominant_subspace(A, 4, which="LR")
    assert_end(found, A, np.r_[pair, pair.conjugate(), slow], "LR")
    real = found.eigenvalues[found.eigenvalues.imag == 0]
    np.testing.assert_allclose(real, slow[:2], rtol=1e-5)


def test_many_pairs_outside_the_first_circle_move_its_centre(by_products, monkeypatch):
    monkeypatch.setattr("bignpm._eigen.ends.translation._FURTHEST", 1)
    pairs = -0.3 + 1j * np.linspace(4, 6, 60)
    A, moves = with_pairs(-PLATE, *pairs), []
    move = bignpm._eigen.ends.route.moved
    monkeypatch.setattr("bignpm._eigen.ends.route.moved", lambda r: moves.append(r) or move(r))
    assert_end(dominant_subspace(opaque(A), 2, which="LR"), A, -SPECTRUM, "LR")
    assert moves


def test_lightly_damped_modes_whose_least_damped_is_not_the_slowest(by_shifts):
    frequencies = np.geomspace(1, 1e3, 150)
    pairs = frequencies * (-0.03 + 1j)
    pairs[100] = -0.01 + 1j * frequencies[100]
    A = with_pairs(-PLATE - sp.eye_array(600), *pairs)
    assert_end(dominant_subspace(A, 4, which="LR"), A, np.r_[pairs, pairs.conj()], "LR")


@pytest.mark.parametrize("form", [sp.csr_array, opaque])
def test_the_smallest_inside_the_spectrum(form):
    A = PLATE - 1.234 * sp.eye_array(600)
    assert_end(dominant_subspace(form(A), 4, which="SM"), A, SPECTRUM - 1.234, "SM")


@pytest.mark.parametrize("which", KEYS)
@pytest.mark.parametrize("n", [60, 700])
def test_a_pencil(which, n):
    A, E = -string(n), sp.eye_array(n) - string(n) / 6
    truth = -string_eigenvalues(n) / (1 - string_eigenvalues(n) / 6)
    found = dominant_subspace(A, 3, E=E, which=which, left=True)
    assert_end(found, A, truth, which, E)
    W = splu(sp.csc_array(E)).solve(found.left_basis)  # for a Hermitian pencil, the right basis
    assert scipy.linalg.subspace_angles(W, found.basis).max() < 1e-6


@pytest.mark.parametrize("which", ["LR", "SR"])
@pytest.mark.parametrize("n", [40, 900])
def test_infinite_eigenvalues_do_not_count(which, n):
    """The constraint x[0] = 0 has index 2, and leaves a shorter string."""
    pair, constraint = -1e-6 + 20j, sp.eye_array(1, n + 2)
    A = sp.block_array([[with_pairs(-string(n), pair), constraint.T], [constraint, None]]).tocsr()
    E = sp.diags_array(np.append(np.ones(n + 2), 0))
    truth = np.r_[pair, pair.conjugate(), -string_eigenvalues(n - 1)]
    assert_end(dominant_subspace(A, 3, E=E, which=which), A, truth, which, E, rtol=1e-7)


def coils(rate):
    """Two that are coupled too tightly. No single entry shows their pole."""
    return -np.eye(2), np.array([[1, 1 + 1 / rate], [1 + 1 / rate, 1]])


ALGEBRAIC = {
    "index 1": (-np.eye(1), np.zeros((1, 1))),
    "floating capacitor": (-np.eye(2), 0.37 * np.array([[1, -1], [-1, 1]])),
    "index 2": (np.array([[-1, 0.7], [0.7, 0]]), np.diag([1.3, 0])),
    "index 3": (np.array([[0, 1, 0], [-1, -0.1, 0.7], [0.7, 0, 0]]), np.diag([1, 1.3, 0])),
}


def ladder_with(*parts):
    A = sp.block_diag([-string(400) - 0.1 * sp.eye_array(400), *(a for a, _ in parts)], "lil")
    A[400, 0], A[0, 400] = 0.1, -0.1
    return A.tocsr(), sp.block_diag([sp.eye_array(400), *(e for _, e in parts)], "csr")


@pytest.mark.filterwarnings("ignore:rounding errors in A and E")  # which leave the pole six digits
@pytest.mark.parametrize(
    ("kind", "rate"), [*((kind, 3e9) for kind in list(ALGEBRAIC)[:3]), ("index 3", 1e7)]
)
def test_a_very_fast_pole_does_not_pass_for_infinite(kind, rate):
    A, E = ladder_with(coils(rate), coils(-1e6), ALGEBRAIC[kind])
    pole = 1 / (1 + 1 / rate - 1)
    assert dominant_subspace(A, 1, E=E, which="LR").eigenvalues == pytest.approx([pole], rel=1e-4)
    assert bignpm.eigs(-A, 1, E, which="SR")[0] == pytest.approx([-pole], rel=1e-4)


@pytest.mark.parametrize(("kind", "rate"), [("index 1", 1e13), ("index 2", 1e13), ("index 3", 3e9)])
def test_a_pole_that_rounding_barely_leaves_finite_is_found_or_refused(kind, rate):
    A, E = ladder_with(coils(rate), ALGEBRAIC[kind])
    with contextlib.suppress(ConvergenceError), silenced(bignpm.AccuracyWarning):
        found = dominant_subspace(A, 1, E=E, which="LR")
        assert found.eigenvalues == pytest.approx([rate], rel=0.02)


@pytest.mark.parametrize("kind", ["index 1", "floating capacitor", "index 2"])
@pytest.mark.parametrize("seed", range(3))
def test_rounding_makes_no_fast_pole_of_an_infinite_one(kind, seed):
    rng, (a, e) = np.random.default_rng(seed), ALGEBRAIC[kind]
    a, e = scipy.linalg.block_diag(-1, a), scipy.linalg.block_diag(1, e)
    left, right = (np.linalg.qr(rng.standard_normal(a.shape))[0] for _ in range(2))
    A, E = ladder_with(coils(-2), (left @ a @ right, left @ e @ right))
    truth = scipy.linalg.eigvals(*(M[:402, :402].toarray() for M in (A, E))).real.max()
    assert dominant_subspace(A, 1, E=E, which="LR").eigenvalues == pytest.approx([truth])


def test_a_descriptor_system_with_half_of_its_poles_unstable():
    A = sp.block_diag([PLATE - 4.1 * sp.eye_array(600), [[1.0]]], "csr")
    E = sp.diags_array(np.append(np.ones(600), 0))
    assert_end(dominant_subspace(A, 3, E=E, which="LR"), A, SPECTRUM - 4.1, "LR", E)


@pytest.mark.parametrize("n", [100, 1000])
def test_a_penalty_does_not_make_every_eigenvalue_a_zero(n):
    A = string(n + 1) + sp.diags_array(np.append(1e30, np.zeros(n)))
    found = dominant_subspace(A, 3, which="SR")
    np.testing.assert_allclose(found.eigenvalues, string_eigenvalues(n)[:3], rtol=1e-8)
    with pytest.raises(ConvergenceError, match="may be wrong"), silenced(NoGapWarning):
        dominant_subspace(opaque(A), 3, which="SR")


def test_states_in_units_of_their_own(solve):
    units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-3, 3, 600))
    found = solve(units @ PLATE @ units.power(-1), 3, which="SR")
    np.testing.assert_allclose(found.eigenvalues, SPECTRUM[:3], rtol=1e-8)


def test_a_zero_and_a_double_eigenvalue(solve):
    line = string(25) - sp.diags_array(np.isin(np.arange(25), [0, 24]) * 1.0)
    A, double = sp.kronsum(line, line, "csr"), 4 * np.sin(np.pi / 50) ** 2
    found = solve(A, 3, which="SR")
    np.testing.assert_allclose(found.eigenvalues, [0, double, double], atol=1e-11)
    with pytest.warns(NoGapWarning, match="same real part, 0.0157.* 1 and 3"):
        found.lower(2)
    with pytest.warns(NoGapWarning, match="same real part"):
        assert solve(A, 2, which="SR").gap == 1


def test_a_loose_tolerance_is_relative_to_the_eigenvalues(solve):
    found = solve(PLATE, 3, which="SR", tol=1e-3)
    errors = np.linalg.norm(PLATE @ found.basis - found.basis @ found.projected, axis=0)
    assert (errors <= 1e-3 * SPECTRUM[:3]).all()
    np.testing.assert_allclose(found.eigenvalues, SPECTRUM[:3], rtol=1e-3)


def test_modes_that_are_all_damped_alike_are_not_passed_off_as_the_rightmost(monkeypatch):
    monkeypatch.setattr("bignpm._eigen.ends.adi._PATIENCE", (10, 500))
    monkeypatch.setattr("bignpm._eigen.ends.route.shift_pays", lambda *_: True)
    A = sp.diags_array([-1.0, -1e-3, 1.0], offsets=[-1, 0, 1], shape=(2400, 2400))
    with pytest.raises(ConvergenceError, match="could not be confirmed") as failure:
        dominant_subspace(A, 2, which="LR")
    np.testing.assert_allclose(failure.value.partial.eigenvalues.real, -1e-3)


def test_the_papers_iteration_and_a_callers_solver():
    A, truth = plate(17)
    assert_end(dominant_subspace(A, 1, which="SR", method="natural"), A, truth, "SR")
    assert_end(dominant_subspace(A, 2, which="SM", solver=splu), A, truth, "SM")


@pytest.mark.parametrize("which", KEYS)
def test_a_run_that_is_stopped_again_and_again_ends_right(solve, which, tmp_path):
    pair = -1e-3 + 30j if which == "LR" else -5 + 0.1j
    A, truth = with_pairs(-PLATE, pair), np.r_[pair, pair.conjugate(), -SPECTRUM]
    options, found, runs = {"which": which, "left": True, "checkpoint": tmp_path / "run"}, None, 0
    while found is None:
        assert (runs := runs + 1) < 100
        with contextlib.suppress(ConvergenceError):
            found = solve(A, 3, max_products=250 if which == "LR" else 120, **options)
    assert runs > 1
    assert_end(found, A, truth, which)
    with pytest.raises(ValueError, match=f"which={which} and not LM"):
        solve(A, 3, **options | {"which": "LM"})


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_saved_subspace_keeps_its_order(suffix, tmp_path):
    bignpm.save(tmp_path / f"end{suffix}", dominant_subspace(PLATE, 4, which="SR"))
    found = bignpm.load_subspace(tmp_path / f"end{suffix}")
    assert_end(found.lower(2), PLATE, SPECTRUM, "SR")
    assert found.lower(2).gap == pytest.approx(SPECTRUM[1] / SPECTRUM[2])
    assert "real parts" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"which": "LI"}, "which must be"), ({"which": "SM", "shift": 1}, "only one of them")],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dominant_subspace(PLATE, 2, **options)


@pytest.mark.parametrize("name", ["olm1000", "young1c", "west0479"])
def test_public_matrices_against_lapack(data, name):
    A = bignpm.load_matrix(data / "matrices" / f"{name}.mtx")
    truth = scipy.linalg.eigvals(A.toarray())
    for which in KEYS:
        found = dominant_subspace(A, 4, which=which).eigenvalues
        assert_same_set(found, wanted(truth, which, len(found)), 1e-6 * abs(found).max())


@pytest.mark.parametrize("resistance", [1e-3, 1e-6, 1e-7])
def test_a_fast_unstable_pole_behind_an_algebraic_equation_is_not_infinite(resistance):
    A = sp.block_diag([-string(500), [[-1, 1], [1, -resistance]]])
    found = dominant_subspace(A, 1, E=sp.diags_array(np.append(np.ones(501), 0)), which="LR")
    assert found.eigenvalues == pytest.approx([1 / resistance - 1])


@pytest.mark.parametrize("n", [50, 1000])
@pytest.mark.parametrize("penalty", [1e12, 1e20])
def test_the_rightmost_beside_a_penalty_keep_their_digits(n, penalty):
    A = string(n + 1) + sp.diags_array(np.append(penalty, np.zeros(n)))
    right = np.append(penalty, string_eigenvalues(n)[:-3:-1])
    np.testing.assert_allclose(dominant_subspace(A, 3, which="LR").eigenvalues, right, rtol=1e-9)


def test_an_unstable_pair_does_not_draw_the_first_shift_from_the_crowd(by_shifts):
    pair = 1e-5 + 3j
    A, truth = (
        with_pairs(-string(3000), pair),
        np.r_[pair, pair.conjugate(), -string_eigenvalues(3000)],
    )
    assert_end(found := dominant_subspace(A, 3, which="LR"), A, truth, "LR")
    assert found.products < 2000


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_extreme_scales(scale, by_shifts):
    A = with_pairs(string(1000), 4.1 + 9j)
    right = np.array([4.1 + 9j, 4.1 - 9j, string_eigenvalues(1000)[-1]])
    assert_same_set(dominant_subspace(scale * A, 3, which="LR").eigenvalues / scale, right)


def test_a_first_shift_deep_inside_the_spectrum_does_not_creep_to_its_end(by_shifts, monkeypatch):
    monkeypatch.setattr("bignpm._eigen.ends.rightmost.first_shift", lambda *_: 0.1)
    A, truth = (
        with_pairs(string(1000), 4.1 + 9j),
        np.r_[4.1 + 9j, 4.1 - 9j, string_eigenvalues(1000)],
    )
    assert_end(dominant_subspace(A, 4, which="LR"), A, truth, "LR")
    assert by_shifts.text.count("finding") < 40


@pytest.mark.parametrize("r", [3, 6, 10])
def test_a_real_spectrum_takes_one_solve_and_no_adi_iteration(r, by_shifts):
    A = sp.kronsum(string(125), string(100), "csr")
    truth = np.add.outer(string_eigenvalues(125), string_eigenvalues(100)).ravel()
    assert_end(dominant_subspace(A, r, which="SR"), A, truth, "SR")
    assert by_shifts.text.count("finding") == 1
    assert by_shifts.text.count("by sparse LU") == 2
