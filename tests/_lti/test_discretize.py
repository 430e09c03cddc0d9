"""Discretisation, against scipy.signal.cont2discrete and closed forms."""

import field_models as models
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, splu

import bignpm
from bignpm import ModelWarning, System
from bignpm._lti.system import state_space

METHODS = ["backward_diff", "bilinear", "euler"]


def rod(n=400, form=sp.csr_array):
    """Heat in a rod. The poles run from about −π² to −4(n + 1)²."""
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    return System(form(A), np.ones(n), np.ones(n) / n, dt=0)


@pytest.mark.parametrize("method", [*METHODS, "zoh"])
@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("unit", [1, 1 + 0.3j])
@pytest.mark.parametrize("form", [sp.csr_array, np.asarray, aslinearoperator])
def test_states_and_outputs_are_scipys(method, with_mass, unit, form):
    rng = np.random.default_rng(0)
    A, B, C, D, E = (rng.normal(size=s) for s in [(8, 8), (8, 2), (3, 8), (3, 2), (8, 8)])
    A, C, E = unit * A - 4 * np.eye(8), unit * C, np.eye(8) + with_mass * E / 10
    *truth, _ = scipy.signal.cont2discrete(
        (np.linalg.solve(E, A), np.linalg.solve(E, B), C, D), 0.05, method
    )
    mass = sp.csr_array(E) if with_mass else None
    system = System(form(A), B, C, D, mass, dt=0).discretize(0.05, method)
    assert system.dt == 0.05
    dense = system.to_scipy()
    for found, expected in zip((dense.A, dense.B, dense.C, dense.D), truth, strict=True):
        assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_it_stays_sparse(method):
    system = rod().discretize(1e-6, method)
    assert all(M is None or M.nnz <= 3 * 400 for M in (system.A, system.E))


def test_an_algebraic_equation_needs_backward_differences():
    # x1' = −x1 + u and 0 = x1 − x2 + u, so that x2 = (1 / (s + 1) + 1) u.
    system = System([[-1, 0], [1, -1]], [1, 1], [0, 1], E=sp.diags_array([1.0, 0.0]), dt=0)
    omega = np.array([0, 1, 20])
    s = (1 - np.exp(-0.1j * omega)) / 0.1
    assert_allclose(
        system.discretize(0.1, "backward_diff").frequency_response(omega).ravel(), 1 / (s + 1) + 1
    )
    with pytest.raises(bignpm.LinearSolveError, match="backward_diff"):
        system.discretize(0.1, "euler")
    with pytest.warns(ModelWarning, match="backward_diff"):
        system.discretize(0.1, "bilinear")


def test_stiff_modes_under_the_bilinear_map_are_warned_of():
    with pytest.warns(ModelWarning, match="towards −1.*backward_diff"):
        system = rod().discretize(0.01, "bilinear")
    with pytest.warns(ModelWarning, match="towards −1"):
        bignpm.reduce(system, 3, "modal")


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_the_euler_limit_is_found_to_a_few_percent(form):
    limit = 2 / (4 * 401**2)
    rod(form=form).discretize(0.99 * limit, "euler")
    with pytest.warns(ModelWarning, match="too long.*below 3.1.e-06.*backward_diff"):
        rod(form=form).discretize(1.02 * limit, "euler")


def test_euler_is_not_blamed_for_an_unstable_plant():
    System(np.diag([0.5, -1.0]), [1, 1], [1, 1], dt=0).discretize(0.1, "euler")


def test_euler_is_blamed_for_a_growing_oscillation():
    with pytest.warns(ModelWarning, match="too long"):
        System([[-0.01, 1], [-1, -0.01]], [1, 0], [1, 0], dt=0).discretize(0.1, "euler")


def test_euler_is_blamed_for_an_undamped_oscillation():
    with pytest.warns(ModelWarning, match="backward_diff"):
        System([[0, 1], [-1, 0]], [1, 0], [1, 0], dt=0).discretize(0.1, "euler")


def test_misuse_is_named():
    with pytest.raises(ValueError, match="already discrete"):
        rod().discretize(1.0, "backward_diff").discretize(1.0, "backward_diff")
    with pytest.raises(ValueError, match="positive sample time"):
        rod().discretize(0, "backward_diff")
    with pytest.raises(ValueError, match=r"zoh.*stay sparse, not 'foh'"):
        rod().discretize(1.0, "foh")
    with pytest.raises(bignpm.LinearSolveError, match="may be a pole"):
        System([[2.0]], [1], [1], dt=0).discretize(0.5, "backward_diff")
    with pytest.raises(ValueError, match="discretise it first"):
        rod().step(3)


@pytest.mark.parametrize("fast", [30.0, 1e6, 1e12, 1e20])
@pytest.mark.parametrize("in_mass", [False, True])
def test_zoh_keeps_the_slow_mode_of_a_stiff_model(fast, in_mass):
    # The poles are −1 and −fast, and every entry couples them.
    A, B = np.array([[0, 1], [-fast, -fast - 1]]), np.array([0, fast])
    E = np.diag([1, 1 / fast if in_mass else 1])
    system = System(E @ A, E @ B, [1, 0], E=E, dt=0).discretize(0.5, "zoh")
    t = 0.5 * np.arange(20)
    expected = 1 - (fast * np.exp(-t) - np.exp(-fast * t)) / (fast - 1)
    assert_allclose(system.step(20).ravel(), expected, rtol=1e-13)
    assert system.E is None


def test_zoh_gives_every_pole_and_gain_to_full_relative_accuracy():
    rates = np.array([1e-14, 1e-6, 1, 40, 300, 1e15])
    system = System(np.diag(-rates), np.ones(6), np.ones(6), dt=0).discretize(1.0, "zoh")
    assert_allclose(system.A, np.diag(np.exp(-rates)), rtol=1e-12)
    assert_allclose(system.B.ravel(), -np.expm1(-rates) / rates, rtol=1e-14)


@pytest.mark.parametrize("dt", [1e-9, 0.3, 1e6])
def test_zoh_of_integrators(dt):
    system = System(np.eye(3, k=1), [0, 0, 1], [1, 0, 0], dt=0).discretize(dt, "zoh")
    assert_allclose(system.A, [[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]], rtol=1e-14)
    assert_allclose(system.B.ravel(), [dt**3 / 6, dt**2 / 2, dt], rtol=1e-14)
    assert System([[0]], [2], [1], dt=0).discretize(dt, "zoh").B.item() == 2 * dt


@pytest.mark.parametrize("unit", [1, 1e-30, 1e100])
@pytest.mark.parametrize("equation", [1, 1e-40])
def test_zoh_of_an_oscillator_in_any_units(unit, equation):
    E, (cos, sin) = np.diag([1, equation]), (np.cos(100), np.sin(100))
    A = np.array([[0, unit], [-1 / unit, 0]])
    system = System(E @ A, E @ [0, 1e50], [1, 0], E=E, dt=0).discretize(100, "zoh")
    assert_allclose(system.A, [[cos, unit * sin], [-sin / unit, cos]], rtol=1e-12)
    assert_allclose(system.B.ravel(), [1e50 * unit * (1 - cos), 1e50 * sin], rtol=1e-12)


def test_zoh_leaves_the_model_alone_and_has_no_error_of_the_step():
    A = np.asfortranarray([[-1, 1e9], [-1e-9, -1]])
    continuous = System(given := A.copy("F"), [1, 1], [1, 1], dt=0)
    assert state_space(continuous.discretize(1.0, "zoh")).origin is None
    assert_allclose(given, A, rtol=0)


def test_zoh_of_a_reduced_model_follows_the_continuous_step_response():
    rates = np.logspace(0, 6, 400)
    full = System(sp.diags_array(-rates), np.ones(400), np.ones(400), dt=0)
    sampled = bignpm.reduce(full, 24, "balanced").discretize(0.1, "zoh")
    expected = -np.expm1(-0.1 * np.outer(np.arange(30), rates)) @ (1 / rates)
    assert_allclose(sampled.step(30).ravel(), expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("method", ["modal", "balanced"])
def test_a_descriptor_model_is_sampled_once_it_is_reduced(method):
    # Three lags, and 397 algebraic equations that pass the input straight on.
    rates, masses = np.linspace(1, 40, 400), 1.0 * (np.arange(400) < 3)
    full = System(sp.diags_array(-rates), rates, np.ones(400), E=sp.diags_array(masses), dt=0)
    sampled = bignpm.reduce(full, 3, method).discretize(0.2, "zoh")
    expected = 400 - np.exp(-0.2 * np.outer(np.arange(30), rates[:3])).sum(axis=1)
    assert_allclose(sampled.step(30).ravel(), expected, atol=1e-6)


def test_a_sampled_reduced_model_keeps_an_integrator_and_an_unstable_pole():
    rates, t = np.geomspace(1, 1e4, 398), 0.1 * np.arange(40)
    full = System(sp.diags_array(np.r_[0.5, 0, -rates]), np.ones(400), np.ones(400), dt=0)
    sampled = bignpm.reduce(full, 24, "balanced").discretize(0.1, "zoh")
    assert_allclose(np.sort(abs(np.linalg.eigvals(sampled.A)))[-2:], [1, np.exp(0.05)])
    expected = 2 * np.expm1(t / 2) + t - np.expm1(-np.outer(t, rates)) @ (1 / rates)
    assert_allclose(sampled.step(40).ravel(), expected, atol=1e-3)


@pytest.mark.parametrize("dt", [0.003, 0.7])
def test_one_reduction_of_a_second_order_model_serves_every_sample_time(dt):
    rng, n = np.random.default_rng(0), 160
    K = 100 * sp.diags_array([-1.0, 2.1, -1], offsets=[-1, 0, 1], shape=(n, n)).toarray()
    B, C, u = rng.normal(size=(n, 2)), rng.normal(size=(3, n)), rng.normal(size=(50, 2))
    A = np.block([[0 * K, np.eye(n)], [-K, -0.1 * K]])
    dense = A, np.vstack([0 * B, B]), np.hstack([C, 0 * C]), np.zeros((3, 2))
    expected = scipy.signal.dlsim(scipy.signal.cont2discrete(dense, dt, "zoh"), u)[1]
    chain = System.second_order(sp.eye_array(n), sp.csr_array(0.1 * K), sp.csr_array(K), B, C)
    sampled = bignpm.reduce(chain, method="balanced", max_error=1e-7).discretize(dt, "zoh")
    assert sampled.n < 80
    assert_allclose(sampled.simulate(u), expected, atol=1e-5 * abs(expected).max())


def test_what_zoh_cannot_sample_is_named():
    with pytest.raises(ValueError, match=r"zoh.*2000 states.*has 2001; reduce it first"):
        rod(2001).discretize(1.0, "zoh")
    for E in (np.diag([1, 0]), [[0.1, 0.3], [0.7, 2.1]]):
        with pytest.raises(bignpm.LinearSolveError, match=r"zoh.*reduce it first.*singular"):
            System(-np.eye(2), [1, 1], [1, 1], E=E, dt=0).discretize(1.0, "zoh")
    with pytest.raises(ValueError, match=r"overflows.*shorter"):
        System([[1.0]], [1], [1], dt=0).discretize(1e3, "zoh")


def test_the_default_is_exact_where_the_model_is_small():
    pole = 0.5 + 80j
    sampled = System(models.pair(pole), [1, 0], [1, 0], dt=0).discretize(0.01)
    assert_allclose(
        np.sort(np.linalg.eigvals(sampled.A)), np.exp(0.01 * np.sort([pole, np.conj(pole)]))
    )


@pytest.mark.parametrize(
    "system", [models.heat(50, 45), models.heat(50, 45, insulated=True), models.network(6)]
)
def test_otherwise_it_is_backward_euler_for_a_diffusion(system):
    omega = np.array([0.01, 1, 10])
    s, E = -np.expm1(-0.1j * omega) / 0.1, sp.eye_array(system.n) if system.E is None else system.E
    truth = [system.C @ splu(sp.csc_array(z * E - system.A)).solve(system.B + 0j) for z in s]
    assert_allclose(system.discretize(0.1).frequency_response(omega), truth, atol=1e-12)


@pytest.mark.parametrize(
    "system",
    [models.structure(40, 30), models.ladder(1100), models.heat(50, 45, growth=50.0)],
    ids=["structure", "circuit", "unstable"],
)
def test_and_a_refusal_for_any_other_model(system):
    with pytest.raises(ValueError, match=r"Reduce it first.*bilinear.*backward_diff.*euler"):
        system.discretize(0.1)


@pytest.mark.parametrize("sides", [(9, 7), (50, 45)])
@pytest.mark.parametrize("pole", [0.01 + 80j, 0.5 + 3e4j, 1e3, 1e12])
def test_backward_euler_names_an_instability_that_no_port_sees(sides, pole):
    unstable = models.pair(pole) if pole.imag else pole
    system = models.beside(models.heat(*sides), unstable, weight=0.0)
    with pytest.warns(ModelWarning, match="hides an instability.*dt below"):
        system.discretize(0.01, "backward_diff")


def test_behind_slower_unstable_poles_too():
    hidden = scipy.linalg.block_diag(np.diag([5.0, 4, 3, 2, 1]), models.pair(0.1 + 80j))
    with pytest.warns(ModelWarning, match=r"hides an instability.*0\.1.80j"):
        models.beside(models.heat(30, 25), hidden).discretize(0.01, "backward_diff")


@pytest.mark.parametrize("pole", [0.0, 2.0, -0.01 + 80j])
def test_and_is_silent_where_it_hides_none(pole):
    block = models.pair(pole) if pole.imag else pole
    assert models.beside(models.heat(30, 25), block).discretize(0.01, "backward_diff").dt == 0.01
