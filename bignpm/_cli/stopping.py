"""Signals and the time limit: stop at once, or after saving where there is something to save."""

import contextlib
import math
import signal
import threading
import time
import traceback
from collections.abc import Iterator
from types import FrameType


class Stopper:
    """The solver's callback. The clock starts with the command, as a scheduler's does."""

    def __init__(self, time_limit: float | None, saves: bool) -> None:
        self.signal: signal.Signals | None = None
        self._saves = saves
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit

    def __call__(self, _progress: object) -> bool:
        return self.signal is not None or time.monotonic() >= self._deadline

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with contextlib.ExitStack() as handlers:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    handlers.callback(signal.signal, number, signal.signal(number, self._receive))
            yield

    def _receive(self, number: int, frame: FrameType | None) -> None:
        # Only the iteration calls back; anywhere else in a reduction a flag would go unseen.
        callers = (caller.f_code.co_name for caller, _ in traceback.walk_stack(frame))
        impatient = number == self.signal == signal.SIGINT
        # Set in either case, since a callback from LLVM swallows exceptions.
        self.signal = signal.Signals(number)
        if impatient or not self._saves or "dominant_subspace" not in callers:
            raise KeyboardInterrupt
