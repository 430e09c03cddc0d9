"""Functions p on which the iteration runs in place of A: polynomials, perhaps with a pole σ.

For Chebyshev filters see Ho, Chatelin and Bennani, "Arnoldi-Tchebychev procedure for large scale
nonsymmetric matrices"; for polynomials given by their roots, Henson and Morgan, "Polynomial
Preconditioning for Indefinite Matrices".
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from bignpm._linalg.floating import ENORMOUS, power_of_two
from bignpm._linalg.schur import inverse_or_pseudoinverse
from bignpm._util.types import Array

_DIFFERENCE = 1e-9  # the relative step of the difference quotient in `slope`
_OUTSIDE = 1.001  # times the radius of the roots: where the direction of least growth is sought
_RADII = 1 + np.geomspace(1e-8, 10, 300)  # the same: where `radius` tabulates |p|
_TOWARDS_SIGMA = np.geomspace(1e-15, 1, 1000)  # and the same for a pole: relative distances
_HALF_CIRCLE = 64  # intervals at whose ends |p| is sampled
_BESIDE_A_ROOT = np.linspace(-0.02, 0.02, 9)  # radians: between two roots, the least is off either


@dataclass(frozen=True, eq=False)
class Filter:
    """A polynomial in A times one in ``(A − σ)⁻¹``, which is mostly absent.

    Each is the recurrence ``X[j+1] = a (A X[j] + b X[j]) + c X[j-1]``, with a row (a, b, c) for
    each degree.
    """

    family: str
    steps: Array
    root_radius: float  # no root lies beyond it, or none where there may be eigenvalues
    directions: Array  # points of the unit circle that include those where |p| is least
    sigma: complex | None = None
    solves: Array = field(default_factory=lambda: np.zeros((0, 3)))

    @property
    def degree(self) -> int:
        """The products and the solves that it takes."""
        return len(self.steps) + len(self.solves)

    @functools.cached_property
    def is_identity(self) -> bool:
        """Whether ``p(A) = A / scale``."""
        return self.degree == 1 and self.sigma is None

    @property
    def is_blind(self) -> bool:
        """Whether eigenvalues of any modulus could hide from it."""
        return self.root_radius == math.inf

    @functools.cached_property
    def scale(self) -> float:
        """The number by which the first step divides."""
        return 1 / abs((self.steps if self.sigma is None else self.solves)[0, 0])

    def __call__(self, points: Array) -> Array:
        """The function's values."""
        with np.errstate(all="ignore"):
            values = _values(self.steps, points)
            if self.sigma is None:
                return values
            return values * _values(self.solves, 1 / (points - self.sigma))

    def of_matrix(self, matrix: Array) -> Array:
        """The function of a small matrix."""
        identity = np.eye(len(matrix), dtype=matrix.dtype)
        image = _recurrence(self.steps, matrix, identity)
        if self.sigma is None:
            return image
        resolvent = inverse_or_pseudoinverse(matrix - self.sigma * identity)
        return _recurrence(self.solves, resolvent, image)

    def min_modulus_beyond(self, radii: Array | float) -> Array:
        """The least ``|p(z)|`` for ``|z| ≥ radius``: no eigenvalue out there can hide below it.

        With no roots outside the circle, the least value lies on it.
        """
        radii = np.asarray(radii)
        if self.family == "shift-invert":  # unless it is blind, the spectrum ends before σ
            radii = np.minimum(radii, abs(self.sigma or 0) * (1 - _TOWARDS_SIGMA[0]))
        least = np.nan_to_num(abs(self(radii[..., None] * self.directions)), nan=np.inf).min(-1)
        return np.where(radii > self.root_radius, least, 0.0)

    def radius(self, level: float) -> float:
        """About the largest modulus at which ``|p| = level``."""
        scale = self.scale
        if self.family == "power":
            return scale * level ** (1 / self.degree)
        if self.sigma is not None:
            radii = abs(self.sigma) * (1 - _TOWARDS_SIGMA)
            moduli = np.nan_to_num(abs(self(radii * self.directions[0])), posinf=ENORMOUS)
            return float(np.interp(level, np.minimum.accumulate(moduli)[::-1], radii[::-1]))
        if self.family == "chebyshev":
            return scale * math.cosh(math.acosh(max(level, 1.0)) / self.degree)
        lowest = self.directions[abs(self(_OUTSIDE * scale * self.directions)).argmin()]
        radii = scale * _RADII
        return float(np.interp(level, np.minimum(abs(self(radii * lowest)), ENORMOUS), radii))

    def slope(self, radius: float) -> float:
        """How many times p widens a small relative gap at this modulus."""
        lower, upper = self.min_modulus_beyond(radius * np.array([1, 1 + _DIFFERENCE]))
        return float(upper / lower - 1) / _DIFFERENCE if 0 < lower <= upper < ENORMOUS else 0.0


def power(degree: int, scale: float) -> Filter:
    """``(z / scale)^degree``, which keeps the order by modulus whatever the spectrum."""
    return Filter("power", np.full((degree, 3), [1 / scale, 0.0, 0.0]), 0.0, np.ones(1))


def chebyshev(degree: int, bound: float) -> Filter:
    """The polynomial that grows fastest outside ``[-bound, bound]`` and stays within 1 on it."""
    steps = np.tile([2 / bound, 0.0, -1.0], (degree, 1))
    steps[0] = 1 / bound, 0.0, 0.0
    return Filter("chebyshev", steps, bound * math.cos(math.pi / (2 * degree)), np.ones(1))


def shift_invert(sigma: complex, far_end: float = math.inf) -> Filter:
    """``1 / (z − σ)``, for a spectrum that is real and lies between σ and ``−far_end σ / |σ|``.

    Without such an end, it is blind.
    """
    solves, direction = np.array([[power_of_two(abs(sigma)), 0.0, 0.0]]), sigma / abs(sigma)
    return Filter("shift-invert", solves[:0], far_end, np.array([direction]), sigma, solves)


def cayley(solves: int, products: int, sigma: complex, radius: float) -> Filter:
    """Powers of ``z / radius`` and of a Cayley map with its pole σ just outside that circle.

    Both have modulus 1 on the circle, and more outside. The second widens the gaps near σ.
    """
    residue = (abs(sigma) - radius) * (abs(sigma) / radius + 1)
    steps = np.tile([residue, sigma.conjugate() / radius / residue, 0.0], (solves, 1))
    root, directions = radius / abs(sigma) * radius, np.array([1, -1]) * sigma / abs(sigma)
    return Filter("cayley", power(products, radius).steps, root, directions, sigma, steps)


def with_roots(roots: Array, real: bool) -> Filter:
    """The polynomial with these roots. If it is `real`, they come in conjugate pairs."""
    scale = float(abs(roots).max())
    steps: list[tuple] = []
    for root in _leja_order(roots[roots.imag >= 0] / scale if real else roots / scale, real):
        steps.append((1 / scale, -scale * (root.real if real else root), 0.0))
        if real and root.imag:  # (z − μ)(z − μ̄) = (z − Re μ)² + (Im μ)²
            steps.append((1 / scale, -scale * root.real, root.imag**2))
    angles = np.linspace(0 if real else -np.pi, np.pi, (1 if real else 2) * _HALF_CIRCLE + 1)
    near_roots = np.angle(roots[roots != 0])[:, None] + _BESIDE_A_ROOT
    return Filter("roots", np.array(steps), scale, np.exp(1j * np.append(angles, near_roots)))


def _values(steps: Array, points: Array) -> Array:
    previous = current = np.ones_like(points, np.result_type(points, steps))
    if len(steps) and (steps == steps[0]).all():  # a power, as the first c is zero
        return (steps[0, 0] * (points + steps[0, 1])) ** len(steps)
    for a, b, c in steps.tolist():
        previous, current = current, a * (points + b) * current + c * previous
    return current


def _recurrence(steps: Array, matrix: Array, first: Array) -> Array:
    previous = current = first
    with np.errstate(all="ignore"):
        for a, b, c in steps.tolist():
            previous, current = current, a * (matrix @ current + b * current) + c * previous
    return current


def _leja_order(roots: Array, real: bool) -> list[complex]:
    """Each root as far as can be from those before, so that no partial product grows large."""
    ordered, distance = [], abs(roots)
    while len(roots):
        index = int(np.argmax(distance))
        ordered.append(root := complex(roots[index]))
        roots, distance = np.delete(roots, index), np.delete(distance, index)
        distance = distance * abs(roots - root)
        if real and root.imag:
            distance *= abs(roots - root.conjugate())
    return ordered
