"""Schur vectors for eigenvalues that are known, by inverse iteration with deflation.

Eigenvectors that are all but parallel cannot be orthonormalised, as rounding is all that tells
them apart. So each vector w is found anew from ``(A − λE) w = E Q t + s b``, with Q the vectors
before it. For a random b the factor s comes out at the rounding level, and so does the residual.
It all runs on one process.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bignpm._eigen.problem.resolvent_scaling import factors
from bignpm._linalg.floating import EPS, TINY
from bignpm._linalg.schur import with_eigenvalues
from bignpm._run.phases import poll
from bignpm._util.types import Array

_ROUNDING = 100 * EPS  # of the terms of an equation: a residual that no solve would improve
_BESIDE = 16 * EPS  # of an eigenvalue: enough to change the pivots
_SMALL = 1e-3  # of the largest eigenvalue
_PASSES = 3  # of Gram–Schmidt: the first may leave nothing but rounding errors
_ATTEMPTS = 3  # right-hand sides, each at a factorisation


def schur_vectors(
    A: sp.csr_array, E: sp.csr_array, values: Array, guess: Array, tol: float
) -> tuple[Array, Array]:
    """Orthonormal Q and a quasi-triangular T with these `values`, such that ``A Q ≈ E Q T``.

    A column of `guess` is kept if it meets `tol`, and otherwise shows where the vector is large.
    Q has the type of `guess`. If that is real, conjugate values follow each other.
    """
    first = _one_by_one(A, E, values, guess, tol)
    if first[0] <= 1:
        return first[1:]
    # Each vector magnifies the errors of those before it, so none may be left with any to spare.
    second = _one_by_one(A, E, values, guess, tol, aim=0.0)
    return min(first, second, key=lambda form: form[0])[1:]


def yardsticks(values: Array) -> Array:
    """What the residual of each eigenvalue is relative to. A zero borrows from the others."""
    return np.maximum(abs(values), _SMALL * abs(values).max())


def _one_by_one(
    A: sp.csr_array, E: sp.csr_array, values: Array, guess: Array, tol: float, aim: float = 1.0
) -> tuple[float, Array, Array]:
    """The worst residual over what is allowed, Q and T. A vector that meets `aim` is kept."""
    worst, allowed = 0.0, (tol * yardsticks(values)).tolist()
    rng, real = np.random.default_rng(0), np.isrealobj(guess)
    Q, T = guess[:, :0], np.zeros((len(values), len(values)), guess.dtype)
    while (j := Q.shape[1]) < len(values):
        value = complex(values[j])
        value, width = (value.real, 1) if real and not value.imag else (value, 1 + real)
        block = _orthonormal(Q, guess[:, j : j + width])
        best = _fitted(A, E, Q, block, value, allowed[j])
        peak = abs(block).max(axis=1)
        for attempt in range(_ATTEMPTS):
            if best[0] <= aim:
                break
            poll()
            # At a multiple eigenvalue itself, the matrix may be exactly singular.
            beside = value + attempt * _BESIDE * (abs(value) or abs(A).max() / abs(E).max())
            solutions = _solved(A, E, Q, beside, peak, rng)
            peak = abs(solutions[0]) if solutions else rng.random(len(Q))
            for w in solutions:
                block = _orthonormal(Q, np.c_[w.real, w.imag] if width == 2 else w[:, None])
                best = min(best, _fitted(A, E, Q, block, value, allowed[j]), key=lambda fit: fit[0])
        Q, T[: j + width, j : j + width] = np.hstack([Q, best[1]]), best[2]
        worst = max(worst, best[0])
    return worst, Q, T


def _solved(
    A: sp.csr_array,
    E: sp.csr_array,
    Q: Array,
    value: complex,
    peak: Array,
    rng: np.random.Generator,
) -> list[Array]:
    """Up to two w, for other b. Each is 1 at the `peak`, to stay in range, and 0 at Q's pivots.

    The columns of those states are free to take ``E Q`` and b, which keeps the matrix sparse.
    """
    (n, k), shifted = Q.shape, sp.csc_array(A - value * E)
    pivots = scipy.linalg.qr(Q.T, mode="r", pivoting=True)[1][:k] if k else np.zeros(0, int)
    free = ~np.isin(np.arange(n), pivots)
    pinned = int(np.argmax(np.where(free, peak, -1)))
    free[pinned] = False
    # Small beside each row, the full columns do not change how the rows are weighed.
    sizes = abs(shifted).sum(axis=1) + abs(value) * abs(E).sum(axis=1)
    sizes += np.median(sizes)  # the row of an absorbing state is empty
    border = np.c_[E @ Q, sizes * rng.standard_normal(n)]
    border *= EPS / (abs(border) / (sizes[:, None] + TINY) + TINY).max(axis=0)
    matrix = sp.hstack([shifted[:, free], sp.csc_array(border)], "csr")
    with np.errstate(all="ignore"):
        try:
            lu = factors(matrix, None)
        except np.linalg.LinAlgError:
            return []
        right = -shifted[:, [pinned]].toarray().astype(matrix.dtype)
        # The least residual lies along the left null vector, unless w is tiny at the peak.
        left = lu.solve(np.eye(n, 1, 1 - n, matrix.dtype), adjoint=True)
        left /= abs(left).max()
        sides = np.hstack([right, right - left * (np.vdot(left, right) / np.vdot(left, left))])
        solutions = np.zeros((n, 2), matrix.dtype)
        solutions[free], solutions[pinned] = lu.solve(sides)[: n - k - 1], 1
    return [w / w[np.argmax(abs(w))] for w in solutions.T if np.isfinite(w).all()]


def _orthonormal(Q: Array, block: Array) -> Array:
    """The block, made so and orthogonal to Q. Unlike reflections, this keeps its small entries."""
    whole = Q
    for column in block.T:
        for _ in range(_PASSES):
            column = column - whole @ (whole.conj().T @ column)
            if not (length := scipy.linalg.norm(column)) > TINY:
                return np.linalg.qr(np.hstack([Q, block]))[0][:, Q.shape[1] :]
            column = column / length
        whole = np.c_[whole, column]
    return whole[:, Q.shape[1] :]


def _fitted(
    A: sp.csr_array, E: sp.csr_array, Q: Array, block: Array, value: complex, allowed: float
) -> tuple[float, Array, Array]:
    """The residual over what is allowed, the block in standard form, and its columns of T."""
    own = np.array([[value]])
    if block.shape[1] == 2:
        whole = np.hstack([Q, block])
        projected = np.linalg.lstsq(E @ whole, A @ block, rcond=None)[0][-2:]
        own, turn = with_eigenvalues(projected, np.array([value, np.conj(value)]))
        block = block @ turn
    mass, before = E @ block, E @ Q
    residual = A @ block - mass @ own
    above = np.linalg.lstsq(before, residual, rcond=None)[0]
    error, length, terms = (
        scipy.linalg.norm(each.ravel())
        for each in (residual - before @ above, mass, abs(A) @ abs(block))
    )
    allowed = allowed * length + _ROUNDING * terms + TINY
    return float(error) / float(allowed), block, np.vstack([above, own])
