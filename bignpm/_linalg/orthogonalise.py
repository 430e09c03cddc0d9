"""Orthonormal bases by the paper's normalisation, ``W ← W (WᴴW)^(-1/2)``.

Tsuzuki and Ohki, "Convergence Analysis of Natural Power Method and Its Applications to Control".
"""

import math
from collections.abc import Callable

import numpy as np

from bignpm._kernels import tall
from bignpm._kernels.compile import repays_compiling
from bignpm._kernels.roots import eigenpairs
from bignpm._linalg.floating import power_of_two
from bignpm._linalg.norms import largest_entry
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array

_RESOLVED = 1e-14  # share of a Gram matrix's trace below which an eigenvalue is rounding error
# Below this share, the Hermitian root would spill rounding errors from the short directions into
# the long ones, so its last rotation is left out.
_SYMMETRIC = 1e-3
_INDEFINITE = 1e-8  # share of that trace beyond which a negative eigenvalue is no rounding error
_NARROW = 4  # columns of a Krylov block, up to which they may be taken one by one
_MAX_PASSES = 12  # enough to rescale, to find that rank is lost, and to replace it
_MAX_UNRESOLVED = 2  # passes, each magnifying by _RESOLVED^(-1/2): what a third misses is zero
_SAFE_SQUARES = 1e-200, 1e200  # within which a Gram matrix neither underflows nor overflows
# One pass is enough if λmin / λmean of the Gram matrix exceeds these. It loses orthogonality by
# ε over that ratio, and after a projection the second is the usual test for reorthogonalising.
_ENOUGH_ALONE, _ENOUGH_PROJECTED = 0.02, 0.5


def polar(layout: RowLayout, block: Array) -> tuple[Array, Array]:
    """The polar factors ``Q = block (blockᴴ block)^(-1/2)`` and ``R`` of ``block = Q R``.

    Where the block has lost rank, random directions complete Q.
    """
    basis = np.empty(block.shape, block.dtype, order="F")
    tall.copy(block, basis)
    factor = orthonormalise(layout, basis, 0, None)
    # The roots of several passes multiply to a matrix that is not Hermitian: turn it back.
    left, _, right = np.linalg.svd(factor)
    rotation = left @ right
    return tall.combine(basis, rotation, out=basis), rotation.conj().T @ factor


def orthonormalise(
    layout: RowLayout,
    basis: Array,
    n_known: int,
    rng: np.random.Generator | None,
    n_recent: int = 0,
    metric: Callable[[Array], Array] | None = None,
) -> Array:
    """Make ``basis[:, n_known:]`` orthonormal, and orthogonal to the columns before it, in place.

    Returns the coordinates of the old columns in the new basis. A pass costs one Gram matrix
    and one update. It squares the condition number, so it is repeated until it meets a block
    that was well conditioned. If most of the block is known to lie along the last `n_recent`
    orthonormal columns, a cheap pass over those comes first and usually saves a full one.
    A `metric` applies the matrix of another inner product, which must be semidefinite.
    """
    block = basis[:, n_known:]
    width = block.shape[1]
    coordinates = np.eye(basis.shape[1], width, -n_known, dtype=basis.dtype)
    first, unresolved_passes = max(0, n_known - n_recent) if n_recent else 0, 0
    is_narrow = width <= _NARROW and metric is None and layout.size == 1
    compiled = repays_compiling(layout.n)
    if is_narrow and not compiled and _by_columns(basis, first, coordinates):
        return coordinates
    for _ in range(_MAX_PASSES):
        with np.errstate(over="ignore", invalid="ignore"):
            products = layout.inner(basis[:, first:], metric(block) if metric else block)
        along, gram = products[:-width], products[-width:]
        size = abs(float(gram.trace().real))
        if not _SAFE_SQUARES[0] < size < _SAFE_SQUARES[1] and (
            largest := largest_entry(layout, block)
        ):
            block /= (scale := power_of_two(largest))
            coordinates[n_known:] *= scale
            continue
        floor = _RESOLVED * (size or 1.0)
        values, vectors = eigenpairs(products, compiled)
        smallest, lengths = min(values.tolist()), np.sqrt(np.maximum(values, floor))
        if metric and smallest < -_INDEFINITE * size:
            raise np.linalg.LinAlgError("the inner product is not positive semidefinite")
        root, inverse_root = (vectors * lengths).conj().T, vectors / lengths
        if smallest >= _SYMMETRIC * size > 0:
            root, inverse_root = vectors @ root, inverse_root @ vectors.conj().T
        update = np.concatenate([along @ -inverse_root, inverse_root])
        tall.combine(basis[:, first:], update, out=block)
        coordinates[first:n_known] += along @ coordinates[n_known:]
        coordinates[n_known:] = root @ coordinates[n_known:]
        if (
            first == 0
            and smallest > (_ENOUGH_PROJECTED if n_known else _ENOUGH_ALONE) * size / width
        ):
            return coordinates
        first, unresolved_passes = 0, unresolved_passes + (smallest < floor)
        if unresolved_passes > _MAX_UNRESOLVED or size == 0:
            lost = np.eye(width, dtype=basis.dtype)[:, values < floor]
            fresh = layout.random(rng or np.random.default_rng(0), lost.shape[1], basis.dtype)
            block += tall.combine(fresh, lost.conj().T / math.sqrt(layout.n))
            coordinates[n_known:] -= lost @ (lost.conj().T @ coordinates[n_known:])
            unresolved_passes = 0
    raise np.linalg.LinAlgError(
        f"{basis.shape[1]} columns of length {layout.n} are not independent"
    )


@np.errstate(over="ignore", invalid="ignore")
def _by_columns(basis: Array, recent: int, coordinates: Array) -> bool:
    """The same span by Gram–Schmidt, as BLAS multiplies by one column faster than by two.

    If a column leaves the range or has nothing new, it gives up, and the `coordinates` still hold.
    """
    is_complex, n_known = basis.dtype.kind == "c", len(coordinates) - coordinates.shape[1]
    for j, own in enumerate(coordinates.T, n_known):
        column = basis[:, j]
        for first in recent, 0, 0:
            known = basis[:, first:j]
            along = (column.conj() @ known).conj() if is_complex else column @ known
            column -= known @ along
            own[first:j] += along
            if not first and (square := np.vdot(column, column).real) > np.vdot(along, along).real:
                break
        else:
            return False
        if not _SAFE_SQUARES[0] < square < _SAFE_SQUARES[1]:
            return False
        own[j] = length = math.sqrt(square)
        column *= 1 / length
    return True


def gram_schmidt(layout: RowLayout, block: Array) -> Array:
    """An orthonormal basis whose leading columns span those of the block, however graded."""
    basis = np.array(block, order="F")
    for j in range(basis.shape[1]):
        basis[:, j] /= power_of_two(largest_entry(layout, basis[:, j]))
        for _ in range(2):  # the second makes tiny entries accurate too
            orthonormalise(layout, basis[:, : j + 1], j, None)
    return basis
