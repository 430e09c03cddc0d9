"""Lines of numbers, in which every character has to make sense."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np

from bignpm._io.formats.text import lines_of, quoted, respelled
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.types import Array

_CHUNK = 2**20  # characters
_FORMATTED = 6  # numbers of so many characters are not all equally long by chance


class Dialect:
    """How the numbers on a line are written. Here they stand between blanks."""

    has_complex = False

    def spaced(self, text: str) -> str:
        """The same lines, with blanks between the numbers and with decimal points."""
        return text.replace(".#", ".?")  # Windows writes 1.#INF, which is no 1 with a comment

    def remedy(self, line: str, is_last: bool) -> str:
        """What to say of a line that does not parse."""
        if "," in line or ";" in line:
            return "write decimal points, and spaces between the numbers"
        return f"the file is {'truncated' if is_last else 'damaged'}"


def read_rows(
    text: TextIO, widths: Sequence[int], before: int, dialect: Dialect, opening: str = ""
) -> Iterator[Array]:
    """The `opening` and the rest of a text, in blocks of rows that all have one of these widths.

    `before` lines come before the opening.
    """
    for chunk in _chunks(text, opening):
        lines = dialect.spaced(chunk).split("\n")
        if any(without_comment(line) for line in lines):
            try:
                block = _parsed(lines, widths, dialect.has_complex)
            except _BadLine as bad:
                k, width = bad.args
                line = chunk.split("\n")[k]
                raise ValueError(
                    f"line {before + k + 1} should hold {width} number{'s' * (width > 1)}, but is "
                    f"{quoted(line)}; {dialect.remedy(line, k == len(lines) - 1)}"
                ) from None
            widths = [block.shape[1]]
            yield block
        before += len(lines) - 1
        check_last_number(lines)


def check_last_number(lines: list[str]) -> None:
    """A cut inside the very last number leaves a valid file. It shows in a fixed format."""
    numbers = [words[-1] for line in lines[-100:] if (words := without_comment(line).split())]
    lengths = [len(number.lstrip("+-")) for number in numbers]
    if len(lengths) > 3 and without_comment(lines[-1]) and lengths[-1] < min(lengths[:-1]):
        sign = f"it has no last line end, and its last number, {numbers[-1]}, is shorter than those"
        if max(lengths) == min(lengths[:-1]) >= _FORMATTED:
            raise ValueError(f"the file is truncated: {sign} before it; if not, end that line")
        warn(f"the file may be truncated: {sign} before it", ModelWarning)


def without_comment(line: str) -> str:
    for mark in "%#":
        line = line.partition(mark)[0]
    return line.replace("\x1a", "").strip()  # Ctrl-Z ends DOS files


def number(word: str, has_complex: bool = True) -> float | complex | None:
    """None for any other word. A complex number is as NumPy or MATLAB writes it."""
    if "_" not in word:  # which Python allows between digits
        with contextlib.suppress(ValueError):
            return float(respelled(word))
        if has_complex and word.rstrip(")").endswith(("i", "j")) and word.strip("()+-ij"):
            with contextlib.suppress(ValueError):
                return complex(word.replace("i", "j"))
    return None


class _BadLine(Exception):
    """Its place among the lines, and the number of numbers that it should hold."""


def _chunks(text: TextIO, opening: str) -> Iterator[str]:
    """Runs of whole lines."""
    while chunk := opening + text.read(_CHUNK):
        opening = ""
        yield chunk + next(lines_of(text), "")


def _parsed(lines: list[str], widths: Sequence[int], has_complex: bool) -> Array:
    """The numbers on these lines: at once if they are tidy, else one line at a time."""
    for spelling in (lambda: lines, lambda: respelled("\n".join(lines)).split("\n")):
        with contextlib.suppress(ValueError):
            table = np.loadtxt(spelling(), comments="%", ndmin=2)
            if table.shape[1] in widths:
                return table
    rows = []
    for k, line in enumerate(lines):
        if row := [number(word, has_complex) for word in without_comment(line).split()]:
            if None in row or len(row) not in widths:
                raise _BadLine(k, widths[0])
            rows.append(row)
            widths = [len(row)]
    return np.array(rows)
