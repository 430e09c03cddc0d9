"""Error reports and state maps, against direct solves and simulation."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from small_models import peak, response, with_poles

from bignpm import System, reduce

METHODS = ["modal", "balanced"]


@pytest.fixture(scope="module")
def system():
    return with_poles(0.98, 0.6 + 0.75j, -0.93, 0.9, 0.85)


@pytest.mark.parametrize("method", METHODS)
def test_the_figures_are_those_of_the_full_model(system, method):
    rom, angles = reduce(system, 4, method), np.linspace(0, np.pi, 1500)
    report, full = rom.error(), response(system, angles)
    errors = np.linalg.norm(full - response(rom, angles), 2, axis=(1, 2))
    assert report.peak == pytest.approx(errors.max(), rel=1e-3)
    assert report.relative_peak == pytest.approx(errors.max() / peak(full), rel=1e-3)
    assert report.peak_frequency == pytest.approx(angles[errors.argmax()] / system.dt, abs=0.02)
    step = system.step(1000)
    assert report.step == pytest.approx(abs(step - rom.step(1000)).max(), rel=1e-3)
    assert_allclose(report.full_step[:1000], step, atol=1e-4 * abs(step).max())
    assert ("(bound)" in str(report)) == (method == "balanced") and "(estimate)" in str(report)


def test_a_resonance_of_width_one_in_a_million_is_not_missed():
    pole = (1 - 1e-6) * np.exp(1.2345j)
    system = with_poles(1 - 1e-7, pole)
    rom = reduce(system, 1, "modal")
    at_resonance = peak(response(system, [1.2345]) - response(rom, [1.2345]))
    assert rom.error().peak == pytest.approx(at_resonance, rel=1e-2)
    assert rom.error().peak_frequency == pytest.approx(1.2345 / system.dt, abs=1e-5)


def test_the_error_of_one_dropped_mode_has_a_closed_form():
    n = 500
    system = System(sp.diags_array(0.9 ** np.arange(1, n + 1)), np.arange(n) < 3, np.ones(n))
    report = reduce(system, 2, "modal").error()
    assert_allclose([report.peak, report.step], 1 / (1 - 0.9**3), atol=report.uncertainty)
    assert report.uncertainty < 0.01 * report.peak


@pytest.mark.parametrize("method", METHODS)
def test_the_state_maps_project_the_system_onto_the_model(system, method):
    rom = reduce(system, 6, method)
    right = rom.to_full(np.eye(6)).T
    assert_allclose(rom.to_reduced(right.T), np.eye(6), atol=1e-10)
    assert_allclose(rom.to_reduced((system.A @ right).T).T, rom.A, atol=1e-6)
    assert_allclose(rom.to_reduced(system.B.T).T, rom.B, atol=1e-6)
    assert_allclose(system.C @ right, rom.C, atol=1e-6)
    with pytest.raises(ValueError, match="must have 400 entries"):
        rom.to_reduced(np.ones(6))


@pytest.mark.usefixtures("either_route")
def test_state_maps_with_a_mass_matrix_and_an_unstable_pole():
    plain = with_poles(1.05, 0.9)
    E = sp.diags_array([0.5, 4.0, -1.5], offsets=[-1, 0, 1], shape=plain.A.shape)
    system = System(E @ plain.A, E @ plain.B, plain.C, E=E)
    rom, u = reduce(system, 18, "balanced"), np.random.default_rng(0).normal(size=(30, 2))
    states, reduced = system.trajectory(u), rom.trajectory(u)
    assert abs(rom.to_full(reduced) - states).max() < 1e-2 * abs(states).max()
    later = rom.simulate(u, rom.to_reduced(states[-1]))
    assert abs(later - system.simulate(u, states[-1])).max() < 1e-5 * abs(later).max()
