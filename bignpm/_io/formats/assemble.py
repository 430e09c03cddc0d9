"""From the numbers in a file to a matrix, trusting neither its sizes nor its indices."""

import math

import numpy as np
import scipy
import scipy.sparse as sp

from bignpm._io.formats.options import ambiguous, option
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.memory import require_memory
from bignpm._util.types import Array

MAX_SIDE = 10**8
MAX_ENTRIES = 10**10
_BYTES_WHILE_READING = 24  # for each entry: the value, and its copy or its two indices

MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
# SciPy's readers have this option from 1.15 on, and later warn unless it is given.
AS_SPARSE_ARRAY = {"spmatrix": False} if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else {}


def check_size(
    shape: tuple[int, ...], entries: int | None = None, source: str = "its header declares"
) -> None:
    """Refuse the size that a header declares, before anything of that size is allocated."""
    entries = math.prod(shape) if entries is None else entries
    claim = f"{source} {' × '.join(map(str, shape))} with {entries} entries"
    if min((*shape, entries)) < 0:
        raise ValueError(f"{claim}: the file is damaged")
    if max(shape, default=0) > MAX_SIDE or entries > MAX_ENTRIES:
        raise ValueError(
            f"{claim}, above the size limit of {MAX_SIDE:,} rows or columns "
            f"and {MAX_ENTRIES:,} entries; the file is probably damaged"
        )
    require_memory(
        _BYTES_WHILE_READING * entries,
        f"{claim}, which",
        "the file is damaged or too large for this machine's memory limit",
    )


def from_columns(shape: tuple[int, int], starts: Array, rows: Array, values: Array) -> sp.coo_array:
    """A matrix from compressed columns, counted from 0. The arrays may have room to spare."""
    starts = starts.astype(np.int64)
    lengths = np.diff(starts)
    if len(starts) != shape[1] + 1 or starts[0] != 0 or (lengths < 0).any():
        raise ValueError("the column pointers of a sparse matrix are damaged")
    count = int(starts[-1])
    if count > min(len(rows), len(values)):
        raise ValueError("a sparse matrix has fewer entries than its column pointers declare")
    check_size(shape, count)
    columns = np.repeat(np.arange(shape[1], dtype=np.int32), lengths)
    return from_entries(shape, rows[:count], columns, values[:count])


def from_table(shape: tuple[int, int], table: Array, base: int = 1) -> sp.coo_array:
    """A matrix from rows of two indices and a value: none for 1, or a complex one in two parts."""
    indices = table[:, :2].real
    if (fractional := (table[:, :2] != np.floor(indices)).any(axis=1)).any():
        raise ValueError(f"entry {np.argmax(fractional) + 1} has an index that is not an integer")
    values = table[:, 2].copy() if table.shape[1] > 2 else np.ones(len(table))
    if table.shape[1] > 3:
        values = values.astype(np.complex128)
        values.imag = table[:, 3].real
    return from_entries(shape, indices[:, 0] - base, indices[:, 1] - base, values, base)


def from_entries(
    shape: tuple[int, int], rows: Array, columns: Array, values: Array, base: int = 1
) -> sp.coo_array:
    """A matrix from its entries, counted from 0. Messages count from `base`, as the file does."""
    valid = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    if not valid.all():
        k = int(np.argmin(valid))
        raise ValueError(
            f"entry {k + 1} has the index ({rows[k] + base:.0f}, {columns[k] + base:.0f}), out of "
            f"range for a {shape[0]} × {shape[1]} matrix whose indices count from {base}"
        )
    indices = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    return sp.coo_array((doubles(values), indices), shape=shape)


def doubles(values: Array) -> Array:
    """Native float64 or complex128, whatever type and byte order the file used."""
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


def mirrored(
    stored: sp.coo_array, symmetry: str, remedy: str = "declare it general"
) -> sp.coo_array:
    """The whole matrix, given the half that a file of this symmetry stores."""
    if symmetry == "general":
        return stored
    if stored.shape[0] != stored.shape[1]:
        raise ValueError(f"it is declared {symmetry}, but its shape {stored.shape} is not square")
    mirror, diagonal = MIRRORS[symmetry], stored.diagonal()
    if not np.array_equal(mirror(diagonal), diagonal, equal_nan=True):
        warn(
            f"the file is declared {symmetry}, but its diagonal is not; it is kept as stored",
            ModelWarning,
        )
    if is_half(stored):
        nonzero = stored.data != 0
        kept = slice(None) if nonzero.all() else nonzero
        off = (stored.row != stored.col) & nonzero
        rows = np.concatenate([stored.row[kept], stored.col[off]])
        columns = np.concatenate([stored.col[kept], stored.row[off]])
        values = np.concatenate([stored.data[kept], mirror(stored.data[off])])
        return sp.coo_array((values, (rows, columns)), shape=stored.shape)
    image = sp.coo_array((mirror(stored.data), (stored.col, stored.row)), shape=stored.shape)
    differences = (stored - image).tocoo()
    if (differences.row != differences.col)[differences.data != 0].any():
        raise ValueError(
            f"it is declared {symmetry}, but stores both triangles and they disagree; "
            f"{remedy}, or keep one triangle"
        )
    return stored  # some writers store both triangles: mirroring would double them


def symmetric_matrix(stored: sp.coo_array) -> sp.coo_array:
    """The whole matrix, where the caller or the custom of a format says that it is symmetric."""
    return mirrored(stored, "symmetric", f"pass {option('symmetric', False)}")


def of_undeclared_symmetry(stored: sp.coo_array, symmetric: bool | None) -> sp.coo_array:
    """The matrix of a file that does not say whether it stores only one triangle."""
    if symmetric is None and stored.shape[0] == stored.shape[1]:
        off = (stored.row != stored.col) & (stored.data != 0)
        if off.any() and is_triangular(stored):
            raise ambiguous("it stores one triangle, perhaps of a symmetric matrix", "symmetric")
    return symmetric_matrix(stored) if symmetric else stored


def is_half(stored: sp.coo_array) -> bool:
    """Whether no entry off the diagonal of a square matrix is stored in both triangles."""
    if is_triangular(stored):
        return True
    pattern = stored.tocsr() != 0
    both = pattern.multiply(pattern.T)
    return both.count_nonzero() == np.count_nonzero(both.diagonal())


def is_triangular(stored: sp.coo_array) -> bool:
    """Whether all stored entries lie in one triangle."""
    return bool((stored.row >= stored.col).all() or (stored.row <= stored.col).all())
