"""Solves with sparse triangular factors, for a block of columns at a time.

A solve is bound by reading the factors, so they are read once for up to eight columns.
Neighbouring rows of a factor mostly end in the same columns: four such rows form a bundle,
which reads those indices, and the rows of the block that they name, only once.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._kernels import tall
from bignpm._kernels.compile import kernel
from bignpm._kernels.lanes import aligned_empty, flat, lanes_of, load, store, times, times_plus
from bignpm._util.types import Array

WIDEST = 8  # columns of a panel; wider blocks are cut up


class Triangle(NamedTuple):
    """The unit upper triangle ``I − N``, as the CSR arrays of N and its bundles of rows."""

    indptr: Array
    indices: Array
    data: Array
    bundles: Array  # the first row of each bundle, of one row or four, and then n
    shared: Array  # how many last columns the four rows have in common; 0 for a single row


class Side(NamedTuple):
    """One half ``(I − N) P S`` of a factorisation, for a permutation P and a diagonal S."""

    triangle: Triangle
    position: Array  # P moves row i to row position[i]
    inverse_scale: Array


def unit_triangle(upper: sp.csr_array) -> Triangle:
    """An upper triangle with a full diagonal, with each row divided by its diagonal entry."""
    upper.sort_indices()
    n = upper.shape[0]
    indptr = (upper.indptr - np.arange(n + 1)).astype(np.uint32)
    indices, data = np.empty(upper.nnz - n, np.uint32), np.empty(upper.nnz - n, upper.dtype)
    _divide_by_diagonal(upper.indptr, upper.indices, upper.data, indices, data)
    return Triangle(indptr, indices, data, *find_bundles(indptr, indices))


def solve(left: Side, inverse_pivots: Array, right: Side, block: Array) -> Array:
    """``(leftᵀ pivots right)⁻¹ block``, in the memory order of `block`."""
    n, dtype = len(block), block.dtype
    result = np.empty_like(block, subok=False)
    for first in range(0, block.shape[1], WIDEST):
        part = block[:, first : first + WIDEST]
        width = 1 << (part.shape[1] - 1).bit_length()
        panel, work = aligned_empty(n, width, dtype), aligned_empty(n, width, dtype)
        tall.copy(part, panel)
        lanes = lanes_of(panel)
        _forward(*left.triangle, *left[1:], flat(panel), flat(work), lanes)
        _backward(*right.triangle, *right[1:], inverse_pivots, flat(work), flat(panel), lanes)
        if panel.shape == block.shape and block.flags.c_contiguous:
            return panel
        tall.copy(panel, result[:, first : first + WIDEST])
    return result


@kernel()
def _divide_by_diagonal(
    indptr: Array, indices: Array, data: Array, new_indices: Array, new_data: Array
) -> None:
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row] + 1, indptr[row + 1]):
            new_indices[entry - row - 1] = indices[entry]
            new_data[entry - row - 1] = -data[entry] / data[indptr[row]]


@kernel()
def find_bundles(indptr: Array, indices: Array) -> tuple[Array, Array]:
    n = len(indptr) - 1
    bundles, shared = np.empty(n + 1, np.uint32), np.empty(n, np.uint32)
    row = count = 0
    while row < n:
        common = 0
        if row + 4 <= n:
            end = np.int64(indptr[row + 1])
            common = length = end - indptr[row]
            for other in range(row + 1, row + 4):
                other_end, k = np.int64(indptr[other + 1]), 0
                common = min(common, other_end - indptr[other])
                while k < common and indices[end - 1 - k] == indices[other_end - 1 - k]:
                    k += 1
                common = k
            if 2 * common < length:
                common = 0
        bundles[count], shared[count] = row, common
        row, count = row + (4 if common else 1), count + 1
    bundles[count] = n
    return bundles[: count + 1], shared[:count]


@kernel()
def _forward(
    indptr: Array,
    indices: Array,
    data: Array,
    bundles: Array,
    shared: Array,
    position: Array,
    inverse_scale: Array,
    source: Array,
    x: Array,
    lanes: tuple,
) -> None:
    # All indices are unsigned, which spares Numba the test for a negative one.
    for i in range(len(position)):
        store(x, position[i], times(inverse_scale[i], load(source, i, lanes)))
    for bundle in range(len(shared)):
        top, common = np.int64(bundles[bundle]), np.uint64(shared[bundle])
        for row in range(top, bundles[bundle + 1]):
            known = load(x, row, lanes)
            for entry in range(np.uint64(indptr[row]), indptr[row + 1] - common):
                j = indices[entry]
                store(x, j, times_plus(data[entry], known, load(x, j, lanes)))
        if common:
            e0, e1 = indptr[top + 1] - common, indptr[top + 2] - common
            e2, e3 = indptr[top + 3] - common, indptr[top + 4] - common
            x0, x1 = load(x, top, lanes), load(x, top + 1, lanes)
            x2, x3 = load(x, top + 2, lanes), load(x, top + 3, lanes)
            for k in range(common):
                j = indices[e3 + k]
                total = times_plus(data[e0 + k], x0, load(x, j, lanes))
                total = times_plus(data[e1 + k], x1, total)
                total = times_plus(data[e2 + k], x2, total)
                store(x, j, times_plus(data[e3 + k], x3, total))


@kernel()
def _backward(
    indptr: Array,
    indices: Array,
    data: Array,
    bundles: Array,
    shared: Array,
    position: Array,
    inverse_scale: Array,
    inverse_pivots: Array,
    x: Array,
    target: Array,
    lanes: tuple,
) -> None:
    for i in range(len(position)):
        store(x, i, times(inverse_pivots[i], load(x, i, lanes)))
    for bundle in range(len(shared) - 1, -1, -1):
        top, common = np.int64(bundles[bundle]), np.uint64(shared[bundle])
        if common:
            e0, e1 = indptr[top + 1] - common, indptr[top + 2] - common
            e2, e3 = indptr[top + 3] - common, indptr[top + 4] - common
            x0, x1 = load(x, top, lanes), load(x, top + 1, lanes)
            x2, x3 = load(x, top + 2, lanes), load(x, top + 3, lanes)
            for k in range(common):
                known = load(x, indices[e3 + k], lanes)
                x0, x1 = times_plus(data[e0 + k], known, x0), times_plus(data[e1 + k], known, x1)
                x2, x3 = times_plus(data[e2 + k], known, x2), times_plus(data[e3 + k], known, x3)
            store(x, top, x0)
            store(x, top + 1, x1)
            store(x, top + 2, x2)
            store(x, top + 3, x3)
        for row in range(bundles[bundle + 1] - 1, top - 1, -1):
            total = load(x, row, lanes)
            for entry in range(np.uint64(indptr[row]), indptr[row + 1] - common):
                total = times_plus(data[entry], load(x, indices[entry], lanes), total)
            store(x, row, total)
    for i in range(len(position)):
        store(target, i, times(inverse_scale[i], load(x, position[i], lanes)))
