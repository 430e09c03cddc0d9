"""The route for a time-stepper: project it on the Krylov space of its inputs.

That space holds the impulse response, and every polynomial acceleration of it, for the same steps.
"""

import functools
import logging
import math

import numpy as np

from bignpm._kernels.tall import combine
from bignpm._linalg.floating import EPS
from bignpm._lti.dense import (
    DenseModel,
    FrequencyResponse,
    gains,
    local_maxima,
    within,
)
from bignpm._lti.time import time_domain
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.modes import Modes, require_known_stability
from bignpm._mor.parts.surrogate import FINEST, Approximation, Surrogate
from bignpm._mor.stepper.growth import grow
from bignpm._mor.stepper.hidden import hidden_poles
from bignpm._mor.stepper.projected import Projected, parted
from bignpm._mor.stepper.residues import with_residues
from bignpm._mor.stepper.space import KrylovSpace, Locked
from bignpm._run.document import Block
from bignpm._run.phases import phase
from bignpm._run.steps import finished, once
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
# The surrogate's estimated error, over the error that it is to measure. Each digit costs steps,
# and the estimate is some ten times too high.
STEPPER_MARGIN = 0.05
_MAX_COLUMNS = 1200  # of a space, whose dense algebra then takes a minute
_MEMORY_SHARE = 0.25  # for one space; the search for hidden poles takes another
# An impulse response takes so many times the steps. A space repays that until it has so many times
# as many columns as a step takes multiply-adds for each row.
_SAVING = 8
_FEW_BLOCKS = 8  # a space that holds fewer is not worth beginning
_ROUGH, _STAGE = 1e-2, 1e-3  # for a given order: the first accuracy, and the most it falls at once
_DROPPED = 0.01  # of the surrogate's error, for the states that are left out of it
_LEAST_SEARCH = 64  # steps that the search for hidden poles may always take
_CHECKS, _STEPS_FOR_A_CHECK = (2, 8), 50  # frequencies that are confirmed, at two steps each
_NEGLIGIBLE = 1e-7  # an effect of noise below this share of the peak gain is rounding


class StepperRoute:
    """Keeps the space, so that a finer surrogate takes only the steps that are lacking."""

    def __init__(self, context: ReductionContext) -> None:
        self._context, self._system = context, context.system
        self._space: KrylovSpace | None = None
        self._latest: Projected | None = None
        self._steps, self._is_full = 1, False
        self._radius: float | None = None  # beyond which no pole is hidden, once that is known

    def with_residues(self, modes: Modes) -> Modes:
        """One-sided modes with their true inputs."""
        with phase("finding the residues"):
            return with_residues(self._context, modes, self._begin(Locked.of(modes)))

    def approximation(
        self, start: Modes | int, accuracy: float, order: int | None
    ) -> Approximation | None:
        """As `Route.approximation`, or None if the space has no room for the response."""
        full = f"no room in the Krylov space for an accuracy of {accuracy:.1e} at order {order}."
        self._is_full = self._is_full or bool(finished(full))
        if self._is_full or self._most < _FEW_BLOCKS * self._system.inputs:
            return None
        if isinstance(start, Modes) and start.subspace is not None:
            if self._space is None or self._space.locked.basis is not start.right:
                self._begin(Locked.of(start))
            if start.n_unstable < start.model.order:  # the eigensolver has passed all unstable ones
                self._radius = 1.0
        elif self._space is None:
            self._begin(Locked.none(self._system))
        aim = accuracy if order is None else max(accuracy, _ROUGH)
        while (found := self._resolved(aim)) is not None:
            if order is not None and aim > accuracy:
                dropped = found.balancing[0][max(order - found.unstable[0].shape[1], 0) :]
                needed = STEPPER_MARGIN * dropped.max(initial=0) / (self._gain(found) or 1.0)
                if aim > 2 * needed:
                    aim = max(needed, _STAGE * aim, accuracy)
                    continue
            if (hidden := self._hidden(found)) is None:
                break
            if len(hidden.T) <= found.unstable[0].shape[1]:
                return self._finished(found, aim)
            self._begin(hidden, "unstable poles")
        assert self._space is not None
        _log.info("a Krylov space of %d columns does not hold the response", self._most)
        self._space.discard()
        self._space, self._is_full = None, once(full, lambda: True)
        return None

    @functools.cached_property
    def _most(self) -> int:
        """The columns of a space."""
        system = self._system
        column = system.n * np.result_type(system.operator.dtype, system.B).itemsize

        def most() -> int:
            cost, room = self._context.options.product_cost, _MEMORY_SHARE * system.layout.memory()
            return int(min(_MAX_COLUMNS, room / column, _SAVING * (cost or math.inf)))

        return once("columns of a Krylov space", most)

    @functools.cached_property
    def _noise(self) -> float:
        """The relative error of a step."""
        system = self._system.unscaled
        return max(system.measured_A.noise, system.measured_A.precision, system.operator.precision)

    @property
    def _precision(self) -> float:
        """The residual to which unstable poles are found."""
        return max(self._context.options.tol, self._noise, FINEST)

    def _begin(self, locked: Locked, kind: str = "modes") -> KrylovSpace:
        if self._space is not None and kind == "modes":  # else a resumed call comes by it again
            self._space.discard()
        name, system = f"Krylov space beside {len(locked.T)} {kind}", self._system
        self._space = self._latest = None  # which frees its memory first
        most = max(self._most, len(locked.T) + _FEW_BLOCKS * system.inputs)
        self._space, self._steps = KrylovSpace(name, system, locked, system.input_block, most), 1
        return self._space

    def _gain(self, found: Projected) -> float:
        """The peak gain of the stable part, in the band if there is one."""
        angles, band = found.angles, self._context.band
        if band is not None:
            ends = time_domain(self._system.dt).angles(np.array(band))
            angles = np.r_[within(angles, *ends), ends]
        return float(gains(found.response(angles) + self._system.D).max())

    @functools.cached_property
    def _output_norm(self) -> float:
        return math.sqrt(np.linalg.norm(self._system.observe(self._system.output_block), 2))

    def _resolved(self, accuracy: float) -> Projected | None:
        """A projection of that accuracy, or as good as rounding and noise allow."""
        space, precision = self._space, self._precision
        assert space is not None

        def shortfall(model: DenseModel, R: Array) -> float:
            if (found := self._parted(model, R)) is None or found.suspect:
                return math.inf
            floor = EPS * self._output_norm * np.linalg.norm(model.B)
            allowed = max(max(accuracy, self._noise) * self._gain(found), floor)
            error = found.output_error(self._output_norm) / allowed if allowed else 0.0
            return max(error, found.residue_error() / precision)

        with phase("growing the Krylov space"):
            goal = f"an accuracy of {accuracy:.1e}"
            self._steps, reached = grow(
                self._context, space, goal, shortfall, accuracy, self._steps
            )
            return self._parted(*space.projection(self._steps)) if reached else None

    def _parted(self, model: DenseModel, R: Array) -> Projected | None:
        """The latest is kept, as it takes a Schur form."""
        if self._latest is None or not np.array_equal(self._latest.model.A, model.A):
            self._latest = parted(model, R, self._precision)
        return self._latest

    def _hidden(self, found: Projected) -> Locked | None:
        """All unstable poles, or None if some cannot be resolved.

        The search may take half the steps of the inputs, or as many as the slowest pole lasts.
        """
        assert self._space is not None
        right = found.unstable[0]
        error = max(self._space.locked.error, found.error)
        known = Locked(self._space.lifted(right), found.T, error)
        budget = max(_LEAST_SEARCH, self._steps * self._space.width // 2, round(found.lifetime))
        while self._radius is None:
            name = f"unstable poles beside {len(known.T)}"
            task = self._context, f"{name}: space", known, self._precision, budget, self._most
            with phase("looking for unstable poles"):
                outcome = once(
                    name,
                    functools.partial(hidden_poles, *task),
                    lambda done: done and [Block(done[0].basis), *done[0][1:], repr(done[1])],
                    lambda saved: saved and (Locked(*saved[:3]), float(saved[3])),
                )
            if outcome is None:
                return None
            if len(outcome[0].T) == len(known.T):
                self._radius = outcome[1]
            known = outcome[0]
        return known

    def _finished(self, found: Projected, accuracy: float) -> Approximation:
        """The surrogate: the projection without the states that hardly act."""
        space, system = self._space, self._system
        assert space is not None
        modes = self._unstable_modes(found)
        require_known_stability(modes)
        gain, error = self._gain(found), found.output_error(self._output_norm)
        values, right, left = found.balancing
        tails = 2 * np.r_[np.cumsum(values[::-1])[::-1], 0]
        count = np.count_nonzero(tails > _DROPPED * min(error, accuracy * gain))
        while not _is_stable(
            stable := found.stable_model.project(right[:, :count], left[:, :count])
        ):
            count -= 1  # the last states are rounding
        right, left = found.stable[0] @ right[:, :count], found.stable[1] @ left[:, :count]

        angles, rounding = self._telling_angles(found)
        name = f"residuals of {space.name}, at {self._steps} steps"
        with phase("confirming the error"):
            check = functools.partial(self._mismatch, found, stable, angles)
            mismatch = self._context.optional(name, check)
        limit, floor = None, max(mismatch or 0.0, rounding)
        if floor > max(error, _NEGLIGIBLE * gain):
            limit = (
                f"each step has a relative error of about {self._noise:.0e}, which the slow poles "
                "amplify; make the stepper more accurate, or its step longer"
            )
        surrogate = Surrogate(
            unstable=modes.unstable_part(),
            domain=modes.domain,
            stable_part=stable,
            D=system.D.copy(),
            feedthrough=system.D.copy(),
            accuracy=accuracy,
            uncertainty=float(error + tails[count] + floor),
            limit=limit,
            improvable=error > floor,
        )

        def lift(to_right: Array, to_left: Array) -> tuple[Array, Array]:
            return space.lifted(right @ to_right), space.lifted(left @ to_left)

        return Approximation(
            surrogate,
            modes,
            lift,
            lifts_cheaply=True,
            residuals=(0, 0.0) if mismatch is None else (len(angles), mismatch),
            stability=self._stability(modes.model.order),
        )

    def _unstable_modes(self, found: Projected) -> Modes:
        assert self._space is not None
        (right, left), space = found.unstable, self._space
        return Modes(
            found.model.project(right, left)._replace(A=found.T),
            space.lifted(right),
            space.lifted(left),
            np.linalg.qr(left)[0].conj().T @ right,
            max(self._noise, found.error, space.locked.error),
            None,
            time_domain(self._system.dt),
            known_unstable=found.discs,
        )

    def _telling_angles(self, found: Projected) -> tuple[Array, float]:
        """Where an error in the steps shows most, and some others; and what rounding does there."""
        assert self._space is not None
        count = int(np.clip(self._steps * self._space.width // _STEPS_FOR_A_CHECK, *_CHECKS))
        angles = found.angles
        sensitivity = found.response.sensitivity(np.exp(1j * angles))
        peaks = local_maxima(sensitivity)[: count // 2]
        spread = (np.arange(count - len(peaks)) + 0.5) / (count - len(peaks)) * len(angles)
        error = max(4 * EPS * np.linalg.norm(found.model.A, 1), self._space.locked.error)
        return angles[np.unique(np.r_[peaks, spread.astype(int)])], error * sensitivity.max()

    def _mismatch(self, found: Projected, stable: DenseModel, angles: Array) -> float:
        """How far the surrogate is from one step of iterative refinement, with the stepper itself.

        At each angle, it steps the state that the strongest combination of the inputs leads to.
        """
        assert self._space is not None
        system, basis, model = self._system, self._space.basis(self._steps), found.stable_model
        mismatch, claimed = 0.0, FrequencyResponse(stable)(angles)
        for angle, states, value in zip(
            angles, found.response.states(angles), claimed, strict=True
        ):
            inputs = np.linalg.svd(model.C @ states)[2][:1].conj().T
            state = found.stable[0] @ states @ inputs
            if not angle and np.isrealobj(basis) and np.isrealobj(model.C):
                state, inputs = state.real, inputs.real
            stepped = system.layout.inner(basis, system.operator.apply(combine(basis, state)))
            defect = found.stable[1].conj().T @ (stepped - found.model.A @ state)
            shifted = np.exp(1j * angle) * np.eye(model.order) - model.A
            refined = model.C @ (states @ inputs + np.linalg.solve(shifted, defect))
            mismatch = max(mismatch, float(np.linalg.norm(refined - value @ inputs)))
        return mismatch

    def _stability(self, count: int) -> str:
        """What the search has shown, for the report."""
        text = f"{count} unstable pole{'s' * (count > 1)}, kept" if count else "no unstable pole"
        if self._radius == 1:
            return text
        assert self._radius is not None
        size = f", with a modulus below {self._radius:.7g}," * (self._radius < math.inf)
        return f"{text}; one{size} that the inputs do not excite is not ruled out"


def _is_stable(model: DenseModel) -> bool:
    return bool(abs(np.linalg.eigvals(model.A)).max(initial=0) < 1)
