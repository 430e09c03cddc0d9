"""``E⁻¹A`` and ``(A − σE)⁻¹E``, never formed."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bignpm._operators.base import Operator
from bignpm._operators.solvers import linear_solver
from bignpm._operators.team import Team
from bignpm._types import Array, Matrix


class Pencil(Operator):
    """``E⁻¹A``. E is factored when first needed, which with a shift may be never."""

    def __init__(self, A: Operator, E: Operator, mass: Matrix, solver: Any, name: str) -> None:
        self.A, self.E, self._mass, self._choice, self._name = A, E, mass, solver, name
        self.team = Team(A.team.n)
        self.dtype = np.result_type(A.dtype, E.dtype)

    @functools.cached_property
    def solver(self) -> Any:
        return linear_solver(self._mass, self._choice, self._name)

    @property
    def cost(self) -> float:
        return self.A.cost + self.solver.cost

    def apply(self, block: Array) -> Array:
        return self.solve_mass(self.A.apply(block))

    def solve_mass(self, block: Array) -> Array:
        return self.solver.solve(block)

    def adjoint(self) -> Operator:
        return _AdjointPencil(self)


class _AdjointPencil(Operator):
    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._A = pencil, pencil.A.adjoint()
        self.team, self.dtype, self.cost = pencil.team, pencil.dtype, pencil.cost

    def apply(self, block: Array) -> Array:
        return self._A.apply(self._pencil.solver.solve(block, adjoint=True))

    def adjoint(self) -> Operator:
        return self._pencil
