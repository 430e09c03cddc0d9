"""Nastran's matrices: DMIG cards and OUTPUT4 files. pyYeti takes both apart."""

import io
import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
import scipy.sparse as sp

from bignpm._io.formats.assemble import check_size, from_entries, is_triangular, mirrored
from bignpm._io.formats.labels import LABELS, Labels, ranked
from bignpm._util.errors import import_extra
from bignpm._util.types import Array, Matrix

DMIG_CARD = re.compile(r"^DMIG[ *,\t]", re.IGNORECASE | re.MULTILINE)
_OP4_TEXT = re.compile(
    rb"(?:[ \d-]{7}\d){3} {7}[1-4][A-Za-z]|(?:[ \d-]{15}\d){2}[ \d]{15}[1-4][A-Za-z]"
)
_OP4_HEADERS = 24, 48  # the bytes of a binary header, with integers of 32 or of 64 bits
_SQUARE, _SYMMETRIC, _COLUMNS = 1, 6, 9  # forms of a matrix
_FIELD = 16  # characters, in the large-field format


def is_op4(head: bytes) -> bool:
    """Whether a file begins with the header of an OUTPUT4 matrix, as text or as a record."""
    length = head[:4]
    sizes = int.from_bytes(length, "little"), int.from_bytes(length, "big")
    is_record = any(size in _OP4_HEADERS and head[4 + size : 8 + size] == length for size in sizes)
    return is_record or bool(_OP4_TEXT.match(head))


def read_op4(stream: BinaryIO) -> dict[str, Matrix]:
    """Each matrix under its name. The second of one name gets the suffix ``_2``, and so on."""
    with tempfile.TemporaryDirectory() as folder:  # pyYeti opens a file by its name
        with open(copy := Path(folder, "matrices.op4"), "wb") as file:
            shutil.copyfileobj(stream, file)
        names, matrices, forms, _ = _pyyeti("op4").load(str(copy), into="list", sparse=True)
    variables = {}
    for place, (name, matrix, form) in enumerate(zip(names, matrices, forms, strict=True)):
        check_size(matrix.shape, matrix.nnz)
        suffix = f"_{copies}" if (copies := names[: place + 1].count(name)) > 1 else ""
        stored = from_entries(matrix.shape, matrix.row, matrix.col, matrix.data)
        is_half = form == _SYMMETRIC and is_triangular(stored)
        variables[name.upper() + suffix] = mirrored(stored, "symmetric") if is_half else stored
    return variables


def read_dmig(text: TextIO) -> dict[str, Any]:
    """Each matrix under its name, with a row for every degree of freedom that any of them has."""
    if not (content := text.read()).endswith("\n") and _is_cut(content):
        raise ValueError("it ends in the middle of a card, so it is truncated")
    cards = _pyyeti("bulk").rdcards(
        io.StringIO(content),
        DMIG_CARD.pattern,
        regex=True,
        return_var="list",
        follow_includes=False,
    )
    headers, columns = {}, defaultdict(list)
    for name, *fields in cards or []:
        if fields[:1] == [0]:
            headers[str(name).upper()] = _numbers(name, fields, 7)[1:]
        else:
            columns[str(name).upper()].append(_entries(name, fields))
    if missing := columns.keys() - headers.keys():
        raise ValueError(f"the DMIG matrix {min(missing)} has no header card")
    tables = {name: np.vstack([np.zeros((0, 6)), *columns[name]]) for name in headers}
    square = [name for name in headers if headers[name][0] in (_SQUARE, _SYMMETRIC)]
    labels = [table[:, 2:4] for table in tables.values()] + [tables[x][:, :2] for x in square]
    dofs = np.unique(np.vstack([np.zeros((0, 2)), *labels]), axis=0)
    matrices = {name: _matrix(name, tables[name], headers[name], dofs) for name in headers}
    return matrices | {LABELS: Labels(dofs.astype(np.int64))}


def write_dmig(
    file: BinaryIO, square: dict[str, Matrix], tall: dict[str, Array], dofs: Array
) -> None:
    """Write the matrices that are not zero, with a row for each of `dofs`, in large fields."""
    lines = [f"SPOINT  {node:8d}" for node in dofs[dofs[:, 1] == 0, 0]]
    for name, matrix in (square | tall).items():
        if (stored := sp.csc_array(matrix)).count_nonzero():
            lines += _cards(name, stored, dofs, name in square)
    file.write("".join(line + "\n" for line in lines).encode("ascii"))


def _pyyeti(module: str) -> Any:
    with np.printoptions():  # which its import changes
        return import_extra(f"pyyeti.nastran.{module}", "nastran")


def _is_cut(content: str) -> bool:
    """Whether the last line of a file is a large-field line that ends within a field."""
    last = content.rpartition("\n")[2]
    return "*" in last[:8] and "," not in last and len(last.rstrip()) % _FIELD != 8


def _numbers(name: str, fields: list[Any], count: int) -> Array:
    """At least so many fields of a card. A blank one is zero."""
    if words := [field for field in fields if isinstance(field, str) and field]:
        raise ValueError(f"a DMIG card of {name} has {words[0]!r} in the place of a number")
    return np.array([field or 0 for field in fields] + [0] * (count - len(fields)), float)


def _entries(name: str, fields: list[Any]) -> Array:
    """A column's card as rows of its own label, the label of a row, and two parts of a value."""
    numbers = _numbers(name, fields, 3 + -(-(len(fields) - 3) // 4) * 4)
    entries = numbers[3:].reshape(-1, 4)
    is_blank = np.array([field == "" for field in fields[5::4]] + [True])[: len(entries)]
    if (is_blank == (entries[:, 0] != 0)).any():
        raise ValueError(f"a DMIG card of {name} has a row without a value, or a value without one")
    entries = entries[~is_blank]
    return np.hstack([np.tile(numbers[:2], (len(entries), 1)), entries])


def _matrix(name: str, table: Array, header: Array, dofs: Array) -> sp.coo_array:
    form, kind, _, polar, _, count = header[:6]
    if (
        (table[:, :4] % 1).any()
        or table[:, :4].min(initial=0) < 0
        or table[:, 3].max(initial=0) > 6
    ):
        raise ValueError(f"the DMIG matrix {name} has a point or a component that cannot be one")
    first, second = table[:, 4:].T
    values = first * np.exp(1j * np.radians(second)) if polar else first + 1j * second
    labels = dofs if form in (_SQUARE, _SYMMETRIC) else np.unique(table[:, :2], axis=0)
    if form == _COLUMNS and table[:, 0].max(initial=0) <= count:  # they are numbered, not labelled
        check_size((len(dofs), int(count)), len(table))
        width, places = int(count), table[:, 0] - 1
    else:
        width, places = len(labels), ranked(table[:, :2], labels)
    rows = ranked(table[:, 2:4], dofs)
    stored = from_entries((len(dofs), width), rows, places, values if kind > 2 else first)
    return mirrored(stored, "symmetric", "declare the form 1") if form == _SYMMETRIC else stored


def _cards(name: str, matrix: sp.csc_array, dofs: Array, is_square: bool) -> Iterator[str]:
    form = _COLUMNS
    if is_square:
        form = _SQUARE if (matrix != matrix.T).nnz else _SYMMETRIC
    matrix = sp.csc_array(sp.triu(matrix)) if form == _SYMMETRIC else matrix
    kind = 4 if np.iscomplexobj(matrix) else 2
    yield f"DMIG    {name:8}{0:8d}{form:8d}{kind:8d}{0:8d}{'':16}{matrix.shape[1]:8d}"
    for column, (start, end) in enumerate(zip(matrix.indptr, matrix.indptr[1:], strict=False)):
        node, direction = dofs[column] if is_square else (column + 1, 0)
        if start < end:
            yield f"DMIG*   {name:16}{node:16d}{direction:16d}"
        for row, value in zip(matrix.indices[start:end], matrix.data[start:end], strict=True):
            parts = "".join(map(_field, [value.real, value.imag][: kind // 2]))
            yield f"*       {dofs[row, 0]:16d}{dofs[row, 1]:16d}{parts}"


def _field(value: float) -> str:
    """With as many digits as a large field holds."""
    texts = (np.format_float_scientific(value, k, False, exp_digits=1) for k in range(12, 0, -1))
    return next(text for text in texts if len(text) <= _FIELD).replace("e", "D").rjust(_FIELD)
