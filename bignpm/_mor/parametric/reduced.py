"""A reduced parametric model."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from bignpm._kernels.tall import combine
from bignpm._linalg.diagonal import is_nearly_hermitian
from bignpm._lti.system import System
from bignpm._model.polynomial import Term
from bignpm._mor.options import DEFAULT_MAX_ERROR, check_order
from bignpm._mor.parametric.reduction import FamilyCut, FamilyReduction, Lift, coordinates_of
from bignpm._mor.parametric.samples import middle
from bignpm._mor.parametric.small import FARTHEST, SmallFamily
from bignpm._mor.parametric.system import ParametricSystem, checked_values
from bignpm._mor.reduced import as_columns
from bignpm._mor.reduction import NO_BASES
from bignpm._mor.report import ErrorReport, rows_of
from bignpm._util.types import Array

_ALGEBRAIC = 1 / FARTHEST  # a smaller one belongs to a pole that counts as infinite
_LIFT = 1e-13  # of a mass: more than the rounding errors of its projection
_UNIT = 1e-5  # what rounding may leave between the identity and a mass that was scaled to it


class ReducedParametricSystem(ParametricSystem):
    """What `reduce` returns for a `ParametricSystem`: a small one with the same ranges.

    It is a Galerkin projection on one basis for all parameters, so its states mean the same for
    all. Its matrices are dense, and cannot be written to. It can be pickled, copied and saved.

    Attributes
    ----------
    method : "galerkin"
    x0 : array or None
        The reduced state of the ``x0`` that `reduce` was given.

    Examples
    --------
    >>> import numpy as np, bignpm
    >>> K = 2 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1)
    >>> rod = bignpm.System(-K, B=np.eye(200)[50], C=np.eye(200)[50], dt=0)
    >>> rom = bignpm.reduce(bignpm.ParametricSystem(rod, A=[-np.eye(200)], ranges=[(1e-4, 1)]))
    >>> rom.n < 20, rom.error().relative_peak < 1e-3
    (True, True)
    >>> round(abs(rom.at(1).frequency_response(0.0)).item(), 3)  # 1 / √5, as on an endless rod
    0.447
    """

    method = "galerkin"

    def __init__(self, cut: FamilyCut) -> None:
        self._cut, reduction = cut, cut.reduction
        self._right, self._left = coordinates_of(reduction, cut.basis)
        small = _tidied(reduction.surrogate.projected(self._right), reduction.is_passive)
        small = _with_exact_zeros(small, reduction)
        pairs = []
        for k in None, *range(len(reduction.ranges)):
            own = tuple(t._replace(parameter=None) for t in small.terms if t.parameter == k)
            matrices = replace(small, terms=own).coefficients(np.zeros(0))
            pairs.append(small.first_order(matrices, 1.0, ones=k is None))
        (A, E), *terms = pairs
        unit = np.allclose(E, np.eye(len(E)), 0, _UNIT) and not any(X.any() for _, X in terms)
        system = System(A, *small.ports(1.0), small.D.copy(), None if unit else E, small.dt)
        super().__init__(
            system,
            A=[X if X.any() or not Y.any() else None for X, Y in terms],
            E=[Y if Y.any() else None for _, Y in terms],
            ranges=reduction.ranges,
        )
        for matrix in system.A, system.B, system.C, system.D, system.E, *self.A, *self.E:
            if matrix is not None:
                matrix.flags.writeable = False
        self.x0 = copy.copy(cut.start)

    def error(self, p: Any = None) -> ErrorReport:
        """The error at `p`; by default, where it is the largest share of the peak gain."""
        reduction, basis, report, _ = self._cut
        if p is None:
            return report
        found = reduction.report_at(basis, checked_values(p, self.ranges))
        return replace(found, stability=report.stability)

    def truncate(
        self, r: int | None = None, *, max_error: float | None = None
    ) -> "ReducedParametricSystem":
        """Another model from the same work, with `r` and `max_error` as for `reduce`.

        Raises
        ------
        ValueError
            If `max_error` is finer than the surrogate, which `reduce` made for its own.
        """
        reduction = self._cut.reduction
        check_order(r, max_error, reduction.full_order)
        default = DEFAULT_MAX_ERROR if r is None else None
        return ReducedParametricSystem(reduction.cut(r, max_error or default))

    def to_full(self, state: Any) -> Array:
        """The full state that a reduced state, or each row of a trajectory, stands for."""
        layout, basis, units = self._lift
        halves = np.vsplit(as_columns(layout, state, self.n, "a state"), self._degree)
        full = np.vstack([units[:, None] * combine(basis, self._right @ X) for X in halves])
        return full.T if np.ndim(state) == 2 else full[:, 0]

    def to_reduced(self, state: Any) -> Array:
        """The reduced state of a full one, or of each row of a trajectory."""
        layout, basis, units = self._lift
        states = as_columns(layout, state, self._degree * layout.rows, "a state")
        halves = (layout.inner(basis, X / units[:, None]) for X in np.vsplit(states, self._degree))
        reduced = np.vstack([self._left.conj().T @ X for X in halves])
        return reduced.T if np.ndim(state) == 2 else reduced[:, 0]

    def __reduce__(self) -> tuple[Any, ...]:
        return ReducedParametricSystem, (self._cut.to_store(None),)

    @property
    def _degree(self) -> int:
        return self._cut.reduction.surrogate.degree

    @property
    def _lift(self) -> Lift:
        if (lift := self._cut.reduction.lift) is None:
            raise ValueError(NO_BASES)
        return lift

    def _summary(self) -> list[tuple[str, str]]:
        method = f"Galerkin projection of {self._cut.reduction.full_order:,} states"
        return [*super()._summary(), ("method", method), *rows_of(self._cut.report)]


def _with_exact_zeros(small: SmallFamily, reduction: FamilyReduction) -> SmallFamily:
    """Without the masses that rounding has left in algebraic states.

    They may have either sign, and would be very fast poles. Where a parameter can remove a mass,
    the others are raised by more than their rounding.
    """
    masses = [term for term in small.terms if term.power == small.degree]
    mass = small.coefficients(typical := middle(reduction.ranges))[-1]
    if small.dt or not is_nearly_hermitian(mass):
        return small
    largest = abs(reduction.surrogate.coefficients(typical)[-1]).max()
    felt = (abs(mass.diagonal()) > _ALGEBRAIC * largest) | np.isclose(mass.diagonal(), 1)
    terms = [term for term in small.terms if term.power < small.degree]
    terms += [term._replace(matrix=term.matrix * np.outer(felt, felt)) for term in masses]
    if any(term.parameter is not None for term in masses):
        terms.append(Term(np.diag(_LIFT * abs(mass.diagonal()) * felt), small.degree))
    return replace(small, terms=tuple(terms))


def _tidied(small: SmallFamily, is_passive: bool) -> SmallFamily:
    """With the symmetries that rounding has blurred, from which others can see it to be passive."""
    terms = tuple(
        term._replace(matrix=(X + X.conj().T) / 2)
        if is_nearly_hermitian(X := term.matrix)
        else term
        for term in small.terms
    )
    *others, C = small.outputs
    if is_passive and math.isclose(np.linalg.norm(C), np.linalg.norm(small.B)):
        C = small.B.conj().T
    return replace(small, terms=terms, outputs=(*others, C))
