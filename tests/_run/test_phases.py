"""Long calls are waited for in a way that a watcher or a signal can end."""

import subprocess
import sys
import threading

import pytest

from bignpm._run.phases import ThreadBound, current_phase, in_background, phase, poll, watched_by

LARGE = 10**6


class Enough(Exception):
    pass


def impatient(_):
    raise Enough(current_phase())


def test_a_result_an_error_and_the_context_cross_the_threads():
    with phase("outer"), phase("inner"):
        assert in_background(current_phase, LARGE) == "outer: inner"
    assert in_background(threading.get_ident, LARGE) != threading.get_ident()
    assert in_background(threading.get_ident, 10) == threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        in_background(lambda: 1 / 0, LARGE)


def test_a_blocked_call_is_abandoned_and_cancelled_and_ends_at_its_next_poll():
    cancelled, workers = threading.Event(), []

    def blocked():
        workers.append(threading.current_thread())
        cancelled.wait()
        while True:
            poll()

    with watched_by(impatient), phase("waiting"), pytest.raises(Enough, match="waiting"):
        in_background(blocked, LARGE, cancelled.set)
    assert cancelled.is_set()
    for worker in workers:
        worker.join()


def test_a_bound_value_is_freed_by_the_thread_that_made_it():
    threads = []

    class Factors:
        def __init__(self):
            threads.append(threading.get_ident())

        __del__ = __init__

    bound = ThreadBound(Factors, LARGE)
    assert isinstance(bound.value, Factors)
    del bound
    assert threads[0] == threads[1] != threading.get_ident()


def test_without_a_thread_to_be_had_the_call_is_made_here(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert in_background(threading.get_ident, LARGE) == threading.get_ident()


ABANDONED = """
import signal, scipy.sparse as sp
from scipy.sparse.linalg import splu
from bignpm._run.phases import ThreadBound, watched_by
signal.signal(signal.SIGINT, signal.default_int_handler)
T = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(70, 70))
A, polls = sp.csc_array(sp.kronsum(sp.kronsum(T, T), T)), iter(range(6, -1, -1))
kept = ThreadBound(lambda: splu(A[:2000, :2000]), 2000)
try:
    with watched_by(lambda _: next(polls) or signal.raise_signal(signal.SIGINT)):
        ThreadBound(lambda: splu(A), A.shape[0])  # it would take many minutes
except KeyboardInterrupt:
    print("interrupted")
"""


def test_an_abandoned_factorisation_neither_delays_nor_spoils_the_exit():
    command = [sys.executable, "-c", ABANDONED]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stdout, done.stderr) == (0, "interrupted\n", "")


IN_LAPACK = """
import itertools, numpy as np
from bignpm._run.phases import in_background, watched_by

A, polls = np.random.default_rng(0).random((1200, 1200)), itertools.count()
try:
    with watched_by(lambda _: 1 / (3 - next(polls))):
        in_background(lambda: np.linalg.eig(A), len(A))
except ZeroDivisionError:
    print("stopped")
"""


def test_an_exit_does_not_pull_the_memory_from_under_lapack():
    command = [sys.executable, "-c", IN_LAPACK]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stdout, done.stderr) == (0, "stopped\n", "")
