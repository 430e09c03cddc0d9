"""LU factors of diagonal, dense and sparse matrices. A zero pivot raises LinAlgError.

For SuperLU, see Demmel, Eisenstat, Gilbert, Li and Liu, "A Supernodal Approach to Sparse Partial
Pivoting".
"""

import functools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bignpm._kernels.compile import is_small, repays_compiling
from bignpm._kernels.factor import triangular
from bignpm._kernels.factor.elimination import (
    Factorisation,
    NoRoomError,
    eliminate,
    inverse_pivots,
)
from bignpm._kernels.factor.symbolic import Pattern
from bignpm._kernels.factor.symmetry import Symmetry, symmetry_of
from bignpm._linsolve.inverse import Inverse
from bignpm._ordering.fill import band_fill, hubs
from bignpm._ordering.matching import matching
from bignpm._ordering.ordering import Ordering
from bignpm._run.phases import ThreadBound, in_background, poll
from bignpm._util.memory import require_memory
from bignpm._util.types import Array

_BRIEF = 2e8  # multiply-adds that SuperLU has done before a signal or a time limit is missed
_REPAYS_COPYING = 12  # columns after which compiled solves have made up for the copy of the factors
_RARE = 0.25  # of the columns in narrow blocks: so few in wide ones do not repay their own kernel
_THRESHOLD = 1e-3  # a diagonal pivot stays while it is this large beside the largest of its column
_SLIGHT_GROWTH = 100.0  # in no units does it take errors above the rounding level
_STRICT_THRESHOLD = 0.25  # the same for LDLᵀ: a few delays cost less than refining each solve
_FIRST_ROOM, _MORE_ROOM = 1.3, 3  # storage for delayed pivots: at first, and the factor on a retry
# Measured times, in multiply-adds of a solve: for each row, entry of the factors and multiply-add.
_DENSE_TIMES = 0, 50, 0.1
_SUPERNODAL_TIMES = 40, 10, 0.06
_SUPERLU_TIMES = 200, 40, 0.4


class Diagonal(Inverse):
    """A diagonal matrix without zeros."""

    cost, block_size = 1, 4

    def __init__(self, diagonal: Array) -> None:
        self._diagonal = diagonal[:, None]

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        return block / (self._diagonal.conj() if adjoint else self._diagonal)


class TridiagonalLU(Inverse):
    """LAPACK's factors of such a matrix, whose rows are multiplied by `scale`."""

    cost = 4

    def __init__(self, matrix: sp.csr_array, scale: Array) -> None:
        below, on, above = (matrix.diagonal(k) for k in (-1, 0, 1))
        factor, self._solve = scipy.linalg.get_lapack_funcs(("gttrf", "gttrs"), (on,))
        *self._factors, zero_pivot = factor(scale[1:] * below, scale * on, scale[:-1] * above)
        if zero_pivot:
            raise np.linalg.LinAlgError("a pivot is zero")
        self._scale, self.least_pivot = scale[:, None], float(abs(self._factors[1]).min())

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        if adjoint:
            return self._scale * self._solve(*self._factors, block, "C")[0]
        return self._solve(*self._factors, self._scale * block, overwrite_b=True)[0]


class DenseLU(Inverse):
    """LAPACK's factors of a dense matrix whose rows are multiplied by `scale`."""

    block_size = 4

    def __init__(self, matrix: Array, scale: Array) -> None:
        self._scale, self.cost = scale[:, None], len(matrix)
        self.setup_cost = _setup_cost(_DENSE_TIMES, len(matrix), len(matrix) ** 2 / 3)
        (factor,) = scipy.linalg.get_lapack_funcs(("getrf",), (matrix,))
        scaled = np.multiply(self._scale, matrix, order="F")
        self._lu, self._pivots, zero_pivot = in_background(
            lambda: factor(scaled, overwrite_a=True), len(matrix)
        )
        if zero_pivot:
            raise np.linalg.LinAlgError("a pivot is zero")
        self.least_pivot = float(abs(self._lu.diagonal()).min())

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        factors = self._lu, self._pivots.copy()  # SciPy renumbers the pivots in place, for a time
        if adjoint:
            return self._scale * scipy.linalg.lu_solve(factors, block, 2, check_finite=False)
        return scipy.linalg.lu_solve(factors, self._scale * block, check_finite=False)


class SparseLU(Inverse):
    """SuperLU's factors of a sparse matrix.

    With a `scale` for the rows, pivots are the largest of their columns. Without, they stay on
    the diagonal: that halves the fill, but is stable only for matrices close to definite.
    With an `order` as well, they leave the diagonal only where it is very small. Reading the
    pivots copies the factors, which is spared if solves are `refined` however small they are.
    """

    def __init__(
        self,
        matrix: sp.csr_array,
        scale: Array | None = None,
        order: Array | None = None,
        refined: bool = False,
    ) -> None:
        n, on_diagonal = matrix.shape[0], scale is None
        if not matrix.diagonal().all() and len(matching(n, *matrix.nonzero())[0]) < n:
            raise np.linalg.LinAlgError("a pivot is zero")  # SuperLU may overrun its arrays
        self._scale = np.ones(n) if scale is None else scale
        self._order: Array | slice = slice(None) if order is None else order
        self._position: Array | slice = slice(None) if order is None else np.argsort(order)
        columns = (matrix if order is None else matrix[order][:, order]).tocsc(copy=True)
        columns.data *= self._scale[self._order][columns.indices]
        if order is not None:
            method, threshold = "NATURAL", _THRESHOLD
        elif on_diagonal:  # minimum degree takes quadratic time over a dense row
            method, threshold = "COLAMD" if hubs(matrix).any() else "MMD_AT_PLUS_A", 0.0
        else:
            method, threshold = "COLAMD", 1.0
        factor = functools.partial(
            splu,
            columns,
            method,
            diag_pivot_thresh=threshold,
            relax=1,  # in symmetric mode, relaxed supernodes can cost hundreds of times more
            panel_size=4,
            options={"SymmetricMode": threshold < 1},
        )
        is_brief = is_small(n) and band_fill(matrix).work < _BRIEF
        try:
            self._factors = ThreadBound(factor, 0 if is_brief else n)
        except RuntimeError as error:
            failure = np.linalg.LinAlgError if "singular" in str(error) else MemoryError
            raise failure(f"SuperLU: {error}") from error
        self.cost = self._lu.nnz / n
        self.setup_cost = _setup_cost(_SUPERLU_TIMES, self.cost, self.cost**2)
        self._copied = not (on_diagonal or refined)  # SciPy keeps the copy beside the factors
        if not on_diagonal:
            self.least_pivot = float(abs(self._lu.U.diagonal()).min()) if self._copied else 1.0
        self._symmetric = (
            on_diagonal
            and np.array_equal(self._lu.perm_r, self._lu.perm_c)
            and np.array_equal(columns.indices, matrix.indices)
            and np.array_equal(columns.data, matrix.data)
        )

    @property
    def _lu(self) -> Any:
        return self._factors.value

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        scale = self._scale[:, None]
        if adjoint:
            return scale * self._lu.solve(block[self._order], "H")[self._position]
        return self._lu.solve((scale * block)[self._order])[self._position]

    def negative_pivots(self) -> int | None:
        """For a Hermitian matrix, its `negative`. None if a pivot has left the diagonal."""
        lu = self._lu
        if (lu.perm_r != lu.perm_c).any():
            return None
        return int(np.count_nonzero(~(lu.U.diagonal().real > 0)))

    def for_solves(self, count: int | None) -> Inverse:
        lu = self._lu
        few = count is not None and count < _REPAYS_COPYING
        if not repays_compiling(lu.shape[0]) or (few and not self._copied):
            return self
        upper = triangular.unit_triangle(lu.U.tocsr())
        poll()
        lower = upper if self._symmetric else triangular.unit_triangle(lu.L.T)
        left = triangular.Side(lower, lu.perm_r[self._position], self._scale)
        right = triangular.Side(upper, lu.perm_c[self._position], np.ones(lu.shape[0]))
        pivots = triangular.InversePivots.of_diagonal(lu.U.diagonal())
        return _CompiledLU(left, pivots, right, self.cost, self.setup_cost)


class _CompiledLU(Inverse):
    block_size = triangular.WIDEST

    def __init__(
        self,
        left: triangular.Side,
        pivots: triangular.InversePivots,
        right: triangular.Side,
        cost: float,
        setup_cost: float,
    ) -> None:
        self._factors, self.cost, self.setup_cost = (left, pivots, right), cost, setup_cost
        self._columns = [0, 0]  # solved for so far, in narrow blocks and in wide ones

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        (left, pivots, right), width = self._factors, block.shape[1]
        self._columns[width > (half := triangular.WIDEST // 2)] += width
        panel = half if self._columns[1] < _RARE * self._columns[0] else triangular.WIDEST
        if adjoint:
            return triangular.solve(right, pivots.transposed(), left, block.conj(), panel).conj()
        return triangular.solve(left, pivots, right, block, panel)


class SupernodalLU(_CompiledLU):
    """Factors in the pattern of an `ordering`, after the `rows` have been put in another order.

    They are LDLᵀ for a symmetric matrix, and LDU otherwise. Pivots are diagonal entries or 2 × 2
    blocks. Where none will do, it raises LinAlgError. For a matrix that is neither symmetric nor
    Hermitian, that includes too many delays, and does not show it to be singular.

    Attributes
    ----------
    negative : int
        For a Hermitian matrix, or one that a positive scaling of its rows makes so: how many of its
        eigenvalues are negative. That is the same for D, by Sylvester's law of inertia.
    growth : float
        For other matrices, whose pivots are less strict: the largest over the diagonal entry that
        it began as. No units change it.
    """

    def __init__(
        self,
        matrix: sp.csr_array,
        ordering: Ordering,
        rows: Array | None = None,
        symmetry: Symmetry | None = None,
    ) -> None:
        n, matrix = matrix.shape[0], matrix if rows is None else matrix[rows]
        symmetry, pattern = symmetry or symmetry_of(matrix), ordering.symbolic
        lower, pivots, upper, stored = _eliminated(matrix, pattern, symmetry)
        position, ones = pattern.position, np.ones(n)
        left = triangular.Side(lower, position if rows is None else position[rows.argsort()], ones)
        cost, work = 1 + 2 * stored / n, ordering.fill.work / n / (1 + symmetry.symmetric)
        right = triangular.Side(upper, position, ones)
        setup_cost = _setup_cost(_SUPERNODAL_TIMES, cost, work)
        super().__init__(left, inverse_pivots(pivots, upper), right, cost, setup_cost)
        single = pivots.partners == 0  # a block has one eigenvalue of each sign
        self.negative = int((pivots.diagonal[single].real < 0).sum() + (~single).sum() // 2)
        self.growth = 1.0
        if not symmetry.is_either:
            with np.errstate(all="ignore"):
                growth = abs(pivots.diagonal[position] / matrix.diagonal()).max()
            self.growth = float(np.nan_to_num(growth, nan=np.inf))
        if self.growth > _SLIGHT_GROWTH:
            self.least_pivot = 1.0  # errors depend on the units, but other units change no pivot


def _eliminated(matrix: sp.csr_array, pattern: Pattern, symmetry: Symmetry) -> Factorisation:
    """With more storage for delayed pivots each time, unless SuperLU would do better with them."""
    sides = [matrix] if symmetry.symmetric else [matrix, matrix.T.tocsr()]
    threshold, room = _STRICT_THRESHOLD if symmetry.is_either else _THRESHOLD, _FIRST_ROOM
    while True:
        try:
            return eliminate(pattern, sides, symmetry.scales, threshold, room)
        except NoRoomError:
            if not symmetry.is_either:
                raise np.linalg.LinAlgError("too many pivots are delayed") from None
        room *= _MORE_ROOM
        needed = room * pattern.entries[-1] * len(sides) * matrix.dtype.itemsize
        require_memory(needed, "factoring with delayed pivots", "pass a solver of your own")


class RefinedLU(Inverse):
    """Factors that may have lost digits, and steps of iterative refinement that win them back."""

    def __init__(self, inverse: Inverse, matrix: sp.csr_array, steps: int) -> None:
        self._inverse, self._matrix, self._steps = inverse, matrix.copy(), steps
        self.cost = inverse.cost + steps * (inverse.cost + matrix.nnz / matrix.shape[0])
        self.setup_cost, self.block_size = inverse.setup_cost, inverse.block_size
        self.precision, self.least_pivot = inverse.precision, inverse.least_pivot
        self.negative = inverse.negative
        self.refinements = (1 + steps) * (1 + inverse.refinements) - 1

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        x = self._inverse.solve(block, adjoint)
        for _ in range(self._steps):
            product = (self._matrix.T @ x.conj()).conj() if adjoint else self._matrix @ x
            x += self._inverse.solve(block - product, adjoint)
        return x

    def for_solves(self, count: int | None) -> Inverse:
        self._inverse = self._inverse.for_solves(count and (1 + self._steps) * count)
        return self


def _setup_cost(times: tuple[float, float, float], entries: float, work: float) -> float:
    return times[0] + times[1] * entries + times[2] * work


def seems_definite(matrix: sp.csr_array, row_sums: Array) -> bool:
    """Whether pivots are likely to stay away from zero if they are taken from the diagonal.

    Jacobi sweeps damp every mode of a definite matrix, and bring out the others.
    """
    phase = np.sign(matrix.diagonal())
    if not phase.all():
        return False
    x = np.random.default_rng(0).standard_normal(len(phase)) / np.sqrt(row_sums)
    for _ in range(10):
        x = x - (step := matrix @ x / (phase * row_sums))
    return bool((row_sums * x.conj() * (step + 0.01 * x)).sum().real >= 0)
