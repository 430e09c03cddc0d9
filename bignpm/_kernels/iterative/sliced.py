"""Products of a rectangular sparse matrix with narrow blocks, in the sliced ELLPACK format.

The rows of a slice are padded to one length and summed side by side. Short rows of uneven length,
as multigrid has them, otherwise spend their time on mispredicted branches and on waiting for a sum.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from bignpm._kernels import threads
from bignpm._kernels.compile import kernel
from bignpm._kernels.lanes import (
    aligned_empty,
    flat,
    lanes_of,
    load,
    store,
    stream,
    times_plus,
    zeros,
)
from bignpm._kernels.threads import claim, finish, wait
from bignpm._util.types import Array

_HEIGHT = 4  # rows of a slice, for each of which the kernel has a sum
_AHEAD = 384  # entries by which fetching leads: about as many as are summed while memory answers


class SlicedMatrix:
    """A copy of a matrix, whose entries and products are of the given type.

    Unless it is `compiled`, SciPy multiplies.
    """

    def __init__(self, matrix: sp.csr_array, dtype: DTypeLike, compiled: bool) -> None:
        self.rows, self.nnz, self.dtype = matrix.shape[0], matrix.nnz, np.dtype(dtype)
        self._matrix = None if compiled else matrix.astype(dtype)
        if not compiled:
            return
        indptr = matrix.indptr.astype(np.int64)
        widths = np.maximum.reduceat(np.diff(indptr), np.arange(0, self.rows, _HEIGHT))
        starts = _HEIGHT * np.r_[0, widths.cumsum()]
        index = np.uint32 if matrix.shape[1] <= 2**32 else np.uint64
        indices, data = np.zeros(starts[-1], index), np.zeros(starts[-1], dtype)
        _interleave(indptr, starts, matrix.indices.astype(index), indices)
        _interleave(indptr, starts, matrix.data.astype(dtype), data)
        self._arrays = starts.view(np.uint64), indices, data

    def times(self, block: Array, plus: Array | None = None) -> Array:
        """``matrix @ block + plus`` for row-major blocks. `block` may be of lower precision."""
        if self._matrix is not None:
            return self._matrix @ block + (0 if plus is None else plus)
        padded = aligned_empty(self.rows + -self.rows % _HEIGHT, block.shape[1], self.dtype)
        blocks = flat(block), flat(padded[:0] if plus is None else plus), flat(padded)
        count = threads.count_for(self.nnz)
        threads.run(_times, count, 4 * count, *self._arrays, *blocks, lanes_of(padded))
        return padded[: self.rows]


@kernel()
def _interleave(indptr: Array, starts: Array, by_rows: Array, sliced: Array) -> None:
    for row in range(len(indptr) - 1):
        first = starts[row // _HEIGHT] + row % _HEIGHT
        for place in range(indptr[row + 1] - indptr[row]):
            sliced[first + _HEIGHT * place] = by_rows[indptr[row] + place]


@kernel()
def _times(
    board: Array,
    first_part: int,
    parts: int,
    starts: Array,
    indices: Array,
    data: Array,
    block: Array,
    plus: Array,
    result: Array,
    lanes: tuple,
) -> None:
    slices, last = len(starts) - 1, len(plus) // len(lanes) - 1
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for turn in range(parts):
        part = (first_part + turn) % parts
        if not claim(board, part, 0):
            continue
        for number in range(slices * part // parts, slices * (part + 1) // parts):
            top, at, end = _HEIGHT * number, starts[number], starts[number + 1]
            a = b = c = d = zeros(lanes)
            if len(plus):  # rows past the edge repeat the last one
                a, b = load(plus, top, lanes), load(plus, min(top + 1, last), lanes)
                c, d = load(plus, min(top + 2, last), lanes), load(plus, min(top + 3, last), lanes)
            while at < end:
                stream(data, at + np.uint64(_AHEAD))
                stream(indices, at + np.uint64(_AHEAD))
                a = times_plus(data[at], load(block, indices[at], lanes), a)
                b = times_plus(data[at + one], load(block, indices[at + one], lanes), b)
                c = times_plus(data[at + two], load(block, indices[at + two], lanes), c)
                d = times_plus(data[at + three], load(block, indices[at + three], lanes), d)
                at += np.uint64(_HEIGHT)
            store(result, top, a)
            store(result, top + 1, b)
            store(result, top + 2, c)
            store(result, top + 3, d)
        finish(board)
    wait(board, parts)
