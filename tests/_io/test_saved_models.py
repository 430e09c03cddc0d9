"""A saved system comes back whole."""

from pathlib import Path

import field_models as models
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from assembled import Plate
from reductions import CASES, assert_same_model, reduced

import bignpm
from bignpm import ModelWarning, ReducedSystem, System, load_system, reduce, save

SAMPLES = Path(__file__).parents[1] / "formats"


@pytest.fixture(params=["npz", "mat"])
def path(request, tmp_path):
    return tmp_path / f"model.{request.param}"


@pytest.mark.parametrize("name", CASES)
def test_a_reduced_model_comes_back_whole(name, path):
    rom = reduced(name)[1]
    save(path, rom)
    save(path, load_system(path))
    assert_same_model(load_system(path), rom)


def test_a_loaded_model_maps_the_states_of_a_higher_order(path):
    rom = reduced("balanced")[1]
    save(path, rom)
    field = rom.truncate(7).to_full(np.ones(7))
    np.testing.assert_allclose(load_system(path).truncate(7).to_full(np.ones(7)), field, atol=1e-9)


def test_the_bases_can_be_left_out(path):
    rom = reduce(models.heat(70, 70), 3, band=(0, 1))
    save(path, rom, bases=False)
    lean, back = path.stat().st_size, load_system(path)
    assert back.truncate(4).error().band == (0, 1)
    with pytest.raises(ValueError, match="stored without its bases"):
        back.to_full(np.ones(3))
    save(path, rom)
    assert path.stat().st_size > lean + 2 * 3 * 4900 * 8
    with pytest.raises(TypeError, match="option for a ReducedSystem"):
        save(path, models.heat(3, 3), bases=False)


def test_matlab_finds_the_arguments_of_ss_and_the_band(tmp_path):
    rom = reduced("band")[1]
    save(tmp_path / "rom.mat", rom)
    variables = scipy.io.loadmat(tmp_path / "rom.mat")
    for name in "ABCD":
        assert variables[name].dtype == float
        np.testing.assert_array_equal(variables[name], getattr(rom, name))
    assert variables["Ts"].tolist() == [[0.0]]
    assert (variables["band"].ravel().tolist(), variables["method"][0]) == ([0.3, 0.6], "balanced")
    np.testing.assert_allclose(variables["trial_basis"][:, :6].T, rom.to_full(np.eye(6)))
    np.testing.assert_array_equal(bignpm.load_matrix(tmp_path / "rom.mat"), rom.A)


def test_a_model_that_another_program_has_changed_loses_its_report(tmp_path):
    save(path := tmp_path / "rom.mat", reduced("balanced")[1])
    variables = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    scipy.io.savemat(path, variables, do_compression=True)
    assert isinstance(load_system(path), ReducedSystem)
    scipy.io.savemat(path, variables | {"C": 2 * variables["C"]})
    with pytest.warns(ModelWarning, match="read as a plain System"):
        assert type(load_system(path)) is System


def test_a_damaged_record_is_refused(tmp_path):
    save(path := tmp_path / "rom.npz", reduced("balanced")[1])
    with np.load(path) as archive:
        variables = dict(archive)
    variables["bignpm_record"][-100] ^= 1
    np.savez(path, **variables)
    with pytest.raises(ValueError, match=r"rom\.npz.*damaged"):
        load_system(path)


@pytest.mark.filterwarnings("ignore:.*causes most of the error")
@pytest.mark.parametrize("method", ["bilinear", "backward_diff", "euler"])
def test_a_discretised_system_keeps_its_origin(method, path):
    system = models.heat(9, 7).discretize(0.01, method)
    save(path, system)
    expected = reduce(system, 4).error().continuous_peak
    assert reduce(load_system(path), 4).error().continuous_peak == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*causes most of the error")
def test_and_the_warning_of_a_hidden_instability(path):
    plant = System(sp.diags_array([100.0, -1, -2]), np.ones(3), np.ones(3), dt=0)
    with pytest.warns(ModelWarning, match="hides an instability"):
        save(path, plant.discretize(0.1, "backward_diff"))
    with pytest.warns(ModelWarning, match="hides an instability"):
        reduce(load_system(path), 2)


def test_a_sampled_system_keeps_its_fixed_states(path):
    plate = Plate(7, 6)
    K, M = plate.fixed("unit rows")
    save(path, System(-K, plate.load, plate.load, E=M, dt=0).discretize(1e-3))
    poles = reduce(load_system(path), 2, "modal").poles
    np.testing.assert_allclose(poles, np.exp(-1e-3 * plate.eigenvalues()[:2]))


@pytest.mark.parametrize("name", ["balanced.npz", "modal.mat"])
def test_the_samples_of_version_2(name):
    """Both are of ``x' = −diag(1, ..., 6) x + u``, ``y = Σ x``, in the band up to 1 if balanced."""
    rom = load_system(SAMPLES / f"system-2-{name}").lower(2)
    report = rom.error()
    exact = (1 / (1j * report.omega[:, None] + np.arange(1, 7))).sum(axis=1)
    errors = abs(exact - rom.frequency_response(report.omega).ravel())
    assert report.peak == pytest.approx(errors.max())
    np.testing.assert_allclose(rom.to_reduced(rom.to_full([1.0, 2])), [1, 2])


def test_the_parametric_sample_of_version_2():
    """It is of the same system less p times the identity, for p from 0 to 3."""
    rom, omega = load_system(SAMPLES / "system-2-family.npz"), np.geomspace(0.01, 100, 20)
    exact = (1 / (1j * omega[:, None] + np.arange(3, 9))).sum(axis=1)
    assert abs(rom.at(2).frequency_response(omega).ravel() - exact).max() < 1e-3 * abs(exact[0])
    np.testing.assert_allclose(rom.to_full(rom.truncate(rom.n).x0), np.arange(6), atol=1e-9)
