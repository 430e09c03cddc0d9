"""Where the displacements and the velocities of a structure lie among its first-order states."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._parallel.layout import RowLayout
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._util.types import Array


class Halves(NamedTuple):
    """Between two `bounds` come some displacements, and then their velocities.

    This rank's rows begin with `upper` displacements, each `offset` before its velocity.
    """

    bounds: Array
    upper: int
    offset: int

    @classmethod
    def of_all(cls, layout: RowLayout) -> "Halves":
        """All displacements come first."""
        half = layout.n // 2
        upper = min(max(half - layout.first_row, 0), layout.rows)
        return cls(np.array([0, layout.n]), upper, half)

    @classmethod
    def of_each_rank(cls, layout: RowLayout) -> "Halves":
        """Each rank has its displacements and then their velocities, which shares out the work."""
        if not isinstance(layout, MPIRowLayout):
            return cls.of_all(layout)
        return cls(layout.bounds, layout.rows // 2, layout.rows // 2)

    def states(self, dofs: Array, velocities: bool) -> Array:
        """Those of the displacements, or of the velocities, of these degrees of freedom."""
        firsts = self.bounds // 2
        if len(firsts) == 2:
            return dofs + int(firsts[int(velocities)])
        return dofs + firsts[np.searchsorted(firsts, dofs, "right") - 1 + velocities]

    def placed(self, block: sp.csr_array, velocities: bool) -> sp.csr_array:
        """Rows with a column for each state, from those with one for each degree of freedom."""
        block = block.sorted_indices()
        block.eliminate_zeros()
        entries = block.data, self.states(block.indices, velocities), block.indptr
        return sp.csr_array(entries, (block.shape[0], self.bounds[-1]))

    def taken(self, rows: sp.csr_array, velocities: bool) -> sp.csr_array:
        """The inverse of `placed`."""
        firsts = self.bounds // 2
        if len(firsts) == 2:
            return rows[:, firsts[1] :] if velocities else rows[:, : firsts[1]]
        entries = rows.tocoo()
        part = np.searchsorted(self.bounds, entries.col, "right") - 1
        dofs = entries.col - firsts[part + velocities]
        own = (firsts[part] <= dofs) & (dofs < firsts[part + 1])
        places = entries.row[own], dofs[own]
        return sp.csr_array((entries.data[own], places), (rows.shape[0], firsts[-1]))
