"""The block triangular form of a sparse matrix. State i leads to state j if ``A[i, j] ≠ 0``."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bignpm._ordering.search import pattern_graph, search_from
from bignpm._util.types import Array

SMALL = 64  # states: up to here LAPACK takes no longer for each state than a quick iteration
_FEW = 0.1  # of the states: leaving out fewer saves less than a copy and an extension cost
_WEAK = 0.75  # of a typical row's sum: from here a state is all but absorbing, and may be wanted
_SAMPLE = 1000  # rows that tell what is typical
_SHORT = 4  # states of a chain: rounding scatters its eigenvalues by up to the fourth root of ε
_MAX_ENTRIES = 2**31 - 1  # SciPy's graphs have 32-bit indices


class Components:
    """The strongly connected components, numbered so that each leads only to later ones.

    A set of components is a Boolean mask.
    """

    def __init__(self, matrix: sp.csr_array, labels: Array) -> None:
        self.matrix, self.labels, self.sizes = matrix, labels, np.bincount(labels)
        tails, heads = labels.repeat(np.diff(matrix.indptr)), labels[matrix.indices]
        self.between = np.flatnonzero(tails != heads)  # the entries that link two components
        tails, heads, count = tails[self.between], heads[self.between], len(self.sizes)
        self.ordered = bool((tails < heads).all())
        self._links = sp.csr_array((np.ones(len(tails), bool), (tails, heads)), (count, count))
        self._backward = self._links.T.tocsr()

    def adjoint(self) -> "Components":
        """The components of the conjugate transpose, whose numbers run the other way."""
        return Components(self.matrix.T.conj().tocsr(), len(self.sizes) - 1 - self.labels)

    def places(self) -> Array:
        """A topological order that begins with the isolated ones, and then the other sources."""
        entered, left = np.diff(self._backward.indptr) > 0, np.diff(self._links.indptr) > 0
        return np.arange(len(self.sizes)) + len(self.sizes) * np.where(entered, 2, left)

    def mask(self, labels: Array) -> Array:
        return np.bincount(labels, minlength=len(self.sizes)) > 0

    def states(self, members: Array) -> Array:
        return np.flatnonzero(members[self.labels])

    def submatrix(self, states: Array) -> sp.csr_array:
        return self.matrix[states][:, states]

    def downstream(self, members: Array) -> Array:
        """The members, and all that they lead to."""
        return search_from(self._links, np.flatnonzero(members)) >= 0

    def upstream(self, members: Array) -> Array:
        """The members, and all that leads to them."""
        return search_from(self._backward, np.flatnonzero(members)) >= 0

    def with_paths(self, members: Array) -> Array:
        """The members and the paths between them: a diagonal block of a block triangular form."""
        return self.downstream(members) & self.upstream(members)


def strong_components(matrix: sp.csr_array, dominant: bool) -> Components | None:
    """None if none is small, or for the `dominant` eigenvalues, if the small ones hardly matter."""
    if matrix.nnz >= _MAX_ENTRIES:
        return None
    if not matrix.data.all():  # SciPy would take a stored zero for a link
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    count, labels = connected_components(pattern_graph(matrix), connection="strong")
    small = np.flatnonzero((np.bincount(labels) <= SMALL)[labels])
    if not len(small) or (dominant and _negligible(matrix, small)):
        return None
    # A depth-first search completes the last component first, but SciPy does not promise that.
    components = Components(matrix, count - 1 - labels)
    return components if components.ordered else None


def _negligible(matrix: sp.csr_array, states: Array) -> bool:
    """Whether these states are few, with a weak diagonal, and hold no cycle and no long chain."""
    if len(states) > _FEW * matrix.shape[0]:
        return False
    entries, sample = matrix[states][:, states].tocoo(), matrix[:: 1 + matrix.shape[0] // _SAMPLE]
    if abs(entries.diagonal()).max() > _WEAK * abs(sample.sum(axis=1)).mean():
        return False
    tails, heads = (each[entries.row != entries.col] for each in entries.coords)
    walks = np.ones(len(states), bool)  # from which a walk of each length begins
    for _ in range(_SHORT):
        walks = np.bincount(tails[walks[heads]], minlength=len(states)) > 0
    return not walks.any()
