"""A small matrix in its eigenvectors, where those are fit to compute with."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignpm._linalg.floating import EPS, TINY
from bignpm._run.phases import in_background
from bignpm._util.types import Array

_MAX_CONDITION = 1e5  # of an eigenvalue: the diagonal form then keeps about ten digits
_ASYMMETRY = 1e3 * EPS  # of the largest entry: what rounding leaves in a Hermitian projection


class Eigenbasis(NamedTuple):
    """``A = right · diag(values) · inverse``, with unit columns in `right`."""

    values: Array
    right: Array
    inverse: Array

    def gramian_factor(self, B: Array) -> Array:
        """Z with ``Z Zᴴ = Σ Aʲ B Bᴴ Aᴴʲ``, from the closed form of that sum for a diagonal A."""
        ports, values = self.inverse @ B, self.values
        gramian = ports @ ports.conj().T / (1 - np.outer(values, values.conj()))
        sizes = np.sqrt(abs(gramian.diagonal())) + TINY**0.5  # so each mode keeps its own digits
        (cholesky,) = scipy.linalg.get_lapack_funcs(("pstrf",), (gramian,))
        factor, pivots, rank, _ = cholesky(gramian / np.outer(sizes, sizes), EPS, lower=True)
        return (self.right * sizes)[:, pivots - 1] @ np.tril(factor)[:, :rank]

    def adjoint(self) -> "Eigenbasis":
        """The same for Aᴴ."""
        lengths = np.linalg.norm(self.inverse, axis=1)
        right, inverse = self.inverse.conj().T / lengths, (self.right * lengths).conj().T
        return Eigenbasis(self.values.conj(), right, inverse)


def eigenbasis(matrix: Array) -> Eigenbasis | None:
    """None if the eigenvectors are so nearly dependent that a Schur form must serve."""
    return in_background(lambda: _eigenbasis(matrix), len(matrix)) if len(matrix) else None


def is_nearly_hermitian(matrix: Array) -> bool:
    return bool(
        abs(matrix - matrix.conj().T).max(initial=0) <= _ASYMMETRY * abs(matrix).max(initial=0)
    )


def _eigenbasis(matrix: Array) -> Eigenbasis | None:
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return Eigenbasis(matrix.diagonal().copy(), *[np.eye(len(matrix))] * 2)
    if is_nearly_hermitian(matrix):
        values, right = np.linalg.eigh((matrix + matrix.conj().T) / 2)
        return Eigenbasis(values, right, right.conj().T)
    values, right = np.linalg.eig(matrix)
    try:
        inverse = np.linalg.inv(right)
    except np.linalg.LinAlgError:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        fit = np.linalg.norm(inverse, axis=1).max() <= _MAX_CONDITION
    return Eigenbasis(values, right, inverse) if fit else None
