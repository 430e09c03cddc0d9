"""Continuous and descriptor systems of many kinds, and their true errors by direct solves."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks.models import direct_response, point
from bignpm import System


def ports(n, inputs=2, outputs=2, seed=0):
    """Inputs and outputs at a few places each."""
    rng = np.random.default_rng(seed)
    B, C = np.zeros((n, inputs)), np.zeros((n, outputs))
    for column in *B.T, *C.T:
        column[rng.choice(n, min(n, 4), replace=False)] = rng.uniform(0.5, 1.5, min(n, 4))
    return B, C.T


def laplacian(*sides, insulated=False):
    """Positive, on a grid of unit spacing."""
    total = sp.csr_array((1, 1))
    for side in sides:
        line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)).tolil()
        line[0, 0] = line[-1, -1] = 1 if insulated else 2
        total = sp.kronsum(total, line, format="csr")
    return total


def heat(*sides, insulated=False, growth=0.0, **options):
    L = laplacian(*sides, insulated=insulated)
    return System(growth * sp.eye_array(L.shape[0]) - L, *ports(L.shape[0], **options), dt=0)


def convection(side, speed=0.8):
    upwind = sp.diags_array([1.0, -1], offsets=[-1, 0], shape=(side, side))
    A = speed * sp.kronsum(upwind, upwind / 2) - 0.3 * laplacian(side, side)
    n = side * side
    return System(A, np.arange(n) < 3 * side, np.arange(n) >= n - 3 * side, dt=0)


def beside(system, block, weight=1.0):
    """With the poles of a small block too, coupled to the rest and reached with this weight."""
    block = sp.csr_array(np.atleast_2d(block))
    k, n = block.shape[0], system.n
    shear = sp.eye_array(n + k, format="lil")
    shear[np.arange(k) * (n // k), n + np.arange(k)] = 0.5
    back = 2 * sp.eye_array(n + k) - shear
    A = shear @ sp.block_diag([system.A, block]) @ back
    B = np.vstack([system.B, np.full((k, system.B.shape[1]), weight)])
    C = np.hstack([system.C, np.full((len(system.C), k), weight)])
    return System(sp.csr_array(A), shear @ B, C @ back, dt=system.dt)


def pair(pole):
    return [[pole.real, pole.imag], [-pole.imag, pole.real]]


def structure(*sides, damping=(0.02, 0.02), free=False):
    """Masses and springs with Rayleigh damping. A free one can drift, which is a pole at 0."""
    K = laplacian(*sides, insulated=free)
    M = sp.diags_array(np.random.default_rng(1).uniform(0.8, 1.2, K.shape[0]))
    return System.second_order(M, damping[0] * M + damping[1] * K, K, *ports(K.shape[0]))


def ladder(sections, loss=0.05):
    """An RLC line of nanosecond sections, with a current source at one end."""
    incidence = sp.diags_array([1.0, -1], offsets=[0, -1], shape=(sections, sections))
    one = sp.eye_array(sections)
    A = sp.block_array([[-loss / 10 * one, -incidence], [incidence.T, -loss * one]])
    E = 1e-9 * sp.eye_array(2 * sections)
    first = np.eye(2 * sections, 1)
    return System(A, first, first.T, E=E, dt=0)


def network(side, dt=0.0):
    """An RC grid in which every third node has no capacitor, so that it has index 1."""
    n = side * side
    A, E = -laplacian(side, side), sp.diags_array(1.0 * (np.arange(n) % 3 > 0))
    B, C = ports(n)
    B[0, 0] = C[0, 0] = 1  # at such a node, which passes straight through
    if dt:  # explicit steps, and the other nodes follow at once
        return System(E + dt * A, dt * B, C, E=E, dt=dt)
    return System(A, B, C, E=E, dt=0)


def stokes(side):
    """Velocities on the edges of a grid, and pressures in its cells but one: index 2."""
    difference = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(side - 1, side))
    one = sp.eye_array(side)
    G = sp.vstack([sp.kron(difference, one), sp.kron(one, difference)]).tocsc()[:, 1:]
    L = sp.block_diag([laplacian(side, side - 1), laplacian(side - 1, side)])
    (n, k), (B, C) = G.shape, ports(G.shape[0])
    E = sp.block_diag([sp.eye_array(n), sp.csr_array((k, k))])
    A = sp.block_array([[-L, G], [G.T, None]])
    return System(A, np.pad(B, [(0, k), (0, 0)]), np.pad(C, [(0, 0), (0, k)]), E=E, dt=0)


def with_derivative(system):
    """The first output also has the derivative of the first input, so it is improper."""
    A = sp.block_diag([system.A, sp.eye_array(2)])
    E = sp.block_diag([sp.eye_array(system.n), sp.csr_array([[0.0, 1], [0, 0]])])
    B, C = np.pad(system.B, [(0, 2), (0, 0)]), np.pad(system.C, [(0, 0), (0, 2)])
    B[-1, 0] = C[0, -2] = 1
    return System(A, B, C, E=E, dt=0)


def in_units(system, decades, seed=0):
    """The same transfer function, with states and equations in units that far apart."""
    rows, columns = 10 ** np.random.default_rng(seed).uniform(0, decades, (2, system.n))
    E = sp.eye_array(system.n) if system.E is None else system.E
    A, E = (sp.diags_array(rows) @ M @ sp.diags_array(columns) for M in (system.A, E))
    return System(A, rows[:, None] * system.B, system.C * columns, E=E, dt=system.dt)


def finite_poles(system):
    """By the QZ algorithm, with the rightmost first."""
    A, E = (M.toarray() if sp.issparse(M) else M for M in (system.A, system.E))
    poles = scipy.linalg.eigvals(A, E)
    poles = poles[abs(poles) < 1e9]
    return poles[np.argsort(-poles.real)]


def true_peak(system, rom, low, high, count=60):
    """The largest error on a grid, at the model's resonances and where its report has the peak."""
    rates = np.log(rom.poles + 0j) / rom.dt if rom.dt else rom.poles
    resonances = abs(rates.imag[rates.real < -1e-9 * abs(rates)])
    omega = np.r_[np.geomspace(low, high, count), resonances, rom.error().peak_frequency]
    omega = np.unique(omega[~np.isnan(omega)].clip(low, high))
    if np.iscomplexobj(rom.A):
        omega = np.r_[omega, -omega]
    shifted = point(omega, rom.dt)[:, None, None] * np.eye(rom.n) - rom.A
    reduced = rom.C @ np.linalg.solve(shifted, rom.B[None]) + rom.D
    return np.linalg.norm(direct_response(system, omega) - reduced, 2, axis=(1, 2)).max()
