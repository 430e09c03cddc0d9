"""Whether a continuous system has unstable poles, for the choice and the check of a time step."""

import numpy as np

from bignpm._eigen.api.dominant import find_subspace
from bignpm._eigen.options import SolverOptions
from bignpm._fixed.coefficients import Coefficients
from bignpm._linsolve.build import as_operator
from bignpm._linsolve.definite import is_definite
from bignpm._linsolve.solvers import DIRECT_SOLVERS, prefers_lu
from bignpm._lti.state_space import StateSpace
from bignpm._operators.rows import conjugate_transpose, diagonal_matrix, is_hermitian, row_sums
from bignpm._ordering.distributed import ordering_for
from bignpm._util.errors import BignpmWarning, ConvergenceError, silenced
from bignpm._util.phases import phase
from bignpm._util.types import Array, Matrix

_SINGULAR = 1e-12  # of the diagonal: what makes a semidefinite matrix definite beyond rounding
_GROWS = 1e-6  # the least real part of an unstable pole, beside its modulus
_SLOW = 1e-3  # of 1 / dt: a slower pole may be an integrator that rounding has moved
_COUNTS = 1, 4, 16, 64  # the rightmost poles that are sought, until one of them is stable


def is_diffusive(system: StateSpace) -> bool:
    """``−A`` and E are Hermitian and semidefinite, so that all poles are real, and none grows."""
    if not system.has_entries:
        return False
    form = Coefficients(system.A, system.E)
    return form.order == 1 and is_hermitian(form.term(0)) and is_passive(system)


def is_passive(system: StateSpace) -> bool:
    """The system stores energy and creates none, so that no pole lies right of the axis.

    That is so if E and ``−(A + Aᴴ)``, or M, K and ``D + Dᴴ``, are Hermitian and semidefinite.
    """
    if not system.has_entries:
        return False
    form = Coefficients(system.A, system.E)
    terms = [form.term(power) for power in range(form.order + 1)]
    losses = terms.pop(form.order - 1)
    with phase("testing for definiteness"):
        return all(map(is_hermitian, terms)) and all(
            _is_semidefinite(system, matrix)
            for matrix in (*terms, losses + conjugate_transpose(losses))
        )


def hidden_instability(system: StateSpace, dt: float) -> str | None:
    """What to tell of an unstable pole that a backward Euler step of `dt` makes stable, if any."""
    if is_passive(system):
        return None
    doubt = f"the continuous model has more than {_COUNTS[-1]} unstable poles"
    for count in _COUNTS:
        try:
            poles = _rightmost(system, min(count, system.n))
        except (ConvergenceError, ValueError) as error:
            if getattr(error, "reason", "stalled") != "stalled":
                raise
            doubt = f"the rightmost poles of the continuous model were not found ({error})"
            break
        unstable = poles.real > _GROWS * np.maximum(abs(poles), _SLOW / dt)
        if (hidden := poles[unstable & (abs(1 - dt * poles) > 1)]).size:
            pole = hidden[0]
            return (
                f"the step dt={dt:g} hides an instability: the continuous model has the unstable "
                f"pole {pole:.6g}, which backward Euler makes stable; discretise with dt below "
                f'{2 * pole.real / abs(pole) ** 2:.3g}, or by "bilinear"'
            )
        if not unstable.all() or len(poles) < count or len(poles) == system.n:
            return None
    return f'the step dt={dt:g} may hide an instability, as {doubt}; "bilinear" hides none'


def _rightmost(system: StateSpace, count: int) -> Array:
    operator = as_operator(system.A, system.E, solver=system.builtin_solver)
    options = SolverOptions(solver=system.builtin_solver)
    with phase("looking for an instability that the step hides"), silenced(BignpmWarning):
        return find_subspace(operator, count, options, which="LR").eigenvalues


def _is_semidefinite(system: StateSpace, matrix: Matrix) -> bool:
    """For a Hermitian matrix. False too where the proof would take too large a factorisation."""
    sizes, diagonal = row_sums(abs(matrix)), matrix.diagonal().real
    if not system.layout.any((2 + _SINGULAR) * diagonal < sizes):  # by Gershgorin's theorem
        return True
    matrix = matrix + diagonal_matrix(system.layout, np.where(sizes == 0, 1, _SINGULAR * diagonal))
    ordering = ordering_for(matrix)
    may_factor = system.builtin_solver in DIRECT_SOLVERS and prefers_lu(ordering, matrix.nnz)
    return may_factor and is_definite(matrix, ordering)
