"""Proofs of stability: Hermitian matrices that are definite, or a pencil of small blocks."""

import functools
import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bignpm._eigen.krylov.cost import DENSE_LIMIT
from bignpm._linsolve.definite import is_definite
from bignpm._linsolve.solvers import DIRECT_SOLVERS
from bignpm._lti.state_space import StateSpace
from bignpm._lti.time import TimeDomain, time_domain
from bignpm._model.polynomial import MatrixPolynomial, Term
from bignpm._operators.rows import (
    conjugate_transpose,
    from_rows,
    own_rows,
    row_sums,
    transposed_product,
)

_SERIES = 3  # elements in series through which a loss is followed
_UNDAMPED = 1e-12  # a decay that rounding could account for, as a share of a block's largest pole


def is_definite_pencil(system: StateSpace) -> bool:
    """``−A`` and E are Hermitian positive definite, or in discrete time ``E − A`` and ``E + A``."""
    if not (_worth_factoring(system) and system.pencil.is_hermitian):
        return False
    if not system.dt:
        return system.pencil.is_definite()
    A, E = system.A, system.mass  # under a Cayley transform, in continuous time:
    return MatrixPolynomial([Term(E - A, 0), Term(E + A, 1)], system.ordering).is_definite()


def is_damped_structure(system: StateSpace) -> bool:
    """Whether the system is ``M x'' + D x' + K x``, with all three matrices positive definite."""
    structure = system.structure if _worth_factoring(system) else None
    return structure is not None and structure.is_definite()


def is_dissipative(system: StateSpace) -> bool:
    """No pole lies beyond the boundary, as the energy of a circuit or a structure cannot grow.

    An implicit step keeps that.
    """
    if system.origin is not None and system.method in ("backward_diff", "bilinear"):
        system = system.origin.system
    if system.dt:
        return False
    may_factor = system.builtin_solver in DIRECT_SOLVERS
    forms = system.structure, system.pencil
    return any(form is not None and form.is_semidefinite(may_factor) for form in forms)


def cannot_ring(system: StateSpace) -> bool:
    """For a dissipative circuit: whether all oscillations decay, and the index is at most 1.

    A lasting oscillation needs the skew links between inductors and capacitors, and is zero in each
    state that has a loss of its own. Where the equation of such a state has only one other, that is
    zero too. So it is enough that each skew link ends in one of those.
    """
    A, E, layout = system.A, system.mass, system.layout
    losses, skew = -(A + conjugate_transpose(A)), abs(A - conjugate_transpose(A))
    own = losses.diagonal().real
    free = 1.0 * ((own <= 0) | (row_sums(abs(losses)) > own))
    links = from_rows(layout, 1.0 * (own_rows(abs(A) + abs(E)) > 0))
    for _ in range(_SERIES):
        forcing = 1.0 * ((free == 0) & (links.dot(free) == 1))
        free *= transposed_product(links, forcing) == 0
    if layout.any(free * skew.dot(free)):
        return False
    return is_definite(losses + system.rates[0] * E, system.ordering)


def is_diffusive(system: StateSpace) -> bool:
    """``−A`` and E are Hermitian and semidefinite, so that all poles are real and none grows."""
    may_factor = system.builtin_solver in DIRECT_SOLVERS
    return system.pencil.is_hermitian and system.pencil.is_semidefinite(may_factor)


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


def _worth_factoring(system: StateSpace) -> bool:
    """A small system has all its poles found instead, and an iterative solver shows no pivots."""
    return system.n > DENSE_LIMIT and system.is_sparse and system.solver in DIRECT_SOLVERS
