"""The last word on a result, in the caller's own matrices: accept it, mend it, or refuse it.

Eigenvalues that are ill-conditioned in the caller's units are sought again in similar matrices in
which they are not. Vectors that do not survive the way back are found anew by inverse iteration.
What still fails its check is an error.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bignpm._eigen.checkpoint.store import CheckpointStore
from bignpm._eigen.entries import Entries
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.residual import residuals_and_norms
from bignpm._eigen.problem.tolerances import ILL_CONDITIONED, ROUNDING, TYPICAL_ERROR
from bignpm._eigen.result import SolverData, Subspace, completed, schur_form, solver_data
from bignpm._eigen.verify.doubts import Doubt, express, held_doubts
from bignpm._linalg.floating import MAX_LOG_SCALE, TINY
from bignpm._linalg.orthogonalise import gram_schmidt
from bignpm._linsolve.pencil import Pencil
from bignpm._operators.base import Operator
from bignpm._util.errors import AccuracyWarning, ConvergenceError, silenced
from bignpm._util.types import Array

Solver = Callable[[EigenProblem, SolverOptions, Monitor, np.random.Generator], Subspace]

_log = logging.getLogger("bignpm")
_SEARCHES = 5  # for units, in one call: each starts from eigenvalues that are nearer the truth
_WORTHWHILE = math.log(100)  # the least fall of a condition number that repays another solve
_HOPELESS = 1e3  # times the error that needs no warning: by default, three digits are left
_STABLE = ILL_CONDITIONED * TYPICAL_ERROR * ROUNDING  # the backward error, in roundings
_SPARE_DIGITS = 100  # by which the tolerance is tightened, as a residual takes on the errors
_FINEST_TOL = 1e-13  # but not into the rounding level


class _OtherUnits(Exception):
    """The call is to start again, with the states in the units that have these logarithms."""

    def __init__(self, logs: Array) -> None:
        self.logs = logs


def accepted(
    solve: Solver,
    problem: EigenProblem,
    options: SolverOptions,
    monitor: Monitor,
    rng: np.random.Generator,
) -> Subspace:
    """What `solve` returns, once it has passed. A reduction has set its own units and checks."""
    if not problem.componentwise:
        return solve(problem, options, monitor, rng)
    return _Acceptance(problem, options, monitor).run(solve, rng)


class _Acceptance:
    """One call."""

    def __init__(self, problem: EigenProblem, options: SolverOptions, monitor: Monitor) -> None:
        self._problem, self._options, self._monitor = problem, options, monitor
        self._entries = self._present = Entries(problem, options.solver)
        self._logs: Array | None = None  # of all states, once they have other units
        self._searches = 0

    def run(self, solve: Solver, rng: np.random.Generator) -> Subspace:
        found, doubts = self._solved(solve, rng)
        of_vectors = [doubt for doubt in doubts if doubt.subject != "values" and doubt.worst > 1]
        doubts = [doubt for doubt in doubts if doubt.subject == "values"]
        failed = self._logs is not None or self._fails(found, of_vectors)
        lost_left = any(doubt.subject == "left" for doubt in of_vectors)
        if (failed or lost_left) and self._entries.can_factor:
            found, of_vectors = self._with_new_vectors(found), []
            failed = self._fails(found, [])
        if failed:
            raise ConvergenceError(
                f"the vectors have a residual of {found.residual:.0e} in the matrices as they were "
                "given, as the eigenvectors are too nearly parallel in the units of the states; "
                "rescale the states, or lower r",
                found,
            )
        hopeless = next((doubt for doubt in doubts if doubt.worst > _HOPELESS), None)
        if hopeless and not self._entries.can_factor:
            raise ConvergenceError(
                f"{hopeless.describe(hopeless.ratios)}. Other units for the states may help too, "
                "and are sought only for matrices with entries that are cheap to factor",
                found,
            )
        express(*doubts, *of_vectors)
        if found.products == self._monitor.products:
            return found
        return replace(found, products=self._monitor.products)

    # The eigenvalues

    def _solved(self, solve: Solver, rng: np.random.Generator) -> tuple[Subspace, list[Doubt]]:
        problem, options, monitor = self._problem, self._options, self._monitor
        while True:
            try:
                with held_doubts() as doubts:
                    hooked = replace(problem, review_units=self._review_units)
                    return solve(hooked, options, monitor, rng), doubts
            except _OtherUnits as other:
                self._logs = other.logs if self._logs is None else self._logs + other.logs
            except ConvergenceError as error:
                if self._logs is not None and error.partial is not None:
                    basis = gram_schmidt(problem.layout, self._scaled_back(error.partial.basis))
                    error.partial = self._measured(error.partial, basis, error.partial.projected)
                raise
            _log.info("balancing the resolvent, and starting again")
            monitor.store = CheckpointStore()  # a file holds the caller's matrices alone
            tol, solver = self._problem.tol, self._entries.solver
            problem = replace(
                self._entries.in_units(self._logs),
                tol=max(tol / _SPARE_DIGITS, min(tol, _FINEST_TOL)),
                fallback_tol=max(tol, problem.fallback_tol),
                orthonormal=False,
            )
            options = replace(options, start=None, left=False, checkpoint=None, solver=solver)
            self._present = Entries(problem, solver)

    def _review_units(self, values: Array, scaled: bool) -> bool:
        """See `EigenProblem.review_units`."""
        entries, self._searches = self._present, self._searches + 1
        if self._searches > _SEARCHES:
            return False
        if not entries.can_factor or entries.are_hermitian:
            return True
        if (candidates := entries.units_for(values)) is None:
            return True
        present, osborne, best = candidates
        good = best.condition + _WORTHWHILE
        if osborne.condition <= good and abs(osborne.logs).max() < MAX_LOG_SCALE:
            return True
        if best.condition == math.inf or (present.condition <= good and not scaled):
            return False
        raise _OtherUnits(best.logs)

    # The vectors

    def _fails(self, found: Subspace, doubts: list[Doubt]) -> bool:
        """Whether a residual in the caller's matrices exceeds the tolerance and their rounding."""
        problem, operator = self._problem, self._problem.operator
        in_own_units = solver_data(found).scaled is None
        if doubts or (found.residual > problem.resolution and (in_own_units or problem.orthonormal)):
            basis, T = found.basis, found.projected
            if not problem.orthonormal:
                with silenced(AccuracyWarning):
                    basis, T = found.eigenvectors(), np.diag(found.eigenvalues)
            if self._misfits(operator, basis, T, found.eigenvalues):
                return True
        if found.left_basis is None or isinstance(operator, Pencil) or (in_own_units and not doubts):
            return False
        left, adjoint = found.left_basis, operator.adjoint()
        self._monitor.products += left.shape[1]
        T = problem.layout.inner(left, np.asfortranarray(adjoint.apply(left)))
        return self._misfits(adjoint, left, T, abs(found.eigenvalues).max())

    def _misfits(self, operator: Operator, basis: Array, T: Array, values: Array) -> bool:
        self._monitor.products += len(T) + 1
        errors, norms = residuals_and_norms(operator, basis, T)
        rounding = _STABLE * operator.precision * norms
        return not (errors <= np.maximum(self._problem.resolution * abs(values), rounding)).all()

    def _with_new_vectors(self, found: Subspace) -> Subspace:
        """The Schur form in the units of the solve still says which eigenvalues are distinct."""
        _log.info("finding the vectors by inverse iteration")
        entries, values, data = self._entries, found.eigenvalues, solver_data(found)
        basis, T = entries.right_basis(values, self._scaled_back(found.basis))
        well_scaled, left = schur_form(data.scaled[0] if data.scaled else found), None
        if self._options.left:
            peak = self._scaled_back(np.ones_like(basis[:, :1]), -1)
            peak = peak if found.left_basis is None else abs(found.left_basis[:, -1:]) * peak
            left = gram_schmidt(self._problem.layout, entries.left_basis(values, peak))
        found = self._measured(found, basis, T)
        data = solver_data(found)._replace(well_scaled=(well_scaled.T, well_scaled.residual_norms))
        self._monitor.record(found.residual, len(T))
        history = tuple(self._monitor.history)
        return completed(replace(found, _data=data), self._monitor.products, history, left)

    def _scaled_back(self, block: Array, sign: int = 1) -> Array:
        """From the units of the similar matrices, with each column at a size of its own."""
        if self._logs is None:
            return block
        layout, moduli = self._problem.layout, abs(block) + TINY
        logs = np.log(moduli) + sign * self._logs[layout.own, None]
        peaks = [layout.max(column.max(initial=-np.inf)) for column in logs.T]
        return np.asfortranarray(block / moduli * np.exp(logs - peaks))

    def _measured(self, found: Subspace, basis: Array, T: Array) -> Subspace:
        """With this basis, and its residual in the caller's matrices."""
        operator, layout = self._problem.operator, self._problem.layout
        self._monitor.products += len(T) + 1
        errors, norms = residuals_and_norms(operator, basis, T)
        rounding, moduli = ROUNDING * operator.precision * norms, abs(found.eigenvalues)
        residual = float((errors / np.maximum(np.where(moduli > rounding, moduli, norms), TINY)).max())
        errors = errors + TYPICAL_ERROR * rounding
        data = SolverData(layout if layout.size > 1 else None, errors, found.residual)
        return replace(found, basis=basis, projected=T, residual=residual, _data=data)
