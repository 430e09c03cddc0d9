"""Rational interpolation of the remainder, with each shift where the error seems largest.

The error is estimated by a second projection that lacks the last moment of every shift. The
responses that the stability test has measured check it, as they lie beside every sharp resonance.
"""

import logging
import math
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from bignpm._eigen.ends.adi import Sample
from bignpm._eigen.monitor import Monitor
from bignpm._kernels.tall import combine
from bignpm._linsolve.shifted import Factors
from bignpm._lti.dense import MANY_PORTS, gains, thinning_for
from bignpm._mor.parts.surrogate import MAX_STATES
from bignpm._mor.rational.interpolant import Interpolant, centre_for
from bignpm._mor.rational.krylov import RationalKrylov
from bignpm._mor.rational.projection import Remainder
from bignpm._run.document import Document
from bignpm._run.steps import keep, kept
from bignpm._util.types import Array

_Pair: TypeAlias = tuple[Array, Array]
_log = logging.getLogger("bignpm")
_ENTRY = "interpolation"  # the name of this step in the journal
MAX_ORDER = 900  # the largest interpolant; its dense algebra then takes some seconds
_FOR_A_PORT = 25  # more states that it may have for each of many ports
_MAX_SHIFTS = 80
_MINOR = 0.3  # of the allowed error: a direction of many ports with less error gets no moments
_MOMENTS = 3, 16  # the fewest and most of one shift
_BLOCK_MOMENTS = 2, 3  # the same for many ports, where a block costs more than a shift
_COLUMNS = 16  # the fewest columns that a shift adds to the basis
_GROWTH = 0.2  # a shift also adds this share of the basis, so that few dense problems are large
_FOR_A_DECADE, _EVENLY = 12, 32  # points of the logarithmic grid, and of the linear one
OVERHANG = 30  # the factor by which the grid reaches past the slowest and the fastest pole
SHARP = 0.3  # decay over frequency, below which a resonance could fall between its points
_MAX_OFF_AXIS = 0.05  # the real part of a complex shift, over its frequency
_WELL_DAMPED = 0.4  # the distance of the nearest pole, over the frequency, at which σ may be real
_SAME_SHIFT = 0.05  # the relative distance within which a real shift would add hardly anything
_STEPS_FOR_A_WIDTH = 8  # ADI steps for each half-width by which a shift misses a resonance
_SHARE = 0.04  # an error below this share of the first dropped Hankel singular value will do
_LEAP = 20  # a greater fall of the estimate in one shift may be luck, so another must bear it out
_STALLED = 2  # shifts in a row without progress, at an error that rounding could explain
_NOISE_FACTOR = 30  # errors up to this multiple of the mismatch at the shifts are rounding
_PORTS = 1e-6  # the share of the gain by which splitting off poles may move a sample


class Target(NamedTuple):
    """When an interpolant will do: within `accuracy` of the peak gain, or else far below the error
    of a balanced model of this `order`. Bands are given in rates."""

    accuracy: float
    order: int | None
    band: tuple[float, float] | None

    def __str__(self) -> str:
        return f"fit to {self.accuracy:.1e}, or for order {self.order}"


class Fit(NamedTuple):
    interpolant: Interpolant
    error: float
    gain: float
    limit: str | None

    def dump(self) -> Document:
        """The form in which a checkpoint holds a fit."""
        figures = {"error": self.error, "gain": self.gain, "shortfall": self.limit}
        return {"interpolant": self.interpolant.dump()} | figures

    @classmethod
    def load(cls, saved: Document) -> Self:
        figures = saved["error"], saved["gain"], saved["shortfall"]
        return cls(Interpolant.load(saved["interpolant"]), *figures)


@dataclass
class _Search:
    """How far the way to one target has come."""

    target: str
    best: Fit | None = None
    stalled: int = 0  # shifts since the error last halved
    dropped: tuple[float, float] = 0.0, math.inf  # bounds on the first dropped singular value
    size: int = -1  # of the basis, before the latest shift
    shift: complex | None = None  # the next one, once the present fit has been examined
    model: Interpolant | None = None  # that fit
    estimate: Array | None = None  # of its error where that is largest, if there are many ports

    def dump(self) -> Document:
        return {
            "target": self.target,
            "best": self.best and self.best.dump(),
            "stalled": self.stalled,
            "dropped": self.dropped,
            "size": self.size,
            "rate": self.shift,
            "interpolant": self.model and self.model.dump(),
            "estimate": self.estimate,
        }

    @classmethod
    def load(cls, saved: Document) -> Self:
        best = saved["best"] and Fit.load(saved["best"])
        model = saved["interpolant"] and Interpolant.load(saved["interpolant"])
        counts = saved["stalled"], tuple(saved["dropped"]), saved["size"]
        return cls(saved["target"], best, *counts, saved["rate"], model, saved.get("estimate"))


class Interpolation:
    """Rational Krylov interpolation at adaptive shifts. It can go on after returning a fit."""

    def __init__(
        self,
        remainder: Remainder,
        samples: list[Sample],
        slowest: float,
        limit: float,
    ) -> None:
        self._remainder, self._system = remainder, remainder.system
        self._samples, self._slowest, self._limit = samples, slowest, limit
        self.krylov, self._shifts = RationalKrylov(remainder), list[complex]()
        self._ports = remainder.B.shape[1], len(remainder.C)
        self._earlier = 0.0  # the estimate before the latest shift
        self._matched: list[_Pair] = []  # at each shift, inputs and their outputs
        self._search = _Search("")
        if (saved := kept(_ENTRY)) is not None:
            self.krylov.restore(saved["krylov"])
            self._shifts, self._matched = saved["rates"], saved["matched"]
            self._earlier, self._search = saved["error"], _Search.load(saved["search"])

    def run(self, target: Target, most: float, monitor: Monitor) -> Fit:
        """Add shifts until the target is met, or there are `most` states."""
        system = self._system
        bytes_each = 3 * system.n * system.dtype.itemsize
        largest = min(MAX_ORDER + _FOR_A_PORT * max(min(self._ports) - MANY_PORTS, 0), MAX_STATES)
        most = min(most, largest, self.krylov.size + system.layout.memory() / 2 / bytes_each)
        if self._search.target != str(target):
            first = None if self._shifts else self._first_shift(target.band)
            self._search = _Search(str(target), shift=first)
        search = self._search
        while True:
            if search.shift is not None:
                self._add(search, self._allowed(target, search.best), monitor)
                search.shift = search.model = search.estimate = None
                self._keep()
            fit, shift, estimate = self._examine(target.band)
            if (result := self._verdict(fit, shift, target, most)) is not None:
                self._search = _Search("")
                return result
            search.shift, search.model, search.size = shift, fit.interpolant, self.krylov.size
            search.estimate = estimate if min(self._ports) > MANY_PORTS else None
            self._keep()
            _log.info("order %d: error %.1e of gain", search.size, fit.error / (fit.gain or 1))
            monitor.report(min(1.0, fit.error / (fit.gain or 1.0)), 0)

    def _verdict(self, fit: Fit, shift: complex, target: Target, most: float) -> Fit | None:
        """The fit to return, or None if the shift is to be added."""
        search, earlier, self._earlier = self._search, self._earlier, fit.error
        fit, best = fit._replace(error=max(fit.error, earlier / _LEAP)), search.best
        search.stalled = 0 if best is None or fit.error < best.error / 2 else search.stalled + 1
        best = search.best = fit if best is None or fit.error <= best.error else best
        # The first dropped singular value is known to within the error that the fit then had.
        least, greatest = search.dropped
        if target.order is not None and least < fit.error / _SHARE <= min(fit.gain, greatest):
            values = fit.interpolant.singular_values(self._system.domain, target.band)
            dropped = values[target.order :].max(initial=0)
            search.dropped = dropped - fit.error, dropped + fit.error
        if fit.error <= self._allowed(target, fit):
            return fit
        stalled = search.stalled >= _STALLED
        if stalled and best.error <= _NOISE_FACTOR * self._noise(fit.interpolant):
            return best
        exhausted = self.krylov.size == search.size  # so the fit is exact at the latest shift
        if exhausted and best.error <= _PORTS * best.gain:
            return best
        stuck = exhausted and shift in self._shifts
        if self.krylov.size >= most or stuck or len(self._shifts) >= _MAX_SHIFTS:
            return best._replace(limit=self._how_far(best, shift))
        return None

    def _allowed(self, target: Target, fit: Fit | None) -> float:
        """The error that will do, as far as this fit shows it."""
        return max(_SHARE * self._search.dropped[0], target.accuracy * (fit.gain if fit else 0))

    def _keep(self) -> None:
        state = {
            "krylov": self.krylov.state(),
            "rates": list(self._shifts),
            "matched": list(self._matched),
            "error": self._earlier,
            "search": self._search.dump(),
        }
        keep(_ENTRY, lambda: state)

    def _first_shift(self, band: tuple[float, float] | None) -> complex:
        """Below the slowest pole, which pins the steady state, or in the middle of a band."""
        if band is None:
            return self._slowest / 3
        low, high = band
        return (high - low) / 4 + 1j * (low + high) / 2 if low > high / 10 else high / 10

    def _noise(self, model: Interpolant) -> float:
        values = model.at(np.array([self._system.point(rate) for rate in self._shifts], complex))
        pairs = zip(values, self._matched, strict=True)
        return max(float(gains(value @ inputs - outputs)) for value, (inputs, outputs) in pairs)

    def _add(self, search: _Search, allowed: float, monitor: Monitor) -> None:
        system = self._system
        assert search.shift is not None
        shift, factors = system.hold_near(search.shift)
        starts, matched = self._starts(factors, search, allowed)
        ports = starts[0].shape[1]
        width = ports * (2 if system.real and np.iscomplexobj(starts[0]) else 1)
        columns = max(_COLUMNS, _GROWTH * self.krylov.size)
        fewest, most = _BLOCK_MOMENTS if min(self._ports) > MANY_PORTS else _MOMENTS
        count = int(np.clip(round(columns / width), fewest, most))
        _log.info("interpolating %d moments of %d ports at %s", 2 * count, ports, factors.sigma)
        monitor.spend(len(starts) * count * ports)
        self.krylov.extend(factors, starts, count)
        self._shifts.append(shift)
        self._matched.append(matched)

    def _starts(
        self, factors: Factors, search: _Search, allowed: float
    ) -> tuple[list[Array], _Pair]:
        """The solutions in the present model's worst directions, and those inputs and outputs.

        Of many ports, it takes all directions in which the estimate is too large.
        """
        B, C, layout = self._remainder.B, self._remainder.C, self._system.layout
        dtype = np.result_type(B, self._system.dtype, factors.sigma)

        def solved(loads: Array) -> tuple[Array, Array]:
            states = self._remainder.deflated(factors.solve(loads.astype(dtype, copy=False)), False)
            return states, layout.inner(C.conj().T, states)

        if search.estimate is not None:
            outputs, inputs = _directions(search.estimate, dtype.kind != "c", _MINOR * allowed)
            states, response = solved(combine(B, inputs))
        else:
            states, response = solved(B)
            known = search.model.at(np.array([factors.sigma]))[0] if search.model else 0
            outputs, inputs = _directions(response - known, dtype.kind != "c", 0.0)
            states, response = combine(states, inputs), response @ inputs
        starts = [states]
        if not self._system.is_self_dual:
            starts.append(factors.solve(combine(C.conj().T, outputs), True))
        return starts, (inputs, response)

    def _examine(self, band: tuple[float, float] | None) -> tuple[Fit, complex, Array]:
        """The present fit, the shift that would do most for it, and the error that is to go."""
        domain = self._system.domain
        moduli = np.abs(self._shifts)
        centre = domain.points(centre_for(domain, moduli.min(), 1.7 * moduli.max()))
        fine, coarse = self.krylov.interpolants(float(centre), self._limit)
        rates = domain.rates(fine.poles[fine.finite])
        heights = self._heights(rates, band)
        points = domain.points(1j * heights)
        values = fine.at(points)
        gaps = values - coarse.at(points)
        errors, gain = gains(gaps), gains(values).max()
        if band is None:  # what is unstable here is an artefact, and will be dropped
            stable = fine.stable(domain)
            if not stable.all():
                dropped = fine.part(~stable).at(points) - fine.feedthrough
                errors, gain = errors + gains(dropped), gains(values - dropped).max()
                gaps += dropped
        error, gap = errors.max(), gaps[errors.argmax()].copy()
        known = rates, domain.rates(coarse.poles), self._shifts, domain.nyquist
        shift = shift_for(heights[errors.argmax()], *known)
        if self._samples and band is None:
            places = np.array([sample.rate for sample in self._samples])
            gaps = fine.at(domain.points(places)) - [each.value for each in self._samples]
            sharpness = np.array([sample.steps / _STEPS_FOR_A_WIDTH for sample in self._samples])
            misses = np.maximum(gains(gaps) - 1e-9 * gain, 0) * np.maximum(sharpness, 1)
            if misses.max() > error:
                error, shift, gap = misses.max(), places[misses.argmax()], gaps[misses.argmax()]
        return Fit(fine, float(error), float(gain), None), complex(shift), gap

    def _heights(self, rates: Array, band: tuple[float, float] | None) -> Array:
        """Where to compare, in rates: a logarithmic grid, and each resonance."""
        system, moduli = self._system, np.r_[abs(rates), np.abs(self._shifts)]
        low, high = band or (0.0, min(system.domain.nyquist, self._limit, OVERHANG * moduli.max()))
        lowest = max(low, min(self._slowest, high) / OVERHANG)
        density = thinning_for(*self._ports) ** -0.5
        count = 2 + int(density * _FOR_A_DECADE * math.log10(high / lowest))
        evenly = np.linspace(max(low, lowest), high, round(density**2 * _EVENLY))
        grid = np.r_[np.geomspace(lowest, high, count), evenly]
        sharp = rates[abs(rates.real) < SHARP * abs(rates.imag)]
        heights = sharp.imag + 1e-9 * abs(sharp)  # a pole may lie on the axis itself
        heights = np.r_[grid, heights[heights > 0]] if system.real else np.r_[grid, -grid, heights]
        return np.unique(heights[(lowest <= abs(heights)) & (abs(heights) <= high)])

    def _how_far(self, fit: Fit, shift: complex) -> str:
        frequency = (abs(shift.imag) or abs(shift)) / self._system.domain.step
        return (
            f"{len(self._shifts)} interpolation points and {self.krylov.size} states have resolved "
            f"the full model only to {fit.error / (fit.gain or 1):.1e} of its peak gain, and worst "
            f"near omega = {frequency:.3g}; pass a narrow band=(low, high) to fit the frequencies "
            "that matter"
        )


def _directions(error: Array, real: bool, least: float) -> _Pair:
    """Combinations of the outputs and of the inputs: the leading ones, and all above `least`."""
    parts = [error.real, error.imag] if real else [error]
    outputs = np.linalg.svd(np.hstack(parts), False)[0]
    _, sizes, inputs = np.linalg.svd(np.vstack(parts), False)
    width = min(max(int(np.sum(sizes > least)), MANY_PORTS), *error.shape)
    return outputs[:, :width], inputs[:width].conj().T


def shift_for(
    height: float, rates: Array, coarser: Array, earlier: list[complex], nyquist: float
) -> complex:
    """The shift for an error at this height: real where the poles keep away from the axis.

    `rates` and `coarser` are the poles of two projections. A real shift that is among the
    `earlier` ones is not tried again.
    """
    distances = np.r_[abs(rates - 1j * height), np.inf, np.inf]
    nearest, distance = distances.argmin(), np.partition(distances, 1)[1]
    # The nearest pole may be an artefact, unless both projections have it.
    if len(rates) and (abs(coarser - rates[nearest]) < abs(rates[nearest].real)).any():
        distance = distances[nearest]
    tried = (abs(np.array(earlier) - abs(height)) < _SAME_SHIFT * abs(height)).any()
    if distance > _WELL_DAMPED * abs(height) and not tried and nyquist > 2 * abs(height):
        return abs(height)
    return min(distance, _MAX_OFF_AXIS * abs(height)) + 1j * height
