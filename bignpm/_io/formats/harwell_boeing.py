"""Harwell-Boeing and Rutherford-Boeing files, most of which SciPy's ``hb_read`` refuses."""

import re
from collections.abc import Iterator
from typing import TextIO

import numpy as np
import scipy.sparse as sp

from bignpm._io.formats.assemble import check_size, from_columns, mirrored
from bignpm._io.formats.text import lines_of, quoted, respelled
from bignpm._util.types import Array

# The header's third line: field, symmetry, assembled or not, rows, columns, entries.
TYPE_LINE = re.compile(r"^\s*([rcipq])([surhz])([ae])\s+(\d+)\s+(\d+)\s+(\d+)", re.I | re.M)
_FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_DESCRIPTOR = re.compile(
    r"\((?:(?P<scale>[-+]?\d+)P,?)?(?P<repeat>[1-9]\d*)?\(?(?:(?P<skip>\d+)X,)?"
    r"(?:(?P<inner_scale>[-+]?\d+)P,?)?(?P<letter>ES|[IEDFG])(?P<width>[1-9]\d*)"
    r"(?:\.(?P<decimals>\d+)(?:E\d+)?)?\)?\)"
)
_REAL = re.compile(r"(?P<digits>[-+]?[0-9.]+)(?:(?:e|(?=[-+]))(?P<exponent>[-+]?[0-9]+))?", re.I)
_SYMMETRIES = {"s": "symmetric", "z": "skew-symmetric", "h": "hermitian"}


def read_harwell_boeing(text: TextIO) -> sp.coo_array:
    """The matrix of an assembled file. Right-hand sides after it are left unread."""
    lines = (line for line in lines_of(text) if line.strip())
    cards = ""
    for line in lines:
        if declared := TYPE_LINE.match(line.lower()):
            break
        cards = line
    else:
        raise ValueError("its Harwell-Boeing header is damaged")
    field, symmetry, storage = declared.groups()[:3]
    rows, columns, entries = map(int, declared.groups()[3:])
    if storage == "e":
        raise ValueError("it holds unassembled finite elements; save the assembled matrix")
    if field == "q":
        raise ValueError("it holds only a pattern, and its values are in another file")
    check_size((rows, columns), entries)
    formats = _FORMAT.findall(next(lines, ""))
    if len(formats) < (2 if field == "p" else 3):
        raise ValueError("its header is truncated, or lacks the Fortran formats of its numbers")
    if any(count.strip("0") for count in cards.split()[4:5]):
        next(lines, "")  # describes the right-hand sides

    starts = _section(lines, formats[0], columns + 1, np.int64, "column pointers")
    indices = _section(lines, formats[1], entries, np.int64, "row indices")
    if starts[-1] - 1 != entries:
        raise ValueError(f"its column pointers do not add up to the {entries} entries it declares")
    if field == "p":
        values = np.ones(entries)
    elif field == "c":
        values = _section(lines, formats[2], 2 * entries, np.float64, "values").view(np.complex128)
    else:
        values = _section(lines, formats[2], entries, np.float64, "values")
    stored = from_columns((rows, columns), starts - 1, indices - 1, values)
    return mirrored(stored, _SYMMETRIES.get(symmetry, "general"))


def _section(lines: Iterator[str], fortran: str, count: int, dtype: type, name: str) -> Array:
    """The next `count` numbers, laid out by a Fortran format such as ``(1P,4D20.12)``."""
    layout = _DESCRIPTOR.fullmatch("".join(fortran.upper().split()))
    if layout is None:
        raise ValueError(f"the Fortran format {fortran} of its {name} is not supported")
    repeat, width = int(layout["repeat"] or 1), int(layout["width"]) + int(layout["skip"] or 0)
    parts: list[Array] = [np.empty(0, dtype)]
    for done in range(0, count, repeat):
        line, expected = next(lines, ""), min(repeat, count - done)
        if not line.endswith("\n") and len(line) < expected * width:
            raise ValueError(f"the file is truncated: it ends inside its {count} {name}")
        words = line.split()
        if len(words) != expected:  # numbers that fill their fields touch each other
            words = _fields(line, width, expected)
        try:
            numbers = respelled(" ".join(words))
            if dtype is np.float64 and layout["letter"] != "I":
                numbers = _as_fortran_reads(numbers, layout, line, width)
            parts.append(np.array(numbers.split(), dtype).reshape(expected))
        except _MissingPoint as missing:
            raise ValueError(
                f"it is ambiguous: {missing} has no decimal point, and {fortran} implies one "
                f"before its last {layout['decimals']} digits; write the points, or if the numbers "
                "are meant as written, declare 0 decimals in that format"
            ) from None
        except (ValueError, OverflowError):
            raise ValueError(f"its {name} do not fit {fortran} in {quoted(line)}") from None
    return np.concatenate(parts)


def _fields(line: str, width: int, count: int) -> list[str]:
    return ["".join(line[k * width : (k + 1) * width].split()) for k in range(count)]


class _MissingPoint(Exception):
    """A number whose decimal point may or may not be implied."""


def _as_fortran_reads(numbers: str, layout: re.Match[str], line: str, width: int) -> str:
    """The same numbers, with the implied decimal point and the scale factor written out.

    Fortran reads ``150`` under ``F8.2`` as 1.5, and divides by the scale factor only a number that
    has no exponent. Points are left out on purpose only in the fixed columns of an F format.
    """
    words = numbers.split()
    if numbers.count(".") == numbers.lower().count("e") == len(words):
        return numbers
    scale = int(layout["inner_scale"] or layout["scale"] or 0)
    decimals = int(layout["decimals"] or 0)
    for k, word in enumerate(numbers.split()):
        if real := _REAL.fullmatch(word):
            exponent = int(real["exponent"] or -scale)
            if decimals and "." not in word and int(real["digits"]):
                if layout["letter"] != "F" or respelled(_fields(line, width, k + 1)[k]) != word:
                    raise _MissingPoint(word)
                exponent -= decimals
            words[k] = f"{real['digits']}e{exponent}"
    return " ".join(words)
