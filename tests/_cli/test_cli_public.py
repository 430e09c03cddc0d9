"""Public matrices and models, from the file to the printed result."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import bignpm
from bignpm._cli import main

MATRICES = [
    *("add32.mtx", "af23560.mat", "cryg2500.mtx", "olm1000.mtx", "pde2961.mtx", "plskz362.mtx"),
    *("rdb3200l.mtx", "soc-Slashdot0902.converted.mtx.gz", "tols4000.mtx", "west0479.mtx"),
    *("young1c.mtx", "zenios.mtx"),
]


@pytest.fixture
def printed(capsys):
    def printed(*arguments):
        code = main([*map(str, arguments), "--json"])
        output, messages = capsys.readouterr()
        assert code == 0, messages
        return json.loads(output)

    return printed


@pytest.mark.parametrize("name", [*MATRICES, "markov", "disk", "crowded_rim"])
@pytest.mark.parametrize("way", ["library", "command line"])
def test_a_matrix_has_its_listed_moduli(data, printed, tmp_path, name, way):
    listed = json.loads((data / "moduli.json").read_text())[name]
    r, source = listed["r"], data / "matrices" / name if name in MATRICES else name
    if name == "crowded_rim":
        sp.save_npz(source := tmp_path / "rim.npz", bignpm.gallery.disk(3000, seed=1))
    if way == "library":
        A = bignpm.gallery.matrix(name) if source == name else bignpm.load_matrix(source)
        moduli = abs(bignpm.dominant_subspace(A, r).eigenvalues)
    else:
        moduli = printed("subspace", source, "-r", r)["moduli"]
    np.testing.assert_allclose(moduli[:r], listed["moduli"][:r], rtol=1e-6)


def test_the_lumped_rail_after_one_explicit_step(data, printed, tmp_path):
    rail = scipy.io.loadmat(data / "models/rail_1357.mat")
    lumped = sp.diags_array(1 / sp.csr_array(rail["E"]).sum(axis=1))
    A, B = lumped @ sp.csr_array(rail["A"]), lumped @ rail["B"]
    h = 1 / abs(A).sum(axis=1).max()
    model = {"A": sp.eye_array(1357) + h * A, "B": h * B, "C": rail["C"]}
    scipy.io.savemat(tmp_path / "rail.mat", model)
    report = printed("reduce", tmp_path / "rail.mat", "-r", 10, "--dt", h, "--method", "modal")
    assert report["r"] == 10
    poles = np.array(report["poles"])[[0, -1]]
    np.testing.assert_allclose(poles, [[0.999994450177, 0], [0.999737679433, 0]], atol=1e-11)


def test_a_continuous_model_spread_over_files(data, printed):
    stem = data / "models/rail_371/rail_371_c60"
    A, E = (scipy.io.mmread(f"{stem}.{name}").toarray() for name in "AE")
    expected = np.exp(10 * scipy.linalg.eigh(A, E, eigvals_only=True)[::-1][:6])
    report = printed("reduce", stem, "--continuous", "--dt", 10, "-r", 6, "--method", "modal")
    np.testing.assert_allclose(report["moduli"], expected, rtol=1e-9)
    assert (report["inputs"], report["outputs"]) == (7, 6)
