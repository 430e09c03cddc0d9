"""Solvers that cannot be taken on trust: Krylov methods and the caller's own.

Their results are refined; see Carson and Higham, "Accelerating the Solution of Linear Systems by
Iterative Refinement in Three Precisions". For the Krylov methods, see Barrett and others,
"Templates for the Solution of Linear Systems".
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator, gcrotmk

from bignpm._kernels.iterative.updates import advance, inner, redirect
from bignpm._linsolve.inverse import Equations, Inverse, norm
from bignpm._run.phases import poll
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array, Matrix

_PRECISION = 450  # in roundings: 1e-13 in double precision
_PLAIN_PRODUCTS = 10_000  # for one attempt without a preconditioner
_MARGIN = 0.3  # on the reduction that is needed, as a second attempt would cost more
_LEAST_REDUCTION = 0.01  # a solver that is asked for less could seem to have stalled
PANEL = 4  # columns that are solved together
_DEPTH = 20  # GCROT's directions between restarts
_USEFUL = 1e-3  # the relative residual that an unfinished BiCGStab must reach to be kept
_MODEST = 1e-4  # the most that GCROT is asked for: at the rounding level it goes astray

# Given a few columns of size 1, the factor by which their residuals should fall and whether to
# take the adjoint, a rough solve returns as many columns.
RoughSolve: TypeAlias = Callable[[Array, float, bool], Array]


class Refined(Inverse):
    """Rough solves, corrected until the true residual is small, or else an error."""

    is_iterative = True

    def __init__(self, equations: Equations, rough: RoughSolve, method: str, remedy: str) -> None:
        self._equations, self._rough, self._method, self._remedy = equations, rough, method, remedy
        self.precision = _PRECISION * equations.rounding

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        return self.approximate(block, adjoint, 0.0, None)

    def approximate(self, block: Array, adjoint: bool, tol: float, guess: Array | None) -> Array:
        x = np.zeros(block.shape, block.dtype, "F") if guess is None else guess.copy("F")
        for first in range(0, block.shape[1], PANEL):
            panel = slice(first, first + PANEL)
            b = np.asfortranarray(block[:, panel])  # NumPy is slow on short row-major rows
            self._refine(x[:, panel], b, adjoint, max(tol, self.precision), guess is not None)
        return x

    def _refine(self, x: Array, b: Array, adjoint: bool, tol: float, guessed: bool) -> None:
        """In place, from x = 0 unless it is `guessed`."""
        equations = self._equations.adjoint if adjoint else self._equations
        residual = b
        error = size = equations.size(b)
        if not np.isfinite(size).all():
            raise LinearSolveError(f"a right-hand side for {equations.name} holds NaN or Inf")
        aim = tol * size
        if guessed:
            x[:, size == 0] = 0
            error = equations.size(residual := b - equations.product(x))
            aim += 2 * equations.rounding * equations.size_of_terms(x)
        unsolved = error > aim
        while unsolved.any():
            poll()
            previous, needed = error, (aim[unsolved] / error[unsolved]).min()
            columns = slice(None) if unsolved.all() else unsolved  # a mask makes copies
            reduction = min(_MARGIN * needed, _LEAST_REDUCTION)
            step = self._rough(residual[:, columns] / error[columns], reduction, adjoint)
            if equations.layout.any(~np.isfinite(step)):
                raise self._failure(adjoint, "it returned NaN or Inf")
            x[:, columns] += step * error[columns]
            residual = b - equations.product(x)
            if ((error := equations.size(residual)) <= tol * size).all():
                return
            terms = equations.size_of_terms(x)
            aim = tol * size + 2 * equations.rounding * terms
            stalled = unsolved & ~(error < previous / 4)
            if (failed := stalled & ~(error <= tol * size + self.precision * terms)).any():
                worst = (error[failed] / size[failed]).max()
                raise self._failure(adjoint, f"the relative residual stays at {worst:.1e}")
            unsolved &= ~stalled & (error > aim)

    def _failure(self, adjoint: bool, symptom: str) -> LinearSolveError:
        name = self._equations.name
        return LinearSolveError(
            f"{self._method} failed to solve with {'the adjoint of ' * adjoint}{name}: {symptom}. "
            f"If {name} is not singular, {self._remedy}"
        )


def without_preconditioner(equations: Equations) -> Inverse:
    """Krylov iterations on a matrix known only by its products."""

    def rough(b: Array, reduction: float, adjoint: bool) -> Array:
        product = (equations.adjoint if adjoint else equations).product
        scale = equations.row_sums[0]  # SciPy's tests for a breakdown are absolute

        def scaled(x: Array) -> Array:  # after a breakdown, which is no fault of the operator's
            return product(x) / scale if np.isfinite(x).all() else x

        return krylov_solve(scaled, lambda x: x, b / scale, reduction, _PLAIN_PRODUCTS)

    refuse_null_vector(equations, rough)
    remedy = "give it as a sparse matrix, or pass a solver of your own as solver="
    return Refined(equations, rough, "an unpreconditioned Krylov method", remedy)


def with_user_solver(
    equations: Equations, matrix: Matrix, prepare: Callable[[Matrix], Any]
) -> Inverse:
    """The caller's solver. It gets copies, and plain vectors one at a time."""
    if not isinstance(matrix, LinearOperator):
        matrix = sp.csc_array(matrix) if sp.issparse(matrix) else matrix.copy()
    try:
        prepared = prepare(matrix)
    except RuntimeError as error:
        if "singular" not in str(error):  # SuperLU has no class of its own for that
            raise
        raise np.linalg.LinAlgError(str(error)) from error
    solve = getattr(prepared, "solve", prepared)
    if not callable(solve):
        raise TypeError(
            "solver(matrix) must return a function b -> x or an object with a solve method, "
            f"but it returned {type(prepared).__name__}"
        )

    def rough(block: Array, _: float, adjoint: bool) -> Array:
        return np.column_stack([checked_solve(b.copy(), adjoint) for b in block.T])

    def checked_solve(b: Array, adjoint: bool) -> Array:
        length = norm(b)  # a solver in single precision has little range
        b /= length
        try:
            x = solve(b, trans="H") if adjoint else solve(b)
        except TypeError as error:
            if not adjoint:
                raise
            raise LinearSolveError(
                f"solves with the adjoint of {equations.name} are needed, for the left subspace; "
                f'the function that solver returns must accept (b, trans="H"), but: {error}'
            ) from error
        if isinstance(x, tuple) or np.shape(x) not in (b.shape, (len(b), 1)):
            raise LinearSolveError(
                f"the solver for {equations.name} must return just a vector of length {len(b)}"
            )
        x = np.asarray(x).reshape(b.shape)
        return length * np.asarray(x if b.dtype.kind == "c" else x.real, b.dtype)

    remedy = "make it more accurate, or leave it out"
    return Refined(equations, rough, "the given solver", remedy)


def refuse_null_vector(equations: Equations, rough: RoughSolve) -> None:
    """Raise LinAlgError for a singular matrix, on which a plain solve would only fail slowly.

    Iterations do converge on ``M x = M z``. What ``z − x`` keeps of a random z is a null vector.
    """
    z = equations.gaussian(1, 1).astype(equations.dtype)
    previous = np.inf
    while equations.layout.norm(z) > 1e-6:
        image = equations.product(z)
        (size,), (terms,) = equations.size(image), equations.size_of_terms(z)
        noise = 10 * equations.rounding * terms
        if size <= noise:
            raise np.linalg.LinAlgError("it maps a vector to zero")
        if not size < previous / 4:
            return
        previous = size
        z -= size * rough(image / size, max(1e-5, 0.2 * noise / size), False)


def krylov_solve(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    reduction: float,
    products: int,
) -> Array:
    """BiCGStab is light on memory traffic. Where it breaks down, GCROT cannot."""
    x, converged = bicgstab(product, precondition, b, reduction, products, b.dtype)
    with np.errstate(all="ignore"):  # a failure shows in the true residual
        if converged or norm(b - product(x)) < _USEFUL * norm(b):
            return x
        A, M = (
            LinearOperator((b.size, b.size), _on_vectors(f, b.shape), dtype=b.dtype)
            for f in (product, precondition)
        )
        size, aim = norm(b), max(reduction, _MODEST)
        x, _ = gcrotmk(A, b.ravel() / size, M=M, rtol=aim, maxiter=products // _DEPTH, m=_DEPTH)
        return size * x.reshape(b.shape)


def bicgstab(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    reduction: float,
    products: int,
    dtype: DTypeLike,
) -> tuple[Array, bool]:
    """The solution, and whether the residual has fallen by `reduction`.

    The columns, of like size, are solved as one long vector: that takes hardly more steps than
    a single one does, and each matrix is read once for all.

    x and r take the same steps, however those were rounded. So the vectors that only choose the
    steps, and go to the preconditioner, are of `dtype`, which may be less precise than b.
    """
    A, M, size = product, precondition, norm(b) or 1.0  # single precision has little range
    x, r = np.zeros(b.shape, b.dtype), np.divide(b, size, order="C")
    shadow, p, rounded = (r.astype(dtype) for _ in range(3))
    rho, residual = inner(shadow, r)[0], 1.0
    with np.errstate(all="ignore"):  # a breakdown shows in a coefficient
        for _ in range(products // 2):
            poll()
            v = A(z := M(p))
            if not np.isfinite(alpha := rho / inner(shadow, v)[0]):
                break
            if (residual := advance(r, rounded, x, alpha, z, v)) <= reduction:
                break
            t = A(z := M(rounded))
            if not np.isfinite(omega := np.divide(*inner(t, r))):
                break
            if (residual := advance(r, rounded, x, omega, z, t)) <= reduction:
                break
            previous, rho = rho, inner(shadow, r)[0]
            if not np.isfinite(beta := rho / previous * alpha / omega):
                break
            redirect(p, rounded, beta, omega, v)
        x *= size
    return x, residual <= reduction


def _on_vectors(function: Callable[[Array], Array], shape: tuple) -> Callable[[Array], Array]:
    """A function of blocks, for their entries in one long vector."""

    def flattened(x: Array) -> Array:
        poll()
        return function(x.reshape(shape)).ravel()

    return flattened
