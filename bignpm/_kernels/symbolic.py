"""The pattern of sparse LU factors, and the parts of them that threads can work on at once.

The graph is symmetric, so U and Lᵀ have one pattern, that of a Cholesky factor. It comes as CSR
arrays in the caller's numbering, with the `order` of elimination and its inverse, `position`.
"""

import numpy as np

from bignpm._kernels.compile import kernel
from bignpm._util.types import Array

_WIDEST = 64  # rows of a supernode, whose ends stay in the second-level cache


@kernel()
def elimination_tree(
    indptr: Array, indices: Array, order: Array, position: Array
) -> tuple[Array, Array]:
    """The parent of each vertex, n for a root, and each vertex's place in a postorder."""
    n = len(order)
    parent, ancestor = np.full(n, n), np.full(n, n)
    for i in range(n):
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            k = position[indices[entry]]
            while k < i:
                above, ancestor[k] = ancestor[k], i
                if above == n:
                    parent[k] = i
                k = above
    size = np.full(n + 1, 1)
    for i in range(n):
        size[parent[i]] += size[i]
    place, free = np.full(n, 0), np.full(n + 1, n - 1)  # the last free place below a vertex
    for i in range(n - 1, -1, -1):
        place[i] = free[parent[i]]
        free[parent[i]] -= size[i]
        free[i] = place[i] - 1
    return parent, place


@kernel()
def row_lengths(
    indptr: Array, indices: Array, order: Array, position: Array, parent: Array
) -> tuple[Array, Array]:
    """For a postorder: the entries right of the diagonal in each row of U, and in each subtree.

    Column i of U is a subtree. Marking +1 at its leaves, and −1 where two of them meet and at i,
    makes the sum below a vertex count the columns that hold it, in time far below their length.
    """
    n = len(parent)
    marks, last, ancestor = np.full(n + 1, 0), np.full(n, -1), np.arange(n + 1)
    for k in range(n):
        for entry in range(indptr[order[k]], indptr[order[k] + 1]):
            i = position[indices[entry]]
            if i > k:
                meeting = i if last[i] < 0 else last[i]
                while ancestor[meeting] != meeting:
                    ancestor[meeting] = ancestor[ancestor[meeting]]
                    meeting = ancestor[meeting]
                marks[k] += 1
                marks[meeting] -= 1
                last[i] = k
        ancestor[k] = parent[k]
    below = np.full(n + 1, 0)
    for k in range(n):
        marks[parent[k]] += marks[k]
        below[k] += marks[k]
        below[parent[k]] += below[k]
    return marks[:n], below[:n]


@kernel()
def factor_pattern(
    indptr: Array, indices: Array, order: Array, position: Array, parent: Array, lengths: Array
) -> tuple[Array, Array, Array]:
    """The first row of each supernode, the columns of those rows, and where each row's end."""
    n = len(parent)
    supernodes, owner, ends = np.full(n + 1, n), np.full(n, 0), np.empty(n, np.uint32)
    count = size = 0
    for i in range(n):
        joins = i > 0 and parent[i - 1] == i and i - supernodes[count - 1] < _WIDEST
        if not (joins and lengths[i - 1] == lengths[i] + 1):
            supernodes[count], count, size = i, count + 1, size + lengths[i]
        owner[i], ends[i] = count - 1, size
    columns, free, seen = np.empty(size, np.uint32), np.full(count, 0), np.full(count, -1)
    for i in range(n):
        node = owner[i]
        if i == supernodes[node]:
            free[node] = ends[i] - lengths[i]
        else:
            columns[free[node]], free[node] = i, free[node] + 1
        seen[node] = i
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            k = position[indices[entry]]
            while k < i and seen[owner[k]] != i:
                node = owner[k]
                columns[free[node]], free[node], seen[node] = i, free[node] + 1, i
                k = parent[supernodes[node + 1] - 1]
    return supernodes[: count + 1], columns, ends


@kernel()
def list_updates(
    supernodes: Array, columns: Array, ends: Array, lengths: Array
) -> tuple[Array, Array]:
    """For each supernode, in CSR form, the updates that it takes from earlier ones.

    An update is its source, how many last columns of that it spans, and the rows that it changes.
    """
    nodes = len(supernodes) - 1
    owner, first = np.full(len(ends), 0), np.full(nodes + 2, 0)
    for node in range(nodes):
        for i in range(supernodes[node], supernodes[node + 1]):
            owner[i] = node
    updates = np.empty((0, 3), np.int32)
    for counting in (True, False):
        for source in range(nodes):
            last = supernodes[source + 1] - 1
            entry, end = ends[last] - lengths[last], ends[last]
            while entry < end:
                target, length = owner[columns[entry]], end - entry
                while entry < end and columns[entry] < supernodes[target + 1]:
                    entry += 1
                if not counting:
                    k = first[target + 1]
                    updates[k, 0], updates[k, 1] = source, length
                    updates[k, 2] = length - (end - entry)
                first[target + 1 + counting] += 1
        if counting:
            for node in range(nodes):
                first[node + 2] += first[node + 1]
            updates = np.empty((first[-1], 3), np.int32)
    return first[:-1], updates
