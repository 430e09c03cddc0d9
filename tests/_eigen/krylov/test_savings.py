"""What makes an iteration cheaper leaves its result as it is, and is in fact used."""

import logging
import threading
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from threadpoolctl import threadpool_info, threadpool_limits

from bignpm import dominant_subspace, gallery
from bignpm._eigen.krylov import decomposition, filters
from bignpm._operators.matrices import SparseOperator
from bignpm._ordering.ordering import Ordering


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A[order][:, order]).sorted_indices()


def test_a_renumbered_matrix_gives_the_same_bits():
    operator, steps = (
        SparseOperator(shuffled(gallery.heat((300, 280)))),
        filters.chebyshev(9, 0.9).steps,
    )
    block = np.asfortranarray(np.random.default_rng(0).standard_normal((300 * 280, 3)))
    renumbered = operator.renumbered(np.inf)
    assert operator.schedule.scattered
    assert not renumbered.schedule.scattered
    assert_array_equal(renumbered.polynomial(steps, block), operator.polynomial(steps, block))
    assert operator.renumbered(room=1e6) is operator


def test_a_random_graph_has_no_better_numbering():
    operator = SparseOperator(gallery.markov(200_000))
    assert operator.schedule.scattered
    assert operator.renumbered(np.inf) is operator


def test_a_badly_numbered_mesh_is_renumbered_within_the_memory_limit(monkeypatch):
    shape, kept, renumbered = (48, 45, 42), [], SparseOperator.renumbered
    A = shuffled(gallery.heat(shape))

    def noting(operator, room):
        other = renumbered(operator, room)
        kept.append(other is operator)
        return other

    monkeypatch.setattr(SparseOperator, "renumbered", noting)
    dominant_subspace(A, 10)  # loads the kernels
    tracemalloc.start()
    found = dominant_subspace(A, 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found.eigenvalues, gallery.heat_eigenvalues(shape)[:10], rtol=1e-8)
    assert kept
    assert not any(kept)
    assert peak < 8 * 8 * A.shape[0] * 10


def test_a_shift_that_is_declined_leaves_no_ordering_behind(monkeypatch):
    orderings, fill = [], Ordering.quick_fill.fget

    def noting(ordering):
        orderings.append(weakref.ref(ordering))
        return fill(ordering)

    monkeypatch.setattr(Ordering, "quick_fill", property(noting))
    monkeypatch.setattr("bignpm._eigen.krylov.shifting._STAKE", np.inf)
    alive = []
    dominant_subspace(
        gallery.heat((34, 32, 30)), 10, callback=lambda _: alive.append(any(o() for o in orderings))
    )
    assert orderings
    assert not any(alive)


def test_converged_vectors_leave_the_schur_form(monkeypatch):
    orders, schur = [], decomposition.sorted_schur
    monkeypatch.setattr(decomposition, "sorted_schur", lambda H: orders.append(len(H)) or schur(H))
    found = dominant_subspace(aslinearoperator(gallery.heat((60, 50))), 50, product_cost=np.inf)
    assert_allclose(found.eigenvalues, gallery.heat_eigenvalues((60, 50))[:50], rtol=1e-8)
    assert orders[-1] < max(orders) - 20


@pytest.mark.parametrize("phase", [1, np.exp(0.3j)])
def test_a_hermitian_operator_needs_no_general_schur_form(monkeypatch, phase):
    monkeypatch.setattr("bignpm._linalg.schur.schur_form", None)
    line = sp.diags_array([phase, 0.5, np.conj(phase)], offsets=[-1, 0, 1], shape=(700, 700))
    expected = 0.5 + 2 * np.cos(np.arange(1, 5) * np.pi / 701)
    assert_allclose(dominant_subspace(aslinearoperator(line), 4).eigenvalues, expected, rtol=1e-12)


@pytest.mark.parametrize("shift", [None, 0.5])
@pytest.mark.parametrize("decades", [0, 5])
@pytest.mark.usefixtures("usual_attempts")
def test_a_definite_pencil_needs_no_left_solve(shift, decades):
    rng = np.random.default_rng(0)
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(600, 600))
    M = sp.diags_array(rng.uniform(1, 9, 600)) - K / 5
    units = sp.diags_array(10 ** rng.uniform(-decades, decades, 600))
    A, E = units @ K @ units, units @ M @ units
    right = dominant_subspace(A, 3, E=E, shift=shift)
    both = dominant_subspace(A, 3, E=E, shift=shift, left=True)
    values, vectors = scipy.linalg.eigh(K.toarray(), M.toarray())
    wanted = np.argsort(-values if shift is None else abs(values - shift))[:3]
    angles = scipy.linalg.subspace_angles(both.left_basis, units @ M @ vectors[:, wanted])
    assert angles.max() < 1e-6
    assert both.products < right.products + (4 if not decades else right.products / 2)


def test_an_indefinite_hermitian_pencil_gets_the_left_vectors_of_its_own_eigenvalues():
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300))
    M = sp.diags_array(np.random.default_rng(0).uniform(1, 2, 300))
    A, E = sp.block_diag([-K, M]), sp.block_array([[0.1 * K, M], [M, None]])
    found = dominant_subspace(A, 2, E=E, shift=0.5j, left=True)
    values, vectors = scipy.linalg.eig(np.linalg.solve(E.toarray(), A.toarray()).T)
    wanted = vectors[:, np.argsort(abs(values - 0.5j))[:2]].conj()
    assert scipy.linalg.subspace_angles(found.left_basis, wanted).max() < 1e-6


def test_a_stated_cost_trades_products_for_other_work(caplog):
    caplog.set_level(logging.INFO, "bignpm")
    shape, products = (200, 180), {}
    A = gallery.heat(shape)
    for cost in (np.inf, None, 6):
        caplog.clear()
        found = dominant_subspace(LinearOperator(A.shape, A.dot, dtype=float), 2, product_cost=cost)
        assert_allclose(found.eigenvalues, gallery.heat_eigenvalues(shape)[:2], rtol=1e-8)
        assert ("chebyshev" in caplog.text) == (cost != np.inf)
        products[cost] = found.products
    assert products[None] < 1.3 * products[np.inf]
    assert products[None] < products[6]


@pytest.mark.parametrize("cost", [-1, np.nan, "low"])
def test_a_cost_that_is_no_number_is_refused(cost):
    with pytest.raises((ValueError, TypeError), match="product_cost"):
        dominant_subspace(np.eye(3), 1, product_cost=cost)


def test_blas_gets_its_threads_back_after_overlapping_solves():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    A, inside, seen = gallery.heat((40, 30)), threading.Event(), []

    def outlast(_):
        inside.set()
        left.wait(60)

    left, other = threading.Event(), threading.Thread(target=lambda: solve(A, outlast))

    def solve(A, callback):
        dominant_subspace(A, 3, callback=callback)

    def start_other(_):
        if not inside.is_set():
            seen.append(counts())
            other.start()
            inside.wait(60)

    solve(A, None)  # loads every library
    with threadpool_limits(2, "blas"):
        before = counts()
        solve(A, start_other)
        left.set()
        other.join()
        assert seen == [{1}]
        assert counts() == before
        solve(aslinearoperator(A), lambda _: seen.append(counts()))
        assert seen[-1] == before


@pytest.mark.parametrize("rng", range(4))
@pytest.mark.usefixtures("usual_attempts")
def test_a_run_that_stops_early_meets_the_tolerance_in_an_uneven_mass_too(rng):
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(600, 600))
    M = sp.diags_array(np.random.default_rng(0).uniform(1, 9, 600)) - K / 5
    assert dominant_subspace(K, 3, E=M, rng=rng).residual <= 1e-10
