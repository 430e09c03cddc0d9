"""The steps that a reduction takes of a time-stepper, beside a plain eigensystem realisation.

Run ``python -m benchmarks.reports.steppers``, with the names of some steppers or none for all.
"""

import sys

import numpy as np

import bignpm
from benchmarks.measure import machine, table
from benchmarks.models import direct_response
from benchmarks.steppers import STABLE, as_stepper, era_steps, true_error

GRID = np.r_[0, np.geomspace(1e-5, np.pi, 40)]
SAME_ERROR = 1.1  # an ERA model of the same order tends to ours, and so may never get below it


def row(name):
    system = STABLE[name]()
    steppers = [as_stepper(system, adjoint=adjoint) for adjoint in (False, True)]
    rom, _ = map(bignpm.reduce, steppers)
    report = rom.error()
    omega = np.unique(np.r_[GRID, abs(np.angle(rom.poles)), report.peak_frequency])
    exact = direct_response(system, omega)
    error = true_error(rom, omega, exact)
    ours = [stepper.A.steps for stepper in steppers]
    plain = [
        era_steps(system, orders, SAME_ERROR * error, omega, exact)
        for orders in ([rom.n], [rom.n, 2 * rom.n, 4 * rom.n])
    ]
    return [
        name,
        f"{system.n:,}",
        system.inputs,
        rom.n,
        f"{error:.1e}",
        f"{error / report.relative_peak:.2f}",
        *(f"{steps:,}" for steps in ours),
        *(
            f"{steps:,} ({ours[0] / steps:.2f})" if np.isfinite(steps) else "over 100,000"
            for steps in plain
        ),
    ]


def main(names):
    print(machine(), end="\n\n")
    header = "stepper", "n", "inputs", "r", "error", "error / estimate", "steps", "with an adjoint"
    table([*header, "ERA of order r", "ERA up to 4r"], map(row, names or STABLE))


if __name__ == "__main__":
    main(sys.argv[1:])
