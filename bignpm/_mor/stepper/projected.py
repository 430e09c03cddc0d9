"""What a projection on a Krylov space shows of the full model, and how far it may be off.

With ``A V = V H + W R``, the projected model is exact but for a forcing of the states:

    G(z) − Ĝ(z) = C (zI − A)⁻¹ W ρ(z),    where ρ(z) = R (zI − H)⁻¹ Vᴴ B.

The residual ρ is known without any further step. It does not fall while a pulse is still on its way
to a sensor, however quiet the outputs are.
"""

import functools
import math

import numpy as np
import scipy.linalg

from bignpm._linalg.schur import decouple, schur_eigenvalues, sorted_schur
from bignpm._lti.dense import (
    DenseModel,
    FrequencyResponse,
    balancing_bases,
    dense_step,
    gains,
    sample_angles,
)
from bignpm._lti.time import time_domain
from bignpm._mor.parts.unstable import JORDAN_SCATTER, UnstablePoles, unstable_poles
from bignpm._util.types import Array

_THINNING = 2.0  # three samples for each resonance will do for an estimate
_CONVINCING = 0.03  # the residual of a Ritz value, over its distance from the circle
_JORDAN = 10  # the residual of a subspace may be so many times that of its eigenvectors

_SCATTER = 3  # a relative error δ moves a double pole by up to so many times √δ


def parted(model: DenseModel, R: Array, precision: float) -> "Projected | None":
    """None while Ritz values on both sides of the circle are too close to be parted."""
    try:
        return Projected(model, R, precision)
    except ValueError:
        return None


def _part_of(T: Array, right: Array, poles: Array) -> Array:
    """The Schur form on an invariant subspace. Rounding below its blocks would cost another."""
    part = right.conj().T @ T @ right
    pairs = np.flatnonzero(poles.imag > 0) if np.isrealobj(T) else np.zeros(0, int)
    form = np.triu(part)
    form[pairs + 1, pairs] = part[pairs + 1, pairs]
    return form


class Projected:
    """A projected model, parted by the unit circle.

    Ritz values on or beyond it are `unstable` poles once their residual is below `precision`. The
    others there are `stray`: they have yet to converge, or only show that A is not normal. No
    model keeps those, so all that they add to the response counts as an error.

    Attributes
    ----------
    stable, unstable, stray : (array, array)
        The right and the left basis of each part, in the coordinates of the space.
    T : array
        The unstable part's A, as an ordered Schur form.
    discs : UnstablePoles
        Where the unstable poles lie.
    error : float
        The relative residual of the unstable part.
    suspect : bool
        Whether a stray value looks like a pole, or the unstable part has yet to converge.
    """

    def __init__(self, model: DenseModel, R: Array, precision: float) -> None:
        self.model, self._R = model, R
        T, Z = sorted_schur(model.A, 0)
        poles = schur_eigenvalues(T)
        outside, converged = np.zeros((2, len(T)), bool)
        self.suspect, self.discs = False, UnstablePoles(np.zeros(0), np.zeros(0))
        scatter = max(JORDAN_SCATTER, _SCATTER * math.sqrt(precision))
        if (near := abs(poles) > 1 - scatter).any():
            right = decouple(T, near)[0]
            block = right.conj().T @ T @ right
            discs = unstable_poles(block, time_domain(1.0), precision, None, scatter)
            outside[np.argsort(-abs(poles))[: len(discs)]] = True
            values, vectors = scipy.linalg.eig(block)
            residuals = np.linalg.norm(R @ Z @ right @ vectors, axis=0)
            residuals = residuals[abs(poles[:, None] - values).argmin(axis=1)]
            converged = outside & (residuals <= precision * abs(poles))
            if converged.any():
                own = abs(poles[converged, None] - discs.values).argmin(axis=1)
                self.discs = UnstablePoles(poles[converged], discs.radii[own])
            clear = residuals < _CONVINCING * (abs(poles) - 1)
            self.suspect = bool((clear & ~converged).any())
        self.stable, self.unstable, self.stray = (
            tuple(Z @ basis for basis in decouple(T, part))
            for part in (~outside, converged, outside & ~converged)
        )
        right, left = self.stable
        self.stable_model = DenseModel(
            _part_of(T, Z.conj().T @ right, poles[~outside]),
            left.conj().T @ model.B,
            model.C @ right,
        )
        self.T, turn = sorted_schur(model.project(*self.unstable).A)
        self.unstable = self.unstable[0] @ turn, self.unstable[1] @ turn
        self._poles, self._unstable_poles = poles[~outside], poles[converged]
        self.error = float(np.linalg.norm(R @ self.unstable[0]) / abs(poles).max(initial=1))
        self.suspect |= self.error > _JORDAN * precision

    @functools.cached_property
    def response(self) -> FrequencyResponse:
        """That of the stable part."""
        return FrequencyResponse(self.stable_model)

    @functools.cached_property
    def balancing(self) -> tuple[Array, Array, Array]:
        """The Hankel singular values of the stable part, and the bases that balance it."""
        balance = functools.partial(balancing_bases, self.stable_model, self.response)
        return tuple(dense_step("balancing the projection", balance, self.stable_model))

    @functools.cached_property
    def angles(self) -> Array:
        real = not any(map(np.iscomplexobj, self.model))
        poles = np.r_[self._poles, self._stray_response.poles]
        return sample_angles(poles, real, thinning=_THINNING)

    @property
    def lifetime(self) -> float:
        """The steps in which the slowest stable pole decays by e."""
        return 1 / (1 - abs(self._poles).max(initial=0))

    def residuals(self, points: Array) -> Array:
        """The size of ρ at these points, for the stable part."""
        return gains(self._residual(points))

    def residual_on_circle(self, radius: float) -> float:
        """The peak of ρ on a circle, with what the start has along stray values beyond it."""
        points, stray = radius * np.exp(1j * self.angles), self._stray_response
        with np.errstate(all="ignore"):  # a stray value may lie on the circle
            values = self._residual(points) + stray.at(points)[:, len(self.model.C) :]
        if not np.isfinite(values).all():
            return math.inf
        beyond = (abs(stray.poles) >= radius).any()
        excited = beyond * np.linalg.norm(self.stray[1].conj().T @ self.model.B)
        return float(gains(values).max() + excited)

    def residue_error(self) -> float:
        """The error in the inputs of the unstable poles, as a share of the start block."""
        if not (self._unstable_poles.size and self._poles.size and self.model.B.any()):
            return 0.0
        return float(self.residuals(self._unstable_poles).max() / np.linalg.norm(self.model.B))

    def output_error(self, output_norm: float) -> float:
        """An estimate of the H∞ error of the stable part, for a C of this norm.

        The forcing ρ is taken to act as strongly as any forcing within the space does, and at least
        as one that meets the sensors head on.
        """
        points, error = np.exp(1j * self.angles), np.zeros(len(self.angles))
        if self._poles.size:
            reach = np.maximum(self.response.output_reach(points), output_norm)
            if self._unstable_poles.size:
                distance = abs(points[:, None] - self._unstable_poles).min(axis=1)
                seen = np.linalg.norm(self.model.C @ self.unstable[0], 2)
                reach += seen / np.maximum(distance, 1 / self.lifetime)
            error = reach * self.residuals(points)
        if self.stray[0].size:
            with np.errstate(all="ignore"):  # a stray value may lie on the circle
                both = self._stray_response.at(points)
            if not np.isfinite(both).all():
                return math.inf
            outputs = len(self.model.C)
            error += gains(both[:, :outputs]) + output_norm * gains(both[:, outputs:])
        return float(error.max())

    def _residual(self, points: Array) -> Array:
        return self.response.through(self._R @ self.stable[0], points)

    @functools.cached_property
    def _stray_response(self) -> FrequencyResponse:
        """The outputs of the stray part, and then its ρ."""
        both = self.model._replace(C=np.vstack([self.model.C, self._R]))
        return FrequencyResponse(both.project(*self.stray))
