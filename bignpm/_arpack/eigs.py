"""A stand-in for `scipy.sparse.linalg.eigs`."""

from typing import Any

import numpy as np

from bignpm._arpack.call import Call, Eigenpairs, checked_choice
from bignpm._arpack.select import selected
from bignpm._eigen.problem.criterion import CRITERIA
from bignpm._util.types import Array, Matrix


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
        With it, `which` refers to ``1 / (λ − sigma)``, so the default gives the nearest.
    which : {"LM", "SM", "LR", "SR", "LI", "SI"}
        The largest or smallest modulus, real part or imaginary part. For a real A, the sign of the
        imaginary part does not count.
    v0 : array of length n, optional
        A guess, which is joined by random vectors.
    ncv : int, optional
        The least number of Krylov vectors to keep.
    maxiter : int, optional
        The most cycles of the Krylov basis.
    tol : float
        The relative residual. 0 means 1e-13, or as near to that as rounding or the
        operator's own noise allows.
    return_eigenvectors : bool
    Minv, OPinv : matrix or LinearOperator, optional
        The inverse of M (without `sigma`), or of ``A − sigma M`` (with it). Beside an `OPinv`,
        A may be a placeholder of the right shape and type.
    OPpart : {"r", "i"}, optional
        For a real A and a complex `sigma`: `which` refers to the eigenvalues of the real or the
        imaginary part of ``(A − sigma M)⁻¹M``. The default is the first, but with ``which="LM"``
        it is the whole, which gives the eigenvalues nearest `sigma` without their conjugates.
    rng : int or numpy.random.Generator, optional
        None stands for a fixed seed, so that calls can be repeated.

    Returns
    -------
    w : complex ndarray, k
        The most wanted first. Single precision in, single precision out.
    v : complex ndarray, n × k
        Unit eigenvectors, if `return_eigenvectors`. Those of a multiple eigenvalue are orthonormal.

    Raises
    ------
    scipy.sparse.linalg.ArpackNoConvergence
        With the eigenpairs that have converged. It is a `ConvergenceError` too.

    Warns
    -----
    AccuracyWarning
        If eigenvalues have lost their digits, one is defective, or the operator is noisy.

    Examples
    --------
    >>> import bignpm, numpy as np, scipy.sparse
    >>> A = scipy.sparse.diags_array(np.arange(1000.0))
    >>> bignpm.eigs(A, k=2, sigma=10.2, return_eigenvectors=False).real.round(9)
    array([10., 11.])
    """
    checked_choice(which, "which", tuple(CRITERIA))
    call = Call(A, k, M, sigma, v0, ncv, maxiter, tol, Minv, OPinv, rng, which)
    dtype = np.complex64 if call.single else complex

    def finish(pairs: Eigenpairs) -> Eigenpairs:
        vectors = None if pairs.vectors is None else pairs.vectors.astype(dtype, copy=False)
        return Eigenpairs(pairs.values.astype(dtype), vectors)

    values, vectors = selected(call, which, _part(call, which, OPpart), return_eigenvectors, finish)
    return (values, vectors) if return_eigenvectors else values


def _part(call: Call, which: str, OPpart: str | None) -> str | None:
    """The part of the complex operator that `which` refers to. None for the whole."""
    complex_shift = call.sigma is not None and bool(call.sigma.imag)
    if OPpart is None:
        return "r" if complex_shift and call.real and which != "LM" else None
    part = checked_choice(OPpart, "OPpart", ("r", "i", "R", "I")).lower()
    if call.sigma is None or not call.real or (part == "i" and not complex_shift):
        kind = "complex " * (part == "i")
        raise ValueError(f'OPpart="{part}" needs a real A and a {kind}sigma; leave it out')
    return part if complex_shift else None
