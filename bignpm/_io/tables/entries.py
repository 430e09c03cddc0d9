"""Lists of entries: triplets, the edges of a graph, and Abaqus's matrix input."""

import re
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bignpm._io.formats.assemble import (
    check_size,
    from_entries,
    from_table,
    is_half,
    of_undeclared_symmetry,
    symmetric_matrix,
)
from bignpm._io.formats.labels import Labelled
from bignpm._io.formats.options import TableOptions, ambiguous, option
from bignpm._io.tables.size_line import Sized, is_natural
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.types import Array

SNAP_COUNTS = re.compile(r"\bnodes:\s*([0-9]{1,30})\W+edges:\s*([0-9]{1,30})", re.I)


def from_triplets(sized: Sized, notes: str, options: TableOptions) -> sp.coo_array:
    base = _index_base(sized, options, often_from_zero="comsol" in notes.lower())
    shape = sized.shape or _least_shape(sized.rows, base, square=bool(options.symmetric))
    if options.port and not sized.shape:
        shape = options.port.padded(*shape)
    elif shape[0] != shape[1] and not (sized.shape or options.layout):
        last = max(shape) - 1 + base
        raise ValueError(
            f"it is ambiguous: it has no size line, so it may be {shape[0]} × {shape[1]}, or be "
            f"square with empty last rows or columns; if square, end it with the entry {last} "
            f"{last} 0, and else pass {option('layout', 'triplets')}"
        )
    return of_undeclared_symmetry(from_table(shape, sized.rows, base), options.symmetric)


def from_edges(sized: Sized, notes: str, options: TableOptions) -> sp.coo_array:
    """The adjacency matrix, in which an edge from i to j is the entry (i, j)."""
    if counts := SNAP_COUNTS.search(notes):
        sized, options = _with_counts(sized, int(counts[1]), int(counts[2]), options)
    base = _index_base(sized, options)
    stored = from_table(sized.shape or _least_shape(sized.rows, base, True), sized.rows, base)
    notes, symmetric = notes.lower(), options.symmetric
    if symmetric or (symmetric is None and "undirected" in notes):
        if is_half(stored) or sized.rows.shape[1] > 2:
            return symmetric_matrix(stored)
        return stored.tocsr().maximum(stored.T).tocoo()
    # SNAP heads most directed graphs with a remark on unordered pairs, which is rarely true.
    directed = "directed" in notes and "unordered pair" not in notes
    if symmetric is None and not directed and is_half(stored) and (stored.row != stored.col).any():
        doubt = "it lists no edge in both directions, so its graph may be undirected"
        raise ambiguous(doubt, "symmetric")
    return stored


def _with_counts(
    sized: Sized, nodes: int, edges: int, options: TableOptions
) -> tuple[Sized, TableOptions]:
    """With the numbers of nodes and edges from a SNAP header, whose node IDs may have gaps."""
    rows = sized.rows
    if len(rows) < edges:
        raise ValueError(f"the file is truncated: it has {len(rows)} of the {edges} edges declared")
    if not is_natural(rows[:, :2]).all() or rows[:, :2].real.max() >= 2**53:
        return sized, options  # to be refused for its indices
    used, ranks = np.unique(rows[:, :2].real, return_inverse=True)
    base = min(used[0], 1) if options.index_base is None else options.index_base
    if used[-1] - base < nodes:
        check_size((nodes, nodes), len(rows))
        return sized._replace(shape=(nodes, nodes)), options
    if options.index_base is not None:
        return sized, options
    warn(
        f"the file declares {nodes:,} nodes, but has IDs up to {used[-1]:,.0f}; the {len(used):,} "
        f"that occur are numbered in rising order. To take the IDs as indices, pass "
        f"{option('index_base', 0, 1)}",
        ModelWarning,
    )
    rows = np.column_stack([ranks.reshape(-1, 2), rows[:, 2:]]).astype(rows.dtype)
    return Sized(rows), replace(options, index_base=0)


def _index_base(sized: Sized, options: TableOptions, often_from_zero: bool = False) -> int:
    if options.index_base is not None:
        return int(options.index_base)
    indices = sized.rows[:, :2].real
    if not indices.size or indices.min() == 0:
        return 0
    if not is_natural(indices).all():
        return 1  # to be refused
    if sized.shape and ((indices.max(axis=0) >= sized.shape).any() or sized.counts_from_one):
        return 1
    has_first = is_run(indices) or (options.port and indices.min() == 1)
    if sized.shape or often_from_zero or not has_first:
        doubt = "it may count its indices from 1, or from 0 with an empty first row and column"
        raise ambiguous(doubt, "index_base")
    return 1


def _least_shape(rows: Array, base: int, square: bool) -> tuple[int, int]:
    last = np.nan_to_num(rows[:, :2].real, posinf=0).max(axis=0, initial=base)
    m, n = (int(index) + 1 - base for index in (last.max().repeat(2) if square else last))
    check_size((m, n), len(rows), "its indices ask for")
    return m, n


def from_abaqus(sized: Sized, notes: str, options: TableOptions) -> Labelled:
    """Two pairs of node and degree of freedom, and a value. The states are the pairs in order."""
    rows = sized.rows
    labels = rows[:, :4]
    if not (valid := (is_natural(abs(labels)) & (labels.imag == 0)).all(axis=1)).all():
        raise ValueError(
            f"entry {np.argmin(valid) + 1} has a node or degree of freedom that is not an integer"
        )
    # Complex numbers sort by their real parts first.
    pairs = np.ascontiguousarray(labels.real).view(np.complex128)
    states, ranks = np.unique(pairs, return_inverse=True)
    ranks = ranks.reshape(-1, 2)
    stored = from_entries((len(states),) * 2, ranks[:, 0], ranks[:, 1], rows[:, 4].copy())
    by_default = "unsymmetric" not in notes.lower() and is_half(stored)  # as in Abaqus
    symmetric = by_default if options.symmetric is None else options.symmetric
    dofs = np.column_stack([states.real, states.imag]).astype(np.int64)
    return Labelled(symmetric_matrix(stored) if symmetric else stored, dofs)


def is_run(indices: Array) -> bool:
    """Whether they leave out no number from 0 or 1 on."""
    used = np.unique(indices)
    return bool(len(used) and used[0] <= 1 and used[-1] - used[0] + 1 == len(used))
