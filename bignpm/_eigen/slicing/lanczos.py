"""Block Lanczos on ``S = (A − σE)⁻¹E``, which is self-adjoint in the inner product of E.

The basis V is kept orthogonal in full, also to the modes that are locked, and is never restarted.
With the next block N, ``S V = V T + N B`` for a block tridiagonal T, and B zero but for its last
block. The eigenvalues of S are ``θ = 1 / (λ − σ)``.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from bignpm._eigen.krylov.slices import Recurrence, Slices
from bignpm._eigen.slicing.pencil import Factored, HermitianPencil
from bignpm._eigen.verify.completeness import RISK
from bignpm._kernels import tall
from bignpm._linalg.floating import TINY
from bignpm._linalg.orthogonalise import orthonormalise
from bignpm._util.types import Array

_SAMPLES = 9  # on half a circle; with real Ritz values, the bound peaks at or near its ends


class Ritz(NamedTuple):
    """The eigenpairs of T, those nearest σ first."""

    sigma: float
    thetas: Array
    coordinates: Array  # of the Ritz vectors in V
    residuals: Array  # of theirs in N

    @property
    def values(self) -> Array:
        return self.sigma + 1 / self.thetas

    @property
    def residual_norms(self) -> Array:
        return np.linalg.norm(self.residuals, axis=0)

    @property
    def errors(self) -> Array:
        """The residual norms in A and E, which bound the errors of the `values`."""
        with np.errstate(over="ignore"):
            return self.residual_norms / self.thetas / self.thetas

    @property
    def guesses(self) -> Array:
        """Ritz values lie further from σ than the eigenvalues do. Their residuals say how much."""
        return self.sigma + 1 / (self.thetas + np.sign(self.thetas) * self.residual_norms)


class Basis:
    """Writes E-orthonormal columns into `vectors`, from solves at one shift."""

    def __init__(
        self, pencil: HermitianPencil, factored: Factored, vectors: Array, rng: np.random.Generator
    ) -> None:
        self.pencil, self.vectors, self.rng = pencil, vectors, rng
        self.sigma, self.solve = factored.sigma, factored.solver.solve

    def extend(self, block: Array, known: int, recent: int = 0) -> Array:
        """The coordinates of a block, once the columns after the `known` ones hold what is new."""
        basis, pencil = self.vectors[:, : known + block.shape[1]], self.pencil
        basis[:, known:] = block
        return orthonormalise(pencil.layout, basis, known, self.rng, recent, pencil.mass)

    def deflated_solve(self, forces: Array, known: int) -> Array:
        """Without the first modes. One that is next to σ would round all else away."""
        if known:
            modes = self.vectors[:, :known]
            forces -= self.pencil.mass(tall.combine(modes, tall.gram(modes, forces)))
        return self.solve(forces)

    def polish(self, first: int, values: Array) -> None:
        """Take a step of inverse iteration on the modes that begin at column `first`."""
        forces = self.pencil.mass(self.vectors[:, first : first + len(values)])
        self.extend(self.deflated_solve(forces, first) * (values - self.sigma), first)


class Lanczos:
    """The run of `state`, or if it has none a new one, with blocks of this `width`."""

    def __init__(self, basis: Basis, state: Slices, width: int) -> None:
        self._basis, self._pencil, self._vectors = basis, basis.pencil, basis.vectors
        self._locked = len(state.values)
        self.run = state.run = state.run or self._started(width)
        self._forces = self._next_forces()

    def step(self) -> None:
        """Add a block to the basis."""
        run, width = self.run, self.run.width
        known = self._locked + run.size + width
        coordinates = self._basis.extend(self._basis.solve(self._forces), known, 2 * width)
        run.blocks = np.append(run.blocks, coordinates[None, -2 * width :], axis=0)
        self._forces = self._next_forces()

    def ritz(self) -> Ritz:
        run, width = self.run, self.run.width
        T = np.zeros((run.size + width, run.size), run.blocks.dtype)
        for first, block in zip(range(0, run.size, width), run.blocks, strict=True):
            T[first : first + 2 * width, first : first + width] = block
        thetas, coordinates = scipy.linalg.eigh(T[:-width], lower=True, driver="evd")
        order = np.argsort(-abs(thetas))
        thetas, coordinates = thetas[order], coordinates[:, order]
        thetas = np.where(abs(thetas) > np.sqrt(TINY), thetas, np.sqrt(TINY))
        return Ritz(self._basis.sigma, thetas, coordinates, T[-width:] @ coordinates)

    def modes(self, ritz: Ritz, chosen: Array, out: Array | None = None) -> Array:
        """``S x / θ`` for some Ritz vectors x. That clears out the stiff modes, at no solve."""
        beyond = ritz.residuals[:, chosen] / ritz.thetas[chosen]
        coordinates = np.vstack([ritz.coordinates[:, chosen], beyond])
        basis = self._vectors[:, self._locked : self._locked + len(coordinates)]
        return tall.combine(basis, coordinates, out)

    def miss_bound(self, ritz: Ritz, converged: int, radius: float, spare: int) -> float:
        """At most 1 if, all but surely, no unknown eigenvalue lies within `radius` of σ.

        The argument is that of `verify.completeness`. The start block is ``(A − σE)⁻¹D g``, for a
        Gaussian g and ``D² = diag(E)``. A missed eigenvector x with the value ζ would so have
        ``ζ xᴴD g = xᴴE N R(ζ)``. The left side is Gaussian, and the right at most
        ``‖D x‖ ‖D⁻¹E N R(ζ)‖``, even if E should be indefinite. The block has `spare` columns more
        than any eigenvalue has known copies.
        """
        run, others = self.run, slice(converged, None)
        if spare < 1 or not (abs(ritz.thetas[others]) * radius < 1).all():
            return np.inf
        points = np.exp(1j * np.linspace(0, np.pi, _SAMPLES))[:, None] / radius
        start = ritz.coordinates[: run.width, others].conj().T @ run.start
        R = (ritz.residuals[:, others] / (points - ritz.thetas[others])[:, None]) @ start
        roots = np.sqrt(abs(self._pencil.masses))[:, None]
        weighted = self._forces / np.where(roots > 0, roots, 1)
        squares = np.einsum("pij,ik,pkj->p", R.conj(), tall.gram(weighted, weighted), R).real
        unlikely = 2 * scipy.special.gammaincinv(spare / 2, RISK)  # the χ² quantile
        return float(radius * np.sqrt(squares.max() / unlikely))

    def _started(self, width: int) -> Recurrence:
        basis, locked = self._basis, self._locked
        block = basis.deflated_solve(self._pencil.random_forces(basis.rng, width), locked)
        start = basis.extend(block, locked)[-width:]
        return Recurrence(start, np.zeros((0, 2 * width, width), start.dtype))

    def _next_forces(self) -> Array:
        first = self._locked + self.run.size
        return self._pencil.mass(self._vectors[:, first : first + self.run.width])
