"""How a sparse matrix compares with its transpose, entry by entry and in any units."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bignpm._kernels.compile import csr_arrays, kernel, repays_compiling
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
    if repays_compiling(matrix.shape[0]):
        compare = functools.partial(_compare, *csr_arrays(matrix))
    else:
        compare = functools.partial(_compare_by_arrays, matrix, _mirrored(matrix))
    scales = abs(matrix.diagonal())
    for _ in range(_SWEEPS):
        with np.errstate(divide="ignore", over="ignore"):
            roots = np.nan_to_num(1 / np.sqrt(scales), posinf=0)
        links, largest, asymmetry, one_way = compare(roots)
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
        if count > 1 and matrix.data[part[matrix.indices] != part[_rows(matrix)]].any():
            symmetric = hermitian = False
    return Symmetry(bool(symmetric), bool(hermitian), scales)


def _nonzeros(matrix: sp.csr_array) -> sp.csr_array:
    return matrix if matrix.dtype.kind != "c" and matrix.data.all() else matrix != 0


def _rows(matrix: sp.csr_array) -> Array:
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))


def _mirrored(matrix: sp.csr_array) -> Array:
    """For each entry, the one that faces it."""
    other = matrix.tocsc()
    if np.array_equal(other.indptr, matrix.indptr) and (other.indices == matrix.indices).all():
        return other.data
    return matrix[matrix.indices, _rows(matrix)]


def _compare_by_arrays(
    matrix: sp.csr_array, mirrored: Array, roots: Array
) -> tuple[Array, Array, Array, bool]:
    """`_compare` in NumPy."""
    rows, values, weights = _rows(matrix), matrix.data, roots[matrix.indices]
    links, largest = np.zeros((2, len(roots)))
    with np.errstate(all="ignore"):
        np.fmax.at(links, rows, (size(values) * weights) * (size(mirrored) * weights))
        np.fmax.at(largest, rows, size(values))
        gaps = size(values - np.array([mirrored, mirrored.conj()])) * roots[rows] * weights
    return links, largest, np.fmax.reduce(gaps, axis=1, initial=0), values[mirrored == 0].any()


@kernel(allocates=True)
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
