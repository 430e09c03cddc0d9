"""The Schur form without the GIL, which SciPy's wrapper holds for as long as LAPACK takes."""

import ctypes

import numpy as np
import scipy.linalg
from numba.extending import get_cython_function_address

from bignpm._run.phases import QUICK_ROWS, in_background, phase
from bignpm._util.types import Array

DENSE = "solving a dense eigenproblem"


def schur_form(matrix: Array) -> tuple[Array, Array]:
    """``T, Z`` as `scipy.linalg.schur` gives them, for a finite matrix of doubles."""
    if len(matrix) <= QUICK_ROWS:
        return scipy.linalg.schur(matrix, check_finite=False)
    T = np.array(matrix, complex if np.iscomplexobj(matrix) else float, order="F")
    with phase(DENSE):
        return T, in_background(lambda: _gees(T), len(T))


def _cython_integer() -> type[np.signedinteger]:
    """The integers of `scipy.linalg.cython_lapack`, which since SciPy 1.18 may have 64 bits."""
    blas = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    return np.int64 if blas.get("cython blas ilp64") else np.intc


def _gees(T: Array) -> Array:
    """Overwrite a matrix with its Schur form, and return the Schur vectors."""
    real, Z = np.isrealobj(T), np.empty_like(T)
    address = get_cython_function_address("scipy.linalg.cython_lapack", "dz"[not real] + "gees")
    integer = _cython_integer()
    n, n_sorted, size, info = (np.array([value], integer) for value in (len(T), 0, -1, 0))
    values, spare, work = np.empty(len(T), T.dtype), np.empty(len(T)), np.empty(1, T.dtype)
    for _ in range(2):  # the first call asks for the size of the workspace
        rest = (spare, Z, n, work, size) if real else (Z, n, work, size, spare)
        arrays = [each.ctypes.data for each in (n, T, n, n_sorted, values, *rest)]
        arguments = b"V", b"N", None, *arrays, None, info.ctypes.data
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arguments))(address)(*arguments)
        size[0] = work[0].real
        work = np.empty(size[0], T.dtype)
    if info[0]:
        raise np.linalg.LinAlgError("the QR algorithm has not converged")
    return Z
