"""Choose between products and factorisations, for any `which` but the dominant one.

A run begins on a translated operator, and goes over to shift-invert once it has cost as much as
that would. So it is never much slower than the better of the two. The same serves a shift beside
the end of the spectrum, if solves there would be iterative.
"""

import functools
import logging
from dataclasses import replace

from bignpm._eigen.ends.rightmost import RightmostSearch, Unconfirmed
from bignpm._eigen.ends.translation import first_translation, moved
from bignpm._eigen.krylov.cost import DENSE_RESCUE, CostModel
from bignpm._eigen.krylov.shifting import shift_pays
from bignpm._eigen.problem.criterion import NearestTo
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.plan import Factoring, Plan, Translating
from bignpm._eigen.problem.transform import Translation
from bignpm._eigen.problem.translated import TranslatedProblem
from bignpm._eigen.request import Cycle, Request
from bignpm._eigen.result import Subspace
from bignpm._linalg.floating import EPS
from bignpm._linsolve.pencil import Pencil, as_matrix, as_pencil
from bignpm._linsolve.solvers import can_factor, may_be_too_costly_to_factor
from bignpm._operators.matrices import DenseOperator, MatrixFreeOperator, SparseOperator
from bignpm._operators.translated import TranslatedOperator
from bignpm._ordering.fill import Fill
from bignpm._parallel.layout import RowLayout
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._petsc.library import given_options
from bignpm._util.errors import ConvergenceError, LinearSolveError

_log = logging.getLogger("bignpm")
# The norm, over the distance from the shift to the first unwanted eigenvalue. A polynomial does the
# work of one solve in about its root of products, and from here on multigrid takes fewer.
_STIFF = 5e4
_DENSELY = Translating(0.0, 0.0, 0.0, centred=False, moves_left=0, dense=True)
_INTERIOR = (
    "the smallest eigenvalues lie inside the spectrum, where only a linear solver reaches them, "
    "and none serves a noisy A, a DistributedOperator, or a DistributedMatrix without petsc4py "
    "(the extra 'petsc'); put a solve with A inside an operator of your own, and ask for its "
    "dominant eigenvalues"
)


def has_routes(request: Request) -> bool:
    """Whether there is a choice. A resumed call keeps to what its checkpoint has begun."""
    problem, options, plan = request.problem, request.options, request.record.plan
    if options.shift is None or problem.which != "LM":
        return options.shift is None and problem.which != "LM"
    operator = problem.operator
    A = operator.A if isinstance(operator, Pencil) else operator
    is_large_and_sparse = isinstance(operator, SparseOperator) and problem.layout.n > DENSE_RESCUE
    return plan.route is not None or (
        plan.slicing  # and so nothing has been begun at the shift
        and type(problem.layout) is RowLayout
        and (is_large_and_sparse or (isinstance(A, MatrixFreeOperator) and A.precision <= EPS))
        and problem.componentwise  # or a reduction wants the factors in any case
        and options.solver == options.method == "auto"
        and not (complex(options.shift).imag or given_options())
    )


class Routes:
    """The plans by which one request may reach its end of the spectrum."""

    def __init__(self, request: Request) -> None:
        self._request, self._problem, self._options = request, request.problem, request.options
        operator = request.problem.operator
        self._parts = (operator.A, operator.E) if isinstance(operator, Pencil) else (operator,)
        self._nearest = isinstance(request.criterion, NearestTo)  # the smallest are nearest to 0
        self._has_entries = all(isinstance(M, SparseOperator | DenseOperator) for M in self._parts)

    @functools.cached_property
    def _may_shift(self) -> bool:
        if isinstance(self._problem.layout, MPIRowLayout):
            return not callable(self._options.solver) and can_factor(*self._parts)
        # Without entries, a shift takes unpreconditioned solves: a last resort.
        solvable = self._has_entries or callable(self._options.solver) or self._nearest
        return solvable and self._parts[0].precision <= EPS  # no solve is sure with a noisy A

    @functools.cached_property
    def pencil(self) -> Pencil:
        """The one pencil of all shifts, which so share an ordering."""
        return as_pencil(self._problem.operator, self._options.solver)

    # Following a plan

    def translated(self, problem: EigenProblem, route: Translating) -> TranslatedProblem:
        """The problem on ``A − centre``."""
        fields = problem.fields_with(
            operator=TranslatedOperator(problem.operator, route.centre, route.radius),
            criterion=self._request.criterion,
            transform=Translation(route.centre),
            min_ncv=problem.layout.n if route.dense else problem.min_ncv,
        )
        return TranslatedProblem(**fields, centred=route.centred)

    def searches(self, plan: Plan) -> bool:
        """Whether the plan is a `search` with several shifts. The nearest to a point need one."""
        return isinstance(plan.route, Factoring) and not self._nearest

    def search(self) -> Subspace | Plan:
        """The rightmost or leftmost eigenvalues, by shift-invert."""
        problem = replace(self._problem, operator=self.pencil)
        return RightmostSearch(self._request._replace(problem=problem)).run()

    # The next plan

    def first_plan(self) -> Plan:
        """The plan with the route that looks best before any solve."""
        return self._plan(self._first_route())

    def review(self, cycle: Cycle) -> Plan | None:
        """At a restart on a translation: the plan for shift-invert or a wider circle, if better."""
        if not isinstance(route := self._request.record.plan.route, Translating):
            return None
        if self._may_shift and not route.final and self._shift_pays(route, cycle):
            return self._plan(Factoring())
        if not (cycle.crowded and route.moves_left):
            return None
        inside = self._nearest and route.moves_left == 1
        return self._plan(self._inside(route) if inside else moved(route))

    def by_shifts(self) -> Plan | None:
        """The plan that goes over from a translation to shift-invert, unless that has failed."""
        route = self._request.record.plan.route
        untried = isinstance(route, Translating) and not route.final
        return self._plan(Factoring()) if untried and self._may_shift else None

    def remedy(self, error: Exception) -> Plan | None:
        """The plan for the other kind of route after this error, if it may still serve."""
        if not isinstance(self._request.record.plan.route, Factoring):
            stalled = isinstance(error, ConvergenceError) and error.reason == "stalled"
            return self.by_shifts() if stalled else None
        if not isinstance(error, LinearSolveError | MemoryError | Unconfirmed):
            return None
        _log.info("doing without shifts, because %s", error)
        route = _DENSELY if self._regular and self._problem.layout.n <= DENSE_RESCUE else None
        if route is None and isinstance(error, Unconfirmed):
            raise ConvergenceError(str(error), error.partial) from None
        if route is None and self._regular:
            route = first_translation(self._request)
        return route and self._plan(route._replace(final=True))

    def _plan(self, route: Translating | Factoring) -> Plan:
        if isinstance(route, Factoring):
            _log.info("going over to shift-invert")
        return self._request.record.plan.with_route(route)

    @property
    def _regular(self) -> bool:
        operator = self._problem.operator
        return not isinstance(operator, Pencil) or operator.is_regular

    def _first_route(self) -> Translating | Factoring:
        small = CostModel(self._problem).prefers_dense
        if self._options.shift is not None and self._has_entries and not self._products_may_pay:
            return Factoring()
        # Small eigenvalues have the most digits under a shift. A pencil takes solves in any case.
        solves_anyway = len(self._parts) > 1 or callable(self._options.solver)
        is_last_resort = isinstance(self._parts[0], MatrixFreeOperator) and (
            small or self._options.solver == "auto"
        )
        if self._may_shift and self._nearest and (small or solves_anyway) and not is_last_resort:
            return Factoring() if self._has_entries or not small else _DENSELY
        if not self._regular:
            return Factoring()
        return _DENSELY if small else first_translation(self._request) or self._inside(None)

    @property
    def _products_may_pay(self) -> bool:
        """For a shift: whether the matrix is Hermitian, and may be left to multigrid."""
        pencil, nnz = self.pencil, as_matrix(self._parts[0]).nnz
        real = pencil.dtype.kind != "c"
        return pencil.is_hermitian and may_be_too_costly_to_factor(pencil.ordering, nnz, real)

    def _inside(self, tried: Translating | None) -> Translating | Factoring:
        """For the smallest eigenvalues, where they are no end of the spectrum."""
        small = self._problem.layout.n <= DENSE_RESCUE
        if self._may_shift and not (tried and tried.final):
            return Factoring() if self._has_entries or not small else _DENSELY
        if small:
            return _DENSELY
        if self._may_shift:
            raise LinearSolveError(
                "the smallest eigenvalues lie inside the spectrum, and no solve with A has "
                "succeeded; pass a solver of your own as solver="
            )
        raise ValueError(_INTERIOR)

    def _shift_pays(self, route: Translating, cycle: Cycle) -> bool:
        if not self._has_entries:
            return False
        if (shift := self._options.shift) is not None:  # multigrid may pay where LU does not
            distance = abs(abs(shift - route.centre) - cycle.following)
            if route.radius > _STIFF * distance:
                return True
        n, ordering = self._problem.layout.n, self.pencil.ordering

        def fill() -> Fill:
            if all(isinstance(part, SparseOperator) for part in self._parts):
                return ordering.rough_fill
            return Fill(n**2, n**3 / 3)

        entries = n * self._parts[0].cost
        return shift_pays(CostModel(self._problem), cycle.work, 1.0, entries, fill)
