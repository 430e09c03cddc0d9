"""Whether scaling its rows makes a sparse matrix Hermitian."""

import numpy as np

from bignpm._kernels.compile import kernel
from bignpm._util.types import Array


@kernel()
def symmetrising_weights(indptr: Array, indices: Array, ratios: Array) -> Array:
    """Weights with ``w[j] = w[i] ratios[i, j]`` on a spanning forest of a symmetric graph."""
    n = len(indptr) - 1
    weights, seen, queue, tail = np.full(n, 1.0), np.full(n, 0), np.full(n, 0), 0
    root = 0
    for head in range(n):
        while head == tail:
            if not seen[root]:
                queue[tail], seen[root], tail = root, 1, tail + 1
            root += 1
        i = queue[head]
        for entry in range(indptr[i], indptr[i + 1]):
            j = indices[entry]
            if not seen[j]:
                weights[j] = weights[i] * ratios[entry]
                queue[tail], seen[j], tail = j, 1, tail + 1
    return weights
