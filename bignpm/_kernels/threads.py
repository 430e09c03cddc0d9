"""Share a kernel's rows among threads.

The threads are plain Python threads inside code that holds no GIL. Numba's own layers abort
on concurrent calls or kill a forked child, and their thread count is global state.

A kernel's work is cut into parts, which threads `claim` on a shared board. No thread waits
for a part that nobody has started, so a busy or absent helper costs time and never hangs.
"""

import contextlib
import contextvars
import functools
import os
import queue
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bignpm._kernels.compile import Kernel

_VARIABLES = ("BIGNPM_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")
_WORK_FOR_A_THREAD = 200_000  # multiply-adds that repay waking one
_SPINS = 200_000  # turns of a waiting loop: about as long as a part takes
_SLOT = 8  # each part has a cache line of the board
_TAKEN, _DONE = 0, 1  # its counters

_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


def cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@functools.cache
def within_quota(count: int) -> int:
    """So many of this process's cores, or as many as its container's CPU quota keeps busy."""
    if count == 1:
        return 1
    try:
        import loky  # only here, as its import takes longer than a small solve
    except RuntimeError:  # it cannot be imported by a thread that outlives the main one
        return count
    return min(count, loky.cpu_count())


def default_count() -> int:
    """One thread for each core, or fewer if the first of the usual variables to be set says so."""
    for variable in _VARIABLES:
        value = os.environ.get(variable, "").split(",")[0].strip()
        if value.isdecimal() and int(value) > 0:
            return within_quota(min(int(value), len(cores())))
    return within_quota(len(cores()))


@contextlib.contextmanager
def limit(count: int | None) -> Iterator[None]:
    """Use `count` threads inside the block, for this caller alone. None changes nothing."""
    token = _limit.set(count or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def count_for(work: float) -> int:
    """How many threads to put on so many multiply-adds."""
    useful = int(work // _WORK_FOR_A_THREAD)
    return 1 if useful < 2 else min(useful, _limit.get() or default_count())


def run(kernel: Kernel, threads: int, parts: int, *args: Any) -> None:
    """Call ``kernel(board, first_part, parts, *args)`` here and on ``threads - 1`` helpers."""
    board = np.zeros(_SLOT * (parts + 1), np.int64)
    compiled = kernel.compiled_for(board, 0, parts, *args)
    threads = min(threads, parts)
    job = [(compiled, board, parts, args)]
    for helper in range(1, threads):
        _helpers.submit(helper, job, helper * parts // threads)
    compiled(board, 0, parts, *args)
    job.clear()  # a helper that has not woken yet must not keep the blocks alive


class _Helpers:
    def __init__(self) -> None:
        self._inboxes: dict[int, queue.SimpleQueue] = {}
        self._hiring = threading.Lock()

    def submit(self, helper: int, job: list, first_part: int) -> None:
        with self._hiring:
            if helper not in self._inboxes:
                inbox: queue.SimpleQueue = queue.SimpleQueue()
                try:
                    threading.Thread(target=self._serve, args=(inbox,), daemon=True).start()
                except RuntimeError:  # no more threads allowed: the caller does all the parts
                    return
                self._inboxes[helper] = inbox
        self._inboxes[helper].put((job, first_part))

    @staticmethod
    def _serve(inbox: queue.SimpleQueue) -> None:
        while True:
            _help(*inbox.get())


def _help(job: list, first_part: int) -> None:
    for compiled, board, parts, args in job[:]:
        compiled(board, first_part, parts, *args)


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Helpers.__init__(_helpers))


def _counter(context: Any, builder: Any, signature: Any, board: Any, part: Any, place: int) -> Any:
    """A counter in a part's line of the board, or with no part in the line common to all."""
    data = context.make_array(signature.args[0])(context, builder, board).data
    word = ir.IntType(64)
    line = word(0) if part is None else builder.add(part, word(1))
    return builder.gep(data, [builder.add(builder.mul(line, word(_SLOT)), word(place))])


def _raise_by_one(builder: Any, counter: Any) -> None:
    builder.atomic_rmw("add", counter, ir.IntType(64)(1), "release")


def _wait_until(builder: Any, counter: Any, count: Any) -> None:
    """Spin. Offering the core to others can lose it for milliseconds, so that comes second."""
    name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
    pause = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(ir.IntType(32), []), name
    )
    look, rest, leave = (builder.append_basic_block() for _ in range(3))
    spins = cgutils.alloca_once_value(builder, count.type(0))
    builder.branch(look)
    with builder.goto_block(look):
        behind = builder.icmp_signed("<", builder.load_atomic(counter, "acquire", 8), count)
        builder.cbranch(behind, rest, leave)
    with builder.goto_block(rest):
        builder.store(so_far := builder.add(builder.load(spins), count.type(1)), spins)
        with builder.if_then(builder.icmp_signed(">", so_far, count.type(_SPINS)), likely=False):
            builder.call(pause, [])
        builder.branch(look)
    builder.position_at_end(leave)


@intrinsic
def fetch_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Raise a counter that all threads share, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counters)(context, builder, args[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [args[1]]), args[2], "monotonic")

    return types.int64(counters, types.int64, types.int64), emit


@intrinsic
def claim(_: Any, board: Any, part: Any, step: Any) -> Any:
    """True for the one thread that gets this part of this step. Steps count from 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        taken = _counter(context, builder, signature, args[0], args[1], _TAKEN)
        following = builder.add(args[2], args[2].type(1))
        swap = builder.cmpxchg(taken, args[2], following, "acq_rel", "acquire")
        return builder.extract_value(swap, 1)

    return types.boolean(board, types.int64, types.int64), emit


@intrinsic
def finish(_: Any, board: Any) -> Any:
    """Publish a claimed part as done, for `wait`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _raise_by_one(builder, _counter(context, builder, signature, args[0], None, _DONE))

    return types.void(board), emit


@intrinsic
def wait(_: Any, board: Any, count: Any) -> Any:
    """Return once `count` parts, over all steps, are done."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _wait_until(builder, _counter(context, builder, signature, args[0], None, _DONE), args[1])

    return types.void(board, types.int64), emit


@intrinsic
def finish_part(_: Any, board: Any, part: Any) -> Any:
    """Publish one more step of a part as done, for `wait_for_part`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _raise_by_one(builder, _counter(context, builder, signature, args[0], args[1], _DONE))

    return types.void(board, types.int64), emit


@intrinsic
def wait_for_part(_: Any, board: Any, part: Any, steps: Any) -> Any:
    """Return once so many steps of a part are done."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        done = _counter(context, builder, signature, args[0], args[1], _DONE)
        _wait_until(builder, done, args[2])

    return types.void(board, types.int64, types.int64), emit
