"""Choose the units of the states in which a problem is solved.

Three products show whether the norm is far above the spectral radius, and then the operator is
scaled before any work. Otherwise the caller's units come first: scaling would also make a flow or a
Markov chain symmetric, and its eigenvectors would come back with fewer digits. Only a result that
may be inaccurate is sought again in scaled units.
"""

import logging
import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.checkpoint.record import Record
from bignpm._eigen.krylov.cost import DENSE_LIMIT
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.plan import Plan, Scaling
from bignpm._eigen.problem.tolerances import tol_in_other_units
from bignpm._eigen.problem.transformed import TransformedProblem
from bignpm._linalg.floating import is_moderate, power_of_two, ratio
from bignpm._linsolve.condensed import kinematics
from bignpm._linsolve.osborne import osborne_scaling
from bignpm._linsolve.pencil import Pencil, as_matrix
from bignpm._operators.base import Operator, to_array
from bignpm._operators.matrices import MatrixFreeOperator
from bignpm._operators.scaling import (
    BADLY_SCALED,
    MAX_PRODUCTS,
    PROBES,
    ScalingSearch,
    bits_apart,
    scaled_operator,
)
from bignpm._operators.spectrum import estimate_spectrum
from bignpm._util.types import Array, Matrix

_log = logging.getLogger("bignpm")
_WORKSPACE = 4 * PROBES  # columns
_PROBING_STEPS = 8  # of Arnoldi, which tell the wanted frequencies within a factor of a few
_PRESSING = 1e3  # the norm over the spectral radius; below it, rounding stays within the tolerance
_PATIENCE = 6  # cycles, whose products are twice those of a search
_ALIKE = 4  # bits within which two scalings make no difference


def in_planned_units(problem: EigenProblem, record: Record, monitor: Monitor) -> EigenProblem:
    """The problem under the scaling of the record's plan, which is chosen now if it has none."""
    if record.plan.scaling is None:
        record.amend(scaling=Scaling(_first_choice(problem, monitor)))
    if (diagonal := record.plan.units) is None:
        return problem
    tol, fallback_tol = problem.tol, max(problem.fallback_tol, problem.tol)
    if problem.componentwise:
        tol = tol_in_other_units(tol)
    operator = scaled_operator(problem.operator, diagonal)
    return replace(problem, operator=operator, tol=tol, fallback_tol=fallback_tol)


def better_scaling(problem: EigenProblem, plan: Plan, monitor: Monitor) -> Plan | None:
    """The plan for Osborne's units, if they differ clearly from those that have failed."""
    if problem.balanced or (plan.scaling and plan.scaling.final):
        return None
    diagonal = osborne_scaling(problem.layout, _moduli(problem, monitor))
    if diagonal is None or bits_apart(problem.layout, diagonal, plan.units) <= _ALIKE:
        return None
    _log.info("scaling the states, and starting again")
    return plan.with_units(diagonal)


def overdue_scaling(problem: EigenProblem, plan: Plan, cycle: int, monitor: Monitor) -> Plan | None:
    """For a costly operator whose run has proved slow: the plan for the units that were put off."""
    is_due = (
        cycle == _PATIENCE and _is_costly(problem) and not (plan.scaling and plan.scaling.final)
    )
    if not (is_due and monitor.affords(2 * MAX_PRODUCTS + problem.r)):
        return None
    diagonal = _searched(problem, monitor, BADLY_SCALED)
    return None if diagonal is None else plan.with_units(diagonal)


def velocity_units(
    operator: Operator, E: Matrix, shifted: Matrix, r: int, monitor: Monitor
) -> Array | None:
    """For ``shifted⁻¹E``: velocities in units of the r wanted frequencies, if the model has any.

    The entries tell only the highest frequency. Yet in other units than these the operator is so
    far from normal that spurious Ritz values outrank the wanted ones.
    """
    if not (sp.issparse(shifted) and (pairs := kinematics(shifted))):
        return None
    if not monitor.affords(2 * (steps := min(r + 1, _PROBING_STEPS)) + r):
        return None
    monitor.products += steps
    thetas = np.sort(abs(estimate_spectrum(operator, 0, steps)[0]))[::-1]
    # Half of these Ritz values are near eigenvalues. Further ones are taken to be evenly spaced.
    distance = ratio(2 * r / steps, thetas[(len(thetas) - 1) // 2])
    rates = abs(shifted.diagonal()) + distance * (1.0 if E is None else abs(E.diagonal()))
    rate = float(np.median(rates[pairs.positions] / abs(pairs.links)))
    if not is_moderate(rate) or abs(math.log2(rate)) <= 1:
        return None
    _log.info("scaling the velocities")
    diagonal = np.ones((operator.layout.n, 1))
    diagonal[pairs.velocities] = power_of_two(rate)
    return diagonal


def _first_choice(problem: EigenProblem, monitor: Monitor) -> Array | None:
    problem.require_memory(_WORKSPACE)
    if problem.balanced or not monitor.affords(2 * MAX_PRODUCTS + problem.r):
        return None
    if isinstance(problem, TransformedProblem) and isinstance(inverse := problem.operator, Pencil):
        matrices = as_matrix(inverse.A), inverse.mass
        if (units := velocity_units(inverse, *matrices, problem.r, monitor)) is not None:
            search = ScalingSearch(scaled_operator(inverse, units))
            is_enough = not search.norm_exceeds(_PRESSING)
            monitor.products += search.products
            if is_enough:
                return units
    return _searched(problem, monitor, _PRESSING if _is_costly(problem) else BADLY_SCALED)


def _is_costly(problem: EigenProblem) -> bool:
    """Whether a search has only products to go by, and could take more of them than the solve."""
    return isinstance(problem.operator, MatrixFreeOperator) and problem.layout.n > DENSE_LIMIT


def _searched(problem: EigenProblem, monitor: Monitor, excess: float) -> Array | None:
    """Better units, if the norm is more than `excess` times the spectral radius."""
    search, diagonal = ScalingSearch(problem.operator), None
    if search.norm_exceeds(excess):
        diagonal = search.refined(osborne_scaling(problem.layout, _moduli(problem, monitor)))
        diagonal = diagonal if search.lowers_norm(diagonal) else None
    monitor.products += search.products
    if diagonal is not None:
        _log.info("scaling the states")
    return diagonal


def _moduli(problem: EigenProblem, monitor: Monitor) -> sp.csr_array | None:
    """The moduli of the caller's entries. A small operator is made dense to find them."""
    moduli, operator = problem.original.moduli(), problem.unscaled
    if moduli is None and operator.layout.n <= DENSE_LIMIT:
        monitor.products += operator.layout.n
        return sp.csr_array(abs(to_array(operator)))
    return moduli
