"""Everyday calls of `eigs` and `eigsh`, against SciPy's."""

import argparse
import functools
import statistics
from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg
from threadpoolctl import threadpool_limits

import bignpm
from benchmarks.everyday import GROUPS
from benchmarks.measure import machine, table, timed

_AGREE = 1e-7  # the relative difference of two right answers; a cantilever's rounding is 1e-9


def compare(call: Callable, repeats: int) -> tuple[float, float, bool]:
    """Our time, SciPy's on its better number of BLAS threads, and whether the moduli agree.

    The runs take turns, so that a slow spell of the machine meets both.
    """
    found, ours, theirs = call(bignpm), [], {1: [], 2: []}  # the first call loads the kernels
    for _ in range(repeats):
        ours.append(timed(functools.partial(call, bignpm), 1).seconds)
        for threads, times in theirs.items():
            with threadpool_limits(threads, "blas"):
                seconds, (peer,) = timed(functools.partial(call, scipy.sparse.linalg), 1)
            times.append(seconds)
    agree = np.allclose(np.sort(abs(found)), np.sort(abs(peer)), rtol=_AGREE, atol=1e-12)
    return statistics.median(ours), min(map(statistics.median, theirs.values())), agree


def report(group: str, repeats: int) -> None:
    ratios = []

    def row(name, build):
        ours, theirs, agree = compare(build(), repeats)
        ratios.append(theirs / ours)
        mark = "" if agree else " **differ**"
        return name, f"{ours:.3g}", f"{theirs:.3g}", f"{ratios[-1]:.2f}×{mark}"

    table([group, "bignpm, s", "SciPy, s", "speed-up"], (row(*c) for c in GROUPS[group].items()))
    print(f"Geometric mean {statistics.geometric_mean(ratios):.2f}×, worst {min(ratios):.2f}×.\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=", ".join(GROUPS))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    for group in options.groups:
        report(group, options.repeats)
    print(machine())


if __name__ == "__main__":
    main()
