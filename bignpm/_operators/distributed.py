"""A sparse matrix, or a caller's operator, whose rows are shared among MPI ranks."""

import copy
import numbers
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from bignpm._operators.base import MAX_MODULI, Operator
from bignpm._operators.matrices import MatrixFreeOperator, SparseOperator, largest_part
from bignpm._operators.validation import checked_matrix
from bignpm._parallel.halo import Halo
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._util.types import Array, Matrix
from bignpm._util.validation import checked_block, working_dtype


class _Distributed(Operator):
    layout: MPIRowLayout

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the whole matrix."""
        return self.layout.n, self.layout.n

    @property
    def row_range(self) -> range:
        """The rows that this rank holds, of the matrix and of every vector."""
        return range(self.layout.first_row, self.layout.first_row + self.layout.rows)

    def __matmul__(self, local: Any) -> Array:
        """This rank's rows of the product, from its rows of a vector or block."""
        with self.layout.running():
            block = checked_block(local, "the vector", self.layout.rows)
            self.layout.require_same(columns=block.shape[1])
            is_complex = self.layout.max(np.iscomplexobj(block))
            product = self.apply(block.astype(complex) if is_complex else block)
        return product[:, 0] if np.ndim(local) == 1 else product

    def __repr__(self) -> str:
        layout, rows = self.layout, self.row_range
        return (
            f"<{type(self).__name__} {layout.n} × {layout.n} of {self.dtype}, "
            f"rows {rows.start}:{rows.stop} on rank {layout.rank} of {layout.size}>"
        )


class DistributedMatrix(_Distributed, SparseOperator):
    """A sparse matrix of which each rank holds some rows, in the order of the ranks.

    All ranks of `comm` build it together, and then make the same calls with it. Whatever has
    n rows, such as a start, a basis or B, is passed and returned as this rank's rows.

    Parameters
    ----------
    local_rows : sparse matrix or array, rows × n
        Contiguous rows with global column indices. There may be none. They are not changed.
    comm : mpi4py.MPI.Intracomm

    Attributes
    ----------
    shape : (n, n)
        That of the whole matrix.
    dtype : numpy.dtype
        Complex if the rows of any rank are.
    row_range : range
        The rows held here.

    Notes
    -----
    ``A @ x`` multiplies. Sums and multiples, such as ``A - 2j * E``, are distributed too.

    Examples
    --------
    Under ``mpiexec``::

        comm = mpi4py.MPI.COMM_WORLD
        first, last = (n * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        A = bignpm.mpi.DistributedMatrix(my_rows(first, last), comm)
        found = bignpm.dominant_subspace(A, 10)
    """

    __array_ufunc__ = None  # so that a NumPy number leaves its product with this to `__rmul__`

    def __init__(self, local_rows: Matrix, comm: Any) -> None:
        self.layout = layout = MPIRowLayout(comm)
        with layout.collective():
            rows = checked_matrix(local_rows, "local_rows", square=False)
            if isinstance(rows, LinearOperator | Operator):
                raise TypeError(
                    "local_rows must be a sparse matrix or an array; "
                    "an operator of your own goes into bignpm.mpi.DistributedOperator"
                )
            layout.distribute(rows.shape[0])
            if rows.shape[1] != layout.n or not layout.n:
                raise ValueError(
                    f"the ranks hold {layout.n} rows in all, but local_rows has {rows.shape[1]} "
                    f"columns on rank {layout.rank}; the whole must be square and not empty, so "
                    "pass each rank's own rows, with global column indices"
                )
            self._hold(scipy.sparse.csr_array(rows))

    @classmethod
    def of_rows(cls, layout: MPIRowLayout, rows: scipy.sparse.csr_array) -> "DistributedMatrix":
        """From rows that need no checking."""
        matrix = object.__new__(cls)
        matrix.layout = layout
        with layout.collective():
            matrix._hold(rows)
        return matrix

    def _hold(self, rows: scipy.sparse.csr_array, halo: Halo | None = None) -> None:
        """With a `halo`, the columns are numbered for it already."""
        layout = self.layout
        self.dtype = np.dtype(complex if layout.max(np.iscomplexobj(rows)) else float)
        data = rows.data.astype(self.dtype, copy=False)
        self._halo = halo = halo or Halo(layout, rows.indices)
        index = np.int32 if max(halo.columns, len(data)) < 2**31 else np.int64
        halo.indices, indptr = (v.astype(index, copy=False) for v in (halo.indices, rows.indptr))
        self.matrix = scipy.sparse.csr_array(
            (data, halo.indices, indptr), (layout.rows, halo.columns)
        )
        # The cost model reads these, and must decide alike on all ranks.
        self.nnz = int(layout.sum(np.array([len(data)]))[0])
        self.cost = 1 + self.nnz / layout.n
        self.norm = layout.max(largest_part(data))

    def with_entries(self, data: Array) -> "DistributedMatrix":
        """Other values on the same pattern."""
        other, pattern = copy.copy(self), (self.matrix.indices, self.matrix.indptr)
        other._hold(scipy.sparse.csr_array((data, *pattern), self.matrix.shape), self._halo)
        return other

    def own_rows(self) -> scipy.sparse.csr_array:
        """This rank's rows, with global column indices. They share the matrix's values."""
        entries = self.matrix.data, self._halo.global_indices(), self.matrix.indptr
        return scipy.sparse.csr_array(entries, (self.layout.rows, self.layout.n))

    def with_halo(self, local: Array) -> Array:
        """A vector or block of any type, with one row for each column of `matrix`."""
        panel = np.empty((self._halo.columns, *local.shape[1:]), local.dtype)
        panel[: len(local)] = local
        self.layout.synchronise(f"halo {local.shape[1:]} {local.dtype.char}")
        self._halo.fill(panel)
        return panel

    # What the set-up of a solve asks of a SciPy matrix

    def dot(self, local: Array) -> Array:
        """The product, unchecked and in any precision."""
        return self.matrix @ self.with_halo(local)

    def diagonal(self) -> Array:
        """This rank's part of it."""
        return self.matrix.diagonal()

    def __abs__(self) -> "DistributedMatrix":
        return self.with_entries(abs(self.matrix.data))

    def __mul__(self, factor: complex) -> "DistributedMatrix":
        if not isinstance(factor, numbers.Complex):
            return NotImplemented
        return self.with_entries(factor * self.matrix.data)

    __rmul__ = __mul__

    def __neg__(self) -> "DistributedMatrix":
        return -1.0 * self

    def __add__(self, other: "DistributedMatrix") -> "DistributedMatrix":
        if not isinstance(other, DistributedMatrix):
            return NotImplemented
        if not self.layout.matches(other.layout):
            raise ValueError("the terms of a sum must have the same rows on the same ranks")
        return self.of_rows(self.layout, self.own_rows() + other.own_rows())

    def __sub__(self, other: "DistributedMatrix") -> "DistributedMatrix":
        return self + -other

    # As an operator

    def polynomial(self, steps: Array, block: Array) -> Array:
        self._degree, self._exchanges = len(steps), 0
        with self.layout.own_cores():
            return super().polynomial(steps, block)

    def fill_halo(self, panel: Array) -> None:
        if self._exchanges % self._degree == 0:  # the panel is allocated: no more can go wrong
            self.layout.synchronise(f"{self._degree} products {panel.shape[1]} {panel.dtype.char}")
        self._exchanges += 1
        self._halo.fill(panel)

    def adjoint(self) -> "DistributedMatrix":
        with self.layout.collective():
            rows = self._halo.transposed(self.matrix).tocsr().conj(copy=False)
        return self.of_rows(self.layout, rows)

    def moduli(self) -> scipy.sparse.csr_array | None:
        return None if self.cost * self.layout.n > MAX_MODULI else abs(self.own_rows())


class DistributedOperator(_Distributed, MatrixFreeOperator):
    """An operator of your own, which does its own communication.

    Parameters
    ----------
    local : LinearOperator, rows × rows
        Its ``matvec`` takes this rank's rows of a vector to this rank's rows of the product. All
        ranks are called together, also those with no rows. Give it a `dtype`, an ``rmatvec``
        for the left subspace, and a ``matmat`` to send fewer messages.
    comm : mpi4py.MPI.Intracomm

    Attributes
    ----------
    shape, dtype, row_range
        As for `DistributedMatrix`.

    Notes
    -----
    An exception in ``matvec`` raises on all ranks. If it leaves the others waiting in your own
    communication, it is logged after about 30 seconds, and the job is aborted.

    Examples
    --------
    A diagonal matrix plus one of rank one, under ``mpiexec``::

        def matvec(x):
            return d * x + u * comm.allreduce(v @ x)

        local = LinearOperator((len(d), len(d)), matvec, dtype=float)
        found = bignpm.dominant_subspace(bignpm.mpi.DistributedOperator(local, comm), 10)
    """

    def __init__(self, local: LinearOperator, comm: Any) -> None:
        self.layout = layout = MPIRowLayout(comm)
        self._operator, self._name, self.transposed = local, "A", False
        with layout.collective():
            if not isinstance(local, LinearOperator):
                raise TypeError(f"local must be a LinearOperator, not {type(local).__name__}")
            if local.shape[0] != local.shape[1]:
                raise ValueError(
                    "local must take this rank's rows of a vector to the same rows of the "
                    f"product, and so be square, but its shape is {local.shape}"
                )
            layout.distribute(local.shape[0])
            if not layout.n:
                raise ValueError("no rank holds any rows")
            self.dtype = working_dtype(local.dtype)
            layout.require_same(dtype=np.dtype(local.dtype).name)
            if local.dtype in (np.float32, np.complex64):
                rounds = self._call(np.ones(layout.rows, self.dtype)).dtype == local.dtype
                self.precision = float(np.finfo(np.float32 if layout.max(rounds) else float).eps)

    def _call(self, x: Array) -> Array:
        with self.layout.foreign_code(f"product {x.shape[1:]}"):
            return super()._call(x)

    def adjoint(self) -> Operator:
        adjoint = copy.copy(self)
        adjoint.transposed = not self.transposed
        try:
            adjoint.apply(np.ones((self.layout.rows, 1), self.dtype))
        except NotImplementedError as error:
            raise ValueError(
                "the left subspace needs the adjoint of A; give the LinearOperator an rmatvec"
            ) from error
        return adjoint
