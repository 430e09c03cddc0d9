"""What the test of passivity says of a model."""

import math
from dataclasses import dataclass, field

import numpy as np

from bignpm._util.types import Array

_PRINTED_BANDS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Passivity:
    """The result of `System.passivity`. It is true if the model is passive.

    Attributes
    ----------
    passive : bool
    reason : str
        Why the model is passive, or why not.
    least : float
        The least eigenvalue of ``(G + Gᴴ)/2`` over all frequencies, at most 0.1% too low. Adding
        ``-least * I`` to D makes the model passive. It is ``-inf`` where no D can: for a model
        that is not square, an unstable pole, or a pole on the boundary that is multiple or has a
        wrong residue. Where the matrices prove a model of over 100 states or with an E passive, it
        may be just the lower bound 0.
    frequency : float
        Where `least` is reached, or the frequency of the pole at fault, in radians per unit of
        time. It may be ``inf``, and is NaN if there is no such place.
    bands : (k, 2) array
        The intervals of frequency in which that eigenvalue is negative, rising. The last may end
        at ``inf``, or at ``π / dt`` in discrete time. A complex model has negative frequencies
        too. There are none if `least` is ``-inf``.

    Examples
    --------
    >>> from bignpm import System
    >>> result = System([[-1.0]], B=[1.0], C=[1.0], D=-0.2, dt=0).passivity()
    >>> bool(result), round(result.least, 3), result.bands.round(3)
    (False, -0.2, array([[ 2., inf]]))
    """

    passive: bool
    reason: str
    least: float = -math.inf
    frequency: float = math.nan
    bands: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def __bool__(self) -> bool:
        return self.passive

    def __repr__(self) -> str:
        line = f"{'passive' if self else 'not passive'}: {self.reason}"
        if not len(self.bands):
            return line
        listed = ", ".join(f"{low:.6g} to {high:.6g}" for low, high in self.bands[:_PRINTED_BANDS])
        more = len(self.bands) - _PRINTED_BANDS
        return f"{line}\nviolated from {listed} rad per unit of time" + (
            f", and in {more} more" if more > 0 else ""
        )
