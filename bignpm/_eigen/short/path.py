"""Iterate at once, with no filter, and check the result in the caller's matrices.

Nothing is spent on components, on a search for units or on a choice of route. The checks are those
of the main loop, but none has a remedy here: a result stands only if it is far from any doubt, and
otherwise the driver makes its usual attempts.
"""

import logging
import math

import numpy as np

from bignpm._eigen.assemble import orthonormal_schur
from bignpm._eigen.krylov import filters
from bignpm._eigen.krylov.cost import DENSE_LIMIT, CostModel
from bignpm._eigen.krylov.decomposition import KrylovDecomposition, ProjectedSchur
from bignpm._eigen.krylov.state import Thresholds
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
from bignpm._eigen.short.matrices import SmallPencil, column_norms
from bignpm._eigen.verify.completeness import may_have_more_copies
from bignpm._eigen.verify.convergence import estimate_convergence
from bignpm._eigen.verify.diagnosis import estimated_errors
from bignpm._eigen.verify.gap import tie_in_result
from bignpm._kernels.compile import is_small
from bignpm._linalg.floating import TINY, ratio
from bignpm._linalg.invariant import Invariant
from bignpm._linalg.schur import include_conjugate_pair, schur_eigenvalues, split_false_pairs
from bignpm._linsolve.pencil import Pencil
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
_WIDTHS = 2, 4, 8  # of the block; each shows one copy fewer of an eigenvalue
_BASES = 4  # full ones: a run that needs more columns is not an easy one
_SPEEDING = 2  # times its rate so far: what a run may yet achieve
_SOUND = 1e-3  # of the error that needs a warning: what the conditioning may make of the residual
_CLEAR = 0.1  # of that error: what the solves, and rounding in the entries, may add


class _Doubt(Exception):
    """Why the short path has no result."""


def short_path(request: Request) -> Subspace | None:
    """The result, or None if the problem is not small and easy."""
    if not _suits(request):
        return None
    request.record.save()  # a resumed call repeats the attempt, which is over in moments
    try:
        with np.errstate(all="ignore"):  # NaN and Inf fail the checks
            return _Attempt(request).run()
    except (_Doubt, Stop, LinearSolveError, np.linalg.LinAlgError, ValueError) as error:
        _log.info("leaving the short path, because %s", error)
        return None


def _suits(request: Request) -> bool:
    """A few eigenvalues of small matrices with entries, where no option asks for more."""
    problem, options, criterion = request.problem, request.options, request.criterion
    n, operator, start = problem.layout.n, problem.operator, options.start
    parts = (operator.A, operator.E) if isinstance(operator, Pencil) else (operator,)
    has_guess = isinstance(start, np.ndarray) and start.shape[1] >= problem.r
    filters_pay = n > DENSE_LIMIT and isinstance(operator, SparseOperator)
    return (
        type(problem.layout) is RowLayout
        and all(isinstance(part, SparseOperator | DenseOperator) for part in parts)
        and problem.r <= _MOST_WANTED
        and is_small(n)
        and n > 2 * _ncv(problem)
        and (
            isinstance(criterion, NearestTo) or (problem.which in ("LM", "LR") and not filters_pay)
        )
        and (options.method, options.left, options.max_products) == ("auto", False, None)
        and options.solver in ("auto", "lu")
        and not has_guess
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
        for width in _WIDTHS:
            if ritz := self._checked(*self._converged(width)):
                return self._confirmed(ritz)
        raise _Doubt("an eigenvalue has many copies")

    def _converged(self, width: int) -> tuple[KrylovDecomposition, ProjectedSchur, int]:
        """Krylov–Schur, until so many leading Schur vectors have converged and none was missed."""
        problem, (given, _, monitor, rng, *_) = self._problem, self._request
        operator, r, costs = problem.operator, problem.r, CostModel(problem)
        storage = np.empty((problem.layout.n, _ncv(given) + width), operator.dtype, order="F")
        krylov = KrylovDecomposition.start(operator, filters.power(1, 1.0), storage, width, rng)
        due = _FIRST_TEST[0] * r + _FIRST_TEST[1]
        earlier = monitor.products
        while True:
            while krylov.size < due and not krylov.full:
                krylov.expand(operator, rng)
                monitor.products += width
            schur = krylov.projected_schur()
            problem.norm = max(problem.norm, float(abs(schur.T).max()))
            status = estimate_convergence(problem, krylov, schur, Thresholds(_TOL / 2))
            monitor.report(status.residual, min(status.n_converged, r))
            if given.which == "LR" and not (schur.values[:r] == abs(schur.values[:r])).all():
                raise _Doubt("the rightmost eigenvalues are not the largest")
            if status.miss_bound <= 1:
                return krylov, schur, status.n_candidates
            done = max(math.log(status.residual + TINY, _TOL), status.n_converged / r)
            if not monitor.products - earlier < _BASES * krylov.ncv * min(1, _SPEEDING * done):
                raise _Doubt("it is slow")
            if krylov.full:
                monitor.count_restart()
                krylov.truncate(schur, include_conjugate_pair(schur.T, (r + krylov.size) // 2), 0)
            due = costs.next_test(krylov, costs.step_work(krylov), monitor.history, _TOL)
            if not krylov.restarts:
                due = min(due, math.ceil(_GROWTH * krylov.size))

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
        moves = column_norms(pencil.solve(residual) / (1.0 if units is None else units))
        if isinstance(problem, TransformedProblem):
            moves *= abs(values - problem.transform.sigma)
        # An eigenvalue that is zero to rounding has no digits, and is judged beside the others.
        largest = abs(values).max()
        zero = abs(values) <= np.minimum(rounding, resolution(0) * largest)
        sizes = np.where(zero, _SOUND * largest, abs(values))
        holds = norms <= np.maximum(self._accepted * sizes, rounding)
        if not (holds & (moves <= _CLEAR * resolution(0) * sizes)).all():
            raise _Doubt("rounding has cost it digits")

        data = SolverData(None, norms + TYPICAL_ERROR * rounding, _TOL)
        if units is not None:
            solved = Invariant(T, basis, None, units, moves + _TOL * sizes)
            basis, T = orthonormal_schur(problem.layout, block, T)
            _, norms, rounding = pencil.residual(basis, T)
            data = SolverData(None, norms + TYPICAL_ERROR * rounding, _TOL, solved)
        if tie := tie_in_result(problem, ritz):
            if self._request.problem.which == "LR":
                raise _Doubt("the moduli tie at the cut")
            warn(tie, NoGapWarning)
        monitor.products += ritz.k
        sizes = np.where(zero, rounding / ROUNDING / pencil.precision, abs(values))
        worst = monitor.record((norms / sizes).max(), ritz.k).residual
        gap, counts = 1.0 if tie else ritz.gap, (monitor.products, tuple(monitor.history))
        return Subspace(
            basis, T, worst, gap, *counts, which=self._request.problem.which, _data=data
        )
