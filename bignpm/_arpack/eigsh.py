"""A stand-in for `scipy.sparse.linalg.eigsh`."""

import functools
from typing import Any

import numpy as np

from bignpm._arpack.call import Call, Eigenpairs, checked_choice
from bignpm._arpack.select import selected
from bignpm._kernels.tall import combine
from bignpm._linalg.norms import norms
from bignpm._operators.base import Operator
from bignpm._operators.matrices import wrap
from bignpm._util.types import Array, Matrix

_WHICH = {"LM": "LM", "SM": "SM", "LA": "LR", "SA": "SR", "BE": "BE"}
_ASYMMETRIC = 1e-3  # far above rounding and the noise of an inner solve, and below any convection
_COMPLEX = 1e-4  # of the largest eigenvalue: an imaginary part that no residual explains
_DEPENDENT = 1e-8  # the least eigenvalue of the Gram matrix of independent unit vectors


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
        As for `eigs`.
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
    call = Call(A, k, M, sigma, v0, ncv, maxiter, tol, Minv, OPinv, rng)
    if call.sigma is None:
        mode = "normal"  # which SciPy does not look at then
    checked_choice(mode, "mode", ("normal", "buckling", "cayley"))
    if call.real and call.sigma is not None and call.sigma.imag:
        raise ValueError(f"sigma must be real for a real symmetric A, not {call.sigma}")
    stiffness, mass = wrap(call.A, "A"), None if call.M is None else wrap(call.M, "M")
    with call.layout.running():
        _require_hermitian(stiffness, mass)
    finish = functools.partial(_hermitian_pairs, call, stiffness if mode == "buckling" else mass)
    name = None if mode == "normal" else mode
    values, vectors = selected(call, _WHICH[which], name, return_eigenvectors, finish)
    if return_eigenvectors:
        return values, vectors
    if call.real and call.sigma is None:
        keys = {"LM": abs(values), "SM": -abs(values), "SA": -values}.get(which, values)
        return values[np.argsort(keys, kind="stable")]
    return values


def _require_hermitian(A: Operator, M: Operator | None) -> None:
    """On the range of M: a finite-element code may clear the rows of fixed nodes, not columns."""
    layout = A.layout
    probes = layout.random(np.random.default_rng(0), 2, A.dtype)
    if M is not None:
        probes = np.asfortranarray(probes * (M.apply(probes[:, :1]) != 0))
    for name, operator in {"A": A, "M": M}.items():
        if operator is None:
            continue
        image = np.asfortranarray(operator.apply(probes))
        image /= norms(layout, image).max() or 1.0
        projected = layout.inner(probes.astype(image.dtype), image)
        if abs(projected - projected.conj().T).max() > _ASYMMETRIC:
            raise ValueError(f"{name} is not symmetric or Hermitian, as eigsh needs; use eigs")


def _hermitian_pairs(call: Call, metric: Operator | None, pairs: Eigenpairs) -> Eigenpairs:
    """Real ascending eigenvalues, and vectors that are orthonormal in the metric."""
    values, vectors = pairs
    if (abs(values.imag) > _COMPLEX * abs(values).max(initial=0)).any():
        raise ValueError("the eigenvalues are complex, as M is not positive definite; use eigs")
    order, real = np.argsort(values.real, kind="stable"), np.float32 if call.single else float
    if vectors is None:
        return Eigenpairs(values.real[order].astype(real), None)
    if call.real:  # errors can make a conjugate pair of a double eigenvalue
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    vectors = _orthonormal(call, metric, np.asfortranarray(vectors[:, order]))
    dtype = real if call.real else np.result_type(real, np.complex64)
    return Eigenpairs(values.real[order].astype(real), vectors.astype(dtype, copy=False))


def _orthonormal(call: Call, metric: Operator | None, vectors: Array) -> Array:
    """The nearest such vectors. Only those of one eigenvalue move by more than their errors."""
    if not vectors.shape[1]:
        return vectors
    image = vectors if metric is None else np.asfortranarray(metric.apply(vectors))
    gram = call.layout.inner(vectors, image)
    if (squares := gram.diagonal().real).min() > 0:
        lengths = np.sqrt(squares)
        spectrum, turn = np.linalg.eigh(gram / lengths / lengths[:, None])
        if spectrum[0] > _DEPENDENT:
            return combine(vectors, (turn / np.sqrt(spectrum)) @ turn.conj().T / lengths[:, None])
    raise ValueError(
        "the eigenvectors cannot be made orthonormal in M (in buckling mode, in A), which is not "
        "positive definite on them; use eigs"
    )
