"""Solves with E and with shifted matrices: right, or an error that says why."""

import logging
import threading

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spilu, splu

import bignpm
from benchmarks import structures
from bignpm import LinearSolveError, gallery
from bignpm._linsolve import multigrid, solvers
from bignpm._linsolve.multigrid import Multigrid
from bignpm._operators.validation import checked_matrix
from bignpm._ordering.fill import predict_fill
from bignpm._ordering.ordering import Ordering


def prepare(matrix, solver="auto"):
    return solvers.linear_solver(checked_matrix(matrix, "E"), solver)


def implicit_step(shape, dt=50.0):
    generator = gallery.convection_diffusion(shape)
    return sp.eye_array(generator.shape[0], format="csr") - dt * generator


def gaussian(n, width, seed=0):
    return np.random.default_rng(seed).standard_normal((n, width))


def assert_solves(solver, matrix, width=3, accuracy=1e-9):
    """Both the matrix and its adjoint give back a planted solution."""
    x = gaussian(matrix.shape[0], width)
    for adjoint, product in ((False, matrix @ x), (True, matrix.conj().T @ x)):
        before = product.copy()
        assert_allclose(solver.solve(product, adjoint), x, rtol=0, atol=accuracy)
        assert_array_equal(product, before)


def method_used(caplog, matrix, solver="auto"):
    with caplog.at_level(logging.INFO, "bignpm"):
        prepared = prepare(matrix, solver)
    return prepared, caplog.text


def identity_like(matrix):
    return sp.eye_array(matrix.shape[0], format="csr")


def symmetric(shape):
    matrix = implicit_step(shape)
    return matrix + matrix.T


def upwind(side, speed):
    line = sp.diags_array([-1 - speed, 2 + speed, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(sp.kronsum(line, line), line).tocsr()


def anisotropic(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(line, 1e-3 * line).tocsr()


def saddle_point():
    K = symmetric((60, 50))
    constraints = sp.eye_array(400, 3000) - sp.eye_array(400, 3000, k=700)
    return sp.block_array([[K, constraints.T], [constraints, None]], format="csr")


def rows_shuffled(matrix):
    return matrix[np.random.default_rng(0).permutation(matrix.shape[0])]


def with_a_hub(matrix):
    row = sp.csr_array(np.full((1, matrix.shape[0]), 0.01))
    return sp.block_array([[matrix, row.T], [row, sp.eye_array(1) * 50]], format="csr")


def neumann(shape):
    matrix = symmetric(shape)
    return sp.csr_array(matrix - sp.diags_array(matrix.sum(axis=1)))


# Large enough for the compiled triangular solves.
DEFINITE = {
    "nonsymmetric": lambda: implicit_step((70, 60)),
    "symmetric": lambda: symmetric((70, 60)),
    "negative": lambda: -implicit_step((16, 15, 14)),
    "complex": lambda: implicit_step((70, 60)) + 3j * sp.eye_array(4200),
    "complex_symmetric": lambda: symmetric((70, 60)) + 3j * sp.eye_array(4200),
    "hermitian": lambda: (M := implicit_step((70, 60)) * (1 + 0.001j)) + M.conj().T,
    "upwind": lambda: upwind(16, 30.0),
    "anisotropic": lambda: anisotropic(70),
    "chain": lambda: sp.eye_array(1600) * 1.001 - gallery.markov(1600),
    "hub": lambda: with_a_hub(implicit_step((70, 60))),
    "tiny": lambda: 1e-200 * implicit_step((70, 60)),
    "huge": lambda: 1e200 * implicit_step((70, 60)),
}
INDEFINITE = {
    "interior_shift": lambda: symmetric((70, 60)) - 333.3 * sp.eye_array(4200),
    "saddle_point": saddle_point,
    "zero_diagonal": lambda: rows_shuffled(implicit_step((50, 40))),
    "tiny_diagonal": lambda: sp.kron(implicit_step((40, 30)), [[1e-14, 1], [1, 1e-14]], "csr"),
}


@pytest.mark.parametrize("name", DEFINITE | INDEFINITE)
def test_sparse_lu(name):
    matrix = (DEFINITE | INDEFINITE)[name]()
    assert_solves(prepare(matrix, "lu"), matrix, width=4)


@pytest.mark.parametrize("name", DEFINITE)
def test_multigrid(name):
    matrix = DEFINITE[name]()
    assert_solves(prepare(matrix, "amg"), matrix, width=2, accuracy=1e-8)


@pytest.mark.parametrize("width", [1, 2, 3, 8, 13])
@pytest.mark.parametrize("order", "CF")
def test_blocks_of_any_width_and_order(width, order):
    matrix, x = implicit_step((70, 60)), gaussian(4200, width)
    assert_allclose(prepare(matrix).solve(np.array(matrix @ x, order=order)), x, atol=1e-11)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, aslinearoperator])
@pytest.mark.parametrize("turn", [1, 1 + 2j])
def test_sparse_dense_and_matrix_free(form, turn):
    matrix = turn * implicit_step((20, 18), dt=2.0)
    solver, x = prepare(form(matrix)), gaussian(360, 2) + 1j * gaussian(360, 2, seed=1)
    assert_solves(solver, matrix)
    assert_allclose(solver.solve(matrix @ x), x, atol=1e-10)


@pytest.mark.parametrize("solver", ["auto", "lu", "amg"])
@pytest.mark.parametrize(
    "entries", [[[2.0]], [[2.0, 0], [0, -1j]], [[0, 1.0], [3, 0]], [[1.0, 2], [3, 4]]]
)
def test_the_smallest_matrices(entries, solver):
    matrix = sp.csr_array(np.array(entries))
    assert_solves(prepare(matrix, solver), matrix)


def test_equations_in_very_different_units():
    matrix, x = implicit_step((40, 30)), gaussian(1200, 2)
    matrix = sp.diags_array(10.0 ** np.random.default_rng(0).uniform(-9, 9, 1200)) @ matrix
    assert_allclose(prepare(matrix).solve(matrix @ x), x, atol=1e-9)


@pytest.mark.parametrize("solver", ["lu", "amg"])
@pytest.mark.parametrize(("kept", "added"), [(1, 1e30), (0, 1e8), (0, 1e-8)])
def test_boundary_conditions_by_penalty_or_by_replaced_rows(solver, kept, added):
    edge, x = np.arange(1200) < 30, gaussian(1200, 2)
    rows = sp.diags_array(np.where(edge, kept, 1.0)) @ symmetric((40, 30))
    matrix = rows + sp.diags_array(added * edge)
    assert_allclose(prepare(matrix, solver).solve(matrix @ x), x, atol=1e-9)


@pytest.mark.parametrize("solver", ["lu", "amg", splu])
def test_columns_of_very_different_size(solver):
    matrix, x, sizes = implicit_step((40, 30)), gaussian(1200, 5), [1e150, 0, 1, 1e-150, 1]
    found = prepare(matrix, solver).solve(matrix @ x * sizes)
    for column, expected, size in zip(found.T, x.T, sizes, strict=True):
        assert_allclose(column, size * expected, rtol=0, atol=1e-9 * size)


@pytest.mark.parametrize("solver", ["lu", "amg", splu])
def test_repeated_and_unsorted_entries_are_summed_and_left_as_they_are(solver):
    tidy = implicit_step((70, 60))
    backwards = tidy[::-1]
    data, indices = backwards.data[::-1].repeat(2) / 2, backwards.indices[::-1].repeat(2)
    matrix = sp.csr_array((data.copy(), indices.copy(), 2 * tidy.indptr), shape=tidy.shape)
    attributes, state = set(vars(matrix)), np.random.get_state()[1].copy()  # noqa: NPY002
    assert_solves(prepare(matrix, solver), tidy)
    assert_array_equal(matrix.data, data)
    assert_array_equal(matrix.indices, indices)
    assert set(vars(matrix)) == attributes
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("solver", ["lu", "amg"])
def test_read_only_arrays_and_wide_indices(solver):
    matrix = implicit_step((70, 60))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    assert_solves(prepare(matrix, solver), matrix)


def test_an_iteration_is_not_started_on_nan():
    with pytest.raises(LinearSolveError, match="NaN"):
        prepare(implicit_step((30, 20)), "amg").solve(np.full((600, 1), np.nan))


@pytest.mark.parametrize("solver", ["lu", "amg"])
def test_one_solver_serves_several_threads(solver):
    matrix, x = implicit_step((70, 60)), gaussian(4200, 4)
    prepared, found = prepare(matrix, solver), {}

    def work(j):
        found[j] = prepared.solve(matrix @ x[:, [j]])[:, 0]

    workers = [threading.Thread(target=work, args=(j,)) for j in range(4)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert_allclose(np.transpose([found[j] for j in range(4)]), x, atol=1e-9)


SINGULAR = {
    "zero_row": lambda: sp.diags_array(1.0 * (np.arange(600) != 7)) @ implicit_step((30, 20)),
    "zero_column": lambda: implicit_step((30, 20)) @ sp.diags_array(1.0 * (np.arange(600) != 7)),
    "repeated_row": lambda: implicit_step((30, 20))[np.r_[1, 1:600]],
    "floating": lambda: neumann((30, 20)),
    "chain": lambda: sp.eye_array(600) - gallery.markov(600),
}


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("how", ["lu", "amg", "dense", "matrix_free", "callers"])
def test_a_singular_matrix_is_refused(name, how):
    matrix = SINGULAR[name]()
    matrix = {"dense": matrix.toarray(), "matrix_free": aslinearoperator(matrix)}.get(how, matrix)
    solver = {"lu": "lu", "amg": "amg", "callers": splu}.get(how, "auto")
    with pytest.raises(LinearSolveError, match="singular"):
        prepare(matrix, solver)


@pytest.mark.parametrize("solver", ["lu", "amg"])
def test_a_nearly_singular_matrix_is_solved(solver):
    matrix = neumann((40, 30)) + 1e-6 * sp.eye_array(1200)
    x = prepare(matrix, solver).solve(np.ones((1200, 1)))
    assert_allclose(x, 1e6, rtol=1e-6)


def test_hubs_do_not_make_the_coarse_levels_dense():
    rng, n = np.random.default_rng(0), 6000
    ends = rng.integers(n, size=3 * n), (n * rng.random(3 * n) ** 4).astype(int)
    links = sp.csr_array((np.ones(3 * n), ends), shape=(n, n))
    links = links + links.T
    matrix = sp.csr_array(sp.diags_array(links.sum(axis=1) + 1e-3) - links)
    assert Multigrid(matrix).coarse[0][1].nnz < 1.5 * matrix.nnz
    assert_solves(prepare(matrix, "amg"), matrix, width=1, accuracy=1e-8)


def test_multigrid_says_when_it_fails():
    with pytest.raises(LinearSolveError, match=r'multigrid failed.*solver="lu"'):
        prepare(INDEFINITE["zero_diagonal"](), "amg")


def test_lu_takes_over_where_multigrid_fails(monkeypatch, caplog):
    monkeypatch.setattr(solvers, "_QUICK_WORK", -np.inf)
    matrix = INDEFINITE["interior_shift"]()
    solver, log = method_used(caplog, matrix)
    assert "turning to sparse LU" in log
    assert_solves(solver, matrix)


@pytest.mark.parametrize(
    ("shape", "method"),
    [((20_000,), "LU"), ((200, 180), "LU"), ((40, 38, 36), "LU"), ((88, 86, 84), "multigrid")],
)
@pytest.mark.usefixtures("compiled")
def test_the_choice_follows_the_fill(shape, method, caplog):
    matrix = implicit_step(shape)
    solver, log = method_used(caplog, matrix)
    assert log.rstrip().endswith(method)
    assert_solves(solver, matrix, width=1)


def test_a_solid_is_factored_although_its_fill_is_predicted_far_too_high(caplog):
    K = structures.block(0.7).K
    ordering = Ordering(K)
    assert ordering.predicted_fill.work > 4 * ordering.fill.work
    assert "multigrid" not in method_used(caplog, K)[1]


def test_multigrid_that_does_not_converge_is_given_up_early(monkeypatch, caplog):
    """On a thin plate it would take thousands of cycles."""
    monkeypatch.setattr(solvers, "_QUICK_WORK", -np.inf)
    spent, spend = [], multigrid.Allowance.spend
    monkeypatch.setattr(multigrid.Allowance, "spend", lambda s, n: spent.append(n) or spend(s, n))
    K = structures.mounted(0.5).K
    solver, log = method_used(caplog, K)
    assert "turning to sparse LU, because multigrid converges too slowly" in log
    assert 0 < sum(spent) < 250
    x = gaussian(K.shape[0], 2)
    assert_allclose(solver.solve(K @ x), x, atol=1e-7)


def test_fill_is_predicted_whatever_the_numbering():
    matrix = implicit_step((30, 29, 28))
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    options = {"diag_pivot_thresh": 0, "relax": 1, "options": {"SymmetricMode": True}}
    entries = splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options).nnz
    for numbered in (matrix, matrix[order][:, order]):
        assert entries / 3 < predict_fill(numbered).entries < 3 * entries


def test_factors_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr("bignpm._util.memory.available_memory", lambda: 5e7)
    with pytest.raises(MemoryError, match=r'factoring E needs about .* GB.*solver="amg"'):
        prepare(implicit_step((40, 40, 40)), "lu")


def test_a_rough_solver_of_the_callers_is_refined():
    matrix = implicit_step((40, 30))
    assert_solves(prepare(matrix, lambda M: spilu(M, drop_tol=1e-4)), matrix)
    single = splu(matrix.tocsc().astype(np.float32))

    def in_single_precision(b, trans="N"):
        return single.solve(b.astype(np.float32), trans)

    assert_solves(prepare(matrix, lambda M: in_single_precision), matrix)


def test_the_callers_solver_may_overwrite_what_it_gets():
    def destructive(M):
        factors = splu(M)
        M.data[:] = 0

        def solve(b, trans="N"):
            b[:] = factors.solve(b, trans)
            return b

        return solve

    matrix = implicit_step((40, 30))
    assert_solves(prepare(matrix, destructive), matrix)


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda b: b, "residual stays"),
        (lambda b: b * np.nan, "NaN"),
        (lambda b: (b, 0), "just a vector"),
        (lambda b: b[1:], "just a vector"),
    ],
)
def test_a_faulty_solver_of_the_callers_is_caught(solve, message):
    with pytest.raises(LinearSolveError, match=message):
        prepare(implicit_step((30, 20)), lambda M: solve)


def test_a_solver_that_ignores_or_lacks_the_adjoint_is_caught():
    matrix = implicit_step((12, 10))
    solve = splu(matrix.tocsc()).solve
    with pytest.raises(LinearSolveError, match="trans"):
        prepare(matrix, lambda M: lambda b: solve(b)).solve(gaussian(120, 1), adjoint=True)
    with pytest.raises(LinearSolveError, match="adjoint of E"):
        prepare(matrix, lambda M: lambda b, trans="N": solve(b)).solve(gaussian(120, 1), True)


def test_meaningless_choices_are_refused():
    matrix = implicit_step((30, 20))
    with pytest.raises(ValueError, match="solver must be"):
        prepare(matrix, "cholesky")
    with pytest.raises(ValueError, match="needs the entries"):
        prepare(aslinearoperator(matrix), "lu")
    with pytest.raises(TypeError, match="must return a function"):
        prepare(matrix, lambda M: None)


@pytest.mark.parametrize("solver", ["lu", "amg", splu, "matrix_free"])
def test_poles_of_an_implicit_model_match_the_closed_form(solver):
    shape, dt = (12, 11, 10), 5.0
    E = mass = implicit_step(shape, dt)
    if solver == "matrix_free":
        mass, solver = LinearOperator(E.shape, E.dot, E.T.dot, dtype=float), "auto"
    found = bignpm.dominant_subspace(identity_like(E), 4, E=mass, left=True, solver=solver)
    poles = 1 / (1 - dt * gallery.convection_diffusion_eigenvalues(shape)[:4])
    assert_allclose(found.eigenvalues, poles, rtol=1e-8)
    assert_allclose(E @ found.basis @ found.projected, found.basis, atol=1e-8)
    left = found.left_basis
    assert_allclose(left @ (left.T @ E.T @ left), E.T @ left, atol=1e-7)


def test_one_factorisation_serves_both_sides():
    E, made = implicit_step((30, 20)), []

    def factor(matrix):
        made.append(matrix)
        return splu(matrix)

    bignpm.dominant_subspace(identity_like(E), 4, E=E, left=True, solver=factor)
    assert len(made) == 1


def test_a_solver_that_fails_in_mid_run_ends_the_run():
    E, calls = implicit_step((30, 20)), iter(range(10**6))
    solve = splu(E.tocsc()).solve

    def tiring(b):
        return solve(b) if next(calls) < 12 else np.zeros_like(b)

    with pytest.raises(LinearSolveError, match="the given solver failed"):
        bignpm.dominant_subspace(identity_like(E), 4, E=E, solver=lambda M: tiring)
