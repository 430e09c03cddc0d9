"""The equations ``Σ sᵏ Xₖ x = 0`` of a pencil ``sE − A``, of the first or the second order."""

import numpy as np
import scipy.sparse as sp

from bignpm._fixed.halves import Halves
from bignpm._operators.distributed import DistributedMatrix
from bignpm._operators.rows import (
    from_rows,
    identity,
    layout_of,
    moduli_of,
    own_rows,
    product,
    row_sums,
    scaled,
    transposed_product,
)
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
        self.order, self.equations, self._terms = 1, np.ones(layout.rows, bool), [A, self._E]
        if (found := companion_blocks(A, self._E, diagonal=True)) is not None:
            self._halves, blocks = found
            _, count, offset = self._halves
            self.order, self.equations = 2, np.arange(layout.rows) >= count
            # This takes each velocity to the row of its position.
            places = np.arange(count), layout.first_row + offset + np.arange(count)
            pairs = sp.csr_array((np.ones(count), places), (layout.rows, layout.n))
            self._pairing = from_rows(layout, pairs)
            above = sp.csr_array((count, layout.n // 2))
            rows = (sp.vstack([above, block], format="csr") for block in blocks)
            self._terms = [from_rows(layout, self._halves.placed(each, True)) for each in rows]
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
            return np.array([row_sums(moduli_of(X)) for X in self._terms])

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
        layout, halves = self.layout, self._halves
        upper_A, upper_E = (_with_rows(X, ~self.equations) for X in (self._A, self._E))
        stiffness = halves.placed(halves.taken(own_rows(terms[0]), velocities=True), False)
        return upper_A - from_rows(layout, stiffness) - terms[1], upper_E + terms[2]


def companion_blocks(
    A: Matrix, E: Matrix, diagonal: bool = False
) -> tuple[Halves, list[sp.csr_array]] | None:
    """This rank's rows of −K, −D and M, if ``A = [0 N; −K −D]`` and ``E = [N 0; 0 M]``.

    N is the identity in the usual first-order form of a structure, and M or K in the symmetric
    ones. It may be required to be `diagonal`. The `Halves` say in which order the states come.
    """
    layout = layout_of(A)
    if layout.n % 2:
        return None
    orders = [Halves.of_all(layout)]
    if layout.size > 1 and not layout.any(layout.rows % 2):
        orders.insert(0, Halves.of_each_rank(layout))
    for halves in orders:
        if (blocks := _blocks(A, E, halves, diagonal)) is not None:
            return halves, blocks
    return None


def _blocks(A: Matrix, E: Matrix, halves: Halves, diagonal: bool) -> list[sp.csr_array] | None:
    layout, (_, count, offset) = layout_of(A), halves
    # Most pencils fail at the diagonal of N, which is quick to look at.
    rows = A.own_rows() if isinstance(A, DistributedMatrix) else A
    units = rows.diagonal(layout.first_row + offset)[:count] if count else np.zeros(0)
    if layout.any((units == 0) | (units != E.diagonal()[:count])):
        return None
    (A11, A12, A21, A22), (E11, E12, E21, E22) = (
        [halves.taken(part, side) for part in (X[:count], X[count:]) for side in (False, True)]
        for X in (own_rows(A), own_rows(E))
    )
    nonzeros = [block.count_nonzero() for block in (A11, A12 - E11, E12, E21)]
    if layout.any([*nonzeros, diagonal and E11.count_nonzero() > count]):
        return None
    return [A21, A22, E22]


def _with_rows(matrix: Matrix, rows: Array) -> Matrix:
    """A sparse matrix with these rows of the given one, and zeros in the others."""
    matrix = sp.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix
    return scaled(matrix, 1.0 * rows, np.ones(len(rows)))
