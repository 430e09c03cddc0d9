"""Check a surrogate against the caller's own model, which shares none of its faults."""

import functools
import logging
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft

from bignpm._linalg.floating import EPS
from bignpm._lti.dense import dense_step, gains, local_maxima
from bignpm._lti.state_space import StateSpace
from bignpm._lti.time import Continuous
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.surrogate import Approximation
from bignpm._operators.precise import precise_residual
from bignpm._run.document import Block
from bignpm._run.phases import phase, poll
from bignpm._run.steps import finished, keep, kept
from bignpm._util.errors import LinearSolveError
from bignpm._util.record import Record
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_CHEAP = 2e5  # multiply-adds of a product, up to which a model is solved with many times
_SMALL = 1000  # states, up to which a model is solved with many times
_MANY_SOLVES, _FEW_SOLVES = 24, 3  # direct solves at frequencies that the surrogate has not seen
_REFINEMENTS = 2  # steps of iterative refinement; each wins as many digits as the first solve had
_MIN_STEPS, _MAX_STEPS = 256, 4096  # time steps of a simulation that confirms the surrogate
_MAX_GROWTH = 1e4  # that simulation ends before an unstable mode has grown by this factor
_ON_THE_CIRCLE = 100 * EPS
_SAME_POLE = 0.1  # the relative difference within which a solve shows a pole to be off the circle
_SAME_ANGLE = 1e-9  # the relative difference that rounding on another machine may make


class DirectSolves:
    """The transfer function of a model at the points of some angles, as far as time allows."""

    def __init__(self, context: ReductionContext, system: StateSpace, kind: str) -> None:
        self._context, self._system, self._prefix = context, system, f"{kind} response at "
        names = finished(self._prefix)
        self._saved = np.array([float(name.split()[-1]) for name in names])

    def nearby(self, angle: float) -> float:
        """The angle itself, or one just beside it at which an earlier call has solved."""
        near = self._saved[abs(self._saved - angle) <= _SAME_ANGLE * abs(angle)]
        return float(near[abs(near - angle).argmin()]) if near.size else angle

    def at(self, angle: float, point: complex, precise: bool = False) -> Array | None:
        """None if the solve fails, or is skipped."""
        name = f"{self._prefix}{'extended precision, ' * precise}angle {float(angle)!r}"
        with phase("confirming the error"):
            solve = functools.partial(_direct_response, self._system, point, precise)
            return self._context.optional(name, solve)


def _direct_response(system: StateSpace, point: complex, precise: bool) -> Array | None:
    """The response at a point, by a solve with the caller's matrices. None if that fails."""
    try:
        if precise:
            return _precise_response(system, point)
        return system.transfer(point, system.builtin_solver if system.has_entries else None)
    except (LinearSolveError, MemoryError) as error:
        _log.info("no direct solve: %s", error)
        return None


def _precise_response(system: StateSpace, point: complex) -> Array:
    """With residuals in extended precision, as those of a fine mesh are mostly cancellation."""
    solve = system.pencil.shifted(point, system.builtin_solver, system.inputs).solve_refined
    states = solve(system.B.astype(complex))
    for _ in range(_REFINEMENTS):
        states += solve(precise_residual(system.A, system.E, point, system.B, states))
    return system.layout.sum(system.C @ states) + system.D


class Measurement(NamedTuple):
    """The full model's response at one angle, by a direct solve."""

    angle: float
    value: Array
    slack: float = 0.0  # what rounding in the poles on the circle may add to it


@dataclass(eq=False)
class Evidence(Record):
    """What direct solves, or else residuals or a simulation, have shown of a surrogate.

    Attributes
    ----------
    measured : tuple of Measurement
        The full model's response less that of its unstable poles, by rising angle.
    continuous : tuple of Measurement
        The response of the continuous model from which the full one was discretised.
    mismatch : float
        The largest gain by which the surrogate was seen to be off.
    gain_at_poles : float
        The largest gain measured at a stable pole that was kept for being near the circle.
    steps : int
        The length of the simulation, if there was one.
    residuals : int
        The frequencies at which a time-stepper has stepped the surrogate's own states.
    stability : str or None
        What the search for a time-stepper's unstable poles has shown.
    """

    measured: tuple[Measurement, ...] = ()
    continuous: tuple[Measurement, ...] = ()
    mismatch: float = 0.0
    gain_at_poles: float = 0.0
    steps: int = 0
    residuals: int = 0
    stability: str | None = None

    def __str__(self) -> str:
        if count := len(self.measured):
            return f"direct solves at {count} frequenc{'y' if count == 1 else 'ies'}"
        if count := self.residuals:
            return f"the stepper's residuals at {count} frequenc{'y' if count == 1 else 'ies'}"
        return f"a simulation of {self.steps} steps" if self.steps else "nothing"

    def __bool__(self) -> bool:
        return bool(self.measured or self.steps or self.residuals)


class Confirmation:
    """Collects the `evidence` on a surrogate, from the full model."""

    def __init__(self, context: ReductionContext, approximation: Approximation) -> None:
        self.evidence, self._context, self._approximation = Evidence(), context, approximation
        self._system, self._surrogate = context.system.unscaled, approximation.surrogate
        self.solve_count = _MANY_SOLVES if self._cheap() else _FEW_SOLVES  # and one at a peak
        domain = self._surrogate.domain
        alpha = domain.alpha if isinstance(domain, Continuous) else 0.0  # it maps the angles
        solved = approximation.equivalent or self._system
        self._solves = DirectSolves(context, solved, f"direct, with α = {float(alpha)!r},")
        self._precise, self._failures, self._tried = False, 0, set[float]()

    def begin(self, angles: Array, count: int) -> None:
        """Try so many of these angles: first those at which errors in the poles would show most."""
        if (residuals := self._approximation.residuals) is not None:
            self.evidence.residuals, self.evidence.mismatch = residuals
            self.evidence.stability = self._approximation.stability
            return
        angles = self._surrogate.informative(angles)
        sensitivity = dense_step(
            "choosing the frequencies to confirm",
            lambda: self._surrogate.response.sensitivity(np.exp(1j * angles)),
            [*self._surrogate.stable_part, angles],
        )
        peaks = local_maxima(sensitivity)[: count // 2]
        spread = (np.arange(count - len(peaks)) + 0.5) / (count - len(peaks)) * len(angles)
        self.measure(self._nearly_unstable(), at_poles=True)
        self._failures = 0
        self.measure(angles[np.r_[peaks, spread.astype(int)]])
        if not self.evidence and self._system.has_steps:
            self._simulate()

    def measure_continuous(self, angle: float) -> Measurement | None:
        """Solve with the continuous model that was discretised, if it has entries."""
        origin, evidence = self._system.origin, self.evidence
        if origin is None or not origin.system.has_entries:
            return None
        solves = DirectSolves(self._context, origin.system, "continuous")
        angle = solves.nearby(angle)
        if known := [each for each in evidence.continuous if each.angle == angle]:
            return known[0]
        if (value := solves.at(angle, 1j * angle / self._system.dt)) is None:
            return None
        evidence.continuous += (Measurement(angle, value),)
        return evidence.continuous[-1]

    def _cheap(self) -> bool:
        """Whether many solves cost little, beside what the surrogate did."""
        system = self._system
        return system.n <= _SMALL or (
            self._approximation.steps > 0 and system.operator.cost * system.n <= _CHEAP
        )

    def _nearly_unstable(self) -> Array:
        """The angles of poles that were kept for being near the circle, and may well be stable."""
        poles = self._surrogate.unstable.response.poles
        inside = poles[abs(poles) < 1 - _ON_THE_CIRCLE]
        if self._surrogate.unstable.perturbation is not None or self._context.band:
            return np.zeros(0)  # they were kept only within their own rounding errors
        angles = np.angle(np.where(abs(inside.imag) > EPS, inside, inside.real))
        return np.unique(angles)[-_FEW_SOLVES:]

    def measure(self, angles: Array, at_poles: bool = False) -> None:
        """Solve with the full model at these angles, as far as time and memory allow."""
        surrogate, evidence = self._surrogate, self.evidence
        if (self._system.dt and not self._system.has_entries) or evidence.steps:
            return
        for angle in map(self._solves.nearby, angles.tolist()):
            if angle in self._tried:
                continue
            point = surrogate.domain.boundary(at := np.array([angle]))
            expected = surrogate.D + surrogate.response(at)[0]
            if math.isinf(slack := float(surrogate.slack(at)[0])):  # it is a pole
                continue
            modal = surrogate.unstable.response.at(point)[0]
            response = self._solves.at(angle, complex(point[0]), self._precise)
            if response is not None and self._in_doubt(gains(response - modal - expected) - slack):
                self._precise = True
                response = self._solves.at(angle, complex(point[0]), self._precise)
            if response is None and self._context.skipping:
                return
            self._tried.add(angle)  # only now, so that a solve that was given up is made later
            if response is None:
                self._failures += 1
                if self._failures > 1 and not evidence.measured:  # one may have met a pole
                    return
                continue
            off = float(gains((rest := response - modal) - expected))
            if at_poles and off > _SAME_POLE * gains(response):  # it is on the circle after all
                continue
            new = Measurement(angle, rest, 0.0 if at_poles else slack)
            evidence.measured = tuple(sorted([*evidence.measured, new], key=lambda m: m.angle))
            evidence.gain_at_poles = max(evidence.gain_at_poles, at_poles * float(gains(response)))
            evidence.mismatch = max(evidence.mismatch, off - new.slack)

    def _in_doubt(self, off: Array) -> bool:
        """Whether a mismatch may be the fault of the solve."""
        can_refine = self._system.is_sparse and not self._precise
        return can_refine and bool(off > self._surrogate.uncertainty)

    def _simulate(self) -> None:
        """Compare impulse responses, under a triangular window, which exaggerates no gain."""
        system, surrogate, unstable = self._system, self._surrogate, self._surrogate.unstable
        subspace, poles = self._approximation.modes.subspace, abs(surrogate.response.poles)
        affordable = (subspace.products if subspace else 0) / system.inputs
        steps = min(10 / (1 - poles.max(initial=0)), max(affordable, self._approximation.steps))
        steps = min(max(steps, _MIN_STEPS), _MAX_STEPS)
        if (growth := abs(unstable.response.poles).max(initial=0)) > 1:
            steps = max(2, min(steps, math.log(_MAX_GROWTH, growth)))
        name = f"simulation of {(count := math.ceil(steps))} steps"
        with phase("confirming the error by a simulation"):
            response = self._context.optional(name, lambda: self._impulse_response(name, count))
        if response is None:
            return
        off = response - surrogate.stable_part.markov(count) - unstable.model.markov(count)
        window = 1 - np.arange(1, count + 1) / (count + 1)
        spectrum = scipy.fft.fft(window[:, None, None] * off, 2 * count, axis=0)
        states = unstable.model._replace(C=np.eye(unstable.model.order)).markov(count)
        size = np.linalg.norm(unstable.model.C) * np.linalg.norm(states, axis=(1, 2)).sum()
        slack = 10 * count * unstable.backward_error * size
        self.evidence.mismatch = max(0.0, float(gains(spectrum).max() - slack))
        self.evidence.steps = count

    def _impulse_response(self, name: str, count: int) -> Array:
        """``C Aʲ B`` for ``j < count``, with the full model."""
        system = self._system
        saved = kept(name) or {"block": system.input_block, "outputs": []}
        state, outputs = saved["block"], list(saved["outputs"]) or [system.observe(saved["block"])]
        while len(outputs) < count:
            poll(system.layout.max)
            outputs.append(system.observe(state := system.operator.apply(state)))
            keep(name, lambda: {"block": Block(state), "outputs": np.array(outputs)})
        return np.array(outputs)
