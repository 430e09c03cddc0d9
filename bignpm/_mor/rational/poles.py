"""The unstable poles of a system, or its rightmost ones, with the evidence that none is missing.

A `RegionSearch` says where a pole is still to be found, and the eigensolver finds those there. A
small system has its poles from one Schur form, but for very fast ones: see `fast`.
"""

import functools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bignpm._eigen.ends.adi import Sample, StabilityTest
from bignpm._eigen.ends.search import RegionSearch, eigenvalues_of, order_of, pool_size
from bignpm._eigen.krylov.cost import DENSE_LIMIT, DENSE_RESCUE
from bignpm._linalg.floating import EPS
from bignpm._linalg.invariant import Invariant, dump_invariant, load_invariant
from bignpm._linalg.schur import decouple, schur_eigenvalues
from bignpm._lti.definite import count_by_blocks, is_damped_structure, is_dissipative
from bignpm._lti.state_space import StateSpace
from bignpm._mor.parts.context import SIDE_SOLVE, ReductionContext
from bignpm._mor.parts.modes import (
    Modes,
    SingularOverlapError,
    max_modes,
    no_modes,
    too_fast,
    unknown_stability,
)
from bignpm._mor.rational.fast import (
    SCALE,
    by_scale,
    occupied_shifts,
    scale_of_poles,
    unstable_between,
)
from bignpm._mor.rational.infinity import InfinitePoles
from bignpm._mor.rational.interpolant import Interpolant
from bignpm._mor.rational.nearest import beside_rate, nearest_shift
from bignpm._mor.rational.projection import dump_modes, load_modes, modes_of
from bignpm._mor.rational.shifted import ShiftedSystem
from bignpm._run.document import Document
from bignpm._run.phases import phase
from bignpm._run.steps import forget, keep, kept, once
from bignpm._util.errors import ConvergenceError, LinearSolveError
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_APART = 0.9  # the ratio of two distances from a shift at which two poles are clearly distinct
# Poles within this share of a solve's radius from the line count as beyond it.
_NEAR_THE_LINE = 1e-3
_CUT = 1e-5  # a smaller cosine suggests part of a Jordan block, which rounding has pulled apart
_MAX_MULTIPLICITY = 16  # the most copies of a pole that are sought; a free body has twelve
MAX_BEYOND = 64  # poles beyond the line, where it is clear that they do not fit in the model
_GLANCE = 500  # steps that show an integrator, where no pole can lie beyond the axis
_SCATTER = 100 * EPS**0.5  # how far a dense Schur form scatters a double pole, relative to σ
_RESOLVED = 1e-4  # poles beyond this share of a Schur form's horizon get shifts of their own
_BESIDE = 1e-4  # the relative distance of such a shift from its pole
_FASTEST = 1e100  # those shifts end at this multiple of the modulus at which they begin


class Poles(NamedTuple):
    """Modes in order of growth, and whether it was shown that no other pole belongs among them."""

    modes: Modes
    confirmed: bool


@dataclass
class _Progress:
    """A search as a checkpoint holds it, with what its suspects have led to."""

    search: RegionSearch
    found: list[Invariant] = field(default_factory=list)
    over: bool = False

    def state(self) -> Document:
        return {
            "test": self.search.test.state(),
            "found": [dump_invariant(each) for each in self.found],
            "suspect": self.search.suspect,
            "failures": self.search.failures,
            "over": self.over,
        }

    def restore(self, saved: Document) -> None:
        self.search.test.restore(saved["test"])
        self.search.suspect, self.search.failures = saved["suspect"], saved["failures"]
        self.found, self.over = [load_invariant(each) for each in saved["found"]], saved["over"]


class PoleSearch:
    """Finds the poles that a reduction keeps, and remembers them from one question to the next."""

    def __init__(
        self, context: ReductionContext, system: ShiftedSystem, infinite: InfinitePoles | None
    ) -> None:
        self._context, self._system, self._infinite = context, system, infinite
        self.limit = math.inf if infinite is None else infinite.limit  # of finite poles
        if not context.system.dt:  # so that σ can retreat from a pole that no entry has shown
            system.top_rate = self.limit
        self._rng = np.random.default_rng(context.options.rng)
        self._found: list[Invariant] = []
        self._test: StabilityTest | None = None
        self.samples: list[Sample] = []
        self.slowest = system.typical_rate  # about the least rate of a pole that was not split off
        self.whole: Interpolant | None = None  # the system itself, if it is dense
        if system.n <= DENSE_LIMIT:
            self._go_dense()

    def unstable(self) -> Poles:
        """All poles that lie on or beyond the stability boundary, or may do."""
        confirmed = self._search(0)
        try:
            modes = self._modes(0)
        except SingularOverlapError as error:
            raise unknown_stability(f"a pole {self._system.domain.unstable_region}") from error
        modes = modes.leading(modes.n_unstable)
        if (test := self._test) is not None and self.whole is None:
            self.samples = [each for each in test.samples.values() if each.value.size]
            self.slowest = test.slowest(self._system.domain.rates(schur_eigenvalues(modes.model.A)))
        self._test = None
        return Poles(modes, confirmed)

    def rightmost(self, count: int) -> Poles:
        """So many poles of the greatest growth, or all finite ones if they are fewer."""
        if self.whole is None:
            rate = min(self.slowest, self._system.domain.nyquist) / 3  # clear of an integrator

            def pool() -> Invariant:
                found = self._nearest(rate, pool_size(count))[0]
                forget(SIDE_SOLVE)
                return found

            name = f"slowest poles, for {count}"
            self._found.append(once(name, pool, dump_invariant, load_invariant))
        confirmed = self._search(count)
        modes = self._modes(count).leading(count)
        enough = modes.model.order >= count or self._infinite is not None
        return Poles(modes, confirmed and enough)

    def nearest(self, shift: complex, count: int) -> Modes:
        """So many poles nearest a point."""
        return self._saved_modes(
            f"{count} modes near the shift",
            lambda: [nearest_shift(self._context, self._system, shift, count)],
        )

    def taken_whole(self, name: str, B: Array, C: Array) -> Interpolant:
        """The system with these ports as a small model. The journal knows it by this name."""
        make = functools.partial(Interpolant.of_whole, self._system, B, C, self.limit)
        with phase("finding all poles"):
            return once(name, make, Interpolant.dump, Interpolant.load)

    def _known(self, more: list[Invariant] | None = None) -> list[Invariant]:
        """The poles that were found, and `more`, as one subspace for each scale."""
        return by_scale(self._system, self._found + (more or []))

    def _search(self, count: int) -> bool:
        """Find all poles beyond the boundary, or the `count` rightmost. False if unconfirmed."""
        if self.whole is not None:
            return True
        system = self._system
        if system.definite or (not count and system.is_proved_stable):  # real poles come in order
            self.slowest = system.slowest_rate
            return True
        if self._has_pole_beyond_reach():
            self._go_dense()
            return True
        known = self._known()
        most = order_of(known) + max(self._context.max_order, MAX_BEYOND)
        most = min(most, max_modes(self._context.system) + count)
        search = RegionSearch(system, self._infinite, self._rng, known, count, most)
        self._found += self._follow(search, count)
        self._test, found = None if count else search.test, search.order
        if search.confirmed or (not count and not found and self._dissipative):
            return True
        if system.n <= DENSE_RESCUE and (count or found <= most):
            _log.info("the ADI iteration is slow; finding all poles densely")
            self._go_dense()
        if self.whole is not None or count or found > most:
            return self.whole is not None
        return self._dissipative or count_by_blocks(self._context.system.unscaled) <= found

    def _has_pole_beyond_reach(self) -> bool:
        """Whether a pole in discrete time is too large for the ADI test. A large system raises."""
        system = self._system
        if not self._context.system.dt or self._infinite is None:
            return False
        with phase("looking for very fast poles"):
            if not any(occupied_shifts(system, SCALE, self.limit)):
                return False
        if system.n > DENSE_RESCUE:
            raise too_fast(SCALE / 10)
        return True

    def _follow(self, search: RegionSearch, count: int) -> list[Invariant]:
        """Run the search, or go on with a saved one. Return what its suspects have led to."""
        system, name = self._system, f"search for {count or 'the unstable'} poles"
        progress, at_first = _Progress(search), search.order
        if (saved := kept(name)) is not None:
            progress.restore(saved)
            search.known = self._known(progress.found)
        if progress.over:
            return progress.found
        save = functools.partial(keep, name, progress.state)
        if not system.one_sided:  # which has no use for samples of all its ports
            search.test.transfer = system.transfer
        with self._context.monitored(1 / system.n, None, "the poles were not checked") as monitor:
            for suspect in search.suspects(monitor, lambda: self._exhausted(search.test), save):
                if not count and self._damped:  # rounding has misled the test; keep its samples
                    search.dismiss()
                    continue
                at_once = search.batch * max(1, (search.order - at_first) // 2)
                try:
                    progress.found.append(self._beyond(suspect, search.test.line, at_once))
                except LinearSolveError as error:
                    _log.info("the poles near %s were not found: %s", suspect, error)
                    break
                search.learn(self._known(progress.found))
                forget(SIDE_SOLVE)
                save()
        progress.over = True
        save()
        system.release()
        return progress.found

    @functools.cached_property
    def _damped(self) -> bool:
        return self._context.is_damped or self._has("the structure is damped", is_damped_structure)

    @functools.cached_property
    def _dissipative(self) -> bool:
        known = self._damped or self._context.is_dissipative
        return known or self._has("the system is dissipative", is_dissipative)

    def _has(self, quality: str, test: Callable[[StateSpace], bool]) -> bool:
        with phase("testing for definiteness"):
            system = self._context.system.unscaled
            return once(f"whether {quality}", lambda: test(system))

    def _exhausted(self, test: StabilityTest) -> bool:
        if (
            self._context.band and test.steps > _GLANCE and self._dissipative
        ):  # a band needs no samples
            return True
        return test.is_exhausted()

    def _beyond(self, suspect: complex, line: float, count: int) -> Invariant:
        """The pole nearest a rate, and those near it that are not clearly behind the line."""
        domain, layout = self._system.domain, self._system.layout
        _log.info("a pole near %s does not seem to decay", point := self._system.point(suspect))
        while True:
            found, gap = self._nearest(suspect, count)
            poles = found.values
            distances = abs(poles - point)
            margin = _NEAR_THE_LINE * distances.max()
            keep = domain.growth(poles) > domain.growth(np.array(domain.points(line))) - margin
            keep |= distances <= distances.min() + margin
            keep &= abs(poles) * SCALE >= abs(poles[distances.argmin()]) - self._system.typical_rate
            # A multiple pole is whole only if something lies clearly apart from it.
            apart, kept = gap < _APART or not keep.all(), found.part(layout, keep)
            whole = apart and (kept.cosine(layout) > _CUT or count >= _MAX_MULTIPLICITY)
            if whole or found.order < count or count >= MAX_BEYOND:
                return kept
            count *= 2

    def _nearest(self, rate: complex, count: int) -> tuple[Invariant, float]:
        """Up to `count` poles, as a descriptor system may have fewer, and the gap behind them."""
        count = min(count, self._system.n)
        try:
            return beside_rate(self._context, self._system, rate, count, self.limit)
        except ConvergenceError as error:
            if error.reason != "stalled":
                raise
            if count == 1:
                raise LinearSolveError(str(error)) from error
            return self._nearest(rate, count // 2)

    def _go_dense(self) -> None:
        self.whole = self.taken_whole("the whole system", self._system.B, self._system.C)

    def _modes(self, count: int) -> Modes:
        """The modes that were found: at least `count`, and all that may be unstable."""
        return self._saved_modes(
            f"modes, for {count}",
            lambda: self._known() if self.whole is None else self._dense(count),
        )

    def _saved_modes(self, name: str, find: Callable[[], list[Invariant]]) -> Modes:
        system = self._system

        def project() -> Modes:
            found = find()
            with phase("projecting on the modes"):
                modes = modes_of(system, found) if found else no_modes(self._context.system)
            forget(SIDE_SOLVE)
            return modes

        return once(name, project, dump_modes, functools.partial(load_modes, system))

    def _dense(self, count: int) -> list[Invariant]:
        whole, system = self.whole, self._system
        assert whole is not None
        reach = max(_RESOLVED * whole.horizon, math.sqrt(SCALE) * whole.centre)
        resolved = whole.finite & (abs(whole.poles) < reach)
        growth = np.where(resolved, system.domain.growth(whole.poles), -np.inf)
        values = abs(schur_eigenvalues(whole.T))
        with np.errstate(divide="ignore", over="ignore"):
            scatter = np.minimum(EPS**0.25, _SCATTER * values.max() / values) / values
        last = np.sort(growth)[::-1][:count].min(initial=0.0)
        keep = resolved & (growth >= last - np.where(resolved, scatter, 0))
        basis, scales = whole.right[system.layout.own], scale_of_poles(system, whole.poles)
        parts = [] if resolved.all() else self._unstable_beyond(reach)
        for scale in np.unique(scales[keep]):
            right, left = decouple(whole.T, keep & (scales == scale))
            inverse = np.linalg.inv(left.conj().T @ whole.T @ right)
            A = whole.centre * np.eye(len(inverse)) - inverse
            parts.append(Invariant(A, basis @ right, basis @ left))
        return parts

    def _unstable_beyond(self, modulus: float) -> list[Invariant]:
        """The unstable poles of a small system that are too fast for its Schur form."""
        system, parts = self._system, list[Invariant]()
        with phase("looking for very fast poles"):
            poles = unstable_between(system, modulus, min(self.limit, _FASTEST * modulus))
        for pole in poles:
            if not (abs(eigenvalues_of(parts) - pole) < _BESIDE**2 * abs(pole)).any():
                found = self._beyond(complex(system.rates(pole * (1 + _BESIDE))), 0.0, 1)
                parts = by_scale(system, [*parts, found])
        growing = np.count_nonzero(system.domain.growth(eigenvalues_of(parts)) > 0)
        if not growing <= len(poles) <= order_of(parts):
            raise ConvergenceError(
                f"the unstable pole {poles[0]:.3g} is so much faster than the others that it "
                "cannot be split off; look for a tiny mass of the wrong sign, or a huge entry of A"
            )
        return parts
