"""Solves with sparse triangular factors, for a block of columns at a time.

A solve is bound by reading the factors, so they are read once for up to eight columns. Both
substitutions stream through them in one direction, and take the rows of a supernode four at a time.
Threads share the subtrees of the elimination tree, and one of them takes the rows above those.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from bignpm._kernels import threads
from bignpm._kernels.compile import kernel, read_only
from bignpm._kernels.lanes import (
    aligned_empty,
    flat,
    lanes_of,
    load,
    store,
    stream,
    times,
    times_plus,
    zeros,
)
from bignpm._kernels.pipeline import helper
from bignpm._kernels.threads import claim, finish, wait
from bignpm._util.types import Array

WIDEST = 8  # columns of a panel; wider blocks are cut up
_NARROWEST = 32  # bytes in a row of a panel: each width must be compiled, and less saves little
_AHEAD = 256  # entries beyond the next four rows, which are fetched while these four are used


class Triangle(NamedTuple):
    """The matrix ``I − N``, which is a unit triangle in the order of its pivots, by supernodes.

    A supernode's columns begin with those of its pivots, and each of its rows holds the columns
    after its own. `table` gives its starts in `data` and in `columns`, its pivots and its columns.
    """

    table: Array
    columns: Array
    data: Array
    subtrees: Array  # the first supernode of each independent set, and of those above all
    top: int  # the first of the states that several of those sets may hold


class InversePivots(NamedTuple):
    """The inverse of a block diagonal D: a diagonal, times 2 × 2 blocks on some pairs of states."""

    diagonal: Array
    pairs: Array  # for each block, its two states and its supernode
    blocks: Array

    @classmethod
    def of_diagonal(cls, pivots: Array) -> Self:
        return cls(1 / pivots, np.zeros((0, 3), np.int64), np.zeros((0, 2, 2), pivots.dtype))

    def transposed(self) -> Self:
        return self._replace(blocks=self.blocks.transpose(0, 2, 1).copy())


class Side(NamedTuple):
    """One half ``(I − N) P S`` of a factorisation, for a permutation P and a diagonal S."""

    triangle: Triangle
    position: Array  # P moves row i to row position[i]
    inverse_scale: Array


def unit_triangle(upper: sp.csr_array) -> Triangle:
    """An upper triangle with a full diagonal, with each row divided by its diagonal entry."""
    upper.sort_indices()
    n = upper.shape[0]
    table = np.ones((n, 4), np.int64)
    table[:, 1], table[:, 3] = upper.indptr[:-1], np.diff(upper.indptr)
    table[:, 0], data = table[:, 1] - np.arange(n), np.empty(upper.nnz - n, upper.dtype)
    _divide_by_diagonal(upper.indptr, upper.data, data)
    return Triangle(table, upper.indices.astype(np.uint32), data, np.zeros(1, np.int64), 0)


def solve(left: Side, pivots: InversePivots, right: Side, block: Array, panel: int) -> Array:
    """``(leftᵀ D right)⁻¹ block``, in the memory order of `block`, by panels of that width."""
    block = block if block.flags.c_contiguous else np.asfortranarray(block)
    n, result = len(block), np.empty_like(block, subok=False)
    *_, data, subtrees, top = left.triangle
    rows = n + (len(subtrees) - 1) * (n - top)
    strides = (block.shape[1], 1) if block.flags.c_contiguous else (1, n)
    for first in range(0, block.shape[1], panel):
        used = min(panel, block.shape[1] - first)
        width = max(_NARROWEST // block.itemsize, 1 << (used - 1).bit_length())
        work = aligned_empty(rows, width, block.dtype)
        blocks = (each.ravel("K")[first * strides[1] :] for each in (read_only(block), result))
        arguments = *left, pivots, *right, *blocks, *strides, used, work, flat(work), lanes_of(work)
        count = threads.count_for(len(data) + 10 * n)
        threads.run(_solve, count, max(1, len(subtrees) - 1), *arguments)
    return result


@helper
def row_end(offset: int, columns: int, row: int) -> int:
    """Where a row ends in `data`, for a supernode that starts at `offset`."""
    return offset + (row + 1) * columns - ((row + 1) * (row + 2) >> 1)


@kernel()
def _divide_by_diagonal(indptr: Array, data: Array, new_data: Array) -> None:
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row] + 1, indptr[row + 1]):
            new_data[entry - row - 1] = -data[entry] / data[indptr[row]]


@kernel()
def _solve(
    board: Array,
    first_part: int,
    parts: int,
    lower: Triangle,
    row_position: Array,
    row_scale: Array,
    pivots: InversePivots,
    upper: Triangle,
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
    n, subtrees, width = len(row_scale), lower.subtrees, 8 * len(lanes) // work.itemsize
    top, across, down = lower.top, np.uint64(column_stride), np.uint64(row_stride)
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
                _forward(lower, subtrees[-1], len(lower.table), n, top, x, lanes)
                _backward(upper, subtrees[-1], len(lower.table), pivots, x, lanes)
            elif step == 3:
                _backward(upper, first, last, pivots, x, lanes)
            elif step == 4:
                for i in rows:
                    row, scale = np.uint32(column_position[i]), column_scale[i]
                    for j in range(np.uint64(width)):
                        if j < used:
                            target[i * down + j * across] = scale * work[row, j]
            finish(board)
        wait(board, (step + 1) * parts)


@helper
def _forward(
    triangle: Triangle, first: int, last: int, top: int, offset: int, x: Array, lanes: tuple
) -> None:
    """Substitute these supernodes. What goes to states from `top` on is put `offset` further."""
    # Unsigned indices spare Numba the test for a negative one, and LLVM leaves such loops alone.
    table, columns, data, _, _ = triangle
    for node in range(np.uint64(first), np.uint64(last)):
        start, rows, span, i = table[node, 0], table[node, 2], table[node, 3], 0
        names = columns[table[node, 1] :]
        while i < rows:
            a, x0 = row_end(start, span, i) - span, load(x, names[i], lanes)
            if i + 3 > rows:
                for j in range(i + 1, span):
                    at = names[np.uint64(j)] + offset * (names[np.uint64(j)] >= top)
                    store(x, at, times_plus(data[np.uint64(a + j)], x0, load(x, at, lanes)))
                i += 1
                continue
            b, c = a + span - i - 2, a + 2 * (span - i) - 5
            x1 = times_plus(data[a + i + 1], x0, load(x, names[i + 1], lanes))
            x2 = times_plus(data[a + i + 2], x0, load(x, names[i + 2], lanes))
            x2 = times_plus(data[b + i + 2], x1, x2)
            store(x, names[i + 1], x1)
            store(x, names[i + 2], x2)
            d, x3, i = c, zeros(lanes), i + 3
            if i < rows:
                x3 = times_plus(data[a + i], x0, load(x, names[i], lanes))
                x3 = times_plus(data[c + i], x2, times_plus(data[b + i], x1, x3))
                store(x, names[i], x3)
                d, i = c + span - i - 1, i + 1
            ahead = d + span + _AHEAD - 4 * i
            for j in range(i, span):
                stream(data, ahead + 4 * j)
                at = names[np.uint64(j)] + offset * (names[np.uint64(j)] >= top)
                total = times_plus(data[np.uint64(a + j)], x0, load(x, at, lanes))
                total = times_plus(data[np.uint64(b + j)], x1, total)
                total = times_plus(data[np.uint64(c + j)], x2, total)
                store(x, at, times_plus(data[np.uint64(d + j)], x3, total))


@helper
def _backward(
    triangle: Triangle, first: int, last: int, pivots: InversePivots, x: Array, lanes: tuple
) -> None:
    (table, columns, data, _, _), (inverses, pairs, blocks) = triangle, pivots
    for k in range(len(pairs)):
        if first <= pairs[k, 2] < last:
            u, v = load(x, pairs[k, 0], lanes), load(x, pairs[k, 1], lanes)
            store(x, pairs[k, 0], times_plus(blocks[k, 0, 0], u, times(blocks[k, 0, 1], v)))
            store(x, pairs[k, 1], times_plus(blocks[k, 1, 0], u, times(blocks[k, 1, 1], v)))
    for later in range(last - first):
        node = np.uint64(last - 1 - later)
        start, i, span = table[node, 0], table[node, 2] - 1, table[node, 3]
        names = columns[table[node, 1] :]
        while i >= 0:
            a, t0 = row_end(start, span, i) - span, zeros(lanes)
            t1 = t2 = t3 = t0
            if i < 2:
                j = span - 1
                while j > i + 1:  # two sums, as each addition waits for the one before
                    t0 = times_plus(data[np.uint64(a + j)], load(x, names[np.uint64(j)], lanes), t0)
                    j -= 1
                    t1 = times_plus(data[np.uint64(a + j)], load(x, names[np.uint64(j)], lanes), t1)
                    j -= 1
                if j > i:
                    t0 = times_plus(data[np.uint64(a + j)], load(x, names[np.uint64(j)], lanes), t0)
                _finish_row(x, names[np.uint64(i)], inverses, times_plus(1.0, t1, t0), lanes)
                i -= 1
                continue
            b, c = a - span + i + 1, a - 2 * (span - i) + 1
            d = c - span + i - 1 if i > 2 else c
            ahead = d + i - _AHEAD - 4 * span
            for j in range(span - 1, i, -1):
                stream(data, ahead + 4 * j)
                known = load(x, names[np.uint64(j)], lanes)
                t0 = times_plus(data[np.uint64(a + j)], known, t0)
                t1 = times_plus(data[np.uint64(b + j)], known, t1)
                t2 = times_plus(data[np.uint64(c + j)], known, t2)
                t3 = times_plus(data[np.uint64(d + j)], known, t3)
            x0 = _finish_row(x, names[i], inverses, t0, lanes)
            x1 = _finish_row(x, names[i - 1], inverses, times_plus(data[b + i], x0, t1), lanes)
            t2 = times_plus(data[c + i - 1], x1, times_plus(data[c + i], x0, t2))
            x2 = _finish_row(x, names[i - 2], inverses, t2, lanes)
            if i > 2:
                t3 = times_plus(data[d + i - 1], x1, times_plus(data[d + i], x0, t3))
                _finish_row(x, names[i - 3], inverses, times_plus(data[d + i - 2], x2, t3), lanes)
            i -= 4


@helper
def _finish_row(x: Array, state: int, inverses: Array, total: Any, lanes: tuple) -> Any:
    solution = times_plus(inverses[state], load(x, state, lanes), total)
    store(x, state, solution)
    return solution
