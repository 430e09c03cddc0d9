"""Clocks, memory gauges and tables for the reports."""

import ctypes
import gc
import math
import multiprocessing
import os
import platform
import re
import statistics
import textwrap
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from bignpm._kernels.threads import cores

_PATIENCE = 600  # seconds for what is not measured, such as compiling the kernels


class Timing(NamedTuple):
    seconds: float  # the median
    results: list  # what each run returned


class Entry(NamedTuple):
    """A cell of a table of times."""

    seconds: float  # NaN after a failure
    right: bool = True
    cut_off: bool = False
    runs: int = 0

    def __str__(self) -> str:
        if math.isnan(self.seconds):
            return "**failed**"
        marks = f"{'†' * (self.runs == 1)}{' **wrong**' * (not self.right)}"
        return f"{'>' * self.cut_off}{self.seconds:.3g}{marks}"


def timed(call: Callable[[], Any], repeats: int, patience: float = math.inf) -> Timing:
    """Run a call `repeats` times, or as often as fits in `patience` seconds but at least once."""
    seconds, results = [], []
    while len(seconds) < repeats and sum(seconds) + max(seconds, default=0) <= patience:
        began = time.perf_counter()
        results.append(call())
        seconds.append(time.perf_counter() - began)
    return Timing(statistics.median(seconds), results)


def peak_memory(call: Callable[[], Any]) -> tuple[Any, int, int]:
    """A call's result, and the bytes resident before it and at its peak. Needs Linux and glibc."""

    def resident(field: str) -> int:
        return 1024 * int(
            re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        )

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    return call(), before, resident("VmHWM")


class Run(NamedTuple):
    """What `isolated` saw. After a failure, only `failure` says anything."""

    result: Any = None
    seconds: float = math.nan
    before: float = math.nan  # bytes resident, as in `peak_memory`
    peak: float = math.nan
    warnings: Sequence[str] = ()
    failure: str | None = None


def isolated(job: Callable[..., Generator], *arguments: Any, cap: float, threads: int = 1) -> Run:
    """Measure a job in a new process on `threads` BLAS threads, and end it after `cap` seconds.

    The job is a generator function that yields three times: when it has warmed up and built its
    input, when the work to be measured is done, and with a result that can be pickled.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, job, arguments, threads))
    process.start()
    sender.close()  # or the death of the process would go unseen
    try:
        for limit, stage in (_PATIENCE, " to prepare"), (cap, ""), (_PATIENCE, " to report"):
            if not receiver.poll(limit):
                return Run(failure=f"over {limit:g} s{stage}")
            if (run := receiver.recv()) is not None:
                break
        return run
    except EOFError:
        process.join()
        return Run(failure=f"died with exit code {process.exitcode}")
    finally:
        process.kill()
        process.join()
        receiver.close()


def _serve(sender: Any, job: Callable[..., Generator], arguments: tuple, threads: int) -> None:
    stages = job(*arguments)
    with threadpool_limits(threads, "blas"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        next(stages)  # a failure here is the benchmark's own, and deserves its traceback
        caught.clear()
        sender.send(None)
        try:
            timing, before, peak = peak_memory(lambda: timed(lambda: next(stages), 1))
        except Exception as error:
            sender.send(Run(failure=f"refused: {_briefly(error)}"))
            return
        sender.send(None)
        messages = list(dict.fromkeys(_briefly(warning.message) for warning in caught))
        sender.send(Run(next(stages), timing.seconds, before, peak, messages))


def _briefly(error: Any) -> str:
    """Short enough, and without the bars, for a cell of a table."""
    return textwrap.shorten(f"{type(error).__name__}: {error}".replace("|", ""), 100)


def data_folder() -> Path | None:
    """The folder of public matrices and models, if BIGNPM_DATA names one."""
    folder = os.environ.get("BIGNPM_DATA")
    return Path(folder) if folder and Path(folder).is_dir() else None


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def machine() -> str:
    """The hardware and the versions that a figure was measured with."""
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    cpu = names[0] if names else platform.machine()
    return f"{len(cores())} cores of {cpu}; Python {platform.python_version()}, {packages}."
