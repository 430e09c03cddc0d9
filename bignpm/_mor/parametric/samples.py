"""Values of the parameters at which a family is sampled."""

import itertools

import numpy as np

from bignpm._util.types import Array

_MAX_CORNERS = 32  # of five parameters; with more, so many are drawn at random
_WIDE = 10  # the ratio of a range's ends from which its scale is logarithmic
_DECADES = 6  # that are sampled above zero, in a range that begins there
_NEARBY = 0.4  # of the way across a range: how far a neighbour may lie
_CLOSEST = 5  # the power of that share at which the nearest lie
_ON_A_FACE = 0.12  # the share of the values at each end of a range, where errors tend to peak


def middle(ranges: Array) -> Array:
    """The centre of the ranges, each on its own scale."""
    low, high = ranges.T
    wide = (low * high > 0) & ((abs(high) > _WIDE * abs(low)) | (abs(low) > _WIDE * abs(high)))
    return np.where(wide, np.sign(high) * np.sqrt(abs(low * high)), (low + high) / 2)


def corners(ranges: Array, rng: np.random.Generator) -> Array:
    """The corners of the box, one in each row. The lowest and the highest are always among them."""
    if 2 ** len(ranges) <= _MAX_CORNERS:
        return np.unique(list(itertools.product(*ranges)), axis=0)
    ends = rng.random((_MAX_CORNERS, len(ranges))) < np.linspace(0, 1, _MAX_CORNERS)[:, None]
    return np.unique(np.where(ends, ranges[:, 1], ranges[:, 0]), axis=0)


def scattered(ranges: Array, count: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube. Most values are spread over the decades of a range, and some evenly."""
    strata = np.array([rng.permutation(count) for _ in ranges]).T
    shares = (strata + rng.random(strata.shape)) / count
    shares = np.clip((shares - _ON_A_FACE) / (1 - 2 * _ON_A_FACE), 0, 1)
    low, high = ranges.T
    values = low + shares * (high - low)
    near, far = np.sort(abs(ranges), axis=1).T
    by_decades = (low * high >= 0) & (far > _WIDE * near) & (shares > 0) & (shares < 1)
    by_decades &= rng.random(shares.shape) < np.where(near > 0, 0.9, 0.5)
    near = np.where(near > 0, near, far * 10.0**-_DECADES)
    with np.errstate(invalid="ignore"):  # for a range that is only zero
        spread = np.sign(low + high) * near * (far / near) ** shares
    return np.where(by_decades, spread, values).clip(low, high)


def beside(points: Array, ranges: Array, rng: np.random.Generator) -> Array:
    """For each of these points, another that lies a part of the way to a random one."""
    others = scattered(ranges, len(points), rng)
    shares = _NEARBY ** rng.uniform(1, _CLOSEST, (len(points), 1)) * (
        rng.random(points.shape) < 0.75
    )
    geometric = np.sign(points) * abs(points) ** (1 - shares) * abs(others) ** shares
    moved = np.where(points * others > 0, geometric, points + shares * (others - points))
    return moved.clip(*ranges.T)
