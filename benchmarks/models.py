"""The models on which reduction is measured: stiff, lightly damped, descriptor and unstable ones.

Each builder returns a `Model`. The synthetic ones take a size, and the public ones raise
`MissingData` unless BIGNPM_DATA names their folder.
"""

import functools
import unittest
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks.measure import data_folder
from bignpm import System, gallery


class Model(NamedTuple):
    system: System
    r: int
    band: tuple[float, float]  # where errors are measured, in radians per unit of time


class MissingData(unittest.SkipTest):
    """A public model is not at hand. A test that lets this pass is skipped, with the reason."""


def point(omega, dt: float):
    """Where a frequency lies in the complex plane."""
    return np.exp(1j * omega * dt) if dt else 1j * omega


def shifted(system: System, omega: float) -> sp.csc_array:
    """``zE − A`` at the point z of a frequency."""
    E = sp.eye_array(system.n, format="csr") if system.E is None else sp.csr_array(system.E)
    return sp.csc_array(point(omega, system.dt) * E - sp.csr_array(system.A))


def direct_response(system: System, omega) -> np.ndarray:
    """The transfer function, of shape (frequencies, outputs, inputs), by SciPy alone."""
    B = system.B.astype(complex)
    states = (splu(shifted(system, w)).solve(B) for w in np.ravel(omega))
    return np.array([system.C @ X + system.D for X in states])


def rod(n: int = 20_000) -> Model:
    """Explicit steps of heat along a line. The slowest mode takes some n² of them to decay."""
    return _with_patches(gallery.heat((n,)), None, 12, lowest=1e-9)


def vortex(side: int = 260) -> Model:
    """Explicit upwind steps of a dye that swirls in a closed square, diffuses and slowly fades."""
    speed, diffusion, fading = 0.25, 0.1, 1e-4
    centres = (np.arange(side) + 0.5) * np.pi / side
    swirl = speed * np.outer(np.sin(centres), np.cos(centres))
    cells, links = np.arange(side**2).reshape(side, side), []
    # The flow is the same along both axes, but for its sign, once the grid is transposed.
    for index, velocity in (cells, swirl), (cells.T, -swirl):
        links.append((index[1:], index[:-1], velocity[1:]))
        links.append((index[:-1], index[1:], -velocity[:-1]))
    cell, neighbour, inflow = (np.ravel(part) for part in zip(*links, strict=True))
    mixing = sp.csr_array((diffusion + np.maximum(inflow, 0), (cell, neighbour)))
    A = mixing + sp.diags_array(1 - fading - mixing.sum(axis=1))
    return _with_patches(A, None, 20, lowest=1e-6)


def leapfrog(shape: Sequence[int] = (120, 111)) -> Model:
    """Symplectic Euler steps of a membrane whose damping is proportional to its stiffness."""
    step, viscosity = 0.5, 0.05
    K = _stiffness(shape)
    unit = sp.eye_array(K.shape[0])
    kick = sp.block_array([[unit, None], [-step * K, unit - step * viscosity * K]])
    drift = sp.block_array([[unit, step * unit], [None, unit]])
    return _with_patches(drift @ kick, None, 20, lowest=1e-3)


def structure(shape: Sequence[int] = (100, 91)) -> Model:
    """Backward Euler steps of a lightly damped membrane, so that the dynamics lie in E."""
    step, viscosity, friction = 0.2, 0.02, 1e-4
    K = _stiffness(shape)
    unit = sp.eye_array(K.shape[0])
    A, E = _companion(unit, viscosity * K + friction * unit, K)
    return _with_patches(E, E - step * A, 20, lowest=1e-4)


def penzl(real_poles: int = 1000) -> Model:
    """Penzl's example: resonances at 100, 200 and 400 rad/s, and poles at −1, −2, ..."""
    turning = sp.kron(sp.diags_array([100.0, 200.0, 400.0]), [[0, 1], [-1, 0]]) - sp.eye_array(6)
    A = sp.block_diag([turning, sp.diags_array(-1.0 - np.arange(real_poles))])
    port = np.where(np.arange(6 + real_poles) < 6, 10.0, 1.0)
    return Model(_system(A, port, port), 12, (1e-1, 1e5))


def beam_matrices(elements: int) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array, np.ndarray]:
    """M, D, K and the column of a tip force, for a clamped steel beam of 1 m in Hermite elements.

    The tip yields by 1/525 m/N, and the lowest mode lies at 52.497 rad/s.
    """
    rigidity, density, h = 175.0, 0.785, 1 / elements  # N m², kg/m, m
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    # Each node has a deflection and a slope. Those of the clamped node are left out.
    ends = [sp.eye_array(elements, k=-1), sp.eye_array(elements)]
    gather = sum(sp.kron(end, np.eye(4, 2, -2 * k), "csr") for k, end in enumerate(ends))
    units = np.array([1, h, 1, h])

    def assembled(factor, element):
        blocks = sp.kron(sp.eye_array(elements), factor * np.outer(units, units) * element)
        return _csr(gather.T @ blocks @ gather)

    M, K = assembled(density * h / 420, inertia), assembled(rigidity / h**3, bending)
    force = np.zeros((2 * elements, 1))
    force[-2] = 1
    return M, 0.5 * M + 1e-5 * K, K, force


def cantilever(elements: int = 300) -> Model:
    """`beam_matrices` in first order, from the force at the tip to the deflection there."""
    M, D, K, force = beam_matrices(elements)
    A, E = _companion(M, D, K)
    B, C = np.pad(force, [(len(force), 0), (0, 0)]), np.pad(force, [(0, len(force)), (0, 0)]).T
    return Model(_system(A, B, C, E), 6, (1, 1e5))


def plate(shape: Sequence[int] = (200, 200)) -> Model:
    """Heat carried across a plate in continuous time, for measuring growth. Not in `MODELS`."""
    A = gallery.convection_diffusion(shape)
    return Model(_system(A, *_patches(A.shape[0])), 12, (0.1 / A.shape[0], 1e2))


def rail(dt: float = 0, n: int = 79_841) -> Model:
    """The cooling of a steel rail, with 1357 or 79,841 states; by backward Euler if dt > 0."""
    A, B, C, E = _matlab(f"rail_{n}")
    if not dt:
        return Model(_system(A, B, C, E), 20, (1e-6, 1e2))
    return Model(_system(E, dt * B, C, E - dt * A, dt), 20, (1e-6, np.pi / dt))


def iss() -> Model:
    """A module of the International Space Station: small, and all sharp resonances."""
    return Model(_system(*_matlab("iss")), 20, (1e-2, 1e3))


def bips() -> Model:
    """The Brazilian power system bips98_606, a descriptor system of index 1."""
    return Model(_system(*_matlab("bips98_606")), 40, (1e-2, 1e3))


def g6000() -> Model:
    """The public model g6000, of 12,001 states, one input and three outputs."""
    return Model(_system(*_matlab("g6000")), 8, (1e-4, 1e3))


def power_grid() -> Model:
    """The power system ww_vref_6405, of index 1."""
    A11, A12, A21, A22, E11, B, C = _market("ww_vref_6405/", "A11 A12 A21 A22 E11 B C")
    A = sp.block_array([[A11, A12], [A21, A22]])
    return Model(_system(A, B, C, _padded(E11, A.shape)), 30, (1e-2, 1e3))


def flow() -> Model:
    """Navier–Stokes about a steady flow at Re = 500: index 2, unstable at 0.2006 ± 4.5587i."""
    F, gradient, M, B, C = _market("nse_re500/NSE_RE_500_lvl1_", "A G M B C")
    A = sp.block_array([[F, gradient], [gradient.T, None]])
    n = A.shape[0]
    B, C, E = _padded(B, (n, B.shape[1])), _padded(C, (C.shape[0], n)), _padded(M, A.shape)
    return Model(_system(A, B, C, E), 30, (1e-2, 1e4))


MODELS: dict[str, Callable[..., Model]] = {
    "rail_dt10": functools.partial(rail, 10.0),
    "rail_dt0.01": functools.partial(rail, 0.01),
    "rod": rod,
    "vortex": vortex,
    "leapfrog": leapfrog,
    "structure": structure,
    "rail": rail,
    "penzl": penzl,
    "iss": iss,
    "bips": bips,
    "power_grid": power_grid,
    "flow": flow,
    "g6000": g6000,
    "cantilever": cantilever,
}


def _system(A, B, C, E=None, dt=0.0):
    return System(_csr(A), B, C, E=None if E is None else _csr(E), dt=dt)


def _csr(matrix):
    """Stored zeros would change the ordering, and so the time, of every factorisation."""
    matrix = sp.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _padded(matrix, shape):
    entries = sp.coo_array(matrix, dtype=float)
    return sp.csr_array((entries.data, entries.coords), shape=shape)


def _stiffness(shape):
    """The five-point Laplacian of a membrane with a fixed rim."""
    rows, columns = (
        2 * sp.eye_array(size) - sp.eye_array(size, k=1) - sp.eye_array(size, k=-1)
        for size in shape
    )
    return sp.kronsum(columns, rows, "csr")


def _companion(M, D, K):
    """A and E, for a state of positions and then velocities."""
    unit = sp.eye_array(K.shape[0])
    return sp.block_array([[None, unit], [-K, -D]]), sp.block_diag([unit, M])


def _patches(n):
    """B and C: each port covers 1% or 2% of the states, and so 200 states or more are needed."""
    place = np.linspace(0, 1, n, endpoint=False)

    def covering(*spans):
        return np.array([(start < place) & (place < end) for start, end in spans], float)

    return covering((0.7, 0.72), (0.9, 0.91)).T, covering((0.2, 0.22), (0.35, 0.36))


def _with_patches(A, E, r, lowest):
    return Model(_system(A, *_patches(A.shape[0]), E, dt=1.0), r, (lowest, np.pi))


def _public(name: str) -> Path:
    if (folder := data_folder()) is None:
        raise MissingData("BIGNPM_DATA does not name the folder of public models")
    if not (path := folder / "models" / name).exists():
        raise MissingData(f"BIGNPM_DATA has no models/{name}")
    return path


def _matlab(name):
    """A, B, C and E, read without bignpm so that its readers cannot shape the truth."""
    stored = {key.upper(): M for key, M in scipy.io.loadmat(_public(f"{name}.mat")).items()}
    B = _csr(stored["B"])
    return stored["A"], B, _csr(stored.get("C", B.T)), stored.get("E")


def _market(prefix, names):
    return [_csr(scipy.io.mmread(_public(f"{prefix}{name}.mtx"))) for name in names.split()]
