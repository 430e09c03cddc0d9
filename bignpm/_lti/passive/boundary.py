"""Split off the poles on the stability boundary, and check that they store energy without loss."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from bignpm._linalg.floating import EPS, TINY
from bignpm._linalg.lapack import schur_form
from bignpm._linalg.schur import decouple, schur_eigenvalues, triangular
from bignpm._lti.dense import DenseModel, decouple_blocks, diagonal_blocks
from bignpm._lti.passive.verdict import Passivity
from bignpm._run.phases import poll
from bignpm._util.types import Array

ROUNDING = 100 * EPS  # the relative error that a few dense transformations leave in a number
DRIFT = 10 * EPS  # a pole up to this share of ‖A‖ beyond the boundary was moved there by rounding
_RESIDUE = 1e-9  # the relative error allowed in the residue of a well separated boundary pole
_CLUSTER = 100  # boundary poles within this multiple of their errors count as one multiple pole
_JORDAN = 1e-6  # a term in 1/s² below this share of its bound is rounding


def hermitian_part(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2


class Stable(NamedTuple):
    """A stable model in Schur form, with the norms to which rounding in B, C and D is relative."""

    model: DenseModel
    D: Array
    D_norm: float
    B_norm: float = 0.0  # these two count only if other poles were split off
    C_norm: float = 0.0


def stable_part(model: DenseModel, D: Array, dt: float) -> Stable | Passivity:
    """A model with the same ``G + Gᴴ`` and no pole on the boundary, or the verdict on a pole."""
    norm = float(np.linalg.norm(D))
    if not model.order:
        return Stable(model, D, norm)
    model, errors = _schur_model(model)
    poles = schur_eigenvalues(model.A)
    growth = abs(poles) - 1 if dt else poles.real
    allowed = np.maximum(errors, DRIFT * np.linalg.norm(model.A, 1))
    if (growth > allowed).any():
        return _at_fault(poles[np.argmax(growth - allowed)], dt, "is unstable")
    on_boundary = growth >= -errors
    if not on_boundary.any():
        return Stable(model, D, norm)
    right, left = decouple_blocks(model.A, on_boundary)
    B_norm = float(np.linalg.norm(model.B) * np.linalg.norm(left, axis=0).max())
    C_norm = float(np.linalg.norm(model.C))
    lossless = model.project(right, left)
    fault = _boundary_fault(lossless, model, allowed, on_boundary, dt)
    if fault is not None:
        return fault
    if dt:  # on the unit circle, R / (z − p) has the constant Hermitian part −R / 2p
        constant = lossless.C @ np.linalg.solve(lossless.A, lossless.B) / 2
        D, norm = D - constant, norm + B_norm * C_norm
    right, left = decouple_blocks(model.A, ~on_boundary)
    return Stable(model.project(right, left), D, norm, B_norm, C_norm)


def _at_fault(pole: complex, dt: float, fault: str) -> Passivity:
    frequency = float(np.angle(pole) / dt if dt else pole.imag)
    return Passivity(
        False, f"the pole {pole if pole.imag else pole.real:.6g} {fault}", frequency=frequency
    )


def _schur_model(model: DenseModel) -> tuple[DenseModel, Array]:
    """The model in Schur form, and a bound on the rounding error of each pole.

    Each diagonal block is treated alone, so that a fast one does not blur the others.
    """
    dtype = np.result_type(*model, float)
    A, B, C = (np.array(matrix, dtype) for matrix in model)
    errors = ROUNDING * abs(A.diagonal())
    (balance,) = scipy.linalg.get_lapack_funcs(("gebal",), (A,))
    blocks = diagonal_blocks(A)
    for block in (block for block in blocks if len(block) > 1):
        place = np.ix_(block, block)
        balanced, _, _, scale, _ = balance(A[place], scale=1, permute=0)
        T, Z = schur_form(balanced)
        A[place], errors[block] = T, _pole_errors(balanced, T, Z)
        B[block], C[:, block] = Z.conj().T @ (B[block] / scale[:, None]), C[:, block] * scale @ Z
    order = np.concatenate(blocks)
    return DenseModel(A, B, C).part(order), errors[order]


def _pole_errors(A: Array, T: Array, Z: Array) -> Array:
    """How far the eigenvalues of a Schur form T may be from those of A before it was rounded."""
    triangle, turn = triangular(T) if np.isrealobj(T) else (T, np.eye(len(T)))
    poles, left, right = scipy.linalg.eig(triangle, left=True)  # in the order of the diagonal
    overlap = np.maximum(abs(np.sum(left.conj() * right, axis=0)), EPS)
    left, right = (Z @ (turn @ vectors) for vectors in (left, right))
    residual = abs(np.sum(left.conj() * (A @ right - right * poles), axis=0))
    entries = np.sum(abs(left) * (abs(A) @ abs(right)), axis=0)
    # First-order bounds fail at a defective pole, which moves by the root of the perturbation.
    errors = np.minimum(
        (2 * residual + ROUNDING * entries) / overlap, ROUNDING**0.5 * np.linalg.norm(A, 1)
    )
    pairs = np.flatnonzero(T.diagonal(-1))
    errors[pairs] = errors[pairs + 1] = np.maximum(errors[pairs], errors[pairs + 1])
    return errors


def _boundary_fault(
    lossless: DenseModel, whole: DenseModel, errors: Array, on_boundary: Array, dt: float
) -> Passivity | None:
    """The verdict if a boundary pole is multiple, or its residue is not positive semidefinite."""
    T, Z = scipy.linalg.schur(lossless.A.astype(complex), "complex")
    model = DenseModel(T, Z.conj().T @ lossless.B, lossless.C @ Z)
    values, left, right = scipy.linalg.eig(T, left=True)
    poles = schur_eigenvalues(whole.A)
    places, rows, columns = scipy.linalg.eig(whole.A, left=True)
    driven = np.linalg.norm(rows.conj().T @ whole.B, axis=1)
    seen = np.linalg.norm(whole.C @ columns, axis=0)
    own = errors[on_boundary][abs(values[:, None] - poles[on_boundary]).argmin(axis=1)]
    close = abs(values[:, None] - values) <= _CLUSTER * np.minimum(own[:, None], own)
    count, labels = connected_components(close, directed=False)
    for members in (labels == label for label in range(count)):
        poll()
        pole, size, error = values[members].mean(), members.sum(), own[members].max()
        if size == 1:
            V, W = right[:, members], left[:, members]
            W = W / (V.conj().T @ W)
        else:
            V, W = decouple(T, members)
        A, B, C = model.project(V, W)
        # Rounding mixes into the residue a share of each other pole, the more the nearer it is.
        gaps = np.maximum(abs(places - pole), max(error, TINY))
        gaps[np.argsort(gaps)[:size]] = np.inf  # the pole itself
        shares = _RESIDUE + DRIFT / ROUNDING * error / gaps
        B_error = np.linalg.norm(shares * driven) * np.linalg.norm(W)
        C_error = np.linalg.norm(shares * seen)
        tolerance = B_error * (np.linalg.norm(C) + C_error) + C_error * np.linalg.norm(B)
        nilpotent, moment = A - pole * np.eye(size), B
        if (coupling := np.linalg.norm(nilpotent)) > _CLUSTER * size * error:
            for _ in range(size - 1):  # a Jordan block does no harm if the ports do not see it
                moment = nilpotent @ moment / coupling
                if np.linalg.norm(C @ moment) > _JORDAN * np.linalg.norm(C) * np.linalg.norm(B):
                    return _at_fault(pole, dt, "on the stability boundary is not simple")
        residue = C @ B / (pole if dt else 1)
        if np.linalg.norm(residue - hermitian_part(residue)) > tolerance or (
            np.linalg.eigvalsh(hermitian_part(residue))[0] < -tolerance
        ):
            fault = "on the stability boundary has a residue that is not positive semidefinite"
            return _at_fault(pole, dt, fault)
    return None


def cayley(stable: Stable) -> Stable:
    """The continuous model with ``s = (z − 1) / (z + 1)``, so that ω is tan(angle / 2)."""
    A, B, C = stable.model
    inverse = np.linalg.inv(A + (identity := np.eye(len(A))))
    model = DenseModel(inverse @ (A - identity), 2**0.5 * inverse @ B, 2**0.5 * C @ inverse)
    constant = C @ inverse @ B
    norm = stable.D_norm + float(np.linalg.norm(constant))
    return stable._replace(model=model, D=stable.D - constant, D_norm=norm)
