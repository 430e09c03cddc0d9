"""A reduced model: small matrices, their report, and the work from which they were cut."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from bignpm._eigen.result import Subspace
from bignpm._fixed.state_map import StateMap
from bignpm._kernels.tall import combine
from bignpm._lti.second_order import HYSTERETIC
from bignpm._lti.state_space import StateSpace
from bignpm._lti.system import System
from bignpm._model.structure import Structure
from bignpm._mor.options import ReductionOptions
from bignpm._mor.reduction import Bases, Cut, sorted_poles
from bignpm._mor.report import ErrorReport, rows_of
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import AccuracyWarning, ConvergenceError, warn
from bignpm._util.types import Array
from bignpm._util.validation import checked_block, checked_integer

_Data = TypeVar("_Data")
_PLOTTED_ORDERS = 40  # beyond twice a model's own, as each takes a frequency sweep


class ReducedSystem(System):
    """What `reduce` returns: a `System` with dense A, B, C and D, and no E.

    It can be pickled, copied and saved, with its report, its surrogate and its bases. While the
    full system is at hand and unchanged, `truncate` can refine it, and each error is confirmed
    anew. Under MPI it is the same on every rank, and all ranks must call its methods together.

    Attributes
    ----------
    method : {"balanced", "modal", "galerkin", "craig-bampton"}
        The one that `reduce` has taken.
    subspace : Subspace or None
        The dominant subspace that the model was built on, with its residual and history. None
        where the model was built by shifted solves, on a time-stepper's Krylov space, or with no
        modes split off.
    hankel_singular_values : array or None
        For balanced truncation, those of the full model's stable part, falling. Each is
        right to about ``error().uncertainty``.
    x0 : array or None
        The reduced state of the ``x0`` that `reduce` was given, to simulate from.

    Examples
    --------
    >>> import numpy as np, bignpm
    >>> full = bignpm.System(np.diag([0.9, 0.5, 0.1]), B=[1, 1, 1], C=[1, 1, 1])
    >>> rom = bignpm.reduce(full, 2, "modal")
    >>> rom.lower(1).poles.real
    array([0.9])
    >>> round(rom.error().peak, 4)  # the gain of the dropped mode, 1 / (1 − 0.1)
    1.1111
    >>> rom.to_full(rom.to_reduced([1.0, 2.0, 3.0])).round(9) + 0
    array([1., 2., 0.])
    """

    def __init__(self, cut: Cut, error_bound: float | None) -> None:
        reduction = cut.reduction
        # Copies, so that a change by the caller cannot reach the work that other cuts share.
        A, B, C, D = (M.copy() for M in (*cut.model, cut.D))
        super().__init__(A, B, C, D, dt=reduction.dt)
        self._cut, self._error_bound, self.method = cut, error_bound, reduction.method
        self.hankel_singular_values = copy.copy(reduction.hankel_singular_values)
        self.subspace: Subspace | None = reduction.subspace
        self.x0, self._poles = copy.copy(cut.start), reduction.poles(cut)

    @property
    def poles(self) -> Array:
        """The eigenvalues of A, by falling modulus, or in continuous time by falling real part."""
        return sorted_poles(self.A, self.dt) if is_edited(self) else self._poles

    @property
    def structure(self) -> Structure | None:
        """None also once the model's own matrices have been changed."""
        return None if is_edited(self) else self._cut.reduction.structure(self._cut)

    @property
    def dofs(self) -> Array | None:
        return None if is_edited(self) else self._cut.reduction.dofs(self._cut)

    @property
    def error_bound(self) -> float | None:
        """An upper bound on the H∞ norm of the error; None for a first-order modal model.

        For balanced truncation it is twice the sum of the dropped Hankel singular values, plus
        ``error().uncertainty``, which covers whatever the full model was measured to differ by.
        With ``match_dc`` it is twice as large. With a band, and for a reduced structure, it is 1.1
        times the sampled peak error there, plus the uncertainty. A model whose own matrices have
        been changed has none.
        """
        return None if is_edited(self) else self._error_bound

    def truncate(self, r: int | None = None, *, max_error: float | None = None) -> "ReducedSystem":
        """Another model by the same method and options, of a lower or a higher order.

        It is cut from the work that is done. If that is too coarse and the full system is still
        at hand, the surrogate is refined, or more modes are found.

        Parameters
        ----------
        r, max_error
            As for `reduce`.

        Raises
        ------
        ValueError
            If `max_error`, or the order of a modal model, is out of reach. A model that was copied
            or loaded reaches only as far as the surrogate and the modes that it has.

        Examples
        --------
        >>> import numpy as np, bignpm
        >>> full = bignpm.System(np.diag(np.linspace(0.95, 0, 40)), np.ones(40), np.ones(40))
        >>> rom = bignpm.reduce(full)
        >>> rom.n, rom.truncate(2).n, rom.truncate(max_error=1e-6).n
        (4, 2, 8)
        """
        reduction = self._cut.reduction
        options = reduction.options.for_order(r, max_error)
        replace(options, candidates=None).check(reduction.full_order)
        if options.candidates is not None and r is not None and r > options.candidates:
            options = replace(options, candidates=None)
        with reduction.running():
            if reduction.full is not None:
                options = options.up_to(reduction.full.context.system.n)
            return fitted(reduction.fit(reduction.full, options, reduction), options)

    def lower(self, m: int) -> "ReducedSystem":
        """The model of order `m` by the same method and options, with no product by the full A.

        A modal model keeps pairs, clusters and equal moduli whole, so it may have more states.

        Warns
        -----
        ModelWarning
            If a modal model of that order leaves out an unstable pole. A balanced one keeps all.
        """
        reduction = self._cut.reduction
        order = reduction.nearest_order(checked_integer(m, "m", 1, self.n))
        return fitted(reduction.cut(order), reduction.options)

    def error(self, *, output: int | None = None, input: int | None = None) -> ErrorReport:
        """The error against the full model, over frequency and for a step input.

        The full model is swept through a small model that matches it to nearly full
        accuracy. Direct solves with the caller's matrices confirm the peak and a few other
        frequencies; where there are none, residuals or a simulation do. A balanced model has its
        report at hand. For a modal one it costs up to as much as the reduction did, the first time.

        Parameters
        ----------
        output, input : int, optional
            Report on this output or this input alone, so that no larger one hides it.

        Raises
        ------
        ValueError
            If this model's own matrices have been changed, or if the report of a modal model is
            first asked for after those of the full system have.

        Warns
        -----
        AccuracyWarning
            If the remainder could not be resolved, or the full model contradicts the figures.
        ModelWarning
            If the error against the continuous model dwarfs that of the reduction.
        """
        if is_edited(self):
            raise ValueError(
                "the matrices or the sample time of this model have been changed, so its error is "
                "not known; rom.lower(rom.n) gives the model as it was"
            )
        cut = self._cut
        if cut.report is None:
            with cut.reduction.running():
                cut = cut._replace(report=cut.reduction.report_on(cut))
                self._cut = cut = cut.reduction.finished(cut, cut.reduction.options)
            assert cut.report is not None
            self._error_bound = cut.report.bound or self._error_bound
        ports = _ports(output, "output", self.outputs), _ports(input, "input", self.inputs)
        if (output is None and input is None) or np.isinf(cut.report.peak):
            return cut.report
        with cut.reduction.running():
            return cut.reduction.report_on_channel(cut, *ports)

    def to_full(self, state: Any, *, u: Any = None) -> Array:
        """The full state that a reduced state, or each row of a trajectory, stands for.

        Under MPI it is this rank's part. For a balanced model that was built from the impulse
        response, the first call of this or of `to_reduced` goes through that twice more.

        Parameters
        ----------
        state : (n,) or (steps, n) array
        u : (inputs,) or (steps, inputs) array, optional
            The inputs at the same times, zero by default. They matter only where they prescribe
            fixed states, such as the temperature of an edge.
        """
        states = as_columns(self._states.free.whole, state, self.n, "a state")
        inputs = None if u is None else as_columns(self._states.free.whole, u, self.inputs, "u")
        if inputs is not None and inputs.shape[1] not in (1, states.shape[1]):
            raise ValueError(f"u must have a row for each of the {states.shape[1]} states")
        full = self._states.whole_states(combine(self._projection.right, states), inputs)
        return full.T if np.ndim(state) == 2 else full[:, 0]

    def to_reduced(self, state: Any) -> Array:
        """The reduced state of a full one, or of each row of a trajectory; see `to_full`.

        For a time-stepper, it drops what lies outside the Krylov space of the inputs. Pass such a
        state to `reduce` as ``x0``.

        Raises
        ------
        ValueError
            If a fixed state that would act on the outputs is not zero, as the model lacks it.
        """
        known = self._states
        states = as_columns(self._states.free.whole, state, known.free.whole.rows, "a state")
        known.require_at_rest(states)
        reduced = known.free.layout.inner(self._projection.left, known.free_states(states))
        return reduced.T if np.ndim(state) == 2 else reduced[:, 0]

    def __getstate__(self) -> dict[str, Any]:
        cut = completed(self, not is_distributed(self), with_report=not is_edited(self))
        state = {name: value for name, value in vars(self).items() if name != "_projection"}
        return state | {"_cut": cut, "subspace": cut.reduction.subspace}

    def _summary(self) -> list[tuple[str, str]]:
        reduction, report = self._cut.reduction, self._cut.report
        method = f"{reduction.title} of {reduction.full_order:,} states"
        errors = (
            [("error", "not estimated yet: call error()")] if report is None else rows_of(report)
        )
        if is_edited(self):
            errors = [("error", "not known, as the matrices have been changed")]
        return [*super()._summary(), ("method", method), *errors]

    def _in_time(self) -> StateSpace:
        if (structure := self.structure) is not None and np.iscomplexobj(structure.K):
            raise ValueError(HYSTERETIC)
        return super()._in_time()

    @property
    def _states(self) -> StateMap:
        return self._cut.reduction.state_map

    @functools.cached_property
    def _projection(self) -> Bases:
        return self._cut.reduction.projection(self._cut)


def as_columns(layout: RowLayout, state: Any, size: int, name: str) -> Array:
    """A vector, or each of several rows, as a column."""
    with layout.collective():
        if np.shape(state)[-1:] != (size,):
            raise ValueError(
                f"{name} must have {size} entries, and several must be given as rows, "
                f"but the shape is {np.shape(state)}"
            )
        return checked_block(np.transpose(state), name, size)


def fitted(cut: Cut, options: ReductionOptions) -> ReducedSystem:
    """The result of a new cut, with a warning for each of its faults."""
    if cut.report is None:
        rom = ReducedSystem(cut, cut.reduction.error_bound(cut))
    else:
        cut = cut.reduction.finished(cut, options)
        rom = ReducedSystem(cut, None if cut.report is None else cut.report.bound)
    cut.reduction.warn_of_faults(rom.poles)
    return rom


def _ports(chosen: int | None, name: str, count: int) -> list[int]:
    return list(range(count)) if chosen is None else [checked_integer(chosen, name, 0, count - 1)]


class _Reduced(Protocol[_Data]):
    _cut: _Data


def cut_of(rom: _Reduced[_Data]) -> _Data:
    """The data of a model, for the layers that save and plot it."""
    return rom._cut


def is_edited(rom: ReducedSystem) -> bool:
    """Whether the caller has changed a model, so that its report no longer describes it."""
    cut = cut_of(rom)
    same = map(np.array_equal, (rom.A, rom.B, rom.C, rom.D), (*cut.model, cut.D))
    return not (all(same) and rom.E is None and rom.dt == cut.reduction.dt)


def is_distributed(rom: ReducedSystem) -> bool:
    """Whether several ranks share the full model."""
    states = cut_of(rom).reduction.states
    return states is not None and states.free.whole.size > 1


def completed(rom: ReducedSystem, with_bases: bool, with_report: bool = True) -> Cut:
    """The data of a model, after all work that needs the full system has been done.

    A distributed model is taken as it is unless its bases are wanted, as one rank may ask alone.
    """
    reduction = cut_of(rom).reduction
    pending: dict[str, Callable[[], object]] = {"error report": rom.error} if with_report else {}
    if with_bases and reduction.states is not None:
        pending["bases for all orders"] = reduction.complete_bases
    if with_bases or not is_distributed(rom):
        for name, finish in pending.items():
            try:
                finish()
            except (ConvergenceError, MemoryError, ValueError) as error:
                warn(f"the model is stored without its {name}: {error}", AccuracyWarning)
    return cut_of(rom)._replace(reduction=reduction if with_bases else reduction.without_bases())


def errors_by_order(rom: ReducedSystem) -> tuple[Array, Array, float]:
    """Orders around that of a model, their relative H∞ errors, and the peak gain."""
    reduction = cut_of(rom).reduction
    orders = [order for order in reduction.orders if order <= max(2 * rom.n, _PLOTTED_ORDERS)]
    if len(orders) > 2 * _PLOTTED_ORDERS:
        orders = sorted({*orders[:: len(orders) // _PLOTTED_ORDERS], rom.n})
    rom.error()
    with reduction.running():
        errors, gain = reduction.peak_errors(orders)
    return np.array(orders), np.array(errors) / (gain or 1.0), gain or 1.0
