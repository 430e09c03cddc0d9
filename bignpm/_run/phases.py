"""Long work has a name, and can be stopped while it runs.

A call installs a watcher, which knows the caller's limits. Any layer below names its work with
`phase`, calls `poll` from its loops, and hands a single long call to `in_background`.
"""

import atexit
import contextlib
import contextvars
import ctypes
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeAlias, TypeVar

T = TypeVar("T")
Agree: TypeAlias = Callable[[float], float]  # the largest of the ranks' numbers: `layout.max`
Watcher: TypeAlias = Callable[[Agree | None], None]

QUICK_ROWS = 600  # even a dense Schur form of no more takes only about half a second
# An abandoned call on up to so many rows may be in LAPACK, whose memory an exit would free. So the
# exit waits for it. Larger ones are sparse, and may take long.
_DENSE_ROWS = 12_000
_TICK = 0.05  # seconds between two polls, while a worker runs

_watcher: contextvars.ContextVar[Watcher | None] = contextvars.ContextVar("watcher", default=None)
_names: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("phases", default=())


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """Name the work of a block, as in "factoring E", for the display and for messages."""
    token = _names.set((*_names.get(), name))
    try:
        yield
    finally:
        _names.reset(token)


def current_phase() -> str:
    """The names of the phases that are running, from the outermost. It may be empty."""
    return ": ".join(dict.fromkeys(_names.get()))


@contextlib.contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    """Send the polls of a block to this watcher. With None, the block runs to its end."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def poll(agree: Agree | None = None) -> None:
    """Let the watcher show progress, and raise if the call is to stop.

    Several ranks stop only together: at a poll that all make, with their layout's `max`.
    """
    if (watcher := _watcher.get()) is not None:
        watcher(agree)


def in_background(
    function: Callable[[], T], rows: int, cancel: Callable[[], Any] | None = None
) -> T:
    """Poll, and hear signals, while a call that releases the GIL works on so many rows.

    If the wait ends in an exception, the call is abandoned: it runs on until it ends or heeds
    `cancel`, or the process exits. So it must write to nothing but its own result.
    """
    if not _worth_a_thread(rows):
        return function()
    worker = _Worker(function)
    try:
        return worker.result()[0]
    except BaseException:
        if cancel is not None:
            cancel()
        if rows <= _DENSE_ROWS:
            atexit.register(worker.join)
        raise
    finally:
        worker.dismiss()


class ThreadBound(Generic[T]):
    """The `value` of such a call, where only the thread that has made it can free it.

    SciPy lists SuperLU's memory by thread, and leaks factors that are dropped in another.
    """

    def __init__(self, function: Callable[[], T], rows: int) -> None:
        if not _worth_a_thread(rows):
            self._held = [function()]
            return
        worker = _Worker(function)
        try:
            self._held = worker.result()
        except BaseException:
            worker.dismiss()
            raise
        weakref.finalize(self, worker.dismiss).atexit = False

    @property
    def value(self) -> T:
        return self._held[0]


def _worth_a_thread(rows: int) -> bool:
    """Only the main thread hears signals."""
    listens = _watcher.get() is not None or threading.current_thread() is threading.main_thread()
    return rows > QUICK_ROWS and listens


class _Worker(Generic[T]):
    """A daemon thread for one call. It holds the result until it is dismissed."""

    def __init__(self, function: Callable[[], T]) -> None:
        self._function: Callable[[], T] | None = function
        self._held: list[T] = []
        self._errors: list[BaseException] = []
        self._done, self._dismissed = threading.Event(), threading.Event()
        self._context = context = contextvars.copy_context()
        self._thread = threading.Thread(target=context.run, args=(self._serve,), daemon=True)

    def result(self) -> list[T]:
        """A list that holds it for as long as this thread does."""
        try:
            self._thread.start()
        except RuntimeError:  # no more threads are allowed
            self._call()
        while not self._done.wait(_TICK):
            token = _names.set(self._context.get(_names, ()))  # the call may have phases of its own
            try:
                poll()
            finally:
                _names.reset(token)
        if self._errors:
            raise self._errors.pop()
        return self._held

    def dismiss(self) -> None:
        """Once this returns, the memory of a finished call is free."""
        self._dismissed.set()
        finished = self._done.is_set() and self._thread.is_alive()
        if finished and self._thread is not threading.current_thread():
            self._thread.join()

    def join(self) -> None:
        """Wait for a call that was abandoned."""
        if self._thread.is_alive():
            self._thread.join()

    def _serve(self) -> None:
        with watched_by(self._end_if_abandoned), _thread_data_pinned():
            self._call()
            self._dismissed.wait()
            self._held.clear()
            self._errors.clear()

    def _call(self) -> None:
        assert self._function is not None
        try:
            self._held.append(self._function())
        except BaseException as error:
            self._errors.append(error)
        self._function = None  # its arguments may be large
        self._done.set()

    def _end_if_abandoned(self, _: Agree | None) -> None:
        if self._dismissed.is_set():
            raise SystemExit


@contextlib.contextmanager
def _thread_data_pinned() -> Iterator[None]:
    """An exit or a fork clears the data of other threads, which SuperLU's list does not survive."""
    api = ctypes.pythonapi
    data = ctypes.c_void_p(ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", api))())
    api.Py_IncRef(data)
    try:
        yield
    finally:
        api.Py_DecRef(data)
