"""Smoothed-aggregation multigrid on pyamg's aggregates.

pyamg's own solvers draw from the global random state, mark the matrix that they are given and
take one column at a time. Its aggregation does none of that, and a cycle that
smooths by Jacobi's method needs only products, which run on whole blocks and on all threads.

See Vaněk, Brezina and Mandel, "Convergence of Algebraic Multigrid Based on Smoothed Aggregation".
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._kernels import tall
from bignpm._kernels.compile import repays_compiling
from bignpm._kernels.iterative.sliced import SlicedMatrix
from bignpm._linsolve.inexact import PANEL, Refined, bicgstab, krylov_solve, refuse_null_vector
from bignpm._linsolve.inverse import Equations, Inverse
from bignpm._run.phases import in_background
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array

_COARSEST = 400  # states of a level that is solved exactly, in a few hundredths of a second
_STRONG = 0.3  # of the largest link; stretched trilinear elements have misleading ones at 0.25
_CONTRARY = 0.01  # the weight of a link with the diagonal's sign, along which errors are not smooth
_GROWTH = 1.5  # the most entries of a coarse matrix for each of the finer one
_SAMPLE = 100  # rows of a coarse matrix from which its entries are estimated
_DAMPING = 1.6  # of Jacobi's method with absolute row sums, which is stable below 2
_SWEEPS = 3  # after a coarse correction; Chebyshev's weights would diverge under strong convection
_CHEAP = 0.25  # of a level's entries: a coarser one with fewer is visited twice
_CYCLES = 300  # products for one attempt at a solve
_PATIENCE = 60  # fast cycles in one solve: where more are needed, the safe cycle does as well


@dataclass
class Allowance:
    """The cycles, each with one column, after which multigrid gives way if it `has_successor`."""

    cycles: float
    has_successor: Callable[[], bool]

    def spend(self, cycles: int) -> None:
        self.cycles -= cycles
        if self.cycles < 0 and self.has_successor():
            raise LinearSolveError("multigrid converges too slowly to beat a factorisation")


def with_multigrid(equations: Equations, allowance: Allowance | None = None) -> Inverse:
    """Krylov iterations on a sparse matrix, preconditioned by algebraic multigrid."""
    forward = in_background(lambda: Multigrid(equations.matrix), equations.n)

    @functools.cache
    def backward() -> Multigrid:
        matrix = equations.adjoint.matrix
        return in_background(lambda: Multigrid(matrix, forward), equations.n)

    def rough(b: Array, reduction: float, adjoint: bool) -> Array:
        return (backward() if adjoint else forward).solve(b, reduction, _CYCLES, allowance)

    refuse_null_vector(equations, rough)
    inverse = Refined(equations, rough, "multigrid", 'pass solver="lu" or a solver of your own')
    inverse.block_size = PANEL
    return inverse


class _Coarse(NamedTuple):
    prolongation: sp.csr_array
    matrix: sp.csr_array  # Galerkin's ``Pᴴ M P``, for the M of the level before
    weights: Array


class Multigrid:
    """Solves with a matrix M, through the equations ``W M x = W b``.

    W is the diagonal of Jacobi's weights. With it built into the matrices, each stage of a cycle
    is one pass of one kernel.

    The fast cycle runs in single precision, as memory traffic sets the pace, and repeats its sweeps
    and coarse corrections. That backfires where M is nearly singular, or where those steps diverge:
    under strong convection, or for an indefinite M. Once it has failed, the safe cycle takes over,
    which is a V(1,1) cycle in double precision. The Krylov method around either keeps all digits.
    """

    def __init__(self, matrix: sp.csr_array, like: "Multigrid | None" = None) -> None:
        """With `like`, a solver for the adjoint, this one takes the adjoints of its levels.

        Weights of its own would be those of columns, which suit no rows of unlike size.
        """
        self._matrix, matrix = matrix, matrix.tocsr()
        self.weights: Array = like.weights.conj() if like else _jacobi_weights(matrix)
        self.coarse: list[_Coarse] = (
            [_Coarse(P, M.conj().T.tocsr(), W.conj()) for P, M, W in like.coarse]
            if like
            else _coarse_levels(matrix)
        )
        weighted = _rows_times(self.weights, matrix)
        self._compiled = compiled = repays_compiling(matrix.shape[0])
        self._product = SlicedMatrix(weighted, matrix.dtype, compiled).times
        fast = not like or like.top.fast
        self.top: _Level = _Level(weighted, self.weights, self.coarse, fast, compiled)

    def solve(
        self, b: Array, reduction: float, cycles: int, allowance: Allowance | None = None
    ) -> Array:
        """Krylov iterations on ``M x = b``, until the residual has fallen by `reduction`."""

        def cycle(residual: Array) -> Array:
            if allowance:
                allowance.spend(residual.shape[1])
            return top.cycle(residual)

        b = tall.in_order(self.weights[:, None] * b, "C")
        if (top := self.top).fast:
            patience = min(cycles, _PATIENCE)
            x, converged = bicgstab(self._product, cycle, b, reduction, patience, top.dtype)
            if converged:
                return tall.in_order(x, "F")
            self.top = top = in_background(self._safe_levels, len(b))
        return tall.in_order(krylov_solve(self._product, cycle, b, reduction, cycles), "F")

    def _safe_levels(self) -> "_Level":
        weighted = _rows_times(self.weights, self._matrix.tocsr())
        return _Level(weighted, self.weights, self.coarse, False, self._compiled)


class _Level:
    """An approximate inverse of ``weighted = W M``, and coarser levels. Blocks are row-major."""

    def __init__(
        self,
        weighted: sp.csr_array,
        weights: Array,
        coarse: list[_Coarse],
        fast: bool,
        compiled: bool,
    ) -> None:
        single = np.dtype(np.complex64 if weighted.dtype.kind == "c" else np.float32)
        self.fast, self.dtype = fast, (dtype := single if fast else weighted.dtype)
        self.sweep = SlicedMatrix(
            sp.eye_array(len(weights), format="csr") - weighted, dtype, compiled
        )
        self._coarser: _Level | None = None
        if not coarse:
            self._inverse = _bounded_inverse(weighted.toarray()).astype(dtype)
            return
        prolongation, below, coarse_weights = coarse[0]
        restriction = _rows_times(coarse_weights, prolongation.conj().T.tocsr())
        restriction.data /= weights[restriction.indices]
        with np.errstate(over="ignore"):  # the fast cycle then fails at once
            self._restriction = SlicedMatrix(restriction, dtype, compiled)
        self._prolongation = SlicedMatrix(prolongation, dtype, compiled)
        self._coarser = _Level(
            _rows_times(coarse_weights, below), coarse_weights, coarse[1:], fast, compiled
        )
        self._twice = fast and len(coarse) > 1 and below.nnz < _CHEAP * weighted.nnz

    def cycle(self, b: Array) -> Array:
        """A sweep from zero, which gives b itself, a coarse correction and further sweeps."""
        if (coarser := self._coarser) is None:
            return self._inverse @ b
        residual = self._restriction.times(self.sweep.times(b))
        correction = coarser.cycle(residual)
        if self._twice:
            correction += coarser.cycle(coarser.sweep.times(correction, residual) - correction)
        x = self._prolongation.times(correction, b)
        for _ in range(_SWEEPS if self.fast else 1):
            x = self.sweep.times(x, b)
        return x


def _coarse_levels(matrix: sp.csr_array) -> list[_Coarse]:
    levels = []
    while matrix.shape[0] > _COARSEST:
        P = _prolongation(matrix)
        matrix = P.conj().T.tocsr() @ (matrix @ P)
        levels.append(_Coarse(P, matrix, _jacobi_weights(matrix)))
    return levels


def _rows_times(factors: Array, matrix: sp.csr_array) -> sp.csr_array:
    data = matrix.data * factors.repeat(np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _bounded_inverse(matrix: Array) -> Array:
    """The inverse of a matrix of norm about 1, kept from blowing up rounding errors."""
    left, values, right = np.linalg.svd(matrix)
    return ((left / np.maximum(values, 1e-10)) @ right).conj().T


def _jacobi_weights(matrix: sp.csr_array) -> Array:
    """Inverse row sums, turned so that they make the diagonal positive."""
    diagonal, sums = matrix.diagonal(), abs(matrix).sum(axis=1)
    phase = np.where(diagonal == 0, 1, np.sign(diagonal))
    return _DAMPING / phase / np.where(sums == 0, sums.max(initial=0) or 1, sums)


def _strong_links(matrix: sp.csr_array) -> sp.csr_array:
    """The symmetric graph of the links that are large in their row, and in that of their end.

    The second keeps aggregates from crossing a jump in the coefficients, which would hide the slow
    mode of a conducting inclusion. A state that is left alone follows its largest links.
    """
    n, lengths, columns = matrix.shape[0], np.diff(matrix.indptr), matrix.indices
    rows = np.arange(n, dtype=columns.dtype).repeat(lengths)
    moduli, largest = np.where(rows == columns, 0, abs(matrix.data)), np.zeros(n)
    moduli[(matrix.data * np.sign(matrix.diagonal()).conj().repeat(lengths)).real > 0] *= _CONTRARY
    np.maximum.at(largest, rows, moduli)
    own = np.sqrt(largest).repeat(lengths)
    strong = moduli > _STRONG * own * np.maximum(own, np.sqrt(largest)[columns])
    alone = np.bincount(rows[strong], minlength=n) == 0
    strong |= moduli >= np.where(alone & (largest > 0), largest, np.inf).repeat(lengths)
    graph = sp.csr_array((strong, columns.astype(np.int32), matrix.indptr.astype(np.int32)), (n, n))
    graph.eliminate_zeros()
    return graph + graph.T


def _prolongation(matrix: sp.csr_array) -> sp.csr_array:
    """The indicator vectors of the aggregates, smoothed along the strong links."""
    from pyamg.aggregation.aggregate import standard_aggregation

    strong = _strong_links(matrix)
    aggregates = standard_aggregation(sp.csr_matrix(strong))[0]  # pyamg 5.2 takes no csr_array
    plain = sp.csr_array(aggregates, dtype=matrix.dtype)
    # Weak links move to the diagonal, or they would widen every coarse stencil.
    kept = matrix * strong
    kept = kept + sp.diags_array(matrix.sum(axis=1) - kept.sum(axis=1))
    smooth = plain - sp.diags_array(_jacobi_weights(kept)) @ (kept @ plain)
    # In a graph without geometry each link leads to another aggregate, and a hub touches most of
    # them: smoothing would make the coarse matrix dense. Such graphs mix too fast to need it.
    stride = 1 + plain.shape[1] // _SAMPLE
    coarse_entries = stride * (sp.csr_array(smooth[:, ::stride].T) @ matrix @ smooth).nnz
    return sp.csr_array(smooth if coarse_entries <= _GROWTH * matrix.nnz else plain)
