"""A shift beside an end of the spectrum, where solves would be iterative."""

import numpy as np
import pytest
import scipy.sparse as sp
from hermitian import grid
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, eigsh

from bignpm import dominant_subspace
from bignpm._linsolve import solvers


@pytest.mark.parametrize("sides", [(14, 13), (50, 47)])
@pytest.mark.parametrize("mass", [None, 2.0])
@pytest.mark.parametrize("shift", [0.0, 3.0])
def test_a_singular_operator_at_its_own_shift(sides, mass, shift):
    K, identity, _ = grid(*sides)
    values = np.sort(
        sum(np.ix_(*[2 - 2 * np.cos(np.pi * np.arange(m) / m) for m in sides])).ravel()
    )
    A = (mass or 1) * (K - sp.diags_array(K.sum(axis=1)) + shift * identity)
    found = dominant_subspace(aslinearoperator(A), 4, E=mass and mass * identity, shift=shift)
    assert_allclose(found.eigenvalues, shift + values[3::-1], atol=1e-10)
    assert found.products < 2000


def test_a_random_graph_takes_no_solve(log):
    n, rng = 30_000, np.random.default_rng(0)
    links = sp.coo_array((np.ones(4 * n), rng.integers(n, size=(2, 4 * n))), (n, n))
    links = links + sp.eye_array(n, k=1)
    L = sp.csr_array(sp.csgraph.laplacian(links + links.T))
    found = dominant_subspace(L, 4, shift=-1e-5)
    assert "solving with" not in log.text
    values = eigsh(L, 5, which="SA", ncv=60, v0=rng.standard_normal(n))[0]
    truth = np.append(0, np.sort(values).round(12))
    assert_allclose(found.eigenvalues[::-1], np.unique(truth)[:4], atol=1e-9)


@pytest.mark.usefixtures("compiled")
def test_products_give_way_on_a_stiff_matrix(monkeypatch, log):
    monkeypatch.setattr(solvers, "_QUICK_WORK", -np.inf)
    K, _, values = grid(2000, 3)
    found = dominant_subspace(K - values[0] * 0.999999 * sp.eye_array(6000), 3, shift=0)
    assert_allclose(found.eigenvalues[::-1], values[:3] - values[0] * 0.999999, rtol=1e-7)
    assert log.text.index("going over to shift-invert") < log.text.index("by multigrid")
    assert found.products < 10_000
