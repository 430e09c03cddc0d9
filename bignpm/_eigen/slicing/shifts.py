"""Which eigenvalues are missing, by the inertia at the shifts so far, and where to go next."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from bignpm._eigen.krylov.slices import Slices
from bignpm._util.types import Array

_BEYOND = 0.01  # of the window's radius: how far outside it a count is taken, if nothing is nearer
_APART = 10  # errors that must fit between two eigenvalues for a count to be taken there


class Window(NamedTuple):
    """The r eigenvalues nearest to `centre` are wanted. Its `ends` may be known to hold them.

    Each end is a shift, with the number of negative eigenvalues of ``A − σE`` there.
    """

    centre: float
    r: int
    ends: tuple[tuple[float, int], ...] = ()

    def bounds(self, values: Array) -> tuple[float, float]:
        """An interval that holds the wanted eigenvalues, given some eigenvalues."""
        if self.ends:
            return self.ends[0][0], self.ends[1][0]
        distances = np.sort(abs(values - self.centre))
        radius = distances[self.r - 1] if len(values) >= self.r else math.inf
        return self.centre - radius, self.centre + radius


class Gap(NamedTuple):
    """The interval between two neighbouring shifts, and the eigenvalues in it that are unknown."""

    low: float
    high: float
    missing: int  # beyond the outermost shift, only an upper bound

    def holds(self, values: Array) -> Array:
        return (self.low < values) & (values < self.high)


class Shift(NamedTuple):
    """Where to factor next."""

    sigma: float
    only_to_count: bool = False


class Miscount(Exception):
    """The modes that were found contradict the inertia, or nothing points to the missing ones."""


def next_shift(window: Window, state: Slices) -> Shift | None:
    """None if the inertia proves that all the wanted eigenvalues are known."""
    gaps = _open_gaps(state)
    guesses = np.concatenate([[], *(state.guesses[gap.holds(state.guesses)] for gap in gaps)])
    low, high = _bounds_to_count(window, state, guesses)
    gaps = [gap for gap in gaps if gap.low < high and low < gap.high]
    if not gaps:
        if len(state.values) < window.r:
            raise Miscount("no further eigenvalue is in sight")
        return None
    gap = min(gaps, key=lambda each: max(each.low - window.centre, window.centre - each.high))
    part = Gap(max(gap.low, low), min(gap.high, high), gap.missing)
    inside = guesses[part.holds(guesses)]
    if len(inside):
        # A run converges about as many modes as the last one did, half on each side of its shift.
        inside = inside[np.argsort(abs(inside - window.centre))]
        middle = min(len(inside), gap.missing, state.last_yield) // 2
        return Shift(float(inside[max(middle - 1, 0) : middle + 1].mean()))
    if part != gap:
        return Shift(low if gap.low < low else high, only_to_count=True)
    return Shift((gap.low + gap.high) / 2)


def _open_gaps(state: Slices) -> list[Gap]:
    counts = [(-math.inf, 0), *sorted(state.counts), (math.inf, len(state.vectors))]
    gaps = []
    for (low, below), (high, above) in itertools.pairwise(counts):
        known = np.count_nonzero((low <= state.values) & (state.values < high))
        if known > above - below:
            raise Miscount("more modes were found than the inertia allows")
        gaps.append(Gap(low, high, int(above - below - known)))
    return [gap for gap in gaps if gap.missing]


def _bounds_to_count(window: Window, state: Slices, guesses: Array) -> tuple[float, float]:
    """Those of the window, widened to where no eigenvalue is near. Guesses stand in for values."""
    if window.ends:
        return window.bounds(state.values)
    distances = np.sort(abs(np.append(state.values, guesses) - window.centre))
    margin, last = _APART * state.errors.max(initial=0), min(window.r, len(distances)) - 1
    steps = np.diff(distances[last:], append=math.inf)
    tied = int(np.argmax(steps > 2 * margin))
    radius = float(distances[last + tied])
    radius += min(steps[tied] / 2, max(_BEYOND * radius, margin))
    return window.centre - radius, window.centre + radius
