"""The final half of the stopping test: verify a Rayleigh–Ritz result with A itself."""

import enum
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bignpm._eigen.krylov.decomposition import KrylovDecomposition, ProjectedSchur
from bignpm._eigen.krylov.relaxation import has_drifted
from bignpm._eigen.krylov.state import ConvergenceStatus, KrylovSchurState, Thresholds
from bignpm._eigen.problem.criterion import Region
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.problem.tolerances import TIE, cluster_radii
from bignpm._eigen.verify.completeness import (
    dominance_bound,
    match_expected,
    may_have_more_copies,
    miss_bound,
)
from bignpm._eigen.verify.conditioning import error_ratios
from bignpm._eigen.verify.convergence import filtered_rounding
from bignpm._linalg.floating import ratio
from bignpm._util.types import Array

_AIM = 0.3  # of the tolerance, when the inner one is tightened: so that one try is enough
_SEPARATING = 1e-3  # the factor on the inner tolerance where the residual gives no hint
_DOUBTFUL = 0.1  # of the allowed error of an eigenvalue: from here a smaller residual is sought
_SOUND = 0.01  # of the allowed error: what that smaller residual aims at
_FINEST_INNER_TOL = 1e-17  # below any rounding level
_SURE_MATCH = 0.01  # of the allowed error, within which an eigenvalue is the expected one


class Remedy(enum.Enum):
    """What the main loop is to do."""

    NONE = "the result stands"
    ITERATE = "go on, to the new thresholds"
    LOCK_AND_RESTART = "look for further eigenvalues from a new random block"
    REDUCE_DEGREE = "the filter spreads the eigenvalues too far"
    SOLVE_EXACTLY = "rough solves bar the residual that is needed"
    RELAX_TOL = "rounding bars the tolerance, but the caller's is met"
    RETRY = "rounding bars the tolerance"


class Diagnosis(NamedTuple):
    remedy: Remedy
    ritz: PartialSchur  # with what the checks have learnt of it
    thresholds: Thresholds


def verify(
    problem: EigenProblem,
    state: KrylovSchurState,
    schur: ProjectedSchur,
    ritz: PartialSchur,
    status: ConvergenceStatus,
) -> Diagnosis:
    """Judge `ritz`, the Schur form of A on the candidates, which lead `schur`."""
    krylov, thresholds = state.krylov, state.thresholds
    filter, values, k, n_candidates = krylov.filter, ritz.values, ritz.k, status.n_candidates
    radii, moduli = cluster_radii(values, problem.tol, ritz.rounding), abs(schur.values)
    attained = _attained_tol(problem, krylov, schur, n_candidates, thresholds.inner_tol)
    drifted = has_drifted(problem, state, schur, ritz)

    # 1. Could the filter have rounded a wanted eigenvalue away?
    radius = _past_ties(problem, ritz, problem.min_modulus_above(values[k - 1]))
    threshold = float(filter.min_modulus_beyond(radius))
    if not filter.is_identity and not threshold * problem.max_spread > moduli[0]:
        return Diagnosis(Remedy.REDUCE_DEGREE, ritz, thresholds)

    # 2. Is the subspace invariant? Eigenvalues that p maps alike can mix into one that is not.
    mixed = ritz.residual_norms.max() > radii[0]
    if mixed or ritz.residual > problem.tol:
        if drifted:
            return Diagnosis(Remedy.SOLVE_EXACTLY, ritz, thresholds)
        if attained is not None:
            factor = _SEPARATING if mixed else _AIM * problem.tol / ritz.residual
            return Diagnosis(Remedy.ITERATE, ritz, _tightened(thresholds, attained * factor))
        relaxes = not mixed and problem.can_relax(ritz)
        return Diagnosis(Remedy.RELAX_TOL if relaxes else Remedy.RETRY, ritz, thresholds)

    # 3. Was a larger eigenvalue missed? Not if these are the ones that were expected.
    if _is_expected(problem, values[:k]):
        return Diagnosis(Remedy.NONE, ritz, thresholds)
    thresholds = thresholds._replace(
        threshold_ratio=thresholds.threshold_ratio * (threshold / status.threshold)
    )
    if not krylov.sees_multiplicity:
        return Diagnosis(Remedy.LOCK_AND_RESTART, ritz, thresholds)
    is_known = threshold >= status.threshold  # from the convergence test, on a smaller circle
    if not is_known and miss_bound(krylov, schur, n_candidates, Region(0, threshold, False)) > 1:
        return Diagnosis(Remedy.ITERATE, ritz, thresholds)

    # 4. Are the eigenvalues as good as the residual suggests, or would a smaller one help?
    errors = estimated_errors(problem, krylov, schur, ritz)
    if errors.max() > _DOUBTFUL and drifted:
        return Diagnosis(Remedy.SOLVE_EXACTLY, ritz, thresholds)
    if errors.max() > _DOUBTFUL and attained is not None:
        inner_tol = attained * (_SOUND / errors.max())
        return Diagnosis(Remedy.ITERATE, ritz, _tightened(thresholds, inner_tol))

    # 5. Was a copy missed? In a tie at the cut, more copies would only make a better message.
    repeated = may_have_more_copies(krylov, schur, values, radii[:k])
    tied = ritz.moduli - ritz.moduli[-1] <= radii[:k]
    no_room = n_candidates + krylov.block_size > krylov.max_candidates(problem.r)
    if (repeated & ~(tied & no_room)).any():
        return Diagnosis(Remedy.LOCK_AND_RESTART, ritz, thresholds)

    following = [*abs(values[k:]), *map(filter.radius, moduli[n_candidates : n_candidates + 1])]
    if filter.family == "cayley" and len(values) > k:
        following = [*abs(values[k:])]
    result = replace(
        ritz,
        gap=min(1.0, ratio(max(following, default=0.0), ritz.moduli.min())),
        error_ratios=errors,
        ends_at_gap=not (repeated.any() or no_room),
        dominant=dominance_bound(problem, krylov, schur, n_candidates) <= 1,
    )
    return Diagnosis(Remedy.NONE, result, thresholds)


def _past_ties(problem: EigenProblem, ritz: PartialSchur, values: Array | float) -> Array:
    """Points just outside these, where a tie ends."""
    last = ritz.values[ritz.k - 1]
    tie = TIE * problem.tol * ratio(float(problem.magnitudes(last)), abs(last))
    return np.asarray(values) * (1 + tie) + ritz.rounding


def _is_expected(problem: EigenProblem, values: Array) -> bool:
    if problem.expected is None or len(values) != len(problem.expected):
        return False
    return match_expected(problem, values, _SURE_MATCH) is not None


def estimated_errors(
    problem: EigenProblem, krylov: KrylovDecomposition, schur: ProjectedSchur, ritz: PartialSchur
) -> Array:
    """The `error_ratios` of a result, with the start block for its Gaussian vectors."""
    if schur.is_diagonal and krylov.filter.is_identity and not krylov.restarts:  # A is Hermitian
        return ritz.residual_norms[: ritz.k] / problem.allowed_errors(ritz)
    n_candidates = len(ritz.T)
    points = krylov.filter(_past_ties(problem, ritz, ritz.values[: ritz.k]))
    coordinates = krylov.start_block_modulo(points, schur, n_candidates)[:, :n_candidates]
    gaussian = ritz.Z.conj().T @ coordinates
    return error_ratios(ritz.T, problem.allowed_errors(ritz), ritz.residual_norms, gaussian)


def _attained_tol(
    problem: EigenProblem,
    krylov: KrylovDecomposition,
    schur: ProjectedSchur,
    n_candidates: int,
    inner_tol: float,
) -> float | None:
    """The inner tolerance that has in fact been met. None if all residuals are rounding errors."""
    norms, moduli = schur.residual_norms[:n_candidates], abs(schur.values[:n_candidates])
    if not (improvable := norms > filtered_rounding(problem, krylov, schur)).any():
        return None
    with np.errstate(divide="ignore"):
        return min(inner_tol, float((norms[improvable] / moduli[improvable]).max()))


def _tightened(thresholds: Thresholds, inner_tol: float) -> Thresholds:
    return thresholds._replace(inner_tol=max(inner_tol, _FINEST_INNER_TOL))
