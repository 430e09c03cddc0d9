"""A stand-in for `scipy.sparse.linalg.eigsh`."""

from typing import Any

import numpy as np

from bignpm._arpack.call import Call, checked_choice
from bignpm._arpack.hermitian import HermitianForm
from bignpm._arpack.select import selected
from bignpm._util.types import Array, Matrix

_WHICH = {"LM": "LM", "SM": "SM", "LA": "LR", "SA": "SR", "BE": "BE"}


def eigsh(
    A: Matrix,
    k: int = 6,
    M: Matrix = None,
    sigma: float | None = None,
    which: str = "LM",
    v0: Array | None = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Matrix = None,
    OPinv: Matrix = None,
    mode: str = "normal",
    rng: Any = None,
) -> Any:
    """k eigenpairs of a Hermitian matrix, with the arguments and results of SciPy's ``eigsh``.

    Parameters
    ----------
    A : sparse matrix, array or LinearOperator, n × n
        Real symmetric or complex Hermitian. One that plainly is not is refused.
    k : int
        From 1 to n.
    M : matrix, optional
        Solve ``A x = λ M x``. It is Hermitian and positive definite; with `sigma`, semidefinite.
        In buckling mode it may be indefinite, and A is positive definite instead.
    sigma : real number, optional
        With it, `which` refers to the w that `mode` gives.
    which : {"LM", "SM", "LA", "SA", "BE"}
        The largest or smallest in modulus or in value, or half from both ends. Of an odd k, the
        upper end gets more.
    v0, ncv, maxiter, tol, return_eigenvectors, Minv, OPinv, rng
        As for `eigs`. Beside an `OPinv`, A may be a placeholder in the normal mode, and M in
        buckling mode.
    mode : {"normal", "buckling", "cayley"}
        ``w = 1 / (λ − σ)``, ``λ / (λ − σ)`` or ``(λ + σ) / (λ − σ)``.

    Returns
    -------
    w : real ndarray, k
        Ascending. As in SciPy, those of a real A without `sigma` and without eigenvectors come
        with the most wanted last.
    v : ndarray, n × k
        If `return_eigenvectors`. They are orthonormal in M, or in buckling mode in A.

    Raises
    ------
    scipy.sparse.linalg.ArpackNoConvergence
        With the eigenpairs that have converged. It is a `ConvergenceError` too.

    Examples
    --------
    >>> import bignpm, numpy as np, scipy.sparse
    >>> string = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(999, 999))
    >>> w, v = bignpm.eigsh(string, k=3, which="SA")
    >>> (np.sqrt(w) * 1000 / np.pi).round(3)
    array([1., 2., 3.])
    """
    checked_choice(which, "which", tuple(_WHICH))
    if sigma is None:
        mode = "normal"  # which SciPy does not look at then
    checked_choice(mode, "mode", ("normal", "buckling", "cayley"))
    call = Call(A, k, M, sigma, v0, ncv, maxiter, tol, Minv, OPinv, rng, _WHICH[which], mode)
    if call.real and call.sigma is not None and call.sigma.imag:
        raise ValueError(f"sigma must be real for a real symmetric A, not {call.sigma}")
    with call.layout.running():
        finish = HermitianForm(call, mode == "buckling").finish
    name = None if mode == "normal" else mode
    values, vectors = selected(call, _WHICH[which], name, return_eigenvectors, finish)
    if return_eigenvectors:
        return values, vectors
    if call.real and call.sigma is None:
        keys = {"LM": abs(values), "SM": -abs(values), "SA": -values}.get(which, values)
        return values[np.argsort(keys, kind="stable")]
    return values
