"""A subspace that holds the modes of the last few pencils of a sweep, and their corrections.

Modes that move smoothly lie close to the span of their last few values. Rayleigh–Ritz finds the
best combination. So it extrapolates without knowing the steps, or which mode has become which.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignpm._control.pencils import DefinitePencil
from bignpm._eigen.result import Subspace
from bignpm._kernels import tall
from bignpm._kernels.factor.triangular import WIDEST
from bignpm._linalg.floating import EPS
from bignpm._linalg.orthogonalise import orthonormalise
from bignpm._util.types import Array

_REMEMBERED = 5  # pencils whose modes are kept; a further one costs as much as it saves
_NEGLIGIBLE = 1e-3  # of the tolerance: a smaller part of an old mode is not worth a column
_ROOM = 2  # the space is cut back within an update once it has grown by this factor
_LOWER = 4  # the factor on the distance of the pole, while it is not below all Ritz values
_MAX_LOWERINGS = 30  # enough to get from the rounding level to the largest eigenvalue


class Ritz(NamedTuple):
    """The Ritz values, nearest to the shift first, and the coordinates of their vectors."""

    values: Array
    coordinates: Array


class SearchSpace:
    """An orthonormal basis V, with ``VᴴA V`` and ``VᴴE V`` for the present pencil.

    V is not orthonormal in the inner product of E, which changes and may be singular.
    """

    def __init__(
        self, found: Subspace, pencil: DefinitePencil, shift: float, rng: np.random.Generator
    ) -> None:
        self._pencil, self.shift, self._rng, self.size = pencil, shift, rng, 0
        self._reach = abs(found.eigenvalues - shift).max()  # of the modes, from the shift
        self._storage = np.empty((pencil.n, 0), pencil.dtype, order="F")
        self._small = np.zeros((2, 0, 0), pencil.dtype)
        self._past: list[Array] = []  # the coordinates of earlier modes, the latest first
        self.extend(found.basis.astype(pencil.dtype, copy=False))

    @property
    def basis(self) -> Array:
        return self._storage[:, : self.size]

    def project(self, pencil: DefinitePencil) -> None:
        """Go on to another pencil on the same states."""
        old, self._pencil = self._pencil, pencil
        for index in range(2):
            if pencil.matrices[index] is not old.matrices[index]:
                self._fill(index, 0)

    def extend(self, block: Array) -> None:
        """Add the span of a block."""
        known, size = self.size, self.size + block.shape[1]
        if size > self._storage.shape[1]:  # pages that are never written take no memory
            wider = np.empty((len(block), _ROOM * size), self._storage.dtype, order="F")
            wider[:, :known], self._storage = self.basis, wider
        tall.copy(block, self._storage[:, known:size])
        orthonormalise(self._pencil.layout, self._storage[:, :size], known, self._rng)
        small = np.zeros((2, size, size), self._small.dtype)
        small[:, :known, :known], self._small, self.size = self._small, small, size
        for index in range(2):
            self._fill(index, known)

    def ritz(self) -> Ritz:
        """By shift-invert at a pole below all Ritz values, as ``VᴴE V`` may be singular."""
        (A, E), shift, distance = self._small, self.shift, self._reach or 1.0
        for _ in range(_MAX_LOWERINGS):
            try:
                np.linalg.cholesky(A - (shift - distance) * E)
                break
            except np.linalg.LinAlgError:
                distance *= _LOWER
        pole = shift - 2 * distance
        thetas, vectors = scipy.linalg.eigh(E, A - pole * E, check_finite=False)
        finite = thetas > len(thetas) * EPS * thetas[-1]
        vectors = vectors[:, finite] / np.sqrt(thetas[finite])
        values = np.einsum("ij,ij->j", vectors.conj(), A @ vectors).real  # small ones keep digits
        order = np.argsort(abs(values - shift), kind="stable")
        return Ritz(values[order], vectors[:, order])

    def vectors(self, coordinates: Array) -> Array:
        """``V coordinates``."""
        return tall.combine(self.basis, coordinates)

    def share_in_last_modes(self, coordinates: Array) -> Array:
        """The cosine between each vector and the modes that were remembered last."""
        last = np.linalg.qr(self._past[0])[0]
        along = last.conj().T @ coordinates[: len(last)]
        return np.linalg.norm(along, axis=0) / np.linalg.norm(coordinates, axis=0)

    def remember(self, values: Array, coordinates: Array, guards: int, tol: float) -> None:
        """Keep these modes for the next few pencils, and the last `guards` of them for one."""
        self._reach = abs(values - self.shift).max()
        older = [each[:, :-guards] for each in self._past[:1]] + self._past[1 : _REMEMBERED - 1]
        self._past = [coordinates / np.linalg.norm(coordinates, axis=0), *older]
        # To carry less than a block more is cheaper than a pass over the basis.
        if self.size >= sum(each.shape[1] for each in self._past) + len(values):
            self.cut_back(coordinates, tol)

    def is_full(self, width: int) -> bool:
        """Whether blocks of this width have made it worth cutting back."""
        return self.size > _ROOM * _REMEMBERED * width

    def cut_back(self, coordinates: Array, tol: float) -> None:
        """Keep only these vectors, and the modes that are remembered."""
        past = [np.eye(self.size, len(each)) @ each for each in self._past]
        whole, count = np.linalg.qr(coordinates, mode="complete")[0], coordinates.shape[1]
        others = whole[:, count:]
        new, lengths, _ = np.linalg.svd(others.conj().T @ np.hstack(past), full_matrices=False)
        new = new[:, lengths > max(_NEGLIGIBLE * tol, self.size * EPS)]
        turn = np.hstack([whole[:, :count], others @ new])
        tall.combine(self.basis, turn, out=self._storage[:, : turn.shape[1]])
        self._past = [turn.conj().T @ each for each in past]
        self._small, self.size = turn.conj().T @ self._small @ turn, turn.shape[1]

    def _fill(self, index: int, first: int) -> None:
        """The rows and columns of one projected matrix from `first` on, a panel at a time."""
        operator, small = (self._pencil.A, self._pencil.E)[index], self._small[index]
        for start in range(first, self.size, WIDEST):
            stop = min(start + WIDEST, self.size)
            product = tall.in_order(operator.apply(self._storage[:, start:stop]), "F")
            small[:stop, start:stop] = part = tall.gram(self._storage[:, :stop], product)
            small[start:stop, :start] = part[:start].conj().T
            small[start:stop, start:stop] = (part[start:] + part[start:].conj().T) / 2
