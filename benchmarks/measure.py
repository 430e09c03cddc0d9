"""Clocks, memory gauges and tables for the reports."""

import ctypes
import gc
import math
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from bignpm._kernels.threads import cores


class Timing(NamedTuple):
    seconds: float  # the median
    results: list  # what each run returned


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
