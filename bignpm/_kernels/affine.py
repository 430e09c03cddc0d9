"""The product of a rectangular sparse matrix with a narrow block, added to another block."""

import numpy as np
import scipy.sparse as sp

from bignpm._kernels import threads
from bignpm._kernels.compile import JIT, kernel
from bignpm._kernels.lanes import aligned_empty, flat, lanes_of, load, store, times_plus, zeros
from bignpm._kernels.threads import claim, finish, wait
from bignpm._util.types import Array


def affine(base: Array | None, sign: float, matrix: sp.csr_array, block: Array) -> Array:
    """``base + sign * matrix @ block`` for row-major blocks of the matrix's type. None is zero."""
    if not JIT:
        return sign * (matrix @ block) + (0 if base is None else base)
    result = aligned_empty(matrix.shape[0], block.shape[1], block.dtype)
    indptr, indices = (v.view(f"u{v.itemsize}") for v in (matrix.indptr, matrix.indices))
    blocks = flat(block[:0] if base is None else base), flat(block), flat(result), lanes_of(block)
    count = threads.count_for(matrix.nnz)
    threads.run(_affine, count, 4 * count, sign, indptr, indices, matrix.data, *blocks)
    return result


@kernel()
def _affine(
    board: Array,
    first_part: int,
    parts: int,
    sign: float,
    indptr: Array,
    indices: Array,
    data: Array,
    base: Array,
    block: Array,
    result: Array,
    lanes: tuple,
) -> None:
    rows = len(indptr) - 1
    for turn in range(parts):
        part = (first_part + turn) % parts
        if not claim(board, part, 0):
            continue
        for row in range(rows * part // parts, rows * (part + 1) // parts):
            total = zeros(lanes)
            entry, end = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
            while entry < end:
                total = times_plus(data[entry], load(block, indices[entry], lanes), total)
                entry += np.uint64(1)
            before = load(base, row, lanes) if len(base) else zeros(lanes)
            store(result, row, times_plus(sign, total, before))
        finish(board)
    wait(board, parts)
