"""Assemble the front of a supernode: its entries, its updates, and its children's delayed rows."""

from typing import NamedTuple

import numpy as np

from bignpm._kernels.factor.front import (
    DEPTH,
    PITCH,
    ROWS,
    Front,
    add_at,
    tile,
)
from bignpm._kernels.factor.symbolic import Pattern
from bignpm._kernels.factor.triangular import row_end
from bignpm._kernels.lanes import load_at, prefetch_at, store_at
from bignpm._kernels.pipeline import helper, inlined
from bignpm._util.types import Array


class Workspace(NamedTuple):
    """What one thread needs to update a front."""

    place: Array  # of each state among the columns of the front
    places: Array  # the same for the columns of an update
    starts: Array  # of the rows of an update in the factors
    multipliers: Array
    strip: Array  # as many columns of those rows as a tile has, side by side
    sums: Array  # of a tile
    free: Array  # the start and end of what is in hand of the pool of entries, and of indices


@helper
def pitch_for(columns: int, width: int) -> int:
    """An odd multiple of 8, so that the rows of a front fall into different sets of the cache."""
    return ((columns + width + 7) // 8 | 1) * 8


@inlined
def resized(front: Front, rows: int, columns: int, width: int) -> Front:
    """Another front in the same storage."""
    pitch = pitch_for(columns, width)
    return Front(front.entries, pitch, rows, columns, front.names, front.weights, front.applied)


@inlined
def gather(
    front: Front,
    work: Workspace,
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
def mirror(front: Front) -> None:
    """Fill the lower triangle of the candidates' block, so that any can be the next pivot."""
    entries, pitch = front.entries, front.pitch
    for side in range(len(entries)):
        for i in range(front.rows):
            for j in range(i):
                entries[side, i * pitch + j] = entries[len(entries) - 1 - side, j * pitch + i]


@inlined
def delayed_by(pattern: Pattern, table: Array, source: int, length: int) -> int:
    """The rows that come with an update. Only the parent's spans the whole tail of its source."""
    is_parent = length == pattern.heads[source + 1] - pattern.heads[source]
    return table[source, 3] - table[source, 2] - length if is_parent else 0


@inlined
def apply_update(
    front: Front,
    work: Workspace,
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
    work: Workspace,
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
def add_delayed(
    front: Front,
    larger: Front,
    work: Workspace,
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
        count = delayed_by(pattern, table, child, length)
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
