"""One reduction of each kind, for the tests of what can be done with a result."""

import dataclasses

import field_models as models
import numpy as np
import scipy.sparse as sp
from assembled import Plate
from numpy.testing import assert_allclose
from promises import opaque
from small_models import with_poles

from bignpm import System, reduce


def driven_plate():
    """Its second input is the temperature of one side, through a penalty."""
    plate = Plate(21, 19)
    K, M = plate.fixed("1e30")
    return System(-K, np.c_[plate.load, 1e30 * plate.side], plate.load, E=M, dt=0)


def stepper():
    system = with_poles(0.99, 0.9 + 0.3j)
    return System(opaque(system.A), system.B, system.C, system.D, dt=system.dt)


def complex_system():
    poles = -np.geomspace(1, 1e3, 60) * (1 + 0.5j)
    return System(sp.diags_array(poles), np.ones(60), np.ones(60) + 1j, dt=0)


CASES = {
    "balanced": (lambda: models.heat(19, 17), {"r": 5}),
    "band": (lambda: models.structure(13, 12), {"r": 6, "band": (0.3, 0.6), "method": "balanced"}),
    "unstable": (lambda: with_poles(1.05, 0.9 + 0.3j), {"r": 6, "match_dc": True}),
    "operator": (stepper, {"r": 6}),
    "descriptor": (lambda: models.stokes(12), {"r": 5}),
    "fixed states": (driven_plate, {"r": 5}),
    "complex": (complex_system, {"r": 5}),
    "discretised": (lambda: models.heat(19, 17).discretize(1e-3, "bilinear"), {"r": 5}),
    "modal": (lambda: with_poles(0.99, 0.95, 0.9 + 0.3j, 0.85), {"r": 5, "method": "modal"}),
    "contribution": (
        lambda: models.heat(19, 17),
        {"r": 5, "select": "contribution", "realization": "left", "match_dc": True},
    ),
}


def reduced(name):
    build, options = CASES[name]
    return (system := build()), reduce(system, **options)


def assert_same_model(twin, rom):
    """In its matrices, its report, its lower orders and its states."""
    assert type(twin) is type(rom)
    assert (twin.method, twin.dt, twin.error_bound) == (rom.method, rom.dt, rom.error_bound)
    for name in "A", "B", "C", "D", "poles", "hankel_singular_values":
        np.testing.assert_array_equal(getattr(twin, name), getattr(rom, name))
    np.testing.assert_equal(dataclasses.asdict(twin.error()), dataclasses.asdict(rom.error()))
    for ours, theirs in (
        (twin, rom),
        (twin.lower(4), rom.lower(4)),
        (twin.truncate(4), rom.lower(4)),
    ):
        assert_allclose(ours.A, theirs.A, rtol=1e-9, atol=1e-12)
        assert_allclose(ours.D, theirs.D, rtol=1e-9, atol=1e-12)
        assert_allclose(ours.error().peak, theirs.error().peak, rtol=1e-3)
        state, u = np.arange(1.0, ours.n + 1), np.ones(ours.inputs)
        field = theirs.to_full(state, u=u)
        assert_allclose(ours.to_full(state, u=u), field, atol=1e-8 * abs(field).max())
        assert_allclose(ours.to_reduced(field), state, rtol=1e-6)
    assert (twin.subspace is None) == (rom.subspace is None)
    if rom.subspace is not None:
        np.testing.assert_array_equal(twin.subspace.basis, rom.subspace.basis)
        assert twin.subspace.history == rom.subspace.history
