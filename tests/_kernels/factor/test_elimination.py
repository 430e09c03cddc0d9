"""LDLᵀ and LDU with delayed and 2 × 2 pivots, against dense LAPACK and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import structures
from bignpm._kernels import threads
from bignpm._kernels.factor.nodes import merged_nodes
from bignpm._kernels.factor.symmetry import symmetry_of
from bignpm._linsolve import lu
from bignpm._linsolve.lu import SupernodalLU
from bignpm._ordering.fill import hubs
from bignpm._ordering.ordering import Ordering

pytestmark = pytest.mark.usefixtures("compiled")


def factored(matrix):
    matrix = sp.csr_array(matrix)
    return SupernodalLU(matrix, Ordering(matrix))


def random_matrix(seed, kind):
    """Sparse and indefinite, with a third of its diagonal zero."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(5, 300))
    B = sp.random_array(
        (n, n), density=min(1, 4 / n), random_state=rng, data_sampler=rng.standard_normal
    )
    B = sp.triu(B, 1) + sp.diags_array(rng.uniform(1, 2, n - 1), offsets=1)
    if kind != "real":
        B = B * np.exp(2j * np.pi * rng.random(n))
    diagonal = sp.diags_array(rng.standard_normal(n) * (np.arange(n) % 3 != 1))
    return sp.csr_array(B + (B.T if kind == "complex symmetric" else B.conj().T) + diagonal)


@pytest.mark.parametrize("kind", ["real", "hermitian", "complex symmetric"])
@pytest.mark.parametrize("seed", range(12))
def test_indefinite_matrices_are_solved_stably_and_their_inertia_is_lapacks(seed, kind):
    matrix = random_matrix(seed, kind)
    factors, dense = factored(matrix), matrix.toarray()
    b = np.random.default_rng(0).standard_normal((len(dense), 3)).astype(dense.dtype)
    for adjoint, M in (False, dense), (True, dense.conj().T):
        x = factors.solve(b, adjoint)
        assert abs(M @ x - b).max() < 1e-13 * abs(M).max() * abs(x).max()
    if kind != "complex symmetric":
        assert factors.negative == (np.linalg.eigvalsh(dense) < 0).sum()


@pytest.mark.parametrize("shift", [0.013, 1.7, 4.0, 6.0, 11.5])
def test_inertia_counts_the_eigenvalues_of_a_grid(shift):
    """At 4 and 6, pivots that stay on the diagonal would be exactly zero."""
    sides = 18, 16, 12
    lines = [2 - 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1)) for m in sides]
    values = sum(np.ix_(*lines))
    K, identity, *_ = structures.laplacian(*sides)
    assert factored(K - shift * identity).negative == (values < shift).sum()


def constrained_bar():
    K = structures.bricks((14, 4, 4), (0.5, 0.1, 0.1)).K
    constraints = sp.eye_array(75, K.shape[0])
    return sp.block_array([[K, constraints.T], [constraints, None]], format="csr")


def test_each_lagrange_multiplier_is_a_negative_eigenvalue():
    """The stiffness alone is singular, and eleven decades above the constraints."""
    assert factored(constrained_bar()).negative == 75


def test_delayed_pivots_do_not_depend_on_the_threads_or_on_the_room_for_them(monkeypatch):
    K, identity, *_ = structures.laplacian(26, 24, 22)
    matrix, b = K - 5.01 * identity, np.random.default_rng(0).standard_normal((K.shape[0], 2))
    with threads.limit(1):
        expected = factored(matrix).solve(b)
    assert_allclose(matrix @ expected, b, atol=1e-9)
    monkeypatch.setattr(lu, "_FIRST_ROOM", 0.3)
    with threads.limit(3):
        assert_array_equal(factored(matrix).solve(b), expected)


@pytest.mark.parametrize("matrix", [np.ones((3, 3)), np.diag([1.0, 0, 2]), [[0.0, 1], [0, 1]]])
def test_a_singular_matrix_has_no_factors(matrix):
    with pytest.raises(np.linalg.LinAlgError):
        factored(matrix)


def test_read_only_arrays_are_factored():
    matrix = sp.csr_array([[4.0, 1, 0], [2, 5, 1], [0, 3, 6]])
    for array in matrix.data, matrix.indices, matrix.indptr:
        array.flags.writeable = False
    assert_allclose(factored(matrix).solve(matrix.toarray()), np.eye(3), atol=1e-15)


@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize(("asymmetry", "symmetric"), [(3e-16, True), (1e-11, False)])
def test_symmetry_is_judged_to_rounding_in_any_units(decades, asymmetry, symmetric):
    matrix, rng = constrained_bar(), np.random.default_rng(0)
    matrix.data *= 1 + asymmetry * rng.standard_normal(matrix.nnz)
    units = sp.diags_array(10 ** rng.uniform(-decades, decades, matrix.shape[0]))
    assert symmetry_of(sp.csr_array(units @ matrix @ units))[:2] == (symmetric, symmetric)


def test_a_matrix_that_is_symmetric_to_rounding_has_one_triangle_of_factors(monkeypatch):
    K = structures.tetrahedra((8, 4, 4), (0.2, 0.1, 0.1)).clamped(lambda x, y, z: x == 0).K
    assert (K != K.T).nnz
    sides, eliminate = [], lu.eliminate
    monkeypatch.setattr(lu, "eliminate", lambda *a: sides.append(len(a[1])) or eliminate(*a))
    x = np.random.default_rng(0).standard_normal((K.shape[0], 1))
    assert_allclose(factored(K).solve(K @ x), x, atol=1e-9)
    assert sides == [1]


@pytest.mark.parametrize("mesh", [structures.bricks, structures.tetrahedra])
def test_the_states_of_a_node_are_merged_in_any_numbering(mesh):
    K = mesh((12, 9, 8), (0.4, 0.3, 0.2)).K
    order = np.random.default_rng(0).permutation(K.shape[0])
    pattern = sp.csr_array(K[order][:, order] != 0)
    _, vertex = merged_nodes(pattern, hubs(pattern))
    vertices_of_nodes = vertex[order.argsort()].reshape(-1, 3)
    assert (np.ptp(vertices_of_nodes, axis=1) == 0).mean() > 0.95
    assert vertex.max() > 0.95 * len(vertices_of_nodes)


def test_a_scalar_grid_has_no_nodes_to_merge():
    line = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(14, 14))
    pattern = sp.csr_array(sp.kron(sp.kron(line, line), line) != 0)
    assert merged_nodes(pattern, hubs(pattern)) is None
