"""Nested dissection of a graph by the levels of breadth-first searches.

On a mesh it takes about a tenth of the time of multilevel dissection. Its factors are as sparse
on grids, and twice as full on unstructured meshes.
"""

import numpy as np
import scipy.sparse as sp

from bignpm._kernels import threads
from bignpm._kernels.compile import kernel
from bignpm._kernels.pipeline import helper
from bignpm._kernels.threads import claim, finish, wait
from bignpm._util.types import Array

_LEAF = 6  # vertices that are left in the order of the search
_PIECES = 8  # into which one thread cuts the graph, before all threads cut those
_MOST_UNEVEN = 16  # a piece over its smaller side: more would peel it in quadratic time
_PLACED = np.iinfo(np.int32).max  # the mark of a vertex in a separator, which no search enters


def level_set_dissection(graph: sp.csr_array) -> Array:
    """The vertices of a symmetric graph, in the order of their elimination."""
    n = graph.shape[0]
    links = graph.indptr.astype(np.uint32), graph.indices.astype(np.uint32)
    order, queue = np.arange(n, dtype=np.uint32), np.empty(n, np.uint32)
    marks, ends = np.zeros(n, np.int32), np.zeros(n, np.int64)
    ends[:1] = n
    for leaf in (max(n // _PIECES, _LEAF), _LEAF):
        starts = np.flatnonzero(ends)
        count, arrays = threads.count_for(10 * graph.nnz), (order, queue, marks, ends)
        threads.run(_dissect, count, min(len(starts), 8 * count), starts, leaf, *links, *arrays)
    return order.astype(np.int64)


@kernel(allocates=True)
def _dissect(
    board: Array,
    first_part: int,
    parts: int,
    starts: Array,
    leaf: int,
    indptr: Array,
    indices: Array,
    order: Array,
    queue: Array,
    marks: Array,
    ends: Array,
) -> None:
    # A piece is order[low:ends[low]]. Only separators border on it, and its marks are below `mark`.
    for turn in range(parts):
        part = (first_part + turn) % parts
        if not claim(board, part, 0):
            continue
        for piece in range(part, len(starts), parts):
            low = starts[piece]
            stop = ends[low]
            levels, mark = np.empty(stop - low + 2, np.int64), 0
            for i in range(low, stop):
                marks[order[i]] = 0
            while low < stop:
                high = ends[low]
                if high - low <= leaf:
                    low = max(high, low + 1)
                    continue
                mark += 2
                reached = low
                for i in range(low, high):  # each component becomes a piece
                    if marks[order[i]] < mark - 1:
                        count = _search(
                            indptr, indices, marks, mark - 1, order[i], queue, reached, levels
                        )
                        ends[reached], reached = levels[count], levels[count]
                if ends[low] < high:
                    for i in range(low, high):  # a slice would compile its error message too
                        order[i] = queue[i]
                    continue
                count = _search(indptr, indices, marks, mark, queue[high - 1], order, low, levels)
                best = _best_level(levels, count)
                if not best:  # nearly a clique, or an expander
                    low = high
                    continue
                mark += 1
                for i in range(levels[best + 1], levels[best + 2]):
                    marks[order[i]] = mark
                middle, size = levels[best], 0
                for i in range(levels[best], levels[best + 1]):
                    v, separates = order[i], False
                    for entry in range(indptr[v], indptr[v + 1]):
                        separates |= marks[indices[entry]] == mark
                    if separates:
                        queue[low + size], marks[v] = v, _PLACED
                        size += 1
                    else:
                        order[middle] = v
                        middle += 1
                for i in range(middle, high - size):
                    order[i] = order[i + size]
                for i in range(size):
                    order[high - size + i] = queue[low + i]
                ends[low], ends[middle] = middle, high - size
        finish(board)
    wait(board, parts)


@helper
def _best_level(levels: Array, count: int) -> int:
    """The smallest level for the sides that it parts, or 0 if all leave one side too small."""
    best, least = 0, np.inf
    for k in range(1, count - 1):
        near, far = levels[k] - levels[0], levels[count] - levels[k + 1]
        ratio = (levels[k + 1] - levels[k]) / (near * far)
        if ratio < least and _MOST_UNEVEN * min(near, far) >= levels[count] - levels[0]:
            best, least = k, ratio
    return best


@helper
def _search(
    indptr: Array,
    indices: Array,
    marks: Array,
    mark: int,
    root: int,
    queue: Array,
    first: int,
    levels: Array,
) -> int:
    """Queue what `root` reaches from place `first` on. Returns the number of `levels`."""
    queue[first], marks[root] = root, mark
    head, tail, count = np.uint64(first), np.uint64(first + 1), 0
    while head < tail:
        levels[count], end = head, tail
        count += 1
        while head < end:
            v = queue[head]
            head += np.uint64(1)
            for entry in range(np.uint64(indptr[v]), np.uint64(indptr[v + 1])):
                w = indices[entry]
                if marks[w] < mark:
                    queue[tail], marks[w] = w, mark
                    tail += np.uint64(1)
    levels[count] = tail
    return count
