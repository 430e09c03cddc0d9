"""Each `which`, `OPpart` and `mode` at a size that iterates, against dense LAPACK."""

import functools
import inspect
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from promises import assert_same_set, opaque, plate, string, string_eigenvalues, with_pairs
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, splu

import bignpm
from bignpm import AccuracyWarning, NoGapWarning, eigs, eigsh

pytestmark = pytest.mark.usefixtures("iterative")
K, SPECTRUM = plate(20)
N, RNG = len(SPECTRUM), np.random.default_rng(0)
MASS = sp.diags_array([0.1, RNG.uniform(1, 2, N), 0.1], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
REAL = sp.csr_array(RNG.standard_normal((N, N)) * (RNG.random((N, N)) < 0.03))
MASS_INVERSE = np.linalg.inv(MASS.toarray())
COMPLEX = REAL + 0.5j * K
HERMITIAN = K + 0.1j * (REAL - REAL.T)
MATRICES = {"real": REAL, "complex": COMPLEX, "K": K, "hermitian": HERMITIAN}


@functools.cache
def spectrum(name, with_mass):
    return scipy.linalg.eigvals((MASS_INVERSE if with_mass else np.eye(N)) @ MATRICES[name])


def chosen(values, w, which, k, real):
    """The k eigenvalues whose transforms w SciPy's manual asks for."""
    part = {
        "M": abs(w),
        "R": w.real,
        "A": w.real,
        "E": w.real,
        "I": abs(w.imag) if real else w.imag,
    }
    order = np.argsort(part[which[1]], kind="stable")
    ends = {"L": order[-k:], "S": order[:k], "B": np.r_[order[: k // 2], order[k // 2 - k :]]}
    return values[ends[which[0]]]


def assert_pairs(w, v, A, M, expected, real=False):
    def folded(values):  # k may cut a conjugate pair on either side
        return values.real + 1j * abs(values.imag) if real else values

    assert_same_set(folded(w), folded(expected), 1e-8)
    assert abs(A @ v - (v if M is None else M @ v) * w).max() < 1e-8
    assert np.linalg.matrix_rank(v, 1e-6) == len(w)


def inverse(matrix, calls=None):
    solve, calls = splu(sp.csc_array(matrix)).solve, [] if calls is None else calls
    return LinearOperator(matrix.shape, lambda b: calls.append(1) or solve(b), dtype=matrix.dtype)


@pytest.mark.parametrize("which", ["LM", "SM", "LR", "SR", "LI", "SI"])
@pytest.mark.parametrize(
    ("name", "M", "sigma", "OPpart"),
    [
        ("real", None, None, None),
        ("real", MASS, None, None),
        ("real", MASS, 0.4, None),
        ("real", None, 0.4 + 0.7j, "r"),
        ("real", MASS, 0.4 + 0.7j, "i"),
        ("complex", None, None, None),
        ("complex", MASS, 0.4 + 0.7j, None),
    ],
)
def test_eigs(name, M, sigma, OPpart, which):
    A, values, real = MATRICES[name], spectrum(name, M is not None), name == "real"
    w = values if sigma is None else 1 / (values - sigma)
    if OPpart:
        other = 1 / (values - np.conj(sigma))
        w = (w + other) / 2 if OPpart == "r" else (w - other) / 2j
    if real and which == "SI":  # any real ones will do
        with pytest.warns(NoGapWarning):
            found, v = eigs(A, 3, M, sigma, which, OPpart=OPpart)
        expected = values[abs(values[:, None] - found).argmin(axis=0)]
        assert abs(expected.imag).max() < 1e-10
    else:
        found, v = eigs(A, 5, M, sigma, which, OPpart=OPpart)
        expected = chosen(values, w, which, 5, real)
    assert_pairs(found, v, A, M, expected, real)


def test_a_complex_sigma_alone_gives_the_nearest_and_with_another_which_the_real_part():
    values, sigma = spectrum("real", False), 0.4 + 0.7j
    assert_same_set(eigs(REAL, 3, sigma=sigma)[0], values[np.argsort(abs(values - sigma))[:3]])
    assert_same_set(*(eigs(REAL, 4, None, sigma, "LR", OPpart=part)[0] for part in (None, "R")))


@pytest.mark.filterwarnings("ignore::bignpm.NoGapWarning")
def test_undamped_modes_whose_conjugates_have_the_same_transform():
    A, frequencies = sp.block_array([[None, sp.eye_array(N)], [-K, None]]), np.sqrt(SPECTRUM)
    w, v = eigs(A, 3, sigma=0.5j, OPpart="i")
    expected = 1j * frequencies[np.argsort(abs(SPECTRUM - 0.25))[[0, 0, 1]]]
    assert_pairs(w, v, A, None, expected, real=True)


@pytest.mark.filterwarnings("ignore::bignpm.NoGapWarning")
def test_the_furthest_from_the_axis_where_too_few_are_complex():
    A = with_pairs(sp.diags_array([1.0, 2, 3]), 5j)
    assert_same_set(eigs(A, 3, which="LI")[0].imag, [5, -5, 0])


def test_the_nearest_to_the_axis_where_none_is_on_it():
    A = sp.block_array([[None, sp.eye_array(200)], [-string(200), None]])
    lowest = 2j * np.sin(np.pi * np.array([1, -1, 2, -2]) / 402)
    assert_same_set(eigs(A, 4, which="SI")[0], lowest)


@pytest.mark.parametrize("which", ["LM", "SM", "LA", "SA", "BE"])
@pytest.mark.parametrize(
    ("name", "M", "sigma", "mode"),
    [
        ("K", None, None, "normal"),
        ("K", MASS, None, "normal"),
        ("K", None, 0.7, "normal"),
        ("K", MASS, 0.7, "buckling"),
        ("K", MASS, 0.7, "cayley"),
        ("hermitian", MASS, None, "normal"),
        ("hermitian", None, 0.7, "normal"),
    ],
)
def test_eigsh(name, M, sigma, mode, which):
    A, values = MATRICES[name], spectrum(name, M is not None).real
    above = {"normal": 1, "buckling": values, "cayley": values + (sigma or 0)}[mode]
    w, v = eigsh(A, 5, M, sigma, which, mode=mode)
    transformed = values if sigma is None else above / (values - sigma)
    assert_pairs(w, v, A, M, chosen(values, transformed, which, 5, True))
    assert (w.dtype, v.dtype) == (float, A.dtype)
    assert (np.diff(w) > 0).all()
    metric = A if mode == "buckling" else M
    np.testing.assert_allclose(v.conj().T @ (v if M is None else metric @ v), np.eye(5), atol=1e-13)


@pytest.mark.parametrize("which", ["LM", "SM", "LA", "SA", "BE"])
@pytest.mark.parametrize("sigma", [None, 0.7])
@pytest.mark.parametrize("vectors", [True, False])
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_eigsh_has_scipys_order_and_types(which, sigma, vectors, dtype):
    A = sp.csr_array(3 * string(40) - 5.9 * sp.eye_array(40), dtype=dtype)
    options = {"sigma": sigma, "which": which, "return_eigenvectors": vectors, "ncv": 39}
    ours, theirs = (f(A, 4, **options) for f in (eigsh, sp.linalg.eigsh))
    if vectors:
        assert (ours[1].shape, ours[1].dtype) == (theirs[1].shape, theirs[1].dtype)
        ours, theirs = ours[0], theirs[0]
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, strict=True)


def test_eigsh_has_scipys_arguments():
    ours, theirs = (inspect.signature(f).parameters for f in (eigsh, sp.linalg.eigsh))
    assert list(ours)[: len(theirs)] == list(theirs)
    assert all(ours[name].default == given.default for name, given in theirs.items())


def test_the_vectors_of_a_multiple_eigenvalue_are_orthonormal_in_m():
    A, M = sp.kron(sp.eye_array(3), K), sp.kron(sp.eye_array(3), MASS)
    scales = sp.diags_array(np.repeat([1.0, 10, 100], N))
    A, M = scales @ A @ scales, scales @ M @ scales
    w, v = eigsh(A, 6, M, sigma=0)
    np.testing.assert_allclose(w, np.sort(spectrum("K", True).real)[:2].repeat(3))
    np.testing.assert_allclose(v.T @ M @ v, np.eye(6), atol=1e-12)
    np.testing.assert_allclose(A @ v, M @ v * w, atol=1e-8)


def test_buckling_with_an_indefinite_geometric_stiffness():
    G = sp.diags_array(np.linspace(-1, 2, N))
    loads = 1 / scipy.linalg.eigh(G.toarray(), K.toarray(), eigvals_only=True)
    w, v = eigsh(K, 3, G, sigma=0.01, mode="buckling")
    assert_pairs(w, v, K, G, chosen(loads, loads / (loads - 0.01), "LM", 3, True))


def test_fixed_nodes_whose_rows_alone_were_cleared():
    free = sp.diags_array(np.append(0.0, np.ones(400)))
    w = eigsh(free @ string(401) + sp.eye_array(401) - free, 2, free, sigma=0)[0]
    np.testing.assert_allclose(w, 4 * np.sin(np.pi * np.array([1, 2]) / 802) ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": REAL}, "A is not symmetric"),
        ({"M": MASS + 0.1 * REAL}, "M is not symmetric"),
        ({"M": -MASS}, "not positive definite"),
        ({"which": "LR"}, "which must be"),
        ({"sigma": 1, "mode": "shear"}, "mode must be"),
        ({"sigma": 0, "mode": "cayley"}, "move sigma"),
        ({"sigma": 1j}, "must be real"),
        ({"A": string(8), "M": np.diag([0, 1] * 4), "sigma": 0, "which": "SA"}, "M is singular"),
    ],
)
@pytest.mark.filterwarnings("ignore::bignpm.NoGapWarning")
def test_eigsh_refuses_what_has_no_answer(options, message):
    with pytest.raises(ValueError, match=message):
        eigsh(**{"A": K, "k": 2} | options)


@pytest.mark.parametrize("function", [eigs, eigsh])
def test_a_failure_holds_the_pairs_that_have_converged(function):
    A = string(3000) + sp.diags_array(np.append([20.0, 10], np.zeros(2998)))
    with pytest.raises(ArpackNoConvergence, match="maxiter") as failure:
        function(opaque(A), 4, maxiter=3)
    error = pickle.loads(pickle.dumps(failure.value))  # as from a worker process
    assert isinstance(error, bignpm.ConvergenceError)
    assert error.partial.basis.shape == (3000, 4)
    w, v = error.eigenvalues, error.eigenvectors
    assert (v.shape, np.iscomplexobj(w)) == ((3000, 2), function is eigs)
    np.testing.assert_allclose(A @ v, v * w, atol=1e-8)


@pytest.mark.parametrize("function", [eigs, eigsh])
@pytest.mark.parametrize(
    "options",
    [
        {"sigma": np.array(0.0), "maxiter": 1e4},
        {"sigma": np.float32(0), "maxiter": 100.5, "k": np.array(2), "tol": np.array(1e-12)},
        {"which": "SM", "tol": -1, "ncv": np.int64(30), "v0": [1.0] * N},
    ],
)
def test_loose_arguments(function, options):
    assert_same_set(function(K, **{"k": 2} | options)[0], SPECTRUM[:2])


def test_the_default_k_on_a_smaller_array():
    with pytest.warns(bignpm.BignpmWarning, match="all 3"):
        np.testing.assert_allclose(eigsh(np.diag([3, 1, 2]))[0], [1, 2, 3])


@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-9, 1e-13])
@pytest.mark.parametrize("function", [eigs, eigsh])
def test_an_exact_inverse_serves_however_near_sigma_is_to_an_eigenvalue(function, distance):
    sigma, calls = SPECTRUM[0] - distance, []
    OPinv = inverse(K - sigma * sp.eye_array(N), calls)
    w, v = function(opaque(K), 5, sigma=sigma, OPinv=OPinv)
    assert_pairs(w, v, K, None, SPECTRUM[:5])
    assert 0 < len(calls) < (150 if distance > 1e-6 else 2000)


@pytest.mark.parametrize("which", ["LM", "SM", "LA", "SA"])
def test_a_given_inverse_is_not_used_for_another_matrix(which):
    values = spectrum("K", True).real
    w, v = eigsh(K, 3, MASS, which=which, Minv=inverse(MASS))
    assert_pairs(w, v, K, MASS, chosen(values, values, which, 3, True))
    w, v = eigsh(K, 3, MASS, 0.7, which, OPinv=inverse(K - 0.7 * MASS))
    assert_pairs(w, v, K, MASS, chosen(values, 1 / (values - 0.7), which, 3, True))


@pytest.mark.parametrize("index", [0, 1, 3, 500])
def test_an_exact_inverse_serves_on_an_eigenvalue(index):
    A, values = string(2000), string_eigenvalues(2000)
    OPinv = inverse(A - values[index] * sp.eye_array(2000))
    w, v = eigsh(A, 3, sigma=values[index], OPinv=OPinv)
    assert_pairs(w, v, A, None, values[np.argsort(abs(values - values[index]))[:3]])


def test_an_exact_inverse_is_believed_before_an_inexact_a():
    A = LinearOperator(K.shape, lambda x: (K @ x).astype("f").astype(float), dtype=float)
    w, v = eigsh(A, 3, sigma=-1, OPinv=inverse(K + sp.eye_array(N)))
    assert_pairs(w, v, K, None, SPECTRUM[:3])
    with pytest.warns(AccuracyWarning, match="those of OPinv"):
        eigsh(A, 3, sigma=-1.01, OPinv=inverse(K + sp.eye_array(N)))
    with pytest.raises(bignpm.LinearSolveError, match="check sigma"):
        eigsh(A, 3, sigma=-2, OPinv=inverse(K + sp.eye_array(N)))


@pytest.mark.parametrize("mode", ["buckling", "cayley"])
@pytest.mark.parametrize("which", ["LM", "LA"])
@pytest.mark.parametrize("stiffness", [1e12, 1e16])
def test_loads_in_si_units_with_sigma_at_one(mode, which, stiffness):
    w = eigsh(stiffness * string(1000), 4, sigma=1.0, which=which, mode=mode)[0]
    np.testing.assert_allclose(w, stiffness * string_eigenvalues(1000)[:4], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:rounding errors in A and E")  # its estimate is at the threshold
@pytest.mark.parametrize("sigma", [0, -1e-14])
def test_the_next_above_a_sigma_that_is_an_eigenvalue(sigma):
    A = string(500) - sp.diags_array(np.isin(np.arange(500), [0, 499]) * 1.0)
    w = eigsh(A, 3, sigma=sigma, which="LA")[0]
    np.testing.assert_allclose(w, 4 * np.sin(np.pi * np.arange(3) / 1000) ** 2, atol=1e-12)


def test_a_slight_asymmetry_that_matters_is_refused():
    A = sp.diags_array([-1.0002, 2, -0.9998], offsets=[-1, 0, 1], shape=(5000, 5000))
    with pytest.raises(ValueError, match="not quite Hermitian"):
        eigsh(A, 4, sigma=0)


@pytest.mark.parametrize("n", [30, 600])
def test_a_lone_zero_eigenvalue_of_a_complex_matrix(n):
    phases = sp.diags_array(np.exp(1j * np.arange(n) ** 2))
    A = (
        phases
        @ (string(n) - sp.diags_array(np.isin(np.arange(n), [0, n - 1]) * 1.0))
        @ phases.conj()
    )
    assert abs(eigsh(A, 1, which="SA")[0][0]) < 1e-13


@pytest.mark.filterwarnings("ignore::bignpm.NoGapWarning")
def test_both_ends_that_meet_in_a_multiple_eigenvalue():
    w, v = eigsh(A := np.ones((7, 7), int), 5, which="BE")
    assert_pairs(w, v, A, None, np.array([0, 0, 0, 0, 7.0]))


def test_a_stiff_beam_keeps_its_sigma_between_two_low_modes():
    A, values = string(1000) @ string(1000), string_eigenvalues(1000) ** 2
    sigma = (values[1] + values[2]) / 2
    np.testing.assert_allclose(eigsh(A, 2, sigma=sigma, which="SA")[0], values[:2], rtol=1e-4)
