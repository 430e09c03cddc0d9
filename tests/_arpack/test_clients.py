"""Other people's programs give the same results with our functions in the place of SciPy's."""

import numpy as np
import pytest
import scipy.sparse.linalg

import bignpm

pytestmark = pytest.mark.usefixtures("iterative")


@pytest.fixture
def both(monkeypatch):
    """The results of a program before and after the swap, which must reach our function."""

    def both(program, module, name):
        theirs, calls, function = program(), [], getattr(bignpm, name)

        def counted(*arguments, **options):
            result = function(*arguments, **options)
            calls.append(result)  # only now, as a client may catch an error and go another way
            return result

        monkeypatch.setattr(module, name, counted)
        ours = program()
        assert calls
        return ours, theirs

    return both


@pytest.fixture
def points():
    return pytest.importorskip("sklearn.datasets").make_swiss_roll(1500, random_state=0)[0]


@pytest.fixture(params=["small world", "scale-free"])
def graph(request):
    networkx = pytest.importorskip("networkx")
    if request.param == "small world":
        return networkx.connected_watts_strogatz_graph(2000, 6, 0.05, seed=0)
    return networkx.barabasi_albert_graph(2000, 3, seed=0)


def test_spectral_embedding(both, points):
    from sklearn.manifold import SpectralEmbedding, _spectral_embedding

    model = SpectralEmbedding(4, n_neighbors=12, eigen_solver="arpack", random_state=0)
    ours, theirs = both(lambda: model.fit_transform(points), _spectral_embedding, "eigsh")
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_kernel_pca(both, points):
    from sklearn.decomposition import KernelPCA, _kernel_pca

    model = KernelPCA(5, kernel="rbf", gamma=0.02, eigen_solver="arpack", random_state=0)
    ours, theirs = both(lambda: model.fit_transform(points), _kernel_pca, "eigsh")
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_eigenvector_centrality(both, graph):
    from networkx import eigenvector_centrality_numpy

    ours, theirs = both(lambda: eigenvector_centrality_numpy(graph), scipy.sparse.linalg, "eigs")
    assert ours == pytest.approx(theirs, abs=1e-10)


def test_algebraic_connectivity(both, graph):
    from networkx import algebraic_connectivity

    def program():
        return algebraic_connectivity(graph, method="lanczos", seed=0)

    ours, theirs = both(program, scipy.sparse.linalg, "eigsh")
    assert ours == pytest.approx(theirs, rel=1e-8)


def test_the_modes_of_an_elastic_cantilever(both):
    fem = pytest.importorskip("skfem")
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = fem.MeshQuad.init_tensor(np.linspace(0, 1, 41), np.linspace(0, 0.1, 5))
    basis = fem.Basis(mesh, fem.ElementVector(fem.ElementQuad2()))
    K = linear_elasticity(*lame_parameters(2e11, 0.3)).assemble(basis)
    M = fem.BilinearForm(lambda u, v, _: 7800 * dot(u, v)).assemble(basis)
    system = fem.condense(K, M, D=basis.get_dofs(lambda x: x[0] == 0))

    def program():
        return fem.solve(*system, solver=fem.solver_eigen_scipy_sym(k=6, sigma=0.0))

    ours, theirs = both(program, scipy.sparse.linalg, "eigsh")
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-8)
    np.testing.assert_allclose(abs(ours[1].T @ M @ theirs[1]), np.eye(6), atol=1e-8)
