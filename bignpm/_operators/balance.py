"""A diagonal change of units that brings an operator's norm near its spectral radius.

A model with positions and velocities, say, can have a norm thousands of times its largest
eigenvalue. Orthogonalisation then makes rounding errors of that size, and Ritz values stray.
"""

import numpy as np

from bignpm._operators.base import Operator
from bignpm._operators.polar import largest_entry
from bignpm._types import Array

SWEEPS = 4
PROBES = 4  # random columns, whose products estimate the norms of the rows
_WORTHWHILE = 8  # the least fall of the norm
_WIDEST = 2.0**40  # ratio of two scales


class Balanced(Operator):
    """``D⁻¹ A D`` for a column of powers of two, which cause no rounding."""

    def __init__(self, operator: Operator, scaling: Array) -> None:
        self._operator, self._scaling = operator, scaling
        self.team, self.dtype, self.cost = operator.team, operator.dtype, operator.cost
        self.width, self.precision = operator.width, operator.precision

    def apply(self, block: Array) -> Array:
        return self._operator.apply(block * self._scaling) / self._scaling

    def polynomial(self, steps: Array, block: Array) -> Array:
        return self._operator.polynomial(steps, block * self._scaling) / self._scaling

    def adjoint(self) -> Operator:
        return Balanced(self._operator.adjoint(), 1 / self._scaling)


def balancing(
    operator: Operator, scaling: Array | None, radius: float, rng: np.random.Generator
) -> Array | None:
    """A better `scaling`, under which no row is much longer than `radius`, if one is found.

    Only products are used, and no adjoint, so that any operator can be balanced.
    """
    team, norms = operator.team, []
    trial = np.ones((team.rows, 1)) if scaling is None else scaling
    for _ in range(SWEEPS):
        scaling = trial
        product = Balanced(operator, scaling).apply(team.random(rng, PROBES, operator.dtype))
        rows = abs(product).mean(axis=1, keepdims=True)
        norms.append(largest_entry(team, rows))
        excess = np.clip(rows, radius, _WIDEST * radius) / radius
        trial = np.minimum(scaling * np.exp2(np.floor(np.log2(excess))), _WIDEST)
    return scaling if norms[-1] * _WORTHWHILE < norms[0] else None
