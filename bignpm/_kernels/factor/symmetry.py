"""How a sparse matrix compares with its transpose, entry by entry and in any units."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bignpm._kernels.compile import csr_arrays, kernel
from bignpm._kernels.factor.front import size
from bignpm._util.types import Array

ASSEMBLY = 1e-14  # of the diagonal: the asymmetry that sums in another order leave
_SWEEPS = 12  # of the scaling; each halves the logarithm of what is uneven
_EVEN = 4  # the factor within which the largest link of each row must match its scale


class Symmetry(NamedTuple):
    """Whether a matrix is symmetric, and whether it is Hermitian, to the rounding of an assembly.

    Both are judged beside the `scales`, for which ``|aᵢⱼ aⱼᵢ| ≤ sᵢ sⱼ`` about holds with equality
    somewhere in each row. They change with the units as the diagonal does, and for a definite
    matrix they are the diagonal.
    """

    symmetric: bool
    hermitian: bool
    scales: Array

    @property
    def is_either(self) -> bool:
        return self.symmetric or self.hermitian


def symmetry_of(matrix: sp.csr_array) -> Symmetry:
    """For a square CSR matrix. It takes about as long as five products."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    rows, scales = csr_arrays(matrix), abs(matrix.diagonal())
    for _ in range(_SWEEPS):
        with np.errstate(divide="ignore", over="ignore"):
            roots = np.nan_to_num(1 / np.sqrt(scales), posinf=0)
        links, largest, asymmetry, one_way = _compare(*rows, roots)
        if not roots.all():
            scales = np.select([roots > 0, links > 0, largest > 0], [scales, links, largest], 1.0)
        elif ((links <= _EVEN * scales) & (scales <= _EVEN * links))[links > 0].all():
            break
        else:
            scales = np.where(links > 0, np.sqrt(scales) * np.sqrt(links), scales)
    symmetric, hermitian = asymmetry <= ASSEMBLY
    if one_way and (symmetric or hermitian):
        # Between parts that have no link back, a tiny entry may owe its size to their units.
        count, part = connected_components(_nonzeros(matrix), connection="strong")
        if count > 1 and matrix.data[part[matrix.indices] != part.repeat(np.diff(rows[0]))].any():
            symmetric = hermitian = False
    return Symmetry(bool(symmetric), bool(hermitian), scales)


def _nonzeros(matrix: sp.csr_array) -> sp.csr_array:
    return matrix if matrix.dtype.kind != "c" and matrix.data.all() else matrix != 0


@kernel()
def _compare(
    indptr: Array, indices: Array, data: Array, roots: Array
) -> tuple[Array, Array, Array, bool]:
    """For each row, the largest ``|aᵢⱼ aⱼᵢ| / sⱼ`` and the largest entry; ``roots = s^(−1/2)``.

    Then the largest scaled entries of ``A − Aᵀ`` and ``A − Aᴴ``, and whether an entry faces a zero.
    """
    n, one = len(roots), np.uint64(1)
    links, largest, cursor = np.zeros(n), np.zeros(n), indptr[:n].astype(np.uint64)
    from_symmetric, from_hermitian, one_way = 0.0, 0.0, False
    for i in range(n):
        link = entry_size = 0.0
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j, value = np.uint64(indices[entry]), data[entry]
            at, end = cursor[j], np.uint64(indptr[j + one])
            while at < end and indices[at] < i:
                at += one
            found = at < end and indices[at] == i
            cursor[j], mirrored = at + one if found else at, data[at] if found else 0 * value
            link = max(link, (size(value) * roots[j]) * (size(mirrored) * roots[j]))
            entry_size, one_way = max(entry_size, size(value)), one_way or mirrored == 0 != value
            from_symmetric = max(from_symmetric, size(value - mirrored) * roots[i] * roots[j])
            difference = size(value - mirrored.conjugate())
            from_hermitian = max(from_hermitian, difference * roots[i] * roots[j])
        links[i], largest[i] = link, entry_size
    return links, largest, np.array([from_symmetric, from_hermitian]), one_way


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
