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
from bignpm._control.search_space import Ritz, SearchSpace
from bignpm._eigen.problem.tolerances import ROUNDING, TYPICAL_ERROR
from bignpm._kernels import tall
from bignpm._kernels.factor.triangular import WIDEST
from bignpm._linalg.floating import EPS
from bignpm._linsolve.shifted import Factors
from bignpm._util.types import Array
import os
_log = logging.getLogger("bignpm")

GUARDS = int(os.environ.get("GUARDS",2))  # modes beyond the window that are kept, as they may be the next to enter it
LOOSEST = 1e-4  # of the tolerances: a count needs eigenvalues that are on the right side of σ
_SPARE = 8  # modes beyond r that a window may hold; with more, a narrower one is cheaper
_BEYOND = 0.1  # of the r-th distance: the most by which the window reaches past that mode
_TIE = 1e-3  # the relative gap in which no window ends, as the factors would be nearly singular
_CLEAR = 10  # rounding levels that must lie between an end of the window and an eigenvalue
_WINDOWS = 4  # tried in one update, each at a factorisation or two
_STEPS_TO_REVISE = 3  # that a window of the wrong size gets, to improve the Ritz values
_MAX_STEPS = 24  # in one update; a solve from nothing costs about as much
_STALLED = 0.5  # a step that leaves this share of a residual at the rounding level is the last


class Modes(NamedTuple):
    """Eigenpairs, nearest to the shift first."""

    values: Array
    vectors: Array
    forces: Array  # E times the vectors
    residuals: Array  # ``A x − λ E x``
    errors: Array  # ``‖A x − λ E x‖ / ‖E x‖``, as it is and with each row judged by its own size
    rounding: Array  # the rounding levels of both


class _Window(NamedTuple):
    low: float
    high: float
    count: int  # the eigenvalues in it
    factors: list[Factors]


class Davidson:
    """One update.

    Attributes
    ----------
    solves : int
        The columns that have been solved for.
    """

    def __init__(
        self,
        pencil: DefinitePencil,
        space: SearchSpace,
        shift: float,
        r: int,
        scale: float,
        rng: np.random.Generator,
    ) -> None:
        self._pencil, self._space, self._rng = pencil, space, rng
        self._shift, self._r, self._scale = shift, r, scale
        self.solves = self._steps = 0
        scales = pencil.scales(abs(shift) + scale)
        scales = scales / scales.max()
        self._size = pencil.scales(abs(shift) + scale).max()
        self._row_weights = np.array([np.ones(pencil.n), 1 / scales])
        self._term_weights = np.array([scales * scales, scales])
        self.ritz: Ritz = space.ritz(shift, scale)

    def converged(self, tol: float, least_steps: int) -> Modes | None:
        """At least r modes, among which are the r nearest. None if a solve would be quicker."""
        for _ in range(_WINDOWS):
            if len(self.ritz.values) < self._r or self._steps >= _MAX_STEPS + least_steps:
                break
            if (modes := self._iterated(self._window(), tol, least_steps)) is not None:
                return modes
        return None

    def modes(self, count: int) -> Modes:
        """The nearest Ritz pairs, measured with A and E."""
        pencil, values = self._pencil, self.ritz.values[:count]
        vectors = self._space.vectors(self.ritz.coordinates[:, :count])
        forces, residuals = pencil.E.apply(vectors), pencil.A.apply(vectors)
        residuals -= forces * values
        lengths = _norms(self._row_weights, forces)
        errors = _norms(self._row_weights, residuals) / lengths
        rounding = ROUNDING * EPS * self._size * _norms(self._term_weights, vectors) / lengths
        return Modes(values, vectors, forces, residuals, errors, rounding)

    def _window(self) -> _Window:
        """It ends in the first clear gap after the r-th Ritz value."""
        shift, r = self._shift, self._r
        distances = abs(self.ritz.values - shift)
        vectors = self._space.vectors(self.ritz.coordinates[:, r - 1 : r])
        clear = _CLEAR * ROUNDING * EPS * self._size * _norms(self._term_weights, vectors)[1, 0] ** 2
        gaps = np.diff(distances[r - 1 :], append=math.inf)
        tied = int(np.argmax(gaps > 2 * max(clear, _TIE * min(distances[r-1], np.ptp(self.ritz.values[:r + GUARDS])))))
        last = distances[r - 1 + tied]
        radius = last + min(gaps[tied] / 2, max(_BEYOND * last, _BEYOND*min(self._scale, gaps[tied]), clear))
        low, high = shift - radius, shift + radius
        upper, below_high = self._counted(high)
        if below_high <= r + tied:
            return _Window(low, high, below_high, [upper])
        lower, below_low = self._counted(low)
        return _Window(low, high, below_high - below_low, [upper, lower][: 1 + bool(below_low)])

    def _counted(self, sigma: float) -> tuple[Factors, int]:
        factors = self._pencil.count(sigma, self._pencil.scales(sigma))
        assert factors.solver.negative is not None
        _log.info("at σ = %g, A − σE has %d negative eigenvalues", sigma, factors.solver.negative)
        return factors, factors.solver.negative

    def _iterated(self, window: _Window, tol: float, least_steps: int) -> Modes | None:
        """The modes in the window. None if another window is needed."""
        fits = self._r <= window.count <= self._r + _SPARE
        count = window.count if fits else self._r
        last = _MAX_STEPS + least_steps if fits else self._steps + _STEPS_TO_REVISE
        before: Array | float = math.inf
        while True:
            if len(self.ritz.values) < count:
                self._step(window, self.modes(len(self.ritz.values)), None, count - len(self.ritz.values))
                if self._steps >= last:
                    return None
                continue
            modes = self.modes(count + GUARDS)
            values, errors, rounding = modes.values[:count], modes.errors[:, :count], modes.rounding[:, :count]
            room = np.minimum(values - window.low, window.high - values)
            aims = np.minimum(tol * abs(values), room / 2)
            floors = np.where(errors > _STALLED * before, 1, TYPICAL_ERROR) * rounding
            done = (errors <= np.maximum(aims, floors)).all(axis=0) & (room > rounding[1])
            _log.debug("%d %s %s", self._space.size, values, errors[0] / abs(values))
            if fits and done.all() and self._steps >= least_steps:
                return modes
            if self._steps >= last:
                return None
            self._step(window, modes, done, np.count_nonzero(room <= 0) * fits)
            before = errors

    def _step(self, window: _Window, modes: Modes, done: Array | None, missing: int) -> None:
        """Add the corrections of the modes that need them, and random vectors for missing ones."""
        pencil, space = self._pencil, self._space
        chosen = np.ones(len(modes.values), bool)
        if done is not None and not done.all():
            chosen[: len(done)] = ~done
        block, values = modes.residuals[:, chosen], modes.values[chosen]
        ends = np.array([each.sigma for each in window.factors])
        nearest = abs(values[:, None] - ends).argmin(axis=1)
        parts = []
        for index, factors in enumerate(window.factors):
            forces = block[:, nearest == index] if len(ends) > 1 else block
            if missing:
                noise = pencil.layout.random(self._rng, missing, pencil.dtype)
                noise = factors.solve(noise * np.sqrt(pencil.masses)[:, None])
                forces = np.hstack([forces, pencil.E.apply(noise)])
                self.solves += missing
            if forces.shape[1]:
                parts.append(factors.solver.solve(forces))
        block = np.hstack(parts) if len(parts) > 1 else parts[0]
        block /= np.sqrt(tall.squared_norms(block)).clip(1e-300)
        if space.is_full(len(modes.values)):
            space.cut_back(self.ritz.coordinates[:, : 2 * len(modes.values)], 0.0)
        space.extend(block)
        self.solves, self._steps = self.solves + block.shape[1], self._steps + 1
        self.ritz = space.ritz(self._shift, self._scale)


def _norms(weights: Array, block: Array) -> Array:
    """Of the columns, for each row of weights."""
    return np.sqrt(weights @ (block * block.conj()).real)
