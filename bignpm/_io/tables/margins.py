"""The rows and columns of a plain table that may hold no entries: they count, or are empty."""

import numpy as np

from bignpm._io.formats.options import TableOptions, ambiguous, option
from bignpm._io.tables.delimited import Table
from bignpm._util.types import Array

_BY_CHANCE = 3  # so many entries may well rise by 1 in a row, unless they start at 0 or 1


def without_counters(table: Table, options: TableOptions) -> Table:
    """Less a first row or column that counts, where the caller or the file plainly says so."""
    if not table.is_even:
        return table
    count, width = table.rest.shape
    if (options.header or table.first_stands_out) and _may_number_columns(table.rows, options):
        is_plain = table.first_stands_out and width == count and width > 2 and not options.layout
        if is_plain if options.header is None else options.header:
            options.used.add("header")
            table = table.without_first_row()
    if options.row_numbers and _may_number_rows(table.rows, options):
        options.used.add("row_numbers")
        table = table.without_first_column()
    return table


def check_dense(table: Table, rows: Array, options: TableOptions) -> None:
    """Refuse the rows of a dense matrix if it is open where the matrix begins and ends."""
    if options.layout == "dense":
        return
    count, width = rows.shape
    is_tiny = rows.shape == (2, 2) or width == 1  # as [[0, 1], [1, 0]], or a vector [0, ...]
    may_be_header = not is_tiny or (table.first_stands_out and rows[0, 0] == 0)
    if options.header is None and may_be_header and _may_number_columns(rows, options):
        raise header_doubt()
    if options.row_numbers is None and not is_tiny and _may_number_rows(rows, options):
        raise ambiguous("its first column may only number the rows", "row_numbers")

    if count == width:  # a spreadsheet may show zeros as empty cells, but then it writes no 0
        is_open = min(table.empty_rows, table.empty_columns) > 0 and bool(rows.all())
    else:
        would_be_square = width < count <= width + table.empty_columns
        is_open = table.empty_rows > 0 or (would_be_square and not options.port)
    if is_open and not (options.port and options.port.has_all_rows(rows.shape)):
        raise ValueError(
            f"it is ambiguous: its empty rows or columns may be zeros, or lie outside a {count} × "
            f"{width} matrix; write 0 in their cells, or to pass over them, pass "
            f"{option('layout', 'dense')}"
        )


def header_doubt() -> ValueError:
    return ambiguous("its first row may only number the columns", "header")


def hint(rows: Array, options: TableOptions) -> str:
    """For a message on the layout, if the first row or column may be the cause."""
    header = f", or if its first row numbers the columns, {option('header', True)}"
    numbers = f", or if its first column numbers the rows, {option('row_numbers', True)}"
    return header * _may_number_columns(rows, options) + numbers * _may_number_rows(rows, options)


def counts(numbers: Array) -> bool:
    """Whether they are consecutive integers, as labels are."""
    start = numbers[0]
    is_start = start in (0, 1) or (len(numbers) > _BY_CHANCE and start == np.floor(start.real))
    with np.errstate(invalid="ignore"):  # Inf is refused later
        return bool(len(numbers) > 1 and is_start and (np.diff(numbers) == 1).all())


def _may_number_rows(rows: Array, options: TableOptions) -> bool:
    if options.port and options.port.has_all_columns(rows.shape):
        return False
    return rows.shape[1] > 1 and counts(rows[:, 0])


def _may_number_columns(rows: Array, options: TableOptions) -> bool:
    """Whether the first row counts, perhaps after a corner above a column that counts too."""
    if len(rows) < 2 or (options.port and options.port.has_all_rows(rows.shape)):
        return False
    if rows.shape[1] == 1:
        return bool(rows[0, 0] == 0)
    return counts(rows[0]) or (counts(rows[0, 1:]) and counts(rows[1:, 0]))
