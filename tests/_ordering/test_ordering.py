"""The order of elimination, the factors in that order, and the limits of sparse LU."""

import ctypes
import gc
import itertools
import logging
import pickle
import platform
import signal
import sys
import weakref

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, splu

from benchmarks import structures
from bignpm import LinearSolveError
from bignpm._kernels import threads
from bignpm._kernels.factor import dissection
from bignpm._linsolve import direct, lu
from bignpm._linsolve.build import as_operator
from bignpm._linsolve.shifted import ShiftedPencil
from bignpm._linsolve.solvers import linear_solver, prefers_lu
from bignpm._operators.rows import scaled
from bignpm._ordering import metis, ordering
from bignpm._ordering.ordering import Ordering
from bignpm._ordering.partition import graph_of, partitioning_order

needs_metis = pytest.mark.skipif(not metis.installed(), reason="pymetis is not installed")

pytestmark = pytest.mark.usefixtures("compiled")


def eye(n):
    return sp.eye_array(n, format="csr")


def laplacian(*shape, drift=0.0):
    total = sp.csr_array((1, 1))
    for m in shape:
        line = sp.diags_array([-1 - drift, 2.0, -1 + drift], offsets=[-1, 0, 1], shape=(m, m))
        total = sp.kronsum(total, line)
    return sp.csr_array(total)


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return sp.csr_array(matrix[order][:, order])


def with_hub(matrix):
    row = sp.csr_array(np.full((1, matrix.shape[0]), 1e-3))
    return sp.block_array([[matrix, row.T], [row, 50 * eye(1)]], format="csr")


def membrane():
    K = laplacian(44, 40)
    return sp.block_array([[None, eye(1760)], [-K, -0.02 * K]], format="csr")


def saddle_point():
    constraints = sp.eye_array(400, 3000) - sp.eye_array(400, 3000, k=700)
    return sp.block_array([[laplacian(60, 50), constraints.T], [constraints, None]], format="csr")


def backward_error(solver, matrix):
    """The larger of those with the matrix and with its adjoint."""
    b, errors = np.random.default_rng(0).standard_normal((matrix.shape[0], 3)), []
    for adjoint, M in ((False, matrix), (True, matrix.conj().T)):
        x = solver.solve(b, adjoint)
        errors.append(np.linalg.norm(M @ x - b) / np.linalg.norm(abs(M) @ abs(x) + abs(b)))
    return max(errors)


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)

    def counted(*args, **options):
        calls.append(name)
        return function(*args, **options)

    monkeypatch.setattr(owner, name, counted)
    return calls


GRAPHS = {
    "plane": lambda: shuffled(laplacian(60, 50, drift=0.3)),
    "box": lambda: laplacian(15, 14, 13),
    "band": lambda: shuffled(laplacian(4, 700)),
    "pieces": lambda: sp.block_diag([laplacian(40, 40), eye(300), laplacian(30, 30)], "csr"),
    "hub": lambda: with_hub(laplacian(60, 50)),
    "star": lambda: with_hub(eye(2500)),
    "no_links": lambda: eye(2500),
    "one_way": lambda: sp.csr_array(sp.triu(shuffled(laplacian(60, 50)))),
}


def thorough(matrix):
    """An ordering that is used so often that METIS is worth its time."""
    return Ordering(matrix, factorisations=10**6)


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("make", [Ordering, thorough])
def test_the_fill_is_that_of_a_dense_cholesky_factor(name, make):
    matrix = GRAPHS[name]()
    found, n = make(matrix), matrix.shape[0]
    pattern = found.symbolic
    assert_array_equal(np.sort(pattern.order), np.arange(n))
    links = (abs(matrix) + abs(matrix.T)).toarray()[np.ix_(pattern.order, pattern.order)]
    factor = scipy.linalg.cholesky(np.diag(1.001 * links.sum(axis=1)) - links)  # nothing cancels
    lengths = np.count_nonzero(factor, axis=1) - 1
    assert found.fill == (2 * lengths.sum() + n, lengths @ lengths)
    stored = np.zeros((n, n), bool)
    for node, (first, last) in enumerate(itertools.pairwise(pattern.supernodes)):
        stored[first:last, first:last] = True
        stored[first:last, pattern.tails[pattern.heads[node] : pattern.heads[node + 1]]] = True
    assert stored[factor != 0].all()
    assert np.triu(stored, 1).sum() == pattern.entries[-1] <= 1.05 * lengths.sum()


def test_a_graph_of_nothing_but_hubs():
    matrix = sp.csr_array(scipy.linalg.toeplitz(np.r_[1200, -np.ones(500), np.zeros(1600)]))
    assert backward_error(linear_solver(matrix, ordering=thorough(matrix)), matrix) < 1e-14


@pytest.mark.parametrize("shape", [(220, 200), (26, 24, 22)])
@pytest.mark.parametrize("shift", [0.5, 0.1 + 2j])
def test_factors_and_solves_do_not_depend_on_the_threads(shape, shift):
    matrix = laplacian(*shape, drift=0.2) + shift * eye(np.prod(shape))
    b, solutions = np.random.default_rng(0).standard_normal((matrix.shape[0], 11)), []
    for count in (1, 2, 5):
        with threads.limit(count):
            shared = Ordering(matrix)
            solutions.append(linear_solver(matrix, "lu", ordering=shared).solve(b))
        assert_array_equal(solutions[-1], solutions[0])
    assert len(shared.symbolic.subtrees) > 2
    assert_allclose(matrix @ solutions[0], b, atol=1e-13)


@pytest.mark.parametrize(
    ("sizes", "best"), [([1, 3, 5, 4, 9, 6, 2], 3), ([1, 20, 400, 19000, 9], 0)]
)
def test_no_level_is_taken_that_would_only_peel_the_graph(sizes, best):
    assert dissection._best_level(np.cumsum([0, *sizes]), len(sizes)) == best


@needs_metis
def test_metis_is_called_where_it_repays_its_time(monkeypatch):
    calls = calls_of(monkeypatch, metis, "nested_dissection")
    children = np.arange(1, 2**14)
    tree = sp.csr_array((np.ones(len(children)), (children, (children - 1) // 2)), (2**14,) * 2)
    links = sp.csr_array(sp.kron(tree, np.ones((2, 2))))
    grid = Ordering(laplacian(150, 140))
    assert grid.fill == grid.quick_fill
    assert not calls
    assert thorough(links).fill.entries <= Ordering(links).quick_fill.entries
    assert calls


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("shift", [0.5, 0.1 + 2j])
def test_factors_without_pivoting_agree_with_superlu(name, shift):
    matrix = GRAPHS[name]()
    matrix = matrix + shift * eye(matrix.shape[0])
    b = np.random.default_rng(0).standard_normal((matrix.shape[0], 2)).astype(matrix.dtype)
    ours, theirs = lu.SupernodalLU(matrix, Ordering(matrix)), splu(matrix.tocsc())
    assert_allclose(ours.solve(b), theirs.solve(b), atol=1e-12)
    assert_allclose(ours.solve(b, adjoint=True), theirs.solve(b, "H"), atol=1e-12)


def test_dissection_fills_less_than_minimum_degree_in_three_dimensions():
    matrix = laplacian(20, 19, 18)
    options = {"diag_pivot_thresh": 0, "relax": 1, "options": {"SymmetricMode": True}}
    assert Ordering(matrix).fill.entries < splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options).nnz


def test_one_order_serves_every_shift_and_is_found_only_when_needed(monkeypatch):
    calls = calls_of(monkeypatch, ordering, "level_set_dissection")
    A, E = laplacian(60, 50, drift=0.2), eye(3000) + 0.1 * laplacian(60, 50)
    pencil = as_operator(A, E)
    as_operator(A, E, solver="amg").solver  # noqa: B018
    assert not calls
    assert backward_error(pencil.solver, E) < 1e-15
    for sigma in (-1.0, 0.0, 2j, 1.234):
        factors = ShiftedPencil.of(pencil).factor(sigma)
        assert backward_error(factors.solver, A - sigma * E) < 1e-14
    assert len(calls) == 1


def test_the_links_of_A_do_not_fill_the_factors_of_E():
    E = laplacian(3000)
    assert as_operator(shuffled(laplacian(60, 50)), E).solver.cost < 5


@needs_metis
def test_a_second_order_model_is_matched_once_for_its_low_frequencies(monkeypatch):
    matchings = calls_of(monkeypatch, ordering, "pivot_rows")
    A, E = membrane(), eye(3520)
    shared = Ordering(A, E)
    for s in (1e-6, 1j, 0.0, 1e-5j, 0.02j, 1e8, 1e-4):
        solver = linear_solver(s * E - A, ordering=shared, solves=20)
        assert backward_error(solver, s * E - A) < 1e-14
        assert solver.cost < 3 * shared.fill.entries / 3520
    assert len(matchings) == 1


HARD = {
    "interior_shift": lambda: laplacian(60, 50) - 2.345 * eye(3000),
    "zero_pivots": lambda: laplacian(60, 52) - 3.0 * eye(3120),
    "middle_of_the_spectrum": lambda: laplacian(60, 50) - 4.00001 * eye(3000),
    "saddle_point": saddle_point,
    "nearly_a_saddle_point": lambda: saddle_point() - 1e-13 * eye(3400),
    "low_frequency": lambda: 1e-7j * eye(3520) - membrane(),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("solves", [None, 2, 30])
@pytest.mark.parametrize("decades", [0, 10])
def test_indefinite_matrices_in_any_units(name, solves, decades):
    matrix, rng = HARD[name](), np.random.default_rng(0)
    rows, columns = 10 ** rng.uniform(-decades, decades, (2, matrix.shape[0], 1))
    rescaled = scaled(matrix, rows[:, 0], columns[:, 0])
    x = rng.standard_normal((matrix.shape[0], 2))
    found = linear_solver(rescaled, solves=solves).solve(rows * (matrix @ x))
    assert_allclose(columns * found, x, rtol=0, atol=1e-9)


@pytest.mark.parametrize("matrix", [laplacian(60, 50), saddle_point()])
def test_a_large_singular_matrix_is_refused(matrix):
    with pytest.raises(LinearSolveError, match="singular"):
        linear_solver(matrix[np.r_[1, 1 : matrix.shape[0]]], solves=10)


@pytest.mark.parametrize("other", [shuffled(laplacian(60, 50)), laplacian(50, 50), None])
def test_an_ordering_of_other_matrices_does_no_harm(other):
    matrix = laplacian(60, 50)
    assert backward_error(linear_solver(matrix, ordering=Ordering(other)), matrix) < 1e-15


def test_an_ordering_is_repeatable_and_can_be_pickled_at_any_time():
    matrix = GRAPHS["plane"]()
    first = Ordering(matrix, None, np.eye(2), aslinearoperator(matrix))
    early = pickle.loads(pickle.dumps(first))
    linear_solver(matrix, ordering=first)
    for other in (early, pickle.loads(pickle.dumps(first))):
        assert_array_equal(other.order, first.order)
        assert backward_error(linear_solver(matrix, ordering=other), matrix) < 1e-15


def test_tiny_banded_and_hopeless_matrices_are_not_dissected(monkeypatch):
    calls = calls_of(monkeypatch, metis, "nested_dissection")
    for matrix in (laplacian(30, 30), GRAPHS["band"]()):
        assert backward_error(linear_solver(matrix), matrix) < 1e-15
    box = laplacian(70, 70, 70)
    assert not prefers_lu(Ordering(box), box.nnz, 10)
    assert not calls


@needs_metis
def test_more_solves_repay_a_costlier_factorisation():
    box = laplacian(58, 56, 54)
    shared = Ordering(box)
    assert not prefers_lu(shared, box.nnz, 10)
    assert prefers_lu(shared, box.nnz, 1000)


@pytest.mark.parametrize("name", ["plane", "hub", "band", *HARD])
def test_without_pymetis(monkeypatch, name):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr(metis, "installed", metis.installed.__wrapped__)
    matrix = (GRAPHS | HARD)[name]()
    own = thorough(matrix)
    assert backward_error(linear_solver(matrix, ordering=own), matrix) < 1e-14
    assert own.fill == (own.predicted_fill if own.order is None else own.quick_fill)


@needs_metis
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="looks into glibc")
@pytest.mark.parametrize(
    "use",
    [lambda A: thorough(A).order, lambda A: partitioning_order(graph_of(A, None), 16)],
    ids=["ordering", "partition"],
)
def test_metis_leaves_the_random_state_and_the_signal_handlers_alone(use):
    libc = ctypes.CDLL(None)

    def handler_and_flags():
        action = ctypes.create_string_buffer(256)
        libc.sigaction(signal.SIGTERM, None, action)
        return action.raw[:8], action.raw[136:140]

    previous = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        libc.srand(5)
        expected, before = [libc.rand(), libc.rand()], handler_and_flags()
        libc.srand(5)
        first = libc.rand()
        assert use(laplacian(60, 50)) is not None
        assert [first, libc.rand()] == expected
        assert handler_and_flags() == before
    finally:
        signal.signal(signal.SIGTERM, previous)


@needs_metis
@pytest.mark.skipif(sys.platform == "win32", reason="needs signal masks")
@pytest.mark.parametrize("failures", [1, 2])
def test_a_signal_that_metis_swallows_is_passed_on(monkeypatch, failures):
    import pymetis

    dissect, attempts, raised = pymetis.nested_dissection, iter(range(2)), []

    def interrupted(adjacency, vweights):
        if next(attempts) < failures:
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])  # as its handler leaves it
            raise RuntimeError("Caught an unknown exception!")
        return dissect(adjacency, vweights=vweights)

    monkeypatch.setattr(pymetis, "nested_dissection", interrupted)
    monkeypatch.setattr(signal, "raise_signal", raised.append)
    if failures == 1:
        assert thorough(laplacian(60, 50)).order is not None
    else:
        with pytest.raises(MemoryError, match="METIS"):
            thorough(laplacian(60, 50)).order  # noqa: B018
    assert raised == [signal.SIGTERM] * (failures == 1)
    assert signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


@pytest.mark.parametrize("limit", ["MAX_INPUT", "_MAX_ENTRIES"])
def test_past_a_limit_multigrid_takes_over_or_the_limit_is_named(monkeypatch, caplog, limit):
    monkeypatch.setattr(direct, limit, 10_000)
    monkeypatch.setattr(ordering.Ordering, "_needs_kernels", False)  # so all is left to SuperLU
    matrix = laplacian(60, 50)
    with caplog.at_level(logging.INFO, "bignpm"):
        assert backward_error(linear_solver(matrix), matrix) < 1e-12
    assert caplog.text.rstrip().endswith("multigrid")
    with pytest.raises(MemoryError, match="limit of 10,000"):
        linear_solver(matrix, "lu")
    with pytest.raises(LinearSolveError, match=r"multigrid failed.*limit of 10,000"):
        linear_solver(matrix[np.random.default_rng(0).permutation(matrix.shape[0])])


@pytest.mark.parametrize("limit", ["MAX_INPUT", "_MAX_ENTRIES"])
def test_the_limits_of_superlu_do_not_hold_for_our_own_factors(monkeypatch, limit):
    monkeypatch.setattr(direct, limit, 10_000)
    matrix = laplacian(60, 50, drift=0.2)
    assert backward_error(linear_solver(matrix, "lu"), matrix) < 1e-15


@pytest.mark.parametrize("name", ["interior_shift", "saddle_point", "nearly_a_saddle_point"])
def test_factors_are_freed_as_soon_as_they_are_not_needed(monkeypatch, name):
    made = []
    for kind in (lu.SparseLU, lu.SupernodalLU):

        def recording(self, *args, _init=kind.__init__, **options):
            made.append(weakref.ref(self))
            _init(self, *args, **options)

        monkeypatch.setattr(kind, "__init__", recording)
    monkeypatch.setattr(lu, "repays_compiling", lambda _: True)
    linear_solver(HARD[name]())  # loading a kernel leaves cycles of Numba's own
    gc.collect()
    gc.disable()
    try:
        solver = linear_solver(HARD[name]())
        assert not any(isinstance(each(), lu.SparseLU) for each in made)
        del solver
        assert not any(each() for each in made)
    finally:
        gc.enable()


@pytest.mark.parametrize(("solves", "copied"), [(2, False), (100, True), (None, True)])
def test_few_solves_do_not_repay_a_copy_of_superlus_factors(monkeypatch, solves, copied):
    monkeypatch.setattr(lu, "repays_compiling", lambda _: True)
    calls = calls_of(monkeypatch, lu.triangular, "unit_triangle")
    matrix = laplacian(44, 40, drift=0.2)  # so small that it is left to SuperLU
    assert backward_error(linear_solver(matrix, refined=True, solves=solves), matrix) < 1e-14
    assert bool(calls) == copied


def test_a_mass_is_factored_in_the_order_of_the_stiffness_with_its_own_fill():
    K, M, *_ = structures.block(0.4)
    ordering = Ordering(K, M)
    thinned = ordering.thinned(M)
    assert ordering.thinned(K) is ordering
    assert thinned.fill.work < 0.2 * ordering.fill.work
    b = np.ones((M.shape[0], 1))
    np.testing.assert_allclose(M @ lu.SupernodalLU(M, thinned).solve(b), b)
