"""The basis of a rational Krylov space, which grows by the moments of one shift at a time."""

import numpy as np
import scipy.linalg

from bignpm._kernels.tall import combine
from bignpm._linalg.arnoldi import pivoted_qr
from bignpm._parallel.layout import RowLayout
from bignpm._run.document import Block, Document
from bignpm._run.phases import poll
from bignpm._util.types import Array

_NEW = 1e-13  # the least part of a unit vector outside a basis that is more than rounding
_RESERVE = 8  # a basis grows to this multiple of its columns, so that they are seldom moved


class Space:
    """An orthonormal basis, and the coordinates in it of all but the last moments of each shift."""

    def __init__(self, layout: RowLayout, dtype: np.dtype) -> None:
        self._layout, self.size = layout, 0
        self._storage = np.empty((layout.rows, 0), dtype, order="F")
        self._earlier = np.zeros((0, 0), dtype)

    @property
    def basis(self) -> Array:
        return self._storage[:, : self.size]

    def state(self) -> Document:
        """The space for a checkpoint. No copy is needed, as columns are only ever added."""
        return {"basis": Block(self.basis), "coordinates": self._earlier}

    def restore(self, saved: Document) -> None:
        self._storage, self._earlier = saved["basis"], saved["coordinates"]
        self.size = self._storage.shape[1]

    def extend(self, moments: list[Array], complete: bool) -> None:
        """Add the span of these blocks. A stop at a poll leaves the space as it was."""
        layout, dtype, basis = self._layout, self._storage.dtype, self.basis
        split = dtype.kind != "c" and np.iscomplexobj(moments[0])
        parts = [part for M in moments for part in ((M.real, M.imag) if split else (M,))]
        block = np.empty((len(basis), sum(part.shape[1] for part in parts)), dtype, order="F")
        along = _project_out(layout, basis, np.concatenate(parts, axis=1, out=block))
        poll(layout.max)
        new, R, order = layout.decompose(pivoted_qr, block)
        rank = min(int(np.count_nonzero(abs(R.diagonal()) > _NEW)), layout.n - self.size)
        last = 0 if complete else (1 + split) * moments[-1].shape[1]
        coordinates = np.vstack([along, R[:rank, np.argsort(order)]])[:, : len(order) - last]
        if rank:  # the second pass meets a block that is nearly orthonormal
            poll(layout.max)
            _project_out(layout, basis, new := new[:, :rank])
            poll(layout.max)
            factor = np.linalg.cholesky(layout.inner(new, new), upper=True)
            combine(new, np.linalg.inv(factor), out=self._room(rank))
        self._earlier = np.hstack([np.pad(self._earlier, [(0, rank), (0, 0)]), coordinates])

    def coarser(self) -> Array:
        """Orthonormal coordinates of the space without the last moments."""
        basis, R, _ = scipy.linalg.qr(self._earlier, mode="economic", pivoting=True)
        return basis[:, abs(R.diagonal()) > _NEW]

    def _room(self, count: int) -> Array:
        """So many new columns of the basis."""
        start, end = self.size, self.size + count
        if end > self._storage.shape[1]:  # pages that are never written take no memory
            wider = np.empty((len(self._storage), _RESERVE * end), self._storage.dtype, order="F")
            for column in range(start):
                poll()
                wider[:, column] = self._storage[:, column]
            self._storage = wider
        self.size = end
        return self._storage[:, start:end]


def _project_out(layout: RowLayout, basis: Array, block: Array) -> Array:
    """Remove a block's part along a basis, in place, and return its coordinates."""
    along = layout.inner(basis, block)
    block -= combine(basis, along)
    return along
