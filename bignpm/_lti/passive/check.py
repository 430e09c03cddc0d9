"""Test whether a small model is passive (positive real), and find where it is not.

Its matrices may prove it. Otherwise the poles on the stability boundary are checked and split off,
and the rest is searched over all frequencies. A discrete model goes through a Cayley map first.
"""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

from bignpm._lti import handover
from bignpm._lti.dense import DenseModel
from bignpm._lti.passive.boundary import DRIFT, ROUNDING, cayley, hermitian_part, stable_part
from bignpm._lti.passive.level_set import LeastEigenvalue
from bignpm._lti.passive.verdict import Passivity
from bignpm._lti.state_space import StateSpace
from bignpm._util.types import Array

_QUICK_ORDER = 100  # up to this order the search costs too little to skip for a proof


_PROVED = "the matrix [-A -B; C D] has a positive semidefinite Hermitian part"


def system_passivity(system: StateSpace) -> Passivity:
    """`passivity_of` for a system as the caller gave it."""
    if system.inputs != system.outputs:
        return _not_square(system.D)
    handover.require_small(system, purpose := "the test of passivity")
    if system.E is not None and not system.dt and system.has_entries:
        A, E = (M.toarray() if scipy.sparse.issparse(M) else M for M in (system.A, system.E))
        # The energy xᴴEx/2 is then a storage function, even if E is singular.
        if _is_energy(E) and _dissipates(DenseModel(A, system.B, system.C), system.D):
            return Passivity(True, f"E is positive semidefinite, and {_PROVED}", 0.0)
    A, B, C, D = handover.transfer_matrices(system, purpose)
    return passivity_of(DenseModel(A, B, C), D, system.dt)


def passivity_of(model: DenseModel, D: Array, dt: float) -> Passivity:
    """Whether ``C (sI − A)⁻¹B + D`` is positive real. With ``dt = 0`` time is continuous."""
    if D.shape[0] != D.shape[1]:
        return _not_square(D)
    if not dt and _dissipates(model, D):
        if np.linalg.eigvalsh(hermitian_part(D))[0] <= ROUNDING * np.linalg.norm(D):
            return Passivity(True, _PROVED, 0.0, math.inf)
        if model.order > _QUICK_ORDER:
            return Passivity(True, _PROVED, 0.0)
    stable = stable_part(model, D, dt)
    if isinstance(stable, Passivity):
        return stable
    curve = LeastEigenvalue(cayley(stable) if dt else stable)
    curve.sample_between_crossings(None)
    least, frequency = curve.minimum()
    bands = curve.bands()
    if dt:
        frequency, bands = 2 * math.atan(frequency) / dt, 2 * np.arctan(bands) / dt
    if least >= 0:
        return Passivity(
            True, "G + Gᴴ is positive semidefinite at all frequencies", least, frequency
        )
    reason = f"(G + Gᴴ)/2 has the eigenvalue {least:.3g} at the frequency {frequency:.6g}"
    return Passivity(False, reason, least, frequency, bands)


def _not_square(D: Array) -> Passivity:
    return Passivity(False, f"the transfer function is {len(D)} × {D.shape[1]}, and not square")


def _is_energy(E: Array) -> bool:
    return bool((abs(E - E.conj().T) <= ROUNDING * abs(E)).all()) and _is_semidefinite(E)


def _dissipates(model: DenseModel, D: Array) -> bool:
    return _is_semidefinite(np.block([[-model.A, -model.B], [model.C, D]]))


def _is_semidefinite(matrix: Array) -> bool:
    """Whether the Hermitian part is, to the rounding of each entry: large ones hide nothing."""
    part = hermitian_part(matrix)
    part[abs(part) <= DRIFT * abs(matrix)] = 0
    positive = part.diagonal().real > 0
    if part[~positive].any():
        return False
    scale = part.diagonal().real[positive] ** -0.5
    scaled = scale[:, None] * part[np.ix_(positive, positive)] * scale
    try:
        np.linalg.cholesky(scaled + ROUNDING * np.eye(len(scale)))
    except np.linalg.LinAlgError:
        return False
    return True
