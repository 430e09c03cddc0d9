"""The equations ``Σ sᵏ Xₖ x = 0`` of a pencil ``sE − A``, of the first or the second order."""

import numpy as np
import scipy.sparse as sp

from bignpm._operators.distributed import DistributedMatrix
from bignpm._operators.rows import (
    from_rows,
    identity,
    layout_of,
    own_rows,
    product,
    row_sums,
    scaled,
    transposed_product,
)
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array, Matrix


class Coefficients:
    """``−A`` and E, or the K, D and M of ``A = [0 I; −K −D]`` and ``E = [I 0; 0 M]``.

    K, D and M are held as the lower right blocks of n × n matrices, so that each rank keeps its
    rows. A degree of freedom then has the row and the column of its velocity.

    Attributes
    ----------
    order : int
        1 or 2.
    equations : array of bool
        The rows that the coefficients fill.
    """

    def __init__(self, A: Matrix, E: Matrix) -> None:
        self.layout = layout = layout_of(A)
        self._A, self._E = A, identity(layout) if E is None else E
        lower = np.arange(layout.first_row, layout.first_row + layout.rows) >= layout.n // 2
        self.order = 2 if _is_companion(layout, A, self._E, lower) else 1
        self.equations = lower if self.order == 2 else np.ones(layout.rows, bool)
        self._terms = [A, self._E]
        if self.order == 2:
            half, upper = layout.n // 2, sp.eye_array(layout.rows, format="csr")[:, ~lower]
            # This takes each velocity to the row of its position.
            self._pairing = from_rows(layout, _placed(upper, layout.n, layout.first_row + half))
            lower_A, lower_E = (own_rows(_with_rows(X, lower)) for X in (A, self._E))
            blocks = lower_A[:, :half], lower_A[:, half:], lower_E[:, half:]
            self._terms = [from_rows(layout, _placed(each, layout.n, half)) for each in blocks]
        self._signs = [-1.0] * self.order + [1.0]

    def term(self, power: int) -> Matrix:
        """The coefficient of that power of s, as a sparse matrix."""
        term = self._terms[power]
        return self._signs[power] * (sp.csr_array(term) if isinstance(term, np.ndarray) else term)

    def diagonals(self) -> Array:
        """One row for each coefficient."""
        return np.array(
            [sign * X.diagonal() for sign, X in zip(self._signs, self._terms, strict=True)]
        )

    def row_sizes(self) -> Array:
        """The 1-norms of each coefficient's rows."""
        with np.errstate(over="ignore"):
            return np.array([row_sums(abs(X)) for X in self._terms])

    def at_positions(self, values: Array) -> Array:
        """A block or vector on the `equations`, moved to the states that X₀ multiplies."""
        if self.order == 1:
            return values
        return product(self._pairing, values) if values.ndim == 2 else self._pairing.dot(values)

    def states(self, rows: Array) -> Array:
        """Which states belong to these equations: in the second order, two to each."""
        return rows | (self.at_positions(1.0 * rows) != 0)

    def of_positions(self, values: Array) -> Array:
        """The inverse of `at_positions`, for a vector."""
        return values if self.order == 1 else transposed_product(self._pairing, values)

    def pencil(self, terms: list[Matrix]) -> tuple[Matrix, Matrix]:
        """A and E for other coefficients."""
        if self.order == 1:
            return -terms[0], terms[1]
        layout, half = self.layout, self.layout.n // 2
        upper_A, upper_E = (_with_rows(X, ~self.equations) for X in (self._A, self._E))
        stiffness = from_rows(layout, _placed(own_rows(terms[0])[:, half:], layout.n, 0))
        return upper_A - stiffness - terms[1], upper_E + terms[2]


def _is_companion(layout: RowLayout, A: Matrix, E: Matrix, lower: Array) -> bool:
    """Whether the first half of the equations say ``x' = v``, and no other holds ``x'``."""
    if layout.n % 2:
        return False
    half, count = layout.n // 2, np.count_nonzero(~lower)
    rows = A.own_rows() if isinstance(A, DistributedMatrix) else A
    units = rows.diagonal(layout.first_row + half)[:count] if count else np.zeros(0)
    if layout.any((units == 0) | (units != E.diagonal()[:count])):
        return False
    upper_sizes = [row_sums(abs(X))[:count] for X in (A, E)]
    reads_positions = abs(E).dot(1.0 * ~lower)[count:]
    return not (layout.any(upper_sizes != abs(units)) or layout.any(reads_positions))


def _with_rows(matrix: Matrix, rows: Array) -> Matrix:
    """A sparse matrix with these rows of the given one, and zeros in the others."""
    matrix = sp.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix
    return scaled(matrix, 1.0 * rows, np.ones(len(rows)))


def _placed(block: sp.csr_array, columns: int, first: int) -> sp.csr_array:
    """A matrix of so many columns that holds this block from the column `first` on."""
    block = block.sorted_indices()
    block.eliminate_zeros()
    return sp.csr_array(
        (block.data, block.indices + first, block.indptr), (block.shape[0], columns)
    )
