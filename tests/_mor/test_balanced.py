"""Balanced truncation, against the dense algorithm and published Hankel singular values."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from small_models import assert_same_set, dense_balanced, peak, response, with_poles

import bignpm
from bignpm import System, reduce

ANGLES = np.r_[0, np.geomspace(1e-4, np.pi, 300)]


def assert_as_good_as_dense(system, r, angles=ANGLES):
    rom, (dense, values) = reduce(system, r, "balanced"), dense_balanced(system, r)
    angles = np.r_[angles, np.angle(rom.poles)]
    full = response(system, angles)
    error = peak(full - response(rom, angles))
    assert error <= 1.02 * peak(full - response(dense, angles))
    assert error <= 1.001 * rom.error().peak <= 1.001 * rom.error_bound
    assert_allclose(rom.hankel_singular_values[: r + 1], values[: r + 1], rtol=1e-3)
    assert rom.n == r and abs(np.linalg.eigvals(rom.A)).max() < 1
    return rom


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 3), (3, 1)])
def test_it_is_as_accurate_as_the_dense_algorithm(inputs, outputs):
    system = with_poles(0.99, 0.6 + 0.79j, -0.93, inputs=inputs, outputs=outputs, radius=0.9)
    assert assert_as_good_as_dense(system, 8).A.dtype == float


@pytest.mark.parametrize("turn", [1, np.exp(0.4j)])
def test_a_complex_system(turn):
    real = with_poles(0.95, 0.6 + 0.7j, n=310)
    system = System(turn * real.A, real.B + 1j * real.B[::-1], real.C * (2 - 1j))
    assert_as_good_as_dense(system, 7, np.linspace(-np.pi, np.pi, 300))


@pytest.mark.usefixtures("either_route")
def test_a_flow_whose_modes_mean_nothing():
    # The eigenvectors have condition numbers beyond 1e40.
    A = sp.diags_array([0.5, 0.3, 0.19], offsets=[-1, 0, 1], shape=(320, 320))
    assert_as_good_as_dense(System(A, np.eye(320, 1, -5), np.eye(1, 320, 100)), 6)


@pytest.mark.usefixtures("either_route")
def test_a_delay_is_waited_for():
    n = 350
    A = sp.eye_array(n, k=-1, format="lil")
    A[-1, -1] = 0.9
    system = System(A, np.eye(n, 1, -300), np.eye(1, n, n - 1))
    rom = reduce(system, 60, "balanced")
    assert np.count_nonzero(rom.hankel_singular_values > 1e-9) == 50
    assert_allclose(rom.impulse(100), system.impulse(100), atol=1e-8)


@pytest.mark.parametrize(
    ("blocks", "poles", "atol"),
    [
        ([1.0], [1], 1e-9),
        ([1.5, -1.0, np.exp(0.3j)], [1.5, -1, np.exp(0.3j), np.exp(-0.3j)], 1e-9),
        ([[[1, 1], [0, 1]]], [1, 1], 1e-4),
        ([1.0, 1.0, 1.0], [1, 1, 1], 1e-9),
    ],
)
def test_poles_that_do_not_decay_are_kept(blocks, poles, atol):
    system = with_poles(*blocks, 0.95)
    rom = reduce(system, len(poles) + 12, "balanced")
    assert_same_set(rom.poles[: len(poles)], poles, atol)
    assert abs(rom.poles[len(poles)]) < 0.96
    omega = np.linspace(0.05, 6, 30)
    error = peak(system.frequency_response(omega) - rom.frequency_response(omega))
    assert 0.8 * rom.error().peak <= error <= 1.001 * rom.error().peak < rom.error_bound


def test_too_low_an_order_for_the_unstable_poles_is_refused():
    with pytest.raises(ValueError, match="at least 11 states"):
        reduce(with_poles(*np.linspace(1.1, 1.5, 11)), 2, "balanced")


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_units_do_not_matter(scale):
    system = with_poles(0.95, n=310)
    scaled = System(system.A, scale * system.B, system.C)
    values = [reduce(s, 4, "balanced").hankel_singular_values[:8] for s in (system, scaled)]
    assert_allclose(values[1], scale * values[0], rtol=1e-6)


def test_published_hankel_singular_values(data):
    path = data / "models" / "heat-disc.mat"
    published = scipy.io.loadmat(path)["hsv"].ravel()
    found = reduce(bignpm.load_system(path, dt=1), 6, "balanced").hankel_singular_values
    assert_allclose(found[:10], published[:10], rtol=1e-5, atol=1e-10 * published[0])


@pytest.mark.usefixtures("either_route")
def test_a_continuous_model_given_as_discrete_is_refused_early():
    A = sp.diags_array(-np.geomspace(1, 1e6, 2000))
    with pytest.raises(bignpm.ConvergenceError, match=r"^(the )?\d{2,3} .*circle.*continuous"):
        reduce(System(A, np.ones(2000), np.ones(2000)), 6, "balanced")
