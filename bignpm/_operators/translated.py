"""An operator with its spectrum moved."""

import numpy as np

from bignpm._linalg.floating import EPS, ratio
from bignpm._operators.base import Operator
from bignpm._util.types import Array


class TranslatedOperator(Operator):
    """``A − centre·I``. The centre is real if A is, and `radius` is about A's spectral radius."""

    def __init__(self, operator: Operator, centre: complex, radius: float) -> None:
        self.untranslated, self._centre, self._radius = operator, centre, radius
        self.layout, self.dtype, self.cost = operator.layout, operator.dtype, operator.cost
        share = min(1.0, ratio(radius, abs(centre)))  # of a product, which has the errors of A
        self.precision, self.noise = max(share * operator.precision, EPS), share * operator.noise
        self.block_size = operator.block_size
        self.uses_blas, self.norm = operator.uses_blas, operator.norm + abs(centre)

    def apply(self, block: Array) -> Array:
        return self.polynomial(np.array([[1.0, 0.0, 0.0]]), block)

    def polynomial(self, steps: Array, block: Array) -> Array:
        return self.untranslated.polynomial(steps - np.array([0, self._centre, 0]), block)

    def adjoint(self) -> Operator:
        return TranslatedOperator(
            self.untranslated.adjoint(), self._centre.conjugate(), self._radius
        )

    def renumbered(self, room: float) -> Operator:
        return TranslatedOperator(self.untranslated.renumbered(room), self._centre, self._radius)

    def suited_to(self, scaling: Array) -> Operator:
        return TranslatedOperator(self.untranslated.suited_to(scaling), self._centre, self._radius)
