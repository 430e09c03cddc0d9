"""Tell the row of a plain table that gives the matrix's size from those that give its entries."""

import re
from typing import NamedTuple

import numpy as np

from bignpm._io.formats.assemble import check_size
from bignpm._io.formats.options import TableOptions, ambiguous
from bignpm._io.tables.delimited import Table
from bignpm._util.types import Array

LISTS = {2: "edges", 3: "triplets", 4: "triplets"}  # by the width of a row
_MANY = 100  # from so many entries on, a first value that counts the others is no accident
# Such as 4.0, 1.50 and 2.5e+00: a program that writes these gives every value a decimal point.
_PADDED = re.compile(r"\.([0-9]*0)?([deDE]|$)|[deDE][-+]?0*[0-3]$")


class Sized(NamedTuple):
    """The other rows of a table, and what its size line says of them."""

    rows: Array
    layout: str | None = None
    shape: tuple[int, int] | None = None
    counts_from_one: bool = False


def without_size_line(
    table: Table, layout: str | None, has_heading: bool, options: TableOptions
) -> Sized:
    """`layout` is what is known of it, and `has_heading` whether its columns are named."""
    first, rest = table.first, table.rest
    readings = [each for each in _readings(first, rest) if not layout or _suits(each, layout)]
    if table.is_even:
        if not (readings and _starts_with_size(table, layout, has_heading, options)):
            return _without_corner(table.rows, layout)
    elif not readings:
        raise ValueError(
            f"its first row has {len(first)} numbers and the next has {rest.shape[1]}, but as a "
            f"size line it does not fit the {len(rest)} rows that follow; the file is truncated or "
            "damaged"
        )
    elif len({each.layout == "dense" for each in readings}) > 1:
        doubt = "under its size line may follow dense rows or a list of entries"
        raise ambiguous(doubt, "layout", "dense", "triplets")
    options.used.add("header")
    check_size(readings[0].shape or (), len(rest))
    return readings[0]


def _starts_with_size(
    table: Table, layout: str | None, has_heading: bool, options: TableOptions
) -> bool:
    """Whether a first row that fits both as a size line and as a row of the table is the former."""
    if options.header is not None:
        return options.header
    is_three = len(table.first) == 3  # as in Matrix Market
    if layout == "dense" or (layout and not is_three):
        return False
    is_plain = is_three and _is_no_entry(table)
    if is_plain != has_heading:  # under the names of its columns, a row is expected to be an entry
        return is_plain
    raise ambiguous("its first row may be a size line, or hold entries", "header")


def ends_in_a_real(table: Table) -> bool:
    """Whether the first row is written as two indices and a value, as size lines rarely are."""
    return [word.isdigit() for word in table.spelling[0]] == [True, True, False]


def _is_no_entry(table: Table) -> bool:
    """Whether ``rows columns entries`` would be out of place as the first of these triplets."""
    first, rest = table.first, table.rest
    if not len(rest) or ends_in_a_real(table):
        return False
    values = [row[-1] for row in table.spelling[1:]]
    is_padded = not any(word.lstrip("+-").isdigit() for word in values)
    is_padded &= any(map(_PADDED.search, values)) and "".join(table.spelling[0]).isdigit()
    # Three rows may also be a dense matrix, in which a repeat says nothing.
    is_repeated = len(rest) > 2 and (rest[:, :2] == first[:2]).all(axis=1).any()
    is_outlier = len(rest) >= _MANY and len(rest) > abs(rest[:, 2]).max()
    return bool(is_padded or is_repeated or is_outlier)


def may_be_size_line(rows: Array) -> bool:
    """Whether the first of these triplets could give the size of a file that has been damaged."""
    first, rest = rows[0], rows[1:]
    if len(first) != 3 or not is_natural(first).all() or not first.all():
        return False
    inside = (rest[:, :2].real <= first[:2].real).all(axis=1)
    return bool(inside.all() or (first[2] == len(rest) and inside.mean() > 1 / 2))


def is_natural(numbers: Array) -> Array:
    return (numbers == abs(np.floor(numbers.real))) & np.isfinite(numbers)


def _suits(reading: Sized, layout: str) -> bool:
    return reading.layout is None or (reading.layout == "dense") == (layout == "dense")


def _readings(first: Array, rest: Array) -> list[Sized]:
    """Each way in which the first row could give the size of the rest, the likeliest first."""
    if len(first) > 3 or not is_natural(first).all() or not first[:2].all():
        return []
    sizes, (count, width) = [int(size) for size in first.real], rest.shape
    listed, found = LISTS.get(width), []
    if len(sizes) == 3:  # as in Matrix Market
        m, n, entries = sizes
        if listed and entries == count and (width != 3 or _is_corner([m, n], rest)):
            found.append(Sized(rest, "triplets", (m, n)))
    elif len(sizes) == 2 and rest.shape != (1, 2):  # which is more likely a 2 × 2 matrix
        m, n = sizes
        if (m, n) == rest.shape:
            found.append(Sized(rest, "dense"))
        elif width <= 2 and m * n == count:  # Matrix Market's array layout, real or complex
            values = rest if width == 1 else np.ascontiguousarray(rest.real).view(np.complex128)
            found.append(Sized(values.reshape(m, n, order="F"), "dense"))
        if listed and n == count and _is_corner([m, m], rest):  # the order and the entries
            found.append(Sized(rest, listed, (m, m)))
        elif listed == "triplets" and _is_corner([m, n], rest):
            found.append(Sized(rest, listed, (m, n)))
    elif len(sizes) == 1:
        (n,) = sizes
        if n == count:
            found.append(Sized(rest))
        elif listed and count and n - rest[:, :2].real.max() in (0, 1):
            found.append(Sized(rest, listed, (n, n)))
    return found


def _without_corner(rows: Array, layout: str | None) -> Sized:
    """MATLAB's spconvert takes the size from an entry 0 in the last row and column."""
    count, width = rows.shape
    if LISTS.get(width) == "triplets" and (layout == "triplets" or (not layout and count > width)):
        for corner, others in ((rows[-1], rows[:-1]), (rows[0], rows[1:])):
            are_entries = layout or 2 * np.count_nonzero(others[:, 2:].any(axis=1)) > len(others)
            if are_entries and not corner[2:].any() and _is_corner(corner, others):
                base = min(int(rows[:, :2].real.min()), 1)
                shape = int(corner[0].real) + 1 - base, int(corner[1].real) + 1 - base
                check_size(shape, len(others))
                return Sized(others, "triplets", shape, counts_from_one=bool(base))
    return Sized(rows)


def _is_corner(corner: Array | list[int], entries: Array) -> bool:
    """Whether all these entries have indices, none beyond those of `corner`."""
    last, indices = np.array(corner[:2], complex), entries[:, :2]
    are_indices = is_natural(last).all() and is_natural(indices).all()
    return bool(are_indices and (indices.real <= last.real).all())
