"""The main loop: block Krylov–Schur on a filter ``p(A)``, verified with A itself.

Each step multiplies the latest block by ``p(A)`` and takes the polar factor of what is new in it,
which is the natural power method's step. The checks only advise, and this loop acts on them.
`KrylovBasis` does the work on the vectors, and `Steering` chooses the filter.

Zhou and Saad, "Block Krylov–Schur method for large symmetric eigenvalue problems", give the block
form of Stewart's restart. For locking see Sorensen, "Deflation for Implicitly Restarted Arnoldi
Methods".
"""

import logging

import numpy as np

from bignpm._eigen.krylov.basis import KrylovBasis
from bignpm._eigen.krylov.decomposition import ProjectedSchur
from bignpm._eigen.krylov.state import ConvergenceStatus, KrylovSchurState, Thresholds
from bignpm._eigen.krylov.steering import Steering
from bignpm._eigen.monitor import Stop, held_by_rounding
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.problem.plan import Plan
from bignpm._eigen.request import Cycle, Supervisor
from bignpm._eigen.verify.convergence import estimate_convergence
from bignpm._eigen.verify.diagnosis import Remedy, verify
from bignpm._linalg.eigenvectors import schur_eigenvectors
from bignpm._linalg.norms import ProductOverflow

_log = logging.getLogger("bignpm")
_MAX_RETRIES = 3  # new starts after rounding errors; each doubles the estimate of the norm
_RETRY_MARGIN = 100  # after a retry, the inner tolerance is at most this factor below the outer one
_SKEWED = 1e-3  # the least singular value of unit Ritz vectors that are far from orthogonal
_STALLED = (
    "the iteration has stalled: there is no gap at r, as too many eigenvalues have nearly the "
    "modulus of the last wanted one, or A is too far from normal; try another r or a shift, or "
    "set max_products to go on for longer"
)


class KrylovSchur:
    """One solve, from a saved state, from an earlier result as a guess, or from nothing."""

    def __init__(
        self,
        problem: EigenProblem,
        driver: Supervisor,
        start: KrylovSchurState | PartialSchur | None,
    ) -> None:
        self.problem, self.driver, self.monitor = problem, driver, driver.request.monitor
        self.basis = KrylovBasis(problem, self.monitor, driver.request.rng, start)
        self.state, self.costs = self.basis.state, self.basis.costs
        self.steering = Steering(self.basis)

    def run(self) -> PartialSchur | Plan:
        """Iterate until a result passes all checks, or the driver has a better plan."""
        state = self.state
        while True:
            self._expand()
            schur = state.krylov.projected_schur()
            if plan := self._update_rounding(schur):
                return plan
            status = estimate_convergence(self.problem, state.krylov, schur, state.thresholds)
            if plan := self._report(status):
                return plan
            if status.miss_bound <= 1:
                outcome = self._verify(schur, status)
            else:
                outcome = self._go_on(schur, status)
            if outcome:
                return outcome
            state.reported = False
            self._keep()

    def _expand(self) -> None:
        """Take Arnoldi steps until the next convergence test is due."""
        state, krylov, steering = self.state, self.state.krylov, self.steering
        if state.reported:  # a resumed run goes on from the test at which it was saved
            return
        operator, sigma = self.basis.operator_for(krylov.filter), krylov.filter.sigma
        resolvent = None
        if sigma is not None and (resolvent := steering.resolvent.at(sigma)) is None:
            steering.reduce_degree("its factors cannot be had", state.best)
            return self._expand()
        work = self.costs.step_work(krylov, resolvent)
        due = self.costs.next_test(krylov, work, self.monitor.history, state.thresholds.inner_tol)
        while not krylov.full and krylov.size < due:
            try:
                self.basis.step(operator, resolvent, work)
            except ProductOverflow:
                if krylov.filter.is_identity:
                    raise
                steering.reduce_degree("it overflowed", state.best)
                return self._expand()
            self._keep()
        state.stagnation.work += self.costs.schur_work(krylov)

    def _update_rounding(self, schur: ProjectedSchur) -> Plan | None:
        """Without a filter, H is a projection of the operator, and shows its rounding level."""
        if not (filter := self.state.krylov.filter).is_identity:
            return None
        norm = filter.radius(float(abs(schur.T).max()))
        distance = self.problem.update_rounding(norm, filter.scale * schur.values)
        return None if distance is None else self.driver.move_sigma(distance)

    def _report(self, status: ConvergenceStatus) -> Plan | None:
        """Tell the driver, and the monitor, which may save the state and stop the run here."""
        if self.state.reported:
            return None
        if by_components := self.driver.review_structure():
            return by_components
        n_converged, stagnation = min(status.n_converged, self.problem.r), self.state.stagnation
        stagnation.record(status.distance, n_converged)
        self.state.reported = True
        self._keep()
        self.monitor.report(status.residual, n_converged)
        gives_up = stagnation.stalled or self.costs.dense_is_cheaper(stagnation.work)
        if gives_up and self.monitor.max_products is None:  # a caller's own budget comes first
            raise Stop(_STALLED)
        return None

    def _go_on(self, schur: ProjectedSchur, status: ConvergenceStatus) -> Plan | None:
        """There is nothing to verify yet. Restart, if the basis is full."""
        state, krylov = self.state, self.state.krylov
        if self.steering.lock_nearest(schur, status) or not krylov.full:
            return None
        self.monitor.count_restart()
        crowded = status.n_wanted > krylov.max_candidates(self.problem.r)
        crowded &= krylov.filter.family == "power"
        following = krylov.filter.radius(float(abs(schur.values[self.problem.r])))
        cycle = Cycle(krylov.cycle, state.stagnation.work, crowded, following)
        if other_route := self.driver.review_cycle(self.problem, cycle):
            return other_route
        self.steering.restart(schur, status)
        return None

    def _verify(
        self, schur: ProjectedSchur, status: ConvergenceStatus
    ) -> PartialSchur | Plan | None:
        """Check the converged vectors with A. Return them, or take the checks' remedy."""
        problem, state, basis, steering = self.problem, self.state, self.basis, self.steering
        schur, ritz = basis.rayleigh_ritz(schur, status.n_candidates)
        remedy, result, state.thresholds = verify(problem, state, schur, ritz, status)
        if remedy is Remedy.RELAX_TOL:
            problem.tol = problem.fallback_tol
            remedy, result, state.thresholds = verify(problem, state, schur, ritz, status)
        match remedy:
            case Remedy.NONE:
                return result
            case Remedy.LOCK_AND_RESTART:
                basis.lock_and_restart(state.krylov.filter, schur.T, ritz)
            case Remedy.REDUCE_DEGREE:
                if not steering.move_sigma(schur, ritz):
                    steering.reduce_degree("of its spread", ritz)
            case Remedy.SOLVE_EXACTLY:  # the result is dropped, or it would be locked with errors
                _log.info("starting again with exact solves")
                state.retries += 1
                basis.start_again(state.krylov.filter, None)
            case Remedy.RETRY:
                return self._retry(ritz)
        return None

    def _retry(self, ritz: PartialSchur) -> Plan | None:
        """``p(A)`` has converged as far as it can, and A has not: rounding is in the way."""
        problem, state = self.problem, self.state
        inner_tol = max(state.thresholds.inner_tol, problem.tol / _RETRY_MARGIN)
        state.thresholds, state.best = Thresholds(inner_tol), ritz
        if not state.krylov.filter.is_identity:
            # Ritz values in a pseudospectrum would take long to stall, so ask for units now.
            vectors = schur_eigenvectors(ritz.T, ritz.residual_norms)
            skewed = np.linalg.svdvals(vectors)[-1] < _SKEWED
            if skewed and (plan := self.driver.review_units(problem, problem.asked(ritz)[0])):
                return plan
            self.steering.reduce_degree("it cannot reach the tolerance", ritz)
            return None
        if (distance := problem.prepare_retry(ritz)) is not None:
            return self.driver.move_sigma(distance)
        state.retries += 1
        if state.retries > _MAX_RETRIES:
            raise held_by_rounding(ritz.residual)
        problem.norm = 2 * max(problem.norm, problem.operator.norm)
        self.basis.start_again(state.krylov.filter, ritz)
        return None

    def _keep(self) -> None:
        self.driver.request.record.keep(self.problem, self.state)
