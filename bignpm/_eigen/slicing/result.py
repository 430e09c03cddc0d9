"""From the modes of a Hermitian pencil to the caller's partial Schur form, checked with A and E.

With the modes ``X = Q R``, the Schur form on Q is ``R Λ R⁻¹``.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignpm._eigen.krylov.slices import Slices
from bignpm._eigen.monitor import Stop
from bignpm._eigen.problem.criterion import CRITERIA
from bignpm._eigen.problem.partial_schur import RankedSchur
from bignpm._eigen.problem.tolerances import (
    ROUNDING,
    TYPICAL_ERROR,
    relative_residual,
    resolution,
)
from bignpm._eigen.request import Request
from bignpm._eigen.result import SolverData, Subspace, as_solved, completed, solver_data
from bignpm._eigen.slicing.pencil import HermitianPencil
from bignpm._eigen.verify.conditioning import lost_to_rounding
from bignpm._eigen.verify.doubts import express
from bignpm._eigen.verify.gap import tie_message
from bignpm._kernels import tall
from bignpm._linalg.floating import EPS, TINY, powers_of_two
from bignpm._linalg.invariant import Invariant
from bignpm._run.phases import phase, poll
from bignpm._util.errors import NoGapWarning, warn
from bignpm._util.types import Array

_CHUNK = 32  # columns of a product, so that it needs little further memory
_WELL_CONDITIONED = 4  # of a block: up to this, one Cholesky QR leaves it orthonormal
_PARALLEL = 1e4  # of the modes: beyond this, the caller's units are too poor for their Schur form
_ROW = 5  # the terms of an equation, over that of its diagonal
_ALIKE = 3  # times their errors: the distance up to which two eigenvalues are copies
_ZERO = 0.3  # of the bound on its rounding error: an eigenvalue that has no digit
_MEASURING = "checking the modes"


class _Measures(NamedTuple):
    """For each column of a Schur form, in the units of an eigenvalue."""

    residuals: Array  # as the caller would measure them
    weighted: Array  # with each equation judged by its own size, which no units change
    rounding: Array  # the least that can be asked of those


@phase(_MEASURING)
def confirmed_subspace(request: Request, pencil: HermitianPencil, state: Slices) -> Subspace:
    """The wanted ones of the locked modes. LinAlgError says that they fail the test."""
    problem, monitor, criterion = request.problem, request.monitor, request.criterion
    modes, r = state.vectors[:, : len(state.values)], problem.r
    values, turn = _rayleigh_ritz(pencil, modes)
    ascending = np.argsort(state.values)
    errors = state.errors[ascending]
    # The factors and the products round differently, so each shows the other's errors.
    lost = abs(values - state.values[ascending]) + _random_rounding(pencil, modes)[ascending]
    _make_copies_orthogonal(modes, turn, values, _ALIKE * (lost + ROUNDING * EPS * abs(values)))
    ranked = np.argsort(-criterion.key(values), kind="stable")
    wanted = ranked[:r][np.argsort(-CRITERIA[problem.which].key(values[ranked[:r]]), kind="stable")]
    found, zero = _subspace(request, pencil, values[wanted], tall.combine(modes, turn[:, wanted]))
    if not solver_data(found).backward_error <= max(problem.tol, problem.fallback_tol):
        residual = solver_data(found).backward_error
        raise np.linalg.LinAlgError(f"the modes have a residual of {residual:.1e}")

    express(lost_to_rounding(found.eigenvalues, lost[wanted], zero, resolution(problem.tol)))
    spectrum = RankedSchur(np.diag(values[ranked]), errors[ranked], False, criterion)
    if tie := tie_message(spectrum, r):
        warn(tie, NoGapWarning)
    others = np.append(values[ranked[r:]], state.guesses)
    others = others[criterion.key(others) <= criterion.key(last := values[ranked[r - 1]])]
    gap = criterion.gap(last, max(others, key=criterion.key)) if len(others) else 0.0
    left = _left_basis(pencil, as_solved(found)) if request.options.left else None
    monitor.record(found.residual, r)
    found = replace(found, gap=1.0 if tie else gap)
    return completed(found, monitor.products, tuple(monitor.history), left)


def unconfirmed_subspace(
    request: Request, pencil: HermitianPencil, values: Array, modes: Array
) -> Subspace | None:
    """For the error of a run that was stopped: the wanted ones of these modes, if there are any."""
    problem, monitor = request.problem, request.monitor
    ranked = np.argsort(-request.criterion.key(values), kind="stable")[: problem.r]
    wanted = ranked[np.argsort(-CRITERIA[problem.which].key(values[ranked]), kind="stable")]
    with contextlib.suppress(np.linalg.LinAlgError, Stop):
        if len(wanted):
            found = _subspace(request, pencil, values[wanted], modes.T[wanted].T)[0]
            return completed(found, monitor.products, tuple(monitor.history), None)
    return None


def backward_error(pencil: HermitianPencil, values: Array, modes: Array, tol: float) -> float:
    """The relative residual of some modes, as `confirmed_subspace` would judge it."""
    _, weighted, rounding = _measures(pencil, np.asfortranarray(modes), np.diag(values))
    return relative_residual(weighted, abs(values), rounding, tol)


def _rayleigh_ritz(pencil: HermitianPencil, modes: Array) -> tuple[Array, Array]:
    """With A itself. A mode has the errors of those that were locked before it, and loses them."""
    products = (tall.in_order(pencil.A.apply(modes[:, part]), "F") for part in _chunks(modes))
    projected = np.hstack([tall.gram(modes, each) for each in products])
    turn = scipy.linalg.eigh(projected + projected.conj().T, driver="evd")[1]
    quotients = np.einsum("ij,ij->j", turn.conj(), projected @ turn).real  # small ones keep digits
    order = np.argsort(quotients, kind="stable")
    return quotients[order], turn[:, order]


def _make_copies_orthogonal(modes: Array, turn: Array, values: Array, radii: Array) -> None:
    """Change `turn`, so that the modes of a multiple eigenvalue are orthogonal without E too."""
    starts = np.flatnonzero(np.diff(values) > radii[1:] + radii[:-1]) + 1
    for copies in np.split(np.arange(len(values)), starts):
        if len(copies) > 1:
            block = tall.combine(modes, turn[:, copies])
            turn[:, copies] = turn[:, copies] @ np.linalg.eigh(tall.gram(block, block))[1]


def _subspace(
    request: Request, pencil: HermitianPencil, values: Array, modes: Array
) -> tuple[Subspace, Array]:
    """In the place of the modes, and which of its eigenvalues cannot be told from zero."""
    problem, levels = request.problem, pencil.rounding_errors(values, modes)
    solved, R = _schur_form(pencil, values, modes)
    basis, T = solved.right if solved.scaling is None else solved.right * solved.scaling, solved.A
    request.monitor.products += len(values)
    residuals, weighted, rounding = _measures(pencil, basis, T)
    rounding = np.maximum(rounding, levels.max())  # which the projection has spread over all modes
    zero, errors = abs(values) <= _ZERO * levels, weighted + TYPICAL_ERROR * rounding
    backward = relative_residual(weighted, abs(values), rounding, problem.tol)
    data = SolverData(None, errors, backward, coordinates=R)
    if solved.scaling is not None:
        basis, T = _in_callers_units(basis, T)
        residuals = _measures(pencil, basis, T).residuals
        data = data._replace(scaled=solved._replace(errors=errors))
        data = data._replace(residual_norms=np.maximum(errors, residuals))
    sizes = np.where(zero, pencil.rates.max(), abs(values))
    residual = float((residuals / np.maximum(sizes, TINY)).max())
    return Subspace(basis, T, residual, 1.0, 0, (), which=problem.which, _data=data), zero


def _schur_form(pencil: HermitianPencil, values: Array, modes: Array) -> tuple[Invariant, Array]:
    """In the place of the modes, with their coordinates. It is in the caller's units if it can be.

    Lagrange multipliers, for one, are forces, and may be so large that the modes look parallel.
    """
    units: Array | float = 1.0
    try:
        R = _orthonormalise(modes)
    except np.linalg.LinAlgError:
        modes /= (units := powers_of_two(-np.log(_sizes(pencil, values))[:, None] / 2))
        R = _orthonormalise(modes)
    return Invariant(_similar(R, np.diag(values)), modes, None, units), R


def _in_callers_units(block: Array, T: Array) -> tuple[Array, Array]:
    """Householder's QR keeps the digits of small rows if the large ones come first."""
    order = np.argsort(-abs(block).max(axis=1))
    basis, R = np.linalg.qr(block[order])
    return np.asfortranarray(basis[order.argsort()]), _similar(R, T)


def _similar(R: Array, T: Array) -> Array:
    """``R T R⁻¹`` for two triangles, with the very diagonal of T."""
    similar = scipy.linalg.solve_triangular(R, (R @ T).T, trans="T").T
    np.fill_diagonal(similar, T.diagonal())
    return similar


def _orthonormalise(block: Array) -> Array:
    """Cholesky QR in place. It gives R with unit columns, or raises if they are nearly parallel."""
    block /= np.sqrt(tall.squared_norms(block))
    R = np.eye(block.shape[1])
    for _ in range(2):
        factor = scipy.linalg.cholesky(tall.gram(block, block))
        if (condition := np.linalg.cond(factor)) > _PARALLEL:
            raise np.linalg.LinAlgError("the modes are nearly parallel")
        tall.combine(block, scipy.linalg.solve_triangular(factor, np.eye(len(R))), out=block)
        R = factor @ R
        if condition < _WELL_CONDITIONED:
            break
    return R


def _left_basis(pencil: HermitianPencil, solved: Invariant) -> Array:
    """``E right``, orthonormal in the units of the solve."""
    return np.linalg.qr(solved.units * pencil.mass(solved.units * solved.right))[0]


def _sizes(pencil: HermitianPencil, values: Array) -> Array:
    """Of the terms in each equation, for a mode with ones for its entries."""
    return pencil.stiffnesses + abs(values).max() * pencil.masses


def _measures(pencil: HermitianPencil, basis: Array, T: Array) -> _Measures:
    sizes, parts = _sizes(pencil, T.diagonal()), []
    for part in _chunks(basis):
        columns, mass = basis[:, part], pencil.mass(basis[:, part])
        residual = pencil.A.apply(columns)
        residual -= pencil.mass(tall.combine(basis[:, : part.stop], T[: part.stop, part]))
        lengths = _norms(mass, 1 / sizes)
        rounding = ROUNDING * pencil.precision * _norms(columns, sizes) / lengths
        plain = np.sqrt(tall.squared_norms(residual) / tall.squared_norms(mass))
        parts.append([plain, _norms(residual, 1 / sizes) / lengths, rounding])
    return _Measures(*np.hstack(parts))


def _random_rounding(pencil: HermitianPencil, modes: Array) -> Array:
    """In each Rayleigh quotient, where the errors of the rows add up as their squares do."""
    weights = pencil.stiffnesses[:, None]
    terms = (weights * abs(modes[:, part]) ** 2 for part in _chunks(modes))
    return _ROW * EPS * np.hstack([np.linalg.norm(each, axis=0) for each in terms])


def _norms(block: Array, weights: Array) -> Array:
    return np.sqrt(np.einsum("i,ij,ij->j", weights, block.conj(), block).real)


def _chunks(block: Array) -> Iterator[slice]:
    for first in range(0, block.shape[1], _CHUNK):
        poll()
        yield slice(first, first + _CHUNK)
