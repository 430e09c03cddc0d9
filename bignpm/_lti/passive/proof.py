"""See from the matrices of a large system that it is passive: that it cannot give out energy.

It is, if it has a stored energy that grows by no more than its ports take in. That holds where the
pencil is dissipative, and each output is the quantity on which its own input works.
"""

from dataclasses import replace

import numpy as np

from bignpm._linalg.floating import EPS, TINY
from bignpm._linsolve.solvers import DIRECT_SOLVERS
from bignpm._lti.state_space import StateSpace
from bignpm._operators.rows import from_rows, is_hermitian, own_rows, scaled
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array

_ROUNDING = 100 * EPS  # the relative difference that rounding leaves between B and Cᴴ, or in D
_KEEP_PASSIVITY = "backward_diff", "bilinear"  # they map the outside of the circle to Re s > 0


def why_passive(system: StateSpace) -> str | None:
    """What in its matrices proves a system passive, if anything does."""
    if system.origin is not None and system.method in _KEEP_PASSIVITY:
        reason = why_passive(system.origin.system)
        return reason and f'{reason}, which "{system.method}" keeps'
    if system.dt or not (system.has_entries and is_resistive(system.D)):
        return None
    layout, may_factor = system.layout, system.builtin_solver in DIRECT_SOLVERS
    if (found := system.second_order) is not None and not layout.any(found.C):
        assert system.structure is not None
        collocated = are_collocated(layout, found.B, found.velocity_C)
        if collocated and system.structure.is_semidefinite(may_factor):
            return "M, D and K are semidefinite, and the outputs are the velocities of the forces"
    if has_collocated_ports(system) and dissipative_signs(system) is not None:
        return "E and −(A + Aᴴ) are semidefinite, and C = Bᴴ"
    return None


def dissipative_signs(system: StateSpace) -> Array | None:
    """The signs of the equations with which E and ``−(A + Aᴴ)`` are semidefinite, if any are.

    A discretised system has those of its continuous model.
    """
    if system.origin is not None and system.method in _KEEP_PASSIVITY:
        system = system.origin.system
    if system.dt or not system.has_entries:
        return None
    layout, signs, pencil = system.layout, equation_signs(system), system.pencil
    if not system.is_sparse or layout.any(signs < 0):
        sparse = (from_rows(layout, own_rows(M)) for M in (system.A, system.mass))
        A, E = (scaled(M, signs, np.ones(layout.rows)) for M in sparse)
        pencil = replace(system, A=A, E=E).pencil
    return signs if pencil.is_semidefinite(system.builtin_solver in DIRECT_SOLVERS) else None


def has_collocated_ports(system: StateSpace) -> bool:
    """Whether each output is the quantity on which its own input works, in continuous time."""
    system = system if system.origin is None else system.origin.system
    return are_collocated(system.layout, equation_signs(system)[:, None] * system.B, system.C)


def is_resistive(D: Array) -> bool:
    """Whether a feedthrough is passive by itself."""
    square = D.shape[0] == D.shape[1]
    return square and bool(np.linalg.eigvalsh(D + D.conj().T)[0] >= -_ROUNDING * abs(D).max())


def are_collocated(layout: RowLayout, B: Array, C: Array) -> bool:
    """Whether C is a positive multiple of Bᴴ."""
    if B.shape[1] != len(C):
        return False
    first, second = layout.norm(B), layout.norm(C)
    pairs = zip(B.T, C, strict=True)
    gaps = [abs(b / (first + TINY) - c.conj() / (second + TINY)).max(initial=0) for b, c in pairs]
    return not layout.any(max(gaps) > _ROUNDING)


def equation_signs(system: StateSpace) -> Array:
    """−1 for the equations of branch currents, if nodal analysis was written symmetrically."""
    masses, losses = system.mass.diagonal().real, -system.A.diagonal().real
    turned = (masses < 0) | ((masses == 0) & (losses < 0))
    if system.layout.any(turned) and is_hermitian(from_rows(system.layout, own_rows(system.A))):
        turned |= (masses == 0) & (losses == 0)  # those of voltage sources
    return np.where(turned, -1.0, 1.0)
