"""Sweeps of a parameter in ``K x = λ M x``, and the best that `eigsh` can do on them."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh, splu

import bignpm
from benchmarks import structures

TOL = 1e-8


class Sweep(NamedTuple):
    """The r eigenvalues nearest `shift` are wanted, of the pencils ``at(t)`` for t from 0 to 1."""

    at: Callable[[float], tuple[sp.csr_array, sp.csr_array]]
    r: int
    shift: float = 0.0
    count: int = 100

    def pencil(self, k):
        return self.at(k / (self.count - 1))


def membrane_terms(a, b):
    """The stiffness along each side of a clamped square of bilinear elements, and its mass."""

    def line(m):
        bands = [[-1.0, 2, -1], [1.0, 4, 1]]
        K, M = (sp.diags_array(band, offsets=[-1, 0, 1], shape=(m, m)) for band in bands)
        return K * (m + 1), M / (6 * (m + 1))

    (K1, M1), (K2, M2) = line(a), line(b)
    return [sp.csr_array(sp.kron(*pair)) for pair in [(K1, M2), (M1, K2), (M1, M2)]]


def patch(a, b, x, y):
    """A smooth bump over the nodes of that membrane."""
    across, along = np.linspace(0, 1, a)[:, None] - x, np.linspace(0, 1, b) - y
    return np.exp(-(across**2 + along**2) / 0.02).ravel()


def tension(side=150, r=6, shift=0.0):
    """The tension along one side triples, and a spring bed stiffens. Modes cross exactly."""
    along, across, M = membrane_terms(side, side - 9)
    bed = sp.diags_array(200 * M.diagonal() * patch(side, side - 9, 0.3, 0.5))
    return Sweep(lambda t: (sp.csr_array((0.7 + 1.4 * t) * along + across + t * bed), M), r, shift)


def load(side=150):
    """A heavy patch travels over the membrane, so that only M changes."""
    along, across, M = membrane_terms(side, side - 9)
    K = sp.csr_array(along + 1.3 * across)

    def at(t):
        roots = sp.diags_array(np.sqrt(1 + 3 * patch(side, side - 9, 0.2 + 0.5 * t, 0.4)))
        return K, sp.csr_array(roots @ M @ roots)

    return Sweep(at, 6)


def bar(scale=1.0, free=False):
    """One half of a steel bar gets stiffer and heavier."""
    cells, size = np.multiply(scale, (40, 10, 8)), (0.6, 0.12, 0.1)
    whole, half = (
        structures.bricks(cells, size),
        structures.bricks(cells, size, lambda x, y, z: x < 0.5),
    )
    for matrix in half[:2]:
        matrix.resize(whole.K.shape)  # its nodes are the bar's first ones
    kept = np.flatnonzero(np.repeat(free | (whole.nodes[:, 0] > 0), 3))
    K, M, dK, dM = (matrix[kept][:, kept] for matrix in (*whole[:2], *half[:2]))
    return Sweep(lambda t: (K + 2 * t * dK, M + 0.5 * t * dM), 10)


SWEEPS = {
    "bar": bar,
    "large": lambda: tension(320),
    "tension": tension,
    "load": load,
    "coarse": lambda: tension()._replace(count=10),
    "interior": lambda: tension(shift=1000.0),
    "small": lambda: tension(55),
}


def tracked(sweep):
    """The seconds for each pencil, the first included, and all their eigenvalues."""
    tracker, seconds, values = None, 0.0, []
    for k in range(sweep.count):
        (K, M), began = sweep.pencil(k), time.perf_counter()
        if tracker is None:
            tracker = bignpm.Tracker(K, sweep.r, E=M, shift=sweep.shift, tol=TOL)
        else:
            tracker.update(K, E=M)
        seconds += time.perf_counter() - began
        values.append(tracker.eigenvalues.real)
    return seconds / sweep.count, np.sort(values)


def by_eigsh(sweep, symmetric, calls=2):
    """The seconds for each pencil in the middle of the sweep, and their eigenvalues by number."""
    peer, middle, seconds, values = WarmEigsh(sweep, symmetric), sweep.count // 2, 0.0, {}
    peer(*sweep.pencil(middle - 1))
    for k in range(middle, middle + calls):
        pencil, began = sweep.pencil(k), time.perf_counter()
        values[k] = np.sort(peer(*pencil))
        seconds += time.perf_counter() - began
    return seconds / calls, values


class WarmEigsh:
    """`eigsh` at each pencil, from the sum of its last vectors.

    If `symmetric`, it gets SuperLU's factors in symmetric mode, and keeps them while they serve.
    """

    def __init__(self, sweep, symmetric):
        self._sweep, self._symmetric, self._start, self._held = sweep, symmetric, None, None

    def __call__(self, K, M):
        _, r, shift, _ = self._sweep
        inverse = self._inverse(K, M) if self._symmetric else None
        values, vectors = eigsh(K, r, M, sigma=shift, tol=TOL, v0=self._start, OPinv=inverse)
        self._start = vectors.sum(axis=1)
        return values

    def _inverse(self, K, M):
        shift = self._sweep.shift
        if shift or self._held is None or self._held[0] is not K:
            options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
            self._held = K, splu(sp.csc_array(K - shift * M), "MMD_AT_PLUS_A", **options)
        return LinearOperator(K.shape, self._held[1].solve, dtype=K.dtype)
