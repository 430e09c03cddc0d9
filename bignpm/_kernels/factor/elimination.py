"""Sparse LDLᵀ and LDU, on a pattern that is found once for any number of matrices.

The method is left-looking and supernodal. A supernode gathers its entries, and the updates of
earlier ones, into a dense front. It takes those in a fixed order, whichever thread works on it.

A row without a stable pivot is *delayed*: it joins the front of the parent. It has had all its
updates by then, so the list of updates never changes. Only the sizes of the supernodes do, and
so they take their storage from a pool as they are finished.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._kernels import threads
from bignpm._kernels.compile import csr_arrays, kernel
from bignpm._kernels.factor.assembly import (
    Workspace,
    add_delayed,
    apply_update,
    delayed_by,
    gather,
    mirror,
    pitch_for,
    resized,
)
from bignpm._kernels.factor.front import (
    DEPTH,
    PITCH,
    ROWS,
    SINGULAR,
    Front,
    Pivots,
    eliminate_candidates,
)
from bignpm._kernels.factor.symbolic import Pattern
from bignpm._kernels.factor.triangular import InversePivots, Triangle, row_end
from bignpm._kernels.lanes import aligned_empty, tile_lanes
from bignpm._kernels.pipeline import inlined
from bignpm._kernels.threads import claim, fetch_add, finish_part, wait_for_part
from bignpm._run.phases import in_background
from bignpm._util.types import Array

_ENTRIES, _INDICES, _THREADS, _FAILURE = 0, 1, 2, 3  # the counters that the threads share
_NO_PIVOT, _NO_ROOM, _OTHER_PATTERN, _CANCELLED = 1, 2, 3, 4
_DELAYED = 400  # rows that a front may take from its children, times the room
_LINE = 8  # integers of a cache line, which no two threads should write to


class Factorisation(NamedTuple):
    """``(I − M)ᵀ D (I − N)``. For a symmetric matrix, M is N."""

    lower: Triangle  # M
    pivots: Pivots
    upper: Triangle  # N
    stored: int  # the entries of N


class NoRoomError(MemoryError):
    """Delayed pivots have filled the storage that was set aside for them."""


class PatternError(np.linalg.LinAlgError):
    """The matrix has an entry for which the pattern has no place."""


def eliminate(
    pattern: Pattern, sides: list[sp.csr_array], scales: Array, threshold: float, room: float
) -> Factorisation:
    """Factor a symmetric matrix, or any other if its transpose is the second of the `sides`.

    `scales` are those of the diagonal entries, and `front` explains the `threshold`. The factors
    may take `room` times the storage that they need without delays; what is not used is never
    touched. LinAlgError says that no pivot was left.
    """
    n, dtype, lanes = len(scales), sides[0].dtype, tile_lanes(sides[0].dtype)
    size, parts = int(room * pattern.entries[-1]) + n, len(pattern.parts) - 1
    data = np.empty((len(sides), size + 2 * len(lanes)), dtype)  # a load may pass a row's end
    columns = np.empty(int(room * (len(pattern.tails) + n)), np.uint32)
    table, counters = np.empty((len(pattern.supernodes) - 1, 4), np.int64), np.zeros(4, np.int64)
    pivots = Pivots(np.zeros(n, dtype), np.zeros((len(sides), n), dtype), np.zeros(n, np.int8))
    matrices, count = (csr_arrays(sides[0]), csr_arrays(sides[-1])), threads.count_for(size)
    given = pattern, matrices, 1 / scales[pattern.order], threshold
    work = *_storage(pattern, len(sides), dtype, room, count), (table, columns, data, pivots)
    job = functools.partial(threads.run, _eliminate, count, parts, *given, *work, counters, lanes)
    in_background(job, n, cancel=lambda: counters[_FAILURE:].fill(_CANCELLED))
    if counters[_FAILURE] == _NO_ROOM:
        raise NoRoomError
    if counters[_FAILURE] == _OTHER_PATTERN:
        raise PatternError
    if counters[_FAILURE]:
        raise np.linalg.LinAlgError("a pivot is zero")
    top = int(pattern.supernodes[pattern.subtrees[-1]])
    upper, lower = (Triangle(table, columns, data[k], pattern.subtrees, top) for k in (0, -1))
    return Factorisation(lower, pivots, upper, int(counters[_ENTRIES]))


def inverse_pivots(pivots: Pivots, triangle: Triangle) -> InversePivots:
    """D⁻¹ in the form that a solve takes."""
    diagonal, couplings, partners = pivots
    inverse = InversePivots.of_diagonal(np.where(partners, 1, diagonal))
    if not partners.any():
        return inverse
    _, heads, rows, _ = triangle.table.T
    nodes = np.arange(len(rows)).repeat(rows)
    places = np.arange(len(nodes)) + (heads - rows.cumsum() + rows)[nodes]
    leads = partners[triangle.columns[places]] == 1
    first, second = (triangle.columns[places[leads] + k] for k in (0, 1))
    b, c = couplings[0, first], couplings[0, second]
    a, d = diagonal[first] / b, diagonal[second] / c
    blocks = np.array([[-d / b, 1 / c], [1 / b, -a / c]]) / (1 - a * d)
    pairs = np.column_stack([first, second, nodes[leads]])
    return InversePivots(inverse.diagonal, pairs, blocks.transpose(2, 0, 1).copy())


def _storage(pattern: Pattern, sides: int, dtype: np.dtype, room: float, count: int) -> tuple:
    """The largest `Front` and a `Workspace`, with a first axis for so many threads."""
    n, heights, width = len(pattern.order), np.diff(pattern.supernodes), len(tile_lanes(dtype))
    delayed = min(n, int(room * _DELAYED))
    span = int((heights + np.diff(pattern.heads)).max()) + delayed
    rows, pitch = int(heights.max()) + delayed, pitch_for(span, width)
    entries = aligned_empty(count * sides, (rows + 2) * pitch, dtype)  # a spare row takes waste
    names, places = np.empty((2, count, span), np.uint32)
    front = entries.reshape(count, sides, -1), pitch, rows, span, names
    applied, starts, free = (np.empty((count, size), np.int64) for size in (rows, DEPTH, _LINE))
    multipliers, strip, sums = (
        aligned_empty(count, size, dtype) for size in (DEPTH * PITCH, DEPTH * width, ROWS * width)
    )
    return (
        Front(*front, np.empty((count, span)), applied),
        Workspace(np.zeros((count, n), np.uint32), places, starts, multipliers, strip, sums, free),
    )


@kernel()
def _eliminate(
    board: Array,
    _: int,
    n_parts: int,
    pattern: Pattern,
    matrices: tuple,
    weights: Array,
    threshold: float,
    fronts: Front,
    workspaces: Workspace,
    factors: tuple,
    counters: Array,
    lanes: tuple,
) -> None:
    k, width = fetch_add(counters, _THREADS, 1), 8 * len(lanes) // fronts.entries.itemsize
    front = Front(fronts[0][k], 0, 0, 0, fronts[4][k], fronts[5][k], fronts[6][k])
    a, b, c, d, e, f, g = workspaces
    work = Workspace(a[k], b[k], c[k], d[k], e[k], f[k], g[k])
    for part in range(n_parts):  # in order, so that no thread waits for a part that is not begun
        if not claim(board, part, 0):
            continue
        node, last = pattern.parts[part], pattern.parts[part + 1]
        for j in range(4):
            work.free[j] = 0
        while node < last and not counters[_FAILURE]:
            rows = pattern.supernodes[node + 1] - pattern.supernodes[node]
            front = resized(
                front, rows, rows + pattern.heads[node + 1] - pattern.heads[node], width
            )
            if not gather(front, work, pattern, node, matrices, weights):
                counters[_FAILURE] = _OTHER_PATTERN
            earlier, delayed = 0, 0
            for j in range(pattern.first_updates[node], pattern.first_updates[node + 1]):
                source, length = np.int64(pattern.updates[j, 0]), np.int64(pattern.updates[j, 1])
                if source < pattern.parts[part]:
                    while pattern.parts[earlier + 1] <= source:
                        earlier += 1
                    wait_for_part(board, earlier, 1)
                    if counters[_FAILURE]:
                        break
                delayed += delayed_by(pattern, factors[0], source, length)
                apply_update(
                    front, work, factors, source, length, np.int64(pattern.updates[j, 2]), lanes
                )
            if rows + delayed > fronts.rows:
                counters[_FAILURE] = _NO_ROOM
            if counters[_FAILURE]:
                break
            mirror(front)
            if delayed:
                larger = resized(front, rows + delayed, front.columns + delayed, width)
                add_delayed(front, larger, work, pattern, node, factors, weights)
                front = larger
            done = eliminate_candidates(front, factors[3], threshold, work.multipliers, lanes)
            if done == SINGULAR or done < front.rows == front.columns:
                counters[_FAILURE] = _NO_PIVOT
            elif not _store(front, done, pattern, node, last, factors, work.free, counters, width):
                counters[_FAILURE] = _NO_ROOM
            node += 1
        finish_part(board, part)
    for part in range(n_parts):
        wait_for_part(board, part, 1)


@inlined
def _store(
    front: Front,
    done: int,
    pattern: Pattern,
    node: int,
    last: int,
    factors: tuple,
    free: Array,
    counters: Array,
    width: int,
) -> bool:
    """Move all rows of a front into the factors, unless those are full.

    The supernodes of a part, up to `last`, reserve their storage together. So they lie in the
    order in which a solve reads them.
    """
    (table, columns, data, pivots), span, following = factors, front.columns, node + 1
    later = pattern.entries[last] - pattern.entries[following]
    offset = _reserve(free, counters, _ENTRIES, row_end(0, span, front.rows - 1), later)
    later = pattern.heads[last] - pattern.heads[following]
    later += pattern.supernodes[last] - pattern.supernodes[following]
    head = _reserve(free, counters, _INDICES, span, later)
    if free[2 * _ENTRIES] > data.shape[1] - 2 * width or free[2 * _INDICES] > len(columns):
        return False
    table[node, 0], table[node, 1], table[node, 2], table[node, 3] = offset, head, done, span
    for j in range(np.uint64(span)):
        columns[np.uint64(head) + j] = front.names[j]
    for i in range(front.rows):
        if i >= done:
            pivots.diagonal[front.names[i]] = front.entries[0, i * front.pitch + i]
        for side in range(len(data)):
            row = front.entries[side, i * front.pitch + i + 1 :]
            into = data[side, row_end(offset, span, i - 1) :]
            for j in range(np.uint64(span - i - 1)):
                into[j] = row[j]
    return True


@inlined
def _reserve(free: Array, counters: Array, pool: int, needed: int, later: int) -> int:
    """The start of so much storage. A new stretch of the pool has room for what comes `later`."""
    if free[2 * pool] + needed > free[2 * pool + 1]:
        free[2 * pool] = fetch_add(counters, pool, needed + later)
        free[2 * pool + 1] = free[2 * pool] + needed + later
    free[2 * pool] += needed
    return free[2 * pool] - needed
