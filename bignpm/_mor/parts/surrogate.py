"""The surrogate: a small dense model that stands in for a large one, to nearly full accuracy.

It has two parts. Some modes are split off exactly, among them all unstable ones. What they leave,
the remainder, is approximated from its impulse response or by rational interpolation. Balanced
truncation and all error figures are computed on the sum of the two.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

from bignpm._lti.dense import DenseModel, balancing_bases
from bignpm._lti.state_space import StateSpace
from bignpm._lti.time import TimeDomain
from bignpm._mor.parts.modes import Modes
from bignpm._util.types import Array

FINEST = 1e-12  # the highest relative accuracy asked of a surrogate
MARGIN = 1e-3  # a surrogate is made this much better than the error that it is to measure


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate(ABC):
    """A system as its unstable modes plus a `stable_part`, to within `uncertainty` in peak gain.

    With a band, that holds in the band alone, and poles that only serve the fit may be unstable.
    """

    modes: Modes
    domain: TimeDomain
    stable_part: DenseModel  # on the circle
    D: Array  # of that model
    feedthrough: Array  # the full model's response at infinity
    accuracy: float  # what was asked for, relative to the peak gain
    uncertainty: float
    limit: str | None  # why the accuracy was not reached, if it was not
    improvable: bool  # whether more work would lower the uncertainty
    provisional: bool = False  # made for one order only, and to be made again if it proves wrong
    equivalent: StateSpace | None = None  # the full model, if rounding spoils solves with its own E
    steps: int = 0  # the length of the impulse response, if there was one

    @functools.cached_property
    def balancing(self) -> tuple[Array, Array, Array]:
        """The Hankel singular values of the stable part, and the bases that balance it."""
        return balancing_bases(self.stable_part)

    @abstractmethod
    def full_bases(self, right: Array, left: Array) -> tuple[Array, Array]:
        """The states of the full model that a right and a left basis of the stable part mean."""
