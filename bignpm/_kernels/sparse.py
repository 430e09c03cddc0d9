"""The sparse × block product, fused with a polynomial's three-term recurrence."""

from typing import Any

import numpy as np
import scipy.sparse

from bignpm._kernels import tall, threads
from bignpm._kernels.compile import kernel, read_only, repays_compiling
from bignpm._kernels.lanes import (
    aligned_empty,
    flat,
    lanes_of,
    load,
    prefetch,
    store,
    stream,
    times,
    times_plus,
)
from bignpm._kernels.schedule import Schedule, schedule_for
from bignpm._kernels.threads import claim, finish_part, wait_for_part
from bignpm._util.types import Array

_WIDEST = 8  # columns of a panel; wider blocks are cut up
_LOOKAHEAD = 96  # entries that pass while a row arrives from memory
_WORK_FOR_A_CALL = 4e8  # multiply-adds between two chances for Python to see Ctrl-C


def polynomial(
    matrix: Any, steps: Array, block: Array, fill_halo: Any = None, schedule: Schedule | None = None
) -> Array:
    """Run ``X[j+1] = a (A X[j] + b X[j]) + c X[j-1]`` for each row ``(a, b, c)`` of `steps`.

    `matrix` is a checked CSR array of the block's type. It may have more columns than rows;
    `fill_halo` then completes the further rows of a panel before each step. The result has
    the memory order of `block`.
    """
    rows, columns = matrix.shape
    if not (fill_halo or repays_compiling(rows)):
        return _by_scipy(matrix, steps, block)
    steps = np.array(steps, matrix.dtype, order="C")
    schedule = schedule or schedule_for(matrix)
    direct = block.flags.c_contiguous and block.shape[1] in (1, 2, 4, _WIDEST)
    result = np.empty_like(block[: 0 if direct else rows], subok=False)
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
            _advance(matrix, schedule, batch, current, previous)
            if len(batch) % 2:
                current, previous = previous, current
        if direct:
            return current[:rows]
        tall.copy(current[:rows], result[:, first : first + used])
    return result


def _by_scipy(matrix: scipy.sparse.csr_array, steps: Array, block: Array) -> Array:
    previous = current = np.ascontiguousarray(block)
    with np.errstate(over="ignore", invalid="ignore"):  # reported where the block is used
        for step in steps.tolist():
            previous, current = current, _step(matrix, step, current, previous)
    return current if block.flags.c_contiguous else np.asfortranarray(current)


def _step(matrix: scipy.sparse.csr_array, step: Any, x: Array, older: Array) -> Array:
    (a, b, c), new = step, matrix @ x
    if b:
        new += b * x[: len(new)]
    if a != 1:
        new *= a
    if c:
        new += c * older[: len(new)]
    return new


def _advance(
    matrix: scipy.sparse.csr_array,
    schedule: Schedule,
    steps: Array,
    current: Array,
    previous: Array,
) -> None:
    """Each step overwrites the older of two panels, which then swap roles."""
    rows = matrix.shape[0]
    if not repays_compiling(rows):
        with np.errstate(over="ignore", invalid="ignore"):
            for step in steps:
                previous[:rows] = _step(matrix, step, current, previous)
                current, previous = previous, current
        return
    bounds, bandwidth, fused_steps, scattered = schedule
    count = threads.count_for((matrix.nnz + rows) * len(steps))
    indptr, indices = (read_only(v.view(f"u{v.itemsize}")) for v in (matrix.indptr, matrix.indices))
    order = bounds, bandwidth, min(fused_steps, len(steps)), (0,) * scattered
    panels = flat(current), flat(previous), lanes_of(current)
    arguments = *order, indptr, indices, read_only(matrix.data), steps, *panels
    threads.run(_recurrence, count, len(bounds) - 1, *arguments)


@kernel()
def _recurrence(
    board: Array,
    first_part: int,
    parts: int,
    bounds: Array,
    bandwidth: int,
    fused_steps: int,
    scattered: tuple,
    indptr: Array,
    indices: Array,
    data: Array,
    steps: Array,
    even: Array,
    odd: Array,
    lanes: tuple,
) -> None:
    # `scattered` is a flag in the length of a tuple, so that the compiler decides it.
    # Unsigned indices spare Numba the test for a negative one.
    one, two, three, last = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(len(indices))
    lookahead = np.uint64(_LOOKAHEAD)
    lag = bandwidth + 1  # parts by which a step trails the one before
    for first_step in range(0, len(steps), fused_steps):
        for front in range(parts + lag * (fused_steps - 1)):
            for step in range(first_step, min(first_step + fused_steps, len(steps))):
                turn = front - lag * (step - first_step)
                part = turn if fused_steps > 1 else (first_part + turn) % parts
                if not (0 <= turn < parts and claim(board, part, step)):
                    continue
                for neighbour in range(max(0, part - bandwidth), min(parts, part + lag)):
                    wait_for_part(board, neighbour, step)
                source, target = (odd, even) if step % 2 else (even, odd)
                a, b, c = steps[step, 0], steps[step, 1], steps[step, 2]
                row, last_row = bounds[part], bounds[part + 1]
                i = np.uint64(indptr[row])
                while row < last_row:
                    end = np.uint64(indptr[row + one])
                    fetches = len(scattered) > 0 and end + lookahead < last
                    total = times(b, load(source, row, lanes))
                    while i + three < end:  # rows are short, and LLVM's own unrolling is slower
                        if fetches:
                            stream(data, i + three * lookahead)
                            stream(indices, i + (three + two) * lookahead)
                            for j in (i, i + one, i + two, i + three):
                                prefetch(source, indices[j + lookahead], lanes)
                        for j in (i, i + one, i + two, i + three):
                            total = times_plus(data[j], load(source, indices[j], lanes), total)
                        i += two + two
                    if i + one < end:
                        if fetches:
                            for j in (i, i + one):
                                prefetch(source, indices[j + lookahead], lanes)
                        for j in (i, i + one):
                            total = times_plus(data[j], load(source, indices[j], lanes), total)
                        i += two
                    if i < end:
                        total = times_plus(data[i], load(source, indices[i], lanes), total)
                        i += one
                    total = times(a, total)
                    if c != 0:
                        total = times_plus(c, load(target, row, lanes), total)
                    store(target, row, total)
                    row += one
                finish_part(board, part)
    for part in range(parts):
        wait_for_part(board, part, len(steps))
