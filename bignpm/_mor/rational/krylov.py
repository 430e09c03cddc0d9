"""Two rational Krylov spaces, and the remainder projected on them.

The right space holds ``(σE − A)⁻¹B`` and further moments for each shift σ, and the left one the
same for the adjoint and Cᴴ. The projection then matches twice as many moments at each σ.
"""

import numpy as np
import scipy.linalg

from bignpm._lti.dense import DenseModel
from bignpm._mor.rational.interpolant import Interpolant
from bignpm._mor.rational.projection import Remainder
from bignpm._mor.rational.shifted import Resolvent
from bignpm._operators.base import Operator
from bignpm._util.types import Array

_NEW = 1e-13  # the least part of a unit vector outside a basis that is more than rounding
_EXHAUSTED = 1e-14  # the same within the moments of one shift


class _Space:
    """An orthonormal basis, and the coordinates in it of all but the last moments of each shift."""

    def __init__(self, n: int, dtype: np.dtype) -> None:
        self._storage, self.size = np.empty((n, 0), dtype, order="F"), 0
        self._earlier = np.zeros((0, 0), dtype)

    @property
    def basis(self) -> Array:
        return self._storage[:, : self.size]

    def extend(self, moments: list[Array], complete: bool) -> None:
        """Add the span of these blocks."""
        real = self._storage.dtype.kind != "c"
        if real and np.iscomplexobj(moments[0]):
            moments = [np.hstack([block.real, block.imag]) for block in moments]
        block, basis = np.asfortranarray(np.hstack(moments), self._storage.dtype), self.basis
        along = basis.conj().T @ block
        new, R, order = scipy.linalg.qr(block - basis @ along, mode="economic", pivoting=True)
        new = new[:, : min(np.count_nonzero(abs(R.diagonal()) > _NEW), len(new) - self.size)]
        # The second pass meets a block that is nearly orthonormal.
        new = new - basis @ (basis.conj().T @ new)
        if new.shape[1]:
            new = new @ np.linalg.inv(np.linalg.cholesky(new.conj().T @ new, upper=True))
        columns = block.shape[1] - (0 if complete else moments[-1].shape[1])
        coordinates = np.vstack([along, new.conj().T @ block])[:, :columns]
        self._earlier = np.hstack([np.pad(self._earlier, [(0, new.shape[1]), (0, 0)]), coordinates])
        self._append(new)

    def coarser(self) -> Array:
        """Orthonormal coordinates of the space without the last moments."""
        basis, R, _ = scipy.linalg.qr(self._earlier, mode="economic", pivoting=True)
        return basis[:, abs(R.diagonal()) > _NEW]

    def _append(self, new: Array) -> None:
        end = self.size + new.shape[1]
        if end > self._storage.shape[1]:  # pages that are never written take no memory
            wider = np.empty((len(new), 3 * end), self._storage.dtype, order="F")
            wider[:, : self.size] = self.basis
            self._storage = wider
        self._storage[:, self.size : end], self.size = new, end


class RationalKrylov:
    """A definite system has one space for both sides, which keeps its projection stable."""

    def __init__(self, remainder: Remainder) -> None:
        self._remainder, self._system = remainder, remainder.system
        self.right = _Space(self._system.n, self._system.dtype)
        self.left = self.right if self._system.definite else _Space(self._system.n, self._system.dtype)
        # Slow poles of a short step would be lost in the rounding errors of A, but not of A − E.
        self._origin = float(self._system.domain.points(0.0))
        self._A = self._E = np.zeros((0, 0), self._system.dtype)

    @property
    def size(self) -> int:
        return max(self.right.size, self.left.size)

    def extend(self, resolvent: Resolvent, starts: tuple[Array, Array], count: int) -> None:
        """Add `count` moments on each side, of which the first are the solutions `starts`."""
        system, (rows, columns) = self._system, self._A.shape
        for space, start, adjoint in zip((self.right, self.left), starts, (False, True), strict=True):
            space.extend(*self._moments(resolvent, start, count, adjoint))
        V, W = self.right.basis, self.left.basis
        beside = self._products(system.A, system.E, V[:, columns:], W)
        if system.definite:
            below = [block[:rows] for block in beside]
        else:
            below = self._products(system.adjoint_A, system.adjoint_E, W[:, rows:], V[:, :columns])
        self._A, self._E = (
            np.hstack([np.vstack([known, lower.conj().T]), right])
            for known, lower, right in zip((self._A, self._E), below, beside, strict=True)
        )

    def interpolants(self, centre: float, limit: float) -> tuple[Interpolant, Interpolant]:
        """The projection, and that without the last moments, which shows how far it may be off."""
        B, C = self.left.basis.conj().T @ self._remainder.B, self._remainder.C @ self.right.basis
        model = DenseModel((centre - self._origin) * self._E - self._A, B, C)
        right, left = self.right.coarser(), self.left.coarser()
        coarse = model.project(right, left), left.conj().T @ self._E @ right
        return (
            Interpolant.of_pencil(model, self._E, centre, limit),
            Interpolant.of_pencil(*coarse, centre, limit),
        )

    def _products(self, A: Operator, E: Operator, new: Array, basis: Array) -> list[Array]:
        """``basisᴴ (A − origin E) new`` and ``basisᴴ E new``."""
        if not new.size:
            return [np.zeros((basis.shape[1], 0))] * 2
        masses = E.apply(new)
        return [basis.conj().T @ block for block in (A.apply(new) - self._origin * masses, masses)]

    def _moments(
        self, resolvent: Resolvent, block: Array, count: int, adjoint: bool
    ) -> tuple[list[Array], bool]:
        """Blocks of an Arnoldi run on one shift, and whether they span an invariant subspace."""
        width = block.shape[1]
        basis, size = np.empty((len(block), width * count), block.dtype, order="F"), 0
        blocks: list[Array] = []
        for _ in range(count):
            block = self._remainder.deflated(
                resolvent.step(blocks[-1], adjoint) if blocks else block, adjoint
            )
            lengths = np.linalg.norm(block, axis=0)
            block, known = block / np.where(lengths > 0, lengths, 1), basis[:, :size]
            for _ in range(2):
                block = block - known @ (block.conj().T @ known).conj().T
            block, R, _ = scipy.linalg.qr(block, mode="economic", pivoting=True)
            block = block[:, abs(R.diagonal()) > _EXHAUSTED]
            blocks.append(block)
            if not block.size:
                return blocks, True
            basis[:, size : size + block.shape[1]] = block
            size += block.shape[1]
        return blocks, False
