"""A tracker with a shift, against dense LAPACK, closed forms and ARPACK."""

import logging

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, eigsh, splu

import bignpm
from benchmarks import sweeps
from bignpm import Tracker
from bignpm._control import pencils
from bignpm._ordering import ordering

D = sp.diags_array
ALONG, ACROSS, MASS = sweeps.membrane_terms(24, 23)
N, LUMPED = MASS.shape[0], MASS.diagonal()
BED, LOAD = sweeps.patch(24, 23, 0.3, 0.5), sweeps.patch(24, 23, 0.6, 0.3)
SKEW = sp.triu(ACROSS, 1) - sp.tril(ACROSS, -1)
SOME = np.random.default_rng(0).random(N) < 0.1
UNITS = D(10 ** np.random.default_rng(1).uniform(-4, 4, N))
STEPS = [0, 0.01, 0.02, 0.2, 1, 0.99]  # small, large, and a jump


@pytest.fixture(params=["superlu", "compiled"])
def either_factors(request, monkeypatch):
    monkeypatch.setattr(pencils, "_LONG", np.inf if request.param == "superlu" else 0)


def stiffness(t):
    return sp.csr_array((0.7 + 1.4 * t) * ALONG + ACROSS + t * D(300 * LUMPED * BED))


def mass(t):
    return sp.csr_array(MASS + t * D(4 * LUMPED * LOAD))


def linked(t):
    spring = sp.csr_array(([1.0, -1], ([0, 0], [int(400 * t), N - 1 - int(90 * t)])), (1, N))
    return stiffness(t) + 5 * spring.T @ spring, MASS


def nearest(K, M, r, shift=0, hermitian=True):
    """By dense LAPACK, with the largest modulus first."""
    K, M = K.toarray(), np.eye(K.shape[0]) if M is None else M.toarray()
    if hermitian:
        pole = -0.01 * np.median((K.diagonal() / M.diagonal().clip(1e-300)).real)
        inverses = la.eigh(M, K - pole * M, eigvals_only=True)
    else:
        pole = shift + 0.1
        inverses = la.eigvals(la.solve(K - pole * M, M))
    values = pole + 1 / inverses[inverses != 0]
    values = values[np.argsort(abs(values - shift))[:r]]
    return values[np.argsort(-abs(values))]


def assert_invariant(tracker, K, M, tol):
    U, T, V = tracker.basis, tracker.projected, tracker.left_basis
    M = sp.eye_array(K.shape[0]) if M is None else M
    assert np.allclose(U.conj().T @ U, np.eye(len(T)))
    assert la.norm(K @ U - M @ U @ T) <= tol * la.norm(K @ U)
    assert np.allclose(V.conj().T @ V, np.eye(len(T)))
    assert np.allclose(tracker.left_projected @ V.conj().T @ U, V.conj().T @ U @ T)


def solves_anew(caplog):
    return sum("solving anew" in record.message for record in caplog.records)


HERMITIAN = {
    "stiffness": (lambda t: (stiffness(t), MASS), 0),
    "mass": (lambda t: (stiffness(0), mass(t)), 0),
    "no mass": (lambda t: (stiffness(t), None), 0),
    "interior": (lambda t: (stiffness(t), mass(t)), 700),
    "among the lowest": (lambda t: (stiffness(t), mass(t)), 90),
    "far below": (lambda t: (stiffness(t), mass(t)), -1e4),
    "singular mass": (lambda t: (stiffness(t), D(1.0 * ~SOME) @ mass(t) @ D(1.0 * ~SOME)), 0),
    "stiff springs": (lambda t: (stiffness(t) + D(1e7 * SOME), mass(t)), 0),
    "complex": (lambda t: (stiffness(t) + 0.05j * t * SKEW, mass(t)), 0),
    "pattern": (linked, 0),
    "through the shift": (lambda t: (stiffness(t) - 80 * t * MASS, MASS), 0),
    "units": (lambda t: (UNITS @ stiffness(t) @ UNITS, UNITS @ mass(t) @ UNITS), 0),
}


@pytest.mark.parametrize("name", HERMITIAN)
def test_every_update_has_the_nearest_eigenvalues(name, either_factors, caplog):
    caplog.set_level(logging.INFO, "bignpm")
    at, shift = HERMITIAN[name]
    tracker = Tracker(at(0)[0], 5, E=at(0)[1], shift=shift, tol=1e-8)
    for t in STEPS[1:]:
        K, M = at(t)
        tracker.update(K, E=M)
        assert np.allclose(tracker.eigenvalues, nearest(K, M, 5, shift), rtol=1e-9, atol=0)
        assert tracker.residual <= 1e-8 and not tracker.lost
        assert_invariant(tracker, K, M, 1e-7)
    assert solves_anew(caplog) <= 1


@pytest.mark.parametrize("shift", [0, 0.5])
@pytest.mark.parametrize("step", [0.05, 0.5])
def test_a_mode_of_a_separate_part_crosses_in(shift, step, either_factors):
    """It is exactly orthogonal to all that the tracker has seen, and has a closed form."""
    chain = D([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(500, 500))
    exact = 4 * np.sin(np.arange(1, 501) * np.pi / 1002) ** 2
    offsets = shift + np.arange(0.21 * step + 1, -0.01, -step).clip(0) ** 4 * 0.1
    tracker = None
    for offset in offsets:
        K = sp.block_diag([chain, D([offset + 1e-5, offset + 1e-5, 3.0])])
        if tracker is None:
            tracker = Tracker(K, 4, shift=shift)
        tracker.update(K)
        values = np.r_[exact, offset + 1e-5, offset + 1e-5]
        expected = np.sort(values[np.argsort(abs(values - shift))[:4]])[::-1]
        assert np.allclose(tracker.eigenvalues, expected, rtol=1e-9, atol=0)
    assert np.isclose(tracker.eigenvalues, offset + 1e-5, rtol=1e-9).sum() == 2


def test_modes_of_other_symmetry_tie_and_cross_at_the_cut():
    along, across, M = sweeps.membrane_terms(22, 22)
    tracker = Tracker(0.8 * along + across, 2, E=M, shift=0)
    for tension in 0.9, 1, 1.1, 1.2:
        tracker.update(K := tension * along + across)
        three = nearest(K, M, 3)
        assert np.allclose(tracker.eigenvalues, three[1:], rtol=1e-10)
        assert tracker.gap == pytest.approx(three[1] / three[0], rel=1e-3)


@pytest.mark.parametrize("r", [3, 6, 9])
def test_a_free_body_at_a_shift_of_zero(r, either_factors):
    at = sweeps.bar(0.33, free=True).at
    tracker = Tracker(at(0)[0], r, E=at(0)[1], shift=0)
    for t in 0.02, 0.04, 0.6:
        K, M = at(t)
        tracker.update(K, E=M)
        values = nearest(K, M, 9)
        assert np.allclose(tracker.eigenvalues, values[-r:], rtol=1e-9, atol=1e-8 * values[2])
        assert tracker.residual <= 1e-8


@pytest.mark.parametrize("form", ["penalty", "unit row"])
def test_fixed_states_that_change_their_places(form):
    def pencil(t, fixed):
        if form == "penalty":
            return stiffness(t) + D(1e30 * fixed), mass(t)
        return (
            D(1.0 * ~fixed) @ X @ D(1.0 * ~fixed) + D(1.0 * fixed) for X in (stiffness(t), mass(t))
        )

    K, M = pencil(0, SOME)
    tracker = Tracker(K, 4, E=M, shift=0)
    for t, fixed in (0.01, SOME), (0.02, SOME[::-1]), (0.03, SOME[::-1]), (0.04, SOME & False):
        K, M = pencil(t, fixed)
        tracker.update(K, E=M)
        free = np.ix_(~fixed, ~fixed)
        assert np.allclose(tracker.eigenvalues, nearest(stiffness(t)[free], mass(t)[free], 4))
        assert_invariant(tracker, K, M, 1e-7)


def constrained(t):
    B = sp.eye_array(N, format="csr")[[3, 200, 300]]
    K = sp.block_array([[stiffness(t), B.T], [B, None]])
    return K, sp.block_diag([MASS, sp.csr_array((3, 3))])


GENERAL = {
    "convection": (lambda t: (stiffness(t) + 0.1 * t * SKEW, MASS), 0),
    "loss factor": (lambda t: (stiffness(t) + 0.2j * t * ALONG, mass(t)), 0),
    "complex shift": (lambda t: (stiffness(t), MASS), 100 + 5j),
    "multipliers": (constrained, 0),
    "mass turns indefinite": (
        lambda t: (stiffness(0), MASS + 40 * t * D(LOAD) @ (MASS - D(LUMPED)) @ D(LOAD)),
        0,
    ),
    "mass turns negative": (lambda t: (stiffness(0), MASS - 30 * t * D(LUMPED * LOAD)), 0),
    "one entry loses its partner": (
        lambda t: (stiffness(0) + sp.csr_array(([t], ([250], [251])), (N, N)), MASS),
        0,
    ),
}


@pytest.mark.parametrize("name", GENERAL)
def test_pencils_that_inertia_cannot_count(name):
    at, shift = GENERAL[name]
    tracker = Tracker(at(0)[0], 4, E=at(0)[1], shift=shift, tol=1e-9)
    for t in 0.01, 1, 0:
        K, M = at(t)
        tracker.update(K, E=M)
        expected = nearest(K, M, 4, shift, hermitian=False)
        assert np.allclose(tracker.eigenvalues, expected, rtol=1e-7)
        assert_invariant(tracker, K, M, 1e-7)


def test_a_conjugate_pair_at_the_cut_is_kept_whole():
    def A(t):
        return sp.block_diag([[[1.0]], [[2, 1], [t, 2]], D(np.linspace(5, 9, 500))])

    tracker = Tracker(A(0.25), 2, shift=0)
    assert np.allclose(tracker.eigenvalues, [1.5, 1])
    tracker.update(A(-0.25))
    assert np.allclose(np.sort_complex(tracker.eigenvalues), [1, 2 - 0.5j, 2 + 0.5j])
    tracker.update(A(0.16))
    assert np.allclose(tracker.eigenvalues, [1.6, 1]) and tracker.basis.shape == (503, 2)


@pytest.mark.parametrize(
    "options",
    [
        *({}, {"steps": 1}, {"steps": 30}, {"tol": 0.1}, {"tol": 1e-15}, {"left": False}),
        *({"solver": splu}, {"solver": "lu"}, {"start": np.eye(N, 3)}, {"stationary": True}),
    ],
    ids=lambda options: " ".join(options),
)
def test_no_option_gives_other_modes(options):
    tracker = Tracker(stiffness(0), 3, E=MASS, shift=0, **options)
    for t in 0.1, 1:
        tracker.update(stiffness(t))
        assert np.allclose(tracker.eigenvalues, nearest(stiffness(t), MASS, 3), rtol=1e-7)
    assert (tracker.left_basis is None) == ("left" in options)


def test_dense_and_small_pencils():
    K, M = stiffness(0)[:40, :40], MASS[:40, :40]
    for form in sp.csr_array, sp.csr_array.toarray:
        tracker = Tracker(form(K), 3, E=form(M), shift=0)
        tracker.update(form(K + M))
        assert np.allclose(tracker.eigenvalues, nearest(K + M, M, 3))


def test_the_order_is_that_of_the_solver():
    K = stiffness(0) - 60 * MASS
    tracker = Tracker(stiffness(0), 5, E=MASS, shift=10)
    tracker.update(K)
    assert np.allclose(
        tracker.eigenvalues, bignpm.dominant_subspace(K, 5, E=MASS, shift=10).eigenvalues
    )


def test_matrices_may_be_changed_in_place_and_are_left_alone():
    K, M = stiffness(0.1), mass(0.1)
    tracker = Tracker(K, 4, E=M, shift=0)
    for t in 0.11, 0.12, 0.5:
        K.data[:], M.data[:] = stiffness(t).data, mass(t).data
        tracker.update(K)
        assert np.allclose(tracker.eigenvalues, nearest(stiffness(t), mass(t), 4), rtol=1e-9)
        assert (K - stiffness(t)).nnz == (M - mass(t)).nnz == 0


def test_the_basis_is_continuous_where_modes_swap():
    tracker = Tracker(stiffness(0.1), 3, E=MASS, shift=0)
    for t in np.arange(0.11, 0.3, 0.01):
        before = tracker.basis, tracker.left_basis
        tracker.update(stiffness(t))
        assert la.norm(tracker.basis - before[0]) + la.norm(tracker.left_basis - before[1]) < 0.1


def test_bad_input_leaves_the_tracker_usable():
    tracker = Tracker(stiffness(0), 3, E=MASS, shift=0)
    values, hollow = tracker.eigenvalues, D(1.0 * (np.arange(N) != 7))
    for A, E, error, message in [
        (sp.eye_array(5), None, ValueError, "must have order 552 as before"),
        (stiffness(0), sp.eye_array(5), ValueError, "E must be 552 × 552"),
        (stiffness(0) * np.nan, None, ValueError, "NaN"),
        (
            hollow @ stiffness(0) @ hollow,
            hollow @ MASS @ hollow,
            bignpm.LinearSolveError,
            "singular",
        ),
    ]:
        with pytest.raises(error, match=message):
            tracker.update(A, E=E)
        assert np.array_equal(tracker.eigenvalues, values)
    tracker.update(stiffness(0.1))
    assert np.allclose(tracker.eigenvalues, nearest(stiffness(0.1), MASS, 3))


def test_bad_options_are_named():
    with pytest.raises(TypeError, match="shift must be a number"):
        Tracker(MASS, 2, shift="0")
    with pytest.raises(ValueError, match="shift must be finite"):
        Tracker(MASS, 2, shift=np.nan)
    with pytest.raises(ValueError, match=r"max_outside .* pass only one"):
        Tracker(MASS, 2, shift=0, max_outside=1)


def test_an_operator_with_a_solver_of_its_own():
    def solver(_):
        return splu(sp.csc_array(K))

    K = stiffness(0)
    tracker = Tracker(aslinearoperator(K), 3, E=MASS, shift=0, solver=solver, left=False)
    tracker.update(aslinearoperator(K := stiffness(0.2)))
    assert np.allclose(tracker.eigenvalues, nearest(K, MASS, 3))


def test_a_smooth_sweep_takes_one_order_one_factorisation_and_few_solves(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "bignpm")
    at, r, *_ = sweeps.load(120)
    tracker = Tracker(at(0)[0], r, E=at(0)[1], shift=0)
    monkeypatch.setattr(ordering, "_graph_of", None)  # which every new ordering needs
    for k in range(1, 12):
        caplog.clear()
        (K, M), products = at(k / 100), tracker.products
        tracker.update(K, E=M)
    assert tracker.products - products <= 3 * r
    assert sum("negative eigenvalues" in record.message for record in caplog.records) == 1
    assert np.allclose(tracker.eigenvalues, np.sort(eigsh(K, r, M, sigma=0)[0])[::-1], rtol=1e-10)


def test_the_order_outlives_a_new_link(monkeypatch):
    monkeypatch.setattr(pencils, "_LONG", 0)
    tracker = Tracker(linked(0)[0], 3, E=MASS, shift=0)
    monkeypatch.setattr(ordering, "_dissection", None)
    tracker.update(linked(0.1)[0])
    assert np.allclose(tracker.eigenvalues, nearest(*linked(0.1), 3))
