"""Solves through PETSc: MUMPS, or a Krylov method with multigrid, unless its options say otherwise.

No result is taken on trust. Factors are tested as ours are, and iterations are refined.
"""

import contextlib
import functools
import logging
from typing import Any

import numpy as np

from bignpm._linsolve.inexact import Refined, refuse_null_vector
from bignpm._linsolve.inverse import STABLE, Equations, Inverse, UnstableError, tested_inverse
from bignpm._operators.rows import is_hermitian, layout_of, own_rows
from bignpm._petsc.ksp import KSP
from bignpm._petsc.library import PREFIX, given_options, is_complex, load
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array, Matrix

_log = logging.getLogger("bignpm")
_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_LDL = _LU | {"pc_type": "cholesky"}  # MUMPS pivots in it, so it serves indefinite matrices too
_INERTIA = _LDL | {"mat_mumps_icntl_13": 1}  # ScaLAPACK would not count the pivots of the root
_KRYLOV = {"ksp_type": "gmres", "ksp_max_it": 300}
_MULTIGRID = _KRYLOV | {
    "pc_type": "gamg",
    # The default, Chebyshev's iteration, diverges on the complex spectrum of a flow or a shift.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_PROOF = "inertia_"  # the prefix for a proof, as the caller's options may ask for an iteration
_BLAS = 5  # multiply-adds of the elimination by MUMPS, in the time of one of a solve
_SETUP = 300  # multiply-adds for each entry of the matrix, to copy and to order it
_OTHER_NORM = 0.3  # the true residual falls less than the preconditioned one, which PETSc tests
_PANEL = 4  # columns that share one pass over the factors


class _Factors(Inverse):
    """Sparse factors by MUMPS."""

    block_size = _PANEL
    least_pivot = 1.0  # chosen by size, but not told

    def __init__(self, ksp: KSP, equations: Equations) -> None:
        self._ksp = ksp
        if (fill := ksp.fill()) is not None:
            self.cost = fill[0] / equations.n
            self.setup_cost = (_SETUP * equations.matrix.nnz + fill[1] / _BLAS) / equations.n

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        return self._ksp.solve(block, adjoint)


def is_configured() -> bool:
    """Whether the options database names a method."""
    return not given_options().keys().isdisjoint(("ksp_type", "pc_type"))


def prepared(equations: Equations, direct: bool) -> Inverse:
    """A tested inverse: by MUMPS if `direct`, and else by multigrid, unless the options differ."""
    matrix, given = equations.matrix, given_options()
    symmetric = equations.dtype.kind != "c" and is_hermitian(matrix)
    if given.get("pc_type") in ("lu", "cholesky") or (direct and not is_configured()):
        options: dict[str, Any] = _LDL if symmetric else _LU
    else:
        options = _KRYLOV if "pc_type" in given else _MULTIGRID
    # SOR would raise on the ranks that hold a zero, in the midst of a solve, and strand the others.
    if "sor" in (options | given).values() and equations.layout.any(matrix.diagonal() == 0):
        raise LinearSolveError(
            f"PETSc's SOR, which smooths its multigrid, cannot solve with {equations.name}, as "
            f'that has zeros on its diagonal; pass solver="lu", or set the options -{PREFIX}*'
        )
    forward = functools.cache(lambda: _ksp(matrix, equations.name, options))

    @functools.cache
    def backward() -> KSP:  # few preconditioners can be transposed
        return forward() if symmetric else _ksp(equations.adjoint.matrix, equations.name, options)

    def rough(b: Array, reduction: float, adjoint: bool) -> Array:
        if forward().by_mumps:
            return forward().solve(b, adjoint)
        return (backward() if adjoint else forward()).solve(b, reduction=_OTHER_NORM * reduction)

    def refined() -> Inverse:
        remedy = 'pass solver="lu"' if not (direct or is_configured()) else "try another method"
        inverse = Refined(
            equations, rough, forward().method, f"{remedy}, or set the options -{PREFIX}*"
        )
        if forward().by_mumps:
            factors = _Factors(forward(), equations)
            inverse.cost, inverse.setup_cost = 2 * factors.cost, factors.setup_cost
            inverse.block_size = _PANEL
        elif not forward().is_direct:
            refuse_null_vector(equations, rough)
        return inverse

    def plain() -> Inverse:
        # Only plain solves are tested, and SuperLU_DIST answers a transposed one wrongly.
        return _Factors(forward(), equations) if forward().by_mumps else refined()

    with contextlib.suppress(UnstableError):
        return tested_inverse(equations, plain, STABLE)
    return tested_inverse(equations, refined)


def counting(equations: Equations) -> Inverse:
    """LDLᵀ by MUMPS, with its count of `negative` pivots."""
    if is_complex(load(layout := equations.layout)):  # it counts no negative pivots, and reports 0
        raise LinearSolveError(
            f"a complex build of PETSc gives no inertia of {equations.name}; take a real one"
        )
    factor = functools.cache(
        lambda: KSP(layout, own_rows(equations.matrix), equations.name, _INERTIA, _PROOF)
    )
    inverse = tested_inverse(equations, lambda: _Factors(factor(), equations))
    # The real form of a complex matrix has each of its eigenvalues twice.
    inverse.negative = (factor().negative_pivots() or 0) // (1 + (equations.dtype.kind == "c"))
    return inverse


def is_definite(matrix: Matrix) -> bool:
    """Whether all pivots of a Hermitian matrix are positive. False also if MUMPS cannot tell."""
    if is_complex(load(layout := layout_of(matrix))):  # it counts no negative pivots, and reports 0
        return False
    try:
        ksp = KSP(layout, own_rows(matrix), "a Hermitian matrix", _INERTIA, _PROOF)
    except (np.linalg.LinAlgError, ValueError, RuntimeError):  # the last without MUMPS
        return False
    return ksp.negative_pivots() == 0


def _ksp(matrix: Matrix, name: str, options: dict[str, Any]) -> KSP:
    ksp = KSP(layout_of(matrix), own_rows(matrix), name, options)
    _log.info("solving with %s by %s", name, ksp.method)
    return ksp
