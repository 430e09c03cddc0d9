"""The last word on a result, in the caller's own matrices: accept it, mend it, or refuse it.

Eigenvalues that are ill-conditioned in the caller's units are sought again in similar matrices in
which they are not. Vectors that do not survive the way back are found anew by inverse iteration.
What still fails its check is an error.
"""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bignpm._eigen.krylov.cost import DENSE_LIMIT
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.entries import Entries
from bignpm._eigen.problem.inverse_iteration import yardsticks
from bignpm._eigen.problem.plan import Plan, Similarity
from bignpm._eigen.problem.residual import residuals_and_norms, term_sizes
from bignpm._eigen.problem.resolvent_scaling import Units
from bignpm._eigen.problem.tolerances import (
    ILL_CONDITIONED,
    NOISE_MARGIN,
    ROUNDING,
    TYPICAL_ERROR,
    resolution,
    tol_in_other_units,
)
from bignpm._eigen.result import SolverData, Subspace, as_returned, as_solved, solver_data
from bignpm._eigen.verify.doubts import Doubt, are_heard, express, held_doubts
from bignpm._linalg.eigenvectors import paired_condition_numbers
from bignpm._linalg.floating import ENORMOUS, MAX_LOG_SCALE, TINY
from bignpm._linalg.invariant import Invariant
from bignpm._linalg.orthogonalise import gram_schmidt
from bignpm._linsolve.pencil import Pencil
from bignpm._util.errors import AccuracyWarning, ConvergenceError, silenced
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_SEARCHES = 8  # the most searches for units in one call; each starts from better eigenvalues
_WORTHWHILE = math.log(100)  # the least fall of a condition number that repays another solve
_HOPELESS = 1e3  # an error this far above the warning level is refused: three digits are left
_STABLE = ILL_CONDITIONED * TYPICAL_ERROR * ROUNDING  # the backward error, in roundings
_FAR_FROM_NORMAL = math.log(1e8)  # a condition number that takes half of the digits
_MENDED = 0.01  # vectors are found anew from this share of the residual that would be refused
_CHECKS = 10  # products for each column that measure a result
_NO_UNITS = (
    ". Other units for the states may help too, but are sought only for matrices whose entries "
    "are given, and cheap to factor"
)


class Acceptance:
    """The judge of one call. It passes all results of a reduction, which checks them itself."""

    def __init__(self, problem: EigenProblem, options: SolverOptions, monitor: Monitor) -> None:
        self._problem, self._options, self._monitor = problem, options, monitor
        self._judges = problem.componentwise and are_heard()
        self._entries = self._present = Entries(problem, options.solver)
        self._logs: Array | None = None  # of all states, once they have other units
        self._searches = 0
        self._best: Units | None = None  # that the latest search has found for the present entries
        self._doubts: list[Doubt] = []  # about the result for the present entries

    def can_pose(self, plan: Plan) -> bool:
        """Whether the plan's matrices can be had. A checkpoint may ask for entries in vain."""
        return plan.similarity is None or (self._judges and self._entries.can_factor)

    @contextlib.contextmanager
    def posed(self, plan: Plan) -> Iterator[tuple[EigenProblem, SolverOptions]]:
        """The problem and the options for the plan's matrices, and a block in which to solve it."""
        problem, options = self._problem, self._options
        if not self._judges:
            yield problem, options
            return
        if plan.similarity is not None:
            _log.info("balancing the resolvent, and starting again")
            self._logs, self._searches = plan.similarity
            tol, solver = problem.tol, self._entries.solver
            problem = replace(
                self._entries.in_units(self._logs),
                tol=tol_in_other_units(tol),
                fallback_tol=max(tol, problem.fallback_tol),
                orthonormal=False,
                balanced=True,
            )
            options = replace(options, start=None, left=False, solver=solver)
            self._present, self._best = Entries(problem, solver), None
        try:
            with held_doubts() as self._doubts:
                yield problem, options
        except ConvergenceError as error:
            if self._logs is not None and error.partial is not None:
                basis = gram_schmidt(problem.layout, self._scaled_back(error.partial.basis))
                error.partial = self._measured(error.partial, basis, error.partial.projected)
            raise

    def accepted(self, found: Subspace) -> Subspace:
        """The result for the matrices that were `posed`, in the caller's own; or an error."""
        if not self._judges:
            return found
        doubts = self._doubts
        of_vectors = [doubt for doubt in doubts if doubt.subject != "values" and doubt.worst > 1]
        doubts = [doubt for doubt in doubts if doubt.subject == "values"]
        misfit = math.inf if self._logs is not None else self._misfit(found, of_vectors)
        if (misfit > _MENDED or of_vectors) and self._entries.can_factor:
            mended = self._with_new_vectors(found)
            if (new := self._misfit(mended, [])) < max(misfit, bool(of_vectors)):
                found, misfit, of_vectors = mended, new, []
        if not misfit <= 1:
            raise ConvergenceError(
                f"the vectors have a relative residual of {misfit * self._resolution:.0e} "
                "in the matrices as they were given, as the eigenvectors are too nearly parallel "
                "in the units of the states; rescale the states, or lower r",
                found,
            )
        hopeless = next((doubt for doubt in doubts if doubt.worst > _HOPELESS), None)
        if hopeless and found.residual and self._may_be_spurious(hopeless):
            message = hopeless.describe(hopeless.ratios)
            raise ConvergenceError(message + _NO_UNITS * (not self._entries.can_factor), found)
        express(*doubts, *of_vectors)
        if found.products == self._monitor.products:
            return found
        return replace(found, products=self._monitor.products)

    @property
    def _precision(self) -> float:
        """The relative error of a product with A. To know a pencil's own, E must be factored."""
        operator = self._problem.operator
        return (operator.A if isinstance(operator, Pencil) else operator).precision

    @property
    def _resolution(self) -> float:
        return resolution(max(self._problem.tol, NOISE_MARGIN * self._precision))

    # The eigenvalues

    def other_units(
        self, values: Array, plan: Plan, rescaled: Callable[[], Plan | None]
    ) -> Plan | None:
        """For eigenvalues that may be inaccurate: the plan for better units, if there are any.

        That is the plan for similar matrices, or `rescaled` where Osborne's scaling may be as good.
        """
        if not self._judges:
            return rescaled()
        entries, self._searches = self._present, self._searches + 1
        if self._searches > _SEARCHES:
            return None
        if not entries.can_factor or entries.are_hermitian:
            return rescaled()
        if (candidates := entries.units_for(values)) is None:
            return rescaled()
        present, osborne, best = candidates
        good, self._best = best.error + _WORTHWHILE, best
        in_range = abs(osborne.logs).max() < MAX_LOG_SCALE
        if osborne.error <= good and in_range and self._logs is None:
            return rescaled()
        if best.error == math.inf or (present.error <= good and plan.units is None):
            return None
        logs = best.logs if self._logs is None else self._logs + best.logs
        return Plan(Similarity(logs, self._searches))

    def _may_be_spurious(self, doubt: Doubt) -> bool:
        """Whether inaccurate eigenvalues may be mere points of the pseudospectrum.

        Otherwise they have all the digits that the entries determine: they are tiny beside those,
        defective, or belong to a small matrix that no units make less sensitive.
        """
        if not self._entries.can_factor:
            return not self._entries.are_hermitian
        if (best := self._best) is None or self._searches > _SEARCHES:
            return self._searches > _SEARCHES
        if self._problem.layout.n <= DENSE_LIMIT or best.condition < _FAR_FROM_NORMAL:
            return False
        return not self._present.enclose(doubt.values[doubt.ratios > _HOPELESS], best.logs)

    # The vectors

    def _misfit(self, found: Subspace, doubts: list[Doubt]) -> float:
        """The worst residual in the caller's matrices, over the most that may be returned.

        It is 0 for a result that the solver has measured in those matrices, and has not doubted.
        """
        problem, operator, data = self._problem, self._problem.operator, solver_data(found)
        values, misfits = found.eigenvalues, [0.0]
        scaled = data.scaled is not None and self._monitor.affords(_CHECKS * (len(values) + 1))
        if not (scaled or doubts or data.well_scaled or found.residual > self._resolution):
            return 0.0
        solved = (data.well_scaled[1] if data.well_scaled else as_solved(found).column_errors).min()
        with silenced(AccuracyWarning):
            vectors = found.eigenvectors()
        forms = [(operator, vectors, np.diag(values), yardsticks(values))]
        if problem.orthonormal:
            images = np.maximum(np.hypot.reduce(abs(found.projected)), yardsticks(values))
            forms.append((operator, found.basis, found.projected, images))
        if (left := found.left_basis) is not None and not isinstance(operator, Pencil):
            with contextlib.suppress(ValueError):  # a dense solve needs no adjoint
                adjoint = operator.adjoint()
                T = problem.layout.inner(left, np.asfortranarray(adjoint.apply(left)))
                self._monitor.products += len(T)
                forms.append((adjoint, left, T, abs(values).max()))
        for own, basis, T, sizes in forms:
            self._monitor.products += 3 * len(T)
            errors, norms = residuals_and_norms(own, basis, T)
            # In poor units the norm excuses anything. What counts is the terms that cancel, and
            # for an eigenvalue of zero the errors of the solve.
            terms = term_sizes(own, basis, T)
            if basis is vectors:
                of_pairs = terms * (np.isrealobj(found.basis) & (values.imag != 0))
            elif basis is found.basis:  # a real part has the errors of its whole eigenvector
                terms = np.maximum(terms, of_pairs)
            terms = _STABLE * self._precision * terms + ILL_CONDITIONED * solved
            rounding = np.minimum(_STABLE * self._precision * norms, terms)
            beyond = np.where(errors <= rounding, 0, errors)
            misfits.append((beyond / np.maximum(self._resolution * sizes, rounding + TINY)).max())
        return float(np.nan_to_num(np.max(misfits), nan=ENORMOUS))

    def _with_new_vectors(self, found: Subspace) -> Subspace:
        """The Schur form in the units of the solve still says which eigenvalues are distinct."""
        _log.info("finding the vectors by inverse iteration")
        entries, layout, values = self._entries, self._problem.layout, found.eigenvalues
        basis, T = entries.right_basis(values, self._scaled_back(found.basis))
        solved = as_solved(found)
        well_scaled = solved.A, solved.column_errors
        mended = self._measured(found, basis, T)
        data = solver_data(mended)._replace(well_scaled=well_scaled)
        self._monitor.record(mended.residual, len(T))
        mended = replace(mended, history=tuple(self._monitor.history), _data=data)
        if not self._options.left:
            return mended
        peak = np.ones_like(basis[:, :1]) if found.left_basis is None else found.left_basis[:, -1:]
        left, T = entries.left_basis(values, self._scaled_back(peak, -1))
        forms = as_returned(mended), Invariant(T, left, errors=solved.errors)
        conditions = paired_condition_numbers(layout, *forms, well_scaled)
        return replace(mended, left_basis=gram_schmidt(layout, left), condition_numbers=conditions)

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
        self._monitor.products += 3 * len(T)
        errors, norms = residuals_and_norms(operator, basis, T)
        moduli = abs(found.eigenvalues)
        zero = moduli <= as_solved(found).column_errors.min() / TYPICAL_ERROR
        residual = float((errors / np.maximum(np.where(zero, norms, moduli), TINY)).max())
        errors = errors + TYPICAL_ERROR * ROUNDING * self._precision * term_sizes(
            operator, basis, T
        )
        data = SolverData(layout if layout.size > 1 else None, errors, found.residual)
        return replace(found, basis=basis, projected=T, residual=residual, _data=data)
