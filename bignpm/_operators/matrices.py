"""Sparse matrices, dense arrays and LinearOperators as operators."""

import contextlib
import contextvars
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator

from bignpm._kernels import sparse
from bignpm._kernels.compile import repays_compiling
from bignpm._kernels.schedule import Schedule, schedule_for
from bignpm._linalg.floating import TINY
from bignpm._operators.base import MAX_MODULI, Operator
from bignpm._operators.noise import NoiseProbe
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array, Matrix
from bignpm._util.validation import working_dtype

_ONE_PRODUCT = np.array([[1.0, 0.0, 0.0]])
_EXACT = 100  # roundings: a smaller error is within the solver's own rounding level
_ADJOINT = 1e-4  # the relative mismatch of an rmatvec that single precision stays below
_SEEN = 10  # one product's noise, over the precision that puts the aim of an iteration there
_SINGLE = (np.float32, np.complex64)

_tally: contextvars.ContextVar[list[int] | None] = contextvars.ContextVar("tally", default=None)


@contextlib.contextmanager
def counting(tally: list[int] | None) -> Iterator[None]:
    """Add to ``tally[0]`` each vector that a matrix-free A, or its adjoint, gets in this block."""
    token = _tally.set(tally)
    try:
        yield
    finally:
        _tally.reset(token)


def wrap(matrix: Matrix, name: str) -> Operator:
    """The operator for a checked matrix, which messages call `name`."""
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, LinearOperator):
        return MatrixFreeOperator(matrix, name)
    if not scipy.sparse.issparse(matrix):
        return DenseOperator(matrix)
    rows = np.arange(matrix.shape[0] + 1) if matrix.nnz == matrix.shape[0] else None
    if rows is not None and (matrix.indptr == rows).all() and (matrix.indices == rows[:-1]).all():
        return DiagonalOperator(matrix)
    return SparseOperator(matrix)


def by_parts(real_map: Callable[[Array], Array], block: Array) -> Array:
    """Apply a real linear map to a complex block."""
    pairs = np.ascontiguousarray(block).view(float)
    return np.ascontiguousarray(real_map(pairs)).view(complex)


class SparseOperator(Operator):
    """A checked CSR matrix, on the compiled kernels."""

    fill_halo: Callable[[Array], None] | None = None  # fetches the rows that others hold
    uses_blas = False

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.matrix = matrix
        self.layout = RowLayout(matrix.shape[0])
        self.dtype = matrix.dtype
        self.cost = 1 + matrix.nnz / max(1, matrix.shape[0])

    @functools.cached_property
    def norm(self) -> float:  # type: ignore[override]
        return self.layout.max(largest_part(self.matrix.data))

    @functools.cached_property
    def block_size(self) -> int:  # type: ignore[override]
        """A wide block is costly in SciPy, and where scattered rows come from memory one by one."""
        is_narrow = not repays_compiling(self.layout.n) or self.layout.max(self.schedule.scattered)
        return 2 if is_narrow else 4

    @functools.cached_property
    def schedule(self) -> Schedule:
        return schedule_for(self.matrix)

    def apply(self, block: Array) -> Array:
        if self.fill_halo or repays_compiling(len(block)) or block.dtype != self.dtype:
            return self.polynomial(_ONE_PRODUCT, block)
        return self.matrix @ block

    def polynomial(self, steps: Array, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            if np.iscomplexobj(steps):
                return super().polynomial(steps, block)
            return by_parts(functools.partial(self.polynomial, steps), block)
        block = block.astype(self.dtype, copy=False)
        return sparse.polynomial(self.matrix, steps, block, self.fill_halo, self.schedule)

    def renumbered(self, room: float) -> Operator:
        matrix = self.matrix
        fits = matrix.data.nbytes + matrix.indices.nbytes <= room
        if not (fits and self.schedule.scattered and type(self.layout) is RowLayout):
            return self
        other = _RenumberedOperator(matrix, reverse_cuthill_mckee(matrix, symmetric_mode=True))
        return self if other.schedule.scattered else other

    def adjoint(self) -> Operator:
        return SparseOperator(self.matrix.T.conj(copy=False).tocsr())

    def moduli(self) -> scipy.sparse.csr_array | None:
        return abs(self.matrix) if self.cost * self.layout.n <= MAX_MODULI else None


class _RenumberedOperator(SparseOperator):
    """A sparse operator in an order of the states that puts neighbours near each other in memory.

    Each row keeps the order of its entries, so that not a bit of a product changes.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, order: Array) -> None:
        self._order, self._position = order, np.argsort(order).astype(matrix.indices.dtype)
        super().__init__(matrix[order])
        self._position.take(self.matrix.indices, out=self.matrix.indices, mode="clip")

    def polynomial(self, steps: Array, block: Array) -> Array:
        inner = np.ascontiguousarray(block).take(self._order, axis=0)
        inner = sparse.polynomial(self.matrix, steps, inner, schedule=self.schedule)
        return inner.take(self._position, axis=0)


class DiagonalOperator(SparseOperator):
    """A lumped mass matrix or the identity, whose product needs no change of memory order."""

    def apply(self, block: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # reported where the block is used
            return self.matrix.data[:, None] * block


class DenseOperator(Operator):
    """A checked dense array, on BLAS."""

    block_size = 4

    def __init__(self, matrix: Array) -> None:
        contiguous = matrix.flags.c_contiguous or matrix.flags.f_contiguous
        self.matrix = matrix if contiguous else matrix.copy()
        self.layout = RowLayout(len(matrix))
        self.dtype = matrix.dtype
        self.cost = len(matrix)

    @functools.cached_property
    def norm(self) -> float:  # type: ignore[override]
        return largest_part(self.matrix.ravel("K"))

    def apply(self, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return by_parts(self.apply, block)
        with np.errstate(over="ignore", invalid="ignore"):  # reported where the block is used
            if block.shape[1] == 2:  # BLAS would first copy the matrix, which takes longer
                return np.array([self.matrix @ column for column in block.T]).T
            return self.matrix @ block

    def adjoint(self) -> Operator:
        return DenseOperator(self.matrix.conj().T)

    def moduli(self) -> scipy.sparse.csr_array | None:
        return scipy.sparse.csr_array(abs(self.matrix)) if self.matrix.size <= MAX_MODULI else None


class MatrixFreeOperator(Operator):
    """A LinearOperator. It gets copies, and whatever it returns is checked and copied.

    Columns go to ``matvec`` one at a time as plain vectors unless the operator has a ``matmat``
    of its own: SciPy's stand-in passes shape (n, 1), which many a ``matvec`` gets wrong.
    """

    def __init__(self, operator: LinearOperator, name: str, transposed: bool = False) -> None:
        self._operator, self._name, self.transposed = operator, name, transposed
        self.layout = RowLayout(operator.shape[0])
        self.dtype = working_dtype(operator.dtype)
        if operator.dtype in _SINGLE:  # learn its precision before anyone asks
            self._call(np.ones(self.layout.rows, self.dtype))

    def apply(self, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return by_parts(self.apply, block)
        result = np.empty(block.shape, self.dtype, order="F")
        if block.shape[1] > 1 and _has_matmat(self._operator, self.transposed):
            result[...] = self._call(np.array(block, self.dtype, order="C"))
        else:
            for j in range(block.shape[1]):
                result[:, j] = self._call(np.array(block[:, j], self.dtype))
        return result

    def with_measured_noise(self) -> tuple[Operator, int]:
        probe = NoiseProbe(self)
        if (noise := probe.noise()) <= _EXACT * self.precision:
            return self, probe.products
        probe.require_linear(noise, self._name)
        measured = copy.copy(self)
        measured.noise, measured.precision = noise, noise / _SEEN
        return measured, probe.products

    def _call(self, x: Array) -> Array:
        method = ("r" if self.transposed else "") + ("matvec" if x.ndim == 1 else "matmat")
        with counting(None):  # the caller's code may be made of our operators
            y = getattr(self._operator, method)(x)
        if self._name == "A" and (tally := _tally.get()) is not None:
            tally[0] += 1 if x.ndim == 1 else x.shape[1]
        y = checked_product(y, x.shape, self.dtype, self._name)
        # What comes back counts, not what was declared. Ranks settle this together, at the start.
        if y.dtype in _SINGLE and self.layout.size == 1:
            self.precision = float(np.finfo(np.float32).eps)
        return y

    def adjoint(self) -> Operator:
        x, y = np.hsplit(self.layout.random(np.random.default_rng(0), 2, self.dtype), 2)
        try:
            adjoint = MatrixFreeOperator(self._operator, self._name, not self.transposed)
            backward = adjoint.apply(y)
        except NotImplementedError as error:
            raise ValueError(
                f"the left subspace needs the adjoint of {self._name}; "
                "give the LinearOperator an rmatvec"
            ) from error
        forward = self.apply(x)
        size = max(abs(forward).max(), abs(backward).max(), 1e-300)
        forward, backward = forward / size, backward / size
        mismatch = abs(np.vdot(y, forward) - np.vdot(backward, x)) / (
            np.linalg.norm(forward) or TINY
        )
        if mismatch > _ADJOINT and mismatch > _EXACT * NoiseProbe(self).noise():
            raise ValueError(
                f"the rmatvec of {self._name} is not the adjoint of its matvec; "
                "it must multiply by the conjugate transpose"
            )
        adjoint.precision = max(adjoint.precision, self.precision)
        return adjoint


def checked_product(product: Any, shape: tuple[int, ...], dtype: np.dtype, name: str) -> Array:
    """What a caller's operator returned, if it can be a product of that shape and type."""
    product = np.asarray(product)
    if product.shape != shape:
        raise ValueError(f"the operator {name} returned shape {product.shape} for {shape}")
    if not np.isfinite(product).all():
        raise ValueError(f"the operator {name} returned NaN or Inf for a finite vector")
    if product.dtype.kind == "c" and dtype.kind != "c":
        if product.imag.any():
            raise ValueError(
                f"the operator {name} is declared real but returned complex values; "
                "give it dtype=complex"
            )
        return product.real
    return product


def largest_part(values: Array) -> float:
    """The largest real or imaginary part in a contiguous vector, found without a copy."""
    parts = values.view(float)
    return float(max(parts.max(initial=0.0), -parts.min(initial=0.0)))


def _has_matmat(operator: LinearOperator, transposed: bool) -> bool:
    if any(isinstance(part, LinearOperator) for part in getattr(operator, "args", ())):
        return False  # a sum or product, whose terms may have none
    name = "rmatmat" if transposed else "matmat"
    given = getattr(operator, f"_CustomLinearOperator__{name}_impl", NotImplemented)
    if given is not NotImplemented:
        return given is not None
    return getattr(type(operator), f"_{name}") is not getattr(LinearOperator, f"_{name}")
