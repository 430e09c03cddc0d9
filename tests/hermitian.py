"""Hermitian pencils of just over 2,000 states, with their finite eigenvalues in ascending order."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks import structures


def grid(*sides):
    lines = [4 * np.sin(np.pi * np.arange(1, m + 1) / (2 * m + 2)) ** 2 for m in sides]
    return *structures.laplacian(*sides)[:2], np.sort(sum(np.ix_(*lines)).ravel())


def dense_values(K, M):
    return scipy.linalg.eigvalsh(K.toarray(), M.toarray())


def consistent_mass():
    K, identity, values = grid(50, 47)
    return K, identity - 0.1 * K, values / (1 - 0.1 * values)


def in_bad_units():
    K, M, values = consistent_mass()
    units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-4, 4, len(values)))
    return sp.csr_array(units @ K @ units), sp.csr_array(units @ M @ units), values


def magnetic():
    K, M, values = consistent_mass()
    turn = sp.diags_array(np.exp(1j * np.random.default_rng(0).uniform(0, 6, len(values))))
    return sp.csr_array(turn @ K @ turn.conj()), sp.csr_array(turn @ M @ turn.conj()), values


def twenty_copies():
    K, _, values = grid(12, 10)
    return (
        sp.block_diag([K] * 20, "csr"),
        2 * sp.eye_array(2400, format="csr"),
        values.repeat(20) / 2,
    )


def far_from_zero():
    K, M, values = grid(50, 47)
    return K + 1e3 * M, M, values + 1e3


def free_bodies():
    K, M, *_ = structures.bricks((10, 4, 3), (0.5, 0.1, 0.08))
    values = dense_values(K, M)
    values[:6] = 0
    return sp.block_diag([K] * 4, "csr"), sp.block_diag([M] * 4, "csr"), values.repeat(4)


def steel_and_gel(cells=(15, 6, 6)):
    """A free body, half of which is 10⁷ times as soft."""
    K, M, *_ = structures.bricks(cells, (0.5, 0.1, 0.08))
    steel = structures.bricks(cells, (0.5, 0.1, 0.08), lambda x, y, z: x < 0.5).K
    steel.resize(K.shape)
    return 1e-7 * K + steel, M


def lagrange_multipliers():
    K, M, *_ = structures.tetrahedra((20, 6, 4), (0.5, 0.1, 0.08))
    held = sp.eye_array(105, K.shape[0])
    A = sp.block_array([[K, held.T], [held, None]], format="csr")
    E = sp.block_diag([M, sp.csr_array((105, 105))], "csr")
    return A, E, dense_values(K[105:, 105:], M[105:, 105:])


def massless_rotations():
    K, M, *_ = structures.grillage(0.32)
    heavy, dense = M.diagonal() > 0, K.toarray()
    coupling = dense[~heavy][:, heavy]
    condensed = dense[heavy][:, heavy] - coupling.T @ np.linalg.solve(
        dense[~heavy][:, ~heavy], coupling
    )
    return K, M, np.linalg.eigvalsh(condensed) / M.diagonal().max()


PENCILS = {
    "square": functools.partial(grid, 48, 48),
    "cube": functools.partial(grid, 13, 13, 13),
    **{
        each.__name__: each
        for each in (
            *(consistent_mass, in_bad_units, magnetic, twenty_copies, far_from_zero),
            *(free_bodies, lagrange_multipliers, massless_rotations),
        )
    },
}


@functools.cache
def pencil(name):
    return PENCILS[name]()


def first_gap(values, count):
    """The least rank from `count` on that cuts no multiple eigenvalue."""
    gaps = np.diff(values) > 1e-9 * abs(values[1:])
    return count + int(gaps[count - 1 :].argmax())


def assert_modes(found, K, M, expected):
    """The eigenvalues, the Schur form, and eigenvectors that are orthogonal in M."""
    values, basis, vectors = found.eigenvalues, found.basis, found.eigenvectors()
    size = abs(expected).max()
    np.testing.assert_allclose(np.sort(values.real), expected, rtol=1e-8, atol=1e-9 * size)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(len(values)), atol=1e-12)
    np.testing.assert_allclose(
        vectors @ np.diag(values),
        basis @ found.projected @ (basis.conj().T @ vectors),
        atol=1e-9 * size,
    )
    weights = (
        1 / np.sqrt(abs(K.diagonal()) + size * M.diagonal().real + (K.diagonal() == 0))[:, None]
    )
    forces = M @ vectors
    residuals = np.linalg.norm(weights * (K @ vectors - forces * values), axis=0)
    assert (residuals <= 1e-8 * size * np.linalg.norm(weights * forces, axis=0)).all()
    gram = vectors.conj().T @ forces
    roots = np.sqrt(gram.diagonal())
    np.testing.assert_allclose(gram / roots / roots[:, None], np.eye(len(values)), atol=1e-7)
