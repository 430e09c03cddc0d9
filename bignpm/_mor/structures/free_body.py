"""Balanced and modal truncation of a free structure: its rigid body, beside a reduced elastic part.

The double poles of a rigid body would dwarf every other gain, and rounding scatters them widely.
So the first-order methods never see them. All figures refer to the elastic part.

That part is the same system with two changes. Its ports lack the slow poles, which is known as
inertia relief. And a feedback of low rank moves those poles far to the left, and no others. The
feedback is dense, so it is written with one algebraic state for each pole.
"""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bignpm._lti.dense import DenseModel
from bignpm._lti.state_space import StateSpace
from bignpm._mor.estimated import EstimatedReduction
from bignpm._mor.full import FullModel
from bignpm._mor.options import ReductionOptions
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.saving import reduction_journal
from bignpm._mor.reduction import Bases, Cut, Reduction
from bignpm._mor.report import ErrorReport
from bignpm._operators.rows import (
    conjugate_transpose,
    diagonal_matrix,
    from_rows,
    own_rows,
    product,
)
from bignpm._run.phases import phase
from bignpm._structure.free import SlowPoles, slow_poles
from bignpm._structure.motion import Motion, UnsuitableError
from bignpm._util.types import Array, Matrix

_log = logging.getLogger("bignpm")
_FAR, _HIGH = 10, 0.9  # the moved poles lie so far above the frequency of a stiff degree of freedom
_DIGITS = 10  # times the precision of the entries: the most that rounding moves an eigenvalue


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
        """The model by this kind of method; None if there is no rigid body to split off."""
        elimination, system = context.elimination, context.system.unscaled
        if system.second_order is None or context.options.start is not None:
            return None
        low, tolerance = (options.band or (0.0,))[0], options.tolerance
        try:
            with phase("looking for rigid-body modes"):
                found = slow_poles(motion := FullModel(context).motion, low, tolerance)
        except UnsuitableError:
            return None
        if found is None:
            return None
        r, order = options.r or system.n, found.model.order
        if not options.shift and (r == order or (r < order and options.method == "modal")):
            return None  # the caller wants no elastic part
        rigid, elastic = found.model, _elastic_part(system, motion, found)
        _log.info("splitting off %d poles of the rigid body", rigid.order)
        request = request | {"rigid": rigid.order}
        journal = reduction_journal(elimination, request, context.options, elastic.layout)
        context.open_checkpoint(journal)
        passivity = FullModel(context).passivity
        (context := context.for_system(elastic)).choose_units()
        context.passivity = passivity
        context.is_dissipative = found.is_restored and motion.is_dissipative
        context.is_damped = context.is_dissipative and motion.has_rayleigh_damping
        with (full := FullModel(context)).running():
            cut = kind.fit(full, _for_the_elastic_part(options, rigid.order), None)
        assert isinstance(cut.reduction, EstimatedReduction)
        reduction = cls(
            options=options,
            dt=0.0,
            full_order=elimination.whole.n,
            n_unstable=rigid.order + cut.reduction.n_unstable,
            states=elimination.states,
            bases=Bases(found.right, found.left),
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
        return Cut(
            self, self.rigid.plus(elastic.model), elastic.D, elastic.report, None, elastic.passivity
        )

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
        """The bases of at least so many first states, without the rows of the feedback."""
        rows, own = self.state_map.free.layout.rows, self.rigid.order
        assert self.bases is not None
        if self.bases.right.shape[1] < count:
            pairs = zip(self.bases, self.elastic.parent_bases(count - own), strict=True)
            self.bases = Bases(*(np.hstack([X[:, :own], more[:rows]]) for X, more in pairs))
        return self.bases

    def _elastic(self, cut: Cut) -> Cut:
        (A, B, C), own = cut.model, self.rigid.order
        model = DenseModel(A[own:, own:], B[own:], C[:, own:])
        return cut._replace(reduction=self.elastic, model=model)


def _elastic_part(system: StateSpace, motion: Motion, slow: SlowPoles) -> StateSpace:
    """The system without the `slow` poles. The last rank has the new states."""
    layout, (A0, B0, C0) = system.layout, slow.model
    extra = len(A0) * (layout.rank == layout.size - 1)
    wider = layout.with_rows(layout.rows + extra)

    def bordered(matrix: Matrix, columns: Array) -> Matrix:
        rows = sp.hstack([own_rows(matrix), sp.csr_array(columns)])
        return from_rows(wider, sp.vstack([rows, sp.csr_array((extra, wider.n))]))

    along, far = product(system.mass, slow.right), _FAR * motion.own_frequency(_HIGH)
    reading = conjugate_transpose(bordered(sp.csr_array((layout.rows, layout.n)), slow.left))
    corner = diagonal_matrix(wider, 1.0 * (np.arange(wider.rows) >= layout.rows))
    A = bordered(system.A, -along @ (A0 + far * np.eye(len(A0)))) + reading - corner
    # A singular mass with few digits is slightly indefinite, which would be a fast unstable pole.
    lift = _DIGITS * motion.precision * np.r_[0 * motion.masses, motion.masses]
    E = bordered(system.mass + diagonal_matrix(layout, lift), np.zeros(along.shape))
    B = np.pad(system.B - along @ B0, [(0, extra), (0, 0)])
    C = np.pad(system.C - C0 @ slow.left.conj().T, [(0, 0), (0, extra)])
    return StateSpace.checked(A, B, C, system.D, E, 0.0, system.solver)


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
