"""The run: one call by the user, with its limits, its display and its journal.

Code within a run names its work with `phase`, and saves it with the functions of `steps`. The run
may stop it in two places: at a `report`, between two steps of an iteration, and at a `poll`,
within a step that has not ended soon after a limit was reached. It saves the journal first.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Protocol

from bignpm._run.display import Display, Progress
from bignpm._run.phases import Agree, current_phase, watched_by
from bignpm._run.ranks import Ranks
from bignpm._run.watchdog import on_duty
from bignpm._util.errors import ConvergenceError

if TYPE_CHECKING:  # the command line starts without NumPy
    from bignpm._run.journal import Journal

_PATIENCE = 0.25  # seconds without a report, after which the limits are looked at in mid-step
_GRACE = 0.4  # seconds in which a step may still end, and again for the partial result
_GO_ON, _TIME_LIMIT, _CALLBACK = range(3)  # what a rank wants; the highest counts

_current: contextvars.ContextVar["Run | None"] = contextvars.ContextVar("run", default=None)


class Stop(Exception):
    """The run ends here without a result. The caller gets an `error` with this `reason`."""

    def __init__(
        self, message: str, reason: str = "stalled", error: type = ConvergenceError, phase: str = ""
    ) -> None:
        super().__init__(f"{message}, while {phase}" if phase else message)
        self.reason, self.error, self.phase = reason, error, phase

    def as_error(
        self, products: int, partial: Any = None, lacking: str = "result"
    ) -> ConvergenceError:
        """The error for the caller of an eigensolve, which has not found what is `lacking`."""
        return self.with_message(f"no {lacking} after {products:,} products: {self}", partial)

    def with_message(self, message: str, partial: Any = None) -> ConvergenceError:
        """The error for the caller, with the best result so far."""
        error = self.error(message, partial, self.reason)
        error.phase = self.phase
        return error


class RunOptions(Protocol):
    """The caller's keywords that concern a run."""

    @property
    def callback(self) -> Callable[[Progress], Any] | None: ...
    @property
    def time_limit(self) -> float | None: ...
    @property
    def progress(self) -> bool: ...
    @property
    def checkpoint(self) -> Any: ...


class Run:
    """The limits and the record of one call. All ranks call its methods together, but `poll`.

    Attributes
    ----------
    journal : Journal or None
        The steps that are saved, once a checkpoint has been opened.
    prefix : str
        What is put before the names of the steps, within a `part`.
    latest : Progress
        What the callback hears again while there is no news.
    is_limited : bool
        Whether any rank has a callback or a time limit.
    hurried : bool
        Whether the run has been stopped, and its steps are too slow to wait for another.
    """

    def __init__(self, ranks: Ranks, options: RunOptions) -> None:
        self.ranks, self.options = ranks, options
        self.display = Display(options.progress and ranks.rank == 0)
        self.journal: Journal | None = None
        self.prefix, self.latest, self.hurried = "", Progress(0, 1.0, 0), False
        limited = options.callback is not None or options.time_limit is not None
        self.is_limited = bool(ranks.max(limited))
        self._started = self._asked = self._reported = time.monotonic()
        self._wish, self._give_up_at = _GO_ON, math.inf

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator["Run"]:
        """A block for an inner eigensolve, whose steps are named ``"name: step"``."""
        outer, self.prefix = self.prefix, f"{self.prefix}{name}: "
        self._reported = time.monotonic()
        try:
            yield self
        finally:
            if self.journal is not None:
                self.journal.withdraw_in_place(self.prefix)
            self.prefix = outer
            self.display.close()

    def report(self) -> None:
        """Between two steps: save if that is due, tell the callback, and raise `Stop` if asked."""
        if self.journal is not None:
            self.journal.save_if_due()
        if stop := self.asked_to_stop():
            self.save(stopping=True)
            raise stop

    def asked_to_stop(self) -> Stop | None:
        """Tell the callback the `latest` progress. The stop that any rank wants, if one does."""
        slow = time.monotonic() - self._reported >= _PATIENCE
        with self.ranks.collective():  # some ranks may have no callback
            self._ask()
        self._reported = self._asked
        if not (wish := self.ranks.max(self._wish)):
            return None
        self.hurried = bool(self.ranks.max(slow))
        return self._stop(wish)

    def poll(self, agree: Agree | None) -> None:
        """Within a step: give it up if it has not ended soon after a limit was reached."""
        agree = agree or (float if self.ranks.size == 1 else None)
        if time.monotonic() - self._asked >= _PATIENCE:
            self.display.refresh()
            if agree is not None:
                self._ask()
        overdue = time.monotonic() >= self._give_up_at
        if agree is not None and (wish := agree(self._wish * overdue)):
            self.hurried = True
            self.save(stopping=True)
            raise self._stop(wish)

    def save(self, stopping: bool) -> None:
        """Write whatever is new. A failure is an error only for a run that is `stopping`."""
        if self.journal is not None:
            self.journal.save(stopping)

    def _ask(self) -> None:
        """Look at the limits. A callback that has asked to stop is not asked again."""
        callback, time_limit = self.options.callback, self.options.time_limit
        if self._wish != _CALLBACK and callback is not None:
            with watched_by(None):
                self._wish = _CALLBACK if callback(self.latest) else self._wish
        self._asked = time.monotonic()
        if time_limit is not None and self._asked - self._started >= time_limit:
            self._wish = max(self._wish, _TIME_LIMIT)
        if self._wish:
            self._give_up_at = min(self._give_up_at, self._asked + _GRACE)

    def _stop(self, wish: float) -> Stop:
        self._give_up_at, phase = time.monotonic() + _GRACE, current_phase()
        if wish == _CALLBACK:
            return Stop("the callback stopped the run", "callback", phase=phase)
        message = f"time_limit={self.options.time_limit:g} s is used up"
        return Stop(message, "time_limit", phase=phase)


@contextlib.contextmanager
def running(ranks: Ranks, options: RunOptions) -> Iterator[Run]:
    """A new run, which is saved at its end. One that was going on waits, and sees nothing of it."""
    token = _current.set(run := Run(ranks, options))

    def finish(stopping: bool) -> None:
        if run.journal is not None:
            run.journal.withdraw_in_place("")
            run.save(stopping)

    try:
        with watched_by(run.poll), on_duty(display=run.display.refresh):
            yield run
    except (Stop, ConvergenceError) as error:
        finish(stopping=True)
        if isinstance(error, Stop):
            raise error.with_message(f"no result: {error}") from None
        raise
    else:
        finish(stopping=False)
    finally:
        _current.reset(token)
        run.display.close()


def announce_phase() -> None:
    """Show at once what this thread is about to do, as it will not poll for a while."""
    if (run := _current.get()) is not None:
        run.display.announce()


def current_run() -> Run | None:
    """The innermost run of this thread, if there is one."""
    return _current.get()
