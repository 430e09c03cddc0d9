"""Reduce packages and supply networks to 10⁻³, beside a specialist's script on CHOLMOD.

The peer needs scikit-sparse, and counts with the quicker of one BLAS thread and one for each core.
True errors come from direct solves with the full model, by SciPy for a circuit. For a package,
where that takes minutes, they are bignpm's, with their residuals checked.
"""

import argparse
import math

import numpy as np
import scipy.sparse as sp

import bignpm
from benchmarks import networks
from benchmarks.measure import isolated, machine, table
from benchmarks.specialist import CAP, MAX_ERROR, Comparison, both_sides
from benchmarks.vibration import gains
from bignpm._linsolve.solvers import linear_solver
from bignpm._ordering.ordering import Ordering

MODELS = networks.MODELS | networks.OTHERS
_WARM_UP = 0.55  # the scale of a model that takes the same route as the whole one
_SAMPLES = 8  # frequencies over the whole report, beside those of the peak error and the peak gain
_RANDOM = 20  # pairs of film coefficients at which the true error of the family is taken


def reducing(name, peer):
    """From the bare matrices to a confirmed model."""

    def reduced(model):
        if peer:
            return networks.Specialist(model)
        return bignpm.reduce(model.system(), max_error=MAX_ERROR)

    reduced(networks.supply(0.2) if peer else MODELS[name](_WARM_UP))
    model = MODELS[name]()
    yield
    result = reduced(model)
    yield
    yield result.basis.shape[1] if peer else _plain(result)


def reducing_the_family():
    bignpm.reduce(networks.package(_WARM_UP).family(), max_error=MAX_ERROR)
    model = networks.package()
    yield
    rom = bignpm.reduce(model.family(), max_error=MAX_ERROR)
    yield
    points = 10 ** np.random.default_rng(1).uniform(0, 4, (_RANDOM, 2))
    yield rom.error(), [(p, rom.at(p), rom.error(p)) for p in points]


def _plain(rom):
    return bignpm.System(rom.A, rom.B, rom.C, rom.D, dt=0), rom.error()


def true_error(model, small, report, samples=_SAMPLES, ordering=None):
    spread = np.linspace(0, len(report.omega) - 1, samples).astype(int)
    omega = np.r_[report.omega[np.r_[spread, report.full_gain.argmax()]], report.peak_frequency]
    if abs(model.A - model.A.T).max() > 1e-12 * abs(model.A).max():
        full = model.response(omega)
    else:
        ordering = ordering or Ordering(model.A, model.E, factorisations=len(omega))
        full = np.array([_checked_response(model, w, ordering) for w in omega])
    return float(gains(full - small.frequency_response(omega)).max() / gains(full).max())


def _checked_response(model, omega, ordering):
    matrix, B = sp.csr_array(1j * omega * model.E - model.A), model.B.toarray()
    states = linear_solver(matrix, "lu", ordering=ordering).solve(B.astype(complex))
    assert np.linalg.norm(matrix @ states - B) < 1e-7 * np.linalg.norm(B)
    return B.T @ states


def compare(name, repeats):
    ours, theirs = both_sides(reducing, name, repeats)
    if ours.failure:
        return Comparison(ours, theirs, math.nan, math.nan)
    return Comparison(ours, theirs, true_error(MODELS[name](), *ours.result), ours.result[0].n)


def compare_the_family():
    """The runs for all film coefficients and for one pair, and the largest true error."""
    family, fixed = (
        isolated(reducing_the_family, cap=CAP),
        isolated(reducing, "package", False, cap=CAP),
    )
    model = networks.package()
    ordering = Ordering(model.A, model.E, factorisations=_RANDOM)
    errors = (true_error(model.at(p), *rest, 0, ordering) for p, *rest in family.result[1])
    return family, fixed, max(errors)


def _rows(names, repeats):
    totals = np.zeros(2)
    for name in names:
        ours, theirs, error, _ = both = compare(name, repeats)
        totals += ours.seconds, theirs.seconds
        seconds = [run.failure or f"{run.seconds:.2f}" for run in (ours, theirs)]
        sizes = "{:,}; {}".format(*MODELS[name]().B.shape)
        if ours.failure:
            yield name, sizes, *seconds, *[""] * 6
            continue
        small, report = ours.result
        figures = f"{both.time_ratio:.2f}", both.size, theirs.result, f"{error:.1e}"
        yield (
            name,
            sizes,
            *seconds,
            *figures,
            f"{error / report.relative_peak:.2f}",
            bool(small.passivity()),
        )
    yield "all", "", *(f"{x:.2f}" for x in (*totals, totals[0] / totals[1])), *[""] * 5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = ["networks", "others", "family"]
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    print(machine(), "A ratio is NaN unless the true error is within 10⁻³.\n")
    header = ["model", "states; ports", "bignpm, s", "peer, s", "ratio", "states", "peer's"]
    header += ["true error", "over the report", "passive"]
    for task, names in ("networks", networks.MODELS), ("others", networks.OTHERS):
        if task in options.tasks:
            table(header, _rows(names, options.repeats))
    if "family" in options.tasks:
        family, fixed, error = compare_the_family()
        report, ((_, small, _), *_) = family.result
        times = (
            f"{x:.2f}" for x in (family.seconds, fixed.seconds, family.seconds / fixed.seconds)
        )
        header = ["both films, s", "one pair, s", "ratio", "states", "reported error"]
        row = *times, small.n, f"{report.relative_peak:.1e}", f"{error:.1e}"
        table([*header, f"true error at {_RANDOM} pairs"], [row])


if __name__ == "__main__":
    main()
