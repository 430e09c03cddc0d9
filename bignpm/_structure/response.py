"""The response of a small dense structure at thousands of frequencies."""

import functools
import math

import numpy as np
import scipy.linalg

from bignpm._linalg.floating import TINY
from bignpm._model.structure import Structure
from bignpm._run.phases import in_background, poll
from bignpm._util.types import Array

_DIAGONAL = 1e-12  # what a change to modal coordinates leaves off the diagonal, as a share of it
# A state needs no direct solve if its residual is this share of its load, or of rounding size.
_SOLVED, _ROUNDED = 1e-11, 2e-15
_BATCH = 2**21  # entries of the states that are held at a time


def diagonal_if_nearly(matrix: Array) -> Array:
    """Without its other entries, if all of those are rounding errors."""
    diagonal = np.diag(matrix.diagonal())
    is_diagonal = abs(matrix - diagonal).max(initial=0) <= _DIAGONAL * abs(diagonal).max(initial=0)
    return diagonal if is_diagonal else matrix


def poles_of(structure: Structure) -> Array:
    """The poles, for a regular M. Those of uncoupled modes are exact, even at zero."""
    M, D, K = structure[:3]
    if all(map(_is_diagonal, (M, D, K))):
        decay, square = D.diagonal() / M.diagonal() / 2, K.diagonal() / M.diagonal()
        root = np.sqrt(decay**2 - square + 0j)
        fast = -decay - np.where(decay.real * root.real < 0, -root, root)
        return np.r_[fast, np.where(root.imag, -2 * decay - fast, square / (fast + TINY))]
    return np.linalg.eigvals(companion_matrix(M, D, K)) + 0j


def companion_matrix(M: Array, D: Array, K: Array) -> Array:
    """``[0 I; −M⁻¹K −M⁻¹D]``."""
    return np.vstack([np.eye(len(M), 2 * len(M), len(M)), -np.linalg.solve(M, np.hstack([K, D]))])


class Response:
    """Solves with ``K + sD + s²M``, in coordinates that are orthonormal in ``K + σ²M``.

    Uncoupled modes take a division. Others take one eigendecomposition for all s. That fails near
    a defective pole, so each solution is checked, and is found directly if it is poor.
    """

    def __init__(self, structure: Structure, top: float) -> None:
        self.structure, self._top = structure, top
        self._terms = [X * top**power for power, X in enumerate(structure[2::-1])]
        self._is_diagonal = all(map(_is_diagonal, self._terms))

    @functools.cached_property
    def poles(self) -> Array:
        """Accurate near the band, and not far beyond it."""
        if self._is_diagonal:
            return poles_of(self.structure)
        values = self._eigen[0]
        return self._top * (1 + 1 / values[values != 0])

    def states(self, points: Array, loads: Array, transposed: bool = False) -> Array:
        """The solutions for `loads`. Both are indexed by coordinate, point and column."""
        poll()
        s, terms = points[:, None] / self._top, [X.T if transposed else X for X in self._terms]
        if self._is_diagonal:
            return loads / sum(X.diagonal()[:, None, None] * s**k for k, X in enumerate(terms))
        values, right, left = self._eigen
        right, left = (left.T, right.T) if transposed else (right, left)
        factors = 1 / (s - 1) / (1 - (s - 1) * values[:, None, None])

        def solve(block: Array, chosen: Array | slice) -> Array:
            return times(right, factors[:, chosen] * times(left, block))

        states, chosen = solve(loads, slice(None)), np.arange(len(points))
        sizes = np.polynomial.polynomial.polyval(abs(s), [abs(X).max() for X in terms])
        for is_last in False, True:
            x = states[:, chosen]
            residual = loads[:, chosen] - sum(
                s[chosen] ** k * times(X, x) for k, X in enumerate(terms)
            )
            allowed = _SOLVED * abs(loads[:, chosen]).max(axis=0)
            allowed += _ROUNDED * sizes[chosen] * abs(x).max(axis=0)
            poor = ~(abs(residual).max(axis=0) <= allowed).all(axis=1)
            chosen = chosen[poor]
            if not is_last:
                states[:, chosen] += solve(residual[:, poor], chosen)
        for place in chosen:
            poll()
            matrix = sum(X * s[place] ** k for k, X in enumerate(terms))
            states[:, place] = np.linalg.solve(matrix, loads[:, place])
        return states

    def transfer(self, points: Array, seen: Array | slice = slice(None)) -> Array:
        """The response at each point, of the coordinates that are `seen`."""
        _, _, _, B, C, velocity_C = self.structure
        values = [np.zeros((0, len(C), B.shape[1]))]
        step = max(1, _BATCH // B.size)
        for s in (points[first : first + step] for first in range(0, len(points), step)):
            X = self.states(s, np.broadcast_to(B[:, None], (len(B), len(s), B.shape[1])))[seen]
            found = times(C[:, seen], X)
            if velocity_C.any():
                found += s[:, None] * times(velocity_C[:, seen], X)
            values.append(found.swapaxes(0, 1))
        return np.concatenate(values)

    @functools.cached_property
    def _eigen(self) -> tuple[Array, Array, Array]:
        """θ, R and L such that the inverse at s is ``R diag(1 / (t (1 − tθ))) L``, with t = s − 1.

        That is a shift to the real point `top`, which maps massless modes to θ = 0.
        """

        def decompose() -> tuple[Array, Array, Array]:
            K, D, M = self._terms
            inverse, size = np.linalg.inv(K + D + M), len(M)
            values, vectors = scipy.linalg.eig(companion_matrix(K + D + M, D + 2 * M, M))
            return values, vectors[:size], np.linalg.pinv(vectors)[:, size:] @ inverse

        return in_background(decompose, 2 * len(self._terms[0]))


def _is_diagonal(matrix: Array) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def times(matrix: Array, states: Array) -> Array:
    """The product with states that are indexed by coordinate, point and column."""
    flat = np.ascontiguousarray(states, complex).reshape(len(states), math.prod(states.shape[1:]))
    product = (
        matrix @ flat if np.iscomplexobj(matrix) else (matrix @ flat.view(float)).view(complex)
    )
    return product.reshape(len(matrix), *states.shape[1:])
