"""Spectral transformations ``θ = f(λ)``, which make the wanted eigenvalues the largest in modulus.

The iteration sorts by ``|θ|``. It must converge all that lies above the least ``|θ|`` on the
wanted region, and the criterion then ranks those.

See Nour-Omid, Parlett, Ericsson and Jensen, "How to Implement the Spectral Transformation".
"""

from abc import ABC, abstractmethod

import numpy as np

from bignpm._eigen.problem.criterion import HalfPlane, Region
from bignpm._linalg.floating import TINY, ratio
from bignpm._linalg.schur import inverse_or_pseudoinverse
from bignpm._util.types import Array


class Transform(ABC):
    """A Möbius map, which takes circles to circles. Regions are relative to `sigma`."""

    def __init__(self, sigma: complex) -> None:
        self.sigma = sigma

    @abstractmethod
    def __call__(self, eigenvalues: Array) -> Array:
        """θ for each λ."""

    @abstractmethod
    def offsets(self, values: Array) -> Array:
        """``λ − σ`` for each θ."""

    @abstractmethod
    def inverse_of_matrix(self, T: Array) -> Array:
        """``f⁻¹(T)``: the Schur form of the caller's matrices, from that of the operator."""

    @abstractmethod
    def inverse_errors(self, errors: Array, moduli: Array) -> Array:
        """How far these errors in θ, at these moduli, move λ."""

    @abstractmethod
    def min_modulus_on(self, region: Region | HalfPlane) -> float:
        """The least ``|θ|`` in a region."""

    @abstractmethod
    def image(self, region: Region) -> Region:
        """The θ of a region whose boundary does not pass through σ."""

    def adjoint(self) -> "Transform":
        """The transformation that gives the adjoint operator."""
        return type(self)(self.sigma.conjugate()) if self.sigma.imag else self

    def inverse(self, values: Array) -> Array:
        """λ for each θ."""
        return self.sigma + self.offsets(values)


class Translation(Transform):
    """``θ = λ − σ``, which makes the end of the spectrum that is furthest from σ dominant."""

    def __call__(self, eigenvalues: Array) -> Array:
        return eigenvalues - self.sigma

    def offsets(self, values: Array) -> Array:
        return values

    def inverse_of_matrix(self, T: Array) -> Array:
        return T + self.sigma * np.eye(len(T))

    def inverse_errors(self, errors: Array, moduli: Array) -> Array:
        return errors

    def min_modulus_on(self, region: Region | HalfPlane) -> float:
        return region.moduli[0]

    def image(self, region: Region) -> Region:
        return region


class ShiftInvert(Transform):
    """``θ = 1 / (λ − σ)``, the eigenvalues of ``(A − σE)⁻¹E``."""

    def __call__(self, eigenvalues: Array) -> Array:
        return 1 / (eigenvalues - self.sigma)

    def offsets(self, values: Array) -> Array:
        return 1 / np.where(abs(values) > TINY, values, TINY)

    def inverse_of_matrix(self, T: Array) -> Array:
        return self.sigma * np.eye(len(T)) + inverse_or_pseudoinverse(T)

    def inverse_errors(self, errors: Array, moduli: Array) -> Array:
        return errors / moduli / moduli

    def min_modulus_on(self, region: Region | HalfPlane) -> float:
        return ratio(1, region.moduli[1])

    def image(self, region: Region) -> Region:
        power = abs(region.centre) ** 2 - region.radius**2  # of σ with respect to the circle
        centre, radius = region.centre.conjugate() / power, region.radius / abs(power)
        return Region(centre, radius, inside=not region.contains(0))


IDENTITY = Translation(0.0)
