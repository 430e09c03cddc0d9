"""From invariant subspaces of a pencil to the modes of the system, and to what they leave."""

import functools

import numpy as np
import scipy.linalg

from bignpm._linalg.floating import EPS
from bignpm._linalg.invariant import Invariant
from bignpm._linalg.schur import sorted_schur
from bignpm._linsolve.shifted import Factors
from bignpm._lti.dense import DenseModel
from bignpm._mor.parts.modes import Modes, SingularOverlapError
from bignpm._mor.parts.unstable import error_blocks
from bignpm._mor.rational.fast import scale_of_poles
from bignpm._mor.rational.shifted import ShiftedSystem
from bignpm._operators.scaling import product_terms
from bignpm._run.document import Block, Document
from bignpm._run.steps import once
from bignpm._util.types import Array

_ROUNDING = 10 * EPS  # the relative rounding error of the terms of a product
_SECOND_ORDER = 1e-6  # the share of a pole's correction that stays in doubt, as at an integrator


def modes_of(system: ShiftedSystem, parts: list[Invariant]) -> Modes:
    """The modes of subspaces of different scales. No block meets the rounding errors of another."""
    each = [_projected(system, part) for part in parts]
    if len(each) == 1:
        return each[0]
    model = functools.reduce(DenseModel.plus, (modes.model for modes in each))
    T, Z = sorted_schur(model.A, key=system.domain.sort_key)  # which only permutes the blocks
    right, left = np.hstack([m.right for m in each]), np.hstack([m.left for m in each])
    overlap = scipy.linalg.block_diag(*(modes.overlap for modes in each)) @ Z
    errors = abs(Z).T @ scipy.linalg.block_diag(*(modes.perturbation for modes in each)) @ abs(Z)
    model = DenseModel(T, Z.conj().T @ model.B, model.C @ Z)
    return Modes(model, right @ Z, left @ Z, overlap, EPS, None, system.domain, errors)


def _projected(system: ShiftedSystem, found: Invariant) -> Modes:
    """The two-sided projection, whose poles are right to second order, with their errors."""
    layout = system.layout
    A, U, V = found.orthonormal(layout, found.units).in_units(1.0)[:3]
    assert V is not None
    if scipy.linalg.svdvals(overlap := layout.sum(V.conj().T @ U))[-1] < len(overlap) * _ROUNDING:
        raise SingularOverlapError(
            f"VᴴU is singular: the order {len(overlap)} cuts through a multiple pole, or A is too "
            'non-normal to be truncated by modes; choose another r, or method="balanced"'
        )
    if scale_of_poles(system, np.linalg.eigvals(A)).all():
        U, V = _without_slower_modes(system, A, U, V @ np.linalg.inv(overlap).conj().T, overlap)
    W = equation_basis(system, A, V @ np.linalg.inv(overlap).conj().T)
    AU, EU = system.A.apply(U), system.E.apply(U)
    correction = layout.sum(W.conj().T @ (AU - EU @ A))
    T, Z = sorted_schur(A + correction, key=system.domain.sort_key)
    U, W = U @ Z, W @ Z
    # Rounding errors of either sign add up only as their squares do.
    terms = product_terms(system.A, U) + product_terms(system.E, U @ T)
    perturbation = _ROUNDING * (np.sqrt(layout.sum((abs(W) ** 2).T @ terms**2)) + abs(T).max())
    perturbation += _SECOND_ORDER * (abs(correction).max() + EPS * system.typical_rate)
    model = DenseModel(T, layout.sum(W.conj().T @ system.B), layout.sum(system.C @ U))
    left = V @ np.linalg.inv(overlap @ Z).conj().T
    return Modes(model, U, left, overlap @ Z, EPS, None, system.domain, perturbation)


def dump_modes(modes: Modes) -> Document:
    """The form in which a checkpoint holds the modes of `modes_of`, which have no subspace."""
    return {
        "model": modes.model,
        "basis": Block(modes.right),
        "left_basis": Block(modes.left),
        "overlap": modes.overlap,
        "perturbation": modes.perturbation,
    }


def load_modes(system: ShiftedSystem, saved: Document) -> Modes:
    model, bases = DenseModel(*saved["model"]), (saved["basis"], saved["left_basis"])
    return Modes(model, *bases, saved["overlap"], EPS, None, system.domain, saved["perturbation"])


def equation_basis(system: ShiftedSystem, A: Array, left: Array) -> Array:
    """The W with ``EᴴW = left``, for the left basis of the poles of A. E may be singular."""
    factors = _clear_of(system, A)
    return factors.solve(left, True) @ (factors.sigma * np.eye(len(A)) - A).conj().T


def _clear_of(system: ShiftedSystem, A: Array) -> Factors:
    """At a σ clear of the poles of A, and of the size at which their errors are not magnified."""
    rates = system.domain.rates(np.linalg.eigvals(A))
    clear = 2 * max(rates.real.max(), 0) + max(np.median(abs(rates)), 1e-3 * system.typical_rate)
    return system.hold_near(min(clear, rates.real.max(initial=0) + system.domain.nyquist))[1]


def _without_slower_modes(
    system: ShiftedSystem, A: Array, right: Array, left: Array, overlap: Array
) -> tuple[Array, Array]:
    """Dual bases of very fast poles, cleared by ``(σE − A)⁻¹A``, and then with this overlap.

    The ports of such poles can be as large as the poles, and magnify what rounding has let in.
    """
    factors = _clear_of(system, A)
    undo = factors.sigma * np.linalg.inv(A) - np.eye(len(A))
    right = factors.solve(system.A.apply(right)) @ undo
    left = system.adjoint_A.apply(equation_basis(system, A, left))
    left = system.adjoint_E.apply(factors.solve(left, True))
    return right, left @ np.linalg.solve(system.layout.sum(right.conj().T @ left), overlap.conj().T)


def _equation_bases(system: ShiftedSystem, modes: Modes) -> Array:
    """`equation_basis` for modes of any scales, block by block."""
    W = np.zeros(modes.left.shape, np.result_type(modes.left, system.dtype))
    for block in error_blocks(modes.model, modes.perturbation):
        W[:, block] = equation_basis(system, modes.model.part(block).A, modes.left[:, block])
    return W


class Remainder:
    """The ports of a system less those of some modes, and solves that keep the modes out."""

    def __init__(self, system: ShiftedSystem, modes: Modes, B: Array, C: Array) -> None:
        self.system, self.modes = system, modes
        U, L = modes.right, modes.left
        W, EU = L, U
        if modes.model.order:
            name = "equations of the unstable poles"
            W = once(name, lambda: _equation_bases(system, modes), Block)
            EU = system.E.apply(U)
        self._projectors = (U, L), (W, EU)
        self.B = np.asfortranarray(B - EU @ system.layout.sum(W.conj().T @ B))
        self.C = np.ascontiguousarray(C - system.layout.sum(C @ U) @ L.conj().T)

    def deflated(self, block: Array, adjoint: bool) -> Array:
        """A solution, or one with the adjoint, without what rounding has let in of the modes."""
        along, dual = self._projectors[adjoint]
        if not along.shape[1]:
            return block
        return block - along @ self.system.layout.sum(dual.conj().T @ block)
