"""A smoothed-aggregation V-cycle on pyamg's aggregates, and its adjoint.

pyamg's own solvers draw from the global random state, mark the matrix that they are given and
cannot be transposed. Its strength graph and aggregation do none of that, and a cycle that
smooths by Jacobi's method needs only products, which transpose and run on all threads.
"""

import copy
import functools

import numpy as np
import scipy.sparse as sp

from bignpm._operators.base import Operator
from bignpm._operators.matrices import SparseOperator
from bignpm._types import Array

_COARSEST = 200  # states of a level that is solved exactly
_STRONG = 0.25  # a link counts if it is this large beside the largest of its row
_DAMPING = 1.6  # of Jacobi's method with absolute row sums, which is stable below 2


class Multigrid:
    """An approximate inverse of a sparse matrix: one level, which holds the coarser ones."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix: Operator = SparseOperator(matrix)
        self._weights = _jacobi_weights(matrix)[:, None]
        self._coarser: Multigrid | None = None
        if matrix.shape[0] <= _COARSEST:
            self._inverse = _bounded_inverse(self._weights * matrix.toarray()) * self._weights.T
        else:
            self._prolong = _prolongation(matrix)
            self._restrict = self._prolong.conj().T.tocsr()
            self._coarser = Multigrid(self._restrict @ (matrix @ self._prolong))

    def apply(self, b: Array) -> Array:
        """One V-cycle from zero, for a block of the matrix's type."""
        if self._coarser is None:
            return self._inverse @ b
        x = self._weights * b
        x += self._prolong @ self._coarser.apply(self._restrict @ self._residual(b, x))
        x += self._weights * self._residual(b, x)
        return x

    def _residual(self, b: Array, x: Array) -> Array:
        product = self.matrix.apply(x)
        return np.subtract(b, product, out=product)

    @functools.cached_property
    def adjoint(self) -> "Multigrid":
        """The conjugate transpose of the cycle, on the same aggregates."""
        twin = copy.copy(self)
        twin.matrix, twin._weights = self.matrix.adjoint(), self._weights.conj()
        if self._coarser is None:
            twin._inverse = self._inverse.conj().T
        else:
            twin._coarser = self._coarser.adjoint
        return twin


def _bounded_inverse(matrix: Array) -> Array:
    """The inverse of a matrix of norm about 1, kept from blowing up rounding errors."""
    left, values, right = np.linalg.svd(matrix)
    return ((left / np.maximum(values, 1e-10)) @ right).conj().T


def _jacobi_weights(matrix: sp.csr_array) -> Array:
    """Inverse row sums, turned so that they make the diagonal positive."""
    diagonal, sums = matrix.diagonal(), abs(matrix).sum(axis=1)
    phase = np.where(diagonal == 0, 1, np.sign(diagonal))
    return _DAMPING / phase / np.where(sums == 0, np.inf, sums)


def _prolongation(matrix: sp.csr_array) -> sp.csr_array:
    """The indicator vectors of the aggregates, smoothed along the strong links."""
    from pyamg.aggregation.aggregate import standard_aggregation
    from pyamg.strength import classical_strength_of_connection

    moduli = abs(matrix)
    moduli.indices, moduli.indptr = (v.astype(np.int32) for v in (moduli.indices, moduli.indptr))
    strong = classical_strength_of_connection(moduli, _STRONG).astype(bool)
    strong = strong + strong.T
    plain = sp.csr_array(standard_aggregation(strong)[0], dtype=matrix.dtype)
    # Weak links move to the diagonal, or they would widen every coarse stencil.
    kept = matrix * strong
    kept = kept + sp.diags_array(matrix.sum(axis=1) - kept.sum(axis=1))
    smooth = plain - sp.diags_array(_jacobi_weights(kept)) @ (kept @ plain)
    # In a graph without geometry each link leads to another aggregate, and smoothing would
    # make the coarse matrix dense. Such graphs mix so fast that they do not need it.
    return sp.csr_array(smooth if smooth.nnz <= 0.8 * matrix.nnz else plain)
