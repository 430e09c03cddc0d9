"""From a solver's export to a reduced structure, in one command."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from promises import FORMATS
from vibrating import assert_fits, bar

import bignpm

pytestmark = pytest.mark.usefixtures("export")


@pytest.fixture
def export(run):
    for suffix in "sti", "mas", "dof":
        shutil.copy(FORMATS / f"calculix.{suffix}", f"job.{suffix}")


def test_forces_and_responses_by_node_and_a_band_in_hertz(run, result):
    command = "reduce job.sti --forces 16:z --responses 12:3 16:x --band 0 4000 --hertz"
    found = result(f"{command} --rayleigh 10 1e-6 -o rom.mat")
    assert (found["method"], found["band"]) == ("galerkin", [0, pytest.approx(8000 * np.pi)])
    assert len(found["files"]) == 3
    system = bignpm.load_structure(
        "job.sti", inputs=[(16, 3)], outputs=[(12, 3), (16, 1)], rayleigh=(10, 1e-6)
    )
    assert_fits(rom := bignpm.load_system("rom.mat"), *system.structure[:5])
    assert found["error"]["pointwise"] == rom.error().pointwise
    code, output, _ = run(f"{command} --damping-ratio 0.02")
    assert code == 0
    assert "0 to 4000 Hz" in output
    assert f"{abs(rom.poles).min() / (2 * np.pi):.7g}" in output


def test_a_superelement_from_a_list(run):
    Path("nodes.txt").write_text("16:all,\n13:z\n")
    assert run("reduce job.sti --interface @nodes.txt --band 0 9000 --hertz -o part.pch")[0] == 0
    dofs = bignpm.load_structure("part.pch", inputs=[0]).dofs
    assert dofs[dofs[:, 1] > 0].tolist() == [[13, 3], [16, 1], [16, 2], [16, 3]]


def test_two_files_without_labels(result):
    K, M, *_ = bar((8, 2, 1))[0]
    for name, matrix in ("stiff", K), ("mass", M):
        scipy.io.mmwrite(f"{name}.mtx", matrix)
    result("reduce stiff.mtx --mass mass.mtx --forces 1 64 -r 40 --loss-factor 0.02 -o rom.npz")
    assert_fits(
        bignpm.load_system("rom.npz"), M, None, (1 + 0.02j) * K, np.eye(K.shape[0])[:, [0, 63]]
    )


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--forces 16", 1, "16:z"),
        ("--forces tip", 1, "NODE:DIRECTION"),
        ("--forces 1:z", 1, "may be fixed"),
        ("--forces @absent", 1, "absent"),
        ("--rayleigh 1 1", 2, "needs --forces"),
        ("--forces 16:z --method balanced -o rom.pch", 1, "DMIG"),
        ("--forces 16:z --checkpoint job.dof", 1, "overwritten"),
        ("", 1, "--forces"),
    ],
)
def test_a_mistake_is_named(run, options, code, message):
    found, output, messages = run(f"reduce job.sti -r 8 {options}")
    assert (found, output, messages.count("\n")) == (code, "", 1)
    assert message in messages
