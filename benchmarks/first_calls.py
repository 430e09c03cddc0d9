"""A first call of each kind, as a script for a new process."""

SMALL, LARGE = 70, 447  # sides of grids with about 5,000 and 200,000 states
_MATRICES = """
import numpy as np, scipy.sparse as sp, bignpm
from scipy.sparse.linalg import aslinearoperator
m = {side}
line = lambda n, c=0: sp.diags_array([-1.0 - c, 2, c - 1], offsets=[-1, 0, 1], shape=(n, n))
K, F = (sp.csr_array(sp.kronsum(line(m, drift), 1.1 * line(m + 1))) for drift in (0, 2 / m))
n = K.shape[0]
I = sp.eye_array(n, format="csr")
M, step, B = I - K / 12, I - 0.2 * F, np.zeros((n, 2))
B[[n // 3, n // 2 + 7], [0, 1]] = 1
C = np.roll(B, 5, axis=0).T
"""
CALLS = {
    "largest": "bignpm.dominant_subspace(step, 6)",
    "left_and_complex": "bignpm.dominant_subspace(np.exp(0.3j) * step, 6, left=True)",
    "operator": "bignpm.eigs(aslinearoperator(step), 4, tol=1e-8)",
    "modes": "bignpm.eigsh(K, 6, M, sigma=0)",
    "interior": "bignpm.eigsh(K, 30, M, sigma=1.03)",
    "interval": "bignpm.dominant_subspace(K, E=M, interval=(0, 200 / n))",
    "shift": "bignpm.eigs(F, 6, sigma=0)",
    "complex_shift": "bignpm.eigs(F, 6, sigma=1j / n)",
    "rightmost": "bignpm.eigs(-F, 6, which='LR')",
    "multigrid": "bignpm.dominant_subspace(I, 4, E=I + 50 * K, solver='amg')",
    "reduce": "bignpm.reduce(bignpm.System(-F, B, C, dt=0))",
    "reduce_discrete": "bignpm.reduce(bignpm.System(step, B, C))",
    "reduce_structure": (
        "bignpm.reduce(bignpm.System.second_order(M, 1e-3 * (K + M), K, B, C), "
        "band=(0, np.sqrt(200 / n)))"
    ),
    "tracker": "bignpm.Tracker(K, 4, E=M, shift=0).update(1.001 * K)",
}
FACTORING = ["modes", "shift", "complex_shift", "reduce"]  # those that are timed at full size too


def script(name: str, side: int) -> str:
    return _MATRICES.format(side=side) + CALLS[name]
