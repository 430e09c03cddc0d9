"""The sparse × block product, fused with a polynomial's three-term recurrence."""

from typing import Any

import numpy as np
import scipy.sparse

from bignpm._kernels import tall, threads
from bignpm._kernels.compile import JIT, kernel
from bignpm._kernels.lanes import aligned_empty, flat, lanes_of, load, store, times, times_plus
from bignpm._kernels.threads import claim, finish, wait
from bignpm._types import Array

_WIDEST = 8  # columns of a panel; wider blocks are cut up
_WORK_FOR_A_CALL = 4e8  # multiply-adds between two chances for Python to see Ctrl-C
_ENTRIES_FOR_A_PART = 10_000


def polynomial(matrix: Any, steps: Array, block: Array, fill_halo: Any = None) -> Array:
    """Run ``X[j+1] = a (A X[j] + b X[j]) + c X[j-1]`` for each row ``(a, b, c)`` of `steps`.

    `matrix` is a checked CSR array of the block's type. It may have more columns than rows;
    `fill_halo` then completes the further rows of a panel before each step. The result has
    the memory order of `block`.
    """
    rows, columns = matrix.shape
    steps = np.ascontiguousarray(steps, matrix.dtype)
    result = np.empty_like(block, subok=False)
    for first in range(0, block.shape[1], _WIDEST):
        part = block[:, first : first + _WIDEST]
        used = part.shape[1]
        width = 1 << (used - 1).bit_length()
        current, previous = (aligned_empty(columns, width, matrix.dtype) for _ in range(2))
        tall.copy(part, current[:rows])
        stride = 1 if fill_halo else max(1, int(_WORK_FOR_A_CALL / (width * matrix.nnz + 1)))
        for step in range(0, len(steps), stride):
            if fill_halo:
                fill_halo(current)
            batch = steps[step : step + stride]
            _advance(matrix, batch, current, previous)
            if len(batch) % 2:
                current, previous = previous, current
        if used == width == block.shape[1] and block.flags.c_contiguous:
            return current[:rows]
        tall.copy(current[:rows], result[:, first : first + used])
    return result


def _advance(matrix: scipy.sparse.csr_array, steps: Array, current: Array, previous: Array) -> None:
    """Each step overwrites the older of two panels, which then swap roles."""
    rows = matrix.shape[0]
    if not JIT:
        for a, b, c in steps:
            older = c * previous[:rows] if c else 0
            previous[:rows] = a * (matrix @ current + b * current[:rows]) + older
            current, previous = previous, current
        return
    entries = matrix.nnz + rows
    count = threads.count_for(entries * len(steps))
    parts = max(1, min(4 * count, entries // _ENTRIES_FOR_A_PART))
    indptr, indices = (v.view(f"u{v.itemsize}") for v in (matrix.indptr, matrix.indices))
    shares = (np.arange(parts + 1) * matrix.nnz // parts).astype(indptr.dtype)
    bounds = indptr.searchsorted(shares).astype(np.uint64)
    bounds[-1] = rows
    panels = flat(current), flat(previous), lanes_of(current)
    threads.run(_recurrence, count, parts, bounds, indptr, indices, matrix.data, steps, *panels)


@kernel()
def _recurrence(
    board: Array,
    first_part: int,
    parts: int,
    bounds: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    steps: Array,
    current: Array,
    previous: Array,
    lanes: tuple,
) -> None:
    one = np.uint64(1)  # unsigned indices spare Numba the test for a negative one
    for step in range(len(steps)):
        a, b, c = steps[step, 0], steps[step, 1], steps[step, 2]
        for turn in range(parts):
            part = (first_part + turn) % parts
            if not claim(board, part, step):
                continue
            row, last_row = bounds[part], bounds[part + 1]
            entry = np.uint64(indptr[row])
            while row < last_row:
                total = times(b, load(current, row, lanes))
                end = np.uint64(indptr[row + one])
                while entry < end:
                    total = times_plus(data[entry], load(current, indices[entry], lanes), total)
                    entry += one
                total = times(a, total)
                if c != 0:
                    total = times_plus(c, load(previous, row, lanes), total)
                store(previous, row, total)
                row += one
            finish(board)
        wait(board, (step + 1) * parts)
        current, previous = previous, current
