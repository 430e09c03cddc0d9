"""Choose the units of the states in which a problem is solved.

Three products show whether the norm is far above the spectral radius, and then the operator is
scaled before any work. Otherwise the caller's units come first: scaling would also make a flow or a
Markov chain symmetric, and its eigenvectors would come back with fewer digits. Only a result that
may be inaccurate is sought again in scaled units.
"""

import logging
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.checkpoint.store import Scaling
from bignpm._eigen.krylov.cost import DENSE_LIMIT
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.problem.tolerances import FINEST_TOL
from bignpm._linalg.eigenvectors import schur_eigenvectors
from bignpm._linsolve.osborne import osborne_scaling
from bignpm._operators.base import to_array
from bignpm._operators.scaling import (
    MAX_PRODUCTS,
    PROBES,
    ScalingSearch,
    bits_apart,
    scaled_operator,
)
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_SPARE_DIGITS = 100  # by which the tolerance is tightened, as the way back costs some
_FINEST_SCALED_TOL = 10 * FINEST_TOL  # but not into the rounding level
_WORKSPACE = 4 * PROBES  # columns
_SKEWED = 1e-3  # the least singular value of unit Ritz vectors that are far from orthogonal
_ALIKE = 4  # bits within which two scalings make no difference


class Rescaled(Exception):
    """The store holds another scaling, with which the call is to start again."""


def scaled_problem(problem: EigenProblem, monitor: Monitor) -> EigenProblem:
    """The problem under the store's scaling, which is chosen now if there is none."""
    if monitor.store.scaling is None:
        monitor.store.scaling = Scaling(_first_choice(problem, monitor))
    if (diagonal := monitor.store.scaling.diagonal) is None:
        return problem
    tol, fallback_tol = problem.tol, max(problem.fallback_tol, problem.tol)
    if problem.componentwise:
        tol = max(tol / _SPARE_DIGITS, min(tol, _FINEST_SCALED_TOL))
    operator = scaled_operator(problem.operator, diagonal)
    return replace(problem, operator=operator, tol=tol, fallback_tol=fallback_tol)


def reconsider_scaling(problem: EigenProblem, monitor: Monitor, values: Array) -> None:
    """Start again if these eigenvalues need clearly other units than those that have failed."""
    failed = monitor.store.scaling or Scaling(None)
    if not problem.review_units(values, failed.diagonal is not None):
        return
    if failed.final or problem.balanced:
        return
    diagonal = osborne_scaling(problem.layout, _moduli(problem, monitor))
    if diagonal is not None and bits_apart(problem.layout, diagonal, failed.diagonal) > _ALIKE:
        _log.info("scaling the states, and starting again")
        monitor.store.rescale(Scaling(diagonal, final=True))
        raise Rescaled


def reconsider_if_skewed(problem: EigenProblem, monitor: Monitor, ritz: PartialSchur) -> None:
    """The same in mid-run. Ritz values in a pseudospectrum would take long to stall."""
    if np.linalg.svdvals(schur_eigenvectors(ritz.T, ritz.residual_norms))[-1] < _SKEWED:
        reconsider_scaling(problem, monitor, problem.asked(ritz)[0])


def _first_choice(problem: EigenProblem, monitor: Monitor) -> Array | None:
    problem.require_memory(_WORKSPACE)
    if problem.balanced or not monitor.affords(2 * MAX_PRODUCTS + problem.r):
        return None
    search, diagonal = ScalingSearch(problem.operator), None
    if search.needed:
        diagonal = search.refined(osborne_scaling(problem.layout, _moduli(problem, monitor)))
        diagonal = diagonal if search.lowers_norm(diagonal) else None
    monitor.products += search.products
    if diagonal is not None:
        _log.info("scaling the states")
    return diagonal


def _moduli(problem: EigenProblem, monitor: Monitor) -> sp.csr_array | None:
    """Those of the caller's matrices or, if they are small, of what an operator does."""
    moduli, operator = problem.original.moduli(), problem.unscaled
    if moduli is None and operator.layout.n <= DENSE_LIMIT:
        monitor.products += operator.layout.n
        return sp.csr_array(abs(to_array(operator)))
    return moduli
