"""Predict what a sparse LU would cost, from the pattern alone.

The prediction is that for George, "Nested Dissection of a Regular Finite Element Mesh".
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from bignpm._kernels.compile import is_small
from bignpm._util.types import Array

_NARROW = 600, 60  # a band so narrow factors quickly in any graph: by our kernels, and by SuperLU
_USUAL_FILL = 40  # entries in a row of the factors that come from small separators
_OVER_SEPARATORS = 7  # measured on meshes: the whole cost over that of the separators' blocks


class Fill(NamedTuple):
    """The entries of both factors, and the multiply-adds to find them."""

    entries: float
    work: float

    def over(self, factor: float) -> "Fill":
        return Fill(self.entries / factor, self.work / factor)


def predict_fill(matrix: sp.csr_array) -> Fill:
    """Follow one branch of a nested dissection, halving the graph in breadth-first order.

    A separator of s states becomes a dense block, with s² entries that cost s³.
    """
    n = matrix.shape[0]
    graph = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), (n, n))
    graph = graph + graph.T
    dense = hubs(graph)  # they are eliminated last, and would hide the shape of the rest
    count = float(dense.sum())
    if count:
        graph = graph[~dense][:, ~dense]
    entries, work, narrow = 0.0, 0.0, _NARROW[is_small(n)]
    while graph.shape[0] > narrow:
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        if (position[graph.indices] - position.repeat(np.diff(graph.indptr)) <= narrow).all():
            break
        graph, half = graph[order][:, order], len(order) // 2
        sizes, branches = _separators(graph, half), n / len(order)
        entries += _OVER_SEPARATORS * branches * (sizes**2).sum()
        work += _OVER_SEPARATORS * branches * (sizes**3).sum()
        graph = graph[:half, :half]
    entries += n * (_USUAL_FILL + 2 * count)
    return Fill(min(entries, float(n) ** 2), min(work + n * count**2, float(n) ** 3 / 3))


def band_fill(matrix: sp.csr_array) -> Fill:
    """The fill of the band that holds the entries as they are numbered, which any order beats."""
    n = matrix.shape[0]
    rows = np.arange(n, dtype=matrix.indices.dtype).repeat(np.diff(matrix.indptr))
    width = float(abs(rows - matrix.indices).max(initial=0))
    return Fill(n * min(2 * width + 1, n), n * min(width**2, n**2 / 3))


def hubs(matrix: sp.csr_array) -> Array:
    """Which states are linked to a large part of the others."""
    n = matrix.shape[0]
    links = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=n))
    return links > 10 * np.sqrt(n)


def _separators(graph: sp.csr_array, cut: int) -> Array:
    """The sizes of the pieces of the front that a search has reached after `cut` states.

    Only pieces that are connected far from the start fill in together: a tree has a wide
    front, and no fill.
    """
    reached = np.unique(graph.indices[: graph.indptr[cut]])
    far = cut // 2
    _, piece = connected_components(graph[far:, far:], connection="strong")
    return np.bincount(piece[reached[reached >= cut] - far]).astype(float)
