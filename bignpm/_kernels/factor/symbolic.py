"""The pattern of sparse LU factors, and the parts of them that threads can work on at once.

The graph is symmetric, so U and Lᵀ have one pattern, that of a Cholesky factor. It comes as CSR
arrays in the caller's numbering, with the `order` of elimination and its inverse, `position`. A
vertex may stand for several states: `sizes` says for how many, in the order of elimination.
"""

from typing import NamedTuple

import numpy as np

from bignpm._kernels.compile import kernel
from bignpm._kernels.factor.front import DEPTH
from bignpm._util.types import Array

_PADDING = 0.02  # the share of zeros that a supernode may store, to take in a further vertex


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


@kernel(allocates=True)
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


@kernel(allocates=True)
def row_lengths(
    indptr: Array, indices: Array, order: Array, position: Array, parent: Array, sizes: Array
) -> tuple[Array, Array]:
    """For a postorder: the columns of U beyond each vertex, and those entries in each subtree.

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
                marks[k] += sizes[i]
                marks[meeting] -= sizes[i]
                last[i] = k
        ancestor[k] = parent[k]
    below = np.full(n + 1, 0)
    for k in range(n):
        marks[parent[k]] += marks[k]
        below[k] += marks[k] * sizes[k]
        below[parent[k]] += below[k]
    return marks[:n], below[:n]


@kernel(allocates=True)
def factor_pattern(
    indptr: Array,
    indices: Array,
    order: Array,
    position: Array,
    parent: Array,
    sizes: Array,
    lengths: Array,
    cuts: Array,
) -> tuple[Array, Array, Array]:
    """The first state of each supernode, and in CSR form the columns beyond its own.

    `cuts` marks vertices at which a supernode must begin, the first among them.
    """
    n = len(parent)
    supernodes, heads, owner = np.full(n + 1, 0), np.full(n + 1, 0), np.full(n, 0)
    above, count, rows, zeros, state = np.full(n, n), 0, 0, 0, 0
    for i in range(n):
        zeros += rows * (sizes[i] + lengths[i] - lengths[i - 1])
        rows += sizes[i]
        few_zeros = zeros <= _PADDING * rows * (lengths[i] + rows / 2)
        if cuts[i] or not (parent[i - 1] == i and rows <= DEPTH and few_zeros):
            count, rows, zeros = count + 1, sizes[i], 0
        state += sizes[i]
        owner[i], above[count - 1] = count - 1, parent[i]
        supernodes[count], heads[count] = state, heads[count - 1] + lengths[i]
    tails, free, seen = np.empty(heads[count], np.uint32), heads[:count].copy(), np.full(count, -1)
    state = 0
    for i in range(n):
        seen[owner[i]] = i
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            k = position[indices[entry]]
            while k < i and seen[owner[k]] != i:
                node = owner[k]
                for j in range(sizes[i]):
                    tails[free[node] + j] = state + j
                free[node], seen[node], k = free[node] + sizes[i], i, above[node]
        state += sizes[i]
    return supernodes[: count + 1].copy(), heads[: count + 1].copy(), tails


@kernel(allocates=True)
def list_updates(supernodes: Array, heads: Array, tails: Array) -> tuple[Array, Array]:
    """For each supernode, in CSR form, the updates that it takes from earlier ones.

    An update is its source, how many last columns of that it spans, and the rows that it changes.
    """
    nodes = len(supernodes) - 1
    owner, first = np.full(supernodes[-1], 0), np.full(nodes + 2, 0)
    for node in range(nodes):
        for i in range(supernodes[node], supernodes[node + 1]):
            owner[i] = node
    updates = np.empty((0, 3), np.int32)
    for counting in (True, False):
        for source in range(nodes):
            entry, end = heads[source], heads[source + 1]
            while entry < end:
                target, length = owner[tails[entry]], end - entry
                while entry < end and tails[entry] < supernodes[target + 1]:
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
