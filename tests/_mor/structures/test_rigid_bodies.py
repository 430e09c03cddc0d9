"""Free structures, by every method."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from vibrating import assert_fits, bar, beam, chain, dashpots, reduced, squares, states, with_digits

from benchmarks.vibration import gains
from bignpm import System, reduce

BAND = 0, 4e4
(K, M, NODES, _), B = bar((8, 2, 1))
N = len(B)
STIFFNESS = {
    "exact": K,
    "ten digits": with_digits(K),
    "ten digits in other units": with_digits(K / 25.4) * 25.4,
    "single precision": sp.csr_array((K + K.T) / 2).astype(np.float32).astype(float),
}


@pytest.mark.parametrize("kind", STIFFNESS)
@pytest.mark.parametrize("method", ["galerkin", "modal"])
def test_six_rigid_body_modes_are_recognised_and_kept(kind, method):
    stiffness = STIFFNESS[kind]
    model = M, 1e-6 * stiffness, stiffness, B
    assert_fits(rom := reduced(*model, band=BAND, method=method, max_error=1e-3), *model)
    report = rom.error()
    assert report.rigid_modes == 6
    if kind == "single precision":  # their scatter shows in the band
        found = rom.structure.K.diagonal()[:6]
        assert_allclose(found, squares(stiffness, M)[:6], atol=0.01)
        assert ("drifts" in report.stability) == (found.min() < 0)
    else:
        assert abs(rom.structure.K[:6]).max() < 1e-12
        assert np.linalg.eigvals(rom.A).real.max() < 1e-6
        assert report.band[0] < (5 if kind == "exact" else 500)
    assert report.peak / report.relative_peak < 1e-6 < report.full_gain.max() or kind != "exact"


def test_a_free_body_accelerates_by_newtons_law():
    push = M @ np.tile([0, 0, 1.0], len(NODES))
    rom = reduced(M, 1e-6 * STIFFNESS["ten digits"], STIFFNESS["ten digits"], push, band=BAND)
    assert_allclose(rom.step(t=[1, 100]).ravel(), push.sum() * np.array([1, 1e4]) / 2, rtol=1e-6)


def test_a_soft_suspension_is_no_rigid_body():
    hung = K + 40 * M  # at 1 Hz, where the first elastic mode is at 800
    assert_fits(rom := reduced(M, 0.1 * M, hung, B, band=BAND), M, 0.1 * M, hung, B)
    assert (rom.error().rigid_modes, rom.error().band[0]) == (0, 0)
    assert_allclose(rom.structure.K.diagonal()[:6], 40, rtol=1e-4)


def test_three_bodies_and_an_order_alone():
    mass, stiffness = (sp.block_diag([X, 2 * X, 3 * X], "csr") for X in (M, K))
    model = mass, 1e-6 * stiffness, stiffness, np.vstack([B, B, B])
    assert_fits(rom := reduced(*model, r=70), *model)
    assert rom.error().rigid_modes == 18
    with pytest.raises(ValueError, match="at least 36 states"):
        reduced(*model, r=8)


@pytest.mark.parametrize("kind", ["exact", "ten digits"])
@pytest.mark.parametrize("damping", ["stiffness", "Rayleigh", "dashpot"])
def test_balanced_truncation(kind, damping):
    stiffness = STIFFNESS[kind]
    more = {"stiffness": 0 * M, "Rayleigh": 0.01 * M, "dashpot": dashpots(N, [2], 300.0)}[damping]
    model = M, 2e-6 * stiffness + more, stiffness, B
    rom, omega = reduced(*model, r=50, method="balanced"), np.geomspace(2e3, 1e5, 60)
    X = states(*model, 1j * omega)
    errors = gains(B.T @ X - rom.frequency_response(omega))
    assert (rom.n, rom.method, rom.structure) == (50, "balanced", None)
    assert errors.max() <= 1.1 * rom.error().peak + 1e-6 * gains(B.T @ X).max()
    assert rom.error().relative_peak < 1e-3
    assert rom.poles.real.max() < 1e-6
    lost = reduced(*model).frequency_response(omega) - B.T @ X
    assert gains(lost).max() < 1e-3 * rom.error().full_gain.max() < 1e-8
    assert rom.lower(30).error().peak > rom.error().peak > rom.truncate(60).error().peak
    field = rom.to_full(np.linalg.solve(2e3j * np.eye(50) - rom.A, rom.B).T)[:, :N].T
    assert np.linalg.norm(field - X[0]) < 1e-2 * np.linalg.norm(X[0])
    assert_allclose(rom.to_reduced(rom.to_full(np.ones(50))), 1, rtol=1e-6)


def test_the_poles_nearest_a_shift_come_with_the_rigid_body():
    natural = np.sqrt(squares(K, M)[6:])
    for shift, r, true in (0, 16, natural[:2]), (1j * natural[3], 2, natural[[3]]):
        poles = reduced(M, 1e-7 * K, K, B, r=r, shift=shift).poles
        assert np.sum(abs(poles) < 1e-6) == 12
        assert abs(np.subtract.outer(abs(poles), true) / true).min(axis=0).max() < 1e-8
    with pytest.raises(ValueError, match="rigid-body modes take 12 states"):
        reduced(M, 1e-7 * K, K, B, r=10, method="balanced")


@pytest.mark.parametrize(("elements", "digits"), [(160, 8), (80, 7), (100, 8), (60, 7), (40, 10)])
def test_an_elastic_mode_that_the_digits_could_explain_stays_elastic(elements, digits):
    mass, stiffness = beam(elements)
    force, first = np.eye(mass.shape[0], 1), np.sqrt(squares(stiffness, mass, 1e3)[2])
    rom = reduced(
        mass, None, with_digits(stiffness, digits), force, band=(0, 10 * first), damping_ratio=0.02
    )
    assert rom.error().rigid_modes <= 2  # none, if they have moved too near the elastic ones
    elastic = rom.poles[(first / 2 < rom.poles.imag) & (rom.poles.imag < 10 * first)]
    assert len(elastic) >= 4
    assert_allclose(-elastic.real / abs(elastic), 0.02)


@pytest.mark.parametrize("size", [0.1, 30, 1e4])
@pytest.mark.parametrize("elements", [11, 24])
def test_a_free_beam_on_one_dashpot_from_rest(elements, size):
    mass, stiffness = beam(elements)
    model = mass, dashpots(2 * elements + 2, [6], size), stiffness, np.eye(2 * elements + 2, 1)
    assert_fits(rom := reduced(*model, band=(0, 5e3)), *model)
    assert rom.n <= 24
    assert rom.error().relative_peak < 1e-3


@pytest.mark.parametrize("friction", [0, 0.3, 1e3])
@pytest.mark.parametrize("n", [2, 5, 40])
def test_a_drive_train_of_any_length(n, friction):
    stiffness = chain(n) - dashpots(n, [0, n - 1], 1e4)
    model = sp.eye_array(n).tocsr(), 1e-3 * stiffness + dashpots(n, [0], friction), stiffness
    system, omega = System.second_order(*model, np.eye(n, 1)), np.geomspace(1, 1e3, 50)
    true = states(*model, np.eye(n, 1), 1j * omega)[:, :1]
    rom = reduce(system, method="balanced", max_error=1e-6)
    assert (
        gains(true - rom.frequency_response(omega)).max()
        <= rom.error_bound + 1e-9 * abs(true).max()
    )
    poles = np.linalg.eigvals(system.A.toarray())
    found = reduce(system, min(2 * n, 10), "modal").poles
    assert abs(np.subtract.outer(found, poles)).min(axis=1).max() < 1e-4
    assert reduce(system, 2, "modal").n <= 3


def test_a_spinning_free_body():
    spin = sp.csr_array(
        M @ sp.kron(sp.eye_array(len(NODES)), [[0, 0, 0], [0, 0, 200], [0, -200, 0]])
    )
    model, omega = (M, 2e-6 * K + spin, K, B), np.geomspace(10, 4e4, 50)
    assert_fits(reduced(*model, band=BAND), *model)
    rom = reduced(*model, method="balanced")
    errors = gains(B.T @ states(*model, 1j * omega) - rom.frequency_response(omega))
    assert errors.max() < 1e-9
