"""A command on several ranks. The first reads, writes and prints, and all compute."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bignpm._cli.job import Job
from bignpm._cli.numbering import Matrices
from bignpm._cli.stopping import Stopper
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._parallel.scatter import scatter_rows
from bignpm._util.errors import BignpmWarning
from bignpm._util.types import Array
from bignpm.mpi import DistributedMatrix

_GRACE = 60.0  # seconds; ranks leave a command at the same roll call, and so all but together
_POLL = 1e-3  # seconds


class MPIJob(Job):
    """The ranks of a communicator."""

    def __init__(self, comm: Any) -> None:
        self._comm, self._layout, self.size = comm, MPIRowLayout(comm), comm.size
        self._alone = False  # whether this rank is at work that the others merely wait for

    @contextlib.contextmanager
    def running(self, stopper: Stopper, warned: list[str]) -> Iterator[None]:
        try:
            with self._layout.running():
                yield
        finally:
            self._meet()
            for received, messages in self._comm.allgather((stopper.signal, warned)):
                stopper.signal = stopper.signal or received
                for message in messages:  # each is shown only once
                    warnings.warn(message, BignpmWarning, stacklevel=1)

    def interrupt(self) -> None:
        if self._alone:
            self._alone = False
            raise KeyboardInterrupt
        self._layout.interrupt()  # in mid-exchange, an exception would strand the others

    def on_first(self, function: Callable[[], Any]) -> Any:
        with self._layout.collective():
            try:
                self._alone = self._layout.rank == 0
                return function() if self._alone else None
            finally:
                self._alone = False

    def bcast(self, value: Any) -> Any:
        return self._layout.bcast(value)

    def any(self, local: bool) -> bool:
        return bool(self._layout.max(local))

    def distribute(self, matrices: Matrices | None, bounds: Array | None) -> Matrices:
        layout = self._layout
        layout.distribute(int(np.diff(self.bcast(bounds))[layout.rank]))
        *square, ports = matrices or Matrices(None)
        A, E, damping = (
            DistributedMatrix(scatter_rows(layout, whole), self._comm)
            if self.bcast(whole is not None)
            else None
            for whole in square
        )
        count = self.bcast(len(ports))
        wholes = ports or [None] * count
        return Matrices(A, E, damping, tuple(scatter_rows(layout, whole) for whole in wholes))

    def _meet(self) -> None:
        """Wait for all ranks, but end the job if some never come."""
        meeting, deadline = self._comm.Ibarrier(), time.monotonic() + _GRACE
        while not meeting.Test():
            if time.monotonic() > deadline:
                message = f"rank {self._layout.rank} has stopped ({sys.exception()!r}) alone"
                print(f"bignpm: error: {message}", file=sys.__stderr__, flush=True)
                self._comm.Abort(1)
            time.sleep(_POLL)
