"""The elimination tree of an order, the fill that it gives, and the pattern of the factors."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._kernels.compile import csr_arrays
from bignpm._kernels.factor import symbolic
from bignpm._kernels.factor.symbolic import Pattern
from bignpm._ordering.fill import Fill
from bignpm._util.types import Array

_LARGEST_SUBTREE = 0.3  # of the entries of the factors: some four subtrees for the threads
_LARGEST_TOP = 0.6  # of them: with more above the subtrees, threads would gain nothing
_WORK_FOR_A_PART = 3e6  # multiply-adds of the elimination that repay handing it to a thread


class Graph(NamedTuple):
    """A symmetric graph without loops, whose vertices stand for one or more states each."""

    links: sp.csr_array
    vertex: Array  # of each state
    sizes: Array  # the states of each vertex


class Tree(NamedTuple):
    """An elimination tree in postorder. All arrays but the first are in that order."""

    order: Array  # of the vertices
    parent: Array
    sizes: Array
    lengths: Array  # the columns of U beyond each vertex
    below: Array  # those entries of U in each subtree

    @property
    def fill(self) -> Fill:
        sizes, lengths = self.sizes.astype(float), self.lengths.astype(float)
        within = sizes * (sizes - 1)  # twice the entries above the diagonal of a vertex's block
        work = lengths * (sizes * lengths + within) + within * (2 * sizes - 1) / 6
        return Fill(float((sizes * (2 * lengths + sizes)).sum()), float(work.sum()))


def tree_of(graph: Graph, order: Array) -> Tree:
    """A postorder has the same fill, and makes the rows of each supernode neighbours."""
    links = csr_arrays(graph.links)[:2]
    parent, place = symbolic.elimination_tree(*links, order, inverse(order))
    order, parent = _renumbered(order, parent, inverse(place))
    sizes = graph.sizes[order]
    counts = symbolic.row_lengths(*links, order, inverse(order), parent, sizes)
    return Tree(order, parent, sizes, *counts)


def states_in_order(graph: Graph, tree: Tree) -> Array:
    """The order of elimination of the states."""
    if len(graph.vertex) == len(tree.order):
        return tree.order
    return inverse(tree.order)[graph.vertex].argsort(kind="stable")


def pattern_of(graph: Graph, tree: Tree) -> Pattern:
    """The symbolic factorisation."""
    tree, cuts = _with_subtrees_first(tree)
    links = *csr_arrays(graph.links)[:2], tree.order, inverse(tree.order)
    forced = np.zeros(len(tree.order) + 1, bool)
    forced[cuts] = True
    supernodes, heads, tails = symbolic.factor_pattern(*links, *tree[1:4], forced)
    rows, lengths = np.diff(supernodes), np.diff(heads)
    entries = np.append(0, (rows * lengths + rows * (rows - 1) // 2).cumsum())
    # Above the subtrees, threads take turns with runs of supernodes.
    work = (rows * (lengths + rows / 2) ** 2).cumsum() // _WORK_FOR_A_PART
    subtrees = supernodes.searchsorted(np.append(0, tree.sizes.cumsum())[cuts])
    runs = np.flatnonzero(np.diff(work)) + 1
    parts = np.union1d(subtrees, [*runs[runs > subtrees[-1]], len(work)])
    order, shape = states_in_order(graph, tree), (supernodes, heads, tails)
    firsts, updates = symbolic.list_updates(*shape)
    return Pattern(order, inverse(order), *shape, firsts, updates, parts, subtrees, entries)


def inverse(order: Array) -> Array:
    """The place of each item in an order."""
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


def _renumbered(order: Array, parent: Array, new: Array) -> tuple[Array, Array]:
    return order[new], np.append(inverse(new), len(new))[parent[new]]


def _with_subtrees_first(tree: Tree) -> tuple[Tree, Array]:
    """The same tree with its top last, and the vertices at which sets of subtrees and it begin."""
    order, parent, sizes, lengths, below = tree
    total = sizes @ lengths
    top = below > _LARGEST_SUBTREE * total
    if not sizes[top] @ lengths[top] < _LARGEST_TOP * total:
        return tree, np.zeros(1, np.int64)
    new = np.concatenate([np.flatnonzero(~top), np.flatnonzero(top)])
    (order, parent), n_below = _renumbered(order, parent, new), np.count_nonzero(~top)
    roots = np.flatnonzero(parent[:n_below] >= n_below)
    shares = below[new[roots]].cumsum() // (_LARGEST_SUBTREE / 2 * total)
    cuts = np.union1d(roots[np.diff(shares, prepend=0) > 0] + 1, [0, n_below])
    return Tree(order, parent, sizes[new], lengths[new], below[new]), cuts
