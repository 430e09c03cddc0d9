"""Balanced truncation beside the dense algorithm, on models small enough for that.

Run ``python -m benchmarks.reports.balanced`` with BIGNPM_DATA set.
"""

import sys

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import bignpm
from benchmarks.measure import data_folder, machine, table

MODELS = [  # name, sample time, order
    ("rail_1357", 10, 20),
    ("heat-cont", 0.01, 6),
    ("iss", 0.01, 20),
    ("CDplayer", 1e-4, 12),
    ("beam", 0.05, 12),
]
PADDED = 5000  # states; far too many for any dense step


def load(name):
    return bignpm.load_system(data_folder() / "models" / f"{name}.mat", dt=0)


def padded(system, n=PADDED):
    """The same transfer function, with further states that decay fast and no input reaches."""
    extra = n - system.n
    A = sp.block_diag([system.A, sp.diags_array(np.linspace(0, 0.1, extra))])
    E = sp.block_diag([system.E, sp.eye_array(extra)])
    B, C = np.pad(system.B, [(0, extra), (0, 0)]), np.pad(system.C, [(0, 0), (0, extra)], "edge")
    return bignpm.System(A, B, C, system.D, E, system.dt)


def dense_balanced(system, r):
    """Square-root balanced truncation on SciPy's dense Lyapunov solver."""
    dense = system.to_scipy()
    A, B, C = dense.A, dense.B, dense.C

    def root(A, B):
        values, vectors = np.linalg.eigh(scipy.linalg.solve_discrete_lyapunov(A, B @ B.T))
        return vectors * np.sqrt(values.clip(0))

    reach, sight = root(A, B), root(A.T, C.T)
    outer, values, inner = np.linalg.svd(sight.T @ reach)
    right, left = (
        basis / np.sqrt(values[:r]) for basis in (reach @ inner[:r].T, sight @ outer[:, :r])
    )
    return bignpm.System(left.T @ A @ right, left.T @ B, C @ right, system.D, dt=system.dt)


def relative_errors(system, models, omega):
    """Peak errors over these frequencies, by direct solves with the full model."""
    full = system.frequency_response(omega)
    misfits = [full, *(full - model.frequency_response(omega) for model in models)]
    gain, *errors = (np.linalg.norm(values, 2, axis=(1, 2)).max() for values in misfits)
    return np.array(errors) / gain


def accuracy_of(name, dt, r):
    """The errors of modal, dense balanced, balanced, and balanced on the padded model."""
    system = load(name).discretize(dt, "backward_diff")
    modal, balanced = bignpm.reduce(system, r, "modal"), bignpm.reduce(system, r, "balanced")
    models = [
        modal,
        dense_balanced(system, r),
        balanced,
        bignpm.reduce(padded(system), r, "balanced"),
    ]
    peaks = [rom.error().peak_frequency for rom in (modal, balanced)]
    omega = np.r_[0, peaks, np.geomspace(1e-6, np.pi, 200) / dt, abs(np.angle(balanced.poles)) / dt]
    return system.n, relative_errors(system, models, omega), balanced.error()


def accuracy():
    def row(name, dt, r):
        n, (modal, dense, ours, large), report = accuracy_of(name, dt, r)
        ratios = f"{ours / dense:.3f}", f"{large / dense:.3f}"
        continuous = f"{report.continuous_relative_peak:.1e}"
        return name, n, f"{dt:g}", r, f"{modal:.1e}", f"{dense:.1e}", *ratios, continuous

    header = "model", "n", "dt", "r", "modal", "dense", "balanced / dense", "padded / dense"
    table([*header, "against continuous"], (row(*model) for model in MODELS))


if __name__ == "__main__":
    if data_folder() is None:
        sys.exit("set BIGNPM_DATA to the folder of public models")
    print(machine(), end="\n\n")
    accuracy()
