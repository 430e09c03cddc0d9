"""The error of a reduced model, over frequency and for a step input."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from bignpm._linalg.schur import schur_eigenvalues, sorted_schur
from bignpm._lti.dense import (
    DenseModel,
    FrequencyResponse,
    decouple_blocks,
    dense_step,
    gains,
    local_maxima,
    sample_angles,
    with_resonances,
    within,
)
from bignpm._mor.confirm import Confirmation, Evidence
from bignpm._mor.continuous import continuous_error
from bignpm._mor.full import not_at_hand
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.step import step_responses
from bignpm._mor.parts.surrogate import Approximation, Surrogate
from bignpm._mor.report import UNBOUNDED, ErrorReport, share
from bignpm._run.phases import phase
from bignpm._util.errors import AccuracyWarning, warn
from bignpm._util.record import Record
from bignpm._util.types import Array

_SAMPLING = "sampling the surrogate"
_ZOOMS = 6  # refinements of the angles around the highest maxima
# In continuous time, sampling ends so near z = −1, beside the nearest pole.
_BEYOND_THE_POLES = 0.01
MATTERS = 0.1  # the share of an error figure from which an uncertainty in it is worth acting on
_COARSE = 0.3  # the same where the surrogate is merely all that a copy has
_SAFETY = 3  # a factor on the measured mismatch, as the frequencies tried may miss the worst
_MORE_SOLVES = 6  # the factor on the number of direct solves, once the surrogate has proved wrong
_ROUNDING = 1e-9  # a mismatch below this share of the peak gain is rounding: no solves chase it
_NEGLIGIBLE = 1e-7  # an uncertainty below this share of the peak gain is worth no warning
_LOW = 0.1  # the quantile of its gains by which an unstable part is sized, far from its poles
_CLEAR = 1e-3  # a solve counts if the rounding of unstable poles is below this share of the error


class _Sweep(NamedTuple):
    """A stable model beside the surrogate, at angles that hold the peak of their difference."""

    given: tuple[Array, ...]  # its A, B, C and D
    on_circle: tuple[DenseModel, Array]
    response: FrequencyResponse
    angles: Array
    full: Array
    values: Array
    errors: Array


@dataclass(eq=False)
class ErrorEstimator(Record):
    """Measures reduced models against a surrogate, and against the `evidence` of the full model.

    While it has a `confirmation`, the peak of each error is solved for, and adds to the evidence.
    """

    surrogate: Surrogate
    dt: float
    band: tuple[float, float] | None
    discretisation: str | None  # the method by which the full model was discretised, if it was
    evidence: Evidence
    confirmation: Confirmation | None = field(default=None, init=False)
    _worst: float | None = field(default=None, init=False)  # the angle of the latest peak
    _latest: _Sweep | None = field(default=None, init=False)

    @classmethod
    def confirmed(cls, context: ReductionContext, approximation: Approximation) -> Self:
        """The estimator of a new surrogate, which is first held against the full model."""
        system, surrogate = context.system, approximation.surrogate
        confirmation = Confirmation(context, approximation)
        estimator = cls(surrogate, system.dt, context.band, system.method, confirmation.evidence)
        estimator.confirmation = confirmation
        _ = estimator.values  # a step of its own, which a checkpoint holds before the solves
        confirmation.begin(estimator.angles, confirmation.solve_count)
        return estimator

    def channel(self, outputs: list[int], inputs: list[int]) -> "ErrorEstimator":
        """The estimator for some of the ports, on the solves that have been made."""
        surrogate, evidence, part = self.surrogate, self.evidence, np.ix_(outputs, inputs)
        unstable = surrogate.unstable
        surrogate = replace(
            surrogate,
            unstable=replace(unstable, model=unstable.model.channel(outputs, inputs)),
            stable_part=surrogate.stable_part.channel(outputs, inputs),
            D=surrogate.D[part],
            feedthrough=surrogate.feedthrough[part],
        )
        measured, continuous = (
            tuple(each._replace(value=each.value[part]) for each in solves)
            for solves in (evidence.measured, evidence.continuous)
        )
        evidence = replace(evidence, measured=measured, continuous=continuous)
        return replace(self, surrogate=surrogate, evidence=evidence)

    @functools.cached_property
    def angles(self) -> Array:
        """Angles that resolve the surrogate's response."""
        with phase(_SAMPLING):
            poles = self.surrogate.response.poles
            return sample_angles(poles, self._real, *self._limits, self._thinning)

    @functools.cached_property
    def values(self) -> Array:
        """The surrogate's response at those `angles`, less that of its unstable poles."""
        surrogate, angles = self.surrogate, self.angles
        inputs = [*surrogate.stable_part, angles]
        return dense_step(_SAMPLING, lambda: surrogate.response(angles), inputs) + surrogate.D

    @functools.cached_property
    def gain(self) -> float:
        """The H∞ norm of the stable part, or its peak gain in the band: the scale of all errors."""
        return self._stand_in or float(gains(self.values).max())

    @functools.cached_property
    def _stand_in(self) -> float:
        """A low gain of the unstable part, if the stable one is mere rounding beside it; else 0."""
        unstable, points = self.surrogate.unstable, self.surrogate.domain.boundary(self.angles)
        if not unstable.model.order:
            return 0.0
        with np.errstate(all="ignore"):  # a point may be a pole
            sizes = abs(unstable.response.at(points)).max(axis=(1, 2))
        low = float(np.quantile(sizes[np.isfinite(sizes)], _LOW))
        return low if gains(self.values).max() <= _ROUNDING * low else 0.0

    @property
    def uncertainty(self) -> float:
        """How well the full model's gain is known, by the surrogate's account or as measured."""
        return max(self.surrogate.uncertainty, _SAFETY * self.evidence.mismatch)

    @property
    def beyond_rounding(self) -> bool:
        """Whether the full model was seen to differ from the surrogate by more than rounding."""
        return self.evidence.mismatch > _ROUNDING * self.gain

    def seems_passive(self) -> bool:
        """Whether the full model is passive, as far as the surrogate can tell."""
        surrogate, unstable = self.surrogate, self.surrogate.unstable
        if self.band is not None or len(surrogate.D) != surrogate.D.shape[1]:
            return False
        if (surrogate.domain.growth(unstable.poles.values) > unstable.poles.radii).any():
            return False
        values, allowed = self.values, np.full(len(self.values), _ROUNDING * self.gain)
        if unstable.model.order:
            clear = np.isin(self.angles, surrogate.informative(self.angles))
            points = surrogate.domain.boundary(self.angles[clear])
            # A point just beyond each pole on the boundary shows the sign of its residue.
            rates = surrogate.domain.rates(unstable.poles.values)
            nearest = abs(surrogate.domain.rates(points)[:, None] - rates).min(axis=0)
            points = np.r_[points, surrogate.domain.points(rates + nearest)]
            lossless = unstable.response.at(points)
            stand_in = np.tile(self.gain * np.eye(len(surrogate.D)), (len(rates), 1, 1))
            values = lossless + np.r_[values[clear], stand_in]
            allowed = unstable.slack(points) + _ROUNDING * (self.gain + gains(lossless))
        return all(
            np.linalg.eigvalsh(G + G.conj().T)[0] >= -2 * (margin + self.uncertainty)
            for G, margin in zip(values[::-1], allowed[::-1], strict=True)
        )

    def stable_part_of(self, model: DenseModel) -> DenseModel | None:
        """A reduced model less the full one's unstable poles; None if it has other such poles."""
        unstable, growth = self.surrogate.unstable.poles, self.surrogate.domain.growth
        T, Z = sorted_schur(model.A, len(unstable), growth)
        poles, stable = schur_eigenvalues(T), np.arange(model.order) >= len(unstable)
        kept = model.order >= len(unstable) and unstable.include(poles)[~stable].all()
        if not kept or (growth(poles[stable]) >= 0).any():
            return None
        if not unstable:
            return model
        right, left = decouple_blocks(T, stable)
        return model.project(Z @ right, Z @ left)

    def meets(self, model: DenseModel, D: Array, max_error: float) -> bool:
        """Whether the relative peak error, with its uncertainty, is within `max_error`.

        That includes what the direct solve at the peak adds to the uncertainty.
        """
        allowed = max_error * self.gain - self.uncertainty
        if (peak := self.peak(model, D, allowed)) > allowed:
            return False
        assert self._latest is not None
        self._confirmed(self._latest)
        return peak <= max_error * self.gain - self.uncertainty

    def at_latest_peak(self, model: DenseModel, D: Array) -> float:
        """The error of a stable model where the last one had its peak. Most fail there too."""
        worst = self.angles[:1] if self._worst is None else np.array([self._worst])
        shifted = self.surrogate.domain.boundary(worst) * np.eye(model.order) - model.A
        return float(
            gains(self._response(worst)[0] - D - model.C @ np.linalg.solve(shifted, model.B))
        )

    def peak(self, model: DenseModel, D: Array, enough: float = math.inf) -> float:
        """The peak error against the surrogate, or any error that is more than `enough`."""
        if (stable := self.stable_part_of(model)) is None:
            return math.inf
        if (error := self.at_latest_peak(stable, D)) > enough:
            return error
        sweep = self._sweep(stable, D)
        self._worst = sweep.angles[sweep.errors.argmax()]
        return float(sweep.errors.max())

    def report(self, model: DenseModel, D: Array) -> ErrorReport:
        """The figures for a reduced model, but for its bound."""
        if (stable := self.stable_part_of(model)) is None:
            return UNBOUNDED
        surrogate, evidence, band = self.surrogate, self.evidence, self.band
        sweep = self._sweep(stable, D)
        part, reduced = sweep.on_circle, sweep.response
        angles, full, values = self._confirmed(sweep)
        errors, omega = gains(full - values), surrogate.domain.frequencies(angles)
        full_gain = gains(full)
        gain, peak = max(self.gain, float(full_gain.max())), float(errors.max())
        if not evidence.measured:  # a simulation shows how large a fault is, and not where
            peak = max(peak, evidence.mismatch - peak)
        continuous = None
        if self.discretisation is not None:
            known = surrogate, self.discretisation, evidence, self.confirmation
            continuous = continuous_error(*known, model, D, self.angles, angles[errors.argmax()])
        times, step, (full_step, reduced_step) = np.zeros(0), math.nan, np.zeros((2, 0, *D.shape))
        if band is None:
            whole = surrogate.stable_part, surrogate.D, surrogate.response
            times, (full_step, reduced_step) = dense_step(
                "finding the step responses",
                lambda: step_responses(surrogate.domain, whole, (*part, reduced)),
                [*whole[0], whole[1], *part[0], part[1]],
            )
            step = float(abs(full_step - reduced_step).max())
        return ErrorReport(
            peak=peak,
            relative_peak=share(peak, gain),
            peak_frequency=float(omega[errors.argmax()]),
            step=step,
            relative_step=step if band else share(step, self._stand_in or abs(full_step).max()),
            uncertainty=self.uncertainty,
            bound=None,
            omega=omega,
            full_gain=full_gain,
            reduced_gain=gains(values),
            error_gain=errors,
            times=times,
            full_step=full_step,
            reduced_step=reduced_step,
            confirmed_by=str(evidence),
            continuous_peak=continuous and continuous.peak,
            continuous_relative_peak=continuous and share(continuous.peak, continuous.gain),
            continuous_frequency=continuous and continuous.frequency,
            band=band,
            stability=evidence.stability,
        )

    def warn_if_unsure(self, figure: float, subject: str, at_hand: bool = True) -> None:
        """Say why the full model is known only so well, if that matters beside `figure`."""
        cause, evidence = self.surrogate.limit, self.evidence
        if not evidence:
            warn(
                f"{subject} was not confirmed with the full model, for lack of time or "
                "because the callback stopped it",
                AccuracyWarning,
            )
        if self.uncertainty <= MATTERS * figure:
            return
        expected = max(_NEGLIGIBLE * self.gain, self.surrogate.uncertainty)
        if not cause and evidence.mismatch > max(MATTERS * figure, expected):
            remedy = "Lower tol, or take a longer sample time"
            if not self.dt:
                remedy = "Take a coarser mesh, or a band that keeps clear of poles on the axis"
            cause = (
                f"the surrogate of the full model is off by {evidence.mismatch:.1e} in {evidence}, "
                f"as rounding errors are amplified. The report gives the measured error. {remedy}"
            )
        tolerable = max(_NEGLIGIBLE * self.gain, _COARSE * figure)
        coarse = not at_hand and self.surrogate.uncertainty > tolerable
        if not cause and coarse and (self.surrogate.improvable or self.surrogate.provisional):
            cause = not_at_hand("a finer surrogate")
        if cause:
            off = f"may be off by up to {self.uncertainty:.1e} in gain"
            warn(f"{subject} {off}: {cause}", AccuracyWarning)

    def _confirmed(self, sweep: _Sweep) -> tuple[Array, Array, Array]:
        """Angles and both responses, with direct solves in the place of the surrogate's values.

        If those contradict the surrogate beyond rounding, more are made, and they alone count.
        """
        evidence, (_, (_, D), reduced, angles, full, values, errors) = self.evidence, sweep
        if self.confirmation is not None:
            informative = np.isin(angles, self.surrogate.informative(angles))
            self.confirmation.measure(angles[[np.argmax(errors * informative)]])
        if not evidence.measured:
            return angles, full, values
        allowed = max(MATTERS * errors.max(), self.surrogate.uncertainty)
        if evidence.mismatch > allowed and self.beyond_rounding:
            self._measure_the_error(reduced, D, angles)
            angles, full, _ = self._measured()
            return angles, full, reduced(angles) + D
        solved, responses, slacks = self._measured()
        # Beside a pole on the circle, a solve shows mostly the rounding of that pole.
        clear = slacks <= _CLEAR * errors.max()
        angles, first = np.unique(np.r_[solved[clear], angles], return_index=True)
        full, values = np.r_[responses[clear], full], np.r_[(reduced(solved) + D)[clear], values]
        return angles, full[first], values[first]

    def _measure_the_error(self, reduced: FrequencyResponse, D: Array, angles: Array) -> None:
        """Seek the peak of the error by direct solves alone, if any can still be made."""
        if (confirmation := self.confirmation) is None:
            return
        confirmation.begin(angles, _MORE_SOLVES * confirmation.solve_count)
        for _ in range(_ZOOMS):
            angles, full, _ = self._measured()
            errors = gains(full - reduced(angles) - D)
            confirmation.measure(within(_around(angles, local_maxima(errors)[:1]), *self._limits))

    def _measured(self) -> list[Array]:
        """The angles, the values and the slacks of the direct solves."""
        return [np.array(column) for column in zip(*self.evidence.measured, strict=True)]

    def _response(self, angles: Array) -> Array:
        return self.surrogate.response(angles) + self.surrogate.D

    @property
    def _thinning(self) -> float:
        return self.surrogate.stable_part.thinning

    @property
    def _real(self) -> bool:
        return not any(np.iscomplexobj(M) for M in (*self.surrogate.stable_part, self.surrogate.D))

    @functools.cached_property
    def _limits(self) -> tuple[float, float]:
        """The lowest and the highest angle. In continuous time, z = −1 is no frequency."""
        if self.band is not None:
            low, high = self.surrogate.domain.angles(np.array(self.band))
            return low, high
        if self.dt:
            return 0.0, math.pi
        nearest = abs(1 + self.surrogate.response.poles).min(initial=0.1)
        return 0.0, math.pi - _BEYOND_THE_POLES * nearest

    def _sweep(self, stable: DenseModel, D: Array) -> _Sweep:
        """The error of a stable model. That of the latest is kept, as its report is to follow."""
        given = *stable, D
        if self._latest is not None and all(map(np.array_equal, self._latest.given, given)):
            return self._latest
        part, D = self.surrogate.domain.to_circle(stable, D)
        reduced, angles, full = FrequencyResponse(part), self.angles, self.values
        values = reduced(angles) + D
        errors = gains(full - values)
        fresh = with_resonances(angles[:1], reduced.poles, self._real, self._thinning)
        fresh = within(fresh, *self._limits)
        for _ in range(1 + _ZOOMS):
            more_full, more = self._response(fresh), reduced(fresh) + D
            angles, order = np.unique(np.r_[angles, fresh], return_index=True)
            full, values = np.r_[full, more_full][order], np.r_[values, more][order]
            errors = np.r_[errors, gains(more_full - more)][order]
            fresh = within(_around(angles, local_maxima(errors, self._thinning)), *self._limits)
        self._latest = _Sweep(given, (part, D), reduced, angles, full, values, errors)
        return self._latest


def _around(angles: Array, maxima: Array) -> Array:
    """New angles on both sides of these places."""
    # Two neighbours a side, since one may be a near twin from the other model's poles.
    neighbours = np.add.outer([-2, -1, 1, 2], maxima).clip(0, len(angles) - 1)
    return (0.6 * angles[maxima] + 0.4 * angles[neighbours]).ravel()
