"""`eigs` and `eigsh` against SciPy's with the same arguments, at other ends of the spectrum."""

import argparse
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg
from threadpoolctl import threadpool_limits

import bignpm
from benchmarks.ends import CALLS, Call, K
from benchmarks.measure import Entry, machine, table, timed

_LARGE_NCV = 60  # SciPy is quicker with it than with its default of 20


def entry(call: Call, function: Callable, repeats: int, A: object = None, **options) -> Entry:
    options = {"which": call.which, **options}
    job = functools.partial(function, call.A if A is None else A, K, **options)
    seconds, answers = timed(lambda: job()[0], repeats, patience=10)
    return Entry(seconds, all(map(call.is_right, answers)), runs=len(answers))


def by_scipy(call: Call, repeats: int, **options) -> Entry:
    """On one BLAS thread, which is the quicker for ARPACK at this size."""
    start = np.random.default_rng(0).standard_normal(call.A.shape[0])
    with threadpool_limits(1):
        return entry(
            call, getattr(scipy.sparse.linalg, call.function), repeats, v0=start, **options
        )


def row(name: str, repeats: int) -> list:
    call = CALLS[name]()
    function = getattr(bignpm, call.function)
    function(call.A, K, which=call.which)  # loads or compiles the kernels
    ours, same = entry(call, function, repeats), by_scipy(call, repeats)
    tuned = by_scipy(call, repeats, ncv=_LARGE_NCV, tol=1e-10)
    shifted = by_scipy(call, repeats, sigma=0, which="LM")
    opaque = entry(call, function, 1, scipy.sparse.linalg.aslinearoperator(call.A))
    speed_up = f"{same.seconds / ours.seconds:.0f}×"
    return [name, call.function, ours, same, speed_up, tuned, shifted, opaque]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="*", default=list(CALLS), help=", ".join(CALLS))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(machine())
    header = ["call", "function", "bignpm, s", "SciPy, s", "speed-up", "SciPy, tuned"]
    header += ["SciPy, `sigma=0`", "bignpm, by products alone"]
    table(header, (row(name, options.repeats) for name in options.calls))


if __name__ == "__main__":
    main()
