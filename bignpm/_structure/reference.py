"""The surrogate as the judge of smaller models, over one band."""

import functools
from typing import NamedTuple

import numpy as np

from bignpm._linalg.floating import TINY
from bignpm._lti.dense import gains
from bignpm._model.structure import Structure
from bignpm._structure.response import Response, times
from bignpm._structure.rigid import at_zero
from bignpm._structure.surrogate import (
    FIELD,
    LEAST_RATIO,
    Surrogate,
    modal_coordinates,
    with_modal_damping,
)
from bignpm._structure.sweep import SHARP, Sweep, resonances, zoomed
from bignpm._util.types import Array

_ZEROING = 0.3  # of the allowed error: what it may cost to put the rigid-body modes back at zero
_DWARFED = 1e4  # times the elastic peak gain: beyond it, errors are those of rounding


class Errors(NamedTuple):
    """Gains at each frequency `omega`, and the relative error of the displacements there."""

    omega: Array
    full: Array
    reduced: Array  # NaN unless the look was thorough
    error: Array
    uncertainty: Array
    elastic: Array  # the gain of the full model without its rigid-body modes
    field: Array

    @property
    def pointwise(self) -> Array:
        """The most that the error may be, as a share of the gain at each frequency."""
        most, least = SHARP * self.error + self.uncertainty, (self.full - self.uncertainty).clip(0)
        return np.divide(most, least, out=np.where(self.full > 0, np.inf, 0.0), where=least > 0)

    @property
    def peak(self) -> int:
        """The place of the largest error, but for frequencies at which a rigid body dwarfs all."""
        return int(np.argmax(self.error * ~self._dwarfed))

    def up_to(self, top: float) -> "Errors":
        return Errors(*(each[self.omega <= max(top, self.omega[0])] for each in self))

    def within(self, tolerance: float) -> Array:
        """Where the response is right to this share of its gain, and of the elastic peak gain.

        Where the gain itself is not known so well, an error within that uncertainty will do.
        """
        allowed = tolerance * (self.full - self.uncertainty) - self.uncertainty
        allowed = np.maximum(allowed / SHARP, self.uncertainty)
        peak = np.where(self._dwarfed, np.inf, tolerance * self.elastic.max() + self.uncertainty)
        return self.error <= np.minimum(allowed, peak)

    def meet(self, tolerance: float) -> bool:
        """Whether the response is `within` the tolerance, and the displacements are in step."""
        return bool(self.within(tolerance).all() and self.field.max() ** 2 <= FIELD * tolerance)

    @property
    def _dwarfed(self) -> Array:
        return self.full > _DWARFED * self.elastic.max()


class Reference:
    """The `structure` from which models are cut, and a `sweep` of it over the band.

    That is the surrogate with any modal damping. Its rigid-body modes are at zero, unless their
    scatter shows in the band: then the full model is followed as it is. A reference for some of the
    ports decides that `like` the one for all.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        band: tuple[float, float],
        tolerance: float,
        damping_ratio: tuple[float, ...] | None,
        like: "Reference | None" = None,
    ) -> None:
        self.surrogate, self.tolerance, rigid = surrogate, tolerance, surrogate.rigid
        given, self.ratio, (low, high) = surrogate.structure, surrogate.ratio, band
        if damping_ratio is not None:
            given, self.ratio = with_modal_damping(given, rigid, damping_ratio), LEAST_RATIO
        if rigid.any():
            low = (
                max(low, surrogate.omega[0]) if low else surrogate.lowest_from_rest(tolerance, high)
            )
        self.band = low, high
        self.sweep = sweep = self._swept(at_zero(given, rigid, surrogate.unstable is None))
        self._moved, self.is_at_zero = np.zeros(len(sweep.omega)), True
        if rigid.any():
            moved = gains(sweep.values - Response(given, surrogate.top).transfer(sweep.points))
            allowed = _ZEROING * tolerance * sweep.gain
            self.is_at_zero = like.is_at_zero if like else bool((moved <= allowed).all())
            if self.is_at_zero:
                self._moved = moved
            else:
                self.sweep = self._swept(given)
                self._moved = np.zeros(len(self.sweep.omega))
        self.structure = self.sweep.response.structure

    @functools.cached_property
    def weights(self) -> tuple[Array, Array]:
        """For each point and column, 1 over the error that a primal and a dual state may have."""
        sweep, (primal, dual) = self.sweep, (self.sweep.primal, self.sweep.dual)
        needed = sweep.ports.scale / (self.tolerance * sweep.gain + self._uncertainty(sweep.omega))
        for_field = 1 / (np.sqrt(FIELD * self.tolerance) * self._lengths)
        if sweep.ports.one_sided:
            return np.maximum(for_field, (needed * dual.norms)[:, None]), np.zeros((1, 1))
        balance = (dual.norms / primal.norms)[:, None]
        for_response = np.sqrt(needed[:, None] * balance)
        return np.maximum(for_field, for_response), for_response / balance

    def errors(self, basis: Array, thorough: bool = False) -> Errors:
        """Those of the projection on an orthonormal basis.

        A `thorough` look adds the resonances of that model, and resolves each peak of the error.
        """
        sweep, top = self.sweep, self.surrogate.top
        reduced, turn = modal_coordinates(self.structure.projected(basis), top)
        response = Response(reduced, top)
        states = response.states(sweep.points, sweep.loads(reduced.B, sweep.primal.mix))
        lost = (sweep.primal.states - times(basis @ turn, states))[~self.surrogate.rigid]
        field = (np.linalg.norm(lost, axis=0) / self._lengths).max(axis=1)

        def compared(omega: Array) -> Array:
            full, values = (each.transfer((1j + self.ratio) * omega) for each in responses)
            sizes = gains(full), gains(values), gains(full - values), self._uncertainty(omega)
            return np.column_stack(sizes)

        responses, omega = (sweep.response, response), sweep.omega
        if thorough:
            omega = resonances(response.poles, (omega[0], self.band[1]), self.ratio, omega)
            omega, sizes = zoomed(omega, compared, lambda x: (x[:, 2] + x[:, 3]) / (x[:, 0] + TINY))
        else:
            error = gains(sweep.values - response.transfer(sweep.points))
            sizes = np.column_stack([sweep.gain, np.nan * error, error, self._uncertainty(omega)])
        smooth = (np.interp(omega, sweep.omega, each) for each in (self._elastic, field))
        return Errors(omega, *sizes.T, *smooth)

    @property
    def doubt(self) -> tuple[float, float]:
        """The largest share of its gain by which the full model is unknown, and where."""
        omega, gain = self.sweep.omega, self.sweep.gain
        shares = self._uncertainty(omega) / np.where(gain > 0, gain, np.inf)
        return float(shares.max()), float(omega[shares.argmax()])

    @functools.cached_property
    def _lengths(self) -> Array:
        """Of the elastic part of each state, in the energy norm."""
        return self.sweep.primal.lengths(~self.surrogate.rigid)

    @functools.cached_property
    def _elastic(self) -> Array:
        sweep, rigid = self.sweep, self.surrogate.rigid
        return gains(sweep.response.transfer(sweep.points, ~rigid)) if rigid.any() else sweep.gain

    def _uncertainty(self, omega: Array) -> Array:
        moved = np.interp(omega, self.sweep.omega, self._moved)
        return self.surrogate.uncertainty_at(omega) + moved

    def _swept(self, structure: Structure) -> Sweep:
        surrogate = self.surrogate
        return Sweep(Response(structure, surrogate.top), surrogate.ports, self.band, self.ratio)
