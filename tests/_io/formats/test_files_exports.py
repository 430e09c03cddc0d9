"""Octave's text files, PETSc's binary files, and archives."""

import gzip
import io
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from promises import FORMATS

import bignpm
from bignpm._io.formats import archive
from bignpm._io.read import read_variables

A = np.array([[4, 0, 0], [-1.5, 0, 2], [0, 0, 0]])
B = np.array([[1.0, 2], [3, 4], [5, 6]])
OCTAVE = (FORMATS / "octave-7.txt").read_text()


def test_a_workspace_that_octave_saved():
    """Its strings, cells, struct arrays and function handles hold no variables of their own."""
    expected = {"A": A, "Z": A * (1 + 2j), "L": A != 0, "B": B, "W": 1 + 1j * B, "T": B > 2}
    expected |= {"s": [[2.5]], "z": [[1 - 2j]], "t": [[1]], "k1": [[3]], "last": [[7]]}
    expected |= {"I": np.eye(3), "J": 1j * np.eye(2), "P": np.eye(3)[:, [1, 2, 0]]}
    expected |= {"k": B, "f": B, "G": B, "N": np.ones((2, 2, 2)), "sys.A": A, "sys.in.B": B}
    expected |= {"e": np.empty((0, 0)), "e2": np.empty((0, 3)), "sp0": np.zeros((2, 2))}
    expected |= {"na": [[np.nan, np.inf]], "r": [[1, 3, 5, 7]]}
    found = read_variables(FORMATS / "octave-7.txt")
    assert found.keys() == expected.keys()
    for name, value in found.items():
        assert_array_equal(value.toarray() if sp.issparse(value) else value, expected[name], name)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (OCTAVE[: OCTAVE.index("2 3 2")], "A has 2 lines of numbers, but declares 3"),
        (OCTAVE[: OCTAVE.index("# name: q")], "truncated inside the variable"),
        (OCTAVE.replace("2 1 -1.5", "2 1 -1.5x", 1), "line 8 "),
        (OCTAVE.replace("# rows: 3", f"# rows: {10**12}", 1), "limit"),
        ("Octave-1-L\0", "binary format; save it with -text or -v7"),
    ],
    ids=range(5),
)
def test_a_bad_octave_file_is_refused(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text, variable="A")


def petsc(matrix, integer=">i4", dense=False):
    """As PETSc's manual page of MatLoad lays it out."""
    scalar = ">c16" if np.iscomplexobj(matrix) else ">f8"
    if matrix.ndim == 1 or dense:
        sizes = [1211216, *matrix.shape, -1] if dense else [1211214, len(matrix)]
        return np.array(sizes, integer).tobytes() + matrix.astype(scalar).tobytes()
    csr = sp.csr_array(matrix)
    integers = [1211216, *csr.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices]
    return np.array(integers, integer).tobytes() + csr.data.astype(scalar).tobytes()


@pytest.mark.parametrize("integer", [">i4", ">i8"])
@pytest.mark.parametrize("factor", [1, 1 - 2j])
def test_petsc_files_of_every_build(load, integer, factor):
    assert_array_equal(load(petsc(factor * A, integer)), factor * A)
    assert_array_equal(load(petsc(factor * B, integer)), factor * B)
    assert_array_equal(load(petsc(factor * B, integer, dense=True)), factor * B)
    with_vector = petsc(factor * A, integer) + petsc(factor * B[:, 0], integer)
    assert_array_equal(load(with_vector), factor * A)
    assert_array_equal(load(with_vector, variable="vec1"), factor * B[:, :1])


def test_two_petsc_matrices_need_a_choice(load):
    with pytest.raises(ValueError, match=r"mat1.*mat2.*variable="):
        load(petsc(A) + petsc(A.T))
    assert_array_equal(load(petsc(A) + petsc(A.T), variable="mat2"), A.T)


def test_no_cut_of_a_petsc_file_passes(load):
    content = petsc(A)
    for length in range(4, len(content)):
        with pytest.raises(ValueError, match="truncated"):
            load(content[:length])


@pytest.mark.parametrize("block", [1, 2, 3])
def test_petsc_stores_the_upper_blocks_of_a_symmetric_matrix(load, block):
    S = np.add.outer(*[np.arange(1.0, 7) ** 2] * 2)
    stored = S * np.kron(np.tri(6 // block).T, np.ones((block, block)))
    with pytest.raises(ValueError, match=r"sbaij.*symmetric=True or False"):
        load(petsc(stored))
    assert_array_equal(load(petsc(stored), symmetric=True), S)
    assert_array_equal(load(petsc(stored), symmetric=False), stored)
    assert_array_equal(load(petsc(A) + petsc(stored), symmetric=True, variable="mat1"), A)
    for whole in S, np.tril(S), np.kron(np.eye(2), S[:block, :block]):
        assert_array_equal(load(petsc(whole)), whole)


def test_a_complex_petsc_file_cut_at_half_is_no_real_one(load):
    S = np.arange(1.0, 17).reshape(4, 4)
    for content in petsc(S + 0j), petsc(1j * B[:, 0]) + petsc(S * (1 - 2j)):
        with pytest.raises(ValueError, match="truncated"):
            load(content[: -8 * S.size])


def test_complex_singles_of_petsc_are_no_doubles(load):
    rng = np.random.default_rng(0)
    S = rng.normal(size=(4, 4))
    singles = (S + 1j * rng.normal(size=(4, 4))).astype(">c8").tobytes()
    with pytest.raises(ValueError, match="another precision"):
        load(petsc(S)[: -len(singles)] + singles)
    for real in S, S.astype(np.float32), S.round(1) + 3, np.arange(1, 17).reshape(4, 4) / 3:
        assert_array_equal(load(petsc(real)), real)


def market(matrix):
    scipy.io.mmwrite(file := io.BytesIO(), sp.coo_array(matrix))
    return file.getvalue()


def packed(members, kind="gz"):
    file = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as bundle:
            for name, content in members.items():
                bundle.writestr(name, content)
        return file.getvalue()
    with tarfile.open(fileobj=file, mode=f"w:{kind}") as bundle:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            bundle.addfile(member, io.BytesIO(content))
    return file.getvalue()


KINDS = pytest.mark.parametrize("kind", ["", "gz", "bz2", "xz", "zip"])
LITTER = {"README.txt": b"1. Read me", "__MACOSX/._w.mtx": b"\0\5", "w/.DS_Store": b"\0"}


@KINDS
@pytest.mark.parametrize(
    "members",
    [
        {"w/w.mtx": market(A), "w/w_coord.mtx": market(A.T), "w/w_nodename.txt": b"one\ntwo\n"},
        {"w/w.mtx": market(A), "w/w_b.mtx": market(B[:, :1])},
        {"../../w.mtx.gz": gzip.compress(market(A))} | LITTER,
        {"stiffness.bin": petsc(A), "loads.mtx": market(B)},
    ],
    ids=["suitesparse", "right-hand side", "littered", "one square"],
)
def test_the_matrix_of_an_archive(load, members, kind):
    assert_array_equal(load(packed(members, kind)), A)


@KINDS
def test_the_model_of_an_archive_leaves_nothing_on_disk(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    members = {"m/rail.A": market(A), "m/rail.B": market(B), "m/rail.C": market(B.T)}
    (tmp_path / "download").write_bytes(packed(members | LITTER, kind))
    system = bignpm.load_system("download", dt=0)
    assert_array_equal(system.A.toarray(), A)
    assert (system.inputs, system.outputs) == (2, 2)
    assert [path.name for path in tmp_path.iterdir()] == ["download"]


@pytest.mark.parametrize(("kind", "target"), [(tarfile.SYMTYPE, "m.A"), (tarfile.LNKTYPE, "d/m.A")])
def test_a_link_inside_an_archive_is_followed_and_no_other(load, kind, target):
    link, plain = tarfile.TarInfo("d/m.E"), packed({"d/m.A": market(A)}, "")
    link.type, link.linkname = kind, target
    assert_array_equal(load(link.tobuf() + plain, variable="E"), A)
    link.linkname = str(FORMATS / "system-1.mat")
    with pytest.raises(ValueError, match=r"m\.E: the file is empty"):
        load(link.tobuf() + plain, variable="E")


def test_an_archive_of_unrelated_matrices_is_no_model_in_silence(load):
    with pytest.warns(bignpm.ModelWarning, match="may be unrelated"):
        load(packed({f"case{x}.mtx": market(A) for x in "ABE"}), variable="A")


def test_several_matrices_in_an_archive_go_by_their_file_names(load):
    members = {"left.mtx": market(A), "right.mtx": market(A.T)}
    with pytest.raises(ValueError, match=r"left.*right.*variable="):
        load(packed(members))
    assert_array_equal(load(packed(members), variable="right"), A.T)
    with pytest.raises(ValueError, match=r"right\.mtx.*truncated"):  # and left is not returned
        load(packed(members | {"right.mtx": market(A)[:-6]}))
    with pytest.warns(bignpm.ModelWarning, match=r"notes.*no known format.*passed over"):
        assert_array_equal(load(packed({"left.mtx": market(A), "notes": b"Some prose\n"})), A)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (packed(LITTER), "holds no matrix"),
        (packed({}, "zip"), "holds no matrix"),
        (packed({"inner.zip": packed({"a.mtx": market(A)}, "zip")}), "inside an archive"),
        (packed({f"{m}.{x}": market(A) for m in "pq" for x in "AE"}), "several models"),
        (packed({"m.A": market(A), "m.E": market(A)}, "")[:1024], "truncated"),
        (packed({"a.mtx": market(A)})[:-4], "truncated"),
        (packed({"a.mtx": market(A)}, "zip")[:-30], "truncated"),
        (packed({"[Content_Types].xml": b"", "xl/sheet.xml": b""}, "zip"), "save the sheet as CSV"),
    ],
    ids=range(8),
)
def test_a_bad_archive_is_refused(load, content, cause):
    with pytest.raises(ValueError, match=cause):
        load(content)


@pytest.mark.parametrize("kind", ["gz", "zip"])
@pytest.mark.parametrize("inner", [bytes, gzip.compress])
def test_an_archive_may_not_expand_past_the_limit(load, monkeypatch, kind, inner):
    content = packed({"a.mtx": inner(market(A) + b"\n" * 2**21)}, kind)
    assert_array_equal(load(content), A)
    monkeypatch.setattr(archive, "ALWAYS_ALLOWED", 2**20)
    with pytest.raises(ValueError, match="expands to more than the limit of 1,048,576 bytes"):
        load(content)


@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.GNUTYPE_LONGNAME, b"Z"])
def test_a_huge_member_is_refused_by_its_header_alone(load, kind):
    member = tarfile.TarInfo("a.mtx")
    member.size, member.type = 2**32, kind
    # A newer tarfile reads a long name in pieces, and so comes to the end of the file first.
    cut = "|truncated" if kind == tarfile.GNUTYPE_LONGNAME else ""
    with pytest.raises(ValueError, match="expands to more than the limit" + cut):
        load(gzip.compress(member.tobuf() + b"0" * 1000))
