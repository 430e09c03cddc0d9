"""What is reported of a reduced model's error."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bignpm._lti.table import html_table
from bignpm._util.types import Array

SAMPLING = 1.1  # the factor on a sampled peak that makes it a bound
_UNBOUNDED = "unbounded error: the two models differ in their unstable poles"


@dataclass(frozen=True, eq=False)
class ErrorReport:
    """How far a reduced model is from the full one. Print it for a summary.

    A gain is the largest singular value of the transfer function. Unstable poles, those on the
    stability boundary included, are left out of both models, as they cancel in the error. If the
    reduced model lacks one, the errors are infinite.

    Attributes
    ----------
    peak, relative_peak : float
        An estimate of the error's H∞ norm, its largest gain over all frequencies, and that as a
        share of the full model's. It is found by sampling around every pole, and confirmed with
        the full model.
    peak_frequency : float
        Where it lies, in radians per unit of time.
    step, relative_step : float
        An estimate of the largest error of any output at any time, for a unit step on any input,
        and that as a share of the largest output of the full model.
    uncertainty : float
        An estimate of how well the full model's gain is known, in the units of `peak`.
    bound : float or None
        An upper bound on `peak`, if the method has one; see `ReducedSystem.error_bound`.
    confirmed_by : str
        How the figures were held against the caller's own model: by direct solves, or where it
        cannot be solved with, by its residuals or a simulation.
    steps : int or None
        For a time-stepper, how often A or its adjoint has been applied to a vector, from the call
        of `reduce` to this report. A resumed call does not count those of the calls before it.
    continuous_peak, continuous_relative_peak, continuous_frequency : float or None
        For a system from `System.discretize`, the same three figures against the continuous
        model, up to the Nyquist frequency. They include the error of the step.
    omega, full_gain, reduced_gain, error_gain : array
        The sampled frequencies, and the gains there.
    times, full_step, reduced_step : array
        The sampled times, and the step responses then, of shape (times, outputs, inputs).
    band : (float, float) or None
        The frequencies that were fitted, if not all. The figures then hold for those alone, and
        there is no step response: `step` is NaN, and `times` is empty. For a structure that was
        reduced to an order alone, it says how far up the model holds.
    pointwise, pointwise_frequency : float or None
        For a reduced structure, the largest of ``‖G − Gᵣ‖ / ‖G‖`` over the band, with the
        uncertainty included, and where it lies. Its `relative_peak` refers to the elastic modes.
    field : float or None
        For a reduced structure, the largest relative error of the elastic displacements from
        `ReducedSystem.to_full`, for any one input. It is in the energy norm, and so is that of the
        stresses in the mean square.
    modes, rigid_modes : int or None
        For a reduced structure, how many natural frequencies the full one has up to the top of
        the band, and how many of them belong to rigid-body modes.
    judged_at : float or None
        The damping ratio at which both models were judged, if the structure has no damping.
    stability : str or None
        For a reduced structure or a parametric model, whether it is stable, and why. For a
        time-stepper, what the search for its unstable poles has shown.
    passivity : str or None
        If the full model was found to be passive: why, and how the reduced one is kept so.
    initial : float or None
        If `reduce` was given an ``x0``: the largest error of any output at any time in the free
        response from it, as a share of the largest output of the full model.
    parameters : tuple or None
        For a parametric model, the values at which all these figures are taken. There is no step
        response.
    """

    peak: float
    relative_peak: float
    peak_frequency: float
    step: float
    relative_step: float
    uncertainty: float
    bound: float | None
    omega: Array = dataclasses.field(repr=False)
    full_gain: Array = dataclasses.field(repr=False)
    reduced_gain: Array = dataclasses.field(repr=False)
    error_gain: Array = dataclasses.field(repr=False)
    times: Array = dataclasses.field(repr=False)
    full_step: Array = dataclasses.field(repr=False)
    reduced_step: Array = dataclasses.field(repr=False)
    confirmed_by: str = "nothing"
    continuous_peak: float | None = None
    continuous_relative_peak: float | None = None
    continuous_frequency: float | None = None
    band: tuple[float, float] | None = None
    pointwise: float | None = None
    pointwise_frequency: float | None = None
    field: float | None = None
    modes: int | None = None
    rigid_modes: int | None = None
    judged_at: float | None = None
    stability: str | None = None
    passivity: str | None = None
    initial: float | None = None
    parameters: tuple[float, ...] | None = None
    steps: int | None = None

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return html_table("ErrorReport", rows_of(self))


def as_text(report: ErrorReport, hertz: bool = False) -> str:
    """The summary of a report."""
    if math.isinf(report.peak):
        return _UNBOUNDED
    return "\n".join(f"{label:22} {text}" for label, text in rows_of(report, hertz))


def rows_of(report: ErrorReport, hertz: bool = False) -> list[tuple[str, str]]:
    """The figures of a report, as labels and texts."""
    if math.isinf(report.peak):
        return [("peak error", _UNBOUNDED)]

    def at(*omega: Any, digits: int = 3) -> str:
        span = " to ".join(f"{each / math.tau**hertz:.{digits}g}" for each in omega)
        return f"{span} Hz" if hertz else f"omega = {span}"

    rows = []
    if report.pointwise is not None:
        worst = f"{report.pointwise:.2e} of the gain there, at {at(report.pointwise_frequency)}"
        rows += [("pointwise error", worst), ("field error", f"{report.field:.2e} in energy")]
    peak = (
        f"{report.peak:.3g} ± {report.uncertainty:.1g}, or {report.relative_peak:.2e} of the peak "
        f"gain, at {at(report.peak_frequency)}"
    )
    rows.append(("peak error (estimate)", peak))
    if report.parameters is not None:
        rows.append(("at the parameters", ", ".join(f"{p:.4g}" for p in report.parameters)))
    elif report.band is None:
        step = f"{report.step:.3g}, or {report.relative_step:.2e} of the largest output"
        rows.append(("step error (estimate)", step))
    else:
        rows.append(("in the band", at(*report.band, digits=6)))
    if report.initial is not None:
        rows.append(("error from x0", f"{report.initial:.2e} of the largest output"))
    if report.judged_at is not None:
        rows.append(("judged at", f"a damping ratio of {report.judged_at:.1%}, as it has none"))
    if report.bound is not None:
        rows.append(("peak error (bound)", f"{report.bound:.3g}"))
    rows.append(("confirmed by", report.confirmed_by))
    if report.steps is not None:
        rows.append(("steps of the model", f"{report.steps:,}"))
    if report.modes is not None:
        rigid = f" ({report.rigid_modes} rigid)" * bool(report.rigid_modes)
        rows.append(("modes up to its top", f"{report.modes}{rigid}, all found, by inertia"))
    if report.stability is not None:
        rows.append(("stability", report.stability))
    if report.passivity is not None:
        rows.append(("passivity", report.passivity))
    if report.continuous_peak is not None:
        continuous = (
            f"{report.continuous_peak:.3g}, or {report.continuous_relative_peak:.2e} of the peak "
            f"gain, at {at(report.continuous_frequency)}"
        )
        rows.append(("against continuous", continuous))
    return rows


def share(part: float, whole: float) -> float:
    """Their quotient, where either may be zero."""
    return float(part / whole) if whole else math.inf if part else 0.0


_NO_SAMPLES = (np.zeros(0),) * 7
UNBOUNDED = ErrorReport(np.inf, np.inf, np.nan, np.inf, np.inf, 0.0, None, *_NO_SAMPLES)
