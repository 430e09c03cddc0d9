"""The five problems on which speed is compared, at any size, and their true eigenvalues."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks.planted import Problem, by_modulus
from bignpm import gallery

RANKS = {"heat2d": 10, "heat3d": 10, "oscillators": 10, "markov": 8, "disk": 6}

_BOXES = {"heat2d": (250, 230), "heat3d": (60, 56, 52), "oscillators": (141, 148)}
_ANGLE = 0.05
_ACCURACY = 1e-7  # convection makes the eigenvalues far more sensitive than the residual
# What `orthogonal_iteration` finds for the full-size disk, which takes it most of a minute.
_RIM = (
    -0.52981250978 + 0.85595938020j,
    -0.99839249752 + 0.12030782804j,
    0.84425416768 + 0.54510249118j,
)


def matrix(name: str, scale: float = 1) -> sp.csr_array:
    """The gallery's matrix of this name, with about `scale` times as many states."""
    if name == "markov":
        return gallery.markov(8 * round(50_000 * scale))
    if name == "disk":
        return gallery.disk(round(20_000 * scale))
    if name == "oscillators":
        return gallery.oscillators(_box(name, scale), angle=_ANGLE)
    return gallery.heat(_box(name, scale))


def problem(name: str, scale: float = 1) -> Problem:
    """The matrix with its truth, which owes nothing to any solver that is compared."""
    A, r = matrix(name, scale), RANKS[name]
    if name == "markov":
        values = orthogonal_iteration(A, r, width=r, stride=10)
    elif name == "disk" and scale == 1:
        values = np.c_[_RIM, np.conj(_RIM)].ravel()
    elif name == "disk":
        values = orthogonal_iteration(A, r, width=48, stride=200)
    else:
        values = gallery.heat_eigenvalues(_box(name, scale))[: 2 * r]
        if name == "oscillators":
            values = np.outer(values, np.exp([1j * _ANGLE, -1j * _ANGLE])).ravel()
    return Problem(A, r, values, _ACCURACY, kind=name)


def orthogonal_iteration(A: sp.csr_array, r: int, width: int, stride: int) -> np.ndarray:
    """The r dominant eigenvalues by the textbook method, in SciPy and LAPACK alone.

    It is slow, but has no restart and no filter that could lose an eigenvalue: from a random
    start, every mode grows by exactly its modulus in each step.
    """
    block = np.random.default_rng(1).standard_normal((A.shape[0], width))
    for _ in range(100):
        for _ in range(stride):
            block = A @ block
        block = np.ascontiguousarray(scipy.linalg.qr(block, mode="economic")[0])
        product = A @ block
        values, vectors = np.linalg.eig(block.T @ product)
        wanted = np.abs(values) >= np.abs(by_modulus(values)[r - 1])
        values, vectors = values[wanted], vectors[:, wanted]
        if np.linalg.norm(product @ vectors - block @ vectors * values, axis=0).max() < 1e-9:
            return by_modulus(values)
    raise RuntimeError("the reference iteration did not converge")


def scaled_box(shape: Sequence[int], scale: float) -> tuple[int, ...]:
    """A grid of the same proportions, with about `scale` times as many points."""
    return tuple(round(side * scale ** (1 / len(shape))) for side in shape)


def _box(name: str, scale: float) -> tuple[int, ...]:
    return scaled_box(_BOXES[name], scale)
