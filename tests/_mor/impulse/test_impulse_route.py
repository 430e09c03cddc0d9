"""The route by products: which modes it splits off, and how it follows the remainder."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from promises import opaque
from small_models import peak, response, with_poles

import bignpm
from bignpm import ModelWarning, System, reduce

ANGLES = np.r_[0, np.geomspace(1e-4, np.pi, 300)]


@pytest.mark.usefixtures("impulse_route")
def test_more_modes_are_taken_where_the_remainder_is_slow():
    slow = 1 - np.geomspace(1e-7, 1e-4, 20)
    rom = reduce(with_poles(*slow, n=310, inputs=1, outputs=1), 3, "balanced")
    assert len(rom.subspace.eigenvalues) >= 20
    assert rom.error().uncertainty < 0.1 * rom.error().peak


def test_an_unstable_pole_at_the_edge_of_a_crowd_is_not_left_out_in_silence():
    A = opaque(sp.diags_array(np.r_[1.5, 1.4, np.linspace(1.0005, 0.2, 998)]))
    with pytest.warns(ModelWarning, match="leave out a pole"):
        rom = reduce(System(A, np.ones(1000), np.ones(1000)), 2, "modal")
    assert rom.error().peak == np.inf


def test_a_fast_bulk_is_not_resolved_into_modes():
    rom = reduce(with_poles(0.99, 0.95), 10, "balanced")
    assert_allclose(rom.subspace.eigenvalues, [0.99, 0.95])


def test_the_remainder_can_be_stopped_like_a_solve():
    system = with_poles(0.85)  # no pole is slow enough to be split off
    for reason, limit in [("callback", lambda _: True), ("time_limit", 0)]:
        with pytest.raises(bignpm.ConvergenceError, match="had not died out") as stopped:
            reduce(system, 4, "balanced", **{reason: limit})
        assert stopped.value.reason == reason


@pytest.mark.usefixtures("impulse_route")
def test_a_remainder_that_cannot_die_out_is_warned_of(monkeypatch):
    monkeypatch.setattr("bignpm._mor.impulse.build.max_modes", lambda _: 8)
    monkeypatch.setattr("bignpm._mor.impulse.build._MAX_HANKEL_ROWS", 4096)
    system = with_poles(*1 - np.geomspace(1e-6, 1e-4, 12), n=310, inputs=1, outputs=1)
    with pytest.warns(bignpm.AccuracyWarning, match="has not died out.*longer sample time"):
        rom = reduce(system, 4, "balanced")
    assert peak(response(system, ANGLES) - response(rom, ANGLES)) < rom.error_bound


@pytest.mark.usefixtures("impulse_route")
@pytest.mark.parametrize(
    ("pair", "way"), [(0.5 + 0.001j, "a Chebyshev series"), (0.9j, "plain steps")]
)
def test_a_slow_remainder_takes_the_short_cut_only_near_the_real_axis(pair, way, caplog):
    n, angles = 1500, np.r_[0, np.geomspace(1e-4, np.pi, 2000)]
    poles = np.r_[0.9999, 0.9995, np.linspace(0.998, 0, n - 4)]
    turn = [[pair.real, pair.imag], [-pair.imag, pair.real]]
    rom = reduce(
        System(sp.block_diag([sp.diags_array(poles), turn]), np.ones(n), np.ones(n)), 2, "modal"
    )
    dropped = np.r_[poles[2:], pair, pair.conjugate()]
    errors = abs((1 / (np.exp(1j * angles)[:, None] - dropped)).sum(axis=1))
    assert rom.error().peak == pytest.approx(errors.max(), rel=1e-3)
    assert f"found by {way}" in caplog.text


@pytest.mark.parametrize(
    ("form", "solver", "by_products"),
    [
        (sp.csr_array, "auto", False),
        (sp.csr_array, "amg", True),
        (sp.csr_array.toarray, "auto", True),
        (opaque, "auto", True),
    ],
)
@pytest.mark.usefixtures("no_krylov_space")
def test_it_is_taken_where_no_sparse_factors_are_to_be_had(form, solver, by_products, caplog):
    caplog.set_level(logging.INFO, logger="bignpm")
    poles = np.linspace(0.98, 0, 400)
    system = System(form(sp.diags_array(poles, format="csr")), np.ones(400), np.ones(400))
    rom = reduce(system, 8, "balanced", solver=solver)
    assert ("by shifted solves" not in caplog.text) == (rom.subspace is not None) == by_products
    exact = (1 / (np.exp(1j * ANGLES)[:, None] - poles)).sum(axis=1)
    assert (
        abs(response(rom, ANGLES).ravel() - exact).max() <= rom.error_bound < 1e-3 * abs(exact[0])
    )
