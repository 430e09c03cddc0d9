"""The nodes and directions by which a finite-element program names the rows of its matrices."""

import re
from typing import NamedTuple, TextIO

import numpy as np
import scipy.sparse as sp

from bignpm._io.formats.text import lines_of, quoted
from bignpm._util.types import Array

LABELS = "labels of the rows"  # their name among the variables of a file
_CALCULIX = re.compile(r"(\d{1,12})\.(\d)")


class Labels(NamedTuple):
    """A node and a direction for each row. It is no matrix, so it is never taken for one."""

    dofs: Array


class Labelled(NamedTuple):
    """A square matrix, and the labels of its rows and columns."""

    matrix: sp.coo_array
    dofs: Array


def ranked(labels: Array, among: Array) -> Array:
    """The place of each pair `among` others, which are sorted and hold it."""
    keys, known = (pairs[:, 0] + 1j * pairs[:, 1] for pairs in (labels, among))
    return np.searchsorted(known, keys)  # complex numbers sort by their real parts first


def read_calculix_dofs(text: TextIO) -> Array:
    """From the lines ``node.direction`` of a ``.dof`` file."""
    dofs = []
    for number, line in enumerate(lines_of(text), 1):
        if label := _CALCULIX.fullmatch(line.strip()):
            dofs.append(label.groups())
        elif line.strip():
            raise ValueError(f"line {number} should be node.direction, but is {quoted(line)}")
    return np.array(dofs, np.int64).reshape(-1, 2)
