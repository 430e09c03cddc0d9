"""The low-rank controller, on plants beyond the paper's example."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

import bignpm
from benchmarks.reports.control import hot_plate
from bignpm import Controller, System, TrackingWarning, closed_loop

N = 400
UNSTABLE = (1.2, [[0.7, -0.8], [0.8, 0.7]])
DESIGNS = pytest.mark.parametrize("design", [{}, {"poles": [0.2, 0.4, 0.6]}], ids=["lq", "poles"])


def matrix(top=UNSTABLE, time=0.0):
    """These blocks and a stable bulk, behind a similarity that varies with `time`."""
    head = la.block_diag(*top)
    core = sp.block_diag([head, sp.diags_array(np.linspace(-0.5, 0.5, N - len(head)))])
    shear = sp.diags_array(np.sin(time + np.arange(N // 2)), offsets=-N // 2, shape=(N, N))
    return sp.csr_array((sp.eye_array(N) + shear) @ core @ (sp.eye_array(N) - shear))


def ports(inputs=2, outputs=3):
    rng = np.random.default_rng(0)
    B, C = rng.standard_normal((N, inputs)), rng.standard_normal((outputs, N))
    B[:3] *= 5  # on the unstable modes, so that the loop settles in few steps
    C[:, :3] *= 5
    return B, C


def decay(plant, controller, steps=50):
    run = closed_loop(plant, controller, np.ones(N), steps)
    return max(run.state_norms[-1], run.error_norms[-1]) / run.state_norms[0]


def gains(system, r, **design):
    """K and L of ``u = −K x̂`` and ``x̂ ← ... + L (y − C x̂)``, seen from the outside."""
    L = []
    for y in np.eye(system.outputs):
        controller = Controller(system, r, **design)
        controller.step(y)
        L.append(controller.estimate)
    V = controller.tracker.left_basis
    F = [-Controller(system, r, estimate=v, **design).control() for v in V.T]
    return np.transpose(F) @ V.T, np.transpose(L)


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 2), (4, 3)])
def test_poles_are_placed_and_the_others_stay(inputs, outputs):
    system = System(matrix(), *ports(inputs, outputs))
    poles, observer_poles = [0.6 + 0.3j, 0.6 - 0.3j, 0.9], [0.55, 0.65, -0.75]
    K, L = gains(system, 3, poles=poles, observer_poles=observer_poles)
    A = system.A.toarray()
    for closed, placed in [(A - system.B @ K, poles), (A - L @ system.C, observer_poles)]:
        expected = np.sort_complex(np.r_[placed, np.linspace(-0.5, 0.5, N - 3)])
        np.testing.assert_allclose(np.sort_complex(la.eigvals(closed)), expected, atol=1e-7)


def test_riccati_gains_are_the_optimal_ones():
    system = System(matrix(), *ports())
    R, W = np.array([[2.0, 0.5], [0.5, 1.0]]), np.diag([1.0, 3.0, 0.1])
    K, L = gains(system, 3, input_weight=R, noise_weight=np.diag(W))
    A = system.A.toarray()
    for M, B, weight, found in [(A, system.B, R, K), (A.T, system.C.T, W, L.T)]:
        V = la.schur(M.T, sort=lambda x, y: np.hypot(x, y) > 1)[1][:, :3]
        small, driven = V.T @ M @ V, V.T @ B
        cost = la.solve_discrete_are(small, driven, np.eye(3), weight)
        gain = la.solve(weight + driven.T @ cost @ driven, driven.T @ cost @ small)
        np.testing.assert_allclose(found, gain @ V.T, atol=1e-8)


@DESIGNS
@pytest.mark.parametrize("kind", ["sparse", "operator", "mass", "feedthrough", "ports"])
def test_a_varying_plant_is_stabilised(design, kind):
    B, C = ports()
    E = sp.diags_array([0.1, 1.3, 0.2], offsets=[-1, 0, 1], shape=(N, N))

    def plant(k):
        A = matrix(time=0.01 * k)
        if kind == "mass":
            return System(E @ A, B, C, E=E)
        if kind == "ports":
            return System(A, B + np.sin(0.02 * k) * B[::-1], C * (1 + 0.02 * k))
        A = aslinearoperator(A) if kind == "operator" else A
        return System(A, B, C, D=5.0 if kind == "feedthrough" else None)

    assert decay(plant, Controller(plant, 3, **design)) < 1e-5


def test_a_complex_plant_is_stabilised():
    B, C = ports()

    def plant(k):
        return System(np.exp(0.5j) * matrix(time=0.01 * k), B + 1j * B[::-1], C + 1j * C[::-1])

    assert decay(plant, Controller(plant, 3)) < 1e-5
    with pytest.raises(ValueError, match="only for real plants"):
        Controller(plant, 3, poles=[0.1, 0.2, 0.3])


@pytest.mark.parametrize("varying", [False, True])
def test_a_plant_of_50_000_states_is_stabilised(varying):
    plant = hot_plate((250, 200), speed=0.01)
    plant = plant if varying else plant(0)
    controller = Controller(plant, 4)
    assert (abs(controller.tracker.eigenvalues) > 1.02).all()
    run = closed_loop(plant, controller, np.ones(50_000), 100)
    assert run.state_norms[-1] < 1e-6 * run.state_norms[0]


def test_the_online_loop_is_the_simulated_one():
    A, (B, C) = matrix(), ports()
    system = System(A, B, C, D=0.5)
    controller, x, inputs = Controller(system, 3), np.ones(N), []
    for _ in range(20):
        u = controller.control()
        np.testing.assert_array_equal(controller.step(C @ x + system.D @ u), u)
        x = A @ x + B @ u
        inputs.append(u)
    again = Controller(system, 3)
    first = closed_loop(system, again, np.ones(N), 12)
    second = closed_loop(system, again, first.state, 8)
    np.testing.assert_allclose(np.vstack([first.inputs, second.inputs]), inputs, atol=1e-9)
    np.testing.assert_allclose(second.state, x, atol=1e-9)
    assert second.error_norms[-1] == pytest.approx(la.norm(x - controller.estimate))


@pytest.mark.parametrize("preview", [0, 3])
def test_the_plant_is_read_once_and_no_further_than_the_preview(preview):
    asked = []

    def plant(k):
        asked.append(k)
        return System(matrix(time=0.01 * k), *ports())

    controller = Controller(plant, 3, preview=preview)
    for _ in range(5):
        controller.step(np.zeros(3))
    assert asked == list(range(5 + preview))
    assert decay(plant, controller) < 1e-5


def test_a_plant_may_reuse_its_arrays():
    A, (B, C) = matrix(time=0.5).toarray(), ports()
    sparse = sp.csr_array(A)

    def fresh(k):
        return System(matrix(time=0.5) * (1 + 0.01 * k), ports()[0] * (1 + k), C)

    def reused(k):
        sparse.data[:], B[:] = sp.csr_array(A).data * (1 + 0.01 * k), ports()[0] * (1 + k)
        return System(sparse, B, C)

    runs = [closed_loop(p, Controller(p, 3), np.ones(N), 15) for p in (fresh, reused)]
    np.testing.assert_allclose(runs[1].inputs, runs[0].inputs, atol=1e-9)


def test_a_constant_mass_matrix_is_factored_once():
    E, factored = sp.diags_array([0.1, 1.3, 0.2], offsets=[-1, 0, 1], shape=(N, N)), []

    def solver(matrix):
        factored.append(matrix)
        return splu(matrix.tocsc())

    def plant(k):
        return System(E @ matrix(time=0.01 * k), *ports(), E=E, solver=solver)

    controller = Controller(plant, 3)
    for _ in range(3):
        controller.step(np.zeros(3))
    assert len(factored) == 1


def test_inputs_and_outputs_may_take_turns():
    """No frozen instant is reachable or observable, but the plant is."""
    A = sp.diags_array(np.r_[1.2, -1.1, np.linspace(0, 0.5, N - 2)])

    def plant(k):
        return System(A, np.eye(1, N, k % 2)[0], np.eye(1, N, k % 2))

    assert decay(plant, Controller(plant, 2)) < 1e-5


@DESIGNS
def test_an_input_that_reaches_no_mode_is_left_idle(design):
    B, C = ports()
    B[:, 1] = np.eye(N)[100]
    system = System(matrix(), B, C)
    run = closed_loop(system, Controller(system, 3, **design), np.ones(N), 200)
    assert run.state_norms[-1] < 1e-7
    assert abs(run.inputs[:, 1]).max() < 1e-6


@DESIGNS
@pytest.mark.parametrize("side", ["reachable", "observable"])
def test_a_missed_mode_is_named(design, side):
    A, (B, C) = sp.diags_array(np.r_[1.3, 1.2, 1.1, np.linspace(0, 0.5, N - 3)]), ports()
    (B if side == "reachable" else C.T)[1] = 0
    with pytest.raises(ValueError, match=rf"reduced pair .* is not {side}: .* modulus 1.2;"):
        Controller(System(A, B, C), 3, **design)


@DESIGNS
@pytest.mark.filterwarnings("ignore::bignpm.AccuracyWarning")
def test_a_missed_mode_in_a_jordan_block_is_named(design):
    A, (B, C) = matrix([np.eye(3) + np.eye(3, k=1)]), ports()
    B[2] = 0
    with pytest.raises(ValueError, match=r"not reachable: .* modulus 1;"):
        Controller(System(A, B, C), 3, **design)


@pytest.mark.parametrize(("unit", "weight"), [(1e-12, 1), (1e12, 1), (1, 1e24), (1, 1e-12)])
def test_the_units_of_the_ports_do_not_matter_to_stability(unit, weight):
    B, C = ports()
    system = System(matrix(), unit * B, unit * C)
    controller = Controller(system, 3, input_weight=weight, noise_weight=weight)
    assert decay(system, controller, 400) < 1e-5


def test_weak_ports_hold_a_mode_that_turns_unstable():
    def plant(k):
        return System(np.diag([min(0.9 + 0.05 * k, 2.0), 0.1]), [1e-9, 0], [1e-9, 0])

    run = closed_loop(plant, Controller(plant, 1, preview=2), np.ones(2), 150)
    assert run.state_norms[-1] < 1e-10


@DESIGNS
@pytest.mark.parametrize("side", ["reachable", "observable"])
def test_a_port_that_fails_later_is_reported(design, side):
    A, (B, C) = matrix(), ports()

    def plant(k):
        alive = k < 15
        return System(A, B * alive, C) if side == "reachable" else System(A, B, C * alive)

    with pytest.raises(ValueError, match=f"is not {side}"):
        decay(plant, Controller(plant, 3, **design), 200)


@pytest.mark.parametrize("modulus", [1.0, 1.05])
def test_an_unstable_mode_left_outside_gets_a_warning(modulus):
    with pytest.warns(TrackingWarning, match=f"modulus {modulus:g} lies outside the 2"):
        Controller(System(matrix((1.3, 1.2, -modulus)), *ports()), 2)


@pytest.mark.parametrize("edge", [0.9995, 1.0005])
def test_so_does_one_at_the_edge_of_a_crowd_and_a_stable_one_does_not(edge):
    poles = np.r_[1.5, 1.4, edge * np.linspace(1, 0.2, 998)]
    A, B = aslinearoperator(sp.diags_array(poles)), np.eye(1000, 2)
    with pytest.warns(TrackingWarning, match="lies outside") if edge > 1 else nullcontext():
        Controller(System(A, B, B.T), 2)


@DESIGNS
def test_a_mode_that_turns_unstable_outside_gets_a_warning(design):
    def plant(k):
        return System(matrix((1.4, 1.3, -1.2, min(0.7 + 0.01 * k, 1.1))), *ports())

    controller = Controller(plant, 3, **design)
    decay(plant, controller, 29)
    with pytest.warns(TrackingWarning, match="lies outside the 3"):
        decay(plant, controller, 15)


def test_a_wrong_model_can_be_tried_and_a_runaway_is_stopped():
    model = System(matrix(), *ports())
    assert decay(System(1.002 * matrix(), *ports()), Controller(model, 3), 150) < 1e-6
    with pytest.raises(OverflowError, match="closed loop is unstable"):
        decay(System(1e3 * matrix(), *ports()), Controller(model, 3), 150)


SMALL = System(np.diag([1.5, 1.2, 0.3]), np.ones(3), np.ones(3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"poles": [0.5]}, "poles must be 2 numbers"),
        ({"poles": [0.5, 1.0]}, "inside the unit circle"),
        ({"poles": [0.5, 0.5j]}, "cannot place poles"),
        ({"poles": [0.5, 0.6], "preview": 3}, "preview has no meaning with poles"),
        ({"observer_poles": [0.5, 0.6]}, "no meaning without poles"),
        ({"start": np.eye(3, 2)}, "no meaning for a constant plant"),
        ({"preview": -1}, "preview must be at least 0"),
        ({"input_weight": 0}, "positive definite"),
        ({"noise_weight": np.eye(2)}, "a number or 1 × 1"),
        ({"estimate": np.ones(2)}, "estimate must be a vector of length 3"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Controller(SMALL, 2, **options)


def test_bad_plants_and_measurements_are_refused():
    wider = System(SMALL.A, np.ones((3, 2)), SMALL.C)
    with pytest.raises(TypeError, match="must be a System"):
        Controller(lambda k: SMALL.A, 2)
    with pytest.raises(ValueError, match="continuous time"):
        Controller(System(SMALL.A, SMALL.B, SMALL.C, dt=0), 2)
    with pytest.raises(ValueError, match="at k = 4; pad B"):
        Controller(lambda k: SMALL if k < 4 else wider, 2)
    controller = Controller(SMALL, 2)
    with pytest.raises(ValueError, match="y must be a vector of length 1"):
        controller.step([1.0, 2.0])
    with pytest.raises(ValueError, match="y contains NaN"):
        controller.step(np.nan)
    with pytest.raises(ValueError, match="the controller is for"):
        bignpm.closed_loop(wider, controller, np.ones(3), 5)
