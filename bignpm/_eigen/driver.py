"""From a checked request to a `Subspace`: choose the transformation and the units, and solve.

An attempt may show that it needs another σ (`ShiftTooClose`), other units (`Rescaled`), or no
automatic shift after all (`_NotDominant`, `_ShiftStalled`). The call then starts again.
"""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from bignpm._eigen.krylov.cost import CostModel
from bignpm._eigen.left import left_basis
from bignpm._eigen.monitor import Monitor, Stop, Unfinished
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.problem.transformed import TransformedProblem
from bignpm._eigen.result import Subspace, completed
from bignpm._eigen.scaling import Rescaled, reconsider_scaling, scaled_problem
from bignpm._eigen.shift import shift_at_one_pays, with_shift
from bignpm._eigen.solve import project_start, solve
from bignpm._eigen.unscale import refine, to_subspace
from bignpm._eigen.verify.conditioning import inaccuracy_message
from bignpm._eigen.verify.doubts import Doubt, about, express
from bignpm._eigen.verify.gap import tie_in_result
from bignpm._kernels.blas import one_blas_thread
from bignpm._util.errors import LinearSolveError, NoGapWarning, warn
from bignpm._util.types import Array

_LEAST_WORKSPACE = 8  # columns beside the result


class _NotDominant(Exception):
    """The eigenvalues nearest an automatic shift, with this basis, may not be the largest."""

    def __init__(self, basis: Array) -> None:
        self.basis = basis


class _ShiftStalled(Exception):
    """The run on an automatic shift will not converge, wherever σ is moved."""


def solve_request(
    problem: EigenProblem, options: SolverOptions, monitor: Monitor, rng: np.random.Generator
) -> Subspace:
    """The result of one problem, with or without the options' shift."""
    problem.solver = options.solver if options.method == "auto" else None
    problem.product_cost = options.product_cost
    with blas_for(problem):
        with contextlib.suppress(Rescaled):  # the second units are final
            return _transform_and_solve(problem, options, monitor, rng)
        return _transform_and_solve(problem, options, monitor, rng)


def blas_for(problem: EigenProblem) -> contextlib.AbstractContextManager:
    """One thread of BLAS for a sparse iteration, as idle ones would spin on the kernels' cores."""
    dense = problem.operator.uses_blas or CostModel(problem).prefers_dense
    return contextlib.nullcontext() if dense else one_blas_thread()


def require_feasible(problem: EigenProblem, options: SolverOptions) -> None:
    """Refuse a lack of memory or of an adjoint before any work."""
    problem.require_memory(problem.r + _LEAST_WORKSPACE)
    if options.left and not CostModel(problem).prefers_dense:
        problem.adjoint  # noqa: B018


def _transform_and_solve(
    problem: EigenProblem, options: SolverOptions, monitor: Monitor, rng: np.random.Generator
) -> Subspace:
    attempt = functools.partial(_scale_and_solve, options=options, monitor=monitor, rng=rng)
    store = monitor.store
    if options.shift is not None:
        try:
            return with_shift(options.shift, problem, options.solver, store, attempt)
        except LinearSolveError:
            reconsider_scaling(problem, monitor, np.array([options.shift], complex))
            raise
    if options.method == "auto" and store.shift is not None and shift_at_one_pays(problem):
        try:
            return with_shift(1.0, problem, options.solver, store, attempt, automatic=True)
        except _NotDominant as nearest:  # its vectors are locked, and others sought beside them
            options = replace(options, start=nearest.basis)
        except (LinearSolveError, _ShiftStalled):
            store.move_shift(None)
    return _scale_and_solve(problem, options, monitor, rng)


def _scale_and_solve(
    problem: EigenProblem, options: SolverOptions, monitor: Monitor, rng: np.random.Generator
) -> Subspace:
    iterative = not CostModel(problem).prefers_dense
    require_feasible(problem, options)
    problem, ritz = scaled_problem(problem, monitor), None
    automatic = isinstance(problem, TransformedProblem) and problem.automatic
    units = 1.0 if problem.scaling is None else problem.scaling
    try:
        guess = None
        if options.start is not None and iterative:
            guess = project_start(problem, np.asarray(options.start) / units, monitor, rng)
        ritz = solve(problem, monitor, rng, guess, options.method)
        if automatic and not ritz.dominant:
            raise _NotDominant(ritz.basis * units)
        values, places = problem.asked(ritz)
        if ritz.error_ratios is not None and ritz.error_ratios[places].max() > 1:
            problem.prepare_warning()
            reconsider_scaling(problem, monitor, values)
        left = left_basis(problem, ritz, monitor, rng, options.method) if options.left else None
    except Unfinished as end:
        if end.stop.reason == "stalled":
            if automatic:
                raise _ShiftStalled from None
            reconsider_scaling(problem, monitor, problem.asked(ritz or end.partial)[0])
        partial = _completed(to_subspace(problem, ritz or end.partial, monitor)[0], None, monitor)
        lacking = "result" if ritz is None else "left basis"
        raise end.stop.as_error(monitor.products, partial, lacking) from None
    return _result(problem, ritz, left, monitor)


def _result(
    problem: EigenProblem, ritz: PartialSchur, left: Array | None, monitor: Monitor
) -> Subspace:
    """The caller's subspace, with a warning for whatever it leaves open."""
    tie = tie_in_result(problem, ritz)
    if problem.scaling is not None and problem.componentwise and not tie:
        ritz, left = refine(problem, ritz, left, monitor)
    found, doubts = to_subspace(problem, ritz, monitor)
    if CostModel(problem).prefers_dense:  # the callback has not been called yet
        with contextlib.suppress(Stop):  # there is nothing left to stop
            monitor.report(found.residual, ritz.k)
    else:
        monitor.record(found.residual, ritz.k)
    ratios = np.zeros(ritz.k) if ritz.error_ratios is None else ritz.error_ratios
    describe = functools.partial(
        inaccuracy_message, residual=found.residual, resolution=problem.resolution
    )
    values = problem.transform.inverse(ritz.values[: ritz.k])
    of_values = about(found.eigenvalues, [Doubt("values", values, ratios, describe)])
    express(*of_values, *(doubts if problem.componentwise else []))
    if tie:
        warn(tie, NoGapWarning)
    found = _completed(found, left, monitor)
    return replace(found, gap=1.0) if tie else found


def _completed(found: Subspace, left: Array | None, monitor: Monitor) -> Subspace:
    return completed(found, monitor.products, tuple(monitor.history), left)
