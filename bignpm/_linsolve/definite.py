"""Proofs that a sparse matrix is Hermitian but for its units, and that it is positive definite."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bignpm._linsolve import petsc
from bignpm._linsolve.lu import SparseLU, SupernodalLU
from bignpm._operators.rows import diagonal_matrix, layout_of, own_rows
from bignpm._ordering.ordering import Ordering
from bignpm._ordering.search import pattern_graph, search_from
from bignpm._util.types import Array, Matrix

_BEYOND_ROUNDING = 1e-13  # of the diagonal: more than the backward error of Cholesky factors
_SINGULAR = 10 * _BEYOND_ROUNDING  # of the diagonal: what makes a semidefinite matrix pass that
_ASYMMETRY = 2e-13  # what rounding adds up to along the paths of a large graph


def are_symmetrisable(matrices: list[sp.csr_array]) -> bool:
    """Whether one positive scaling of the rows makes them all Hermitian, entry by entry.

    That holds for a reversible chain, and for diffusion with a drift that is a gradient.
    """
    return symmetrising_rows(matrices) is not None


def symmetrising_rows(matrices: list[sp.csr_array]) -> Array | None:
    """That scaling, if there is one. The first matrix must have all the links of the others."""
    if not all(map(sp.issparse, matrices)):  # the search for the weights is not distributed
        return None
    weights = None
    with np.errstate(all="ignore"):  # weights that leave the range fail the test
        for matrix in matrices:
            matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
            mirrored = matrix.T.tocsr()
            same = (matrix.indptr, mirrored.indptr), (matrix.indices, mirrored.indices)
            if not all(np.array_equal(*pair) for pair in same):
                return None
            ratios = matrix.data / mirrored.data.conj()
            if weights is None:
                weights = _weights_along_a_forest(matrix, abs(ratios))
            ratios *= weights.repeat(np.diff(matrix.indptr)) / weights[matrix.indices]
            if not abs(ratios - 1).max(initial=0) <= _ASYMMETRY:
                return None
    return weights


def _weights_along_a_forest(matrix: sp.csr_array, ratios: Array) -> Array:
    """Weights with ``w[j] = w[i] ratios[i, j]`` on a spanning forest of a symmetric pattern."""
    n, labels = matrix.shape[0], connected_components(pattern_graph(matrix), connection="strong")[1]
    roots = np.unique(labels, return_index=True)[1]
    above = search_from(matrix, roots)
    weights, above[roots] = np.ones(n), roots
    rows = np.arange(n).repeat(np.diff(matrix.indptr))
    in_forest = (above[matrix.indices] == rows) & (matrix.indices != rows)
    weights[matrix.indices[in_forest]] = ratios[in_forest]
    while (above != above[above]).any():  # each round doubles the length of the paths
        weights, above = weights * weights[above], above[above]
    return weights


def is_semidefinite(matrix: Matrix, ordering: Ordering, precision: float = 0.0) -> bool:
    """Whether a Hermitian matrix is positive semidefinite, but for rounding at this `precision`."""
    layout, diagonal = layout_of(matrix), matrix.diagonal().real
    if layout.any(own_rows(matrix)[np.flatnonzero(diagonal == 0)].data):
        return False
    lift = np.where(diagonal == 0, 1.0, max(_SINGULAR, precision) * diagonal)
    return is_definite(matrix + diagonal_matrix(layout, lift), ordering)


def is_definite(matrix: Matrix, ordering: Ordering, weights: Array | None = None) -> bool:
    """Whether a symmetrisable matrix is positive definite beyond rounding.

    Gershgorin's theorem, with any positive `weights` on the columns, may spare the factorisation
    whose pivots tell.
    """
    layout, diagonal = layout_of(matrix), matrix.diagonal().real
    if layout.any(~(diagonal > 0)):
        return False
    weights = np.ones(len(diagonal)) if weights is None else weights
    if not layout.any(
        ~((2 - 2 * _BEYOND_ROUNDING) * diagonal * weights > abs(matrix).dot(weights))
    ):
        return True
    matrix = matrix - diagonal_matrix(layout, _BEYOND_ROUNDING * diagonal)
    if not sp.issparse(matrix):
        return petsc.is_definite(matrix)
    try:
        with np.errstate(all="ignore"):
            if ordering.order is None:
                return SparseLU(matrix).negative_pivots() == 0
            return not SupernodalLU(matrix, ordering).negative
    except np.linalg.LinAlgError:
        return False
