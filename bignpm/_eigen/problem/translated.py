"""An eigenproblem on ``A − σ``, with σ beyond the unwanted end of the spectrum.

A circle about σ then stands in for the line, or the circle, that bounds the wanted eigenvalues. All
that lies outside it must converge, and the criterion ranks those. It takes only products.
"""

import functools
from dataclasses import dataclass

from bignpm._eigen.problem.criterion import CRITERIA
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._kernels.tall import combine
from bignpm._linalg.schur import sorted_schur
from bignpm._operators.base import Operator
from bignpm._operators.scaling import ScaledOperator, smallest_row_norm
from bignpm._operators.translated import TranslatedOperator
from bignpm._util.types import Array


@dataclass(eq=False, kw_only=True)
class TranslatedProblem(EigenProblem):
    """The tolerance and the errors are relative to λ, as the caller knows nothing of σ."""

    centred: bool  # whether σ is near the middle of the spectrum, as a polynomial filter needs

    @property
    def original(self) -> Operator:
        assert isinstance(self.unscaled, TranslatedOperator)
        return self.unscaled.untranslated

    @property
    def takes_polynomials(self) -> bool:
        return self.centred

    def magnitudes(self, values: Array) -> Array:
        return abs(self.transform.inverse(values))

    def allowed_errors(self, ritz: PartialSchur) -> Array:
        """Beside a penalty in another row, an eigenvalue of any size would pass for zero."""
        if ritz.rounding > self.resolution * self._smallest_row:
            return self.resolution * self.magnitudes(ritz.values[: ritz.k])
        return super().allowed_errors(ritz)

    def original_schur(self, ritz: PartialSchur) -> tuple[Array, Array]:
        basis, T = super().original_schur(ritz)
        if self.criterion is CRITERIA[self.which]:
            return basis, T
        T, Z = sorted_schur(T, key=CRITERIA[self.which].key)
        return combine(basis, Z), T

    def original_gap(self, ritz: PartialSchur) -> float:
        values, sigma = self.transform.inverse(ritz.values), self.transform.sigma
        last = values[ritz.k - 1]
        if ritz.k < len(values):
            return self.criterion.gap(last, values[ritz.k])
        if ritz.k == self.layout.n:
            return 0.0
        # Only the next distance from σ is known.
        return self.criterion.gap(last, sigma + ritz.gap * (last - sigma))

    @functools.cached_property
    def _smallest_row(self) -> float:
        A, scaling = self.original, self.scaling
        return smallest_row_norm(A if scaling is None else ScaledOperator(A, scaling))
