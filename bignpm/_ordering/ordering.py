"""The order of elimination and the symbolic factorisation, which serve every shift of a pencil."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bignpm._kernels.compile import JIT, repays_compiling
from bignpm._kernels.factor.dissection import level_set_dissection
from bignpm._kernels.factor.nodes import merged_nodes
from bignpm._kernels.factor.symbolic import Pattern
from bignpm._ordering import metis
from bignpm._ordering.fill import Fill, band_fill, hubs, predict_fill
from bignpm._ordering.matching import pivot_rows
from bignpm._ordering.tree import Graph, Tree, inverse, pattern_of, states_in_order, tree_of
from bignpm._run.phases import in_background, phase
from bignpm._util.types import Array, Matrix

T = TypeVar("T")
_ORDERING = "ordering the states"
_SLOW_FOR_SUPERLU = 1.5e10  # multiply-adds that take it as long as our kernels take to compile
_NARROW_BAND = 16  # up to this half-width, a band fills less than its dissection does
_QUICKLY_ORDERED = 10**6  # links that take METIS about a second
_MOST_SAVED = 4  # the factor by which METIS may beat the better of level sets and the prediction
_WEAK = 1e-3  # a diagonal entry so small beside its column costs three digits as a pivot
_MOSTLY = 0.25  # the share of weak pivots that ruins an order; saddle points have fewer
_THIN = 0.75  # the share of all entries below which a matrix repays a pattern of its own
# Measured times, in multiply-adds of an elimination.
_METIS = 25_000  # for each link of the graph
_FOR_AN_ENTRY = 400  # of the factors: its share of one factorisation and of the solves with it


class Ordering:
    """A fill-reducing order for all linear combinations of some matrices, found when needed.

    Only the sparse ones count, as a sum with any other is not factored by sparse LU. The more
    `factorisations` are to come, the more time a better order is worth. A long sweep repays
    `compiled` factors at any size.
    """

    def __init__(self, *matrices: Matrix, factorisations: int = 1, compiled: bool = False) -> None:
        self._matrices = [matrix for matrix in matrices if sp.issparse(matrix)]
        self._factorisations, self._compiled = factorisations, compiled and JIT
        self._matched: tuple[Array, Ordering] | None = None

    @functools.cached_property
    def pattern(self) -> sp.csr_array:
        """The union of the stored entries."""
        patterns = map(_pattern, self._matrices)
        return functools.reduce(operator.add, patterns) if self._matrices else sp.csr_array((0, 0))

    @functools.cached_property
    def predicted_fill(self) -> Fill:
        """An estimate of `fill`, for a fraction of its price."""
        return self._patiently(predict_fill, self.pattern)

    def deciding_fill(self, accepts: Callable[[Fill], bool]) -> Fill:
        """`fill`, or a bound on it that a test of its size judges alike, if that spares METIS."""
        if (quick := self.quick_fill) is None and accepts(self._band):
            return self._band
        if quick is None or "_tree" in vars(self):
            return self.fill
        if metis.installed() and accepts(quick):
            return quick
        if self._graph.links.nnz > _QUICKLY_ORDERED and not accepts(quick.over(_MOST_SAVED)):
            least = Fill(*map(min, quick, self.predicted_fill)).over(_MOST_SAVED)
            if not accepts(least):
                return least
        return self.fill

    @functools.cached_property
    def order(self) -> Array | None:
        """The states in the order of their elimination. None leaves that to SuperLU."""
        return self._tree and states_in_order(self._graph, self._tree)

    @property
    def is_left_to_superlu(self) -> bool:
        """Whether there is no `order`. To tell that never takes METIS."""
        return self._quick_tree is None or (not metis.installed() and self._tree is None)

    @functools.cached_property
    def fill(self) -> Fill:
        """The fill of factors with their pivots on the diagonal: exact if there is an `order`."""
        return self.predicted_fill if self._tree is None else self._tree.fill

    @property
    def quick_fill(self) -> Fill | None:
        """The fill of the first order to be tried, which bounds `fill`. None without one."""
        return self._quick_tree and self._quick_tree.fill

    @property
    def rough_fill(self) -> Fill:
        """That, or without one the prediction."""
        return self.quick_fill or self.predicted_fill

    @functools.cached_property
    def symbolic(self) -> Pattern:
        """The pattern of the factors: in the `order`, or without one in that of level sets."""
        return self._patiently(pattern_of, self._graph, self._tree or self._by_levels)

    def is_no_wider_than(self, matrix: Matrix) -> bool:
        """Whether one of the matrices, or a combination, has all the links of the others."""
        if not sp.issparse(matrix):
            return False
        links = _links(matrix)
        return (
            all(_links(each) <= links for each in self._matrices) and _links(self.pattern) <= links
        )

    def thinned(self, matrix: Matrix) -> "Ordering":
        """The same order for one of the matrices that has far fewer links, with its own fill.

        A mass links no two directions, and so takes a ninth of the work of the stiffness.
        """
        if not sp.issparse(matrix) or self.order is None or matrix.nnz > _THIN * self.pattern.nnz:
            return self
        return _InOrder(matrix, self.order)

    def kept_for(self, pattern: sp.csr_array) -> "Ordering":
        """The same `order` for a matrix with other links, whose fill may be far larger."""
        assert self.order is not None
        return _Kept(pattern, self.order)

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
            rows = self._patiently(pivot_rows, moduli)
            if rows is None or (rows == np.arange(len(rows))).all():
                return None, self
            if last is None or not np.array_equal(rows, last[0]):
                last = self._matched = (
                    rows,
                    Ordering(self.pattern[rows], factorisations=self._factorisations),
                )
        return last

    @functools.cached_property
    def _graph(self) -> Graph:
        return self._patiently(_graph_of, self.pattern)

    @functools.cached_property
    def _by_levels(self) -> Tree:
        if (order := self._patiently(_narrow_band, self._graph.links)) is None:
            order = self._patiently(_dissection, self._graph, _level_sets)
        return self._patiently(tree_of, self._graph, order)

    @property
    def _quick_tree(self) -> Tree | None:
        return self._by_levels if self._needs_kernels else None

    @functools.cached_property
    def _needs_kernels(self) -> bool:
        """Whether there are many states, or few whose factors are so full that SuperLU is slow."""
        if self._compiled or repays_compiling(self.pattern.shape[0]):
            return True
        return JIT and self._band.work > _SLOW_FOR_SUPERLU < self.predicted_fill.work

    @functools.cached_property
    def _band(self) -> Fill:
        return band_fill(self.pattern)

    @property
    def _worth_improving(self) -> bool:
        """Whether METIS would repay its time by halving the cost."""
        quick = self._quick_tree
        if quick is None or quick.lengths.max() <= _NARROW_BAND * quick.sizes.max():
            return False
        return self._factorisations * _cost(quick) / 2 > _METIS * self._graph.links.nnz

    @functools.cached_property
    def _tree(self) -> Tree | None:
        if (quick := self._quick_tree) is None or not self._worth_improving:
            return quick
        if not metis.installed():
            return quick if quick.fill.entries < self.predicted_fill.entries else None
        with phase(_ORDERING):
            order = _dissection(self._graph, metis.nested_dissection)
        return min(quick, self._patiently(tree_of, self._graph, order), key=_cost)

    def _patiently(self, function: Callable[..., T], *arguments: Any) -> T:
        with phase(_ORDERING):
            return in_background(lambda: function(*arguments), self.pattern.shape[0])


class _InOrder(Ordering):
    """For a matrix whose states are to be eliminated in a given order."""

    def __init__(self, matrix: Matrix, states: Array) -> None:
        super().__init__(matrix)
        self._states = states

    @functools.cached_property
    def _tree(self) -> Tree:
        vertices = self._graph.vertex[self._states]
        order = vertices[np.sort(np.unique(vertices, return_index=True)[1])].astype(np.int64)
        return self._patiently(tree_of, self._graph, order)


class _Kept(_InOrder):
    """No other order is tried, not even to bound the fill."""

    @property
    def _quick_tree(self) -> Tree:
        return self._tree


def _pattern(matrix: Matrix) -> sp.csr_array:
    matrix = sp.csr_array(matrix)
    entries = np.ones(len(matrix.indices), bool), matrix.indices.copy(), matrix.indptr.copy()
    pattern = sp.csr_array(entries, matrix.shape)
    pattern.sum_duplicates()
    return pattern


def _links(matrix: sp.csr_array) -> int:
    return matrix.nnz - np.count_nonzero(matrix.diagonal())


def _graph_of(pattern: sp.csr_array) -> Graph:
    """With the states of each node of a mesh as one vertex."""
    merged = merged_nodes(pattern, hubs(pattern))
    pattern, vertex = merged or (pattern, np.arange(pattern.shape[0]))
    links = (pattern + pattern.T) > sp.eye_array(pattern.shape[0], dtype=bool, format="csr")
    return Graph(links, vertex, np.bincount(vertex))


def _cost(tree: Tree) -> float:
    entries, work = tree.fill
    return work + _FOR_AN_ENTRY * entries


def _narrow_band(graph: sp.csr_array) -> Array | None:
    """The reverse Cuthill–McKee order, if it leaves a narrow band."""
    if np.diff(graph.indptr).max() > 2 * _NARROW_BAND:
        return None
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
    position = inverse(order)
    width = (position[graph.indices] - position.repeat(np.diff(graph.indptr))).max(initial=0)
    return order if width <= _NARROW_BAND else None


def _level_sets(links: sp.csr_array, _: Array) -> Array:
    return level_set_dissection(links)


def _dissection(graph: Graph, dissect: Callable[[sp.csr_array, Array], Array]) -> Array:
    """Hubs go last, as they would be in every separator."""
    links, _, sizes = graph
    if not (dense := hubs(links)).any():
        return dissect(links, sizes)
    rest = np.flatnonzero(~dense)
    return np.append(rest[dissect(links[rest][:, rest], sizes[rest])], np.flatnonzero(dense))
