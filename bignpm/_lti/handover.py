"""Models to and from python-control, scipy.signal and pyMOR."""

from typing import Any

import numpy as np
import scipy.sparse

from bignpm._linsolve.build import as_operator
from bignpm._lti.state_space import StateSpace
from bignpm._operators.rows import own_rows
from bignpm._util.errors import LinearSolveError, import_extra
from bignpm._util.types import Array

MAX_DENSE_STATES = 2000  # beyond it, work that grows as n³ takes minutes


def to_control(system: StateSpace) -> Any:
    control = import_extra("control", "control")
    matrices = dense_matrices(system, "python-control")
    if any(np.iscomplexobj(matrix) for matrix in matrices):
        raise ValueError("python-control would drop this model's imaginary parts; use to_scipy")
    return control.ss(*matrices, system.dt)


def to_scipy(system: StateSpace) -> Any:
    from scipy import signal

    matrices = dense_matrices(system, "scipy.signal")
    return signal.StateSpace(*matrices, dt=system.dt) if system.dt else signal.StateSpace(*matrices)


def to_pymor(system: StateSpace) -> Any:
    models = import_extra("pymor.models.iosys", "pymor")
    matrices = system.A, system.B, system.C, system.D, system.E
    if not all(
        M is None or isinstance(M, np.ndarray) or scipy.sparse.issparse(M) for M in matrices
    ):
        raise TypeError("pyMOR needs A and E as matrices, not operators; reduce the system first")
    # pyMOR factors sparse matrices by columns, and makes the arrays it is given read-only.
    copies = [M if M is None else M.tocsc() if hasattr(M, "tocsc") else M.copy() for M in matrices]
    return models.LTIModel.from_matrices(*copies, sampling_time=system.dt)


def from_control(model: Any) -> tuple[Any, ...]:
    control = import_extra("control", "control")
    _require_type(model, (control.StateSpace, control.TransferFunction), "python-control")
    if model.dt is None:
        raise ValueError("this model has no time base; give it dt=0 or its sample time")
    model = control.ss(model)
    return model.A, model.B, model.C, model.D, None, float(model.dt)  # dt=True counts as 1


def from_scipy(model: Any) -> tuple[Any, ...]:
    from scipy.signal import dlti, lti

    _require_type(model, (lti, dlti), "scipy.signal")
    model = model.to_ss()
    return model.A, model.B, model.C, model.D, None, float(model.dt or 0)


def from_pymor(model: Any) -> tuple[Any, ...]:
    _require_type(model, (import_extra("pymor.models.iosys", "pymor").LTIModel,), "pyMOR")
    if model.parametric:
        raise ValueError(
            "this model has parameters, and a System has none; fix their values with "
            "System(*model.to_abcde_matrices(mu=model.parameters.parse(values)), "
            "dt=model.sampling_time)"
        )
    return *model.to_abcde_matrices(), model.sampling_time


def _require_type(model: Any, types: tuple[type, ...], library: str) -> None:
    if not isinstance(model, types):
        names = " or ".join(kind.__name__ for kind in types)
        raise TypeError(f"expected a {library} {names}, not {type(model).__name__}")


def require_small(system: StateSpace, purpose: str) -> None:
    """Refuse a system that is too large to be made dense, or is distributed."""
    if system.n > MAX_DENSE_STATES or system.layout.size > 1:
        raise ValueError(
            f"{purpose} needs a dense model, which is made for up to {MAX_DENSE_STATES} states "
            f"on one rank, and this one has {system.n}; reduce it first, with bignpm.reduce"
        )


def dense_matrices(system: StateSpace, purpose: str) -> tuple[Array, Array, Array, Array]:
    """``(E⁻¹A, E⁻¹B, C, D)``, as copies."""
    require_small(system, purpose)
    try:
        operator = as_operator(system.A, system.E, solver=system.solver)
        A, B = operator.apply(np.eye(system.n)), operator.solve_mass(system.B)
    except LinearSolveError as error:
        cause = error.__cause__ if isinstance(error.__cause__, LinearSolveError) else error
        raise LinearSolveError(
            f"{purpose} needs a model whose E can be inverted; reduce it first, with "
            f"bignpm.reduce, which returns one without E ({cause})"
        ) from error
    return A, B.copy(), system.C.copy(), system.D.copy()


def transfer_matrices(system: StateSpace, purpose: str) -> tuple[Array, Array, Array, Array]:
    """`dense_matrices` for the same response, without the states whose mass is exactly zero."""
    require_small(system, purpose)
    if system.E is None or not system.has_entries:
        return dense_matrices(system, purpose)
    A, E = (own_rows(M).toarray() for M in (system.A, system.E))
    kept = E.any(axis=0) | E.any(axis=1)
    algebraic = A[np.ix_(~kept, ~kept)]
    if kept.all() or not kept.any() or np.linalg.matrix_rank(algebraic) < len(algebraic):
        return dense_matrices(system, purpose)
    following = np.linalg.solve(algebraic, np.hstack([A[np.ix_(~kept, kept)], system.B[~kept]]))
    whole = np.block([[A[np.ix_(kept, kept)], system.B[kept]], [system.C[:, kept], system.D]])
    whole = whole - np.vstack([A[np.ix_(kept, ~kept)], system.C[:, ~kept]]) @ following
    (A, B), (C, D) = (np.hsplit(rows, [kept.sum()]) for rows in np.vsplit(whole, [kept.sum()]))
    rest = StateSpace.checked(A, B, C, D, E[np.ix_(kept, kept)], system.dt, "auto")
    return dense_matrices(rest, purpose)
