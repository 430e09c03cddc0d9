"""Residuals of a partial Schur form, and the rounding errors that they cannot fall below."""

import functools

import numpy as np

from bignpm._kernels import tall
from bignpm._linalg.floating import TINY
from bignpm._linalg.norms import norms
from bignpm._linsolve.pencil import Pencil
from bignpm._operators.base import Operator
from bignpm._operators.scaling import product_terms, row_norms
from bignpm._operators.spectrum import sampled_norm
from bignpm._util.types import Array

_TYPICAL = 0.1  # the quantile of the rows that sets a pencil's scale; penalties may be many


class _Equation:
    """The sides of ``A basis = E basis T``, each computed once. Weights are on the equations."""

    def __init__(self, operator: Operator, basis: Array, T: Array) -> None:
        self._E = operator.E if isinstance(operator, Pencil) else None
        self._A = operator.A if isinstance(operator, Pencil) else operator
        self._basis, self.T = basis, T
        self.mass_basis = basis if self._E is None else self._E.apply(basis)

    @functools.cached_property
    def residual(self) -> Array:
        return self._A.apply(self._basis) - tall.combine(self.mass_basis, self.T)

    @functools.cached_property
    def terms(self) -> Array:
        """The size of the terms that cancel in it, to which rounding is proportional."""
        terms = tall.combine(abs(self.mass_basis), abs(self.T))
        terms += product_terms(self._A, self._basis)
        if self._E is not None:
            terms += product_terms(self._E, tall.combine(self._basis, self.T))
        return terms

    def lengths(self, weights: Array | None = None) -> Array:
        return np.maximum(self.norms(self.mass_basis, weights), TINY)

    def norms(self, block: Array, weights: Array | None = None) -> Array:
        return norms(self._A.layout, block if weights is None else weights * block)


def residuals(operator: Operator, basis: Array, T: Array) -> Array:
    """``‖A u − E basis t‖ / ‖E u‖`` for each column."""
    equation = _Equation(operator, basis, T)
    return equation.norms(equation.residual) / equation.lengths()


def residuals_and_norms(operator: Operator, basis: Array, T: Array) -> tuple[Array, Array]:
    """`residuals`, and on their scale ``‖A‖ + ‖E‖ ‖T‖``. The ratio is the backward error."""
    equation, parts = _Equation(operator, basis, T), [operator]
    if isinstance(operator, Pencil):
        parts = [operator.A, operator.E]
    A, E = ([part.norm or sampled_norm(part) for part in parts] + [1.0])[:2]
    lengths = equation.lengths()
    with np.errstate(over="ignore"):
        return equation.norms(equation.residual) / lengths, (A + E * abs(T).max()) / lengths


def term_sizes(operator: Operator, basis: Array, T: Array) -> Array:
    """The size of the terms that cancel in `residuals`, to which rounding is proportional."""
    equation = _Equation(operator, basis, T)
    return equation.norms(equation.terms) / equation.lengths()


class PencilResidual:
    """The residual in a pencil's own A and E, with the states in the units `scaling`.

    Each equation is judged by its own size, so that neither its units nor a penalty in another
    row excuse an error. `scale` is the size of eigenvalue at which A and E weigh alike.
    """

    def __init__(self, pencil: Pencil, scaling: Array | None) -> None:
        self.pencil, self._scaling = pencil, scaling
        self._latest: tuple[Array, _Equation] | None = None
        self._A, self._E = row_norms(pencil.A, scaling), row_norms(pencil.E, scaling)
        both = (self._A > 0) & (self._E > 0)
        ratios = pencil.layout.sample(self._A[both] / self._E[both])
        self.scale = float(np.quantile(ratios, _TYPICAL, method="lower")) if ratios.size else 0.0

    def norms(self, basis: Array, T: Array, size: float) -> tuple[Array, Array]:
        """Each column's residual, and what it would be for a random unit vector.

        `size` is that of the eigenvalues which the solves have dealt with.
        """
        weights, equation = self._weights(size), self._equation(basis, T)
        lengths = equation.lengths(weights)
        return equation.norms(equation.residual, weights) / lengths, 1 / lengths

    def term_sizes(self, basis: Array, T: Array, size: float) -> Array:
        """As the function of that name, with the weights of `norms`."""
        weights, equation = self._weights(size), self._equation(basis, T)
        return equation.norms(equation.terms, weights) / equation.lengths(weights)

    def eigenvalue_errors(self, basis: Array, T: Array, size: float, precision: float) -> Array:
        """How far rounding has moved each eigenvalue: its share of the residual, or what hides it.

        Over the rows, rounding errors of either sign add up only as their squares do.
        """
        weights, equation = self._weights(size), self._equation(basis, T)
        lengths = equation.lengths(weights)
        left = weights * (weights * equation.mass_basis / lengths)
        seen = self.pencil.layout.sum(np.einsum("ij,ij->j", left.conj(), equation.residual))
        return (abs(seen) + precision * equation.norms(equation.terms, left)) / lengths

    def _equation(self, basis: Array, T: Array) -> _Equation:
        """A result is measured in several ways, which share their products."""
        latest = self._latest
        if latest is None or latest[0] is not basis or not np.array_equal(latest[1].T, T):
            self._latest = None
            block = basis if self._scaling is None else basis * self._scaling
            latest = self._latest = basis, _Equation(self.pencil, block, T.copy())
        return latest[1]

    def _weights(self, size: float) -> Array:
        sizes = self._A + max(size, self.scale) * self._E
        return 1 / np.where(sizes > TINY, sizes, 1.0)
