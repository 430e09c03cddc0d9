"""What unconverged Ritz values tell of the spectrum of A, for the choice of a filter.

The start block's weights on the Ritz vectors count eigenvalues, as in Gauss quadrature: see Chen,
Trogdon and Ubaru, "Analysis of stochastic Lanczos quadrature for spectrum approximation".
"""

from typing import NamedTuple

import numpy as np

from bignpm._eigen.krylov.decomposition import KrylovDecomposition, ProjectedSchur
from bignpm._linalg.floating import EPS
from bignpm._util.types import Array

_RESOLVED = 1e-3  # the relative residual below which a Ritz value stands for one eigenvalue
_UNLOCATED = 0.1  # and above which it says little of where the r-th eigenvalue lies
_LEADING = 0.8  # of the largest Ritz value: those above it must be real for a Chebyshev filter
_STRAY = 0.02  # of the largest: how far they may leave the axis all the same
_STRAY_BY_RESIDUAL = {"chebyshev": 0.8, "power": 0.4, "roots": 0.4}  # and of their residuals
_GUARD_VALUES = 3  # Ritz values between the wanted ones and the first that a filter may damp
_GUARD_COUNT = 3, 8  # times r, and plus: the same in eigenvalues, whose count is only an estimate
_ISOLATED = 1.5  # the gap behind a cluster, over its width
_ON_THE_EDGE = 3  # residuals within which a Ritz value may stand for unwanted eigenvalues


class SpectrumEstimate(NamedTuple):
    """Three moduli of eigenvalues of A, in falling order."""

    largest: float
    wanted: float  # the r-th, or a bound on it
    unwanted: float  # from here down, a filter may damp
    real: bool  # whether the leading eigenvalues seem to be real
    located: bool  # whether `wanted` is near the r-th, and not just above it
    n_resolved: int  # the Ritz values above the one that gives `wanted`
    n_wanted: int  # and above the one that gives `unwanted`


def estimate_moduli(r: int, krylov: KrylovDecomposition, schur: ProjectedSchur) -> SpectrumEstimate:
    """Take the Ritz values of ``p(A)`` back to A."""
    radius, moduli, norms = krylov.filter.radius, abs(schur.values), schur.residual_norms
    # The first unresolved Ritz value stands for a cluster, which probably holds the r-th.
    last = min(int(np.argmax(norms > _RESOLVED * moduli)), r - 1)
    first = _first_unwanted(r, krylov, schur)
    return SpectrumEstimate(
        largest=radius(moduli[0]),
        wanted=radius(moduli[last] + norms[last]),
        unwanted=radius(moduli[first]),
        real=seems_real(r, krylov, schur),
        located=bool(norms[r - 1] <= _UNLOCATED * moduli[r - 1]),
        n_resolved=last,
        n_wanted=first,
    )


def estimate_gap(
    r: int, krylov: KrylovDecomposition, schur: ProjectedSchur, spectrum: SpectrumEstimate
) -> float:
    """The relative width of the outermost few times r eigenvalues.

    By Weyl's law it is a power of their number: the first on a surface, the second on a line.
    """
    width = 1 - spectrum.unwanted / spectrum.wanted
    if krylov.restarts or not krylov.start_coordinates.size:
        return width
    counts, block = _counts(krylov, schur), krylov.block_size
    excess = counts[spectrum.n_wanted] / (_GUARD_COUNT[0] * r + _GUARD_COUNT[1])
    near = (spectrum.n_wanted // block + 1) * block - 1
    if excess <= 1 or (far := near + 2 * block) >= len(counts):
        return width / max(excess, 1)
    widths = [spectrum.wanted - krylov.filter.radius(abs(schur.values[i])) for i in (near, far)]
    power = np.log(widths[1] / widths[0]) / max(np.log(counts[far] / counts[near]), EPS)
    return float(width / excess ** np.clip(power, 1, 2))


def seems_real(r: int, krylov: KrylovDecomposition, schur: ProjectedSchur) -> bool:
    """Whether the leading Ritz values are as near the axis as those of a real spectrum would be."""
    moduli = abs(schur.values)
    stray = _STRAY * moduli[0] + _STRAY_BY_RESIDUAL[krylov.filter.family] * schur.residual_norms
    count = max(r + krylov.block_size, np.count_nonzero(moduli > _LEADING * moduli[0]))
    return bool((abs(schur.values.imag) <= stray)[:count].all())


def unwanted_values(r: int, arnoldi: KrylovDecomposition) -> tuple[Array, Array, float]:
    """From a run on A itself: all Ritz values, the unwanted ones, and a modulus just above those.

    A Ritz value that may stand for wanted eigenvalues too is moved in, to the first unwanted one.
    """
    schur, scale = arnoldi.projected_schur(), arnoldi.filter.scale
    values, norms = scale * schur.values, scale * schur.residual_norms
    first = _first_unwanted(r, arnoldi, schur)
    radius = abs(values[first])
    unwanted = values[abs(values) - radius <= _ON_THE_EDGE * norms]
    above = abs(unwanted[0]) + norms[first] / 2
    return values, unwanted * (radius / np.maximum(abs(unwanted), radius or 1.0)), above


def _first_unwanted(r: int, krylov: KrylovDecomposition, schur: ProjectedSchur) -> int:
    """The index of the first Ritz value that lies safely behind the wanted eigenvalues."""
    first = min(r + _GUARD_VALUES, len(schur.T) - 1)
    if not krylov.start_coordinates.size:
        return first
    if not krylov.restarts:
        guard = _GUARD_COUNT[0] * r + _GUARD_COUNT[1]
        first = min(first, int(np.searchsorted(_counts(krylov, schur), guard)))
    # A Krylov space splits an isolated cluster sooner than any filter, so none is cut through.
    moduli, last = abs(schur.values), min(first, r - 1)
    widths = moduli[last] - moduli[:-1] + schur.residual_norms[last]
    (ends,) = (-np.diff(moduli) > _ISOLATED * widths).nonzero()
    behind = (end + 1 for end in reversed(ends[ends >= first].tolist()))
    return next((count for count in behind if _is_isolated(krylov, schur, count)), first)


def _counts(krylov: KrylovDecomposition, schur: ProjectedSchur) -> Array:
    """Before any restart: about how many eigenvalues the leading Ritz values stand for."""
    coordinates = krylov.start_coordinates
    return (abs(schur.Z[: len(coordinates)].conj().T @ coordinates) ** 2).mean(axis=1).cumsum()


def _is_isolated(krylov: KrylovDecomposition, schur: ProjectedSchur, count: int) -> bool:
    """Whether the gap behind so many Ritz values is in the spectrum, and not left by restarts."""
    last, following = abs(schur.values[count - 1 : count + 1])
    middle = schur.values[count - 1 : count] * (1 + following / last) / 2
    weights = abs(krylov.start_block_modulo(middle, schur, count)[0])
    return bool(np.hypot.reduce(weights[count:], None) < np.hypot.reduce(weights[:count], None))
