"""Solve one diagonal block of a reducible matrix with the ordinary solver."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bignpm._eigen.acceptance import Solver
from bignpm._eigen.checkpoint.store import CheckpointStore
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.criterion import CRITERIA, Criterion, NearestTo
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.residual import residuals
from bignpm._eigen.reducible.components import Components
from bignpm._eigen.result import SolverData, Subspace, in_solver_units, invariant_of, solver_data
from bignpm._eigen.verify.doubts import Doubt, held_doubts
from bignpm._linalg.floating import ratio
from bignpm._linalg.invariant import Invariant
from bignpm._linalg.schur import include_conjugate_pair
from bignpm._operators.matrices import wrap
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import BignpmWarning, ConvergenceError, LinearSolveError, withheld
from bignpm._util.types import Array

_FINAL_PRODUCTS = 8  # for each column: up to six to measure the result, and two for a left basis


class WholeMatrixNeeded(Exception):
    """The components give no result that can be trusted, or would save no work."""


class Block(NamedTuple):
    """A set of components, and what a solve of its principal submatrix has found."""

    members: Array
    invariant: Invariant  # best first
    errors: Array  # of each column
    gap: float
    warnings: dict[type[BignpmWarning], str]  # which wait until it is known what stays
    doubts: tuple[Doubt, ...] = ()  # likewise

    def leading(self, count: int) -> "Block":
        count = include_conjugate_pair(self.invariant.A, count)
        layout = RowLayout(len(self.invariant.right))
        return self._replace(invariant=self.invariant.leading(layout, count))


class Request(NamedTuple):
    """A solver, and its arguments for the whole matrix."""

    solve: Solver
    problem: EigenProblem
    options: SolverOptions
    monitor: Monitor
    rng: np.random.Generator

    @property
    def criterion(self) -> Criterion:
        shift = self.options.shift
        return CRITERIA[self.problem.which] if shift is None else NearestTo(shift)

    @property
    def final_products(self) -> int:
        """The most that the result takes once the blocks are solved."""
        return _FINAL_PRODUCTS * (self.problem.r + 1)


def solve_core(request: Request, components: Components, members: Array, r: int) -> Block:
    """By iteration, within the caller's budget."""
    monitor, states = request.monitor, components.states(members)
    monitor.reserved += request.final_products
    try:
        return _solve(request, components, members, r)
    except ConvergenceError as error:
        error.partial = error.partial and _padded(error.partial, states, request.problem, monitor)
        raise
    finally:
        monitor.reserved -= request.final_products
        monitor.store = CheckpointStore()  # the next solve chooses its own units and its own σ


def solve_small(request: Request, components: Components, label: int, r: int) -> Block:
    """Densely, which takes nothing from the budget."""
    members = components.mask(np.array([label]))
    if components.sizes[label] == 1:
        entry = components.submatrix(components.states(members)).toarray()
        one = np.ones((1, 1), np.result_type(entry, request.criterion.centre))
        return Block(members, Invariant(entry * one, one, one), np.zeros(1), 0.0, {})
    options = replace(request.options, start=None, callback=None, progress=False, max_products=None)
    request = request._replace(options=options, monitor=Monitor(request.problem.layout, options))
    try:
        return _solve(request, components, members, r)
    except (ConvergenceError, LinearSolveError) as error:
        raise WholeMatrixNeeded from error


def _solve(request: Request, components: Components, members: Array, r: int) -> Block:
    solve, problem, options, monitor, rng = request
    states = components.states(members)
    problem = replace(problem, operator=wrap(components.submatrix(states), "A"), r=r)
    if options.start is not None:
        options = replace(options, start=np.asarray(options.start)[states, : len(states)])
    with withheld() as warnings, held_doubts() as doubts:
        found = solve(problem, options, monitor, rng)
    key, errors = request.criterion.key, solver_data(in_solver_units(found)[0]).residual_norms
    assert errors is not None
    errors = errors[np.argsort(-key(found.eigenvalues), kind="stable")]
    return Block(
        members, invariant_of(found).sorted(key), errors, found.gap, warnings, tuple(doubts)
    )


def _padded(partial: Subspace, states: Array, problem: EigenProblem, monitor: Monitor) -> Subspace:
    """An unfinished result with zeros outside the core, and with its residual in the whole of A."""
    basis = np.zeros((problem.layout.n, len(partial.projected)), partial.basis.dtype, order="F")
    basis[states] = partial.basis
    monitor.products += basis.shape[1]
    norms = residuals(problem.operator, basis, partial.projected)
    residual = max(partial.residual, *map(ratio, norms, abs(partial.eigenvalues)))
    counted = replace(partial, products=monitor.products, _data=SolverData())
    return replace(counted, basis=basis, residual=residual)
