"""What all steps of one reduction share: the system, the options, and the eigensolves."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bignpm._eigen.api.dominant import find_subspace
from bignpm._eigen.krylov.cost import DENSE_LIMIT, DENSE_RESCUE
from bignpm._eigen.monitor import Monitor, PartOptions
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.result import Subspace
from bignpm._kernels.blas import one_blas_thread
from bignpm._lti.definite import is_definite_pencil
from bignpm._lti.dense import MANY_PORTS
from bignpm._lti.fixed import Elimination
from bignpm._lti.passive.proof import dissipative_signs, has_collocated_ports
from bignpm._lti.scaling import ScaledStateSpace, choose_scaling, has_even_diagonal
from bignpm._lti.state_space import StateSpace, is_matrix_free
from bignpm._mor.parts.saving import solved_once
from bignpm._operators.base import Operator
from bignpm._operators.matrices import counting, wrap
from bignpm._run.document import optional_block
from bignpm._run.journal import Journal
from bignpm._run.phases import phase
from bignpm._run.run import Run, Stop, current_run, running
from bignpm._run.steps import once
from bignpm._util.errors import (
    AccuracyWarning,
    NoGapWarning,
    RoundingError,
    silenced,
    warn,
)
from bignpm._util.types import Array

T = TypeVar("T")
SIDE_SOLVE = "poles nearest"  # how the names of those solves begin, in the journal
_SMALL_BLOCK = 150  # ports, up to which threads of BLAS cost the kernels more than they gain
_LOOSER = 1e-7, 1e-4  # tolerances for a fine mesh, whose solves leave few digits


class ReductionContext:
    """One reduction, which may span several runs: that of `reduce`, and later that of an error.

    Attributes
    ----------
    system : ScaledStateSpace
        The system of the free states, in the units that `choose_units` has chosen.
    skipping : bool
        Whether the present run has been stopped, and leaves out its `optional` steps.
    is_dissipative, is_damped : bool
        Whether it is known from elsewhere that no pole grows, or that all decay.
    passivity : str or None
        Likewise, why the system is passive.
    """

    def __init__(
        self,
        elimination: Elimination,
        max_order: int,
        band: tuple[float, float] | None,
        options: SolverOptions,
    ) -> None:
        self.elimination, self.system = elimination, ScaledStateSpace(elimination.system, None)
        self.max_order, self.band, self.options = max_order, band, options
        self.skipping = self.is_dissipative = self.is_damped = False
        self.passivity: str | None = None
        self._has_advanced = False  # whether the present run has made an optional step
        self._start = options.start  # which serves the first eigensolve alone
        self._run: Run | None = None  # the latest
        self._tally = [0]  # which copies of this context share

    @property
    def steps(self) -> int:
        """The vectors that a matrix-free A or its adjoint has been given, in all runs."""
        return self._tally[0]

    @contextlib.contextmanager
    def running(self) -> Iterator[Run]:
        """A run with the reduction's limits and checkpoint: the one going on, or else a new one."""
        if self._run is not None and self._run is current_run():
            yield self._run
            return
        layout = self.system.layout
        self.skipping = self._has_advanced = False
        system = self.system.unscaled
        large = system.is_sparse and system.n > DENSE_RESCUE
        mostly_sparse = large and min(system.D.shape) <= _SMALL_BLOCK
        with (
            one_blas_thread() if mostly_sparse else contextlib.nullcontext(),
            layout.running(self.options.threads),
            running(layout, self.options) as run,
            counting(self._tally),
        ):
            if self._run is not None:
                run.journal, run.latest = self._run.journal, self._run.latest
            if run.journal and not run.journal.file.exists():  # it is no longer ours to write
                run.journal, self.options = None, replace(self.options, checkpoint=None)
            self._run = run
            yield run

    def open_checkpoint(self, journal: Journal | None) -> None:
        """Save the steps of the present run, and of later ones, in this journal."""
        assert self._run is not None
        self._run.journal = journal

    def for_system(self, system: StateSpace) -> "ReductionContext":
        """The context of another system, in the same run."""
        other = copy.copy(self)
        for name in "is_definite", "galerkin_signs":
            vars(other).pop(name, None)
        other.elimination, other.system = (
            Elimination.trivial(system),
            ScaledStateSpace(system, None),
        )
        return other

    @contextlib.contextmanager
    def unsaved(self) -> Iterator[None]:
        """A block whose steps stay out of the checkpoint."""
        with self.running() as run:
            journal, run.journal = run.journal, None
            try:
                yield
            finally:
                run.journal = journal

    def choose_units(self) -> None:
        """Choose the units of the states, as the first-order methods need them.

        A Galerkin projection needs the caller's own, in which the pencil has its symmetry.
        """
        system = self.system.unscaled
        with phase("choosing the units"):
            system.regular = once("whether E is regular", self._is_regular)
            if not system.has_steps:  # the equations' units depend on them
                typical, top = once("rates", lambda: system.rates)
                system.rates = typical, top
            scaling = once("units", self._scaling, optional_block)
        self.system = ScaledStateSpace(system, scaling)

    @functools.cached_property
    def finds_left_bases(self) -> bool:
        """Not for a large model that lacks an adjoint."""
        system = self.system.unscaled
        for name, matrix in ("A", system.A), ("E", system.E):
            if system.n > DENSE_LIMIT and is_matrix_free(matrix):
                try:
                    wrap(matrix, name).adjoint()
                except ValueError as error:
                    if not isinstance(error.__cause__, NotImplementedError):
                        raise
                    return False
        return True

    @functools.cached_property
    def is_definite(self) -> bool:
        """Whether the pencil is Hermitian and definite, so that all poles are real and stable."""
        with phase("testing for definiteness"):
            test = functools.partial(is_definite_pencil, self.system.unscaled)
            return once("whether the pencil is definite", test)

    @functools.cached_property
    def galerkin_signs(self) -> Array | None:
        """The signs of the equations, if many ports are to be projected on one basis.

        The projection of a dissipative pencil is stable, and so has no spurious resonances, each
        of which would cost a block of vectors. With few ports, two bases give a smaller surrogate.
        So they do where neither the pencil nor the ports are symmetric.
        """
        system = self.system.unscaled
        if min(system.D.shape) <= MANY_PORTS or not has_even_diagonal(system):
            return None
        if not (system.pencil.is_hermitian or has_collocated_ports(system)):
            return None

        def signs() -> Array | None:
            found = np.ones(system.layout.rows) if self.is_definite else dissipative_signs(system)
            return None if found is None else found[:, None]

        with phase("testing for definiteness"):
            return once("signs of a dissipative pencil", signs, optional_block)

    def _is_regular(self) -> bool:
        system = self.system.unscaled
        return (not system.dt and self.is_definite) or system.regular

    def _scaling(self) -> Array | None:
        system = self.system.unscaled
        if not system.has_steps and has_even_diagonal(system) and self.is_definite:
            return None
        return choose_scaling(system) if self.galerkin_signs is None else None

    def optional(self, name: str, compute: Callable[[], T]) -> T | None:
        """A step that a result can do without, and before which the run may stop.

        Without a checkpoint, a stop skips this step and all later optional ones. With one, it ends
        the run, but only after one such step, so that each call gets further.
        """

        def unless_stopped() -> T:
            stop = run.asked_to_stop()
            if stop and (run.journal is None or self._has_advanced):
                raise stop
            self._has_advanced = True
            return compute()

        with self.running() as run:
            try:
                return None if self.skipping else once(name, unless_stopped)
            except Stop:
                if run.journal is not None:
                    raise
                self.skipping = True
                return None

    @contextlib.contextmanager
    def monitored(
        self, aim: float, subspace: Subspace | None, unfinished: str
    ) -> Iterator[Monitor]:
        """A monitor for an iteration other than an eigensolve, whose residual is to reach `aim`.

        It counts on from the products of the `subspace`. A stop says what was left `unfinished`.
        """
        with self.running() as run:
            monitor = Monitor(self.system.layout, SolverOptions(tol=aim), run=run)
            monitor.products = subspace.products if subspace else 0
            try:
                yield monitor
            except Stop as stop:
                raise stop.with_message(f"{unfinished} when {stop}", subspace) from None
            finally:
                run.display.close()

    def subspace(self, count: int, shift: complex | None = None) -> Subspace:
        """The subspace of the `count` poles that dominate, or are near `shift`.

        It has a left basis if the context `finds_left_bases`.
        """
        options = replace(self.options, shift=shift, start=self._start, left=self.finds_left_bases)
        self._start = None
        solves = self.system.has_entries and self.system.E is not None
        with phase(f"finding {count} modes"):
            found, tol = self._solve(
                "modes", self.system.operator, count, options, keep_units=True, may_loosen=solves
            )
        if tol > self.options.tol:
            warn(
                f"the modes have a residual of {found.residual:.1e}, above tol={self.options.tol:g}"
                ", as solves with so ill-conditioned an E leave no more digits",
                AccuracyWarning,
            )
        return found

    def side_subspace(
        self, operator: Operator, count: int, point: complex, shift: complex | None
    ) -> Subspace:
        """The right and left subspaces of an `operator` that brings out the poles near `point`.

        Only the subspaces matter, and they need no gap. The journal holds them until the caller
        has it forget `SIDE_SOLVE`.
        """
        options = replace(
            self.options, shift=shift, start=None, solver=self.system.solver, left=True
        )
        kind = f"{SIDE_SOLVE} {complex(point)!r}"
        with (
            phase(f"finding the poles near {point:.3g}"),
            silenced(NoGapWarning),
            silenced(AccuracyWarning),
        ):
            return self._solve(kind, operator, count, options, keep_units=False, may_loosen=True)[0]

    def _solve(
        self,
        kind: str,
        operator: Operator,
        count: int,
        options: SolverOptions,
        keep_units: bool,
        may_loosen: bool,
    ) -> tuple[Subspace, float]:
        """An eigensolve as a step of the run, and the tolerance that rounding has allowed it."""
        looser = [tol for tol in _LOOSER if tol > options.tol and may_loosen]
        with self.running() as run:
            while True:
                name = f"{kind}, r={count}, shift={options.shift}, tol={options.tol:g}"
                part = PartOptions(**vars(options), name=name)
                solve = functools.partial(find_subspace, operator, count, part, keep_units)
                try:
                    found = solved_once(self.system.layout, name, solve, options.max_products)
                except RoundingError:
                    if not looser:
                        raise
                    options = replace(options, tol=looser.pop(0), start=None)
                else:
                    run.latest = found.history[-1]
                    return found, options.tol
