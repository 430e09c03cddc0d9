"""Searches of the graph in which state i leads to state j if the entry (i, j) is stored."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from bignpm._util.types import Array


def pattern_graph(matrix: sp.csr_array) -> sp.csr_array:
    """The pattern in the types that SciPy's searches take, with no memory spent on weights."""
    return _graph(matrix.indices, matrix.indptr)


def search_from(matrix: sp.csr_array, roots: Array) -> Array:
    """Each state's predecessor in a breadth-first search: n for a root, negative if not reached."""
    indices, n = np.append(matrix.indices, roots), matrix.shape[0]
    graph = _graph(indices, np.append(matrix.indptr, len(indices)))  # a state that leads to those
    return breadth_first_order(graph, n)[1][:n]


def _graph(indices: Array, indptr: Array) -> sp.csr_array:
    pattern = (each.astype(np.int32, copy=False) for each in (indices, indptr))
    return sp.csr_array((np.broadcast_to(1.0, len(indices)), *pattern), (len(indptr) - 1,) * 2)
