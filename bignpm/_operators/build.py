"""Choose the operator for what the caller passed."""

from typing import Any

from bignpm._operators.base import Operator
from bignpm._operators.checks import checked_matrix
from bignpm._operators.matrices import wrap
from bignpm._operators.pencil import Pencil
from bignpm._operators.solvers import check_choice
from bignpm._types import Matrix


def as_operator(A: Matrix, E: Matrix = None, *, solver: Any = "auto") -> Operator:
    """The operator ``A``, or ``E⁻¹A``, with its input checked."""
    check_choice(solver)
    A = checked_matrix(A, "A")
    return wrap(A, "A") if E is None else Pencil(wrap(A, "A"), checked_matrix(E, "E"), solver)
