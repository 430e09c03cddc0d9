"""A caller's `OPinv` or `Minv`, as a `solver`."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from bignpm._linsolve.inverse import norm
from bignpm._operators.matrices import wrap
from bignpm._operators.validation import checked_matrix
from bignpm._util.types import Array, Matrix

_TRIALS = 3  # steps of refinement, after which only what it reduces least is left
_CONTRACTS = 0.1  # the factor of one step, up to which refinement alone will do
_REDUCTION, _DIRECTIONS = 1e-8, 60  # of a Krylov solve: one for each eigenvalue at σ, and some


class GivenInverse:
    """It is applied as it is, to the matrix that it is the inverse of.

    If σ has had to move off an eigenvalue, it preconditions a Krylov method instead. That needs few
    steps, as the move is small beside the distance to all other eigenvalues.
    """

    def __init__(self, inverse: Matrix, name: str, n: int) -> None:
        self._inverse = wrap(checked_matrix(inverse, name), name)
        if (size := self._inverse.layout.n) != n:
            raise ValueError(f"{name} must be {n} × {n}, as A is, not {size} × {size}")

    def __call__(self, matrix: Matrix) -> Callable[[Array], Array]:
        if self._refinement_converges(matrix):
            return self._apply
        guess = LinearOperator(matrix.shape, self._apply, dtype=matrix.dtype)
        options = {"rtol": _REDUCTION, "maxiter": 1, "m": _DIRECTIONS, "k": 0}
        return lambda b: gcrotmk(matrix, b, M=guess, **options)[0]

    def _apply(self, b: Array) -> Array:
        return self._inverse.apply(b.reshape(-1, 1))[:, 0]

    def _refinement_converges(self, matrix: Matrix) -> bool:
        """Judged by the error of a solution, which the units of the equations do not change."""
        error = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)
        for _ in range(_TRIALS):
            error = error / norm(error)
            if not (factor := norm(error := error - self._apply(matrix @ error))):
                break
        return factor <= _CONTRACTS
