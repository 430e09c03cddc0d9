"""Modal truncation: keep some poles exactly, and drop the others.

The realisations are the paper's. For the ranking by contribution, see Rommes and Martins,
"Computing Transfer Function Dominant Poles of Large-Scale Second-Order Dynamical Systems".
"""

import functools

import numpy as np
from scipy.sparse.csgraph import connected_components

from bignpm._kernels.tall import combine
from bignpm._linalg.schur import decouple, schur_eigenvalues
from bignpm._lti.dense import DenseModel, gains
from bignpm._mor.options import ReductionOptions
from bignpm._mor.parts.modes import Modes, find_modes
from bignpm._mor.parts.surrogate import MARGIN
from bignpm._mor.reduction import Reduction
from bignpm._mor.report import UNBOUNDED, ErrorReport
from bignpm._mor.route import Route
from bignpm._util.types import Array

_CLUSTER = 1e-2  # poles this close, as a share of their distance from the boundary, act as one
_NEAR = 0.8  # the gap gives the next modulus from below, so from here it is solved for
_TIE = 100  # poles rank alike if they differ by fewer times the precision of the modes


class ModalReduction(Reduction):
    """The modes in order of preference: a model of order m keeps the first m."""

    method = "modal"

    def __init__(self, route: Route, modes: Modes, options: ReductionOptions) -> None:
        super().__init__(route, options.match_dc)
        self.modes, self.parent, self._realization = modes, modes.model, options.realization
        groups = _by_contribution(modes) if options.select == "contribution" else _by_growth(modes)
        self._rational = None if self.system.unscaled.has_steps else route.rational
        self._preferred = np.concatenate(groups)
        self.orders = np.cumsum([len(group) for group in groups]).tolist()

    def truncated(self, order: int) -> tuple[DenseModel, Array]:
        # Without steps there may be infinite poles, whose response goes into D.
        D = self.system.D if self._rational is None else self._rational.feedthrough
        return self.parent.project(*self._small_bases(order)), D.copy()

    def _small_bases(self, order: int) -> tuple[Array, Array]:
        keep = np.isin(np.arange(self.parent.order), self._preferred[:order])
        right, left = decouple(self.parent.A, keep)
        if self._realization == "right":
            return right, left
        return second_realisation(self.modes.overlap, right, left)

    def full_bases(self, order: int) -> tuple[Array, Array]:
        right, left = self._small_bases(order)
        return combine(self.modes.right, right), combine(self.modes.left, left)

    def lacks_unstable_pole(self, poles: Array) -> bool:
        modes = self._least_stable
        more = modes.n_unstable == modes.model.order and modes.next_modulus > 1
        return more or modes.is_unstable(poles).sum() < modes.n_unstable

    @functools.cached_property
    def _least_stable(self) -> Modes:
        """Modes that hold every unstable pole, or else more of them than any order keeps."""
        if self._rational is None and self.context.options.shift is None:
            modes = self.modes
            if modes.n_unstable < modes.model.order or not _NEAR < modes.next_modulus <= 1:
                return modes
            return find_modes(self.context, modes.model.order + 1)
        if self._route.rational is not None:
            return self._route.rational.unstable
        return find_modes(self.context, min(self.modes.n_unstable + 1, self.system.n))

    def report(self, model: DenseModel, D: Array) -> ErrorReport:
        # One more pole shows an unbounded error, where a surrogate would need all unstable ones.
        modes = self.modes if self._rational is None else self._rational.unstable
        if modes.n_unstable == model.order == modes.model.order < self.system.n:
            modes = (
                find_modes(self.context, model.order + 1) if modes.next_modulus > _NEAR else modes
            )
        if modes.n_unstable > model.order:
            return UNBOUNDED
        # The error is what the leading modes leave, unless others were kept or the parts cancel.
        estimator = self.estimator(MARGIN, kept=model.order)
        report = estimator.report(model, D)
        if report.uncertainty > 10 * MARGIN * report.peak and estimator.surrogate.improvable:
            report = self.estimator(MARGIN * min(report.relative_peak, 1.0)).report(model, D)
        return report


def second_realisation(overlap: Array, right: Array, left: Array) -> tuple[Array, Array]:
    """The paper's second realisation ``(VᴴAV, VᴴB, CU(VᴴU)⁻¹)``, whose left basis is orthonormal.

    It takes the bases of the kept modes in the coordinates of the first, and returns its own.
    """
    in_V = np.linalg.solve(overlap.conj().T, left)
    V = np.eye(len(in_V)) if len(in_V) == in_V.shape[1] else np.linalg.qr(in_V)[0]
    return right @ np.linalg.inv(V.conj().T @ overlap @ right), overlap.conj().T @ V


def _by_growth(modes: Modes) -> list[Array]:
    """The places in the Schur form as they come, with those of equal rank together."""
    poles = schur_eigenvalues(modes.model.A)
    tie = _TIE * modes.backward_error * abs(poles[:-1])
    distinct = abs(np.diff(modes.domain.sort_key(poles))) > tie
    return np.split(np.arange(len(poles)), 1 + np.flatnonzero(distinct))


def _by_contribution(modes: Modes) -> list[Array]:
    """Clusters and pairs of poles, the unstable ones first and then by their peak gain."""
    model, poles = modes.model, schur_eigenvalues(modes.model.A)
    domain, growth = modes.domain, modes.domain.growth(poles)
    unstable = np.argsort(np.argsort(-growth)) < modes.n_unstable
    radius = _CLUSTER * abs(growth) + _TIE * modes.backward_error * abs(poles).max()
    folded = poles if np.iscomplexobj(model.A) else poles.real + 1j * abs(poles.imag)
    linked = (abs(folded[:, None] - folded) <= radius) | np.outer(unstable, unstable)
    count, labels = connected_components(linked, directed=False)

    def contribution(label: int) -> float:
        """For a simple pole, its residue over its distance from the boundary."""
        members = labels == label
        if unstable[members].any():
            return np.inf
        A, B, C = model.project(*decouple(model.A, members))
        nearest = domain.points(1j * domain.rates(poles[members]).imag)[:, None, None]
        return gains(C @ np.linalg.solve(nearest * np.eye(len(A)) - A, B)).max()

    ranked = sorted(range(count), key=contribution, reverse=True)
    return [np.flatnonzero(labels == label) for label in ranked]
