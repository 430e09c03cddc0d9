"""pyMOR as an expert would run it, with settings chosen for each model. Needs pyMOR 2026.1.

They are the quickest found that keep the error within 1.5 times the baseline's, on the model
itself or on a smaller one of its kind. For bips and power_grid none was found that does, and
those of the smaller rail fall short on the large one.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pymor.algorithms.to_matrix import to_matrix
from pymor.bindings.scipy import ScipyLyapunovSolverLR, ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from scipy.sparse.linalg import splu

from benchmarks.models import Model


class Settings(NamedTuple):
    method: str  # "ADI" or "dense" for the Gramians of balanced truncation, or "IRKA"
    tol: float = 0
    blocks: int = 6  # of the latest iterates, whose Ritz values are ADI's next shifts
    steps: int = 500
    ordering: str = "COLAMD"  # SuperLU's. That of A + Aᵀ is ruined by pivots off the diagonal

    def __str__(self) -> str:
        if self.method == "dense":
            return "BT, dense"
        if self.method == "IRKA":
            return f"IRKA, tol {self.tol:g}, ≤ {self.steps} steps"
        shifts = f"shifts from {self.blocks} block{'s' * (self.blocks > 1)}"
        return f"BT, ADI tol {self.tol:g}, ≤ {self.steps} steps, {shifts}, {self.ordering}"


_RAIL = Settings("ADI", 1e-6, blocks=1, ordering="MMD_ATA")
_IRKA = Settings("IRKA", 1e-2, steps=10)  # quickest where it suffices: one input, a low order

SETTINGS = {
    "rail_dt10": _RAIL,
    "rail_dt0.01": _RAIL,
    "rod": Settings("ADI", 1e-6, blocks=1),
    "vortex": Settings("ADI", 1e-4, blocks=1, ordering="MMD_AT_PLUS_A"),
    "leapfrog": Settings("ADI", 1e-2, blocks=20, ordering="MMD_AT_PLUS_A"),
    "structure": Settings("ADI", 1e-2, blocks=20),
    "rail": _RAIL,
    "penzl": Settings("ADI", 1e-4),
    "iss": Settings("dense"),
    # ADI presumes a regular E and a stable model. On bips and flow its error settles long before
    # its residual does, so the number of steps has to stop it. On power_grid IRKA comes closer.
    "bips": Settings("ADI", 1e-4, steps=60),
    "power_grid": _IRKA,
    "flow": Settings("ADI", 1e-4, steps=60),
    "g6000": _IRKA,
    "cantilever": _IRKA,
}


def reduce(model: Model, settings: Settings) -> list[np.ndarray]:
    """A, B, C, D and E of the reduced model."""
    set_log_levels({"pymor": "ERROR"})
    solver, dt = ScipySpSolveSolver(permc_spec=settings.ordering), model.system.dt
    full = _continuous(model.system) if dt else model.system.to_pymor()
    full = full.with_(shifted_system_solver=solver)
    if settings.method == "IRKA":
        small = IRKAReductor(full).reduce(model.r, tol=settings.tol, maxit=settings.steps)
    else:
        solvers = MatrixEquationSolvers(lyapunov_lr=_lyapunov_solver(settings, solver))
        small = BTReductor(full.with_(matrix_equation_solvers=solvers)).reduce(model.r)
    if dt:
        small = small.to_discrete(dt)
    return list(map(_dense, (small.A, small.B, small.C, small.D, small.E)))


def _continuous(system) -> LTIModel:
    """By Tustin's map, which keeps the gains, as ADI and IRKA are for continuous time.

    pyMOR's own `to_continuous` gives operators that become dense as matrices.
    """
    half, A = system.dt / 2, sp.csc_array(system.A)
    E = sp.eye_array(system.n, format="csc") if system.E is None else sp.csc_array(system.E)
    A, E = A - E, half * (A + E)
    ahead = half * splu(E).solve(system.C.T.copy(), "T").T
    return LTIModel.from_matrices(A, system.B, system.C - ahead @ A, system.D - ahead @ system.B, E)


def _lyapunov_solver(settings, solver):
    if settings.method == "dense":
        return ScipyLyapunovSolverLR()
    return ADILyapunovSolver(
        adi_tol=settings.tol,
        adi_maxiter=settings.steps,
        projection_shifts_subspace_columns=settings.blocks,
        shifted_system_solver=solver,
    )


_dense = functools.partial(to_matrix, format="dense")
