"""Modal reduction: the paper's claims, and the options on top of it."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from small_models import assert_same_set, explicit, peak, response, with_poles

import bignpm
from bignpm import ModelWarning, System, reduce

POLES = np.array([0.99, 0.6 + 0.75j, 0.6 - 0.75j, -0.93, 0.9, 0.85])
ANGLES = np.linspace(0, np.pi, 40)
REALIZATIONS = ["right", "left"]


@pytest.fixture(scope="module")
def system():
    return with_poles(0.99, 0.6 + 0.75j, -0.93, 0.9, 0.85)


def partial_fractions(system, poles):
    """The terms of the transfer function that belong to these poles, from LAPACK's vectors."""
    A, B = explicit(system)
    values, vectors = np.linalg.eig(A)
    keep = abs(np.subtract.outer(values, poles)).argmin(axis=0)
    B, C = np.linalg.solve(vectors, B)[keep], system.C @ vectors[:, keep]
    return np.array([C / (z - values[keep]) @ B + system.D for z in np.exp(1j * ANGLES)])


@pytest.mark.parametrize("realization", REALIZATIONS)
def test_poles_and_hence_stability_are_kept(system, realization):
    rom = reduce(system, 6, realization=realization)
    assert_same_set(np.linalg.eigvals(rom.A), POLES, 1e-9)
    assert_allclose(abs(rom.poles), abs(POLES), atol=1e-9)
    assert isinstance(rom, System) and rom.E is None and rom.dt == system.dt
    assert all(type(M) is np.ndarray and M.dtype == float for M in (rom.A, rom.B, rom.C, rom.D))


@pytest.mark.parametrize("realization", REALIZATIONS)
def test_both_realisations_have_the_transfer_function_of_the_kept_poles(system, realization):
    rom = reduce(system, 6, realization=realization)
    assert_allclose(response(rom, ANGLES), partial_fractions(system, POLES), atol=1e-5)


def test_the_realisations_are_the_papers_formulas(system):
    right, left = (reduce(system, 6, realization=name) for name in REALIZATIONS)
    A, B, C = system.A, system.B, system.C
    U, V = right.subspace.basis, right.subspace.left_basis
    inverse = np.linalg.inv(V.T @ U)
    for rom, formulas in [
        (right, (U.T @ A @ U, inverse @ V.T @ B, C @ U)),
        (left, (V.T @ A @ V, V.T @ B, C @ U @ inverse)),
    ]:
        for found, expected in zip((rom.A, rom.B, rom.C), formulas, strict=True):
            assert_allclose(found, expected, atol=1e-8)


def hautus(A, B):
    """Zero if a pole cannot be reached."""
    pencils = (np.hstack([A - pole * np.eye(len(A)), B]) for pole in np.linalg.eigvals(A))
    return min(scipy.linalg.svdvals(pencil)[-1] for pencil in pencils)


@pytest.mark.parametrize("realization", REALIZATIONS)
def test_reachability_and_observability_are_kept_and_not_invented(system, realization):
    rom = reduce(system, 6, realization=realization)
    assert min(hautus(rom.A, rom.B), hautus(rom.A.T, rom.C.T)) > 1e-2

    values, left = np.linalg.eig(system.A.toarray().T)
    blind = left[:, [abs(values - 0.9).argmin()]].real
    B = system.B - blind @ (blind.T @ system.B)
    rom = reduce(System(system.A, B, system.C), 6, realization=realization)
    assert hautus(rom.A, rom.B) < 1e-7 < 1e-2 < hautus(rom.A.T, rom.C.T)


def test_a_conjugate_pair_is_not_cut(system):
    assert_same_set(reduce(system, 2, "modal").poles, POLES[:3], 1e-9)


def test_a_complex_system(system):
    turned = System(np.exp(0.3j) * system.A, (1 + 2j) * system.B, system.C - 1j)
    truth = partial_fractions(turned, np.exp(0.3j) * POLES[:4])
    for realization in REALIZATIONS:
        rom = reduce(turned, 4, realization=realization)
        assert_allclose(rom.frequency_response(ANGLES), truth, atol=1e-5)


def test_a_mass_matrix_changes_nothing(system):
    E = sp.diags_array([0.5, 4.0, -1.5], offsets=[-1, 0, 1], shape=system.A.shape)
    pencil = System(E @ system.A, E @ system.B, system.C, system.D, E)
    assert_allclose(
        response(reduce(pencil, 6, "modal"), ANGLES), partial_fractions(system, POLES), atol=1e-5
    )


@pytest.mark.usefixtures("no_krylov_space")
@pytest.mark.parametrize("method", ["modal", "balanced"])
def test_the_order_is_lowered_without_the_full_model(system, method):
    products = []

    def counted(matrix):
        return lambda x: products.append(1) or matrix @ x

    A = LinearOperator(system.A.shape, counted(system.A), counted(system.A.T), dtype=float)
    rom = reduce(System(A, system.B, system.C, system.D, dt=system.dt), 6, method)
    products.clear()
    lower = rom.lower(5).lower(3)
    assert not products and lower.n == 3
    assert_allclose(response(lower, ANGLES), response(reduce(system, 3, method), ANGLES), atol=1e-5)


def test_a_jordan_block_is_kept_whole():
    system = with_poles([[0.95, 1], [0, 0.95]], 0.9, radius=0.5)
    late = slice(50, None)  # the dropped modes have died out by then
    assert_allclose(
        reduce(system, 3, "modal").impulse(80)[late], system.impulse(80)[late], atol=1e-6
    )


def test_a_shift_keeps_the_poles_nearest_to_it(system):
    rom = reduce(system, 2, shift=0.88)
    assert_allclose(response(rom, ANGLES), partial_fractions(system, [0.9, 0.85]), atol=1e-5)
    omega = [rom.error().peak_frequency]
    error = peak(system.frequency_response(omega) - rom.frequency_response(omega))
    assert rom.error().peak == pytest.approx(error, rel=1e-3)


def test_ranking_by_contribution_passes_over_a_mode_that_is_hardly_driven():
    A = sp.block_diag([[[0.99]], [[0.9, 0.3], [-0.3, 0.9]], sp.diags(0.8 ** np.arange(1, 400))])
    B = np.r_[1e-6, 1, 1, 1e-6, 1, np.full(397, 1e-6)]
    rom = reduce(System(A, B, np.ones(402)), 3, select="contribution")
    assert_same_set(rom.poles, [0.9 + 0.3j, 0.9 - 0.3j, 0.64], 1e-9)
    assert rom.error().relative_peak < 1e-4
    assert_same_set(rom.lower(1).poles, [0.9 + 0.3j, 0.9 - 0.3j], 1e-9)


def test_ranking_by_contribution_keeps_a_cluster_whole():
    # The twins have residues of ±1e4, which cancel: either alone would ruin the model.
    system = with_poles([[0.9, 1], [0, 0.9001]], 0.8, radius=0.3)
    assert_same_set(reduce(system, 1, select="contribution").poles, [0.9, 0.9001], 1e-5)


@pytest.mark.parametrize("method", ["modal", "balanced"])
def test_match_dc_makes_the_steady_state_gain_exact(system, method):
    rom = reduce(system, 4, method, match_dc=True)
    for model in (rom, rom.lower(1)):
        assert_allclose(response(model, [0]), response(system, [0]), rtol=1e-9)


@pytest.mark.parametrize("method", ["modal", "balanced"])
def test_match_dc_beside_an_integrator_leaves_no_offset(method):
    system = with_poles(1.0, 0.9, 0.85)
    rom = reduce(system, 2, method, match_dc=True)
    assert_allclose(rom.step(400)[-1], system.step(400)[-1], atol=1e-4)


@pytest.mark.parametrize(("method", "max_error"), [("modal", 0.05), ("balanced", 1e-4)])
def test_max_error_picks_the_lowest_order_that_meets_it(system, method, max_error):
    angles = np.linspace(0, np.pi, 1000)
    full, rom = response(system, angles), reduce(system, method=method, max_error=max_error)
    assert peak(full - response(rom, angles)) <= max_error * peak(full)
    below = max(k for k in range(1, rom.n) if rom.lower(k).n == k)
    assert peak(full - response(rom.lower(below), angles)) > max_error * peak(full)
    with pytest.raises(ValueError, match="meets max_error"):
        reduce(system, 1, method, max_error=max_error)


def test_leaving_out_an_unstable_pole_is_warned_of():
    with pytest.warns(bignpm.ModelWarning, match="outside the unit circle"):
        rom = reduce(with_poles(1.3, 1.2, 1.1), 2, "modal")
    assert rom.error().peak == np.inf and "unbounded" in str(rom.error())


@pytest.mark.parametrize("method", ["modal", "balanced"])
def test_a_run_repeats_exactly_and_leaves_the_system_alone(system, method):
    before = [M.copy() for M in (system.A.data, system.B, system.C, system.D)]
    first, second = reduce(system, 4, method), reduce(system, 4, method)
    assert_array_equal(first.B, second.B)
    first.D[:] = 0
    for old, new in zip(before, (system.A.data, system.B, system.C, system.D), strict=True):
        assert_array_equal(old, new)


@pytest.mark.parametrize("method", ["modal", "balanced"])
def test_the_full_order_gives_the_system_back(method):
    system = with_poles(0.5 + 0.5j, n=6)
    rom = reduce(system, 6, method)
    assert_allclose(rom.impulse(20), system.impulse(20), atol=1e-10)
    assert rom.error().relative_peak < 1e-10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"r": 0}, "r must be from 1 to 400"),
        ({"r": 2.0}, "r must be an integer"),
        ({"r": 2, "method": "krylov"}, "'galerkin' or 'craig-bampton'"),
        ({"max_error": 0}, "above 0"),
        ({"r": 2, "candidates": 8}, "only with select"),
        ({"r": 2, "method": "balanced", "select": "contribution"}, "belong to"),
        ({"r": 2, "left": False}, "no option"),
        ({"r": 2, "tolerance": 1e-3}, "tolerance"),
    ],
)
def test_a_wrong_argument_is_named(system, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        reduce(system, **arguments)


def test_a_double_pole_of_a_symmetric_plate_may_be_cut_with_a_warning():
    line = sp.diags_array([0.125, 0.25, 0.125], offsets=[-1, 0, 1], shape=(20, 20))
    system = System(sp.kronsum(line, line), np.arange(400) < 30, np.arange(400) % 7 == 0)
    with pytest.warns(bignpm.NoGapWarning):
        rom = reduce(system, 2, "modal")
    assert_allclose(
        rom.poles, 0.5 + (np.cos(np.pi / 21) + np.cos([np.pi / 21, 2 * np.pi / 21])) / 4
    )
    angle = [rom.error().peak_frequency]
    error = peak(response(system, angle) - response(rom, angle))
    assert rom.error().peak == pytest.approx(error, rel=1e-2)


def test_the_default_fits_the_response_and_modal_options_imply_modes(system):
    assert reduce(system, 4).method == "balanced"
    np.testing.assert_array_equal(reduce(system, 4).A, reduce(system, 4, "balanced").A)
    implying = {"select": "modulus", "realization": "right", "shift": 1.0, "start": np.ones(400)}
    for name, value in implying.items():
        assert reduce(system, 4, **{name: value}).method == "modal"


@pytest.mark.parametrize("n", [40, 600])
@pytest.mark.parametrize(("dt", "by_products"), [(0, False), (1, False), (1, True)])
def test_an_unstable_pole_that_the_caller_leaves_out_is_named(n, dt, by_products, request):
    if by_products:
        request.getfixturevalue("impulse_route")
    rates = np.r_[0.3, 0.2, 0.1, np.linspace(-0.1, -0.9, n - 3)]
    A = sp.diags_array([rates + dt, 0.001], offsets=[0, 1], shape=(n, n))
    system = System(A, np.ones(n), np.ones(n), dt=dt)
    with pytest.warns(ModelWarning, match="leave out a pole.*drop the shift"):
        reduce(system, 2, shift=dt - 0.5123)
    with pytest.warns(ModelWarning, match="leave out a pole.*drop the shift"):
        reduce(system, 2, shift=dt + 0.31)
    for rom in reduce(system, 5, "modal"), reduce(system, 5, shift=dt + 0.31):
        assert rom.lower(3).n == 3
        with pytest.warns(ModelWarning, match="leave out a pole"):
            rom.lower(2)
    with pytest.raises(ValueError, match="must all be kept"):
        reduce(system, 5).lower(2)
