"""Choose how modes and surrogates are made: by products with E⁻¹A, or by shifted solves.

Products go into a Krylov space where they are the steps of the caller's code, and so are to be few.
All that differs between the routes is settled here. No caller asks which one was taken.
"""

import contextlib
import functools
import logging

from bignpm._eigen.krylov.cost import DENSE_LIMIT
from bignpm._linsolve.solvers import DIRECT_SOLVERS, prefers_lu
from bignpm._lti.dense import MANY_PORTS
from bignpm._mor.impulse.build import approximate_by_impulse_response, slow_poles
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.modes import FIRST_POOL, Modes, find_modes, project
from bignpm._mor.parts.surrogate import BLOCK_MARGIN, FINEST, MARGIN, Approximation, require_room
from bignpm._mor.rational.build import RationalRoute
from bignpm._mor.stepper.build import STEPPER_MARGIN, StepperRoute
from bignpm._run.phases import phase
from bignpm._run.steps import once
from bignpm._util.errors import NoGapWarning, silenced
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
# The work of one factorisation, in products. A dozen of them then take as long as the 30,000
# products of a slow remainder, since elimination is at least four times as fast as a product.
_MAX_FACTOR_WORK = 10_000
_NEAR = 0.8  # the gap gives the next pole's modulus from below, so above this it is solved for
_STEADY = 1e-9  # the accuracy of a stepper's surrogate, where its steady state is to be matched
_MORE_FOR_A_TIE = 1, 2, 4  # modes that are added in turn, to get past a multiple pole


class Route:
    """The source of one system's modes and surrogates. Only modal truncation `needs_poles`."""

    def __init__(self, context: ReductionContext, needs_poles: bool) -> None:
        self.context, self._needs_poles = context, needs_poles

    def modes(self, count: int, needs_gap: bool) -> Modes:
        """So many dominant modes, or those nearest the caller's shift."""
        context = self.context
        if (rational := self._without_steps) is not None:
            return rational.modes(count, context.options.shift)
        # Forward steps cannot part the copies of a multiple pole, so a tie is taken whole.
        for more in () if context.finds_left_bases else _MORE_FOR_A_TIE:
            with silenced(NoGapWarning):
                subspace = context.subspace(count, context.options.shift)
            if subspace.gap < 1:
                break
            count = min(len(subspace.eigenvalues) + more, context.system.n)
        else:
            with contextlib.nullcontext() if needs_gap else silenced(NoGapWarning):
                subspace = context.subspace(count, context.options.shift)
        modes = project(context.system, subspace)
        return self._stepper.with_residues(modes) if modes.one_sided else modes

    def least_stable(self, modes: Modes) -> Modes:
        """Modes that hold every unstable pole, or else more of them than `modes` do."""
        context = self.context
        if self._without_steps is None and context.options.shift is None:
            if modes.n_unstable < modes.model.order or not _NEAR < modes.next_modulus <= 1:
                return modes
            return find_modes(context, modes.model.order + 1)
        if self._rational is not None:
            return self._rational.unstable
        return find_modes(context, min(modes.n_unstable + 1, context.system.n))

    @property
    def feedthrough(self) -> Array:
        """The D of a modal model. It includes the response of any infinite poles."""
        rational = self._without_steps
        return self.context.system.D if rational is None else rational.feedthrough

    @property
    def steady_accuracy(self) -> float:
        """What to ask of a surrogate for its response at rest. An interpolant is exact there."""
        if self._spares_steps:
            return _STEADY
        return FINEST if self._rational is None else 1.0

    def for_steady_state(self, accuracy: float, order: int | None) -> tuple[float, int | None]:
        """What to ask of a first surrogate instead, so that it serves for `match_dc` too."""
        return (min(accuracy, _STEADY), None) if self._spares_steps else (accuracy, order)

    def accuracy_for(self, max_error: float | None) -> float:
        """What to ask of a surrogate. An impulse response is cheap to follow to `tol`."""
        if max_error is not None and self._spares_steps:
            return max(FINEST, STEPPER_MARGIN * max_error)
        if max_error is not None and self._rational is not None:
            many = min(self.context.system.D.shape) > MANY_PORTS
            return max(FINEST, (BLOCK_MARGIN if many else MARGIN) * max_error)
        return max(FINEST, min(self.context.options.tol, MARGIN * (max_error or 1)))

    def approximation(
        self, start: Modes | int, accuracy: float, kept: int = 0, order: int | None = None
    ) -> Approximation:
        """A surrogate that is within `accuracy` of the peak gain.

        Parameters
        ----------
        start : Modes or int
            The modes that the impulse response route splits off at first, or their number.
        accuracy : float
        kept : int
            On that route, the accuracy refers to what so many leading modes leave of the system.
        order : int, optional
            A projection may stop once it is good enough for a balanced model of this order.
        """
        require_room(self.context.system)
        if self._rational is not None:
            return self._rational.approximation(accuracy, order)
        if self._spares_steps and (found := self._stepper.approximation(start, accuracy, order)):
            return found
        if self._spares_steps and isinstance(start, Modes) and start.subspace is None:
            start = FIRST_POOL  # the unstable ones of a Krylov space, which has since run full
        if isinstance(start, int) and self.context.system.n > DENSE_LIMIT:
            start = min(start, self._slow_poles)
        return approximate_by_impulse_response(self.context, start, accuracy, kept)

    @functools.cached_property
    def _stepper(self) -> StepperRoute:
        return StepperRoute(self.context)

    @functools.cached_property
    def _spares_steps(self) -> bool:
        """Whether a Krylov space is tried before the impulse response."""
        system = self.context.system.unscaled
        if not (system.is_stepper and system.has_steps):
            return False
        return once("whether a Krylov space is tried", lambda: True)  # not by older checkpoints

    @property
    def _without_steps(self) -> RationalRoute | None:
        """The rational route, for a system that has no operator E⁻¹A to find modes with."""
        return None if self.context.system.unscaled.has_steps else self._rational

    @functools.cached_property
    def _rational(self) -> RationalRoute | None:
        """None where the impulse response is the cheaper way."""
        steps = self.context.system.unscaled.has_steps
        with phase("choosing the route"):
            if steps and not once("whether shifted solves pay", self._solves_pay):
                return None
        _log.info("approximating the remainder by shifted solves")
        return RationalRoute(self.context, self._needs_poles)

    @functools.cached_property
    def _slow_poles(self) -> int:
        with phase("counting the slow poles"):
            return once("slow poles", lambda: slow_poles(self.context.system))

    def _solves_pay(self) -> bool:
        """The impulse response takes as many steps as the model is stiff, and solves do not."""
        system = self.context.system.unscaled
        if system.n <= DENSE_LIMIT or not system.is_sparse or system.solver not in DIRECT_SOLVERS:
            return False
        if system.E is not None and system.E.nnz > system.n:  # each step is a solve as it is
            return system.solver == "lu" or prefers_lu(system.ordering, system.E.nnz)
        if min(system.D.shape) > MANY_PORTS:  # they share a factorisation, and no steps
            return system.solver == "lu" or prefers_lu(system.ordering, system.A.nnz + system.n)
        if self._slow_poles < system.n:
            return False
        nnz, ordering = system.A.nnz + system.n, system.ordering
        return prefers_lu(ordering, nnz) and ordering.fill.work <= _MAX_FACTOR_WORK * nnz
