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
from bignpm._kernels.compile import csr_arrays, helper, inlined, kernel
from bignpm._kernels.factor.front import (
    DEPTH,
    PITCH,
    ROWS,
    SINGULAR,
    Front,
    Pivots,
    add_at,
    eliminate_candidates,
    tile,
)
from bignpm._kernels.factor.triangular import InversePivots, Triangle, row_end
from bignpm._kernels.lanes import aligned_empty, load_at, prefetch_at, store_at, tile_lanes
from bignpm._kernels.threads import claim, fetch_add, finish_part, wait_for_part
from bignpm._run.phases import in_background
from bignpm._util.types import Array

_ENTRIES, _INDICES, _THREADS, _FAILURE = 0, 1, 2, 3  # the counters that the threads share
_NO_PIVOT, _NO_ROOM, _OTHER_PATTERN, _CANCELLED = 1, 2, 3, 4
_DELAYED = 400  # rows that a front may take from its children, times the room
_LINE = 8  # integers of a cache line, which no two threads should write to


class Pattern(NamedTuple):
    """The sparsity pattern of U, and of Lᵀ, if no pivot is delayed. States are named by place."""

    order: Array
    position: Array
    supernodes: Array  # the first row of each, and n
    heads: Array  # of each supernode in `tails`, and the end
    tails: Array  # the columns beyond the supernode's own, ascending
    first_updates: Array
    updates: Array  # see `list_updates`
    parts: Array  # the first supernode of each piece of work, and their number
    subtrees: Array  # as in a `Triangle`
    entries: Array  # of the supernodes before each, and of all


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


class _Workspace(NamedTuple):
    """What one thread needs to update a front."""

    place: Array  # of each state among the columns of the front
    places: Array  # the same for the columns of an update
    starts: Array  # of the rows of an update in the factors
    multipliers: Array
    strip: Array  # as many columns of those rows as a tile has, side by side
    sums: Array  # of a tile
    free: Array  # the start and end of what is in hand of the pool of entries, and of indices


def _storage(pattern: Pattern, sides: int, dtype: np.dtype, room: float, count: int) -> tuple:
    """The largest `Front` and a `_Workspace`, with a first axis for so many threads."""
    n, heights, width = len(pattern.order), np.diff(pattern.supernodes), len(tile_lanes(dtype))
    delayed = min(n, int(room * _DELAYED))
    span = int((heights + np.diff(pattern.heads)).max()) + delayed
    rows, pitch = int(heights.max()) + delayed, _pitch(span, width)
    entries = aligned_empty(count * sides, (rows + 2) * pitch, dtype)  # a spare row takes waste
    names, places = np.empty((2, count, span), np.uint32)
    front = entries.reshape(count, sides, -1), pitch, rows, span, names
    applied, starts, free = (np.empty((count, size), np.int64) for size in (rows, DEPTH, _LINE))
    multipliers, strip, sums = (
        aligned_empty(count, size, dtype) for size in (DEPTH * PITCH, DEPTH * width, ROWS * width)
    )
    return (
        Front(*front, np.empty((count, span)), applied),
        _Workspace(np.zeros((count, n), np.uint32), places, starts, multipliers, strip, sums, free),
    )


@kernel(allocates=False)
def _eliminate(
    board: Array,
    _: int,
    n_parts: int,
    pattern: Pattern,
    matrices: tuple,
    weights: Array,
    threshold: float,
    fronts: Front,
    workspaces: _Workspace,
    factors: tuple,
    counters: Array,
    lanes: tuple,
) -> None:
    k, width = fetch_add(counters, _THREADS, 1), 8 * len(lanes) // fronts.entries.itemsize
    front = Front(fronts[0][k], 0, 0, 0, fronts[4][k], fronts[5][k], fronts[6][k])
    a, b, c, d, e, f, g = workspaces
    work = _Workspace(a[k], b[k], c[k], d[k], e[k], f[k], g[k])
    for part in range(n_parts):  # in order, so that no thread waits for a part that is not begun
        if not claim(board, part, 0):
            continue
        node, last = pattern.parts[part], pattern.parts[part + 1]
        for j in range(4):
            work.free[j] = 0
        while node < last and not counters[_FAILURE]:
            rows = pattern.supernodes[node + 1] - pattern.supernodes[node]
            front = _sized(front, rows, rows + pattern.heads[node + 1] - pattern.heads[node], width)
            if not _gather(front, work, pattern, node, matrices, weights):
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
                delayed += _delayed_by(pattern, factors[0], source, length)
                _update(
                    front, work, factors, source, length, np.int64(pattern.updates[j, 2]), lanes
                )
            if rows + delayed > fronts.rows:
                counters[_FAILURE] = _NO_ROOM
            if counters[_FAILURE]:
                break
            _mirror(front)
            if delayed:
                larger = _sized(front, rows + delayed, front.columns + delayed, width)
                _add_delayed(front, larger, work, pattern, node, factors, weights)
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


@helper
def _pitch(columns: int, width: int) -> int:
    """An odd multiple of 8, so that the rows of a front fall into different sets of the cache."""
    return ((columns + width + 7) // 8 | 1) * 8


@inlined
def _sized(front: Front, rows: int, columns: int, width: int) -> Front:
    """Another front in the same storage."""
    pitch = _pitch(columns, width)
    return Front(front.entries, pitch, rows, columns, front.names, front.weights, front.applied)


@inlined
def _gather(
    front: Front,
    work: _Workspace,
    pattern: Pattern,
    node: int,
    matrices: tuple,
    weights: Array,
) -> bool:
    """Fill a front with the matrix's entries from the diagonal on. False if one has no place."""
    top, head, names, place = pattern.supernodes[node], pattern.heads[node], front.names, work.place
    for j in range(front.columns):
        name = np.uint64(top + j if j < front.rows else pattern.tails[head + j - front.rows])
        names[j], front.weights[j], place[name] = name, weights[name], j
    for side in range(len(front.entries)):
        own, (indptr, indices, values) = front.entries[side], matrices[side]
        for j in range(np.uint64(front.rows * front.pitch)):
            own[j] = 0
        for i in range(front.rows):
            state, row, front.applied[i] = pattern.order[top + i], np.uint64(i * front.pitch), 0
            for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
                name = np.uint64(pattern.position[np.uint32(indices[entry])])
                if np.int64(name) >= top + i:
                    if place[name] >= front.columns or names[place[name]] != name:
                        return False
                    own[row + place[name]] += values[entry]
    return True


@inlined
def _mirror(front: Front) -> None:
    """Fill the lower triangle of the candidates' block, so that any can be the next pivot."""
    entries, pitch = front.entries, front.pitch
    for side in range(len(entries)):
        for i in range(front.rows):
            for j in range(i):
                entries[side, i * pitch + j] = entries[len(entries) - 1 - side, j * pitch + i]


@inlined
def _delayed_by(pattern: Pattern, table: Array, source: int, length: int) -> int:
    """The rows that come with an update. Only the parent's spans the whole tail of its source."""
    is_parent = length == pattern.heads[source + 1] - pattern.heads[source]
    return table[source, 3] - table[source, 2] - length if is_parent else 0


@inlined
def _update(
    front: Front,
    work: _Workspace,
    factors: tuple,
    source: int,
    length: int,
    count: int,
    lanes: tuple,
) -> None:
    """Eliminate a supernode from the rows that the first `count` of its `length` last columns name.

    Unsigned indices spare Numba the test for a negative one.
    """
    table, columns, data, pivots = factors
    offset, head, rows, span = (
        table[source, 0],
        table[source, 1],
        table[source, 2],
        table[source, 3],
    )
    places, names, multipliers = work.places, columns[head + span - length :], work.multipliers
    for q in range(np.uint64(length)):
        places[q] = work.place[names[q]]
    for side in range(len(data)):
        opposite, target = len(data) - 1 - side, front.entries[side]
        own, other = data[side], data[opposite]
        if rows == 1:  # as most supernodes are
            at, pivot = np.uint64(offset + span - 1 - length), pivots.diagonal[columns[head]]
            for p in range(np.uint64(count)):
                factor, row = -pivot * other[at + p], places[p] * np.uint64(front.pitch)
                for q in range(p, np.uint64(length)):
                    target[row + places[q]] += factor * own[at + q]
            continue
        for first in range(0, rows, DEPTH):
            depth = min(DEPTH, rows - first)
            for k in range(depth):
                work.starts[k] = row_end(offset, span, first + k) - length
                name, into = columns[head + first + k], multipliers[k * PITCH :]
                factor, terms = -pivots.diagonal[name], other[work.starts[k] :]
                for p in range(np.uint64(count)):
                    into[p] = factor * terms[p]
                partner = pivots.partners[name]
                if partner:
                    terms = other[row_end(offset, span, first + k + partner) - length :]
                    for p in range(np.uint64(count)):
                        into[p] -= pivots.couplings[opposite, name] * terms[p]
            _multiply(front, target, work, own, depth, length, count, lanes)


@helper
def _multiply(
    front: Front,
    target: Array,
    work: _Workspace,
    source: Array,
    depth: int,
    length: int,
    count: int,
    lanes: tuple,
) -> None:
    """A matrix product by tiles. Each is added to its places as it leaves the registers."""
    _, places, starts, multipliers, strip, sums, _ = work
    width, pitch, spare = 8 * len(lanes) // source.itemsize, front.pitch, front.rows * front.pitch
    for q in range(0, length, width):
        for k in range(depth):
            store_at(strip, k * width, load_at(source, starts[k] + q, lanes))
            if q + width < length:
                prefetch_at(source, starts[k] + q + width, lanes)
        used, left = min(width, length - q), np.int64(places[q])
        adjacent = used == width and places[q + width - 1] == left + width - 1
        for p in range(0, min(count, q + width), ROWS):
            t0, t1, t2, t3 = tile(strip, 0, width, multipliers, p, depth, lanes)
            r0 = places[p] * pitch
            r1 = places[p + 1] * pitch if p + 1 < count else spare
            r2 = places[p + 2] * pitch if p + 2 < count else spare
            r3 = places[p + 3] * pitch if p + 3 < count else spare
            if adjacent:
                add_at(target, r0 + left, t0, lanes)
                add_at(target, r1 + left, t1, lanes)
                add_at(target, r2 + left, t2, lanes)
                add_at(target, r3 + left, t3, lanes)
                continue
            store_at(sums, 0, t0)
            store_at(sums, width, t1)
            store_at(sums, 2 * width, t2)
            store_at(sums, 3 * width, t3)
            for j in range(used):
                at = places[np.uint64(q + j)]
                target[np.uint64(r0 + at)] += sums[np.uint64(j)]
                target[np.uint64(r1 + at)] += sums[np.uint64(j + width)]
                target[np.uint64(r2 + at)] += sums[np.uint64(j + 2 * width)]
                target[np.uint64(r3 + at)] += sums[np.uint64(j + 3 * width)]


@helper
def _add_delayed(
    front: Front,
    larger: Front,
    work: _Workspace,
    pattern: Pattern,
    node: int,
    factors: tuple,
    weights: Array,
) -> None:
    """Spread a front out in its storage, and put the children's delayed rows after its own."""
    (table, columns, data, pivots), sides = factors, len(front.entries)
    entries, pitch, row, delayed = (
        larger.entries,
        larger.pitch,
        front.rows,
        larger.rows - front.rows,
    )
    for j in range(front.columns - 1, row - 1, -1):
        name = front.names[j]
        larger.names[j + delayed], larger.weights[j + delayed] = name, weights[name]
        work.place[name] = j + delayed
    for i in range(larger.rows - 1, -1, -1):
        larger.applied[i] = 0
        for side in range(sides):
            for j in range(pitch - 1, -1, -1):
                is_old = i < row and (j < row or larger.rows <= j < larger.columns)
                old = i * front.pitch + (j if j < row else j - delayed)
                entries[side, i * pitch + j] = entries[side, old] if is_old else 0
    for k in range(pattern.first_updates[node], pattern.first_updates[node + 1]):
        child, length = np.int64(pattern.updates[k, 0]), np.int64(pattern.updates[k, 1])
        offset, head, done, span = (
            table[child, 0],
            table[child, 1],
            table[child, 2],
            table[child, 3],
        )
        count = _delayed_by(pattern, table, child, length)
        for i in range(done + count - 1, done - 1, -1):  # from the last, whose columns have places
            name, start = columns[head + i], row_end(offset, span, i) - span
            larger.names[row], larger.weights[row], work.place[name] = name, weights[name], row
            for side in range(sides):
                entries[side, row * pitch + row] = pivots.diagonal[name]
                for j in range(i + 1, span):
                    at = np.int64(work.place[columns[head + j]])
                    entries[side, row * pitch + at] = data[side, start + j]
                    if at < larger.rows:
                        entries[sides - 1 - side, at * pitch + row] = data[side, start + j]
            row += 1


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
