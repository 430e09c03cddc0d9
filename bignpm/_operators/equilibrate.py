"""Scale the rows and columns of a matrix that is to be solved with.

Pivots are chosen, and errors judged, row by row. That means little while one unknown's units
make its column outweigh all others.
"""

import numpy as np
import scipy.sparse as sp

from bignpm._operators.inverse import Equations, Inverse
from bignpm._operators.matching import sinkhorn
from bignpm._operators.osborne import balance_matrix
from bignpm._types import Array, Matrix

_NEGLECTED = 1e-3  # the sum of a column that calls for scaling, once each row sums to 1


class Equilibrated(Inverse):
    """The inverse of M, from that of ``diag(rows) M diag(columns)``."""

    def __init__(self, inverse: Inverse, rows: Array, columns: Array) -> None:
        self._inverse, self._rows, self._columns = inverse, rows[:, None], columns[:, None]
        self.cost, self.width, self.precision = inverse.cost, inverse.width, inverse.precision
        self.pivoted = inverse.pivoted

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        before, after = (self._columns, self._rows) if adjoint else (self._rows, self._columns)
        return after * self._inverse.solve(before * block, adjoint)


def equilibration(equations: Equations, smooth: bool) -> tuple[Array, Array] | None:
    """Factors for the rows and the columns, or None if the matrix will do as it is.

    Multigrid needs them `smooth`: it takes a constant vector for the slowest mode.
    """
    moduli = abs(equations.matrix)
    if not equations.row_sums.all():
        return None
    if not 0 < (1 / equations.row_sums @ moduli).min() < _NEGLECTED:  # 0 if it is singular
        return None
    if smooth and (diagonal := moduli.diagonal()).all():
        columns = np.exp(balance_matrix(sp.diags_array(1 / diagonal) @ moduli))
        return 1 / (diagonal * columns), columns
    rows, columns = sinkhorn(moduli)
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """``diag(rows) matrix diag(columns)``, for a dense or a CSR array."""
    if not sp.issparse(matrix):
        return rows[:, None] * matrix * columns
    data = rows.repeat(np.diff(matrix.indptr)) * matrix.data * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
