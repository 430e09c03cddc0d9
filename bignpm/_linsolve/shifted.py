"""Solves with ``σE − A``, for every algorithm that shifts a pencil."""

import functools
import math
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from bignpm._kernels.factor.symmetry import Symmetry
from bignpm._linsolve.definite import are_symmetrisable, is_definite
from bignpm._linsolve.pencil import Pencil, as_matrix, multiple, weighted_sum
from bignpm._linsolve.solvers import (
    DIRECT_SOLVERS,
    LinearSolver,
    can_factor,
    counting_solver,
    linear_solver,
    optional_solver,
    ordering_to_share,
    prefers_lu,
    untested_ldlt,
)
from bignpm._operators.base import Operator
from bignpm._operators.matrices import wrap
from bignpm._operators.rows import identity, is_hermitian, is_sparse, layout_of, product
from bignpm._operators.scaling import product_terms
from bignpm._ordering.distributed import ordering_for
from bignpm._ordering.ordering import Ordering
from bignpm._util.types import Array, Matrix

_FIRST_OFFSET = 1e-9  # this share of the eigenvalues' scale lets a singular matrix keep some digits
_OFFSET_GROWTH = 31.7  # the factor from one offset to the next; not round, as eigenvalues often are
_CALL = 1e5  # multiply-adds that take as long as the Python around a solve


def next_offset(offset: float, scale: float, longest_move: float = math.inf) -> float:
    """The offset of σ to try next, where ``σE − A`` was singular at this one.

    An offset is a distance from the point that the caller would like best. `scale` is the size of
    eigenvalue that sets the rounding level of the matrix.
    """
    return min(max(_OFFSET_GROWTH * offset, _FIRST_OFFSET * scale), offset + longest_move)


class ShiftedPencil:
    """The matrices ``σE − A`` for all σ, which share a fill-reducing ordering and a kind of solver.

    A and E are checked matrices, and an E of None is the identity. `solver` is the user's option.

    A user's solver, or PETSc's, may work on a positive definite matrix alone. That is ``σE − A``
    for a stable system, and ``A − σE`` for a vibration problem. So with `negated`, the solver is
    handed the latter. This changes no solution: only the `matrix` has the other sign.
    """

    def __init__(
        self,
        A: Matrix,
        E: Matrix = None,
        solver: Any = "auto",
        ordering: Ordering | None = None,
        *,
        negated: bool = False,
        mass_name: str = "E",
    ) -> None:
        self.layout = layout_of(A)
        self._A, self._E = A, identity(self.layout) if E is None else E
        self.A, self.E = wrap(A, "A"), wrap(self._E, mass_name)
        self.n, self.dtype = self.layout.n, np.result_type(self.A.dtype, self.E.dtype)
        self.choice, self.ordering = solver, ordering or ordering_for(A, self._E)
        self.sign = -1 if negated else 1
        self.name = f"A − σ{mass_name}" if negated else f"σ{mass_name} − A"
        self.lazy_adjoint_E = functools.cache(self.E.adjoint)  # an operator may have none
        self._latest: Factors | None = None

    @classmethod
    def of(cls, pencil: Pencil) -> Self:
        """For shift-invert on the eigenproblem whose operator is ``E⁻¹A``."""
        matrices = as_matrix(pencil.A), as_matrix(pencil.E)
        shifted = cls(*matrices, pencil.choice_for_others, pencil.ordering, negated=True)
        shifted.A, shifted.E = pencil.A, pencil.E  # which know their precision
        return shifted

    @property
    def real(self) -> bool:
        return self.dtype.kind != "c"

    @functools.cached_property
    def adjoint_A(self) -> Operator:
        return self.A.adjoint()

    @property
    def adjoint_E(self) -> Operator:
        return self.lazy_adjoint_E()

    def terms(self, block: Array, mass: bool) -> Array:
        """``|E| |block|`` or ``|A| |block|``, which bound the rounding errors of a product."""
        if not can_factor(self._A, self._E):
            return product_terms(self.E if mass else self.A, block)
        return product(abs(self._E if mass else self._A), abs(block))

    # Factors

    def matrix(self, sigma: complex) -> Matrix:
        """``σE − A``, or its negative, as the linear solver gets it."""
        purpose = "a shift, like a frequency response,"
        return weighted_sum(self.sign * sigma, self._E, -self.sign, self._A, purpose)

    def factor(
        self,
        sigma: complex,
        solves: int | None = None,
        refined: bool = False,
        optional: bool = False,
    ) -> "Factors":
        """Prepare solves at σ, or raise `LinearSolveError`. The caller holds the result.

        `linear_solver` explains `solves` and `refined`, and `optional_solver` what `optional` is.
        """
        sigma = sigma if sigma.imag else sigma.real  # a real solve is four times cheaper
        matrix = self.matrix(sigma)
        if optional:
            solver = optional_solver(matrix, self.name, self.ordering)
        else:
            ordering: Ordering | None = self.ordering
            if solves is None:  # so many repay an ordering of their own, if that fills less
                ordering = ordering_to_share(self.ordering, matrix, self.choice)
            solver = linear_solver(matrix, self.choice, self.name, refined, ordering, solves)
        return Factors(self, sigma, matrix, solver)

    def count(self, sigma: float, scales: Array) -> "Factors":
        """LDLᴴ at a real σ, for a sparse pencil that the caller knows to be Hermitian.

        `Symmetry` explains the `scales`. The factors serve to count `negative` eigenvalues, and as
        a preconditioner. Those with stable pivots are spared the trial of a solve.
        """
        matrix, symmetry = self.matrix(sigma), Symmetry(self.real, True, scales)
        if self.ordering.order is None:
            solver = counting_solver(matrix, self.name, self.ordering)
        else:
            solver = untested_ldlt(matrix, self.name, self.ordering, symmetry)
        return Factors(self, sigma, matrix, solver)

    def hold(self, sigma: complex, **options: Any) -> "Factors":
        """`factor`, unless the previous call had this σ. Two sets of factors are never held."""
        if self._latest is None or self._latest.sigma != sigma:
            self.release()
            self._latest = self.factor(sigma, **options)
        return self._latest

    def release(self) -> None:
        """Free the factors that are held."""
        self._latest = None

    # Symmetry

    @functools.cached_property
    def is_hermitian(self) -> bool:
        """Whether A and E are sparse, and Hermitian or made so by one scaling of their rows."""
        A, E = self._A, self._E
        if not (is_sparse(A) and is_sparse(E)):
            return False
        return (is_hermitian(A) and is_hermitian(E)) or are_symmetrisable([A - E, E])

    @functools.cached_property
    def has_real_spectrum(self) -> bool:
        """Whether the pencil is Hermitian, and cheap factors prove E positive definite."""
        return (
            self.choice in DIRECT_SOLVERS
            and self.is_hermitian
            and prefers_lu(self.ordering, self._A.nnz)
            and is_definite(self._E, self.ordering)
        )

    def is_upper_bound(self, sigma: float, weights: Array) -> bool:
        """Whether σ is proved to exceed all eigenvalues of a pencil that `has_real_spectrum`.

        It does if ``σE − A`` is positive definite. `is_definite` explains the weights.
        """
        return is_definite(self.sign * self.matrix(sigma), self.ordering, weights)

    def encloses_spectrum(self, factors: "Factors", other: float) -> bool:
        """Whether all eigenvalues are proved real, and to lie between a real σ and `other`.

        They are if ``σE − A`` and ``A − other E`` are both definite, with the sign of their gap.
        """
        sign = self.sign * np.sign(factors.sigma - other)
        ends = [sign * factors.matrix, -sign * self.matrix(other)]
        if not are_symmetrisable(ends):
            return False
        # For an M-matrix, these weights make Gershgorin's theorem sharp.
        weights = abs(factors.solve(abs(ends[0].diagonal())[:, None]))[:, 0]
        return all(is_definite(sp.csr_array(end), self.ordering, weights) for end in ends)


class Factors:
    """Solves with ``σE − A`` at one σ, by LU factors or by whichever solver was chosen.

    It does not refer to its pencil, so that no cycle keeps released factors in memory.
    """

    def __init__(
        self, pencil: ShiftedPencil, sigma: complex, matrix: Matrix, solver: LinearSolver
    ) -> None:
        self.sigma, self.matrix, self.solver = sigma, matrix, solver
        self._sign, self._name, self._adjoint_E = pencil.sign, pencil.name, pencil.lazy_adjoint_E
        self._E, self._choice, self._ordering = pencil.E, pencil.choice, pencil.ordering
        n = pencil.n
        self.step_work = _CALL + n * (min(solver.cost, n) + pencil.E.cost)  # in multiply-adds
        self.setup_work = _CALL + n * min(solver.setup_cost, n * n)

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        """``(σE − A)⁻¹ block``, or the same with the adjoint."""
        return self._signed(self.solver.solve(block, adjoint))

    def solve_refined(self, block: Array, adjoint: bool = False) -> Array:
        """`solve`, with iterative refinement in case the units misled the pivots."""
        return self._signed(self.solver.solve_and_refine(self.matrix, block, adjoint))

    def step(self, block: Array, adjoint: bool = False) -> Array:
        """``(σE − A)⁻¹E block``, with eigenvalues ``1 / (σ − λ)``; or the same for Aᴴ and Eᴴ."""
        return self.solve((self._adjoint_E() if adjoint else self._E).apply(block), adjoint)

    def shift_invert(self) -> Pencil:
        """The eigensolver's operator ``(A − σE)⁻¹E``, with eigenvalues ``θ = 1 / (λ − σ)``."""
        E = self._E if self._sign < 0 else wrap(multiple(-1, as_matrix(self._E), "E"), "E")
        operator = Pencil(E, self.matrix, self._choice, self._name, self._ordering)
        operator.solver = self.solver
        return operator

    def _signed(self, solution: Array) -> Array:
        return solution if self._sign > 0 else -solution
