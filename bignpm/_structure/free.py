"""The slow poles of a free structure: those of its rigid body, wherever damping moves them."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions
from bignpm._linalg.schur import decouple
from bignpm._lti.dense import DenseModel
from bignpm._model.structure import Structure
from bignpm._operators.matrices import by_parts
from bignpm._operators.rows import conjugate_transpose, diagonal_matrix, product
from bignpm._structure.modes import (
    Growth,
    counted,
    find_modes,
    frequency_above,
    leading_directions,
    lowest_modes,
)
from bignpm._structure.motion import Motion
from bignpm._structure.rigid import at_zero
from bignpm._structure.space import Space
from bignpm._structure.surrogate import lowest_judged
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array

_SOFT = 1e-13  # of its diagonal: a stiffness that is definite without so much has no rigid motion
_BEYOND = 6  # modes that are looked at after those that may be rigid
_OF_MODES, _OF_POLES = 1e-5, 1e-8  # the residuals of all those modes, and of the slow poles
_SLOW = 0.3  # of the first elastic frequency: a pole that damping moves further needs no care
_MAX_STEPS = 30  # for the slow poles; each gains about the factor between them and that frequency


class SlowPoles(NamedTuple):
    """Their `model`, and bases in the states ``[x; x']`` with ``leftᴴ right = I``."""

    model: DenseModel
    right: Array
    left: Array
    is_restored: bool  # whether every other motion has a positive stiffness


def slow_poles(motion: Motion, low: float, tolerance: float) -> SlowPoles | None:
    """None unless the structure has both rigid-body modes and elastic ones.

    The stiffness of the former is set to zero, unless that would show at the frequency `low`, or
    near the first elastic mode.
    """
    layout = motion.layout
    soft = diagonal_matrix(layout, max(_SOFT, motion.precision) * abs(motion.stiffnesses))
    try:
        if not (count := motion.factor(motion.K - soft, "K")[1]):
            return None
    except LinearSolveError:
        count = _BEYOND
    monitor = Monitor(layout, SolverOptions())  # which only polls, as none of this work is saved
    top = frequency_above(motion, count + _BEYOND, monitor)
    growth = Growth(space := Space(motion, top), monitor, np.random.default_rng(0))
    counts = counted(motion, top)[:1]
    growth.start(np.zeros((layout.rows, 0)), counts[0][1])
    find_modes(growth, counts, _OF_MODES)
    squares, _, body = lowest_modes(space, counts[0][1])
    if body.rigid.all() or not body.rigid.any():
        return None
    clear = lowest_judged(body.scatter, tolerance, elastic := squares[~body.rigid], top)
    is_zeroed = body.scatter <= body.rounding or 0 < clear <= (low or math.inf)
    for _ in range(_MAX_STEPS):
        whole, k = space.structure(), space.expanded
        modal, turn = space.in_modes(k)
        modal = at_zero(modal, body.mask(k) & is_zeroed, motion.is_dissipative)
        A, U, W = _slowest(modal, body.mask(k), _SLOW * math.sqrt(abs(elastic).min()), is_zeroed)
        residuals = np.hstack(
            [
                _residual([X[k:, :k] for X in whole[:3]], turn @ U, A),
                _residual([X.conj().T[k:, :k] for X in whole[:3]], turn @ W, A.conj().T),
            ]
        )
        if np.linalg.norm(residuals) <= _OF_POLES:
            break
        growth.expand(leading_directions(residuals / _OF_POLES), 1.0, 0)
    U, W = (
        by_parts(space.vectors, X) if np.iscomplexobj(X) else space.vectors(X)
        for X in (turn @ U, turn @ W)
    )
    return SlowPoles(*_in_full_states(motion, A, U, W), bool((elastic > 0).all()))


def _slowest(
    modal: Structure, rigid: Array, radius: float, is_zeroed: bool
) -> tuple[Array, Array, Array]:
    """A, U and W for the poles within a radius, but at most two for each `rigid` mode.

    ``M U A² + D U A + K U = 0``, and W does the same for the adjoint. The first states are the
    positions of the rigid-body modes.
    """
    (M, D, K), size, count = modal[:3], len(modal.M), int(rigid.sum())
    identity = np.eye(size)
    # The poles s become 1 / (1 − s / radius), so that massless coordinates do no harm.
    inverse = np.linalg.inv(np.block([[identity, -identity], [K, radius * D + radius**2 * M]]))
    shifted = inverse @ scipy.linalg.block_diag(identity, radius**2 * M)
    with np.errstate(divide="ignore", invalid="ignore"):
        moduli = np.sort(abs(1 - 1 / np.linalg.eigvals(shifted)))
    last = min(2 * count, int(np.sum(moduli < 1)))
    limit = (moduli[last - 1] + min(moduli[last], 2)) / 2

    def is_slow(real: complex, imag: float = 0.0) -> bool:
        return abs((theta := real + 1j * imag) - 1) <= limit * abs(theta)

    T, Z, kept = scipy.linalg.schur(shifted, sort=is_slow)
    right, left = (Z @ X for X in decouple(T, np.arange(2 * size) < kept))
    positions = left[:size][rigid].conj().T
    turn = np.hstack([positions, scipy.linalg.null_space(positions.conj().T)])
    right, left = right @ turn, left @ np.linalg.inv(turn).conj().T
    A = radius * (np.eye(kept) - np.linalg.inv(left.conj().T @ shifted @ right))
    A[:, :count] *= not is_zeroed
    W = (inverse.conj().T @ left)[size:]
    return A, right[:size], W / np.linalg.norm(W)


def _residual(coefficients: list[Array], U: Array, A: Array) -> Array:
    M, D, K = coefficients
    return (M @ U @ A + D @ U) @ A + K @ U


def _in_full_states(
    motion: Motion, A: Array, U: Array, W: Array
) -> tuple[DenseModel, Array, Array]:
    layout, (M, D, _, B, C, velocity_C) = motion.layout, motion.given
    momenta, right = product(M, W), np.vstack([U, U @ A])
    left = np.vstack([product(conjugate_transpose(D), W) + momenta @ A.conj().T, momenta])
    dual = np.linalg.inv(layout.sum(left.conj().T @ right))
    model = DenseModel(A, dual @ layout.sum(W.conj().T @ B), layout.sum(C @ U + velocity_C @ U @ A))
    return model, right, left @ dual.conj().T
