"""Files of M x'' + D x' + K x = B u, against direct solves with those matrices."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import bignpm

M, D = np.diag([1.0, 2, 3]), np.diag([0.1, 0.2, 0.4])
K = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
B, C, CV = np.array([[1.0], [0], [2]]), np.array([[0, 1.0, 0], [3, 0, 0]]), np.eye(2, 3)
UNDAMPED = {"M": M, "K": K, "B": B, "C": C}
CHAIN = UNDAMPED | {"D": D}
FIRST_ORDER = {"A": -np.eye(6), "B": np.ones((6, 1)), "C": np.ones((2, 6))}


def assert_is_chain(system, D=D, C=C, Cv=0, feedthrough=0):
    expected = (C + 2j * Cv) @ np.linalg.solve(K + 2j * D - 4 * M, B) + feedthrough
    assert (system.n, system.dt) == (6, 0)
    assert_allclose(system.frequency_response(2.0), expected)


@pytest.fixture
def load(tmp_path):
    def load(variables, **options):
        scipy.io.savemat(tmp_path / "model.mat", variables)
        return bignpm.load_system(tmp_path / "model.mat", **options)

    return load


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        (CHAIN, {}),
        (CHAIN, {"dt": 0}),
        (CHAIN | {"Ts": 0}, {}),
        (CHAIN | {"B": B.ravel()}, {}),
        (CHAIN | {"E": 2.1e11, "k": 3, "S": M}, {}),
        (UNDAMPED | {"E": D}, {}),
        (UNDAMPED | {"E": D, "D": 0}, {}),
        ({name.lower(): sp.csc_array(value) for name, value in CHAIN.items()}, {}),
        ({"chain": CHAIN}, {}),
        ({"other": UNDAMPED, "chain": CHAIN}, {"variable": "chain"}),
        ({"other": FIRST_ORDER, "chain": CHAIN}, {"variable": "chain"}),
        (CHAIN | {"A": -np.eye(6)}, {"variable": "K"}),
    ],
)
def test_a_model_in_one_file(load, variables, options):
    assert_is_chain(load(variables, **options))


def test_a_model_in_an_npz_file(tmp_path):
    np.savez(tmp_path / "chain.npz", **CHAIN)
    assert_is_chain(bignpm.load_system(tmp_path / "chain.npz"))


def test_a_single_mass(load):
    system = load({"m": 1, "d": 0.5, "k": 4, "b": 1, "c": 3})
    assert_allclose(system.frequency_response(2.0), [[-3j]])


def test_outputs_of_velocity_and_a_feedthrough(load):
    model = {"M": M, "E": D, "K": K, "B": B, "Cv": CV}
    assert_is_chain(load(model), C=0, Cv=CV)
    assert_is_chain(load(model | {"Cp": C, "D": [[5], [6]]}), Cv=CV, feedthrough=[[5], [6]])


@pytest.mark.parametrize("damping", "DE")
@pytest.mark.parametrize(("pattern", "stem"), [("m.{}", "m"), ("m_{}.mtx", "m"), ("{}.mtx", ".")])
def test_a_spread_model_by_its_folder_its_stem_or_any_file(tmp_path, damping, pattern, stem):
    for name, matrix in (UNDAMPED | {damping: D, "Cv": CV}).items():
        with open(tmp_path / pattern.format(name), "wb") as file:
            scipy.io.mmwrite(file, sp.coo_array(matrix))
    (tmp_path / "m.C.names").write_text("middle\nleft\n")
    for name in (".", stem, *map(pattern.format, ["M", "K", "B", "Cv"])):
        assert_is_chain(bignpm.load_system(tmp_path / name), Cv=CV)


def test_what_is_assumed_is_warned_of(load):
    with pytest.warns(bignpm.ModelWarning, match="no 3 × 3 damping.*M as E and −K as A"):
        assert_is_chain(load(UNDAMPED), D=0)
    with pytest.warns(bignpm.ModelWarning, match="C = Bᵀ"):
        assert_is_chain(load({name: CHAIN[name] for name in "MDKB"}), C=B.T)
    with pytest.warns(bignpm.ModelWarning, match="stores the sample time 0.1, but dt = 0"):
        assert_is_chain(load(CHAIN | {"dt": 0.1}))


@pytest.mark.parametrize(
    ("variables", "dt", "cause"),
    [
        (CHAIN, 0.1, r"continuous.*discretize\(0.1\)"),
        ({"M": M, "K": K}, None, "no input matrix B"),
        (CHAIN | {"E": D}, None, "both D and E may be the damping"),
        (UNDAMPED | {"C": D}, None, "C may be the damping or the output"),
        (CHAIN | {"Cp": C}, None, "both C and Cp"),
        (CHAIN | {"Ca": C}, None, "acceleration"),
        (CHAIN | {"A": K}, 0, "M may be the mass matrix"),
        ({"one": CHAIN, "two": CHAIN}, None, r"one\.K.*two\.K.*variable="),
        (CHAIN | {"M": np.eye(2)}, None, "model.mat.*K must be 2 × 2 like M"),
        (CHAIN | {"B": np.ones((6, 1))}, None, "model.mat.*B must have 3 rows"),
        (UNDAMPED | {"E": np.eye(2)}, None, "damping E must have the shape of K"),
        (UNDAMPED | {"D": np.eye(2)}, None, r"\(3, 3\) as damping, or \(2, 1\) as feedthrough"),
    ],
)
def test_an_unclear_model_is_refused(load, variables, dt, cause):
    with pytest.raises(ValueError, match=cause):
        load(variables, dt=dt)


def test_of_both_forms_the_first_order_one_is_taken(load):
    system = load(CHAIN | FIRST_ORDER, dt=0)
    assert_array_equal(system.A, FIRST_ORDER["A"])
    assert not system.D.any()
    assert_array_equal(load(CHAIN | FIRST_ORDER | {"D": [[5], [6]]}, dt=0).D, [[5], [6]])
    with pytest.raises(ValueError, match=r"may be the feedthrough .* or the damping"):
        load(CHAIN | FIRST_ORDER | {"B": np.eye(6, 3), "C": np.eye(3, 6)}, dt=0)


def test_the_public_beam(data):
    stored = scipy.io.loadmat(data / "models/LF10.mat")
    M, D, K, B, C = (stored[name].toarray() for name in "MDKBC")
    system = bignpm.load_system(data / "models/LF10.mat")
    assert system.n == 36
    assert_allclose(system.frequency_response(50), C @ np.linalg.solve(K + 50j * D - 2500 * M, B))


def test_the_public_chain_with_a_constraint(data):
    system = bignpm.load_system(data / "models/g6000.mat", dt=0)
    assert (scipy.io.loadmat(data / "models/g6000.mat")["A"] != system.A).nnz == 0
    assert_array_equal(system.D, np.zeros((3, 1)))
