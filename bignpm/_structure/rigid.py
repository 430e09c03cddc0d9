"""Tell rigid-body modes from elastic ones, by what the precision of the stiffness can resolve.

A rigid motion x strains nothing, so the terms of ``xᵀK x`` cancel. What rounding leaves of them is
the precision of K times ``xᵀ diag(K) x``. A soft suspension leaves more, and stays elastic.
"""

from typing import NamedTuple

import numpy as np

from bignpm._linalg.floating import TINY
from bignpm._model.structure import Structure
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array

_DOUBLE = 1e-15  # what an assembly in double precision leaves
_SAMPLE = 200  # entries of K whose digits are counted
_MOST = 0.75  # the share of them that must fit the format
_ROUND = 6  # digits; entries with fewer are round numbers, and no sign of a short format
_COARSEST = 1e-6  # the precision of seven digits, or of a single-precision number
_SCATTER = 10  # the factor by which rounding may move one rigid-body mode more than another
_GAP = 50  # between two ω²: more than between the first two modes of a cantilever
_OF_THE_SHIFT = 1e-12  # the rounding error of ω², as a share of the σ² that was added to it


class RigidBody(NamedTuple):
    """Which of the lowest modes are `rigid`, and how far rounding may have moved their ω².

    `rounding` is that of double precision, which any solve has too. `scatter` is what was found.
    """

    rigid: Array
    rounding: float
    scatter: float

    def mask(self, size: int) -> Array:
        """Which of so many lowest modes are rigid."""
        return np.pad(self.rigid, (0, size))[:size]


def precision_of(layout: RowLayout, entries: Array) -> float:
    """The relative error of numbers that may have passed through a file with few digits.

    Only the larger ones are looked at, as the others may be what cancellation has left.
    """
    sizes = np.sort(layout.sample(abs(entries[:: 1 + len(entries) // _SAMPLE])))
    sizes = sizes[len(sizes) // 2 :]
    mantissas = (np.format_float_scientific(size).partition("e")[0] for size in sizes)
    digits = np.quantile([len(each) - 1 for each in mantissas] or [0], _MOST, method="lower")
    if digits < _ROUND:
        return _DOUBLE
    single = np.finfo(np.float32)
    is_single = np.mean(sizes.clip(max=single.max).astype(np.float32) == sizes) > _MOST
    return max(_DOUBLE, 10.0 ** float(1 - digits), float(single.eps) * bool(is_single))


def rigid_body(squares: Array, energies: Array, precision: float, shift: float) -> RigidBody:
    """From the ω² of the lowest modes, and their ``xᵀ diag(K) x`` for a unit mass.

    A slightly negative ω² shows a coarse precision where the digits do not, as after a change of
    units. Few digits may be exact, and seldom do their worst. So of the modes that they could
    explain, only those are taken that lie below a gap, or no further from zero than a negative one.
    """
    shares, floor = squares / energies.clip(TINY**0.5), _OF_THE_SHIFT * shift**2
    seen = -_SCATTER * shares[shares > -_COARSEST / _SCATTER**2].min(initial=0)
    sizes = abs(squares)
    possible = sizes <= max(precision, seen) * energies + floor
    rising = np.sort(sizes)
    below_a_gap = rising[:-1][rising[1:] >= _GAP * rising[:-1]]
    limit = below_a_gap[below_a_gap <= sizes[possible].max(initial=0)].max(initial=0)
    limit = max(limit, -squares[possible].min(initial=0))
    rigid = (possible & (sizes <= limit)) | (sizes <= _DOUBLE * energies + floor)
    rounding = (_DOUBLE * energies[rigid] + floor / _SCATTER**2).max(initial=0)
    return RigidBody(rigid, float(rounding), float(abs(squares[rigid]).max(initial=0)))


def at_zero(modal: Structure, rigid: Array, dissipates: bool) -> Structure:
    """A structure in its modes, with no stiffness in the `rigid` ones.

    Damping in proportion to the stiffness has the same errors, and loses them too.
    """
    if not rigid.any():
        return modal
    stiffnesses, D = modal.K.diagonal().real, modal.D
    elastic = ~rigid & (stiffnesses > 0)
    if dissipates and elastic.any():
        beta = (D.diagonal()[elastic] / stiffnesses[elastic]).min()
        D = D - beta * modal.K.real * np.outer(rigid, rigid)
        values, vectors = np.linalg.eigh((D + D.T) / 2)
        D = D - (vectors * values.clip(max=0)) @ vectors.T
    return modal._replace(D=D, K=modal.K * np.outer(~rigid, ~rigid))
