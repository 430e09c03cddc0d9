"""The parts of `structures` with their damping, forces and bands, and a specialist's reduction."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import bignpm
from benchmarks import structures


class Vibration(NamedTuple):
    """``M x'' + D x' + K x = B u`` and ``y = C x``, with a band in radians per second."""

    M: sp.csr_array
    D: sp.csr_array | None
    K: sp.csr_array
    B: np.ndarray
    C: np.ndarray
    band: tuple[float, float]

    def system(self):
        return bignpm.System.second_order(*self[:5])

    def points(self, omega):
        """Where it is judged: without damping, at a ratio of 0.1%."""
        undamped = self.D is None and self.K.dtype.kind != "c"
        return (1j + 1e-3 * undamped) * np.asarray(omega)


def forces(part, *places):
    """A unit force for each pair of a point and an axis, on the nearest node."""
    B = np.zeros((part.K.shape[0], len(places)))
    for column, (point, axis) in enumerate(places):
        B[3 * np.linalg.norm(part.nodes - point, axis=1).argmin() + axis, column] = 1
    return B


def rayleigh(part, ratio, low, high):
    """The damping that has this ratio at two frequencies."""
    return sp.csr_array(2 * ratio / (low + high) * (low * high * part.M + part.K))


def bracket(scale=1.0, mesh=structures.bricks):
    """With 1% of Rayleigh damping."""
    part = structures.bracket(scale, mesh)
    B = forces(part, ((0.3, 0, 0.03), 2), ((0.3, 0.15, 0), 1), ((0.15, 0, 0), 2))
    return Vibration(part.M, rayleigh(part, 0.01, 2e3, 4e4), part.K, B, B.T, (0, 8e4))


def housing(scale=1.0):
    """Free and undamped."""
    part = structures.housing(scale)
    B = forces(part, ((0, 0, 0.2), 1), ((0.4, 0.2, 0), 2), ((0.48, 0.1, 0.2), 0))
    return Vibration(part.M, None, part.K, B, B.T, (100, 2e4))


def block(scale=1.0, mesh=structures.bricks):
    """With a loss factor of 2%."""
    part = structures.block(scale, mesh)
    B = forces(part, ((0.4, 0, 0.22), 1), ((0.2, 0.28, 0.22), 2))
    return Vibration(part.M, None, (1 + 0.02j) * part.K, B, B.T, (0, 7e4))


def mounted(scale=1.0):
    """With a dashpot beside each spring, so that its damping is not proportional."""
    part, plate = structures.mounted(scale), structures.plate(scale)
    D = sp.csr_array(2e-7 * plate.K + 4e-4 * (part.K - plate.K))
    B = forces(part, ((0.3, 0.2, 0.03), 2), ((0.8, 0.3, 0.03), 2))
    return Vibration(part.M, D, part.K, B, B.T, (0, 2e4))


def grillage(scale=1.0):
    """With 2% of Rayleigh damping."""
    part, (nx, ny) = structures.grillage(scale), (round(110 * scale), round(70 * scale))
    B = np.zeros((part.K.shape[0], 2))
    # The first line of joints has lost its deflections to the support.
    B[[3 * (i * ny + j) - ny for i, j in [(nx // 3, ny // 4), (nx * 4 // 5, ny - 1)]], [0, 1]] = 1
    return Vibration(part.M, rayleigh(part, 0.02, 3, 100), part.K, B, B.T, (0, 150))


def coated(scale=1.0):
    """The free plate with a lossy patch at one end, and a probe far from the force."""
    plate = structures.plate(scale)
    patch = structures.plate(scale, lambda x, y, z: x < 0.3).K
    patch.resize(plate.K.shape)  # its nodes are the plate's first ones
    B, C = forces(plate, ((0.1, 0.1, 0), 2)), forces(plate, ((0.75, 0.4, 0.03), 2)).T
    return Vibration(plate.M, None, sp.csr_array(plate.K + 0.1j * patch), B, C, (100, 2e4))


def square(scale=1.0):
    """A clamped square plate, pushed at its centre, so that it feels few of its many modes."""
    part = structures.bricks(np.multiply(scale, (60, 60, 3)), (0.6, 0.6, 0.015))
    part = part.clamped(lambda x, y, z: np.maximum(abs(x - 0.3), abs(y - 0.3)) > 0.2999)
    B = forces(part, ((0.3, 0.3, 0.015), 2))
    return Vibration(part.M, rayleigh(part, 0.005, 3e3, 4e4), part.K, B, B.T, (0, 5e4))


MODELS = {each.__name__: each for each in (bracket, housing, block, mounted, grillage)}
# These had no part in the design.
OTHERS = {
    "tet_bracket": functools.partial(bracket, mesh=structures.tetrahedra),
    "tet_block": functools.partial(block, mesh=structures.tetrahedra),
    "coated": coated,
    "square": square,
}


class Specialist:
    """What a specialist would write on CHOLMOD: one factor, applied to the worst residual.

    It stops once its two latest models have agreed to `tol` twice, and neither truncates nor
    confirms. Its basis holds the responses to the inputs alone.
    """

    def __init__(self, model, tol=1e-4):
        from sksparse.cholmod import cholesky

        self.model, (low, high) = model, model.band
        given = [(model.K.real, 1, 0), (model.M, 1, 2), (model.D, 1, 1)]
        given += [(model.K.imag, 1j, 0)] * (model.K.dtype.kind == "c")
        self._terms = [term for term in given if term[0] is not None]
        self.basis = np.zeros((len(model.B), 0))
        self._small = np.zeros((len(self._terms), 0, 0))
        solve = cholesky(sp.csc_matrix((model.K.real + (high / 10) ** 2 * model.M).T))
        self._extend(solve(model.B))
        earlier, agreed, low = 0, 0, max(low, high / 1e3)
        while agreed < 2:
            natural = self.natural_frequencies()
            omega = np.r_[np.linspace(low, high, 100), natural[(low < natural) & (natural < high)]]
            values, size = self.response(omega), self.basis.shape[1]
            change = gains(values - self.response(omega, earlier)) / gains(values)
            agreed, earlier = (agreed + 1) * (change.max() < tol), size
            residual = self._residual(omega[change.argmax()])
            self._extend(solve(np.hstack([residual.real, residual.imag])))

    def natural_frequencies(self):
        (K, M), square = self._small[:2], self.model.band[1] ** 2
        return np.sqrt(abs(1 / scipy.linalg.eigh(M, K + square * M, eigvals_only=True) - square))

    def response(self, omega, size=None):
        """That of the first `size` vectors."""
        C = self._outputs[:, :size]
        return np.array([C @ self._states(s, size) for s in self.model.points(omega)])

    def _weights(self, s):
        return [factor * s**power for _, factor, power in self._terms]

    def _states(self, s, size=None):
        matrix = np.tensordot(self._weights(s), self._small[:, :size, :size], 1)
        return np.linalg.solve(matrix, self._inputs[:size])

    def _residual(self, omega):
        states = self._states(s := self.model.points(omega))
        x = self.basis @ states.real + 1j * (self.basis @ states.imag)
        pairs = zip(self._weights(s), self._terms, strict=True)
        return self.model.B - sum(weight * (X @ x) for weight, (X, *_) in pairs)

    def _extend(self, block):
        if not (count := (block := new_directions(self.basis, block)).shape[1]):
            return
        self.basis = np.hstack([self.basis, block])
        self._small = np.pad(self._small, [(0, 0), (0, count), (0, count)])
        for small, (X, *_) in zip(self._small, self._terms, strict=True):  # all are symmetric
            small[:, -count:] = self.basis.T @ (X @ block)
            small[-count:] = small[:, -count:].T
        self._inputs, self._outputs = self.basis.T @ self.model.B, self.model.C @ self.basis


def new_directions(basis, block):
    """An orthonormal basis of what a block adds to an orthonormal one, by two Gram matrices."""
    for least in 1e-12, 1e-2:
        block = block / np.linalg.norm(block, axis=0).clip(1e-300)
        block -= basis @ (basis.T @ block)
        squares, turn = np.linalg.eigh(block.T @ block)
        new = squares > max(least * squares.max(initial=0), 1e-26)
        block = block @ (turn[:, new] / np.sqrt(squares[new]))
    return block


def gains(values):
    return np.linalg.norm(values, 2, axis=(-2, -1))


def response_of(structure, points):
    """That of a small structure, by a direct solve at each point."""
    M, D, K, B, C, velocity_C = structure
    return np.array(
        [(C + s * velocity_C) @ np.linalg.solve(K + s * D + s * s * M, B) for s in points]
    )
