"""Unstable, marginal and rightmost poles, against planted ones and the QZ algorithm."""

import field_models as models
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from small_models import assert_same_set

from benchmarks.models import cantilever
from bignpm import AccuracyWarning, ConvergenceError, ModelWarning, System, reduce
from bignpm._lti import definite
from bignpm._lti.system import state_space
from bignpm._mor.rational import poles

both_methods = pytest.mark.parametrize("method", ["modal", "balanced"])


@pytest.fixture
def sparse_only(monkeypatch):
    """As for a model too large to have all its poles found densely."""
    monkeypatch.setattr(poles, "DENSE_RESCUE", 0)


def assert_error_is_known(system, rom, low=1e-3):
    true = models.true_peak(system, rom, low, 1e3, 30)
    assert 0.8 * rom.error().peak <= true <= 1.02 * rom.error().peak
    assert true <= (rom.error_bound or np.inf)


@pytest.mark.usefixtures("sparse_only", "interpolated")
@both_methods
@pytest.mark.parametrize(
    ("block", "weight"),
    [
        (models.pair(0.01 + 300j), 1e-9),
        (models.pair(2.345j), 1.0),
        ([[0.0]], 1.0),
        ([[0.0, 1], [0, 0]], 1.0),
        (0.3 * np.eye(3), 1e-3),
    ],
    ids=["hidden pair", "on the axis", "integrator", "double integrator", "triple"],
)
def test_an_unstable_pole_is_kept(method, block, weight):
    system = models.beside(models.heat(24, 24), block, weight)
    rom = reduce(system, 9, method)
    assert_same_set(rom.poles[: len(block)], np.linalg.eigvals(block), 1e-6)
    assert rom.poles[len(block)].real < -0.01
    assert_error_is_known(system, rom)


@pytest.mark.usefixtures("sparse_only", "interpolated")
@both_methods
@pytest.mark.parametrize("speed", [1e-4, 1e6])
def test_an_integrator_of_the_outputs_in_any_unit_of_time(method, speed):
    plate = models.heat(20, 20)
    A = speed * sp.block_array([[plate.A, None], [sp.csr_array(plate.C[:1]), sp.csr_array((1, 1))]])
    B, C = np.pad(plate.B, [(0, 1), (0, 0)]), np.c_[plate.C, [1, 1]]
    rom = reduce(system := System(A, B, C, dt=0), 8, method)
    assert abs(rom.poles[0]) < 1e-12 * speed
    true = models.true_peak(system, rom, 1e-3 * speed, 1e2 * speed, 30)
    assert true == pytest.approx(rom.error().peak, rel=0.05)


@pytest.mark.usefixtures("sparse_only")
@both_methods
@pytest.mark.parametrize("sides", [(8, 7), (22, 14)])
def test_a_free_structure_keeps_its_double_pole(method, sides):
    system = models.structure(*sides, damping=(0, 0.3), free=True)
    rom = reduce(system, 12, method)
    assert abs(rom.poles[:2]).max() < 1e-6 < abs(rom.poles[2:]).min()
    assert_error_is_known(system, rom, 1e-2)


@pytest.mark.usefixtures("sparse_only", "interpolated")
def test_many_unstable_poles():
    system = models.heat(24, 20, growth=0.4)
    exact = np.linalg.eigvalsh(system.A.toarray())
    rom = reduce(system, 20, "balanced")
    assert_same_set(rom.poles[rom.poles.real > 0], exact[exact > 0], 1e-9)
    with pytest.raises(ValueError, match=f"ask for at least {(exact > 0).sum()} states"):
        reduce(system, 5, "balanced")
    with pytest.warns(ModelWarning, match="leave out a pole on or right of the imaginary axis"):
        assert reduce(system, 5, "modal").error().peak == np.inf


@both_methods
def test_the_smallest_models(method):
    rom = reduce(System(np.diag([0, -1, -9.0]), np.ones(3), np.ones(3), dt=0), 2, method)
    assert abs(rom.poles[0]) < 1e-14
    assert 0.05 < rom.error().peak <= 1 / 9 + 1e-9
    exact = reduce(System([[0, 1.0], [0, 0]], [0, 1], [1, 0], dt=0), 2, method)
    assert_allclose(exact.frequency_response(2.0).ravel(), -0.25)


@pytest.mark.usefixtures("sparse_only")
class TestModal:
    def test_it_keeps_the_rightmost_poles_and_not_the_slowest(self):
        system = models.beside(models.heat(20, 17), models.pair(-0.1 + 500j))
        rom = reduce(system, 4, "modal")
        assert_same_set(rom.poles, models.finite_poles(system)[:4], 1e-8)
        assert abs(rom.poles).max() > 499

    def test_a_shift_chooses_by_frequency(self):
        system = models.structure(16, 12)
        exact = models.finite_poles(system)
        rom = reduce(system, 2, shift=1.5j)
        nearest = exact[np.argsort(abs(exact - 1.5j))[:2]]
        assert_same_set(rom.poles, nearest, 1e-8)

    @pytest.mark.parametrize("elements", [100, 1000])
    def test_the_modes_of_a_beam(self, elements):
        poles = reduce(cantilever(elements).system, 6, "modal").poles
        roots = np.array([1.875104069, 4.694091133, 7.854757438])  # of 1 + cos x cosh x
        assert_allclose(abs(poles[::2]) / abs(poles[0]), (roots / roots[0]) ** 2, rtol=1e-3)
        assert poles.real.max() < 0

    def test_a_discretised_beam_settles_for_the_digits_that_its_solves_leave(self):
        system = cantilever(1000).system
        with pytest.warns(AccuracyWarning) as caught:
            pole = reduce(system.discretize(1e-4, "backward_diff"), 10, "modal").poles[0]
        assert any("leave no more digits" in str(each.message) for each in caught)
        assert abs(1 - 1 / pole) / 1e-4 == pytest.approx(52.497, rel=1e-3)

    def test_a_flow_is_too_far_from_normal(self):
        with pytest.raises(ValueError, match=r'non-normal.*method="balanced"'):
            reduce(models.convection(50), 12, "modal")


@pytest.mark.usefixtures("sparse_only")
class TestStabilityInDoubt:
    def test_an_undamped_structure_is_refused(self):
        with pytest.raises(ConvergenceError, match="poles or more lie on or right of"):
            reduce(models.structure(20, 12, damping=(0, 0)), 10, "balanced")

    @both_methods
    def test_a_test_that_gives_up_raises(self, monkeypatch, method):
        monkeypatch.setattr("bignpm._eigen.ends.adi._PATIENCE", (1, 1))
        system = models.beside(models.heat(20, 20), models.pair(0.01 + 3e4j), 1e-9)
        with pytest.raises(ConvergenceError, match=r"stability could not be confirmed.*damping"):
            reduce(system, 6, method)

    def test_a_passive_model_needs_no_test(self, monkeypatch):
        monkeypatch.setattr("bignpm._eigen.ends.adi._PATIENCE", (1, 1))
        for system in models.structure(20, 10, damping=(0.1, 0.3)), models.ladder(200, 0.2):
            assert reduce(system, 6, "balanced").poles.real.max() < 0

    @pytest.mark.parametrize("decay", [1e-6, -1e-6])
    def test_nor_does_one_in_modal_coordinates(self, monkeypatch, decay):
        monkeypatch.setattr("bignpm._eigen.ends.adi._PATIENCE", (1, 1))
        omega, ratios = np.linspace(1, 30, 200), np.r_[np.full(199, 0.1), decay]
        A = sp.block_diag(
            [[[0, 1], [-w * w, -2 * z * w]] for w, z in zip(omega, ratios, strict=True)]
        )
        ports = 1.0 * (np.arange(400) < 10)
        system = System(A, ports, ports, dt=0)
        if decay < 0:
            with pytest.raises(ConvergenceError, match="stability could not be confirmed"):
                reduce(system, 10, "balanced")
        else:
            assert models.true_peak(system, reduce(system, 10, "balanced"), 0.1, 100) < 1e-8


@pytest.mark.parametrize(
    ("is_stable", "stable", "unstable"),
    [
        (definite.is_definite_pencil, models.heat(20, 20), models.heat(20, 20, growth=0.045)),
        (
            definite.is_damped_structure,
            models.structure(15, 12),
            models.structure(15, 12, damping=(-0.003, 0.02)),
        ),
        (definite.is_dissipative, models.ladder(160), models.ladder(160, -1e-3)),
    ],
)
def test_definite_matrices_prove_stability_and_nothing_else_does(is_stable, stable, unstable):
    assert models.finite_poles(stable)[0].real < 0 < models.finite_poles(unstable)[0].real
    assert is_stable(state_space(stable))
    assert not is_stable(state_space(unstable))


def vibrating(kind, defect):
    """A structure with hardly any damping, which a defect of 1 makes unstable."""
    K = models.laplacian(15, 12, insulated=kind == "free")
    masses = np.random.default_rng(0).uniform(0.5, 2, 180)
    M, D = sp.diags_array(masses), (1 - 2 * defect) * 1e-5 * K
    if kind == "gyroscopic":
        D = D + sp.eye_array(180, k=1) - sp.eye_array(180, k=-1)
    if kind == "divided by the masses":
        M, D, K = (sp.diags_array(1 / masses) @ each for each in (M, D, K))
    system = System.second_order(M, D, K, *models.ports(180))
    return system.discretize(0.1, "bilinear") if kind == "sampled" else system


@pytest.mark.parametrize("kind", ["free", "gyroscopic", "divided by the masses", "sampled"])
def test_the_energy_of_a_structure_proves_it_stable(kind):
    assert definite.is_dissipative(state_space(vibrating(kind, 0)))
    assert not definite.is_dissipative(state_space(vibrating(kind, 1)))


@pytest.mark.parametrize(("coupling", "passive"), [(1.0, True), (1 + 2e-14, False)])
def test_a_mass_that_is_slightly_indefinite_proves_nothing(coupling, passive):
    line = models.ladder(160)
    A = sp.block_diag([line.A, -np.eye(2)])
    E = sp.block_diag([line.E, [[1, coupling], [coupling, 1]]])
    system = System(A, np.ones(322), np.ones(322), E=E, dt=0)
    assert definite.is_dissipative(state_space(system)) == passive
