"""NumPy archives: plain ones, SciPy's sparse matrices and our own."""

import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, BinaryIO, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._io.formats.assemble import check_size, from_columns
from bignpm._util.types import Array, Matrix

_SPARSE_PARTS = ("shape", "indptr", "indices", "data")
ZIP_SIGNATURE = b"PK\3\4"


class Stream(NamedTuple):
    """An n × k array that is never held whole: its entries come in k pieces of n."""

    shape: tuple[int, int]
    dtype: np.dtype
    order: Literal["C", "F"]
    pieces: Iterator[Array]

    def whole(self) -> Array:
        return np.concatenate([np.zeros(0, self.dtype), *self.pieces]).reshape(
            self.shape, order=self.order
        )


def read_npz(stream: BinaryIO, without: Sequence[str] = ()) -> dict[str, Matrix]:
    with zipfile.ZipFile(stream) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise ValueError("it is a ZIP archive with no NumPy array in it; unpack it first")
        members = [name for name in members if name[:-4] not in without]
        arrays = {name[:-4]: read_npy(archive.open(name)) for name in members}
    if {"format", "shape", "data"} <= arrays.keys():
        return {"A": _scipy_matrix(stream, arrays)}
    for name in [key.removesuffix(".indptr") for key in arrays if key.endswith(".indptr")]:
        shape, *parts = (arrays.pop(f"{name}.{part}") for part in _SPARSE_PARTS)
        arrays[name] = from_columns((int(shape[1]), int(shape[0])), *parts).T
    return arrays


def read_npy(stream: IO[bytes]) -> Array:
    shape, _, _ = _header(stream)
    check_size(shape if len(shape) > 1 else (), int(np.prod(shape, dtype=object)))
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def stream_npy(stream: IO[bytes]) -> Stream:
    """A tall matrix, which may be larger than this process's memory."""
    shape, by_columns, dtype = _header(stream)
    if len(shape) != 2 or not 0 < shape[1] <= shape[0] or dtype.kind not in "biufc":
        raise ValueError(f"an array of {dtype} with the shape {shape} is no basis")
    n, width = shape
    pieces = (np.frombuffer(stream.read(n * dtype.itemsize), dtype, n) for _ in range(width))
    return Stream((n, width), dtype, "F" if by_columns else "C", pieces)


def write_npz(file: BinaryIO, variables: dict[str, Matrix]) -> None:
    """Store a sparse matrix ``A`` as the arrays ``A.shape``, ``A.indptr``, ... of its CSR form."""
    arrays: dict[str, Matrix] = {}
    for name, value in variables.items():
        if sp.issparse(value):
            arrays |= {f"{name}.{part}": getattr(value.tocsr(), part) for part in _SPARSE_PARTS}
        else:
            arrays[name] = value
    with zipfile.ZipFile(file, "w") as archive:  # as numpy.savez does
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_npy(member, value)


def _write_npy(file: IO[bytes], value: Array | Stream) -> None:
    npy = np.lib.format
    if not isinstance(value, Stream):
        npy.write_array(file, np.asarray(value), allow_pickle=False)
        return
    header = {"descr": npy.dtype_to_descr(value.dtype), "shape": value.shape}
    npy.write_array_header_1_0(file, header | {"fortran_order": value.order == "F"})
    for piece in value.pieces:
        file.write(np.ascontiguousarray(piece).data)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the entries come by columns, and their type."""
    npy = np.lib.format
    short = npy.read_magic(stream) == (1, 0)
    header = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(stream)
    if header[2].hasobject:
        raise ValueError(
            "it holds pickled objects, which are never loaded; "
            "write sparse matrices with scipy.sparse.save_npz or bignpm.save"
        )
    return header


def _scipy_matrix(stream: BinaryIO, arrays: dict[str, Array]) -> Matrix:
    check_size(tuple(map(int, arrays["shape"])), arrays["data"].size)
    arrays.clear()
    stream.seek(0)
    return sp.load_npz(stream)
