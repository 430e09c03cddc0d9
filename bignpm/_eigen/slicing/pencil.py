"""A sparse Hermitian pencil, whose factors count its eigenvalues.

If E is positive semidefinite, ``A − σE`` gains a negative eigenvalue each time that a rising σ
passes an eigenvalue of the pencil. So the inertia at two shifts tells how many lie between them.
"""

import functools
import logging
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.problem.tolerances import ROUNDING, TYPICAL_ERROR
from bignpm._kernels import tall
from bignpm._kernels.factor.symmetry import symmetry_of
from bignpm._linalg.floating import EPS, TINY
from bignpm._linsolve.definite import is_semidefinite
from bignpm._linsolve.direct import has_pivots
from bignpm._linsolve.pencil import Pencil, as_matrix
from bignpm._linsolve.solvers import LinearSolver, counting_solver
from bignpm._ordering.ordering import Ordering
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_TYPICAL = 0.1  # the quantile of the states that sets the pencil's scale; penalties may be many
_STIFF, _TO_STIFF = 0.9, 4  # that of its stiff parts, and the moves of σ that reach their rounding
_ATTEMPTS = 10  # shifts near one point, each at a factorisation
_GROWTH = 9.7  # the least factor on the offset at each move; not round, as eigenvalues often are
_CLEAR = 3  # rounding errors of an eigenvalue, by which a shift moves to get past it


class Factored(NamedTuple):
    """``A − σE`` as LDLᴴ."""

    sigma: float
    solver: LinearSolver

    @property
    def inertia(self) -> tuple[float, int]:
        """σ, and the negative eigenvalues of ``A − σE``."""
        assert self.solver.negative is not None
        return self.sigma, self.solver.negative


class HermitianPencil:
    """The entries of a pencil that one process holds. It keeps the factors of one shift.

    Attributes
    ----------
    masses, stiffnesses : ndarray
        The diagonal of E, and the like of it for A, whose own may be zero.
    rates : ndarray
        Their quotients, for the states that have a mass.
    precision : float
        The largest backward error of a solve so far.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.A, self.E, self.layout, self.dtype = pencil.A, pencil.E, pencil.layout, pencil.dtype
        given = as_matrix(pencil.A), as_matrix(pencil.E)
        self._A, self._E = map(sp.csr_array, given)
        shares = all(map(sp.issparse, given))
        self.ordering = pencil.ordering if shares else Ordering(self._A, self._E)
        self.nnz, self.precision = max(self._A.nnz, self._E.nnz), EPS
        self.masses, self._symmetry = self._E.diagonal().real, symmetry_of(self._A)
        self.stiffnesses = self._symmetry.scales
        with np.errstate(over="ignore"):
            self.rates = self.stiffnesses[self.masses > 0] / self.masses[self.masses > 0]
        self._held: tuple[float, Factored] | None = None

    @functools.cached_property
    def is_hermitian(self) -> bool:
        return self._symmetry.hermitian and symmetry_of(self._E).hermitian

    @functools.cached_property
    def is_definite(self) -> bool:
        """Whether E is positive semidefinite. The proof may take a factorisation."""
        self.release()
        return is_semidefinite(self._E, self.ordering)

    @functools.cached_property
    def scale(self) -> float:
        """The size of eigenvalue that sets the rounding level of a typical mode."""
        return self._rate(_TYPICAL)

    def has_pivots_at(self, sigma: float) -> bool:
        """Whether ``A − σE`` has enough of a diagonal for LDLᴴ to be its best factorisation."""
        diagonal = self._A.diagonal() - sigma * self.masses
        return has_pivots(diagonal, self.stiffnesses + abs(sigma) * self.masses)

    def mass(self, block: Array) -> Array:
        """``E block``, column-major."""
        return tall.in_order(self.E.apply(block), "F")

    def random_forces(self, rng: np.random.Generator, width: int) -> Array:
        """A Gaussian block, weighted so that all modes have about the same share in it."""
        block = self.layout.random(rng, width, self.dtype)
        block *= np.sqrt(abs(self.masses))[:, None]
        return block

    def rounding_errors(self, values: Array | float, modes: Array) -> Array:
        """How far rounding in A and E may move the eigenvalues of modes with unit E-norm."""
        energies = np.einsum("i,ij,ij->j", self.stiffnesses, modes.conj(), modes).real
        return TYPICAL_ERROR * ROUNDING * EPS * (energies + abs(values))

    def factor(self, point: float, direction: int = -1) -> Factored:
        """At this point, or a little way in a `direction` if an eigenvalue is within rounding."""
        if self._held is None or point not in (self._held[0], self._held[1].sigma):
            self.release()
            self._held = point, self._clear_of_eigenvalues(point, direction)
            self.precision = max(self.precision, self._held[1].solver.precision)
        return self._held[1]

    def release(self) -> None:
        """Free the factors."""
        self._held = None

    def _rate(self, quantile: float) -> float:
        return float(np.quantile(self.rates, quantile, method="lower")) if len(self.rates) else 1.0

    def _clear_of_eigenvalues(self, point: float, direction: int) -> Factored:
        offset = 0.0
        growth = max(_GROWTH, (self._rate(_STIFF) / self.scale) ** (1 / _TO_STIFF))
        for _ in range(_ATTEMPTS):
            sigma, least = point + direction * offset, ROUNDING * EPS * (self.scale + abs(point))
            matrix = self._A - sigma * self._E if sigma else self._A.astype(self.dtype, copy=False)
            try:
                factored = Factored(sigma, counting_solver(matrix, "A − σE", self.ordering))
            except LinearSolveError as error:
                cause = str(error)
            else:
                distance, rounding = self._nearest_eigenvalue(factored)
                if not distance <= rounding:
                    return factored
                cause, least = "an eigenvalue is within rounding of it", _CLEAR * rounding
                del factored
            offset = max(growth * offset, least)
            _log.info("moving σ to %.1e from %.6g, because %s", offset, point, cause)
        raise LinearSolveError(
            f"no shift σ near {point:g} could be factored, because {cause}; the pencil may be "
            "singular, as with a state that has neither stiffness nor mass"
        )

    def _nearest_eigenvalue(self, factored: Factored) -> tuple[float, float]:
        """Its distance from σ, by inverse iteration and so from above, and its rounding error."""
        forces = self.random_forces(np.random.default_rng(0), 1)
        with np.errstate(all="ignore"):
            for _ in range(2):
                mode = factored.solver.solve(forces)
                mode /= (peak := abs(mode).max() + TINY)
                forces = self.mass(mode)
                length = np.sqrt(abs(np.vdot(mode, forces)))
                mode, forces = mode / length, forces / length
            return 1 / (peak * length), self.rounding_errors(factored.sigma, mode)[0]
