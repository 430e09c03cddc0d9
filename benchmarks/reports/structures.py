"""Reduce 3-D parts to 10⁻³ at each frequency, beside a specialist's script on CHOLMOD.

The peer needs scikit-sparse, and counts with the quicker of one BLAS thread and one for each core.
The true response is that script's, run on to 10⁻⁸.
"""

import argparse
import math

import numpy as np
import scipy.sparse as sp

import bignpm
from benchmarks import vibration
from benchmarks.measure import isolated, machine, table
from benchmarks.specialist import CAP, HAS_PEER, MAX_ERROR, Comparison, both_sides
from bignpm._linsolve.solvers import linear_solver

MODELS = vibration.MODELS | vibration.OTHERS
_WARM_UP = 0.5  # the scale of a part that takes the same route as the whole one
_SAMPLES = 1000  # even frequencies, beside the resonances and those of the report
_SCALES = 0.92, 2.0  # of the bracket, for ten times the degrees of freedom


def reducing(name, peer, scale=1.0):
    """From the bare matrices to a confirmed model."""

    def reduced(model):
        if peer:
            return vibration.Specialist(model)
        return bignpm.reduce(model.system(), band=model.band, max_error=MAX_ERROR)

    reduced(MODELS[name](_WARM_UP))
    model = MODELS[name](scale)
    yield
    result = reduced(model)
    yield
    yield result.basis.shape[1] if peer else (result.structure, result.error(), len(model.B))


def factoring(name, scale):
    """Order and factor the one real matrix."""

    def matrix_of(model):
        return sp.csr_array(model.K.real + (model.band[1] / 10) ** 2 * model.M)

    linear_solver(matrix_of(MODELS[name](_WARM_UP)), "lu")
    matrix = matrix_of(MODELS[name](scale))
    yield
    solver = linear_solver(matrix, "lu")
    yield
    yield solver.cost


def true_error(name, structure, report):
    model = MODELS[name]()
    truth, (low, high) = vibration.Specialist(model, tol=1e-8), model.band
    omega = np.r_[np.linspace(low, high, _SAMPLES), truth.natural_frequencies(), report.omega]
    omega = omega[(max(low, report.band[0]) <= omega) & (omega <= high)]
    values = truth.response(omega)
    errors = vibration.gains(values - vibration.response_of(structure, model.points(omega)))
    return float((errors / vibration.gains(values)).max())


def compare(name, repeats):
    ours, theirs = both_sides(reducing, name, repeats)
    error = true_error(name, *ours.result[:2]) if HAS_PEER and not ours.failure else math.nan
    return Comparison(ours, theirs, error, math.nan if ours.failure else len(ours.result[0].M))


def _rows(names, repeats):
    totals = np.zeros(2)
    for name in names:
        ours, theirs, error, _ = both = compare(name, repeats)
        totals += ours.seconds, theirs.seconds
        seconds = [run.failure or f"{run.seconds:.2f}" for run in (ours, theirs)]
        if ours.failure:
            yield name, "", "", *seconds, *[""] * 6
            continue
        _, report, dofs = ours.result
        sizes = both.size, theirs.result
        errors = f"{error:.1e}", f"{error / report.pointwise:.2f}", f"{report.field:.1e}"
        yield name, f"{dofs:,}", report.modes, *seconds, f"{both.time_ratio:.2f}", *sizes, *errors
    yield "all", "", "", *(f"{x:.2f}" for x in (*totals, totals[0] / totals[1])), *[""] * 5


def _growth():
    jobs = {"reduction": (reducing, "bracket", False), "one factorisation": (factoring, "bracket")}
    for title, job in jobs.items():
        small, large = (isolated(*job, scale, cap=CAP) for scale in _SCALES)
        memory = [(run.peak - run.before) / 1e6 for run in (small, large)]
        seconds = (
            f"{small.seconds:.2f}",
            f"{large.seconds:.2f}",
            f"{large.seconds / small.seconds:.1f}×",
        )
        yield title, *seconds, *(f"{x:,.0f}" for x in memory), f"{memory[1] / memory[0]:.1f}×"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = ["parts", "others", "growth"]
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(machine(), "A ratio is NaN unless the true error is within 10⁻³.\n")
    header = ["model", "dofs", "modes", "bignpm, s", "peer, s", "ratio", "coordinates", "peer's"]
    header += ["true error", "over the report", "field error"]
    for task, names in ("parts", vibration.MODELS), ("others", vibration.OTHERS):
        if task in options.tasks:
            table(header, _rows(names, options.repeats))
    if "growth" in options.tasks:
        small, large = (f"{MODELS['bracket'](scale).K.shape[0]:,}" for scale in _SCALES)
        columns = [f"{unit} at {dofs}" for unit in ("s", "MB") for dofs in (small, large)]
        table(["bracket", *columns[:2], "growth", *columns[2:], "growth"], _growth())


if __name__ == "__main__":
    main()
