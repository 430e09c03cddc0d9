"""Factorisations against CHOLMOD and MUMPS, and modes against SciPy's `eigsh` on CHOLMOD.

The peers are the packages scikit-sparse and python-mumps. Each run has a process of its own, and a
peer counts with the quicker of one BLAS thread and one for each core.
"""

import argparse
import functools
import importlib.util
import math
import statistics
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

import bignpm
from benchmarks import structures
from benchmarks.measure import Run, isolated, machine, table
from bignpm._kernels.threads import cores
from bignpm._linsolve.solvers import linear_solver

TOL = 1e-10
_CAP = 600  # seconds for one run
_AGREED = 1e-7  # the relative difference up to which two results are the same
_WARM_UP = 0.5  # the scale of a part that takes the same route as the whole one
MODELS = {
    **structures.PARTS,
    **structures.TETRAHEDRAL,
    "bracket_550k": lambda scale=1.0: structures.bracket(2.0 if scale == 1 else scale),
    "laplacian_3d": lambda scale=1.0: structures.laplacian(*3 * [round(50 * scale)]),
    "laplacian_2d": lambda scale=1.0: structures.laplacian(*2 * [round(700 * scale)]),
}


def _cholmod(matrix):
    from sksparse.cholmod import cholesky

    return cholesky(sp.csc_matrix(matrix.T))  # which shares the arrays of a symmetric CSR matrix


def _mumps(matrix):
    import mumps

    context = mumps.Context()
    context.set_matrix(sp.triu(matrix, format="coo"), symmetric=True, overwrite_a=True)
    context.factor()
    return context.solve


def _ours(matrix):
    solver = linear_solver(matrix, "auto")
    return lambda b: solver.solve(b[:, None])[:, 0]


def factoring(name, is_complex, peer):
    """Order and factor. The complex matrix is a dynamic stiffness with 2% of hysteretic damping."""
    factor = (_mumps if is_complex else _cholmod) if peer else _ours

    def matrix_of(K, M, _, shift):
        return sp.csr_array((1 + 0.02j) * K - 1e8 * M if is_complex else K - shift * M)

    factor(matrix_of(*MODELS[name](_WARM_UP)))
    matrix = matrix_of(*MODELS[name]())
    yield
    solve = factor(matrix)
    yield
    yield np.sort(abs(solve(np.ones(matrix.shape[0], matrix.dtype))))[-10:]


def modes(name, count, peer):
    """The lowest eigenpairs. Only the peer is told of a shift below a free body's zeros."""

    def lowest(K, M, _, shift):
        if not peer:
            return bignpm.eigsh(K, count, M, sigma=0, tol=TOL)[0]
        inverse = LinearOperator(K.shape, _cholmod(K - shift * M), dtype=float)
        return eigsh(K, count, M, sigma=shift, OPinv=inverse, tol=TOL)[0]

    lowest(*MODELS[name](_WARM_UP))
    part = MODELS[name]()
    yield
    values = lowest(*part)
    yield
    yield values


class Task(NamedTuple):
    title: str
    job: object
    argument: object
    peer: str  # the module that it needs
    models: list


_SOLIDS = ["bracket", "housing", "block", "mounted", *structures.TETRAHEDRAL]
_GRIDS = ["laplacian_3d", "laplacian_2d"]
TASKS = {
    "real": Task(
        "Order and factor, against CHOLMOD", factoring, False, "sksparse", _SOLIDS + _GRIDS
    ),
    "complex": Task("Complex symmetric, against MUMPS", factoring, True, "mumps", _SOLIDS),
    "modes_30": Task(
        "30 modes", modes, 30, "sksparse", [*structures.PARTS, *structures.TETRAHEDRAL]
    ),
    "modes_300": Task("300 modes", modes, 300, "sksparse", ["bracket", "tet_bracket"]),
    "large": Task("30 modes of a large part", modes, 30, "sksparse", ["bracket_550k"]),
}


class Comparison(NamedTuple):
    ours: Run
    theirs: Run

    @property
    def agree(self):
        if self.ours.failure or self.theirs.failure:
            return False
        ours, theirs = self.ours.result, self.theirs.result
        return abs(ours - theirs).max() <= _AGREED * abs(theirs).max()

    @property
    def time_ratio(self):
        return self.ours.seconds / self.theirs.seconds if self.agree else math.nan

    @property
    def memory_ratio(self):
        return _added(self.ours) / _added(self.theirs) if self.agree else math.nan


def _added(run):
    return run.peak - run.before


def compare(task, name, repeats):
    """The median runs of both sides, which take turns."""
    run = functools.partial(isolated, task.job, name, task.argument, cap=_CAP)
    sides = [(False, 1)]
    if importlib.util.find_spec(task.peer):
        sides += [(True, threads) for threads in {1, len(cores())}]
    rounds = [[run(peer, threads=threads) for peer, threads in sides] for _ in range(repeats)]
    ours, *theirs = (_median(runs) for runs in zip(*rounds, strict=True))
    missing = Run(failure=f"{task.peer} is not installed")
    return Comparison(ours, min(theirs, key=_seconds, default=missing))


def _seconds(run):
    return math.inf if run.failure else run.seconds


def _median(runs):
    middle = statistics.median_low(map(_seconds, runs))
    return next(run for run in runs if _seconds(run) == middle)


def _rows(task, options):
    totals = np.zeros(2)
    for name in task.models:
        if options.models and name not in options.models:
            continue
        both = compare(task, name, options.repeats)
        totals += [run.seconds for run in both]
        seconds = [run.failure or f"{run.seconds:.2f}" for run in both]
        memory = [f"{_added(run) / 1e6:,.0f}" for run in both]
        ratios = [f"{ratio:.2f}" for ratio in (both.time_ratio, both.memory_ratio)]
        yield name, *seconds, ratios[0], *memory, ratios[1]
    yield "all", *(f"{total:.2f}" for total in totals), f"{totals[0] / totals[1]:.2f}", "", "", ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--models", nargs="+", choices=MODELS)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(machine(), "A ratio is NaN unless the two results agree.\n")
    header = "model", "bignpm, s", "peer, s", "ratio", "bignpm, MB", "peer, MB", "ratio"
    for task in map(TASKS.get, options.tasks):
        print(f"{task.title}:\n")
        table(header, _rows(task, options))


if __name__ == "__main__":
    main()
