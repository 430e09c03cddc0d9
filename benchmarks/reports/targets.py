"""Speed beyond the main comparison. Each report prints one table."""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator

import numba
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs
from threadpoolctl import threadpool_limits

import bignpm
from benchmarks import everyday, first_calls, problems
from benchmarks.measure import data_folder, machine, peak_memory, table, timed
from benchmarks.planted import by_modulus
from bignpm._kernels.threads import default_count
from bignpm._linsolve.build import as_operator

TOL = 1e-10


def ours(A, r: int) -> np.ndarray | None:
    try:
        return bignpm.dominant_subspace(A, r, tol=TOL).eigenvalues
    except bignpm.ConvergenceError:
        return None


def arpack(A, r: int, **options) -> np.ndarray:
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    with threadpool_limits(1, "blas"):
        return eigs(A, r, tol=TOL, v0=start, **options)[0]


def flaw(values: np.ndarray | None, truth: np.ndarray, r: int) -> str:
    """A mark for the table, which is empty if the r largest moduli are the true ones."""
    if values is None:
        return " **refused**"
    right = np.allclose(np.abs(by_modulus(values)[:r]), np.abs(truth[:r]), rtol=1e-6, atol=0)
    return "" if right else " **wrong**"


def public_matrices() -> Iterator[tuple[str, sp.csr_array, int, np.ndarray]]:
    """Each public matrix with its rank and its listed moduli."""
    if folder := data_folder():
        for name, truth in json.loads((folder / "moduli.json").read_text()).items():
            if (path := folder / "matrices" / name).exists():
                A = sp.csr_array(bignpm.load_matrix(path))
                yield name.split(".")[0], A, truth["r"], np.array(truth["moduli"])


def matrices(options: argparse.Namespace) -> None:
    """Public matrices: no slower than eigs where it takes over 0.1 s, else within 50 ms of it."""

    def row(name, A, r, moduli):
        ours(A, r)
        timings = [timed(functools.partial(f, A, r), options.repeats) for f in (ours, arpack)]
        cells = [f"{1e3 * t:.0f}{flaw(runs[0], moduli, r)}" for t, runs in timings]
        we, they = (timing.seconds for timing in timings)
        met = cells[0].isdecimal() and we <= (they if they > 0.1 else they + 0.05)
        return name, f"{A.shape[0]:,}", *cells, f"{they / we:.2f}×", "yes" if met else "**no**"

    if not data_folder():
        print("Left out: BIGNPM_DATA does not name the folder of public matrices.\n")
        return
    header = ["matrix", "n", "bignpm, ms", "`eigs`, ms", "speed-up", "target met"]
    table(header, (row(*case) for case in public_matrices()))


def products(options: argparse.Namespace) -> None:
    """An operator known only by matvec: 1.25 times the products of eigs with ncv=40, on average."""

    def count(solver, A, r, moduli):
        calls = 0

        def matvec(x):
            nonlocal calls
            calls += 1
            return A @ x

        values = solver(LinearOperator(A.shape, matvec, dtype=A.dtype), r)
        return calls, f"{calls:,}{flaw(values, moduli, r)}"

    def rows():
        gallery = (problems.problem(name, options.scale) for name in options.cases)
        web = [("pagerank", everyday.google_matrix(int(500_000 * options.scale)), 1, np.ones(1))]
        for cases in (((p.kind, p.A, p.r, p.moduli) for p in gallery), web, public_matrices()):
            for name, *case in cases:
                we, they = count(ours, *case), count(functools.partial(arpack, ncv=40), *case)
                ratios.append(we[0] / they[0])
                yield name, we[1], they[1], f"{ratios[-1]:.2f}"

    ratios = []
    table(["products", "bignpm", "`eigs`, `ncv=40`", "ratio"], rows())
    print(f"Geometric mean {statistics.geometric_mean(ratios):.2f}.\n")


@numba.njit(parallel=True)
def _triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in numba.prange(len(a)):
        a[i] = b[i] + 0.5 * c[i]


def bandwidth(options: argparse.Namespace) -> None:
    """The block product out of cache: 80% of the memory bandwidth of a triad."""
    numba.set_num_threads(min(default_count(), numba.get_num_threads()))
    vectors = np.ones((3, int(3e7 * options.scale)))
    _triad(*vectors)
    triad = vectors.nbytes / timed(lambda: _triad(*vectors), 2 * options.repeats).seconds
    steps = np.array([[1.0, 0.0, 0.0]] + 39 * [[2.0, 0.0, -1.0]])  # a Chebyshev polynomial

    def rows():
        for name in ("heat2d", "heat3d", "markov"):
            A = problems.matrix(name, options.scale * (30 if name == "heat2d" else 10))
            block = np.random.default_rng(0).standard_normal((A.shape[0], 8))
            polynomial = as_operator(A).polynomial
            polynomial(steps[:1], block)
            seconds = timed(lambda f=polynomial, x=block: f(steps, x).shape, options.repeats)[0]
            moved = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes + 3 * block.nbytes
            speed = moved * len(steps) / seconds
            yield name, f"{A.shape[0]:,}", f"{speed / 1e9:.1f}", f"{speed / triad:.0%}"

    table(["8 columns", "n", "GB/s", f"of the triad's {triad / 1e9:.1f} GB/s"], rows())
    print(
        "A step counts the matrix once, two blocks read and one written. The random links of "
        "markov fetch a row of the block anew for each entry, which is not counted.\n"
    )


def warm(options: argparse.Namespace) -> None:
    """A warm start after a 0.1% change of A: at most half the products of a cold start."""

    def rows():
        for name in options.cases:
            A, r = problems.matrix(name, options.scale), problems.RANKS[name]
            before, rng = bignpm.dominant_subspace(A, r), np.random.default_rng(0)
            rates = sp.diags_array(rng.uniform(-1e-3, 1e-3, A.shape[0]))
            noisy = A.copy()
            noisy.data *= 1 + rng.uniform(-1e-3, 1e-3, A.nnz)
            slowed = A + rates @ (A - sp.eye_array(A.shape[0]))
            for change, changed in (("each entry of A", noisy), ("each row of A − I", slowed)):
                cold, hot = (bignpm.dominant_subspace(changed, r, start=s) for s in (None, before))
                mark = flaw(hot.eigenvalues, cold.eigenvalues, r)
                counts = f"{cold.products:,}", f"{hot.products:,}{mark}"
                yield name, change, *counts, f"{hot.products / cold.products:.2f}"

    table(["products", "changed at random by up to 0.1%", "cold", "warm", "ratio"], rows())


def size(options: argparse.Namespace) -> None:
    """Ten times the size: time for a product grows as the nonzeros; 8 n max(r, 10) numbers."""

    def row(name, factor):
        A, r = problems.matrix(name, options.scale * factor), problems.RANKS[name]
        solve = functools.partial(bignpm.dominant_subspace, A, r)
        if factor == 1:
            solve()
        (seconds, (subspace,)), before, peak = peak_memory(lambda: timed(solve, 1))
        each = seconds / subspace.products / A.nnz
        blocks = (peak - before) / (A.dtype.itemsize * A.shape[0] * max(r, 10))
        counts = f"{A.shape[0]:,}", f"{subspace.products:,}"
        return name, *counts, f"{seconds:.3g}", f"{1e9 * each:.3f}", f"{blocks:.1f}"

    header = ["case", "n", "products", "seconds", "ns for a nonzero", "peak memory / n max(r, 10)"]
    names = [name for name in ("heat3d", "markov") if name in options.cases]
    table(header, (row(name, factor) for name in names for factor in (1, 3, 10)))


def cold(options: argparse.Namespace) -> None:
    """A whole process with an empty cache: 2.5 s for 5,000 states, and 13 s for 200,000."""
    calls = [(name, first_calls.SMALL) for name in first_calls.CALLS]
    calls += [(name, first_calls.LARGE) for name in first_calls.FACTORING]

    def row(name, side):
        command = [sys.executable, "-c", first_calls.script(name, side)]
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            run = functools.partial(subprocess.run, command, env=environment, check=True)
            return name, f"{side * (side + 1):,}", *(f"{timed(run, 1).seconds:.2f}" for _ in "12")

    table(["seconds", "states", "empty cache", "next process"], (row(*call) for call in calls))


REPORTS = {report.__name__: report for report in (matrices, products, bandwidth, warm, size, cold)}


def main() -> None:
    listing = "\n".join(f"  {name:10} {report.__doc__}" for name, report in REPORTS.items())
    parser = argparse.ArgumentParser(
        description=f"{__doc__}\n\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, names = parser.add_argument, list(problems.RANKS)
    add("reports", nargs="*", choices=[*REPORTS, "all"], default="all")
    add("--cases", nargs="*", choices=names, default=names, help="for products, warm and size")
    add("--repeats", type=int, default=5, help="runs of which the median is taken")
    add("--scale", type=float, default=1, help="multiplies the number of states")
    options = parser.parse_args()
    for name in REPORTS if "all" in options.reports else options.reports:
        print(f"{REPORTS[name].__doc__}\n")
        with warnings.catch_warnings(action="ignore", category=bignpm.BignpmWarning):
            REPORTS[name](options)
    print(machine())


if __name__ == "__main__":
    main()
