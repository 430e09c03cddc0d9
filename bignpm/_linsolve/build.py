"""Choose the operator for what the caller passed."""

from typing import Any

from scipy.sparse.linalg import LinearOperator

from bignpm._linsolve.pencil import Pencil
from bignpm._linsolve.solvers import check_choice
from bignpm._operators.base import Operator
from bignpm._operators.distributed import DistributedMatrix, DistributedOperator
from bignpm._operators.matrices import wrap
from bignpm._operators.rows import layout_of
from bignpm._operators.validation import checked_matrix
from bignpm._ordering.ordering import Ordering
from bignpm._parallel.layout import RowLayout
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._petsc.matrices import is_mat, local_part
from bignpm._util.errors import import_extra
from bignpm._util.types import Matrix


def as_operator(
    A: Matrix, E: Matrix = None, *, solver: Any = "auto", ordering: Ordering | None = None
) -> Operator:
    """The operator ``A``, or ``E⁻¹A``, with its input checked."""
    A = checked_state_matrix(A)
    return operator_of(A, checked_mass_matrix(E, layout_of(A)), solver, ordering)


def operator_of(A: Matrix, E: Matrix, solver: Any, ordering: Ordering | None = None) -> Operator:
    """`as_operator` for matrices that have been checked."""
    with (layout := layout_of(A)).collective():
        check_choice(solver)
    layout.require_same(solver=solver if isinstance(solver, str) else "a function")
    return wrap(A, "A") if E is None else Pencil(wrap(A, "A"), E, solver, ordering=ordering)


def checked_state_matrix(A: Matrix, name: str = "A") -> Matrix:
    """`checked_matrix` for one that may be a PETSc matrix on several ranks."""
    if not (is_mat(A) and A and A.getComm().getSize() > 1):
        return checked_matrix(A, name)
    import_extra("mpi4py.MPI", "mpi")
    with MPIRowLayout(comm := A.getComm().tompi4py()).collective():
        part = local_part(A, name)
    kind = DistributedOperator if isinstance(part, LinearOperator) else DistributedMatrix
    return kind(part, comm)


def checked_mass_matrix(E: Matrix, layout: RowLayout, name: str = "E") -> Matrix:
    """A checked E, or None, for an A with this layout."""
    layout.require_same(**{f"the type of {name}": type(E).__name__})
    if E is None:
        return None
    with layout.collective():
        # A rank's own rows are not square, which is not what is wrong with them.
        if is_mat(E) or not isinstance(layout, MPIRowLayout):
            E = checked_state_matrix(E, name)
        _require_like(E, layout, name)
    if isinstance(layout, MPIRowLayout) and E.layout.comm is not layout.comm:
        return DistributedMatrix.of_rows(layout, E.own_rows())  # so that both hear of failures
    return E


def _require_like(E: Matrix, layout: RowLayout, name: str) -> None:
    if not isinstance(layout, MPIRowLayout):
        if isinstance(layout_of(E), MPIRowLayout):
            raise ValueError(f"{name} is distributed and A is not; make both a DistributedMatrix")
    elif not isinstance(E, DistributedMatrix):
        raise ValueError(
            f"with a distributed A, {name} must be a DistributedMatrix or an assembled PETSc "
            "matrix, as sparse LU and multigrid need its entries on all ranks; got "
            + type(E).__name__
        )
    if E.shape != (layout.n, layout.n):
        raise ValueError(f"{name} must be {layout.n} × {layout.n} like A, not {E.shape}")
    if isinstance(layout, MPIRowLayout) and not layout.matches(E.layout):
        raise ValueError(
            f"{name} must have the same rows on the same ranks as A, but rank {layout.rank} holds "
            f"{E.layout.rows} rows of {name} and {layout.rows} of A, or the communicators differ"
        )
