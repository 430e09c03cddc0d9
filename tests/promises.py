"""What every result promises, checked with SciPy alone."""

from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import LinearOperator

from benchmarks import planted

ROOT = Path(__file__).parent.parent
FORMATS = ROOT / "tests" / "formats"


def above_a_line(top, r, *, n=600, reach=0.9, **options):
    """The eigenvalues `top`, over n others that are spread from −reach to reach."""
    values = np.r_[top, np.linspace(-reach, reach, n)]
    return planted.plant(values, r, np.random.default_rng(0), **options)


def easy(n=600):
    """1, a conjugate pair of modulus 0.97, and 0.95."""
    return above_a_line([1, 0.97 * np.exp(1j), 0.95], 4, n=n)


def bidiagonal(values):
    return sp.diags_array([values, np.full(len(values) - 1, 1e-3)], offsets=[0, 1], format="csr")


def string(n):
    """The second difference, with fixed ends."""
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def string_eigenvalues(n):
    return 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


def plate(m):
    """The Laplacian on m × (m + 1) points, and its eigenvalues in ascending order."""
    values = np.add.outer(string_eigenvalues(m), string_eigenvalues(m + 1))
    return sp.kronsum(string(m), string(m + 1), "csr"), np.sort(values, None)


def with_pairs(A, *pairs):
    """A with further conjugate pairs of eigenvalues, in states that are mixed into its own."""
    n, blocks = A.shape[0], [[[z.real, z.imag], [-z.imag, z.real]] for z in pairs]
    A, turn = sp.block_diag([A, *blocks]), sp.eye_array(n + 2 * len(pairs), format="lil")
    for j in range(2 * len(pairs)):
        both = [n // 2 + j, n + j]
        turn[np.ix_(both, both)] = [[0.8, 0.6], [-0.6, 0.8]]
    return sp.csr_array(turn @ A @ turn.T)


def behind_slow_poles(n, pair):
    """Diffusion on n points, whose slowest poles are about −j² / n, and one pair."""
    return with_pairs(-n / np.pi**2 * string(n), pair)


def opaque(A):
    """A with its entries hidden."""
    return LinearOperator(A.shape, matvec=A.dot, rmatvec=A.conj().T.dot, dtype=A.dtype)


def assert_schur_form(found, A, *, E=None, tol=1e-10):
    """An orthonormal basis, an ordered Schur form, and a small residual in every column."""
    U, T, moduli = found.basis, found.projected, abs(found.eigenvalues)
    scale = abs(sp.csr_array(A)).max() or 1.0
    assert abs(U.conj().T @ U - np.eye(len(T))).max() < 1e-12
    assert not np.tril(T, -1 if np.iscomplexobj(T) else -2).any()
    assert (np.diff(moduli) <= 1e-9 * moduli[0]).all()
    massed = U if E is None else E @ U
    residuals = np.linalg.norm((A @ U - massed @ T) / scale, axis=0)
    assert (residuals <= 1.1 * tol * moduli / scale * np.linalg.norm(massed, axis=0) + 1e-12).all()
    # Only rounding may hold the reported residual above the tolerance, and then it must show.
    assert found.residual <= max(tol, 1e-14, 1e-13 * scale / max(moduli.min(), 1e-13 * scale))
    nonzero = moduli > 1e-12 * scale
    lengths = np.linalg.norm(massed, axis=0)
    measured = residuals[nonzero] * (scale / moduli[nonzero]) / lengths[nonzero]
    assert measured.max(initial=0) <= 10 * found.residual + 1e-14


def assert_left_basis(found, A):
    """An orthonormal basis that is invariant under Aᴴ, for the same eigenvalues."""
    V, scale = found.left_basis, abs(sp.csr_array(A)).max() or 1.0
    assert V.shape == found.basis.shape
    assert abs(V.conj().T @ V - np.eye(V.shape[1])).max() < 1e-12
    product = A.conj().T @ V / scale
    assert np.linalg.norm(product - V @ (V.conj().T @ product)) < 1e-8
    assert scipy.linalg.svdvals(V.conj().T @ found.basis)[-1] > 1e-4


def assert_solved(found, problem, *, tol=1e-10):
    """The planted eigenvalues, in a result that keeps every promise."""
    assert problem.is_right(found.eigenvalues)
    assert found.basis.dtype == problem.A.dtype
    assert_schur_form(found, problem.A, tol=tol)
    if found.left_basis is not None:
        assert_left_basis(found, problem.A)


def assert_same_set(values, expected, tolerance=1e-8):
    """Equal up to order."""
    values, expected = np.asarray(values), np.asarray(expected)
    assert values.shape == expected.shape
    distances = abs(values[:, None] - expected)
    assert distances[linear_sum_assignment(distances)].max() <= tolerance
