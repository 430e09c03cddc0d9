"""bignpm with default options against ARPACK and SLEPc at their best, every answer checked."""

import argparse
import functools
import statistics
import sys
from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, eigs
from threadpoolctl import threadpool_limits

import bignpm
from benchmarks import problems, slepc
from benchmarks.measure import Entry, Timing, machine, table, timed
from benchmarks.planted import Problem

TOL = 1e-10
OURS = "bignpm"
DEFAULT_EIGS = "`eigs`, 1 BLAS thread", "`eigs`, 2 BLAS threads"


def solve(problem: Problem) -> np.ndarray:
    return bignpm.dominant_subspace(problem.A, problem.r, tol=TOL).eigenvalues


def solve_by_arpack(problem: Problem, **options) -> np.ndarray:
    start = np.random.default_rng(0).standard_normal(problem.A.shape[0])
    try:
        return eigs(problem.A, problem.r, tol=TOL, v0=start, **options)[0]
    except ArpackNoConvergence as error:
        return error.eigenvalues


def race(problem: Problem, options: argparse.Namespace) -> Iterator[tuple[str, Timing]]:
    solve(problem)  # loads or compiles the kernels
    yield OURS, timed(functools.partial(solve, problem), options.repeats)
    limits = options.repeats, options.patience
    if "eigs" in options.peers:
        shifted = [{"sigma": 1}] if problem.kind == "heat2d" else []
        for setting in [{}, {"ncv": 40}, *shifted]:
            label = "".join(f", `{key}={value}`" for key, value in setting.items())
            for count, threads in ((1, "1 BLAS thread"), (2, "2 BLAS threads")):
                with threadpool_limits(count, "blas"):
                    timing = timed(functools.partial(solve_by_arpack, problem, **setting), *limits)
                yield f"`eigs`{label}, {threads}", timing
    if "slepc" in options.peers:
        for ncv, label in ((None, ""), (40, ", `ncv=40`")):
            seconds, values = slepc.solve(problem.A, problem.r, ncv, TOL, *limits)
            yield f"SLEPc{label}, 2 ranks", Timing(statistics.median(seconds), values)


def measure(name: str, options: argparse.Namespace) -> dict[str, Entry]:
    problem, entries = problems.problem(name, options.scale), {}
    for solver, (seconds, answers) in race(problem, options):
        entries[solver] = Entry(seconds, all(map(problem.is_right, answers)), runs=len(answers))
        print(f"{name}: {solver}: {entries[solver]}", file=sys.stderr, flush=True)
    return entries


def best_peer(entries: dict[str, Entry]) -> float:
    """The seconds of the fastest right peer, or of the fastest of all where none is right."""
    peers = [entry for solver, entry in entries.items() if solver != OURS]
    return min(peers, key=lambda entry: (not entry.right, entry.seconds)).seconds


def report(cases: dict[str, dict[str, Entry]], options: argparse.Namespace) -> None:
    columns = cases.values()
    solvers = dict.fromkeys(solver for entries in columns for solver in entries)
    table(["seconds", *cases], ([s, *(case.get(s, "") for case in columns)] for s in solvers))
    baselines = {}
    if "eigs" in options.peers:
        baselines["default `eigs`"] = [min(c[s].seconds for s in DEFAULT_EIGS) for c in columns]
    if options.peers:
        baselines["the fastest right peer"] = [best_peer(case) for case in columns]
    rows = []
    for baseline, seconds in baselines.items():
        ratios = np.divide(seconds, [case[OURS].seconds for case in columns])
        figures = *ratios, statistics.geometric_mean(ratios), min(ratios)
        rows.append([baseline, *(f"{figure:.2f}×" for figure in figures)])
    if rows:
        table(["speed-up over", *cases, "geometric mean", "worst"], rows)
    print(
        f"Medians of {options.repeats} warm runs at tolerance {TOL:g}, or of as many as a peer "
        f"fits in {options.patience:g} s; † marks a single run. Default `eigs` counts with the "
        "faster of its thread counts. Where no peer is right, the fastest of all counts. "
        "Answers are checked against closed forms, and for markov and disk against plain "
        "orthogonal iteration."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, names = parser.add_argument, list(problems.RANKS)
    add("--cases", nargs="+", choices=names, default=names)
    add("--peers", nargs="*", choices=["eigs", "slepc"], default=["eigs", "slepc"])
    add("--repeats", type=int, default=5, help="runs of which the median is taken")
    add("--patience", type=float, default=5, help="seconds in which a peer's repeats must fit")
    add("--scale", type=float, default=1, help="multiplies the number of states")
    options = parser.parse_args()
    footnote = machine() + slepc.enter(options.peers)
    cases = {name: measure(name, options) for name in options.cases}
    report(cases, options)
    print(footnote)
    if not all(case[OURS].right for case in cases.values()):
        sys.exit("bignpm gave a wrong answer")


if __name__ == "__main__":
    main()
