"""The first-order form of ``M x'' + D x' + K x = B u``, ``y = C x + velocity_C x'``."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._fixed.halves import Halves
from bignpm._linsolve.build import checked_state_matrix
from bignpm._lti.state_space import StateSpace
from bignpm._model.dofs import checked_dofs
from bignpm._operators.base import Operator
from bignpm._operators.distributed import DistributedMatrix
from bignpm._operators.rows import from_rows, identity, layout_of, own_rows
from bignpm._operators.validation import checked_matrix
from bignpm._parallel.layout import RowLayout
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._petsc.matrices import is_mat, local_part
from bignpm._util.types import Matrix

HYSTERETIC = (
    "a complex K is hysteretic damping, which has a meaning only in the frequency domain: half of "
    "its poles are unstable. For a response in time, reduce the structure with the real part of K, "
    "and with damping_ratio set to half of the loss factor"
)


def first_order_form(
    M: Matrix,
    D: Matrix,
    K: Matrix,
    B: Matrix,
    C: Matrix,
    velocity_C: Matrix,
    solver: Any = "auto",
    dofs: Any = None,
) -> StateSpace:
    """The system with the state ``[x; x']`` on each rank, or an error that says what is wrong."""
    layout = layout_of(M := _coefficient(M, "M"))
    layout.require_same(**{"the types of D and K": (type(D).__name__, type(K).__name__)})
    K, rows = _coefficient(K, "K", layout), layout.rows
    D = sp.csr_array((rows, layout.n)) if D is None else _coefficient(D, "D", layout)
    with layout.collective():
        B = _ports(B, "B", rows, axis=0)
        C = _outputs(B.T if C is None and velocity_C is None else C, velocity_C, rows)
        dofs = None if dofs is None else checked_dofs(dofs, rows)
    states = layout.with_rows(2 * rows)
    ones = identity(layout)

    def block(matrix: Matrix, velocities: bool) -> sp.csr_array:
        return Halves.of_each_rank(states).placed(own_rows(matrix), velocities)

    A = sp.vstack([block(ones, True), -(block(K, False) + block(D, True))])
    E = sp.vstack([block(ones, False), block(M, True)])
    B = sp.vstack([sp.csr_array(B.shape), B], format="csr")
    system = StateSpace.checked(from_rows(states, A), B, C, None, from_rows(states, E), 0, solver)
    system.is_second_order, system.dofs = True, dofs
    return system


def require_causal(system: StateSpace) -> None:
    """Refuse to follow a structure with hysteretic damping in time."""
    if system.is_second_order and system.A.dtype.kind == "c":
        found = system.second_order
        if found is not None and system.layout.any(found.K.diagonal().imag):
            raise ValueError(HYSTERETIC)


def _outputs(C: Matrix, velocity_C: Matrix, n: int) -> sp.csr_array:
    """``[C, velocity_C]``, of which one may be missing."""
    C = None if C is None else _ports(C, "C", n, axis=1)
    velocity_C = None if velocity_C is None else _ports(velocity_C, "velocity_C", n, axis=1)
    C = sp.csr_array(velocity_C.shape) if C is None else C
    velocity_C = sp.csr_array(C.shape) if velocity_C is None else velocity_C
    if C.shape != velocity_C.shape:
        raise ValueError(
            f"C and velocity_C must have a row for each output, but have {C.shape[0]} and "
            f"{velocity_C.shape[0]}; their outputs are added, so fill in rows of zeros"
        )
    return sp.hstack([C, velocity_C], format="csr")


def _coefficient(matrix: Matrix, name: str, like: RowLayout | None = None) -> Matrix:
    """A checked matrix, which has its rows where M has."""
    matrix = checked_state_matrix(matrix, name) if is_mat(matrix) else matrix
    if not isinstance(matrix, DistributedMatrix):
        if np.ndim(matrix := _with_entries(matrix, name)) < 2:
            raise ValueError(
                f"{name} must be a square matrix, not a number or a vector; "
                "make a diagonal one with scipy.sparse.diags_array"
            )
        matrix = checked_matrix(matrix, name)
    if like is not None and matrix.shape != (like.n, like.n):
        raise ValueError(
            f"{name} must be {like.n} × {like.n} like M, but its shape is {matrix.shape}"
        )
    own = layout_of(matrix)
    alike = like.matches(own) if isinstance(like, MPIRowLayout) else type(own) is RowLayout
    if like is not None and not alike:
        raise ValueError(f"{name} must have the same rows on the same ranks as M")
    return matrix


def _ports(matrix: Matrix, name: str, n: int, axis: int) -> sp.csr_array:
    """A matrix that has the n degrees of freedom along `axis`. A vector is one port."""
    matrix = _with_entries(matrix, name)
    given = np.shape(matrix)
    if len(given) < 2:
        vector = matrix.toarray() if sp.issparse(matrix) else matrix
        matrix = np.expand_dims(np.atleast_1d(vector), 1 - axis)
    matrix = checked_matrix(matrix, name, square=False)
    lines = ("rows", "columns")
    if matrix.shape[axis] != n:
        remedy = "; transpose it" if matrix.shape[1 - axis] == n and len(given) == 2 else ""
        raise ValueError(
            f"{name} must have {n} {lines[axis]}, as M has, but its shape is {given}{remedy}"
        )
    if not matrix.shape[1 - axis]:
        raise ValueError(f"{name} has no {lines[1 - axis]}; give it at least one")
    return sp.csr_array(matrix)


def _with_entries(matrix: Matrix, name: str) -> Matrix:
    matrix = local_part(matrix, name) if is_mat(matrix) else matrix
    if matrix is None or isinstance(matrix, Operator) or hasattr(matrix, "matvec"):
        given = "None" if matrix is None else "an operator"
        raise TypeError(f"{name} must be an array or a sparse matrix, not {given}")
    return matrix
