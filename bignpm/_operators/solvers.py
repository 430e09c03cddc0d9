"""Solves with a fixed matrix and with its adjoint."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bignpm._errors import LinearSolveError
from bignpm._types import Array, Matrix


class SingularError(LinearSolveError):
    """The matrix is singular to working precision."""


class LinearSolver:
    """Solves with one matrix, prepared once."""

    cost: float = math.inf  # multiply-adds for each row of one column
    width: int = 1  # columns solved for little more than the price of one
    precision: float = float(np.finfo(float).eps)  # relative backward error of a solve

    def __init__(self, matrix: Matrix, name: str) -> None:
        self.dtype = matrix.dtype
        try:
            self._factors = splu(sp.csc_array(matrix))
        except RuntimeError as error:
            raise SingularError(f"{name} is singular") from error

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        """The solution for each column of `block`, as a new array."""
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return self.solve(block.real, adjoint) + 1j * self.solve(block.imag, adjoint)
        return self._factors.solve(block.astype(self.dtype), trans="H" if adjoint else "N")


def linear_solver(matrix: Matrix, solver: Any = "auto", name: str = "E") -> LinearSolver:
    """Prepare solves with `matrix`, which messages call `name`."""
    return LinearSolver(matrix, name)
