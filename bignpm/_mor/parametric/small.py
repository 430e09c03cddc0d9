"""A family projected on a basis, and its response at one value of the parameters."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from bignpm._lti.dense import DenseModel, gains, thinning_for
from bignpm._lti.time import TimeDomain, time_domain
from bignpm._model.polynomial import Term
from bignpm._mor.rational.adaptive import OVERHANG, SHARP
from bignpm._mor.rational.interpolant import Interpolant
from bignpm._mor.rational.shifted import INTEGRATOR
from bignpm._util.record import Record
from bignpm._util.types import Array

_UNDAMPED = 1e-9  # the damping ratio within which a pole may lie on the boundary
_UNREACHED = 1e-8  # of ‖C‖ ‖x‖: a smaller gain has too few digits for a relative error
# Multiples of the typical rate: the frequency that stands for infinity, and the modulus from which
# a pole is blurred by rounding, and counts as infinite.
HIGHEST, FARTHEST = 1e9, 1e11
_FOR_A_DECADE = 10  # samples, which find a smooth peak to about 1%


@dataclass(frozen=True, eq=False, kw_only=True)
class SmallFamily(Record):
    """``(Σ sᵏ Cₖ) (Σ terms)⁻¹ B + D``, with dense terms. See `Model`."""

    terms: tuple[Term, ...]
    B: Array
    outputs: tuple[Array, ...]
    D: Array
    start: Array | None  # the coordinates of an initial state, which the basis holds
    dt: float
    is_dissipative: bool  # whether the energy cannot grow, for any parameters
    is_definite: bool  # whether the terms are Hermitian, and the poles real
    typical_rate: float
    centre: float  # a real point among the rates of the poles, and clear of them

    @property
    def size(self) -> int:
        return len(self.B)

    @property
    def degree(self) -> int:
        return len(self.outputs)

    def coefficients(self, p: Array) -> list[Array]:
        """The matrix that each power of s multiplies."""
        sums = [np.zeros((self.size, self.size)) for _ in range(self.degree + 1)]
        for matrix, power, weight, k in self.terms:
            sums[power] = sums[power] + (weight if k is None else weight * p[k]) * matrix
        return sums

    def matrix(self, p: Array, s: complex) -> Array:
        """The sum of the terms at one point."""
        weights = [w * s**power * (1 if k is None else p[k]) for _, power, w, k in self.terms]
        return np.tensordot(weights, self._stacked, 1)

    def at_rest(self, p: Array) -> Array:
        """The response just beside the frequency zero, where an integrator may be."""
        s = time_domain(self.dt).points(INTEGRATOR * self.typical_rate)
        C = sum(s**power * X for power, X in enumerate(self.outputs))
        return C @ np.linalg.solve(self.matrix(p, s), self.B) + self.D

    @functools.cached_property
    def _stacked(self) -> Array:
        return np.array([term.matrix for term in self.terms])

    def projected(self, basis: Array) -> Self:
        """The Galerkin projection. Its `start` holds only for an orthonormal basis."""
        rows = basis.conj().T
        return replace(
            self,
            terms=tuple(term._replace(matrix=rows @ term.matrix @ basis) for term in self.terms),
            B=rows @ self.B,
            outputs=tuple(C @ basis for C in self.outputs),
            start=None if self.start is None else rows @ self.start,
        )

    def leading(self, size: int) -> Self:
        """The projection on so many first vectors."""
        return replace(
            self,
            terms=tuple(term._replace(matrix=term.matrix[:size, :size]) for term in self.terms),
            B=self.B[:size],
            outputs=tuple(C[:, :size] for C in self.outputs),
            start=None if self.start is None else self.start[:size],
        )

    @property
    def read(self) -> Array:
        """The inputs of the adjoint family: all that the outputs read."""
        return np.hstack([C.conj().T for C in self.outputs if C.any()] or [self.B])

    def first_order(self, coefficients: list[Array], rate: float, ones: bool = True) -> list[Array]:
        """A and E. The state of a structure is ``[x; x' / rate]``, which takes some `ones`."""
        if self.degree == 1:
            return [-coefficients[0], coefficients[1]]
        (K, D, M), unit = coefficients, ones * np.eye(self.size)
        A = np.block([[0 * unit, rate * unit], [-K, -rate * D]])
        return [A, scipy.linalg.block_diag(unit, rate * M)]

    def ports(self, rate: float) -> tuple[Array, Array]:
        """B and C, for the states of `first_order`."""
        C = np.hstack([rate**power * X for power, X in enumerate(self.outputs)])
        return np.pad(self.B, [((self.degree - 1) * self.size, 0), (0, 0)]), C


class Response:
    """The transfer function of a small family at one p, less its D.

    An initial state x₀ adds a last input, with the column ``A x₀``. The free response is the step
    response of that input plus ``C x₀``.
    """

    def __init__(self, family: SmallFamily, p: Array) -> None:
        self._family, self.p, centre = family, p, family.centre
        self.domain: TimeDomain = time_domain(family.dt)
        A, E, B, C = self._matrices()
        pencil = DenseModel(centre * E - A, B, C)
        limit = FARTHEST * family.typical_rate
        form = Interpolant.of_pencil(pencil, E, centre, limit, family.is_definite)
        none = form.right[:0].copy()  # no bases, as many responses are held at once
        self.form = replace(form, right=none, left=none)
        self.is_real = not any(map(np.iscomplexobj, pencil))

    def _matrices(self) -> list[Array]:
        family = self._family
        A, E = family.first_order(family.coefficients(self.p), family.centre)
        B, C = family.ports(family.centre)
        if family.start is not None:
            B = np.hstack([B, (A - E if family.dt else A) @ family.start])
        return [A, E, B, C]

    @functools.cached_property
    def rates(self) -> Array:
        """Those of the finite poles, but for integrators."""
        rates = self.domain.rates(self.form.poles[self.form.finite])
        return rates[abs(rates) > INTEGRATOR * self._family.typical_rate]

    @property
    def slowest(self) -> float:
        return float(abs(self.rates).min(initial=self._family.typical_rate))

    @property
    def growing(self) -> Array:
        """The rates of the unstable poles. Where the energy rules those out, all are rounding."""
        unstable = self.rates.real > _UNDAMPED * abs(self.rates)
        return self.rates[unstable & (not self._family.is_dissipative)]

    @functools.cached_property
    def heights(self) -> Array:
        """Frequencies, as rates, that resolve the response."""
        low = self.slowest / OVERHANG
        top = min(HIGHEST * self._family.typical_rate, self.domain.nyquist)
        high = min(OVERHANG * abs(self.rates).max(initial=low), top)
        density = _FOR_A_DECADE / math.sqrt(thinning_for(*self._family.D.shape))
        grid = np.geomspace(low, high, 2 + int(density * abs(math.log10(high / low))))
        grid = np.r_[grid, top]
        return np.union1d(grid if self.is_real else np.r_[grid, -grid], self.resonances)

    @property
    def resonances(self) -> Array:
        """Heights on and beside each sharp one."""
        sharp = self.rates[abs(self.rates.real) < SHARP * abs(self.rates.imag)]
        widths = np.maximum(abs(sharp.real), _UNDAMPED * abs(sharp))
        heights = np.r_[sharp.imag, sharp.imag - widths, sharp.imag + widths]
        return heights[heights > 0] if self.is_real else heights

    def at(self, heights: Array) -> Array:
        return self.form.at(self.domain.points(1j * heights))

    @functools.cached_property
    def values(self) -> Array:
        """The response at the `heights`."""
        return self.at(self.heights)

    @functools.cached_property
    def peaks(self) -> list[float]:
        """The peak gain of the ports, and of any initial state: the scales of their errors.

        Outputs that the states hardly reach are judged by what rounding leaves of those.
        """
        (A, E, B, C), D = self._matrices(), self._family.D
        near_rest = self.domain.points(min(self.slowest, self.domain.nyquist) / OVERHANG)
        states = np.linalg.solve(near_rest * E - A, B)
        peaks = []
        for values, X, direct in zip(
            self.parts(self.values), self.parts(states), (D, 0), strict=False
        ):
            floor = _UNREACHED * np.linalg.norm(C) * np.linalg.norm(X)
            peaks.append(float(max(gains(values + direct).max(), floor)) or 1.0)
        return peaks

    def parts(self, columns: Array) -> list[Array]:
        """Those of the ports, and that of any initial state."""
        return [X for X in np.split(columns, [self._family.D.shape[1]], axis=-1) if X.shape[-1]]

    def shares(self, differences: Array) -> Array:
        """The gains of some errors as shares of the `peaks`, with a row for each of those."""
        pairs = zip(self.parts(differences), self.peaks, strict=True)
        return np.array([gains(part) / peak for part, peak in pairs])

    def start_on_circle(self) -> tuple[TimeDomain, DenseModel]:
        """The decaying part of the response to the input of the initial state."""
        slow = abs(self.domain.rates(self.form.poles)) <= INTEGRATOR * self._family.typical_rate
        domain, model, _ = self.form.part(self.form.stable(self.domain) & ~slow).on_circle(
            self.domain
        )
        return domain, model._replace(B=model.B[:, -1:])
