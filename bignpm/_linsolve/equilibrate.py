"""Scale the rows and columns of a matrix that is to be solved with.

Pivots are chosen, and errors judged, row by row. That means little while one unknown's units
make its column outweigh all others.

See Knight, "The Sinkhorn-Knopp Algorithm: Convergence and Applications".
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from bignpm._linalg.floating import powers_of_two
from bignpm._linsolve.inverse import Equations, Inverse
from bignpm._linsolve.osborne import log_scaling
from bignpm._operators.rows import scaled, transposed_product
from bignpm._ordering.matching import pivot_rows, sinkhorn
from bignpm._util.types import Array, Matrix

_NEGLECTED = 1e-3  # the sum of a column that calls for scaling, once each row sums to 1


class Equilibrated(Inverse):
    """The inverse of M, from that of ``diag(rows) M diag(columns)``."""

    def __init__(self, inverse: Inverse, rows: Array, columns: Array) -> None:
        self._inverse, self._rows, self._columns = inverse, rows[:, None], columns[:, None]
        self.cost, self.block_size = inverse.cost, inverse.block_size
        self.precision, self.negative = inverse.precision, inverse.negative
        self.least_pivot, self.setup_cost = inverse.least_pivot, inverse.setup_cost
        self.refinements, self.is_iterative = inverse.refinements, inverse.is_iterative

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        return self.approximate(block, adjoint, 0.0, None)

    def approximate(self, block: Array, adjoint: bool, tol: float, guess: Array | None) -> Array:
        before, after = (self._columns, self._rows) if adjoint else (self._rows, self._columns)
        guess = None if guess is None else guess / after
        return after * self._inverse.approximate(before * block, adjoint, tol, guess)


def with_factors(
    equations: Equations,
    prepare: Callable[[Equations], Inverse],
    factors: tuple[Array, Array] | None,
) -> Inverse:
    """The inverse that `prepare` makes, with the equations scaled by any such factors."""
    if factors is None:
        return prepare(equations)
    inverse = prepare(equations.with_matrix(scaled(equations.matrix, *factors)))
    return Equilibrated(inverse, *factors)


def looks_uneven(equations: Equations) -> bool:
    """Whether some column counts for nothing in any row, and is not zero."""
    if (layout := equations.layout).any(equations.row_sums == 0):
        return False
    if not layout.any(abs(equations.matrix.diagonal()) < _NEGLECTED * equations.row_sums):
        return False
    sums = transposed_product(equations.moduli, 1 / equations.row_sums)
    return bool(0 < layout.min(sums.min(initial=np.inf)) < _NEGLECTED)


def local_factors(matrix: Matrix) -> tuple[Array, Array]:
    """Factors for the rows and the columns that even out neighbours, for a few products."""
    rows, columns = sinkhorn(abs(matrix))
    return powers_of_two(np.log(rows)), powers_of_two(np.log(columns))


def global_factors(matrix: Matrix, keep_diagonal: bool) -> tuple[Array, Array] | None:
    """Factors that give one matrix whatever the units were, for a few factorisations.

    They are not rounded, as multigrid takes a constant vector for the slowest mode. None if the
    matrix is singular by its pattern.
    """
    moduli = sp.csr_array(abs(matrix))
    keep_diagonal = keep_diagonal and moduli.diagonal().all()
    if (order := np.arange(moduli.shape[0]) if keep_diagonal else pivot_rows(moduli)) is None:
        return None
    pivots = moduli[order].diagonal()
    columns = np.exp(log_scaling(sp.diags_array(1 / pivots) @ moduli[order]))
    return 1 / (pivots * columns)[np.argsort(order)], columns
