"""What counts as rounding error, as zero, as a tie and as accurate. Every check uses these."""

import numpy as np

from bignpm._util.types import Array

ROUNDING = 100  # the rounding level, in units of the norm times the precision of a product
FINEST_TOL = 1e-14  # below this, only the rounding level counts
TIE = 10  # tolerances within which two moduli count as equal
TYPICAL_ERROR = 0.1  # of the rounding level: what a sum of rounding errors usually comes to
ILL_CONDITIONED = 1000  # rounding levels by which a zero or a multiple eigenvalue may scatter
NOISE_MARGIN = 10  # between the precision of a product and the least useful tolerance

_ZERO = 10  # residuals within which an eigenvalue at the rounding level counts as zero
_FINEST_RESOLUTION = 1e-6  # six digits are what users of the default tolerance rely on
_USUAL_CONDITION = 100  # of an eigenvalue: so many times the residual is no surprise
_WAY_BACK = 100  # the factor by which a return to the caller's units may magnify a residual


def resolution(tol: float) -> float:
    """The relative error of an eigenvalue beyond which the caller is warned."""
    return max(_FINEST_RESOLUTION, min(_USUAL_CONDITION * tol, 0.5))


def tol_in_other_units(tol: float) -> float:
    """A tighter tolerance for a scaled problem, which stays clear of the rounding level."""
    return max(tol / _WAY_BACK, min(tol, 10 * FINEST_TOL))


def is_zero(moduli: Array, residual_norms: Array, rounding: Array | float) -> Array:
    """Which eigenvalues cannot be told from zero. A residual moves them beyond the rounding."""
    level = rounding + np.minimum(np.min(residual_norms), rounding)
    return moduli <= np.minimum(level, _ZERO * np.max(residual_norms + rounding / ROUNDING))


def relative_residual(
    residual_norms: Array, moduli: Array, rounding: Array | float, tol: float
) -> float:
    """The largest residual, over its eigenvalue's modulus or the rounding level over `tol`."""
    return float((residual_norms / np.maximum(moduli, rounding / tol)).max())


def cluster_radii(values: Array, tol: float, rounding: float) -> Array:
    """The distance from each eigenvalue within which another counts as a copy of it."""
    return resolution(tol) * abs(values) + ILL_CONDITIONED * rounding
