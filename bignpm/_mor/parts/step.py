"""Step responses and free responses of small models, over all the time scales of their poles."""

import math

import numpy as np
import scipy.linalg

from bignpm._lti.dense import DenseModel, FrequencyResponse
from bignpm._lti.time import Continuous, TimeDomain
from bignpm._run.phases import in_background
from bignpm._util.types import Array

_WINDOW, _LEAST_WINDOW = 4096, 16  # samples at each stride: for few ports, and for very many
_STRIDE_GROWTH = 8
_SETTLED = 20  # time constants
_FIRST_STRIDE = 0.05  # of the time scale of the fastest pole, in continuous time
_MAX_STIFFNESS = 1e12  # a pole that is faster than the slowest by more counts as a jump


def step_responses(
    domain: TimeDomain, *models: tuple[DenseModel, Array, FrequencyResponse]
) -> tuple[Array, list[Array]]:
    """Times, ever further apart until all poles have settled, and each model's response then.

    The models, each with its D and its frequency response, are on the circle.
    """
    poles = np.concatenate([response.poles for *_, response in models])
    if isinstance(domain, Continuous):
        rates = _rates(domain, poles)
        decay = abs(rates.real).min(initial=np.inf) if len(rates) else 1.0
        first = _FIRST_STRIDE / np.clip(abs(rates).max(initial=0), decay, _MAX_STIFFNESS * decay)
    else:
        decay, first = (1 - abs(poles).max(initial=0)) / domain.step, domain.step
    window = max(_WINDOW >> round(3 * math.log2(models[0][0].thinning)), _LEAST_WINDOW)
    windows = 1 + max(math.ceil(math.log(_SETTLED / (first * window * decay), _STRIDE_GROWTH)), 0)
    strides = float(_STRIDE_GROWTH) ** np.arange(windows)
    later = np.arange(window // _STRIDE_GROWTH, window)
    times = first * np.r_[np.arange(later[0]), np.outer(strides, later).ravel()]

    def response(model: DenseModel, D: Array, modal: FrequencyResponse) -> Array:
        final = D + model.C @ model.steady_states()
        if modal.eigenbasis is None:
            return final - _transient(domain, model, first, window, windows)
        transient = modal.weighted(_decays(domain, modal.poles, times))
        return final - (transient if any(map(np.iscomplexobj, model)) else transient.real)

    return times, in_background(lambda: [response(*model) for model in models], len(poles))


def free_error(domain: TimeDomain, full: DenseModel, reduced: DenseModel, first: Array) -> float:
    """The largest error of a free response, as a share of its largest output.

    Both models are on the circle, and have the one input ``A x₀``, or ``(A − I) x₀``. The free
    response is what its step response lacks of the final value. The outputs begin at `first`,
    which has any part that does not decay.
    """
    settled = [(M, -M.C @ M.steady_states(), FrequencyResponse(M)) for M in (full, reduced)]
    truth, own = step_responses(domain, *settled)[1]
    return float(abs(truth - own).max() / (max(abs(truth).max(), abs(first).max()) or 1.0))


def _rates(domain: Continuous, poles: Array) -> Array:
    return domain.alpha * (poles - 1) / np.where(poles == -1, 1e-16, poles + 1)


def _decays(domain: TimeDomain, poles: Array, times: Array) -> Array:
    """What each pole with a unit residue lacks of its final value, at each time."""
    if isinstance(domain, Continuous):
        return np.exp(np.outer(times, _rates(domain, poles))) * 2 / ((1 - poles) * (1 + poles))
    return poles ** np.round(times / domain.step)[:, None] / (1 - poles)


def _transient(
    domain: TimeDomain, model: DenseModel, first: float, window: int, windows: int
) -> Array:
    """What the response lacks of its final value, by powers of the matrix of one stride."""
    (A, B, C), _ = domain.from_circle(model, np.zeros(()))
    continuous = isinstance(domain, Continuous)
    states = np.linalg.solve(-A, B) if continuous else model.steady_states()
    transients, power = [], A
    for index in range(windows):
        if continuous:  # afresh, as the powers of a short step have lost the slow poles
            power = scipy.linalg.expm(first * _STRIDE_GROWTH**index * A)
        elif index:
            power = np.linalg.matrix_power(power, _STRIDE_GROWTH)
        skipped = window // _STRIDE_GROWTH if index else 0
        transients.append(DenseModel(power, states, C).markov(window)[skipped:])
    return np.concatenate(transients)
