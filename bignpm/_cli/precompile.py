"""Fill the cache of compiled kernels, so that no batch job has to."""

import numpy as np
import scipy.sparse

from bignpm._kernels import tall
from bignpm._linalg.orthogonalise import polar
from bignpm._linsolve.solvers import linear_solver, with_pivots_for
from bignpm._operators.matrices import SparseOperator

_SIDE = 112  # of a grid that is large enough to reach every kernel


def precompile() -> None:
    """Run each kernel once on every kind of argument: real and complex, both index sizes."""
    line = scipy.sparse.diags_array([-1.0, 2.1, -0.9], offsets=[-1, 0, 1], shape=(_SIDE, _SIDE))
    grid, n = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line)), _SIDE**2
    # A symmetric matrix has factors of its own, and its nodes are merged.
    solid = scipy.sparse.csr_array(scipy.sparse.kron(grid + grid.T, np.eye(2) + 0.1))
    # Multigrid needs double precision for a matrix that is nearly singular.
    floating = grid - scipy.sparse.diags_array(grid.sum(axis=1) - 1e-10)
    rng = np.random.default_rng(0)
    for dtype in (float, complex):
        matrix = grid.astype(dtype)
        linear_solver(solid.astype(dtype), "lu")
        solvers = [linear_solver(matrix, choice) for choice in ("lu", "amg")]
        solvers.append(linear_solver(floating.astype(dtype), "amg"))
        solvers.append(with_pivots_for(matrix, np.ones(n), "A", by_petsc=False))  # SuperLU's
        for width in (1, 2, 3, 4, 8):
            block = np.asfortranarray(rng.standard_normal((n, width)), dtype)
            for index in (np.int32, np.int64):
                indexed = matrix.copy()
                indexed.indices = indexed.indices.astype(index)
                indexed.indptr = indexed.indptr.astype(index)
                operator = SparseOperator(indexed)
                for scattered in (False, True):
                    operator.schedule = operator.schedule._replace(scattered=scattered)
                    product = operator.apply(block)
            tall.combine(polar(operator.layout, product)[0], np.eye(width))
            for solver in solvers:
                for adjoint in (False, True):
                    solver.solve(block, adjoint)
