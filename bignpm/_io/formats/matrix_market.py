"""Matrix Market files.

SciPy's ``mmread`` stops at the first character of a number that it does not know, so it takes
``1.5D+03`` for 1.5 and ``1,5`` for 1. It gets only lines whose syntax has been checked.

It also starts a thread for each CPU of the machine, and aborts the process if one of them cannot
start, as under a ulimit. So it is kept to the calling thread.
"""

import functools
import io
import re
import threading
from typing import Any, BinaryIO, NamedTuple, TextIO

import numpy as np
import scipy.sparse as sp
from threadpoolctl import ThreadpoolController

from bignpm._io.formats.assemble import (
    AS_SPARSE_ARRAY,
    MIRRORS,
    check_size,
    from_entries,
    from_table,
    mirrored,
    of_undeclared_symmetry,
)
from bignpm._io.formats.options import TableOptions
from bignpm._io.formats.rows import Dialect, check_last_number, read_rows, without_comment
from bignpm._io.formats.syntax import is_tidy
from bignpm._io.formats.text import LONGEST_LINE, lines_of, quoted
from bignpm._util.types import Array, Matrix

BANNER = re.compile(r"\W*matrix[ _-]?market\W*(?=matrix|vector|coordinate|array)", re.I)
_NUMBERS_IN_A_VALUE = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "complex": 2}
_CHUNK = 2**20  # bytes; the syntax check's masks then stay in the cache
_parsing = threading.Lock()  # calls that overlap could put back each other's number of threads


class _Header(NamedTuple):
    shape: tuple[int, int]
    entries: int
    indices: int  # on each line: 2 for a matrix, 1 for a vector, 0 for the array layout
    field: str | None  # None where the banner does not say
    symmetry: str | None
    lines: int


def read_matrix_market(text: TextIO, options: TableOptions) -> Matrix:
    """A sparse matrix from the coordinate layout, or a dense one from the array layout."""
    header = _header(text)
    stored = _tidy_entries(text.buffer, header)
    if stored is None:
        text.seek(0)
        stored = _entries(text, _header(text))
    if not header.indices:
        return _dense(stored, header)
    if header.symmetry is None:
        options.used.add("symmetric")
        return of_undeclared_symmetry(stored, options.symmetric)
    return mirrored(stored, header.symmetry)


def _header(text: TextIO) -> _Header:
    words: list[str] = []
    for number, line in enumerate(lines_of(text), start=1):
        if not words and (banner := BANNER.match(line)):
            declared = re.sub(r"skew[ _]?sym", "skew-sym", line[banner.end() :].lower())
            declared = re.sub(r"\b(un|non-?)symmetric", "general", declared)
            words = re.findall(r"[\w-]+", declared.partition("%")[0])
        elif sizes := without_comment(line).split():
            if not all(re.fullmatch("-?[0-9]{1,30}", size) for size in sizes):
                raise _no_size_line(number, line)
            return _interpret(words, [int(size) for size in sizes], number, line)
    raise ValueError("the file is truncated before its size line")


def _interpret(words: list[str], sizes: list[int], number: int, line: str) -> _Header:
    """What the banner's words and the size line declare; the latter stands in for lost words."""
    layouts, symmetries = ["coordinate", "array"], ["general", *MIRRORS]
    known = ["matrix", "vector", *layouts, *_NUMBERS_IN_A_VALUE, *symmetries]
    field = next((word for word in words if word in _NUMBERS_IN_A_VALUE), None)
    symmetry = next((word for word in words if word in symmetries), None)
    if symmetry is None and (unknown := [word for word in words if word not in known]):
        raise ValueError(f"its banner has {unknown[0]!r}, but none of {', '.join(symmetries)}")
    axes = 1 if "vector" in words else 2
    sparse = "coordinate" in words or ("array" not in words and len(sizes) > axes)
    if len(sizes) != axes + sparse:
        raise _no_size_line(number, line)
    rows, columns = sizes[0], sizes[1] if axes == 2 else 1
    check_size((rows, columns), sizes[-1] if sparse else None)
    if sparse:
        entries = sizes[-1]
    elif field == "pattern" or (symmetry in MIRRORS and rows != columns):
        raise ValueError(f"a {rows} × {columns} array cannot be {field} {symmetry}")
    elif symmetry in MIRRORS:
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    else:
        entries = rows * columns
    return _Header((rows, columns), entries, axes * sparse, field, symmetry, number)


def _no_size_line(number: int, line: str) -> ValueError:
    return ValueError(
        f"line {number} should give the rows, columns and entries, but is {quoted(line)}"
    )


def _tidy_entries(stream: BinaryIO, header: _Header) -> sp.coo_array | Array | None:
    """What `_entries` gives, by SciPy's parser. None if anything in the file is out of order."""
    import scipy.io

    stream.seek(0)
    opening = b"".join(stream.readline(LONGEST_LINE) for _ in range(header.lines))
    if len(opening.splitlines()) != header.lines or not opening.endswith(b"\n"):
        return None
    if header.field is None or header.indices == 1 or not header.entries:
        return None
    source = _CheckedLines(stream, header)
    try:
        with _parsing, _parser().limit(limits=1):
            stored = scipy.io.mmread(io.BufferedReader(source, _CHUNK), **AS_SPARSE_ARRAY)
    except (ValueError, OverflowError):
        stored = None
    if source.failure is not None:
        raise source.failure
    if stored is None or not source.is_finished:
        return None
    check_last_number(source.last_lines.decode().split("\n"))
    return sp.coo_array(stored) if header.indices else stored.ravel()


@functools.cache
def _parser() -> ThreadpoolController:
    """The control of the parser's threads. It finds only a library that a first call has loaded."""
    import scipy.io

    scipy.io.mminfo(io.BytesIO(b"%%MatrixMarket matrix array real general\n1 1\n0\n"))
    return ThreadpoolController().select(internal_api="scipy_mmio")


class _CheckedLines(io.RawIOBase):
    """The entries under a plain header of their own, up to the first chunk that is not tidy."""

    def __init__(self, stream: BinaryIO, header: _Header) -> None:
        self._stream = stream
        self._numbers = header.indices, _NUMBERS_IN_A_VALUE[header.field or "real"]
        field = ("pattern", "real", "complex")[self._numbers[1]]
        layout = "coordinate" if header.indices else "array"
        sizes = (*header.shape, header.entries) if header.indices else (header.entries, 1)
        banner = f"%%MatrixMarket matrix {layout} {field} general\n{' '.join(map(str, sizes))}\n"
        self._ready: memoryview | None = memoryview(banner.encode())
        self.is_finished, self.last_lines = False, b""
        self.failure: BaseException | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._ready is not None and not self._ready:
            try:
                self._ready = self._next_chunk()
            except BaseException as error:  # it must not pass through the parser's C++
                self._ready, self.failure = None, error
        if self._ready is None:
            return 0
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count

    def _next_chunk(self) -> memoryview | None:
        if not (chunk := self._stream.read(_CHUNK)):
            self.is_finished = True
            return None
        rest = self._stream.readline(LONGEST_LINE)
        self.last_lines = chunk = chunk + rest
        if not chunk.endswith(b"\n") and len(rest) < LONGEST_LINE:
            chunk += b"\n"
        return memoryview(chunk) if is_tidy(chunk, *self._numbers) else None


def _entries(text: TextIO, header: _Header) -> sp.coo_array | Array:
    """The stored entries: the values alone, for the array layout."""
    allowed = [_NUMBERS_IN_A_VALUE[header.field]] if header.field else [1, 2, 0]
    widths = [header.indices + numbers for numbers in allowed]
    blocks, count = [], 0  # memory grows with what the file holds, not with what it claims
    for block in read_rows(text, widths, header.lines, Dialect()):
        blocks.append(block)
        if (count := count + len(block)) > header.entries:
            raise ValueError(f"it has more than the {header.entries} entries that it declares")
    if count < header.entries:
        raise ValueError(
            f"the file is truncated: it has {count} of the {header.entries} entries it declares"
        )
    table = np.concatenate(blocks or [np.empty((0, widths[0]))])
    blocks.clear()
    if not header.indices:
        return table.view(np.complex128 if table.shape[1] == 2 else np.float64).ravel()
    return from_table(header.shape, np.insert(table, 1, 1, 1) if header.indices == 1 else table)


def _dense(values: Array, header: _Header) -> Array:
    """The array layout runs down the columns, over the lower triangle only under a symmetry."""
    if header.symmetry is None or header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], k=int(header.symmetry == "skew-symmetric"))
    return mirrored(from_entries(header.shape, rows, columns, values), header.symmetry).toarray()
