"""Balanced and modal truncation of a free structure: its rigid body, beside a reduced elastic part.

The double poles of a rigid body would dwarf every other gain, and rounding scatters them widely.
So the first-order methods never see them. All figures refer to the elastic part.
"""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg

from bignpm._lti.dense import DenseModel
from bignpm._lti.second_order import first_order_form
from bignpm._mor.estimated import EstimatedReduction
from bignpm._mor.full import FullModel
from bignpm._mor.options import DEFAULT_MAX_ERROR, ReductionOptions
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.saving import reduction_journal
from bignpm._mor.reduction import Bases, Cut, Reduction
from bignpm._mor.report import ErrorReport
from bignpm._run.phases import phase
from bignpm._structure.free import elastic_part, rigid_part
from bignpm._structure.motion import UnsuitableError
from bignpm._structure.response import companion_matrix
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")


@dataclass(eq=False, kw_only=True)
class FreeBodyReduction(Reduction):
    """The `bases` are those of the `rigid` states, and then those of the `elastic` parent."""

    rigid: DenseModel
    elastic: EstimatedReduction

    @classmethod
    def first_cut(
        cls,
        context: ReductionContext,
        kind: type[EstimatedReduction],
        options: ReductionOptions,
        request: dict[str, Any],
    ) -> Cut | None:
        """The model by this kind of method; None if the system is no free structure."""
        elimination, system = context.elimination, context.system.unscaled
        if system.second_order is None or context.options.start is not None:
            return None
        low, tolerance = (options.band or (0.0,))[0], options.max_error or DEFAULT_MAX_ERROR
        try:
            with phase("looking for rigid-body modes"):
                found = rigid_part(motion := FullModel(context).motion, low, tolerance)
        except UnsuitableError:
            return None
        if found is None or len(found.structure.M) == motion.layout.count(motion.masses):
            return None
        M, D, K, B, C, velocity_C = found.structure
        _log.info("splitting off %d rigid-body modes", len(M))
        elastic = first_order_form(*elastic_part(motion, found), system.solver)
        elastic.D, request = system.D, request | {"rigid": len(M)}
        context.open_checkpoint(
            reduction_journal(elimination, request, context.options, elastic.layout)
        )
        (context := context.for_system(elastic)).choose_units()
        context.is_damped = found.is_restored and motion.has_rayleigh_damping
        rigid = DenseModel(
            companion_matrix(M, D, K), np.vstack([0 * B, B]), np.hstack([C, velocity_C])
        )
        with (full := FullModel(context)).running():
            cut = kind.fit(full, _for_the_elastic_part(options, rigid.order), None)
        assert isinstance(cut.reduction, EstimatedReduction)
        reduction = cls(
            options=options,
            dt=0.0,
            full_order=elimination.whole.n,
            n_unstable=rigid.order + cut.reduction.n_unstable,
            states=elimination.states,
            bases=Bases(*(scipy.linalg.block_diag(X, X) for X in found[:2])),
            rigid=rigid,
            elastic=cut.reduction,
        )
        return reduction.joined(cut)

    @classmethod
    def fit(cls, full: FullModel | None, options: ReductionOptions, earlier: Self | None) -> Cut:
        assert earlier is not None
        elastic, own = earlier.elastic, _for_the_elastic_part(options, earlier.rigid.order)
        cut = elastic.fit(elastic.full, own, elastic)
        if cut.reduction is elastic:
            return earlier.joined(cut)
        bases = earlier.bases and Bases(*(X[:, : earlier.rigid.order] for X in earlier.bases))
        return replace(earlier, elastic=cut.reduction, bases=bases).joined(cut)  # type: ignore[arg-type]

    def joined(self, elastic: Cut) -> Cut:
        """The rigid body beside a model of the elastic part."""
        return Cut(self, self.rigid.plus(elastic.model), elastic.D, elastic.report)

    @property
    def method(self) -> str:
        return self.elastic.method

    @property
    def hankel_singular_values(self) -> Array | None:
        return self.elastic.hankel_singular_values

    @property
    def orders(self) -> list[int]:
        return [self.rigid.order + order for order in self.elastic.orders]

    def nearest_order(self, order: int) -> int:
        _require_room(order, self.rigid.order)
        return self.rigid.order + self.elastic.nearest_order(order - self.rigid.order)

    def cut(self, order: int) -> Cut:
        return self.joined(self.elastic.cut(order - self.rigid.order))

    def report_on(self, cut: Cut) -> ErrorReport:
        return self.elastic.report_on(self._elastic(cut))

    def report_on_channel(self, cut: Cut, outputs: list[int], inputs: list[int]) -> ErrorReport:
        return self.elastic.report_on_channel(self._elastic(cut), outputs, inputs)

    def finished(self, cut: Cut, options: ReductionOptions) -> Cut:
        return self.joined(self.elastic.finished(self._elastic(cut), options))

    def error_bound(self, cut: Cut) -> float | None:
        return self.elastic.error_bound(self._elastic(cut))

    def peak_errors(self, orders: list[int]) -> tuple[list[float], float]:
        return self.elastic.peak_errors([order - self.rigid.order for order in orders])

    def poles(self, cut: Cut) -> Array:
        poles = np.r_[np.linalg.eigvals(self.rigid.A), self.elastic.poles(self._elastic(cut))]
        return poles[np.argsort(-poles.real, kind="stable")]

    def warn_of_faults(self, poles: Array) -> None:
        self.elastic.warn_of_faults(poles)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with self.elastic.running():
            yield

    def projection(self, cut: Cut) -> Bases:
        count = self.rigid.order
        small = self.elastic.coordinates(cut.model.order - count)
        right, left = (scipy.linalg.block_diag(np.eye(count), X) for X in small)
        return self.biorthogonal(self._parent_bases(len(right)), right, left)

    def complete_bases(self) -> None:
        self._parent_bases(self.orders[-1])

    def without_bases(self) -> Self:
        return replace(super().without_bases(), elastic=self.elastic.without_bases())

    def _parent_bases(self, count: int) -> Bases:
        """The bases of at least so many first states, without the rows of the multipliers."""
        half, own = self.state_map.free.layout.rows // 2, self.rigid.order
        assert self.bases is not None
        if self.bases.right.shape[1] < count:
            pairs = zip(self.bases, self.elastic.parent_bases(count - own), strict=True)
            self.bases = Bases(
                *(
                    np.hstack(
                        [rigid[:, :own], np.vstack([X[:half] for X in np.vsplit(elastic, 2)])]
                    )
                    for rigid, elastic in pairs
                )
            )
        return self.bases

    def _elastic(self, cut: Cut) -> Cut:
        (A, B, C), own = cut.model, self.rigid.order
        return Cut(self.elastic, DenseModel(A[own:, own:], B[own:], C[:, own:]), cut.D, cut.report)


def _for_the_elastic_part(options: ReductionOptions, rigid: int) -> ReductionOptions:
    """The rigid states count towards r, unless the caller wants the poles near another point."""
    if options.r is None or options.shift:
        return options
    _require_room(options.r, rigid)
    return replace(options, r=options.r - rigid)


def _require_room(order: int, rigid: int) -> None:
    if order <= rigid:
        raise ValueError(
            f"the rigid-body modes take {rigid} states, and must all be kept; ask for at least "
            f"{rigid + 2} states"
        )
