"""Residuals with about 20 more bits than a double has, from products of doubles alone.

NumPy's ``longdouble`` cannot serve, as it is a plain double on Windows and on Apple's Arm. Each
factor is split into a head, which is so short that sums of products of heads are exact, and a small
tail. See Ozaki, Ogita, Oishi and Rump, "Error-Free Transformations of Matrix Multiplication by
Using Fast Routines of Matrix Multiplication and Its Applications".
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._operators.distributed import DistributedMatrix
from bignpm._util.types import Array, Matrix

_BITS = 52  # of a double, less one for the two terms in each part of a complex product
_LEAST_EXPONENT = -900  # smaller numbers count as tails, so that no scale factor overflows


def precise_residual(A: Matrix, E: Matrix | None, point: complex, B: Array, X: Array) -> Array:
    """``B − (point E − A) X`` for sparse or distributed A and E. None stands for the identity."""
    image, image_tail = _product(A, X)
    mass, mass_tail = (X, 0.0) if E is None else _product(E, X)
    short_mass = _head(mass, abs(mass), _BITS // 2)
    short_point = _head(np.array(point), abs(point), _BITS // 2)
    tail = short_point * (mass - short_mass) + (point - short_point) * mass + point * mass_tail
    return (image - short_point * short_mass + B) + (image_tail - tail)


def _product(matrix: Matrix, X: Array) -> tuple[Array, Array]:
    """``matrix @ X`` as an exact leading term and a small rest."""
    if isinstance(matrix, DistributedMatrix):
        matrix, X = matrix.matrix, matrix.with_halo(X)
    rows = sp.csr_array(matrix)
    # In units in which each state is about 1, a row's largest entry makes its largest term.
    sizes = abs(X).max(axis=1, initial=0)
    units = _power_of_two_above(sizes)
    X, entries = X / units[:, None], rows.data * np.where(sizes > 0, units, 0)[rows.indices]
    lengths, largest = np.diff(rows.indptr), np.zeros(rows.shape[0])
    np.maximum.at(largest, np.arange(len(lengths)).repeat(lengths), abs(entries))
    bits = (_BITS - int(lengths.max(initial=0)).bit_length()) // 2
    short_entries, short_X = _head(entries, largest.repeat(lengths), bits), _head(X, 1.0, bits)
    head, tail = (
        sp.csr_array((part, rows.indices, rows.indptr), rows.shape)
        for part in (short_entries, entries - short_entries)
    )
    return head @ short_X, head @ (X - short_X) + tail @ X


def _head(values: Array, bound: Any, bits: int) -> Array:
    """The values, rounded to so many bits of a `bound` on their moduli."""
    step = _power_of_two_above(bound) / 2**bits
    return np.rint(values / step) * step


def _power_of_two_above(sizes: Any) -> Array:
    return np.ldexp(1.0, np.maximum(np.frexp(sizes)[1], _LEAST_EXPONENT))
