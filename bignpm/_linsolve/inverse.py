"""What every way of solving provides, and the test by which it is judged."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from bignpm._kernels import tall
from bignpm._kernels.factor.symmetry import Symmetry, symmetry_of
from bignpm._linalg.floating import EPS
from bignpm._operators.matrices import MatrixFreeOperator
from bignpm._operators.rows import conjugate_transpose, layout_of, moduli_of, product, row_sums
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array, Matrix

STABLE = 3e-15  # the backward error up to which pivots need not be the largest of their columns
_UNSTABLE = 1e-11  # the backward error at which even the best pivots have failed
_NO_DIGITS = 0.01  # the relative error of a solution at which its matrix counts as singular


class SingularError(LinearSolveError):
    """The matrix is singular to working precision."""


class UnstableError(LinearSolveError):
    """Elimination has lost the matrix in rounding errors."""


class Inverse(ABC):
    """A way to solve with one matrix and with its adjoint."""

    cost: float = math.inf  # multiply-adds for each row of one column; unknown counts as costly
    setup_cost: float = 0  # the time that preparing it took, in the same unit
    block_size: int = 1  # columns that are solved for little more than the price of one
    precision: float = EPS  # relative backward error of a solve
    # With pivots chosen by size, errors depend on the units of the unknowns. This is then the
    # least pivot, beside the sum of its row.
    least_pivot: float | None = None
    negative: int | None = None  # eigenvalues of a Hermitian matrix, if its factors count them
    refinements: int = 0  # steps of iterative refinement in each solve
    is_iterative: bool = False  # whether `approximate` saves work

    @abstractmethod
    def solve(self, block: Array, adjoint: bool = False) -> Array:
        """The solution for each column of a block, as a new array."""

    def approximate(self, block: Array, adjoint: bool, tol: float, guess: Array | None) -> Array:
        """`solve`, for which an iteration may start from a guess and stop at the residual `tol`."""
        return self.solve(block, adjoint)

    def for_solves(self, count: int | None) -> "Inverse":
        """The same inverse in the form that is soonest done with so many columns, or with many."""
        return self


class Equations:
    """The equations ``M x = b``, each divided by its absolute row sum so that units drop out."""

    refined = False  # whether every solution will be refined
    solves: int | None = None  # how many columns are to come, if that is known
    optional = False  # whether the solves can be done without

    def __init__(self, matrix: Matrix | MatrixFreeOperator, name: str) -> None:
        if isinstance(matrix, LinearOperator):
            matrix = MatrixFreeOperator(matrix, name)
        self.matrix: Matrix = matrix
        self.name, self.dtype, self.layout = name, matrix.dtype, layout_of(matrix)
        self.n = self.layout.n
        if isinstance(matrix, MatrixFreeOperator):  # no entries to see: take all rows to be alike
            self.rounding, self.moduli = matrix.precision, None
            sample = np.random.default_rng(0).standard_normal((self.n, 1))
            self.row_sums = np.full(self.n, norm(matrix.apply(sample)) / norm(sample))
        else:
            self.rounding, self.moduli = EPS, moduli_of(matrix)
            self.row_sums = row_sums(self.moduli)

    @functools.cached_property
    def adjoint(self) -> "Equations":
        """The equations ``Mᴴ x = b``."""
        return Equations(conjugate_transpose(self.matrix), self.name)

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        """For a sparse matrix that one process holds."""
        return symmetry_of(self.matrix)

    def with_matrix(self, matrix: Matrix) -> "Equations":
        """Equations for the same use, with another matrix."""
        other = Equations(matrix, self.name)
        other.refined, other.solves, other.optional = self.refined, self.solves, self.optional
        return other

    def product(self, x: Array) -> Array:
        """``M x`` for a block."""
        return _product(self.matrix, x)

    def size(self, b: Array) -> Array:
        """The norm of each column of right-hand sides or residuals."""
        return self._column_norms(b / self.row_sums[:, None])

    def size_of_terms(self, x: Array) -> Array:
        """The size of ``|M| |x|``, to which rounding errors in ``M x`` are proportional."""
        if self.moduli is None:
            return self._column_norms(x)
        return self.size(_product(self.moduli, abs(x)))

    def gaussian(self, seed: int, width: int) -> Array:
        """This rank's rows of a real random block."""
        rng = np.random.default_rng(seed + self.layout.first_row)
        return rng.standard_normal((width, self.layout.rows)).T

    def _column_norms(self, block: Array) -> Array:
        """The length of each column, free of overflow."""
        return self.layout.hypot(np.array([norm(column) for column in block.T]))


def _product(matrix: Matrix, x: Array) -> Array:
    """Column-major, for the norms that follow. SciPy's own change of order is slow."""
    rows = tall.in_order(x, "C") if scipy.sparse.issparse(matrix) else x
    return tall.in_order(product(matrix, rows), "F")


def tested_inverse(
    equations: Equations, prepare: Callable[[], Inverse], worst: float = _UNSTABLE
) -> Inverse:
    """Prepare an inverse, and try it on random right-hand sides.

    One step of iterative refinement shows the error of a solution. Unlike a condition number,
    that does not depend on the units of the equations, and it needs no adjoint.
    """
    name, length = equations.name, equations.layout.norm
    b = (equations.row_sums[:, None] * equations.gaussian(0, 2)).astype(equations.dtype)
    with np.errstate(all="ignore"):
        try:
            inverse = prepare()
            x = inverse.solve(b)
        except np.linalg.LinAlgError as error:
            raise singular(name, str(error)) from error
        residual = b - equations.product(x)
        left, given = norm(equations.size(residual)), norm(equations.size(b))
        backward = left / (given + norm(equations.size_of_terms(x)))
        if backward > max(worst, inverse.precision):
            raise UnstableError(
                f"the factors of {name} are unstable, with a backward error of {backward:.1e}; "
                "pass a solver of your own as solver="
            )
        solved = left < 1e-8 * given  # no singular matrix reaches a random vector
        if not (solved or length(inverse.solve(residual)) < _NO_DIGITS * length(x)):
            raise singular(name, "rounding leaves no digit of a solution")
    quick = inverse.for_solves(equations.solves)
    quick.precision, quick.least_pivot = max(inverse.precision, backward), inverse.least_pivot
    return quick


def singular(name: str, evidence: str) -> SingularError:
    return SingularError(f"{name} is singular to working precision ({evidence})")


def norm(block: Array) -> float:
    """The Frobenius norm, free of overflow."""
    return float(scipy.linalg.norm(block.ravel("K"), check_finite=False))
