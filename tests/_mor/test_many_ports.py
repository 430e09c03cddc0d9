"""Models with tens of ports, against dense solves."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from circuits import dense, nodes, planes, plate, response, true_error
from field_models import laplacian
from numpy.testing import assert_allclose

import bignpm
from benchmarks import networks
from bignpm import ConvergenceError, System, reduce
from bignpm._lti.definite import cannot_ring
from bignpm._lti.system import state_space

N, SLOW, FAST = 400, np.geomspace(1e-3, 1e3, 25), np.geomspace(1e7, 1e16, 40)


def with_sensors(A, **options):
    return System(A, nodes(N, 14), nodes(N, 19, 1).T, **options)


def with_bare_ports():
    """Some ports are on nodes without a capacitor, so that the gain does not fall to zero."""
    E, A, *_ = networks.supply(0.1, 12)
    return System(A, B := nodes(E.shape[0], 14), B.T, E=E, dt=0)


CASES = {
    "heat": (lambda: plate(24), SLOW),
    "sensors": (lambda: with_sensors(-laplacian(20, 20), dt=0), SLOW),
    "flow": (lambda: with_sensors(bignpm.gallery.convection_diffusion((20, 20)), dt=0), SLOW),
    "steps": (lambda: with_sensors(0.9 * sp.eye_array(N) - 0.2 * laplacian(20, 20)), SLOW / 319),
    "insulated": (lambda: plate(12, insulated=True), SLOW),
    "supply": (lambda: networks.supply(0.1, 16).system(), FAST),
    "netlist": (lambda: networks.netlist(0.13, 16).system(), FAST),
    "bare ports": (with_bare_ports, FAST),
    "planes": (lambda: planes(12), FAST),
}


@pytest.mark.parametrize("case", CASES)
def test_the_error_is_met_and_reported(case):
    build, omega = CASES[case]
    report = (rom := reduce(system := build())).error()
    omega = np.r_[omega, max(report.peak_frequency, omega[0])]
    errors = networks.gains(response(system, omega) - response(rom, omega))
    assert errors.max() <= 1e-3 * report.full_gain.max()
    assert 0.8 * report.peak <= errors.max() <= report.peak + report.uncertainty
    assert report.peak <= rom.error_bound
    assert "direct solves" in report.confirmed_by
    lower = rom.lower(int(0.8 * rom.n)).error()
    assert lower.peak + lower.uncertainty > 1e-3 * report.full_gain.max()


def test_the_hankel_singular_values_are_those_of_dense_lyapunov_equations():
    system = planes(12)
    A, B = (np.linalg.solve(dense(system.E, 0), M) for M in (dense(system.A, 0), system.B))
    P = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    Q = scipy.linalg.solve_continuous_lyapunov(A.T, -system.C.T @ system.C)
    values = np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real)[::-1][:60])
    assert_allclose(reduce(system, max_error=1e-5).hankel_singular_values[:60], values, rtol=1e-3)


@pytest.mark.parametrize("case", ["sensors", "steps", "planes"])
def test_the_step_responses_of_the_report_are_true(case):
    report = (rom := reduce(system := CASES[case][0](), 20)).error()
    times = report.times[1 :: len(report.times) // 6][:5]
    for model, reported in (system, report.full_step), (rom, report.reduced_step):
        allowed = 3 * report.uncertainty * (model is system) + 1e-8 * abs(reported).max()
        assert_allclose(reported[np.isin(report.times, times)], model.step(t=times), atol=allowed)


def test_a_band_and_one_channel():
    rom = reduce(system := planes(12), band=(1e10, 4e10))
    omega = np.linspace(1e10, 4e10, 30)
    assert true_error(system, rom, omega) <= 1e-3
    error = abs(response(system, omega) - response(rom, omega))[:, 3, 5].max()
    assert rom.error(output=3, input=5).peak == pytest.approx(
        error, abs=rom.error().uncertainty, rel=0.05
    )


def test_a_thousand_ports_are_refused_with_their_size():
    B = sp.eye_array(10_000, 1000)
    with pytest.raises(ValueError, match=r"1,000 inputs.*10,000 states and \d+\.\d GB.*join ports"):
        reduce(System(-laplacian(100, 100), B, B.T, dt=0))


def test_a_thousand_sensors_are_no_burden():
    system = System(-laplacian(32, 32), nodes(1024, 1), np.eye(1024), dt=0)
    assert true_error(system, reduce(system), SLOW[::4]) <= 1e-3


def test_it_resumes_after_every_step(tmp_path):
    system, stops = networks.supply(0.1, 16).system(), 0
    while True:
        try:
            rom = reduce(system, checkpoint=tmp_path / "run", callback=lambda _: True)
            break
        except ConvergenceError as error:
            assert error.reason == "callback"
            assert (stops := stops + 1) < 40
    assert stops > 3
    assert rom.n == reduce(system).n
    assert true_error(system, rom, FAST) <= 1e-3


@pytest.mark.parametrize("series", [0.0, 0.02])
def test_a_lossless_tank_is_not_taken_for_damped(series):
    """One inductor and one capacitor ring for ever, beside a mesh whose pads have resistors."""
    E, A, B, *_ = networks.supply(0.1, 12)
    A = sp.block_diag([A, [[0, -1], [1, -series]]], format="csr")
    E = sp.block_diag([E, np.diag([1e-12, 1e-9])], format="csr")
    B = np.vstack([B.toarray(), np.eye(2, 12)[[0, 0]] * [[1], [0]]])
    system = System(A, B, B.T, E=E, dt=0)
    assert cannot_ring(state_space(system)) == bool(series)
    assert_allclose(
        abs(reduce(system).poles - (-series / 2e-9 + 1e21**0.5 * 1j)).min(), 0, atol=1e6
    )
