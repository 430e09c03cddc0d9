"""A stand-in for `scipy.sparse.linalg.eigs`."""

import math
from typing import Any

import numpy as np

from bignpm._eigen.api import solve_problem
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions, checked_shift, checked_start
from bignpm._eigen.problem.criterion import NearestTo
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._linsolve.build import as_operator
from bignpm._operators.matrices import wrap
from bignpm._operators.validation import checked_matrix
from bignpm._util.types import Array, Matrix
from bignpm._util.validation import checked_integer, checked_number

_FULL_ACCURACY = 1e-13  # what SciPy's tol=0 stands for
_GOOD_ENOUGH = 1e-10  # and what it settles for, where rounding bars that


def eigs(
    A: Matrix,
    k: int = 6,
    M: Matrix = None,
    sigma: complex | None = None,
    which: str = "LM",
    v0: Array | None = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Matrix = None,
    OPinv: Matrix = None,
    OPpart: str | None = None,
    rng: Any = None,
) -> Any:
    """k eigenvalues and eigenvectors, with the arguments and results of SciPy's ``eigs``.

    Parameters
    ----------
    A : sparse matrix, array or LinearOperator, n × n
    k : int
        From 1 to n.
    M : matrix, optional
        Solve ``A x = λ M x``. It need not be symmetric.
    sigma : number, optional
        Find the eigenvalues nearest to it, also for a real A and a complex `sigma`.
    which : {"LM"}
        The largest in modulus; with `sigma`, the nearest. Other choices are refused.
    v0 : array of length n, optional
        A guess, which is joined by random vectors.
    ncv : int, optional
        The least number of Krylov vectors to keep.
    maxiter : int, optional
        The most cycles of the Krylov basis.
    tol : float
        The relative residual. 0 means 1e-13, or as near to that as rounding allows.
    return_eigenvectors : bool
    Minv, OPinv : matrix or LinearOperator, optional
        The inverse of M (without `sigma`), or of ``A − sigma M`` (with it).
    OPpart : None
        Refused: a complex `sigma` is handled in complex arithmetic.
    rng : int or numpy.random.Generator, optional
        None stands for a fixed seed, so that calls can be repeated.

    Returns
    -------
    w : complex ndarray, k
        Largest or nearest first. Single precision in, single precision out.
    v : complex ndarray, n × k
        Unit eigenvectors, if `return_eigenvectors`. Those of a multiple eigenvalue are orthonormal.

    Raises
    ------
    ConvergenceError
        Where SciPy raises ``ArpackNoConvergence``. Both are RuntimeErrors.

    Warns
    -----
    AccuracyWarning
        If eigenvalues have lost their digits, or one is defective and lacks eigenvectors.

    Examples
    --------
    >>> import bignpm, numpy as np, scipy.sparse
    >>> A = scipy.sparse.diags_array(np.arange(1000.0))
    >>> bignpm.eigs(A, k=2, sigma=10.2, return_eigenvectors=False).real.round(9)
    array([10., 11.])
    """
    if which != "LM":
        hint = "; for the smallest in modulus, pass sigma=0" if which == "SM" else ""
        raise ValueError(f'which={which!r} is not supported, only "LM"{hint}')
    if OPpart is not None:
        raise ValueError("OPpart is not supported; leave it out for the eigenvalues nearest sigma")
    shift = checked_shift(sigma, "sigma")
    single = getattr(A, "dtype", None) in (np.float32, np.complex64)
    solver = _given_inverse(M, shift, Minv, OPinv)
    operator = as_operator(A, M, solver=solver)
    layout = operator.layout
    with layout.collective():
        k = checked_integer(k, "k", 1, layout.n)
        asked = checked_number(tol, "tol", below=1)
        tol, fallback_tol = max(asked, _FULL_ACCURACY), asked or _GOOD_ENOUGH
        ncv = 0 if ncv is None else min(checked_integer(ncv, "ncv", k + 1), layout.n)
        cycles = math.inf if maxiter is None else checked_integer(maxiter, "maxiter", 1)
        start = None if v0 is None else checked_start(v0, "v0", layout)
    layout.require_same(k=k, tol=tol, ncv=ncv, maxiter=cycles, v0=start is None)
    options = SolverOptions(tol=tol, shift=shift, start=start, solver=solver)
    problem = EigenProblem(
        operator, k, tol, min_ncv=ncv, fallback_tol=fallback_tol, orthonormal=False
    )
    generator = layout.bcast(np.random.default_rng(0 if rng is None else rng))
    with layout.running():
        found = solve_problem(problem, options, Monitor(layout, options, cycles), generator)

    values, dtype = found.eigenvalues, np.complex64 if single else complex
    order = np.arange(k)  # they come by falling modulus
    if shift is not None:
        order = np.argsort(-NearestTo(shift).key(values), kind="stable")[:k]
    if not return_eigenvectors:
        return values[order].astype(dtype)
    return values[order].astype(dtype), found.eigenvectors()[:, order].astype(dtype, copy=False)


def _given_inverse(M: Matrix, shift: complex | None, Minv: Matrix, OPinv: Matrix) -> Any:
    """The `solver` option that uses the inverse the caller gave, if any."""
    if Minv is not None and (M is None or shift is not None):
        raise ValueError("Minv has a use only with M and without sigma; leave it out")
    if OPinv is not None and shift is None:
        raise ValueError("OPinv has a use only with sigma; leave it out")
    name, given = ("Minv", Minv) if shift is None else ("OPinv", OPinv)
    if given is None:
        return "auto"
    inverse = wrap(checked_matrix(given, name), name)
    return lambda _: lambda b: inverse.apply(b[:, None])[:, 0]
