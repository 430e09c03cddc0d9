"""Count the products of one iteration, keep its history, and report them to the run."""

import logging
import math
from dataclasses import dataclass
from typing import Any, Self

from bignpm._eigen.checkpoint.problem_file import eigensolve_file
from bignpm._eigen.checkpoint.resume import open_journal
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._operators.base import Operator
from bignpm._parallel.layout import RowLayout
from bignpm._run.display import Progress
from bignpm._run.phases import poll
from bignpm._run.run import Run, Stop, current_run, running
from bignpm._run.steps import save
from bignpm._util.errors import RoundingError

_log = logging.getLogger("bignpm")


@dataclass(frozen=True, eq=False, kw_only=True)
class PartOptions(SolverOptions):
    """The options of an eigensolve that is a part of the current run, and has its limits."""

    name: str  # of that part, in the journal


def held_by_rounding(residual: float) -> Stop:
    """The stop of a solve whose residual will not fall."""
    return Stop(
        f"rounding errors hold the residual at {residual:.1e}; raise tol above that, "
        "and check that the operator is linear and as accurate as its dtype says",
        error=RoundingError,
    )


class Monitor:
    """The products, the budget and the history of one eigensolve or other iteration.

    Used in a ``with`` statement, it starts a run with the limits of its `options`, or joins the
    current one if they are `PartOptions`. It reports to that run, or to a `run` that it is given.
    Otherwise it only counts and polls.
    """

    def __init__(
        self,
        layout: RowLayout,
        options: SolverOptions,
        max_restarts: float = math.inf,
        run: Run | None = None,
    ) -> None:
        self.products = 0
        self.history: list[Progress] = []
        self.max_products = options.max_products
        self.reserved = 0  # products of that budget which are kept for work after the solve
        self._inherited = 0  # products of earlier calls, which the budget does not cover
        self._layout, self._options, self._run = layout, options, run
        self._restarts_left = max_restarts

    def __enter__(self) -> Self:
        if isinstance(self._options, PartOptions) and (run := current_run()):
            self._scope = run.part(self._options.name)
        else:
            self._scope = running(self._layout, self._options)
        self._run = self._scope.__enter__()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._scope.__exit__(*failure)

    def open_checkpoint(
        self, problem: EigenProblem, shift: complex | None, whole: Operator | None = None
    ) -> None:
        """Give the run its journal, if the options name a checkpoint and it has none yet.

        Where fixed states have been eliminated from the `problem`, the `whole` operator has them.
        """
        options, run = self._options, self._run
        if options.checkpoint is None or run is None or run.journal is not None:
            return
        request = {"r": problem.r, "tol": problem.tol, "which": problem.which}
        request |= {"shift": shift, "method": options.method}
        operator, eliminated = whole or problem.operator, whole is not None
        file = eigensolve_file(options.checkpoint, problem.layout, operator, request, eliminated)
        run.journal = open_journal(file, options.checkpoint_every)

    @property
    def hurried(self) -> bool:
        """Whether the run has been stopped, and its steps are too slow to wait for another."""
        return self._run is not None and self._run.hurried

    def resume(self, products: int, history: list[Any]) -> None:
        """Count on from an earlier call."""
        self.products = self._inherited = products
        self.history = [Progress(*entry) for entry in history]
        if self._run and self.history:
            self._run.latest = self.history[-1]

    def affords(self, products: int) -> bool:
        """Whether the budget has room for so many products."""
        booked = self.products - self._inherited + self.reserved
        return booked + products <= (self.max_products or math.inf)

    def spend(self, products: int, reserve: int = 0) -> None:
        """Book products, unless that would leave fewer than `reserve` for the partial result."""
        if not self.affords(products + reserve):
            save(stopping=True)
            raise Stop(f"max_products={self.max_products} is used up; raise it", "max_products")
        if self._layout.size == 1 or (self._run and self._run.is_limited):  # ranks must communicate
            poll(self._layout.max)
        self.products += products

    def count_restart(self) -> None:
        """Book a restart of the Krylov basis."""
        self._restarts_left -= 1
        if self._restarts_left <= 0:
            raise Stop("the restarts that maxiter allows are used up; raise it", "max_products")

    def report(self, residual: float, converged: int) -> None:
        """Record a moment between two steps, at which the run may be saved and stopped."""
        self.record(residual, converged)
        if self._run:
            self._run.report()

    def record(self, residual: float, converged: int) -> Progress:
        """Add to the history and to the display."""
        self.history.append(progress := Progress(self.products, float(residual), int(converged)))
        _log.debug("%s", progress)
        if self._run:
            self._run.latest = progress
            self._run.display.update(progress, self._options.tol)
        return progress
