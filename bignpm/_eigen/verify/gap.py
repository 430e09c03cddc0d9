"""Whether a gap follows the last wanted eigenvalue, without which the subspace is not unique.

There is one if the pseudospectrum, at the level of the residual, leaves out the middle of it.
"""

import functools

import numpy as np
import scipy.linalg

from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur, RankedSchur
from bignpm._eigen.problem.tolerances import ROUNDING
from bignpm._linalg.floating import EPS, scale_of
from bignpm._linalg.schur import include_conjugate_pair, schur_eigenvalues

_CLEARANCE = 10  # residuals that must fit between an eigenvalue and the middle of a gap
_NEIGHBOURS = 16  # on either side of a cut: the eigenvalues whose coupling is taken into account
_EQUAL = 1e-10  # the relative gap that is a tie, however loose the tolerance


def tie_in_result(problem: EigenProblem, ritz: PartialSchur) -> str | None:
    """What to tell the caller if the cut runs through a tie."""
    if ritz.k < len(ritz.T) and (message := tie_message(problem.original_spectrum(ritz), ritz.k)):
        return message
    # The next eigenvalue may have been just short of convergence when the run ended.
    if ritz.k == len(ritz.T) < problem.layout.n and ritz.gap >= 1 - min(problem.tol, _EQUAL):
        return (
            f"there is no gap at rank {ritz.k}: the next eigenvalue ties with the last, "
            "so this subspace is one of many; raise r to find where the tie ends"
        )
    return None


def tie_message(spectrum: RankedSchur, rank: int) -> str | None:
    """If `rank` cuts through a tie, a message that names the nearest ranks that do not."""
    order, criterion = len(spectrum.T), spectrum.criterion
    has_gap = functools.partial(_has_gap, spectrum)
    if rank == order or has_gap(rank):
        return None
    below = next(filter(has_gap, range(rank - 1, 0, -1)), None)
    above = next(filter(has_gap, range(rank + 1, order)), order if spectrum.ends_at_gap else None)
    ranks = [str(m) for m in (below, above) if m]
    advice = f"the nearest rank with a gap is {ranks[0]}" if ranks else "no lower rank has a gap"
    if len(ranks) == 2:
        advice = f"the nearest ranks with a gap are {below} and {above}"
    if above is None:
        advice += f", and the tie goes on to rank {order} or beyond"
    size = criterion.sign * criterion.key(schur_eigenvalues(spectrum.T)[rank - 1])
    return (
        f"there is no gap at rank {rank}: the next eigenvalue has the same {criterion.measure}, "
        f"{size:.9g}, so this subspace is one of many; {advice}"
    )


def _has_gap(spectrum: RankedSchur, rank: int) -> bool:
    T, errors, _, criterion = spectrum
    at_cut = slice(rank - 1, rank + 1)
    last, following = pair = (values := schur_eigenvalues(T))[at_cut]
    width = np.ptp(criterion.key(pair))
    if include_conjugate_pair(T, rank) > rank or not width:
        return False
    near = np.arange(len(T))[max(0, rank - _NEIGHBOURS) : rank + _NEIGHBOURS]
    # A far larger eigenvalue would round the least singular value away.
    moduli = abs(values[near])
    near = near[(moduli / 2 <= abs(pair).max()) | (ROUNDING * EPS * moduli <= width)]
    scale = scale_of(block := T[np.ix_(near, near)])
    block, middle = block / scale, criterion.between(last, following) / scale
    distance = scale * scipy.linalg.svdvals(block - middle * np.eye(len(block)))[-1]
    return bool(min(distance, width / 2) > _CLEARANCE * errors[at_cut].max())
