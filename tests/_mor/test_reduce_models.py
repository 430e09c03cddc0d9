"""Public benchmark models, against dense computations and published poles."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu
from small_models import assert_same_set, dense_balanced, peak, response

import bignpm
from benchmarks.reports.balanced import padded
from bignpm import System, reduce


def load(data, name):
    return bignpm.load_system(data / "models" / f"{name}.mat", dt=0)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(
    ("name", "dt", "r"),
    [("heat-cont", 0.01, 6), ("iss", 0.01, 20), ("CDplayer", 1e-4, 12), ("beam", 0.05, 12)],
)
def test_the_sparse_path_is_as_accurate_as_dense_balanced_truncation(data, name, dt, r):
    system = load(data, name).discretize(dt, "backward_diff")
    rom, (dense, _) = reduce(padded(system, 1500), r, "balanced"), dense_balanced(system, r)
    angles = np.r_[np.geomspace(1e-6, np.pi, 400), dt * rom.error().peak_frequency]
    full = response(system, angles)
    error = peak(full - response(rom, angles))
    assert error < 1.02 * peak(full - response(dense, angles))
    assert error == pytest.approx(rom.error().peak, rel=0.02)


def test_the_rail_after_an_explicit_step(data):
    rail = load(data, "rail_1357")
    A = sp.diags_array(1 / rail.E.sum(axis=1)) @ rail.A
    system = System(A, rail.B, rail.C, dt=0).discretize(1 / abs(A).sum(axis=1).max(), "euler")
    assert_allclose(
        reduce(system, 10, "modal").poles[[0, -1]], [0.999994450177, 0.999737679433], atol=1e-11
    )


def test_a_power_system_with_algebraic_equations(data):
    stored = scipy.io.loadmat(data / "models" / "bips98_606.mat")
    A, mass = sp.csc_array(stored["A"]), stored["E"].diagonal()
    state, bound = np.flatnonzero(mass), np.flatnonzero(mass == 0)
    assert len(state) == stored["E"].count_nonzero() == 606
    eliminated = A[state][:, bound] @ splu(A[bound][:, bound]).solve(A[bound][:, state].toarray())
    poles = 1 / (1 - 0.1 * np.linalg.eigvals((A[state][:, state] - eliminated) / mass[state, None]))

    rom = reduce(load(data, "bips98_606").discretize(0.1, "backward_diff"), 10, "modal")
    assert_same_set(rom.poles, poles[np.argsort(-abs(poles))][: rom.n], 1e-7)


@pytest.mark.filterwarnings("ignore:.*no output matrix")
def test_a_circuit_with_a_singular_mass_matrix(data):
    system = load(data, "MNA_1").discretize(1e-9, "backward_diff")
    rom = reduce(system, 30, "balanced")
    omega = np.r_[rom.error().peak_frequency, np.geomspace(1e3, 3e9, 12)]
    error = peak(system.frequency_response(omega) - rom.frequency_response(omega))
    assert error == pytest.approx(rom.error().peak, rel=0.02)
    assert error < rom.error_bound


@pytest.mark.filterwarnings("ignore:.*no output matrix")
def test_a_band_of_that_circuit_in_continuous_time(data):
    system = load(data, "MNA_1")
    with pytest.warns(bignpm.AccuracyWarning, match="would count as infinite"):
        rom = reduce(system, 20, "balanced", band=(1e6, 1e9))
    omega = np.r_[rom.error().peak_frequency, np.geomspace(1e6, 1e9, 12)]
    factors = (splu(sp.csc_array(1j * each * system.E - system.A)) for each in omega)
    full = np.array([system.C @ lu.solve(system.B + 0j) for lu in factors])
    error = peak(full - rom.frequency_response(omega))
    assert error == pytest.approx(rom.error().peak, rel=0.02)
    assert error < 1e-6 * peak(full)
