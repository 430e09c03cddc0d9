"""An eigenproblem as the iteration sees it: an operator, and what its eigenvalues stand for."""

import functools
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Self

import numpy as np

from bignpm._eigen.problem.criterion import CRITERIA, LARGEST_MODULUS, Criterion, Region
from bignpm._eigen.problem.partial_schur import PartialSchur, RankedSchur, project
from bignpm._eigen.problem.residual import PencilResidual
from bignpm._eigen.problem.tolerances import (
    ILL_CONDITIONED,
    NOISE_MARGIN,
    ROUNDING,
    TYPICAL_ERROR,
    is_zero,
    relative_residual,
    resolution,
)
from bignpm._eigen.problem.transform import IDENTITY, Transform
from bignpm._kernels import tall
from bignpm._linalg.floating import TINY, power_of_two, require_ordinary_scale
from bignpm._linalg.norms import largest_entry
from bignpm._linalg.orthogonalise import orthonormalise
from bignpm._linalg.schur import (
    include_conjugate_pair,
    schur_eigenvalues,
    sorted_schur,
    split_false_pairs,
)
from bignpm._linsolve.pencil import Pencil
from bignpm._operators.base import Operator
from bignpm._operators.scaling import ScaledOperator
from bignpm._parallel.layout import RowLayout
from bignpm._util.memory import require_memory
from bignpm._util.types import Array

_SPARE_ORDERED = 64  # eigenvalues beyond 2 r that are put in order, to tell where a tie ends
_FALSE_PAIR = 0.3  # of the allowed residual: so small an entry may go, if that splits a pair
_MAX_FALSE_PAIR = 1e-9  # the same beside the eigenvalue, however loose the tolerance
_SPREADS = 300, 1e6  # any filter needs the first; beyond the second, convergence is too uneven


@dataclass(eq=False)
class EigenProblem:
    """The r eigenvalues λ that rank highest by `criterion`. The operator has ``θ = transform(λ)``.

    Here the operator is the caller's A or ``E⁻¹A``, perhaps scaled. `TransformedProblem` is for
    those that take solves with a shifted matrix.

    Two fields change in a solve, and only upwards. `norm` rises with each Rayleigh–Ritz projection
    that shows a larger one, and the solver raises `tol` to `fallback_tol` if rounding bars it.
    """

    operator: Operator
    r: int
    tol: float
    _: KW_ONLY
    criterion: Criterion = LARGEST_MODULUS
    transform: Transform = IDENTITY
    which: str = "LM"  # the caller's option, in whose order the result is returned
    solver: object = None  # the caller's option, which says whether to factor unasked
    product_cost: float | None = None  # likewise, for an operator whose own cost is unknown
    min_ncv: int = 0  # the least size of the Krylov basis
    fallback_tol: float = 0.0  # the caller's tolerance, where `tol` is tighter than it has to be
    strict: bool = False  # whether the caller chose that tolerance, which noise may not loosen
    componentwise: bool = True  # whether tiny eigenvalues, and tiny entries of vectors, need digits
    orthonormal: bool = True  # whether the caller gets the basis, and not just eigenvectors
    expected: Array | None = None  # the values θ, where they are known already
    norm: float = 0.0  # sets the rounding level: the operator's norm, or more if solves are inexact
    balanced: bool = False  # whether the matrices have been given their best units already
    n_asked: int | None = None  # if the caller wants fewer than r: the first so many by `which`
    counted: Any = None  # for an interval: the `HermitianPencil` and the `Window` of its count

    # The operator

    @property
    def layout(self) -> RowLayout:
        return self.operator.layout

    @property
    def scaling(self) -> Array | None:
        """The units of the states, if they are not the caller's."""
        return self.operator.scaling if isinstance(self.operator, ScaledOperator) else None

    @property
    def unscaled(self) -> Operator:
        """The operator in the caller's units."""
        return (
            self.operator.unscaled if isinstance(self.operator, ScaledOperator) else self.operator
        )

    @property
    def original(self) -> Operator:
        """The caller's A or pencil, whose eigenvalues are the λ."""
        return self.unscaled

    @functools.cached_property
    def pencil_residual(self) -> PencilResidual | None:
        """The residual in A and E, if `original` is a pencil."""
        pencil = self.original
        return PencilResidual(pencil, self.scaling) if isinstance(pencil, Pencil) else None

    @functools.cached_property
    def adjoint(self) -> Operator:
        return self.operator.adjoint()

    @property
    def takes_polynomials(self) -> bool:
        """Whether a polynomial filter may gain anything."""
        return self.transform is IDENTITY

    def for_adjoint(self, ritz: PartialSchur) -> Self:
        """The problem whose solution is the left subspace of the same eigenvalues."""
        return replace(
            self,
            operator=self.adjoint,
            r=ritz.k,
            criterion=self.criterion.adjoint(),
            transform=self.transform.adjoint(),
            expected=ritz.values[: ritz.k].conj(),
        )

    def fields_with(self, **changes: Any) -> dict[str, Any]:
        """The fields of this class with some changed, for a problem of a subclass."""
        return {each.name: getattr(self, each.name) for each in fields(EigenProblem)} | changes

    def require_memory(self, columns: float) -> None:
        """Refuse, on every rank, a solve whose columns of length n would not fit."""
        with self.layout.collective():
            needed = self.layout.rows * columns * self.operator.dtype.itemsize
            require_memory(needed, f"a subspace of rank {self.r}", "lower r, or use more MPI ranks")

    # Ranking

    def key(self, values: Array) -> Array:
        """The criterion's sort key for these θ."""
        return self.criterion.key(self.transform.offsets(values), self.transform.sigma)

    def asked(self, ritz: PartialSchur) -> tuple[Array, Array]:
        """The λ of a result that the caller may get, and their places in it."""
        values = self.transform.inverse(ritz.values[: ritz.k])
        places = np.argsort(-CRITERIA[self.which].key(values), kind="stable")[: self.n_asked]
        return values[places], places

    def min_modulus_above(self, value: complex) -> float:
        """The least ``|θ|`` of any eigenvalue that ranks above this one."""
        offset = complex(self.transform.offsets(np.asarray(value)))
        return self.transform.min_modulus_on(
            self.criterion.region_above(offset, self.transform.sigma)
        )

    def dominance_region(self, values: Array) -> Region | None:
        """Under an automatic shift, the θ that would be larger in ``|λ|`` than one of these."""
        return None

    @property
    def n_ordered(self) -> int:
        """How many eigenvalues of a Schur form are put in order."""
        return 2 * self.r + _SPARE_ORDERED

    # Accuracy

    @property
    def rounding(self) -> float:
        """The rounding level of the operator."""
        return ROUNDING * self.operator.precision * max(self.norm, self.operator.norm) or TINY

    @property
    def resolution(self) -> float:
        """The relative error of an eigenvalue beyond which the caller is warned."""
        return resolution(max(self.tol, NOISE_MARGIN * self.operator.precision))

    @property
    def max_spread(self) -> float:
        """How far a filter may lift one eigenvalue over a wanted one, which it rounds away."""
        return float(np.clip(self.tol / self.operator.precision / ROUNDING, *_SPREADS))

    def magnitudes(self, values: Array) -> Array:
        """What the tolerance is relative to, for these θ."""
        return abs(values)

    def allowed_errors(self, ritz: PartialSchur) -> Array:
        """The error that each wanted θ may have unmentioned. A zero has no digits."""
        sizes = self.magnitudes(ritz.values[: ritz.k])
        zero = is_zero(sizes, ritz.residual_norms, ritz.rounding)
        return self.resolution * sizes + zero * ILL_CONDITIONED * ritz.rounding

    def is_invariant(self, ritz: PartialSchur) -> bool:
        """Whether all columns of T have converged, and not just the wanted ones."""
        worst = relative_residual(ritz.residual_norms, abs(ritz.values), ritz.rounding, self.tol)
        return max(worst, ritz.residual) <= self.tol

    def defective(self, eigenvalues: Array) -> Array:
        """Which of the wanted λ may be one defective eigenvalue at the caller's shift."""
        return np.zeros(len(eigenvalues), bool)

    def can_relax(self, ritz: PartialSchur) -> bool:
        """Whether a result that rounding keeps from `tol` may stand, as it meets `fallback_tol`."""
        return self.tol < ritz.residual <= self.fallback_tol

    def update_rounding(self, norm: float, values: Array) -> float | None:
        """Raise the rounding level, given a lower bound on the norm and the latest Ritz values.

        Under a shift, it returns the distance by which σ must move instead, if it must.
        """
        self.norm = max(self.norm, norm)
        return None

    def prepare_retry(self, ritz: PartialSchur) -> float | None:
        """Rounding has kept a run from the tolerance. It returns what `update_rounding` does."""
        return None

    # Rayleigh–Ritz

    def rayleigh_ritz(self, basis: Array, product: Array | None = None) -> PartialSchur:
        """The Schur form on an orthonormal basis, in the criterion's order.

        A `product` of the operator with the basis, if one is at hand, is used up. `norm` may rise.
        """
        ritz = self._ordered_schur(basis, product)
        if self.pencil_residual is None:
            return ritz
        true = self._true_residual(*self.original_schur(ritz))
        return replace(ritz, residual=max(ritz.residual, true))

    def rayleigh_ritz_on_span(self, block: Array, rng: np.random.Generator) -> PartialSchur:
        """Rayleigh–Ritz on any block. Random directions make up for the rank that it lacks."""
        basis = np.array(block, self.operator.dtype, order="F")
        basis /= power_of_two(largest_entry(self.layout, basis))
        orthonormalise(self.layout, basis, 0, rng)
        return self.rayleigh_ritz(basis)

    def _ordered_schur(self, basis: Array, product: Array | None) -> PartialSchur:
        matrix, residual, scale = project(self.operator, basis, product)
        self.norm = max(self.norm, scale * float(abs(matrix).max()))
        require_ordinary_scale(max(self.norm, self.operator.norm))
        T, Z = sorted_schur(scale * matrix, self.n_ordered, self.key)
        share = min(_FALSE_PAIR * self.tol, _MAX_FALSE_PAIR)
        split_false_pairs(T, Z, share * self.magnitudes(T.diagonal()) + _FALSE_PAIR * self.rounding)
        outside = self.layout.norms(tall.combine(residual, Z, out=residual))
        norms = scale * (outside + np.linalg.norm(matrix @ Z - Z @ (T / scale), axis=0))
        k = include_conjugate_pair(T, min(self.r, len(T)))
        sizes = self.magnitudes(schur_eigenvalues(T)[:k])
        worst = relative_residual(norms[:k], sizes, self.rounding, self.tol)
        return PartialSchur(tall.combine(basis, Z[:, :k]), T, Z, norms, self.rounding, worst)

    def _true_residual(self, basis: Array, T: Array) -> float:
        """The largest relative residual with A and E, which owes nothing to a solve."""
        assert self.pencil_residual is not None
        norms, of_random = self.pencil_residual.norms(basis, T, self.eigenvalue_scale(T))
        rounding = ROUNDING * self.operator.precision * of_random
        values = schur_eigenvalues(T)  # a defective zero has no size of its own, and takes σ's
        sizes = np.maximum(abs(values), abs(self.transform.sigma) * self.defective(values))
        return relative_residual(norms, sizes, rounding, self.tol)

    # From θ back to λ

    def original_schur(self, ritz: PartialSchur) -> tuple[Array, Array]:
        """The basis and the Schur form of `original`."""
        return ritz.basis, self.transform.inverse_of_matrix(ritz.T[: ritz.k, : ritz.k])

    def original_residuals(self, ritz: PartialSchur, basis: Array, T: Array) -> tuple[Array, Array]:
        """For each column of `original_schur`, its residual and the least that could be asked."""
        norms, rounding = ritz.residual_norms[: ritz.k], np.full(ritz.k, ritz.rounding)
        norms = np.maximum(norms, self.unscaled.noise * self.norm)
        if self.pencil_residual is not None:  # errors in the factors of E do not show in a residual
            terms = self.pencil_residual.term_sizes(basis, T, self.eigenvalue_scale(T))
            norms = np.maximum(norms, self.operator.precision * terms)
        return norms, rounding

    def original_spectrum(self, ritz: PartialSchur) -> RankedSchur:
        """All the λ that are known in order, to look for a tie at the cut."""
        count = include_conjugate_pair(ritz.T, self.n_ordered)
        errors = ritz.residual_norms + TYPICAL_ERROR * ritz.rounding
        ends_at_gap = ritz.ends_at_gap and count >= len(ritz.T)
        T = self.transform.inverse_of_matrix(ritz.T[:count, :count])
        return RankedSchur(T, errors, ends_at_gap, self.criterion)

    def original_gap(self, ritz: PartialSchur) -> float:
        """The gap that the caller gets."""
        return ritz.gap

    def eigenvalue_scale(self, T: Array) -> float:
        """The size of the λ with which the solves have dealt."""
        return self.norm
