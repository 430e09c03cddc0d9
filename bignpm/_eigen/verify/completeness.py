"""The check that no larger eigenvalue was missed.

Suppose ``p(A)`` had one more eigenvalue ζ, with the unit left eigenvector w. The Krylov relation
then ties the Gaussian start block X to the next block N: ``wᴴX = wᴴN R(ζ)``, where R is a small
rational matrix that is singular only at the unconverged Ritz values, present or purged. As
``‖wᴴN‖ ≤ 1``, a small R(ζ) means that a Gaussian vector came out small, which is unlikely. With
those Ritz values inside a circle, the maximum principle lets samples on the circle speak for every
ζ beyond it. A purged Ritz value outside gets its own sample.

For symmetric matrices, the idea is that of van Dorsselaer, Hochstenbach and van der Vorst,
"Computing probabilistic bounds for extreme eigenvalues of symmetric matrices with the Lanczos
method". Its form for restarted blocks and any matrix is our own.
"""

import math

import numpy as np
import scipy.sparse as sp
import scipy.special
from scipy.sparse.csgraph import maximum_bipartite_matching

from bignpm._eigen.krylov.decomposition import KrylovDecomposition, ProjectedSchur
from bignpm._eigen.problem.criterion import Region
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.tolerances import cluster_radii
from bignpm._linalg.floating import ENORMOUS
from bignpm._linalg.schur import include_conjugate_pair
from bignpm._util.types import Array

RISK = 1e-5  # the chance that the check passes although a given eigenvalue was missed
_ANGLES = np.linspace(0, np.pi, 49)  # of the samples on half a circle
_PEAKS = 12  # further samples, at the Ritz values that raise R most; as many for purged ones
_BESIDE = 0.01  # a purged θ with relative residual ρ is sampled at θ (1 + 0.01 min(ρ², 1))
_SAME_VALUE = 0.01  # the relative distance within which a Ritz value is one that was locked
_DISTINCT = 1e-12  # the least relative distance at which rounding leaves two values apart


def miss_bound(
    krylov: KrylovDecomposition, schur: ProjectedSchur, n_candidates: int, region: Region
) -> float:
    """The largest ``‖R(ζ)‖`` in a region, over the length that X falls below with chance `RISK`.

    At most 1 means that, all but surely, the region holds no eigenvalues but the candidates.
    """
    centre, radius, _ = region
    columns, others = krylov.start_coordinates.shape[1], schur.values[n_candidates:]
    if not columns or region.contains(others).any():
        return np.inf
    # A real matrix looks the same from below.
    angles = _ANGLES if np.isrealobj(schur.T) else 2 * _ANGLES
    purged = krylov.purged()[0]
    poles = others, purged[~region.contains(purged)]
    nearest = np.concatenate([part[np.argsort(-abs(part - centre))[:_PEAKS]] for part in poles])
    circle = centre + radius * np.exp(1j * np.append(angles, np.angle(nearest - centre)))
    points = np.append(circle, _beside_purged_values(krylov, region)) if krylov.restarts else circle
    R = krylov.start_block_modulo(points, schur, n_candidates)[:, n_candidates:]
    with np.errstate(all="ignore"):
        largest = np.fmin((abs(R) ** 2).sum(axis=(1, 2)).max(), ENORMOUS)  # and so for NaN
    unlikely = 2 * scipy.special.gammaincinv(columns / 2, RISK)  # the χ² quantile
    return float(np.sqrt(largest) / np.sqrt(unlikely))


def dominance_bound(
    problem: EigenProblem, krylov: KrylovDecomposition, schur: ProjectedSchur, n_candidates: int
) -> float:
    """Under an automatic shift, `miss_bound` for the eigenvalues that are larger in modulus."""
    scale, k = krylov.filter.scale, include_conjugate_pair(schur.T, problem.r)
    if not (region := problem.dominance_region(scale * schur.values[:k])):
        return math.inf
    region = region._replace(centre=region.centre / scale, radius=region.radius / scale)
    # Restarts rank by the distance from σ, so they purge what lies in this region too.
    if region.contains(np.append(schur.values[k:], krylov.purged()[0])).any():
        return math.inf
    return miss_bound(krylov, schur, n_candidates, region)


def may_have_more_copies(
    krylov: KrylovDecomposition, schur: ProjectedSchur, values: Array, radii: Array
) -> Array:
    """For each leading eigenvalue of A, whether the start block may have run out of copies of it.

    A block with b random columns reveals at most b copies of an eigenvalue, and the circle says
    nothing about further ones. `values` are all the candidates; those within `radii` of a
    leading one count as its copies.
    """
    copies = abs(values[: len(radii), None] - values) <= radii[:, None]
    if not krylov.locked_values.size:
        return copies.sum(axis=1) >= krylov.start_coordinates.shape[1]
    images = np.append(krylov.filter(values), schur.values[len(values) :])  # any may be locked
    known = np.zeros(len(images), bool)
    for earlier in krylov.locked_values:
        distances = np.where(known, np.inf, abs(images - earlier))
        nearest = int(np.argmin(distances))
        known[nearest] |= (
            distances[nearest] <= _SAME_VALUE * abs(earlier) + _DISTINCT * abs(images).max()
        )
    return (copies & ~known[: len(values)]).sum(axis=1) >= krylov.start_coordinates.shape[1]


def match_expected(problem: EigenProblem, values: Array, slack: float) -> Array | None:
    """Which of `values` are the expected ones, to `slack` times the error that needs no warning."""
    assert problem.expected is not None
    radii = slack * cluster_radii(problem.expected, problem.tol, problem.rounding)
    near = sp.csr_array(abs(problem.expected[:, None] - values) <= radii[:, None])
    partners = maximum_bipartite_matching(near, perm_type="column")
    return partners if (partners >= 0).all() else None


def _beside_purged_values(krylov: KrylovDecomposition, region: Region) -> Array:
    """Points next to the best Ritz values that were purged outside the circle.

    Each is nearer to its Ritz value than an eigenvalue would be, given the residual.
    """
    values, residual_norms = krylov.purged()
    outside = region.contains(values)
    values, offsets = values[outside], values[outside] - region.centre
    errors = residual_norms[outside] / abs(offsets)
    best = np.argsort(errors)[:_PEAKS]
    return values[best] + offsets[best] * np.clip(_BESIDE * errors[best] ** 2, _DISTINCT, _BESIDE)
