"""Galerkin projection, against direct solves with the full structure."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from assembled import Plate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from vibrating import (
    assert_fits,
    bar,
    beam,
    chain,
    dashpots,
    reduced,
    rotor,
    squares,
    states,
    true_errors,
    with_multipliers,
)

import bignpm
from benchmarks import structures
from benchmarks.vibration import gains
from bignpm import AccuracyWarning, System, reduce

BAND = 0, 4e4
(K, M, NODES, _), B = bar(clamped=True)
N = len(B)
PATCH = sp.diags_array(1.0 * (NODES[:, 0] < 0.2).repeat(3))
DAMPING = {
    "none": (None, K),
    "Rayleigh": (20 * M + 1e-6 * K, K),
    "dashpots": (dashpots(N, [5, 100, N - 1], 3e3), K),
    "a dashpot that blocks": (1e-7 * K + dashpots(N, [N - 1], 1e8), K),
    "overdamped": (1e-3 * K, K),
    "hysteretic": (None, (1 + 0.02j) * K),
    "a lossy patch": (None, K + 0.1j * PATCH @ K @ PATCH),
}


@pytest.mark.parametrize("kind", DAMPING)
def test_any_damping_is_fitted_at_each_frequency(kind):
    rom = reduced(M, *DAMPING[kind], B, band=BAND)
    assert_fits(rom, M, *DAMPING[kind], B)
    m, d, k, b, c, _ = rom.structure
    report, natural = rom.error(), squares(K, M)
    assert (rom.method, rom.n, rom.E) == ("galerkin", 2 * len(m), None)
    assert report.modes == np.sum(natural < BAND[1] ** 2) >= len(m) - 14
    assert report.judged_at == (1e-3 if kind == "none" else None)
    for matrix in m, d, k.real:
        assert np.array_equal(matrix, matrix.T)
        assert np.linalg.eigvalsh(matrix).min() >= -1e-12 * abs(matrix).max()
    assert np.array_equal(m, np.eye(len(m)))
    assert_allclose(c, b.T, atol=1e-12 * abs(b).max())
    assert_allclose(k.diagonal().real[:3], natural[:3], rtol=1e-8)
    assert np.iscomplexobj(k) or rom.poles.real.max() <= 0


def test_the_first_order_form_is_that_of_the_structure():
    rom = reduced(M, *DAMPING["dashpots"], B, band=BAND)
    omega = np.linspace(0, 4e4, 7)
    assert_allclose(
        rom.frequency_response(omega), System.second_order(*rom.structure).frequency_response(omega)
    )
    assert_allclose(np.sort(abs(rom.poles)), np.sort(abs(np.linalg.eigvals(rom.A))), rtol=1e-7)
    sampled = rom.discretize(1e-5)
    assert sampled.structure is None
    assert_allclose(sampled.step(200), rom.step(t=1e-5 * np.arange(200)), atol=1e-15)


@pytest.mark.parametrize("max_error", [1e-2, 1e-5, 1e-8])
def test_another_error(max_error):
    model = M, *DAMPING["Rayleigh"], B[:, :1], B.T[1:]
    assert_fits(reduced(*model, band=BAND, max_error=max_error), *model, max_error=max_error)
    again = reduced(*model, band=BAND).truncate(max_error=max_error)
    assert_fits(again, *model, max_error=max_error)


PORTS = {
    "velocities": (B, None, B.T),
    "both kinds of output": (B, 1e4 * B.T[::-1], B.T),
    "every displacement": (B, np.eye(N)),
    "many inputs": (np.eye(N)[:, ::25], np.eye(N)[::25]),
    "a rotating force": (B[:, :1] + 1j * B[:, 1:], B.T),
    "an input of zeros, and one twice": (B[:, [0, 0, 1]] * [1, 1, 0], B.T),
}


@pytest.mark.parametrize("ports", PORTS)
def test_any_ports(ports):
    model = M, *DAMPING["Rayleigh"], *PORTS[ports]
    assert_fits(rom := reduced(*model, band=BAND), *model)
    assert rom.n // 2 <= rom.error().modes + 4 * PORTS[ports][0].shape[1] + 4


def test_a_narrow_band_does_not_keep_the_modes_below_it():
    model = M, *DAMPING["Rayleigh"], B
    assert_fits(rom := reduced(*model, band=(1.2e5, 1.3e5)), *model)
    assert rom.n // 2 < 0.7 * rom.error().modes


def test_copies_of_a_mode_are_all_found_but_only_the_excited_one_is_kept():
    stiffness, force = sp.kron(sp.eye_array(25), chain(12), "csr"), np.eye(300, 1)
    model = sp.eye_array(300).tocsr(), None, stiffness, force
    assert_fits(rom := reduced(*model, band=(0, 100)), *model)
    assert (rom.error().modes, rom.n // 2 < 10) == (100, True)
    found = reduced(*model, band=(0, 100), method="modal").structure.K.diagonal()
    assert_allclose(found[:100], squares(chain(12), np.eye(12), 1)[:4].repeat(25), rtol=1e-9)


def test_a_resonance_that_is_hardly_excited_is_not_missed():
    """A light, undamped absorber hangs on the chain by a very weak spring."""
    stiffness = sp.block_diag([chain(60), [[0.0]]]).tolil()
    stiffness[np.ix_([20, 60], [20, 60])] += 1e-3 * np.array([[1, -1], [-1, 1]])
    mass = sp.diags_array(np.r_[np.ones(60), 1e-3 / 23.0**2]).tocsr()
    model = mass, sp.block_diag([0.05 * sp.eye_array(60), [[0.0]]], "csr"), stiffness.tocsr()
    force = np.eye(61, 1, -7)
    rom, omega = reduced(*model, force, band=(0, 40)), 23 + np.linspace(-1, 1, 101) * 1e-4
    values = force.T @ states(*model, force, 1j * omega)
    assert np.ptp(gains(values)) > 0.1 * gains(values).min()
    assert (gains(values - rom.frequency_response(omega)) <= 1e-3 * gains(values)).all()


@pytest.mark.parametrize("damped", [True, False])
def test_a_rotor(damped):
    mass, damping, stiffness = rotor()
    model = (
        mass,
        damping if damped else (damping - damping.T) / 2,
        stiffness,
        np.eye(80)[:, [9, 60]],
    )
    assert_fits(rom := reduced(*model, band=(0, 40)), *model)
    assert rom.n < 80
    assert (rom.error().judged_at is None) == damped
    d = rom.structure.D
    assert abs(d - d.T).max() > 1
    assert np.linalg.eigvalsh(d + d.T).min() > -1e-12
    assert np.linalg.eigvals(rom.A).real.max() < 1e-9


def test_a_backward_whirl_that_falls_into_the_band_from_far_above():
    spin = sp.csr_array(([4e3, -4e3], ([78, 79], [79, 78])), (80, 80))
    stiffness = sp.block_diag([chain(78), 1e5 * sp.eye_array(2)]).tolil()
    stiffness[np.ix_([5, 78], [5, 78])] += 30 * np.array([[1, -1], [-1, 1]])
    model = sp.eye_array(80).tocsr(), spin, stiffness.tocsr(), np.eye(80, 1, -11)
    assert_fits(rom := reduced(*model, band=(0, 40)), *model)
    true = np.linalg.eigvals(System.second_order(*model).A.toarray()).imag
    true = np.sort(true[(true > 0) & (true < 40)])
    assert_allclose(np.sort(rom.poles.imag[rom.poles.imag > 0])[: len(true)], true, rtol=1e-4)


@pytest.mark.parametrize("ratio", [0.02, [0.002, 0.01, 0.05]])
def test_a_damping_ratio_for_each_mode(ratio):
    rom = reduced(M, None, K, B[:, 1:], band=BAND, damping_ratio=ratio)
    values, modes = scipy.linalg.eigh(K.toarray(), M.toarray())
    each, omega = (
        np.pad(np.ravel(ratio), (0, N - np.size(ratio)), "edge"),
        rom.error().omega[:, None],
    )
    true = ((B[:, 1] @ modes) ** 2 / (values - omega**2 + 2j * each * values**0.5 * omega)).sum(1)
    errors = abs(rom.frequency_response(omega).ravel() / true - 1)
    assert errors.max() <= rom.error().pointwise <= 1e-3
    _, d, k, *_ = rom.structure
    assert_allclose(d.diagonal()[:2] / 2 / k.diagonal()[:2] ** 0.5, each[:2], rtol=1e-9)


def test_an_order_alone_fits_upwards():
    model = M, *DAMPING["Rayleigh"], B
    small, large = reduced(*model, r=24), reduced(*model, r=24).truncate(60)
    for rom, order in (small, 24), (large, 60), (large.lower(40), 40):
        assert (rom.n, rom.method) == (order, "galerkin")
        assert_fits(rom, *model)
        assert rom.error().modes >= order // 2 - 8
    assert small.error().band[1] < large.lower(40).error().band[1] < large.error().band[1]
    finer = small.truncate(max_error=1e-6)
    assert finer.error().band == small.error().band
    assert_fits(finer, *model, max_error=1e-6)


@pytest.mark.parametrize("options", [{"r": 2}, {"r": 10, "band": BAND}])
def test_a_model_that_is_too_small_says_how_wrong_it_is(options):
    model = M, *DAMPING["Rayleigh"], B
    report, errors = true_errors(rom := reduced(*model, **options), *model)
    assert rom.n == options["r"]
    assert 0.01 < errors.max() <= report.pointwise <= 1.1 * errors.max()
    with pytest.raises(ValueError, match="raise r"):
        reduced(*model, r=options["r"], band=BAND, max_error=1e-3)


def test_a_report_reaches_the_first_mode_however_small_the_order():
    mass, stiffness = (X[2:, 2:] for X in beam(30))
    rom = reduced(mass, 1e-5 * stiffness, stiffness, np.eye(60, 1, -58), r=2)
    assert rom.error().band[1] > np.sqrt(squares(stiffness, mass, 0)[0])
    assert (
        reduced(mass, None, stiffness, np.eye(60, 1, -58), damping_ratio=0.02).error().modes == 60
    )


@pytest.mark.parametrize("length", [1.0, 2e-4])
def test_a_force_beside_a_moment(length):
    mass, stiffness = (X[2:, 2:] for X in beam(60, length, length / 50))
    model = mass, None, stiffness, np.eye(120, 2, -118)
    assert_fits(reduced(*model, band=(0, 5e3 / length)), *model)


def test_a_band_far_beyond_all_modes():
    mass, stiffness = (X[2:, 2:] for X in beam(10))
    model = mass, 1e-6 * stiffness, stiffness, np.eye(20, 1, -18)
    assert_fits(rom := reduced(*model, band=(0, 1e10)), *model)
    assert (rom.error().rigid_modes, rom.error().modes) == (0, 20)


def test_one_triangle_gets_a_warning():
    with pytest.warns(bignpm.ModelWarning, match="K is triangular"):
        reduced(np.eye(9), np.eye(9), sp.triu(chain(9)), np.eye(9, 1), r=2)


def test_match_dc():
    rom = reduced(M, *DAMPING["Rayleigh"], B, band=(1e4, 2e4), match_dc=True)
    assert_allclose(rom.frequency_response(0.0), B.T @ states(M, None, K, B, [0])[0], rtol=1e-7)


def test_a_small_channel_has_a_report_of_its_own():
    model = M, *DAMPING["Rayleigh"], B, B.T * [[1e-6], [1]]
    rom = reduced(*model, band=BAND, method="modal")
    report, errors = true_errors(rom, *model, output=0, input=1)
    assert errors.max() <= report.pointwise <= 1.1 * errors.max()
    assert report.peak < 1e-4 * rom.error().peak
    with pytest.raises(ValueError, match="output"):
        rom.error(output=2)


def test_displacements_are_right_to_the_stated_share_of_their_energy():
    D = DAMPING["dashpots"][0]
    rom = reduced(M, D, K, B, B.T[:1], band=BAND)
    points, energy = 1j * rom.error().omega[::3], K + (BAND[1] / 10) ** 2 * M
    worst = 0
    for s, true in zip(points, states(M, D, K, B, points), strict=True):
        q = np.linalg.solve(s * np.eye(rom.n) - rom.A, rom.B)
        x, velocity = np.hsplit(rom.to_full(q.T), 2)
        assert_allclose(velocity, s * x, atol=1e-9 * abs(s * x).max())
        sizes = [np.einsum("ij,ij->j", Y.conj(), energy @ Y).real for Y in (true - x.T, true)]
        worst = max(worst, np.sqrt(sizes[0] / sizes[1]).max())
    assert 0.3 * rom.error().field < worst <= rom.error().field <= 0.011
    assert_allclose(rom.to_reduced(rom.to_full(np.ones(rom.n))), 1, rtol=1e-8)


def test_rotations_without_mass_and_a_moment_on_one():
    stiffness, mass, *_ = structures.grillage(0.08)
    loads = np.eye(mass.shape[0])[:, [40, 41, 42]]
    for band in (0, 100), (0, 3e3):  # the second holds every mode
        model = mass, 0.1 * mass + 1e-4 * stiffness, stiffness, loads
        assert_fits(rom := reduced(*model, band=band), *model)
        assert np.isfinite(rom.step(t=[0.1, 1])).all()


@pytest.mark.parametrize("method", ["galerkin", "modal", "craig-bampton"])
@pytest.mark.parametrize("kind", ["none", "all rows", "displacements", "dashpots"])
def test_lagrange_multipliers(kind, method):
    mass, stiffness, loads, inner = with_multipliers(*bar())
    some = 2e-7 * inner + dashpots(len(loads), [100], 300.0)
    D = {"none": None, "all rows": 2e-7 * stiffness, "displacements": 2e-7 * inner}.get(kind, some)
    options = {"interface": [200, 201]} if method == "craig-bampton" else {}
    rom = reduced(mass, D, stiffness, loads, band=BAND, method=method, max_error=1e-3, **options)
    assert_fits(rom, mass, D, stiffness, loads)
    rows, s = mass.diagonal() == 0, 2.5e4j
    true = states(mass, D, stiffness, loads, [s])[0, rows, 1]
    found = rom.to_full(np.linalg.solve(s * np.eye(rom.n) - rom.A, rom.B[:, 1]))[: len(rows)][rows]
    assert np.linalg.norm(found - true) < 0.05 * np.linalg.norm(true)


@pytest.mark.parametrize("how", ["1e30", "unit rows", "unit rows without mass"])
def test_supports_that_are_left_in_the_matrices(how):
    fem = Plate(14, 13)
    stiffness, mass = fem.fixed(how)
    free = np.flatnonzero(fem.edge == 0)
    load = np.eye(fem.n)[:, free[[7]]]
    rom = reduced(mass, 1e-3 * stiffness, stiffness, load, band=(0, 15))
    inner = [sp.csr_array(X)[free][:, free] for X in (mass, 1e-3 * stiffness, stiffness)]
    assert_fits(rom, *inner, load[free])
    assert not rom.to_full(np.ones(rom.n))[np.tile(fem.edge, 2) == 1].any()


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_any_units(seed):
    rng = np.random.default_rng(seed)
    units, time = 10.0 ** rng.uniform(-5, 5, N), 10.0 ** rng.uniform(-6, 6)
    mass, damping, stiffness = (
        sp.csr_array(units[:, None] * X * units) for X in (M, *DAMPING["dashpots"])
    )
    model = mass * time**2, damping * time, stiffness, units[:, None] * B
    rom, plain = (
        reduced(*model, band=(0, BAND[1] / time)),
        reduced(M, *DAMPING["dashpots"], B, band=BAND),
    )
    omega = plain.error().omega[::10]
    values = plain.frequency_response(omega)
    assert (gains(rom.frequency_response(omega / time) - values) < 2e-3 * gains(values)).all()
    assert abs(rom.n - plain.n) <= 4


def flutter(coupling):
    mass, damping, stiffness = rotor(spin=0.0)
    return (
        mass,
        damping + 0.05 * mass,
        stiffness + sp.kron([[0, coupling], [-coupling, 0]], sp.eye_array(40)),
    )


@pytest.mark.parametrize(
    "model",
    [
        flutter(0.5),
        flutter(30),
        (*flutter(0)[:1], flutter(0)[1] - dashpots(80, [30], 0.5), flutter(0)[2]),
    ],
    ids=["stable", "flutter", "negative damping"],
)
def test_where_the_energy_proves_nothing_the_unstable_poles_are_searched_for(model):
    system = System.second_order(*model, np.eye(80, 1, -9))
    true = np.linalg.eigvals(system.A.toarray())
    assert reduce(system, band=(0, 30)).method == "balanced"
    rom = reduce(system, band=(0, 30), method="galerkin")
    assert_fits(rom, *model, np.eye(80, 1, -9))
    found = rom.poles[rom.poles.real > 0]
    assert_allclose(np.sort(found.imag), np.sort(true[true.real > 0].imag), rtol=1e-7)
    assert "search" in rom.error().stability


def test_a_projection_with_unstable_poles_of_its_own_is_no_result():
    mass, damping, stiffness = flutter(0)
    model = mass, damping - dashpots(80, [30], 3.0), stiffness, np.eye(80, 1, -9)
    with pytest.raises(ValueError, match="unstable poles that the full model lacks"):
        reduced(*model, band=(0, 30), method="galerkin")
    with pytest.warns(bignpm.ModelWarning, match="unstable poles, and the full one 16"):
        reduced(*model, r=80, band=(0, 30), method="galerkin")


def test_a_bulky_part_is_asked_for_its_band_at_once():
    part = structures.block(0.55)
    with pytest.raises(ValueError, match="pass band"):
        reduced(part.M, 1e-6 * part.K, part.K, np.ones(part.K.shape[0]))


def test_a_buckled_mode_is_kept_and_named():
    stiffness = chain(50) - 60 * sp.eye_array(50)
    model = sp.eye_array(50).tocsr(), 0.1 * sp.eye_array(50).tocsr(), stiffness, np.eye(50, 1, -9)
    assert_fits(rom := reduced(*model, band=(0, 60)), *model)
    lowest = np.linalg.eigvalsh(stiffness.toarray())[0]
    assert rom.poles[0] == pytest.approx(np.sqrt(0.05**2 - lowest) - 0.05)
    assert "negative stiffness" in rom.error().stability


def test_a_gain_below_rounding_is_not_claimed():
    model = sp.eye_array(50), 1e-4 * chain(50), chain(50), np.eye(50, 1), np.eye(50)[-1:]
    with pytest.warns(AccuracyWarning, match="cannot be confirmed near omega = 2"):
        assert reduced(*model, band=(0, 300)).error().pointwise > 1


def test_which_method_is_taken():
    damped = System.second_order(sp.eye_array(30), 1e-3 * chain(30), chain(30), np.eye(30, 1))
    for options in {}, {"r": 40, "max_error": 1e-2}, {"r": 10, "solver": "amg"}:
        assert reduce(damped, **options).structure is None
    first_order = System(damped.A, damped.B, damped.C, E=damped.E, dt=0)
    assert (reduce(first_order, 10).method, first_order.structure) == ("balanced", None)
    assert reduce(first_order, 10, "galerkin").structure is not None
    assert reduced(np.eye(3), None, chain(3), np.eye(3, 1)).n == 6


def test_hysteretic_damping_has_no_response_in_time():
    system = System.second_order(M, *DAMPING["hysteretic"], B)
    for model in system, reduce(system, band=BAND):
        with pytest.raises(ValueError, match="damping_ratio"):
            model.discretize(1e-5)
        with pytest.raises(ValueError, match="frequency domain"):
            model.step(t=[1e-3])


EYE = sp.eye_array(2000).tocsr()
REFUSALS = [
    ((M, None, K, B), {}, "pass band"),
    ((EYE, None, chain(2000), np.eye(2000, 1)), {"band": (0, 500)}, "2,000 modes"),
    ((M, None, K, B), {"band": BAND, "damping_ratio": 2}, "pass 0.02"),
    ((M, None, K, B), {"band": BAND, "damping_ratio": -0.1}, "damping_ratio"),
    ((M, None, K, B), {"r": 4, "method": "balanced", "damping_ratio": 0.1}, "galerkin"),
    ((M, None, K, B), {"r": 4, "method": "galerkin", "shift": 0}, "belong to"),
    ((M + sp.eye_array(N, k=1), None, K, B), {"r": 4, "method": "galerkin"}, "mass is not real"),
    (
        (np.diag([1, 0]), None, np.diag([1, 0]), [1, 0]),
        {"r": 2},
        "row 1 of the structure has no mass",
    ),
    ((-M, None, K, B), {"band": BAND, "method": "galerkin"}, "positive semidefinite"),
    ((M, None, K, B), {"band": BAND, "method": "galerkin", "solver": "amg"}, "factorisation"),
]


@pytest.mark.parametrize(("model", "options", "message"), REFUSALS)
def test_a_refusal_names_its_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        reduced(*model, **options)


def test_a_first_order_model_is_refused():
    with pytest.raises(ValueError, match="second_order"):
        reduce(bignpm.gallery.system("small"), 4, "galerkin")
