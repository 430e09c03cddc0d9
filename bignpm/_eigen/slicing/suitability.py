"""Which requests with a shift go to spectrum slicing."""

import numpy as np

from bignpm._eigen.krylov.cost import DENSE_RESCUE
from bignpm._eigen.request import Request
from bignpm._eigen.shift import Shift
from bignpm._eigen.slicing.pencil import HermitianPencil
from bignpm._eigen.slicing.shifts import Window
from bignpm._eigen.slicing.sweep import Sweep
from bignpm._linalg.floating import is_moderate
from bignpm._linsolve.solvers import prefers_lu
from bignpm._operators.matrices import SparseOperator
from bignpm._parallel.layout import RowLayout
from bignpm._petsc.library import given_options

_SOLVES = 100, 1  # the work of a solve in single columns: so many, and so many for each mode


def sweep_for(request: Request, shift: Shift) -> Sweep | None:
    """None unless the pencil is large, sparse and Hermitian, and best solved with our factors."""
    problem, options, parts = request.problem, request.options, (shift.pencil.A, shift.pencil.E)
    n, r, choice, start = problem.layout.n, problem.r, shift.pencil.choice, options.start
    suits = (
        type(problem.layout) is RowLayout
        and all(isinstance(part, SparseOperator) for part in parts)
        and not (shift.automatic or complex(shift.point).imag)
        and options.method == "auto"
        and (choice == "lu" or (choice == "auto" and not given_options()))
        and problem.componentwise  # or a reduction has set the units
        and max(DENSE_RESCUE, 2 * r, 2 * problem.min_ncv) < n
        and not (
            isinstance(start, np.ndarray) and start.shape[1] >= r
        )  # Lanczos has no use for a full guess
    )
    if not suits:
        return None
    if problem.counted is not None:
        pencil, window = problem.counted
    else:
        pencil, window = HermitianPencil(shift.pencil), Window(complex(shift.point).real, r)
        if not (pencil.is_hermitian and pencil.has_pivots_at(window.centre)):
            return None
    sizes = pencil.masses.max(), pencil.stiffnesses.max(), pencil.scale, abs(window.centre) or 1
    if pencil.masses.min() < 0 or 2 * r > len(pencil.rates) or not all(map(is_moderate, sizes)):
        return None
    solves, real = _SOLVES[0] + _SOLVES[1] * r, pencil.dtype.kind != "c"
    if choice == "auto" and not prefers_lu(pencil.ordering, pencil.nnz, solves, pencil.dtype, real):
        return None
    return Sweep(request, pencil, window)
