"""Which matrix a plain table of numbers stands for: its rows, or a list of its entries.

Such a file declares little or nothing. Where its numbers leave two readings open, an error names
the option that settles it.
"""

import re
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bignpm._io.formats.assemble import symmetric_matrix
from bignpm._io.formats.options import CHOICES, Port, TableOptions, ambiguous, option
from bignpm._io.tables import entries, margins
from bignpm._io.tables.delimited import Table
from bignpm._io.tables.size_line import (
    LISTS,
    ends_in_a_real,
    is_natural,
    may_be_size_line,
    without_size_line,
)
from bignpm._util.types import Array, Matrix

_READERS = {
    "triplets": entries.from_triplets,
    "edges": entries.from_edges,
    "abaqus": entries.from_abaqus,
}
_WIDTHS = {"triplets": (3, 4), "edges": (2, 3), "abaqus": (5,)}
_BY_WIDTH = LISTS | {5: "abaqus"}  # which has no size line
_DAMAGED_SHARE = 0.1  # of rows without valid indices, up to which a list is damaged, not dense
_CROWDED_SHARE, _MOST_REPEATS = 0.2, 4  # of one position; zeros and ones give at least a quarter

_INDEX_NAMES = {
    "triplets": (r"i|rows?(index|idx|id|number)?", r"j|col(umn)?s?(index|idx|id|number)?"),
    "edges": (r"(from|source|src)(node)?(id)?", r"(to|target|dst)(node)?(id)?"),
}
_COUNT_NAMES = re.compile("nnz|nz|(num(berof)?)?(entries|nonzeros)")  # above a size line
_OTHER_NAMES = re.compile(".*(time|date).*|(unix)?ts|(edge)?(id|idx|index|key|n|no|nr)")


def matrix_of(table: Table, options: TableOptions) -> Matrix:
    # An option to leave out a row or a column has a use only where the table has such a one.
    leaving_out = {name for name in ("header", "row_numbers") if getattr(options, name)}
    options.used.update(CHOICES.keys() - leaving_out)
    whole, table = table, margins.without_counters(table, options)
    if len(table.rest) < len(whole.rest):  # the header is gone, and the next row holds entries
        options = replace(options, header=False)
    if len(table.first) < len(whole.first):
        options = replace(options, row_numbers=False)
    named, order = _named_layout(table, options)
    layout = options.layout or named
    if options.port:
        layout = named or _of_port(table, options.port, options.layout)
    sized = without_size_line(table, layout, named is not None, options)
    is_known = bool(layout or sized.layout)
    layout = layout or sized.layout or _layout_by_numbers(sized.rows, options)
    if layout == "dense":
        if not sized.layout:  # else its size line has settled where it begins and ends
            margins.check_dense(table, sized.rows, options)
        rows = sized.rows
        return symmetric_matrix(sp.coo_array(rows)).toarray() if options.symmetric else rows
    width = sized.rows.shape[1]
    if width not in _WIDTHS[layout] and not (sized.shape and width == 2):
        allowed = " or ".join(map(str, _WIDTHS[layout]))
        raise ValueError(f"as {layout} it needs {allowed} columns, but it has {width}")
    if options.header is None and not (named or options.layout) and width > 2:
        _check_first_entry(table, is_known)
    if order != sorted(order):
        sized = sized._replace(rows=sized.rows[:, order])
    return _READERS[layout](sized, table.notes, options)


def _check_first_entry(table: Table, is_known: bool) -> None:
    """The first row of a list may be pandas' names of columns, or the size line of a cut file."""
    if not table.is_even or ends_in_a_real(table):
        return
    if np.array_equal(table.first, np.arange(len(table.first))):
        raise margins.header_doubt()
    if not is_known and may_be_size_line(table.rows):
        raise ValueError(
            f"its first row may be a size line that declares {table.first[2].real:.0f} entries, "
            f"but {len(table.rest)} follow, so it may be truncated or damaged; if that row is "
            f"an entry, pass {option('header', False)}"
        )


def _named_layout(table: Table, options: TableOptions) -> tuple[str | None, list[int]]:
    """What the notes or the column names declare, and the columns with the two indices first."""
    (count, width), notes = table.rest.shape, table.notes.lower()
    names = [re.sub("[^a-z]", "", name.lower()) for name in table.names]
    for layout, patterns in _INDEX_NAMES.items():
        found = [k for p in patterns for k, name in enumerate(names) if re.fullmatch(p, name)]
        if len(found) == 2 and len(names) == width and width in _WIDTHS[layout]:
            order = found + [k for k in range(width) if k not in found]
            if _COUNT_NAMES.fullmatch(names[order[-1]]):
                break
            if not (options.layout or _may_name_values(names[order[-1]], width)):
                role = "the imaginary part" if width == 4 else "the value"
                raise ValueError(
                    f"its column {table.names[order[-1]]!r} would be {role}; remove that column, "
                    f"or if it is, pass {option('layout', layout)}"
                )
            return layout, order
    if entries.SNAP_COUNTS.search(notes) or "directed graph" in notes:
        return "edges", []
    is_comsol = "comsol" in notes and "system matrix" in notes  # which may also be filled
    is_list = is_comsol and width == 3 and count > 2 and is_natural(table.rest[:, :2]).all()
    return "triplets" if is_list else None, []


def _may_name_values(last: str, width: int) -> bool:
    """Whether the last column of a list can hold values: edges often carry a time or an ID."""
    if width == 4:
        return last.startswith("im")
    return width == 2 or not _OTHER_NAMES.fullmatch(last)


def _of_port(table: Table, port: Port, layout: str | None) -> str | None:
    """The number of states settles most doubts, and the caller's `layout` is for the others."""
    if not table.is_even:
        return None
    rows = table.rows
    could_be_list = rows.shape[1] in _WIDTHS["triplets"] and _has_indices(rows, "triplets").all()
    if not could_be_list or _mostly_zero(rows):
        return "dense"
    repeats = _most_repeats(rows[:, :2].real)
    if not port.fits(rows.shape):
        is_entry = len(rows) == 1 or ends_in_a_real(table) or not may_be_size_line(rows)
        return "triplets" if layout == "triplets" or (is_entry and repeats == 1) else None
    if repeats > _MOST_REPEATS or (len(rows) == 1 and not (port.beside_sparse or layout)):
        return "dense"
    return layout if layout in ("dense", "triplets") else None


def _layout_by_numbers(rows: Array, options: TableOptions) -> str:
    """Dense if the first columns cannot be indices, and a list if they fill a square matrix."""
    count, width = rows.shape
    if width not in _BY_WIDTH or (width == 4 and np.iscomplexobj(rows)):
        return "dense"
    layout, is_short = _BY_WIDTH[width], count <= width
    valid = _has_indices(rows, layout)
    indices = rows[valid, : 4 if layout == "abaqus" else 2].real
    if valid.mean() < 1 - _DAMAGED_SHARE or (width > 2 and is_short and _mostly_zero(rows)):
        return "dense"
    repeats = _most_repeats(indices)
    if repeats > max(_MOST_REPEATS, _CROWDED_SHARE * count) or (width == 2 and indices.max() <= 1):
        return "dense"

    is_whole = repeats == 1 and valid.all() and _fills_a_square(indices, layout, width)
    is_numbered_vector = width == 2 and options.row_numbers is None and margins.counts(rows[:, 0])
    if is_whole and not (is_short or is_numbered_vector or options.port):
        return layout
    doubt = f"it may be a list of entries ({layout}) or a dense {count} × {width} matrix"
    if not valid.all():
        doubt += f", as entry {np.argmin(valid) + 1} has an index that is not an integer"
    doubt += ", or be truncated under its size line" * (count > 1 and may_be_size_line(rows))
    raise ValueError(f"{ambiguous(doubt, 'layout', layout, 'dense')}{margins.hint(rows, options)}")


def _has_indices(rows: Array, layout: str) -> Array:
    """Abaqus's internal nodes are negative, and its degrees of freedom count from 1."""
    valid = is_natural(rows[:, :2])
    if layout == "abaqus":
        nodes, freedoms = rows[:, 0:4:2], rows[:, 1:4:2]
        valid = is_natural(abs(nodes)) & (nodes != 0) & is_natural(freedoms - 1)
    return valid[:, 0] & valid[:, 1]


def _mostly_zero(rows: Array) -> bool:
    """Whether the values of a list would be, which no program writes."""
    return bool(rows[:, 2:].any(axis=1).mean() < 1 / 2)


def _most_repeats(positions: Array) -> int:
    ordered = positions[np.lexsort(positions.T)]
    changes = np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1))
    return int(np.diff(changes, prepend=-1, append=len(ordered) - 1).max())


def _fills_a_square(indices: Array, layout: str, width: int) -> bool:
    """Whether every row and every column has an entry: of a graph, either will do."""
    if layout == "abaqus":
        on_diagonal = (indices[:, :2] == indices[:, 2:]).all(axis=1)
        return len(np.unique(indices[:, :2], axis=0)) == on_diagonal.sum()
    if layout == "edges":
        return entries.is_run(indices)
    if width == 4:  # its last column may as well be a time stamp, so ask for the whole diagonal
        diagonal = indices[indices[:, 0] == indices[:, 1], 0]
        return entries.is_run(indices) and len(diagonal) == np.ptp(indices) + 1
    rows, columns = indices.T
    return entries.is_run(rows) and np.array_equal(np.unique(rows), np.unique(columns))
