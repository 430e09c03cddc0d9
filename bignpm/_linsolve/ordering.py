"""The order of elimination and the symbolic factorisation, which serve every shift of a pencil."""

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bignpm._kernels import elimination, triangular
from bignpm._kernels.compile import JIT
from bignpm._linsolve import metis
from bignpm._linsolve.fill import Fill, hubs, predict_fill
from bignpm._linsolve.matching import pivot_rows
from bignpm._util.types import Array, Matrix

_TINY = 2000  # states that SuperLU orders and factors in less time than our kernels take to load
_NARROW_BAND = 16  # up to this half-width, a band fills less than its dissection does
_QUICKLY_ORDERED = 10**6  # entries that take METIS about a second, and are never hopeless
_MISPREDICTED = 3  # the factor by which the predicted fill of a mesh may exceed the true one
_WEAK = 1e-3  # a diagonal entry so small beside its column costs three digits as a pivot
_MOSTLY = 0.25  # the share of weak pivots that ruins an order; saddle points have fewer


class Symbolic(NamedTuple):
    """The pattern of U, and of Lᵀ, as `elimination` and `triangular` take it."""

    starts: Array
    columns: Array
    supernodes: Array
    bundles: tuple[Array, Array]


class _Tree(NamedTuple):
    order: Array
    parent: Array
    lengths: Array


class Ordering:
    """A fill-reducing order for all linear combinations of some matrices, found when needed.

    Only the sparse ones count, as a sum with any other is not factored by sparse LU.
    """

    def __init__(self, *matrices: Matrix) -> None:
        self._matrices = [matrix for matrix in matrices if sp.issparse(matrix)]
        self._matched: tuple[Array, Ordering] | None = None

    @functools.cached_property
    def pattern(self) -> sp.csr_array:
        """The union of the stored entries."""
        patterns = map(_pattern, self._matrices)
        return functools.reduce(operator.add, patterns) if self._matrices else sp.csr_array((0, 0))

    @functools.cached_property
    def predicted_fill(self) -> Fill:
        """An estimate of `fill`, for a fraction of its price."""
        return predict_fill(self.pattern)

    def least_fills(self) -> Iterator[Fill]:
        """Lower bounds on `fill`, which end with it. The first spares ordering a hopeless case."""
        if self.pattern.nnz > _QUICKLY_ORDERED:
            yield Fill(*(size / _MISPREDICTED for size in self.predicted_fill))
        yield self.fill

    @property
    def order(self) -> Array | None:
        """The states in the order of their elimination. None leaves that to SuperLU."""
        return self._tree and self._tree.order

    @functools.cached_property
    def position(self) -> Array:
        """The inverse of `order`."""
        assert self.order is not None
        return np.argsort(self.order).astype(np.int32)

    @functools.cached_property
    def fill(self) -> Fill:
        """That of factors with their pivots on the diagonal: exact if there is an `order`."""
        if self._tree is None:
            return self.predicted_fill
        lengths = self._tree.lengths.astype(float)
        return Fill(float(2 * lengths.sum() + len(lengths)), float(lengths @ lengths))

    @functools.cached_property
    def symbolic(self) -> Symbolic:
        """The pattern of those factors, if there is an `order`. All of them share its arrays."""
        assert self._tree is not None
        order, parent, lengths = self._tree
        starts = np.concatenate([[0], lengths.cumsum()]).astype(np.uint32)
        columns = np.empty(starts[-1], np.uint32)
        graph = _reordered(_graph(self.pattern), order)
        supernodes = elimination.factor_pattern(*graph, parent, starts, columns)
        return Symbolic(starts, columns, supernodes, triangular.find_bundles(starts, columns))

    def is_no_wider_than(self, matrix: Matrix) -> bool:
        """Whether one of the matrices, or a combination, has all the links of the others."""
        if not sp.issparse(matrix):
            return False
        links = _links(matrix)
        return (
            all(_links(each) <= links for each in self._matrices) and _links(self.pattern) <= links
        )

    def with_strong_diagonal(
        self, moduli: sp.csr_array, scale: Array
    ) -> "tuple[Array | None, Ordering]":
        """An order of the rows, if they need one, and the ordering for the matrix that it gives.

        A second-order model needs this at low frequencies, where ``zx − v`` is an equation for v.
        The last matching is kept for as long as it serves. `scale` makes each row sum to 1.
        """
        least = _WEAK * (scale @ moduli)

        def mostly_weak(diagonal: Array) -> bool:
            return bool(np.mean(diagonal < least) > _MOSTLY)

        if not mostly_weak(scale * moduli.diagonal()):
            return None, self
        last = self._matched
        if last is None or mostly_weak(scale[last[0]] * moduli[last[0]].diagonal()):
            if (rows := pivot_rows(moduli)) is None or (rows == np.arange(len(rows))).all():
                return None, self
            if last is None or not np.array_equal(rows, last[0]):
                last = self._matched = rows, Ordering(self.pattern[rows])
        return last

    @functools.cached_property
    def _tree(self) -> _Tree | None:
        if self.pattern.shape[0] <= _TINY or not JIT:
            return None
        graph = _graph(self.pattern)
        if (order := _narrow_band(graph)) is None:
            if not metis.installed():
                return None
            order = _dissection(graph)
        # A postorder has the same fill, and makes the rows of each supernode neighbours.
        parent, position = elimination.elimination_tree(*_reordered(graph, order))
        postorder = np.argsort(position)
        order, parent = order[postorder], np.append(position, len(order))[parent[postorder]]
        return _Tree(order, parent, elimination.row_lengths(*_reordered(graph, order), parent))


def _pattern(matrix: Matrix) -> sp.csr_array:
    matrix = sp.csr_array(matrix)
    entries = np.ones(len(matrix.indices), bool), matrix.indices.copy(), matrix.indptr.copy()
    pattern = sp.csr_array(entries, matrix.shape)
    pattern.sum_duplicates()
    return pattern


def _links(matrix: sp.csr_array) -> int:
    return matrix.nnz - np.count_nonzero(matrix.diagonal())


def _graph(pattern: sp.csr_array) -> sp.csr_array:
    """Symmetric, and without loops."""
    return (pattern + pattern.T) > sp.eye_array(pattern.shape[0], dtype=bool, format="csr")


def _reordered(graph: sp.csr_array, order: Array) -> tuple[Array, Array]:
    rows = graph[order]
    return rows.indptr.astype(np.int64), np.argsort(order)[rows.indices]


def _narrow_band(graph: sp.csr_array) -> Array | None:
    """The reverse Cuthill–McKee order, if it leaves a narrow band."""
    if np.diff(graph.indptr).max() > 2 * _NARROW_BAND:
        return None
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
    indptr, indices = _reordered(graph, order)
    width = (indices - np.arange(len(order)).repeat(np.diff(indptr))).max(initial=0)
    return order if width <= _NARROW_BAND else None


def _dissection(graph: sp.csr_array) -> Array:
    """Hubs go last, as they would be in every separator."""
    dense = hubs(graph)
    rest = np.flatnonzero(~dense)
    order = metis.nested_dissection(graph[rest][:, rest] if dense.any() else graph)
    return np.concatenate([rest[order], np.flatnonzero(dense)])
