"""A small pencil as the short path applies and measures it, with nothing in between."""

from typing import NamedTuple

import numpy as np

from bignpm._eigen.problem.tolerances import ROUNDING
from bignpm._linalg.floating import EPS, TINY
from bignpm._linsolve.pencil import Pencil, as_matrix, weighted_sum
from bignpm._linsolve.solvers import linear_solver
from bignpm._operators.base import Operator
from bignpm._operators.rows import moduli_of
from bignpm._util.types import Array


class Residual(NamedTuple):
    """``A basis − E basis T``. The norms of its columns are in the units of an eigenvalue."""

    block: Array
    norms: Array
    rounding: Array  # the least that can be asked of those


class SmallPencil(Operator):
    """The operator ``(A − σE)⁻¹E``, or without a shift ``E⁻¹A``. An E of None is the identity."""

    def __init__(self, operator: Operator, sigma: complex | None, solver: str) -> None:
        self._A = operator.A if isinstance(operator, Pencil) else operator
        self._E = operator.E if isinstance(operator, Pencil) else None
        self.A, self.E = as_matrix(self._A), self._E and as_matrix(self._E)
        self._numerator: Operator | None = self._A if sigma is None else self._E
        self.denominator = self.E if sigma is None else self.A
        if sigma:
            self.denominator = weighted_sum(-sigma, self.E, 1, self.A, "a shift")
        self.layout, self.dtype = operator.layout, np.result_type(operator.dtype, sigma or 0.0)
        self._solver, self.cost = None, self._A.cost
        if self.denominator is not None:
            self._solver = linear_solver(self.denominator, solver, "A − σE")
            self.precision, self.cost = self._solver.precision, self.cost + self._solver.cost

    def apply(self, block: Array) -> Array:
        return self.solve(block if self._numerator is None else self._numerator.apply(block))

    def solve(self, block: Array) -> Array:
        """With the denominator."""
        return block if self._solver is None else self._solver.solve(block)

    def adjoint(self) -> Operator:
        raise ValueError("the short path finds no left subspace")

    def residual(self, basis: Array, T: Array) -> Residual:
        basis = np.ascontiguousarray(basis)
        mass = basis if self.E is None else self.E @ basis
        block = self.A @ basis - mass @ T
        terms = moduli_of(self.A) @ abs(basis) + abs(mass) @ abs(T)
        lengths = self.layout.norms(mass) + TINY
        norms, rounding = self.layout.norms(block), ROUNDING * EPS * self.layout.norms(terms)
        (pairs,), rounding = T.diagonal(-1).nonzero(), rounding / lengths
        # A real part has the errors of its whole eigenvector.
        rounding[pairs] = rounding[pairs + 1] = np.maximum(rounding[pairs], rounding[pairs + 1])
        return Residual(block, norms / lengths, rounding)
