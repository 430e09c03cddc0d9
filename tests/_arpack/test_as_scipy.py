"""What callers of SciPy rely on: which operators are applied, and to which vectors."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from promises import assert_same_set
from scipy.sparse.linalg import LinearOperator, spilu, splu

import bignpm
from bignpm import AccuracyWarning, LinearSolveError, System, dominant_subspace, eigs, eigsh

N = 320
ONE = sp.eye_array(N, format="csr")
CHAIN = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N), format="csr")
K = sp.csr_array(sp.diags_array(np.arange(1.0, N + 1)) + 0.1 * CHAIN)
MASS = ONE - CHAIN / 6
HEIGHTS = np.r_[np.linspace(0.1, 1, N // 2 - 2), 2, 3]
ROTATIONS = sp.block_diag(
    [[[-1 - k / N, h], [-h, -1 - k / N]] for k, h in enumerate(HEIGHTS)], "csr"
)


def inverse(matrix):
    return LinearOperator(matrix.shape, splu(sp.csc_array(matrix)).solve, dtype=matrix.dtype)


def real_only(matrix):
    def product(M):
        return lambda x: M @ x.astype(float, casting="safe")

    forward, backward = product(matrix), product(matrix.T)
    return LinearOperator(matrix.shape, forward, backward, forward, float, backward)


def refusing(_):
    raise AssertionError("a placeholder cannot be applied")


PLACEHOLDERS = {
    "identity": ONE,
    "zero": sp.csr_array((N, N)),
    "unsymmetric": ROTATIONS,
    "NaN": np.full((N, N), np.nan),
    "refusing": LinearOperator((N, N), refusing, dtype=float),
    "operator": LinearOperator((N, N), lambda x: x, dtype=float),
}


@pytest.mark.parametrize("function", [eigs, eigsh])
@pytest.mark.parametrize("M", [None, MASS], ids=["standard", "pencil"])
@pytest.mark.parametrize("sigma", [0, 7.3])
@pytest.mark.parametrize("name", PLACEHOLDERS)
def test_a_may_be_a_placeholder_beside_an_inverse(function, M, sigma, name):
    mass = ONE if M is None else M
    values = scipy.linalg.eigvalsh(K.toarray(), mass.toarray())
    w, v = function(PLACEHOLDERS[name], 3, M, sigma, OPinv=inverse(K - sigma * mass))
    assert_same_set(w, values[np.argsort(abs(values - sigma))[:3]])
    np.testing.assert_allclose(K @ v, mass @ v * w, atol=1e-8)


def test_a_placeholder_with_another_which_or_a_complex_sigma():
    values = scipy.linalg.eigvalsh(K.toarray())
    w = eigsh(ONE, 2, sigma=7.5, which="SA", OPinv=inverse(K - 7.5 * ONE))[0]
    assert_same_set(w, values[values < 7.5][-2:])
    sigma = -1.5 + 2.9j
    w = eigs(ONE, 1, sigma=sigma, OPinv=inverse(ROTATIONS - sigma * ONE))[0]
    assert_same_set(w, [-1 - (N // 2 - 1) / N + 3j])


def test_the_identity_may_stand_for_a_matrix_that_is_near_it():
    w = eigsh(ONE, 2, sigma=0, OPinv=inverse(ONE + 1e-4 * K))[0]
    assert_same_set(w, 1 + 1e-4 * scipy.linalg.eigvalsh(K.toarray())[:2])


@pytest.mark.parametrize("M", [None, ONE, PLACEHOLDERS["refusing"]])
def test_in_buckling_mode_m_may_be_one(M):
    values = scipy.linalg.eigvalsh(K.toarray(), MASS.toarray())
    w = eigsh(K, 3, M, 7.3, mode="buckling", OPinv=inverse(K - 7.3 * MASS))[0]
    assert_same_set(w, values[np.argsort(-abs(values / (values - 7.3)))[:3]])


def test_a_true_a_is_not_taken_for_a_placeholder_in_silence():
    with pytest.raises(LinearSolveError, match=r"σ = 7\.3; check sigma"):
        eigsh(K, 2, sigma=0, OPinv=inverse(K - 7.3 * ONE))
    plate = sp.csc_array(sp.kronsum(CHAIN[:20, :20], CHAIN[:21, :21]))
    rough = LinearOperator(plate.shape, spilu(plate, drop_tol=0.03).solve, dtype=float)
    with pytest.warns(AccuracyWarning, match="those of OPinv"):
        eigs(plate, 1, sigma=0, OPinv=rough)


@pytest.mark.filterwarnings("ignore::bignpm.NoGapWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"which": "LI"},
        {"which": "LI", "M": MASS},
        {"which": "LI", "M": MASS, "Minv": np.linalg.inv(MASS.toarray())},
        {"which": "LR"},
        {"sigma": 5j},
        {"sigma": 9j, "M": MASS},
        {"sigma": -1.5 + 2.9j, "OPpart": "i"},
        {"sigma": -1.5 + 2.9j, "OPinv": inverse(ROTATIONS - (-1.5 + 2.9j) * ONE)},
        {"sigma": 0.5, "which": "LI", "OPinv": np.linalg.inv((ROTATIONS - 0.5 * ONE).toarray())},
        {"v0": np.full(N, 1 + 1j)},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_real_operator_gets_only_real_vectors(options):
    strict = {
        name: real_only(value) if np.ndim(value) == 2 and value.dtype == float else value
        for name, value in options.items()
    }
    w = eigs(real_only(ROTATIONS), 2, **strict)[0]
    assert_same_set(w, eigs(ROTATIONS, 2, **options)[0], 1e-7)


def test_nor_does_it_get_others_beside_a_complex_matrix():
    A, E = ROTATIONS + 0.1j * ONE, real_only(MASS)
    values = scipy.linalg.eigvals(A.toarray(), MASS.toarray())
    found = dominant_subspace(A, 1, E=E, shift=4j, left=True)
    assert_same_set(found.eigenvalues, values[[np.argmin(abs(values - 4j))]])
    assert_same_set(eigs(A, 1, E)[0], values[[np.argmax(abs(values))]])


def test_nor_from_a_system_or_a_tracker():
    A, B = ROTATIONS / 4, np.ones((N, 1)) + 1j * np.eye(N, 1)
    for dt in 0, 1:
        system, exact = (System(M, B, B.T, dt=dt) for M in (real_only(A), A))
        np.testing.assert_allclose(
            system.frequency_response([0.3]), exact.frequency_response([0.3]), rtol=1e-8
        )
    np.testing.assert_allclose(system.simulate(np.ones(5)), exact.simulate(np.ones(5)))
    rom = bignpm.reduce(system, 8, "balanced")
    np.testing.assert_allclose(
        rom.frequency_response([0.3]), exact.frequency_response([0.3]), rtol=1e-2
    )
    tracker = bignpm.Tracker(real_only(A), 2, left=True)
    tracker.update(real_only(A))
    assert abs(tracker.eigenvalues.imag).max() == pytest.approx(0.75)
