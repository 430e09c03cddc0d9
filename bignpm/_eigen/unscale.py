"""Bring a result back to the caller's eigenvalues and units, and measure it as the caller would."""

import contextlib
import functools
import logging
import math
import zlib
from dataclasses import replace

import numpy as np

from bignpm._eigen.krylov import filters
from bignpm._eigen.krylov.cost import CostModel
from bignpm._eigen.monitor import Monitor, Stop
from bignpm._eigen.power import natural_step
from bignpm._eigen.problem.criterion import CRITERIA
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.problem.residual import residuals, term_sizes
from bignpm._eigen.problem.tolerances import ROUNDING, TYPICAL_ERROR, is_zero
from bignpm._eigen.result import SolverData, Subspace, completed
from bignpm._eigen.verify.conditioning import inaccuracy_message, lost_to_rounding
from bignpm._eigen.verify.doubts import Doubt, about, express
from bignpm._eigen.verify.gap import tie_in_result
from bignpm._kernels import tall
from bignpm._linalg.floating import TINY
from bignpm._linalg.invariant import Invariant
from bignpm._linalg.norms import norms
from bignpm._linalg.orthogonalise import gram_schmidt
from bignpm._linalg.schur import schur_eigenvalues, sorted_schur, with_eigenvalues
from bignpm._operators.scaling import product_terms
from bignpm._util.errors import NoGapWarning, warn
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_ROUNDS = 3  # rounds of refinement; one is enough unless the gap was misjudged
# One wanted eigenvector may outgrow another by this factor between normalisations.
_MAX_GROWTH = 100
# The least spread of the wanted moduli that is assumed, to bound a step's degree.
_LEAST_RATIO = 1.02
_FASTEST = 0.01  # the best factor a step that is believed, as the gap is an estimate
_MARGIN = 100  # a round aims this factor below the allowed error
_TEST_PRODUCTS = 2  # products for each column that measure a residual and its rounding level
_RESERVE = 6  # products for each column that undoing the scaling may still take


def finished_subspace(
    problem: EigenProblem, ritz: PartialSchur, left: Array | None, monitor: Monitor
) -> Subspace:
    """The caller's subspace, with a warning for whatever it leaves open."""
    tie = tie_in_result(problem, ritz)
    if problem.scaling is not None and problem.componentwise and not tie:
        ritz, left = _refine(problem, ritz, left, monitor)
    found, doubts = _to_subspace(problem, ritz, monitor)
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


def partial_subspace(problem: EigenProblem, ritz: PartialSchur, monitor: Monitor) -> Subspace:
    """The caller's subspace for the error of an unfinished solve."""
    return _completed(_to_subspace(problem, ritz, monitor)[0], None, monitor)


def _completed(found: Subspace, left: Array | None, monitor: Monitor) -> Subspace:
    return completed(found, monitor.products, tuple(monitor.history), left)


def _to_subspace(
    problem: EigenProblem, ritz: PartialSchur, monitor: Monitor
) -> tuple[Subspace, list[Doubt]]:
    """The caller's subspace, and what rounding may have cost it on the way."""
    layout, scaling, precision = problem.layout, problem.scaling, problem.operator.precision
    (basis, T), which = problem.original_schur(ritz), problem.which
    layout.require_same(**{"the rounding of the result": zlib.crc32(T.tobytes())})
    values, (errors, rounding) = schur_eigenvalues(T), problem.original_residuals(ritz, basis, T)
    zero = is_zero(abs(values), errors, rounding)
    doubts, gap = _eigenvalues_lost(problem, basis, T, zero), problem.original_gap(ritz)

    solved_errors = errors + TYPICAL_ERROR * rounding
    data = SolverData(layout if layout.size > 1 else None, solved_errors, ritz.residual)
    if scaling is not None:
        solved, block = Invariant(T, basis, None, scaling, solved_errors), basis * scaling
        returned = unscaled_form(problem, block, values, rounding, monitor)
        basis, T, errors = returned.right, returned.A, returned.column_errors
        if not problem.orthonormal:  # eigenvectors come from the scaled form
            monitor.products += len(T)
            returned = _with_errors(problem, block, solved.A)
        doubts.append(_vectors_lost(problem, returned, values, rounding, monitor))
        data = data._replace(residual_norms=errors + TYPICAL_ERROR * rounding, scaled=solved)
    elif problem.pencil_residual is not None:
        errors = residuals(problem.original, basis, T)
    sizes = np.where(zero, rounding / ROUNDING / precision, abs(values))
    with np.errstate(over="ignore"):
        residual = float((errors / np.maximum(sizes, TINY)).max())
    return Subspace(basis, T, residual, gap, 0, (), which=which, _data=data), doubts


def unscaled_form(
    problem: EigenProblem, block: Array, values: Array, rounding: Array, monitor: Monitor
) -> Invariant:
    """An orthonormal basis of a block in the caller's units, with the eigenvalues as found."""

    def fitted(basis: Array) -> tuple[Invariant, Array]:
        monitor.products += _TEST_PRODUCTS * basis.shape[1]
        projected = problem.layout.inner(basis, problem.unscaled.apply(basis))
        T, Z = with_eigenvalues(projected, problem.transform(values))
        basis, projected = tall.combine(basis, Z), Z.conj().T @ projected @ Z
        T, Z = with_eigenvalues(problem.transform.inverse_of_matrix(T), values)
        basis, projected = tall.combine(basis, Z), Z.conj().T @ projected @ Z
        return _with_errors(problem, basis, T), projected

    form, projected = fitted(gram_schmidt(problem.layout, block))
    if not (form.column_errors > problem.fallback_tol * abs(values)).any():
        return form
    # Where the units part two eigenvectors, a trace of one can outweigh the other.
    key = CRITERIA[problem.which].key
    Z = sorted_schur(projected, key=lambda theta: key(problem.transform.inverse(theta)))[1]
    other, sizes = fitted(tall.combine(form.right, Z))[0], abs(values) + rounding
    return min(form, other, key=lambda each: (each.column_errors / sizes).max())


def _with_errors(problem: EigenProblem, basis: Array, T: Array) -> Invariant:
    return Invariant(T, basis, errors=residuals(problem.original, basis, T))


def _eigenvalues_lost(problem: EigenProblem, basis: Array, T: Array, zero: Array) -> list[Doubt]:
    if problem.pencil_residual is None:  # the solver has judged them
        return []
    scale, values = problem.eigenvalue_scale(T), schur_eigenvalues(T)
    errors = problem.pencil_residual.eigenvalue_errors(basis, T, scale, problem.operator.precision)
    return [lost_to_rounding(values, errors, zero, problem.resolution)]


def _vectors_lost(
    problem: EigenProblem, form: Invariant, values: Array, rounding: Array, monitor: Monitor
) -> Doubt:
    block, T, errors = form.right, form.A, form.column_errors
    lengths = norms(problem.layout, block)
    images = np.hypot.reduce(lengths[:, None] * abs(T), axis=0) / lengths
    if (lost := errors > np.maximum(problem.resolution * images, rounding)).any():
        monitor.products += len(T)
        lost &= errors > ROUNDING * problem.operator.precision * term_sizes(
            problem.original, block, T
        )
    resolution = problem.resolution

    def describe(ratios: Array) -> str:
        return (
            "the eigenvalues were found in scaled units and are accurate, but the states' own "
            "units differ so widely that the vectors have lost digits on the way back, with a "
            f"relative residual of {ratios.max() * resolution:.0e}; rescale the states"
        )

    with np.errstate(over="ignore"):
        ratios = np.where(lost, errors, 0) / (resolution * images + TINY)
    return Doubt("vectors", values, ratios, describe)


def _refine(
    problem: EigenProblem, ritz: PartialSchur, left: Array | None, monitor: Monitor
) -> tuple[PartialSchur, Array | None]:
    """Both bases after the paper's steps, if those make them invariant in the caller's units too.

    An error that is small in scaled units may lie in states that the caller's units magnify.
    A power step rounds each row by its own size, and so shrinks that error without a floor.
    """
    if ritz.k == problem.layout.n or ritz.moduli.min() <= ritz.rounding:
        return ritz, left
    if left is not None and problem.unscaled.cost < math.inf:
        left = _power_steps(problem.for_adjoint(ritz), left, ritz, monitor)
    if (basis := _power_steps(problem, ritz.basis, ritz, monitor)) is not ritz.basis:
        monitor.products += ritz.k
        better = problem.rayleigh_ritz(basis)
        if better.k == ritz.k and better.residual <= problem.fallback_tol:
            ritz = replace(
                better, gap=ritz.gap, error_ratios=ritz.error_ratios, dominant=ritz.dominant
            )
    return ritz, left


def _power_steps(
    problem: EigenProblem, basis: Array, ritz: PartialSchur, monitor: Monitor
) -> Array:
    moduli, k, rate = ritz.moduli, ritz.k, -math.log(max(ritz.gap, _FASTEST))
    degree = max(1, int(math.log(_MAX_GROWTH, max(moduli.max() / moduli.min(), _LEAST_RATIO))))
    budget = CostModel(problem).refinement_budget(monitor.products)
    for _ in range(_ROUNDS):
        if not (rate and monitor.affords((_TEST_PRODUCTS + _RESERVE) * k)):
            break
        monitor.products += _TEST_PRODUCTS * k
        if (excess := _excess(problem, basis)) <= 1:
            break
        steps = math.ceil(math.log(_MARGIN * excess) / rate)
        if (budget := budget - steps * k) < 0 or not monitor.affords((steps + _RESERVE) * k):
            break
        _log.info("refining the basis by %d power steps", steps)
        monitor.products += steps * k
        for done in range(0, steps, degree):
            power = filters.power(min(degree, steps - done), moduli.max())
            basis = natural_step(problem.layout, problem.operator.polynomial(power.steps, basis))
    return basis


def _excess(problem: EigenProblem, basis: Array) -> float:
    """The residual of a span in the caller's units, over what is allowed or cannot be helped."""
    layout, A, block = problem.layout, problem.unscaled, basis * problem.scaling
    if problem.orthonormal:
        block = gram_schmidt(layout, block)
    product = A.apply(block)
    pair = (block, product) if problem.orthonormal else (basis, product / problem.scaling)
    errors = norms(layout, product - tall.combine(block, layout.inner(*pair)))
    terms = norms(layout, product_terms(A, block))
    allowed = problem.fallback_tol * norms(layout, product) + ROUNDING * A.precision * terms
    return float((errors / allowed).max())
