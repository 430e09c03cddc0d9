"""Two rational Krylov spaces, and the remainder projected on them.

The right space holds ``(σE − A)⁻¹B`` and further moments for each shift σ, and the left one the
same for the adjoint and Cᴴ. The projection then matches twice as many moments at each σ.
"""

import functools

import numpy as np

from bignpm._kernels.tall import in_order
from bignpm._linalg.arnoldi import arnoldi
from bignpm._linalg.space import Space
from bignpm._linsolve.shifted import Factors
from bignpm._lti.dense import DenseModel
from bignpm._mor.rational.interpolant import Interpolant
from bignpm._mor.rational.projection import Remainder
from bignpm._operators.base import Operator
from bignpm._operators.rows import conjugate_transpose, is_hermitian, row_sums
from bignpm._run.document import Document
from bignpm._run.phases import poll
from bignpm._util.types import Array, Matrix

_FEW_ROWS = (
    0.2  # the share of the rows up to which picking them out is quicker than a whole product
)


class RationalKrylov:
    """A one-sided system has one space for both sides, which keeps its projection stable."""

    def __init__(self, remainder: Remainder) -> None:
        self._remainder, self._system = remainder, remainder.system
        self._layout, dtype = self._system.layout, self._system.dtype
        self.right = Space(self._layout, dtype)
        self.left = self.right if self._system.one_sided else Space(self._layout, dtype)
        # Slow poles of a short step would be lost in the rounding errors of A, but not of A − E.
        self._origin = float(self._system.domain.points(0.0))
        self._A = self._E = np.zeros((0, 0), self._system.dtype)

    @property
    def size(self) -> int:
        return max(self.right.size, self.left.size)

    def state(self) -> Document:
        """Both spaces and the projected pencil, for a checkpoint."""
        spaces = [self.right] if self.left is self.right else [self.right, self.left]
        return {"spaces": [space.state() for space in spaces], "pencil": [self._A, self._E]}

    def restore(self, saved: Document) -> None:
        for space, state in zip((self.right, self.left), saved["spaces"], strict=False):
            space.restore(state)
        self._A, self._E = saved["pencil"]

    def extend(self, factors: Factors, starts: list[Array], count: int) -> None:
        """Add `count` moments on each side that has `starts`, which are the first ones."""
        system, (rows, columns) = self._system, self._A.shape
        sides = zip((self.right, self.left), starts, (False, True), strict=False)
        for space, start, adjoint in sides:
            space.extend(*self._moments(factors, start, count, adjoint))
        V, W = self.right.basis, self.left.basis
        beside = self._products(system.A, system.E, V[:, columns:], W)
        if system.one_sided:
            below = self._mirrored([block[:rows] for block in beside], V[:, rows:], V[:, :rows])
        else:
            below = self._products(system.adjoint_A, system.adjoint_E, W[:, rows:], V[:, :columns])
        self._A, self._E = (
            np.hstack([np.vstack([known, lower.conj().T]), right])
            for known, lower, right in zip((self._A, self._E), below, beside, strict=True)
        )

    def interpolants(self, centre: float, limit: float) -> tuple[Interpolant, Interpolant]:
        """The projection, and that without the last moments, which shows how far it may be off."""
        B = self._layout.inner(self.left.basis, self._remainder.B)
        C = self._layout.inner(self._remainder.C.conj().T, self.right.basis)
        model = DenseModel((centre - self._origin) * self._E - self._A, B, C)
        right = self.right.coarser()
        left = right if self.left is self.right else self.left.coarser()
        coarse = model.project(right, left), left.conj().T @ self._E @ right
        return (
            Interpolant.of_pencil(model, self._E, centre, limit, self._system.definite),
            Interpolant.of_pencil(*coarse, centre, limit, self._system.definite),
        )

    def _products(self, A: Operator, E: Operator, new: Array, basis: Array) -> list[Array]:
        """``basisᴴ (A − origin E) new`` and ``basisᴴ E new``."""
        if not new.shape[1]:
            return [np.zeros((basis.shape[1], 0))] * 2
        poll(self._layout.max)
        products, masses = A.apply(new), E.apply(new)
        if self._origin:
            products -= masses
        projections = []
        for block in products, masses:
            poll(self._layout.max)
            projections.append(self._layout.inner(basis, in_order(block, "F")))
        return projections

    def _mirrored(self, products: list[Array], new: Array, basis: Array) -> list[Array]:
        """Those `products` for the adjoint pencil. A circuit's differs from it in few rows."""
        layout, mirrored = self._layout, []
        for product, skew in zip(products, self._skew_parts, strict=True):
            if skew is not None:
                images, linked = skew.dot(new), row_sums(abs(skew)) > 0
                rows = slice(None) if linked.sum() > _FEW_ROWS * len(linked) else linked
                product = product - layout.inner(basis[rows], in_order(images[rows], "F"))
            mirrored.append(product)
        return mirrored

    @functools.cached_property
    def _skew_parts(self) -> list[Matrix]:
        """``X − Xᴴ`` for both matrices of the projection. None stands for zero."""
        if self._system.definite:
            return [None, None]
        A, E = self._system.matrices.A, self._system.matrices.mass
        parts = A - E if self._origin else A, E
        return [None if is_hermitian(X) else X - conjugate_transpose(X) for X in parts]

    def _moments(
        self, factors: Factors, block: Array, count: int, adjoint: bool
    ) -> tuple[list[Array], bool]:
        """Blocks of an Arnoldi run on one shift, and whether they span an invariant subspace."""
        deflated = self._remainder.deflated

        def step(block: Array) -> Array:
            return deflated(factors.step(block, adjoint), adjoint)

        blocks = arnoldi(step, self._layout, deflated(block, adjoint), count - 1, tol=0).blocks
        return blocks, not blocks[-1].shape[1]
