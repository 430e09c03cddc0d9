"""What balanced and modal truncation share: one `ErrorEstimator`, on a first-order surrogate."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from bignpm._eigen.api.fixed import padded_subspace
from bignpm._lti.dense import DenseModel
from bignpm._lti.passive.enforce import made_passive
from bignpm._lti.time import time_domain
from bignpm._mor.continuous import warn_of_a_long_step
from bignpm._mor.error import ErrorEstimator
from bignpm._mor.full import FullModel, not_at_hand
from bignpm._mor.options import ReductionOptions
from bignpm._mor.parts.modes import Modes
from bignpm._mor.parts.surrogate import FINEST, Approximation
from bignpm._mor.reduction import Bases, Cut, Reduction
from bignpm._mor.report import ErrorReport
from bignpm._run.phases import phase
from bignpm._util.types import Array

_TRIES = 3  # orders that fail for their passivity, before one more is skipped each time
_STEADY_ACCURACY = 1e-8  # of the steady-state gain: a worse match is worth a warning


@dataclass(eq=False, kw_only=True)
class EstimatedReduction(Reduction):
    """A subclass chooses the bases, and a small *parent* model is projected on them."""

    estimator: ErrorEstimator | None = None
    steady_gain: Array | None = None  # of the full model less its unstable poles, for `match_dc`
    passivity: str | None = None  # why the full model is passive, if it is known to be

    modes: Modes | None = field(default=None, init=False)  # those that the method began with
    approximation: Approximation | None = field(default=None, init=False)  # behind the estimator
    _latest: tuple[DenseModel, Array, str | None] | None = field(default=None, init=False)  # cut

    @classmethod
    def of(cls, full: FullModel, modes: Modes, options: ReductionOptions, **own: Any) -> Self:
        """A new reduction that begins with these modes. `own` are the fields of the method."""
        elimination = full.context.elimination
        reduction = cls(
            options=options,
            dt=elimination.whole.dt,
            full_order=elimination.whole.n,
            n_unstable=modes.n_unstable,
            subspace=modes.subspace and padded_subspace(modes.subspace, elimination.states.free),
            states=elimination.states,
            passivity=full.passivity,
            **own,
        )
        reduction.full, reduction.modes = full, modes
        return reduction

    @abstractmethod
    def truncated(self, order: int) -> tuple[DenseModel, Array]:
        """The model of this order, and its D."""

    @abstractmethod
    def coordinates(self, order: int) -> tuple[Array, Array]:
        """The right and left bases of that model, in the first states of the parent."""

    @abstractmethod
    def lifted(self, count: int) -> tuple[Array, Array]:
        """The right and left bases of the parent's first states, in the solver's units."""

    @abstractmethod
    def report(self, model: DenseModel, D: Array) -> ErrorReport:
        """The error of one of these models."""

    def cut(self, order: int) -> Cut:
        """The model of an order on offer, which is passive if the full one is."""
        if self._latest is not None and self._latest[0].order == order:
            model, D, passivity = self._latest
            return Cut(self, model, D, passivity=passivity)
        (model, D), options, passivity = self._matched(order), self.options, None
        if self.passivity is not None:
            lossless = min(self.n_unstable, order)
            model, D, how = made_passive(
                model, D, self.dt, lossless, options.band, options.match_dc
            )
            passivity = how and f"passive {how}. So is the full model: {self.passivity}"
        self._latest = model, D, passivity
        return Cut(self, model, D, passivity=passivity)

    def report_on(self, cut: Cut) -> ErrorReport:
        return self.report(cut.model, cut.D)

    def report_on_channel(self, cut: Cut, outputs: list[int], inputs: list[int]) -> ErrorReport:
        estimator = self.refined().channel(outputs, inputs)
        return estimator.report(cut.model.channel(outputs, inputs), cut.D[outputs][:, inputs])

    def finished(self, cut: Cut, options: ReductionOptions) -> Cut:
        report = cut.report
        assert report is not None
        if self.full is not None and self.full.context.system.is_stepper:
            report = replace(report, steps=self.full.context.steps)
        if math.isinf(report.peak):
            return cut._replace(report=report)
        estimator = self.refined()
        subject = "the balanced model" if self.method == "balanced" else "the error report"
        estimator.warn_if_unsure(report.peak, subject, self.full is not None)
        if estimator.discretisation is not None:
            warn_of_a_long_step(report, self.dt, estimator.discretisation, options.max_error or 1)
        bound = self.error_bound(cut)  # the solve at the peak may have raised it
        if bound is not None and bound < report.peak:  # rounding has won
            bound = report.peak + report.uncertainty
        return cut._replace(report=replace(report, bound=bound, passivity=cut.passivity))

    def peak_errors(self, orders: list[int]) -> tuple[list[float], float]:
        estimator = self.refined()
        return [estimator.peak(cut.model, cut.D) for cut in map(self.cut, orders)], estimator.gain

    def lowest_order(self, max_error: float, most: int) -> int | None:
        """The first order up to `most` whose relative H∞ error is within `max_error`."""
        estimator = self.refined()
        if estimator.uncertainty > max_error * estimator.gain:
            cause = estimator.surrogate.limit or "ask for less, or lower tol"
            raise ValueError(
                f"max_error={max_error:g} cannot be confirmed, as the full model's gain of "
                f"{estimator.gain:.3g} is known only to {estimator.uncertainty:.1e}: "
                f"{cause if self.full else not_at_hand('a finer surrogate')}"
            )
        orders = [order for order in self.orders if order <= most]
        failures = 0
        while orders := self.promising(orders, max_error * estimator.gain - estimator.uncertainty):
            order = orders.pop(0)
            if self.passivity is not None and not self._plainly_meets(order, max_error):
                continue
            if self.meets(self.cut(order), max_error):
                return order
            if self.passivity is not None:  # each try is costly, so they are spaced ever wider
                failures += 1
                del orders[: min(failures // _TRIES, len(orders) - 1)]
        return None

    def meets(self, cut: Cut, max_error: float) -> bool:
        """Whether the errors of one of these models are within `max_error`."""
        return self.refined().meets(cut.model, cut.D, max_error)

    def _plainly_meets(self, order: int, max_error: float) -> bool:
        """Whether the model meets `max_error` before it is made passive, which seldom helps it."""
        estimator = self.refined()
        allowed = max_error * estimator.gain - estimator.uncertainty
        return estimator.peak(*self._matched(order), allowed) <= allowed

    def _matched(self, order: int) -> tuple[DenseModel, Array]:
        """The truncated model, with the steady state matched if that was asked for."""
        model, D = self.truncated(order)
        if self.options.match_dc:
            D = D + self.missing_gain(self._stable_part(model), D)
        return model, D

    def promising(self, orders: list[int], allowed: float) -> list[int]:
        """These orders, without the first ones that are plainly too low for this error."""
        return orders

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with super().running():
            if self.full is None:
                self.modes = self.approximation = None
                if self.estimator is not None:
                    self.estimator.confirmation = None
            yield

    def refined(self, accuracy: float = 1.0, kept: int = 0) -> ErrorEstimator:
        """The estimator, to this accuracy if the full model is at hand; see `Route`."""
        accuracy, known = max(accuracy, FINEST), self.approximation
        if self.full is None:
            if self.estimator is None:
                raise ValueError(not_at_hand("the error of this model"))
            return self.estimator
        if known is None or known.surrogate.accuracy > accuracy:
            assert self.modes is not None
            start: Modes | int = self.modes if known is None else known.modes
            if known is None and self.options.shift is not None:
                start = self.modes.model.order  # those modes need not be the dominant ones
            known = self.approximation = self.full.route.approximation(start, accuracy, kept)
        if self.estimator is None or self.estimator.surrogate is not known.surrogate:
            self.estimator = ErrorEstimator.confirmed(self.full.context, known)
        return self.estimator

    def share_estimator(self, other: Self) -> None:
        """Spare the cost of a surrogate that another reduction of the same system has made."""
        self.estimator, self.approximation = other.estimator, other.approximation

    def projection(self, cut: Cut) -> Bases:
        right, left = self.coordinates(cut.model.order)
        return self.biorthogonal(self.parent_bases(len(right)), right, left)

    def complete_bases(self) -> None:
        self.parent_bases(self.orders[-1])

    def parent_bases(self, count: int) -> Bases:
        """The bases of at least so many first states of the parent model, lifted once."""
        if self.bases is None or self.bases.right.shape[1] < count:
            with self.running(), phase("mapping the states"):
                if self.full is None:
                    raise ValueError(not_at_hand("the map between full and reduced states"))
                units, (right, left) = self.full.context.system.scaling, self.lifted(count)
                if units is not None:
                    right, left = right * units, left / units
                self.bases = Bases(right, left)
        return self.bases

    def missing_gain(self, stable: DenseModel, D: Array) -> Array:
        """The steady-state gain of all that the stable part of a model lacks."""
        if self.steady_gain is None:
            self.steady_gain = self._find_steady_gain()
        at_rest = (1.0 if self.dt else 0.0) * np.eye(stable.order) - stable.A
        return self.steady_gain[:, : D.shape[1]] - D - stable.C @ np.linalg.solve(at_rest, stable.B)

    def _stable_part(self, model: DenseModel) -> DenseModel:
        part = self.refined().stable_part_of(model) if self.n_unstable else model
        if part is None:
            raise ValueError(
                f"match_dc needs all poles {time_domain(self.dt).unstable_region} kept, and "
                f"{model.order} states are too few; raise r"
            )
        return part

    def _find_steady_gain(self) -> Array:
        assert self.full is not None
        if self.full.context.system.unscaled.has_entries and not self.n_unstable:
            return self.full.steady_gain
        estimator = self.refined(self.full.route.steady_accuracy)
        surrogate = estimator.surrogate
        gain = surrogate.stable_part.C @ surrogate.stable_part.steady_states()
        if not surrogate.interpolated:
            estimator.warn_if_unsure(_STEADY_ACCURACY * float(np.linalg.norm(gain)), "match_dc")
        return gain + surrogate.D
