"""A SPICE subcircuit from the command line."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import bignpm


@pytest.fixture(autouse=True)
def models(run):
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(50, 50))
    B = np.eye(50)[:, [0, 3]]
    bignpm.save("line.npz", bignpm.System(A, B, B.T, dt=0))
    bignpm.save("tall.npz", bignpm.System(A, B[:, 0], B.T, dt=0))
    bignpm.save("complex.npz", bignpm.System((1 + 0.1j) * A, B, B.T, dt=0))


def test_the_command_writes_what_save_does(run):
    code, output, _ = run("reduce line.npz -r 4 -o rom.cir --ports admittance --name y --pins a b")
    assert code == 0 and "saved rom.cir" in output
    rom = bignpm.reduce(bignpm.load_system("line.npz"), 4)
    bignpm.save("own.cir", rom, ports="admittance", name="y", pins=["a", "b"])
    assert Path("rom.cir").read_text() == Path("own.cir").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("reduce line.npz -o rom.cir --dt 1", "leave out --dt"),
        ("reduce small -o rom.cir", "is continuous"),
        ("reduce complex.npz -o rom.cir", "is complex"),
        ("reduce line.npz -o rom.cir --shift=-1+1j", "a real shift"),
        ("reduce tall.npz -o rom.cir --ports impedance", "as many inputs"),
        ("reduce line.npz -o rom.cir --pins a", "needs 2 names"),
        ("reduce line.npz -o rom.cir --name a;b", "cannot name"),
        ("reduce line.npz -o rom.mat --pins a b", "for a SPICE subcircuit"),
        ("reduce line.npz --ports signal", "for a SPICE subcircuit"),
        ("subspace line.npz -o rom.cir", ".npz or .mat"),
    ],
)
def test_what_cannot_be_written_fails_before_the_reduction(run, monkeypatch, command, message):
    monkeypatch.setattr(bignpm, "reduce", lambda *_, **__: pytest.fail("the reduction began"))
    code, _, messages = run(f"{command} -r 4")
    assert code == 1 and message in messages
    assert not list(Path().glob("rom.*"))
