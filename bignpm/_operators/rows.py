"""The entries of a matrix by rows, whether one process holds them or several ranks do."""

import copy

import numpy as np
import scipy.sparse as sp

from bignpm._kernels.factor.symmetry import ASSEMBLY
from bignpm._linalg.floating import TINY
from bignpm._operators.base import Operator
from bignpm._operators.distributed import DistributedMatrix
from bignpm._parallel.layout import RowLayout
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._util.types import Array, Matrix


def layout_of(matrix: Matrix) -> RowLayout:
    """The row layout of a checked matrix."""
    return matrix.layout if isinstance(matrix, Operator) else RowLayout(matrix.shape[0])


def is_sparse(matrix: Matrix) -> bool:
    return sp.issparse(matrix) or isinstance(matrix, DistributedMatrix)


def own_rows(matrix: Matrix) -> sp.csr_array:
    """This rank's rows, with global column indices. They must not be changed."""
    return matrix.own_rows() if isinstance(matrix, DistributedMatrix) else sp.csr_array(matrix)


def from_rows(layout: RowLayout, rows: Matrix) -> Matrix:
    """The inverse of `own_rows`."""
    rows = sp.csr_array(rows)
    return DistributedMatrix.of_rows(layout, rows) if isinstance(layout, MPIRowLayout) else rows


def diagonal_matrix(layout: RowLayout, diagonal: Array) -> Matrix:
    """From this rank's part of the diagonal."""
    starts = np.arange(layout.rows + 1, dtype=np.int32 if layout.n < 2**31 else np.int64)
    entries = diagonal, starts[:-1] + layout.first_row, starts
    return from_rows(layout, sp.csr_array(entries, (layout.rows, layout.n)))


def identity(layout: RowLayout) -> Matrix:
    return diagonal_matrix(layout, np.ones(layout.rows))


def conjugate_transpose(matrix: Matrix) -> Matrix:
    return matrix.adjoint() if isinstance(matrix, Operator) else matrix.conj().T


def product(matrix: Matrix, block: Array) -> Array:
    return matrix.apply(block) if isinstance(matrix, Operator) else matrix @ block


def transposed_product(matrix: Matrix, vector: Array) -> Array:
    """``vector @ matrix``."""
    if isinstance(matrix, DistributedMatrix):
        return matrix.adjoint().dot(vector.conj()).conj()
    return vector @ matrix


def row_sums(matrix: Matrix) -> Array:
    stored = matrix.matrix if isinstance(matrix, DistributedMatrix) else matrix
    return stored @ np.ones(stored.shape[1]) if sp.issparse(stored) else stored.sum(axis=1)


def moduli_of(matrix: Matrix) -> Matrix:
    """``abs(matrix)``, which shares the indices of a sparse one, and must not be changed."""
    if not (isinstance(matrix, sp.csr_array) and matrix.has_canonical_format):
        return abs(matrix)
    moduli = copy.copy(matrix)
    moduli.data = abs(matrix.data)
    return moduli


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """``diag(rows) matrix diag(columns)``, for a dense, a CSR or a distributed matrix."""
    if isinstance(matrix, DistributedMatrix):
        return matrix.with_entries(scaled(matrix.matrix, rows, matrix.with_halo(columns)).data)
    if not sp.issparse(matrix):
        return rows[:, None] * matrix * columns
    data = rows.repeat(np.diff(matrix.indptr)) * matrix.data * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def is_diagonal(matrix: Matrix) -> bool:
    """Whether all of the diagonal is nonzero, and nothing else is."""
    layout = layout_of(matrix)
    stored = matrix.matrix if isinstance(matrix, DistributedMatrix) else matrix
    entries = np.count_nonzero(stored.data if sp.issparse(stored) else stored)
    return not layout.any(not np.count_nonzero(stored.diagonal()) == layout.rows == entries)


def is_hermitian(matrix: Matrix) -> bool:
    """For a sparse one: to the rounding errors of an assembly, entry by entry."""
    roots = (abs(matrix.diagonal()) + TINY) ** -0.5
    difference = abs(matrix - conjugate_transpose(matrix))
    with np.errstate(over="ignore"):
        entries = own_rows(scaled(difference, roots, roots)).data
    return not layout_of(matrix).any(~(entries <= ASSEMBLY))
