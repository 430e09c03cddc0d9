"""An operator with its spectrum moved."""

import numpy as np

from bignpm._operators.base import Operator
from bignpm._util.types import Array


class TranslatedOperator(Operator):
    """``A − centre·I``. The centre is real if A is."""

    def __init__(self, operator: Operator, centre: complex) -> None:
        self.untranslated, self.centre = operator, centre
        self.layout, self.dtype, self.cost = operator.layout, operator.dtype, operator.cost
        self.block_size, self.precision = operator.block_size, operator.precision
        self.uses_blas, self.norm = operator.uses_blas, operator.norm + abs(centre)

    def apply(self, block: Array) -> Array:
        return self.polynomial(np.array([[1.0, 0.0, 0.0]]), block)

    def polynomial(self, steps: Array, block: Array) -> Array:
        return self.untranslated.polynomial(steps - np.array([0, self.centre, 0]), block)

    def adjoint(self) -> Operator:
        return TranslatedOperator(self.untranslated.adjoint(), self.centre.conjugate())

    def renumbered(self, room: float) -> Operator:
        return TranslatedOperator(self.untranslated.renumbered(room), self.centre)

    def suited_to(self, scaling: Array) -> Operator:
        return TranslatedOperator(self.untranslated.suited_to(scaling), self.centre)
