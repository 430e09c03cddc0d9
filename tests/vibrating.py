"""Small structures, and their true response by direct solves."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import bignpm
from benchmarks import structures
from benchmarks.vibration import forces, gains, response_of

SIZE = 0.6, 0.08, 0.05


@functools.cache
def bar(cells=(12, 2, 2), clamped=False):
    """A steel bar, and a force near each end."""
    part = structures.bricks(np.array(cells), SIZE)
    part = part.clamped(lambda x, y, z: x == 0) if clamped else part
    return part, forces(part, ((0.1, 0, 0), 2), (SIZE, 1))


def with_digits(matrix, digits=10):
    matrix = sp.csr_array((matrix + matrix.T) / 2)
    matrix.data = np.array([float(f"{entry:.{digits - 1}e}") for entry in matrix.data])
    return matrix


def dashpots(n, rows, size):
    return sp.diags_array(float(size) * np.isin(np.arange(n), rows)).tocsr()


def chain(n, stiffness=1e4):
    return stiffness * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def beam(elements, length=0.97, side=0.021):
    """M and K of a free steel beam in a plane, with a deflection and a slope at each node."""
    h, dofs = length / elements, 2 * np.arange(elements)[:, None] + np.arange(4)
    units = np.outer(*[[1, h, 1, h]] * 2)
    K = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    M = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    factors = 7850 * side**2 * h / 420, 2.1e11 * side**4 / 12 / h**3
    return [structures.assembled(dofs, f * units * X) for f, X in zip(factors, (M, K), strict=True)]


def rotor(n=40, spin=30.0):
    """M, D and K of two planes of masses on springs, which a spin and a few dashpots act on."""
    turn = sp.kron([[0, spin], [-spin, 0]], sp.diags_array(np.linspace(0, 1, n)))
    K = sp.block_diag([chain(n), chain(n, 1.3e4)], "csr")
    return sp.eye_array(2 * n).tocsr(), sp.csr_array(turn + dashpots(2 * n, [3, n + 8], 5.0)), K


def with_multipliers(part, B):
    """M, K and B, with one end held and two nodes tied by multipliers; and K without those."""
    identity = sp.eye_array(n := len(B), format="csr")
    held = np.flatnonzero((part.nodes[:, 0] == 0).repeat(3))
    G = 1e9 * sp.vstack([identity[held], identity[[n - 1]] - identity[[n - 40]]])
    M, inner = (sp.block_diag([X, sp.csr_array(2 * G.shape[:1])], "csr") for X in (part.M, part.K))
    K = sp.block_array([[part.K, G.T], [G, None]], format="csr")
    return M, K, np.pad(B, [(0, G.shape[0]), (0, 0)]), inner


def squares(K, M, shift=1e7):
    """The ω² of a pencil, rising. M may be singular."""
    K, M = (sp.csr_array(X).toarray() for X in (K.real, M))
    inverses = scipy.linalg.eigvalsh(M, K + shift * M)[::-1]
    return 1 / inverses[inverses > 1e-13 * inverses[0]] - shift


def states(M, D, K, B, points):
    D = 0 * M if D is None else D
    return np.array(
        [splu(sp.csc_array(K + s * D + s * s * M + 0j * M)).solve(B + 0j) for s in points]
    )


def true_errors(rom, M, D, K, B, C=None, velocity_C=None, **channel):
    """The report, and the relative errors at its peaks, at resonances and at random."""
    report = rom.error(**channel)
    (low, high), natural = report.band, abs(rom.poles)
    omega = np.r_[np.random.default_rng(0).uniform(low, high, 30), report.pointwise_frequency]
    omega = np.r_[omega, natural[(low < natural) & (natural < high)][::2], report.omega[[0, -1]]]
    points = (1j + (report.judged_at or 0)) * omega
    X = states(M, D, K, B, points)
    values = B.T @ X if C is None and velocity_C is None else 0 if C is None else C @ X
    if velocity_C is not None:
        values = values + points[:, None, None] * (velocity_C @ X)
    lost = values - response_of(rom.structure, points)
    if channel:
        values, lost = (Y[:, [channel["output"]]][:, :, [channel["input"]]] for Y in (values, lost))
    return report, gains(lost) / gains(values)


def assert_fits(rom, *model, max_error=1e-3):
    """The error is within `max_error`, and the report is neither below it nor far above."""
    report, errors = true_errors(rom, *model)
    assert errors.max() <= 1.01 * report.pointwise + 1e-9
    assert report.pointwise <= min(max_error, 1.5 * errors.max() + 0.5 * max_error)


def reduced(*model, **options):
    return bignpm.reduce(bignpm.System.second_order(*model), **options)
