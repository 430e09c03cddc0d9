"""Rows laid out over MPI ranks, on which a failure anywhere raises everywhere.

Every communication begins with a roll call: one reduction of a fixed size. A rank that has failed
answers the next roll call, wherever the others may be by then, and so none is left waiting.

Only in the communication of foreign code, such as the caller's ``matvec`` or PETSc, can the others
be out of reach. MPI cannot call them back, so the rank that has failed then aborts the job.
"""

import contextlib
import copy
import functools
import itertools
import logging
import math
import os
import pickle
import signal
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._kernels import threads
from bignpm._kernels.blas import one_blas_thread
from bignpm._parallel import node
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import import_extra
from bignpm._util.memory import available_memory
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_offer_core = getattr(os, "sched_yield", lambda: time.sleep(0))
_SAMPLE = 4096  # values, whose quantiles are good to a few percent on any number of ranks
_TINY = 2.0**-450  # a norm below this may have lost terms to the underflow of their squares
_RESCALE = 2.0**600  # brings the square of such a norm, or of one that overflows, within range
# After a failure in foreign code, the other ranks count as stuck once they have stayed in it for:
_GRACE = 30.0  # seconds, which cover a first call and a busy node,
_SLOWER = 10  # plus so many times this rank's longest call, as loads may be uneven
_LAST_WORDS = 0.5  # seconds for the launcher to pass on a message, which an abort may drop


@dataclass
class _Status:
    """Where a rank stands. A communicator's layouts share it, as they share their roll calls."""

    depth: int = 0  # of the `collective` blocks
    working: bool = False  # inside `running`
    interrupted: bool = False
    known: BaseException | None = None  # the failure that every rank has heard of
    longest: float = 0.0  # seconds of the longest `foreign_code` block so far


class MPIRowLayout(RowLayout):
    """The ranks of a communicator. They hold no rows until `distribute` is called."""

    def __init__(self, comm: Any) -> None:
        super().__init__(0)
        self._MPI = MPI = import_extra("mpi4py.MPI", "mpi")
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(
                "comm must be an mpi4py communicator that this rank belongs to, "
                f"such as MPI.COMM_WORLD, not {comm!r}"
            )
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        if comm.Get_attr(_key()) is None:  # our messages must not mix with the caller's
            duplicate = comm.Dup()
            comm.Set_attr(_key(), (duplicate, _Status(), *node.describe(duplicate, MPI)))
        self._comm, self._status, self._threads, self._on_node, self._alike = comm.Get_attr(_key())

    def distribute(self, rows: int) -> None:
        """Take so many rows, after those of the lower ranks."""
        if not self._alike:
            raise RuntimeError(
                "the ranks round differently, so they would take different decisions; run on nodes "
                "with one kind of CPU and the same libraries, or set OPENBLAS_CORETYPE on all"
            )
        self.bounds = bounds = np.cumsum([0, *self.allgather(rows)])  # of all ranks' rows
        self.n, self.rows, self.first_row = int(bounds[-1]), rows, int(bounds[self.rank])

    def with_rows(self, rows: int) -> RowLayout:
        layout = copy.copy(self)
        layout.distribute(rows)
        return layout

    @property
    def comm(self) -> Any:
        """The communicator, for a library that makes its own duplicate."""
        return self._comm

    def matches(self, other: RowLayout) -> bool:
        """Whether the same ranks hold the same rows."""
        return (
            isinstance(other, MPIRowLayout)
            and self._comm.Compare(other.comm) in (self._MPI.IDENT, self._MPI.CONGRUENT)
            and np.array_equal(self.bounds, other.bounds)
        )

    def sum(self, local: Array) -> Array:
        total = np.array(local, order="C")
        self.synchronise(f"sum {total.shape} {total.dtype.char}")
        self._wait([self._comm.Iallreduce(self._MPI.IN_PLACE, total, self._MPI.SUM)])
        return total

    def max(self, local: float) -> float:
        return self.synchronise("max", local)

    def hypot(self, local: Any) -> Any:
        # Blue's method, in one reduction: the squares are summed in three units, of which one fits.
        with np.errstate(over="ignore", under="ignore"):
            scaled = np.multiply.outer([1.0, 1 / _RESCALE, _RESCALE], local)
            plain, large, small = np.sqrt(self.sum(np.square(scaled)))
            rescaled = np.where(np.isinf(plain), large * _RESCALE, small / _RESCALE)
        return np.where((plain > _TINY) & np.isfinite(plain), plain, rescaled)[()]

    def whole(self, block: Array) -> Array:
        return np.concatenate(self.allgather(block))

    def sample(self, values: Array) -> Array:
        stride = 1 + int(self.sum(np.array([len(values)]))[0]) // _SAMPLE
        return self.whole(np.sort(values)[min(stride, len(values)) // 2 :: stride])

    def decompose(self, factor: Callable[[Array], Any], block: Array) -> tuple[Any, ...]:
        basis, triangle = np.linalg.qr(block)
        triangles = self.allgather(triangle)
        small, *others = factor(np.concatenate(triangles))
        first = sum(map(len, triangles[: self.rank]))
        return np.asfortranarray(basis @ small[first : first + len(triangle)]), *others

    def memory(self) -> float:
        return self.min(available_memory() / self._on_node) * self.size

    def bcast(self, value: Any) -> Any:
        self.synchronise("share")
        shared = self._comm.bcast(value)
        return shared if self.rank else value

    def allgather(self, value: Any) -> list[Any]:
        """Every rank's value, which is small."""
        self.synchronise("gather")
        return self._comm.allgather(value)

    def alltoall(self, parcels: list[Any]) -> list[Any]:
        """Send each rank its parcel, and return those that came."""
        self.synchronise("deal")
        return self._comm.alltoall(parcels)

    def from_root(self, function: Callable[..., Any], *parts: Any) -> Any:
        return self.bcast(self._on_wholes(function, parts))

    def on_root(self, function: Callable[..., Any], *parts: Any) -> Any:
        whole = self._on_wholes(function, parts)
        cuts = itertools.pairwise(self.bounds)
        return self.alltoall([None if self.rank else whole[low:high] for low, high in cuts])[0]

    def _on_wholes(self, function: Callable[..., Any], parts: tuple) -> Any:
        """The result on rank 0, and None on the others."""
        parcels, result = self.alltoall([parts, *[None] * (self.size - 1)]), None
        with self.collective():
            if self.rank == 0:
                wholes = [
                    sp.vstack(pieces, "csr") if sp.issparse(pieces[0]) else np.concatenate(pieces)
                    for pieces in zip(*parcels, strict=True)
                ]
                result = function(*wholes)
        return result

    def exchange(
        self, incoming: list[tuple[Array, int]], outgoing: list[tuple[Array, int]]
    ) -> None:
        """Fill and send buffers, each paired with a neighbour. There is no roll call."""
        requests = [self._comm.Irecv(buffer, rank) for buffer, rank in incoming]
        self._wait(requests + [self._comm.Isend(buffer, rank) for buffer, rank in outgoing])

    def require_same(self, **arguments: Any) -> None:
        first = self.bcast(arguments)
        with self.collective():
            for name, value in arguments.items():
                if not np.array_equal(value, first[name]):
                    raise ValueError(
                        f"{name} must be the same on every rank, but it is {first[name]} on "
                        f"rank 0 and {value} on rank {self.rank}"
                    )

    @contextlib.contextmanager
    def collective(self) -> Iterator[None]:
        status = self._status
        status.depth, status.known = status.depth + 1, None
        try:
            yield
            self.synchronise("together")
        except BaseException as error:
            self._announce(error)
            raise
        finally:
            status.depth -= 1
            status.known = status.known if status.depth else None

    @contextlib.contextmanager
    def foreign_code(self, purpose: str) -> Iterator[None]:
        status = self._status
        with self.collective():
            self.synchronise(purpose)  # no rank enters alone
            started = time.monotonic()
            try:
                yield
            except BaseException as error:
                longest = max(status.longest, time.monotonic() - started)
                self._announce(error, _GRACE + _SLOWER * longest)
                raise
            status.longest = max(status.longest, time.monotonic() - started)

    def _announce(self, error: BaseException, patience: float = math.inf) -> None:
        """Tell the other ranks of a failure, unless they know of it."""
        if (known := self._status.known) is None or known not in (error, error.__cause__):
            self.synchronise("failure", failure=error, patience=patience)

    @contextlib.contextmanager
    def running(self, thread_count: int | None = None) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.own_cores(thread_count))
            if not self._status.working:
                stack.enter_context(one_blas_thread())  # BLAS rounds by its number of threads
                stack.enter_context(self._deferring_interrupts())
                stack.callback(setattr, self._status, "working", False)
                self._status.working = True
            with self.collective():
                yield

    def own_cores(self, count: int | None = None) -> contextlib.AbstractContextManager:
        """Keep the kernels to this rank's share of the node, unless a count has been chosen."""
        share = None if self._status.working else min(self._threads, threads.default_count())
        return threads.limit(count or share)

    def inner(self, left: Array, right: Array) -> Array:
        with self.own_cores():
            return super().inner(left, right)

    def interrupt(self) -> None:
        """Raise KeyboardInterrupt on every rank at the next roll call; for signal handlers."""
        self._status.interrupted = True

    def synchronise(
        self, purpose: str, number: float = 0.0, failure: Any = None, patience: float = math.inf
    ) -> float:
        """Return the largest `number`, or raise on every rank if any has failed.

        If the others do not answer within so many seconds of `patience`, the job is aborted.
        """
        status = self._status
        if status.interrupted and failure is None:
            status.interrupted, failure = False, KeyboardInterrupt()
        failed, code = failure is not None, zlib.crc32(purpose.encode())
        answers = np.array([number, failed * (self.size - self.rank), not failed, code, -code])
        answers = answers.astype(float)
        roll_call = self._comm.Iallreduce(self._MPI.IN_PLACE, answers, self._MPI.MAX)
        if not self._wait([roll_call], patience):
            self._abort(failure, patience)
        largest, first_failed, any_sound, highest_code, lowest_code = answers.tolist()
        if first_failed and any_sound:
            news = self._broadcast_failure(self.size - int(first_failed), failure)
            failure = failure if failed else news
        elif not first_failed and highest_code != -lowest_code:
            failure = RuntimeError(
                f"the ranks are out of step (rank {self.rank} is at '{purpose}'); "
                "all must make the same calls in the same order, with the same options"
            )
        status.known = failure if status.depth else None
        if failure is not None:
            raise failure
        return largest

    def _broadcast_failure(self, root: int, failure: Any) -> BaseException:
        """A copy of the root's exception, of the same type if that can travel."""
        packed = b""
        with contextlib.suppress(Exception):
            packed = pickle.dumps(failure)
        packed, text = self._comm.bcast((packed, f"{type(failure).__name__}: {failure}"), root)
        try:
            copy = pickle.loads(packed)
        except Exception:
            copy = RuntimeError(text)
        copy.add_note(f"raised on rank {root} of {self.size}")
        return copy

    def _abort(self, failure: BaseException, waited: float) -> None:
        with contextlib.redirect_stderr(sys.__stderr__):  # a rank that is kept quiet must say why
            _log.critical(
                "aborting the MPI job: rank %d has failed, and after %.0f s the other ranks have "
                "not left the operator or solver in which they wait for it",
                self.rank,
                waited,
                exc_info=failure,
            )
        time.sleep(_LAST_WORDS)
        self._comm.Abort(1)

    def _wait(self, requests: list[Any], patience: float = math.inf) -> bool:
        """Whether the requests were completed within so many seconds."""
        deadline = time.monotonic() + patience
        # MPI's own wait spins, and starves the very rank that it waits for if they share a core.
        while not self._MPI.Request.Testall(requests):
            if time.monotonic() > deadline:
                return False
            _offer_core()
        return True

    @contextlib.contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        """Hold Ctrl-C back until the next roll call: in mid-exchange it would strand the others."""
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not (usual and threading.current_thread() is threading.main_thread()):
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: self.interrupt())
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@functools.cache
def _key() -> int:
    """Under this key a communicator keeps its one duplicate, as MPI allows only so many."""
    MPI = import_extra("mpi4py.MPI", "mpi")
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, kept: kept[0].Free())
