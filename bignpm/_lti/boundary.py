"""The rows that a mesh code leaves in its matrices for Dirichlet conditions.

Such an equation holds one state alone, and no input. The state stays zero whatever its pole is, so
the pole can be moved out of the way with no change in the transfer function.
"""

import logging
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bignpm._lti.state_space import StateSpace
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_DELIBERATE = 8  # so many constant states may stand for disturbances, and are kept


def with_fast_boundary(system: StateSpace) -> StateSpace:
    """The same response, with the poles of boundary rows among the fastest."""
    source = system if system.origin is None else system.origin.system
    if not (rows := _boundary_rows(source)).any():
        return system
    _log.info("%d equations are boundary conditions; their poles are left out", rows.sum())
    if not source.dt and (source.A.diagonal() * source.E.diagonal())[rows].real.max() > 0:
        warn(
            f"{rows.sum()} equations look like boundary conditions, as each holds one state and no "
            "input; their unstable pole at s = 1 is left out",
            ModelWarning,
        )
    origin = system.origin and system.origin._replace(system=_moved(source, rows))
    return replace(_moved(system, rows), origin=origin)


def _boundary_rows(system: StateSpace) -> Array:
    """They have z = 1 for their pole, or in continuous time a mass and s = 0 or ±1."""
    if not system.is_sparse or (system.E is None and not system.dt):
        return np.zeros(0, bool)
    A, E = system.A, system.mass
    a, e = A.diagonal(), E.diagonal()
    rows = (e != 0) & ((a == e) if system.dt else (abs(a) == abs(e)) | (a == 0))
    rows &= ~system.B.any(axis=1)
    if not rows.any():
        return rows
    links = abs(A - sp.diags_array(a)) + abs(E - sp.diags_array(e))
    rows &= links.sum(axis=1) == 0
    if rows.sum() > _DELIBERATE:
        return rows
    return rows & (links.sum(axis=0) == 0) & ~system.C.any(axis=0) & (system.E is not None)


def _moved(system: StateSpace, rows: Array) -> StateSpace:
    pole = 0.0 if system.dt else -system.rates[1]
    others = sp.diags_array(1.0 * ~rows) @ system.A
    moved = sp.diags_array(pole * rows * system.mass.diagonal())
    return replace(system, A=sp.csr_array(others + moved))
