"""How good the eigenvalues are, which a small residual leaves open.

A result with residual ε is exact for a matrix within ε of A. So its eigenvalues lie in the
ε-pseudospectrum, the points z at which ``‖(z − A)⁻¹‖ ≥ 1/ε``.

See Toh and Trefethen, "Calculation of Pseudospectra by the Arnoldi Iteration".
"""

import numpy as np

from bignpm._eigen.verify.doubts import Doubt
from bignpm._linalg.floating import TINY, scale_of
from bignpm._linalg.schur import apply_resolvent, schur_eigenvalues
from bignpm._util.types import Array

# Two ways out from an eigenvalue, in case one of them runs into another eigenvalue.
_OUTWARDS = np.exp([0.6j, -1.1j])
_INHERITED = 100  # a column takes on earlier columns' residuals, up to its radius over this
_SINGULAR = 1e150  # stands for the norm of a resolvent that has overflowed


def error_ratios(T: Array, radii: Array, residual_norms: Array, gaussian: Array) -> Array:
    """Each leading eigenvalue's likely error, as a multiple of its radius in `radii`.

    ``gaussian[i]`` holds the Schur coordinates of Gaussian vectors, projected on the
    subspace along the rest of the spectrum as seen from eigenvalue i. The resolvent's effect
    on them estimates its norm, and no left eigenvector is needed.
    """
    scale, count = scale_of(T), len(radii)
    values, own = schur_eigenvalues(T)[:count], residual_norms[:count]
    norms = []
    for turn in _OUTWARDS:
        points = (values + radii * turn * np.exp(1j * np.angle(values))) / scale
        with np.errstate(all="ignore"):
            squares = abs(apply_resolvent(T / scale, points, gaussian)) ** 2
            norms.append(np.sqrt(squares.sum(axis=1).mean(axis=1)))
    # A column's eigenvector also takes in the residuals of the columns before it.
    inherited = np.minimum(np.maximum.accumulate(own), radii / _INHERITED)
    effective = np.maximum(own, inherited) / scale
    return effective * np.nan_to_num(np.fmin(*norms), nan=_SINGULAR, posinf=_SINGULAR)


def inaccuracy_message(ratios: Array, residual: float, resolution: float) -> str:
    """Say which eigenvalues may be wrong."""
    return (
        f"{np.count_nonzero(ratios > 1)} of these {len(ratios)} eigenvalues may be wrong by more "
        f"than {resolution:.0e} of their modulus, perhaps by much more, with a residual of "
        f"{residual:.1e}: A is too far from normal, or they are too small beside its norm to "
        "survive rounding. left=True reports condition numbers, and a shift reaches small "
        "eigenvalues"
    )


def lost_to_rounding(values: Array, errors: Array, zero: Array, resolution: float) -> Doubt:
    """For eigenvalues that rounding in a pencil's entries moves so far. A `zero` has no digits."""

    def describe(ratios: Array) -> str:
        return (
            f"rounding errors in A and E may move {np.count_nonzero(ratios > 1)} of these "
            f"{len(ratios)} eigenvalues by up to {ratios.max() * resolution:.0e} of their modulus, "
            "as they are so small beside the entries; a coarser mesh, or a model with a narrower "
            "range of eigenvalues, would keep more digits"
        )

    ratios = errors / np.where(zero, np.inf, resolution * abs(values) + TINY)
    return Doubt("values", values, ratios, describe)
