"""Count products, keep the history, tell the caller, and stop when asked to."""

import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable
from typing import Any, Self

from bignpm._eigen.checkpoint.store import CheckpointStore
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.result import Progress
from bignpm._parallel.layout import RowLayout
from bignpm._util.callbacks import PolledCallback
from bignpm._util.errors import ConvergenceError, RoundingError

_log = logging.getLogger("bignpm")
_BAR = 24  # characters
_SECONDS_BETWEEN = {True: 0.1, False: 5.0}  # redraws on a terminal, and lines in a log


class Stop(Exception):
    """The run ends here without a result. The caller gets an `error` with this `reason`."""

    def __init__(
        self, message: str, reason: str = "stalled", error: type = ConvergenceError
    ) -> None:
        super().__init__(message)
        self.reason, self.error = reason, error


class Unfinished(Exception):
    """A `Stop`, with the best result up to it."""

    def __init__(self, stop: Stop, partial: PartialSchur) -> None:
        self.stop, self.partial = stop, partial


def held_by_rounding(residual: float) -> Stop:
    """The stop of a solve whose residual will not fall."""
    return Stop(
        f"rounding errors hold the residual at {residual:.1e}; raise tol above that, "
        "and check that the operator is linear and as accurate as its dtype says",
        error=RoundingError,
    )


class Monitor:
    """One for each call, shared by its right and left solves."""

    def __init__(
        self, layout: RowLayout, options: SolverOptions, max_restarts: float = math.inf
    ) -> None:
        self.products = 0
        self.history: list[Progress] = []
        self.max_products = options.max_products
        self.reserved = 0  # products of that budget which are kept for work after the solve
        self.milestone: tuple[int, Callable[[], None]] | None = (
            None  # a call after so many products
        )
        self.store = CheckpointStore()
        self._inherited = 0  # products of earlier calls, which the budget does not cover
        self._layout, self._tol, self._callback = layout, options.tol, options.callback
        self._shows = options.progress and layout.rank == 0 and sys.stderr is not None
        self._terminal = self._shows and sys.stderr.isatty()
        self._time_limit, self._restarts_left = options.time_limit, max_restarts
        self._started, self._shown = time.monotonic(), -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Leave the last state on the display."""
        self.store = CheckpointStore()  # a store refers back to here, and would keep a basis alive
        if self._shows and self.history:
            self._show(last=True)

    def polling(self) -> contextlib.AbstractContextManager:
        """The block within which a stop that the callback asks for is saved."""
        callback = self._callback
        return (
            callback.polled() if isinstance(callback, PolledCallback) else contextlib.nullcontext()
        )

    def resume(self, products: int, history: list[Any]) -> None:
        """Count on from an earlier call."""
        self.products = self._inherited = products
        self.history = [Progress(*entry) for entry in history]

    def affords(self, products: int) -> bool:
        """Whether the budget has room for so many products."""
        booked = self.products - self._inherited + self.reserved
        return booked + products <= (self.max_products or math.inf)

    def spend(self, products: int, reserve: int = 0) -> None:
        """Book products, unless that would leave fewer than `reserve` for the partial result."""
        if not self.affords(products + reserve):
            self.store.save()
            raise Stop(f"max_products={self.max_products} is used up; raise it", "max_products")
        self.products += products

    def count_restart(self) -> None:
        """Book a restart of the Krylov basis."""
        self._restarts_left -= 1
        if self._restarts_left <= 0:
            raise Stop("the restarts that maxiter allows are used up; raise it", "max_products")

    def report(self, residual: float, converged: int) -> None:
        """Record a moment of the run, at which it may be stopped."""
        progress = self.record(residual, converged)
        self.store.save_if_due()
        if self.milestone and self.products >= self.milestone[0]:
            (_, call), self.milestone = self.milestone, None
            call()
        with self._layout.collective():  # some ranks may have no callback
            stops = self._callback is not None and bool(self._callback(progress))
        if self._layout.max(stops):
            self.store.save()
            raise Stop("the callback stopped the run", "callback")
        if self._time_limit is not None and self._layout.max(self._seconds >= self._time_limit):
            self.store.save()
            raise Stop(f"time_limit={self._time_limit:g} s is used up", "time_limit")

    def record(self, residual: float, converged: int) -> Progress:
        """Add to the history and to the display."""
        self.history.append(progress := Progress(self.products, float(residual), int(converged)))
        _log.debug("%s", progress)
        if self._shows and self._seconds - self._shown >= _SECONDS_BETWEEN[self._terminal]:
            self._show()
        return progress

    @property
    def _seconds(self) -> float:
        return time.monotonic() - self._started

    def _show(self, last: bool = False) -> None:
        products, residual, converged = self.history[-1]
        self._shown = self._seconds
        line = (
            f"residual {residual:.1e}, {converged} converged, "
            f"{products:,} products, {self._shown:.1f} s"
        )
        if self._terminal:
            done = round(_BAR * math.log(min(max(residual, self._tol), 1)) / math.log(self._tol))
            line = f"\r[{'#' * done:-<{_BAR}}] {line}\x1b[K" + "\n" * last
        else:
            line = f"bignpm: {line}\n"
        sys.stderr.write(line)
        sys.stderr.flush()
