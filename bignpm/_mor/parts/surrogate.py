"""The surrogate: a small dense model that stands in for a large one, to nearly full accuracy.

It has two parts. Some modes are split off exactly, among them all unstable ones. What they leave,
the remainder, is approximated from its impulse response or by rational interpolation. Balanced
truncation and all error figures are computed on the sum of the two.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bignpm._linalg.floating import EPS
from bignpm._lti.dense import DenseModel, FrequencyResponse, balancing_bases, dense_step
from bignpm._lti.state_space import StateSpace
from bignpm._lti.time import TimeDomain
from bignpm._mor.parts.modes import Modes
from bignpm._mor.parts.unstable import UnstablePart
from bignpm._util.memory import require_memory
from bignpm._util.record import Record
from bignpm._util.types import Array

_ROUNDING = 4 * EPS  # the error of an entry of a small model on the circle
MAX_STATES = 6000  # of a surrogate; each step of its dense algebra then takes up to minutes
_FOR_A_PORT = 10  # states that a surrogate usually takes for each of many ports
_SQUARES = 25  # real matrices of a surrogate's size that are held at once
_SAMPLES = 600  # complex values of the response that are held at once
FINEST = 1e-12  # the highest relative accuracy asked of a surrogate
MARGIN = 1e-3  # a surrogate is made this much better than the error that it is to measure
BLOCK_MARGIN = 0.14  # the same with many ports, where each digit costs a block of vectors


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate(Record):
    """A system as an `unstable` part plus a `stable_part`, to within `uncertainty` in H∞ norm.

    With a band, that holds in the band alone, and poles that only serve the fit may be unstable.
    """

    unstable: UnstablePart
    domain: TimeDomain
    stable_part: DenseModel  # on the circle
    D: Array  # the feedthrough of `stable_part`
    feedthrough: Array  # the full model's response at infinity
    accuracy: float  # what was asked for, relative to the peak gain
    uncertainty: float
    limit: str | None  # why the accuracy was not reached, if it was not
    improvable: bool  # whether more work would lower the uncertainty
    interpolated: bool = False  # then it is exact at rest, and its uncertainty is only an estimate
    provisional: bool = False  # made for one order only, and to be made again if it proves wrong

    @functools.cached_property
    def balancing(self) -> tuple[Array, Array, Array]:
        """The Hankel singular values of the stable part, and the bases that balance it."""
        return balancing_bases(self.stable_part, self.response)

    @functools.cached_property
    def response(self) -> FrequencyResponse:
        """The frequency response of the stable part, without its D."""
        return FrequencyResponse(self.stable_part)

    def with_rounding(self) -> Self:
        """With an uncertainty that includes how far rounding in A moves the gain at the poles."""

        def rounding() -> float:
            points = np.exp(1j * np.angle(self.response.poles))
            return float(_ROUNDING * self.response.sensitivity(points).max())

        more = dense_step("finding its rounding errors", rounding, self.stable_part)
        result = copy.copy(self)
        vars(result).update(vars(self), uncertainty=self.uncertainty + more)  # with the `response`
        return result

    def slack(self, angles: Array) -> Array:
        """How far the errors of the unstable poles move the gain at each angle."""
        with np.errstate(all="ignore"):
            return self.unstable.slack(self.domain.boundary(angles))

    def informative(self, angles: Array) -> Array:
        """Those angles at which a pole on the circle does not drown all else."""
        slack = self.slack(angles)
        return angles[slack <= max(100 * slack.min(), self.uncertainty)]


class Approximation(NamedTuple):
    """What a route gives: a surrogate, and its ties to the n states of the full model."""

    surrogate: Surrogate
    modes: Modes  # those that were split off
    # Takes a right and a left basis in the states of the stable part to those of the full model.
    lift: Callable[[Array, Array], tuple[Array, Array]]
    lifts_cheaply: bool = False  # whether that takes no solve, and no steps in time
    equivalent: StateSpace | None = None  # the full model, if rounding spoils solves with its own E
    steps: int = 0  # the length of the impulse response, if there was one
    # If the route has confirmed it by residuals: at how many frequencies, and the worst mismatch.
    residuals: tuple[int, float] | None = None
    stability: str | None = None  # what is known of unstable poles, if that is to be reported


def require_room(system: StateSpace) -> None:
    """Refuse a system with so many ports that its surrogate would not fit."""
    (outputs, inputs), layout = system.D.shape, system.layout
    states = min(_FOR_A_PORT * min(outputs, inputs), system.n)
    dense = 8 * (_SQUARES * states**2 + 2 * _SAMPLES * outputs * inputs)
    task = f"reducing a model of {inputs:,} inputs and {outputs:,} outputs"
    remedy = "join ports that act together, or reduce it for one group of inputs at a time"
    if states > MAX_STATES:
        raise ValueError(
            f"{task} takes a dense surrogate of about {states:,} states and {dense / 1e9:.3g} GB, "
            f"and the limit is {MAX_STATES:,} states; {remedy}"
        )
    with layout.collective():
        require_memory(dense + 8 * states * layout.rows, task, remedy)
