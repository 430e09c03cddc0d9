"""Orderings and partitions by METIS, which is kept from leaving marks on the process."""

import contextlib
import ctypes
import functools
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from bignpm._run.phases import in_background
from bignpm._util.memory import require_memory
from bignpm._util.types import Array

if TYPE_CHECKING:
    from pymetis import CSRAdjacency

_BYTES_FOR_A_LINK = 100  # of the graph and its coarser copies, with 64-bit indices and weights
_ACTION_BYTES = 256  # more than a `struct sigaction` takes
_RANDOM_BYTES = 128  # the default size of the state of C's generator, which fixes its sequence
_SLOW = 300_000  # links that take METIS half a second, several times the start of a process
# The parent alone answers signals, though a terminal or a scheduler sends them to both.
_CHILD = """
import signal, sys
if hasattr(signal, "pthread_sigmask"):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
code, n, parts, *sys.path = sys.argv[1:]
import array, pymetis
n, parts, graph = int(n), int(parts), memoryview(sys.stdin.buffer.read()).cast(code)
weights, adjacency = graph[:n], pymetis.CSRAdjacency(graph[n : 2 * n + 1], graph[2 * n + 1 :])
if parts:
    found = pymetis.part_graph(parts, adjacency, vweights=weights, recursive=True)[1]
else:
    found = pymetis.nested_dissection(adjacency, vweights=weights)[0]
sys.stdout.buffer.write(array.array("q", found))
"""
_lock = threading.Lock()  # what is set aside for METIS belongs to all threads


@functools.cache
def installed() -> bool:
    """Whether a recent pymetis is there: it has no wheels for some platforms."""
    try:
        import pymetis
    except ImportError:
        return False
    return hasattr(pymetis, "CSRAdjacency") and hasattr(pymetis, "zero_copy_dtype")


def nested_dissection(graph: sp.csr_array, sizes: Array) -> Array:
    """The vertices of a symmetric graph without loops, in the order of their elimination.

    `sizes` are the states for which each stands.
    """
    import pymetis

    if not graph.nnz:
        return np.arange(graph.shape[0])
    require_memory(_BYTES_FOR_A_LINK * graph.nnz, "nested dissection", 'pass solver="amg"')
    apart = graph.nnz > _SLOW or not _receives_sigterm()
    if apart and (found := _in_a_child_process(graph, sizes)) is not None:
        return found
    adjacency, sizes = _adjacency(graph), sizes.astype(pymetis.zero_copy_dtype())
    return _guarded(
        lambda: pymetis.nested_dissection(adjacency, vweights=sizes)[0],
        'order the matrix; pass solver="amg"',
    )


def recursive_bisection(graph: sp.csr_array, parts: int, weights: Array) -> Array:
    """The part of each vertex. The parts have equal weight, and cut few edges."""
    import pymetis

    if not _receives_sigterm() and (part := _in_a_child_process(graph, weights, parts)) is not None:
        return part
    adjacency, weights = _adjacency(graph), weights.astype(pymetis.zero_copy_dtype())
    return _guarded(
        lambda: pymetis.part_graph(parts, adjacency, vweights=weights, recursive=True)[1],
        "partition the matrix; give the first rank more memory",
    )


def _receives_sigterm() -> bool:
    """Whether a SIGTERM to the process would come to this thread.

    METIS handles that signal for the whole process, by a long jump through a buffer that only the
    calling thread has filled. In any other thread, that is a segmentation fault.
    """
    if sys.platform == "win32":  # no other process can send it
        return True
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


def _adjacency(graph: sp.csr_array) -> "CSRAdjacency":
    import pymetis

    index = pymetis.zero_copy_dtype()
    return pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))


def _guarded(call: Callable[[], object], task: str) -> Array:
    """The result of a call to METIS in this process. A SIGTERM that it swallows is passed on."""

    def attempt() -> Array:
        with _lock, _c_state_kept():
            return np.array(call(), np.int64)

    with contextlib.suppress(RuntimeError):
        return attempt()
    # METIS takes a SIGTERM for an error of its own. Those would come again, as its seed is fixed.
    try:
        result = attempt()
    except RuntimeError as error:
        raise MemoryError(f"METIS could not {task}") from error
    signal.raise_signal(signal.SIGTERM)
    return result


def _in_a_child_process(graph: sp.csr_array, weights: Array, parts: int = 0) -> Array | None:
    """A partition into `parts`, or else an order. None if the process fails.

    A process can be ended at any time, while pymetis would hold the GIL in a thread.
    """
    import pymetis

    if not sys.executable or getattr(sys, "frozen", False):
        return None
    n, index = graph.shape[0], pymetis.zero_copy_dtype()
    arrays = np.concatenate([weights, graph.indptr, graph.indices], dtype=index)
    command = [
        sys.executable,
        "-I",
        "-S",
        "-c",
        _CHILD,
        *map(str, [index.char, n, parts, *sys.path]),
    ]
    try:
        child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
    except OSError:
        return None
    order = in_background(lambda: child.communicate(arrays.tobytes())[0], n, cancel=child.kill)
    whole = not child.returncode and len(order) == n * np.dtype(np.int64).itemsize
    return np.frombuffer(order, np.int64).copy() if whole else None


@contextlib.contextmanager
def _c_state_kept() -> Iterator[None]:
    """METIS seeds C's `rand`, and puts two signal handlers back without their flags."""
    with contextlib.ExitStack() as restore:
        if sys.platform != "win32":
            libc = ctypes.CDLL(None)
            # It leaves its own handler by a long jump, after which the signal stays blocked.
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [])
            restore.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
            for number in (signal.SIGABRT, signal.SIGTERM):
                action = ctypes.create_string_buffer(_ACTION_BYTES)
                if libc.sigaction(number, None, action) == 0:
                    restore.callback(libc.sigaction, number, action, None)
            # In glibc, `rand` draws from the state of `random`, which can be exchanged.
            spare = ctypes.create_string_buffer(_RANDOM_BYTES)
            libc.initstate.restype = ctypes.c_void_p
            state = libc.initstate(1, spare, ctypes.c_size_t(_RANDOM_BYTES))
            restore.callback(libc.setstate, ctypes.c_void_p(state))
        yield
