"""Modal truncation: keep some poles exactly, and drop the others.

The realisations are the paper's. For the ranking by contribution, see Rommes and Martins,
"Computing Transfer Function Dominant Poles of Large-Scale Second-Order Dynamical Systems".
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from bignpm._linalg.schur import decouple, schur_eigenvalues
from bignpm._lti.dense import DenseModel, gains
from bignpm._lti.discretize import warn_of_artefacts
from bignpm._lti.time import time_domain
from bignpm._mor.estimated import EstimatedReduction
from bignpm._mor.full import FullModel, not_at_hand
from bignpm._mor.options import ReductionOptions
from bignpm._mor.parts.modes import FIRST_POOL, Modes, max_modes
from bignpm._mor.parts.surrogate import MARGIN
from bignpm._mor.parts.unstable import UnstablePoles
from bignpm._mor.reduction import Cut
from bignpm._mor.report import UNBOUNDED, ErrorReport
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.types import Array

_CLUSTER = 1e-2  # poles this close, as a share of their distance from the boundary, act as one
_TIE = 100  # poles rank alike if they differ by fewer times the precision of the modes
_CANDIDATES = 4  # modes for each state, when they are ranked by contribution


@dataclass(eq=False, kw_only=True)
class ModalReduction(EstimatedReduction):
    """The parent model holds a pool of modes. A model keeps the first of their `groups`."""

    method = "modal"

    parent: DenseModel
    D: Array
    overlap: Array  # VᴴU for the orthonormal bases of the pool
    groups: tuple[Array, ...]  # of the parent's states that stay together, the preferred first
    unstable: UnstablePoles | None = None  # of the full model; None if the pool cannot hold all

    @classmethod
    def fit(cls, full: FullModel | None, options: ReductionOptions, earlier: Self | None) -> Cut:
        r, max_error, reduction = options.r, options.max_error, earlier
        count = last = reduction.parent.order if reduction else 0
        if full is not None:
            system, spare = full.context.system, 1 if options.select == "modulus" else _CANDIDATES
            last = options.candidates or min(system.n, spare * r if r else max_modes(system))
            count = last if r or options.candidates else min(FIRST_POOL, last)
            if reduction is None or reduction.parent.order < count:
                reduction = cls._of_pool(full, options, count, reduction)
        elif r and max_error is None and r > last:
            raise ValueError(not_at_hand(f"a modal model of more than {last} states"))
        assert reduction is not None
        order = r
        while max_error is not None and not (order := reduction.order_for(max_error, r)):
            if (count := max(count, reduction.parent.order)) >= last or full is None:
                remedy = (
                    'use method="balanced", or raise r' if full else not_at_hand("a larger pool")
                )
                raise ValueError(
                    f"no modal model of up to {r or count} states meets max_error={max_error:g}; "
                    + remedy
                )
            reduction = cls._of_pool(full, options, count := min(2 * count, last), reduction)
        assert order is not None
        if earlier is None and max_error is None and options.select == "modulus":
            order = reduction.parent.order
        cut = reduction.cut(reduction.nearest_order(order))
        if full is not None:
            warn_of_artefacts(full.context.system, np.linalg.eigvals(cut.model.A) + 0j)
            reduction.find_unstable_poles()
            reduction.parent_bases(reduction.parent.order)
        return cut

    @classmethod
    def _of_pool(
        cls, full: FullModel, options: ReductionOptions, count: int, earlier: Self | None
    ) -> Self:
        # A tie at the end of the pool is the caller's concern only if the model ends there.
        by_growth = options.select == "modulus"
        modes = full.route.modes(count, needs_gap=by_growth and options.max_error is None)
        reduction = cls.of(
            full,
            modes,
            options,
            parent=modes.model,
            D=full.route.feedthrough.copy(),
            overlap=modes.overlap,
            groups=tuple(_by_growth(modes) if by_growth else _by_contribution(modes)),
        )
        if earlier is not None:
            reduction.share_estimator(earlier)
        return reduction

    def order_for(self, max_error: float, most: int | None) -> int | None:
        """The lowest order in the pool that meets `max_error`, by a surrogate that can tell."""
        self.refined(MARGIN * max_error)
        return self.lowest_order(max_error, most or self.parent.order)

    def find_unstable_poles(self) -> None:
        """Find those of the full model, so that any cut can say whether it lacks one."""
        assert self.full is not None
        assert self.modes is not None
        if self.unstable is None:
            modes = self.full.route.least_stable(self.modes)
            if not (modes.n_unstable == modes.model.order and modes.next_modulus > 1):
                self.unstable = modes.unstable_poles

    @property
    def orders(self) -> list[int]:
        return np.cumsum([len(group) for group in self.groups]).tolist()

    def truncated(self, order: int) -> tuple[DenseModel, Array]:
        return self.parent.project(*self.coordinates(order)), self.D.copy()

    def coordinates(self, order: int) -> tuple[Array, Array]:
        keep = np.isin(np.arange(self.parent.order), np.concatenate(self.groups)[:order])
        right, left = decouple(self.parent.A, keep)
        if self.options.realization == "right":
            return right, left
        return second_realisation(self.overlap, right, left)

    def lifted(self, count: int) -> tuple[Array, Array]:
        assert self.modes is not None
        return self.modes.right, self.modes.left

    def report(self, model: DenseModel, D: Array) -> ErrorReport:
        if self.unstable is None or len(self.unstable) > model.order:
            return UNBOUNDED
        # The error is what the leading modes leave, unless others were kept or the parts cancel.
        estimator = self.refined(MARGIN, kept=model.order)
        report = estimator.report(model, D)
        unsure = report.uncertainty > 10 * MARGIN * report.peak and estimator.surrogate.improvable
        if unsure and self.full is not None:
            report = self.refined(MARGIN * min(report.relative_peak, 1.0)).report(model, D)
        return report

    def warn_of_faults(self, poles: Array) -> None:
        if self.unstable is None or self.unstable.include(poles).sum() < len(self.unstable):
            remedy = "raise the order" if self.options.shift is None else "drop the shift"
            warn(
                f"{len(poles)} states leave out a pole {time_domain(self.dt).unstable_region}, "
                f"so the error grows without bound; {remedy}",
                ModelWarning,
            )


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
