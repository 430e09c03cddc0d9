"""A reduced parametric model, and the work from which models of other orders are cut."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from bignpm._kernels.tall import combine
from bignpm._linalg.diagonal import is_nearly_hermitian
from bignpm._lti.dense import gains
from bignpm._lti.system import System
from bignpm._model.polynomial import Term
from bignpm._mor.options import DEFAULT_MAX_ERROR, check_order
from bignpm._mor.parametric.samples import middle
from bignpm._mor.parametric.select import Selection, Sweep, require_bounded
from bignpm._mor.parametric.small import FARTHEST, Response, SmallFamily
from bignpm._mor.parametric.system import ParametricSystem, checked_values
from bignpm._mor.parts.step import free_error
from bignpm._mor.reduced import as_columns
from bignpm._mor.reduction import NO_BASES
from bignpm._mor.report import ErrorReport, rows_of
from bignpm._parallel.layout import RowLayout
from bignpm._util.record import Record
from bignpm._util.types import Array

_REGULAR = 1e-10  # the least eigenvalue of a mass, over the largest, that can be scaled to 1
_ALGEBRAIC = 1 / FARTHEST  # a smaller one belongs to a pole that counts as infinite
_LIFT = 1e-13  # of a mass: more than the rounding errors of its projection
_IN_TIME = 6  # points at which a free response is followed in time
_TOO_UNSURE = 0.5  # of the allowed error: an uncertainty that leaves no room to meet it


class Lift(NamedTuple):
    """The surrogate's coordinates z are the full states ``units · basis z``."""

    layout: RowLayout
    basis: Array
    units: Array


class FamilyCut(NamedTuple):
    """One model: an orthonormal basis in the coordinates of the surrogate, and its report."""

    reduction: "FamilyReduction"
    basis: Array
    report: ErrorReport
    start: Array | None = None  # the reduced state of an initial state that was fitted


@dataclass(frozen=True, eq=False, kw_only=True)
class FamilyReduction(Record):
    """The surrogate of a family, and what is known of it. It is plain data."""

    surrogate: SmallFamily
    ranges: Array
    points: Array  # values of the parameters, among them the corners and those of the checks
    uncertainty: float  # of the surrogate, as a share of the peak gain at each p
    checks: int  # direct solves that have confirmed it
    seed: int
    full_order: int
    is_dissipative: bool
    is_passive: bool
    lift: Lift | None  # it has a row for each state of the full model, and a file may leave it out

    def cut(self, r: int | None, max_error: float | None) -> FamilyCut:
        """The model that these arguments of `reduce` ask for."""
        surrogate, tolerance = self.surrogate, max_error or DEFAULT_MAX_ERROR
        if max_error is not None and self.uncertainty > _TOO_UNSURE * max_error:
            require_bounded(Response(surrogate, self.points[0]))
            raise ValueError(
                f"max_error={max_error:g} cannot be confirmed, as the full family is known only to "
                f"{self.uncertainty:.1e} of its peak gain. Raise it, or narrow the ranges; and "
                "for a far smaller error than a model was made for, reduce the family again"
            )
        search = Selection(surrogate, self.points, self.ranges, self.is_dissipative, self.seed)
        most = min(max((r or self.full_order) // surrogate.degree, 1), surrogate.size)
        allowed = None if max_error is None else max_error - self.uncertainty
        while True:
            basis, sweeps = search.basis(most, allowed)
            report = self._report(basis, sweeps)
            if allowed is None or basis.shape[1] == most or (report.initial or 0) <= tolerance:
                break
            allowed /= 2  # the free response is measured in time, and the search is by frequency
        remedy = "raise r" if r else "reduce family.at(p) for each p that matters"
        if unstable := [sweep.truth.p for sweep in sweeps if sweep.growing.size]:
            raise ValueError(
                f"the model of {surrogate.degree * most} states is unstable at p = {unstable[0]}; "
                f"{remedy}. A projection is sure to be stable only if E and −(A + Aᴴ) are "
                "semidefinite, or the model is a structure from System.second_order"
            )
        if (
            allowed
            and max(report.relative_peak + self.uncertainty, report.initial or 0) > tolerance
        ):
            raise ValueError(
                f"no model of up to {surrogate.degree * most} states meets max_error="
                f"{tolerance:g} over all the ranges; raise max_error, or {remedy}"
            )
        start = surrogate.start
        start = None if start is None else _coordinates(self, basis)[1].conj().T @ start[:, 0]
        return FamilyCut(self, basis, report, start)

    def report_at(self, basis: Array, p: Array) -> ErrorReport:
        sweep = Sweep.of(Response(self.surrogate, p), self.surrogate.projected(basis))
        return self._report(basis, [sweep])

    def _report(self, basis: Array, sweeps: list[Sweep]) -> ErrorReport:
        """The figures at the worst of these points."""
        D, sweep = self.surrogate.D, max(sweeps, key=lambda sweep: sweep.shares[0].max())
        G, own = (sweep.truth.parts(values)[0] + D for values in (sweep.full, sweep.values))
        order, errors = sweep.heights.argsort(), gains(G - own)
        omega, gain = sweep.heights / (self.surrogate.dt or 1), sweep.truth.peaks[0]
        none = np.zeros((0, *D.shape))
        return ErrorReport(
            peak=float(errors.max()),
            relative_peak=float(errors.max() / gain),
            peak_frequency=float(omega[errors.argmax()]),
            step=math.nan,
            relative_step=math.nan,
            uncertainty=float(self.uncertainty * gain),
            bound=None,
            omega=omega[order],
            full_gain=gains(G)[order],
            reduced_gain=gains(own)[order],
            error_gain=errors[order],
            times=np.zeros(0),
            full_step=none,
            reduced_step=none,
            confirmed_by=f"direct solves at {self.checks} values that had no part in the basis",
            parameters=tuple(sweep.truth.p.tolist()),
            initial=None if self.surrogate.start is None else self._free_error(basis, sweeps),
            stability=self._stability(len(sweeps)),
            passivity="passive for all values, as the full model is: its ports are collocated too"
            if self.is_passive
            else None,
        )

    def _free_error(self, basis: Array, sweeps: list[Sweep]) -> float:
        """In time, at the points where the input of the initial state is fitted worst."""
        family, errors = self.surrogate.projected(basis), []
        first = family.outputs[0] @ family.start
        for sweep in sorted(sweeps, key=lambda sweep: -sweep.shares[1].max())[:_IN_TIME]:
            own = Response(family, sweep.truth.p).start_on_circle()[1]
            errors.append(free_error(*sweep.truth.start_on_circle(), own, first))
        return max(errors)

    def _stability(self, count: int) -> str:
        if self.is_dissipative:
            return "no pole grows for any values, as the energy of the full model cannot"
        return f"stable at the {count} values tried; the matrices prove nothing between them"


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
        self._right, self._left = _coordinates(reduction, cut.basis)
        small = _tidied(reduction.surrogate.projected(self._right), reduction.is_passive)
        small = _with_exact_zeros(small, reduction)
        pairs = []
        for k in None, *range(len(reduction.ranges)):
            own = tuple(t._replace(parameter=None) for t in small.terms if t.parameter == k)
            matrices = replace(small, terms=own).coefficients(np.zeros(0))
            pairs.append(small.first_order(matrices, 1.0, ones=k is None))
        (A, E), *terms = pairs
        unit = np.allclose(E, np.eye(len(E)), 0, _REGULAR**0.5) and not any(
            X.any() for _, X in terms
        )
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
        return ReducedParametricSystem, (family_cut(self),)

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


def family_cut(rom: ReducedParametricSystem, bases: bool | None = None) -> FamilyCut:
    """The data of a model, to be stored: by default with its basis, unless ranks share that."""
    cut, lift = rom._cut, rom._cut.reduction.lift
    keeps = bool(lift and lift.layout.size == 1) if bases is None else bases
    return cut if keeps else cut._replace(reduction=replace(cut.reduction, lift=None))


def _coordinates(reduction: FamilyReduction, basis: Array) -> tuple[Array, Array]:
    """A basis of this span and its dual, in which the mass is the identity, or else diagonal."""
    mass = reduction.surrogate.coefficients(middle(reduction.ranges))[-1]
    small = basis.conj().T @ mass @ basis
    values, turn = np.linalg.eigh(small)
    if not is_nearly_hermitian(small):
        return basis, basis
    if values[0] <= _REGULAR * max(values[-1], abs(mass).max()):
        return basis @ turn, basis @ turn
    lower = np.linalg.cholesky(small)
    right = scipy.linalg.solve_triangular(lower, basis.conj().T, lower=True).conj().T
    return right, mass @ right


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
