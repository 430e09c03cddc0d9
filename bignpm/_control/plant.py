"""A constant or time-varying plant, read one instant at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from bignpm._control.operator_cache import OperatorCache, ZeroHold, snapshot
from bignpm._fixed.free import FreeStates
from bignpm._kernels.tall import combine
from bignpm._lti.discretize import without_fixed_states
from bignpm._lti.state_space import StateSpace
from bignpm._lti.system import System, state_space
from bignpm._operators.base import Operator
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array

Plant: TypeAlias = System | Callable[[int], System]


class Instant(NamedTuple):
    """A plant at one k."""

    operator: Operator  # E⁻¹A
    input_block: Array  # E⁻¹B
    output_block: Array  # Cᴴ
    D: Array

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        return self.operator.layout.n, self.input_block.shape[1], self.output_block.shape[1]

    def next_state(self, x: Array, u: Array) -> Array:
        """``A x + B u``, for a column x."""
        return self.operator.apply(x) + combine(self.input_block, u[:, None])

    def output(self, x: Array, u: Array) -> Array:
        """``C x + D u``, for a column x."""
        return self.operator.layout.inner(self.output_block, x)[:, 0] + self.D @ u


def reader(
    plant: Plant, as_model: bool = False, layout: RowLayout | None = None
) -> Callable[[int], Instant]:
    """A function from k to that instant. A controller's model holds its fixed states at zero.

    An instant of a varying plant owns its arrays: the plant may reuse its own for the next one.
    """

    hold = ZeroHold()

    def checked(given: object) -> StateSpace:
        system = _checked(given)
        # With no mass matrix, a unit row is more likely an integrator than a fixed state.
        if not (as_model and hold.is_needed) or system.E is None:
            return system
        free = FreeStates(system.layout, without_fixed_states(system).unit_rows)
        A, E = hold.pencil(system.A, system.E, free)
        if not free.count:
            return system
        return replace(system, A=A, E=E, B=system.B * ~free.fixed[:, None])

    if not callable(plant):
        system = checked(plant)
        constant = Instant(system.operator, system.input_block, system.output_block, system.D)
        return lambda k: constant
    cache, ranks = OperatorCache(), layout or RowLayout(0)  # or else the first system tells them

    def at(k: int) -> Instant:
        nonlocal ranks
        with ranks.foreign_code("plant"):
            system = checked(plant(k))
        ranks = system.layout
        operator = cache.operator(snapshot(system.A), system.E, system.solver)
        arrays = operator.solve_mass(system.B), system.C.conj().T, system.D
        return Instant(operator, *(np.array(array, order="F") for array in arrays))

    return at


def _checked(system: object) -> StateSpace:
    if not isinstance(system, System):
        raise TypeError(
            "the plant must be a System, or a function of k that returns one, "
            f"not {type(system).__name__}"
        )
    if not system.dt:
        raise ValueError(
            "the plant is in continuous time (dt=0); discretise it first, with discretize(dt)"
        )
    return state_space(system)
