"""Osborne's scaling of a non-negative sparse W: the D for which ``D⁻¹WD`` has the least sum.

Within a strongly connected component that matrix is unique, and so the same in any units.
Osborne's sweeps even out neighbouring states, but would take n² steps over a long mesh. Newton's
method takes over, with the Laplacian of the graph for its Hessian.

See Cohen, Madry, Tsipras and Vladu, "Matrix Scaling and Balancing via Box Constrained Newton's
Method and Interior Point Methods".
"""

import contextlib
import functools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bignpm._linalg.floating import MAX_LOG_SCALE, TINY, powers_of_two
from bignpm._linsolve.lu import SparseLU, SupernodalLU
from bignpm._linsolve.multigrid import Multigrid
from bignpm._ordering.fill import Fill
from bignpm._ordering.ordering import Ordering
from bignpm._parallel.layout import RowLayout
from bignpm._run.phases import in_background, phase, poll
from bignpm._util.types import Array

_SWEEPS = 40  # enough to halve any logarithm down to 1
_NEWTON_STEPS = 40  # each gains at least a factor e on a link
_CLOSE = 0.3  # a logarithm below which a change is lost when scales become powers of two
_REGULARISATION = 1e-12  # of the singular Laplacian: below the least eigenvalue of a long chain
_CHEAP_LU = 1e9  # multiply-adds
_CYCLES, _ROUGH = 40, 1e-3  # of multigrid, and its aim: a Newton step need not be exact
_WEAK = 2.0**-8, 2.0**-4  # links between components, beside their own entries, if that is cheap
_LONGEST_PATH = 1000  # of components along which a link's excess is passed on


def log_scaling(W: sp.csr_array, limit: float = MAX_LOG_SCALE) -> Array:
    """The logarithm of d, whose modulus keeps within the `limit`."""
    with phase("choosing the units"):
        return in_background(lambda: _log_scaling(W, limit), W.shape[0])


def _log_scaling(W: sp.csr_array, limit: float) -> Array:
    links = W.tocoo()
    real = (links.data > 0) & (links.row != links.col)
    rows, columns, logs = links.row[real], links.col[real], np.log(links.data[real])
    pattern = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), W.shape)
    count, labels = connected_components(pattern, connection="strong")
    inside = labels[rows] == labels[columns]
    x = _Components(rows[inside], columns[inside], logs[inside], labels).minimiser(limit)
    if not inside.all():
        logs = logs + x[columns] - x[rows]
        sizes = np.full(count, -np.inf)
        np.maximum.at(sizes, labels[rows[inside]], logs[inside])
        with np.errstate(divide="ignore"):
            np.maximum.at(sizes, labels, np.log(W.diagonal()))
        ends = labels[rows[~inside]], labels[columns[~inside]]
        x += _offsets(*ends, logs[~inside], sizes)[labels]
    return x.clip(-limit, limit)


class _Components:
    """The links inside strongly connected components, with the logarithms of their weights."""

    def __init__(self, rows: Array, columns: Array, logs: Array, labels: Array) -> None:
        self._rows, self._columns, self._logs, self._labels = rows, columns, logs, labels
        self._owners, self._n = labels[rows], len(labels)

    def minimiser(self, limit: float) -> Array:
        x = np.zeros(self._n)
        if not len(self._logs):
            return x
        for _ in range(_NEWTON_STEPS):
            poll()
            x = self._swept(x)
            step = self._newton_step(x)
            if abs(x + step).max() > limit:  # a drift that no choice of units explains
                break
            x += step
            if abs(step).max() < _CLOSE:
                break
        return x

    @functools.cached_property
    def _ordering(self) -> Ordering:
        """The ordering of the graph Laplacian, which serves all of Newton's steps."""
        links = np.ones(len(self._rows), bool), (self._rows, self._columns)
        return Ordering(sp.csr_array(links, (self._n, self._n)))

    def _weights(self, x: Array, reference: Array | None = None) -> tuple[Array, Array]:
        """The scaled weights, each over the `reference` of its component: its largest weight."""
        logs = self._logs + x[self._columns] - x[self._rows]
        if reference is None:
            reference = np.full(self._labels.max() + 1, -np.inf)
            np.maximum.at(reference, self._owners, logs)
        return np.exp(np.minimum(logs - reference[self._owners], MAX_LOG_SCALE)), reference

    def _sums(self, weights: Array) -> tuple[Array, Array]:
        out, into = (np.bincount(end, weights, self._n) for end in (self._rows, self._columns))
        return out + TINY, into + TINY

    def _centred(self, x: Array) -> Array:
        return x - (np.bincount(self._labels, x) / np.bincount(self._labels))[self._labels]

    def _swept(self, x: Array) -> Array:
        for _ in range(_SWEEPS):
            out, into = self._sums(self._weights(x)[0])
            mismatch = (np.log(out) - np.log(into)) / 2
            if abs(mismatch).max() < 1:
                break
            x = x + mismatch / 2  # half of Osborne's step, as all states move at once
        return self._centred(x)

    def _newton_step(self, x: Array) -> Array:
        weights, reference = self._weights(x)
        out, into = self._sums(weights)
        if (abs(out - into) <= _REGULARISATION * out).all():
            return np.zeros(self._n)
        links = sp.csr_array((weights, (self._rows, self._columns)), (self._n, self._n))
        degrees = (1 + _REGULARISATION) * (out + into) + np.sqrt(TINY)
        laplacian = sp.csr_array(sp.diags_array(degrees) - (links + links.T))
        step = self._centred(_solve(laplacian, out - into, self._ordering))
        while self._weights(x + step, reference)[0].sum() > (1 + _REGULARISATION) * weights.sum():
            step /= 2
        return step


def _is_cheap(fill: Fill) -> bool:
    return fill.work <= _CHEAP_LU


def _solve(laplacian: sp.csr_array, b: Array, ordering: Ordering) -> Array:
    if _is_cheap(ordering.deciding_fill(_is_cheap)):
        if ordering.order is None:
            return SparseLU(laplacian).solve(b[:, None])[:, 0]
        with contextlib.suppress(np.linalg.LinAlgError):
            return SupernodalLU(laplacian, ordering).solve(b[:, None])[:, 0]
    x = Multigrid(laplacian).solve(b[:, None], _ROUGH, _CYCLES)[:, 0]
    return x if np.isfinite(x).all() else np.zeros(len(b))


def _offsets(tails: Array, heads: Array, logs: Array, sizes: Array) -> Array:
    """For each component, the least shift that leaves no link larger than what it joins.

    Such links could be made as small as one likes, but each factor on a link multiplies the
    scales all along a path, and eigenvectors lose that much in the caller's units.
    """
    if not (known := np.isfinite(sizes)).any():  # a nilpotent matrix has no scale to go by
        return np.zeros(len(sizes))
    sizes = np.where(known, sizes, np.median(sizes[known]))
    excess = logs - np.maximum(sizes[tails], sizes[heads])
    least = _shifts(tails, heads, excess, len(sizes), MAX_LOG_SCALE)
    if not least.any():
        return least
    affordable = 1.5 * np.ptp(least) - np.log(_WEAK[0])
    for weakness in _WEAK:
        shifts = _shifts(tails, heads, excess - np.log(weakness), len(sizes), affordable)
        if np.ptp(shifts) <= affordable:
            return shifts
    return least


def _shifts(tails: Array, heads: Array, excess: Array, count: int, most: float) -> Array:
    """x near 0 with ``x[tail] − x[head] ≥ excess``, by longest paths from both ends."""
    up, down = np.zeros(count), np.zeros(count)
    for _ in range(_LONGEST_PATH):
        before = up.sum() - down.sum()
        np.maximum.at(up, tails, up[heads] + excess)
        np.minimum.at(down, heads, down[tails] - excess)
        if up.sum() - down.sum() <= before + _CLOSE or up.max() > 2 * most:
            break
    return (up + down) / 2


def osborne_scaling(layout: RowLayout, moduli: sp.csr_array | None) -> Array | None:
    """That scaling for a matrix of which this rank has these rows, if it has any."""
    if moduli is None:
        return None
    return powers_of_two(layout.on_root(lambda whole: log_scaling(whole)[:, None], moduli))
