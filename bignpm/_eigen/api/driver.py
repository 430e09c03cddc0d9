"""The driver: from a checked request to a `Subspace`, by one attempt after another.

An attempt follows a `Plan`, and returns a result or the next plan. Only a stop or an error is an
exception. All decisions to try another way are taken here:

=====================================================  ==========================================
what an attempt finds                                  the next plan
=====================================================  ==========================================
the short path is slow, or its result in doubt         the usual attempts
the matrix is reducible                                by components
the components give no result                          the whole matrix
a translation is too slow, or too crowded              shift-invert, or a wider circle
shift-invert fails for an end of the spectrum          a translation, or a dense solve
spectrum slicing does not suit the pencil              Krylov–Schur at the shift
``A − σE`` is singular, or σ too near an eigenvalue    another σ
an automatic shift fails, or may miss the largest      no shift
a costly operator is slow in its own units             other units
the eigenvalues are ill-conditioned                    another scaling, or similar matrices
=====================================================  ==========================================
"""

import contextlib
import copy
import functools
from dataclasses import replace

import numpy as np

from bignpm._eigen.acceptance import Acceptance
from bignpm._eigen.api.noise import report_noise
from bignpm._eigen.checkpoint.record import Record
from bignpm._eigen.ends.rightmost import Unconfirmed
from bignpm._eigen.ends.route import Routes, has_routes
from bignpm._eigen.krylov.cost import CostModel
from bignpm._eigen.left import left_basis
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.problem.plan import Factoring, Plan, Translating
from bignpm._eigen.reducible.solve import Reducibility
from bignpm._eigen.request import Cycle, Request, Unfinished
from bignpm._eigen.result import Subspace
from bignpm._eigen.scaling import better_scaling, in_planned_units, overdue_scaling
from bignpm._eigen.shift import Shift, shift_at_one_pays
from bignpm._eigen.short.path import short_path
from bignpm._eigen.slicing.suitability import sweep_for
from bignpm._eigen.solve import project_start, require_feasible, solve
from bignpm._eigen.unscale import finished_subspace, partial_subspace
from bignpm._kernels.blas import one_blas_thread
from bignpm._linsolve.pencil import as_pencil
from bignpm._util.errors import ConvergenceError, LinearSolveError
from bignpm._util.types import Array


def solve_problem(
    problem: EigenProblem,
    options: SolverOptions,
    monitor: Monitor,
    rng: np.random.Generator,
    record: Record,
) -> Subspace:
    """`dominant_subspace` on input that has been checked. The options' start is a block or None."""
    acceptance = Acceptance(problem, options, monitor)

    def drive(request: Request) -> Subspace | Plan:
        return Driver(request, acceptance).run()

    if not acceptance.can_pose(record.plan):  # it was saved with another form of the matrices
        record.replan(Plan())
    while True:
        with acceptance.posed(record.plan) as matrices:
            outcome = Driver(Request(*matrices, monitor, rng, record, drive), acceptance).run()
        if isinstance(outcome, Subspace):
            report_noise(problem, found := acceptance.accepted(outcome))
            return found
        record.replan(outcome)


class Driver:
    """Solves one request. It is the `Supervisor` of the solves within its attempts."""

    def __init__(self, request: Request, acceptance: Acceptance) -> None:
        self.request, self._record, self._acceptance = request, request.record, acceptance
        self._reducibility = Reducibility(request)
        self._routes = Routes(request) if has_routes(request) else None

    def run(self) -> Subspace | Plan:
        """The result, or a plan for similar matrices, which concerns the whole call."""
        while True:
            try:
                outcome = self._attempt(self._record.plan)
            except (ConvergenceError, LinearSolveError, MemoryError) as error:
                if (remedy := self._remedy(error)) is None:
                    raise
                outcome = remedy
            if isinstance(outcome, Subspace):
                return outcome
            if outcome.similarity is not self._record.plan.similarity:
                return outcome
            self._record.replan(outcome)

    # One attempt

    def _attempt(self, plan: Plan) -> Subspace | Plan:
        if plan.short:
            with _blas_for(self.request.problem.operator.uses_blas):
                if found := short_path(self.request):
                    return found
            self._record.amend(short=False)
            plan = self._record.plan
        if plan.by_components:
            return self._reducibility.solve()
        if by_components := self.review_structure():
            return by_components
        problem = self.request.problem
        with _blas_for(problem.operator.uses_blas or CostModel(problem).prefers_dense):
            if self._routes and plan.route is None:
                return self._routes.first_plan()
            if self._routes and self._routes.searches(plan):
                return self._routes.search()
            if plan.slicing and (shift := self._shift):
                if sweep := sweep_for(self.request, shift):
                    return sweep.run() or replace(plan, slicing=False)
                self._record.amend(slicing=False)
                self._record.slices = None  # from a call with another solver, or on one process
            problem = self._transformed(plan)
            require_feasible(problem, self.request.options)
            return self._solve(in_planned_units(problem, self._record, self.request.monitor))

    def _transformed(self, plan: Plan) -> EigenProblem:
        """The problem under the plan's transformation. It is a copy, as a solve changes it."""
        problem, options = copy.copy(self.request.problem), self.request.options
        problem.solver = options.solver if options.method == "auto" else None
        problem.product_cost = options.product_cost
        if self._routes and isinstance(plan.route, Translating):
            return self._routes.translated(problem, plan.route)
        return shift.inverted(problem, plan) if (shift := self._shift) else problem

    def _solve(self, problem: EigenProblem) -> Subspace | Plan:
        """Solve for the right subspace, and for the left one if that is wanted."""
        _, options, monitor, rng, record, _ = self.request
        units, guess = 1.0 if problem.scaling is None else problem.scaling, None
        start = options.start if record.plan.start is None else record.plan.start
        if start is not None and not CostModel(problem).prefers_dense:
            guess = project_start(problem, np.asarray(start) / units, monitor, rng)

        right = solve(problem, self, guess)
        if not isinstance(right, PartialSchur):
            return right if isinstance(right, Plan) else self._give_up(problem, right, "result")
        if self._shift and self._shift.automatic and not right.dominant:
            return replace(record.plan, start=right.basis * units)  # which is then locked
        if more_accurate := self._review_accuracy(problem, right):
            return more_accurate

        left = left_basis(problem, self, right) if options.left else None
        if isinstance(left, Plan):
            return left
        if isinstance(left, Unfinished):
            return self._give_up(problem, Unfinished(left.stop, right), "left basis")
        return finished_subspace(problem, right, left, monitor)

    @property
    def _shift(self) -> Shift | None:
        """The shift at which the present plan has the pencil inverted, if it has."""
        plan = self._record.plan
        if self._routes:
            inverts = isinstance(plan.route, Factoring) and not self._routes.searches(plan)
        else:
            inverts = not plan.by_components and plan.shift is not None and plan.start is None
        return self._possible_shift if inverts else None

    @functools.cached_property
    def _possible_shift(self) -> Shift | None:
        """The caller's shift, zero for the smallest eigenvalues, or an automatic shift at 1."""
        problem, options = self.request.problem, self.request.options
        if self._routes:
            return Shift(self._routes.pencil, self.request.criterion.centre)
        if options.shift is not None:
            return Shift(as_pencil(problem.operator, options.solver), options.shift)
        if options.method == "auto" and shift_at_one_pays(problem):
            return Shift(as_pencil(problem.operator, options.solver), 1.0, automatic=True)
        return None

    # The next plan. `Supervisor` describes the public methods.

    def review_structure(self) -> Plan | None:
        return self._reducibility.review()

    def review_cycle(self, problem: EigenProblem, cycle: Cycle) -> Plan | None:
        is_left = problem.expected is not None  # it must stay on the route of the right solve
        if is_left:
            return None
        plan, monitor = self._record.plan, self.request.monitor
        if other_units := overdue_scaling(problem, plan, cycle.number, monitor):
            return other_units
        return self._routes.review(cycle) if self._routes else None

    def review_units(self, problem: EigenProblem, values: Array) -> Plan | None:
        plan = self._record.plan
        rescaled = functools.partial(better_scaling, problem, plan, self.request.monitor)
        return self._acceptance.other_units(values, plan, rescaled)

    def move_sigma(self, distance: float) -> Plan:
        assert self._shift is not None
        return self._shift.moved_clear(self.request.problem, self._record.plan, distance)

    def _review_accuracy(self, problem: EigenProblem, ritz: PartialSchur) -> Plan | None:
        """For a result that would come with a warning: a plan that may do better."""
        values, places = problem.asked(ritz)
        mendable = places[~problem.defective(values)]
        if ritz.error_ratios is None or ritz.error_ratios[mendable].max(initial=0) <= 1:
            return None
        by_shifts = self._routes and self._routes.by_shifts()
        return by_shifts or self.review_units(problem, values)

    def _give_up(self, problem: EigenProblem, end: Unfinished, lacking: str) -> Plan:
        """After a stall, a plan that may do better. Otherwise raise the caller's error."""
        if end.stop.reason == "stalled":
            if self._shift and self._shift.automatic:
                return replace(self._record.plan, shift=None)
            if other_units := self.review_units(problem, problem.asked(end.partial)[0]):
                return other_units
        partial = partial_subspace(problem, end.partial, monitor := self.request.monitor)
        raise end.stop.as_error(monitor.products, partial, lacking)

    def _remedy(self, error: Exception) -> Plan | None:
        """The plan that is left after an attempt has failed, if there is one."""
        plan = self._record.plan
        if plan.by_components:  # the driver of each block has tried its own remedies
            return None
        if isinstance(error, LinearSolveError) and (shift := self._shift):
            if moved := shift.moved_after(error, plan):
                return moved
            if shift.automatic:
                return replace(plan, shift=None)
            if units := self.review_units(self.request.problem, np.array([shift.point], complex)):
                return units
        if isinstance(error, Unconfirmed):  # the search may have met the pseudospectrum
            values = error.partial.eigenvalues
            if similar := self._acceptance.other_units(values, plan, rescaled=lambda: None):
                return similar
        return self._routes.remedy(error) if self._routes else None


def _blas_for(dense: bool) -> contextlib.AbstractContextManager:
    """One thread of BLAS for a sparse iteration, as idle ones would spin on the kernels' cores."""
    return contextlib.nullcontext() if dense else one_blas_thread()
