"""PETSc's binary files of matrices and vectors, read without PETSc.

Everything is big-endian, and of the types that PETSc was built with. The file does not name them:
the class ID shows the size of an integer, and the place of the next one that of a scalar. Nor
does it name the type of a matrix, though of an ``sbaij`` one it holds only the upper triangle.
"""

import math
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp

from bignpm._io.formats.assemble import check_size, doubles, from_columns, symmetric_matrix
from bignpm._io.formats.options import TableOptions, ambiguous
from bignpm._util.types import Array, Matrix

_MATRIX, _VECTOR = 1211216, 1211214  # class IDs
_CLASS_IDS = range(1211211, 1211230)  # theirs, and those of PETSc's other objects
_DENSE = -1  # in the place of the number of nonzeros
_TELLING = 8  # so many numbers do not show the marks of another type of scalar by chance
_SAMPLE = 10_000  # numbers, which are enough to look for those marks
_SAME_SIZE = 2.0**20  # the ratio within which the two parts of a complex entry usually lie


def petsc_integer(head: bytes | memoryview) -> np.dtype | None:
    """The type of integer, if a PETSc object starts here."""
    sizes = (k for k in (4, 8) if len(head) >= k and int.from_bytes(head[:k]) in _CLASS_IDS)
    return next((np.dtype(f">i{size}") for size in sizes), None)


def read_petsc(stream: BinaryIO, options: TableOptions) -> dict[str, Matrix]:
    """The only object as ``A``, or several as ``mat1``, ``mat2``, ..., ``vec1``, ..."""
    content = _Content(stream.read())
    found: dict[str, Matrix] = {}
    while integer := petsc_integer(content.rest):
        class_id = content.take(integer, 1)[0]
        if class_id not in (_MATRIX, _VECTOR):
            raise ValueError("it holds a PETSc object that is no Mat or Vec; save those alone")
        kind = "mat" if class_id == _MATRIX else "vec"
        name = f"{kind}{1 + sum(name.startswith(kind) for name in found)}"
        if class_id == _MATRIX:
            found[name] = _matrix(content, integer, options)
        else:
            found[name] = content.scalars(int(content.take(integer, 1)[0]))
    return {"A": found.popitem()[1]} if len(found) == 1 else found


class _Content:
    def __init__(self, content: bytes) -> None:
        self.rest = memoryview(content)
        self._scalars = [np.dtype(">f8"), np.dtype(">c16")]  # all objects have the same type

    def take(self, dtype: np.dtype, count: int) -> Array:
        if not 0 <= count * dtype.itemsize <= len(self.rest):
            raise ValueError("the file is truncated or damaged: it ends inside a PETSc object")
        taken, self.rest = self.rest[: count * dtype.itemsize], self.rest[count * dtype.itemsize :]
        return np.frombuffer(taken, dtype)

    def scalars(self, count: int) -> Array:
        """The last part of an object, so the file ends after it, or another object starts."""
        for dtype in self._scalars:
            end = count * dtype.itemsize
            if end == len(self.rest) or petsc_integer(self.rest[end:]):
                values = self.take(dtype, count)
                if dtype.kind == "f" and _are_complex_singles(values):
                    break
                self._scalars = [dtype] if count else self._scalars
                return doubles(values)
        raise ValueError(
            f"the file does not hold {count} real or complex doubles where PETSc puts them; it is "
            "truncated or damaged, or from a build of another precision"
        )


def _are_complex_singles(values: Array) -> bool:
    """The last four bytes of a double are arbitrary. Here they are a number like the first four."""
    real, imaginary = abs(np.unique(values[:_SAMPLE]).astype(">f8").view(">f4").reshape(-1, 2).T)
    with np.errstate(all="ignore"):
        ratios = (imaginary / real)[(real != 0) & (imaginary != 0)]
        are_alike = (ratios > 1 / _SAME_SIZE) & (ratios < _SAME_SIZE)
    return len(np.unique(ratios)) >= _TELLING and bool(are_alike.all())


def _matrix(content: _Content, integer: np.dtype, options: TableOptions) -> Matrix:
    m, n, entries = map(int, content.take(integer, 3))
    check_size((m, n), None if entries == _DENSE else entries)
    if entries == _DENSE:
        return content.scalars(m * n).reshape(m, n)
    lengths, columns = content.take(integer, m), content.take(integer, entries)
    if (lengths < 0).any() or (lengths > n).any() or lengths.sum() != entries:
        raise ValueError(f"its row lengths do not add up to the {entries} entries it declares")
    if ((columns < 0) | (columns >= n)).any():
        raise ValueError(f"it has a column index that is out of range for a {m} × {n} matrix")
    starts = np.concatenate([[0], np.cumsum(lengths)])
    values = content.scalars(entries)
    is_last_and_real = not content.rest and values.dtype.kind == "f"
    if is_last_and_real and entries >= _TELLING and values[::2].any() and not values[1::2].any():
        raise ValueError(
            "every second entry is 0, so it is a complex matrix that is truncated at half of its "
            "entries; copy the file again"
        )
    options.used.add("symmetric")
    return _whole(from_columns((n, m), starts, columns, values).T, lengths, options.symmetric)


def _whole(stored: sp.coo_array, lengths: Array, symmetric: bool | None) -> sp.coo_array:
    """Of an sbaij matrix, the file holds the blocks on the diagonal and those above them."""
    n = stored.shape[0]
    if symmetric is False or n != stored.shape[1] or not stored.nnz:
        return stored
    # Blocks are stored whole, so their size divides the order and the length of every row.
    common = math.gcd(n, int(np.gcd.reduce(lengths)))
    for size in (size for size in range(1, common + 1) if common % size == 0):
        rows, columns = stored.row // size, stored.col // size
        if (rows <= columns).all():
            above = (rows < columns) & (stored.data != 0)
            if not above.any():
                return stored
            if symmetric is None:
                doubt = "it stores an upper triangle, as PETSc does of a symmetric (sbaij) matrix"
                raise ambiguous(doubt, "symmetric")
            image = stored.data[above], (stored.col[above], stored.row[above])
            return sp.coo_array(stored + sp.coo_array(image, shape=stored.shape))
    is_lower = (stored.row >= stored.col).all()
    return symmetric_matrix(stored) if symmetric and is_lower else stored
