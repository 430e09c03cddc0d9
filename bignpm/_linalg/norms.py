"""Sizes of distributed blocks, free of overflow."""

import math

import numpy as np

from bignpm._linalg.floating import is_moderate, power_of_two
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array


class ProductOverflow(ValueError):
    """A block is no longer finite."""


def largest_entry(layout: RowLayout, block: Array) -> float:
    """The largest modulus in a block, which must be finite."""
    local = float(np.abs(block).max(initial=0.0))
    largest = layout.max(local if math.isfinite(local) else math.inf)
    if largest == math.inf:
        raise ProductOverflow("a product with A overflowed or gave NaN; check A, or scale it down")
    return largest


def norms(layout: RowLayout, block: Array) -> Array:
    """The length of each column, free of overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        lengths = layout.norms(block)
    if is_moderate(lengths.min(initial=1.0)) and is_moderate(lengths.max(initial=1.0)):
        return lengths
    scale = power_of_two(largest_entry(layout, block))
    return scale * layout.norms(block / scale)
