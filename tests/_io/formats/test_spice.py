"""SPICE subcircuits, as ngspice runs them."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import bignpm
from benchmarks import networks
from bignpm import System, save

KINDS = "impedance", "admittance", "signal"


@pytest.fixture
def ngspice(tmp_path):
    """Run an analysis of a circuit around `model.cir`. Gives the time or frequency, and probes."""
    if shutil.which("ngspice") is None:
        pytest.skip("needs ngspice, which Debian has as a package")

    def run(circuit, analysis, probes):
        deck = ["test", ".include model.cir", *circuit, f".save {' '.join(probes)}", analysis]
        (tmp_path / "deck.cir").write_text("\n".join([*deck, ".end", ""]))
        (raw := tmp_path / "out.raw").unlink(missing_ok=True)
        command = ["ngspice", "--no-spiceinit", "-b", "-r", "out.raw", "deck.cir"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr
        head, _, data = raw.read_bytes().partition(b"Binary:\n")
        names = re.findall(r"^\t\d+\t(\S+)", head.decode(), re.MULTILINE)
        table = np.frombuffer(data, complex if b"complex" in head else float)
        table = table.reshape(-1, len(names))
        return table[:, 0].real, table[:, [names.index(probe) for probe in probes]]

    return run


def bench(system, ports, drives, name="model"):
    """Sources for the inputs, probes of the outputs, and their sign. The reference is at 3 V."""
    pins = [f"a{i}" for i in range(system.inputs)]
    source = "I{0} r {0} {1}" if ports == "impedance" else "V{0} {0} r {1}"
    circuit = ["Vr r 0 3", *map(source.format, pins, drives)]
    outputs = [f"b{i}" for i in range(system.outputs)] if ports == "signal" else pins
    circuit.append(f"X1 {' '.join(pins + outputs * (ports == 'signal'))} r {name}")
    if ports == "admittance":
        return circuit, [f"i(v{pin})" for pin in pins], -1
    circuit += [f"E{pin} m{pin} 0 {pin} r 1" for pin in outputs]
    return circuit, [f"v(m{pin})" for pin in outputs], 1


def ac_error(ngspice, system, ports, low=1e-3, high=1e3, name="model"):
    """The largest relative error at any frequency, with all inputs driven at different phases."""
    phases = 37 * np.arange(system.inputs)
    circuit, probes, sign = bench(system, ports, [f"dc 0 ac 1 {phase}" for phase in phases], name)
    hertz, found = ngspice(circuit, f".ac dec 5 {low} {high}", probes)
    true = system.frequency_response(2 * np.pi * hertz) @ np.exp(1j * np.radians(phases))
    return (np.linalg.norm(sign * found - true, axis=1) / np.linalg.norm(true, axis=1)).max()


def random_model(n=8, inputs=2, outputs=2):
    A, B, C, D = map(
        np.random.default_rng(0).standard_normal,
        [(n, n), (n, inputs), (outputs, n), (outputs, inputs)],
    )
    return System(A - A.T - A @ A.T / n, B, C, D, dt=0)


@pytest.mark.parametrize("ports", KINDS)
def test_an_ac_sweep_matches(ngspice, tmp_path, ports):
    save(tmp_path / "model.cir", system := random_model(), ports=ports)
    assert ac_error(ngspice, system, ports) < 1e-11


@pytest.mark.parametrize(("outputs", "ports"), [(2, "impedance"), (3, "signal")])
def test_the_default_ports(ngspice, tmp_path, outputs, ports):
    save(tmp_path / "model.cir", system := random_model(outputs=outputs))
    assert ac_error(ngspice, system, ports) < 1e-11


@pytest.mark.parametrize("ports", KINDS)
@pytest.mark.parametrize("gain", [1e-6, 1e6])
@pytest.mark.parametrize("coupled", [False, True])
def test_eighteen_decades_of_poles(ngspice, tmp_path, ports, gain, coupled):
    small, roots = random_model(19), np.geomspace(1e-2, 1e7, 19)
    A = roots[:, None] * (0.2 * coupled * small.A - np.eye(19)) * roots
    system = System(A, gain * roots[:, None] * small.B, small.C * roots, dt=0)
    save(tmp_path / "model.cir", system, ports=ports)
    assert ac_error(ngspice, system, ports, 1e-6, 1e15) < 1e-8


SPECIAL = {
    "integrator": System([[0.0]], [2.0], [3.0], 0.5, dt=0),
    "double integrator": System([[0.0, 1], [0, 0]], [0.0, 1], [1.0, 0], dt=0),
    "floating network": System([[-1.0, 1, 0], [1, -3, 2], [0, 2, -2]], [1, 0, 0], [1, 0, 0], dt=0),
    "lossless": System([[0.0, 2], [-2, 0]], [1.0, 0], [1.0, 0], dt=0),
    "defective": System(np.eye(4, k=-1) - np.eye(4), np.eye(4)[0], np.ones(4), dt=0),
    "unstable": System([[0.1]], [1.0], [1.0], dt=0),
    "feedthrough alone": System([[-1.0]], [0.0], [1.0], 50.0, dt=0),
    "dense E": System(-np.eye(2), [1.0, 2], [3.0, 1], E=[[2.0, 1], [0, 1]], dt=0),
    "sparse E": System.second_order(sp.diags_array([1.0, 2]), np.eye(2), 3 * np.eye(2), [1.0, 1]),
}


@pytest.mark.parametrize("ports", KINDS)
@pytest.mark.parametrize("case", SPECIAL)
def test_special_models(ngspice, tmp_path, case, ports):
    save(tmp_path / "model.cir", system := SPECIAL[case], ports=ports)
    assert ac_error(ngspice, system, ports) < 1e-8


def transient_error(ngspice, system, ports, unit=1.0):
    """The error for ramps to a different level on each input, as a share of the peak."""
    levels = 1 + np.arange(system.inputs)
    drives = [f"pwl(0 0 {unit} {level})" for level in levels]
    circuit, probes, sign = bench(system, ports, drives)
    t, found = ngspice(circuit, f".tran {unit / 500} {5 * unit}", probes)
    true = system.simulate(np.minimum(t / unit, 1)[:, None] * levels, t=t)
    return abs(sign * found - true).max() / abs(true).max()


@pytest.mark.parametrize("ports", KINDS)
@pytest.mark.parametrize(("rate", "gain"), [(1, 1), (1e-4, 1e6), (1e12, 1e-6), (1e14, 1e6)])
def test_a_transient_matches(ngspice, tmp_path, ports, rate, gain):
    slow = random_model()
    system = System(rate * slow.A, rate * slow.B, gain * slow.C, gain * slow.D, dt=0)
    save(tmp_path / "model.cir", system, ports=ports)
    assert transient_error(ngspice, system, ports, 1 / rate) < 1e-4


@pytest.mark.parametrize("ports", KINDS)
@pytest.mark.parametrize("case", ["integrator", "double integrator", "floating network"])
def test_a_transient_of_an_integrator_starts_at_rest(ngspice, tmp_path, case, ports):
    save(tmp_path / "model.cir", system := SPECIAL[case], ports=ports)
    assert transient_error(ngspice, system, ports) < 1e-4


def projected_ladder(sections=20):
    """A Galerkin projection of an RLC line with a port at each end, which keeps it passive."""
    incidence = np.eye(sections + 1, sections) - np.eye(sections + 1, sections, -1)
    shunt, series = 1e-3 * np.eye(sections + 1), 2e-3 * np.eye(sections)
    A = np.block([[-shunt, -incidence], [incidence.T, -series]])
    E, B = np.eye(len(A)) / sections, np.eye(len(A))[:, [0, sections]]
    moments = np.hstack([np.linalg.solve(s * E - A, B) for s in (0.1j, 2j, 5j)])
    V = scipy.linalg.orth(np.c_[moments.real, moments.imag])
    return System(V.T @ A @ V, V.T @ B, B.T @ V, E=V.T @ E @ V, dt=0)


@pytest.mark.parametrize("ports", ["impedance", "admittance"])
@pytest.mark.parametrize("loads", ["LL", "LC", "CC"])
def test_reactive_loads_upset_only_a_model_that_is_not_passive(ngspice, tmp_path, loads, ports):
    def growth(system):
        save(tmp_path / "model.cir", system, ports=ports)
        circuit = ["X1 a b 0 model", "I1 0 a pwl(0 0 1 1 2 0)"]
        circuit += [f"{loads[0]}1 a 0 0.7", f"{loads[1]}2 b 0 1.3"]
        t, voltages = ngspice(circuit, ".tran 0.02 200", ["v(a)", "v(b)"])
        return abs(voltages[t > 150]).max() / abs(voltages[t < 50]).max()

    passive = projected_ladder()
    lags = np.eye(2)  # which add −1 / (s + 2) to each port, and leave the model stable
    A, E = scipy.linalg.block_diag(passive.A, -2 * lags), scipy.linalg.block_diag(passive.E, lags)
    active = System(A, np.r_[passive.B, lags], np.c_[passive.C, -lags], E=E, dt=0)
    assert passive.passivity() and -np.inf < active.passivity().least < 0
    assert growth(passive) < 1
    assert growth(active) > 100


def test_the_netlist_is_sparse_and_portable(tmp_path):
    save(path := tmp_path / "model.sp", random_model(60))
    lines = path.read_text("ascii").splitlines()
    assert len(lines) < 8 * 60  # A alone has 60 entries for each state
    assert {line[0] for line in lines} <= set("*.RCGEHV")


@pytest.mark.parametrize(
    "stem", ["a\n.control\necho hi\n.endc", "my rom.v2", "$x;{y}", "模型", "0", "GND", "x" * 99]
)
def test_any_file_name_gives_a_plain_name(ngspice, tmp_path, stem):
    save(path := tmp_path / f"{stem}.cir", system := random_model())
    first, last = (line for line in path.read_text("ascii").splitlines() if line[0] == ".")
    name = re.fullmatch(r"\.subckt ([a-zA-Z]\w*) p1 p2 ref", first)[1]
    assert last == f".ends {name}"
    path.rename(tmp_path / "model.cir")
    assert ac_error(ngspice, system, "impedance", name=name) < 1e-11


@pytest.mark.parametrize("ports", ["impedance", "admittance"])
@pytest.mark.parametrize("pins", [["V9", "R1"], ["chip", "e", "pi"], ["ref", "sin", "Vss"]])
def test_names_like_those_of_elements_do_no_harm(ngspice, tmp_path, pins, ports):
    save(
        path := tmp_path / "model.cir",
        system := random_model(),
        name="chip",
        pins=pins,
        ports=ports,
    )
    assert f".subckt chip {' '.join(pins)}" in path.read_text()
    assert ac_error(ngspice, system, ports, name="chip") < 1e-11


@pytest.mark.parametrize(
    "name",
    ["", "0", "7", "Gnd", "a b", "a\n", "a\n.control", ".end", "a;b", "$a", "{a}", "é", "ac"],
)
def test_names_that_are_not_plain_are_refused(tmp_path, name):
    for options in {"name": name}, {"pins": ["a", name]}, {"pins": ["a", "b", name]}:
        with pytest.raises(ValueError, match="cannot name"):
            save(tmp_path / "model.cir", random_model(), **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (random_model(), {"pins": ["a", "A"]}, "two pins"),
        (random_model(), {"pins": ["a", "REF"]}, "two pins"),
        (random_model(), {"pins": ["a"]}, "needs 2 names"),
        (random_model(), {"pins": "ab"}, "list of names"),
        (random_model(), {"ports": "z"}, "ports must be"),
        (random_model(outputs=1), {"ports": "admittance"}, "choose 'signal'"),
        (System([[0.5]], [1.0], [1.0]), {}, "save the continuous model"),
        (System([[-1j]], [1.0], [1.0], dt=0), {}, "real matrices"),
        (System(-np.eye(2), [1, 1], [1, 1], E=np.ones((2, 2)), dt=0), {}, "reduce it first"),
        (System(-sp.eye_array(2001), np.ones(2001), np.ones(2001), dt=0), {}, "2000 states"),
    ],
)
def test_a_refusal_leaves_the_old_file(tmp_path, system, options, message):
    (path := tmp_path / "model.cir").write_text("old")
    with pytest.raises((ValueError, TypeError), match=message):
        save(path, system, **options)
    assert path.read_text() == "old"


def test_other_formats_take_no_pins(tmp_path):
    with pytest.raises(ValueError, match="for a SPICE subcircuit"):
        save(tmp_path / "model.npz", random_model(), pins=["a", "b"])


def test_a_reduced_model(ngspice, tmp_path):
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(200, 200))
    B = np.eye(200)[:, [0, 3]]
    save(tmp_path / "model.cir", rom := bignpm.reduce(System(A, B, B.T, dt=0), 6))
    assert ac_error(ngspice, rom, "impedance") < 1e-11


def test_nodes_without_a_capacitor_are_eliminated(ngspice, tmp_path):
    A, B, C, D = ((model := random_model()).A, model.B, model.C, model.D)
    system = System(A, B, C, D, np.diag(np.arange(8) % 3), dt=0)
    save(tmp_path / "model.cir", system)
    assert ac_error(ngspice, system, "impedance") < 1e-9


def test_a_reduced_supply(ngspice, tmp_path):
    """Its ports are many, and it had to be made passive."""
    rom = bignpm.reduce(networks.supply(0.15, 12).system(), 12, match_dc=True)
    save(tmp_path / "model.cir", rom)
    assert ac_error(ngspice, rom, "impedance", 1e6, 1e14) < 1e-9
    assert transient_error(ngspice, rom, "impedance", 2e-10) < 1e-3
