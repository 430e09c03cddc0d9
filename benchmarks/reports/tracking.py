"""Tracker beside a warm-started call of SciPy at each instant, at equal residual.

The part `dominant` follows the largest eigenvalues at 100,000 states, and `sweeps` those nearest a
shift.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import eigs
from threadpoolctl import threadpool_limits

import bignpm
from benchmarks import sweeps
from benchmarks.measure import machine, table, timed
from benchmarks.reports.control import hot_plate
from bignpm import gallery
from bignpm._linsolve.build import as_operator

Family = Callable[[int], sp.csr_array]


def spots() -> tuple[Family, int]:
    """Four hot spots that drift over a cooled plate."""
    plant = hot_plate((400, 250), speed=0.01)
    return lambda k: plant(k).A, 4


def chain() -> tuple[Family, int]:
    """A Markov chain of eight groups, whose links all change their weights."""
    links = gallery.markov(100_000)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, links.nnz)

    def at(k: int) -> sp.csr_array:
        A = links.copy()
        A.data *= 1 + 0.5 * np.sin(phases + 0.01 * k)
        A.data /= np.repeat(A.sum(axis=1), np.diff(A.indptr))
        return A

    return at, 8


def heat() -> tuple[Family, int]:
    """A plate with a growing loss on one side. Its gap is too narrow for plain steps."""
    plate = gallery.heat((400, 250))
    loss = sp.diags_array(np.linspace(0, 1e-6, plate.shape[0]))
    return lambda k: sp.csr_array(plate - k * loss), 4


def residual(A: sp.csr_array, vectors: np.ndarray) -> float:
    """The tracker's measure, for any basis."""
    U = la.qr(vectors, mode="economic")[0]
    product = A @ U
    return float(la.norm(product - U @ (U.conj().T @ product)) / la.norm(product))


def track(family: Family, r: int, instants: int, **options: object) -> tuple[float, float, float]:
    """Seconds and products for each update, and the residual, once the start is forgotten."""
    tracker, rows = bignpm.Tracker(family(0), r, left=False, **options), []
    for k in range(1, 2 * instants + 1):
        A, products, began = family(k), tracker.products, time.perf_counter()
        tracker.update(A)
        rows.append((time.perf_counter() - began, tracker.products - products, tracker.residual))
    return tuple(np.mean(rows[instants:], axis=0))


def peer(family: Family, r: int, first: int, target: float, quick: bool) -> tuple[float, ...]:
    """Seconds for a call of eigs from the sum of its last vectors: plain, tuned, and its residual.

    Plain, it has ``tol=target`` and the default basis size. Tuned, it has the quickest
    tolerance, basis size and BLAS thread count that reach `target`. Slow cases are not searched.
    """
    exact = bignpm.dominant_subspace(family(first - 1), r).eigenvectors()

    def run(calls: int, tol: float, ncv: int | None, threads: int | None) -> tuple[float, float]:
        vectors, rows = exact, []
        for k in range(first, first + calls):
            A, start = family(k), (vectors.real + vectors.imag).sum(axis=1)
            with threadpool_limits(threads):
                began = time.perf_counter()
                _, vectors = eigs(A, r, v0=start, tol=tol, ncv=ncv)
                seconds = time.perf_counter() - began
            with threadpool_limits(1):
                rows.append((seconds, residual(A, vectors)))
        return tuple(np.mean(rows, axis=0))

    if not quick:
        return math.nan, *run(1, target, 40, 1)
    settings = itertools.product(target * np.array([1, 3, 10]), (2 * r + 1, 20), (1, None))
    trials = [(*run(1, *setting), setting) for setting in settings]
    best = min(trials, key=lambda trial: (trial[1] > target, trial[0]))
    return run(5, target, None, 1)[0], *run(5, *best[2])


def product_seconds(A: sp.csr_array, r: int, products: float) -> tuple[float, float]:
    """The time of so many products alone, r at a time: by the compiled kernel and by SciPy."""
    block, operator, count = np.ones((A.shape[0], r)), as_operator(A), round(products / r)
    steps = np.tile([1.0, 0.0, 0.0], (count, 1))
    compiled = timed(lambda: operator.polynomial(steps, block), 7, patience=1).seconds
    return compiled * products / (count * r), timed(lambda: A @ block, 7).seconds * products / r


def rows(name: str) -> Iterator[list[str]]:
    family, r = CASES[name]()
    quick = name != "heat"
    instants = 20 if quick else 6
    for key, value in [("steps", 1), ("steps", 10), ("tol", 1e-8)] if quick else [("tol", 1e-8)]:
        seconds, products, reached = track(family, r, instants, **{key: value})
        plain, tuned, its_residual = peer(family, r, instants, reached, quick)
        compiled, by_scipy = product_seconds(family(0), r, products)
        times = (f"{1e3 * t:.1f}" for t in (seconds, compiled, by_scipy))
        ratios = ("" if math.isnan(t) else f"{t / seconds:.1f}×" for t in (plain, tuned))
        yield [name, f"`{key}={value:g}`", *times, *ratios, f"{reached:.0e}, {its_residual:.0e}"]


def sweep_row(name: str) -> list[str]:
    sweep = sweeps.SWEEPS[name]()
    seconds, values = sweeps.tracked(sweep)
    with threadpool_limits(1):  # idle threads of BLAS only slow ARPACK down
        (plain, its_values), (tuned, _) = (sweeps.by_eigsh(sweep, mode) for mode in (False, True))
    difference = max(abs(values[k] / each - 1).max() for k, each in its_values.items())
    sizes = f"{sweep.pencil(0)[0].shape[0]:,}", str(sweep.r)
    times = (f"{1e3 * each:,.0f}" for each in (seconds, plain, tuned))
    return [name, *sizes, *times, f"{min(plain, tuned) / seconds:.1f}×", f"{difference:.0e}"]


CASES = {"spots": spots, "chain": chain, "heat": heat}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"dominant": CASES, "sweeps": sweeps.SWEEPS}
    cases = [*CASES, *sweeps.SWEEPS]
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    given = parser.parse_args()
    chosen = {part: [name for name in parts[part] if name in given.cases] for part in given.parts}
    if names := chosen.get("dominant"):
        header = ["case", "update", "ms", "its products", "in SciPy", "`eigs`", "tuned"]
        table([*header, "residuals"], (row for name in names for row in rows(name)))
    if names := chosen.get("sweeps"):
        sweeps.tracked(sweeps.tension(120)._replace(count=20))  # to load the kernels
        header = ["Sweep", "States", "r", "Tracker", "`eigsh`", "With `OPinv`", "Speed-up"]
        table([*header, "Difference"], map(sweep_row, names))
    print(machine())


if __name__ == "__main__":
    main()
