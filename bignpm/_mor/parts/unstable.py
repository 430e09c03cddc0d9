"""The poles on or beyond the stability boundary, which every reduced model must keep."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bignpm._linalg.floating import EPS
from bignpm._lti.dense import DenseModel, FrequencyResponse, diagonal_blocks
from bignpm._lti.time import TimeDomain
from bignpm._util.record import Record
from bignpm._util.types import Array

JORDAN_SCATTER = 1e-4  # how far from the circle rounding may scatter a multiple pole
ITERATED = 1e-9  # the error that the eigensolver leaves, as a share of the largest pole
_SAME_POLE = 1e-7  # how far two computations of a simple pole may differ, as a share of its rate


@dataclass(frozen=True, eq=False)
class UnstablePoles(Record):
    """Each pole is known to lie in a disc around its value."""

    values: Array
    radii: Array

    def __len__(self) -> int:
        return len(self.values)

    def include(self, poles: Array, precision: float = ITERATED) -> Array:
        """Which of these poles, computed to this share of the largest, are unstable ones."""
        radii = self.radii + precision * abs(poles).max(initial=0)
        return (abs(poles[:, None] - self.values) <= radii).any(axis=1)


def unstable_poles(
    A: Array,
    domain: TimeDomain,
    backward_error: float,
    perturbation: Array | None,
    scatter: float = JORDAN_SCATTER,
) -> UnstablePoles:
    """The eigenvalues of A that lie on or beyond the boundary, or may do within their errors."""
    if not len(A):
        return UnstablePoles(np.zeros(0), np.zeros(0))
    poles, left, right = scipy.linalg.eig(A, left=True)
    cosines = np.maximum(abs(np.einsum("ij,ij->j", left.conj(), right)), EPS)
    if perturbation is None:
        errors = np.minimum(10 * (backward_error + len(A) * EPS) / cosines, scatter)
    else:
        moved = (abs(left) * (perturbation @ abs(right))).sum(axis=0)
        triple = np.zeros(len(A))  # the scatter of a triple pole, within the block of each pole
        for block in diagonal_blocks(perturbation + abs(A)):
            size, entry = perturbation[block].max(), abs(A[block]).max()
            triple[right[block].any(axis=0)] = 3 * np.cbrt(size) * np.cbrt(max(entry, size)) ** 2
        errors = np.minimum(moved / cosines, triple)
    growth = domain.growth(poles)
    unstable = growth >= growth[growth + errors >= 0].min(initial=np.inf)
    poles, errors = poles[unstable], errors[unstable]
    return UnstablePoles(poles, errors + _SAME_POLE * abs(domain.rates(poles)))


@dataclass(frozen=True, eq=False)
class UnstablePart(Record):
    """The share of a transfer function that belongs to its unstable `poles`."""

    model: DenseModel
    poles: UnstablePoles
    backward_error: float  # the relative error of the invariant subspace behind the model
    perturbation: Array | None  # the error of each entry of model.A, where that is known

    @functools.cached_property
    def response(self) -> FrequencyResponse:
        return FrequencyResponse(self.model)

    def slack(self, points: Array) -> Array:
        """How far the errors of these poles, which no figure covers, move the gain at points."""
        slack = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for error, response in self._blocks:
                slack += error * response.sensitivity(points)
        return np.where(np.isnan(slack), np.inf, slack)

    @functools.cached_property
    def _blocks(self) -> list[tuple[float, FrequencyResponse]]:
        """For each block of poles that share their errors: the error in its A, and its response."""
        blocks = []
        for block in error_blocks(self.model, self.perturbation) if self.model.order else []:
            model = self.model.part(block)
            error = 100 * (self.backward_error + EPS * model.order) * np.linalg.norm(model.A, 2)
            if self.perturbation is not None:
                error = max(error, 10 * self.perturbation[block].max())
            blocks.append((float(error), FrequencyResponse(model)))
        return blocks


def error_blocks(model: DenseModel, perturbation: Array | None) -> list[Array]:
    """The indices of each set of modes that share their errors. No entry of A links two sets."""
    if perturbation is None:
        return [np.arange(model.order)]
    return diagonal_blocks(perturbation + abs(model.A))
