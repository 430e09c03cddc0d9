"""Discrete and continuous time, as two views of one geometry.

The *rate* of a pole is its logarithm in discrete time, and the pole itself in continuous time. In
rates, both kinds are stable on the left of the imaginary axis.

Small models are balanced and sampled *on the circle*: as they are in discrete time, and otherwise
under the Cayley map ``z = (α + s) / (α − s)``. That keeps both Gramians and the peak gain.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from bignpm._linalg.floating import TINY
from bignpm._lti.dense import DenseModel
from bignpm._util.types import Array

_TIE = 1e-9  # a damping ratio that only breaks ties


class TimeDomain(ABC):
    """Frequencies are in radians per unit of time, and angles are their places on the circle."""

    step: float  # the time to which rates refer
    nyquist: float  # the highest imaginary part of a rate
    unstable_region: str  # as messages put it, after "poles lie"

    @abstractmethod
    def points(self, rates: Any) -> Any:
        """The z, or the s, for each rate."""

    @abstractmethod
    def rates(self, points: Any) -> Any:
        """The inverse of `points`."""

    @abstractmethod
    def growth(self, poles: Array) -> Array:
        """How far each pole lies beyond the stability boundary: negative for a stable one."""

    @abstractmethod
    def frequencies(self, angles: Array) -> Array:
        """The frequency of each angle."""

    @abstractmethod
    def angles(self, frequencies: Array) -> Array:
        """The inverse of `frequencies`."""

    @abstractmethod
    def to_circle(self, model: DenseModel, D: Array) -> tuple[DenseModel, Array]:
        """The model with the same response at each angle, in the same states."""

    @abstractmethod
    def from_circle(self, model: DenseModel, D: Array) -> tuple[DenseModel, Array]:
        """The inverse of `to_circle`."""

    def sort_key(self, poles: Array) -> Array:
        """The growth. Of poles that are damped alike in continuous time, the slowest leads."""
        return self.growth(poles)

    def boundary(self, angles: Array) -> Array:
        """The z, or the s, at which the transfer function gives the response at each angle."""
        return self.points(1j * self.step * self.frequencies(angles))


@dataclass(frozen=True)
class Discrete(TimeDomain):
    step: float
    nyquist = math.pi
    unstable_region = "on or outside the unit circle"

    def points(self, rates: Any) -> Any:
        return np.exp(rates)

    def rates(self, points: Any) -> Any:
        return np.log(np.where(points == 0, TINY, points) + 0j)

    def growth(self, poles: Array) -> Array:
        return abs(poles) - 1

    def frequencies(self, angles: Array) -> Array:
        return angles / self.step

    def angles(self, frequencies: Array) -> Array:
        return np.minimum(frequencies * self.step, math.pi)

    def to_circle(self, model: DenseModel, D: Array) -> tuple[DenseModel, Array]:
        return model, D

    from_circle = to_circle


@dataclass(frozen=True)
class Continuous(TimeDomain):
    """A pole k decades from `alpha` loses k digits on the circle, so α belongs in their middle."""

    alpha: float = 1.0
    step, nyquist = 1.0, math.inf
    unstable_region = "on or right of the imaginary axis"

    def points(self, rates: Any) -> Any:
        return rates

    def rates(self, points: Any) -> Any:
        return points + 0j

    def growth(self, poles: Array) -> Array:
        return poles.real

    def sort_key(self, poles: Array) -> Array:
        return poles.real - _TIE * abs(poles.imag)

    def frequencies(self, angles: Array) -> Array:
        return self.alpha * np.tan(angles / 2)

    def angles(self, frequencies: Array) -> Array:
        return 2 * np.arctan(frequencies / self.alpha)

    def to_circle(self, model: DenseModel, D: Array) -> tuple[DenseModel, Array]:
        (A, B, C), identity, root = model, np.eye(model.order), math.sqrt(2 * self.alpha)
        inverse = np.linalg.inv(self.alpha * identity - A)
        mapped = DenseModel(root**2 * inverse - identity, root * inverse @ B, root * C @ inverse)
        return mapped, D + C @ inverse @ B

    def from_circle(self, model: DenseModel, D: Array) -> tuple[DenseModel, Array]:
        (A, B, C), identity, root = model, np.eye(model.order), math.sqrt(2 * self.alpha)
        inverse = np.linalg.inv(identity + A)
        slow = self.alpha * inverse @ (A - identity)
        return DenseModel(slow, root * inverse @ B, root * C @ inverse), D - C @ inverse @ B


def time_domain(dt: float) -> TimeDomain:
    """For a sample time, or 0."""
    return Discrete(dt) if dt else Continuous()
