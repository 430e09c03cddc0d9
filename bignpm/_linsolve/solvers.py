"""Solves with a fixed matrix and its adjoint: choose a method, and the next if that fails."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from bignpm._kernels.compile import is_small
from bignpm._kernels.factor.symmetry import Symmetry
from bignpm._linsolve import direct, equilibrate, inexact, lu, petsc
from bignpm._linsolve.condensed import Condensation, Condensed, kinematics
from bignpm._linsolve.inverse import (
    STABLE,
    Equations,
    Inverse,
    SingularError,
    UnstableError,
    singular,
    tested_inverse,
)
from bignpm._linsolve.multigrid import Allowance, with_multigrid
from bignpm._operators.base import Operator
from bignpm._operators.distributed import DistributedMatrix
from bignpm._operators.matrices import by_parts
from bignpm._operators.rows import conjugate_transpose, is_diagonal, is_sparse, product, scaled
from bignpm._ordering.distributed import DistributedOrdering, ordering_for
from bignpm._ordering.fill import Fill, band_fill
from bignpm._ordering.ordering import Ordering
from bignpm._parallel.layout import RowLayout
from bignpm._petsc.library import given_options, has_mumps, load
from bignpm._run.phases import phase, poll
from bignpm._util.errors import LinearSolveError
from bignpm._util.memory import require_memory
from bignpm._util.types import Array, Matrix

_log = logging.getLogger("bignpm")

# Measured times, in multiply-adds of a factorisation.
_QUICK_WORK = 2.5e10  # always worth it, as LU is the surer method
_LU_SOLVE = 5  # for each entry of the factors
_MULTIGRID_SETUP, _MULTIGRID_SOLVE = 7500, 1000  # for each entry of the matrix, where all goes well
_CYCLE = 45  # likewise, for one column

_TRIAL_SHARE = 0.1  # of the cost of LU: what multigrid may spend to show that it converges
_TRIAL_CYCLES = 200  # what that takes where it converges at half the usual rate
_MANY_SOLVES = 100  # about what an eigensolver takes
_MUMPS = 2  # times as fast as that unit assumes, with half the work if it finds symmetry
_TRIDIAGONAL = 4  # the least order at which a band of 3 n entries cannot be a full matrix
SOLVERS = "auto", "lu", "amg", "petsc"
DIRECT_SOLVERS = "auto", "lu", "petsc"  # those that allow a factorisation


class LinearSolver:
    """Solves with one matrix, prepared once. `Inverse` explains its attributes."""

    def __init__(
        self,
        inverse: Inverse,
        dtype: np.dtype,
        fallback: Callable[[], Inverse | None] | None = None,
        by_petsc: bool = False,
    ) -> None:
        self.by_petsc = by_petsc
        self._inverse, self._dtype, self._fallback = inverse, dtype, fallback
        self.cost, self.block_size = inverse.cost, inverse.block_size
        self.precision = inverse.precision
        self.setup_cost, self.is_iterative = inverse.setup_cost, inverse.is_iterative
        self.pivoted, self.negative = inverse.least_pivot is not None, inverse.negative

    def solve(
        self, block: Array, adjoint: bool = False, tol: float = 0.0, guess: Array | None = None
    ) -> Array:
        """The solution for each column of a real or complex block; see `Inverse.approximate`."""
        if block.dtype.kind == "c" and self._dtype.kind != "c":
            return by_parts(functools.partial(self.solve, adjoint=adjoint, tol=tol), block)
        poll()
        block = block.astype(self._dtype, copy=False)
        try:
            return self._inverse.approximate(block, adjoint, tol, guess)
        except LinearSolveError as error:
            if self._fallback is None or (other := self._fallback()) is None:
                raise
            _log.info("turning to sparse LU, or to other units, because %s", error)
        self._inverse = other
        return self._inverse.solve(block, adjoint)

    def solve_and_refine(self, matrix: Matrix, block: Array, adjoint: bool = False) -> Array:
        """`solve`, with iterative refinement in case the units misled the pivots."""
        solution = self.solve(block, adjoint)
        for _ in range(direct.REFINEMENTS if self.pivoted else 0):
            image = product(conjugate_transpose(matrix) if adjoint else matrix, solution)
            solution += self.solve(block - image, adjoint)
        return solution


def linear_solver(
    matrix: Matrix,
    solver: Any = "auto",
    name: str = "E",
    refined: bool = False,
    ordering: Ordering | None = None,
    solves: int | None = None,
) -> LinearSolver:
    """Prepare solves with a checked matrix, which messages call `name`.

    `solver` is one of `SOLVERS`, a function that prepares the caller's own
    solver, or a LinearSolver made earlier for the same matrix. If all solves are to be `refined`,
    poor pivots are not worth a second factorisation. An `ordering` of the matrices that this one
    is a combination of is used again. `solves` counts the columns to come; None means many.
    """
    if isinstance(solver, LinearSolver):
        return solver
    check_choice(solver)
    if sp.issparse(matrix) and matrix.format != "csr":
        matrix = sp.csr_array(matrix)
    if sp.issparse(matrix) and not matrix.has_canonical_format:
        matrix = matrix.copy()  # SciPy would sooner or later sort the caller's arrays in place
        matrix.sum_duplicates()
    equations = Equations(matrix, name)
    equations.refined, equations.solves = refined, solves
    if equations.layout.any(equations.row_sums == 0):
        raise singular(name, "it has a row of zeros")
    distributed = isinstance(matrix, DistributedMatrix)
    if callable(solver):
        if distributed:
            raise ValueError(
                f"a function cannot solve with {name} across ranks; leave solver out, and choose "
                "the method with PETSc's options"
            )
        inverse = tested_inverse(
            equations, lambda: inexact.with_user_solver(equations, matrix, solver)
        )
    elif isinstance(matrix, LinearOperator):
        if solver != "auto":
            raise ValueError(
                f"solver={solver!r} needs the entries of {name}, which is a LinearOperator; "
                'pass solver="auto" or a solver of your own'
            )
        inverse = tested_inverse(equations, lambda: inexact.without_preconditioner(equations))
    elif is_diagonal(matrix):
        inverse = lu.Diagonal(matrix.diagonal().copy())
    elif distributed or solver == "petsc" or (solver == "auto" and given_options()):
        return _by_petsc(equations, solver, ordering)
    elif solver == "amg":
        return _only_multigrid(Equations(sp.csr_array(matrix), name))
    elif not sp.issparse(matrix):
        require_memory(matrix.nbytes, f"factoring {name}", "give it as a sparse matrix")
        inverse = direct.equilibrated(equations, direct.dense_lu)
    elif ordering is None and _is_small_and_tridiagonal(matrix):
        inverse = direct.equilibrated(equations, direct.tridiagonal_lu)
    else:
        if solves is None and (condensed := _condensed(equations, solver)) is not None:
            return LinearSolver(condensed, equations.dtype)
        if ordering is None or ordering.pattern.shape != matrix.shape:
            ordering = Ordering(matrix)
        if solver == "auto":
            return _by_structure(equations, ordering)
        direct.require_room(ordering, matrix.nnz, direct.entry_bytes(equations), name)
        inverse = direct.sparse_lu(equations, ordering)
    return LinearSolver(inverse, equations.dtype)


def optional_solver(matrix: sp.csr_array, name: str, ordering: Ordering) -> LinearSolver:
    """Sparse LU that can be done without, and so takes only a known fill and half of the memory."""
    equations = _fit_to_factor(matrix, name, ordering, optional=True)
    return LinearSolver(direct.sparse_lu(equations, ordering), equations.dtype)


def counting_solver(matrix: Matrix, name: str, ordering: Ordering) -> LinearSolver:
    """Factors of a Hermitian matrix, which know how many of its eigenvalues are `negative`."""
    if isinstance(matrix, DistributedMatrix):
        equations = Equations(matrix, name)
        if equations.layout.any(equations.row_sums == 0):
            raise singular(name, "it has a row of zeros")
        return LinearSolver(petsc.counting(equations), equations.dtype, by_petsc=True)
    equations = _fit_to_factor(matrix, name, ordering, optional=False)
    _log.info("solving with %s by sparse LU", name)
    with phase(f"factoring {name}"):
        return LinearSolver(direct.ldlt(equations, ordering), equations.dtype)


def untested_ldlt(
    matrix: sp.csr_array, name: str, ordering: Ordering, symmetry: Symmetry
) -> LinearSolver:
    """`counting_solver` for a matrix of known symmetry, with no trial of a solve."""
    direct.require_room(
        ordering, matrix.nnz, matrix.dtype.itemsize / (1 + symmetry.symmetric), name
    )
    try:
        return LinearSolver(lu.SupernodalLU(matrix, ordering, symmetry=symmetry), matrix.dtype)
    except np.linalg.LinAlgError as error:
        raise singular(name, str(error)) from error


def _fit_to_factor(
    matrix: sp.csr_array, name: str, ordering: Ordering, optional: bool
) -> Equations:
    """The equations, unless one of them is empty or their factors would not fit."""
    equations = Equations(matrix, name)
    equations.optional = optional
    if not equations.row_sums.all():
        raise singular(name, "it has a row of zeros")
    direct.require_room(ordering, matrix.nnz, direct.entry_bytes(equations), name)
    return equations


def ordering_to_share(ordering: Ordering, matrix: Matrix, solver: Any) -> Ordering | None:
    """A pencil's ordering, unless its other links could fill the factors of this matrix."""
    return ordering if solver in DIRECT_SOLVERS and ordering.is_no_wider_than(matrix) else None


def prefers_lu(
    ordering: Ordering,
    nnz: int,
    solves: int | None = None,
    dtype: DTypeLike = float,
    symmetric: bool = False,
) -> bool:
    """Whether sparse LU fits, and beats multigrid at its best, for so many solves."""
    count = _MANY_SOLVES if solves is None else solves
    budget = _multigrid_work(nnz, count)
    if isinstance(ordering, DistributedOrdering):
        return _prefers_mumps(ordering.predicted_fill, ordering.layout, budget, count, dtype)

    def is_quicker(fill: Fill) -> bool:
        return _lu_work(fill, count, symmetric) <= budget

    entry = np.dtype(dtype).itemsize / (1 + symmetric)
    return is_quicker(ordering.deciding_fill(is_quicker)) and not direct.obstacle(
        ordering, nnz, entry, "the matrix"
    )


def may_be_too_costly_to_factor(ordering: Ordering, nnz: int, symmetric: bool) -> bool:
    """Whether the first order to be tried leaves it open if sparse LU beats multigrid."""
    fill, budget = ordering.quick_fill, _multigrid_work(nnz, _MANY_SOLVES)
    return fill is not None and _lu_work(fill, _MANY_SOLVES, symmetric) > budget


def can_factor(*matrices: Matrix) -> bool:
    """Whether they have entries, and there is a solver for those. None stands for the identity."""
    given = [matrix for matrix in matrices if matrix is not None]
    if all(isinstance(matrix, DistributedMatrix) for matrix in given):
        return has_mumps(given[0].layout)
    return not any(isinstance(matrix, LinearOperator | Operator) for matrix in given)


def with_pivots_for(matrix: Matrix, units: Array, name: str, by_petsc: bool) -> LinearSolver:
    """LU factors whose errors are small with the unknowns in these units."""
    ones = np.ones(len(units))
    equations = Equations(scaled(matrix, ones, units), name)
    if by_petsc:
        inverse = petsc.prepared(equations, direct=True)
    else:
        inverse = (
            direct.pivoted_lu(equations) if sp.issparse(matrix) else direct.dense_lu(equations)
        )
    return LinearSolver(equilibrate.Equilibrated(inverse, ones, units), equations.dtype)


def check_choice(solver: Any) -> None:
    """Refuse a `solver` option that means nothing."""
    known = isinstance(solver, str) and solver in SOLVERS
    if not (known or callable(solver) or isinstance(solver, LinearSolver)):
        raise ValueError(
            'solver must be "auto", "lu", "amg", "petsc" or a function that takes a matrix and '
            f"returns its solver, such as scipy.sparse.linalg.splu; got {solver!r}"
        )


def _is_small_and_tridiagonal(matrix: sp.csr_array) -> bool:
    n = matrix.shape[0]
    return n >= _TRIDIAGONAL and is_small(n) and band_fill(matrix).entries <= 3 * n


def _condensed(equations: Equations, solver: str) -> Inverse | None:
    """For a second-order model in first-order form, unless the shift is too high for that."""
    if (pairs := kinematics(equations.matrix)) is None:
        return None
    parts = Condensation(equations.matrix, pairs)
    try:
        inverse = Condensed(parts, linear_solver(parts.matrix, solver, equations.name))
        return tested_inverse(equations, lambda: inverse, STABLE)
    except UnstableError:
        return None


def _by_structure(equations: Equations, ordering: Ordering) -> LinearSolver:
    """LU where it is quicker. Otherwise multigrid, for as long as that is seen to be."""
    nnz, dtype, entry = equations.matrix.nnz, equations.dtype, direct.entry_bytes(equations)
    count, symmetric = equations.solves or _MANY_SOLVES, entry < dtype.itemsize
    if prefers_lu(ordering, nnz, count, dtype, symmetric):
        return LinearSolver(direct.sparse_lu(equations, ordering), dtype)
    obstacle = functools.cache(lambda: direct.obstacle(ordering, nnz, entry, equations.name))

    @functools.cache
    def reserve() -> Inverse | None:
        return None if obstacle() else direct.sparse_lu(equations, ordering)

    fill = ordering.deciding_fill(lambda _: True)  # the least that is known to be enough
    cycles = _lu_work(fill, count, symmetric) / (_CYCLE * nnz)
    allowance = Allowance(max(_TRIAL_SHARE * cycles, _TRIAL_CYCLES), lambda: not obstacle())
    try:
        inverse = _multigrid(equations, allowance=allowance)
    except (LinearSolveError, ImportError) as error:  # the second without pyamg
        if isinstance(error, SingularError):
            raise
        if obstacle():
            raise LinearSolveError(f"{error}. But {obstacle()}") from error
        _log.info("turning to sparse LU, because %s", error)
    else:
        allowance.cycles += cycles  # after that, the factors would have paid for themselves
        return LinearSolver(inverse, dtype, reserve)
    return LinearSolver(direct.sparse_lu(equations, ordering), dtype)


def _lu_work(fill: Fill, count: int, symmetric: bool) -> float:
    return fill.work / (1 + symmetric) + count * _LU_SOLVE * fill.entries


def _prefers_mumps(
    fill: Fill, layout: RowLayout, budget: float, count: int, dtype: DTypeLike
) -> bool:
    # In real arithmetic a complex entry is four. Half of the memory is left for the workspace.
    needed = 2 * fill.entries * (32 if np.dtype(dtype).kind == "c" else 8)
    work = fill.work / _MUMPS + count * _LU_SOLVE * fill.entries
    return work <= budget and needed <= layout.memory()


def _by_petsc(equations: Equations, solver: str, ordering: Ordering | None) -> LinearSolver:
    """As `_by_structure`, with MUMPS and PETSc's multigrid."""
    layout, dtype = equations.layout, equations.dtype
    load(layout)
    # Ranks that take different steps within PETSc wait for each other for ever.
    layout.require_same(**{"PETSc's options for bignpm": str(sorted(given_options().items()))})
    if not is_sparse(equations.matrix):
        equations = equations.with_matrix(sp.csr_array(equations.matrix))
    if solver in ("lu", "amg") or petsc.is_configured() or not has_mumps(layout):
        return LinearSolver(petsc.prepared(equations, solver == "lu"), dtype, by_petsc=True)
    matrix = equations.matrix
    fill = (ordering or ordering_for(matrix)).predicted_fill
    count = equations.solves or _MANY_SOLVES
    factors = functools.cache(lambda: petsc.prepared(equations, direct=True))
    if not _prefers_mumps(fill, layout, _multigrid_work(matrix.nnz, count), count, dtype):
        try:
            return LinearSolver(petsc.prepared(equations, direct=False), dtype, factors, True)
        except LinearSolveError as error:
            if isinstance(error, SingularError):
                raise
            _log.info("turning to MUMPS, because %s", error)
    return LinearSolver(factors(), dtype, by_petsc=True)


def _multigrid_work(nnz: int, count: int) -> float:
    """What so many solves cost, and so what factors may cost in their place."""
    return _QUICK_WORK + nnz * (_MULTIGRID_SETUP + count * _MULTIGRID_SOLVE)


def _only_multigrid(equations: Equations) -> LinearSolver:
    """With no LU in reserve, a failure is worth another try in scaled units."""
    rescaled = functools.cache(lambda: _multigrid(equations, scale=True))
    try:
        return LinearSolver(_multigrid(equations), equations.dtype, rescaled)
    except LinearSolveError:
        return LinearSolver(rescaled(), equations.dtype)


def _multigrid(
    equations: Equations, scale: bool = False, allowance: Allowance | None = None
) -> Inverse:
    matrix, name = equations.matrix, equations.name
    _log.info("solving with %s by multigrid", name)
    needed = 8 * matrix.data.nbytes + 30 * equations.n * matrix.dtype.itemsize
    require_memory(needed, f"multigrid for {name}", "pass a solver of your own as solver=")
    uneven = scale or equilibrate.looks_uneven(equations)
    factors = equilibrate.global_factors(matrix, keep_diagonal=True) if uneven else None
    return equilibrate.with_factors(equations, functools.partial(_by_multigrid, allowance), factors)


def _by_multigrid(allowance: Allowance | None, equations: Equations) -> Inverse:
    with phase(f"setting up multigrid for {equations.name}"):
        return tested_inverse(equations, lambda: with_multigrid(equations, allowance))
