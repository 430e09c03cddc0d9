"""Iterate at once, with no filter, and check the result in the caller's matrices.

Nothing is spent on components, on a search for units or on a choice of route. The checks are those
of the main loop, but none has a remedy here: a result stands only if it is far from any doubt, and
otherwise the driver makes its usual attempts.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from bignpm._eigen.assemble import orthonormal_schur
from bignpm._eigen.krylov import filters
from bignpm._eigen.krylov.basis import KrylovBasis
from bignpm._eigen.krylov.cost import DENSE_LIMIT, CostModel
from bignpm._eigen.krylov.decomposition import KrylovDecomposition, ProjectedSchur
from bignpm._eigen.krylov.state import KrylovSchurState, Thresholds
from bignpm._eigen.monitor import Stop
from bignpm._eigen.problem.criterion import NearestTo
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.problem.tolerances import ROUNDING, TYPICAL_ERROR, cluster_radii, resolution
from bignpm._eigen.problem.transform import ShiftInvert
from bignpm._eigen.problem.transformed import TransformedProblem
from bignpm._eigen.request import Request
from bignpm._eigen.result import SolverData, Subspace
from bignpm._eigen.scaling import velocity_units
from bignpm._eigen.short.matrices import SmallPencil
from bignpm._eigen.unscale import partial_subspace
from bignpm._eigen.verify.completeness import may_have_more_copies
from bignpm._eigen.verify.convergence import estimate_convergence
from bignpm._eigen.verify.diagnosis import estimated_errors
from bignpm._eigen.verify.gap import tie_in_result
from bignpm._kernels.compile import is_small
from bignpm._linalg.floating import TINY, ratio
from bignpm._linalg.invariant import Invariant
from bignpm._linalg.schur import include_conjugate_pair, schur_eigenvalues, split_false_pairs
from bignpm._linsolve.pencil import Pencil, as_pencil
from bignpm._operators.matrices import DenseOperator, SparseOperator
from bignpm._operators.scaling import scaled_operator
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import LinearSolveError, NoGapWarning, warn

_log = logging.getLogger("bignpm")
_TOL = 1e-13  # the last digits take only a few steps, and a dense solve would have them too
_MOST_WANTED = 24  # eigenvalues: more repay the set-up of the usual attempts
_NCV = 5, 28  # times r, and plus: a basis in which most runs under a shift need no restart
_FIRST_TEST = 3, 20  # likewise: about the least in which one converges
_GROWTH = 1.25  # of the first basis between two tests, as convergence sets in suddenly
_WIDTHS = 2, 8  # of the first block and of the last; each shows one copy fewer of an eigenvalue
_CYCLES = 7  # a run that needs more is not an easy one
_SPEEDING = 2  # times its rate so far: what a run may yet achieve
_SOUND = 1e-3  # of the error that needs a warning: what the conditioning may make of the residual
_CLEAR = 0.1  # of that error: what the solves, and rounding in the entries, may add
_NO_FILTER = filters.power(1, 1.0)


class _Doubt(Exception):
    """Why the short path has no result."""


def short_path(request: Request) -> Subspace | None:
    """The result, or None if the problem is not easy after all."""
    try:
        with np.errstate(all="ignore"):  # NaN and Inf fail the checks
            return _Attempt(request).run()
    except (_Doubt, LinearSolveError, np.linalg.LinAlgError, ValueError) as error:
        _log.info("leaving the short path, because %s", error)
        return None


def suits_short_path(request: Request) -> bool:
    """A few eigenvalues of small matrices with entries, where no option asks for more."""
    problem, options, criterion = request.problem, request.options, request.criterion
    n, operator, start = problem.layout.n, problem.operator, options.start
    parts = (operator.A, operator.E) if isinstance(operator, Pencil) else (operator,)
    has_guess = isinstance(start, np.ndarray) and start.shape[1] >= problem.r
    needs_no_filter = n <= DENSE_LIMIT or isinstance(parts[0], DenseOperator)
    return (
        type(problem.layout) is RowLayout
        and all(isinstance(part, SparseOperator | DenseOperator) for part in parts)
        and problem.r <= _MOST_WANTED
        and is_small(n)
        and n > 2 * _ncv(problem)
        and (
            isinstance(criterion, NearestTo) or (problem.which in ("LM", "LR") and needs_no_filter)
        )
        and options.method == "auto"
        and options.solver in ("auto", "lu")
        and not (options.left or has_guess)
    )


def _ncv(problem: EigenProblem) -> int:
    return max(_NCV[0] * problem.r + _NCV[1], problem.min_ncv)


class _Attempt:
    def __init__(self, request: Request) -> None:
        given, criterion, self._request = request.problem, request.criterion, request
        sigma = criterion.centre if isinstance(criterion, NearestTo) else None
        self._pencil = pencil = SmallPencil(given.operator, sigma, request.options.solver)
        self._accepted = max(given.tol, given.fallback_tol)
        if sigma is None:
            self._problem = EigenProblem(pencil, given.r, _TOL)
            return
        units = velocity_units(pencil, pencil.E, pencil.denominator, given.r, request.monitor)
        self._problem = TransformedProblem(
            scaled_operator(pencil, units),
            given.r,
            _TOL,
            criterion=criterion,
            transform=ShiftInvert(sigma),
            which=given.which,
            pencil=None,
            movable=False,
            automatic=False,
        )

    def run(self) -> Subspace:
        problem, record = self._problem, self._request.record
        saved = record.recall(problem, self._request.rng)
        state = saved if isinstance(saved, KrylovSchurState) else self._started(_WIDTHS[0])
        while True:
            record.keep(problem, state)
            try:
                schur, count = self._converged(state)
            except Stop as stop:
                raise self._error(stop, state) from None
            if ritz := self._checked(state.krylov, schur, count):
                record.save()
                return self._confirmed(ritz)
            if state.krylov.block_size >= _WIDTHS[1]:
                raise _Doubt("an eigenvalue has many copies")
            state = self._started(2 * state.krylov.block_size)

    def _started(self, width: int) -> KrylovSchurState:
        operator, ncv = self._problem.operator, _ncv(self._request.problem) + width
        storage = np.empty((operator.layout.n, ncv), operator.dtype, order="F")
        krylov = KrylovDecomposition.start(operator, _NO_FILTER, storage, width, self._request.rng)
        return KrylovSchurState(krylov, Thresholds(_TOL / 2), None, 1.0, {})

    def _converged(self, state: KrylovSchurState) -> tuple[ProjectedSchur, int]:
        """Krylov–Schur, until so many leading Schur vectors have converged and none was missed."""
        problem, krylov, (given, _, monitor, *_) = self._problem, state.krylov, self._request
        while True:
            if not state.reported:  # a resumed run goes on from the test at which it was saved
                self._expand(krylov)
            schur, r = krylov.projected_schur(), problem.r
            problem.norm = max(problem.norm, float(abs(schur.T).max()))
            status = estimate_convergence(problem, krylov, schur, state.thresholds)
            if not state.reported:
                state.reported = True
                self._request.record.keep(problem, state)
                monitor.report(status.residual, min(status.n_converged, r))
            if given.which == "LR" and not (schur.values[:r] == abs(schur.values[:r])).all():
                raise _Doubt("the rightmost eigenvalues are not the largest")
            if status.miss_bound <= 1:
                return schur, status.n_candidates
            done = max(math.log(status.residual + TINY, _TOL), status.n_converged / r)
            cycles = krylov.cycle - 1 + krylov.size / krylov.max_size
            if not cycles < _CYCLES * min(1, _SPEEDING * done):
                raise _Doubt("it is slow")
            if krylov.full:
                monitor.count_restart()
                krylov.truncate(schur, include_conjugate_pair(schur.T, (r + krylov.size) // 2), 0)
            state.reported = False

    def _expand(self, krylov: KrylovDecomposition) -> None:
        """Take Arnoldi steps until the next convergence test is due."""
        problem, (_, _, monitor, rng, *_) = self._problem, self._request
        if krylov.size >= (due := _FIRST_TEST[0] * problem.r + _FIRST_TEST[1]) or krylov.restarts:
            costs = CostModel(problem)
            due = costs.next_test(krylov, costs.step_work(krylov), monitor.history, _TOL)
            due = due if krylov.restarts else min(due, math.ceil(_GROWTH * krylov.size))
        while krylov.size < due and not krylov.full:
            monitor.spend(krylov.block_size, reserve=problem.r + 1)
            krylov.expand(problem.operator, rng)

    def _error(self, stop: Stop, state: KrylovSchurState) -> Exception:
        """What a stop leads to: the caller's error, or a dense solve, which heeds no limit."""
        problem, (given, options, monitor, rng, *_) = self._problem, self._request
        if given.layout.n <= DENSE_LIMIT:
            return _Doubt("it was stopped")
        if isinstance(problem, TransformedProblem):
            problem = replace(problem, pencil=as_pencil(given.operator, options.solver))
        partial = KrylovBasis(problem, monitor, rng, state).partial_result()
        return stop.as_error(monitor.products, partial_subspace(problem, partial, monitor))

    def _checked(
        self, krylov: KrylovDecomposition, schur: ProjectedSchur, count: int
    ) -> PartialSchur | None:
        """The result for the operator. None if the block may have run out of copies."""
        problem, rounding = self._problem, self._problem.rounding
        T, Z = schur.T[:count, :count].copy(), np.eye(count, dtype=schur.T.dtype)
        split_false_pairs(T, Z, _TOL * abs(T.diagonal()) + TYPICAL_ERROR * rounding)
        values, k = schur_eigenvalues(T), include_conjugate_pair(T, problem.r)
        if may_have_more_copies(
            krylov, schur, values, cluster_radii(values[:k], _TOL, rounding)
        ).any():
            return None
        # One more power step, which the Krylov relation gives, clears out the stiff modes.
        coordinates = np.vstack([schur.Z[:, :count], schur.S[:, :count]]) @ Z[:, :k]
        coordinates[len(schur.Z) :] = coordinates[len(schur.Z) :] @ np.linalg.inv(T[:k, :k])
        norms = np.maximum(schur.residual_norms[:count], TYPICAL_ERROR * rounding)
        gap = min(1.0, ratio(abs(schur.values[k]), abs(values[k - 1])))
        basis = (coordinates.T @ krylov.basis[:, : len(coordinates)].T).T
        ritz = PartialSchur(basis, T, Z, norms, rounding, _TOL, gap, ends_at_gap=True)
        if not TYPICAL_ERROR * rounding <= _SOUND * resolution(0) * abs(values[k - 1]):
            raise _Doubt("its largest eigenvalues round the others away")
        if not estimated_errors(problem, krylov, schur, ritz).max() <= _SOUND:
            raise _Doubt("its eigenvalues are ill-conditioned")
        return ritz

    def _confirmed(self, ritz: PartialSchur) -> Subspace:
        """The caller's subspace, if it holds in A and E."""
        problem, pencil, monitor = self._problem, self._pencil, self._request.monitor
        (basis, T), units = problem.original_schur(ritz), problem.scaling
        values, block = schur_eigenvalues(T), basis if units is None else basis * units
        residual, norms, rounding = pencil.residual(block, T)
        # A solve weighs the equations in any units, and shows how far the eigenvalues have moved.
        moves = problem.layout.norms(pencil.solve(residual) / (1.0 if units is None else units))
        ranked = abs(values)
        if isinstance(problem, TransformedProblem):
            moves *= (ranked := abs(values - problem.transform.sigma))
        # An eigenvalue that is zero to rounding has no digits, and is judged beside the others.
        largest = abs(values).max()
        zero = abs(values) <= np.minimum(rounding, resolution(0) * largest)
        sizes = np.where(zero, _SOUND * largest, abs(values))
        holds = norms <= np.maximum(self._accepted * sizes, rounding)
        if not (holds & (moves <= _CLEAR * resolution(0) * sizes)).all():
            raise _Doubt("rounding has cost it digits")

        data, blur = SolverData(None, norms + TYPICAL_ERROR * rounding, _TOL), rounding.max()
        if units is not None:
            solved = Invariant(T, basis, None, units, moves + _TOL * sizes)
            basis, T = orthonormal_schur(problem.layout, block, T)
            _, norms, rounding = pencil.residual(basis, T)
            data = SolverData(None, norms + TYPICAL_ERROR * rounding, _TOL, solved)
        # Very near the shift, rounding sets the copies of an eigenvalue far apart in θ.
        width = resolution(0) + ritz.gap * ratio(blur, ranked.max())
        tie, is_close = tie_in_result(problem, ritz), ritz.gap > 1 - width
        if (is_close and not tie) or (tie and self._request.problem.which == "LR"):
            raise _Doubt("the cut may run through a tie")
        if tie:
            warn(tie, NoGapWarning)
        monitor.products += ritz.k
        sizes = np.where(zero, rounding / ROUNDING / pencil.precision, abs(values))
        worst = monitor.record((norms / sizes).max(), ritz.k).residual
        gap, counts = 1.0 if tie else ritz.gap, (monitor.products, tuple(monitor.history))
        return Subspace(
            basis, T, worst, gap, *counts, which=self._request.problem.which, _data=data
        )
