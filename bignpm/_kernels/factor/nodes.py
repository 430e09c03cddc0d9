"""Find the states that belong to one node of a mesh, in any numbering, and merge them.

Their rows need not have one pattern, as entries cancel, and assemblers drop the zeros. But the same
states lie within two links of each. Those sets are compared by their least members under some
random rankings, which takes two passes over the pattern.
"""

import numpy as np
import scipy.sparse as sp

from bignpm._kernels.compile import csr_arrays, kernel
from bignpm._util.types import Array

_RANKINGS = 32  # neighbouring nodes share two thirds of such a set, and agree in all once in 10⁵
_LARGEST = 12  # states of a node: more that look alike are only near one hub
_LEAST_LINKS = 8  # of a mean row: a sparser pattern is ordered quickly as it is
_MOST_NODES = 0.75  # for each state: with more, merging saves little
_LEAST_DENSITY = 0.5  # of the blocks between linked nodes: below it, their zeros would cost more


def merged_nodes(pattern: sp.csr_array, hubs: Array) -> tuple[sp.csr_array, Array] | None:
    """The pattern of the nodes, and each state's node. None if there are none worth merging."""
    n = pattern.shape[0]
    if pattern.nnz < _LEAST_LINKS * n:
        return None
    rng, links = np.random.default_rng(0), csr_arrays(pattern)[:2]
    ranks = rng.integers(2**16, size=(n, _RANKINGS), dtype=np.uint16)
    for _ in range(2):
        ranks[hubs] = 2**16 - 1  # or all states would be within two links of each other
        ranks = _least_in_rows(*links, ranks)
    words = ranks.view(np.uint64)
    keys = words @ (rng.integers(2**64, size=words.shape[1], dtype=np.uint64) | 1)
    _, first, kind, counts = np.unique(keys, True, True, True)
    leader = np.where(hubs | (counts[kind] > _LARGEST), np.arange(n), first[kind])
    _, node, sizes = np.unique(leader, return_inverse=True, return_counts=True)
    if len(sizes) > _MOST_NODES * n:
        return None
    indptr, indices, entries = _quotient(*links, node, node.argsort(kind="stable"), sizes)
    if pattern.nnz < _LEAST_DENSITY * entries:
        return None
    indptr = indptr.astype(pattern.indptr.dtype)
    merged = sp.csr_array((np.ones(len(indices), bool), indices, indptr), (len(sizes),) * 2)
    merged.sort_indices()
    return merged, node


@kernel(allocates=True)
def _least_in_rows(indptr: Array, indices: Array, ranks: Array) -> Array:
    least = ranks.copy()
    for i in range(len(ranks)):
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint64(indices[entry])
            for k in range(_RANKINGS):
                least[i, k] = min(least[i, k], ranks[j, k])
    return least


@kernel(allocates=True)
def _quotient(
    indptr: Array, indices: Array, node: Array, members: Array, sizes: Array
) -> tuple[Array, Array, int]:
    """The links of the nodes in CSR form, and the entries that their blocks have."""
    starts, links = np.full(len(sizes) + 1, 0), np.empty(len(indices), np.int32)
    seen, count, entries = np.full(len(sizes), -1), 0, 0
    for state in members:
        own = node[state]
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            other = np.uint64(node[np.uint64(indices[entry])])
            if seen[other] != own:
                seen[other], links[count] = own, other
                count, entries = count + 1, entries + sizes[own] * sizes[other]
        starts[own + 1] = count
    return starts, links[:count].copy(), entries
