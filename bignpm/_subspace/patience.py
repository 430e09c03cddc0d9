"""When a run counts as hopeless."""

import math
from dataclasses import dataclass

from bignpm._subspace.monitor import Stop

DENSE_RESCUE = 1500  # the largest n at which a stalled run is finished densely
_FRUITLESS_WORK = 2e10  # multiply-adds: some ten seconds
_FRUITLESS_LOOKS = 40
_MOST_COMEBACKS = 20


@dataclass(eq=False)
class Patience:
    """Gives up when the second half of a long run has not halved the distance to the goal."""

    work: float = 0.0  # multiply-adds so far
    distance: float = math.inf  # the least since the latest seed
    converged: int = 0  # the most since then
    comebacks: int = 0  # times that a new eigenvalue turned up among converged ones
    work_at_gain: float = 0.0
    looks_since_gain: int = 0

    def renew(self) -> None:
        """A new seed has been drawn."""
        self.distance, self.converged = math.inf, 0

    def note(self, distance: float, converged: int = 0) -> None:
        """Take in the latest look at the run."""
        self.looks_since_gain += 1
        if converged < self.converged and self.comebacks < _MOST_COMEBACKS:
            self.comebacks += 1
            self.renew()
        if distance < self.distance / 2 or converged > self.converged:
            self.distance = min(distance, self.distance)
            self.converged = max(converged, self.converged)
            self.work_at_gain, self.looks_since_gain = self.work, 0

    def insist(self, n: int) -> None:
        """Raise `Stop` if it is time to give up."""
        allowance = min(3.0 * n**3, _FRUITLESS_WORK)
        fruitless = self.work - self.work_at_gain
        if fruitless > max(allowance, self.work / 2) and self.looks_since_gain > _FRUITLESS_LOOKS:
            raise Stop(
                "the iteration has stalled: there is no gap at r, as too many eigenvalues have "
                "nearly the modulus of the last wanted one, or A is too far from normal; try "
                "another r or a shift, or set max_products to go on for longer"
            )
