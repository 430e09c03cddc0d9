"""The Krylov space, its small solves and its counts, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from vibrating import bar, chain, dashpots, rotor, squares, with_digits

from bignpm._model.structure import Structure
from bignpm._parallel.layout import RowLayout
from bignpm._structure.motion import Motion
from bignpm._structure.response import Response
from bignpm._structure.rigid import precision_of
from bignpm._structure.space import Space


def motion_of(M, D, K):
    B = np.eye(M.shape[0], 2, -5)
    return Motion(Structure(*map(sp.csr_array, (M, D, K)), B, B.T, 0 * B.T))


def test_the_frontier_holds_the_whole_residual():
    M, D, K = rotor()
    space, rng = Space(motion := motion_of(M, D, (1 + 0.1j) * K), 50.0), np.random.default_rng(0)
    space.add_responses(B := motion.given.B)
    for _ in range(6):
        space.expand(np.linalg.qr(rng.normal(size=(space.size - space.expanded, 2)))[0])
    k, s, small = space.expanded, 33j, space.structure()
    Z, P = small.K + s * small.D + s * s * small.M, (K + space.shift**2 * M).toarray()
    y, basis = np.linalg.solve(Z[:k, :k], small.B[:k]), space.vectors(np.eye(space.size))
    assert_allclose(basis.T @ P @ basis, np.eye(space.size), atol=1e-12)
    residual = B - ((1 + 0.1j) * K + s * D + s * s * M) @ basis[:, :k] @ y
    assert_allclose(
        basis[:, k:] @ (small.B[k:] - Z[k:, :k] @ y), np.linalg.solve(P, residual), atol=1e-12
    )


def test_rayleigh_damping_is_recognised_and_the_least_dashpot_is_not_lost():
    K, M, *_ = bar()[0]
    (part,) = motion_of(M, 3 * M + 2e-6 * K, K).parts
    assert (part.matrix, part.of_mass, part.of_stiffness) == (
        None,
        pytest.approx(3),
        pytest.approx(2e-6),
    )
    assert motion_of(M, 2e-6 * K, K).parts[0].of_mass == 0
    assert motion_of(M, 2e-6 * K + dashpots(K.shape[0], [9], 1e-6), K).parts[0].matrix is not None


@pytest.mark.parametrize("n", [50, 1500])
def test_the_count_of_the_modes_even_at_a_natural_frequency(n):
    motion = motion_of(sp.eye_array(n), 0 * chain(n), chain(n))
    natural = 200 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))
    for omega in 0.5 * natural[0], natural[6], 100.0:
        at, count = motion.count_below(float(omega))
        assert omega <= at < 1.03 * omega
        assert np.sum(natural < at * (1 - 1e-9)) <= count <= np.sum(natural < at * (1 + 1e-9))


def test_the_count_of_whirling_modes():
    M, D, K = rotor(spin=150.0)
    G = (D - D.T).toarray() / 2
    poles = np.linalg.eigvals(np.block([[0 * G, np.eye(80)], [-K.toarray(), -G]])).imag
    motion = motion_of(M, D, K)
    for omega in 10.0, 30.0, 100.0, 250.0:
        whirling, at_rest = (
            np.sum((poles > 0) & (poles < omega)),
            np.sum(squares(K, M, 1) < omega**2),
        )
        assert motion.count_below(omega, whirling=True)[1] == whirling
        assert motion.count_below(omega)[1] == at_rest
    assert whirling != at_rest


def test_small_solves_beside_defective_poles():
    """A rigid-body mode, a critically damped one and a massless one, with gyroscopic coupling."""
    M, K = np.diag([1, 1, 1, 1e-14]), np.diag([0, 0.25, 0.5, 1])
    D = np.diag([0, 1.0, 0.01, 0]) + 0.1 * (np.eye(4, k=1) - np.eye(4, k=-1)) * (np.arange(4) > 1)
    D[1, 2] = 0
    points, B = 1j * np.geomspace(1e-5, 1, 30), np.ones((4, 1))
    response = Response(Structure(M, D, K, B, B.T, B.T), 1.0)
    for transposed, damping in (False, D), (True, D.T):
        true = [np.linalg.solve(K + s * damping + s * s * M, B) for s in points]
        found = response.states(points, np.ones((4, 30, 1)), transposed)
        assert_allclose(found.swapaxes(0, 1), true, rtol=1e-6)


def test_the_digits_of_a_stiffness():
    K, layout = bar()[0].K, RowLayout(1)
    assert precision_of(layout, K.data) == precision_of(layout, chain(9).data) == 1e-15
    assert precision_of(layout, with_digits(K).data) == pytest.approx(1e-9)
    assert precision_of(layout, K.data.astype(np.float32).astype(float)) == pytest.approx(2**-23)
