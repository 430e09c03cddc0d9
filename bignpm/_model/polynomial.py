"""Matrix polynomials ``Σ sᵏ Aₖ``, the left side of a model's equations, and what they prove.

A first-order model has ``sE − A``, and a structure ``s²M + sD + K``. Either may depend affinely on
parameters. If the coefficients are Hermitian and semidefinite, the model has an energy that cannot
grow, and so no pole right of the imaginary axis. A Galerkin projection keeps that.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bignpm._linalg.floating import EPS
from bignpm._linsolve.definite import are_symmetrisable, is_definite
from bignpm._linsolve.pencil import weighted_sum
from bignpm._linsolve.shifted import Factors, ShiftedPencil
from bignpm._linsolve.solvers import prefers_lu
from bignpm._operators.matrices import wrap
from bignpm._operators.rows import (
    conjugate_transpose,
    diagonal_matrix,
    is_hermitian,
    is_sparse,
    layout_of,
    row_sums,
)
from bignpm._ordering.distributed import ordering_for
from bignpm._ordering.ordering import Ordering
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array, Matrix

_LIFT = 1e-12  # the share of its diagonal that makes a semidefinite matrix definite beyond rounding
# The lift of a mass, in which a tiny negative eigenvalue is a very fast unstable pole. It is only
# some roundings more than `is_definite` takes away.
_LIFT_OF_MASS = 1.04e-13
_ROUNDING = 8 * EPS  # what rounding may add to the sum of a row, as a share of its diagonal


class Term(NamedTuple):
    """``weight · p[parameter] · s**power · matrix``. The weight spares a copy of the matrix."""

    matrix: Matrix
    power: int
    weight: float = 1.0
    parameter: int | None = None


@dataclass(frozen=True, eq=False)
class MatrixPolynomial:
    """A sum of `terms`, with at least one for each power of s up to the highest."""

    terms: Sequence[Term]
    known_ordering: Ordering | None = None  # one that suits the sum of all terms

    @property
    def degree(self) -> int:
        return max(term.power for term in self.terms)

    @property
    def layout(self) -> RowLayout:
        return layout_of(self.terms[0].matrix)

    @functools.cached_property
    def ordering(self) -> Ordering:
        """The fill-reducing ordering for every s and all parameters."""
        return self.known_ordering or ordering_for(*(term.matrix for term in self.terms))

    def at(self, parameters: Sequence[float]) -> "MatrixPolynomial":
        """The polynomial for these values of the parameters. It shares matrices and ordering."""
        terms = [
            term
            if term.parameter is None
            else Term(term.matrix, term.power, term.weight * parameters[term.parameter])
            for term in self.terms
        ]
        return MatrixPolynomial(terms, self.ordering)

    def coefficient(self, power: int) -> Matrix:
        """The matrix that this power of s multiplies."""
        return _sum([(t.weight, t.matrix) for t in self._fixed if t.power == power])

    def shifted(self, s: complex, solver: Any, solves: int) -> Factors:
        """Prepare solves with the polynomial's value at s, as those with a pencil ``sE − A``."""
        s = s if s.imag else s.real
        A = _sum([(-t.weight, t.matrix) for t in self._fixed if not t.power])
        E = _sum([(t.weight * s ** (t.power - 1), t.matrix) for t in self._fixed if t.power])
        pencil = ShiftedPencil(A, E, solver, self.ordering)
        return pencil.factor(s, solves=solves, refined=True)

    def project(self, left: Array, right: Array) -> "MatrixPolynomial":
        """The Petrov–Galerkin projection ``leftᴴ Aₖ right`` of each term."""
        images = (wrap(term.matrix, "A").apply(right) for term in self.terms)
        small = [self.layout.inner(left, image) for image in images]
        return MatrixPolynomial(
            [t._replace(matrix=M) for t, M in zip(self.terms, small, strict=True)]
        )

    @functools.cached_property
    def is_hermitian(self) -> bool:
        """Whether all terms have sparse entries that are Hermitian to rounding."""
        return all(is_sparse(term.matrix) and is_hermitian(term.matrix) for term in self.terms)

    def is_definite(self) -> bool:
        """Whether the energy always falls, so that all poles lie left of the imaginary axis."""
        if "definite" not in self._proved:
            forms = self._energy_forms()
            self._proved["definite"] = forms is not None and self._all_definite(forms)
        return self._proved["definite"]

    def is_semidefinite(self, may_factor: bool) -> bool:
        """Whether the energy never grows: by Gershgorin's theorem, or by the signs of pivots."""
        if (claim := f"semidefinite, {may_factor}") not in self._proved:
            self._proved[claim] = self._proved.get("definite") or self._is_semidefinite(may_factor)
        return self._proved[claim]

    @functools.cached_property
    def _proved(self) -> dict[str, bool]:
        """The answers so far, each of which may have cost a factorisation for each coefficient."""
        return {}

    def _is_semidefinite(self, may_factor: bool) -> bool:
        if (forms := self._energy_forms()) is None:
            return False
        layout, lifted = self.layout, []
        for form in forms:
            share = _LIFT_OF_MASS if form is forms[-1] else _LIFT
            sizes, diagonal = row_sums(abs(form)), form.diagonal().real
            if layout.any(sizes > (2 + _ROUNDING) * diagonal):
                lift = np.where(sizes == 0, 1, share * diagonal)
                lifted.append(form + diagonal_matrix(layout, lift))
        return not lifted or (may_factor and self._all_definite(lifted))

    @property
    def _fixed(self) -> Sequence[Term]:
        """The terms, of which none may still depend on a parameter."""
        assert all(term.parameter is None for term in self.terms), "call `at` first"
        return self.terms

    def _energy_forms(self) -> list[Matrix] | None:
        """The coefficients as Hermitian forms, or None if those that store energy are not.

        The one below the highest power dissipates. Its skew part, such as a gyroscopic term or
        the links of a circuit's inductors, does no work and is left out.
        """
        if not all(is_sparse(term.matrix) for term in self.terms):
            return None
        forms = [self.coefficient(power) for power in range(self.degree + 1)]
        *stiffness, damping, mass = forms
        if all(map(is_hermitian, [*stiffness, mass])):
            return [*stiffness, damping + conjugate_transpose(damping), mass]
        return forms if stiffness and are_symmetrisable(forms) else None

    def _all_definite(self, forms: list[Matrix]) -> bool:
        cheap = prefers_lu(self.ordering, sum(form.nnz for form in forms))
        return cheap and all(is_definite(form, self.ordering) for form in forms)


def _sum(parts: list[tuple[complex, Matrix]]) -> Matrix:
    """The sum of matrices times their weights. One alone, with the weight 1, is not copied."""
    weight, total = parts[0]
    for more in parts[1:]:
        weight, total = 1.0, weighted_sum(weight, total, *more, "a sum of terms")
    return total if weight == 1 else weight * total
