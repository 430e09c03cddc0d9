"""The cost model finds the filter for each shape of spectrum, and leaves one that fails."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, eigs

from bignpm import dominant_subspace, gallery

pytestmark = pytest.mark.usefixtures("whole_matrix", "compiled")

SHAPE = (90, 70)


@pytest.fixture
def solve(caplog):
    """The result, and the families of the filters that followed the first."""

    def solve(A, r):
        with caplog.at_level(logging.INFO, "bignpm"):
            found = dominant_subspace(A, r, solver="amg")  # so that nothing is factored
        lines = [line.split() for line in caplog.messages]
        return found, [words[1] for words in lines if words[0] == "filter:"]

    return solve


def test_a_real_spectrum_gets_a_chebyshev_filter(solve):
    found, families = solve(gallery.heat(SHAPE), 4)
    assert families == ["chebyshev"]
    assert_allclose(found.eigenvalues, gallery.heat_eigenvalues(SHAPE)[:4], rtol=1e-8)


def test_a_disk_gets_a_power(solve):
    assert solve(gallery.disk(3000), 2)[1] == ["power"]


@pytest.mark.parametrize(("decay", "estimated"), [(0.3, True), (0.8, False)])
def test_only_a_hard_spectrum_is_worth_an_arnoldi_run(solve, caplog, decay, estimated):
    k = np.arange(4000)
    spiral = np.exp(2.4j * k) / (1 + k / 100) ** decay
    found, families = solve(sp.diags_array(spiral), 6)
    assert families == ["power"]
    assert ("Arnoldi steps" in caplog.text) == estimated
    assert_allclose(found.eigenvalues, spiral[:6], rtol=1e-8)


def test_products_of_unknown_cost_get_no_filter(solve):
    assert solve(aslinearoperator(gallery.heat(SHAPE)), 4)[1] == []


@pytest.mark.parametrize("slope", [0.1, 0.2, 0.6])
def test_a_spectrum_on_a_ray_beside_the_axis_does_not_stay_on_chebyshev(solve, slope):
    turn, shape = 0.45 * (1 + 1j * slope), (200, 40)
    one = sp.eye_array(np.prod(shape))
    found, families = solve(one + turn * (gallery.heat(shape) - one), 4)
    assert families[-1] != "chebyshev"
    assert_allclose(found.eigenvalues, 1 + turn * (gallery.heat_eigenvalues(shape)[:4] - 1), 1e-8)


def test_a_filter_that_lifts_unwanted_eigenvalues_is_left(solve, caplog):
    """Two queues in tandem under heavy load, whose spectrum fills a deltoid."""
    up, down, one = sp.eye_array(70, k=1), sp.eye_array(70, k=-1), sp.eye_array(70)
    Q = 0.330 * sp.kron(up, one) + 0.333 * sp.kron(down, up) + 0.335 * sp.kron(one, down)
    A = sp.csr_array(Q + sp.diags_array(1 - Q.sum(axis=1)))
    found, families = solve(A, 5)
    assert (families[0], families[-1]) == ("roots", "power")
    assert "lifts too many" in caplog.text
    expected = np.sort(abs(eigs(A, 12, sigma=1.001, v0=np.ones(70**2) + np.arange(70**2))[0]))
    assert_allclose(abs(found.eigenvalues[:5]), expected[::-1][:5], rtol=1e-8)
