"""Two large models in continuous time, one solved by sparse LU and one by multigrid."""

import argparse
import functools
import sys

import numpy as np
from scipy.sparse.linalg import eigs
from threadpoolctl import threadpool_limits

import bignpm
from benchmarks.measure import data_folder, machine, peak_memory, table, timed
from benchmarks.planted import by_modulus
from bignpm import gallery

TOL = 1e-10


def rail(options: argparse.Namespace) -> None:
    """The steel profile of 79,841 states, after backward Euler with dt = 10, for r = 20."""
    if not (folder := data_folder()):
        print("Left out: BIGNPM_DATA does not name the folder of public models.\n")
        return
    continuous = bignpm.load_system(folder / "models" / "rail_79841.mat", dt=0)
    A, E = continuous.E, continuous.E - 10 * continuous.A
    start = np.random.default_rng(0).standard_normal(A.shape[0])

    def arpack(**shift):
        with threadpool_limits(1, "blas"):
            return by_modulus(eigs(A, 20, M=E, tol=TOL, v0=start, **shift)[0])

    calls = {
        "`dominant_subspace`": lambda: bignpm.dominant_subspace(A, 20, E=E, tol=TOL).eigenvalues,
        "`discretize` and `reduce`": lambda: (
            bignpm.reduce(continuous.discretize(10, "backward_diff"), 20, "modal").poles
        ),
        "`eigs`, `sigma=1`": functools.partial(arpack, sigma=1),
        "`eigs`": arpack,
    }
    calls["`dominant_subspace`"]()  # loads or compiles the kernels
    timings = {name: timed(call, options.repeats, patience=10) for name, call in calls.items()}
    unit, (reference, *_) = timings["`eigs`, `sigma=1`"]
    rows = []
    for name, (seconds, (poles, *_)) in timings.items():
        ends = f"{abs(poles[0]):.8f} to {abs(poles[-1]):.8f}"
        apart = abs(poles - reference).max()
        rows.append([name, f"{seconds:.2f}", f"{seconds / unit:.2f}", ends, f"{apart:.0e}"])
    table(["", "seconds", "relative", "poles", "off those with `sigma=1`"], rows)


def box(options: argparse.Namespace) -> None:
    """Convection and diffusion in a box, after backward Euler with dt = 100, for r = 10."""
    shape, dt, r = (options.side + 4, options.side, options.side - 3), 100.0, 10
    A = gallery.convection_diffusion(shape)
    n = A.shape[0]
    heated = np.arange(n)[:, None] < n // 2

    def reduce():
        system = bignpm.System(A, 1.0 * heated, ~heated.T / n, dt=0)
        return bignpm.reduce(system.discretize(dt, "backward_diff"), r, "modal").poles

    (seconds, (poles,)), _, peak = peak_memory(lambda: timed(reduce, 1))
    exact = 1 / (1 - dt * gallery.convection_diffusion_eigenvalues(shape)[:r])
    error = abs(poles / exact - 1).max()
    header = ["states", "seconds", "peak of the process, GB", "error against the closed form"]
    table(header, [[f"{n:,}", f"{seconds:.0f}", f"{peak / 1e9:.2f}", f"{error:.0e}"]])
    if not error < 1e-8:
        sys.exit("the poles are wrong")


def main() -> None:
    reports = {"rail": rail, "box": box}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", choices=[*reports, "all"], default="all")
    parser.add_argument("--repeats", type=int, default=3, help="runs for a median, on the rail")
    parser.add_argument("--side", type=int, default=100, help="points along an edge of the box")
    options = parser.parse_args()
    for name in reports if "all" in options.models else options.models:
        print(f"{reports[name].__doc__}\n")
        reports[name](options)
    print(machine())


if __name__ == "__main__":
    main()
