"""The labels of a structure's degrees of freedom: a node, and a direction from 1 to 6."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._util.types import Array

_DIRECTIONS = {"x": 1, "y": 2, "z": 3, "rx": 4, "ry": 5, "rz": 6}


def checked_dofs(dofs: Any, rows: int) -> Array:
    """A copy of the caller's labels."""
    labels = np.array(dofs)
    if labels.shape != (rows, 2) or labels.dtype.kind not in "iuf" or (labels % 1 != 0).any():
        raise ValueError(
            f"dofs must hold two integers, a node and a direction, for each of the {rows} rows of "
            f"M, but it has the shape {labels.shape} and the type {labels.dtype}"
        )
    return labels.astype(np.int64)


def are_distinct(dofs: Array) -> bool:
    """CalculiX gives one label to all the nodes into which it expands that of a shell or a beam."""
    return len(np.unique(dofs, axis=0)) == len(dofs)


def rows_of(names: Any, n: int, dofs: Array | None, subject: str) -> Array:
    """The rows that `names` stand for, in order. Each is an index, or a node and a direction."""
    return np.concatenate(_groups(names, n, dofs, subject))


def readings_of(names: Any, n: int, dofs: Array | None, subject: str) -> sp.csr_array:
    """A row that reads each of those displacements: the mean, where rows share a label."""
    groups = _groups(names, n, dofs, subject)
    sizes = np.array([len(group) for group in groups])
    entries = (1 / sizes).repeat(sizes), np.concatenate(groups), np.r_[0, sizes.cumsum()]
    return sp.csr_array(entries, (len(groups), n))


def _groups(names: Any, n: int, dofs: Array | None, subject: str) -> list[Array]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise TypeError(f"{subject} must be a list of rows, or of pairs (node, direction)")
    found = []
    for name in names:
        if isinstance(name, numbers.Integral) and not isinstance(name, bool):
            if not 0 <= int(name) < n:
                raise ValueError(f"{subject} names the row {name}, but they run from 0 to {n - 1}")
            found.append(np.array([int(name)]))
        elif isinstance(name, tuple | list | np.ndarray) and len(name) == 2:
            found += _rows_at(name[0], name[1], dofs, subject)
        else:
            raise TypeError(
                f"{subject} must hold row numbers or pairs (node, direction), not {name!r}; "
                "for a mask, pass numpy.flatnonzero(mask)"
            )
    if not found:
        raise ValueError(f"{subject} is empty; name at least one degree of freedom")
    return found


def _rows_at(node: Any, direction: Any, dofs: Array | None, subject: str) -> list[Array]:
    """A direction is a number or a name such as "z". "all" stands for all that the node has."""
    if dofs is None:
        raise ValueError(
            f"{subject} names the node {node}, but the rows of this model have no labels; "
            "give row numbers"
        )
    rows = np.flatnonzero(dofs[:, 0] == node)
    if not len(rows):
        raise ValueError(
            f"{subject} names the node {node!r}, which has no degree of freedom in this model; it "
            f"may be fixed. The nodes lie between {dofs[:, 0].min()} and {dofs[:, 0].max()}"
        )
    word = str(direction).lower()
    directions = list(dict.fromkeys(dofs[rows, 1].tolist()))
    if word == "all":
        return [rows[dofs[rows, 1] == each] for each in directions]
    if not (word.isdecimal() or word in _DIRECTIONS):
        raise ValueError(
            f"{subject} names the direction {direction!r}; take a number, all, or one of "
            + ", ".join(_DIRECTIONS)
        )
    if not (match := dofs[rows, 1] == int(_DIRECTIONS.get(word, word))).any():
        present = ", ".join(map(str, directions))
        raise ValueError(
            f"{subject} names the direction {direction} of node {node}, which has only {present}"
        )
    return [rows[match]]
