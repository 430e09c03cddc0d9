"""The Krylov basis of one solve, and all that is done to it: expand, truncate, lock, start again.

This class decides nothing. The main loop and `Steering` say when to do which.
"""

import logging
from typing import Protocol

import numpy as np

from bignpm._eigen.krylov import filters
from bignpm._eigen.krylov.cost import MAX_DEGREES, CostModel, Setup
from bignpm._eigen.krylov.decomposition import KrylovDecomposition, ProjectedSchur
from bignpm._eigen.krylov.filters import Filter
from bignpm._eigen.krylov.relaxation import step_tolerance
from bignpm._eigen.krylov.state import KrylovSchurState, Thresholds
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.problem.tolerances import ROUNDING, TYPICAL_ERROR
from bignpm._kernels import tall
from bignpm._linalg.floating import power_of_two, require_ordinary_scale
from bignpm._linalg.orthogonalise import orthonormalise
from bignpm._linalg.schur import include_conjugate_pair
from bignpm._linsolve.pencil import Pencil
from bignpm._operators.base import Operator
from bignpm._operators.spectrum import sampled_norm
from bignpm._run.phases import watched_by
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_NEGLIGIBLE = 1e-3  # of the tolerance: an error of the Krylov relation that no residual would show
_PENCIL_AIM = 0.05  # of the tolerance, as the residual in A and E is larger than that in E⁻¹A
_AIMS = 0.5, 0.9  # of the tolerance: so that one verification is enough; and with costly products
_WORKSPACE = 16  # columns, beside the basis and two results


class Budget(Protocol):
    """What the basis needs of the monitor."""

    products: int

    @property
    def hurried(self) -> bool: ...

    def spend(self, products: int, reserve: int = 0) -> None: ...


class KrylovBasis:
    """The basis of one solve, from a saved state, from an earlier result, or from nothing."""

    def __init__(
        self,
        problem: EigenProblem,
        monitor: Budget,
        rng: np.random.Generator,
        start: KrylovSchurState | PartialSchur | None,
    ) -> None:
        self.problem, self.monitor, self.rng, self.costs = problem, monitor, rng, CostModel(problem)
        self._renumbered: Operator | None = None
        self.state = start if isinstance(start, KrylovSchurState) else self._first_state(start)

    # Growing and shrinking

    def step(self, operator: Operator, resolvent: Operator | None, work: float) -> None:
        """One block Arnoldi step on the filter, which is booked as so much `work`."""
        state, krylov = self.state, self.state.krylov
        self._spend(krylov.block_size * krylov.filter.degree)
        krylov.expand(operator, self.rng, resolvent, step_tolerance(self.problem, state))
        state.stagnation.work += work

    def operator_for(self, filter: Filter) -> Operator:
        """The problem's operator, renumbered if a long polynomial makes that worth while."""
        if not (room := self.costs.room_to_renumber(self.state, filter)):
            return self.problem.operator
        self._renumbered = self._renumbered or self.problem.operator.renumbered(room)
        return self._renumbered

    def truncate(self, schur: ProjectedSchur, needed: int) -> ProjectedSchur:
        """Keep the needed columns and about half of the others, with room for whole blocks."""
        krylov = self.state.krylov
        needed = min(needed, krylov.max_candidates(self.problem.r) + 1)
        steps = max(2, round((krylov.max_size - needed) / 2 / krylov.block_size))
        keep = min(krylov.max_size - steps * krylov.block_size, krylov.size)
        keep -= include_conjugate_pair(schur.T, keep) > keep
        keep = max(keep, include_conjugate_pair(schur.T, needed))
        return krylov.truncate(schur, keep, ROUNDING * self.problem.operator.precision)

    def enlarge(self, ncv: int) -> None:
        """Make room for so many columns."""
        self.state.krylov.enlarge(self._storage(ncv))

    # Results

    def rayleigh_ritz(
        self, schur: ProjectedSchur, n_candidates: int
    ) -> tuple[ProjectedSchur, PartialSchur]:
        """Truncate, and project A itself on the converged vectors."""
        self._spend(n_candidates)
        self.state.best = self._renumbered = None  # their memory is needed
        schur = self.truncate(schur, n_candidates)
        krylov, operator, product = self.state.krylov, self.problem.operator, None
        basis = krylov.basis[:, :n_candidates]
        if operator.is_iterative and krylov.filter.is_identity:  # the solves are all but done
            product = operator.approximate(basis, guess=krylov.product(np.eye(n_candidates)))
        elif self.costs.spares_products and krylov.filter.is_identity and n_candidates > 1:
            product = self._known_product(schur, n_candidates)
            self.monitor.products += 1 if product is None else 1 - n_candidates
        return schur, self.problem.rayleigh_ritz(basis, product)

    def _known_product(self, schur: ProjectedSchur, count: int) -> Array | None:
        """That with the leading columns, from the Krylov relation, if it holds for their sum."""
        problem, krylov = self.problem, self.state.krylov
        product, ones = krylov.product(np.eye(count)), np.ones((count, 1))
        true = problem.operator.apply(tall.combine(krylov.basis[:, :count], ones))
        error = problem.layout.norm(true - tall.combine(product, ones))
        least = problem.magnitudes(krylov.filter.scale * schur.values[:count]).min()
        allowed = max(_NEGLIGIBLE * problem.tol * least, TYPICAL_ERROR * problem.rounding)
        return product if error <= allowed and not problem.operator.noise else None

    def purified(self, resolvent: Operator, count: int) -> PartialSchur:
        """The result on the leading columns after one more solve, which overwrites them."""
        leading = self.state.krylov.basis[:, :count]
        self._spend(2 * count)
        with watched_by(None):  # the state is not fit to be saved
            leading[:] = resolvent.apply(leading)
            orthonormalise(self.problem.layout, leading, 0, self.rng)
            return self.problem.rayleigh_ritz(leading)

    def best_result(self, schur: ProjectedSchur) -> PartialSchur:
        """The r leading Ritz vectors, unless the earlier best is more accurate and no smaller."""
        r, earlier = self.problem.r, self.state.best
        count = include_conjugate_pair(schur.T, r)
        krylov, Z, product = self.state.krylov, schur.Z[:, :count], None
        if self.monitor.hurried and krylov.filter.is_identity:
            product = krylov.product(Z)
        else:
            self.monitor.products += count
        latest = self.problem.rayleigh_ritz(tall.combine(krylov.basis[:, : len(Z)], Z), product)
        if earlier is None or earlier.k < r or latest.residual <= earlier.residual:
            return latest
        surely = (latest.moduli[:r] - latest.residual_norms[:r]) / (1 + self.problem.resolution)
        return latest if (surely > earlier.moduli[:r]).any() else earlier

    def partial_result(self) -> PartialSchur:
        """The best result so far, for a run that was stopped."""
        problem, krylov, best = self.problem, self.state.krylov, self.state.best
        if krylov.size >= problem.r:
            return self.best_result(krylov.projected_schur())
        if best is not None and best.k >= problem.r:
            return best
        block = problem.layout.random(self.rng, problem.r, problem.operator.dtype)
        self.monitor.products += problem.r
        return problem.rayleigh_ritz_on_span(block, self.rng)

    # New decompositions

    def start_again(self, filter: Filter, best: PartialSchur | None) -> None:
        """Draw a new start block for this filter, with the best result locked or as a guess."""
        _log.info("filter: %s of degree %d", filter.family, filter.degree)
        setup, storage = (
            self.costs.setup(filter, self.operator_for(filter)),
            self.state.krylov.basis,
        )
        if setup.ncv > storage.shape[1]:
            storage = self._storage(setup.ncv)
        self._adopt(self._decomposition(setup, storage, best), best)
        self.state.thresholds = Thresholds(self.state.thresholds.inner_tol)

    def lock_and_restart(self, filter: Filter, T: Array, ritz: PartialSchur) -> None:
        """Lock the verified vectors, and look for further eigenvalues from a new random block."""
        n_locked, old = len(ritz.T), self.state.krylov
        _log.info("locking %d vectors, and starting again from a random block", n_locked)
        operator, locked = self.problem.operator, T[:n_locked, :n_locked]
        new = KrylovDecomposition.start(
            operator, filter, old.basis, old.block_size, self.rng, locked
        )
        self._adopt(new, ritz)

    def arnoldi(self, ncv: int) -> KrylovDecomposition:
        """A short run on A itself, to estimate its spectrum. It overwrites the basis."""
        _log.info("estimating the spectrum by %d Arnoldi steps", ncv - 1)
        operator, storage = self.problem.operator, self.state.krylov.basis[:, :ncv]
        self._spend(ncv - 1)
        plain = filters.power(1, self.state.scale)
        arnoldi = KrylovDecomposition.start(operator, plain, storage, 1, self.rng)
        with watched_by(None):  # the state is not fit to be saved
            while not arnoldi.full:
                arnoldi.expand(operator, self.rng)
        return arnoldi

    def _first_state(self, guess: PartialSchur | None) -> KrylovSchurState:
        problem = self.problem
        if not (problem.operator.norm or problem.norm):
            self.monitor.products += 1
            problem.norm = sampled_norm(problem.operator)
        require_ordinary_scale(norm := max(problem.norm, problem.operator.norm))
        scale, max_degrees = power_of_two(norm), dict(MAX_DEGREES)
        setup = self.costs.setup(self.costs.first_filter(scale, max_degrees))
        krylov = self._decomposition(setup, self._storage(setup.ncv), guess)
        aim = _AIMS[self.costs.spares_products]
        inner_tol = problem.tol * (_PENCIL_AIM if isinstance(problem.unscaled, Pencil) else aim)
        return KrylovSchurState(krylov, Thresholds(inner_tol), guess, scale, max_degrees)

    def _adopt(self, krylov: KrylovDecomposition, best: PartialSchur | None) -> None:
        self.state.krylov, self.state.best = krylov, best
        self.state.reviewed_residual, self.state.reported = 1.0, False
        self.state.stagnation.reset()

    def _decomposition(
        self, setup: Setup, storage: Array, best: PartialSchur | None
    ) -> KrylovDecomposition:
        """A result that has converged is locked. Any other only guides the start block."""
        locked, guess = None, None if best is None else best.basis
        if best is not None and best.residual <= self.problem.tol:
            image = setup.filter.of_matrix(best.T[: best.k, : best.k])
            if np.isfinite(image).all():
                storage[:, : best.k], locked, guess = best.basis, image, None
        elif best is not None and not self.costs.uses_guess(best.residual, setup):
            guess = None
        return KrylovDecomposition.start(
            self.problem.operator, setup.filter, storage, setup.block_size, self.rng, locked, guess
        )

    def _spend(self, products: int) -> None:
        """Book products, and keep enough in hand for a partial result."""
        self.monitor.spend(products, reserve=self.problem.r + 1)

    def _storage(self, ncv: int) -> Array:
        problem = self.problem
        problem.require_memory(ncv + 2 * problem.r + _WORKSPACE)
        with problem.layout.collective():
            return np.empty((problem.layout.rows, ncv), problem.operator.dtype, order="F")
