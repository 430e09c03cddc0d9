"""Eigenvectors and condition numbers from a partial Schur form that is known only to its residual.

In the Schur form of a multiple eigenvalue, the errors couple its copies. Back substitution would
divide those couplings by next to nothing, and give every copy the same vector.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from bignpm._kernels.tall import combine
from bignpm._linalg.floating import EPS, scale_of
from bignpm._linalg.invariant import Invariant
from bignpm._linalg.norms import norms
from bignpm._linalg.orthogonalise import polar
from bignpm._linalg.schur import schur_eigenvalues, triangular
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import AccuracyWarning, warn
from bignpm._util.types import Array

_PARALLEL = 30  # the coupling over the distance at which two eigenvectors are nearly the same
_MAGNIFIED = 100  # if A is not normal, errors can couple copies by this multiple of the residual
# A coupling above this share of the norm is kept, however loose the tolerance.
_TRUE_COUPLING = 1e-4
_ILL_CONDITIONED = 100  # the condition number from which an eigenvalue may be defective
_WITHIN_ERROR = 2  # an entry of at most twice its estimated error may be zero
_MARGIN = 10  # a safety factor in a comparison of two error estimates
_SAME = 1e-7  # orthonormal copies of an eigenvector are always worth this relative residual
_SINGULAR = 1e-30  # stands for a zero singular value


def eigenvectors(
    layout: RowLayout,
    form: Invariant,
    solved: Invariant,
    well_scaled: tuple[Array, Array] | None = None,
) -> Array:
    """Unit eigenvectors, orthonormal within each eigenspace.

    `form` is in the caller's units. If it was `solved` in others, it has more digits there.
    A `well_scaled` Schur form, with its errors, may show more eigenvalues to be distinct.
    """
    values, residual_norms = solved.values, solved.column_errors
    if (
        solved.scaling is None
        and (small := _if_distinct(solved.A, values, residual_norms)) is not None
    ):
        return _combined(solved.right, small)
    small = schur_eigenvectors(solved.A, residual_norms)
    vectors = _combined(solved.right, small)
    if solved.scaling is not None:
        vectors *= solved.scaling
        vectors /= norms(layout, vectors)
        # Unless the units make a trace of one eigenvector outweigh another.
        own = schur_eigenvectors(form.A, form.column_errors)
        misfit, unknown = _residuals(form, layout.inner(form.right, vectors), values)
        mixed = misfit - _WITHIN_ERROR * unknown > _MARGIN * sum(_residuals(form, own, values))
        if mixed.any():
            vectors[:, mixed] = _combined(form.right, own[:, mixed])
    distances, both = abs(values[:, None] - values), residual_norms[:, None] + residual_norms
    defective = _defective(small, distances, residual_norms)
    if well_scaled:
        defective &= _defective(schur_eigenvectors(*well_scaled), distances, well_scaled[1])
    if defective.any():
        warn(
            f"the eigenvalue {values[defective.argmax()]:.6g} is defective, or too nearly so to "
            f"tell: {defective.sum()} of these eigenvectors are almost linearly dependent. "
            "The basis from dominant_subspace spans the whole invariant subspace",
            AccuracyWarning,
        )
    copies = (distances <= both) & ~(defective[:, None] | defective)
    labels = connected_components(copies, directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        own = labels == label
        turned = polar(layout, vectors[:, own])[0]
        # Distinct eigenvalues with large errors may pass for copies, and share no eigenspace.
        misfit, unknown = _residuals(form, layout.inner(form.right, turned), values[own])
        spread = distances[np.ix_(own, own)].max() + _SAME * abs(values[own]).max()
        if (misfit <= _MAGNIFIED * unknown + _MARGIN * spread).all():
            vectors[:, own] = turned
    return vectors


def condition_numbers(layout: RowLayout, found: Invariant) -> Array:
    """``‖x‖ ‖y‖ / |yᴴx|`` for each eigenvalue, in the caller's units."""
    basis, left, scaling = found.right, found.left, found.scaling
    assert left is not None
    small = schur_eigenvectors(found.A, found.column_errors)
    dual = _inverse(layout.inner(left, basis) @ small).conj().T  # so that yᴴx = 1
    if scaling is None:
        return np.linalg.norm(dual, axis=0)
    right_lengths = norms(layout, _combined(basis, small) * scaling)
    with np.errstate(over="ignore"):
        return right_lengths * norms(layout, _combined(left, dual) / scaling)


def paired_condition_numbers(
    layout: RowLayout, form: Invariant, left: Invariant, well_scaled: tuple[Array, Array]
) -> Array:
    """Condition numbers from a Schur form of the adjoint, whose eigenvalues have the same order.

    Each meets only its own copies, so that one which is ill-conditioned does not spoil the others.
    """
    right, dual = (
        _combined(each.right, schur_eigenvectors(each.A, each.column_errors))
        for each in (form, left)
    )
    dual = dual.conj() if np.isrealobj(left.A) else dual
    overlap = layout.inner(dual, right) / norms(layout, dual)[:, None]
    values, errors = schur_eigenvalues(well_scaled[0]), well_scaled[1]
    copies = abs(values[:, None] - values) <= errors[:, None] + errors
    labels, conditions = connected_components(copies, directed=False)[1], np.empty(len(values))
    for label in range(labels.max() + 1):
        own = labels == label
        conditions[own] = np.linalg.norm(_inverse(overlap[np.ix_(own, own)]), axis=1)
    return conditions


def schur_eigenvectors(T: Array, residual_norms: Array) -> Array:
    """Unit eigenvectors of a Schur form, in its order, given the residual of each column."""
    scale = scale_of(T)
    T, residual_norms = T / scale, residual_norms / scale
    (pairs,) = T.diagonal(-1).nonzero()
    false = (
        np.maximum(abs(T[pairs + 1, pairs]), abs(T[pairs, pairs + 1]))
        <= _WITHIN_ERROR * residual_norms[pairs]
    )
    T[pairs[false] + 1, pairs[false]], pairs = 0, pairs[~false]
    triangle, Z = triangular(T)
    values, Y = triangle.diagonal(), np.eye(len(T), dtype=complex)
    for i in reversed(range(len(T) - 1)):
        later = slice(i + 1, None)
        couplings, distances = triangle[i, later] @ Y[later, later], values[later] - values[i]
        sizes = abs(couplings)
        spurious = sizes <= np.minimum(
            _MAGNIFIED * (residual_norms[i] + residual_norms[later]), _TRUE_COUPLING
        )
        dropped = (sizes <= _WITHIN_ERROR * residual_norms[later]) | (
            spurious & (sizes > _PARALLEL * abs(distances))
        )
        distances = np.where(abs(distances) > EPS * sizes, distances, EPS * sizes)
        Y[i, later] = np.where(dropped, 0, couplings) / np.where(dropped, 1, distances)
        Y[i:, later] /= np.maximum(1, abs(Y[i, later]))  # no entry is ever above 1
    vectors = Z @ (Y / np.linalg.norm(Y, axis=0))
    if np.isrealobj(T):
        vectors[:, pairs + 1] = vectors[:, pairs].conj()
    return vectors


def _if_distinct(T: Array, values: Array, residual_norms: Array) -> Array | None:
    """LAPACK's eigenvectors of a Schur form, if no error can make two eigenvalues alike."""
    distances = abs(values[:, None] - values)
    np.fill_diagonal(distances, np.inf)
    if not _SAME * distances.min() > residual_norms.max():
        return None
    found, vectors = np.linalg.eig(T / (scale := scale_of(T)))
    in_order = _SAME * distances.min() > abs(scale * found - values).max()
    return vectors if in_order and np.linalg.cond(vectors) < _ILL_CONDITIONED else None


def _defective(small: Array, distances: Array, residual_norms: Array) -> Array:
    """Which eigenvalues are ill-conditioned, and within their errors of another that is so."""
    conditions = np.linalg.norm(_inverse(small), axis=1)
    weaker = np.minimum.outer(conditions, conditions) - np.diag(conditions)
    errors = weaker * (residual_norms[:, None] + residual_norms)
    return ((weaker > _ILL_CONDITIONED) & (distances / _MARGIN <= errors)).any(axis=1)


def _residuals(form: Invariant, small: Array, values: Array) -> tuple[Array, Array]:
    """Of eigenvectors with these coordinates: the part within the subspace, and the most beside."""
    within = np.hypot.reduce(abs(form.A @ small - small * values), axis=0)
    return within, (form.column_errors + EPS * abs(form.A).sum(axis=0)) @ abs(small)


def _combined(basis: Array, small: Array) -> Array:
    if np.iscomplexobj(basis) or np.isrealobj(small):
        return combine(basis, small)
    return combine(basis, small.real) + 1j * combine(basis, small.imag)


def _inverse(matrix: Array) -> Array:
    """An inverse that is huge, and still finite, where the matrix is singular."""
    left, values, right = scipy.linalg.svd(matrix)
    return (left / np.maximum(values, _SINGULAR) @ right).conj().T
