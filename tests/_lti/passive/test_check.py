"""The test of passivity, against closed forms, dense sweeps and models built to be passive."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

from bignpm import System


def drawn(rng, shape, kind=float):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if kind is complex else 0)


def disguised(rng, A, B, C, D=None):
    """The continuous model in other states, in which its matrices prove nothing."""
    n = len(A)
    left, right = (np.linalg.qr(drawn(rng, (n, n)))[0] for _ in range(2))
    T = 10 ** rng.uniform(-3, 3, (n, 1)) * (left * np.geomspace(1, 10, n) @ right)
    inverse = np.linalg.inv(T)
    return System(T @ A @ inverse, T @ B, C @ inverse, D, dt=0)


def port_hamiltonian(rng, n, ports, losses, kind=float):
    J, R, B = (drawn(rng, (n, columns), kind) for columns in (n, losses, ports))
    return J - J.conj().T - R @ R.conj().T, B, B.conj().T


def sampled(system, dt):
    """The bilinear transform, which keeps the values on the boundary."""
    matrices = system.A, system.B, system.C, system.D
    return System(*scipy.signal.cont2discrete(matrices, dt, "bilinear")[:4], dt=dt)


def swept(system, omega):
    points = np.exp(1j * omega * system.dt) if system.dt else 1j * omega
    shifted = points[:, None, None] * np.eye(system.n) - system.A
    G = system.C @ np.linalg.solve(shifted, system.B[None]) + system.D
    return np.linalg.eigvalsh(G + G.conj().swapaxes(1, 2))[:, 0] / 2


def raised(system, amount):
    D = system.D + amount * np.eye(system.inputs)
    return System(system.A, system.B, system.C, D, dt=system.dt)


def rational(numerator, denominator, dt=0):
    return System(*scipy.signal.tf2ss(numerator, denominator), dt=dt)


def test_two_lags_in_series_have_their_closed_form():
    result = rational([1], [1, 2, 1]).passivity()  # Re G = (1 − ω²) / (1 + ω²)²
    assert not result and -1.002 / 8 < result.least <= -1 / 8
    assert result.frequency == pytest.approx(3**0.5, rel=1e-3)
    np.testing.assert_allclose(result.bands, [[1, np.inf]])
    assert str(result).endswith("violated from 1 to inf rad per unit of time")


def test_a_delay_has_its_closed_form():
    result = System([[0.0]], [1.0], [1.0], 0.5, dt=0.1).passivity()  # Re G = 1/2 + cos(ω dt)
    assert result.least == pytest.approx(-0.5, rel=2e-3)
    np.testing.assert_allclose(result.bands, [[20 * np.pi / 3, 10 * np.pi]])


def test_a_passive_model_reports_its_margin():
    result = System([[-1.0]], [1.0], [1.0], 2.0, dt=0).passivity()
    assert result and result.least == pytest.approx(2, rel=2e-3) and result.bands.shape == (0, 2)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("losses", [0, 1, 12])
@pytest.mark.parametrize("seed", range(4))
def test_port_hamiltonian_models_pass_and_a_small_negative_resistance_fails(seed, losses, kind):
    rng = np.random.default_rng(seed)
    system = disguised(rng, *port_hamiltonian(rng, 11 + seed, 1 + seed, losses, kind))
    for model in system, sampled(system, 0.3):
        assert model.passivity()
        assert raised(model, -1e-4).passivity().least == pytest.approx(-1e-4, rel=1e-2)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("seed", range(4))
def test_least_and_bands_match_a_dense_sweep(seed, dt, kind):
    rng = np.random.default_rng(seed)
    A, B, C = port_hamiltonian(rng, 10, 2, 2, kind)
    system = disguised(rng, A - 0.1 * np.eye(10), B, C + drawn(rng, C.shape), np.diag([seed, 0]))
    omega = np.tan(np.linspace(-1.57 * (kind is complex), 1.57, 8000)) * 4
    if dt:
        system, omega = sampled(system, dt), 2 * np.arctan(omega * dt / 2) / dt
    values, result = swept(system, omega), system.passivity()
    assert 1.01 * values.min() <= result.least <= values.min() < 0
    inside = ((result.bands[:, :1] <= omega) & (omega <= result.bands[:, 1:])).any(axis=0)
    np.testing.assert_array_equal(inside, values < 0)
    assert raised(system, -result.least).passivity()
    assert not raised(system, -0.99 * result.least).passivity()


@pytest.mark.parametrize("centre", [3e-3, 7.0, 2e7])
def test_a_narrow_violation_is_found_among_twelve_decades_and_sharper_resonances(centre):
    rates, width = np.geomspace(1e-3, 1e9, 13), 1e-6 * centre
    background = np.sum(rates**2 / (rates**2 + centre**2))
    resonances = [(centre, width, -1.5 * background)]
    resonances += [(w, 1e-8 * w, 1.0) for w in np.geomspace(0.011, 1.3e8, 20)]
    A = scipy.linalg.block_diag(
        np.diag(-rates), *([[-2 * d, -w], [w, 0]] for w, d, _ in resonances)
    )
    B = np.r_[np.ones(13), np.tile([1.0, 0], 21)]
    C = np.r_[rates, np.ravel([[2 * d * height, 0] for _, d, height in resonances])]
    result = System(A, B, C, dt=0).passivity()
    assert result.least == pytest.approx(-0.5 * background, rel=1e-2)
    np.testing.assert_allclose((result.bands - centre) / width, [[-(0.5**0.5), 0.5**0.5]], 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_stiff_dense_model_passes(seed):
    rng = np.random.default_rng(seed)
    rates = np.geomspace(1, 1e10, 20)
    B = drawn(rng, (20, 3)) * rates[:, None] ** (seed / 6)
    assert disguised(rng, np.diag(-rates), B, B.T).passivity()


@pytest.mark.parametrize("sign", [1, -1])
def test_strong_fast_poles_do_not_hide_the_residue_of_an_integrator(sign):
    rates = np.geomspace(1, 1e10, 14)
    A, B = np.diag(np.r_[0, -rates]), np.r_[1, rates**0.5]
    system = disguised(np.random.default_rng(0), A, B, np.r_[sign, B[1:]])
    assert bool(system.passivity()) == (sign > 0)


def test_a_huge_gain_at_rest_hides_no_violation_elsewhere():
    system = System(np.diag([-1e-14, -1.0]), [1.0, 1.0], [1.0, -0.01], dt=0)
    assert system.passivity().least == pytest.approx(-0.01, rel=1e-2)


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        (System([[-1.0]], [[1.0, 1.0]], [1.0], dt=0), "not square"),
        (rational([-1], [1, -1]), "unstable"),  # though Re G > 0
        (System(np.diag([1e-3, -1e9]), [1.0, 1.0], [1.0, 1.0], dt=0), "unstable"),
        (rational([1, 0], [1, -1.5], dt=1), "unstable"),
        (rational([-1], [1, 0]), "residue"),
        (rational([1], [1, 0, 4]), "residue"),
        (System(np.zeros((2, 2)), np.eye(2), [[1, 1], [0, 1]], dt=0), "residue"),
        (rational([1], [1, 1], dt=1), "residue"),
        (rational([1, 1], [1, 0, 0]), "not simple"),
        (rational([1, 0, 0, 0], [1, 0, 2, 0, 1]), "not simple"),
    ],
)
def test_faults_that_no_feedthrough_mends(system, reason):
    result = system.passivity()
    assert not result and reason in result.reason and result.least == -np.inf


@pytest.mark.parametrize("seed", range(4))
def test_boundary_poles_are_split_from_the_rest(seed):
    rng = np.random.default_rng(seed)
    tank, lags = [[0, 3], [-3, 0]], [[-1, 1], [0, -1]]
    A = scipy.linalg.block_diag(np.zeros((2, 2)), tank, tank, lags)
    B = drawn(rng, (6, 2))
    system = disguised(rng, A, np.r_[B, [[0, 0], [1, 0]]], np.c_[B.T, [[1, 0], [0, 0]]])
    for model in system, sampled(system, 0.2):
        result = model.passivity()
        assert result.least == pytest.approx(-1 / 8, rel=1e-2)
        assert raised(model, -result.least).passivity()


def test_a_free_body_is_passive_in_its_velocity_and_not_in_its_position():
    K, M, force = np.array([[1.0, -1], [-1, 1]]), np.diag([1.0, 3]), [1.0, 0]
    assert System.second_order(M, 0.1 * K, K, force, velocity_C=force).passivity()
    assert not System.second_order(M, 0.1 * K, K, force, force).passivity()


def test_descriptor_systems():
    A, B = sp.csr_array([[-2.0, 1], [1, -2]]), [1.0, 1]
    assert System(A, B, B, E=sp.diags_array([1.0, 0]), dt=0).passivity()
    assert not System(A, B, B, E=-np.eye(2), dt=0).passivity()
    assert System(-A, B, [-1.0, -1], E=-np.eye(2), dt=0).passivity()
    with pytest.raises(ValueError, match="E can be inverted"):
        System(A, B, [1.0, 0], E=np.ones((2, 2)), dt=0).passivity()
    # G = 3 / (2s + 3), and with the other output (s + 3) / (2s + 3) − 0.6
    assert System(A, B, [1.0, 0], E=np.diag([1.0, 0]), dt=0).passivity()
    found = System(A, B, [0, 1.0], -0.6, E=np.diag([1.0, 0]), dt=0).passivity()
    assert found.least == pytest.approx(-0.1, rel=2e-3)


def test_a_large_model_is_refused():
    with pytest.raises(ValueError, match="reduce it first"):
        System(-sp.eye_array(2001), np.ones(2001), np.ones(2001), dt=0).passivity()
