"""Systems with fixed states, against the model of the interior and against direct solves."""

import shutil

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
import scipy.sparse.linalg
from assembled import PENALTIES, UNIT_ROWS, Plate
from numpy.testing import assert_allclose
from promises import FORMATS
from small_models import assert_same_set

from benchmarks.models import direct_response
from bignpm import (
    Controller,
    ConvergenceError,
    ModelWarning,
    System,
    closed_loop,
    fast_modes,
    reduce,
    split,
)

SMALL, LARGE = Plate(9, 8), Plate(24, 19)
OMEGA = np.r_[0, np.geomspace(1, 1e7, 15)]


def heat(K, M, B, C=None, form="continuous"):
    C = B if C is None else C
    if form == "implicit step":
        return System(M, 1e-4 * B, C, E=M + 1e-4 * K, dt=1e-4)
    system = System(-K, B, C, E=M, dt=0)
    return system.discretize(1e-4, "backward_diff") if form == "discretised" else system


def assert_fits(rom, system, omega, share):
    """SuperLU picks its pivots by size, so each equation is first divided by its own."""
    rows = sp.diags_array(1 / (abs(system.A) + abs(system.E)).sum(axis=1))
    A, B, E = (rows @ X for X in (system.A, system.B, system.E))
    truth = direct_response(System(A, B, system.C, system.D, E, system.dt), omega)
    assert_allclose(rom.frequency_response(omega), truth, rtol=0, atol=share * abs(truth).max())


@pytest.mark.parametrize("method", ["modal", "balanced"])
@pytest.mark.parametrize("how", ["1e30", "1e30 in both", *UNIT_ROWS])
@pytest.mark.parametrize("plate", [SMALL, LARGE], ids=["small", "large"])
@pytest.mark.parametrize("form", ["continuous", "implicit step", "discretised"])
@pytest.mark.filterwarnings("ignore:.*step:bignpm.ModelWarning")
def test_fixed_states_take_no_states_of_the_model(method, how, plate, form):
    K, M = plate.fixed(how)
    system = heat(K, M, plate.load, form=form)
    if form == "implicit step" and how != "1e30":  # the edge is held after the step is formed
        E, A = plate.fixed(how, plate.M + 1e-4 * plate.K)
        system = System(A, 1e-4 * plate.load, plate.load, E=E, dt=1e-4)
    interior = heat(*plate.interior(), plate.load[plate.free], form=form)
    rom, expected = reduce(system, 3, method), reduce(interior, 3, method)
    assert_allclose(rom.poles, expected.poles, rtol=1e-5)
    assert rom.error().peak == pytest.approx(expected.error().peak, rel=0.01)
    state = np.zeros(plate.n)
    state[plate.free] = expected.to_full(np.ones(3))
    assert_allclose(rom.to_full(rom.to_reduced(state)), state, atol=1e-4 * abs(state).max())
    assert rom.subspace is None or len(rom.subspace.basis) == plate.n


def test_rows_of_zeros_hold_their_states_too():
    K = sp.diags_array(1 - LARGE.edge) @ LARGE.K
    system = System(-K, LARGE.load, LARGE.load, dt=0)
    truth = scipy.linalg.eigvalsh(LARGE.interior()[0].toarray())[:3]
    assert_allclose(reduce(system, 3, "modal").poles, -truth)


@pytest.mark.parametrize("how", [*PENALTIES, *UNIT_ROWS])
@pytest.mark.parametrize("plate", [SMALL, LARGE], ids=["small", "large"])
def test_a_structure_has_the_modes_of_its_interior(how, plate):
    K, M = plate.fixed(how)
    system = System.second_order(M, 0.1 * M + 1e-3 * K, K, plate.load)
    rom = reduce(system, 6, shift=0)
    assert_allclose(np.sort(abs(rom.poles)), np.sqrt(plate.eigenvalues()[:3]).repeat(2), rtol=1e-7)
    assert not rom.to_full(np.ones(6))[np.tile(plate.edge, 2) == 1].any()


@pytest.mark.parametrize("how", ["1e20", "1e36", "1e30 in a cleared row", "unit rows without mass"])
@pytest.mark.parametrize("plate", [SMALL, LARGE, Plate(24, 19, lumped=True)])
def test_an_edge_whose_temperature_is_an_input(how, plate):
    K, M = plate.fixed(how)
    B, C = np.c_[K.diagonal() * plate.side, plate.load], [M @ np.ones(plate.n), plate.side]
    system = heat(K, M, B, C)
    rom = reduce(system, max_error=1e-6)
    assert_fits(rom, system, OMEGA, 2e-6)
    u = np.array([3.0, 0.0])
    steady = scipy.sparse.linalg.spsolve(K.tocsc(), B @ u)
    at_rest = np.linalg.solve(-rom.A, rom.B @ u)
    assert_allclose(rom.to_full(at_rest, u=u), steady, atol=0.03 * steady.max())
    assert_allclose(rom.C @ rom.to_reduced(steady) + rom.D @ u, system.C @ steady, rtol=1e-4)


@pytest.mark.parametrize("plate", [SMALL, LARGE], ids=["small", "large"])
def test_an_implicit_step_with_a_driven_penalty(plate):
    K, M = plate.fixed("1e30")
    system = heat(K, M, 1e30 * plate.side, M @ np.ones(plate.n), "implicit step")
    assert_fits(reduce(system, max_error=1e-6), system, np.linspace(0, 3e4, 12), 2e-6)


@pytest.mark.parametrize("plate", [SMALL, LARGE], ids=["small", "large"])
def test_a_driven_penalty_beside_a_singular_mass(plate):
    K, M = plate.fixed("1e30")
    massive = sp.diags_array(1.0 * (np.arange(plate.n) != plate.free[-3]))
    system = heat(K, massive @ M @ massive, 1e30 * plate.side, M @ np.ones(plate.n))
    assert_fits(reduce(system, max_error=1e-5), system, OMEGA, 2e-5)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("plate", [Plate(9, 8, lumped=True), Plate(24, 19, lumped=True)])
def test_an_output_that_reads_the_reaction(order, plate):
    K, M = plate.fixed("1e30")
    system = heat(K, M, plate.load, 1e30 * plate.side)
    if order == 2:
        system = System.second_order(M, 5 * M + 0.01 * K, K, plate.load, 1e30 * plate.side)
    assert_fits(reduce(system, max_error=1e-4), system, OMEGA[:8], 2e-4)


@pytest.mark.parametrize("damped_penalty", [False, True])
@pytest.mark.parametrize("plate", [SMALL, LARGE, Plate(24, 19, lumped=True)])
def test_a_structure_whose_base_is_shaken(damped_penalty, plate):
    K, M = plate.fixed("1e30")
    D = 2 * M + 0.01 * (K if damped_penalty else plate.K)
    system = System.second_order(M, D, K, 1e30 * plate.side, plate.load)
    assert_fits(reduce(system, max_error=1e-4), system, np.geomspace(0.1, 1e4, 30), 2e-4)


@pytest.mark.parametrize("how", ["1e20", "1e36", "unit rows without mass"])
@pytest.mark.parametrize("order", [1, 2])
def test_exact_sampling_is_that_of_the_interior(how, order):
    def sampled(K, M, load):
        system = heat(K, M, load) if order == 1 else System.second_order(M, None, K, load)
        return system.discretize(0.01)

    found = sampled(*SMALL.fixed(how), SMALL.load)
    truth = sampled(*SMALL.interior(), SMALL.load[SMALL.free])
    assert found.n == order * SMALL.n
    assert_allclose(found.step(40), truth.step(40), atol=1e-10 * truth.step(40).max())


def test_exact_sampling_of_a_driven_edge_is_the_limit_of_a_mild_penalty():
    def sampled(penalty):
        K = SMALL.K + sp.diags_array(penalty * SMALL.edge)
        return heat(K, SMALL.M, penalty * SMALL.side, SMALL.load)

    mild, u = sampled(1e6), np.cos(np.arange(30))
    truth = scipy.signal.dlsim(mild.to_scipy().to_discrete(0.01), u)[2]
    assert_allclose(sampled(1e30).discretize(0.01).trajectory(u), truth, atol=1e-4)


@pytest.mark.parametrize("method", ["modal", "balanced"])
def test_a_sampled_structure_has_no_modes_of_its_unit_rows(method):
    def reduced(K, M, D, load):
        return reduce(System.second_order(M, D, K, load).discretize(0.05), 4, method)

    (K, M), inner = SMALL.fixed("unit rows and columns"), sp.diags_array(1 - SMALL.edge)
    found = reduced(K, M, inner @ (M + 0.01 * K), SMALL.load)
    K, M = SMALL.interior()
    assert_same_set(found.poles, reduced(K, M, M + 0.01 * K, SMALL.load[SMALL.free]).poles, 1e-6)


def test_an_unstable_boundary_is_not_left_out_in_silence():
    K, M = SMALL.fixed("unit rows and columns")
    system = heat(K - 2 * sp.diags_array(SMALL.edge), M, SMALL.load)
    with pytest.warns(ModelWarning, match="30 equations look like boundary conditions"):
        assert reduce(system, 3, "modal").poles.real.max() < 0


def with_disturbances(count):
    A = sp.diags_array([0.25, 0.45, 0.25], offsets=[-1, 0, 1], shape=(60, 60))
    feeds = sp.eye_array(60, format="csr")[:, 3 * np.arange(count)]
    return sp.block_array([[A, feeds], [None, sp.eye_array(count)]]), np.arange(60 + count) < 60


@pytest.mark.parametrize("count", [1, 8, 9, 20])
def test_a_constant_disturbance_is_never_dropped_in_silence(count):
    A, plant = with_disturbances(count)
    rom = reduce(System(A, plant, plant), 6)
    assert abs(rom.poles).max() < 1
    with pytest.raises(ValueError, match=f"not zero in {count} fixed states.*as inputs"):
        rom.to_reduced(~plant)
    rom.to_reduced(plant)


def test_a_disturbance_that_has_an_input_is_kept():
    A, plant = with_disturbances(2)
    system, u = System(A, np.c_[plant, np.eye(62)[:, 60:]], plant), np.zeros((200, 3))
    rom = reduce(system, 12)
    found, truth = rom.simulate(u, rom.to_reduced(~plant)), system.simulate(u, ~plant)
    assert_allclose(found, truth, atol=1e-4 * truth.max())


def test_a_solver_of_ones_own_sees_all_states():
    K, M = LARGE.fixed("unit rows")
    E = sp.csc_array(M + 1e-3 * sp.diags_array(1 - LARGE.edge) @ K)
    factors = scipy.sparse.linalg.splu(E)
    system = System(M, LARGE.load, LARGE.load, E=E, solver=lambda _: factors)
    assert_allclose(reduce(system, 2, "modal").poles, 1 / (1 + 1e-3 * LARGE.eigenvalues()[:2]))


def test_the_slow_and_the_fast_modes_are_the_interiors():
    K, M = LARGE.fixed("unit rows")
    E = M + 1e-3 * sp.diags_array(1 - LARGE.edge) @ K
    system, values = System(M, LARGE.load, LARGE.load, E=E), LARGE.eigenvalues()[:3]
    parts, u, x0 = split(system, 3), np.ones(20), np.ones(LARGE.n)
    assert_allclose(parts.subspace.eigenvalues, 1 / (1 + 1e-3 * values))
    assert_allclose(parts.simulate(u, x0), system.simulate(u, x0))
    modes = fast_modes(K, 3, E=M)
    assert_allclose(modes.eigenvalues, values)
    assert modes.basis.shape == (LARGE.n, 3)


def loaded(load):
    K, M = LARGE.fixed("1e30")
    return heat(K, M, 1e30 * LARGE.edge + load * LARGE.load, LARGE.load)


def test_a_checkpoint_resumes_and_is_refused_for_another_load(tmp_path):
    options, calls = {"checkpoint": tmp_path / "run"}, iter(range(10**6))
    with pytest.raises(ConvergenceError):
        reduce(loaded(1), 6, callback=lambda _: next(calls) == 2, **options)
    assert_fits(reduce(loaded(1), 6, **options), loaded(1), OMEGA, 1e-3)
    with pytest.raises(ValueError, match="a different B"):
        reduce(loaded(100), 6, **options)


def test_a_checkpoint_from_before_the_elimination_is_set_aside(tmp_path):
    old = FORMATS / "checkpoint-6-reduction"
    shutil.copy(old, tmp_path / "run")
    assert_fits(reduce(loaded(1), 6, checkpoint=tmp_path / "run"), loaded(1), OMEGA, 1e-3)
    assert (tmp_path / "run.old").read_bytes() == old.read_bytes()


@pytest.mark.parametrize("varying", [False, True])
def test_a_controller_spends_no_mode_on_the_edge(varying):
    growing = LARGE.M + 0.01 * (LARGE.K - 30 * LARGE.M)  # only the first mode is unstable
    E, A = LARGE.fixed("unit rows", growing)
    system = System(A, LARGE.load, LARGE.load, E=E)
    plant = (lambda _: system) if varying else system
    controller = Controller(plant, 1, poles=[0.5])
    assert closed_loop(plant, controller, 1 - LARGE.edge, 150).state_norms[-1] < 1e-6
