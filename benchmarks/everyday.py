"""Everyday calls of `eigs` and `eigsh`, which SciPy finishes within a few seconds.

Each builder returns a function of a library, bignpm or ``scipy.sparse.linalg``, that gives
eigenvalues. Both get the same arguments, unless SciPy is known to want others.
"""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sl

from benchmarks import structures
from benchmarks.chains import chain, mass
from bignpm import gallery

VALUES = {"return_eigenvectors": False}


def _companion(K, D, M=None):
    one = sp.eye_array(K.shape[0])
    A = sp.block_array([[None, one], [-K, -D]], format="csc")
    return A, None if M is None else sp.block_diag([one, M], "csc")


def _loop(function, matrices, *arguments, **options):
    """One call for each matrix, or for each pair of a matrix and its mass."""
    pencils = [each if isinstance(each, tuple) else (each, None) for each in matrices]

    def call(library):
        solve = getattr(library, function)
        return np.ravel([np.sort(solve(A, *arguments, M, **options)[0]) for A, M in pencils])

    return call


def damped_modes(cells=(60, 6, 2), k=20):
    """A steel cantilever in SI units, in first-order form."""
    K, M, *_ = structures.bricks(np.array(cells), (1, 0.1, 0.03)).clamped(lambda x, y, z: x == 0)
    A, E = _companion(K, 5 * M + 1e-6 * K, M)

    def call(library):
        if library is not sl:
            return library.eigs(A, k, E, sigma=0, **VALUES)
        solve = sl.splu(A).solve
        inverse = sl.LinearOperator(A.shape, lambda x: solve(E @ x), dtype=float)
        return 1 / sl.eigs(inverse, k, ncv=3 * k, **VALUES)

    return call


def panel_flutter(nx=60, ny=40, pressure=700):
    """A plate in a supersonic flow."""
    L = sp.kronsum((ny + 1) ** 2 * chain(ny), (nx + 1) ** 2 * chain(nx))
    slope = sp.kron(chain(nx, 1) - chain(nx), sp.eye_array(ny)) * (nx + 1) / 2
    A = _companion(L @ L + pressure * slope, 2 * sp.eye_array(nx * ny))[0]
    return lambda library: library.eigs(A, 20, sigma=0, **VALUES)


def small_problems(count=300):
    """One potential well after another, of 200 to 2,000 points."""
    rng, wells = np.random.default_rng(0), []
    for n in rng.integers(200, 2001, count):
        x = np.linspace(-8, 8, n)
        potential = sp.diags_array(x * x + rng.random() * np.cos(3 * x))
        wells.append(sp.csc_array((n / 16) ** 2 * chain(n) + potential))
    return lambda library: np.ravel([library.eigsh(H, 4, sigma=0, **VALUES) for H in wells])


def google_matrix(n):
    """Of a web whose links are mostly near, and otherwise favour a few pages."""
    rng = np.random.default_rng(0)
    source, is_near = rng.integers(0, n, 6 * n), rng.random(6 * n) < 0.7
    near, popular = (source + rng.integers(-50, 50, 6 * n)) % n, n * rng.random(6 * n) ** 3
    target = np.where(source >= n - 1000, source ^ 1, np.where(is_near, near, popular.astype(int)))
    W = sp.csr_array((np.ones(6 * n), (target, source)), (n, n))
    W = sp.csr_array(W @ sp.diags_array(0.85 / W.sum(0).clip(1)))
    return sl.LinearOperator((n, n), lambda x: (y := W @ x) + (x.sum() - y.sum()) / n, dtype=float)


def pagerank(n=500_000):
    G = google_matrix(n)
    return lambda library: library.eigs(G, 1, tol=1e-10, **VALUES)


def metastable_chain(m=400, depth=4):
    """The slow processes of a walk between four wells. SciPy needs the shift."""

    def line(beta, tilt):
        x = np.linspace(-1.6, 1.6, m)
        rise = np.diff(beta * ((x * x - 1) ** 2 + tilt * x))
        up, down = np.exp(-rise).clip(0, 1) / 4, np.exp(rise).clip(0, 1) / 4
        return sp.diags_array([up, -np.r_[up, 0] - np.r_[0, down], down], offsets=[-1, 0, 1])

    P = sp.csc_array(sp.eye_array(m * m) + sp.kronsum(line(0.8 * depth, 0.05), line(depth, 0.1)))
    hints = {"sigma": 1 + 1e-7, "ncv": 30}
    return lambda library: library.eigs(P, 6, **VALUES, **(hints if library is sl else {}))


def matrix_free_waves(shape=(110, 127), k=6):
    A = gallery.oscillators(shape)
    operator = sl.LinearOperator(A.shape, lambda x: A @ x, dtype=float)
    return lambda library: library.eigs(operator, k, ncv=40, tol=1e-10, **VALUES)


def damped_solid(shape=(25, 23, 17), k=6, step=0.4, viscosity=0.1):
    """Symplectic Euler steps of waves in a box."""
    K, one = structures.laplacian(*shape)[:2]
    drag = one - step * viscosity * K
    A = sp.block_array([[one - step**2 * K, step * drag], [-step * K, drag]], format="csr")
    return lambda library: library.eigs(A, k, ncv=40, tol=1e-10, **VALUES)


def small_membranes(count=60):
    """Finite elements with a mass matrix, of 200 to 2,500 nodes."""
    sides = np.random.default_rng(1).integers(14, 51, (count, 2))
    pencils = [
        (
            sp.csc_array(sp.kron(chain(a), mass(b)) + 1.3 * sp.kron(mass(a), chain(b))),
            sp.csc_array(sp.kron(mass(a), mass(b))),
        )
        for a, b in sides
    ]
    return _loop("eigsh", pencils, 6, sigma=0)


def small_flows(count=60):
    """Convection and diffusion, of 200 to 2,500 points."""
    sides = np.random.default_rng(2).integers(14, 51, (count, 2))
    flows = [sp.csc_array(sp.kronsum(chain(a, 2 / a), 1.3 * chain(b, 1 / b))) for a, b in sides]
    return _loop("eigs", flows, 5, sigma=0)


def small_chains(count=60):
    """Markov chains with four slow modes, of 200 to 3,000 states."""
    sizes = 4 * np.random.default_rng(3).integers(50, 750, count)
    return _loop("eigs", [gallery.markov(n, groups=4, seed=n) for n in sizes], 4)


def small_hamiltonians(count=40):
    """The lowest states of disordered lattices, of 200 to 2,000 sites."""
    rng = np.random.default_rng(4)
    lattices = [structures.laplacian(*each).K for each in rng.integers(14, 45, (count, 2))]
    lattices = [sp.csr_array(K + sp.diags_array(4 * rng.random(K.shape[0]))) for K in lattices]
    return _loop("eigsh", lattices, 4, which="SA")


def kernel_matrices(count=20):
    """Dense ones of 200 to 1,000 points, as in kernel PCA."""
    rng = np.random.default_rng(5)
    clouds = (rng.standard_normal((n, 3)) for n in rng.integers(200, 1001, count))
    kernels = [np.exp(-((x[:, None] - x) ** 2).sum(axis=2) / 4) for x in clouds]
    return _loop("eigsh", kernels, 5)


def principal_components(shape=(30_000, 8_000), k=10):
    """Of a sparse table, by products with it and its transpose."""
    rng = np.random.default_rng(6)
    places = rng.integers(shape[0], size=600_000), (shape[1] * rng.random(600_000) ** 2).astype(int)
    X = sp.csr_array((rng.random(600_000), places), shape)
    gram = sl.LinearOperator((shape[1],) * 2, lambda x: X.T @ (X @ x), dtype=float)
    return lambda library: library.eigsh(gram, k)[0]


def network_centrality(n=100_000):
    """The leading eigenvectors of a graph with hubs."""
    rng = np.random.default_rng(7)
    links = rng.integers(n, size=5 * n), (n * rng.random(5 * n) ** 2).astype(int)
    A = sp.csr_array((np.ones(5 * n), links), (n, n))
    return _loop("eigsh", [sp.csr_array(A + A.T)], 4)


def small_solid(cells=(24, 8, 6), k=12):
    """The modes of a part with 4,500 states."""
    K, M, *_ = structures.bricks(np.array(cells), (0.4, 0.1, 0.07)).clamped(lambda x, y, z: x == 0)
    return _loop("eigsh", [(sp.csc_array(K), sp.csc_array(M))], k, sigma=0)


def large_panel():
    return panel_flutter(110, 80, 400)


def stability_of_a_reactor(m=45):
    """The rightmost eigenvalues of a Brusselator."""
    L, one = (m + 1) ** 2 * structures.laplacian(m, m + 3).K, sp.eye_array(m * (m + 3))
    blocks = [[4.45 * one - 0.008 * L, 4 * one], [-5.45 * one, -4 * one - 0.004 * L]]
    return _loop("eigs", [sp.block_array(blocks, format="csr")], 4, which="LR", tol=1e-10)


def _named(*builders):
    return {each.__name__: each for each in builders}


CALLS = _named(
    damped_modes,
    panel_flutter,
    small_problems,
    pagerank,
    metastable_chain,
    matrix_free_waves,
    damped_solid,
)
OTHERS = _named(
    small_membranes,
    small_flows,
    small_chains,
    small_hamiltonians,
    kernel_matrices,
    principal_components,
    network_centrality,
    small_solid,
    large_panel,
    stability_of_a_reactor,
)
