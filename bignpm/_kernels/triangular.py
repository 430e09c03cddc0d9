"""Solves with sparse triangular factors, for a block of columns at a time.

A solve is bound by reading the factors, so they are read once for up to eight columns.
Both substitutions stream through them in one direction, which matters more than any blocking.
Threads share the subtrees of the elimination tree, and one of them takes the rows above those.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba.extending import register_jitable

from bignpm._kernels import threads
from bignpm._kernels.compile import kernel
from bignpm._kernels.lanes import (
    aligned_empty,
    flat,
    lanes_of,
    load,
    store,
    times,
    times_plus,
    zeros,
)
from bignpm._kernels.threads import claim, finish, wait
from bignpm._util.types import Array

WIDEST = 8  # columns of a panel; wider blocks are cut up


class Triangle(NamedTuple):
    """The unit upper triangle ``I − N``, with N by rows. Rows that end alike share indices."""

    starts: Array  # of each row in `data`, and its length
    ends: Array  # of each row in `columns`
    columns: Array
    data: Array
    subtrees: Array  # the first row of each set of independent rows, and of the rows above all


class Side(NamedTuple):
    """One half ``(I − N) P S`` of a factorisation, for a permutation P and a diagonal S."""

    triangle: Triangle
    position: Array  # P moves row i to row position[i]
    inverse_scale: Array


def unit_triangle(upper: sp.csr_array) -> Triangle:
    """An upper triangle with a full diagonal, with each row divided by its diagonal entry."""
    upper.sort_indices()
    n = upper.shape[0]
    indptr = (upper.indptr - np.arange(n + 1)).astype(np.uint32)
    indices, data = np.empty(upper.nnz - n, np.uint32), np.empty(upper.nnz - n, upper.dtype)
    _divide_by_diagonal(upper.indptr, upper.indices, upper.data, indices, data)
    return Triangle(indptr, indptr[1:], indices, data, np.zeros(1, np.int64))


def solve(left: Side, inverse_pivots: Array, right: Side, block: Array) -> Array:
    """``(leftᵀ pivots right)⁻¹ block``, in the memory order of `block`."""
    block = block if block.flags.c_contiguous else np.asfortranarray(block)
    n, result = len(block), np.empty_like(block, subok=False)
    *_, data, subtrees = left.triangle
    rows = n + (len(subtrees) - 1) * (n - int(subtrees[-1]))
    strides = (block.shape[1], 1) if block.flags.c_contiguous else (1, n)
    factors = tuple(left.triangle), *left[1:], inverse_pivots, tuple(right.triangle), *right[1:]
    for first in range(0, block.shape[1], WIDEST):
        used = min(WIDEST, block.shape[1] - first)
        work = aligned_empty(rows, 1 << (used - 1).bit_length(), block.dtype)
        blocks = (each.ravel("K")[first * strides[1] :] for each in (block, result))
        arguments = *factors, *blocks, *strides, used, work, flat(work), lanes_of(work)
        count = threads.count_for(len(data) + 10 * n)
        threads.run(_solve, count, max(1, len(subtrees) - 1), *arguments)
    return result


@kernel()
def _divide_by_diagonal(
    indptr: Array, indices: Array, data: Array, new_indices: Array, new_data: Array
) -> None:
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row] + 1, indptr[row + 1]):
            new_indices[entry - row - 1] = indices[entry]
            new_data[entry - row - 1] = -data[entry] / data[indptr[row]]


@kernel()
def _solve(
    board: Array,
    first_part: int,
    parts: int,
    lower: tuple,
    row_position: Array,
    row_scale: Array,
    inverse_pivots: Array,
    upper: tuple,
    column_position: Array,
    column_scale: Array,
    source: Array,
    target: Array,
    row_stride: int,
    column_stride: int,
    used: int,
    work: Array,
    x: Array,
    lanes: tuple,
) -> None:
    # `x` is `work` as flat numbers. Past row n, each subtree sums what it adds to the top rows.
    n, subtrees, width = len(inverse_pivots), lower[4], 8 * len(lanes) // work.itemsize
    top, across, down = subtrees[-1], np.uint64(column_stride), np.uint64(row_stride)
    for step in range(5):
        for turn in range(parts):
            part = (first_part + turn) % parts
            if not claim(board, part, step):
                continue
            rows = range(np.uint64(n * part // parts), np.uint64(n * (part + 1) // parts))
            first, last = subtrees[part], subtrees[min(part + 1, len(subtrees) - 1)]
            if step == 0:
                for i in rows:
                    row, scale = np.uint32(row_position[i]), row_scale[i]
                    for j in range(np.uint64(width)):
                        work[row, j] = scale * source[i * down + j * across] if j < used else 0
            elif step == 1:
                offset = (part + 1) * (n - top)
                for i in range(top + offset, min(n + offset, len(work))):
                    for k in range(width):
                        work[i, k] = 0
                _forward(lower, first, last, top, offset, x, lanes)
            elif step == 2 and part == 0:
                for i in range(n, len(work)):
                    k = top + (i - n) % (n - top)
                    store(x, k, times_plus(1.0, load(x, i, lanes), load(x, k, lanes)))
                _forward(lower, top, n, n, top, x, lanes)
                _backward(upper, top, n, inverse_pivots, x, lanes)
            elif step == 3:
                _backward(upper, first, last, inverse_pivots, x, lanes)
            elif step == 4:
                for i in rows:
                    row, scale = np.uint32(column_position[i]), column_scale[i]
                    for j in range(np.uint64(width)):
                        if j < used:
                            target[i * down + j * across] = scale * work[row, j]
            finish(board)
        wait(board, (step + 1) * parts)


@register_jitable(_nrt=False)
def _forward(
    triangle: tuple, first: int, last: int, top: int, offset: int, x: Array, lanes: tuple
) -> None:
    """Substitute these rows. What goes to the rows from `top` on is put `offset` further."""
    # Unsigned indices spare Numba the test for a negative one, and LLVM leaves such loops alone.
    starts, ends, columns, data, _ = triangle
    one, entry = np.uint64(1), np.uint64(starts[first])
    for row in range(np.uint64(first), np.uint64(last)):
        known, stop = load(x, row, lanes), np.uint64(starts[row + one])
        name = ends[row] - (stop - entry)
        while entry < stop:
            j = columns[name] + offset * (columns[name] >= top)
            store(x, j, times_plus(data[entry], known, load(x, j, lanes)))
            entry, name = entry + one, name + one


@register_jitable(_nrt=False)
def _backward(
    triangle: tuple, first: int, last: int, inverse_pivots: Array, x: Array, lanes: tuple
) -> None:
    starts, ends, columns, data, _ = triangle
    one, row, entry = np.uint64(1), np.uint64(last), np.uint64(starts[last])
    while row > np.uint64(first):
        row -= one
        total, other = times(inverse_pivots[row], load(x, row, lanes)), zeros(lanes)
        stop, name = np.uint64(starts[row]), np.uint64(ends[row])
        while entry > stop + one:  # two sums, as each addition waits for the one before
            entry, name = entry - one - one, name - one - one
            other = times_plus(data[entry + one], load(x, columns[name + one], lanes), other)
            total = times_plus(data[entry], load(x, columns[name], lanes), total)
        if entry > stop:
            entry -= one
            total = times_plus(data[entry], load(x, columns[name - one], lanes), total)
        store(x, row, times_plus(1.0, other, total))
