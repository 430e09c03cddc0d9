"""The resolvent ``(A − σ)⁻¹`` for the automatic shift, which the iteration can do without."""

import functools
import logging

from bignpm._linsolve.pencil import AdjointPencil, Pencil, as_pencil
from bignpm._linsolve.shifted import Factors, ShiftedPencil
from bignpm._operators.base import Operator
from bignpm._operators.matrices import SparseOperator
from bignpm._operators.scaling import ScaledOperator
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")


class Resolvent:
    """Shift-invert for the iteration's operator: a sparse matrix or pencil, scaled or adjoint."""

    def __init__(self, operator: Operator, solver: object) -> None:
        self._scaling: Array | None = None
        if isinstance(operator, ScaledOperator):
            self._scaling, operator = operator.scaling, operator.unscaled
        self._adjoint = isinstance(operator, AdjointPencil)
        self._operator = operator.adjoint() if self._adjoint else operator
        self._solver = solver
        self._latest: tuple[complex, Operator] | None = None

    @property
    def available(self) -> bool:
        """Whether the entries are at hand in one process, and the caller allows sparse LU."""
        operator = self._operator
        parts = (operator.A, operator.E) if isinstance(operator, Pencil) else (operator,)
        return (
            self._solver in ("auto", "lu")
            and type(operator.layout) is RowLayout
            and all(isinstance(part, SparseOperator) for part in parts)
        )

    @functools.cached_property
    def pencil(self) -> ShiftedPencil:
        return ShiftedPencil.of(as_pencil(self._operator, "lu"))

    @property
    def entries(self) -> float:
        """Roughly the number of entries of the matrix to be ordered."""
        matrix = self._operator.A if isinstance(self._operator, Pencil) else self._operator
        return matrix.layout.n * matrix.cost

    def release(self) -> None:
        """Free the ordering and the factors, for a run that goes on with polynomials."""
        self._latest = None
        vars(self).pop("pencil", None)

    def at(self, sigma: complex) -> Operator | None:
        """The resolvent at σ, or None if its factors are not to be had cheaply."""
        if self.available and (self._latest is None or self._latest[0] != sigma):
            self._latest = None  # so that two sets of factors are never held at once
            try:
                inverted = self._factors(sigma).shift_invert()
            except (LinearSolveError, MemoryError) as error:
                _log.info("doing without a shift, because %s", error)
                return None
            operator = inverted.adjoint() if self._adjoint else inverted
            if self._scaling is not None:  # with the pivots as they are, as others would fill more
                operator = ScaledOperator(operator, self._scaling)
            self._latest = sigma, operator
        return self._latest and self._latest[1]

    def is_real_between(self, sigma: float, other: float) -> bool:
        """Whether all eigenvalues are proved real, and to lie between the latest σ and `other`."""
        try:
            return self.pencil.encloses_spectrum(self._factors(sigma), other)
        except MemoryError:
            return False

    def _factors(self, sigma: complex) -> Factors:
        return self.pencil.hold(sigma.conjugate() if self._adjoint else sigma, optional=True)
