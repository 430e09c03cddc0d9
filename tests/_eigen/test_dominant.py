"""`dominant_subspace` and its result, on problems with nothing hard about them."""

import itertools
import logging
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from promises import (
    above_a_line,
    assert_left_basis,
    assert_same_set,
    assert_schur_form,
    assert_solved,
    easy,
    opaque,
)
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import bignpm
from benchmarks import planted
from bignpm import ConvergenceError, dominant_subspace

pytestmark = pytest.mark.usefixtures("iterative", "whole_matrix")
EASY = easy()
N = EASY.A.shape[0]


def gaussian(n, dtype):
    parts = np.random.default_rng(n).standard_normal((2, n, n))
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]


def staircase(n=400):
    """Integer entries, and the eigenvalues 100, 90, 80 and then 0 to 6."""
    diagonal = np.r_[100, 90, 80, np.arange(n - 3) % 7]
    return sp.diags_array([diagonal, np.arange(n - 1) < 4], offsets=[0, 1], dtype=float).tocsr()


def assert_staircase(A):
    assert_same_set(dominant_subspace(A, 3).eigenvalues, [100, 90, 80], 1e-7)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [1, 2, 3, 12])
def test_every_rank_of_a_small_matrix(n, dtype):
    A = gaussian(n, dtype)
    truth = planted.by_modulus(np.linalg.eigvals(A))
    for r in range(1, n + 1):
        found = dominant_subspace(A, r, left=True)
        k = r + int(dtype is float and abs(truth[:r].imag.sum()) > 1e-9)
        assert_same_set(found.eigenvalues, truth[:k])
        assert_schur_form(found, A)
        assert_left_basis(found, A)
        assert found.gap == pytest.approx(abs(truth[k] / truth[k - 1]) if k < n else 0)


@pytest.mark.parametrize("r", [1, 30, 55, 56, 300, 301])
def test_just_above_the_dense_limit(r):
    problem = planted.plant(np.linspace(-0.7013, 1, 301), r, np.random.default_rng(0))
    assert_solved(dominant_subspace(problem.A, r, left=True), problem)


@pytest.mark.parametrize("r", [50, 100])
def test_a_large_rank(r):
    problem = planted.plant(np.linspace(0, 1, 2100), r, np.random.default_rng(0))
    assert_solved(dominant_subspace(problem.A, r), problem)


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-13, 0])
def test_loose_and_tight_tolerances(tol):
    found = dominant_subspace(EASY.A, 4, tol=tol)
    assert_schur_form(found, EASY.A, tol=tol)
    assert_same_set(found.eigenvalues, EASY.eigenvalues[:4], 10 * tol + 1e-13)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
def test_every_sparse_format(layout, kind):
    assert_staircase(getattr(sp, f"{layout}_{kind}")(staircase()))


@pytest.mark.parametrize("dtype", ["i1", "u1", "i8", "f4", "g", "c8", "c16"])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, aslinearoperator])
def test_every_dtype(form, dtype):
    assert_staircase(form(staircase().astype(dtype)))


def test_a_boolean_adjacency_matrix():
    star = sp.coo_array((np.ones(400, bool), (np.zeros(400, int), np.arange(1, 401))), (401, 401))
    assert_same_set(dominant_subspace(star + star.T, 2).eigenvalues, [20, -20])


def test_untidy_sparse_arrays_work_and_are_left_alone():
    tidy = staircase().tocoo()
    rows, columns = np.tile(tidy.row, 3), np.r_[tidy.col, np.zeros_like(tidy.col), tidy.col]
    order = np.argsort(rows, kind="stable")
    data = np.r_[tidy.data + 1, 0 * tidy.data, 0 * tidy.data - 1][order]
    A = sp.csr_array((data, columns[order], np.searchsorted(rows[order], np.arange(401))))
    for part in (A.data, A.indices, A.indptr):
        part.flags.writeable = False
    assert_staircase(A)
    assert_same_set(dominant_subspace(A, 1, shift=91, left=True).eigenvalues, [90])
    assert np.array_equal(A.indices, columns[order])


def test_big_endian_and_strided_arrays():
    A = staircase()
    assert_staircase(A.toarray().astype(">f8"))
    assert_staircase(np.kron(A.toarray(), np.ones((2, 2)))[::2, ::2])
    A.data, A.indices = A.data.astype(">f8"), A.indices.astype(">i8")
    assert_staircase(A)
    A.data, A.indices = A.data.astype(float).repeat(2)[::2], A.indices.astype("i4").repeat(2)[::2]
    assert_staircase(A)


def test_operators_that_reuse_a_buffer_or_overwrite_their_argument():
    diagonal, buffer = staircase().diagonal(), np.empty(400)
    for matvec in (
        lambda x: diagonal * x,
        lambda x: np.multiply(diagonal, x, out=buffer),
        lambda x: np.multiply(diagonal, x, out=x),
    ):
        assert_staircase(LinearOperator((400, 400), matvec, dtype=float))
    assert_staircase(LinearOperator((400, 400), lambda x: diagonal.astype(np.int8) * x))


@pytest.mark.parametrize("declared", [np.float32, float])
def test_an_operator_that_rounds_to_single_precision(declared):
    A = LinearOperator((N, N), lambda x: (EASY.A @ x).astype(np.float32), dtype=declared)
    found = dominant_subspace(A, 4)
    assert_same_set(found.eigenvalues, EASY.eigenvalues[:4], 1e-4)
    assert found.products < N


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("n", [100, 400])
def test_eigenvectors_and_condition_numbers_are_those_of_lapack(n, real):
    A = above_a_line([1, 0.97 * np.exp(1j), 0.95, -0.93], 4, n=n, real=real, layers=3).A
    found = dominant_subspace(A, 4, left=True)
    values, left, right = scipy.linalg.eig(A.toarray(), left=True)
    same = abs(found.eigenvalues[:, None] - values).argmin(axis=1)
    assert abs(np.vecdot(found.eigenvectors(), right[:, same], axis=0)) == pytest.approx(1)
    expected = 1 / abs(np.vecdot(left, right, axis=0))[same]
    assert found.condition_numbers == pytest.approx(expected, rel=1e-6)


def test_the_gap_and_the_history():
    found = dominant_subspace(EASY.A, 3)
    assert found.gap == pytest.approx(0.95 / 0.97, abs=1e-3)
    counts = [moment.products for moment in found.history]
    assert counts == sorted(counts)
    assert found.history[-1] == (found.products, found.residual, 3)


@pytest.mark.parametrize(("m", "k"), [(1, 1), (2, 3), (3, 3), (4, 4)])
def test_lower_keeps_pairs_whole_and_carries_the_left_basis(m, k):
    found = dominant_subspace(EASY.A, 4, left=True)
    lowered = found.lower(m)
    assert_same_set(lowered.eigenvalues, EASY.eigenvalues[:k])
    assert_schur_form(lowered, EASY.A)
    assert_left_basis(lowered, EASY.A)
    assert (lowered.products, len(lowered.condition_numbers)) == (found.products, k)


def test_lower_across_a_tiny_gap():
    problem = above_a_line([1, -1 + 1e-8, 0.95], 3)
    assert_same_set(dominant_subspace(problem.A, 3).lower(1).eigenvalues, [1])


def test_the_same_rng_gives_the_same_bits_and_global_state_is_untouched():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, again, other = (dominant_subspace(EASY.A, 4, rng=rng) for rng in (5, 5, 6))
    assert np.array_equal(first.basis, again.basis)
    assert not np.array_equal(first.basis, other.basis)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_a_warm_start_saves_products():
    A = opaque(above_a_line([1, 0.99, 0.98], 3, n=2100, reach=0.95).A)
    cold = dominant_subspace(A, 3)
    assert dominant_subspace(A, 3, start=cold).products < 0.7 * cold.products


@pytest.mark.parametrize(
    "start",
    [
        np.zeros((N, 4)),
        np.ones(N),
        np.full((N, 3), 1e308),
        np.eye(N, 100),
        (1 + 2j) * np.eye(N, 2),
        sp.eye_array(N, 4),
    ],
    ids=["zero", "vector", "huge", "wide", "complex", "sparse"],
)
def test_a_useless_start_does_no_harm(start):
    assert_solved(dominant_subspace(EASY.A, 4, start=start), EASY)


@pytest.mark.parametrize("r", [1, 2, 4])
def test_the_natural_method(r):
    found = dominant_subspace(EASY.A, r, method="natural", left=True)
    assert_same_set(found.eigenvalues, EASY.eigenvalues[: r + (r == 2)])
    assert_schur_form(found, EASY.A)
    assert_left_basis(found, EASY.A)


def test_the_natural_method_converges_at_the_ratio_of_moduli():
    problem = above_a_line([1, 0.95], 1, reach=0.5)
    history = dominant_subspace(problem.A, 1, method="natural").history
    early, late = (next(h for h in history if h.residual < level) for level in (1e-5, 1e-9))
    rate = (late.residual / early.residual) ** (1 / (late.products - early.products))
    assert rate == pytest.approx(0.95, abs=1e-3)


def test_iterate_goes_on_from_a_result():
    found = dominant_subspace(EASY.A, 4)
    for U in itertools.islice(bignpm.iterate(opaque(EASY.A), found, stationary=True), 3):
        assert abs(U - found.basis).max() < 1e-8


@pytest.mark.parametrize("budget", [5, 8, 30, 100])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "natural"}, {"start": np.eye(N, 12)}],
    ids=["auto", "natural", "wide"],
)
def test_a_budget_is_kept_and_the_partial_result_restarts(options, budget):
    calls = []
    A = LinearOperator((N, N), lambda x: calls.append(1) or EASY.A @ x, dtype=float)
    with pytest.raises(ConvergenceError, match="max_products") as caught:
        dominant_subspace(A, 4, max_products=budget, **options)
    partial = caught.value.partial
    assert caught.value.reason == "max_products"
    assert partial.products == len(calls) <= budget
    assert abs(partial.basis.T @ EASY.A @ partial.basis - partial.projected).max() < 1e-9
    assert_solved(dominant_subspace(EASY.A, 4, start=partial), EASY)


def test_a_callback_sees_the_history_and_can_stop_the_run():
    seen = []
    found = dominant_subspace(EASY.A, 4, callback=seen.append, time_limit=np.inf)
    assert seen
    assert set(seen) <= set(found.history)
    with pytest.raises(ConvergenceError, match="callback") as caught:
        dominant_subspace(EASY.A, 4, callback=lambda _: True)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.reason, len(copy.partial.basis)) == ("callback", N)
    with pytest.raises(ZeroDivisionError):
        dominant_subspace(EASY.A, 4, callback=lambda _: 1 / 0)


def test_only_progress_prints(capsys, caplog):
    caplog.set_level(logging.DEBUG, logger="bignpm")
    dominant_subspace(EASY.A, 4)
    assert capsys.readouterr() == ("", "")
    dominant_subspace(EASY.A, 4, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "4 converged" in err.splitlines()[-1]
