"""A block Krylov decomposition of ``p(A)``, which grows and shrinks.

Each new block is a step of the natural power method on the one before, orthogonal to the earlier
ones. With a basis of one block, this is the paper's iteration.

See Zhou and Saad, "Block Krylov–Schur method for large symmetric eigenvalue problems".
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bignpm._eigen.krylov.filters import Filter
from bignpm._kernels import tall
from bignpm._kernels.blas import one_blas_thread
from bignpm._linalg.orthogonalise import orthonormalise
from bignpm._linalg.schur import schur_eigenvalues, solve_shifted, sorted_schur
from bignpm._operators.base import Operator
from bignpm._util.types import Array

_GUIDED_COLUMNS = 2  # of a start block that a guess may fill; the checks need the others random


@dataclass(frozen=True, eq=False)
class ProjectedSchur:
    """The sorted Schur form of H. With Q the basis, ``p(A) Q Z = Q Z T + next_block S``."""

    T: Array
    Z: Array
    S: Array

    @functools.cached_property
    def values(self) -> Array:
        """The Ritz values of ``p(A)``."""
        return schur_eigenvalues(self.T)

    @property
    def is_diagonal(self) -> bool:
        return np.count_nonzero(self.T) == np.count_nonzero(self.T.diagonal())

    @functools.cached_property
    def residual_norms(self) -> Array:
        """The residual of each Schur vector. The two of a conjugate pair share the larger."""
        norms = np.hypot.reduce(abs(self.S), axis=0)
        (pairs,) = self.T.diagonal(-1).nonzero()
        norms[pairs] = norms[pairs + 1] = np.maximum(norms[pairs], norms[pairs + 1])
        return norms


@dataclass(eq=False)
class KrylovDecomposition:
    """``p(A) basis[:, :size] = basis[:, :size + block_size] H[:size + block_size, :size]``."""

    filter: Filter
    basis: Array
    H: Array
    block_size: int
    size: int
    start_coordinates: Array  # in the first basis, of the Gaussian columns of the start block
    locked_values: Array  # the Ritz values that were locked before the start block was drawn
    restarts: list[tuple[ProjectedSchur, int]] = field(default_factory=list)  # and columns kept

    @classmethod
    def start(
        cls,
        operator: Operator,
        filter: Filter,
        storage: Array,
        block_size: int,
        rng: np.random.Generator,
        locked: Array | None = None,
        guess: Array | None = None,
    ) -> Self:
        """Begin with a Gaussian block, some of whose columns are mixed from `guess` instead.

        `locked` is the Schur form of ``p(A)`` on leading columns of `storage`, which are taken to
        be exactly invariant.
        """
        size = 0 if locked is None else len(locked)
        block, guided = storage[:, size : size + block_size], 0
        if guess is not None:
            guided = min(block_size, _GUIDED_COLUMNS)
            mixture = rng.standard_normal((guess.shape[1], guided)).astype(block.dtype)
            tall.combine(guess, mixture, out=block[:, :guided])
        block[:, guided:] = operator.layout.random(rng, block_size - guided, block.dtype)
        coordinates = orthonormalise(operator.layout, storage[:, : size + block_size], size, rng)
        H = np.zeros((storage.shape[1], storage.shape[1]), storage.dtype)
        if locked is not None:
            H[:size, :size] = locked
        locked_values = schur_eigenvalues(H[:size, :size])
        return cls(filter, storage, H, block_size, size, coordinates[:, guided:], locked_values)

    @property
    def ncv(self) -> int:
        """The columns of the basis, the next block included."""
        return self.basis.shape[1]

    @property
    def max_size(self) -> int:
        return self.ncv - self.block_size

    @property
    def full(self) -> bool:
        return self.size + self.block_size > self.max_size

    @property
    def cycle(self) -> int:
        """The number of the present cycle, from 1. Each `truncate` ends one."""
        return len(self.restarts) + 1

    @property
    def sees_multiplicity(self) -> bool:
        """Whether a second copy of an eigenvalue would show, which takes a second random start."""
        return self.start_coordinates.shape[1] >= 2 or bool(self.locked_values.size)

    @property
    def _n_locked(self) -> int:
        """The leading columns without a residual. Schur forms and restarts pass them by."""
        if not self.restarts:
            return 0
        below = np.tril(self.H[: self.size + self.block_size, : self.size], -2).any(axis=0)
        count = int(np.argmax(np.append(below, True)))
        return count - bool(count and self.H[count, count - 1])

    @property
    def max_locked(self) -> int:
        """So many columns leave a third of the basis to look for others."""
        return 2 * self.max_size // 3

    def max_candidates(self, r: int) -> int:
        """Beyond so many converged columns, too few would be left to iterate with."""
        return (self.max_size + r) // 2

    def expand(
        self,
        operator: Operator,
        rng: np.random.Generator,
        resolvent: Operator | None = None,
        tol: float = 0.0,
    ) -> None:
        """One block Arnoldi step. A filter with a pole needs the `resolvent` there.

        Without a filter, the product may have the relative error `tol`.
        """
        old, new, end = (self.size + j * self.block_size for j in (0, 1, 2))
        block = self.basis[:, old:new]
        if resolvent is not None:
            block = resolvent.polynomial(self.filter.solves, block)
        if tol:
            block = operator.approximate(block, tol) / self.filter.scale
        elif self.filter.is_identity and self.filter.scale == 1:
            block = operator.apply(block)
        elif len(self.filter.steps):
            block = operator.polynomial(self.filter.steps, block)
        self.basis[:, new:end] = block
        extended, recent = self.basis[:, :end], 2 * self.block_size
        self.H[:end, old:new] = orthonormalise(operator.layout, extended, new, rng, recent)
        self.size = new

    def product(self, coordinates: Array) -> Array:
        """A times the vectors with these coordinates, by the Krylov relation without a filter."""
        end = self.size + self.block_size
        image = self.filter.scale * self.H[:end, : len(coordinates)] @ coordinates
        return tall.combine(self.basis[:, :end], image)

    def projected_schur(self) -> ProjectedSchur:
        """The Schur form of H, by falling modulus."""
        H, locked = self.H[: self.size, : self.size], self._n_locked
        T, Z = active = sorted_schur(H[locked:, locked:])
        if locked:
            T, Z = H.copy(), np.eye(self.size, dtype=H.dtype)
            T[locked:, locked:], Z[locked:, locked:] = active
            T[:locked, locked:] = H[:locked, locked:] @ Z[locked:, locked:]
            if (np.diff(abs(schur_eigenvalues(T))[: locked + 1]) > 0).any():
                T, turn = sorted_schur(T)
                Z = Z @ turn
        return ProjectedSchur(
            T, Z, self.H[self.size : self.size + self.block_size, : self.size] @ Z
        )

    def truncate(self, schur: ProjectedSchur, keep: int, lock_tol: float) -> ProjectedSchur:
        """The Krylov–Schur restart: shrink to the leading Schur vectors, and return their form.

        Those whose relative residual is below `lock_tol` are locked.
        """
        size, block_size, basis = self.size, self.block_size, self.basis
        same = (schur.Z[:, :keep] == np.eye(size, keep)).all(axis=0)
        locked = int(np.argmin(np.append(same, False)))
        tall.combine(
            basis[:, locked:size], schur.Z[locked:, locked:keep], out=basis[:, locked:keep]
        )
        basis[:, keep : keep + block_size] = basis[:, size : size + block_size]
        self.H[...] = 0
        self.H[:keep, :keep] = schur.T[:keep, :keep]
        self.H[keep : keep + block_size, :keep] = schur.S[:, :keep]
        exact = schur.residual_norms[:keep] <= lock_tol * abs(schur.values[:keep])
        self.H[keep:, : np.argmin(np.append(exact, False))] = 0
        self.size = keep
        self.restarts.append((schur, keep))
        return ProjectedSchur(
            schur.T[:keep, :keep], np.eye(keep, dtype=schur.Z.dtype), schur.S[:, :keep]
        )

    def enlarge(self, storage: Array) -> None:
        """Move into wider storage."""
        used = self.size + self.block_size
        storage[:, :used] = self.basis[:, :used]
        self.basis, self.H = storage, np.pad(self.H, (0, storage.shape[1] - self.ncv))

    def purged(self) -> tuple[Array, Array]:
        """The Ritz values that restarts have thrown away, and their residuals."""
        parts = [
            (schur.values[keep:], schur.residual_norms[keep:]) for schur, keep in self.restarts
        ]
        values, residual_norms = map(np.concatenate, zip(([], []), *parts, strict=True))
        return values, residual_norms

    def start_block_modulo(self, points: Array, schur: ProjectedSchur, keep: int) -> Array:
        """The Gaussian start block, modulo the range of ``ζ − p(A)`` for each ζ of `points`.

        With X that block, Q the `keep` leading Schur vectors and N the next block, this is the Y in

            X = [Q N] Y(ζ) + (ζ − p(A)) W(ζ),

        for some W that is not needed. A left eigenvector for ζ annihilates the last term. Y is
        found by replaying the restarts, and is indexed by point, coordinate and column.
        """
        coordinates = self.start_coordinates.astype(complex)
        block = np.repeat(coordinates[:, None], len(points), axis=1)
        with np.errstate(all="ignore"), one_blas_thread():
            for form, kept in [*self.restarts, (schur, keep)]:
                known, beyond = block[: len(form.T)], block[len(form.T) :]
                turned = _times(form.Z[: len(known)].conj().T, known)
                # Purged columns D satisfy (ζ − p(A)) D = D (ζ − T₂₂) − kept T₁₂ − next_block S₂.
                if (purged := turned[kept:]).size:
                    solve_shifted(form.T[kept:, kept:], form.values[kept:], points, purged)
                block = _times(np.concatenate([form.T[:kept, kept:], form.S[:, kept:]]), purged)
                block[:kept] += turned[:kept]
                block[kept : kept + len(beyond)] += beyond
        return block.transpose(1, 0, 2)


def _times(matrix: Array, blocks: Array) -> Array:
    """The product along the first axis of complex blocks, in the arithmetic of the matrix."""
    rows = blocks.reshape(len(blocks), math.prod(blocks.shape[1:])).view(matrix.dtype)
    return (matrix @ rows).view(complex).reshape(len(matrix), *blocks.shape[1:])
