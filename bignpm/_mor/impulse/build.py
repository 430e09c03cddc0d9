"""The route by products: split off the dominant modes, and follow the rest in time.

What the modes leave decays fast, so its impulse response is short (`remainder`, `chebyshev`), and
is realised as a model (`era`).
"""

import functools
import logging
import math

import numpy as np

from bignpm._eigen.krylov.cost import DENSE_LIMIT
from bignpm._linalg.floating import EPS
from bignpm._linalg.schur import decouple, include_conjugate_pair, schur_eigenvalues
from bignpm._lti.dense import DenseModel, FrequencyResponse, gains
from bignpm._lti.state_space import StateSpace
from bignpm._mor.impulse.bases import lifted_bases
from bignpm._mor.impulse.chebyshev import Series, chebyshev_series, summed
from bignpm._mor.impulse.era import realise
from bignpm._mor.impulse.remainder import Trajectory, impulse_response, remainder_states
from bignpm._mor.impulse.triangular import TriangularForm
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.modes import (
    Modes,
    TooFastError,
    find_modes,
    max_modes,
    no_modes,
    require_known_stability,
    well_conditioned,
)
from bignpm._mor.parts.surrogate import FINEST, Approximation, Surrogate
from bignpm._operators.spectrum import estimate_spectrum
from bignpm._run.phases import phase
from bignpm._run.steps import once
from bignpm._util.errors import ConvergenceError
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")

_FAST = 0.9  # a pole below this dies out within a few hundred steps
_POWER_STEPS = 80  # with those of Arnoldi, they lift a slow mode 10⁵ times above the fast ones
_APART = 1e-3  # the residual of a single pole, over its distance from the circle
_CONVERGED = 1e-13, 1e-6  # the least and the greatest such residual
_MAX_COUNTED = 64  # unstable poles, where it is clear that they do not fit in the model
_LONG = 20_000  # products; more modes are cheaper than a longer response
_MAX_STEP_NUMBERS = 2**34  # entries of the state, over all steps
_MAX_HANKEL_ROWS = 2**18
_MAX_CANCELLATION = 1e-8  # from modes and a remainder that cancel
_MAX_EXCESS = 1e3  # of the remainder over the whole response, where no left basis shows the cause
# Such modes are run backwards in time. Those with a pole below the first may grow to the second.
_IRREVERSIBLE, _OVERFLOW = 0.1, 1e100


def approximate_by_impulse_response(
    context: ReductionContext, start: Modes | int, accuracy: float, kept: int = 0
) -> Approximation:
    """Begin with these modes, or so many, and add to them if the remainder is too slow.

    `accuracy` is relative to the gain of the system less its `kept` leading modes.
    """
    if context.system.n <= DENSE_LIMIT:  # one Schur form gives every mode, and leaves no remainder
        start = context.system.n
    return _with_remainder(context, _enough_modes(context, start, accuracy), accuracy, kept)


def slow_poles(system: StateSpace) -> int:
    """How many poles are worth splitting off; n unless they stand clear of the others.

    The edge of a fast bulk is the hardest part of a spectrum to resolve, and needs no resolving.
    """
    values, residuals = estimate_spectrum(system.operator, _POWER_STEPS)
    slow = abs(values) > _FAST
    # The poles of a short step are all so near 1 that they could pass for one.
    allowed = np.clip(_APART * abs(1 - abs(values)), *_CONVERGED)
    converged = residuals < allowed * np.maximum(1, abs(values))
    return int(slow.sum()) if converged[slow].all() else system.n


def _max_steps(system: StateSpace) -> int:
    affordable = _MAX_STEP_NUMBERS * system.layout.size // (system.n * system.inputs)
    return max(4096, min(affordable, _MAX_HANKEL_ROWS // min(system.inputs, system.outputs)))


def _enough_modes(context: ReductionContext, start: Modes | int, accuracy: float) -> Modes:
    system = context.system
    modes = _more_modes(context, no_modes(system), start) if isinstance(start, int) else start
    most, max_steps = max_modes(system), _max_steps(system)
    asked = start if isinstance(start, int) else 0
    while max(asked, 1) <= (found := modes.model.order) < most:
        if modes.n_unstable == found > max(context.max_order, _MAX_COUNTED):
            break
        if modes.n_unstable < found:
            rate = -math.log(max(modes.next_modulus, 1e-3))
            needed = -math.log(accuracy) / max(rate, 1e-300)
            # At best, as in one-dimensional diffusion, the rate grows as the square of the count.
            hopeless = most < system.n and needed > max_steps * (most / found) ** 2
            cost = max(_LONG, modes.subspace.products if modes.subspace else 0)
            if hopeless or needed <= min(cost / system.inputs, max_steps / 2):
                break
        asked = most if 16 * found > most == system.n else min(most, max(2 * found, 16))
        modes = _more_modes(context, modes, asked)
    return modes


def _more_modes(context: ReductionContext, known: Modes, count: int) -> Modes:
    """`count` modes, or as many as can be found."""
    if count <= known.model.order:
        return known
    _log.info("splitting off %d modes", count)
    try:
        return find_modes(context, count)
    except ConvergenceError as error:
        if error.reason != "stalled" or isinstance(error, TooFastError):
            raise
        # A delay has no modes to find, and its response dies out all the same.
        _log.info("making do with fewer modes: %s", error)
        history = error.partial.history if error.partial else ()
        converged = max((entry.converged for entry in history), default=0)
    return _more_modes(context, known, min(converged, count // 2))


def _with_remainder(
    context: ReductionContext, modes: Modes, accuracy: float, kept: int
) -> Approximation:
    system = context.system
    order, n_unstable = modes.model.order, modes.n_unstable
    require_known_stability(modes)
    if n_unstable == order < system.n and modes.next_modulus >= 1:
        raise ConvergenceError(
            f"the {order} largest poles all lie on or outside the unit circle, and more follow; "
            "a reduced model would have to keep them all. Is the system continuous (dt=0)?"
        )
    one_sided = modes.one_sided and order < system.n
    if one_sided and abs(schur_eigenvalues(modes.model.A)).min() < _IRREVERSIBLE:
        return _with_fewer_modes(context, modes, accuracy, kept)
    if one_sided and n_unstable:  # the response also gives their residues, which are to be exact
        accuracy = min(accuracy, max(context.options.tol, FINEST))
    stable = decouple(modes.model.A, np.arange(order) >= n_unstable)
    slow = modes.model.project(*stable)
    gain, modal_error = _gain_and_error(system, modes, slow)
    scale = (
        max(_gain_after(modes.model, kept), modal_error / accuracy) if kept > n_unstable else gain
    )
    name = f"remainder of {order} modes to {accuracy:.1e}, with {kept} kept"
    forward = None
    if one_sided:
        form = TriangularForm(system, modes)
        name = f"fast part of the {name}"
        response, tail = _response(context, name, form.system, form.no_modes, accuracy, scale)
        (modes, response), forward = form.decoupled(response), form.states
        if not abs(response).max() < _OVERFLOW:
            return _with_fewer_modes(context, modes, accuracy, kept)
        slow = modes.model.project(*stable)
        gain, modal_error = _gain_and_error(system, modes, slow)
    else:
        response, tail = _response(context, name, system, modes, accuracy, scale)
        if not (order or context.finds_left_bases):
            forward = functools.partial(remainder_states, system, modes)

    size = float(np.linalg.norm(response))
    total = float(np.linalg.norm(response + slow.markov(len(response))))
    excess = _MAX_CANCELLATION / modes.backward_error
    if one_sided:  # a slow response may have hardly begun when its remainder ends
        excess, total = _MAX_EXCESS, max(total, _gain_of_both(slow, response))
    if modes.subspace is not None and size > excess * total:
        # The modes of a non-normal A have huge residues, which the remainder cancels.
        fewer = well_conditioned(system, modes.subspace)
        if fewer.model.order < order:
            return _with_remainder(context, fewer, accuracy, kept)

    allowed = accuracy * max(scale, size)
    with phase("making a model of the impulse response"):
        remainder, misfit = once(
            f"model of the {name}",
            lambda: realise(response, max(allowed, 3 * tail)),
            load=lambda saved: (DenseModel(*saved[0]), saved[1]),
        )
    limit = None
    if len(response) > _max_steps(system):
        limit = (
            f"with {order} modes split off, the remainder has not died out in {len(response)} "
            f"steps (its largest pole has modulus about {modes.next_modulus:.8g}); "
            "a longer sample time would make it decay in fewer"
        )
    elif misfit > max(10 * allowed, 10 * tail, 1e-6 * size):
        limit = f"the remainder is too rich for {remainder.order} states, as a long delay would be"
    uncertainty = float(tail + misfit + modal_error + 20 * EPS * size)
    if 0 < allowed < accuracy * gain:
        accuracy = allowed / gain
    improvable = not limit and tail + misfit > 3 * modal_error
    surrogate = Surrogate(
        unstable=modes.unstable_part(),
        domain=modes.domain,
        stable_part=slow.plus(remainder),
        D=system.D.copy(),
        feedthrough=system.D.copy(),
        accuracy=accuracy,
        uncertainty=uncertainty,
        limit=limit,
        improvable=improvable,
    )
    lift = functools.partial(lifted_bases, system, modes, surrogate, len(response), forward)
    return Approximation(surrogate, modes, lift, steps=len(response))


def _with_fewer_modes(
    context: ReductionContext, modes: Modes, accuracy: float, kept: int
) -> Approximation:
    assert modes.subspace is not None
    fewer = well_conditioned(context.system, modes.subspace)
    return _with_remainder(context, fewer, accuracy, kept)


def _response(
    context: ReductionContext,
    name: str,
    system: StateSpace,
    modes: Modes,
    accuracy: float,
    gain: float,
) -> tuple[Array, float]:
    """The remainder's impulse response and the sum of its tail, by any short cut."""
    most = _max_steps(context.system)
    of_series, of_steps = f"Chebyshev series of the {name}", f"impulse response of the {name}"
    with (
        phase("following the impulse response"),
        context.monitored(
            accuracy, modes.subspace, "the remainder's response had not died out"
        ) as monitor,
    ):
        task = system, modes, accuracy, gain
        series = once(
            of_series,
            lambda: chebyshev_series(*task, monitor, Trajectory(of_series)),
            load=lambda saved: saved and Series(*saved),
        )
        short = series and once(
            f"sum of the {of_series}", lambda: summed(series, modes.next_modulus, most)
        )
        response, tail = short or once(
            of_steps, lambda: impulse_response(*task, most, monitor, Trajectory(of_steps))
        )
    way = "a Chebyshev series" if short else "plain steps"
    _log.info("the remainder lasts %d steps, found by %s", len(response), way)
    return response, tail


def _gain_of_both(slow: DenseModel, response: Array) -> float:
    """That of the modes and the remainder together, at the frequency of the slowest pole."""
    if not slow.order:
        return 0.0
    modal = FrequencyResponse(slow)
    angle = np.angle(modal.poles[abs(modal.poles).argmax()])
    delays = np.exp(-1j * angle * np.arange(1, len(response) + 1))
    return float(gains(modal(np.array([angle]))[0] + np.tensordot(delays, response, 1)))


def _gain_after(model: DenseModel, count: int) -> float:
    """Roughly the peak gain of what the first `count` poles of a Schur form leave."""
    rest = slice(include_conjugate_pair(model.A, count), None)
    response = FrequencyResponse(DenseModel(model.A[rest, rest], model.B[rest], model.C[:, rest]))
    return float(gains(response(np.angle([1, *response.poles]))).max())


def _gain_and_error(system: StateSpace, modes: Modes, slow: DenseModel) -> tuple[float, float]:
    """The peak gain of the stable modes, and how much of it their residual may spoil."""
    if not slow.order:
        return 0.0, 0.0
    response = FrequencyResponse(slow)
    angles = np.unique(np.angle([1, *response.poles]))
    values = response(angles)
    gain = gains(values).max()
    # The two-sided quotient is right to second order, and so shows the error of the poles.
    quotient = system.layout.inner(modes.left, system.operator.apply(modes.right))
    right, left = decouple(modes.model.A, np.arange(len(quotient)) >= modes.n_unstable)
    moved = (
        FrequencyResponse(modes.model._replace(A=quotient).project(right, left))(angles) - values
    )
    # Besides, the residual leaks into the remainder, and rounding into every pole.
    slowest = abs(response.poles).max()
    leak = modes.backward_error / (1 - min(modes.next_modulus, slowest)) + 20 * EPS / (1 - slowest)
    error = gains(moved).max() + leak * gain
    if modes.one_sided:  # then the quotient is right to first order only
        error += modes.backward_error * response.sensitivity(np.exp(1j * angles)).max()
    return float(gain), float(error)
