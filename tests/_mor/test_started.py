"""An initial state is part of what is fitted. The truth is the full model's free response."""

import numpy as np
import pytest
import scipy.sparse as sp
from circuits import nodes, planes, plate, true_error
from field_models import laplacian
from numpy.testing import assert_allclose
from promises import opaque

import bignpm
from bignpm import System, reduce

TIMES = np.r_[0, np.geomspace(1e-2, 1e3, 25)]
STEP = sp.eye_array(400, format="csr") - 0.2 * laplacian(20, 20)
CASES = {
    "heat": (lambda: plate(3), TIMES),
    "many ports": (lambda: plate(14), TIMES),
    "insulated": (lambda: plate(3, insulated=True), TIMES),
    "circuit": (lambda: planes(2), np.linspace(0, 1e-9, 200)),
    "steps": (lambda: System(STEP, nodes(400, 1), nodes(400, 2, 1).T), np.arange(600)),
    "operator": (lambda: System(opaque(STEP), nodes(400, 1), nodes(400, 2, 1).T), np.arange(600)),
}


def start_of(system):
    """A smooth field. In a circuit it charges the capacitors, whose states come first."""
    return (np.arange(system.n) < 121) * 1.0 if system.n < 400 else np.linspace(1, 2, system.n)


def free_error(system, rom, x0, reduced, t):
    u = np.zeros((len(t), system.inputs))
    full = system.simulate(u, x0, t=t)
    return abs(full - rom.simulate(u, reduced, t=t)).max() / abs(full).max()


@pytest.mark.parametrize("case", CASES)
def test_the_free_response_is_fitted_and_reported(case):
    build, t = CASES[case]
    x0 = start_of(system := build())
    rom, plain = reduce(system, x0=x0), reduce(system)
    error = free_error(system, rom, x0, rom.x0, t)
    assert error <= 1e-3 < free_error(system, plain, x0, plain.to_reduced(x0), t)
    assert 0.3 * rom.error().initial <= error <= 1.1 * rom.error().initial
    assert_allclose(rom.to_reduced(x0), rom.x0, atol=1e-6 * abs(rom.x0).max())
    assert (rom.inputs, plain.x0, plain.error().initial) == (system.inputs, None, None)
    assert bool(rom.error().passivity) == bool(rom.passivity()) == (not system.dt)
    if case != "operator":
        peak = max(rom.error().omega[rom.error().full_gain.argmax()], 1e-5)
        assert true_error(system, rom, np.r_[peak, np.geomspace(1e-3, 3, 12) / t[1]]) <= 1e-3


def test_other_orders_and_a_saved_model_keep_it(tmp_path):
    x0, given = start_of(system := plate(3)), start_of(system)
    bignpm.save(tmp_path / "rom.mat", rom := reduce(system, 8, x0=given, match_dc=True))
    assert_allclose(given, x0, rtol=0)
    given[:] = 0
    for model in (
        rom,
        rom.truncate(max_error=1e-6),
        bignpm.load_system(tmp_path / "rom.mat").lower(5),
    ):
        error = free_error(system, model, x0, model.x0, TIMES)
        assert error == pytest.approx(model.error().initial, rel=0.3)
        assert true_error(system, model, [0]) < 1e-9


def test_a_start_that_stays_needs_only_its_integrator():
    system = plate(2, insulated=True)
    rom = reduce(system, x0=np.ones(400))
    assert free_error(system, rom, np.ones(400), rom.x0, TIMES) < 1e-8


def test_a_checkpoint_belongs_to_its_start(tmp_path):
    x0 = start_of(system := plate(3))
    first = reduce(system, x0=x0, checkpoint=tmp_path / "run")
    assert_allclose(reduce(system, x0=x0, checkpoint=tmp_path / "run").x0, first.x0)
    for other in {}, {"x0": x0[::-1]}:
        with pytest.raises(ValueError, match="another problem, with x0"):
            reduce(system, checkpoint=tmp_path / "run", **other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": np.ones(3)}, "x0 must have 400"),
        ({"x0": np.zeros(400)}, "x0 is zero"),
        ({"x0": np.full(400, 1j)}, "must be real"),
        ({"x0": np.ones(400), "band": (0, 1)}, "drop the band"),
        ({"x0": np.ones(400), "method": "modal"}, 'method="balanced"'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        reduce(plate(2), **options)


def test_a_system_with_no_input_but_its_start():
    given = plate(2)
    system, x0 = System(given.A, 0 * given.B, given.C, E=given.E, dt=0), start_of(given)
    rom = reduce(system, x0=x0)
    assert free_error(system, rom, x0, rom.x0, TIMES) <= 1e-3
