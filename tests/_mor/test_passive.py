"""A passive model stays passive. The truth is a dense sweep of the reduced model."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from circuits import least_resistance, planes, plate, response, true_error
from field_models import laplacian
from numpy.testing import assert_allclose

import bignpm
from benchmarks import networks
from bignpm import System, reduce
from bignpm._mor import estimated

OMEGA = np.r_[0, np.geomspace(1e6, 1e15, 1500)]


def assert_passive(model, omega=OMEGA):
    assert least_resistance(model, omega) > -1e-10
    assert model.error().passivity.startswith("passive")


def symmetric(system):
    """The same circuit, with the equations of its inductors negated."""
    signs = sp.diags_array(np.where(system.E.diagonal() > 1e-11, -1.0, 1.0))
    return System(signs @ system.A, system.B, system.C, E=signs @ system.E, dt=0)


def without_E(system):
    inverse = sp.diags_array(1 / system.E.diagonal())
    return System(inverse @ system.A, inverse @ system.B, system.C, dt=0)


CIRCUITS = {
    "supply": lambda: networks.supply(0.1, 4).system(),
    "many ports": lambda: planes(12),
    "planes": lambda: planes(3),
    "small": lambda: planes(2, side=5),
    "symmetric": lambda: symmetric(planes(3)),
    "without E": lambda: without_E(planes(3)),
}


@pytest.mark.parametrize("match_dc", [False, True])
@pytest.mark.parametrize("case", CIRCUITS)
def test_every_model_is_passive(case, match_dc):
    rom = reduce(system := CIRCUITS[case](), 20, match_dc=match_dc)
    truth = response(system, OMEGA[::60])
    for model in rom, rom.lower(11), rom.lower(3), rom.truncate(max_error=1e-2):
        assert_passive(model)
        error = networks.gains(truth - response(model, OMEGA[::60])).max()
        assert error <= 1.02 * model.error().peak + model.error().uncertainty
        assert model.error().peak <= model.error_bound
        if match_dc:
            assert_allclose(response(model, [0]), response(system, [0]), atol=1e-8)


@pytest.mark.parametrize("match_dc", [False, True])
def test_plain_truncation_is_not_and_needs_hardly_fewer_states(match_dc, monkeypatch):
    ours = reduce(planes(3), match_dc=match_dc)
    monkeypatch.setattr(estimated, "made_passive", lambda model, D, *_: (model, D, None))
    plain = reduce(planes(3), match_dc=match_dc)
    assert min(least_resistance(plain.lower(m), OMEGA) for m in (20, 11, 3)) < -1e-5
    assert ours.n <= plain.n + 3


@pytest.mark.parametrize("method", ["bilinear", "backward_diff"])
@pytest.mark.parametrize("remembers", [True, False])
@pytest.mark.filterwarnings("ignore::bignpm.ModelWarning")
def test_in_discrete_time(method, remembers):
    system = planes(3).discretize(3e-12, method)
    if not remembers:
        system = System(system.A, system.B, system.C, system.D, system.E, system.dt)
    omega = np.linspace(0, 1, 1500) ** 3 * np.pi / system.dt
    for match_dc in False, True:
        rom = reduce(system, 12, match_dc=match_dc)
        assert_passive(rom, omega)
        assert_passive(rom.lower(5), omega)


def test_in_a_band_it_is_passive_outside_too():
    rom = reduce(system := planes(3), band=(2e10, 6e10), max_error=1e-4)
    assert_passive(rom)
    assert true_error(system, rom, np.linspace(2e10, 6e10, 30)) <= 1e-4


def test_a_modal_model_keeps_its_poles():
    rom = reduce(system := planes(3, side=6), 8, "modal")
    poles = scipy.linalg.eigvals(system.A.toarray(), system.E.toarray())
    assert_passive(rom)
    assert abs(rom.poles[:, None] - poles).min(axis=1).max() < 1e-7 * abs(rom.poles).max()


def test_heat_needs_no_change_even_with_an_integrator():
    for insulated in False, True:
        rom = reduce(plate(3, insulated))
        assert_passive(rom, np.geomspace(1e-4, 1e4, 200))
        assert not rom.D.any()


@pytest.mark.parametrize("options", [{"method": "balanced", "r": 6}, {"band": (0, 1)}])
def test_a_structure_with_velocity_outputs(options):
    K, B = laplacian(12, 11), np.eye(132)[:, [7, 90]]
    system = System.second_order(sp.eye_array(132), 0.05 * K, K, B, velocity_C=B.T)
    assert_passive(rom := reduce(system, **options), np.geomspace(1e-3, 1e2, 2000))
    assert "velocities" in rom.error().passivity


def test_an_active_model_is_left_as_it_is():
    given = planes(3)
    rom = reduce(System(given.A, given.B, given.C[[1, 0, 2]], E=given.E, dt=0), 20)
    assert rom.error().passivity is None
    assert not rom.D.any()
    assert not rom.passivity()


def test_a_loaded_model_goes_on_being_passive(tmp_path):
    bignpm.save(tmp_path / "rom.npz", reduce(planes(3), match_dc=True))
    assert_passive(bignpm.load_system(tmp_path / "rom.npz").lower(11))


def test_capacitors_on_the_ports_leave_it_stable():
    rom = reduce(networks.supply(0.15, 12).system(), 12, match_dc=True)
    for farads in 1e-16, 1e-14, 1e-12, 1e-9:
        # The states are the model's, and its currents u, with farads · y' = −u.
        E = np.block([[np.eye(12), np.zeros((12, 12))], [farads * rom.C, farads * rom.D]])
        A = np.block([[rom.A, rom.B], [np.zeros((12, 12)), -np.eye(12)]])
        poles = scipy.linalg.eigvals(A, E)
        poles = poles[abs(poles) < 1e22]
        assert (poles.real < 1e-9 * abs(poles)).all()


def test_a_public_circuit_in_a_band(data):
    stored = scipy.io.loadmat(data / "models/MNA_1.mat")
    B = 1.0 * stored["B"]
    with pytest.warns(bignpm.AccuracyWarning, match="singular E"):
        rom = reduce(System(stored["A"], B, B.T, E=stored["E"], dt=0), 30, band=(0, 1e10))
    assert_passive(rom)
    assert rom.error().relative_peak < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_free_chain_whose_rigid_pole_rounds_either_way(seed):
    rng, K = np.random.default_rng(seed), laplacian(40, insulated=True).toarray()
    inverse, B = np.diag(rng.uniform(0.5, 2, 40)), np.eye(40)[:, [3, 30]]
    A = np.block([[0 * K, np.eye(40)], [-inverse @ K, -0.1 * inverse @ K]])
    turn = np.linalg.qr(rng.standard_normal((80, 80)))[0]
    ports = turn.T @ np.vstack([0 * B, inverse @ B]), np.hstack([0 * B.T, B.T]) @ turn
    rom = reduce(System(turn.T @ A @ turn, *ports, dt=0), max_error=3e-2)
    assert_passive(rom, np.geomspace(1e-2, 1e3, 1000))
