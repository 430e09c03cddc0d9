"""The modes of a Hermitian definite pencil nearest a shift, from a space that nearly holds them.

The Ritz values suggest a window around the shift, which holds r eigenvalues or a few more. LDLᴴ
factors at its upper end count those below it, by Sylvester's law of inertia; the lower end is
factored only if that leaves a doubt. The same factors precondition a block Davidson iteration,
until as many modes have converged in the window as were counted. So no mode can enter unseen, even
if it is orthogonal to the whole space.
"""

import logging
import math
from typing import NamedTuple

import numpy as np

from bignpm._control.pencils import DefinitePencil
from bignpm._control.search_space import SearchSpace
from bignpm._eigen.problem.tolerances import ROUNDING, TYPICAL_ERROR
from bignpm._linalg.floating import EPS, TINY
from bignpm._linsolve.shifted import Factors
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")

GUARDS = 2  # modes beyond the window that are kept, as they may be the next to enter it
LOOSEST = 1e-4  # of the tolerances: a count needs eigenvalues that are on the right side of σ
_SPARE = 8  # modes beyond r that a window may hold; with more, a narrower one is cheaper
_BEYOND = 0.1  # of the r-th distance: the most by which the window reaches past that mode
_TIE = 1e-3  # the relative gap in which no window ends, as the factors would be nearly singular
_CLEAR = 10  # rounding levels that must lie between an end of the window and an eigenvalue
_FAMILIAR = 0.5  # of a Ritz vector: with less in the last modes, it may be spurious
_WINDOWS = 4  # tried in one update, each at a factorisation or two
_STEPS_TO_REVISE = 3  # that a window of the wrong size gets, to improve the Ritz values
_MAX_STEPS = 24  # in one update; a solve from nothing costs about as much
_STALLED = 0.5  # a step that leaves this share of a residual at the rounding level is the last


class Modes(NamedTuple):
    """Ritz pairs, measured with A and E. Each field has a column for each."""

    values: Array
    coordinates: Array
    vectors: Array
    forces: Array  # E times the vectors
    residuals: Array  # ``A x − λ E x``
    errors: Array  # ``‖A x − λ E x‖ / ‖E x‖``: as it is, and with each row judged by its own size
    rounding: Array  # the rounding levels of both
    levels: Array  # that of the eigenvalue

    def part(self, places: Array) -> "Modes":
        """Some of the pairs."""
        if np.array_equal(places, np.arange(len(self.values))):
            return self
        return Modes(*(each[..., places] for each in self))


class _Window(NamedTuple):
    low: float
    high: float
    held: int  # the eigenvalues in it; without factors at `low`, all those below `high`
    factors: list[Factors]

    def room(self, values: Array) -> Array:
        """The distance to the nearer end, which is negative outside."""
        return np.minimum(values - self.low, self.high - values)


class Davidson:
    """One update of a space that has been projected on the pencil.

    Attributes
    ----------
    solves : int
        The columns that have been solved for.
    """

    def __init__(
        self, pencil: DefinitePencil, space: SearchSpace, r: int, rng: np.random.Generator
    ) -> None:
        self._pencil, self._space, self._r, self._rng = pencil, space, r, rng
        self._shift, self._ritz = space.shift, space.ritz()
        self.solves = self._steps = 0
        scales = pencil.scales(self._shift)
        self._largest = scales.max()
        scales /= self._largest  # which keeps the squares in range
        self._row_weights = np.array([np.ones(pencil.n), 1 / scales])
        self._term_weights = np.array([scales * scales, scales])

    def converged(self, tol: float, least_steps: int) -> Modes | None:
        """The r nearest modes, and then a few rougher ones. None if a solve would be quicker."""
        rank = self._r
        for _ in range(_WINDOWS):
            if len(self._ritz.values) < self._r or self._steps >= _MAX_STEPS + least_steps:
                break
            window = self._window(rank)
            if (modes := self._iterated(window, tol, least_steps)) is not None:
                return modes
            rank += window.held < self._r  # a Ritz value inside the spectrum may be spurious
            del window  # before the next factors take their memory
        return None

    def modes(self, count: int) -> Modes:
        """The Ritz pairs nearest to the shift."""
        pencil, (values, coordinates) = self._pencil, self._ritz
        values, coordinates = values[:count], coordinates[:, :count]
        vectors = self._space.vectors(coordinates)
        forces, residuals = pencil.E.apply(vectors), pencil.A.apply(vectors)
        residuals -= forces * values
        lengths, terms = _norms(self._row_weights, forces), _norms(self._term_weights, vectors)
        errors = _norms(self._row_weights, residuals) / lengths
        rounding = ROUNDING * EPS * (self._largest * terms / lengths + abs(values))
        levels = ROUNDING * EPS * (self._largest * terms[1] ** 2 + abs(values))
        return Modes(values, coordinates, vectors, forces, residuals, errors, rounding, levels)

    # The window

    def _window(self, rank: int) -> _Window:
        radius = self._radius(rank)
        low, high = self._shift - radius, self._shift + radius
        upper, below_high = self._counted(high)
        values = self._ritz.values
        if low < values.min() and below_high <= np.count_nonzero(values < high):
            return _Window(low, high, below_high, [upper])
        lower, below_low = self._counted(low)
        return _Window(low, high, below_high - below_low, [upper, lower][: 1 + bool(below_low)])

    def _radius(self, rank: int) -> float:
        """It ends in the first clear gap after so many Ritz values."""
        values, coordinates = self._ritz
        if not self._steps:
            familiar = self._space.share_in_last_modes(coordinates) > _FAMILIAR
            if np.count_nonzero(familiar) > rank:
                values, coordinates = values[familiar], coordinates[:, familiar]
        rank = min(rank, len(values))
        vector = self._space.vectors(coordinates[:, rank - 1 : rank])
        energy = self._largest * _norms(self._term_weights, vector)[1, 0] ** 2
        distances = abs(values[rank - 1 :] - self._shift)
        clear = _CLEAR * ROUNDING * EPS * (energy + distances[0])
        width = min(distances[0], np.ptp(values[: rank + GUARDS]))
        gaps = np.diff(distances, append=math.inf)
        last = int(np.argmax(gaps > 2 * max(clear, _TIE * width)))
        # Rigid-body modes lie at no distance from a shift of zero, so the gap sets the scale.
        scale = max(distances[last], _BEYOND * np.nan_to_num(gaps[last], posinf=0))
        return distances[last] + min(gaps[last] / 2, max(_BEYOND * scale, clear))

    def _counted(self, sigma: float) -> tuple[Factors, int]:
        factors = self._pencil.count(sigma, self._pencil.scales(sigma))
        assert factors.solver.negative is not None
        _log.info("at σ = %g, A − σE has %d negative eigenvalues", sigma, factors.solver.negative)
        return factors, factors.solver.negative

    # The iteration

    def _iterated(self, window: _Window, tol: float, least_steps: int) -> Modes | None:
        """The modes in the window, and then the guards. None if another window is needed."""
        fits = self._r <= window.held <= self._r + _SPARE
        count = window.held if fits else self._r
        last = _MAX_STEPS + least_steps if fits else self._steps + _STEPS_TO_REVISE
        before: Array | float = math.inf
        while True:
            modes = self._candidates(window, count) if fits else self.modes(count + GUARDS)
            room, errors = window.room(modes.values[:count]), modes.errors[:, :count]
            aims = np.minimum(tol * abs(modes.values[:count]), room / 2)
            shares = np.where(errors > _STALLED * before, 1, TYPICAL_ERROR)
            aims = np.maximum(aims, shares * modes.rounding[:, :count])
            done = (errors <= aims).all(axis=0) & (room > modes.levels[:count])
            missing = count - int(np.count_nonzero(room > 0))
            if fits and not missing and done.all() and self._steps >= least_steps:
                return modes
            uncounted = len(window.factors) == 1 and self._ritz.values.min() < window.low
            if self._steps >= last or (uncounted and fits):
                return None
            self._step(window, modes, np.flatnonzero(done & ~done.all()), missing * fits)
            before = errors if len(room) == count else math.inf

    def _candidates(self, window: _Window, count: int) -> Modes:
        """Inside the spectrum, Ritz values may be spurious. The count says how many to drop."""
        inside = int(np.count_nonzero(window.room(self._ritz.values) > 0))
        modes = self.modes(max(inside, count) + GUARDS)
        worst = np.argsort(modes.errors[1, :inside])[count:]
        return modes.part(np.delete(np.arange(len(modes.values)), worst))

    def _step(self, window: _Window, modes: Modes, done: Array, missing: int) -> None:
        """Add corrections of the modes that are not done, and random vectors for missing ones."""
        pencil, space, blocks = self._pencil, self._space, []
        ends = np.array([each.sigma for each in window.factors])
        nearest = abs(modes.values[:, None] - ends).argmin(axis=1)
        nearest[done] = -1
        for end, factors in enumerate(window.factors):
            forces = modes.residuals[:, nearest == end]
            if missing:  # a first solve clears out the stiff modes
                noise = pencil.layout.random(self._rng, missing, pencil.dtype)
                noise = factors.solver.solve(noise * np.sqrt(pencil.masses)[:, None])
                forces = np.hstack([forces, pencil.E.apply(noise)])
            if forces.shape[1]:
                blocks.append(factors.solver.solve(forces))
            self.solves += forces.shape[1] + missing
        block = np.hstack(blocks) if len(blocks) > 1 else blocks[0]
        block /= np.maximum(abs(block).max(axis=0), TINY)
        if space.is_full(width := len(modes.values)):
            space.cut_back(self._ritz.coordinates[:, : 2 * width], 0.0)
        space.extend(block)
        self._ritz, self._steps = space.ritz(), self._steps + 1


def _norms(weights: Array, block: Array) -> Array:
    """Of the columns, for each row of weights."""
    return np.sqrt(weights @ (block * block.conj()).real)
