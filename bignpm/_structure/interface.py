"""The vectors of the Craig–Bampton method: constraint modes, and modes with the interface fixed."""

import numpy as np

from bignpm._kernels.tall import in_order
from bignpm._model.structure import Structure
from bignpm._operators.rows import diagonal_matrix, product, scaled
from bignpm._run.phases import phase
from bignpm._structure.modes import Growth, counted, find_modes, lowest_modes
from bignpm._structure.motion import Motion, UnsuitableError
from bignpm._util.errors import LinearSolveError
from bignpm._util.memory import require_memory
from bignpm._util.types import Array

_COPIES = 6  # of the constraint modes, while they are solved for and orthogonalised
_LOOSE = (
    "the interface does not hold the structure: with it fixed, {}. Add degrees of freedom to "
    "the interface until no rigid motion is left, such as all of those of three nodes"
)


def unit_motions(motion: Motion, interface: Array) -> Array:
    """A unit displacement of each row of the interface, which are numbered over all ranks."""
    layout = motion.layout
    with layout.collective():
        needed = _COPIES * 8 * layout.rows * len(interface)
        require_memory(needed, f"{len(interface):,} constraint modes", "take a smaller interface")
    rows = np.arange(layout.first_row, layout.first_row + layout.rows)
    return np.asfortranarray(1.0 * (rows[:, None] == interface))


def with_interface_fixed(motion: Motion, units: Array) -> Motion:
    """The undamped structure, in which the interface has no mass and is linked to nothing."""
    held, layout = np.count_nonzero(units, axis=1) > 0, motion.layout
    if layout.any(held & motion.multipliers):
        raise ValueError("the interface holds a Lagrange multiplier; name displacements only")
    M, K = (scaled(X, 1.0 * ~held, 1.0 * ~held) for X in (motion.M, motion.K))
    K = K + diagonal_matrix(layout, held * np.where(motion.stiffnesses > 0, motion.stiffnesses, 1))
    none = np.zeros((layout.rows, 0))
    fixed = Motion(Structure(M, diagonal_matrix(layout, 0.0 * held), K, none, none.T, none.T))
    fixed.ordering, fixed.precision = motion.ordering, motion.precision
    return fixed


def fixed_interface_modes(growth: Growth, tol: float) -> Array:
    """All of them up to the top of the space."""
    space = growth.space
    try:
        counts = counted(space.motion, space.top)
    except UnsuitableError as error:
        raise UnsuitableError(f"with its interface fixed, {error}") from error
    growth.start(np.zeros((space.layout.rows, 0)), counts[0][1])
    find_modes(growth, counts, tol)
    squares, turn, body = lowest_modes(space, counts[0][1])
    if body.rigid.any():
        raise ValueError(_LOOSE.format(f"it still has {body.rigid.sum()} rigid-body modes"))
    return space.vectors(turn[:, squares <= space.top**2])


def constraint_modes(motion: Motion, fixed: Motion, units: Array) -> Array:
    """The static shape for each unit displacement, while the rest of the interface is held."""
    forces = in_order(product(motion.K, units) * (1 - units.sum(axis=1, keepdims=True)), "F")
    with phase("finding the constraint modes"):
        try:
            return units - fixed.factor(fixed.K, "K")[0].solve(forces)
        except LinearSolveError as error:
            raise ValueError(_LOOSE.format(error)) from error
