"""Solves with a second-order model in first-order form, at the price of its second-order matrix.

Half of its equations say only that a velocity is the rate of a position. With each velocity
eliminated by its own, ``K + σD + σ²M`` is left: half as large, and symmetric if the model is.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from bignpm._linsolve.inverse import Inverse
from bignpm._util.types import Array

_LEAST_SHARE = 0.3  # of the equations; below one half, to allow for constraints and controllers


class Kinematics(NamedTuple):
    """Row ``positions[k]`` has one entry off the diagonal, in the column ``velocities[k]``."""

    positions: Array
    velocities: Array
    links: Array  # those entries


def kinematics(matrix: sp.csr_array) -> Kinematics | None:
    """Of a shifted pencil, with its states in any order. None unless it is of the second order."""
    n, lengths = matrix.shape[0], np.diff(matrix.indptr)
    if np.count_nonzero(short := (lengths == 1) | (lengths == 2)) < _LEAST_SHARE * n:
        return None
    entries = matrix[rows := np.flatnonzero(short)].tocoo()
    off = (rows[entries.row] != entries.col) & (entries.data != 0)
    off &= np.bincount(entries.row[off], minlength=len(rows))[entries.row] == 1
    found = Kinematics(rows[entries.row[off]], entries.col[off], entries.data[off])
    uses = np.bincount(np.append(found.positions, found.velocities), minlength=n)
    own = (uses[found.positions] == 1) & (uses[found.velocities] == 1)
    return Kinematics(*(each[own] for each in found)) if own.sum() >= _LEAST_SHARE * n else None


class Solver(Protocol):
    """What `Condensed` needs of the solver for the second-order matrix."""

    cost: float
    setup_cost: float
    block_size: int
    precision: float

    def solve(self, block: Array, adjoint: bool = False) -> Array: ...


class Condensation:
    """``whole x = b`` as ``matrix y = load b``, with ``x = spread y + known b``."""

    def __init__(self, whole: sp.csr_array, pairs: Kinematics) -> None:
        n, (positions, velocities, links) = whole.shape[0], pairs
        kept = np.flatnonzero(np.bincount(velocities, minlength=n) == 0)
        places, rows = kept.searchsorted(positions), kept.copy()
        rows[places] = velocities  # a position is solved for by the equation of its velocity
        slopes = -whole.diagonal()[positions] / links
        self.spread = _sparse(
            np.append(np.ones(len(kept)), slopes),
            np.append(kept, velocities),
            np.append(np.arange(len(kept)), places),
            (n, len(kept)),
        )
        self.known, dynamics = _sparse(1 / links, velocities, positions, (n, n)), whole[rows]
        self.matrix = dynamics @ self.spread
        chosen = _sparse(np.ones(len(rows)), np.arange(len(rows)), rows, dynamics.shape)
        self.load = chosen - dynamics @ self.known


class Condensed(Inverse):
    """The inverse of the whole matrix, from a solver for its `Condensation`."""

    def __init__(self, parts: Condensation, solver: Solver) -> None:
        self._maps, self._solver = (parts.load, parts.spread, parts.known), solver
        n, size = parts.spread.shape
        self.cost = (solver.cost * size + sum(each.nnz for each in self._maps)) / n
        self.setup_cost, self.block_size = solver.setup_cost * size / n, solver.block_size
        self.precision = solver.precision

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        (load, spread, known), block = self._maps, np.ascontiguousarray(block)
        if adjoint:
            load, spread, known = spread.T.conj(), load.T.conj(), known.T.conj()
        return spread @ self._solver.solve(load @ block, adjoint) + known @ block


def _sparse(entries: Array, rows: Array, columns: Array, shape: tuple) -> sp.csr_array:
    stored = entries != 0
    places = rows[stored].astype(np.int32), columns[stored].astype(np.int32)
    return sp.csr_array((entries[stored], places), shape)
