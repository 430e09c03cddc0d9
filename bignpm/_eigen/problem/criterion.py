"""Which eigenvalues are wanted.

A criterion ranks the eigenvalues λ of the caller's matrices, and knows nothing of the iteration.
Its methods take them as ``origin + values``, so that those next to a shift keep their digits.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from bignpm._linalg.floating import ratio
from bignpm._util.types import Array


class Region(NamedTuple):
    """One side of a circle in the complex plane."""

    centre: complex
    radius: float
    inside: bool

    def contains(self, points: Any) -> Any:
        """Whether a point, or each in an array, lies strictly within the region."""
        distance = abs(points - self.centre)
        return distance < self.radius if self.inside else distance > self.radius

    @property
    def moduli(self) -> tuple[float, float]:
        """The least and the greatest modulus of its points."""
        least = 0.0 if self.contains(0) else abs(self.radius - abs(self.centre))
        return least, self.radius + abs(self.centre) if self.inside else float("inf")


class HalfPlane(NamedTuple):
    """The points whose real part, times a sign, is above a bound."""

    sign: float
    bound: float

    @property
    def moduli(self) -> tuple[float, float]:
        """As for a `Region`."""
        return max(self.bound, 0.0), float("inf")


class Criterion(ABC):
    """A ranking of the complex plane."""

    measure: str  # what messages call the quantity that is ranked
    centre: complex = 0.0  # from which the size of an eigenvalue is measured
    sign: float = 1.0  # the key, over that quantity

    @abstractmethod
    def key(self, values: Array, origin: complex = 0.0) -> Array:
        """The sort key, in the units of λ: the larger, the more wanted."""

    @abstractmethod
    def region_above(self, value: complex, origin: complex = 0.0) -> Region | HalfPlane:
        """Where an eigenvalue would rank above this one, relative to `origin`."""

    def adjoint(self) -> "Criterion":
        """The criterion that picks the conjugates of the same eigenvalues."""
        return self

    def between(self, first: complex, second: complex) -> complex:
        """A point next to two eigenvalues of different rank, and midway between them in rank."""
        first, second = first - self.centre, second - self.centre
        outer = max(first, second, key=abs)
        return self.centre + outer / abs(outer) * (abs(first) + abs(second)) / 2

    def gap(self, last: Any, following: Any) -> float:
        """One less the relative difference in rank. For two distances, that is their ratio."""
        size = max(abs(last - self.centre), abs(following - self.centre))
        lead = float(self.key(last) - self.key(following))
        return min(1.0, max(0.0, 1 - ratio(lead, size))) if size else 1.0


class LargestModulus(Criterion):
    """The dominant eigenvalues."""

    measure = "modulus"

    def key(self, values: Array, origin: complex = 0.0) -> Array:
        return abs(values + origin)

    def region_above(self, value: complex, origin: complex = 0.0) -> Region:
        return Region(-origin, abs(value + origin), inside=False)

    def gap(self, last: Any, following: Any) -> float:
        return min(1.0, ratio(abs(following), abs(last)))  # which keeps the digits of a tiny one


class NearestTo(Criterion):
    """The eigenvalues nearest a shift."""

    sign = -1.0

    def __init__(self, shift: complex, measure: str = "distance from the shift") -> None:
        self.centre, self.measure = shift, measure

    def key(self, values: Array, origin: complex = 0.0) -> Array:
        return -abs(values - (self.centre - origin))

    def region_above(self, value: complex, origin: complex = 0.0) -> Region:
        centre = self.centre - origin
        return Region(centre, abs(value - centre), inside=True)

    def adjoint(self) -> Criterion:
        return NearestTo(self.centre.conjugate(), self.measure)


class RealPart(Criterion):
    """The rightmost eigenvalues, or with the sign −1 the leftmost."""

    measure = "real part"

    def __init__(self, sign: float) -> None:
        self.sign = sign

    def key(self, values: Array, origin: complex = 0.0) -> Array:
        return self.sign * (values + origin).real

    def region_above(self, value: complex, origin: complex = 0.0) -> HalfPlane:
        return HalfPlane(self.sign, self.sign * value.real)

    def between(self, first: complex, second: complex) -> complex:
        return complex((first.real + second.real) / 2, first.imag)


class DistanceFromAxis(Criterion):
    """The furthest from the real axis, or with the sign −1 the nearest. Only for a dense solve."""

    measure = "distance from the real axis"

    def __init__(self, sign: float) -> None:
        self.sign = sign

    def key(self, values: Array, origin: complex = 0.0) -> Array:
        return self.sign * abs((values + origin).imag)

    def region_above(self, value: complex, origin: complex = 0.0) -> Region:
        return Region(0.0, 0.0, inside=False)  # no smaller one holds a strip, or its two sides

    def between(self, first: complex, second: complex) -> complex:
        return complex(first.real, (abs(first.imag) + abs(second.imag)) / 2)


LARGEST_MODULUS = LargestModulus()
SMALLEST_MODULUS = NearestTo(0.0, "modulus")
CRITERIA: dict[str, Criterion] = {
    "LM": LARGEST_MODULUS,
    "LR": RealPart(1.0),
    "SR": RealPart(-1.0),
    "SM": SMALLEST_MODULUS,
    "LI": DistanceFromAxis(1.0),
    "SI": DistanceFromAxis(-1.0),
}
ENDS = "LM", "LR", "SR", "SM"  # those that an iteration can reach
