"""Operators for one matrix after another, without redoing what has stayed the same."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._fixed.free import FreeStates
from bignpm._linsolve.build import as_operator, checked_mass_matrix
from bignpm._linsolve.solvers import LinearSolver, linear_solver
from bignpm._operators.base import Operator
from bignpm._operators.matrices import SparseOperator
from bignpm._operators.rows import diagonal_matrix
from bignpm._operators.validation import checked_matrix
from bignpm._util.types import Matrix


class OperatorCache:
    """Keeps the factors of E while E stays, and the pattern of Aᴴ while that of A does.

    Either costs many products. Both are compared with private copies, because callers like to
    change a matrix in place.
    """

    def __init__(self) -> None:
        self._E: Matrix = None
        self._solver: LinearSolver | None = None
        self._places: Matrix = None  # the pattern of A, with its entries numbered
        self._transposed_places: Matrix = None

    def operator(self, A: Matrix, E: Matrix, solver: Any) -> Operator:
        """``E⁻¹A``."""
        A = checked_matrix(A, "A")
        A = _WithQuickAdjoint(A, self._adjoint) if sp.issparse(A) else as_operator(A)
        if E is None:
            return A
        E = checked_mass_matrix(E, A.layout)
        if isinstance(E, Operator):
            raise ValueError("tracking takes no distributed E; put its solve inside the operator")
        if not same_matrix(E, self._E):
            E = snapshot(E)
            self._E, self._solver = E, linear_solver(E, solver)
        return as_operator(A, self._E, solver=self._solver)

    def _adjoint(self, A: sp.csr_array) -> sp.csr_array:
        if self._places is None or not same_pattern(A, self._places):
            numbered = np.arange(A.nnz), A.indices.copy(), A.indptr.copy()
            self._places = sp.csr_array(numbered, A.shape)
            self._transposed_places = self._places.T.tocsr()
        places = self._transposed_places
        entries = A.data.take(places.data, mode="clip")  # in range, and quicker left unchecked
        return sp.csr_array((entries.conj(), places.indices, places.indptr), A.shape)


class ZeroHold:
    """Holds the fixed states of one pencil after another at zero.

    Finding those states costs many products. If a pencil has none, `is_needed` turns False, and
    the later ones are not examined.
    """

    def __init__(self) -> None:
        self.is_needed = True

    def pencil(self, A: Matrix, E: Matrix, free: FreeStates) -> tuple[Matrix, Matrix]:
        """A and E with the equation ``x[k+1] = 0`` for each state that is not `free`."""
        self.is_needed = bool(free.count)
        if not free.count:
            return A, E
        return free.cleared(A), free.cleared(E) + diagonal_matrix(free.whole, 1.0 * free.fixed)


class _WithQuickAdjoint(SparseOperator):
    def __init__(self, matrix: sp.csr_array, transpose: Callable[[Matrix], Matrix]) -> None:
        super().__init__(matrix)
        self._transpose = transpose
        self._kept_adjoint: Operator | None = None

    def adjoint(self) -> Operator:
        if self._kept_adjoint is None:
            self._kept_adjoint = SparseOperator(self._transpose(self.matrix))
        return self._kept_adjoint


def snapshot(matrix: Matrix) -> Matrix:
    """A copy of a matrix. An operator cannot be copied, and is returned as it is."""
    return matrix.copy() if sp.issparse(matrix) or isinstance(matrix, np.ndarray) else matrix


def same_matrix(new: Matrix, old: Matrix) -> bool:
    """Whether two checked matrices store the same entries, or are one operator."""
    if new is old:
        return True
    if sp.issparse(new) and sp.issparse(old):
        return same_pattern(new, old) and np.array_equal(new.data, old.data)
    return isinstance(new, np.ndarray) and isinstance(old, np.ndarray) and np.array_equal(new, old)


def same_pattern(new: sp.csr_array, old: sp.csr_array) -> bool:
    """Whether two CSR matrices store their entries in the same places."""
    return np.array_equal(new.indptr, old.indptr) and np.array_equal(new.indices, old.indices)
