"""Sparse LU without pivoting, whose pattern is found once for any number of matrices.

The graph is symmetric, so U and Lᵀ have one pattern, that of a Cholesky factor. They are
computed by the left-looking supernodal method, in the form that `triangular` solves with.
"""

import numpy as np
from numba.extending import register_jitable

from bignpm._kernels.compile import kernel
from bignpm._util.types import Array

_WIDEST = 64  # rows of a supernode: enough for BLAS, which does not help inside one
_WORTH_PACKING = 4  # rows of a source and of its target from which BLAS repays the copies


@kernel()
def elimination_tree(indptr: Array, indices: Array) -> tuple[Array, Array]:
    """The parent of each vertex, n for a root, and each vertex's position in a postorder."""
    n = len(indptr) - 1
    parent, ancestor = np.full(n, n), np.full(n, n)
    for i in range(n):
        for entry in range(indptr[i], indptr[i + 1]):
            k = indices[entry]
            while k < i:
                above, ancestor[k] = ancestor[k], i
                if above == n:
                    parent[k] = i
                k = above
    size = np.full(n + 1, 1)
    for i in range(n):
        size[parent[i]] += size[i]
    position, free = np.full(n, 0), np.full(n + 1, n - 1)  # the last free place below a vertex
    for i in range(n - 1, -1, -1):
        position[i] = free[parent[i]]
        free[parent[i]] -= size[i]
        free[i] = position[i] - 1
    return parent, position


@kernel()
def row_lengths(indptr: Array, indices: Array, parent: Array) -> Array:
    """The entries right of the diagonal in each row of U, for a graph in postorder.

    Column i of U is a subtree. Marking +1 at its leaves, and −1 where two of them meet and at i,
    makes the sum below a vertex count the columns that hold it, in time far below their length.
    """
    n = len(parent)
    marks, last, ancestor = np.full(n + 1, 0), np.full(n, -1), np.arange(n + 1)
    for k in range(n):
        for entry in range(indptr[k], indptr[k + 1]):
            i = indices[entry]
            if i > k:
                meeting = i if last[i] < 0 else last[i]
                while ancestor[meeting] != meeting:
                    ancestor[meeting] = ancestor[ancestor[meeting]]
                    meeting = ancestor[meeting]
                marks[k] += 1
                marks[meeting] -= 1
                last[i] = k
        ancestor[k] = parent[k]
    for k in range(n):
        marks[parent[k]] += marks[k]
    return marks[:n]


@kernel()
def factor_pattern(
    indptr: Array, indices: Array, parent: Array, starts: Array, columns: Array
) -> Array:
    """Fill in the `columns` of rows with these `starts`. Returns the supernodes' first rows."""
    n = len(parent)
    free, seen = starts.copy(), np.full(n, -1)
    supernodes, count = np.full(n + 1, n), 0
    for i in range(n):
        for entry in range(indptr[i], indptr[i + 1]):
            k = indices[entry]
            while k < i and seen[k] != i:
                columns[free[k]], seen[k] = i, i
                free[k] += 1
                k = parent[k]
        joins = i > 0 and parent[i - 1] == i and i - supernodes[count - 1] < _WIDEST
        if not (joins and starts[i] - starts[i - 1] == starts[i + 1] - starts[i] + 1):
            supernodes[count] = i
            count += 1
    return supernodes[: count + 1]


@kernel(reorder_sums=True)
def eliminate(
    starts: Array,
    columns: Array,
    supernodes: Array,
    order: Array,
    position: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    factors: Array,
    pivots: Array,
    most_growth: float,
) -> float:
    """Factor a reordered matrix as ``(I − M)ᵀ diag(pivots) (I − N)``, and return the growth.

    Row 0 of `indptr`, `indices` and `data` holds the CSR arrays of the matrix, and that of the
    zeroed `factors` gets N. Row 1 holds the transpose and gets M, unless the two are equal.
    The growth is the largest ratio of all that is taken from a diagonal entry to that entry, and
    is the same in any units. It is infinite if the work was given up: at `most_growth`, a zero
    pivot, or an entry outside the pattern.
    """
    n, sides, growth = len(pivots), len(factors), 0.0
    owner, seen = np.full(n, 0), np.full(n, -1)
    for node in range(len(supernodes) - 1):
        owner[supernodes[node] : supernodes[node + 1]] = node
    # The rows of a supernode end alike, so places in them are counted back from the end.
    back, total = np.empty(n, np.uint64), np.empty(n, pivots.dtype)
    given, taken = np.zeros(n), np.zeros(n)
    # Each finished supernode waits in the list of the next one that its unused columns reach.
    waiting, behind, unused = np.full(n, -1), np.full(n, -1), np.full(n, 0)
    for node in range(len(supernodes) - 1):
        top, end = supernodes[node], supernodes[node + 1]
        for entry in range(starts[top], starts[top + 1]):
            back[columns[entry]], seen[columns[entry]] = starts[top + 1] - entry, node
        for side in range(sides):
            for i in range(top, end):
                for entry in range(indptr[side, order[i]], indptr[side, order[i] + 1]):
                    j, value = position[indices[side, entry]], data[side, entry]
                    if j == i:
                        pivots[i], given[i] = value, _size(value)
                    elif j > i:
                        if seen[j] != node:
                            return np.inf
                        factors[side, starts[i + 1] - back[j]] = -value
        state = starts, columns, factors, pivots, taken, back, total
        source = waiting[node]
        while source >= 0:
            first, last, length = supernodes[source], supernodes[source + 1], unused[source]
            left = length
            while left and columns[starts[last] - left] < end:
                left -= 1
            if min(last - first, length - left) >= _WORTH_PACKING:
                _update_rows(state, first, last, length, length - left)
            else:
                _update_each_row(state, first, last, length, length - left)
            following, unused[source] = behind[source], left
            if left:
                target = owner[columns[starts[last] - left]]
                behind[source], waiting[target] = waiting[target], source
            source = following
        for i in range(top, end):
            if i > top:
                _update_each_row(state, top, i, np.int64(starts[i] - starts[i - 1]), 1)
            if not (taken[i] < most_growth * given[i] and _size(pivots[i]) > 0):
                return np.inf
            growth, inverse = max(growth, taken[i] / given[i]), 1 / pivots[i]
            for side in range(sides):
                for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    factors[side, entry] *= inverse
        unused[node] = starts[end] - starts[end - 1]
        if unused[node]:
            target = owner[columns[starts[end - 1]]]
            behind[node], waiting[target] = waiting[target], node
    return growth


@register_jitable
def _size(value: complex) -> float:
    return abs(value.real) + abs(value.imag)


@register_jitable(_nrt=False, fastmath={"contract"})  # counting references would take most time
def _update_each_row(state: tuple, first: int, last: int, longest: int, count: int) -> None:
    """Eliminate rows `first:last` from those that `count` of their `longest` last columns name."""
    starts, columns, factors, pivots, taken, back, total = state
    for signed in range(longest, longest - count, -1):
        length = np.uint64(signed)  # unsigned indices let the loops be vectorised
        names = starts[last] - length
        i = columns[names]
        end = starts[i + 1]
        for side in range(len(factors)):
            own, other = factors[side], factors[len(factors) - 1 - side]
            e0 = starts[first + 1] - length
            c0 = other[e0] * pivots[first]
            if last - first == 1:  # as most supernodes are
                total[0] = c0 * own[e0]
                for q in range(np.uint64(1), length):
                    own[end - back[columns[names + q]]] += c0 * own[e0 + q]
                continue
            for q in range(length):
                total[q] = c0 * own[e0 + q]
            k = first + 1
            while k + 4 <= last:
                e0, e1 = starts[k + 1] - length, starts[k + 2] - length
                e2, e3 = starts[k + 3] - length, starts[k + 4] - length
                c0, c1 = other[e0] * pivots[k], other[e1] * pivots[k + 1]
                c2, c3 = other[e2] * pivots[k + 2], other[e3] * pivots[k + 3]
                for q in range(length):
                    half = total[q] + c0 * own[e0 + q] + c1 * own[e1 + q]
                    total[q] = half + c2 * own[e2 + q] + c3 * own[e3 + q]
                k += 4
            while k < last:
                e0 = starts[k + 1] - length
                c0 = other[e0] * pivots[k]
                for q in range(length):
                    total[q] += c0 * own[e0 + q]
                k += 1
            for q in range(np.uint64(1), length):
                own[end - back[columns[names + q]]] += total[q]
        pivots[i] -= total[0]
        taken[i] += _size(total[0])


@register_jitable
def _update_rows(state: tuple, first: int, last: int, longest: int, count: int) -> None:
    """The same as `_update_each_row`, by one product of dense matrices."""
    starts, columns, factors, pivots, taken, back, _ = state
    length = np.uint64(longest)
    names = starts[last] - length
    multipliers = np.empty((count, last - first), pivots.dtype)
    rows = np.empty((last - first, longest), pivots.dtype)
    for side in range(len(factors)):
        own, other = factors[side], factors[len(factors) - 1 - side]
        for k in range(last - first):
            start = starts[first + k + 1] - length
            for q in range(length):
                rows[k, q] = own[start + q]
            for q in range(np.uint64(count)):
                multipliers[q, k] = other[start + q] * pivots[first + k]
        totals = np.dot(multipliers, rows)
        for p in range(np.uint64(count)):
            i = columns[names + p]
            end = starts[i + 1]
            for q in range(p + np.uint64(1), length):
                own[end - back[columns[names + q]]] += totals[p, q]
            if side == 0:
                pivots[i] -= totals[p, p]
                taken[i] += _size(totals[p, p])
