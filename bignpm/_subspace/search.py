"""The main loop: grow a Krylov basis on a filter B of A until A confirms the dominant subspace."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from bignpm._kernels import tall
from bignpm._memory import require_memory
from bignpm._operators.polar import ProductOverflow, power_of_two
from bignpm._subspace import certificate, doubts, filters, policy
from bignpm._subspace.filters import Filter
from bignpm._subspace.krylov import Krylov, Look
from bignpm._subspace.monitor import Monitor, Stop
from bignpm._subspace.patience import Patience
from bignpm._subspace.policy import Policy
from bignpm._subspace.ritz import Question, Ritz, sampled_norm
from bignpm._subspace.schur import whole
from bignpm._types import Array

_log = logging.getLogger("bignpm")
_TIE = 10  # tolerances within which two moduli count as equal
_WORTH_KEEPING = 1e-2  # the residual below which Ritz vectors are a better seed than random ones
_HOPELESS = 1e300  # a range that rules a family of filters out


@dataclass(eq=False)
class State:
    """All that a search has learnt."""

    krylov: Krylov
    policy: Policy
    patience: Patience
    trigger: float  # the relative residual in B at which A is asked
    best: Ritz | None  # from before the latest seed
    headroom: float = 1.0  # the filter's floor at the cut, over the r-th Ritz value of B
    setbacks: int = 0  # times that rounding kept an unfiltered run from the tolerance
    next_check: int = 0  # the restart before which the certificate is not tried again
    pending: "Standing | None" = None  # reported, and not yet acted on


@dataclass(frozen=True)
class Standing:
    """How far the leading Ritz vectors of B have come."""

    wanted: int  # r, and any others that the filter lifts above its floor: only A can judge them
    converged: int
    residual: float  # the worst among the wanted
    locked: int  # the converged ones that are to be put to A
    doubt: float  # at most 1 if nothing beyond those was missed


class Search:
    """One run of the iteration."""

    def __init__(
        self,
        question: Question,
        monitor: Monitor,
        rng: np.random.Generator,
        start: Ritz | State | None,
    ) -> None:
        self.question, self.monitor, self.rng = question, monitor, rng
        self.operator, self.r, self.tol = question.operator, question.r, question.tol
        self.state = start if isinstance(start, State) else self._first_state(start)
        monitor.journal.follow(question, self.state)

    def _first_state(self, start: Ritz | None) -> State:
        question, monitor = self.question, self.monitor
        V = self._storage(policy.depth(question))
        if not (self.operator.norm or question.norm):
            monitor.products += 1
            question.norm = sampled_norm(self.operator)
        chooser = Policy(power_of_two(max(question.norm, self.operator.norm)))
        krylov = self._seeded(chooser.opening(question), V, start)
        return State(krylov, chooser, Patience(), self.tol / 2, start)

    def run(self) -> Ritz:
        """Iterate until the result stands, or raise `Stop`."""
        while True:
            resumed = self.state.pending
            if not (resumed or self._expand()):
                continue
            look = self.state.krylov.look()
            standing = resumed or self._standing(look)
            if not resumed:
                self._report(standing)
            if standing.doubt <= 1:
                if result := self._examine(look, standing.locked):
                    return result
            elif self.state.krylov.full:
                self._next_cycle(look, standing)
            self.state.pending = None

    def partial(self) -> Ritz:
        """The best result so far."""
        krylov, best = self.state.krylov, self.state.best
        if best is not None and best.k < self.r:
            best = None
        if krylov.size >= self.r:
            return _better(self._snapshot(krylov.look()), best)
        if best is None:
            self.monitor.products += self.r
            random = Krylov.seeded(
                self.operator, krylov.filter, krylov.V.copy("F"), self.r, self.rng
            )
            best = self.question.rayleigh_ritz(random.V[:, : self.r])
        return best

    def _expand(self) -> bool:
        """Grow the basis until the next look is due. False if the filter had to go."""
        krylov = self.state.krylov
        due = max(krylov.size + krylov.width * policy.stride(self.operator, krylov), self.r + 1)
        while not krylov.full and krylov.size < due:
            self.monitor.spend(krylov.width * krylov.filter.degree, reserve=self.r + 1)
            try:
                krylov.expand(self.operator, self.rng)
            except ProductOverflow:
                if krylov.filter.degree == 1:
                    raise
                self._retreat("it overflowed", self.state.best, _HOPELESS)
                return False
            self.state.patience.work += policy.step_work(self.operator, krylov)
        return True

    def _standing(self, look: Look) -> Standing:
        state, krylov = self.state, self.state.krylov
        moduli, level, rounding = abs(look.values), self._level(look), self._rounding(look)
        wanted = whole(look.T, max(self.r, int(np.count_nonzero(moduli > level))))
        residuals = look.residuals / np.maximum(moduli, rounding / state.trigger)
        converged = int(np.argmax(np.append(residuals, np.inf) > state.trigger))
        near = int(np.count_nonzero(moduli >= 0.9 * level - 20 * rounding))
        locked = whole(look.T, max(self.r, min(converged, near, self._most_locked)))
        doubt = math.inf
        if converged >= wanted and krylov.needs_probe:
            doubt = 0.0
        elif converged >= wanted and len(krylov.restarts) >= state.next_check:
            doubt = certificate.doubt(krylov, look, locked, level)
            state.next_check = int(1.05 * len(krylov.restarts))  # each check replays them all
        return Standing(wanted, converged, float(residuals[:wanted].max()), locked, doubt)

    def _report(self, standing: Standing) -> None:
        converged, patience = min(standing.converged, self.r), self.state.patience
        checking = standing.converged >= standing.wanted
        patience.note(standing.doubt * 1e-30 if checking else standing.residual, converged)
        self.state.pending = standing
        self.monitor.report(standing.residual, converged)
        if self.monitor.max_products is None:  # a caller who sets it has a patience of their own
            patience.insist(self.operator.team.n)

    def _level(self, look: Look) -> float:
        """The modulus in B above which a missed eigenvalue of A would lie."""
        last = abs(look.values[self.r - 1])
        return self.state.headroom * (last * (1 + _TIE * self.tol) + 10 * self._rounding(look))

    def _rounding(self, look: Look) -> float:
        """The residual in B that is as good as zero."""
        filter, size = self.state.krylov.filter, float(abs(look.T).max())
        if filter.degree > 1:
            return max(10 * self.operator.precision * size, 1e-290)
        self.question.norm = max(self.question.norm, filter.radius(size))
        return 0.1 * self.question.rounding / filter.radius(1.0)

    @property
    def _most_locked(self) -> int:
        return (self.state.krylov.capacity + self.r) // 2

    def _examine(self, look: Look, locked: int) -> Ritz | None:
        """Put the locked vectors to A. Return them if they stand; otherwise see to the cause."""
        state, question, krylov = self.state, self.question, self.state.krylov
        filter, moduli = krylov.filter, abs(look.values)
        self.monitor.spend(locked, reserve=self.r + 1)
        state.best = None  # superseded, and its memory is needed
        guessed_level = self._level(look)
        look = krylov.restart(look, self._keep(look, locked))
        ritz = question.rayleigh_ritz(krylov.V[:, :locked])
        values, k = ritz.values, ritz.k
        cut = question.reach(values[k - 1]) * (1 + _TIE * self.tol) + ritz.rounding
        level = float(filter.floor(cut))
        if filter.degree > 1 and not level * policy.widest_range(question) > moduli[0]:
            return self._retreat("of its range", ritz, _ratio(moduli[0], level))

        # Eigenvalues that coincide in B can blend into vectors that A does not leave invariant.
        radii = doubts.resolution(self.tol) * abs(values) + 1000 * ritz.rounding
        blended = ritz.noise.max() > radii[0]
        if ritz.residual > self.tol or blended:
            shortfall = 1e-3 if blended else 0.3 * self.tol / ritz.residual
            return None if self._tighten(look, locked, shortfall) else self._start_over(ritz)
        if question.is_known(values[:k]):
            return ritz
        state.headroom *= level / guessed_level
        if krylov.needs_probe:
            return self._probe(look, locked, ritz)
        if certificate.doubt(krylov, look, locked, level) > 1:
            return None

        points = filter(values[:k] * (1 + _TIE * self.tol) + ritz.rounding)
        seed = certificate.seed_coordinates(krylov, look, locked, points)[:locked]
        seed = np.tensordot(ritz.Z.conj().T, seed, 1)
        errors = doubts.error_ratios(ritz.T, radii[:k], ritz.noise, seed)
        if errors.max() > 0.1 and self._tighten(look, locked, 0.01 / errors.max()):
            return None

        repeated = certificate.may_have_more_copies(krylov, values, radii[:k])
        tied = abs(values[:k]) - abs(values[k - 1]) <= radii[:k]  # more copies change nothing
        crowded = locked + krylov.width > self._most_locked
        if (repeated & ~(tied & crowded)).any():
            return self._probe(look, locked, ritz)
        following = [*abs(values[k:]), *map(filter.radius, moduli[locked : locked + 1])]
        gap = min(1.0, _ratio(max(following, default=0.0), abs(values[k - 1])))
        return replace(ritz, gap=gap, errors=errors, closed=not (repeated.any() or crowded))

    def _tighten(self, look: Look, locked: int, factor: float) -> bool:
        """Ask B for residuals smaller by `factor`, unless they are at its rounding level."""
        residuals, moduli = look.residuals[:locked], abs(look.values[:locked])
        improvable = residuals > self._rounding(look)
        if improvable.any():
            worst = float((residuals[improvable] / moduli[improvable]).max())
            self.state.trigger = max(min(self.state.trigger, worst) * factor, 1e-17)
        return bool(improvable.any())

    def _probe(self, look: Look, locked: int, ritz: Ritz) -> None:
        """Lock what has converged, and look behind it from fresh random vectors."""
        _log.info("probing behind %d converged vectors", locked)
        old, T = self.state.krylov, look.T[:locked, :locked]
        self._adopt(Krylov.seeded(self.operator, old.filter, old.V, old.width, self.rng, T), ritz)

    def _start_over(self, ritz: Ritz) -> None:
        """B has converged as far as it can and A is not content: rounding is in the way."""
        state = self.state
        state.trigger = max(state.trigger, self.tol / 100)
        if state.krylov.filter.degree > 1:
            return self._retreat("it cannot reach the tolerance", ritz)
        self.question.before_retry(ritz)
        state.setbacks, state.best = state.setbacks + 1, ritz
        if state.setbacks > 2:
            raise Stop(
                f"rounding errors hold the residual at {ritz.residual:.1e}; raise tol above that, "
                "and check that the operator is linear and as accurate as its dtype says"
            )
        return self._switch(state.krylov.filter, ritz)

    def _next_cycle(self, look: Look, standing: Standing) -> None:
        """The basis is full: restart it, on a better filter or in more room if need be."""
        state, krylov = self.state, self.state.krylov
        self.monitor.count_restart()
        moduli, cycle = abs(look.values), len(krylov.restarts) + 1
        spread = _ratio(moduli[0], moduli[self.r - 1])
        allowed = policy.widest_range(self.question) ** (1.5 if cycle == 1 else 1)
        if krylov.filter.degree > 1 and spread > allowed:
            return self._retreat("of its range", state.best, spread)
        crowded = max(standing.wanted, standing.converged) >= self._most_locked
        if crowded and state.headroom < 0.9 and krylov.filter.family != "power":
            return self._retreat("it lifts too many unwanted eigenvalues", state.best, _HOPELESS)
        checking = standing.converged >= standing.wanted
        behind = standing.doubt > 30 if checking else standing.residual > self.tol**0.35
        slow = behind and cycle.bit_count() == 1
        if slow:
            if standing.residual < _WORTH_KEEPING and standing.converged >= self.r:
                state.best = _better(self._snapshot(look), state.best)
            if better := state.policy.review(self.question, krylov, look, self._pilot):
                return self._switch(better, state.best)
        krylov.restart(look, self._keep(look, max(standing.wanted, standing.converged)))
        columns = policy.deeper(self.question, krylov)
        if (crowded or (slow and cycle >= 16)) and columns > len(krylov.H):
            _log.info("deepening the basis to %d columns", columns)
            krylov.enlarge(self._storage(columns))
        return None

    def _keep(self, look: Look, needed: int) -> int:
        """The needed columns and about half of the others, leaving room for whole blocks."""
        krylov, needed = self.state.krylov, min(needed, self._most_locked + 1)
        steps = max(2, round((krylov.capacity - needed) / 2 / krylov.width))
        keep = min(krylov.capacity - steps * krylov.width, krylov.size)
        return max(keep - (whole(look.T, keep) > keep), whole(look.T, needed))

    def _snapshot(self, look: Look) -> Ritz:
        """What A makes of the r leading Ritz vectors of B."""
        count, krylov = whole(look.T, self.r), self.state.krylov
        self.monitor.products += count
        basis = tall.combine(krylov.V[:, : krylov.size], look.Z[:, :count])
        return self.question.rayleigh_ritz(basis)

    def _retreat(self, reason: str, best: Ritz | None, spread: float = 0.0) -> None:
        _log.info("leaving the filter, because %s", reason)
        state = self.state
        self._switch(state.policy.retreat(self.question, state.krylov.filter, spread), best)

    def _switch(self, filter: Filter, best: Ritz | None) -> None:
        _log.info("filter: %s of degree %d", filter.family, filter.degree)
        self._adopt(self._seeded(filter, self.state.krylov.V, best), best)
        self.state.headroom = 1.0

    def _adopt(self, krylov: Krylov, best: Ritz | None) -> None:
        self.state.krylov, self.state.best, self.state.next_check = krylov, best, 0
        self.state.patience.renew()

    def _seeded(self, filter: Filter, V: Array, start: Ritz | None) -> Krylov:
        """A converged start is locked and probed. Any other only guides the seed."""
        locked, guess = None, None if start is None else start.basis
        if start is not None and start.residual <= self.tol:
            image = filter.of_matrix(start.T[: start.k, : start.k])
            if np.isfinite(image).all():
                V[:, : start.k], locked, guess = start.basis, image, None
        return Krylov.seeded(self.operator, filter, V, self.operator.width, self.rng, locked, guess)

    def _pilot(self) -> Krylov:
        """An Arnoldi decomposition of A itself, from one random vector."""
        V, plain = self.state.krylov.V[:, :40], filters.power(1, self.state.policy.unit)
        self.monitor.spend(V.shape[1] - 1, reserve=self.r + 1)
        pilot = Krylov.seeded(self.operator, plain, V, 1, self.rng)
        while not pilot.full:
            pilot.expand(self.operator, self.rng)
        return pilot

    def _storage(self, columns: int) -> Array:
        team, dtype = self.operator.team, self.operator.dtype
        with team.together():
            needed = team.rows * (columns + 2 * self.r + 16) * dtype.itemsize
            require_memory(needed, f"a subspace of rank {self.r}", "lower r, or use more MPI ranks")
            return np.empty((team.rows, columns), dtype, order="F")


def _ratio(larger: float, smaller: float) -> float:
    """A quotient that stays finite."""
    return (
        float(larger) / max(float(smaller), float(larger) / _HOPELESS)
        if larger
        else float(not smaller)
    )


def _better(latest: Ritz, earlier: Ritz | None) -> Ritz:
    """The one with the smaller residual, unless the latest has found larger eigenvalues."""
    if earlier is None or earlier.k < latest.k - 1 or latest.residual <= earlier.residual:
        return latest
    count = min(latest.k, earlier.k)
    larger = abs(latest.values[:count]) - latest.noise[:count] > 1.001 * abs(earlier.values[:count])
    return latest if larger.any() else earlier
