"""The report on a reduced structure, and the warnings that go with it."""

import math

import numpy as np

from bignpm._mor.report import SAMPLING, ErrorReport, share
from bignpm._structure.modes import MARGIN
from bignpm._structure.reference import Errors, Reference
from bignpm._structure.surrogate import UNDAMPED
from bignpm._util.errors import AccuracyWarning, ModelWarning, warn
from bignpm._util.types import Array

TOO_UNSURE = 0.5  # of the allowed error: an uncertainty that leaves no room to meet it
_GROWS = 1e-8  # the least real part of an unstable pole, over its modulus
_AT_REST = 1e-7  # a pole below this share of the largest is a rigid-body mode's, but for rounding


def count_unstable(poles: Array) -> int:
    """How many of them clearly lie right of the axis."""
    return int(
        np.sum(poles.real > _GROWS * abs(poles) + _AT_REST * np.median(abs(np.r_[poles, 0])))
    )


def growing(reference: Reference) -> int:
    """The modes whose stiffness is negative."""
    return int(np.sum(reference.structure.K.diagonal().real < 0))


def report_of(reference: Reference, errors: Errors, poles: Array, upwards: bool) -> ErrorReport:
    """The figures over the band; or `upwards`, as far as they hold, and past one elastic mode."""
    surrogate, (low, high) = reference.surrogate, reference.band
    squares = surrogate.squares
    if upwards and not (good := errors.within(reference.tolerance)).all():
        first = math.sqrt(squares[~surrogate.lasting].min(initial=high**2))
        reach = errors.omega[max(int(np.argmin(good)) - 1, 0)]
        errors = errors.up_to(high := reach if reach > first else min(MARGIN * first, high))
    peak, worst = errors.peak, errors.pointwise.argmax()
    none, shape = np.zeros(0), (0, len(surrogate.structure.C), surrogate.structure.B.shape[1])
    return ErrorReport(
        peak=float(errors.error[peak]),
        relative_peak=share(errors.error[peak], errors.elastic.max()),
        peak_frequency=float(errors.omega[peak]),
        step=math.nan,
        relative_step=math.nan,
        uncertainty=float(errors.uncertainty[peak]),
        bound=float((SAMPLING * errors.error + errors.uncertainty).max()),
        omega=errors.omega,
        full_gain=errors.full,
        reduced_gain=errors.reduced,
        error_gain=errors.error,
        times=none,
        full_step=np.zeros(shape),
        reduced_step=np.zeros(shape),
        confirmed_by=f"the residual at each frequency, and your matrices at {surrogate.checks}",
        band=(float(low), float(high)),
        pointwise=float(errors.pointwise[worst]),
        pointwise_frequency=float(errors.omega[worst]),
        field=float(errors.field.max()) + surrogate.field,
        modes=int(np.sum(squares <= high**2)),
        rigid_modes=int(surrogate.rigid.sum()),
        judged_at=UNDAMPED if reference.ratio == UNDAMPED else None,
        stability=_stability(reference, poles),
    )


def warn_of_doubts(reference: Reference, poles: Array) -> None:
    """Warn of an error that could not be confirmed, and of poles that the full model lacks."""
    doubt, omega = reference.doubt
    if doubt > TOO_UNSURE * reference.tolerance:
        warn(
            f"an error of {reference.tolerance:g} cannot be confirmed near omega = {omega:.3g}, "
            f"where rounding errors leave the full model's own response in doubt by {doubt:.1e} of "
            "its gain. Take a band without such frequencies, a coarser mesh or more damping",
            AccuracyWarning,
        )
    found = reference.surrogate.unstable
    if found is not None and count_unstable(poles) > found:
        warn(
            f"the reduced structure has {count_unstable(poles)} unstable poles, and the full one "
            f'{found}; raise the order, or use method="balanced"',
            ModelWarning,
        )


def _stability(reference: Reference, poles: Array) -> str:
    surrogate, negative = reference.surrogate, reference.structure.K.diagonal().real < 0
    if surrogate.unstable is not None:
        kept = f"a search found {surrogate.unstable} unstable poles, which are kept"
        return kept if surrogate.unstable else "a search found no unstable pole"
    if buckled := int(np.sum(negative & ~surrogate.rigid)):
        return f"unstable, as the full model is: {buckled} modes have a negative stiffness"
    if negative.any():
        return (
            f"drifts at the rate {poles.real.max():.2g}, as the full model does: K has too few "
            "digits to hold the rigid-body modes at zero"
        )
    if np.iscomplexobj(reference.structure.K):
        return "hysteretic damping holds in the frequency domain only"
    return "no pole lies right of the axis, as M, D and K are semidefinite"
