"""What the solver may ask of a matrix."""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array

MAX_MODULI = 2**25  # entries of a matrix that is scaled as a whole, at some 80 bytes each


class Operator(ABC):
    """A square matrix, known by what it does to blocks of shape ``(layout.rows, width)``.

    Blocks are float64 or complex128, in either memory order. They are never changed, and
    results are always new arrays.
    """

    layout: RowLayout
    dtype: np.dtype  # float64 or complex128
    cost: float = math.inf  # multiply-adds for each row of a product; unknown counts as costly
    block_size: int = 1  # columns that a product handles for little more than the price of one
    uses_blas: bool = True  # whether its products may want the threads of BLAS
    norm: float = 0.0  # roughly the norm, which sets the rounding level; 0 if unknown
    precision: float = float(np.finfo(float).eps)  # relative error of a product
    noise: float = 0.0  # that error as it was measured, if it is more than rounding
    is_iterative: bool = False  # whether products take iterative solves, which `approximate` cuts

    @abstractmethod
    def apply(self, block: Array) -> Array:
        """The product with a block."""

    def approximate(self, block: Array, tol: float = 0.0, guess: Array | None = None) -> Array:
        """The product, for which a solve may start from a guess, and stop at the residual `tol`."""
        return self.apply(block)

    @abstractmethod
    def adjoint(self) -> "Operator":
        """The conjugate transpose, or a ValueError if there is none."""

    def polynomial(self, steps: Array, block: Array) -> Array:
        """Run ``X[j+1] = a (A X[j] + b X[j]) + c X[j-1]`` for each row ``(a, b, c)`` of `steps`.

        `block` is ``X[0]``, and the first ``c`` is zero.
        """
        previous = current = block
        for a, b, c in steps.tolist():
            following = self.apply(current)
            with np.errstate(over="ignore", invalid="ignore"):  # reported where the block is used
                if b:
                    following += b * current
                following *= a
                if c:
                    following += c * previous
            previous, current = current, following
        return current

    def moduli(self) -> sp.csr_array | None:
        """This rank's rows of ``|A|``, or of a matrix that changes with the units as that does.

        None if there are no entries to see, or more than `MAX_MODULI`.
        """
        return None

    def renumbered(self, room: float) -> "Operator":
        """The same operator for long polynomials. It may take a copy of up to `room` bytes."""
        return self

    def suited_to(self, scaling: Array) -> "Operator":
        """The same operator, with errors that stay small when the state is divided by `scaling`."""
        return self

    def with_measured_noise(self) -> tuple["Operator", int]:
        """The operator with its measured `precision`, and the products that this has taken."""
        return self, 0

    def solve_mass(self, block: Array) -> Array:
        """``E⁻¹ block`` where the operator is ``E⁻¹A``; otherwise the block itself."""
        return block


def to_array(operator: Operator) -> Array:
    """This rank's rows of a small operator's matrix."""
    layout = operator.layout
    return operator.apply(
        np.eye(layout.rows, layout.n, layout.first_row, operator.dtype, order="F")
    )
