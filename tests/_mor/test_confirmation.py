"""Error figures are true of the caller's model, and of the continuous one behind it."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from promises import opaque
from small_models import peak, with_poles

import bignpm
from benchmarks.chains import chain
from bignpm import AccuracyWarning, ConvergenceError, ModelWarning, System, reduce
from bignpm._cli import main
from bignpm._mor.impulse import build

ANGLES = np.linspace(0, np.pi, 120)


def true_error(system, rom):
    omega = np.r_[ANGLES / system.dt, rom.error().peak_frequency]
    return peak(system.frequency_response(omega) - rom.frequency_response(omega))


@pytest.fixture
def faulty_surrogate(monkeypatch):
    """The model of the remainder comes out 5% too large, and nothing in it knows."""
    realise = build.realise

    def faulty(*arguments):
        model, misfit = realise(*arguments)
        return model._replace(C=1.05 * model.C), misfit

    monkeypatch.setattr(build, "realise", faulty)


@pytest.mark.usefixtures("no_krylov_space")
def test_the_report_says_how_it_was_confirmed():
    system = with_poles(0.99, 0.9 + 0.3j)
    for A, way in (system.A, "direct solves at"), (opaque(system.A), "a simulation of"):
        report = reduce(System(A, system.B, system.C), 6, "balanced").error()
        assert report.confirmed_by.startswith(way)
        assert report.confirmed_by in str(report)
        assert report.continuous_peak is None


@pytest.mark.usefixtures("faulty_surrogate")
@pytest.mark.parametrize("leading", [0.99, 1.01])
def test_direct_solves_find_a_fault_in_the_surrogate(leading):
    system = with_poles(leading, 0.9 + 0.3j)
    with pytest.warns(AccuracyWarning, match="surrogate of the full model is off"):
        rom = reduce(system, 25, "balanced")
    true = true_error(system, rom)
    assert rom.error().peak == pytest.approx(true, rel=0.02)
    assert 2 * rom.hankel_singular_values[25:].sum() < true <= rom.error_bound
    assert rom.lower(24).error_bound > true


@pytest.mark.usefixtures("faulty_surrogate", "no_krylov_space")
def test_so_does_a_simulation():
    system = with_poles(0.99, 0.9 + 0.3j)
    with pytest.warns(AccuracyWarning, match="is off by .* in a simulation"):
        rom = reduce(System(opaque(system.A), system.B, system.C, system.D, dt=0.5), 25, "balanced")
    true = true_error(system, rom)
    assert 0.5 * true < rom.error().peak < 1.5 * true
    assert true <= rom.error_bound


@pytest.mark.usefixtures("faulty_surrogate")
def test_nor_is_max_error_promised_on_a_faulty_surrogate():
    with pytest.raises(ValueError, match="cannot be confirmed"):
        reduce(with_poles(0.99, 0.9 + 0.3j), method="balanced", max_error=1e-6)


def test_a_model_that_the_full_one_plainly_contradicts_is_refused(monkeypatch):
    realise = build.realise

    def faulty(*arguments):
        model, misfit = realise(*arguments)
        return model._replace(C=-100 * model.C), misfit

    monkeypatch.setattr(build, "realise", faulty)
    with pytest.raises(ConvergenceError, match=r"balanced model is wrong.*direct solves"):
        reduce(with_poles(0.99, 0.9 + 0.3j), 25, "balanced")


def test_a_model_that_could_not_be_confirmed_in_time_says_so():
    with pytest.warns(AccuracyWarning, match="not confirmed"):
        rom = reduce(with_poles(0.99, n=30), 4, "balanced", time_limit=0)
    assert rom.error().confirmed_by == "nothing"


def test_the_callback_sees_only_real_progress_and_is_heeded_at_once():
    system, seen, calls = with_poles(0.99, n=30), [], []
    reduce(system, 4, "balanced", callback=seen.append)
    assert len(seen) > 10
    assert len(set(seen)) == 1
    with pytest.warns(AccuracyWarning, match="the callback stopped it"):
        reduce(system, 4, "balanced", callback=lambda _: calls.append(1) or len(calls) > 1)
    assert len(calls) == 2


@pytest.mark.parametrize("n", [200, 500])
def test_a_stable_system_never_comes_back_unstable(n):
    """Rounding carries the poles of this flow across the unit circle, in any basis but its own."""
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 40)))[0]
    block = turn @ (0.8 * np.eye(40) + 0.7 * np.eye(40, k=-1)) @ turn.T
    A = sp.block_diag([block, sp.diags_array(np.linspace(0, 0.5, n - 40))])
    with pytest.raises(ConvergenceError, match=r"cannot be told|still grows"):
        reduce(System(A, np.ones(n), np.ones(n)), 35, "balanced")


@pytest.mark.filterwarnings("ignore::bignpm.AccuracyWarning")
@pytest.mark.parametrize("n", [100, 500])
@pytest.mark.parametrize("distance", [1e-8, 1e-10, 1e-12])
def test_the_bound_covers_a_stable_pole_that_is_all_but_on_the_circle(n, distance):
    system = with_poles(1 - distance, 0.9 + 0.3j, n=n)
    rom = reduce(system, 8, "balanced")
    assert abs(rom.poles).max() < 1
    assert true_error(system, rom) <= rom.error_bound


@pytest.mark.parametrize("n", [100, 500])
@pytest.mark.parametrize("poles", [[1.0], [np.exp(0.3j)], [[[1, 1], [0, 1]]], [1.0, 1.3]])
def test_poles_on_the_circle_do_not_contradict_the_figures(n, poles):
    system = with_poles(*poles, 0.9 + 0.3j, n=n)
    rom, omega = reduce(system, 10, "balanced"), np.linspace(0.05, 6, 40)
    true = peak(system.frequency_response(omega) - rom.frequency_response(omega))
    assert true <= 1.01 * rom.error().peak <= 1.2 * true


def resonator(n, decay=0.2, frequency=30.0):
    A = sp.block_diag(
        [[[-decay, frequency], [-frequency, -decay]], -50 * chain(n) - sp.eye_array(n)]
    )
    ports = np.r_[3, 3, np.full(n, n**-0.5)]
    return System(A, ports, ports, dt=0)


@pytest.mark.parametrize(("n", "method"), [(50, "balanced"), (50, "modal"), (1300, "balanced")])
@pytest.mark.parametrize(("scheme", "dt"), [("backward_diff", 1e-3), ("bilinear", 5e-3)])
def test_the_error_against_the_continuous_model(n, method, scheme, dt):
    plant = resonator(n)
    with pytest.warns(ModelWarning, match="causes most of the error.*shorter dt"):
        rom = reduce(plant.discretize(dt, scheme), 8, method)
        report = rom.error()
    omega = np.r_[0, 1, 10, np.linspace(29, 31, 161), 100]
    exact = plant.frequency_response(omega)
    true = peak(exact - rom.frequency_response(omega))
    assert report.continuous_peak == pytest.approx(true, rel=0.01)
    assert report.continuous_relative_peak == pytest.approx(true / peak(exact), rel=0.06)
    assert report.continuous_frequency == pytest.approx(30, abs=0.3)
    assert "against continuous" in str(report)


def test_a_short_step_is_reported_and_raises_no_alarm():
    plant = resonator(50)
    report = reduce(plant.discretize(2e-4, "bilinear"), 4, "balanced").error()
    assert 0 < report.continuous_relative_peak < 1e-3


def test_euler_steps_of_an_operator():
    plant = resonator(400, decay=2.0)
    with pytest.warns(ModelWarning, match="causes most of the error"):
        discrete = System(opaque(plant.A), plant.B, plant.C, dt=0).discretize(2e-3, "euler")
        rom = reduce(discrete, 8, "balanced")
    omega = np.linspace(20, 40, 201)
    true = peak(plant.frequency_response(omega) - rom.frequency_response(omega))
    assert rom.error().continuous_peak == pytest.approx(true, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*causes most of the error")
@pytest.mark.parametrize("n", [50, 1500])
@pytest.mark.parametrize("method", ["balanced", "modal"])
@pytest.mark.parametrize("pole", [0.2 + 4.56j, 1 + 90j, 100])
def test_an_instability_that_the_step_hides_even_from_the_ports(n, method, pole):
    pair = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    A, ports = sp.block_diag([pair, -20 * chain(n) - sp.eye_array(n)]), np.r_[0, 0, np.ones(n)]
    with pytest.warns(ModelWarning, match=f"hides an instability.* pole {pole.real:g}.*dt below"):
        reduce(System(A, ports, ports, dt=0).discretize(0.05, "backward_diff"), 3, method)


def test_the_command_line(tmp_path, capsys):
    bignpm.save(path := tmp_path / "plant.npz", resonator(50))
    command = ["reduce", str(path), "-r", "8", "--dt", "1e-3", "--discretize", "backward_diff"]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "confirmed by           direct solves" in printed.out
    assert "against continuous" in printed.out
    assert "causes most of the error" in printed.err
    assert main([*command, "--json"]) == 0
    error = json.loads(capsys.readouterr().out)["error"]
    assert error["continuous_relative_peak"] == pytest.approx(0.69, abs=0.02)
    assert error["confirmed_by"].startswith("direct solves")
