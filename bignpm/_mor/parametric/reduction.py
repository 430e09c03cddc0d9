"""The work on a parametric system, from which models of any order are cut, and their reports."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignpm._linalg.diagonal import is_nearly_hermitian
from bignpm._lti.dense import gains
from bignpm._mor.options import DEFAULT_MAX_ERROR
from bignpm._mor.parametric.samples import middle
from bignpm._mor.parametric.select import Selection, Sweep
from bignpm._mor.parametric.small import Response, SmallFamily
from bignpm._mor.parts.step import free_error
from bignpm._mor.report import ErrorReport
from bignpm._mor.structures.report import TOO_UNSURE
from bignpm._parallel.layout import RowLayout
from bignpm._util.record import Record
from bignpm._util.types import Array

_REGULAR = 1e-10  # the least eigenvalue of a mass, over the largest, that can be scaled to 1
_IN_TIME = 6  # points at which a free response is followed in time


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

    def to_store(self, bases: bool | None) -> "FamilyCut":
        """The data to be stored: by default with the basis, unless ranks share that."""
        lift = self.reduction.lift
        if bool(lift and lift.layout.size == 1) if bases is None else bases:
            return self
        return self._replace(reduction=replace(self.reduction, lift=None))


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
    is_passive: bool
    lift: Lift | None  # it has a row for each state of the full model, and a file may leave it out

    def cut(self, r: int | None, max_error: float | None) -> FamilyCut:
        """The model that these arguments of `reduce` ask for."""
        surrogate, tolerance = self.surrogate, max_error or DEFAULT_MAX_ERROR
        if max_error is not None and self.uncertainty > TOO_UNSURE * max_error:
            raise ValueError(
                f"max_error={max_error:g} cannot be confirmed, as the full family is known only to "
                f"{self.uncertainty:.1e} of its peak gain. Raise it, or narrow the ranges; and "
                "for a far smaller error than a model was made for, reduce the family again"
            )
        search = Selection(surrogate, self.points, self.ranges, self.seed)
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
        start = None if start is None else coordinates_of(self, basis)[1].conj().T @ start[:, 0]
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
        if self.surrogate.is_dissipative:
            return "no pole grows for any values, as the energy of the full model cannot"
        return f"stable at the {count} values tried; the matrices prove nothing between them"


def coordinates_of(reduction: FamilyReduction, basis: Array) -> tuple[Array, Array]:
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
