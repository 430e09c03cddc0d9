"""All eigenvalues in an interval: count them by inertia, and ask for so many near its centre."""

import contextlib
import logging
import math
import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.criterion import Criterion, NearestTo
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.tolerances import resolution
from bignpm._eigen.result import Subspace, as_solved, solver_data
from bignpm._eigen.slicing.pencil import HermitianPencil
from bignpm._eigen.slicing.shifts import Window
from bignpm._linalg.orthogonalise import orthonormalise
from bignpm._linsolve.pencil import as_pencil
from bignpm._operators.matrices import DenseOperator, SparseOperator
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import ConvergenceError, NoGapWarning, silenced
from bignpm._util.memory import require_memory

_log = logging.getLogger("bignpm")
_INFINITE = 1e10  # times the largest quotient of the diagonals: beyond this, E is singular
_FAR = 4  # times the other end: an end from there on is moved in, as far as the count stays
_STRIDE = 32  # between the points to which it may move
_COPIES = 2.2  # of the modes, at the peak of a solve


class Interval(NamedTuple):
    """A closed interval of the real axis."""

    low: float
    high: float

    @property
    def criterion(self) -> Criterion:
        """One that ranks the eigenvalue of a penalty last, unless a finite end reaches it."""
        return NearestTo(max(filter(math.isfinite, self), key=abs, default=0.0))


def checked_interval(interval: Any, r: Any, which: Any, shift: Any) -> Interval:
    """The option, or an error that says what is wrong with it or with the options beside it."""
    ends = tuple(interval) if isinstance(interval, tuple | list | np.ndarray) else ()
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) for end in ends):
        raise TypeError(f"interval must be two real numbers (low, high), not {interval!r}")
    if not ends[0] < ends[1]:
        raise ValueError(f"interval needs low below high, not {ends[0]:g} and {ends[1]:g}")
    for name, given in {"r": r is not None, "shift": shift is not None}.items():
        if given:
            raise ValueError(f"an interval asks for all the eigenvalues in it; leave {name} out")
    if not (isinstance(which, str) and which in ("LM", "SR")):
        raise ValueError("the eigenvalues in an interval come in ascending order; leave which out")
    return Interval(*map(float, ends))


def counted(
    problem: EigenProblem, options: SolverOptions, interval: Interval
) -> tuple[EigenProblem, SolverOptions]:
    """The problem and the options that ask for the same eigenvalues by a rank and a shift."""
    pencil, n = _definite_pencil(problem), problem.layout.n
    high, below_high = _end(pencil, interval.high, 1, interval.low)
    low, below_low = _end(pencil, interval.low, -1, interval.high)
    # With nothing beyond an end, the shift can stay there, where A − σE is definite.
    outer = [low] * (below_low == 0) + [high] * (below_high == n)
    centre, count = min(outer, key=abs, default=(low + high) / 2), below_high - below_low
    _log.info("the interval holds %d eigenvalues", count)
    window = Window(centre, count, ((low, below_low), (high, below_high)))
    return replace(problem, r=count, counted=(pencil, window)), replace(options, shift=centre)


@contextlib.contextmanager
def solving(problem: EigenProblem) -> Iterator[None]:
    """The block in which a `counted` problem is solved. The count has shown a gap at each end."""
    try:
        needed = _COPIES * problem.r * problem.layout.n * problem.operator.dtype.itemsize
        require_memory(needed, "finding their vectors", "")
        with silenced(NoGapWarning):
            yield
    except MemoryError as error:
        cause = str(error).partition(";")[0]
        raise MemoryError(
            f"the interval holds {problem.r:,} eigenvalues, and {cause}; narrow the interval"
        ) from None


def confirmed(problem: EigenProblem, found: Subspace) -> Subspace:
    """The result, if it has as many eigenvalues in the interval as were counted."""
    (pencil, window), values, data = problem.counted, found.eigenvalues, solver_data(found)
    if data.coordinates is not None:  # spectrum slicing has held its modes to the count
        return found
    # Gram–Schmidt in E turns Schur vectors into modes that are orthogonal in E, copies too.
    solved, (low, high) = as_solved(found), window.bounds(values)
    modes, R = np.array(solved.right * solved.units, order="F"), np.zeros_like(solved.A)
    for j in range(len(values)):
        R[: j + 1, [j]] = orthonormalise(problem.layout, modes[:, : j + 1], j, None, 0, pencil.mass)
    inverse = scipy.linalg.solve_triangular(R, np.eye(len(R)))
    found = replace(
        found, _data=data._replace(coordinates=inverse / np.linalg.norm(inverse, axis=0))
    )
    slack = resolution(problem.tol) * abs(values) + pencil.rounding_errors(values, modes)
    inside = np.count_nonzero(abs(values - values.real.clip(low, high)) <= slack)
    if not inside == len(values) == problem.r:
        raise ConvergenceError(
            f"the interval holds {problem.r:,} eigenvalues, but {inside:,} were found in it; "
            "split it into narrower ones",
            found,
        )
    return found


def empty_subspace(problem: EigenProblem, left: bool) -> Subspace:
    """For an interval without eigenvalues."""
    basis = np.zeros((problem.layout.n, 0), problem.operator.dtype)
    of_left = (basis.copy(), np.zeros(0)) if left else ()
    return Subspace(basis, basis[:0].copy(), 0.0, 0.0, 0, (), *of_left, which="SR")


def _definite_pencil(problem: EigenProblem) -> HermitianPencil:
    given, instead = as_pencil(problem.operator, "lu"), "pass r and a shift instead"
    has_entries = all(isinstance(M, SparseOperator | DenseOperator) for M in (given.A, given.E))
    if type(problem.layout) is not RowLayout or not has_entries:
        raise ValueError(
            "an interval is counted with factors of A − σE, and so needs the entries of A and E "
            f"on one process; {instead}"
        )
    if not (pencil := HermitianPencil(given)).is_hermitian:
        raise ValueError(
            "an interval needs A and E to be symmetric or Hermitian, and they are not; if that is "
            f"only rounding, pass (A + Aᴴ) / 2 and the same of E, or else {instead}"
        )
    if not (len(pencil.rates) and pencil.is_definite):
        raise ValueError(
            "an interval needs E to be positive semidefinite and not zero, as a mass matrix is; "
            f"if A is, exchange the two and take reciprocals, or else {instead}"
        )
    return pencil


def _end(pencil: HermitianPencil, end: float, outwards: int, other: float) -> tuple[float, int]:
    """A shift that has the same eigenvalues on each side as this end, and the inertia there.

    One within rounding of the end counts as inside. An end far beyond the spectrum is moved in, or
    the centre of the interval would be too far from the eigenvalues to tell them apart.
    """
    top = 2 * float(pencil.rates.max())
    end = float(np.clip(end, -_INFINITE * top, _INFINITE * top))
    at_end = pencil.factor(end, outwards).inertia
    if outwards * end > _FAR * min(abs(other), top):
        point = 0.0
        while _FAR * abs(point) < abs(end):
            if outwards * (point - other) > 0:
                nearer = pencil.factor(point, outwards).inertia
                if nearer[1] == at_end[1]:
                    return nearer
            point = _STRIDE * point or outwards * top
    return at_end
