"""Balanced truncation of a large system, through its surrogate.

See Moore, "Principal component analysis in linear systems: Controllability, observability, and
model reduction".
"""

import bisect
import functools
import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from bignpm._lti.band import band_balancing, stable_fit
from bignpm._lti.dense import DenseModel, dense_step, gains
from bignpm._mor.error import MATTERS
from bignpm._mor.estimated import EstimatedReduction
from bignpm._mor.full import FullModel
from bignpm._mor.options import ReductionOptions
from bignpm._mor.parts.modes import FIRST_POOL, unknown_stability
from bignpm._mor.parts.surrogate import MARGIN, Approximation, Surrogate
from bignpm._mor.reduction import Cut
from bignpm._mor.report import SAMPLING, ErrorReport
from bignpm._run.phases import in_background
from bignpm._util.errors import ConvergenceError
from bignpm._util.types import Array

_FINE_ENOUGH = 1e-2  # a surrogate is used again if its uncertainty is this share of the error
_LEAST_SPLIT, _FIRST_SPLIT = 8, 64  # the fewest and the most modes that are split off at first


@dataclass(eq=False, kw_only=True)
class BalancedReduction(EstimatedReduction):
    """The parent model has the unstable modes as they are, then the balanced stable part.

    With a band, the Gramians are frequency-limited. Theory then promises neither stability nor a
    bound.
    """

    method = "balanced"

    surrogate: Surrogate
    balancing: tuple[Array, Array, Array]  # its Hankel singular values, right and left basis
    source: Approximation | None = field(default=None, init=False)  # of that surrogate

    @classmethod
    def fit(cls, full: FullModel | None, options: ReductionOptions, earlier: Self | None) -> Cut:
        if earlier is not None and (full is None or earlier.serves(options)):
            cut = earlier.chosen(options)
        else:
            assert full is not None
            order = options.r if options.max_error is None else None
            accuracy = full.route.accuracy_for(options.max_error)
            cut = cls._of_new_surrogate(full, options, accuracy, order).chosen(options)
        assert cut.report is not None
        if full is not None and _stopped_too_early(cut):
            accuracy = full.route.accuracy_for(options.max_error)
            accuracy = max(accuracy, MARGIN * cut.report.relative_peak)
            cut = cls._of_new_surrogate(full, options, accuracy, None).chosen(options)
        assert cut.report is not None
        if math.isinf(cut.report.peak):
            raise unknown_stability("an unstable pole of the balanced model")
        return cut

    @classmethod
    def _of_new_surrogate(
        cls, full: FullModel, options: ReductionOptions, accuracy: float, order: int | None
    ) -> Self:
        count = min(_FIRST_SPLIT, max(2 * (options.r or FIRST_POOL), _LEAST_SPLIT))
        if options.match_dc:
            accuracy, order = full.route.for_steady_state(accuracy, order)
        found = full.route.approximation(min(count, full.context.system.n), accuracy, order=order)
        surrogate = found.surrogate
        balance = functools.partial(_balancing, surrogate, options.band)
        reduction = cls.of(
            full,
            found.modes,
            options,
            surrogate=surrogate,
            balancing=tuple(dense_step("balancing the surrogate", balance, surrogate.stable_part)),
            **cls.own_fields(full),
        )
        reduction.source = reduction.approximation = found
        if not reduction.orders:
            raise ValueError(
                "no input reaches any output but through D: there is nothing to balance"
            )
        if reduction.passivity is None and reduction.refined().seems_passive():
            reduction.passivity = "its response is, to within the uncertainty"
        return reduction

    @classmethod
    def own_fields(cls, full: FullModel) -> dict[str, Any]:
        """Those that a subclass adds."""
        return {}

    def serves(self, options: ReductionOptions) -> bool:
        """Whether the surrogate is fine enough for another order or error, or can be no finer."""
        assert self.full is not None
        surrogate = self.surrogate
        asked = self.full.route.accuracy_for(options.max_error)
        if surrogate.limit or (surrogate.accuracy <= asked and not surrogate.provisional):
            return True
        if options.max_error is not None:
            error = options.max_error * self.refined().gain
        else:  # the first Hankel singular value that is dropped bounds the error from below
            error = self.balancing[0][max((options.r or 0) - self._kept, 0) :].max(initial=0)
        return bool(surrogate.uncertainty <= _FINE_ENOUGH * error)

    def chosen(self, options: ReductionOptions) -> Cut:
        """The model that `options` ask for, with its report."""
        r, max_error = options.r, options.max_error
        order = r if max_error is None else self.lowest_order(max_error, r or self.orders[-1])
        if order is None:
            remedy = "raise r or max_error" if r else "raise max_error"
            if options.match_dc and options.band:
                remedy += ", or drop match_dc, whose change of D shows in the band too"
            raise ValueError(
                f"no balanced model of up to {r or self.orders[-1]} states meets "
                f"max_error={max_error:g}; {remedy}"
            )
        cut = self.cut(self.nearest_order(order))
        if self.full is not None and self.source is not None and self.source.lifts_cheaply:
            self.parent_bases(cut.model.order)  # now, before the caller can change a matrix
        return cut._replace(report=self.report(cut.model, cut.D))

    @property
    def orders(self) -> list[int]:
        return list(range(max(self._kept, 1), self._kept + len(self.balancing[0]) + 1))

    @property
    def hankel_singular_values(self) -> Array:
        return self.balancing[0]

    def nearest_order(self, order: int) -> int:
        domain = self.surrogate.domain
        if order < self._kept:
            raise ValueError(
                f"{self._kept} poles lie {domain.unstable_region} and must all be kept; "
                f"ask for at least {self._kept} states"
            )
        # All truncations are stable, but for those that reach down into rounding noise.
        count = super().nearest_order(order) - self._kept
        while count and domain.growth(np.linalg.eigvals(self._stable(count)[0].A)).max() >= 0:
            count -= 1
        return self._kept + count

    def promising(self, orders: list[int], allowed: float) -> list[int]:
        """No error is below the first dropped Hankel singular value.

        With many ports each state gains little, and the error at the latest peak is bisected.
        """
        estimator, kept = self.refined(), self._kept
        if self.options.band is None:
            orders = orders[bisect.bisect(orders, kept + np.sum(self.balancing[0] > allowed) - 1) :]
        if self.surrogate.stable_part.thinning == 1:
            return orders

        def may_do(order: int) -> bool:
            model, D = self._stable(order - kept)
            if self.options.match_dc:
                D = D + self.missing_gain(model, D)
            return estimator.at_latest_peak(model, D) <= allowed

        low, high, last = 0, 0, max(len(orders) - 1, 0)
        while high < last and not may_do(orders[high]):
            low, high = high + 1, min(2 * high + 1, last)
        return orders[bisect.bisect(orders, False, low, high, key=may_do) :]

    def truncated(self, order: int) -> tuple[DenseModel, Array]:
        stable, D = self._stable(order - self._kept)
        return self.refined().surrogate.unstable.model.plus(stable), D

    def coordinates(self, order: int) -> tuple[Array, Array]:
        return np.eye(order), np.eye(order)

    def lifted(self, count: int) -> tuple[Array, Array]:
        assert self.source is not None
        unstable, (_, right, left) = self.source.modes.leading(self._kept), self.balancing
        if not (count := count - self._kept):
            return unstable.right, unstable.left
        right, left = self.source.lift(right[:, :count], left[:, :count])
        return np.hstack([unstable.right, right]), np.hstack([unstable.left, left])

    def error_bound(self, cut: Cut) -> float:
        """Twice the sum of the dropped singular values, and what the surrogate itself lacks."""
        estimator, model = self.refined(), cut.model
        if self.options.band is not None:
            return SAMPLING * estimator.peak(model, cut.D) + estimator.uncertainty
        bound = 2 * self.balancing[0][model.order - self._kept :].sum() + estimator.uncertainty
        if cut.passivity is not None and self.options.match_dc:  # C may have been changed
            return max(2 * bound, SAMPLING * estimator.peak(model, cut.D) + estimator.uncertainty)
        added = gains(cut.D - estimator.surrogate.feedthrough) if cut.passivity else 0.0
        return float(2 * bound if self.options.match_dc else bound + added)

    def report(self, model: DenseModel, D: Array) -> ErrorReport:
        """A model of a surrogate that the full model plainly contradicts is no result."""
        estimator, surrogate = self.refined(), self.surrogate
        report, evidence = estimator.report(model, D), estimator.evidence
        allowed = max(MATTERS * max(estimator.gain, evidence.gain_at_poles), surrogate.uncertainty)
        if evidence.mismatch > allowed and not (surrogate.provisional or surrogate.limit):
            raise ConvergenceError(
                f"the balanced model is wrong: it has a peak gain of {estimator.gain:.3g}, and the "
                f"full model differs by {evidence.mismatch:.3g} in {evidence}. The full "
                "model is too sensitive to rounding; pass band=(low, high) to fit the frequencies "
                "that matter, or in discrete time take a longer sample time"
            )
        return report

    @property
    def _kept(self) -> int:
        """The number of unstable states, which every order keeps."""
        return self.surrogate.unstable.model.order

    @functools.cached_property
    def _balanced(self) -> DenseModel:
        """The balanced stable part, in the form in which it is truncated.

        That is the system's own time, so that the response at infinity is kept. With a band it is
        the circle, which leaves D free to stand for all that lies above the band.
        """
        surrogate = self.surrogate

        def balance() -> DenseModel:
            model = surrogate.stable_part.project(*self.balancing[1:])
            if self.options.band is not None:
                return model
            return surrogate.domain.from_circle(model, surrogate.D)[0]

        return in_background(balance, surrogate.stable_part.order)

    def _stable(self, count: int) -> tuple[DenseModel, Array]:
        """The stable part of a model, with so many states, and its D."""
        model, estimator = self._balanced.leading(count), self.refined()
        surrogate = estimator.surrogate  # which has only the inputs that a model is to have
        if self.options.band is None:
            B = model.B[:, : surrogate.D.shape[1]]
            return model._replace(B=B), surrogate.feedthrough.copy()
        fitted = stable_fit(model, surrogate.D, estimator.angles, estimator.values)
        return surrogate.domain.from_circle(*fitted)


def _balancing(surrogate: Surrogate, band: tuple[float, float] | None) -> tuple[Array, ...]:
    if band is None:
        return surrogate.balancing
    return band_balancing(surrogate.stable_part, *surrogate.domain.angles(np.array(band)))


def _stopped_too_early(cut: Cut) -> bool:
    """Whether direct solves show that the estimate which ended an interpolation was too low."""
    assert isinstance(cut.reduction, BalancedReduction)
    estimator, report = cut.reduction.refined(), cut.report
    assert report is not None
    surrogate = estimator.surrogate
    could_go_on = surrogate.interpolated and not surrogate.limit and estimator.beyond_rounding
    return could_go_on and 0 < surrogate.uncertainty < MATTERS * report.peak < report.uncertainty
