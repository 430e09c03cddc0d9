"""Small dense models: the algebra that is left once the large matrix has done its part."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from bignpm._types import Array

EPS = float(np.finfo(float).eps)
_BATCH = 2**21  # numbers held at once by a frequency sweep


class Dense(NamedTuple):
    """The transfer function ``C (zI − A)⁻¹B``. It may have no states at all."""

    A: Array
    B: Array
    C: Array

    @property
    def order(self) -> int:
        return len(self.A)

    def project(self, right: Array, left: Array) -> "Dense":
        """The model on the span of `right`, where ``leftᴴ right = I``."""
        rows = left.conj().T
        return Dense(rows @ self.A @ right, rows @ self.B, self.C @ right)

    def plus(self, other: "Dense") -> "Dense":
        """Both models side by side, with their outputs added."""
        A = scipy.linalg.block_diag(self.A, other.A)
        return Dense(A, np.vstack([self.B, other.B]), np.hstack([self.C, other.C]))

    def dual(self) -> "Dense":
        return Dense(self.A.conj().T, self.C.conj().T, self.B.conj().T)

    def steady_states(self) -> Array:
        """Where a unit step on each input leads."""
        return np.linalg.solve(np.eye(self.order) - self.A, self.B)

    def markov(self, count: int) -> Array:
        """``C Aʲ B`` for ``j < count``, from two tables of about √count powers."""
        doublings = (count.bit_length() + 1) // 2
        rows, power = self.C, self.A
        for _ in range(doublings):
            rows, power = np.vstack([rows, rows @ power]), power @ power
        columns = [self.B]
        while len(columns) << doublings < count:
            columns.append(power @ columns[-1])
        return (rows @ np.array(columns)).reshape(-1, len(self.C), self.B.shape[1])[:count]


class Sweep:
    """The values of a small model on the unit circle, from one Schur form."""

    def __init__(self, model: Dense) -> None:
        self._T, Z = scipy.linalg.schur(model.A, output="complex")
        self._B, self._C = Z.conj().T @ model.B, model.C @ Z
        self.poles = np.diag(self._T)

    def __call__(self, angles: Array) -> Array:
        batches = 1 + len(angles) * self._B.size // _BATCH
        return np.concatenate([self._at(np.exp(1j * a)) for a in np.array_split(angles, batches)])

    def _at(self, points: Array) -> Array:
        order, inputs = self._B.shape
        states, points = np.tile(self._B, len(points)), np.repeat(points, inputs)
        for i in reversed(range(order)):
            states[i] += self._T[i, i + 1 :] @ states[i + 1 :]
            states[i] /= points - self._T[i, i]
        return (self._C @ states).reshape(len(self._C), -1, inputs).swapaxes(0, 1)


def gains(responses: Array) -> Array:
    """The largest singular value of each matrix."""
    return np.linalg.norm(responses, 2, axis=(-2, -1))


def decouple(schur: Array, keep: Array) -> tuple[Array, Array]:
    """Right and left bases, with ``leftᴴ right = I``, for the marked poles of a Schur form.

    The right basis is orthonormal. Poles keep their order, and conjugates must be marked alike.
    """
    count, identity = int(keep.sum()), np.eye(len(schur), dtype=schur.dtype)
    if count in (0, len(schur)):
        return identity[:, :count], identity[:, :count]
    trsen, trsyl = scipy.linalg.get_lapack_funcs(("trsen", "trsyl"), (schur,))
    T, Z, *_, stuck = trsen(keep, schur, identity, job="N")
    kept, rest = slice(count), slice(count, None)
    coupling, scale, _ = trsyl(T[kept, kept], T[rest, rest], T[kept, rest], isgn=-1)
    if stuck or abs(coupling).max() * EPS > 1e-3 * scale:
        raise ValueError(
            f"{count} poles cannot be parted from the others, which nearly coincide with them "
            "(VᴴU is singular); choose another order"
        )
    return Z[:, kept], Z[:, kept] + Z[:, rest] @ coupling.conj().T / scale


def balance(model: Dense) -> tuple[Array, Array, Array]:
    """Hankel singular values, and the right and left bases that balance a stable model.

    States whose singular value is lost in rounding are left out.
    """
    reach, sight = _gramian_factor(model), _gramian_factor(model.dual())
    outer, values, inner = np.linalg.svd(sight.conj().T @ reach, full_matrices=False)
    count = np.count_nonzero(values > 8 * EPS * values.max(initial=0))
    weights = values[:count] ** -0.5
    right, left = reach @ inner[:count].conj().T, sight @ outer[:, :count]
    return values[:count], right * weights, left * weights


def _gramian_factor(model: Dense) -> Array:
    """Z with ``Z Zᴴ = Σ Aʲ B Bᴴ Aᴴʲ``, by doubling. Never squaring Z keeps small values exact."""
    factor, power = model.B, model.A
    for _ in range(64):
        if np.linalg.norm(power) < EPS:
            break
        triangle: Any = np.linalg.qr(np.hstack([factor, power @ factor]).conj().T, mode="r")
        factor = triangle.conj().T
        power = power @ power
        power[abs(power) < 1e-100] = 0  # subnormal numbers are slow
    return factor
