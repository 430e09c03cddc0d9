"""The way between the free states of a system and its whole state, which has the fixed ones too."""

from dataclasses import dataclass

import numpy as np

from bignpm._fixed.free import FreeStates
from bignpm._kernels.tall import combine
from bignpm._linalg.norms import largest_entry
from bignpm._util.types import Array

_ZERO = 1e-12  # what rounding may leave in a fixed state, as a share of the largest entry


@dataclass(frozen=True, eq=False)
class StateMap:
    """Maps free states to whole ones. It holds no matrix, so that a reduced model can keep it.

    Attributes
    ----------
    free : FreeStates
    feed : array or None
        What each input adds to the whole state at once.
    lasting : array of bool or None
        The fixed states that would act on the outputs if they did not begin at zero.
    units : array or float
        The units of the whole state. They differ from 1 where it is measured as a reaction force.
    paired : bool
        Whether each rank has the displacements of a structure and then their velocities.
    """

    free: FreeStates
    feed: Array | None = None
    lasting: Array | None = None
    units: Array | float = 1.0
    paired: bool = False

    def whole_states(self, states: Array, inputs: Array | None = None) -> Array:
        """The columns of `states`, with a row for every state, while these inputs act."""
        whole = self.free.padded(states) * self.units
        return whole if inputs is None or self.feed is None else whole + combine(self.feed, inputs)

    def free_states(self, states: Array) -> Array:
        """The inverse of `whole_states`. The driven states show what the inputs are."""
        if self.feed is not None:
            layout, held = self.free.whole, self.feed * self.free.fixed[:, None]
            held /= (sizes := np.array([largest_entry(layout, each) or 1 for each in held.T]))
            inputs = np.linalg.lstsq(layout.inner(held, held), layout.inner(held, states))[0]
            states = states - combine(self.feed / sizes, inputs)
        return self.free.part(states * (self.units == 1))

    def require_at_rest(self, states: Array) -> None:
        """Refuse whole states whose free part does not determine the outputs."""
        layout = self.free.whole
        if self.lasting is None:
            return
        moved = abs(states[self.lasting]) > _ZERO * largest_entry(layout, states)
        if count := layout.count(np.logical_or.reduce(moved, axis=1)):
            raise ValueError(
                f"the state is not zero in {count} fixed states, whose equations hold no other "
                "state and no input, and which the reduced model leaves out. Set them to zero; or, "
                "for a boundary value or a constant disturbance, add their columns of A to B as "
                "inputs, and reduce again"
            )
