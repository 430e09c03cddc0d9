"""Look for unstable poles that the inputs hardly excite, from a random state.

If λ is a pole with the unit left eigenvector w, any projection on the Krylov space of a state x has
a residual of at least ``|wᴴx|`` at λ. A smaller one all over the unit circle rules such a pole out.
"""

import math

import numpy as np

from bignpm._lti.dense import DenseModel
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.stepper.growth import grow
from bignpm._mor.stepper.projected import Projected, parted
from bignpm._mor.stepper.space import KrylovSpace, Locked
from bignpm._util.types import Array

_CHANCE = 1e-2  # that a random state has so little along a given left eigenvector
_RADII = 1 + np.r_[0, np.geomspace(1e-6, 1e2, 25)]  # the circles on which the residual is tried


def hidden_poles(
    context: ReductionContext, name: str, known: Locked, precision: float, budget: int, most: int
) -> tuple[Locked, float] | None:
    """The unstable poles, `known` and new, and a modulus beyond which there seem to be no others.

    That is 1 unless the `budget` of steps has run out. None if a pole has not converged in a space
    of the `most` columns. One state shows only one copy of a multiple pole.
    """
    system, count = context.system, len(known.T)
    start = system.layout.random(np.random.default_rng([1, count]), 1, system.operator.dtype)
    space = KrylovSpace(name, system, known, start, most)

    def excess(found: Projected, radius: float) -> float:
        return found.residual_on_circle(radius) / _CHANCE

    def shortfall(model: DenseModel, R: Array) -> float:
        found = parted(model, R, precision)
        return math.inf if found is None or found.suspect else excess(found, 1.0)

    steps = grow(context, space, "stability", shortfall, _CHANCE, budget=budget)[0]
    found = parted(*space.projection(steps), precision)
    if found is None or found.suspect:
        return None
    right = found.unstable[0]
    if right.shape[1] > count:
        return Locked(space.lifted(right), found.T, max(known.error, found.error)), math.inf
    return known, next((float(r) for r in _RADII if excess(found, r) <= 1), math.inf)
