"""An eigenproblem whose operator takes solves with ``A − σE``, and their rounding errors.

σ is the caller's shift, unless that is so near an eigenvalue that it would round the others away.
Then the driver moves σ, and eigenvalues are still ranked by their distance from the shift.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bignpm._eigen.problem.criterion import CRITERIA, LARGEST_MODULUS, Region
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur, RankedSchur
from bignpm._eigen.problem.residual import PencilResidual
from bignpm._eigen.problem.tolerances import ILL_CONDITIONED, ROUNDING, TIE, TYPICAL_ERROR
from bignpm._kernels import tall
from bignpm._linalg.floating import ratio
from bignpm._linalg.schur import (
    include_conjugate_pair,
    inverse_or_pseudoinverse,
    sorted_schur,
    split_false_pairs,
)
from bignpm._linsolve.pencil import Pencil
from bignpm._operators.base import Operator
from bignpm._util.types import Array

_TOO_DOMINANT = 30  # the operator's norm over its last wanted eigenvalue, from which σ may move
_MIN_DISTANCE = 2e-3  # of σ from any eigenvalue, over its distance from the last wanted one
_MAX_SCATTER = 1e-8  # of the copies of an eigenvalue, beside their distance from σ
_REACHABLE_TOL = 1e-12  # a tighter tolerance does not ask for a narrower spread as well
# A defective eigenvalue at the shift, as a free body has in first-order form. Solves magnify their
# errors by the square of one over its distance from σ, and it has only half of the digits itself.
_AT_THE_SHIFT = 0.01  # of the distance of the last wanted eigenvalue: how far it may be split
_CLEAR_OF_DEFECTIVE = 0.1  # of the distance of the last wanted eigenvalue: where σ goes
_BESIDE_DEFECTIVE = 1e-8  # the residual that may be left, unless the caller chose the tolerance
_MAX_SHIFT = 1e4  # times the pencil's scale: a shift beyond that excuses no further rounding


@dataclass(eq=False, kw_only=True)
class TransformedProblem(EigenProblem):
    """Eigenvalues of `pencil`, through an operator that is a rational function of it.

    `_scatter`, `prepare_retry` and the test for infinite eigenvalues in `original_spectrum` take
    ``θ ≈ 1 / (λ − σ)``.
    """

    pencil: Pencil | None  # None for the left subspace, where there is none to test
    movable: bool  # whether enough attempts are left for σ to move by choice
    automatic: bool  # whether the caller wants the largest in modulus, and the shift is ours
    _mapped_back: tuple[Array, Array, Array] | None = field(default=None, init=False, repr=False)

    @property
    def original(self) -> Operator:
        return self.pencil or self.unscaled

    @functools.cached_property
    def pencil_residual(self) -> PencilResidual | None:
        return None if self.pencil is None else PencilResidual(self.pencil, self.scaling)

    def for_adjoint(self, ritz: PartialSchur) -> Self:
        return replace(super().for_adjoint(ritz), pencil=None)

    def dominance_region(self, values: Array) -> Region | None:
        """Where a larger eigenvalue would lie. That is outside a circle, as the checks need."""
        if not self.automatic or self.expected is not None or not values.all():
            return None
        sigma, eigenvalues = self.transform.sigma, self.transform.inverse(values)
        last = eigenvalues[np.argmin(LARGEST_MODULUS.key(eigenvalues))]
        region = LARGEST_MODULUS.region_above(last * (1 + TIE * self.tol) - sigma, sigma)
        one_too_many = len(values) > self.r and not last.imag
        return self.transform.image(region) if region.contains(0) and not one_too_many else None

    # Accuracy

    def defective(self, eigenvalues: Array) -> Array:
        distances = abs(eigenvalues - self.criterion.centre)
        at_shift = distances < _AT_THE_SHIFT * distances.max()
        moved = self.transform.sigma != self.criterion.centre
        if not (moved and at_shift.sum() > 1 and self.pencil) or self.pencil.is_hermitian:
            return super().defective(eigenvalues)
        return at_shift

    def _clearance(self, ritz: PartialSchur) -> float | None:
        """How far σ must be from a defective eigenvalue: 0 if it is, and None if there is none."""
        eigenvalues, shift = self.transform.inverse(ritz.values[: ritz.k]), self.criterion.centre
        if not self.defective(eigenvalues).any():
            return None
        needed = _CLEAR_OF_DEFECTIVE * float(abs(eigenvalues - shift).max())
        return needed * (2 * abs(self.transform.sigma - shift) < needed)

    def can_relax(self, ritz: PartialSchur) -> bool:
        if (clearance := self._clearance(ritz)) is not None:
            if clearance:
                return False
            if not self.strict:
                self.fallback_tol = max(self.fallback_tol, _BESIDE_DEFECTIVE)
            return super().can_relax(ritz)
        worth_moving = self.movable and _MIN_DISTANCE * ritz.moduli.max() > ritz.moduli.min()
        return not (self.pencil and worth_moving) and super().can_relax(ritz)

    def update_rounding(self, norm: float, values: Array) -> float | None:
        super().update_rounding(norm, values)
        if self.pencil and len(values) > self.r:
            last, following = values[self.r - 1 : self.r + 1]
            if ratio(abs(last - following), abs(last)) < self._scatter(abs(last)):
                return self._allow_for_scatter(abs(last))
        return None

    def prepare_retry(self, ritz: PartialSchur) -> float | None:
        if self.pencil is None:
            return None
        if (clearance := self._clearance(ritz)) is not None:
            return clearance or None
        last, norm = ritz.moduli.min(), abs(ritz.T).max()
        if norm > _TOO_DOMINANT * last:
            clear = _MIN_DISTANCE / max(last, ritz.rounding)
            # Beside a defective eigenvalue, the norm grows as a power of one over the distance.
            defective = np.sqrt(clear * norm) / max(abs(ritz.values).max(), ritz.rounding)
            return max(clear, defective)
        return self._allow_for_scatter(last)

    def _scatter(self, modulus: float) -> float:
        """The relative distance by which the solves part the copies of a multiple eigenvalue."""
        assert self.pencil_residual is not None
        size = abs(self.transform.sigma) + self.pencil_residual.scale
        return self.operator.precision * size * float(modulus)

    def _allow_for_scatter(self, modulus: float) -> float | None:
        """The cut lies among such copies, which no iteration can, or need, tell apart."""
        if (scatter := self._scatter(modulus)) > _MAX_SCATTER:
            return self._scatter(1.0) / (TYPICAL_ERROR * _MAX_SCATTER)
        typical = TYPICAL_ERROR * ROUNDING * self.operator.precision  # for a norm of 1
        self.norm = max(self.norm, scatter * modulus / typical)
        return None

    # Rayleigh–Ritz

    def rayleigh_ritz(self, basis: Array, product: Array | None = None) -> PartialSchur:
        if self.pencil is None:
            return self._ordered_schur(basis, product)
        product = self.operator.apply(basis) if product is None else product
        ritz = self._ordered_schur(basis, product.copy("F"))
        if (last := ritz.moduli.min()) <= ritz.rounding:
            return replace(ritz, residual=1.0)
        ritz = replace(ritz, basis=self._purified(ritz, product))
        true = self._true_residual(*self.original_schur(ritz))
        rounded_away = min(self.operator.precision * abs(ritz.T).max() / last, 1.0)
        rounded_away *= min(1, self.tol / _REACHABLE_TOL)
        return replace(ritz, residual=max(true, rounded_away, min(ritz.residual, 1.0)))

    def _purified(self, ritz: PartialSchur, product: Array) -> Array:
        """One more power step, which is at hand, clears out the stiff modes that A magnifies."""
        k = ritz.k
        coordinates = ritz.Z[:, :k] @ inverse_or_pseudoinverse(ritz.T[:k, :k])
        basis = np.asfortranarray(tall.combine(product, coordinates))
        R = np.linalg.cholesky(self.layout.inner(basis, basis), upper=True)
        return tall.combine(basis, np.linalg.inv(R), out=basis)

    # From θ back to λ

    def original_schur(self, ritz: PartialSchur) -> tuple[Array, Array]:
        if self._mapped_back is None or self._mapped_back[0] is not ritz.basis:
            self._mapped_back = ritz.basis, *self._map_back(ritz)
        return self._mapped_back[1], self._mapped_back[2].copy()

    def _map_back(self, ritz: PartialSchur) -> tuple[Array, Array]:
        T = self.transform.inverse_of_matrix(ritz.T[: ritz.k, : ritz.k])
        T, Z = sorted_schur(T, key=CRITERIA[self.which].key)
        split_false_pairs(T, Z, np.full(ritz.k, self._errors(ritz, ritz.k).min()))
        return tall.combine(ritz.basis, Z), T

    def original_residuals(self, ritz: PartialSchur, basis: Array, T: Array) -> tuple[Array, Array]:
        assert self.pencil_residual is not None
        precision, scale = self.operator.precision, self.eigenvalue_scale(T)
        norms, of_random = self.pencil_residual.norms(basis, T, scale)
        norms = np.maximum(norms, precision * self.pencil_residual.term_sizes(basis, T, scale))
        return norms, ROUNDING * precision * of_random

    def original_spectrum(self, ritz: PartialSchur) -> RankedSchur:
        finite = int(np.argmax(np.append(abs(ritz.values), 0) <= ILL_CONDITIONED * ritz.rounding))
        count = include_conjugate_pair(ritz.T, max(ritz.k, min(finite, self.n_ordered)))
        errors, shift = self._errors(ritz, count), abs(self.criterion.centre)
        if self.pencil_residual is not None:  # the solves themselves move eigenvalues this far
            terms = self.pencil_residual.term_sizes(*self.original_schur(ritz), shift)
            errors += TYPICAL_ERROR * ROUNDING * self.operator.precision * (shift + terms.max())
        return RankedSchur(
            self.transform.inverse_of_matrix(ritz.T[:count, :count]),
            errors,
            ritz.ends_at_gap and count < self.n_ordered,
            LARGEST_MODULUS if ritz.dominant else self.criterion,
        )

    def original_gap(self, ritz: PartialSchur) -> float:
        if not self.automatic:
            return ritz.gap
        last = abs(self.transform.inverse(ritz.values[: ritz.k])).min()
        following = abs(self.transform.sigma) - ratio(1, ritz.gap * ritz.moduli[-1])
        return min(1.0, ratio(max(following, 0.0), last))

    def eigenvalue_scale(self, T: Array) -> float:
        assert self.pencil_residual is not None
        shift = min(abs(self.transform.sigma), _MAX_SHIFT * (self.pencil_residual.scale or 1.0))
        return max(shift, float(abs(T).max()))

    def _errors(self, ritz: PartialSchur, count: int) -> Array:
        """How far the operator's residuals may move so many eigenvalues of the pencil."""
        moduli = np.maximum(abs(ritz.values[:count]), ritz.rounding)
        errors = ritz.residual_norms[:count] + TYPICAL_ERROR * ritz.rounding
        return self.transform.inverse_errors(errors, moduli)
