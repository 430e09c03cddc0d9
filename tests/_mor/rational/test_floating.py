"""Circuits whose capacitors have no path to ground, against direct solves and the QZ algorithm."""

import field_models as models
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from benchmarks.models import direct_response
from bignpm import System, reduce


def circuit(n, decades, seed, source="current", inductors=False):
    """A resistor ladder with capacitors from 1 fF upwards across most of its rungs."""
    rng, one = np.random.default_rng(seed), sp.eye_array(n, format="csr")
    first = np.flatnonzero(rng.random(n - 1) < 0.7)
    across = one[first] - one[first + 1]
    C = across.T @ sp.diags_array(1e-15 * 10 ** rng.uniform(0, decades, len(first))) @ across
    G = 1e-3 * models.laplacian(n) + 5e-5 * one
    coils = rng.choice(n - 3, inductors * n // 6, replace=False)
    sources = {"current": one[:0], "voltage": one[first[:1]], "across a capacitor": across[:1]}
    branches = sp.vstack([one[coils] - one[coils + 3], sources[source]])
    R, L = np.zeros((2, branches.shape[0]))
    R[: len(coils)], L[: len(coils)] = 30, 10 ** rng.uniform(-9, -5, len(coils))
    A = sp.block_array([[-G, -branches.T], [branches, -sp.diags_array(R)]]) if len(R) else -G
    E = sp.block_diag([C, sp.diags_array(L)]) if len(R) else C
    port = np.eye(A.shape[0])[first[0] if source == "current" else -1]
    return System(A, port, port, E=E, dt=0)


def assert_fits(system, rom, share):
    omega = np.geomspace(1e-2, 1e12, 50)
    exact = direct_response(system, omega)
    assert abs(exact - rom.frequency_response(omega)).max() < share * abs(exact).max()
    assert rom.poles.real.max() < 0


@pytest.mark.parametrize(("n", "decades"), [(60, 9), (60, 12), (330, 9)])
@pytest.mark.parametrize(
    ("source", "inductors"), [("current", False), ("current", True), ("voltage", True)]
)
@pytest.mark.parametrize("seed", [0, 2])
def test_a_proper_circuit_gets_its_model(n, decades, source, inductors, seed):
    system = circuit(n, decades, seed, source, inductors)
    assert_fits(system, reduce(system, method="balanced", max_error=1e-3), 1e-3)


@pytest.mark.parametrize("form", ["dense", "shuffled", "other units"])
def test_in_any_form(form):
    system = circuit(60, 9, 2)
    if form == "dense":
        given = System(system.A.toarray(), system.B, system.C, E=system.E.toarray(), dt=0)
    elif form == "shuffled":
        rows = np.random.default_rng(0).permutation(60)
        given = System(system.A[rows], system.B[rows], system.C, E=system.E[rows], dt=0)
    else:
        given = models.in_units(system, 2)
    assert_fits(system, reduce(given, method="balanced", max_error=1e-3), 1e-3)


@pytest.mark.parametrize(("n", "decades"), [(60, 9), (60, 12), (330, 9)])
def test_a_voltage_across_a_capacitor_is_improper(n, decades):
    with pytest.raises(ValueError, match="improper"):
        reduce(circuit(n, decades, 1, "across a capacitor"), 6, "balanced")


@pytest.mark.parametrize("n", [40, 330])
@pytest.mark.parametrize("method", ["modal", "balanced"])
def test_the_states_are_the_callers(n, method):
    """The maps project the caller's own pencil on the model."""
    system = circuit(n, 2, 0)
    rom = reduce(system, 4 if method == "modal" else 10, method)
    right, left = rom.to_full(np.eye(rom.n)).T, rom.to_reduced(np.eye(n)).T
    assert_allclose(system.C @ right, rom.C, atol=1e-6 * abs(rom.C).max())
    sigma = abs(rom.poles).mean()
    shifted = (sigma * system.E - system.A).toarray()
    expected = np.linalg.inv(sigma * np.eye(rom.n) - rom.A)[:3, :3]  # far from the truncation
    found = (left @ np.linalg.solve(shifted, system.E @ right))[:3, :3]
    assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


def test_a_checkpoint_gives_the_same_model(tmp_path):
    system, path = circuit(330, 9, 0), tmp_path / "run"
    first, second = (reduce(system, 8, "balanced", checkpoint=path) for _ in range(2))
    assert_allclose(second.poles, first.poles)
    assert_allclose(second.to_full(np.ones(8)), first.to_full(np.ones(8)))


@pytest.mark.parametrize("n", [30, 500])
def test_they_hide_no_unstable_pole(n):
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    E = sp.block_diag([[[1.0, -1.0], [-1.0, 1.0]], sp.diags_array(np.r_[np.ones(n - 3), -1e-19])])
    rom = reduce(System(A, np.eye(n, 1), np.eye(1, n), E=E, dt=0), 6, "balanced")
    assert_allclose(rom.poles[rom.poles.real > 0], [2.1e19])
