"""Balanced truncation that also fits the free response from a given initial state."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bignpm._lti.dense import DenseModel, gains, sample_angles
from bignpm._mor.balanced import BalancedReduction
from bignpm._mor.error import ErrorEstimator
from bignpm._mor.full import FullModel
from bignpm._mor.options import ReductionOptions
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.start import EXTRA, start_columns, with_inputs
from bignpm._mor.parts.step import free_error
from bignpm._mor.reduction import Cut
from bignpm._run.steps import once
from bignpm._util.types import Array

_ROUGH = 0.03  # the accuracy of a first surrogate, which only weighs the start against the inputs
_FIRST_SPLIT = 8  # modes that it begins with
_ROUNDING = 1e-12  # of the inputs' gain, for columns of equal length: a gain that is only rounding


@dataclass(eq=False, kw_only=True)
class StartedReduction(BalancedReduction):
    """The surrogate has the two inputs of the start after the caller's. No model shows them."""

    weights: tuple[float, float]  # the factors on those two, which give them the others' gain
    _of_ports: tuple[ErrorEstimator, ErrorEstimator] | None = field(default=None, init=False)

    @classmethod
    def first_cut(cls, context: ReductionContext, x0: Array, options: ReductionOptions) -> Cut:
        """The model that `options` ask for, in a context whose units are chosen."""
        context.passivity = FullModel(context).passivity
        columns = start_columns(context, x0)
        weights = once("weights of the start", lambda: _weights(context, columns))
        full = FullModel(with_inputs(context, columns * weights), needs_poles=False)
        full.start_weights = tuple(weights.tolist())
        with full.running():
            return cls.fit(full, options, None)

    @classmethod
    def own_fields(cls, full: FullModel) -> dict[str, Any]:
        return {"weights": full.start_weights}

    def refined(self, accuracy: float = 1.0, kept: int = 0) -> ErrorEstimator:
        """The estimator for the caller's inputs. Its evidence covers those of the start too."""
        whole = super().refined(accuracy, kept)
        if self._of_ports is None or self._of_ports[0] is not whole:
            outputs, inputs = whole.surrogate.D.shape
            ports = whole.channel([*range(outputs)], [*range(inputs - EXTRA)])
            ports.gain = ports.gain or whole.gain  # a system may have no input but its start
            self._of_ports = whole, ports
        return self._of_ports[1]

    def cut(self, order: int) -> Cut:
        unstable = self.surrogate.unstable.model
        column = np.r_[unstable.B[:, -EXTRA], self._balanced.B[: order - unstable.order, -EXTRA]]
        return super().cut(order)._replace(start=column / self.weights[0])

    def meets(self, cut: Cut, max_error: float) -> bool:
        return super().meets(cut, max_error) and self._free_error(cut) <= max_error

    def finished(self, cut: Cut, options: ReductionOptions) -> Cut:
        cut = super().finished(cut, options)
        assert cut.report is not None
        return cut._replace(report=replace(cut.report, initial=self._free_error(cut)))

    def _free_error(self, cut: Cut) -> float:
        """For the stable parts, as the others are exact."""
        assert cut.start is not None
        surrogate, stable = self.surrogate, np.arange(self._kept, cut.model.order)
        A, _, C = cut.model.part(stable)
        column = (A @ cut.start[stable] - bool(self.dt) * cut.start[stable])[:, None]
        own = surrogate.domain.to_circle(DenseModel(A, column, C), np.zeros(()))[0]
        full = surrogate.stable_part._replace(B=surrogate.stable_part.B[:, -1:] / self.weights[1])
        return free_error(surrogate.domain, full, own, cut.model.C @ cut.start)


def _weights(context: ReductionContext, columns: Array) -> Array:
    """The factors that give each of these inputs the peak gain of the caller's."""
    layout, B = context.system.layout, context.system.B
    lengths = layout.norms(columns)
    guess = (layout.norms(B).max() or 1.0) / np.where(lengths > 0, lengths, 1)
    with context.running() as run, run.part("weighing the start"):
        route = FullModel(with_inputs(context, columns * guess), needs_poles=False).route
        surrogate = route.approximation(min(_FIRST_SPLIT, layout.n), _ROUGH).surrogate
    model, response = surrogate.stable_part, surrogate.response
    values = response(sample_angles(response.poles, False, thinning=model.thinning)) + surrogate.D
    ports, *own = (gains(part).max() for part in np.split(values, [-2, -1], axis=-1))
    return guess * [ports / each if each > _ROUNDING * ports > 0 else 1.0 for each in own]
