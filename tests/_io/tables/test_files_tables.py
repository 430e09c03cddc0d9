"""Plain tables of numbers: dense rows, triplets, edge lists and Abaqus's matrix input."""

import contextlib
import io

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import bignpm

M = np.array([[4, -1.5, 0, 0.25], [-2, 5, 1, 0], [0, 3, 6, -1], [7e-30, 0, 2, 8]])
SYMMETRIC = np.tril(M) + np.tril(M, -1).T
GRAPH = np.array([[0, 1, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1], [1, 0, 0, 0]])


def listed(matrix, line="{i} {j} {v}\n", base=1):
    return "".join(
        line.format(i=i + base, j=j + base, v=matrix[i, j].item(), k=k)
        for k, (i, j) in enumerate(np.argwhere(matrix))
    )


def rows(matrix, separator=",", line="{}\n"):
    return "".join(line.format(separator.join(map(str, row)), k=k) for k, row in enumerate(matrix))


def abaqus(matrix, labels):
    return "".join(
        "{},{}, {},{}, {:22.15e}\n".format(*labels[i], *labels[j], matrix[i, j])
        for i, j in np.argwhere(matrix)
    )


SAME_MATRIX = {
    "spconvert": listed(M),
    "spconvert with its size": listed(M) + "4 4 0\n",
    "save -ascii": listed(M, "   {i:.7e}   {j:.7e}   {v:.7e}\n"),
    "from 0": listed(M, base=0),
    "from 0 with its size": listed(M, base=0) + "3 3 0\n",
    "comsol": "% Model: a.mph\n% Version: COMSOL 6.1\n" + listed(M, "{i:<12}{j:<12}{v}\n", 0),
    "csv": "row,col,value\n" + listed(M, "{i},{j},{v}\n"),
    "columns in another order": "Value,Column,Row\n" + listed(M, "{v},{j},{i}\n"),
    "pandas": ",i,j,data\n" + listed(M, "{k},{i},{j},{v}\n", 0),
    "R": '"","i","j","x"\n' + listed(M, '"{k}",{i},{j},{v}\n'),
    "size line": "4,4,12\n" + listed(M, "{i},{j},{v}\n", 0),
    "shape line": "4,4,\n" + listed(M, "{i},{j},{v}\n"),
    "order and count": "4 12\n" + listed(M),
    "order": "4\n" + listed(M),
    "size line under its names": "% rows cols nnz\n4 4 12\n" + listed(M),
    "the last entry first": "".join(reversed(listed(M).splitlines(keepends=True))),
    "empty rows between": rows(M, ",", "{}\n,,,\n"),
    "count": "12\n" + listed(M),
    "dense": rows(M),
    "dense under its shape": "4 4\n" + rows(M, " "),
    "tabs": rows(M, "\t"),
    "decimal commas": rows(M, ";").replace(".", ","),
    "decimal commas and tabs": rows(M, "\t").replace(".", ","),
    "quoted decimal commas": rows(M, '" "', '"{}"\n').replace(".", ",").replace(" ", ","),
    "titles": "Stiffness, case 2\n\na,b,c,d\n" + rows(M),
    "labels": "name,a,b,c,d\n" + rows(M, ",", "x{k},{}\n"),
    "numbered rows and columns": ",0,1,2,3\n" + rows(M, ",", "{k},{}\n"),
    "empty margins": ",,,,,\n" + rows(M, ",", ",{},\n") + ",,,,,\n",
    "rows ended as in MATLAB": rows(M, " ", "{};\n"),
    "abaqus": abaqus(M, [(-3, 1), (2, 1), (2, 6), (10, 2)]),
}


@pytest.mark.parametrize("text", SAME_MATRIX.values(), ids=SAME_MATRIX)
def test_each_layout_gives_the_matrix_without_a_warning(load, text):
    assert_array_equal(load(text), M)
    assert_array_equal(load(text.replace("\n", "\r\n").encode("utf-16")), M)


@given(
    arrays(float, st.tuples(st.integers(1, 7), st.integers(1, 7)), elements=st.floats(0.1, 0.9)),
    st.sampled_from([" ", ",", "\t", ";"]),
    st.sampled_from([1, -1e-200, 1 - 2j]),
)
def test_what_savetxt_writes_comes_back(load, matrix, delimiter, factor):
    np.savetxt(file := io.StringIO(), factor * matrix, delimiter=delimiter, header="a note")
    assert_array_equal(load(file.getvalue()), factor * matrix)


def test_a_table_of_many_chunks(load):
    A = bignpm.gallery.disk(3000).toarray()
    text = listed(A, "{i};{j};{v:.60e}\n").replace(".", ",")
    assert len(text) > 2**20
    assert_array_equal(load(text), A)


def test_complex_values_in_two_columns_or_as_matlab_writes_them(load):
    Z = M * (1 - 2j)
    assert_array_equal(load(listed(Z, "{i} {j} {v.real} {v.imag}\n")), Z)
    assert_array_equal(load("1+200.5i,3\n-2i,4e-1-1i\n"), [[1 + 200.5j, 3], [-2j, 0.4 - 1j]])


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 0]],
        [[1, 0, 0]],
        [[1, 1, 0, 0]],
        [[2, -1], [-1, 2]],
        [[0, 1], [1, 0]],
        [[1, 1], [0, 1]],
        np.eye(3),
    ],
)
def test_small_dense_matrices_of_integers(load, matrix):
    assert_array_equal(load(rows(matrix)), matrix)


def test_other_habits_of_writers(load):
    assert_array_equal(load("0,5\n-0,25\n2\n"), [[0.5], [-0.25], [2]])
    assert_array_equal(load("0,1,2\n" + rows(M[:3, :3])), M[:3, :3])
    assert_array_equal(load(listed(GRAPH, "{i} {j} {{}}\n", 0)), GRAPH)
    assert_array_equal(load("row,col,value\n2,2,3\n1,1,1\n1,2,5\n2,1,7\n"), [[1, 5], [7, 3]])
    np.savetxt(file := io.StringIO(), wide := np.linspace(0.5, 1, 50_000)[np.newaxis])
    assert_array_equal(load(file.getvalue()), wide)


def test_an_entry_zero_in_the_corner_gives_the_size(load):
    assert_array_equal(load(listed(M) + "6 5 0\n"), np.pad(M, [(0, 2), (0, 1)]))


@pytest.mark.parametrize("width", [2, 3, 4, 5])
def test_ports_of_zeros_and_ones_are_dense(load, width):
    for B in (np.ones((30, width)), np.eye(30, width), np.eye(width).repeat(10, axis=0)):
        assert_array_equal(load(rows(B)), B)


SQUARE = np.array([[3, 2, 3], [4, 5, 6], [7, 8, 9]])
GAPPED = np.pad(M, [(1, 0), (1, 0)])
FULL = np.array([[2.5, -1.5, 0.5], [-1.5, 7.5, 0.25], [0.75, 1.5, 3.5]])
COUNTED = np.column_stack([[1, 2, 3], FULL])
REVERSED = "2 3 -1.5\n3 2 -1.5\n2 2 3.5\n1 1 2.5\n"
WITH_FOUR = np.array([[2.5, 0, 0], [0, 3.5, -1.5], [0, -1.5, 4]])
# A table, the option that it asks for, and the matrix for each value of that option.
DOUBTS = {
    "square": (rows(SQUARE), "layout", {"dense": SQUARE}),
    "repeats": (listed(M) + "1 1 2\n", "layout", {"triplets": M + np.diag([2, 0, 0, 0])}),
    "diagonal": (
        "1 1 4\n2 2 5\n3 3 6\n",
        "layout",
        {"triplets": np.diag([4, 5, 6]), "dense": [[1, 1, 4], [2, 2, 5], [3, 3, 6]]},
    ),
    "one entry": ("1 1 2.5\n", "layout", {"triplets": [[2.5]], "dense": [[1, 1, 2.5]]}),
    "one complex entry": ("1 1 1 1\n", "layout", {"triplets": [[1 + 1j]], "dense": [[1] * 4]}),
    "two complex entries": (
        "1 2 3 -1\n2 1 3 1\n",
        "layout",
        {"triplets": [[0, 3 - 1j], [3 + 1j, 0]]},
    ),
    "two edges": ("1 2\n2 1\n", "layout", {"edges": 1 - np.eye(2), "dense": [[1, 2], [2, 1]]}),
    "one entry of abaqus": ("7,1, 7,1, 2.5\n", "layout", {"abaqus": [[2.5]]}),
    "numbered integers": ("0,1\n1,0\n2,0\n3,1\n", "row_numbers", {True: [[1], [0], [0], [1]]}),
    "base": ("i j v\n" + listed(GAPPED), "index_base", {1: GAPPED}),
    "base under a size": ("5 5 12\n" + listed(M), "index_base", {0: GAPPED, 1: np.pad(M, (0, 1))}),
    "comsol's base": ("% COMSOL\n" + listed(M), "index_base", {0: GAPPED, 1: M}),
    "lower": (listed(np.tril(M)), "symmetric", {False: np.tril(M), True: SYMMETRIC}),
    "upper": (listed(np.tril(M).T), "symmetric", {False: np.tril(M).T, True: SYMMETRIC}),
    "undirected": ("0 1\n2 1\n2 0\n", "symmetric", {True: 1 - np.eye(3)}),
    "shape": ("i j x\n" + listed(M[:3]), "layout", {"triplets": M[:3]}),
    "columns from 0": ("0,1,2,3\n" + rows(M), "header", {True: M, False: [range(4), *M]}),
    "columns from 1": ("1,2,3,4\n" + rows(M), "header", {True: M, False: [range(1, 5), *M]}),
    "columns of a wide one": ("0,1,2\n" + rows(FULL[:2]), "header", {True: FULL[:2]}),
    "columns of a list": ("0,1,2\n" + listed(M, "{i},{j},{v}\n", 0), "header", {True: M}),
    "one column": ("0\n0.5\n1.5\n", "header", {True: [[0.5], [1.5]], False: [[0], [0.5], [1.5]]}),
    "a vector's length": ("2\n0.5\n1.5\n", "header", {True: [[0.5], [1.5]]}),
    "rows": (rows(COUNTED), "row_numbers", {True: FULL, False: COUNTED}),
    "two rows": (rows(COUNTED[:2, :3]), "row_numbers", {True: FULL[:2, :2]}),
    "rows of a tall one": (rows(COUNTED[:, :3]), "row_numbers", {True: FULL[:, :2]}),
    "rows from 100": (rows(M, ",", "10{k},{}\n"), "row_numbers", {True: M}),
    "rows of a list": (listed(M, "{k},{i},{j},{v}\n"), "row_numbers", {True: M}),
    "size line of two": (
        "2 2\n1 -3\n4 5\n",
        "header",
        {True: [[1, -3], [4, 5]], False: [[2, 2], [1, -3], [4, 5]]},
    ),
    "one row or no entry": ("1 1 0\n", "header", {True: [[0]], False: [[1, 1, 0]]}),
    "an entry that counts": ("3 3 4\n" + REVERSED, "header", {False: WITH_FOUR}),
    "a real that counts": (
        "3 3 4.0\n" + REVERSED,
        "header",
        {False: WITH_FOUR, True: WITH_FOUR - np.diag([0, 0, 4])},
    ),
    "an entry like a wrong size": (
        "3 3 8\n" + REVERSED,
        "header",
        {False: WITH_FOUR + np.diag([0, 0, 4])},
    ),
    "size line under column names": ("i j v\n4 4 12\n" + listed(M), "header", {True: M}),
    "empty first row and column": (",,,\n" + rows(FULL, ",", ",{}\n"), "layout", {"dense": FULL}),
    "empty last row and column": (rows(FULL, ";", "{};\n") + ";;;\n", "layout", {"dense": FULL}),
    "empty first row": (",,,\n" + rows(M[1:]), "layout", {"dense": M[1:]}),
    "empty row between": (
        rows(M[:1], "\t") + "\t\t\t\n" + rows(M[2:], "\t"),
        "layout",
        {"dense": M[[0, 2, 3]]},
    ),
    "empty last column": (rows(M[:, :3], ",", "{},\n"), "layout", {"dense": M[:, :3]}),
    "empty column between": (rows(FULL[:, :2], "\t\t"), "layout", {"dense": FULL[:, :2]}),
    "empty cell of a column": ("0.5\n\n1.5\n2.5\n", "layout", {"dense": [[0.5], [1.5], [2.5]]}),
}


@pytest.mark.parametrize(("text", "name", "readings"), DOUBTS.values(), ids=DOUBTS)
def test_a_doubt_is_refused_with_the_option_that_settles_it(load, text, name, readings):
    with pytest.raises(ValueError, match=f"{name}=.*--(no-)?{name.replace('_', '-')}"):
        load(text)
    for value, matrix in readings.items():
        assert_array_equal(load(text, **{name: value}), matrix)


def test_numbered_rows_and_columns_around_a_corner(load):
    text = "0,0,1,2,3\n" + rows(M, ",", "{k},{}\n")
    with pytest.raises(ValueError, match="header="):
        load(text)
    assert_array_equal(load(text, header=True, row_numbers=True), M)
    assert_array_equal(load(text, layout="dense")[1:, 1:], M)


def test_a_size_line_shows_by_its_spelling_a_repeat_or_its_size(load):
    without = WITH_FOUR - np.diag([0, 0, 4])
    assert_array_equal(load("3 3 4\n" + REVERSED.replace("5\n", "50\n")), without)
    assert_array_equal(load("3 3 5\n3 3 4\n" + REVERSED), WITH_FOUR)
    path = np.eye(60, k=1, dtype=int) + np.eye(60, k=-1, dtype=int)
    assert_array_equal(load("60 60 118\n" + listed(path)), path)


@pytest.mark.parametrize("form", ["{i} {j} {v:g}\n", "{i},{j},{v:.1f}\n", "{i:e} {j:e} {v:e}\n"])
def test_a_short_list_in_any_order_is_read_rightly_or_refused(load, form):
    rng, read = np.random.default_rng(0), 0
    for _ in range(300):
        n = rng.integers(1, 5)
        matrix = rng.integers(1, 7, (n, n)) * (rng.random((n, n)) < 0.5)
        matrix[-1, -1] = np.count_nonzero(matrix.ravel()[:-1]) or 1  # as a size line would say
        lines = listed(matrix, form).splitlines(keepends=True)
        with contextlib.suppress(ValueError):
            assert_array_equal(load("".join(rng.permutation(lines))), matrix)
            read += 1
    assert read > 30


def snap(kind, nodes, graph, ids):
    edges = [f"{ids[i]}\t{ids[j]}\n" for i, j in np.argwhere(graph)]
    counts = f"# Nodes: {nodes} Edges: {len(edges)}\n"
    return f"# {kind} graph: g.txt\n{counts}# FromNodeId\tToNodeId\n" + "".join(edges)


@pytest.mark.parametrize("ids", [range(4), range(1, 5)], ids=["from 0", "from 1"])
def test_snap_edge_lists(load, ids):
    either = GRAPH | GRAPH.T
    assert_array_equal(load(snap("Directed", 4, GRAPH, ids)), GRAPH)
    for stored in (np.triu(either), either, GRAPH):
        assert_array_equal(load(snap("Undirected", 4, stored, ids)), either)
    assert_array_equal(load(listed(GRAPH, "{i} {j}\n", ids[0])), GRAPH)


def test_snap_nodes_without_edges_and_ids_with_gaps(load):
    assert_array_equal(load(snap("Directed", 6, GRAPH, range(4))), np.pad(GRAPH, (0, 2)))
    text = snap("Directed", 4, GRAPH, [3, 5, 8, 9])
    with pytest.warns(bignpm.ModelWarning, match="rising order.*index_base"):
        assert_array_equal(load(text), GRAPH)
    assert_array_equal(load(text, index_base=0)[np.ix_(*[[3, 5, 8, 9]] * 2)], GRAPH)


@pytest.mark.parametrize("half", [np.tril, np.triu, np.array])
def test_abaqus_stores_one_triangle_of_a_symmetric_matrix(load, half):
    text = abaqus(half(SYMMETRIC), [(7, 1), (7, 2), (9, 1), (9, 2)])
    assert_array_equal(load(text), SYMMETRIC)
    assert_array_equal(load(text, symmetric=False), half(SYMMETRIC))
    assert_array_equal(load("*MATRIX INPUT, TYPE=UNSYMMETRIC\n" + text), half(SYMMETRIC))


REFUSED = [
    ("1.5,,3\n4,5,6\n7,8,9\n", {}, "line 1.*empty cells"),
    ("4.5\t\t\n\t5.5\t\n\t\t6.5\n", {}, "empty cells"),
    (rows(M) + "1,2,3\n", {}, "line 5 should hold 4"),
    (rows(M) + "Total,2,3,4\n", {}, "line 5"),
    (rows(M).replace("4.0", "4.0x"), {}, "line 1"),
    (rows(M).replace("0.25", "25%"), {}, "line 1"),
    ("1,250;2\n3;4,500\n", {}, "'1,250' may be a decimal comma or may group"),
    ("1.250;2,5\n3;4\n", {}, "may group"),
    (listed(M).replace("3 2 ", "3 2.5 "), {}, "entry 7 has an index that is not an integer"),
    (listed(M, base=0), {"index_base": 1}, "count from 1"),
    (listed(M) + "1e12 1 1\n", {"layout": "triplets", "index_base": 1}, "limit"),
    (listed(M), {"symmetric": True}, "both triangles"),
    (listed(M), {"layout": "abaqus"}, "needs 5 columns"),
    (listed(M), {"layout": "coo"}, "layout must be 'dense', "),
    (listed(M), {"index_base": 2}, "index_base must be"),
    ("5 4\n" + rows(M / 3, " "), {}, "as a size line it does not fit"),
    (rows(M).replace("4.0", "#DIV/0!"), {}, "line 1 should hold numbers"),
    (rows(M).replace("-2.0", "#N/A"), {}, "line 2 should hold 4 numbers"),
    (rows(M, " ").replace("8.0", "1.#INF"), {}, "line 4"),
    ("row,col,value\n" + listed(M, "{i},{j},\n"), {}, "line 3.*empty cells"),
    ("1.5,,2\n3,,4\n5,,6\n", {}, "line 1.*write 0"),
    ("row,col,value,time\n" + listed(M, "{i},{j},{v},{k}\n"), {}, "'time' would be the imag"),
    ("# SrcId DstId Time\n0 1 1500\n1 0 1501\n", {}, "'Time' would be the value"),
    ("id,source,target\n0,0,1\n1,1,0\n", {}, "'id' would be the value"),
    ("3 3\n1 1 1\n2 2 5\n3 3 5\n", {}, "dense rows or a list of entries; pass layout"),
    ("NA,0.5\n.25,.75\n.1,.9\n", {}, "line 1 should hold numbers"),
    ("x,0.5\n.25,.75\n.1,.9\n", {}, "line 1 should hold numbers"),
    ("NA 1.5\nNA 2.5\nNA 3.5\n", {}, "line 1 should hold numbers"),
    ("1.5 2.5\n3.5\n4.5 5.5\n6.5 7.5\n", {}, "line 3 should hold 1 number"),
    ("3,14\n-1,75\n2,50\n", {}, "one column with decimal commas, or two"),
    (snap("Directed", 4, GRAPH, range(4))[:-4], {}, "truncated: it has 4 of the 5 edges"),
    ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", {}, "Git LFS pointer"),
    ("Some prose.\n" * 100 + "1 2\n", {}, "no known format"),
]


@pytest.mark.filterwarnings("ignore::bignpm.ModelWarning")
@pytest.mark.parametrize(("text", "options", "cause"), REFUSED, ids=[c for *_, c in REFUSED])
def test_a_bad_table_is_refused_for_its_true_reason(load, text, options, cause):
    with pytest.raises(ValueError, match=cause):
        load(text, **options)


def test_an_option_that_does_not_apply_is_not_dropped_in_silence(load):
    text = "%%MatrixMarket matrix coordinate real general\n4 4 8\n" + listed(np.tril(M))
    with pytest.warns(bignpm.ModelWarning, match="symmetric had no effect"):
        assert_array_equal(load(text, symmetric=True), np.tril(M))
    with pytest.warns(bignpm.ModelWarning, match="header and row_numbers had no effect"):
        assert_array_equal(load(rows(M), header=True, row_numbers=True), M)


PORTS = {
    "dense": (rows(M[:, :2]), rows(M[:1]), M[:, :2], M[:1]),
    "ones": (rows(np.eye(4, 2, dtype=int)), "1 1 0 0\n", np.eye(4, 2), [[1, 1, 0, 0]]),
    "one entry": ("3 1 1\n", "1 2 3\n", [[0], [0], [1], [0]], [[0, 3, 0, 0]]),
    "counting by chance": (
        "0,1\n.5,0\n0,0\n0,1\n",
        "0,1,0,0\n1,0,0,0\n",
        [[0, 1], [0.5, 0], [0, 0], [0, 1]],
        np.eye(4)[[1, 0]],
    ),
    "two entries": ("1 1 5\n2 1 5\n", "1 2 3\n1 3 3\n", [[5], [5], [0], [0]], [[0, 3, 3, 0]]),
    "triplets": (listed(np.tril(M)[:, :2]), listed(M[:2]), np.tril(M)[:, :2], M[:2]),
}


@pytest.mark.parametrize("layout", [None, "triplets"])
@pytest.mark.parametrize("named", ["m", "m_A.csv", "m_B.csv"])
@pytest.mark.parametrize(("B_text", "C_text", "B", "C"), PORTS.values(), ids=PORTS)
def test_the_order_of_a_model_settles_its_ports(tmp_path, B_text, C_text, B, C, named, layout):
    for letter, text in {"A": listed(np.tril(M)), "B": B_text, "C": C_text}.items():
        (tmp_path / f"m_{letter}.csv").write_text(text)
    system = bignpm.load_system(tmp_path / named, 0, layout=layout, symmetric=True)
    for found, expected in ((system.A, SYMMETRIC), (system.B, B), (system.C, C)):
        assert_array_equal(sp.csr_array(found).toarray(), expected)


def test_a_numbered_port_is_no_further_input(tmp_path):
    texts = {"A": rows(M), "B": rows(M[:, :2], ",", "{k},{}\n"), "C": "0,1,0,0\n1,0,0,0\n"}
    for letter, text in texts.items():
        (tmp_path / f"m_{letter}.csv").write_text(text)
    with pytest.raises(ValueError, match=r"m_B\.csv.*row_numbers="):
        bignpm.load_system(tmp_path, 0)
    system = bignpm.load_system(tmp_path, 0, row_numbers=True)
    assert_array_equal(system.B, M[:, :2])
    assert_array_equal(system.C, np.eye(4)[[1, 0]])


def test_exports_beside_a_model_in_another_format(tmp_path):
    for letter, matrix in {"A": M, "B": M[:, :1], "C": M[:1], "E": 2 * np.eye(4)}.items():
        np.save(tmp_path / f"m_{letter}.npy", matrix)
    for name in "m_A.csv", "m_d.csv", "runA.csv", "runB.csv":
        (tmp_path / name).write_text(rows(-M))
    assert_array_equal(bignpm.load_system(tmp_path, 0).A, M)
    named = bignpm.load_system(tmp_path / "m_A.csv", 0)
    assert_array_equal(named.A, -M)
    assert_array_equal(named.E, 2 * np.eye(4))


def test_the_public_exports(data):
    folder = data / "exports"
    expected = bignpm.load_matrix(folder / "ref.mtx").toarray()
    names = {path.name for path in folder.iterdir()} - {"snap0.txt", "lfs_pointer.mat"}
    assert len(names) >= 10
    for name in names:
        assert_array_equal(sp.csr_array(bignpm.load_matrix(folder / name)).toarray(), expected)
    assert_array_equal(bignpm.load_matrix(folder / "snap0.txt").toarray(), expected < 0)
