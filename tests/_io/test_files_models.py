"""Models in files, our own formats, and the public data."""

import json
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg
from promises import FORMATS

import bignpm
from bignpm import gallery

MODEL = {
    "A": np.array([[0.5, 0.25, 0], [0, 0.25, 0], [0, 0.5, 0.75]]),
    "B": np.array([[1.0], [2], [3]]),
    "C": np.array([[1.0, 0, -1], [0, 4, 0]]),
    "D": np.array([[5.0], [6]]),
    "E": np.diag([1.0, 2, 4]),
}


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def assert_is_model(system, dt):
    for name, matrix in MODEL.items():
        np.testing.assert_array_equal(dense(getattr(system, name)), matrix)
    assert system.dt == dt


@pytest.fixture
def saved(tmp_path):
    def saved(variables):
        scipy.io.savemat(tmp_path / "model.mat", variables)
        return tmp_path / "model.mat"

    return saved


def spread(folder, pattern):
    for name, matrix in MODEL.items():
        with open(folder / pattern.format(name, name.lower()), "wb") as file:
            scipy.io.mmwrite(file, sp.coo_array(matrix))


@pytest.mark.parametrize(
    "variables",
    [
        MODEL,
        {name.lower(): M for name, M in MODEL.items()},
        {"sys": MODEL},
        MODEL | {"e": 2.7, "S": MODEL["E"]},
    ],
    ids=["capitals", "small letters", "struct", "among others"],
)
def test_a_model_in_one_file(saved, variables):
    assert_is_model(bignpm.load_system(saved(variables), dt=0.5), 0.5)


@pytest.mark.parametrize(
    ("pattern", "stem"),
    [("m_c60.{0}", "m_c60"), ("m60{0}.mtx", "m60"), ("m_{1}.mtx", "m"), ("{0}.mtx", ".")],
)
def test_a_spread_model_by_its_folder_its_stem_or_any_file(tmp_path, pattern, stem):
    spread(tmp_path, pattern)
    (tmp_path / "README").write_text("notes")
    (tmp_path / "m_c60.m").write_text("% a script")
    for name in (".", stem, pattern.format("A", "a"), pattern.format("C", "c")):
        assert_is_model(bignpm.load_system(tmp_path / name, dt=0), 0)


def test_a_suitesparse_folder_has_no_letter_on_its_state_matrix(tmp_path):
    spread(tmp_path, "m_{0}.mtx")
    (tmp_path / "m_A.mtx").rename(tmp_path / "m.mtx")
    assert_is_model(bignpm.load_system(tmp_path / "m.mtx", dt=0), 0)


def test_two_models_in_one_place_need_a_choice(tmp_path, saved):
    spread(tmp_path, "one.{0}")
    spread(tmp_path, "two.{0}")
    with pytest.raises(ValueError, match=r"several models.*one\.A, two\.A"):
        bignpm.load_system(tmp_path, dt=0)
    path = saved({"one": MODEL | {"D": 0}, "two": MODEL})
    with pytest.raises(ValueError, match=r"one\.A.*two\.A.*variable="):
        bignpm.load_system(path, dt=0)
    assert_is_model(bignpm.load_system(path, dt=0, variable="two"), 0)
    assert not bignpm.load_system(path, dt=0, variable="one").D.any()


@pytest.mark.parametrize(("stored", "dt"), [({"Ts": 0.1}, 0.1), ({"dt": 0}, 0), ({"Ts": -1}, 1)])
def test_a_stored_sample_time(saved, stored, dt):
    assert_is_model(bignpm.load_system(saved(MODEL | stored)), dt)
    with pytest.warns(bignpm.ModelWarning, match="stores the sample time"):
        assert_is_model(bignpm.load_system(saved(MODEL | stored), dt=7), 7)


def test_matrices_with_one_suffix_belong_together(saved):
    others = {"A": -MODEL["A"], "B": -MODEL["B"], "C": MODEL["C"], "E": -MODEL["E"]}
    path = saved(others | {f"{name}d": MODEL[name] for name in "ABDE"})
    assert_is_model(bignpm.load_system(path, 1, variable="Ad"), 1)
    path = saved(others | {f"{name}d": MODEL[name] for name in "AB"})
    with pytest.raises(ValueError, match="E may or may not belong to Ad"):
        bignpm.load_system(path, 1, variable="Ad")


def test_a_number_named_e_is_no_mass_matrix(saved):
    assert (
        bignpm.load_system(saved({name: MODEL[name] for name in "ABC"} | {"e": 2.7}), 1).E is None
    )


def test_a_missing_c_is_the_transpose_of_b(saved):
    with pytest.warns(bignpm.ModelWarning, match="C = Bᵀ"):
        system = bignpm.load_system(saved({"A": MODEL["A"], "B": [1, 2, 3]}), dt=1)
    np.testing.assert_array_equal(system.C, [[1, 2, 3]])


@pytest.mark.parametrize(
    ("variables", "dt", "cause"),
    [
        (MODEL, None, "no sample time.*dt=0"),
        ({"A": MODEL["A"]}, 1, "no input matrix B"),
        (MODEL | {"B": np.ones((4, 1))}, 1, "model.mat.*B must have 3 rows"),
        (MODEL | {"M": MODEL["E"]}, 1, "mass matrix"),
        (MODEL | {"bignpm_format": 99}, 1, "version 99"),
    ],
)
def test_an_unclear_model_is_refused(saved, variables, dt, cause):
    with pytest.raises(ValueError, match=cause):
        bignpm.load_system(saved(variables), dt=dt)


GENERATOR = gallery.convection_diffusion((20, 20))
IDENTITY = sp.eye_array(400)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_a_continuous_model_given_as_discrete(saved, scale):
    with pytest.warns(bignpm.ModelWarning, match="--continuous"):
        bignpm.load_system(saved({"A": scale * GENERATOR, "B": np.ones(400), "C": np.ones(400)}), 1)


def test_a_stray_sample_time_beside_a_continuous_model(saved):
    path = saved({"A": GENERATOR, "B": np.ones(400), "C": np.ones(400), "Ts": 0.1})
    with pytest.raises(ValueError, match=r"looks continuous.*--continuous.*--dt"):
        bignpm.load_system(path)
    with pytest.warns(bignpm.ModelWarning, match="looks continuous"):
        assert bignpm.load_system(path, dt=0.1).dt == 0.1


@pytest.mark.parametrize(
    ("A", "E"),
    [
        (gallery.heat((20, 20)), IDENTITY),
        (gallery.disk(400), IDENTITY),
        (sp.eye_array(400, k=1), IDENTITY),
        (IDENTITY, IDENTITY - 100 * GENERATOR),
        (IDENTITY + 100 * GENERATOR, IDENTITY - 100 * GENERATOR),
    ],
    ids=["explicit", "random", "delay", "implicit", "bilinear"],
)
def test_a_discrete_model_does_not_look_continuous(saved, A, E):
    path = saved({"A": A, "E": E, "B": np.ones(400), "C": np.ones(400)})
    with warnings.catch_warnings(action="error"):
        assert bignpm.load_system(path, dt=1).dt == 1


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
class TestOurFiles:
    @pytest.mark.parametrize("dt", [0, 0.25])
    def test_a_sparse_system_comes_back_whole(self, tmp_path, suffix, dt):
        system = bignpm.System(**MODEL | {name: sp.csr_array(MODEL[name]) for name in "AE"}, dt=dt)
        bignpm.save(tmp_path / f"model{suffix}", system)
        loaded = bignpm.load_system(tmp_path / f"model{suffix}")
        assert_is_model(loaded, dt)
        assert sp.issparse(loaded.A)

    @pytest.mark.parametrize(("n", "left"), [(20, False), (400, True)])
    def test_a_subspace_comes_back_whole(self, tmp_path, suffix, n, left):
        found = bignpm.dominant_subspace(gallery.disk(n), 3, left=left)
        bignpm.save(tmp_path / f"sub{suffix}", found)
        loaded = bignpm.load_subspace(tmp_path / f"sub{suffix}")
        for name in (name for name in vars(found) if not name.startswith("_")):
            np.testing.assert_equal(getattr(loaded, name), getattr(found, name))

    def test_a_reduced_model_keeps_its_response_and_hankel_values(self, tmp_path, suffix):
        model, path = bignpm.reduce(bignpm.System(**MODEL), 2, "balanced"), tmp_path / f"r{suffix}"
        bignpm.save(path, model)
        np.testing.assert_allclose(bignpm.load_system(path).step(5), model.step(5), rtol=1e-14)
        hankel = bignpm.load_matrix(path, variable="hankel_singular_values")
        np.testing.assert_array_equal(hankel[:, 0], model.hankel_singular_values)

    def test_a_subspace_of_version_2_still_opens(self, suffix):
        found = bignpm.load_subspace(FORMATS / f"subspace-2{suffix}")
        assert found.which == "SR"
        np.testing.assert_allclose(found.lower(1).eigenvalues, [-2])

    def test_files_of_version_1_still_open(self, suffix):
        assert_is_model(bignpm.load_system(FORMATS / f"system-1{suffix}"), 0.25)
        found = bignpm.load_subspace(FORMATS / f"subspace-1{suffix}")
        np.testing.assert_allclose(found.eigenvalues, [0.75, 0.5])
        np.testing.assert_allclose(
            MODEL["A"] @ found.basis, found.basis @ found.projected, atol=1e-14
        )


def test_a_mat_file_holds_the_doubles_that_matlab_needs(tmp_path):
    bignpm.save(tmp_path / "model.mat", bignpm.System([[0]], [1], [2], dt=2))
    stored = {name: kind for name, _, kind in scipy.io.whosmat(tmp_path / "model.mat")}
    assert stored.items() >= dict.fromkeys(["A", "B", "C", "D", "Ts"], "double").items()
    assert "E" not in stored


def test_what_cannot_be_saved_leaves_no_file(tmp_path):
    operator = scipy.sparse.linalg.aslinearoperator(MODEL["A"])
    with pytest.raises(TypeError, match="operator"):
        bignpm.save(tmp_path / "model.npz", bignpm.System(**MODEL | {"A": operator}))
    with pytest.raises(ValueError, match=r"\.npz or \.mat"):
        bignpm.save(tmp_path / "model.txt", bignpm.System(**MODEL))
    huge = bignpm.Subspace(np.broadcast_to(0.0, (2**28, 1)), np.eye(1), 0.0, 0.5, 0, ())
    with pytest.raises(ValueError, match=r"2 GiB.*use \.npz"):
        bignpm.save(tmp_path / "basis.mat", huge)
    assert not list(tmp_path.iterdir())


def test_a_model_is_not_a_subspace():
    with pytest.raises(ValueError, match="no saved subspace"):
        bignpm.load_subspace(FORMATS / "system-1.npz")


def test_public_matrix_market_files_agree_with_scipy_or_with_their_text(data):
    beyond_scipy = {
        "vector_array.mtx": [[101], [202], [0], [404]],
        "vector_coordinate.mtx": [[101], [202], [0], [404]],
        "windows_newlines.mtx": np.eye(3),
    }
    paths = [*data.glob("formats/mtx/*"), *data.glob("models/*/*"), *data.glob("matrices/[!a]*")]
    assert len(paths) > 40
    for path in paths:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*its diagonal is not")
            matrix = sp.csr_array(bignpm.load_matrix(path))
        expected = beyond_scipy[path.name] if path.name in beyond_scipy else scipy.io.mmread(path)
        assert (matrix != sp.csr_array(expected)).nnz == 0, path


def test_the_public_matrix_without_a_banner(data):
    A = bignpm.load_matrix(data / "matrices/add32.mtx")
    largest = abs(scipy.sparse.linalg.eigs(A, 1, v0=np.arange(4960.0), return_eigenvectors=False))
    assert largest == pytest.approx(
        json.loads((data / "moduli.json").read_text())["add32.mtx"]["moduli"][0]
    )


def test_public_harwell_boeing_files_agree_with_their_twins(data):
    west = scipy.io.mmread(data / "matrices/west0479.mtx").toarray()
    for suffix in ("rb", "rua"):
        np.testing.assert_array_equal(
            bignpm.load_matrix(data / f"formats/hb/west0479.{suffix}").toarray(), west
        )
    new, old = (
        bignpm.load_matrix(data / f"formats/hb/bcsstk01.{suffix}") for suffix in ("rb", "rsa")
    )
    assert (new.nnz, (new != old.T).nnz, new[47, 47]) == (400, 0, 531278103.775)


def test_public_mat_files_agree_with_scipy(data):
    paths = [*data.glob("formats/mat/*sparse*"), *data.glob("m*/*.mat")]
    assert len(paths) > 10
    for path in paths:
        for name, expected in scipy.io.loadmat(str(path).replace("v7.3", "v7")).items():
            if not name.startswith("__") and expected.dtype.kind != "U":
                matrix = bignpm.load_matrix(path, variable=name)
                assert (sp.csr_array(matrix) != sp.csr_array(expected)).nnz == 0, (path, name)
    path = data / "formats/mat/bcsstk20.mat"
    assert (bignpm.load_matrix(path) != scipy.io.loadmat(path)["Problem"]["A"].item()).nnz == 0


@pytest.mark.parametrize("name", ["CDplayer", "beam", "heat-cont", "heat-disc", "iss", "pde"])
def test_slicot_models_have_their_published_responses(data, name):
    published = scipy.io.loadmat(data / f"models/{name}.mat")
    w, magnitude = published["w"].ravel(), published["mag"]
    some = slice(None, None, len(w) // 30)
    # Even the discrete model is published on the imaginary axis.
    response = bignpm.load_system(data / f"models/{name}.mat", dt=0).frequency_response(w[some])
    ours = abs(response).transpose(0, 2, 1).reshape(len(response), -1)
    np.testing.assert_allclose(ours, magnitude[some], rtol=0, atol=1e-8 * magnitude.max())


@pytest.mark.filterwarnings("ignore:.*no output matrix")
def test_only_the_continuous_public_models_look_continuous(data):
    folder = data / "models"
    for path in [*folder.glob("*.mat"), *folder.glob("rail_*/")]:
        if path.name == "LF10.mat":
            with pytest.raises(ValueError, match="second-order"):
                bignpm.load_system(path, dt=1)
        elif path.name == "anemometer.mat":  # a parametric model, with no single A
            with pytest.raises(ValueError, match="several matrices"):
                bignpm.load_system(path, dt=1)
        elif path.name == "heat-disc.mat":
            assert bignpm.load_system(path, dt=1).n == 200
        else:
            with pytest.warns(bignpm.ModelWarning, match="--continuous"):
                bignpm.load_system(path, dt=1)
