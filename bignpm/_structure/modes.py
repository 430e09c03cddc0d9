"""Grow a space until it holds every mode below a frequency, as a count by inertia proves."""

import logging
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignpm._eigen.monitor import Monitor
from bignpm._run.phases import in_background, phase
from bignpm._run.steps import keep, kept, once
from bignpm._structure.motion import Motion, UnsuitableError
from bignpm._structure.rigid import RigidBody, rigid_body
from bignpm._structure.space import Space
from bignpm._structure.surrogate import MASSLESS
from bignpm._util.errors import ConvergenceError
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
MARGIN = 1.1  # modes are found up to this multiple of the top, which keeps the others clear of it
MAX_MODES = 1000  # beyond so many, the dense work on the space takes many minutes
_LEAST_BLOCK, _MODES_FOR_A_COLUMN = 6, 8  # the width of the first block, and what widens it
_SOLVED_AT_ONCE = 8  # columns that cost little more than one
_WORTH_A_SOLVE = 0.3  # a direction of the residual below this share of its tolerance is left
_OF_THE_FRONTIER = 0.5  # a step may take this share of a wide frontier, so that the steps are few
_SETTLED = 0.1  # the residual, over its distance from the cut, of a mode that lies above it
_PATIENCE = 5  # Lanczos steps that random vectors get before more are added
_SPANNED = 1e-7  # a direction of the frontier that M reaches by less is no Lanczos vector
_PILOT_SHIFT = 1e-2  # a first top, over the frequency of a typical degree of freedom alone
_PILOT_SIZE = 3  # vectors for each mode, after which its frequency is known roughly
_PILOTS = 6  # each with a top that is at least thirty times lower
_MOST_RIGID = 8  # modes that a pilot looks at beyond those asked for, to get past a rigid body


class TooManyModesError(UnsuitableError):
    """More than `MAX_MODES` lie below the top."""


class Growth:
    """A `space`, with the monitor and the entry in the checkpoint that follow its steps."""

    def __init__(
        self, space: Space, monitor: Monitor, rng: np.random.Generator, subject: str = "space"
    ) -> None:
        self.space, self._monitor, self._rng = space, monitor, rng
        self.name = f"{subject} up to {space.top!r}"
        if (saved := kept(self.name)) is not None:
            space.restore(saved)

    def start(self, forces: Array, modes: int) -> None:
        """Begin a new space with the responses to these forces, and with some random ones."""
        if not self.space.size:
            width = max(_LEAST_BLOCK, modes // _MODES_FOR_A_COLUMN)
            random = self.random_forces(max(2, width - forces.shape[1]))
            self.space.add_responses(np.hstack([forces, random]))
            self.expand(np.eye(self.space.size), 1.0, 0)

    def random_forces(self, count: int) -> Array:
        """Forces in which all modes have about the same share."""
        motion = self.space.motion
        return np.sqrt(motion.masses)[:, None] * motion.layout.random(
            self._rng, count, np.dtype(float)
        )

    def expand(self, directions: Array, residual: float, converged: int) -> None:
        """Take one step, after which the run may be saved and stopped."""
        self._monitor.spend(directions.shape[1])
        self.space.expand(directions)
        state = self.space.state()
        keep(self.name, lambda: state)
        self._monitor.report(min(residual, 1.0), converged)


class Ritz(NamedTuple):
    """The lowest eigenpairs of the projected ``K − ω²M``. A negative one is a mode `found`."""

    values: Array
    residuals: Array  # on the frontier
    found: int


def counted(motion: Motion, top: float) -> list[tuple[float, int]]:
    """A frequency above the top and the modes below it: at rest, and for a rotor also whirling."""
    counts = [motion.count_below(MARGIN * top)]
    if (count := counts[0][1]) > MAX_MODES:
        raise TooManyModesError(
            f"it has {count:,} modes up to omega = {counts[0][0]:.3g}, and the limit is "
            f"{MAX_MODES:,}; lower the band, which is in radians per unit of time"
        )
    if motion.gyroscopic is not None:
        counts.append(motion.count_below(MARGIN * top, whirling=True))
    motion.require_mass()
    _log.info("%d modes lie below omega = %.4g", count, counts[0][0])
    return counts


def find_modes(growth: Growth, counts: list[tuple[float, int]], tol: float) -> None:
    """Go on until the space has as many modes as were counted, each with a residual below `tol`."""
    space, waited = growth.space, 0
    for whirling, (cut, count) in enumerate(counts):
        with phase(f"finding {count} modes"):
            while count > 0:
                ritz = _ritz(space, cut, count, bool(whirling))
                lengths = np.linalg.norm(ritz.residuals, axis=0)
                if ritz.found >= count and lengths.max() <= tol:
                    break
                if ritz.found >= count or (whirling and lengths.max() > tol):
                    directions = leading_directions(ritz.residuals / tol)
                else:
                    # A block of width b finds b copies of a multiple frequency, and no more.
                    beyond = slice(ritz.found, ritz.found + 1)
                    settled = (lengths[beyond] <= _SETTLED * ritz.values[beyond]).all()
                    directions, waited = _lanczos_directions(space), waited + 1
                    if (settled and waited > _PATIENCE) or not directions.size:
                        directions, waited = _with_random(growth, directions, count - ritz.found), 0
                if not directions.size:
                    raise ConvergenceError(
                        f"{count} modes were counted below omega = {cut:.3g}, but only "
                        f"{ritz.found} were found; M or K may be too ill-conditioned"
                    )
                growth.expand(directions, lengths.max(), int(np.sum(lengths[: ritz.found] <= tol)))


def leading_directions(residuals: Array) -> Array:
    """The real directions that are worth expanding, for residuals in units of their tolerances."""
    flat = np.ascontiguousarray(residuals, complex).reshape(len(residuals), -1).view(float)
    squares, directions = np.linalg.eigh(flat @ flat.T)
    sizes, directions = np.sqrt(abs(squares[::-1])), directions[:, ::-1]
    count = np.count_nonzero(sizes >= min(_WORTH_A_SOLVE, sizes[0]))
    return directions[:, : min(count, max(_SOLVED_AT_ONCE, int(_OF_THE_FRONTIER * len(sizes))))]


def lowest_modes(space: Space, count: int) -> tuple[Array, Array, RigidBody]:
    """The ω² of so many Ritz vectors and one more, their coordinates, and which are rigid."""
    motion, k = space.motion, space.expanded
    masses, turn = np.linalg.eigh(space.structure().M[:k, :k])
    masses, turn = masses[::-1][: count + 1], turn[:, ::-1][:, : count + 1]
    finite = masses > MASSLESS / space.top**2
    masses, turn = masses[finite], turn[:, finite]
    modes, squares = space.vectors(turn), 1 / masses - space.shift**2
    energies = motion.layout.sum(np.einsum("i,ij,ij->j", abs(motion.stiffnesses), modes, modes))
    return squares, turn, rigid_body(squares, energies / masses, motion.precision, space.shift)


def frequency_above(motion: Motion, count: int, monitor: Monitor) -> float:
    """A frequency that has at least `count` modes below it, if there are so many, and few more."""

    def estimate() -> float:
        motion.require_mass()
        top = _PILOT_SHIFT * (motion.own_frequency() or 1.0)
        for _ in range(_PILOTS):
            rng = np.random.default_rng(0)
            growth = Growth(Space(motion, top), monitor, rng, f"{name}: pilot")
            space = growth.space
            growth.start(np.zeros((motion.layout.rows, 0)), count)
            wanted = _PILOT_SIZE * (count + _MOST_RIGID)
            while space.expanded < wanted and (directions := _lanczos_directions(space)).size:
                growth.expand(directions, 1.0, 0)
            squares, _, body = lowest_modes(space, count + _MOST_RIGID)  # above the true ones
            if body.rigid.all():
                return top
            last = max(min(count, len(squares) - 1), np.flatnonzero(~body.rigid)[0])
            found = MARGIN * math.sqrt(abs(squares[last]))
            if not 0 < found < space.shift / 3:
                return max(found, space.shift / 3)
            top = found
        return top

    name = f"frequency of mode {count}"
    with phase("estimating the lowest frequencies"):
        return once(name, estimate)


def _ritz(space: Space, omega: float, count: int, whirling: bool) -> Ritz:
    (M, D, *_), k = space.structure(), space.expanded
    form = np.eye(space.size, k) - (space.shift**2 + omega**2) * M[:, :k]
    if whirling:
        form = form + 0.5j * omega * (D - D.T)[:, :k]
    wanted = 0, min(count, k) - 1
    values, vectors = in_background(lambda: scipy.linalg.eigh(form[:k], subset_by_index=wanted), k)
    return Ritz(values, form[k:] @ vectors, int(np.sum(values < 0)))


def _lanczos_directions(space: Space) -> Array:
    """The directions of the frontier into which M leads from the expanded vectors."""
    coupling = space.structure().M[space.expanded :, : space.expanded]
    directions, sizes, _ = np.linalg.svd(coupling, full_matrices=False)
    return directions[:, sizes * space.top**2 > _SPANNED]


def _with_random(growth: Growth, directions: Array, count: int) -> Array:
    """These directions, and those of so many new random vectors."""
    before = growth.space.size
    growth.space.add_responses(growth.random_forces(count))
    return scipy.linalg.block_diag(directions, np.eye(growth.space.size - before))
