"""The exports of finite-element programs, and DMIG cards of our own."""

import gzip
import shutil

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from promises import FORMATS
from vibrating import assert_fits, bar, reduced, rotor, squares

from benchmarks.reports import calculix
from bignpm import ModelWarning, System, load_matrix, load_structure, reduce, save

PUNCH = """\
$ small fields, free fields and large ones; the mass has no rotation
GRID    7               0.      0.      0.
DMIG    KAAX    0       6       1       0
DMIG    KAAX    7       3               7       3       4.+3
DMIG,KAAX,7,5,,7,3,-1.5E+2,,+A
+A,7,5,900.
DMIG*   KAAX                          20               0
*                     20               0 2.500000000D+01
*                      7               3-1.000000000D+00
DMIG    MAAX    0       6       1       0
DMIG    MAAX    7       3               7       3       2.
DMIG    MAAX    20                      20              1.
DMIG    K4AX    0       6       1       0
DMIG    K4AX    7       5               7       5       18.
DMIG    TURN    0       1       3       0       1
DMIG    TURN    7       3               7       5       2.      90.
"""
STIFFNESS = np.array([[4e3, -150, -1], [-150, 900, 0], [-1, 0, 25]])


def test_dmig_cards_in_every_field_format(tmp_path):
    (path := tmp_path / "part.pch.gz").write_bytes(gzip.compress(PUNCH.encode()))
    options = np.get_printoptions()
    assert np.array_equal(load_matrix(path, variable="kaax").toarray(), STIFFNESS)
    assert np.get_printoptions() == options
    assert load_matrix(path, variable="TURN").toarray()[1, 0] == pytest.approx(2j)
    with pytest.warns(ModelWarning, match="also holds TURN"):
        system = load_structure(path, inputs=[(20, 0)], outputs=[(7, "all")], rayleigh=(2, 0))
    M, D, K, B, C, _ = system.structure
    assert system.dofs.tolist() == [[7, 3], [7, 5], [20, 0]]
    assert np.array_equal(K.toarray(), STIFFNESS + np.diag([0, 18j, 0]))
    assert (M.diagonal().tolist(), D.diagonal().tolist()) == ([2, 0, 1], [4, 0, 2])
    assert (B.ravel().tolist(), C.tolist()) == ([0, 0, 1], [[1, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("900.", "nine", "'nine' in the place of a number"),
        ("DMIG    MAAX    0       6       1       0\n", "", "MAAX has no header"),
        ("+A,7,5,900.", "+A,7,5", "row without a value"),
        ("+A,7,5,900.", "+A,7,8,900.", "component"),
        ("+A,7,5,900.", "+A,7,5,900.\nDMIG,KAAX,7,3,,7,5,3.", "both triangles"),
        (PUNCH[PUNCH.index("00000D+00") :], "", "truncated"),
    ],
)
def test_damaged_cards_are_refused(tmp_path, old, new, message):
    (path := tmp_path / "part.pch").write_text(PUNCH.replace(old, new))
    with pytest.raises(ValueError, match=message):
        load_matrix(path, variable="KAAX")


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("sparse", ["dense", "bigmat", "nonbigmat"])
def test_op4(tmp_path, binary, sparse):
    with np.printoptions():
        from pyyeti.nastran import op4
    matrices = {
        "kgg": STIFFNESS,
        "mgg": np.diag([2.0, 0, 1]),
        "bgg": np.eye(1),
        "z": 1j * np.eye(3, 2),
    }
    op4.write(str(path := tmp_path / "part"), matrices, binary=binary, sparse=sparse)
    assert np.array_equal(load_matrix(path, variable="Z").toarray(), matrices["z"])
    M, D, K, *_ = load_structure(path, inputs=[2]).structure
    assert np.array_equal(K.toarray(), STIFFNESS)
    assert (M.diagonal().tolist(), D.nnz) == ([2, 0, 1], 0)
    path.write_bytes(path.read_bytes()[:-70])
    with pytest.raises(ValueError, match="cannot read"):
        load_matrix(path, variable="KGG")


def test_written_cards_are_read_back_by_pyyeti_and_by_us(tmp_path):
    with np.printoptions():
        from pyyeti.nastran import rddmig
    M, D, K = rotor()
    dofs = np.column_stack([np.tile(np.arange(40) + 1, 2), np.repeat([1, 2], 40)])
    system = System.second_order(M, 1e-12 * D, (1 + 0.02j) * K, np.eye(80, 1, -9), dofs=dofs)
    rom = reduce(system, interface=[(3, "y"), (30, "x")], band=(0, 40))
    save(path := tmp_path / "rom.pch", rom)
    assert max(map(len, path.read_text().splitlines())) <= 72
    m, d, k, b, *_ = rom.structure
    theirs = rddmig(str(path))
    assert theirs["kaax"].index.tolist() == list(map(tuple, rom.dofs.tolist()))
    ours = load_structure(path, inputs=[(3, "y")]).structure
    pairs = (theirs["kaax"], k.real), (theirs["baax"], d), (theirs["pax"], b)
    for found, true in *pairs, (ours.M.toarray(), m), (ours.D.toarray(), d), (ours.K.toarray(), k):
        assert_allclose(found, true, rtol=5e-10)
    with pytest.raises(ValueError, match="this model is none"):
        save(path, System([[0.5]], [1], [1]))


def test_abaqus_labels_align_a_mass_that_lacks_rows(tmp_path):
    lines = ["5,1,5,1,4000.", "5,4,5,1,-150.", "5,4,5,4,900.", "12,2,5,1,-1.", "12,2,12,2,25."]
    (tmp_path / "job_STIF2.mtx").write_text("\n".join(lines) + "\n")
    (tmp_path / "job_MASS2.mtx").write_text("5,1,5,1,2.\n12,2,12,2,1.\n")
    options = {
        "inputs": [(5, "rx")],
        "loss_factor": 0.1,
        "layout": "abaqus",
    }  # as they are so short
    system = load_structure(tmp_path / "job_STIF2.mtx", **options)
    M, _, K, B, *_ = system.structure
    assert system.dofs.tolist() == [[5, 1], [5, 4], [12, 2]]
    assert_allclose(K.toarray(), (1 + 0.1j) * STIFFNESS)
    assert (M.diagonal().tolist(), B.ravel().tolist()) == ([2, 0, 1], [0, 1, 0])


def test_an_export_of_calculix_has_its_frequencies(tmp_path):
    """The sample is a cantilever of three bricks. CalculiX 2.20 printed these, in hertz."""
    system = load_structure(FORMATS / "calculix.sti", inputs=[(16, "all")])
    found = np.sqrt(reduce(system, method="modal", band=(0, 4e4)).structure.K.diagonal())
    assert_allclose(found[:4] / (2 * np.pi), [643.5656, 744.6754, 2458.16, 4234.232], rtol=1e-6)
    for suffix in ".sti", ".mas":
        shutil.copy(FORMATS / f"calculix{suffix}", tmp_path)
    with pytest.raises(ValueError, match="no labels"):
        load_structure(tmp_path / "calculix.sti", inputs=[(16, "z")])
    (tmp_path / "calculix.dof").write_text("1.1\n1.2\n")
    with pytest.raises(ValueError, match="labels 2 rows"):
        load_structure(tmp_path / "calculix.sti", inputs=[0])


def test_a_node_that_calculix_has_expanded_is_the_mean_of_its_copies(tmp_path):
    for suffix in ".sti", ".mas":
        shutil.copy(FORMATS / f"calculix{suffix}", tmp_path)
    labels = (f"{node}.{axis}\n" for node in np.repeat([2, 3, 4], 4) for axis in (1, 2, 3))
    (tmp_path / "calculix.dof").write_text("".join(labels))  # as for a beam of three elements
    system = load_structure(tmp_path / "calculix.sti", inputs=[(4, "z")], outputs=[(3, "all")])
    assert np.flatnonzero(system.structure.B == 0.25).tolist() == [26, 29, 32, 35]
    assert system.outputs == 3
    rom = reduce(system, interface=[(4, "all")], band=(0, 1e4))
    assert not rom.dofs[:12, 1].any()


def test_one_triangle_in_a_general_file(tmp_path):
    K, M, *_ = bar((2, 1, 1))[0]
    files = tmp_path / "k.mtx", tmp_path / "m.mtx"
    for file, matrix in zip(files, (K, M), strict=True):
        scipy.io.mmwrite(file, sp.triu(matrix))
    with pytest.raises(ValueError, match="symmetric=True"):
        load_structure(*files, inputs=[0])
    found = load_structure(*files, inputs=[0], symmetric=True).structure.K
    assert abs(found - K).max() < 1e-14 * abs(K).max()


@pytest.mark.skipif(shutil.which("ccx") is None, reason="CalculiX is not installed")
def test_a_part_goes_the_whole_way_beside_calculix(tmp_path):
    _, frequencies, response = calculix.compared(tmp_path, 0.3, 100)
    assert frequencies < 1e-6
    assert response < 2e-3


def test_files_that_do_not_make_a_structure(tmp_path):
    K, M, *_ = bar((2, 1, 1))[0]
    scipy.io.mmwrite(tmp_path / "k.mtx", K)
    scipy.io.mmwrite(tmp_path / "m.mtx", M[:9, :9])
    np.savetxt(tmp_path / "lumped.txt", M.sum(axis=1))
    scipy.io.savemat(tmp_path / "both.mat", {"K1": K, "K2": 2 * K, "M": M})
    for files, message in [
        (["k.mtx"], "mass too"),
        (["k.mtx", "m.mtx"], "9 rows"),
        (["both.mat"], "K1, K2"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_structure(*(tmp_path / name for name in files), inputs=[0])
    lumped = load_structure(tmp_path / "k.mtx", tmp_path / "lumped.txt", inputs=[0]).structure.M
    assert_allclose(lumped.diagonal(), M.sum(axis=1))
    with pytest.warns(ModelWarning, match="K1"):
        chosen = load_structure(tmp_path / "both.mat", inputs=[0], variables=["K2", "M"])
    assert abs(chosen.structure.K - 2 * K).max() == 0


def test_the_wing_has_the_frequencies_that_nastran_printed(data):
    """The ten digits of the file move the first by 0.3%."""
    wing = load_structure(data / "structures/wing.pch", inputs=[(101, "z"), 62], rayleigh=(0, 1e-4))
    rom = reduce(wing, band=(0, 245))
    assert_fits(rom, *wing.structure[:4])
    assert (rom.error().modes, rom.error().rigid_modes) == (12, 6)
    found = np.sqrt(reduce(wing, method="modal", band=(0, 245)).structure.K.diagonal()[6:12])
    assert_allclose(found, [49.95118, 78.83852, 100.0268, 117.3127, 197.9602, 238.4080], rtol=5e-3)
    balanced, omega = reduce(wing, method="balanced", band=(20, 245)), np.linspace(20, 245, 50)
    errors = abs(balanced.frequency_response(omega) - rom.frequency_response(omega)).max()
    assert errors < 1.2 * balanced.error().peak + rom.error().peak


@pytest.mark.parametrize(
    "files",
    [
        ("rotorAnsysStiffnessMatrixSparse.txt", "rotorAnsysMassMatrixSparse.txt"),
        ("rotorDiscTestSTIF1.mtx",),
        ("inboard.op4",),
    ],
)
def test_public_exports(data, files):
    system = load_structure(*(data / "structures" / name for name in files), inputs=[0, 20])
    M, _, K, B, *_ = system.structure
    top = 1.05 * np.sqrt(squares(K, M, 1e4)[13])
    assert_fits(rom := reduced(M, None, K, B, band=(0, top)), M, None, sp.csr_array(K), B)
    assert rom.error().rigid_modes == 6
