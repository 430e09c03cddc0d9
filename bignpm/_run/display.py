"""The progress of a run on stderr: a bar on a terminal, and plain lines elsewhere."""

import math
import sys
import time
from typing import NamedTuple

from bignpm._run.phases import current_phase

_BAR = 24  # characters
_SECONDS_BETWEEN = {True: 0.1, False: 5.0}  # redraws on a terminal, and lines in a log


class Progress(NamedTuple):
    """The state of a solve, as a callback sees it and as `Subspace.history` keeps it.

    Attributes
    ----------
    products : int
        Products of A with one vector so far.
    residual : float
        An estimate of the largest relative residual among the wanted columns.
    converged : int
        How many of those columns seem to have converged.
    """

    products: int
    residual: float
    converged: int


class Display:
    """The current phase, and the progress of the iteration that is going on, if one is."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled and sys.stderr is not None
        self._terminal = self._enabled and sys.stderr.isatty()
        self._started, self._shown = time.monotonic(), -math.inf
        self._progress: Progress | None = None
        self._tol = math.nan
        self._announced: set[str] = set()

    def update(self, progress: Progress, tol: float) -> None:
        """An iteration has advanced. Its bar is full when the residual has reached `tol`."""
        if self._progress is None:  # its first line does not wait behind that of a phase
            self._shown = -math.inf
        self._progress, self._tol = progress, tol
        self.refresh()

    def refresh(self) -> None:
        """Show the state, unless it has only just been shown."""
        due = time.monotonic() - self._shown >= _SECONDS_BETWEEN[self._terminal]
        if self._enabled and due and (self._progress or current_phase()):
            self._write(current_phase())

    def announce(self) -> None:
        """Show the phase however lately another was shown; in a log, only the first time."""
        if self._terminal or current_phase() not in self._announced:
            self._announced.add(current_phase())
            self._shown = -math.inf
        self.refresh()

    def close(self) -> None:
        """Leave an iteration's last state on the display, or wipe a phase that is over."""
        if self._enabled and self._progress:
            self._write("", last=True)
        elif self._terminal and self._shown > -math.inf:
            sys.stderr.write("\r\x1b[K")
        self._progress, self._shown = None, -math.inf

    def _write(self, phase: str, last: bool = False) -> None:
        self._shown, progress = time.monotonic(), self._progress
        parts, bar = [phase] if phase else [], ""
        if progress and not (phase and self._terminal):  # a line that wraps cannot be redrawn
            products, residual, converged = progress
            parts += [f"residual {residual:.1e}, {converged} converged, {products:,} products"]
        if progress:
            residual = min(max(progress.residual, self._tol), 1)
            bar = f"[{'#' * round(_BAR * math.log(residual, self._tol)):-<{_BAR}}] "
        line = ", ".join([*parts, f"{self._shown - self._started:.1f} s"])
        sys.stderr.write(
            f"\r{bar}{line}\x1b[K" + "\n" * last if self._terminal else f"bignpm: {line}\n"
        )
        sys.stderr.flush()
