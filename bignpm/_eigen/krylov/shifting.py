"""When the iteration should factor ``A − σE`` unasked, and where σ should lie.

Shift-invert is then one more filter. It finds the eigenvalues nearest σ in a few steps, but is
blind to larger ones elsewhere unless the spectrum is known to be real. So those that it has found
are locked, and the run ends on the filter of `circle`.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bignpm._eigen.krylov import circle, filters
from bignpm._eigen.krylov.cost import CostModel, factoring_work, solve_work
from bignpm._eigen.krylov.decomposition import KrylovDecomposition, ProjectedSchur
from bignpm._eigen.krylov.filters import Filter
from bignpm._eigen.krylov.resolvent import Resolvent
from bignpm._eigen.krylov.ritz_values import SpectrumEstimate, estimate_gap
from bignpm._eigen.krylov.state import KrylovSchurState
from bignpm._eigen.problem.transform import IDENTITY
from bignpm._kernels import tall
from bignpm._ordering.fill import Fill
from bignpm._util.memory import available_memory
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")

# What things cost, in the multiply-adds of the cost model.
_LEAST_WORK = 1e8  # a shorter run is not worth the loading, or the compiling, of further kernels
_ORDERING = 150  # for each entry of the matrix
_SOLVES = 1, 12  # block steps that converge r eigenvalues: times r, and plus
_SHARPER = 6  # times too much work is predicted from the sharper Ritz values of a Chebyshev filter
_STAKE = 0.2  # of what a shift may cost: what may be spent to learn the fill, or the rate
_GAIN = 1.6  # how much faster a shift must promise to be
_MOVES = 2.5  # how many times dearer it is if σ is a guess, and will have to move
_CHECK = 3  # and if it must be followed by a look round the circle

# Where σ lies.
_NEAR_THE_AXIS = 2  # residuals within which a Ritz value may stand for a real eigenvalue
_LOW_DEGREE = 7  # a higher power winds the phases of a complex spectrum round the circle
_LEAST_QUOTIENT = 0.7  # of the modulus sought: a smaller Rayleigh quotient says nothing of it
_ISOLATED = 10  # times their spacing: how far eigenvalues must stand out for σ to pass them by
_MARGIN = 0.1  # of the width of the wanted eigenvalues: how far σ lies beyond them
_CROWDED = 0.25  # the relative residual below which a Ritz value shows that σ is too far away
_PATIENCE = 6  # cycles that cost about as much as a look round the circle
_CROWD = 4  # Ritz values that must agree to show one
_CLOSEST = 1e-12  # of |σ|: no move brings it nearer to an eigenvalue

# The basis of a blind filter.
_MEMORY_SHARE = 4  # times the basis must be free: it is copied, and gets half the memory
_MAX_NCV = 320  # columns, or ten for each eigenvalue, beyond which Schur forms take most time


@dataclass(frozen=True)
class ShiftModel:
    """Advises whether and where to shift. It changes only the factors that `resolvent` holds."""

    costs: CostModel
    resolvent: Resolvent

    def first_sigma(
        self,
        state: KrylovSchurState,
        schur: ProjectedSchur,
        spectrum: SpectrumEstimate,
        ahead: float,
    ) -> complex | None:
        """For a run with `ahead` times its work still to do: where to factor, if that pays."""
        problem, krylov = self.costs.problem, state.krylov
        if problem.transform is not IDENTITY or not self.resolvent.available:
            return None
        misled = krylov.filter.family == "chebyshev" and not spectrum.real
        if misled or not 0 < spectrum.unwanted < spectrum.wanted:
            return None
        gap = estimate_gap(problem.r, krylov, schur, spectrum)
        left = self.costs.polynomial_work(gap, spectrum.real)
        left *= 1 - spectrum.n_resolved / problem.r
        left /= _SHARPER if krylov.filter.family == "chebyshev" else 1
        if krylov.restarts:  # the first cycle says little of the rate
            left = min(left, ahead * state.stagnation.work)
        work = max(left, state.stagnation.work)  # a run that outlasts it is taken to be half done
        if not spectrum.real:  # such a prediction is a guess, and the look round the circle dear
            work = min(work, state.stagnation.work / _STAKE)
        if work < _LEAST_WORK or not (direction := self._direction(krylov, schur, spectrum)):
            return None
        doubt = spectrum.wanted - spectrum.unwanted
        outliers = spectrum.largest - spectrum.wanted > _ISOLATED * spectrum.n_resolved * doubt
        sigma = direction * (
            spectrum.wanted if outliers else max(spectrum.largest, spectrum.wanted)
        )
        # Short steps of a slow process crowd at 1, more closely than Ritz values can tell.
        exact = [end for end in (1.0, -1.0) if abs(sigma - end) < _NEAR_THE_AXIS * doubt]
        gain = _GAIN * (1 if exact else _MOVES) * (1 if spectrum.real else _CHECK)
        sigma = np.multiply((*exact, sigma)[0], 1 + _MARGIN * gap).item()
        entries, fill = self.resolvent.entries, lambda: self.resolvent.pencil.ordering.rough_fill
        return sigma if shift_pays(self.costs, work, gain, entries, fill) else None

    def moved_sigma(self, krylov: KrylovDecomposition, schur: ProjectedSchur) -> complex | None:
        """Under shift-invert: a better σ, if this one is too near an eigenvalue or too far."""
        problem, sigma, scale = self.costs.problem, krylov.filter.sigma, krylov.filter.scale
        assert sigma is not None
        r, moduli, doubts = problem.r, abs(schur.values), schur.residual_norms / abs(schur.values)
        if moduli[0] > problem.max_spread * moduli[r - 1] / 2:
            return sigma * (1 + _MARGIN / float(scale * moduli[r - 1] * abs(sigma)))
        # A crowd is approached, unless it goes on from eigenvalues that have converged.
        first = int(np.argmax(doubts[:r] > math.sqrt(problem.tol)))
        doubt, apart = doubts[first:r].max(), not first or moduli[first - 1] > 2 * moduli[first]
        # To pass those would cost the proof that the spectrum ends before σ.
        hesitates = first and not krylov.filter.is_blind and krylov.cycle < _PATIENCE
        crowded = moduli[r] > (1 - _CROWDED) * moduli[first] and not hesitates
        if not (apart and crowded and math.sqrt(problem.tol) < doubt < _CROWDED):
            return None
        doubt = max(doubt, moduli[first] / moduli[r] - 1)  # which keeps σ clear of the nearest
        step = 1 / (scale * schur.values[first] * (1 + doubt))
        real = np.isrealobj(krylov.H) or not krylov.filter.is_blind
        step = step.real if real else step
        return (sigma + step).item() if doubt * abs(step) > _CLOSEST * abs(sigma) else None

    def is_misplaced(self, krylov: KrylovDecomposition, schur: ProjectedSchur) -> bool:
        """Whether a real σ has found nothing, as it faces a crowd that it cannot come near."""
        unresolved = schur.residual_norms[0] > self.costs.problem.tol * abs(schur.values[0])
        real = krylov.filter.is_blind and np.isrealobj(krylov.H)
        return real and unresolved and _crowd_off_axis(schur.values)

    def shift_invert(self, sigma: complex, far_end: float) -> Filter | None:
        """The filter, if it can be had. `far_end` is a modulus that may bound a real spectrum."""
        if self.resolvent.at(sigma) is None:
            return None
        other = -math.copysign(far_end, sigma.real)
        may_be_real = not sigma.imag and far_end < math.inf
        if not (may_be_real and self.resolvent.is_real_between(sigma.real, other)):
            return filters.shift_invert(sigma)
        _log.info("the spectrum is real, and lies between σ and %.6g", other)
        return filters.shift_invert(sigma, far_end)

    def larger_ncv(self, krylov: KrylovDecomposition) -> int:
        """The basis for a blind filter, under which more than r eigenvalues must converge."""
        problem = self.costs.problem
        fitting = available_memory() / _MEMORY_SHARE / krylov.basis[:, 0].nbytes
        most = min(max(_MAX_NCV, 10 * problem.r), problem.layout.n / 2, fitting)
        return int(min(2 * krylov.ncv, most))

    def checking_filter(self, state: KrylovSchurState, values: Array) -> Filter | None:
        """As in `circle`. It waits for more θ only while the basis has room, or may grow."""
        krylov, fill = state.krylov, self.resolvent.pencil.ordering.fill
        may_wait = not krylov.full or self.larger_ncv(krylov) > krylov.ncv
        return circle.checking_filter(self.costs, state, values, fill, may_wait)

    def _direction(
        self, krylov: KrylovDecomposition, schur: ProjectedSchur, spectrum: SpectrumEstimate
    ) -> complex | None:
        """The point of the unit circle towards which the wanted eigenvalues may crowd."""
        operator = self.costs.problem.operator
        if operator.dtype.kind != "c" and not _at_one_end(krylov.filter, schur, spectrum):
            return None
        # A filter hides the phase. One product shows it, for a vector that is behind any outliers.
        vector = tall.combine(krylov.basis[:, : len(schur.Z)], schur.Z[:, [spectrum.n_wanted]])
        quotient = operator.layout.inner(vector, operator.apply(vector)).item()
        strays = abs(quotient) < _LEAST_QUOTIENT * spectrum.unwanted
        real = abs(quotient.imag) <= self.costs.problem.tol * abs(quotient)  # as for a Hermitian A
        return None if strays else np.sign(quotient.real if real else quotient).item()


def shift_pays(
    costs: CostModel, work: float, gain: float, entries: float, fill: Callable[[], Fill]
) -> bool:
    """Whether shift-invert takes `gain` times less than this work. Asking the `fill` costs some."""
    worth_asking = work >= _LEAST_WORK and gain * _ORDERING * entries <= _STAKE * work
    if not worth_asking:
        return False
    factors = fill()
    steps = _SOLVES[0] * costs.problem.r + _SOLVES[1]
    step = solve_work(factors) + costs.orthogonalisation_work
    return gain * (factoring_work(factors) + steps * step) < work


def _at_one_end(filter: Filter, schur: ProjectedSchur, spectrum: SpectrumEstimate) -> bool:
    """Whether the unresolved eigenvalues may lie at one end of the real axis, as a real σ needs."""
    values, norms = (each[spectrum.n_resolved :] for each in (schur.values, schur.residual_norms))
    outer = abs(values) + norms >= abs(values[0])
    signs = set(np.sign(values.real[outer & (abs(values.imag) <= _NEAR_THE_AXIS * norms)]))
    negative = schur.values.real[: spectrum.n_wanted + 1] < 0
    opposed = len(signs) > 1 or min(negative.sum(), (~negative).sum()) >= _CROWD
    winds = filter.family == "power" and filter.degree > _LOW_DEGREE and not spectrum.real
    elsewhere = (spectrum.real and opposed) or _crowd_off_axis(values)
    return (bool(signs) or winds) and not elsewhere


def _crowd_off_axis(values: Array) -> bool:
    """Whether the leading conjugate pairs, one for each column of a block, lie together."""
    upper = values[values.imag >= 0][:_CROWD]
    return bool(abs(upper - upper[0]).max() < _CROWDED * upper.imag.min())
