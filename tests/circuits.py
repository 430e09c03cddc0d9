"""Small thermal models and circuits, and their true responses by dense algebra."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from field_models import laplacian

from benchmarks.vibration import gains
from bignpm import System


def nodes(n, count, seed=0):
    return np.eye(n)[:, np.random.default_rng(seed).choice(n, count, replace=False)]


def plate(ports, insulated=False, side=20):
    """Heat, with a port at each of some nodes."""
    B = nodes(side**2, ports)
    masses = np.random.default_rng(1).uniform(0.5, 2, side**2)
    A = -laplacian(side, side, insulated=insulated)
    return System(A, B, B.T, E=sp.diags_array(masses, format="csr"), dt=0)


def planes(ports, side=11, resistance=3.0, seed=0):
    """A pair of power planes: a grid of lossy inductors, with a capacitor at each node."""
    rng, step = (
        np.random.default_rng(seed),
        sp.eye_array(side, side - 1) - sp.eye_array(side, side - 1, k=-1),
    )
    links = sp.hstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)])
    n, count = links.shape
    loads = np.where(np.arange(n) % 47 == 5, 10, 0.01 * resistance)
    E = sp.diags_array(
        np.r_[np.full(n, 1e-12), np.full(count, 1e-10)] * rng.uniform(0.5, 2, n + count)
    )
    A = sp.block_array(
        [[-sp.diags_array(loads), -links], [links.T, -resistance * sp.eye_array(count)]]
    )
    B = np.pad(nodes(n, ports, seed), [(0, count), (0, 0)])
    return System(A.tocsr(), B, B.T, E=E.tocsr(), dt=0)


def dense(matrix, n):
    return np.eye(n) if matrix is None else sp.csr_array(matrix).toarray()


def response(system, omega):
    """By a dense solve at each frequency."""
    A, E = (dense(M, system.n) for M in (system.A, system.E))
    points = np.exp(1j * system.dt * np.asarray(omega)) if system.dt else 1j * np.asarray(omega)
    return np.array([system.C @ scipy.linalg.solve(z * E - A, system.B) for z in points]) + system.D


def true_error(system, rom, omega):
    """As a share of the peak gain at these frequencies."""
    full = response(system, omega)
    return gains(full - response(rom, omega)).max() / gains(full).max()


def least_resistance(model, omega):
    """The least eigenvalue of G + Gᴴ at these frequencies, over the peak gain."""
    G = response(model, omega)
    return np.linalg.eigvalsh(G + G.conj().mT).min() / gains(G).max()
