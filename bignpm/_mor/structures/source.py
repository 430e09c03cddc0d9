"""The work on a full structure: its surrogate, and any vectors that a method adds to that."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bignpm._eigen.monitor import Monitor
from bignpm._kernels.tall import in_order
from bignpm._model.dofs import are_distinct
from bignpm._mor.full import FullModel
from bignpm._mor.options import DEFAULT_MAX_ERROR, ReductionOptions
from bignpm._mor.rational.build import RationalRoute
from bignpm._mor.reduction import Bases
from bignpm._mor.structures.report import count_unstable
from bignpm._run.document import Block
from bignpm._run.steps import once
from bignpm._structure.bases import orthonormal
from bignpm._structure.build import SHARE, Request, build_surrogate
from bignpm._structure.modes import MAX_MODES, Growth, frequency_above
from bignpm._structure.motion import Motion
from bignpm._structure.space import Space
from bignpm._structure.surrogate import modal_coordinates
from bignpm._util.types import Array

_ALL_MODES = 100  # degrees of freedom up to which a model needs no band, as all modes are taken
_FINEST_MODES = 1e-8  # the least residual of a mode; its frequency is then right to rounding


class Source:
    """Builds the `surrogate` for some options. It holds the factors, so it is not kept."""

    def __init__(self, full: FullModel, options: ReductionOptions) -> None:
        self.full, self.options, self._context = full, options, full.context
        self._accuracy = SHARE * min(options.tolerance, DEFAULT_MAX_ERROR)
        # The error of a frequency is the square of the residual of its mode.
        self.tol = max(math.sqrt(min(self._context.options.tol, self._accuracy**2)), _FINEST_MODES)

    def top(self, modes: int, motion: Motion | None = None) -> float:
        """The top of the band; or without one, a frequency that has so many modes below it."""
        motion = motion or self.full.motion
        if self.options.band is not None:
            return self.options.band[1]
        if self.options.r is None and motion.layout.n > _ALL_MODES:
            raise ValueError(
                "a structure has resonances at all frequencies, so say which matter: pass "
                "band=(low, high) in radians per unit of time, or the order r. To fit all "
                'frequencies of a damped one, which is slow in 3-D, pass method="balanced"'
            )
        if modes > MAX_MODES:
            raise ValueError(f"a reduced structure has at most {MAX_MODES:,} modes; lower r")
        with self._monitored() as monitor:
            count = motion.layout.n if self.options.r is None else modes
            return frequency_above(motion, count, monitor)

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator[None]:
        """A block that works on another structure, whose steps need names of their own."""
        with self._context.running() as run, run.part(name):
            yield

    @contextlib.contextmanager
    def growing(self, motion: Motion, top: float) -> Iterator[Growth]:
        """A new space, or the one that the checkpoint holds."""
        with self._monitored() as monitor:
            yield Growth(
                Space(motion, top), monitor, np.random.default_rng(self._context.options.rng)
            )

    def build(self, top: float) -> None:
        """Make the `surrogate` for the frequencies up to `top`."""
        request = Request(self._accuracy, self.tol, self.options.damping_ratio)
        with self.growing(self.full.motion, top) as growth:
            self.surrogate, turn = build_surrogate(growth, request)
        self._space, self._turn = growth.space, turn

    def unstable_shapes(self) -> Array:
        """Displacements that span the unstable poles, unless the energy rules those out.

        A basis that holds them keeps those poles exactly.
        """
        context, motion = self._context, self.full.motion
        if motion.is_dissipative:
            return np.zeros((motion.layout.rows, 0))

        def search() -> tuple[Array, int]:
            with context.unsaved():
                context.choose_units()
                modes = RationalRoute(context).unstable
            shapes = (modes.right * context.system.units)[: motion.layout.rows]
            poles = np.linalg.eigvals(modes.model.A)
            return np.hstack([shapes.real, shapes.imag]), count_unstable(poles)

        shapes, count = once("unstable poles", search, lambda found: [Block(found[0]), found[1]])
        self.surrogate = replace(self.surrogate, unstable=count)
        return in_order(shapes[:, motion.layout.sum(np.count_nonzero(shapes, axis=0)) > 0], "F")

    def include(self, vectors: Array) -> Array:
        """Widen the surrogate by these displacements, and return their coordinates in it."""
        space = self._space
        if not vectors.shape[1]:
            return np.zeros((len(self._turn), 0))
        found = space.include(vectors)
        basis = orthonormal(np.eye(space.size, space.expanded), found)
        structure, turn = modal_coordinates(space.structure().projected(basis), space.top)
        self.surrogate, self._turn = replace(self.surrogate, structure=structure), basis @ turn
        return self._turn.T @ found

    def readings(self, units: Array) -> Array:
        """``unitsᵀ V``, for the displacements V of the surrogate's coordinates."""
        return self._space.loads(units)[: len(self._turn)].T @ self._turn

    def bases(self) -> Bases:
        """V above ``M V``. No left basis is needed beside them."""
        stacked = np.vstack([right := self._space.vectors(self._turn), self._space.momenta(right)])
        return Bases(stacked, stacked[:, :0])

    def interface(self) -> Array:
        """The rows of the interface among those of the free degrees of freedom."""
        free, rows = self._context.elimination.states.free, np.array(self.options.interface)
        fixed = free.whole.whole(free.fixed[: free.whole.rows // 2])
        if fixed[rows].any():
            raise ValueError(
                f"the interface holds the row {rows[fixed[rows]][0]}, which a penalty or a unit "
                "row fixes; export the structure without that support"
            )
        return rows - np.cumsum(fixed)[rows]

    def labels(self) -> Array | None:
        """The nodes and directions of the interface, if each row has its own."""
        whole = self._context.elimination.whole
        rows = list(self.options.interface or ())
        labels = None if whole.dofs is None else whole.layout.whole(whole.dofs)[rows]
        return labels if labels is not None and are_distinct(labels) else None

    def _monitored(self) -> contextlib.AbstractContextManager[Monitor]:
        return self._context.monitored(self.tol, None, "the structure was not resolved")
