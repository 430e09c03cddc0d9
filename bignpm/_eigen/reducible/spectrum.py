"""The eigenvalues of the small components, as far as they can matter, and the choice among them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.problem.criterion import Criterion
from bignpm._eigen.problem.tolerances import ROUNDING, TIE
from bignpm._eigen.reducible.components import SMALL, Components
from bignpm._linalg.floating import EPS
from bignpm._util.types import Array

_BATCH = 2**14  # entries of the blocks that are solved first: a few milliseconds of LAPACK
_GROWTH, _MAX_BATCH = 4, 2**22  # of later batches: so that they are few, and fit in 64 MB
_DIGITS = 6  # of a bound, so that those which differ by rounding stay in topological order
_TIED = TIE * ROUNDING * EPS  # of a block's spectral radius: how far rounding parts equal values


class Spectrum(NamedTuple):
    """Eigenvalues, with the component of each and the distance within which another ties."""

    values: Array
    owners: Array
    radii: Array

    def take(self, index: Array | slice) -> "Spectrum":
        return Spectrum(*(each[index] for each in self))

    def joined(self, *others: "Spectrum") -> "Spectrum":
        return Spectrum(*map(np.concatenate, zip(self, *others, strict=True)))

    def ranked(self, criterion: Criterion, r: int, places: Array) -> "Spectrum":
        """Best first. Those that tie with the r-th come in the order of their owners' `places`."""
        keys = criterion.key(self.values)
        if len(keys) <= r:
            return self.take(np.argsort(-keys, kind="stable"))
        cut = np.argpartition(-keys, r - 1)[r - 1]
        levels = np.where(self._tied(keys, cut), keys[cut], keys)
        return self.take(np.lexsort((-keys, places[self.owners], -levels)))

    def blurred(self, criterion: Criterion, r: int, resolution: float) -> bool:
        """Whether the r-th is a tie only because a block's rounding errors drown smaller values."""
        values, _, radii = self.take(self._tied(criterion.key(self.values), r - 1))
        nonzero = abs(values[abs(values) > radii])
        return len(values) > 1 and radii.max() > resolution * nonzero.min(initial=np.inf)

    def _tied(self, keys: Array, index: int | np.integer) -> Array:
        return abs(keys - keys[index]) <= self.radii + self.radii[index]


class SmallComponents:
    """Solves them by LAPACK in batches, those with the highest Gershgorin bound first."""

    def __init__(self, components: Components, criterion: Criterion) -> None:
        self._components, self._criterion = components, criterion
        matrix, labels, sizes = components.matrix, components.labels, components.sizes
        self.bounds = _gershgorin_bounds(components, criterion)
        single = components.states(sizes == 1)
        diagonal = matrix.diagonal()[single].astype(complex)
        self.known = Spectrum(diagonal, labels[single], _TIED * abs(diagonal))

        queued = (sizes > 1) & (sizes <= SMALL)
        states, queue = components.states(queued), np.flatnonzero(queued)
        self._states = states[np.argsort(labels[states], kind="stable")]
        self._first = np.cumsum(sizes * queued) - sizes  # of each component, in those states
        fractions, exponents = np.frexp(self.bounds[queue])
        rough = np.ldexp(fractions.round(_DIGITS), exponents)
        self._queue = queue[np.argsort(-rough, kind="stable")]
        self._solve_next(_BATCH, len(queue))

    def leading(self, count: int, among: Array, floor: float) -> Spectrum:
        """The best `count` in these components and any that tie, with no key below `floor`."""
        batch = _BATCH
        while True:
            found = self.known.take(among[self.known.owners])
            keys = self._criterion.key(found.values)
            if len(keys) >= count:
                floor = max(floor, np.sort(keys - found.radii)[-count])
            (contenders,) = np.nonzero(self.bounds[self._queue] >= floor)
            if not len(contenders):
                return found.take(keys + found.radii >= floor)
            self._solve_next(batch := min(_GROWTH * batch, _MAX_BATCH), contenders[-1] + 1)

    def _solve_next(self, entries: int, limit: int) -> None:
        sizes = self._components.sizes[self._queue[:limit]]
        sizes = sizes[np.cumsum(sizes**2) <= entries]
        batch, self._queue = np.split(self._queue, [len(sizes)])
        self.known = self.known.joined(*(self._solve(batch[sizes == s]) for s in np.unique(sizes)))

    def _solve(self, batch: Array) -> Spectrum:
        """Components of one size."""
        size = self._components.sizes[batch[0]]
        states = self._states[(self._first[batch, None] + np.arange(size)).ravel()]
        entries = self._components.submatrix(states).tocoo()
        inside = entries.row // size == entries.col // size
        blocks = np.zeros((len(states), size), entries.dtype)
        blocks[entries.row[inside], entries.col[inside] % size] = entries.data[inside]
        values = np.linalg.eigvals(blocks.reshape(-1, size, size))
        radii = _TIED * abs(values).max(axis=1)
        return Spectrum(values.ravel(), batch.repeat(size), radii.repeat(size))


def _gershgorin_bounds(components: Components, criterion: Criterion) -> Array:
    """For each component a key that no eigenvalue exceeds, as no key changes faster than λ."""
    matrix, diagonal = components.matrix, components.matrix.diagonal()
    moduli = sp.csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    moduli.data[components.between] = 0
    centres, ones = criterion.key(diagonal) - abs(diagonal), np.full(len(diagonal), 1 + _TIED)
    bounds = np.full((2, len(components.sizes)), -np.inf)
    for bound, sums in zip(bounds, (moduli @ ones, ones @ moduli), strict=True):
        np.maximum.at(bound, components.labels, centres + sums)
    return bounds.min(axis=0)
