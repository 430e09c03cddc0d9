"""Steer a Krylov–Schur run: choose its filter, its automatic shift and the size of its basis.

`CostModel` and `ShiftModel` advise, and this class acts on their advice. No choice made here bears
on whether a result is right, as every result is verified with A itself.
"""

import logging

from bignpm._eigen.krylov.basis import KrylovBasis
from bignpm._eigen.krylov.cost import ARNOLDI_NCV, SLOW
from bignpm._eigen.krylov.decomposition import ProjectedSchur
from bignpm._eigen.krylov.filters import Filter
from bignpm._eigen.krylov.resolvent import Resolvent
from bignpm._eigen.krylov.ritz_values import SpectrumEstimate, estimate_moduli
from bignpm._eigen.krylov.shifting import ShiftModel
from bignpm._eigen.krylov.state import ConvergenceStatus, Thresholds
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._kernels import tall
from bignpm._linalg.schur import include_conjugate_pair

_log = logging.getLogger("bignpm")


class Steering:
    """Acts on the cost models' advice. It holds the factors of a shift, and no other state."""

    def __init__(self, basis: KrylovBasis) -> None:
        self.basis, self.state, self.costs = basis, basis.state, basis.costs
        self.problem = problem = basis.problem
        self.resolvent = Resolvent(problem.operator, problem.solver)
        self.shifts = ShiftModel(self.costs, self.resolvent)

    def restart(self, schur: ProjectedSchur, status: ConvergenceStatus) -> None:
        """The basis is full: truncate it, unless the cost model has a better filter."""
        state, krylov = self.state, self.state.krylov
        ahead, needed = self._work_ahead(status), max(status.n_wanted, status.n_converged)
        slow = ahead > SLOW
        wants_room = self.costs.wants_room(krylov, needed, slow)
        if self.shifts.is_misplaced(krylov, schur):
            return self.reduce_degree("the eigenvalues crowd off the axis", state.best)
        if self.move_sigma(schur, state.best):
            return
        if krylov.filter.is_blind and (ncv := self.shifts.larger_ncv(krylov)) > krylov.ncv:
            return self.basis.enlarge(ncv)
        if fault := self.costs.fault_of_filter(state, schur, slow, wants_room):
            return self.reduce_degree(fault, state.best)
        if slow and krylov.filter.sigma is None:
            spectrum = estimate_moduli(self.problem.r, krylov, schur)
            if self._try_shift(schur, spectrum, ahead):
                return
            if better := self.costs.better_filter(krylov, schur, spectrum, state.max_degrees):
                return self._change_filter(better, schur, status)
        self.basis.truncate(schur, needed)
        if wants_room and (ncv := self.costs.larger_ncv(krylov)) > krylov.ncv:
            _log.info("enlarging the basis to %d columns", ncv)
            self.basis.enlarge(ncv)

    def _work_ahead(self, status: ConvergenceStatus) -> float:
        """Over the work behind, at the end of cycles 1, 2, 4, ..., or 0. It notes the residual."""
        state, cycle = self.state, self.state.krylov.cycle
        if cycle.bit_count() > 1:
            return 0.0
        residual = self.problem.tol * status.miss_bound if status.converged else status.residual
        earlier, state.reviewed_residual = state.reviewed_residual, residual
        return self.costs.work_ahead(cycle, earlier, residual)

    # Polynomial filters

    def _change_filter(self, new: Filter, schur: ProjectedSchur, status: ConvergenceStatus) -> None:
        """Start again on a faster filter, from the leading Ritz vectors if they are any good."""
        state = self.state
        if self.costs.keeps_ritz_vectors(status.residual):
            state.best = self.basis.best_result(schur)
        if self.costs.tries_roots(state, schur, new):
            new = self.costs.roots_filter(self.basis.arnoldi(ARNOLDI_NCV)) or new
        self.basis.start_again(new, state.best)

    def reduce_degree(self, reason: str, best: PartialSchur | None) -> None:
        """Go back to the first filter, and allow the one that failed a lower degree."""
        _log.info("leaving the filter, because %s", reason)
        state, failed = self.state, self.state.krylov.filter
        if failed.sigma is None:
            state.max_degrees[failed.family] = self.costs.reduced_degree(failed)
        else:
            state.shifts_left = 0
            self.resolvent.release()
        self.basis.start_again(self.costs.first_filter(state.scale, state.max_degrees), best)

    # The automatic shift. Each step returns whether it has started again.

    def _try_shift(self, schur: ProjectedSchur, spectrum: SpectrumEstimate, ahead: float) -> bool:
        """Go over from a polynomial to shift-invert, if the factors pay."""
        if not (state := self.state).shifts_left:
            return False
        state.largest = spectrum.largest
        sigma = self.shifts.first_sigma(state, schur, spectrum, ahead)
        if sigma is not None and self._shift_to(sigma, spectrum.unwanted, state.best):
            return True
        self.resolvent.release()
        return False

    def move_sigma(self, schur: ProjectedSchur, best: PartialSchur | None) -> bool:
        """Factor at a better σ, if the present one is too near an eigenvalue or too far."""
        state, filter = self.state, self.state.krylov.filter
        if not state.shifts_left or filter.family != "shift-invert":
            return False
        sigma = self.shifts.moved_sigma(state.krylov, schur)
        return sigma is not None and self._shift_to(sigma, filter.root_radius, best)

    def _shift_to(self, sigma: complex, far_end: float, best: PartialSchur | None) -> bool:
        _log.info("shifting to σ = %s", f"{sigma:.12g}")
        if (filter := self.shifts.shift_invert(sigma, far_end)) is None:
            self.state.shifts_left = 0
            return False
        self.state.shifts_left -= 1
        self.basis.start_again(filter, best)
        return True

    def lock_nearest(self, schur: ProjectedSchur, status: ConvergenceStatus) -> bool:
        """Lock what a blind filter has found, and look all round the circle for anything larger."""
        problem, state, old = self.problem, self.state, self.state.krylov
        sigma = old.filter.sigma if old.filter.is_blind and status.converged else None
        if sigma is None or (resolvent := self.resolvent.at(sigma)) is None:
            return False
        count = include_conjugate_pair(schur.T, min(status.n_converged, old.max_locked))
        if (filter := self.shifts.checking_filter(state, schur.values[:count])) is None:
            return False
        ritz = self.basis.rayleigh_ritz(schur, count)[1]
        if not problem.is_invariant(ritz):  # one more solve clears out the rounding errors
            ritz = self.basis.purified(resolvent, count)
        if not problem.is_invariant(ritz):
            self.reduce_degree("it cannot reach the tolerance", ritz)
            return True
        tall.combine(old.basis[:, :count], ritz.Z, out=old.basis[:, :count])
        _log.info("filter: %s of degree %d", filter.family, filter.degree)
        self.basis.lock_and_restart(filter, filter.of_matrix(ritz.T), ritz)
        state.thresholds, state.shifts_left = Thresholds(state.thresholds.inner_tol), 0
        return True
