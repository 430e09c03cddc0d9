"""A change of the states' units, ``D⁻¹AD``, that brings the norm near the spectral radius.

In SI units a model can have a norm that is many decades above its largest eigenvalue.
Orthogonalisation then makes rounding errors of that size. A scaling is the diagonal of D, as a
column of powers of two, which cause no rounding. None stands for the units as they are.

For scaling from products alone, see Chen and Demmel, "Balancing Matrices".
"""

import functools

import numpy as np

from bignpm._linalg.floating import powers_of_two
from bignpm._linalg.norms import largest_entry
from bignpm._operators.base import Operator
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array

PROBES = 4  # random columns, whose products estimate the norms of the rows
_POWER_STEPS = 3  # an odd number, as positions and velocities trade places in each
BADLY_SCALED = 30  # the norm over the spectral radius at which other units are sought
_WORTHWHILE = 8  # the least fall of the norm
_SWEEPS = 12  # each passes an excess on by one link
_COLUMNS = 2  # of a sweep, so that no row is missed by chance
MAX_PRODUCTS = _POWER_STEPS * (3 + _SWEEPS * _COLUMNS)  # that a `ScalingSearch` takes


class ScaledOperator(Operator):
    """``D⁻¹ A D``."""

    def __init__(self, operator: Operator, scaling: Array) -> None:
        self.unscaled, self.scaling = operator, scaling
        self.layout, self.dtype, self.cost = operator.layout, operator.dtype, operator.cost
        self.block_size, self.precision = operator.block_size, operator.precision
        self.uses_blas, self.is_iterative = operator.uses_blas, operator.is_iterative

    @functools.cached_property
    def norm(self) -> float:  # type: ignore[override]
        return largest_entry(self.layout, row_norms(self)) if self.unscaled.norm else 0.0

    def apply(self, block: Array) -> Array:
        return self.unscaled.apply(block * self.scaling) / self.scaling

    def approximate(self, block: Array, tol: float = 0.0, guess: Array | None = None) -> Array:
        guess = None if guess is None else guess * self.scaling
        return self.unscaled.approximate(block * self.scaling, tol, guess) / self.scaling

    def polynomial(self, steps: Array, block: Array) -> Array:
        return self.unscaled.polynomial(steps, block * self.scaling) / self.scaling

    def renumbered(self, room: float) -> Operator:
        other = self.unscaled.renumbered(room)
        return self if other is self.unscaled else ScaledOperator(other, self.scaling)

    def adjoint(self) -> Operator:
        return ScaledOperator(self.unscaled.adjoint(), 1 / self.scaling)

    def solve_mass(self, block: Array) -> Array:
        return self.unscaled.solve_mass(block) / self.scaling


def scaled_operator(operator: Operator, scaling: Array | None) -> Operator:
    """The operator in those units, to iterate with."""
    return operator if scaling is None else ScaledOperator(operator.suited_to(scaling), scaling)


def row_norms(operator: Operator, scaling: Array | None = None) -> Array:
    """A column with about the length of each row of ``A D``, from `PROBES` products."""
    probes = operator.layout.random(np.random.default_rng(0), PROBES, operator.dtype)
    product = operator.apply(probes if scaling is None else probes * scaling)
    return (abs(product) / PROBES).sum(axis=1, keepdims=True)


def smallest_row_norm(operator: Operator) -> float:
    """The least of `row_norms` that is not zero, on any rank."""
    rows = row_norms(operator)
    return operator.layout.min(rows[rows > 0].min(initial=np.inf))


class ScalingSearch:
    """Seeks units for one operator, and counts the products that it takes."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._layout, self.products = operator, operator.layout, 0
        self._norm, self._radius = self._norm_and_radius(None)

    @property
    def needed(self) -> bool:
        """Whether the operator's norm is far above its spectral radius."""
        return self.norm_exceeds(BADLY_SCALED)

    def norm_exceeds(self, factor: float) -> bool:
        """Whether the operator's norm is more than so many times its spectral radius."""
        return self._norm > factor * self._radius

    def lowers_norm(self, scaling: Array | None) -> bool:
        """Whether these units are clearly better than the present ones."""
        return _WORTHWHILE * self._norm_and_radius(scaling)[0] < self._norm

    def refined(self, scaling: Array | None) -> Array | None:
        """These units, changed so that no row is much longer than the spectral radius.

        It takes only products, so it serves an operator without entries, and one whose entries
        say little about it, as those of E do about E⁻¹.
        """
        norm, radius = self._norm_and_radius(scaling)
        if not 0 < BADLY_SCALED * radius < norm:
            return scaling
        scaling = np.ones((self._layout.rows, 1)) if scaling is None else scaling
        for sweep in range(_SWEEPS):
            rows = self._power_steps(scaling, _COLUMNS, sweep)[0]
            if largest_entry(self._layout, rows) <= _WORTHWHILE * radius:
                break
            excess = np.log(np.maximum(rows, radius)) - np.log(radius)
            scaling = powers_of_two(np.log(scaling) + np.where(excess > 1, excess, 0))
        return scaling

    def _norm_and_radius(self, scaling: Array | None) -> tuple[float, float]:
        """The most that a vector grows in a power step, and the mean after the first."""
        growth = self._power_steps(scaling, 1, 0)[1]
        return max(growth), float(np.prod(np.power(growth[1:], 1 / (_POWER_STEPS - 1))))

    def _power_steps(
        self, scaling: Array | None, width: int, seed: int
    ) -> tuple[Array, list[float]]:
        """The most that each row becomes from entries of at most 1, and each step's largest."""
        layout = self._layout
        operator = self._operator if scaling is None else ScaledOperator(self._operator, scaling)
        block = layout.random(np.random.default_rng(seed), width, operator.dtype)
        block, growth = (np.sign(block) + np.tanh(block.real)) / 2, []  # no entry is near zero
        size, rows = 1.0, np.zeros((layout.rows, 1))
        for _ in range(_POWER_STEPS):
            block = operator.apply(block / (size or 1.0))
            growth.append(size := largest_entry(layout, block))
            rows = np.maximum(rows, abs(block))
        self.products += _POWER_STEPS * width
        return rows.max(axis=1, keepdims=True), growth


def bits_apart(layout: RowLayout, scaling: Array | None, other: Array | None = None) -> float:
    """The base-2 logarithm of the largest factor by which two scalings tell states apart."""
    logs = np.zeros((layout.rows, 1))
    for sign, given in ((1, scaling), (-1, other)):
        logs = logs if given is None else logs + sign * np.log2(given)
    return layout.max(logs.max(initial=-np.inf)) + layout.max(-logs.min(initial=np.inf))


def product_terms(A: Operator, block: Array) -> Array:
    """About ``|A| |block|``, from products alone: under random factors nothing cancels."""
    factors = A.layout.random(np.random.default_rng(1), 1, np.dtype(float))
    return abs(A.apply((np.sign(factors) + np.tanh(factors)) / 1.5 * block))
