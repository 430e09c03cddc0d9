"""Models to and from python-control, scipy.signal, pyMOR and MAT files."""

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import bignpm
from bignpm import System

pytestmark = pytest.mark.filterwarnings("ignore:the step dt=0.25 causes most of the error")
LIBRARIES = ["control", "scipy", "pymor"]


@pytest.fixture(scope="module")
def plant():
    rng, n = np.random.default_rng(0), 320
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * 100
    E = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / 6
    return System(A, rng.normal(size=(n, 2)), rng.normal(size=(3, n)), rng.random((3, 2)), E, 0)


@pytest.fixture(scope="module")
def rom(plant):
    return bignpm.reduce(plant.discretize(0.25, "backward_diff"), 6, "balanced")


@pytest.fixture
def u():
    return np.random.default_rng(1).normal(size=(50, 2))


def test_python_control_simulates_what_we_do(rom, u):
    control = pytest.importorskip("control")
    response = control.forced_response(rom.to_control(), None, u.T)
    assert_allclose(response.outputs.T, rom.simulate(u), atol=1e-12)
    assert response.time[1] == 0.25


def test_scipy_simulates_what_we_do(rom, u):
    times, y, _ = scipy.signal.dlsim(rom.to_scipy(), u)
    assert_allclose(y, rom.simulate(u), atol=1e-12)
    assert times[1] == 0.25


@pytest.mark.parametrize("dt", [0, 0.25])
def test_pymor_has_our_transfer_function_and_sparse_matrices(plant, dt):
    pytest.importorskip("pymor")
    system = plant.discretize(dt, "backward_diff") if dt else plant
    model = system.to_pymor()
    assert model.sampling_time == dt
    assert sp.issparse(model.A.matrix) and sp.issparse(model.E.matrix)
    value = model.transfer_function.eval_tf(np.exp(2j * dt) if dt else 2j)
    assert_allclose(value, system.frequency_response(2.0), rtol=1e-9)
    assert system.B.flags.writeable


@pytest.mark.parametrize("library", LIBRARIES)
def test_round_trip(plant, rom, library):
    pytest.importorskip(library)
    for system in (plant, rom):
        back = getattr(System, f"from_{library}")(getattr(system, f"to_{library}")())
        assert back.dt == system.dt
        assert_allclose(back.frequency_response([0, 3]), system.frequency_response([0, 3]))


def test_transfer_functions_come_in():
    control = pytest.importorskip("control")
    for system in (
        System.from_control(control.tf([2], [1, -0.5], True)),
        System.from_scipy(scipy.signal.dlti([2], [1, -0.5])),
    ):
        assert system.dt == 1
        assert_allclose(system.step(4).ravel(), [0, 2, 3, 3.5])


def test_a_mat_file_holds_the_arguments_of_matlabs_ss(rom, tmp_path):
    bignpm.save(tmp_path / "rom.mat", rom)
    saved = scipy.io.loadmat(tmp_path / "rom.mat")
    for name in "ABCD":
        assert saved[name].dtype == float
        assert_array_equal(saved[name], getattr(rom, name))
    assert saved["Ts"].item() == 0.25


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_foreign_object_is_refused(library):
    pytest.importorskip(library)
    with pytest.raises(TypeError, match="not tuple"):
        getattr(System, f"from_{library}")((1, 2))


def test_what_would_be_lost_or_too_large_is_refused():
    control = pytest.importorskip("control")
    with pytest.raises(ValueError, match="imaginary parts"):
        System([[0.5j]], [1], [1]).to_control()
    with pytest.raises(ValueError, match="no time base"):
        System.from_control(control.ss(0.5, 1, 1, 0, None))
    with pytest.raises(ValueError, match="reduce it first"):
        System(sp.eye_array(5000), np.ones(5000), np.ones(5000)).to_scipy()
    with pytest.raises(bignpm.LinearSolveError, match=r"scipy.*reduce it first.*singular"):
        System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1, 0]), dt=0).to_scipy()


@pytest.fixture(scope="module", params=["full", "modal", "balanced"])
def continuous(plant, request):
    return plant if request.param == "full" else bignpm.reduce(plant, 6, request.param)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_continuous_model_arrives_as_one(continuous, library):
    pytest.importorskip(library)
    model = getattr(continuous, f"to_{library}")()
    if library == "control":
        assert model.isctime(strict=True)
        value = model(2j)
    elif library == "scipy":
        assert isinstance(model, scipy.signal.lti)
        value = model.C @ np.linalg.solve(2j * np.eye(continuous.n) - model.A, model.B) + model.D
    else:
        assert model.sampling_time == 0
        value = model.transfer_function.eval_tf(2j)
    assert_allclose(value, continuous.frequency_response(2.0), rtol=1e-9)


@pytest.mark.parametrize("name", ["rom.mat", "rom.npz"])
def test_a_continuous_model_is_saved_as_one(continuous, tmp_path, name):
    bignpm.save(tmp_path / name, continuous)
    loaded = bignpm.load_system(tmp_path / name)
    assert loaded.dt == 0
    assert_allclose(loaded.frequency_response([0, 3]), continuous.frequency_response([0, 3]))


OMEGA = np.array([0.5, 2, 8])


@pytest.mark.parametrize("dt", [0, 0.25])
def test_the_advice_for_a_parametric_pymor_model_keeps_its_sampling_time(dt):
    pytest.importorskip("pymor")
    from pymor.parameters.functionals import ProjectionParameterFunctional

    fixed = System([[-0.5]], [1.0], [3.0], dt=dt).to_pymor()
    model = fixed.with_(A=fixed.A * ProjectionParameterFunctional("rate"))
    with pytest.raises(ValueError, match="has parameters") as refusal:
        System.from_pymor(model)
    advice = str(refusal.value).partition(" with ")[2]
    for values in 1.5, {"rate": 1.5}:
        system = eval(advice, {"System": System, "model": model, "values": values})
        point = np.exp(2j * dt) if dt else 2j
        assert system.dt == dt
        assert_allclose(system.frequency_response(2.0), [[3 / (point + 0.75)]])


@pytest.fixture(scope="module", params=["second order", "descriptor", "unstable", "band"])
def reduced(request):
    """A balanced continuous model, and the full model's response at `OMEGA` in closed form."""
    kind, s = request.param, 1j * OMEGA[:, None]
    rates, ones = np.geomspace(1, 1e3, 320), np.ones(320)
    if kind == "second order":
        damping = sp.diags_array(rates)
        system = System.second_order(sp.eye_array(320), damping, damping**2, B=ones, C=rates)
        terms = rates / (s**2 + rates * s + rates**2)
    else:
        masses = 1.0 * (np.arange(320) % 3 > 0) if kind == "descriptor" else ones
        rates[0] = -0.5 if kind == "unstable" else 1
        system = System(sp.diags_array(-rates), ones, ones, E=sp.diags_array(masses), dt=0)
        terms = 1 / (masses * s + rates)
    options = {"r": 6, "band": (0.5, 8)} if kind == "band" else {"r": 16}
    return bignpm.reduce(system, method="balanced", **options), terms.sum(axis=1)


def response_of(A, B, C, D):
    return [(C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D).item() for s in 1j * OMEGA]


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_other_library_finds_the_full_models_response(reduced, library):
    pytest.importorskip(library)
    rom, exact = reduced
    model = getattr(rom, f"to_{library}")()
    if library == "control":
        values = model(np.exp(1j * OMEGA * model.dt) if model.dt else 1j * OMEGA)
    elif library == "scipy":
        values = response_of(model.A, model.B, model.C, model.D)
    else:
        values = model.transfer_function.freq_resp(OMEGA)
    assert abs(np.ravel(values) - exact).max() <= rom.error_bound < 1e-3 * abs(exact).max()
    assert getattr(System, f"from_{library}")(model).dt == 0


@pytest.mark.parametrize(("name", "read"), [("rom.mat", scipy.io.loadmat), ("rom.npz", np.load)])
def test_a_file_holds_the_full_models_response_and_its_bound(reduced, tmp_path, name, read):
    rom, exact = reduced
    bignpm.save(tmp_path / name, rom)
    with open(tmp_path / name, "rb") as file:
        saved = dict(read(file))
    assert saved["Ts"].item() == 0 and "E" not in saved
    assert all(saved[matrix].dtype == float for matrix in "ABCD")
    values = response_of(*(saved[matrix] for matrix in "ABCD"))
    assert abs(values - exact).max() <= saved["error_bound"].item() == rom.error_bound
    loaded = bignpm.load_system(tmp_path / name)
    assert_allclose(loaded.frequency_response(OMEGA).ravel(), values, rtol=1e-10)
