"""LU factors: whether they fit, and the pivots and units with which they are stable."""

import contextlib
import functools
import logging
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from bignpm._kernels.compile import JIT, is_small, repays_compiling
from bignpm._kernels.factor.elimination import PatternError
from bignpm._linalg.floating import powers_of_two
from bignpm._linsolve import equilibrate, lu
from bignpm._linsolve.inverse import (
    STABLE,
    Equations,
    Inverse,
    UnstableError,
    singular,
    tested_inverse,
)
from bignpm._ordering.fill import Fill
from bignpm._ordering.ordering import Ordering
from bignpm._run.phases import phase
from bignpm._util.errors import LinearSolveError
from bignpm._util.memory import require_memory
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")

_REPAYS_SCALING = 300  # columns whose refinement takes as long as finding scaled units
MAX_INPUT = 2**31 // 30  # SuperLU first reserves 30 entries for each, and counts them in 32 bits
_MAX_ENTRIES = 2**31  # the indices of SuperLU's factors have 32 bits
_WITH_WORKSPACE = 1.2  # the memory of a factorisation, over that of the entries of its factors
_SUPERLU = 4  # times that: for SuperLU's own factors, SciPy's copy and ours, each with indices
_WEAK = 1e-3  # a diagonal entry below this share of its scale is no pivot as it stands
_HOLLOW = 0.45  # the share of such entries in a bipartite matrix, and above that in a saddle point
_HARMLESS_GROWTH = 1e4  # more could spoil a solution in units where the test sees no error
_OTHER_UNITS = 1e3  # the least ratio of two scales that can be the cause of a poor pivot
REFINEMENTS = 2  # pivots that are misled by twelve decades gain four digits in each
_OPTIONAL = 2.5  # times the factors must fit if they can be done without, to leave room


def sparse_lu(equations: Equations, ordering: Ordering) -> Inverse:
    _log.info("solving with %s by sparse LU", equations.name)
    with phase(f"factoring {equations.name}"):
        if ordering.order is not None and _suits_ldlt(equations):
            with contextlib.suppress(PatternError, UnstableError):
                return ldlt(equations, ordering)
        return equilibrated(equations, functools.partial(_in_order, ordering))


def ldlt(equations: Equations, ordering: Ordering) -> Inverse:
    """For a symmetric or Hermitian matrix. Units change no pivot, only the test of a solve."""
    symmetry = equations.symmetry
    units = powers_of_two(-np.log(symmetry.scales) / 2)
    uneven = units.max() > _OTHER_UNITS * units.min()
    if uneven:
        symmetry = symmetry._replace(scales=symmetry.scales * units * units)

    def factor(scaled: Equations) -> Inverse:
        if ordering.order is None and (inverse := _without_pivoting(scaled)) is not None:
            return inverse
        if not JIT:
            raise LinearSolveError(f"{scaled.name} needs 2 × 2 pivots; unset NUMBA_DISABLE_JIT")
        try:
            factors = lu.SupernodalLU(scaled.matrix, ordering, symmetry=symmetry)
        except PatternError:
            raise
        except np.linalg.LinAlgError as error:
            raise singular(scaled.name, str(error)) from error
        return _refined_if_need_be(scaled, lambda: factors, False)

    return equilibrate.with_factors(equations, factor, (units, units) if uneven else None)


def _without_pivoting(equations: Equations) -> Inverse | None:
    """SuperLU's factors with their inertia, unless the diagonal makes unstable pivots."""
    try:
        factors = lu.SparseLU(equations.matrix)
    except np.linalg.LinAlgError as error:
        raise singular(equations.name, str(error)) from error
    factors.negative = factors.negative_pivots()
    with contextlib.suppress(UnstableError):
        if factors.negative is not None:
            return _refined_if_need_be(equations, lambda: factors, False)
    return None


def has_pivots(diagonal: Array, scales: Array) -> bool:
    """Without a diagonal, LDLᵀ would delay most pivots, and a matching of the rows fills less."""
    return bool(np.mean(abs(diagonal) < _WEAK * scales) < _HOLLOW)


def _suits_ldlt(equations: Equations) -> bool:
    symmetry = equations.symmetry
    return symmetry.is_either and has_pivots(equations.matrix.diagonal(), symmetry.scales)


def dense_lu(equations: Equations) -> Inverse:
    with phase(f"factoring {equations.name}"):
        return tested_inverse(
            equations, lambda: lu.DenseLU(equations.matrix, 1 / equations.row_sums)
        )


def tridiagonal_lu(equations: Equations) -> Inverse:
    _log.info("solving with %s by sparse LU", equations.name)
    return tested_inverse(
        equations, lambda: lu.TridiagonalLU(equations.matrix, 1 / equations.row_sums)
    )


def pivoted_lu(equations: Equations) -> Inverse:
    if equations.optional and not is_small(equations.n):
        raise LinearSolveError(f"{equations.name} needs pivots whose fill cannot be foreseen")
    matrix, scale, refined = equations.matrix, 1 / equations.row_sums, equations.refined
    return tested_inverse(equations, lambda: lu.SparseLU(matrix, scale, refined=refined))


def obstacle(ordering: Ordering, nnz: int, entry: float, name: str) -> str | None:
    """Why the factors cannot be had, if so."""
    try:
        require_room(ordering, nnz, entry, name)
    except MemoryError as error:
        return str(error).partition(";")[0]  # without the remedy, which is multigrid
    return None


def entry_bytes(equations: Equations) -> float:
    """What an entry of the `Fill` takes. Those of a symmetric matrix come in equal pairs."""
    halved = repays_compiling(equations.n) and equations.symmetry.symmetric
    halved = halved and _suits_ldlt(equations)
    return equations.dtype.itemsize / (1 + halved) * (_OPTIONAL if equations.optional else 1)


def require_room(
    ordering: Ordering, nnz: int, entry: float, name: str, pivoted: bool = False
) -> None:
    """Raise MemoryError unless factors with entries of so many bytes fit within all limits."""
    remedy = 'pass solver="amg", or solver=scipy.sparse.linalg.splu to try regardless'

    def require(fill: Fill) -> None:
        require_memory(_WITH_WORKSPACE * fill.entries * entry, f"factoring {name}", remedy)

    def fits(fill: Fill) -> bool:
        with contextlib.suppress(MemoryError):
            require(fill)
            return True
        return False

    require(ordering.deciding_fill(fits))
    if pivoted or ordering.is_left_to_superlu:
        if nnz > MAX_INPUT:
            raise _past_limit(f"{name} has", nnz, MAX_INPUT)
        fill = ordering.deciding_fill(
            lambda fill: fill.entries < _MAX_ENTRIES and fits(fill.over(1 / _SUPERLU))
        )
        if fill.entries >= _MAX_ENTRIES:
            raise _past_limit(f"the factors of {name} need at least", fill.entries, _MAX_ENTRIES)
        require(fill.over(1 / _SUPERLU))


def _past_limit(subject: str, entries: float, limit: int) -> MemoryError:
    return MemoryError(
        f"{subject} {entries:,.0f} entries, and the 32-bit indices of SuperLU set a limit of "
        f'{limit:,}; pass solver="amg" or a solver of your own'
    )


def _in_order(ordering: Ordering, equations: Equations) -> Inverse:
    """The first stable factors, as the pivots are given more and more freedom."""
    matrix, scale, order = equations.matrix, 1 / equations.row_sums, ordering.order
    entry = equations.dtype.itemsize * (_OPTIONAL if equations.optional else 1)
    request = matrix.nnz, entry, equations.name
    if order is None:
        if lu.seems_definite(matrix, equations.row_sums):
            with contextlib.suppress(UnstableError):
                return tested_inverse(equations, lambda: lu.SparseLU(matrix), STABLE)
        return pivoted_lu(equations)
    rows, matched = ordering.with_strong_diagonal(equations.moduli, scale)
    if matched.order is not None:
        if rows is not None:
            require_room(matched, *request)
        with contextlib.suppress(np.linalg.LinAlgError, UnstableError):
            return _supernodal_lu(equations, rows, matched)
    _log.info("factoring %s with pivoting", equations.name)
    require_room(ordering, *request, pivoted=True)
    if rows is None:  # or else most pivots would leave the diagonal, and ruin the order
        with contextlib.suppress(UnstableError):
            factor = functools.partial(lu.SparseLU, matrix, scale, order, equations.refined)
            # Relaxed pivots can cost digits in small entries, and an eigensolver needs them all.
            suspect = equations.solves is None and not equations.refined
            return _refined_if_need_be(equations, factor, suspect)
    return pivoted_lu(equations)


def _supernodal_lu(equations: Equations, rows: Array | None, ordering: Ordering) -> Inverse:
    symmetry = equations.symmetry if rows is None else None
    factors = lu.SupernodalLU(equations.matrix, ordering, rows, symmetry)
    return _refined_if_need_be(equations, lambda: factors, factors.growth > _HARMLESS_GROWTH)


def _refined_if_need_be(
    equations: Equations, prepare: Callable[[], Inverse], suspect: bool
) -> Inverse:
    """Refinement doubles the work of a solve, as stricter pivots would by their fill."""
    factors = functools.cache(prepare)
    if not suspect:
        with contextlib.suppress(UnstableError):
            return tested_inverse(equations, factors, STABLE)
    return tested_inverse(equations, lambda: lu.RefinedLU(factors(), equations.matrix, 1), STABLE)


def equilibrated(equations: Equations, factor: Callable[[Equations], Inverse]) -> Inverse:
    """Factor the matrix. After a suspiciously small pivot, refine, or factor in scaled units."""
    matrix = equations.matrix
    try:
        local = equilibrate.local_factors(matrix) if equilibrate.looks_uneven(equations) else None
        first = equilibrate.with_factors(equations, factor, local)
    except LinearSolveError:
        if (second := _in_scaled_units(equations, factor)) is None:
            raise
        return second
    if equations.refined or (first.least_pivot or 1) > 1 / _OTHER_UNITS:
        return first
    if sp.issparse(matrix) and equations.solves is not None and equations.solves < _REPAYS_SCALING:
        return lu.RefinedLU(first, matrix, REFINEMENTS - first.refinements)
    return _in_scaled_units(equations, factor) or first


def _in_scaled_units(
    equations: Equations, factor: Callable[[Equations], Inverse]
) -> Inverse | None:
    factors = equilibrate.global_factors(equations.matrix, keep_diagonal=False)
    if factors is not None and factors[1].max() > _OTHER_UNITS * factors[1].min():
        _log.info("factoring %s again, in scaled units", equations.name)
        with contextlib.suppress(LinearSolveError):
            return equilibrate.with_factors(equations, factor, factors)
    return None
