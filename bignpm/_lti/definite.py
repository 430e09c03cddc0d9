"""Proofs of stability: Hermitian matrices that are definite, or a pencil of small blocks."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bignpm._eigen.krylov.cost import DENSE_LIMIT
from bignpm._linalg.floating import EPS
from bignpm._linsolve.definite import are_symmetrisable, is_definite
from bignpm._linsolve.solvers import DIRECT_SOLVERS, prefers_lu
from bignpm._lti.state_space import StateSpace
from bignpm._lti.time import TimeDomain, time_domain
from bignpm._operators.rows import (
    conjugate_transpose,
    diagonal_matrix,
    from_rows,
    is_hermitian,
    own_rows,
    row_sums,
)
from bignpm._ordering.distributed import ordering_for
from bignpm._ordering.ordering import Ordering
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Matrix

_SINGULAR = 1e-12  # of the diagonal: what makes a semidefinite matrix definite beyond rounding
# The same for a mass, in which a tiny negative eigenvalue is a very fast unstable pole. It is only
# some roundings more than `is_definite` takes away.
_SINGULAR_MASS = 1.04e-13
_ROUNDING = 8 * EPS  # of the diagonal: what the sum of a row may gain
_UNDAMPED = 1e-12  # of the largest pole of a block: a decay that rounding could account for


def is_definite_pencil(system: StateSpace) -> bool:
    """``−A`` and E are positive definite, or in discrete time ``E − A`` and ``E + A``."""
    if (pencil := _sparse_pencil(system)) is None or not all(map(is_hermitian, pencil)):
        return False
    A, E = pencil
    return _all_definite((E - A, E + A) if system.dt else (-A, E), system.ordering)


def is_damped_structure(system: StateSpace) -> bool:
    """It is the first-order form of ``M x'' + D x' + K x``, with all three positive definite."""
    matrices = _structure(system)
    return matrices is not None and _all_definite(matrices, ordering_for(*matrices))


def is_passive(system: StateSpace) -> bool:
    """No pole lies beyond the boundary, as the energy of a circuit or a structure cannot grow.

    An implicit step keeps that.
    """
    if system.origin is not None and system.method in ("backward_diff", "bilinear"):
        system = system.origin.system
    if (matrices := _structure(system)) is not None:
        return _all_semidefinite(system, matrices, lambda: ordering_for(*matrices))
    return is_dissipative(system)


def is_dissipative(system: StateSpace) -> bool:
    """E and ``−(A + Aᴴ)`` are positive semidefinite, as for a circuit, so that no mode grows."""
    A, E = system.A, system.mass
    if system.dt or not system.is_sparse or not is_hermitian(E):
        return False
    return _all_semidefinite(system, (-(A + conjugate_transpose(A)), E), lambda: system.ordering)


def is_diffusive(system: StateSpace) -> bool:
    """A is Hermitian too, as in heat conduction, so that all poles are real and none grows."""
    return system.is_sparse and is_hermitian(system.A) and is_dissipative(system)


def count_by_blocks(system: StateSpace) -> float:
    """The poles that may be unstable, if the pencil is triangular with small blocks; or else inf.

    A structure in modal coordinates is.
    """
    if not system.is_sparse:
        return math.inf
    count = functools.partial(_count_by_blocks, time_domain(system.dt))
    return system.layout.from_root(count, own_rows(system.A), own_rows(system.mass))


def _count_by_blocks(domain: TimeDomain, A: sp.csr_array, E: sp.csr_array) -> float:
    labels = connected_components(abs(A) + abs(E), connection="strong")[1]
    sizes, order, count = np.bincount(labels), np.argsort(labels, kind="stable"), 0
    if sizes.max() > DENSE_LIMIT:
        return math.inf
    A, E = A[order][:, order], E[order][:, order]
    for end, size in zip(np.cumsum(sizes), sizes, strict=True):
        block = slice(end - size, end)
        a, e = A[block, block].toarray(), E[block, block].toarray()
        if not e.any():
            continue
        # Of a block with an infinite pole, this counts that too: it may be merely very fast.
        poles = scipy.linalg.eigvals(a, e)
        count += int(np.sum(~(domain.growth(poles) < -_UNDAMPED * abs(poles).max())))
    return count


def _structure(system: StateSpace) -> tuple[Matrix, ...] | None:
    """K, the damping part of D, and M, each beside the E11 of the equations ``E11 x' = E11 v``.

    None unless they are Hermitian, or one scaling of the rows makes them so.
    """
    if system.dt or system.n % 2 or (pencil := _sparse_pencil(system)) is None:
        return None
    layout = system.layout
    (A11, A12, A21, A22), (E11, E12, E21, E22) = (_quarters(layout, M) for M in pencil)
    if layout.any([block.count_nonzero() for block in (A11, A12 - E11, E12, E21)]):
        return None
    blocks = (sp.vstack([sp.hstack([E11, E12]), sp.hstack([E21, M])]) for M in (-A21, -A22, E22))
    K, D, M = (from_rows(layout, rows) for rows in blocks)
    if is_hermitian(K) and is_hermitian(M):  # a gyroscopic term does no work
        return K, D + conjugate_transpose(D), M
    return (K, D, M) if are_symmetrisable([K, D, M]) else None


def _all_semidefinite(
    system: StateSpace, matrices: tuple[Matrix, ...], ordering: Callable[[], Ordering]
) -> bool:
    """By Gershgorin's theorem, or else by the pivots of lifted matrices. The last is a mass."""
    layout, lifted = system.layout, []
    for M in matrices:
        share = _SINGULAR_MASS if M is matrices[-1] else _SINGULAR
        sizes, diagonal = row_sums(abs(M)), M.diagonal().real
        if layout.any(sizes > (2 + _ROUNDING) * diagonal):
            lifted.append(M + diagonal_matrix(layout, np.where(sizes == 0, 1, share * diagonal)))
    may_factor = system.builtin_solver in DIRECT_SOLVERS
    return not lifted or (may_factor and _all_definite(tuple(lifted), ordering()))


def _sparse_pencil(system: StateSpace) -> tuple[Matrix, Matrix] | None:
    """A and E, if they are worth factoring and may be."""
    if system.n <= DENSE_LIMIT or not system.is_sparse or system.solver not in DIRECT_SOLVERS:
        return None
    return system.A, system.mass


def _quarters(layout: RowLayout, matrix: Matrix) -> list[sp.csr_array]:
    """This rank's rows of the four blocks."""
    half, rows = layout.n // 2, own_rows(matrix)
    cut = min(max(half - layout.first_row, 0), layout.rows)
    return [part[:, side] for part in (rows[:cut], rows[cut:]) for side in np.s_[:half, half:]]


def _all_definite(matrices: tuple[Matrix, ...], ordering: Ordering) -> bool:
    return prefers_lu(ordering, sum(matrix.nnz for matrix in matrices)) and all(
        is_definite(matrix, ordering) for matrix in matrices
    )
