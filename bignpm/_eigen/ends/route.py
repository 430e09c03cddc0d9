"""Choose between products and factorisations, for any `which` but the dominant one.

A run begins on a translated operator, and goes over to shift-invert once it has cost as much as
that would. So it is never much slower than the better of the two.
"""

import functools
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from bignpm._eigen.checkpoint.store import Factoring, Translating
from bignpm._eigen.driver import solve_request
from bignpm._eigen.ends.rightmost import RightmostSearch, Unconfirmed
from bignpm._eigen.ends.translation import first_translation, moved
from bignpm._eigen.krylov.cost import DENSE_RESCUE, CostModel
from bignpm._eigen.krylov.shifting import shift_pays
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.criterion import CRITERIA
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.transform import Translation
from bignpm._eigen.problem.translated import Crowded, NeedsShift, TranslatedProblem
from bignpm._eigen.result import Subspace
from bignpm._linalg.floating import EPS
from bignpm._linsolve.pencil import Pencil, as_pencil
from bignpm._linsolve.solvers import can_factor
from bignpm._operators.matrices import DenseOperator, SparseOperator
from bignpm._operators.translated import TranslatedOperator
from bignpm._ordering.fill import Fill
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._util.errors import ConvergenceError, LinearSolveError

_log = logging.getLogger("bignpm")
_DENSELY = Translating(0.0, 0.0, 0.0, centred=False, moves_left=0, dense=True)
_INTERIOR = (
    "the smallest eigenvalues lie inside the spectrum, where only a linear solver reaches them, "
    "and none serves a noisy A, a DistributedOperator, or a DistributedMatrix without petsc4py "
    "(the extra 'petsc'); put a solve with A inside an operator of your own, and ask for its "
    "dominant eigenvalues"
)


class EndSearch:
    """One call. The store holds the route, so that a resumed call takes the same."""

    def __init__(
        self,
        problem: EigenProblem,
        options: SolverOptions,
        monitor: Monitor,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._options, self._monitor, self._rng = problem, options, monitor, rng
        operator = problem.operator
        self._parts = (operator.A, operator.E) if isinstance(operator, Pencil) else (operator,)
        self._has_entries = all(isinstance(M, SparseOperator | DenseOperator) for M in self._parts)

    @functools.cached_property
    def _may_shift(self) -> bool:
        if isinstance(self._problem.layout, MPIRowLayout):
            return not callable(self._options.solver) and can_factor(*self._parts)
        # Without entries, a shift takes unpreconditioned solves: a last resort.
        solvable = (
            self._has_entries or callable(self._options.solver) or self._problem.which == "SM"
        )
        return solvable and self._parts[0].precision <= EPS  # no solve is sure with a noisy A

    @functools.cached_property
    def _pencil(self) -> Pencil:
        """One for all routes, which so share an ordering."""
        return as_pencil(self._problem.operator, self._options.solver)

    def run(self) -> Subspace:
        route = self._monitor.store.route or self._first_route()
        while True:
            if route is not (store := self._monitor.store).route:
                store.reroute(route)
            if isinstance(route, Factoring):
                try:
                    return self._by_shifts()
                except (LinearSolveError, MemoryError, Unconfirmed) as error:
                    route = self._without_shifts(error)
                continue
            try:
                return solve_request(self._translated(route), *self._context)
            except Crowded:
                inside = self._problem.which == "SM" and route.moves_left == 1
                route = self._inside(route) if inside else moved(route)
            except NeedsShift:
                route = Factoring()
            except ConvergenceError as error:
                if error.reason != "stalled" or route.final or not self._may_shift:
                    raise
                route = Factoring()

    @property
    def _context(self) -> tuple[SolverOptions, Monitor, np.random.Generator]:
        return self._options, self._monitor, self._rng

    @property
    def _regular(self) -> bool:
        operator = self._problem.operator
        return not isinstance(operator, Pencil) or operator.is_regular

    def _first_route(self) -> Translating | Factoring:
        problem, small = self._problem, CostModel(self._problem).prefers_dense
        # Small eigenvalues have the most digits under a shift. A pencil takes solves in any case.
        solves_anyway = len(self._parts) > 1 or callable(self._options.solver)
        if self._may_shift and problem.which == "SM" and (small or solves_anyway):
            return Factoring() if self._has_entries or not small else _DENSELY
        if not self._regular:
            return Factoring()
        return (
            _DENSELY if small else first_translation(problem, self._monitor) or self._inside(None)
        )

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

    def _by_shifts(self) -> Subspace:
        _log.info("going over to shift-invert")
        problem = replace(self._problem, operator=self._pencil)
        if problem.which == "SM":
            options = replace(self._options, shift=0.0)
            return solve_request(problem, options, self._monitor, self._rng)
        return RightmostSearch(problem, *self._context).run()

    def _without_shifts(self, error: Exception) -> Translating:
        """The route that is left once shift-invert has failed. If there is none, raise."""
        if isinstance(error, Unconfirmed):  # it may have met the pseudospectrum
            scaling = self._monitor.store.scaling
            scaled = scaling is not None and scaling.diagonal is not None
            self._problem.review_units(error.partial.eigenvalues, scaled)
        _log.info("doing without shifts, because %s", error)
        route = _DENSELY if self._regular and self._problem.layout.n <= DENSE_RESCUE else None
        if route is None and isinstance(error, Unconfirmed):
            raise ConvergenceError(str(error), error.partial) from None
        if route is None and self._regular:
            route = first_translation(self._problem, self._monitor)
        if route is None:
            raise error
        return route._replace(final=True)

    def _translated(self, route: Translating) -> TranslatedProblem:
        problem = self._problem
        request: dict[str, Any] = problem.request() | {
            "operator": TranslatedOperator(problem.operator, route.centre, route.radius),
            "criterion": CRITERIA[problem.which],
            "transform": Translation(route.centre),
            "min_ncv": problem.layout.n if route.dense else problem.min_ncv,
        }
        pays = self._shift_pays if self._may_shift and not route.final else None
        return TranslatedProblem(
            **request, centred=route.centred, movable=route.moves_left > 0, shift_pays=pays
        )

    def _shift_pays(self, work: float) -> bool:
        if not self._has_entries:
            return False
        n, ordering = self._problem.layout.n, self._pencil.ordering

        def fill() -> Fill:
            if all(isinstance(part, SparseOperator) for part in self._parts):
                return ordering.quick_fill or ordering.predicted_fill
            return Fill(n**2, n**3 / 3)

        entries = n * self._parts[0].cost
        return shift_pays(CostModel(self._problem), work, 1.0, entries, fill)
