"""What the step has done to the continuous model from which a system was discretised."""

from typing import NamedTuple

import numpy as np

from bignpm._lti.dense import (
    DenseModel,
    FrequencyResponse,
    gains,
    local_maxima,
    with_resonances,
    within,
)
from bignpm._lti.discretize import IMPLICIT
from bignpm._lti.state_space import StateSpace
from bignpm._mor.confirm import Confirmation, DirectSolves
from bignpm._mor.parts.context import ReductionContext
from bignpm._util.types import Array

_AGREES = 0.05  # the relative difference within which a solve bears out a predicted peak
_ZOOMS = 6
_LEAST_DAMPING = 1e-6  # the damping ratio with which an undamped resonance is sampled


class ContinuousError(NamedTuple):
    """The peak error against the continuous model, up to the Nyquist frequency."""

    peak: float
    gain: float  # the peak of the continuous model itself
    frequency: float


def continuous_error(
    context: ReductionContext,
    confirmation: Confirmation,
    model: DenseModel,
    D: Array,
    angles: Array,
) -> ContinuousError | None:
    """The surrogate tells where the error peaks, and solves there tell how high.

    The imaginary axis maps to another circle than the unit one. For backward Euler that lies
    inside, where the surrogate may have poles of its own; hence no peak is taken on trust.
    """
    system = context.system
    if system.origin is None:
        return None
    origin = system.origin.system
    stable, unstable = confirmation.stable_response, confirmation.unstable_response
    reduced = FrequencyResponse(model)
    real = bool(angles.min() >= 0)
    # The resonances of the continuous model, as the poles of its exact sampling.
    rates = _rates(system, np.r_[stable.poles, unstable.poles])
    rates = rates[abs(rates.imag) < np.pi]
    sampled = np.exp(-np.maximum(abs(rates.real), _LEAST_DAMPING * abs(rates)) + 1j * rates.imag)
    limits = abs(angles).min(), abs(angles).max()
    fresh = within(with_resonances(angles, np.r_[sampled, reduced.poles], real), *limits)
    fresh = confirmation.informative(fresh)

    def predicted(angles: Array) -> tuple[Array, Array]:
        points = _points(system, 1j * angles)
        values = stable.at(points) + unstable.at(points) + system.D
        return gains(values - reduced(angles) - D), gains(values)

    angles, errors, sizes = np.zeros(0), np.zeros(0), np.zeros(0)
    for _ in range(1 + _ZOOMS):
        more_errors, more_sizes = predicted(fresh)
        angles, order = np.unique(np.r_[angles, fresh], return_index=True)
        errors, sizes = np.r_[errors, more_errors][order], np.r_[sizes, more_sizes][order]
        tops = local_maxima(errors)
        beside = np.add.outer([-1, 1], tops).clip(0, len(angles) - 1)
        fresh = within(((angles[tops] + angles[beside]) / 2).ravel(), *limits)

    measured: dict[int, tuple[float, float]] = {}
    solves = DirectSolves(context, origin, "continuous")

    def measure(place: int) -> None:
        if not origin.has_entries or place in measured:
            return
        at = np.array([solves.nearby(angles[place])])
        if (value := solves.at(at[0], 1j * at[0] / system.dt)) is not None:
            measured[place] = float(gains(value - reduced(at)[0] - D)), float(gains(value))

    count = confirmation.solve_count
    for values, side in (errors, 0), (sizes, 1):
        for place in local_maxima(values)[: 2 * count].tolist():
            if values[place] <= (1 + _AGREES) * max([0, *(m[side] for m in measured.values())]):
                break
            measure(place)
    for place in np.linspace(len(angles) - 1, 0, count // 2, endpoint=False, dtype=int).tolist():
        measure(place)
    if measured:
        angles, (errors, sizes) = angles[list(measured)], np.transpose(list(measured.values()))
    frequency = float(angles[errors.argmax()] / system.dt)
    return ContinuousError(float(errors.max()), float(sizes.max()), frequency)


def _points(system: StateSpace, rates: Array) -> Array:
    """The z for each ``s·dt``."""
    implicit = IMPLICIT[str(system.method)]
    return (1 + (1 - implicit) * rates) / (1 - implicit * rates)


def _rates(system: StateSpace, points: Array) -> Array:
    """The ``s·dt`` for each z that has one."""
    implicit = IMPLICIT[str(system.method)]
    below = implicit * points + 1 - implicit
    return (points[below != 0] - 1) / below[below != 0]
