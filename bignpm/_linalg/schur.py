"""The small dense problem: ordered Schur forms, and what can be read from them.

For the routines, see Anderson and others, "LAPACK Users' Guide"; for `decouple`, Bavely and
Stewart, "An Algorithm for Computing Reducing Subspaces by Block Diagonalization".
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from bignpm._linalg.floating import EPS, scale_of
from bignpm._linalg.lapack import DENSE, schur_form
from bignpm._run.phases import QUICK_ROWS, in_background, phase, poll
from bignpm._util.types import Array

_DOUBLE_VALUE = 1e-7  # a few times √ε: how far rounding splits a defective double eigenvalue
_HERMITIAN = 20 * EPS  # a relative asymmetry that the QR algorithm would add too
_GRADED = 1e-5  # of the norm: a smaller row may be far from Hermitian, and QR keeps its digits
_SORTS = 3  # passes over a Schur form; all but the first mend what rounding has done to the order
_SCATTER = 10  # a perturbation δ may give a multiple eigenvalue an imaginary part of 10 δ


def sorted_schur(
    matrix: Array, count: int | None = None, key: Callable[[Array], Array] = np.abs
) -> tuple[Array, Array]:
    """``T, Z`` with ``matrix = Z T Zᴴ``, the `count` eigenvalues of greatest `key` leading.

    A real matrix has a real Schur form, with a 2 × 2 block for each conjugate pair.
    """
    order = len(matrix)
    if not order:
        return matrix.copy(), matrix.copy()
    scale = scale_of(matrix)
    if hermitian := _diagonalised(matrix / scale):
        values, Z = hermitian
        ranks = np.argsort(-key(scale * values.astype(complex)), kind="stable")
        return np.diag(scale * values[ranks]).astype(matrix.dtype), Z[:, ranks]
    T, Z = schur_form(matrix / scale)
    (move,) = scipy.linalg.get_lapack_funcs(("trexc",), (T,))
    count = min(order - 1, order if count is None else count)
    for _ in range(_SORTS):
        keys: list[float] = []  # of the eigenvalues from `done` on
        done, paired = 0, False
        while done < count:
            if order > QUICK_ROWS:
                poll()
            keys = keys or key(scale * schur_eigenvalues(T))[done:].tolist()
            first = done + keys.index(max(keys))
            first -= include_conjugate_pair(T, first) - first
            last, declined = include_conjugate_pair(T, first + 1), 0
            if first > done:  # LAPACK declines only to swap blocks that are alike
                T, Z, declined = move(T, Z, first + 1, done + 1, overwrite_a=True, overwrite_q=True)
                paired = paired or bool(T.diagonal(-1).any())
            size = include_conjugate_pair(T, done + 1) - done
            del keys[first - done : last - done]
            if declined or size != last - first:
                keys.clear()
            done += size
        if not paired:  # only a swap with a 2 × 2 block changes eigenvalues
            break
    return scale * T, Z


def _diagonalised(matrix: Array) -> tuple[Array, Array] | None:
    """The eigenpairs of a matrix with a norm near 1, if it is Hermitian to rounding."""
    if not abs(matrix - (adjoint := matrix.conj().T)).max() <= _HERMITIAN:
        return None
    if abs(matrix).max(axis=1).min() < _GRADED:
        return None
    if len(matrix) <= QUICK_ROWS:
        return np.linalg.eigh((matrix + adjoint) / 2)
    with phase(DENSE):
        return in_background(lambda: np.linalg.eigh((matrix + adjoint) / 2), len(matrix))


def split_false_pairs(T: Array, Z: Array, negligible: Array) -> None:
    """In place, make two real eigenvalues of each pair that is complex only by so small an entry.

    Errors turn a double real eigenvalue into a pair as often as not.
    """
    if np.iscomplexobj(T):
        return
    for i in T.diagonal(-1).nonzero()[0]:
        above, below, both = abs(T[i, i + 1]), abs(T[i + 1, i]), [i, i + 1]
        allowed = _DOUBLE_VALUE * abs(T[i, i]) + _SCATTER * negligible[i]
        nearly_real = np.sqrt(above) * np.sqrt(below) <= allowed
        if nearly_real and min(above, below) <= negligible[i]:
            if above < below:
                T[both], Z[:, both] = T[both[::-1]], Z[:, both[::-1]]
                T[:, both] = T[:, both[::-1]]
            T[i + 1, i] = 0


def schur_eigenvalues(T: Array) -> Array:
    """The eigenvalues of a Schur form, in its order, as complex numbers."""
    values = T.diagonal().astype(complex)
    (pairs,) = T.diagonal(-1).nonzero()
    if len(pairs):
        imaginary = 1j * np.sqrt(abs(T[pairs + 1, pairs])) * np.sqrt(abs(T[pairs, pairs + 1]))
        values[pairs] += imaginary
        values[pairs + 1] -= imaginary
    return values


def include_conjugate_pair(T: Array, count: int) -> int:
    """`count`, or one more where it would cut a conjugate pair."""
    return count + bool(0 < count < len(T) and T[count, count - 1])


def left_coordinates(T: Array, count: int) -> Array:
    """``[I X]ᴴ``, which spans the left subspace of the leading `count` eigenvalues of T."""
    identity = np.eye(count, dtype=T.dtype)
    if count == len(T):
        return identity
    T = T / scale_of(T)
    (sylvester,) = scipy.linalg.get_lapack_funcs(("trsyl",), (T,))
    X, shrunk, _ = sylvester(T[:count, :count], T[count:, count:], T[:count, count:], isgn=-1)
    return np.concatenate([shrunk * identity, X.conj().T])


def with_eigenvalues(matrix: Array, values: Array) -> tuple[Array, Array]:
    """``T, Z`` with ``matrix ≈ Z T Zᴴ``, for a matrix that is nearly a Schur form of these values.

    In badly scaled units its diagonal has fewer digits than they do, so they take its place.
    """
    T, Z = matrix.copy(), np.eye(len(matrix), dtype=matrix.dtype)
    pairs = np.flatnonzero(values.imag)[::2] if np.isrealobj(T) else np.zeros(0, int)
    for i in pairs:  # one rotation makes the two diagonal entries equal
        both = [i, i + 1]
        (a, b), (c, d) = T[np.ix_(both, both)]
        angle = np.arctan2((d - a) * np.copysign(1, b + c), abs(b + c)) / 2
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        Z[np.ix_(both, both)], T[both] = turn, turn.T @ T[both]
        T[:, both] = T[:, both] @ turn
    above, below, imaginary = T[pairs, pairs + 1], T[pairs + 1, pairs], abs(values[pairs].imag)
    T = np.triu(T, 1) + np.diag(values.real if np.isrealobj(T) else values)
    upper = abs(above) >= abs(below)
    larger = np.where(upper, above, below).real
    larger = np.copysign(np.maximum(abs(larger), imaginary), larger)
    smaller = -imaginary * (imaginary / larger)
    T[pairs, pairs + 1] = np.where(upper, larger, smaller)
    T[pairs + 1, pairs] = np.where(upper, smaller, larger)
    return T, Z


def apply_resolvent(T: Array, points: Array, blocks: Array) -> Array:
    """``(z − T)⁻¹ blocks[i]`` for each ``z = points[i]``. It may overflow to Inf or NaN."""
    solution = np.array(blocks.transpose(1, 0, 2), complex, order="C")
    if solution.size:
        solve_shifted(T, schur_eigenvalues(T), points, solution)
    return solution.transpose(1, 0, 2)


def solve_shifted(T: Array, values: Array, points: Array, blocks: Array) -> None:
    """``blocks[:, i] ← (z − T)⁻¹ blocks[:, i]`` for each ``z = points[i]``, and a Schur form T.

    `values` are its eigenvalues, and `blocks` is complex and row-major. It may overflow.
    """
    end, rows = len(T), blocks.reshape(len(T), -1)
    parts, paired = rows.view(T.dtype), [False, *T.diagonal(-1).tolist()]
    points = np.repeat(points, rows.shape[1] // len(points))
    with np.errstate(all="ignore"):
        inverses = 1 / (points - values[:, None])
        if np.count_nonzero(T) == np.count_nonzero(T.diagonal()):
            rows *= inverses
            return
        while end:
            top = end - 1 - bool(paired[end - 1])
            parts[top:end] += T[top:end, end:] @ parts[end:]
            own = rows[top:end]
            own *= inverses[top]
            if len(own) == 2:  # Cramer's rule; the block's diagonal entries are equal
                crossed = T[top:end, top:end][:, ::-1].diagonal()[:, None] * own[::-1]
                own *= points - T[top, top]
                own += crossed
                own *= inverses[top + 1]
            end = top


def triangular(T: Array) -> tuple[Array, Array]:
    """The complex Schur form of a real one: one rotation for each pair."""
    Z = np.eye(len(T), dtype=complex)
    (pairs,) = T.diagonal(-1).nonzero()
    above, below = T[pairs, pairs + 1].real, T[pairs + 1, pairs].real
    first, second = np.sign(above) * np.sqrt(abs(above)), np.sqrt(abs(below))
    length = np.hypot(first, second)
    Z[pairs, pairs] = Z[pairs + 1, pairs + 1] = first / length
    Z[pairs + 1, pairs] = Z[pairs, pairs + 1] = 1j * second / length
    triangle = T.astype(complex)
    cosine, sine = Z[pairs, pairs], Z[pairs, pairs + 1]
    for side, s in ((triangle, sine), (triangle.T, -sine)):  # Zᴴ T Z, without a full product
        one, other = side[:, pairs], side[:, pairs + 1]
        side[:, pairs], side[:, pairs + 1] = cosine * one + s * other, s * one + cosine * other
    return np.triu(triangle), Z


def inverse_or_pseudoinverse(T: Array) -> Array:
    """The inverse of a small matrix at any scale. An unconverged Ritz value may be zero."""
    scale = scale_of(T)
    try:
        return np.linalg.inv(T / scale) / scale
    except np.linalg.LinAlgError:
        return np.linalg.pinv(T / scale) / scale


def decouple(schur: Array, keep: Array) -> tuple[Array, Array]:
    """Right and left bases, with ``leftᴴ right = I``, for the marked poles of a Schur form.

    The right basis is orthonormal. Poles keep their order, and conjugates must be marked alike.
    """
    count, identity = int(keep.sum()), np.eye(len(schur), dtype=schur.dtype)
    if count in (0, len(schur)):
        return identity[:, :count], identity[:, :count]
    trsen, trsyl = scipy.linalg.get_lapack_funcs(("trsen", "trsyl"), (schur,))
    T, Z, *_, stuck = trsen(keep, schur, identity, job="N")
    kept, rest = slice(count), slice(count, None)
    coupling, scale, _ = trsyl(T[kept, kept], T[rest, rest], T[kept, rest], isgn=-1)
    if stuck or abs(coupling).max() * EPS > 1e-3 * scale:
        raise ValueError(
            f"{count} poles cannot be parted from the others, which nearly coincide with them "
            "(VᴴU is singular); choose another order"
        )
    return Z[:, kept], Z[:, kept] + Z[:, rest] @ coupling.conj().T / scale
