"""The dense work on one supernode: products of tiles, and elimination with threshold pivoting.

A *front* holds the rows of the supernode, which are its candidates for pivots, with all their
columns. The first columns are those of the candidates. A matrix that is not symmetric has a second
*side*, with the same rows of its transpose.

A pivot is one diagonal entry or a 2 × 2 block. It is judged by what it adds to the entries that
are left, each beside its scale. So the choice does not depend on the units of the states, and
a definite matrix keeps its order. A candidate that fails is left for the next front.
"""

from typing import Any, NamedTuple

import numpy as np

from bignpm._kernels.lanes import load_at, store_at, times, times_plus
from bignpm._kernels.pipeline import helper, inlined
from bignpm._util.types import Array

ROWS = 4  # of a tile, each as wide as the `lanes`: their sums stay in registers
DEPTH = 96  # pivots that a tile takes at once: their strip stays in the first-level cache
PITCH = DEPTH + 8  # of the rows of the multipliers; the excess spreads them over the cache
SINGULAR = -1
_INDEFINITE = 0.5  # the most that a block's diagonal product may be of its off-diagonal one


class Front(NamedTuple):
    """Row i of a side begins at ``entries[side, i * pitch]``, and is padded by a tile's width."""

    entries: Array
    pitch: int
    rows: int
    columns: int
    names: Array  # of the columns: their states, in the order of the analysis
    weights: Array  # of the columns: one over the scale of the diagonal entry
    applied: Array  # for each row, the pivots of this front whose updates it has had


class Pivots(NamedTuple):
    """The block diagonal D, by the names of the states."""

    diagonal: Array
    couplings: Array  # for each side: the entry beside the diagonal in a 2 × 2 block
    partners: Array  # 1 for the first row of such a block, −1 for its second, otherwise 0


@inlined
def tile(
    strip: Array, at: int, pitch: int, multipliers: Array, first: int, depth: int, lanes: tuple
) -> Any:
    """Four sums of `depth` rows of a strip, with the multipliers in the columns from `first` on."""
    one, two, three, m = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(first)
    x = load_at(strip, at, lanes)
    t0, t1 = times(multipliers[m], x), times(multipliers[m + one], x)
    t2, t3 = times(multipliers[m + two], x), times(multipliers[m + three], x)
    for _ in range(1, depth):
        at, m = at + pitch, m + np.uint64(PITCH)
        x = load_at(strip, at, lanes)
        t0, t1 = times_plus(multipliers[m], x, t0), times_plus(multipliers[m + one], x, t1)
        t2, t3 = times_plus(multipliers[m + two], x, t2), times_plus(multipliers[m + three], x, t3)
    return t0, t1, t2, t3


@inlined
def add_at(array: Array, index: int, vector: Any, lanes: tuple) -> None:
    store_at(array, index, times_plus(1.0, vector, load_at(array, index, lanes)))


@inlined
def eliminate_candidates(
    front: Front, pivots: Pivots, threshold: float, multipliers: Array, lanes: tuple
) -> int:
    """Put the stable pivots first, and return their number; or `SINGULAR` for a row of zeros.

    Their rows become those of N and M. The other candidates are left with their Schur complement.
    """
    done = candidate = failures = 0
    while failures < front.rows - done:
        candidate = candidate if done <= candidate < front.rows else done
        if front.applied[candidate] < done:
            _catch_up(front, pivots, candidate, done, multipliers, lanes)
        if _is_stable(front, candidate, done, threshold):
            if candidate != done:
                _exchange(front, done, candidate)
            _take_one(front, pivots, done)
            done, candidate, failures = done + 1, candidate + 1, 0
            continue
        partner, link = _strongest(front, candidate, done, front.rows, candidate)
        if not link and _is_void(front, candidate, done):
            return SINGULAR
        _catch_up(front, pivots, partner, done, multipliers, lanes)
        if link and _are_stable(front, candidate, partner, link, done, threshold):
            _exchange(front, done, candidate)
            _exchange(front, done + 1, candidate if partner == done else partner)
            _take_two(front, pivots, done)
            done, failures = done + 2, -1
        candidate, failures = candidate + 1, failures + 1
    return done


@helper
def _catch_up(
    front: Front, pivots: Pivots, row: int, done: int, multipliers: Array, lanes: tuple
) -> None:
    """Apply the pivots that a row has not had, to it and to the next rows that lack the same."""
    entries, pitch, rows, columns, names, _, applied = front
    count, width = 1, 8 * len(lanes) // entries.itemsize
    while count < ROWS and row + count < rows and applied[row + count] == applied[row]:
        count += 1
    for first in range(applied[row], done, DEPTH):
        depth = min(DEPTH, done - first)
        for side in range(len(entries)):
            opposite = len(entries) - 1 - side
            own, other = entries[side], entries[opposite]
            for k in range(depth):
                name, at = names[first + k], (first + k) * pitch + row
                pivot, partner = pivots.diagonal[name], pivots.partners[name]
                for p in range(ROWS):
                    term = pivot * other[at + p]
                    if partner:
                        term += pivots.couplings[opposite, name] * other[at + partner * pitch + p]
                    multipliers[k * PITCH + p] = -term
            for q in range(done, columns, width):
                t0, t1, t2, t3 = tile(own, first * pitch + q, pitch, multipliers, 0, depth, lanes)
                add_at(own, row * pitch + q, t0, lanes)
                if count > 1:
                    add_at(own, (row + 1) * pitch + q, t1, lanes)
                if count > 2:
                    add_at(own, (row + 2) * pitch + q, t2, lanes)
                if count > 3:
                    add_at(own, (row + 3) * pitch + q, t3, lanes)
    for p in range(count):
        applied[row + p] = done


@helper
def size(value: Any) -> Any:
    """A modulus that takes no root, and is at most √2 times too large."""
    return abs(value.real) + abs(value.imag)


@helper
def _allowed(pivot_size: float, threshold: float) -> float:
    """The most that a pivot of this scaled size may add to a scaled entry.

    Either it adds little, or its multipliers are at most ``1 / threshold``.
    """
    return max(1.0, pivot_size / threshold) / threshold


@inlined
def _is_stable(front: Front, i: int, done: int, threshold: float) -> bool:
    u, v = front.entries[0, i * front.pitch :], front.entries[-1, i * front.pitch :]
    pivot, weights, stable = size(u[i]), front.weights, True
    most = pivot * _allowed(pivot * weights[i], threshold)
    for j in range(np.uint64(done), np.uint64(front.columns)):
        stable &= size(u[j]) * weights[j] * size(v[j]) <= most
    return stable and 0 < pivot < np.inf


@helper
def _strongest(front: Front, i: int, first: int, last: int, but: int) -> tuple[int, float]:
    """Of some columns, that with the largest scaled entry in row i, and its size. Else i and 0.

    Without symmetry, the size is the geometric mean of the entry and its mirror image.
    """
    u, v = front.entries[0, i * front.pitch :], front.entries[-1, i * front.pitch :]
    best, largest = i, 0.0
    for j in range(first, last):
        square = size(u[j]) * front.weights[j] * size(v[j])
        if square > largest and j != i and j != but:
            best, largest = j, square
    return best, np.sqrt(largest * front.weights[i])


@helper
def _is_void(front: Front, i: int, done: int) -> bool:
    """Whether what is left of a row is zero, or not finite."""
    total = 0.0
    for j in range(done, front.columns):
        total += size(front.entries[0, i * front.pitch + j])
    return not 0 < total < np.inf


@helper
def _are_stable(front: Front, i: int, k: int, link: float, done: int, threshold: float) -> bool:
    """Whether rows i and k, whose `link` is of this scaled size, make a 2 × 2 pivot."""
    entries, first, second = front.entries, i * front.pitch, k * front.pitch
    a, d = entries[0, first + i], entries[0, second + k]
    product = (a / entries[0, first + k]) * (d / entries[-1, first + k])
    u, v = (
        _strongest(front, i, done, front.columns, k),
        _strongest(front, k, done, front.columns, i),
    )
    diagonal = size(d) * front.weights[k] * u[1] ** 2 + size(a) * front.weights[i] * v[1] ** 2
    added = (diagonal / link + 2 * u[1] * v[1]) / link
    return size(product) <= _INDEFINITE and added <= size(1 - product) * _allowed(link, threshold)


@helper
def _exchange(front: Front, i: int, k: int) -> None:
    """Two candidates change places, as rows and as columns."""
    if i == k:
        return
    entries, pitch, rows, columns, names, weights, applied = front
    for side in range(len(entries)):
        own = entries[side]
        for j in range(columns):
            own[i * pitch + j], own[k * pitch + j] = own[k * pitch + j], own[i * pitch + j]
        for j in range(rows):
            own[j * pitch + i], own[j * pitch + k] = own[j * pitch + k], own[j * pitch + i]
    names[i], names[k] = names[k], names[i]
    weights[i], weights[k] = weights[k], weights[i]
    applied[i], applied[k] = applied[k], applied[i]


@inlined
def _take_one(front: Front, pivots: Pivots, i: int) -> None:
    pivots.diagonal[front.names[i]] = pivot = front.entries[0, i * front.pitch + i]
    factor = -1 / pivot
    for side in range(len(front.entries)):
        row = front.entries[side, i * front.pitch :]
        for j in range(np.uint64(i + 1), np.uint64(front.columns)):
            row[j] *= factor


@helper
def _take_two(front: Front, pivots: Pivots, i: int) -> None:
    entries, first, second = front.entries, front.names[i], front.names[i + 1]
    at, below = i * front.pitch, (i + 1) * front.pitch
    pivots.diagonal[first], pivots.diagonal[second] = entries[0, at + i], entries[0, below + i + 1]
    pivots.partners[first], pivots.partners[second] = 1, -1
    for side in range(len(entries)):
        pivots.couplings[side, first] = entries[side, at + i + 1]
        pivots.couplings[side, second] = entries[len(entries) - 1 - side, at + i + 1]
    for side in range(len(entries)):
        own, b, c = entries[side], pivots.couplings[side, first], pivots.couplings[side, second]
        a, d = pivots.diagonal[first] / b, pivots.diagonal[second] / c
        over_b, over_c = 1 / (b * (1 - a * d)), 1 / (c * (1 - a * d))
        own[at + i + 1] = 0
        for j in range(i + 2, front.columns):
            u, x = own[at + j] * over_b, own[below + j] * over_c
            own[at + j], own[below + j] = d * u - x, a * x - u
