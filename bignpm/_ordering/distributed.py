"""What takes the place of an ordering for a distributed matrix, which MUMPS orders for itself."""

import functools
import math

import scipy.sparse as sp

from bignpm._operators.base import MAX_MODULI
from bignpm._operators.distributed import DistributedMatrix
from bignpm._ordering.fill import Fill, predict_fill
from bignpm._ordering.ordering import Ordering
from bignpm._util.types import Matrix


class DistributedOrdering(Ordering):
    """Only predicts the fill: once for all shifts, and the same on every rank."""

    def __init__(self, *matrices: DistributedMatrix) -> None:
        super().__init__()
        self.layout, self._distributed = matrices[0].layout, matrices

    @functools.cached_property
    def predicted_fill(self) -> Fill:
        """Infinite for a pattern that is too large to be looked at by one rank."""
        if max(matrix.nnz for matrix in self._distributed) > MAX_MODULI:
            return Fill(math.inf, math.inf)
        pattern = sum(matrix.own_rows().astype(bool) for matrix in self._distributed)
        return self.layout.from_root(predict_fill, sp.csr_array(pattern))

    @property
    def quick_fill(self) -> None:
        return None

    def is_no_wider_than(self, matrix: Matrix) -> bool:
        return all(each.nnz <= matrix.nnz for each in self._distributed)


def ordering_for(*matrices: Matrix, factorisations: int = 1) -> Ordering:
    """The ordering for linear combinations of some matrices, wherever their rows are."""
    if distributed := [matrix for matrix in matrices if isinstance(matrix, DistributedMatrix)]:
        return DistributedOrdering(*distributed)
    return Ordering(*matrices, factorisations=factorisations)
