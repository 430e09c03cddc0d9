"""One model for all parameters. The truth is a dense solve with matrices that the test adds up."""

import copy
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from circuits import dense, least_resistance, nodes, planes, response, true_error
from field_models import laplacian
from numpy.testing import assert_allclose
from promises import opaque

import bignpm
from benchmarks import networks
from benchmarks.models import direct_response
from bignpm import ConvergenceError, ModelWarning, ParametricSystem, System, reduce

N = 144
K, UNIT, B, C = laplacian(12, 12), sp.eye_array(N, format="csr"), nodes(N, 2), nodes(N, 3, 1).T
EDGE = sp.diags_array(1.0 * (np.arange(N) < 12), format="csr")
SLOW = np.r_[0, np.geomspace(1e-4, 1e3, 30)]


def cooled():
    system = System(-laplacian(12, 12, insulated=True), B, B.T, dt=0)
    return ParametricSystem(system, A=[-EDGE, None], E=[None, EDGE], ranges=[(1e-2, 1e4), (0, 5)])


def divided():
    """Finite volumes, with each equation divided by its heat capacity."""
    inverse = sp.diags_array(10 ** np.random.default_rng(0).uniform(-1, 1, N))
    return ParametricSystem(System(-inverse @ K, B, C, dt=0), A=[-inverse], ranges=[(0, 1)])


def circuit():
    system = planes(2, side=5)
    coils = sp.diags_array(1.0 * (np.arange(system.n) >= 25))
    return ParametricSystem(
        system, A=[-coils, None], E=[None, 1e-10 * coils], ranges=[(0, 10), (0, 1)]
    )


def structure():
    stiffer = sp.block_array([[0 * K, 0 * K], [-K, 0 * K]])
    return ParametricSystem(
        System.second_order(UNIT, 0.4 * K + 0.1 * UNIT, K, B, C), A=[stiffer], ranges=[(0, 1)]
    )


def unproved():
    rng = np.random.default_rng(1)
    A = rng.standard_normal((40, 40)) / 8 + 0.3 * np.triu(rng.standard_normal((40, 40)), 1)
    system = System(A - 1.5 * np.eye(40), rng.standard_normal((40, 2)), np.eye(3, 40), dt=0)
    return ParametricSystem(system, A=[rng.standard_normal((40, 40)) / 30], ranges=[(-1, 1)])


FLOW = sp.eye_array(N, k=-1) - UNIT
CASES = {
    "cooled": (cooled, SLOW),
    "divided": (divided, SLOW),
    "flow": (lambda: ParametricSystem(System(-K, B, C, dt=0), A=[FLOW], ranges=[(0, 2)]), SLOW),
    "steps": (
        lambda: ParametricSystem(System(UNIT - 0.2 * K, B, C), A=[-EDGE], ranges=[(0, 0.3)]),
        SLOW / 319,
    ),
    "complex": (
        lambda: ParametricSystem(System(-K, B, C, dt=0), A=[1j * EDGE], ranges=[(-1, 1)]),
        SLOW,
    ),
    "circuit": (circuit, np.r_[0, np.geomspace(1e8, 1e13, 60)]),
    "structure": (structure, np.linspace(0, 3, 30)),
    "unproved": (unproved, SLOW),
    "many ports": (lambda: networks.package(0.12, (4, 3)).family(), SLOW[::3]),
}


def summed(family, p):
    system = family.system
    A, E = (
        dense(own, system.n)
        + sum(x * dense(X, 0) for x, X in zip(p, terms, strict=True) if X is not None)
        for own, terms in ((system.A, family.A), (system.E, family.E))
    )
    return System(A, system.B, system.C, system.D, E, system.dt)


def values(ranges, count):
    """Both extreme corners, and random values of all sizes."""
    shares = np.r_[
        [[0], [1]] * np.ones(len(ranges)),
        np.random.default_rng(5).random((count, len(ranges))) ** 5,
    ]
    return ranges[:, 0] + shares * (ranges[:, 1] - ranges[:, 0])


@pytest.mark.parametrize("case", CASES)
def test_the_error_holds_over_the_ranges(case):
    build, omega = CASES[case]
    report = (rom := reduce(family := build())).error()
    assert rom.n < family.n
    assert ("energy" in report.stability) == (case != "unproved")
    assert bool(report.passivity) == (case in ("cooled", "circuit", "many ports"))
    for p in *values(family.ranges, 4), report.parameters:
        small, own = rom.at(p), rom.error(p)
        heights = np.r_[omega, own.peak_frequency, own.omega[own.full_gain.argmax()]]
        error = true_error(summed(family, p), small, heights)
        assert error == pytest.approx(own.relative_peak, rel=0.05, abs=1e-4)
        assert error <= min(1e-3, 1.1 * report.relative_peak + 1e-4)
        poles = scipy.linalg.eigvals(small.A, dense(small.E, small.n))
        assert (abs(poles) < 1).all() if family.dt else (poles.real < 0).all()
        assert not report.passivity or least_resistance(small, omega) > -1e-12


def test_at_adds_up_the_terms_and_shares_nothing():
    system = (family := cooled()).at([3, 2])
    assert_allclose(response(system, SLOW[::9]), response(summed(family, [3, 2]), SLOW[::9]))
    system.B[:] = system.A.data[:] = 0
    assert family.at([3, 2]).B.any()
    assert family.system.A.data.any()


@pytest.fixture(scope="module")
def rom():
    return reduce(cooled(), x0=np.ones(N))


def test_an_initial_state(rom):
    t, u = np.r_[0, np.geomspace(1e-4, 1e4, 30)], np.zeros((31, 2))
    assert_allclose(rom.to_full(rom.x0), 1)
    assert_allclose(rom.to_reduced(np.ones(N)), rom.x0, atol=1e-9)
    for p in values(rom.ranges, 3):
        full = summed(cooled(), p).simulate(u, np.ones(N), t=t)
        assert abs(rom.at(p).simulate(u, rom.x0, t=t) - full).max() <= 1.2 * rom.error().initial
    assert rom.error().initial <= 1e-3


def test_other_orders(rom):
    assert rom.truncate(5).n == 5
    assert (
        1e-3
        < true_error(
            summed(cooled(), p := (low := rom.truncate(max_error=3e-2)).error().parameters),
            low.at(p),
            SLOW,
        )
        < 3e-2
    )
    with pytest.raises(ValueError, match="reduce the family again"):
        rom.truncate(max_error=1e-12)


@pytest.mark.parametrize("way", ["pickle", "copy", "npz", "mat"])
def test_a_copy_is_whole(rom, way, tmp_path):
    def copied(thing):
        if way in ("pickle", "copy"):
            return copy.deepcopy(thing) if way == "copy" else pickle.loads(pickle.dumps(thing))
        bignpm.save(tmp_path / f"family.{way}", thing)
        return bignpm.load_system(tmp_path / f"family.{way}")

    for thing in rom, cooled(), structure(), reduce(structure(), 12):
        twin, p = copied(thing), values(thing.ranges, 1)[-1]
        assert type(twin) is type(thing)
        assert_allclose(twin.ranges, thing.ranges, rtol=0)
        assert_allclose(response(twin.at(p), [0.3]), response(thing.at(p), [0.3]))
    twin = copied(rom)
    assert str(twin.error()) == str(rom.error())
    assert_allclose(twin.to_full(twin.x0), 1)
    assert twin.truncate(5).error().peak == pytest.approx(rom.truncate(5).error().peak)


def test_an_edited_file_loses_its_report(rom, tmp_path):
    bignpm.save(path := tmp_path / "rom.mat", rom, bases=False)
    with pytest.raises(ValueError, match="without its bases"):
        bignpm.load_system(path).to_full(rom.x0)
    stored = {name: value for name, value in scipy.io.loadmat(path).items() if name[0] != "_"}
    scipy.io.savemat(path, stored | {"parameter_ranges": 2 * stored["parameter_ranges"]})
    with pytest.warns(ModelWarning, match="plain ParametricSystem"):
        assert type(bignpm.load_system(path)) is ParametricSystem


def test_it_resumes_after_every_step(tmp_path):
    stops = 0
    while True:
        try:
            rom = reduce(divided(), checkpoint=tmp_path / "run", callback=lambda _: True)
            break
        except ConvergenceError as error:
            assert error.reason == "callback"
            assert (stops := stops + 1) < 150
    assert stops > 5
    assert true_error(summed(divided(), [0.2]), rom.at(0.2), SLOW) <= 1e-3
    narrower = ParametricSystem(divided().system, A=divided().A, ranges=[(0, 0.5)])
    for other in narrower, divided().system:
        with pytest.raises(ValueError, match="another problem"):
            reduce(other, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("p", [[0, 1], [1, 5.1], [np.nan, 1], [1], [1, 1, 1], [1j, 1], "ab"])
def test_values_outside_the_ranges_are_refused(rom, p):
    for call in rom.at, rom.error, cooled().at:
        with pytest.raises(ValueError, match=r"outside its range|2 real numbers"):
            call(p)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": [K], "ranges": (0, 1)}, "a list with"),
        ({"A": [K], "ranges": [(1, 0)]}, "low first"),
        ({"A": [K], "ranges": [(0, np.inf)]}, "finite"),
        ({"A": K, "ranges": [(0, 1)]}, "A must be a list"),
        ({"E": [K, K], "ranges": [(0, 1)]}, "each of the 1 ranges"),
        ({"A": [K, None], "ranges": [(0, 1)] * 2}, "parameter 1 occurs in no matrix"),
        ({"A": [np.eye(3)], "ranges": [(0, 1)]}, r"A\[0\] must be 144 × 144"),
        ({"A": [opaque(K)], "ranges": [(0, 1)]}, "not operators"),
    ],
)
def test_bad_families(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ParametricSystem(System(-K, B, C, dt=0), **options)


def test_what_cannot_be_reduced_or_written(rom, tmp_path):
    for options in {"band": (0, 1)}, {"match_dc": True}, {"method": "balanced"}, {"shift": 0}:
        with pytest.raises(ValueError, match=r"reduce family\.at"):
            reduce(cooled(), **options)
    with pytest.raises(ValueError, match="the family is unstable at p"):
        reduce(ParametricSystem(System(-K, B, C, dt=0), A=[UNIT], ranges=[(0, 0.2)]))
    with pytest.raises(ValueError, match="no damping"):
        reduce(
            ParametricSystem(
                System.second_order(UNIT, None, K, B), A=structure().A, ranges=[(0, 1)]
            )
        )
    with pytest.raises(ValueError, match=r"save model\.at"):
        bignpm.save(tmp_path / "rom.cir", rom)


def test_the_thruster(data):
    """Its error at rest peaks in small regions beside the corner at which it is hardly cooled."""
    stored = scipy.io.loadmat(data / "models/thruster.mat")
    terms = [-stored[name] for name in ("Atop", "Abottom", "Aside")]
    A, *others = (stored[name] for name in "ABCE")
    rom = reduce(
        ParametricSystem(System(A, *others[:2], E=others[2], dt=0), A=terms, ranges=[(1, 1e9)] * 3)
    )
    omega = np.r_[0, np.geomspace(1e-2, 1e6, 9)]
    for p in (13, 190, 1), (300, 1, 1), (1e9, 1, 3e4), (3e5, 1e8, 1e9):
        full = System(
            A + sum(h * X for h, X in zip(p, terms, strict=True)), *others[:2], E=others[2], dt=0
        )
        G = direct_response(full, omega)
        assert (
            networks.gains(G - response(rom.at(p), omega)).max() <= 1e-3 * networks.gains(G).max()
        )


def test_the_anemometer(data):
    stored = scipy.io.loadmat(data / "models/anemometer.mat")
    still, flow, ports = stored["A1"], stored["A2"] - stored["A1"], (stored["B"], stored["C"].T)
    rom = reduce(
        ParametricSystem(System(still, *ports, E=stored["E"], dt=0), A=[flow], ranges=[(0, 1)])
    )
    omega = np.r_[0, np.geomspace(10, 1e5, 9)]
    for p in 0.003, 0.37, 0.9:
        G = direct_response(System(still + p * flow, *ports, E=stored["E"], dt=0), omega)
        assert abs(G - response(rom.at(p), omega)).max() <= 1e-3 * abs(G).max()


@pytest.mark.parametrize("max_error", [3e-2, 1e-3])
@pytest.mark.parametrize("seed", range(4))
def test_nodes_without_capacitors_stay_algebraic(seed, max_error, tmp_path):
    """Ports on them pass a step at once, and rounding must not make fast poles of them."""
    masses = np.random.default_rng(seed).random(N) * (np.arange(N) % 3 > 0) * ~B.any(axis=1)
    E = sp.diags_array(masses, format="csr")
    system = System(-K, B, B.T, E=E, dt=0)
    family = ParametricSystem(system, A=[-EDGE, None], E=[None, EDGE @ E], ranges=[(0, 9), (0, 9)])
    small, t = reduce(family, max_error=max_error).at([1, 2]), np.arange(4.0)
    full = summed(family, [1, 2])
    allowed = 2 * max_error * networks.gains(response(full, [0]))[0]
    assert abs(small.step(t=t) - full.step(t=t)).max() < allowed < abs(full.step(t=t)[0]).max()
    assert small.passivity()
    bignpm.save(tmp_path / "rom.cir", small)


def test_an_improper_family_is_refused():
    coil = System([[0, -1], [1, -1]], B=[1, 0], C=[1, 0], E=np.diag([0, 1]), dt=0)
    with pytest.raises(ValueError, match="improper"):
        reduce(ParametricSystem(coil, A=[np.diag([0, -1])], ranges=[(0, 1)]))
