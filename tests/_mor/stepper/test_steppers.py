"""Time-steppers: the same confirmed error with no adjoint, from few steps."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, cg
from small_models import peak

import bignpm
from benchmarks import steppers
from benchmarks.models import direct_response
from benchmarks.steppers import as_stepper
from bignpm import AccuracyWarning, ConvergenceError, System, reduce

ANGLES = np.geomspace(1e-3, 3.1, 25)
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def plate(**options):
    return steppers.plate((20, 17), **options)


def beside(A, drive=1.0):
    """The plate and more states, which the inputs drive so strongly."""
    system, count = plate(), len(A := np.atleast_2d(A))
    B, C = (np.pad(M, [(0, count), (0, 0)], constant_values=1) for M in (system.B, system.C.T))
    B[-count:] *= drive
    return System(sp.block_diag([system.A, A], format="csr"), B, C.T)


def insulated():
    system = plate()
    A = system.A + sp.diags_array(1 - system.A @ np.ones(system.n))
    return System(A.tocsr(), system.B, system.C)


def echo(n=320):
    """The outputs are quiet for a long time before a second pulse arrives."""
    unit = sp.eye_array(n, format="csr")
    return System(0.9 * sp.eye_array(n, k=-1, format="csr"), unit[[0]].T, unit[[2]] + unit[[25]])


def in_bad_units():
    system, units = plate(), 10 ** np.random.default_rng(0).uniform(-4, 4, 340)
    A = sp.diags_array(units) @ system.A @ sp.diags_array(1 / units)
    return System(A.tocsr(), units[:, None] * system.B, system.C / units)


def repeated_inputs():
    system = plate()
    return System(system.A, system.B @ [[1, 0, 1, 0], [0, 1, 1, 0]], system.C)


MODELS = {  # with the number of unstable poles
    "slow": (plate, 0),
    "fast": (lambda: plate(loss=0.3), 0),
    "unstable": (lambda: plate(source=0.1), 1),
    "integrator": (insulated, 1),
    "double integrator": (lambda: beside([[1, 1], [0, 1]]), 2),
    "undamped pair": (lambda: beside(TURN), 2),
    "unreachable pole": (lambda: beside(1.005, drive=0), 1),
    "hardly reachable pair": (lambda: beside(1.01 * TURN, drive=1e-9), 2),
    "triple pole": (lambda: beside(1.01 * np.eye(3)), 3),
    "flow": (lambda: steppers.channel((40, 9)), 0),
    "waves": (lambda: steppers.membrane((14, 11), 0.2), 0),
    "echo": (echo, 0),
    "complex": (lambda: System(np.exp(0.3j) * plate().A, plate().B, plate().C), 0),
    "bad units": (in_bad_units, 0),
    "repeated inputs": (repeated_inputs, 0),
    "small": (lambda: steppers.plate((4, 3), source=0.8), 1),
}


def assert_true_report(rom, system, rel=0.02):
    """Against direct solves, which keep clear of an integrator's own rounding."""
    report = rom.error()
    # One rounding in a double integrator changes its response by ε / ω⁴.
    angles = ANGLES[2.5e-3 * (np.count_nonzero(abs(rom.poles - 1) < 1e-6) > 1) < ANGLES]
    at_peak = np.copysign(max(abs(report.peak_frequency), angles[0]), report.peak_frequency)
    omega = np.r_[angles, at_peak]
    true = peak(direct_response(system, omega) - rom.frequency_response(omega))
    assert abs(true - report.peak) <= rel * report.peak + report.uncertainty
    assert true <= (rom.error_bound or np.inf)


@pytest.mark.parametrize("has_room", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_a_balanced_model_has_its_true_error_and_all_unstable_poles(name, has_room, request):
    if not has_room:
        request.getfixturevalue("no_krylov_space")
    make, unstable = MODELS[name]
    rom = reduce(stepper := as_stepper(system := make()))
    assert rom.error().relative_peak <= 1e-3
    assert rom.error().steps == stepper.A.steps
    assert ("residuals" if has_room else "simulation") in rom.error().confirmed_by
    assert_true_report(rom, system)
    poles = np.linalg.eigvals(system.A.toarray()) if unstable else np.zeros(0)
    assert np.count_nonzero(abs(rom.poles) > 1 - 1e-6) == unstable
    assert_allclose(abs(rom.poles[:unstable]), np.sort(abs(poles))[::-1][:unstable], atol=1e-6)
    states = rom.to_full(np.eye(rom.n))
    assert_allclose(system.C @ states.T, rom.C, atol=1e-3 * abs(rom.C).max())
    assert_allclose(rom.to_reduced(states), np.eye(rom.n), atol=1e-6)


@pytest.mark.parametrize("columns", [1200, 24])
@pytest.mark.parametrize("name", ["slow", "unstable", "undamped pair", "waves", "complex"])
def test_a_modal_model_has_the_residues_of_the_left_eigenvectors(name, columns, monkeypatch):
    monkeypatch.setattr("bignpm._mor.stepper.build._MAX_COLUMNS", columns)
    system = MODELS[name][0]()
    rom = reduce(as_stepper(system), 4, "modal")
    values, vectors = np.linalg.eig(system.A.toarray())
    keep = np.argsort(-abs(values))[:4]
    B, C = np.linalg.solve(vectors, system.B)[keep], system.C @ vectors[:, keep]
    exact = np.array([C / (z - values[keep]) @ B for z in np.exp(1j * ANGLES)])
    assert peak(rom.frequency_response(ANGLES) - exact) < 1e-7 * peak(exact)
    assert_true_report(rom, system)


def test_a_multiple_pole_is_kept_whole():
    system = steppers.plate((18, 18))  # its second pole is double
    rom = reduce(as_stepper(system), 2, "modal")
    assert rom.n == 3
    assert_true_report(rom, system)


@pytest.mark.parametrize(
    "options",
    [
        {"r": 4, "realization": "left"},
        {"r": 3, "select": "contribution"},
        {"method": "modal", "max_error": 0.05},
        {"r": 5, "band": (0.01, 0.1)},
    ],
)
def test_options_give_what_they_do_for_the_matrix(options):
    system = plate(source=0.1)
    rom, expected = (reduce(each, **options) for each in (as_stepper(system), system))
    assert rom.n == expected.n
    assert rom.error().peak == pytest.approx(expected.error().peak, rel=0.05)


@pytest.mark.parametrize("method", ["balanced", "modal"])
def test_the_steady_state_is_matched(method):
    rom = reduce(as_stepper(system := plate()), 3, method, match_dc=True)
    assert_allclose(rom.frequency_response([0]), direct_response(system, [0]), rtol=1e-8)


def test_an_initial_state_is_fitted():
    system, rest = plate(), np.zeros((300, 2))
    x0 = steppers.spots((20, 17), (0.7, 0.3), width=0.2)[0]
    rom, exact = reduce(as_stepper(system), x0=x0), system.simulate(rest, x0)
    assert abs(rom.simulate(rest, rom.x0) - exact).max() <= 1e-3 * abs(exact).max()


def test_the_unstable_coordinate_of_a_reachable_state_is_exact():
    rom = reduce(as_stepper(system := plate(source=0.1)))
    u = np.random.default_rng(0).standard_normal((40, 2))
    assert_allclose(rom.to_reduced(system.trajectory(u))[:, 0], rom.trajectory(u)[:, 0], atol=1e-7)


def test_a_finer_model_takes_only_the_steps_that_are_lacking(tmp_path):
    rom = reduce(stepper := as_stepper(system := plate()), max_error=1e-2)
    finer, afresh = rom.truncate(max_error=1e-6), reduce(as_stepper(system), max_error=1e-6)
    assert rom.error().steps < finer.error().steps == stepper.A.steps
    assert finer.error().steps < 1.3 * afresh.error().steps
    assert_true_report(finer, system)
    bignpm.save(tmp_path / "rom.npz", finer)
    for copy in pickle.loads(pickle.dumps(finer)), bignpm.load_system(tmp_path / "rom.npz"):
        assert str(copy.error()) == str(finer.error())
        assert_allclose(copy.to_full(np.ones(copy.n)), finer.to_full(np.ones(copy.n)), atol=1e-9)
        assert_true_report(copy.truncate(3), system)


@pytest.mark.parametrize(("name", "share"), [("slow", 0.5), ("fast", 2), ("flow", 2), ("waves", 2)])
def test_the_steps_are_few_beside_those_of_a_plain_era(name, share):
    system = MODELS[name][0]()
    rom, with_adjoint = (reduce(as_stepper(system, adjoint=each)) for each in (False, True))
    exact = direct_response(system, ANGLES)
    error = 1.1 * steppers.true_error(rom, ANGLES, exact)
    assert rom.error().steps == with_adjoint.error().steps
    assert rom.error().steps <= share * steppers.era_steps(system, [rom.n], error, ANGLES, exact)


def test_a_lower_order_takes_no_step_and_a_budget_is_kept():
    rom = reduce(stepper := as_stepper(system := plate()), 6)
    lower, expected = (
        each.frequency_response(ANGLES) for each in (rom.lower(3), reduce(system, 3))
    )
    assert stepper.A.steps == rom.error().steps
    assert peak(lower - expected) <= rom.error().uncertainty
    with pytest.raises(ConvergenceError, match="max_products=30"):
        reduce(as_stepper(system), max_products=30)


def test_only_a_stepper_has_its_steps_counted():
    assert reduce(plate()).error().steps is None
    stepper = steppers.Counted(plate().A - sp.eye_array(340))
    system = System(stepper, plate().B, plate().C, dt=0).discretize(0.05, "euler")
    stepper.steps = 0
    assert reduce(system).error().steps == stepper.steps


@pytest.mark.parametrize("method", ["balanced", "modal"])
@pytest.mark.parametrize("name", ["slow", "unstable", "integrator"])
def test_single_precision_will_do(name, method, recwarn):
    system = MODELS[name][0]()
    rom = reduce(as_stepper(system, precision=np.float32), 5, method)
    assert_true_report(rom, system, rel=0.05)


def test_so_will_an_inner_solve():
    system = plate()
    implicit = (sp.eye_array(340) + 5 * (sp.eye_array(340) - system.A)).tocsr()
    A = LinearOperator(implicit.shape, lambda x: cg(implicit, x, rtol=1e-6)[0], dtype=float)
    exact = System(sp.eye_array(340), implicit @ system.B, system.C, E=implicit)
    assert_true_report(reduce(System(A, system.B, system.C)), exact)


def noisy(system, level):
    rng = np.random.default_rng(0)

    def step(x):
        return (system.A @ x) * (1 + level * rng.standard_normal(len(x)))

    return System(LinearOperator(system.A.shape, step, dtype=float), system.B, system.C)


def test_noise_is_named_where_it_limits_the_accuracy():
    with pytest.raises(ValueError, match=r"cannot be confirmed.*relative error of about"):
        reduce(noisy(plate(), 1e-4), max_error=1e-6)
    with pytest.warns(AccuracyWarning, match="relative error of about"):
        rom = reduce(noisy(plate(), 1e-4), 16)
    assert_true_report(rom, plate())


def test_the_residuals_show_a_stepper_that_drifts():
    system, calls = plate(), itertools.count()

    def step(x):
        return (1 - 1e-4 * (next(calls) > 40)) * (system.A @ x)

    with pytest.raises(ValueError, match="cannot be confirmed"):
        reduce(System(LinearOperator(system.A.shape, step, dtype=float), system.B, system.C))


def test_a_search_that_ran_out_of_steps_says_what_it_leaves_open():
    assert reduce(as_stepper(plate())).error().stability == "no unstable pole"
    line = echo()
    far = sp.block_diag([line.A, 0.999 * sp.eye_array(320, k=-1)], format="csr")
    system = System(far, np.pad(line.B, [(0, 320), (0, 0)]), np.pad(line.C, [(0, 0), (0, 320)]))
    assert "is not ruled out" in reduce(as_stepper(system)).error().stability


@pytest.mark.parametrize("columns", [1200, 30])
@pytest.mark.parametrize("method", ["balanced", "modal"])
def test_a_run_resumes_without_repeating_its_steps(method, columns, tmp_path, monkeypatch):
    monkeypatch.setattr("bignpm._mor.stepper.build._MAX_COLUMNS", columns)
    system, steps = beside(1.05, drive=0), []
    whole = reduce(as_stepper(system), 4, method)
    for _ in range(300):
        stepper, calls = as_stepper(system), itertools.count()
        try:
            stop = {"callback": lambda _, calls=calls: next(calls) >= 3}
            rom = reduce(stepper, 4, method, checkpoint=tmp_path / "run", **stop)
            rom.error()
            break
        except ConvergenceError:
            steps.append(stepper.A.steps)
    assert 3 < len(steps) < 299
    assert sum(steps) <= whole.error().steps + 20 * len(steps)  # each call identifies the stepper
    assert_allclose(rom.frequency_response(ANGLES), whole.frequency_response(ANGLES), atol=1e-6)
