"""The eigenpairs of a small Gram matrix, from which its inverse square root is made.

They come from Jacobi's method; see Demmel and Veselić, "Jacobi's method is more accurate than QR".
"""

import math

import numpy as np

from bignpm._kernels.compile import JIT, kernel
from bignpm._util.types import Array

_LARGEST_FOR_JACOBI = 32  # above this order LAPACK is much quicker
_EPS = float(np.finfo(float).eps)


def eigenpairs(products: Array, compiled: bool = JIT) -> tuple[Array, Array]:
    """The eigenpairs of ``G − CᴴC``, for a finite Hermitian G with any rows C on top of it."""
    order = products.shape[1]
    if not (compiled and order <= _LARGEST_FOR_JACOBI):
        along = products[:-order]
        return np.linalg.eigh(products[-order:] - along.conj().T @ along)
    values, vectors = np.empty(order), np.zeros((order, order), products.dtype)
    _diagonalise(np.array(products, order="C"), values, vectors)
    return values, vectors


@kernel()
def _diagonalise(products: Array, values: Array, vectors: Array) -> None:
    # Jacobi's method squares no entry, so it works at any scale, and it finds even the small
    # eigenvalues of a graded matrix to full relative accuracy.
    order = len(values)
    matrix = products[-order:]
    for p in range(order):
        vectors[p, p] = 1
        for k in range(len(products) - order):
            for q in range(order):
                matrix[p, q] -= products[k, p].conjugate() * products[k, q]
    for _ in range(60):
        rotated = False
        for p in range(order):
            for q in range(p + 1, order):
                size, pp, qq = abs(matrix[p, q]), matrix[p, p].real, matrix[q, q].real
                if not size > _EPS * math.sqrt(abs(pp)) * math.sqrt(abs(qq)):
                    continue
                rotated = True
                half_gap = 0.5 * qq - 0.5 * pp
                tangent = size / (half_gap + math.copysign(math.hypot(half_gap, size), half_gap))
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                sine = tangent * cosine * (matrix[p, q] / size)
                for k in range(order):
                    x, y = vectors[k, p], vectors[k, q]
                    vectors[k, p] = cosine * x - sine.conjugate() * y
                    vectors[k, q] = sine * x + cosine * y
                    x, y = matrix[k, p], matrix[k, q]
                    matrix[k, p] = cosine * x - sine.conjugate() * y
                    matrix[k, q] = sine * x + cosine * y
                for k in range(order):
                    matrix[p, k], matrix[q, k] = matrix[k, p].conjugate(), matrix[k, q].conjugate()
                matrix[p, p], matrix[q, q] = pp - tangent * size, qq + tangent * size
                matrix[p, q] = matrix[q, p] = 0
        if not rotated:
            break
    for p in range(order):
        values[p] = matrix[p, p].real
