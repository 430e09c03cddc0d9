"""Which equation belongs to which unknown, where the diagonal does not say."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow

from bignpm._types import Array, Matrix

_SWEEPS = 50  # of Sinkhorn and Knopp's, which soon even out neighbouring columns
_EVEN = 0.5  # the least column sum at which they end
_THRESHOLDS = 0.99, 0.5, 0.1, 1e-2, 1e-4, 0.0  # of a pivot, beside the largest entry of its row


def sinkhorn(moduli: Matrix) -> tuple[Array, Array]:
    """Factors for the rows and columns under which all sum to about 1. None may be zero."""
    sums = 1 / moduli.sum(axis=1) @ moduli
    for _ in range(_SWEEPS):
        columns = 1 / sums
        rows = 1 / (moduli @ columns)
        sums = rows @ moduli
        if (sums * columns).min() > _EVEN:
            break
    return rows, columns


def pivot_rows(moduli: sp.csr_array) -> Array | None:
    """An order of the rows that puts large entries on the diagonal, unless there is none."""
    if not (moduli.sum(axis=0).all() and moduli.sum(axis=1).all()):
        return None
    even = (moduli @ sp.diags_array(sinkhorn(moduli)[1])).tocoo()
    shares = even.data / even.max(axis=1).toarray().ravel()[even.row]
    for threshold in _THRESHOLDS:
        large = shares > threshold
        rows, columns = matching(moduli.shape[0], even.row[large], even.col[large])
        if len(rows) == moduli.shape[0]:
            return rows[np.argsort(columns)]
    return None


def matching(n: int, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The most of these entries with no row or column in common, as a flow from rows to columns.

    SciPy's own matchings can take minutes on a mesh whose rows are shuffled.
    """
    source, sink, states = 2 * n, 2 * n + 1, np.arange(n)
    tails = np.concatenate([np.full(n, source), rows, n + states], dtype=np.int32)
    heads = np.concatenate([states, n + columns, np.full(n, sink)], dtype=np.int32)
    pipes = sp.csr_array((np.ones_like(tails), (tails, heads)), shape=(sink + 1, sink + 1))
    return (maximum_flow(pipes, source, sink).flow[:n, n:source] > 0).nonzero()
