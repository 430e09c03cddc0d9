"""Random problems with known answers: how often a solver is right, refuses, or is wrong."""

import argparse
import collections
import contextlib
import functools
import logging
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

import bignpm
from benchmarks import crowded, planted, verdicts
from benchmarks.measure import machine, table
from benchmarks.verdicts import VERDICTS

_COUNTS = {"spectra": 512, "crowded": 120, "eigenproblems": 700, "systems": 300}
_RESTARTS = 3000  # SciPy's default of 10 n can take minutes to give up
_PATHS = {
    "densely": "finished densely",
    "filter: shift-invert": "shifted unasked",
    "the spectrum is real": "proved the spectrum real",
    "filter: cayley": "checked by a Cayley map",
    "solved by components": "were solved by components",
}


def ours(problem: planted.Problem, A, seed: int) -> np.ndarray:
    options = {"E": problem.E, "start": problem.start, "rng": seed}
    return bignpm.dominant_subspace(A, problem.r, **options).eigenvalues


def arpack(problem: planted.Problem, A, seed: int, tol: float) -> np.ndarray:
    start = np.random.default_rng(seed).standard_normal(A.shape[0])
    if problem.start is not None:
        start = problem.start.sum(axis=1)
    return eigs(A, problem.r, tol=tol, v0=start, maxiter=_RESTARTS)[0]


SOLVERS = {
    "bignpm": ours,
    "`eigs`, `tol=1e-10`": functools.partial(arpack, tol=1e-10),
    "`eigs`, default `tol`": functools.partial(arpack, tol=0),
}


class Paths(logging.Handler):
    """The runs that have logged each of the paths."""

    def __init__(self) -> None:
        super().__init__()
        self.seed, self.taken = 0, {path: set() for path in _PATHS.values()}

    def emit(self, record: logging.LogRecord) -> None:
        for words, path in _PATHS.items():
            if words in record.getMessage():
                self.taken[path].add(self.seed)


def judge(solver: Callable, problem: planted.Problem, seed: int) -> tuple[str, str]:
    """The verdict, and what the solver said. Every fifth planted one is given by its products."""
    A = problem.A
    if seed % 5 == 4 and problem.kind in planted.KINDS:
        A = LinearOperator(A.shape, A.dot, dtype=A.dtype)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            values = solver(problem, A, seed)
        except (bignpm.ConvergenceError, ArpackError) as error:
            return "refused", str(error)
        except Exception as error:
            return "crashed", repr(error)
    said = "; ".join(str(warning.message) for warning in caught)
    if problem.is_right(values):
        return "right, warned" if caught else "right", said
    # A missing gap excuses the choice among equals, which `is_right` leaves open anyway.
    excused = any(warning.category is not bignpm.NoGapWarning for warning in caught)
    return "wrong, warned" if excused else "silently wrong", f"found {values}. {said}"


def spectra(part: str, seeds: range | list[int], options: argparse.Namespace) -> bool:
    """Planted or crowded spectra. False if bignpm crashed or was silently wrong."""
    source = crowded if part == "crowded" else planted
    solvers = {"bignpm": ours} if options.alone or source is crowded else SOLVERS
    counts = {name: collections.defaultdict(collections.Counter) for name in solvers}
    seconds, paths = collections.Counter(), Paths()
    logging.getLogger("bignpm").addHandler(paths)
    logging.getLogger("bignpm").setLevel(logging.INFO)
    for seed in seeds:
        kind = options.kind if options.kind in source.KINDS else None
        problem, paths.seed = source.random_problem(seed, kind), seed
        for name, solver in solvers.items():
            began = time.perf_counter()
            verdict, said = judge(solver, problem, seed)
            seconds[name] += (took := time.perf_counter() - began)
            counts[name][problem.kind][verdict] += 1
            if options.verbose or (solver is ours and not verdict.startswith("right")):
                what = f"{problem.kind}, {problem.A.dtype}, n={problem.A.shape[0]}, r={problem.r}"
                print(
                    f"seed {seed} ({what}): {name}, {took:.2f} s: {verdict} {said}", file=sys.stderr
                )
    totals = {name: sum(kinds.values(), collections.Counter()) for name, kinds in counts.items()}
    table(
        ["solver", *VERDICTS, "seconds"],
        ([name, *(totals[name][v] for v in VERDICTS), f"{seconds[name]:.0f}"] for name in solvers),
    )
    table(
        ["no answer / silently wrong", "problems", *solvers],
        (
            [kind, tally.total(), *(_failures(counts[name][kind]) for name in solvers)]
            for kind, tally in counts["bignpm"].items()
        ),
    )
    logging.getLogger("bignpm").removeHandler(paths)
    limit = f" `eigs` counts as refused after {_RESTARTS} restarts." * (len(solvers) > 1)
    taken = ", ".join(f"{path} {len(runs)}" for path, runs in paths.taken.items())
    print(f"Runs of bignpm that {taken}.{limit}\n")
    return not (totals["bignpm"]["silently wrong"] or totals["bignpm"]["crashed"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=_COUNTS, default=list(_COUNTS))
    add("--count", type=int, help="how many problems in each part")
    add("--first", type=int, default=0, help="the first seed")
    add("--seeds", type=int, nargs="+", help="just these seeds")
    add("--kind", choices=[*planted.KINDS, *crowded.KINDS], help="draw all spectra from this kind")
    add("--alone", action="store_true", help="leave out eigs")
    add("--components", action="store_true", help="let reducible matrices skip the iteration")
    add("--verbose", action="store_true", help="print every spectrum, not only bignpm's failures")
    options, sound = parser.parse_args(), True
    for part in options.parts:
        count = options.count or _COUNTS[part]
        seeds = options.seeds or range(options.first, options.first + count)
        known = part in ("spectra", "crowded")
        with contextlib.nullcontext() if options.components else planted.whole_matrix():
            sound &= spectra(part, seeds, options) if known else verdicts.report(part, seeds)
    print(machine())
    if not sound:
        sys.exit("bignpm crashed or was silently wrong")


def _failures(tally: collections.Counter) -> str:
    return f"{tally['refused'] + tally['crashed']} / {tally['silently wrong']}"


if __name__ == "__main__":
    main()
