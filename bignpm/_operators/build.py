"""Choose the operator for what the caller passed."""

from typing import Any

import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from bignpm._operators.base import Operator
from bignpm._operators.checks import checked_matrix
from bignpm._operators.matrices import CallersOperator, DenseOperator, SparseOperator
from bignpm._operators.pencil import Pencil
from bignpm._types import Matrix


def as_operator(A: Matrix, E: Matrix = None, *, solver: Any = "auto") -> Operator:
    """The operator ``A``, or ``E⁻¹A``, with its input checked."""
    A = checked_matrix(A, "A")
    if E is None:
        return _wrap(A, "A")
    E = checked_matrix(E, "E")
    return Pencil(_wrap(A, "A"), _wrap(E, "E"), E, solver, "E")


def _wrap(matrix: Matrix, name: str) -> Operator:
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, LinearOperator):
        return CallersOperator(matrix, name)
    return SparseOperator(matrix) if scipy.sparse.issparse(matrix) else DenseOperator(matrix)
