"""A table of numbers as programs and spreadsheets save it, under its titles and column names."""

import re
from typing import NamedTuple, TextIO

import numpy as np

from bignpm._io.formats.rows import number, read_rows
from bignpm._io.formats.text import lines_of, quoted
from bignpm._io.tables.cells import MISSING, Columns, Delimited, uncommented, words_of
from bignpm._util.types import Array

_MOST_TITLES = 30  # lines above the numbers that are no comments; more are prose
_MOST_NOTES = 50  # that are kept, besides the last
_SAMPLE = 50, 2**20  # the lines, or the characters, that decide the dialect
_GLANCE = 1000  # characters, which show whether a line holds numbers
_NUMERIC = re.compile(r"[-−+(\[$€£]*\.?[0-9]")
_SIZES = re.compile(r" *[0-9]+(?:(?:[,;\t] *| +)[0-9]+){0,2}[,;\s]*")


class NoNumbers(ValueError):
    """A file holds no numbers at all, and so is no damaged or ambiguous matrix."""


class Table(NamedTuple):
    notes: str  # the lines above the numbers
    names: list[str]  # of the columns, or none
    first: Array  # the first row, which may be a size line of another width
    rest: Array
    spelling: list[list[str]]  # the numbers of the first rows, as they are written
    empty_rows: int  # of a spreadsheet, which have been passed over
    empty_columns: int

    @property
    def is_even(self) -> bool:
        """Whether the first row is as wide as the others."""
        return len(self.first) == self.rest.shape[1]

    @property
    def rows(self) -> Array:
        """All rows of an even table."""
        return np.concatenate([self.first[np.newaxis], self.rest])

    @property
    def first_stands_out(self) -> bool:
        """Whether the first row has no decimal point, and each number below it has one."""
        first, *below = self.spelling
        return "." not in "".join(first) and all("." in word for row in below for word in row)

    def without_first_row(self) -> "Table":
        return self._replace(
            first=self.rest[0], rest=self.rest[1:], spelling=self.spelling[1:] or [[]]
        )

    def without_first_column(self) -> "Table":
        names = self.names[1:] if len(self.names) == len(self.first) else self.names
        spelling = [row[1:] for row in self.spelling]
        return self._replace(
            names=names, first=self.first[1:], rest=self.rest[:, 1:], spelling=spelling
        )


def read_table(text: TextIO) -> Table:
    notes, sample, before, empty_above = _opening(text)
    columns = Columns.of(sample, notes[-1] if notes else "")
    if columns.are_numbered(sample):
        notes.append(sample.pop(0))
        before, empty_above = before + 1, 0
        columns = Columns.of(sample, notes[-1])
    dialect = Delimited(columns)
    first = _first_row(sample[0], before + 1, dialect)
    blocks = list(read_rows(text, [columns.width], before + 1, dialect, "".join(sample[1:])))
    dialect.check_commas()
    rest = np.concatenate(blocks or [np.empty((0, columns.width))])
    lines = Delimited(columns).spaced("".join(sample)).split("\n")
    spelling = [words for line in lines if (words := line.split())]
    empty_rows = empty_above * bool(columns.separator) + dialect.empty_rows
    if dialect.blank_lines < len(rest):  # else the lines are double-spaced
        empty_rows += dialect.blank_lines
    return Table("".join(notes), columns.names, first, rest, spelling, empty_rows, columns.empty)


def _opening(text: TextIO) -> tuple[list[str], list[str], int, int]:
    """The notes, the first lines of numbers, the lines before these, and the empty rows between."""
    notes: list[str] = []
    titles: list[str] = []
    empty_rows = 0
    for before, line in enumerate(lines_of(text)):
        if _holds_numbers(line):
            return notes, _sample(line, text), before, empty_rows
        if words_of(line):
            titles.append(line)
        if len(titles) > _MOST_TITLES:
            break
        if line.strip(' ,;"\t\n'):
            notes, empty_rows = [*notes[:_MOST_NOTES], line], 0
        elif line.strip(" \n"):
            empty_rows += 1
    if not titles:
        raise NoNumbers("the file is empty, or truncated before its first number")
    raise NoNumbers(
        f"it is in no known format, and is no table of numbers: it starts with {quoted(titles[0])}"
    )


def _holds_numbers(line: str) -> bool:
    """Even if some are damaged: such a line must be refused, and not pass for a title."""
    line = uncommented(line[:_GLANCE])
    numeric = [
        bool(_NUMERIC.match(word) or MISSING.fullmatch(word)) or number(word) is not None
        for word in words_of(line)
    ]
    if not numeric or 2 * sum(numeric) != len(numeric):
        return 2 * sum(numeric) > len(numeric)
    return numeric[0] or " " not in line.strip()  # "Case 2" is a title, and "x,2" is not


def _sample(first: str, text: TextIO) -> list[str]:
    sample, length = [first], 0
    for line in lines_of(text):
        sample.append(line)
        length += len(line)
        if len(sample) > _SAMPLE[0] or length > _SAMPLE[1]:
            break
    return sample


def _first_row(line: str, place: int, dialect: Delimited) -> Array:
    """A size line may be shorter than the others."""
    row = [number(word) for word in dialect.spaced(line).split()]
    if None in row and _SIZES.fullmatch(line.replace('"', "")):
        row = [float(size) for size in words_of(line)]
    if None in row or not row:
        remedy = dialect.remedy(line, False)
        raise ValueError(f"line {place} should hold numbers, but is {quoted(line)}; {remedy}")
    return np.array(row)
