"""Tell rigid-body modes from elastic ones, by what the precision of the stiffness can resolve.

A rigid motion x strains nothing, so the terms of ``xᵀK x`` cancel. What rounding leaves of them is
the precision of K times ``xᵀ diag(K) x``. A soft suspension leaves more, and stays elastic.
"""

from typing import NamedTuple

import numpy as np

from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array

_DOUBLE = 1e-15  # what an assembly in double precision leaves
_SAMPLE = 200  # entries of K whose digits are counted
_ROUND = 7  # digits; entries with fewer are round numbers, and no sign of a short format
_COARSEST = 1e-6  # the precision of seven digits, or of a single-precision number
_SCATTER = 10  # the factor by which rounding may move one rigid-body mode more than another
_OF_THE_SHIFT = 1e-12  # the rounding error of ω², as a share of the σ² that was added to it


class RigidBody(NamedTuple):
    """Which of the lowest modes are `rigid`, and how far rounding may have moved their ω².

    `rounding` is that of double precision, which any solve has too. `scatter` is what was found.
    """

    rigid: Array
    rounding: float
    scatter: float


def precision_of(layout: RowLayout, entries: Array) -> float:
    """The relative error of numbers that may have passed through a file with few digits."""
    sizes = np.unique(layout.sample(abs(entries[:: 1 + len(entries) // _SAMPLE])))
    mantissas = (np.format_float_scientific(size).partition("e")[0] for size in sizes)
    digits = np.quantile([len(each) - 1 for each in mantissas] or [0], 0.75, method="lower")
    if digits < _ROUND:
        return _DOUBLE
    if np.mean(sizes.clip(max=np.finfo(np.float32).max).astype(np.float32) == sizes) > 0.75:
        return max(_DOUBLE, float(np.finfo(np.float32).eps) * (digits > 2 * _ROUND))
    return max(_DOUBLE, 10.0 ** float(1 - digits))


def rigid_body(squares: Array, energies: Array, precision: float, shift: float) -> RigidBody:
    """From the ω² of some modes, and their ``xᵀ diag(K) x`` for a unit mass.

    A slightly negative ω² shows a coarse precision where the digits do not, as after a change of
    units.
    """
    shares = squares / energies.clip(np.finfo(float).tiny ** 0.5)
    precision = max(precision, -_SCATTER * shares[shares > -_COARSEST / _SCATTER**2].min(initial=0))
    floor = _OF_THE_SHIFT * shift**2
    rigid = abs(squares) <= precision * energies + floor
    rounding = (_DOUBLE * energies[rigid] + floor / _SCATTER**2).max(initial=0)
    return RigidBody(rigid, float(rounding), float(abs(squares[rigid]).max(initial=0)))
