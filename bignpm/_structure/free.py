"""Split a free structure into its rigid body and an elastic part that has no pole at zero.

The elastic part is the same structure under the constraints ``RᵀM x = 0``, for the rigid-body modes
R. Their multipliers take up the forces that accelerate the body, which is known as inertia relief.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions
from bignpm._kernels.tall import combine
from bignpm._model.structure import Structure
from bignpm._operators.rows import (
    conjugate_transpose,
    diagonal_matrix,
    from_rows,
    own_rows,
    product,
)
from bignpm._structure.modes import Growth, counted, find_modes, frequency_above, lowest_modes
from bignpm._structure.motion import Motion
from bignpm._structure.rigid import at_zero
from bignpm._structure.space import Space
from bignpm._structure.surrogate import lowest_judged
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array, Matrix

_SOFT = 1e-13  # of its diagonal: a stiffness that is definite without so much has no rigid motion
_DIGITS = 10  # times the precision of the entries: the most that rounding moves an eigenvalue
_BEYOND = 6  # modes that are looked at after those that may be rigid
_RESIDUAL = 1e-5  # of those modes; the rigid ones converge first, and so to rounding
_COUPLED = 1e-6  # a damping force, over the elastic ones, that ties a rigid motion to other modes


class RigidPart(NamedTuple):
    """Modes with ``modesᵀ momenta = I``, where ``momenta = M modes``, and their small structure."""

    modes: Array
    momenta: Array
    structure: Structure
    is_restored: bool  # whether M is semidefinite, and every other motion has a positive stiffness


def rigid_part(motion: Motion, low: float, tolerance: float) -> RigidPart | None:
    """The rigid-body modes that no damping ties to the others. None if there are none.

    Their stiffness is set to zero, unless that would show at the frequency `low`, or near the
    first elastic mode.
    """
    layout = motion.layout
    soft = diagonal_matrix(layout, max(_SOFT, motion.precision) * abs(motion.stiffnesses))
    try:
        if not (count := motion.factor(motion.K - soft, "K")[1]):
            return None
    except LinearSolveError:
        count = _BEYOND
    monitor = Monitor(layout, SolverOptions())  # which only polls, as none of this work is saved
    top = frequency_above(motion, count + _BEYOND, monitor)
    growth = Growth(space := Space(motion, top), monitor, np.random.default_rng(0))
    counts = counted(motion, top)[:1]
    growth.start(np.zeros((layout.rows, 0)), counts[0][1])
    find_modes(growth, counts, _RESIDUAL)
    squares, turn, body = lowest_modes(space, counts[0][1])
    whole = space.structure()
    basis = _uncoupled(whole, np.eye(space.size, len(turn)) @ turn[:, body.rigid], top)
    if not basis.size:
        return None
    basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ whole.M @ basis)).T
    # Any rotation of them would do. This one is the same in each call, as a checkpoint needs.
    probes = layout.random(np.random.default_rng(0), basis.shape[1], np.dtype(float))
    momenta = np.asfortranarray(product(motion.M, space.vectors(basis)))
    rotation = scipy.linalg.polar(layout.inner(momenta, probes))[0]
    elastic = np.eye(space.size, len(turn)) @ turn[:, ~body.rigid]
    modal, count = whole.projected(np.hstack([basis @ rotation, elastic])), len(rotation)
    clear = lowest_judged(body.scatter, tolerance, squares[~body.rigid], top)
    if body.scatter <= body.rounding or 0 < clear <= (low or np.inf):
        modal = at_zero(modal, np.arange(len(modal.M)) < count, motion.is_dissipative)
    rigid = modal.projected(np.eye(len(modal.M), count))
    is_restored = count == body.rigid.sum() and bool((squares[~body.rigid] > 0).all())
    modes = space.vectors(basis @ rotation)
    return RigidPart(modes, combine(momenta, rotation), rigid, is_restored)


def elastic_part(motion: Motion, rigid: RigidPart) -> Structure:
    """The structure with a multiplier for each rigid-body mode, at the end of the last rank."""
    layout, count = motion.layout, rigid.modes.shape[1]
    extra = count * (layout.rank == layout.size - 1)
    wider = layout.with_rows(layout.rows + extra)

    def bordered(matrix: Matrix, columns: Array) -> Matrix:
        rows = sp.hstack([own_rows(matrix), sp.csr_array(columns)])
        return from_rows(wider, sp.vstack([rows, sp.csr_array((extra, wider.n))]))

    M, D, K, B, C, velocity_C = motion.given
    # A singular mass with few digits is slightly indefinite, which would be a fast unstable pole.
    M = M + diagonal_matrix(layout, _DIGITS * motion.precision * motion.masses)
    # A border of the size of the stiffness keeps the multipliers of the size of the displacements.
    size = np.median(layout.sample(abs(motion.stiffnesses))) / layout.norms(rigid.momenta)
    border = bordered(sp.csr_array((layout.rows, layout.n)), size * rigid.momenta)
    M, D, K = (bordered(X, np.zeros((layout.rows, count))) for X in (M, D, K))
    ports = (np.pad(X, [(0, extra), (0, 0)]) for X in (B, C.T, velocity_C.T))
    return Structure(
        M, D, K + border + conjugate_transpose(border), next(ports), *(X.T for X in ports)
    )


def _uncoupled(whole: Structure, basis: Array, top: float) -> Array:
    """The largest part of an orthonormal basis that neither D nor K couples to the rest."""
    terms = [top * whole.D, top * whole.D.T, whole.K, whole.K.T]
    while basis.size:
        images = [X @ basis - basis @ (basis.T @ X @ basis) for X in terms]
        sizes, turn = np.linalg.svd(
            np.vstack([f(X) for X in images for f in (np.real, np.imag)]), False
        )[1:]
        if (sizes <= _COUPLED).all():
            break
        basis = basis @ turn[sizes <= _COUPLED].T
    return basis
