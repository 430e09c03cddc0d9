"""The full model, for as long as it is at hand: the one link from a result back to the solver."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from bignpm._eigen.checkpoint.fingerprint import block_fingerprint, changed_matrix
from bignpm._linsolve.solvers import DIRECT_SOLVERS
from bignpm._lti.passive.proof import why_passive
from bignpm._lti.state_space import StateSpace
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.saving import system_fingerprints
from bignpm._mor.route import Route
from bignpm._parallel.layout import RowLayout
from bignpm._run.phases import phase
from bignpm._run.steps import once
from bignpm._structure.motion import Motion, UnsuitableError
from bignpm._util.types import Array


class FullModel:
    """The caller's system, with the fingerprints that its matrices had in `reduce`."""

    def __init__(self, context: ReductionContext, needs_poles: bool = True) -> None:
        self.context, self.route = context, Route(context, needs_poles)
        whole = context.elimination.whole
        # A checksum is quicker, but it sees only entries that one process holds.
        self._checksum = whole.checksum() if whole.layout.size == 1 and whole.has_entries else None
        self._fingerprints = _fingerprints(whole) if self._checksum is None else []
        self._running = False
        self.start_weights: tuple[float, ...] = ()  # if its last inputs stand for an initial state

    def has_changed(self) -> bool:
        """Whether the caller has changed a matrix in place, or what an operator does."""
        if self._running:
            return False
        whole = self.context.elimination.whole
        if self._checksum is not None:
            return whole.checksum() != self._checksum
        with self.context.running():
            pairs = zip(self._fingerprints, _fingerprints(whole), strict=True)
            return any(changed_matrix(*pair) is not None for pair in pairs)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """A block that works on the full model, within the limits that `reduce` was given."""
        was_running, self._running = self._running, True
        try:
            with self.context.running():
                yield
        finally:
            self._running = was_running

    @functools.cached_property
    def motion(self) -> Motion:
        """The equations of the free degrees of freedom, or an `UnsuitableError`."""
        system = self.context.system.unscaled
        if (structure := system.second_order) is None:
            raise UnsuitableError("an input prescribes a displacement, through a penalty")
        if system.solver not in DIRECT_SOLVERS:
            raise UnsuitableError(
                'its modes are counted by a factorisation, which needs solver="lu"'
            )
        with phase("looking at the structure"):
            return Motion(structure)

    @functools.cached_property
    def passivity(self) -> str | None:
        """What in its matrices shows the model to be passive, if anything does."""
        system = self.context.system.unscaled
        with phase("testing for definiteness"):
            return self.context.passivity or once("why it is passive", lambda: why_passive(system))

    @functools.cached_property
    def steady_gain(self) -> Array:
        """The response at rest, by a direct solve."""
        system = self.context.system.unscaled
        with phase("finding the steady state"):
            return once("steady state", lambda: system.transfer(1.0 if system.dt else 0.0))


def _fingerprints(system: StateSpace) -> list[dict[str, Any]]:
    """The fingerprints of a system, and of the continuous model that it was discretised from."""
    D = block_fingerprint(RowLayout(system.outputs), system.D)
    own = system_fingerprints(system) | {"D": D}
    return [own] if system.origin is None else [own, *_fingerprints(system.origin.system)]


def not_at_hand(what: str) -> str:
    """The message for something that only the full model can give."""
    return (
        f"{what} needs the full model, which is not at hand: this reduced model is a copy, or was "
        "loaded, or the system's matrices have changed since it was made. Reduce the system again"
    )
