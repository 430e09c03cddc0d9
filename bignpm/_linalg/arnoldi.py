"""A short block Arnoldi run without restarts.

It estimates spectra, and gives the moments of a transfer function. Unlike the eigensolver's own
decomposition, which replaces a lost direction by a random one, it drops that direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignpm._kernels.tall import combine, in_order
from bignpm._linalg.floating import scale_of
from bignpm._linalg.norms import norms
from bignpm._linalg.orthogonalise import orthonormalise
from bignpm._parallel.layout import RowLayout
from bignpm._run.phases import poll
from bignpm._util.types import Array

_BREAKDOWN = 1e-14  # a smaller part of a unit vector outside the basis is rounding error
# After a residual below this share of the norm, further Ritz values are rounding.
_CONVERGED = 1e-13
_WIDE, _TALL = 40, 20  # columns, and rows for each, from which pivoting on a block itself is slow


class Arnoldi(NamedTuple):
    """Orthonormal blocks, and the coordinates H of the images of all but the last.

    The last block has no columns if the others span an invariant subspace.
    """

    blocks: list[Array]
    H: Array

    def ritz_pairs(self) -> tuple[Array, Array, Array]:
        """For a run on one column: the Ritz values, their residuals, and their coordinates."""
        values, vectors = scipy.linalg.eig(self.H[:-1] / (scale := scale_of(self.H)))
        return scale * values, abs(self.H[-1, -1] * vectors[-1]), vectors


def arnoldi(
    apply: Callable[[Array], Array],
    layout: RowLayout,
    start: Array,
    steps: int,
    tol: float = _CONVERGED,
) -> Arnoldi:
    """Up to so many steps, from a block of the operator's type.

    The run ends early once its residual is below `tol` times the largest entry of H.
    """
    steps = min(steps, layout.n)
    most = start.shape[1] * (steps + 1)
    basis, H = np.empty((len(start), most), start.dtype, "F"), np.zeros((most, most), start.dtype)
    blocks: list[Array] = []
    size = 0
    for _ in range(steps + 1):
        poll(layout.max)
        block = apply(blocks[-1]) if blocks else start
        lengths = norms(layout, block)
        block = np.divide(block, np.where(lengths > 0, lengths, 1), order="F")
        along = np.zeros((size, len(lengths)), block.dtype)
        for _ in range(2 if size else 0):
            along += (overlap := layout.inner(basis[:, :size], block))
            block -= combine(basis[:, :size], overlap)
        if block.shape[1] == 1:
            R, order = layout.norms(block)[:, None], np.zeros(1, int)
            block /= R.item() or 1.0
        else:
            block, R, order = layout.decompose(pivoted_qr, block)
        known, rank = size, int(np.count_nonzero(abs(R.diagonal()) > _BREAKDOWN))
        if blocks:
            coordinates = np.vstack([along, R[:, np.argsort(order)]]) * lengths
            H[: len(coordinates), known - len(lengths) : known] = coordinates
        size += rank
        basis[:, known:size] = block[:, :rank]
        blocks.append(basis[:, known:size])
        if not rank or (known and abs(H[known:size]).max() <= tol * abs(H).max()):
            break
    return Arnoldi(blocks, H[: known + len(R), :known])


def pivoted_qr(block: Array) -> tuple[Array, Array, Array]:
    """The economic QR factors with column pivoting, and the pivots. It overwrites the block.

    LAPACK reads a tall block once for each column. So a wide one is first made orthonormal by
    products, and only its coordinates are pivoted.
    """
    rows, width = block.shape
    if width > _WIDE and rows > _TALL * width:
        basis = in_order(block, "F")
        turn, R, order = pivoted_qr(orthonormalise(RowLayout(rows), basis, 0, None))
        return combine(basis, turn, out=basis), R, order
    return scipy.linalg.qr(block, True, mode="economic", pivoting=True, check_finite=False)
